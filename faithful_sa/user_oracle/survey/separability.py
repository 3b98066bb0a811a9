"""Finds out whether each entry of T̂w depends on that entry of w alone.

The Jacobian of such a *separable* oracle is diagonal, so Newton's method can take a w of any size.
"""

from collections.abc import Callable, Iterable

import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.sampling.wrapper import wrapper_of
from faithful_sa.user_oracle.survey.side_effects import same
from faithful_sa.user_oracle.wrappers.constrained import Constrained

_MOVE_DIVISOR = 100  # a move of at most 1% of each entry is likely to stay in the domain of `apply`


def is_separable_under(
    moves: Tensor, oracle: Oracle, minibatches: Iterable[Minibatch], w: Tensor
) -> bool:
    """Return whether every draw is separable, when w is moved by one of the rows of `moves`."""
    constrained = wrapper_of(oracle, Constrained)
    # A projection links the entries of the result, even where it cancels out of the residual.
    if constrained is not None and not acts_by_entry(constrained.feasible, w, moves):
        return False
    return all(
        acts_by_entry(draws.residuals_or_nan, w, moves[torch.arange(draws.rows) % len(moves)])
        for draws in minibatches
    )


def is_separable_near(draws: Minibatch, w: Tensor) -> bool:
    """Return whether every draw is separable under one small move. They may be a whole data set."""
    move = (1 + w.abs()) * torch.from_numpy(generator(0).random(len(w))).to(w) / _MOVE_DIVISOR
    one_by_one = (draws.with_calls([call], call.rows) for call in draws.calls)
    return all(acts_by_entry(some.residuals_or_nan, w, move) for some in one_by_one)


def acts_by_entry(function: Callable[[Tensor], Tensor], w: Tensor, moves: Tensor) -> bool:
    """Return whether each entry of the function's value follows only that entry of the point.

    We move the entries whose index has a 1 in some binary digit, and then the others. Any two
    entries differ in some digit, so about 2 log₂(entries) calls try every pair.
    """
    index = torch.arange(len(w), device=w.device)
    here, far = function(w), function(w + moves)
    for digit in range((len(w) - 1).bit_length()):
        has_digit = (index >> digit) % 2 == 1
        for moved in (has_digit, ~has_digit):
            if not same(function(w + moves * moved), torch.where(moved, far, here)):
                return False
    return bool(far.isfinite().any())
