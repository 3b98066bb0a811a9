"""A user's step function as a source of transitions, with all that it returns checked."""

import math
import warnings
from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.core.inputs import unchecked_tensor
from faithful_sa.core.noise import Noise
from faithful_sa.sampling.problem import Drawn, Source
from faithful_sa.sampling.streams import tuning_generator

_PROBES = 96  # calls for each state and choice
_PROBED_AT_ONCE = 2**18  # transitions in one call of `step`
_EDGE = 2**-53  # u stays this far inside (0, 1), so that inverse normals stay finite


class _Probed(NamedTuple):
    deterministic: Tensor  # for each state and choice, whether u made no difference
    ends: bool


class Steps(Source):
    """Calls `step` for the `feasible` states and choices, with so many `uniforms` each."""

    costly = True

    def __init__(self, step: Callable[..., Any], uniforms: int, feasible: Tensor) -> None:
        self._step, self._uniforms = step, uniforms
        self._feasible, self._shape = feasible, feasible.shape
        self._taken_as_endless = self._may_end = False

    def sampler(self, entries: Tensor) -> Callable[[Noise], Drawn]:
        feasible = self._feasible.reshape(-1)[entries]
        pairs = entries[feasible]

        def placed(values: Tensor) -> Tensor:
            if len(pairs) == len(entries):
                return values
            return values.new_zeros(len(values), len(entries)).masked_scatter_(feasible, values)

        def draw(noise: Noise) -> Drawn:
            u = torch.stack([noise.uniforms(pairs.shape) for _ in range(self._uniforms)], -1)
            target, reward, *ended = self.outcomes(pairs, u)
            if ended and self._taken_as_endless and ended[0].any():
                warn(
                    "An episode ended, though none did when the simulator was probed. The solver "
                    "took it to be endless, so v may be off. Give the solver level=False.",
                    AccuracyWarning,
                )
            going_on = placed((ended[0] == 0).double()) if ended else None
            return Drawn(placed(target), placed(reward), going_on)

        return draw

    def spread(self, g: Tensor, rewards: Tensor) -> Tensor:
        low, high = g.aminmax()
        if self._may_end:  # an ending has the value 0
            low, high = low.clamp(max=0), high.clamp(min=0)
        # Any state may come next, unless the entry's reward and `step` itself show no randomness.
        is_random = (rewards > 0) | ~self._feasible
        if not is_random.all():  # only then are the probes needed, which call `step` many times
            is_random = (rewards > 0) | ~self._probed.deterministic
        return (high - low) * is_random + rewards

    def ends(self) -> bool:
        self._taken_as_endless = not self._probed.ends
        return self._probed.ends

    @cached_property
    def _probed(self) -> _Probed:
        """What `step` does far out in the tails of u, where rare outcomes are coded."""
        pairs, rng = self._feasible.reshape(-1).nonzero()[:, 0], tuning_generator(2)
        first = self.outcomes(pairs, torch.from_numpy(rng.random((1, len(pairs), self._uniforms))))
        differs, ends = torch.zeros(len(pairs), dtype=torch.bool), any(e.any() for e in first[2:])
        probes = self._probes(rng)
        try:
            with warnings.catch_warnings(action="ignore"):
                for u in probes.split(math.ceil(_PROBED_AT_ONCE / len(pairs))):
                    outcomes = self.outcomes(pairs, u.repeat(1, len(pairs), 1))
                    for outcome, usual in zip(outcomes, first, strict=True):
                        differs |= (outcome != usual).any(0)
                    ends = ends or any(ended.any() for ended in outcomes[2:])
        except Exception:  # `step` need not cope with what is never drawn in practice
            differs[:], ends = True, len(first) > 2
        deterministic = (~self._feasible).reshape(-1).index_put((pairs,), ~differs)
        return _Probed(deterministic.view(self._shape), bool(ends))

    def _probes(self, rng: np.random.Generator) -> Tensor:
        """Return values of u. Each number is at an edge, far in a tail, or anywhere at all."""
        kind, side, depth = rng.random((3, _PROBES, 1, self._uniforms))
        tail = np.select([kind < 1 / 3, kind < 2 / 3], [0, _EDGE**depth], depth)
        return torch.from_numpy(np.where(side < 0.5, tail, 1 - tail))

    def outcomes(self, pairs: Tensor, u: Tensor) -> list[Tensor]:
        """Return next states, rewards and any endings, for u of shape (draws, pairs, uniforms)."""
        states, choices, draws = pairs // self._shape[1], pairs % self._shape[1], len(u)
        u = u.clamp_(_EDGE, 1 - _EDGE).flatten(0, 1)
        outcome = self._step(states.repeat(draws), choices.repeat(draws), u)
        parts = self._checked(outcome, len(u), states, choices)
        self._may_end = len(parts) > 2
        return [part.view(draws, -1) for part in parts]

    def _checked(self, outcome: Any, size: int, states: Tensor, choices: Tensor) -> list[Tensor]:
        """Return what `step` gave as tensors of this `size`, or say what is wrong with it."""
        if not isinstance(outcome, tuple | list) or len(outcome) not in (2, 3):
            raise ValueError("step must return (next_states, rewards), or these and terminated.")
        parts = []
        for name, value in zip(("next_states", "rewards", "terminated"), outcome, strict=False):
            part = unchecked_tensor(value, f"step's {name}").detach().cpu()
            if part.shape not in ((), (size,)):
                raise ValueError(
                    f"step returned {name} of shape {tuple(part.shape)} for {size} states. "
                    f"It must be ({size},): note that u has shape ({size}, {self._uniforms})."
                )
            parts.append(part.expand(size).contiguous())

        def require(values: Tensor, valid: Tensor, what: str, rule: str) -> None:
            """Refuse the first of `values` that differs from its nearest `valid` value."""
            if not torch.equal(values, valid):
                i = int((values != valid).nonzero()[0])
                raise ValueError(
                    f"step returned the {what} {values[i]:g} for state {states[i % len(states)]} "
                    f"and choice {choices[i % len(states)]}. It must be {rule}."
                )

        target, reward, *endings = parts
        last = self._shape[0] - 1
        in_range = target.round().clamp(0, last)
        require(target, in_range, "next state", f"a whole number from 0 to {last}")
        for ended in endings:
            require(ended, ended.ne(0).double(), "terminated", "true or false")
        finite = reward.nan_to_num()
        require(reward, finite, "reward", "finite; mark infeasible choices in feasible")
        return parts
