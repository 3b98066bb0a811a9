"""Robbins–Monro: w ← w + αₜ(T̂ₜw − w). On an MDP, this is synchronous Q-learning."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

from torch import Tensor

from faithful_sa.core.inputs import as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.solvers.base import Past, State
from faithful_sa.solvers.sampled.settings import check_counts, check_reals, given
from faithful_sa.solvers.sampled.stepwise import Stepwise

_SCHEDULES = ("rescaled_linear", "polynomial", "constant")
_WARM_UP_HORIZONS = 3  # at α = 1, so many shrink the start's error to a twentieth
_WARM_UP_DIVISOR = 4  # the warm-up takes at most a quarter of the steps
_CONSTANT_FORGET = 24  # a constant step shrinks the start by exp(−12) before averaging begins


@dataclass(frozen=True, kw_only=True)
class RobbinsMonro(Stepwise):
    """The Robbins–Monro method, w ← w + αₜ(T̂w − w). On an MDP this is synchronous Q-learning.

    Args:
        schedule: the step size αₜ, as a function of t = 1, 2, … or as a name. "rescaled_linear" is
            c/(1 + t/H), "polynomial" is c/t^`exponent`, and "constant" is c. The named schedules
            are capped at 1.
        step_size: the constant c. For "rescaled_linear" the default is 2, with which the initial
            error decays like 1/t² rather than 1/t. For "polynomial" it is 1, and for "constant" it
            is tuned to the number of steps.
        exponent: the exponent of the "polynomial" schedule.
        warm_up: the number of steps at α = 1 before t starts to count. The default is 3H for
            "rescaled_linear", and 0 for other schedules. It is also 0 if you give a `step_size`
            below 1 for an oracle of your own that is not a contraction.
        average: whether to return the Polyak–Ruppert average of the iterates.
        average_after: the step after which averaging begins. The default is halfway between the
            warm-up and the end.
    """

    schedule: str | Callable[[int], float] = "rescaled_linear"
    step_size: float | None = None
    exponent: float = 0.7
    warm_up: int | None = None
    average: bool = True
    average_after: int | None = None
    harmless = 1e-2  # its residual includes the bias of its noisy iterates, which never goes

    def __post_init__(self) -> None:
        super().__post_init__()
        if not (callable(self.schedule) or self.schedule in _SCHEDULES):
            raise ValueError(
                f"schedule must be a function of the step or one of {', '.join(_SCHEDULES)}, "
                f"not {self.schedule!r}."
            )
        check_reals(self, step_size=1 if self.schedule == "constant" else math.inf, exponent=1)
        check_counts(self, warm_up=0, average_after=0)

    def _steps_are_open(self) -> bool:
        return self.schedule == "rescaled_linear" and self.step_size is None and self.average

    def tuned(self, oracle: Oracle, steps: int) -> Self:
        solver, horizon = self._with_horizon(oracle, steps)
        step_size, warm_up = 1.0, 0
        if self.schedule == "rescaled_linear":
            step_size = 2.0
            warm_up = min(round(_WARM_UP_HORIZONS * horizon), steps // _WARM_UP_DIVISOR)
        elif self.schedule == "constant":
            step_size = min(1, _CONSTANT_FORGET * horizon / steps)
        step_size, warm_up = given(self.step_size, step_size), given(self.warm_up, warm_up)
        after = given(self.average_after, (warm_up + steps) // 2)
        for name, value in (("warm_up", warm_up), ("average_after", after)):
            if value >= steps:
                raise ValueError(f"{name} ({value}) must be less than steps ({steps}).")
        return replace(solver, step_size=step_size, warm_up=warm_up, average_after=after)

    def _alpha(self, t: int, beta: float) -> float:
        """Return αₜ, where t counts from the end of the warm-up."""
        if t < 1:
            return 1.0
        if callable(self.schedule):
            return as_real(self.schedule(t), f"schedule({t})", 0, ends="[)")
        c = given(self.step_size, 1.0)
        if self.schedule == "rescaled_linear":
            return min(c / (1 + t / (self.horizon or 1 / (1 - beta))), 1.0)
        return min(c / t**self.exponent if self.schedule == "polynomial" else c, 1.0)

    def rates(self, t: int, beta: float) -> tuple[float, float, float]:
        """Return the weight of step t in w, in the mean of w, and in the mean of T̂w."""
        alpha = self._alpha(t - (self.warm_up or 0), beta)
        averaged = t - (self.average_after or 0)  # the steps in the mean so far
        if averaged < 1:
            return alpha, 0.0, alpha if self.level else 0.0
        if not self.average:
            return alpha, 0.0, alpha
        if self.level:  # the mean goes on from w, since the level would magnify one draw's noise
            return alpha, 0.0, min(alpha, 1 / averaged)
        return alpha, 1 / averaged, 1 / averaged

    def init(self, oracle: Oracle, w: Tensor) -> State:
        # `image` is a mean of T̂w, and `before` the same mean of the prepared w that it came from.
        before = as_operator(oracle).prepare(w)
        return {"w": w, "mean": w.clone(), "image": w.clone(), "before": before}

    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        T, w = as_operator(oracle, self.gain), state["w"]
        alpha, to_mean, to_image = self.rates(t, T.beta)
        now = T.prepare(w)
        image = T.image(sample, now)
        w.lerp_(image, alpha)
        if to_mean:
            state["mean"].lerp_(w, to_mean)
        if to_image:
            state["image"].lerp_(image, to_image)
            state["before"].lerp_(now, to_image)

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        if self.level:
            return self._levelled(oracle, state["image"], state["before"])
        has_mean = self.average and past.steps > (self.average_after or 0)
        return state["mean"] if has_mean else state["w"]

    def own_residual(self, oracle: Oracle, state: State) -> Tensor:
        return as_operator(oracle).prepare(state["image"]) - state["before"]
