"""Robbins–Monro: w ← w + αₜ(T̂ₜw − w). On an MDP, this is synchronous Q-learning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from faithful_sa.core.inputs import as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.base import Past, State, StochasticSolver
from faithful_sa.solvers.sampled.settings import check_counts, check_reals, given

_SCHEDULES = ("rescaled_linear", "polynomial", "constant")


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro(StochasticSolver):
    """Robbins–Monro, by default with a warm-up and Polyak–Ruppert averaging.

    Args:
        schedule: αₜ as a function of t = 1, 2, …, or by name: "rescaled_linear",
            c/(1 + (1 − β)t); "polynomial", c/t^`exponent`; "constant", c. These are capped at 1.
        step_size: c. By default 2 for "rescaled_linear", which forgets the start like 1/t² where
            1 gives only 1/t; 1 for "polynomial"; and tuned to the budget for "constant".
        warm_up: steps at α = 1 before t starts to count. By default 3/(1 − β) for
            "rescaled_linear", and 0 for other schedules.
        average: whether to return the mean of the iterates after step `average_after`, which is
            by default halfway through the rest.
    """

    schedule: str | Callable[[int], float] = "rescaled_linear"
    step_size: float | None = None
    exponent: float = 0.7
    warm_up: int | None = None
    average: bool = True
    average_after: int | None = None

    def __post_init__(self) -> None:
        if not (callable(self.schedule) or self.schedule in _SCHEDULES):
            raise ValueError(
                f"schedule must be a function of the step or one of {', '.join(_SCHEDULES)}, "
                f"not {self.schedule!r}."
            )
        check_reals(self, step_size=1 if self.schedule == "constant" else math.inf, exponent=1)
        check_counts(self, warm_up=0, average_after=0)

    def tuned(self, oracle: Oracle, steps: int) -> Self:
        horizon, rescaled = 1 / (1 - oracle.beta), self.schedule == "rescaled_linear"
        c = (
            2.0
            if rescaled
            else min(1, 24 * horizon / steps)
            if self.schedule == "constant"
            else 1.0
        )
        warm_up = given(self.warm_up, min(round(3 * horizon), steps // 4) if rescaled else 0)
        after = given(self.average_after, (warm_up + steps) // 2)
        for name, value in (("warm_up", warm_up), ("average_after", after)):
            if value >= steps:
                raise ValueError(f"{name} ({value}) must be less than steps ({steps}).")
        return replace(
            self, step_size=given(self.step_size, c), warm_up=warm_up, average_after=after
        )

    def _alpha(self, t: int, beta: float) -> float:
        if t < 1:
            return 1.0
        if callable(self.schedule):
            return as_real(self.schedule(t), f"schedule({t})", 0, ends="[)")
        c = given(self.step_size, 1.0)
        if self.schedule == "rescaled_linear":
            return min(c / (1 + (1 - beta) * t), 1.0)
        return min(c / t**self.exponent if self.schedule == "polynomial" else c, 1.0)

    def init(self, oracle: Oracle, w: Tensor) -> State:
        return {"w": w, "mean": w.clone()}

    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        T, w = as_operator(oracle), state["w"]
        alpha = self._alpha(t - (self.warm_up or 0), oracle.beta)
        w.lerp_(T.image(sample, T.prepare(w)), alpha)
        if count := self._averaged(t):
            state["mean"].lerp_(w, 1 / count)

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        return state["mean" if self._averaged(past.steps) else "w"]

    def _averaged(self, t: int) -> int:
        return max(t - (self.average_after or 0), 0) if self.average else 0
