"""Checks that a user's methods leave their arguments alone, and give the same result twice."""

import copy
from contextlib import suppress
from typing import Any

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.samples import (
    is_controlled,
    is_markov,
    leaves,
    mapped,
    trajectory,
)

_STEPS = 8  # that are drawn to see whether an earlier sample changes
_ROUNDING = 8  # units in the last place, by which the same arithmetic in another order may differ
_NUDGE = 1e-3  # of w, since a change to the sample may not show at w = 0


def same(a: Tensor, b: Tensor) -> bool:
    """Return whether two results are equal but for rounding."""
    return torch.allclose(a, b, rtol=_ROUNDING * torch.finfo(a.dtype).eps, atol=0, equal_nan=True)


def side_effect_of(oracle: Oracle, sample: Any, w: Tensor, rng: np.random.Generator) -> str | None:
    """Return what `apply` does that spoils a second use of its arguments, if anything."""
    T, given = as_operator(oracle), w.clone()
    try:
        image = T.image(sample, w).clone()
    except (TypeError, RuntimeError, IndexError) as error:
        error.add_note(
            f"apply got a tensor w of shape {tuple(w.shape)}: replicas first, and then start's "
            f"shape. Its sample was what draw returned, a {type(sample).__name__}."
        )
        raise
    T.apply(sample, given)
    if not same(given, w):
        return "apply changes its argument w in place. Return a new tensor: w + step, not w += step"
    with suppress(Exception), np.errstate(all="ignore"):
        T.image(sample, w + _NUDGE)
    if not same(T.image(sample, w), image):
        return (
            "apply gave two results for one sample and one w. It must not change the sample in "
            "place, and all randomness belongs in draw"
        )
    trajectory(oracle, rng, _STEPS, len(w), sample, w.clone())
    if not same(T.image(sample, w), image):
        name = _drawing_method(oracle)
        raise ValueError(f"{name} changes an earlier sample in place. Return new arrays each time.")
    return None


def _drawing_method(oracle: Oracle) -> str:
    """Return the name of the method that draws each sample after the first."""
    if is_controlled(oracle):
        return "draw_at"
    return "draw_after" if is_markov(oracle) else "draw"


def check_draw_at(oracle: Oracle, previous: Any, w: Tensor) -> None:
    """Refuse a `draw_at` whose steps cannot be taken again, since every trial of a w does that."""
    kept, given = copy.deepcopy(previous), w.clone()
    runs = [trajectory(oracle, generator(0), _STEPS, len(w), previous, given) for _ in range(2)]
    if not torch.equal(given, w) or not _equal_samples(previous, kept):
        raise ValueError("draw_at changes w or previous in place. Return new arrays each time.")
    if not _equal_samples(*runs):
        raise ValueError(
            "draw_at gave two results for the same w, previous and rng. Take its randomness from "
            "rng, and keep the chain's whole state in the sample."
        )


def _equal_samples(a: Any, b: Any) -> bool:
    def is_equal(pair: Any) -> bool:
        if not isinstance(pair[0], Tensor | np.ndarray | float | int):
            return True  # other objects cannot be compared
        return bool(np.array_equal(np.asarray(pair[0]), np.asarray(pair[1]), equal_nan=True))

    with suppress(TypeError, RuntimeError):
        return all(leaves(mapped(is_equal, [a, b])))
    return True
