"""Variance-reduced Q-learning with recentring (Wainwright, 2019).

Each epoch averages many samples at an anchor w̄ into T̃w̄. It then takes steps k = 1, 2, … of

    w ← w + (T̂ₖw − T̂ₖw̄ + T̃w̄ − w) / (1 + k/H),

whose noise is small while w is near w̄. The last w is the next anchor.
"""

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import accumulate
from typing import Any, Self

import torch
from torch import Tensor

from faithful_sa.core.inputs import as_count
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.base import Past, State
from faithful_sa.solvers.sampled.settings import check_counts, given
from faithful_sa.solvers.sampled.stepwise import Stepwise

_EPOCHS = 6  # at most
# An epoch divides the error by 1 + inner_steps/H. So the inner steps take so many horizons in all,
# within these shares of the budget, and each epoch has at least the last number of horizons.
_INNER_HORIZONS, _LEAST_INNER_SHARE, _MOST_INNER_SHARE, _EPOCH_HORIZONS = 60, 0.15, 0.7, 1.5
_GROWTH = 4  # of the recentring sample, from one epoch to the next


@dataclass(frozen=True, kw_only=True)
class VarianceReduced(Stepwise):
    """Wainwright's variance-reduced Q-learning, for any oracle. A setting that is None is tuned.

    Args:
        inner_steps: the number of steps that move w in each epoch. In the last epoch they continue
            to the end of the run.
        recentring: for each epoch, the number of samples that are averaged at its starting point.
    """

    inner_steps: int | None = None
    recentring: tuple[int, ...] | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(self, inner_steps=1)
        if self.recentring is not None:
            if not hasattr(self.recentring, "__len__") or not len(self.recentring):
                raise ValueError("recentring must be a list, with one number for each epoch.")
            sizes = tuple(as_count(size, "recentring") for size in self.recentring)
            object.__setattr__(self, "recentring", sizes)

    def _steps_are_open(self) -> bool:
        return self.inner_steps is None and self.recentring is None

    def tuned(self, oracle: Oracle, steps: int) -> Self:
        solver, horizon = self._with_horizon(oracle, steps)
        if self.recentring is None:
            inner, sizes = self._default_epochs(steps, horizon)
        else:
            sizes = self.recentring
            inner = given(self.inner_steps, max(1, (steps - sum(sizes)) // len(sizes)))
        if (needed := sum(sizes) + len(sizes) * inner) > steps:
            raise ValueError(f"recentring and inner_steps need {needed} steps, not {steps}.")
        return replace(solver, inner_steps=inner, recentring=sizes)

    def _default_epochs(self, steps: int, horizon: float) -> tuple[int, tuple[int, ...]]:
        """Return the inner steps of an epoch, and the size of each epoch's recentring sample."""
        wanted = max(_LEAST_INNER_SHARE * steps, _INNER_HORIZONS * horizon)
        all_inner = min(_MOST_INNER_SHARE * steps, wanted)
        epochs = max(1, min(_EPOCHS, int(all_inner / horizon / _EPOCH_HORIZONS)))
        inner = given(self.inner_steps, max(1, int(all_inner / epochs)))
        epochs = max(1, min(epochs, steps // (inner + 1)))
        # Each epoch recentres on one sample, and they share the rest in a geometric series.
        shares = [_GROWTH**m for m in range(epochs)]
        unit = max(steps - epochs * (inner + 1), 0) / sum(shares)
        return inner, tuple(1 + int(unit * share) for share in shares)

    @cached_property
    def _starts(self) -> list[int]:
        """The steps taken before each epoch."""
        lengths = [size + (self.inner_steps or 0) for size in self.recentring or ()]
        return list(accumulate(lengths[:-1], initial=0))

    def init(self, oracle: Oracle, w: Tensor) -> State:
        anchor = as_operator(oracle).prepare(w)
        return {"w": w, "anchor": anchor, "centre": torch.zeros_like(w), "before": anchor.clone()}

    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        T, epoch = as_operator(oracle, self.gain), bisect_left(self._starts, t) - 1
        t -= self._starts[epoch]
        if t == 1:
            state["anchor"] = T.prepare(state["w"])
        at_anchor = T.image(sample, state["anchor"])
        k = t - (self.recentring or ())[epoch]
        if k < 1:
            state["centre"].lerp_(at_anchor, 1 / t)
        else:
            now, alpha = T.prepare(state["w"]), 1 / (1 + k / (self.horizon or T.worst_horizon))
            state["w"].lerp_(T.image(sample, now) - at_anchor + state["centre"], alpha)
            state["before"].lerp_(now, alpha)  # w is a mean of images, and this of their sources

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        return self._levelled(oracle, state["w"], state["before"]) if self.level else state["w"]

    def own_residual(self, oracle: Oracle, state: State) -> Tensor:
        return as_operator(oracle).prepare(state["w"]) - state["before"]
