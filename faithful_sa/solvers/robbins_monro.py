"""Robbins–Monro: w ← w + αₜ(T̂ₜw − w). On an MDP, this is synchronous Q-learning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from faithful_sa.core.inputs import as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.solvers.base import Past, State, StochasticSolver
from faithful_sa.solvers.settings import check_counts, check_reals, given

_SCHEDULES = ("rescaled_linear", "polynomial", "constant")
TUNE = dict(wu=12.0, avg=0.2, sp=1.0)


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro(StochasticSolver):
    """Robbins–Monro, by default with a warm-up and Polyak–Ruppert averaging.

    Args:
        schedule: αₜ as a function of t = 1, 2, …, or by name, with c = `step_size`:
            "rescaled_linear", c/(1 + (1 − β)t); "polynomial", c/t^`exponent`; "constant", c.
        warm_up: steps at α = c before t starts to count. Falling steps alone are slow to forget
            the start. By default it is tuned for "rescaled_linear", and 0 for other schedules.
        average: whether to return the mean of the iterates after step `average_after`.
    """

    schedule: str | Callable[[int], float] = "rescaled_linear"
    step_size: float = 1.0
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
        check_reals(self, step_size=1, exponent=1)
        check_counts(self, warm_up=0, average_after=0)

    def tuned(self, oracle: Oracle, steps: int) -> Self:
        forget = math.ceil(TUNE["wu"] / (1 - oracle.beta) / self.step_size)
        auto = min(forget, int(0.6 * steps)) if self.schedule == "rescaled_linear" else 0
        warm_up = given(self.warm_up, auto)
        after = given(self.average_after, warm_up + int(TUNE["avg"] * (steps - warm_up)))
        for name, value in (("warm_up", warm_up), ("average_after", after)):
            if value >= steps:
                raise ValueError(f"{name} ({value}) must be less than steps ({steps}).")
        return replace(self, warm_up=warm_up, average_after=after)

    def _alpha(self, t: int, beta: float) -> float:
        if t < 1 or self.schedule == "constant":
            return self.step_size
        if callable(self.schedule):
            return as_real(self.schedule(t), f"schedule({t})", 0, ends="[)")
        if self.schedule == "polynomial":
            return self.step_size / t**self.exponent
        return self.step_size / (1 + TUNE["sp"] * (1 - beta) * t)

    def init(self, oracle: Oracle, w: Tensor) -> State:
        return {"w": w, "mean": w.clone()}

    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        w = state["w"]
        alpha = self._alpha(t - (self.warm_up or 0), oracle.beta)
        w.lerp_(oracle._apply_prepared(sample, oracle._prepare(w)), alpha)
        if count := self._averaged(t):
            state["mean"].lerp_(w, 1 / count)

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        return state["mean" if self._averaged(past.steps) else "w"]

    def _averaged(self, t: int) -> int:
        return max(t - (self.average_after or 0), 0) if self.average else 0
