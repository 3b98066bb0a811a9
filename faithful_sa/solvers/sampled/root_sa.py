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
# A step feeds α/(2 − α)/batch of the noise in w back into y. A safe α keeps that at this share.
_SAFE_FEEDBACK = 0.4
# Traps matter where discounting is so many times slower than the measured horizon. There α is
# divided by so much, though αM/H stays at least the third number.
_TRAP_HORIZONS, _TRAP_SLOWDOWN, _TRAP_FORGET = 10, 6, 3


class Epoch(NamedTuple):
    """A stretch of steps with one step size, in which t and θ start afresh."""

    after: int  # the steps before it
    until: float  # its last step, or ∞ for the last epoch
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
        solver, horizon = self._with_horizon(oracle, steps)
        burn_in = given(self.burn_in, min(2, steps - 1))
        if burn_in >= steps:
            raise ValueError(f"burn_in ({burn_in}) must be shorter than steps ({steps}).")
        T = as_operator(oracle)
        batch = oracle.batch / T.stretch  # steep samples feed back as much noise as a smaller batch
        restart_alpha = given(self.restart_step_size, _safe_step_size(batch))
        trapped = self._steps_are_open() and _has_traps(T, horizon, steps)
        restarts, length = self._restarts(steps, burn_in, horizon, restart_alpha, trapped)
        moves = steps - restarts * length - burn_in  # the steps of the last epoch that move w
        if moves < 1:
            raise ValueError(
                f"{restarts} restarts of {length} steps and a burn_in of {burn_in} leave nothing "
                f"of steps ({steps}) for the last epoch. Raise steps, or shorten them."
            )
        if self.a0 is not None:
            alpha = min(self.a0 / math.sqrt(moves), 1)
        else:
            tuned = _last_step_size(horizon, moves, batch, bool(solver.level), trapped)
            alpha = given(self.step_size, tuned)
        return replace(
            solver,
            step_size=alpha,
            a0=None,
            burn_in=burn_in or None,
            restarts=restarts,
            restart_steps=max(length, 2),
            restart_step_size=restart_alpha,
        )

    def _restarts(
        self, steps: int, burn_in: int, horizon: float, alpha: float, trapped: bool
    ) -> tuple[int, int]:
        """Return the number and the length of the short epochs, whose step size is `alpha`."""
        length = given(self.restart_steps, burn_in + math.ceil(_RESTART_FORGET * horizon / alpha))
        affordable = 0 if trapped else int(_RESTART_SHARE * steps / length)
        restarts = given(self.restarts, min(_MOST_RESTARTS, affordable))
        if restarts and self.restart_steps is None:
            length = max(min(length, steps // (restarts + 1)), burn_in + 1)
        if restarts and length <= burn_in:
            raise ValueError(f"burn_in ({burn_in}) must be shorter than restart_steps ({length}).")
        return restarts, length

    def epoch(self, t: int) -> Epoch:
        """Return the epoch in which step t falls."""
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


def _has_traps(T: Operator, horizon: float, steps: int) -> bool:
    """Return whether T has traps (see `Pace`), in a run too short for discounting to undo them."""
    worst = T.worst_horizon
    return _TRAP_HORIZONS * horizon < worst and horizon * steps < worst**2 and T.pace.traps


def _safe_step_size(batch: float) -> float:
    """Return the largest α whose feedback of noise is within `_SAFE_FEEDBACK`."""
    return min(1, 2 * _SAFE_FEEDBACK * batch / (1 + _SAFE_FEEDBACK * batch))


def _last_step_size(horizon: float, moves: int, batch: float, level: bool, trapped: bool) -> float:
    """Return α for a last epoch in which so many steps move w."""
    rate, safe = horizon / moves, _safe_step_size(batch)
    # Lagging wastes about H/α steps, and feedback adds about α/batch to the variance.
    balanced = 2 * math.sqrt(batch * rate)
    alpha = min(max(balanced, FORGET * rate), safe)
    alpha = min(max(alpha, FORGET / 2 * rate), 1)  # in a very short run, the start matters most
    if level:  # the horizon may then be no more than a bound, which is no reason for so much noise
        alpha = min(alpha, safe)
    if trapped:  # noise that lifts w into a trap is slow to leave, so creep up on the answer
        alpha = max(alpha / _TRAP_SLOWDOWN, min(_TRAP_FORGET * horizon / moves, 1))
    return alpha
