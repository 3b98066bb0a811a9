"""ROOT-SA (Mou, Khamaru, Wainwright, Bartlett and Jordan, 2022), as in Algorithm 1 of the paper.

With δ(w) = T̂ₜw − w under the sample of step t, and after a burn-in of B₀ steps at w₀,

    θₜ = δ(wₜ₋₁) + (t − 1)/t · (θₜ₋₁ − δ(wₜ₋₂)),    wₜ = wₜ₋₁ + α θₜ.

The state is yₜ = θₜ + wₜ₋₁, the running estimate of T wₜ₋₁. The same recursion then reads

    yₜ = yₜ₋₁ + (t T̂ₜwₜ₋₁ − (t − 1) T̂ₜwₜ₋₂ − yₜ₋₁)/t,    wₜ = wₜ₋₁ + α (yₜ − wₜ₋₁).
"""

import math
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Self

import torch
from torch import Tensor

from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.sampling.pilot import FORGET
from faithful_sa.solvers.base import Past, State
from faithful_sa.solvers.sampled.settings import check_counts, check_reals, given
from faithful_sa.solvers.sampled.stepwise import Stepwise

# With horizon H, an epoch of M steps shrinks its starting error by exp(−αM/H). The last epoch aims
# at αM/H = FORGET. Short ones aim lower, and together take a small share of the budget.
_RESTART_FORGET, _MOST_RESTARTS, _RESTART_SHARE = 4, 3, 0.04


class Epoch(NamedTuple):
    after: int  # the steps before it
    until: float
    alpha: float


@dataclass(frozen=True, kw_only=True)
class RootSA(Stepwise):
    """ROOT-SA, a variance-reduced method of stochastic approximation, with restarts.

    The run begins with `restarts` short epochs, and a last epoch takes the remaining steps. Each
    epoch starts from the previous one's iterate, and resets the step count and the running estimate
    of the residual. With `restarts=0`, this is Algorithm 1 of the paper. A setting that is None is
    tuned from the effective horizon H, the batch size and the number of steps.

    Args:
        step_size: the step size α in the last epoch.
        a0: an alternative to `step_size`, which sets α = a₀/√(M − B₀), capped at 1. M is the length
            of the last epoch.
        burn_in: the number of steps B₀ at the start of every epoch in which w does not move.
        restarts, restart_steps, restart_step_size: the number, the length and the step size of the
            short epochs. If you set the step size for an oracle of your own that is not a
            contraction, there are no restarts by default.
    """

    step_size: float | None = None
    a0: float | None = None
    burn_in: int | None = None
    restarts: int | None = None
    restart_steps: int | None = None
    restart_step_size: float | None = None
    overshoots = False  # `tuned` shortens its steps where there are traps

    def __post_init__(self) -> None:
        super().__post_init__()
        check_counts(self, burn_in=1, restarts=0, restart_steps=2)
        check_reals(self, step_size=1, restart_step_size=1, a0=math.inf)
        if self.step_size is not None and self.a0 is not None:
            raise ValueError("Give step_size or a0, not both: each of them sets α.")

    def _steps_are_open(self) -> bool:
        return self.step_size is None and self.a0 is None and self.restarts != 0

    def tuned(self, oracle: Oracle, steps: int) -> Self:
        solver, horizon = self._paced(oracle, steps)
        burn_in = given(self.burn_in, min(2, steps - 1))
        if burn_in >= steps:
            raise ValueError(f"burn_in ({burn_in}) must be shorter than steps ({steps}).")
        # A step feeds α/(2 − α)/batch of the noise in w back into y. This α keeps that at 0.4.
        batch = oracle.batch / as_operator(oracle).stretch
        safe = min(1, 0.8 * batch / (1 + 0.4 * batch))
        fast = given(self.restart_step_size, safe)
        length = given(self.restart_steps, burn_in + math.ceil(_RESTART_FORGET * horizon / fast))
        trapped = self._steps_are_open() and _trapped(as_operator(oracle), horizon, steps)
        affordable = 0 if trapped else int(_RESTART_SHARE * steps / length)
        restarts = given(self.restarts, min(_MOST_RESTARTS, affordable))
        if self.restart_steps is None and restarts:
            length = max(min(length, steps // (restarts + 1)), burn_in + 1)
        if restarts and length <= burn_in:
            raise ValueError(f"burn_in ({burn_in}) must be shorter than restart_steps ({length}).")
        moves = steps - restarts * length - burn_in
        if moves < 1:
            raise ValueError(
                f"{restarts} restarts of {length} steps and a burn_in of {burn_in} leave nothing "
                f"of steps ({steps}) for the last epoch. Raise steps, or shorten them."
            )
        if self.a0 is None:
            tuned = _step_size(horizon / moves, batch, safe)
            # With the level, the horizon may be no more than a bound: no reason for so much noise.
            tuned = min(tuned, safe) if solver.level else tuned
            # Noise that lifts w into a trap is slow to leave, so creep up on the answer instead.
            alpha = given(
                self.step_size, max(tuned / 6, min(3 * horizon / moves, 1)) if trapped else tuned
            )
        else:
            alpha = min(self.a0 / math.sqrt(moves), 1)
        return replace(
            solver,
            step_size=alpha,
            a0=None,
            burn_in=burn_in or None,
            restarts=restarts,
            restart_steps=max(length, 2),
            restart_step_size=fast,
        )

    def epoch(self, t: int) -> Epoch:
        """The epoch in which step t falls."""
        settings: Any = self  # `tuned` has left no None
        length = settings.restart_steps
        if t > settings.restarts * length:
            return Epoch(settings.restarts * length, math.inf, settings.step_size)
        before = (t - 1) // length * length
        return Epoch(before, before + length, settings.restart_step_size)

    def init(self, oracle: Oracle, w: Tensor) -> State:
        return {"w": w, "y": torch.zeros_like(w), "before": as_operator(oracle).prepare(w)}

    def step(self, oracle: Oracle, state: State, sample: Any, t: int) -> None:
        T, w, y = as_operator(oracle, self.gain), state["w"], state["y"]
        after, _, alpha = self.epoch(t)
        t -= after
        before, now = state["before"], T.prepare(w)  # wₜ₋₂ and wₜ₋₁
        y.lerp_(T.extrapolate(sample, before, now, t), 1 / t)
        if t > (self.burn_in or 0):
            w.lerp_(y, alpha)
        state["before"] = now

    def estimate(self, oracle: Oracle, state: State, past: Past) -> Tensor:
        return self._levelled(oracle, state["y"], state["before"]) if self.level else state["w"]

    def own_residual(self, oracle: Oracle, state: State) -> Tensor:
        return as_operator(oracle).prepare(state["y"]) - state["before"]


def _trapped(T: Operator, horizon: float, steps: int) -> bool:
    """Whether it has traps, and the run is too short for discounting to undo their harm."""
    worst = T.worst_horizon
    return 10 * horizon < worst and horizon * steps < worst**2 and T.pace.traps


def _step_size(rate: float, batch: float, safe: float) -> float:
    """α for a last epoch of M steps, where `rate` is H/M."""
    # Lagging wastes about H/α steps, and feedback adds about α/batch to the variance.
    balanced = 2 * math.sqrt(batch * rate)
    alpha = min(max(balanced, FORGET * rate), safe)
    return min(max(alpha, FORGET / 2 * rate), 1)  # in a very short run, the start matters most
