"""The shared settings and tuning of stochastic solvers that move w one sample at a time."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from faithful_sa.core.inputs import as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import Operator, as_operator
from faithful_sa.sampling.pilot import SHORT_HORIZON
from faithful_sa.solvers.base import State, StochasticSolver
from faithful_sa.solvers.sampled.settings import check_reals

LEVEL_REMEDY = "if T(w + c) = Tw + βc, give the solver level=True"
_LONG_RUN = 100  # horizons. If they are short ones, so long a run gains little from a pilot


@dataclass(frozen=True, kw_only=True)
class Stepwise(StochasticSolver):
    """The settings that all solvers which take stochastic steps share.

    Args:
        level: whether to compute the constant component of w at the end, rather than wait for it to
            converge. This needs T(w + c) = Tw + βc. By default it is on if that is known to hold
            and the chain mixes, unless you set the step sizes yourself. For an oracle of your own,
            True asserts that it holds.
        horizon: the effective horizon H, from which the other settings are tuned. It is the number
            of steps over which the error of the initial guess shrinks by a factor of e. By default
            it is measured, from the mixing time if `level` is on, or from the length of an episode
            if episodes end. If you set the step sizes yourself, it is 1/(1 − β).
        gain: a factor on the residual of an oracle of your own, so that the solver works on
            w + gain · (T̂w − w). By default it is measured if the oracle has no `beta` or its
            samples are expansive, unless you set the step sizes yourself. H is then at least
            √steps.
    """

    level: bool | None = None
    horizon: float | None = None
    gain: float | None = None
    harmless: ClassVar[float] = 1e-4  # an error of this share of v is not worth a warning
    overshoots: ClassVar[bool] = True  # whether its steps can lift w into a trap: see `Pace`

    def __post_init__(self) -> None:
        if self.level is not None and not isinstance(self.level, bool):
            raise ValueError(f"level must be True, False or None, not {self.level!r}.")
        if self.horizon is not None:
            object.__setattr__(self, "horizon", as_real(self.horizon, "horizon", 1, ends="[)"))
        check_reals(self, gain=math.inf)

    @abstractmethod
    def _steps_are_open(self) -> bool:
        """Return whether the user left the step sizes to be tuned."""

    @abstractmethod
    def own_residual(self, oracle: Oracle, state: State) -> Tensor:
        """Return the run's own estimate of Tw − w, as a difference of prepared iterates."""

    def _with_horizon(self, oracle: Oracle, steps: int) -> tuple[Self, float]:
        """Return this solver with `level` and `horizon` filled in, and that horizon."""
        T = as_operator(oracle)
        if self.gain is not None and T is oracle:
            raise ValueError("gain is for an Oracle of your own. Leave it out.")
        if self.gain is not None or oracle.beta is None:
            if self.level:
                raise ValueError("level=True needs an oracle with a beta, and no gain.")
            level, horizon = False, self.horizon or self._assumed_horizon(oracle, steps)
        else:
            may_measure = self._steps_are_open() and _pilot_pays(T, steps)
            level = self._chosen_level(T, may_measure)
            horizon = self.horizon or _default_horizon(T, level, may_measure)
        return replace(self, level=level, horizon=horizon), horizon

    def _assumed_horizon(self, oracle: Oracle, steps: int) -> float:
        """Return H for a user's oracle with a gain or no `beta`, where it cannot be measured."""
        if oracle.beta is None:
            return math.sqrt(steps)
        return max(as_operator(oracle).worst_horizon / (self.gain or 1), math.sqrt(steps))

    def _chosen_level(self, T: Operator, may_measure: bool) -> bool:
        """Return whether to compute the constant in w at the end."""
        if self.level is None:
            return bool(may_measure and T.shifts and T.pace.mixes)
        if self.level and T.shifts is False:
            raise ValueError(
                "level=True needs T(w + c) = Tw + βc, which fails where a process ends or its "
                "discount varies. Leave level out."
            )
        return self.level

    @staticmethod
    def _levelled(oracle: Oracle, y: Tensor, before: Tensor) -> Tensor:
        """Return the estimate with its level, given y ≈ Tw and that w prepared as `before`."""
        T = as_operator(oracle)
        return T.level(T.pace.law).reached(y, T.prepare(y), before)


def leaves_gain_open(solver: Stepwise) -> bool:
    """Return whether the user has set nothing that a measured gain would overrule."""
    return solver.gain is None and not solver.level and solver._steps_are_open()  # noqa: SLF001


def _pilot_pays(T: Operator, steps: int) -> bool:
    """Return False if a pilot would call a user's simulator, and could gain next to nothing."""
    return not (T.costly and T.worst_horizon <= min(SHORT_HORIZON, steps / _LONG_RUN))


def _default_horizon(T: Operator, level: bool, may_measure: bool) -> float:
    """Return the measured horizon where that governs the run, and otherwise 1/(1 − β)."""
    if level:  # the mixing time
        return T.horizon
    if math.isinf(T.worst_horizon) or (may_measure and not T.shifts):  # the length of an episode
        return T.horizon
    return T.worst_horizon
