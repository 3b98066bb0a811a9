"""The shared settings and tuning of stochastic solvers that move w one sample at a time."""

import math
from abc import abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, Self

from torch import Tensor

from faithful_sa.core.inputs import as_real
from faithful_sa.core.oracle import Oracle
from faithful_sa.sampling.operator import as_operator
from faithful_sa.sampling.pilot import SHORT
from faithful_sa.solvers.base import State, StochasticSolver
from faithful_sa.solvers.sampled.settings import check_reals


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
        """Whether the user left the step sizes to be tuned."""

    @abstractmethod
    def own_residual(self, oracle: Oracle, state: State) -> Tensor:
        """The run's own estimate of Tw − w, as a difference of prepared iterates."""

    def _paced(self, oracle: Oracle, steps: int) -> tuple[Self, float]:
        """This solver with `level` and `horizon` filled in, and that horizon."""
        T = as_operator(oracle)
        if self.gain is not None and T is oracle:
            raise ValueError("gain is for an Oracle of your own. Leave it out.")
        if self.level and (self.gain is not None or oracle.beta is None):
            raise ValueError("level=True needs an oracle with a beta, and no gain.")
        if self.gain is not None or oracle.beta is None:
            known = 0 if oracle.beta is None else T.worst_horizon / (self.gain or 1)
            horizon = self.horizon or max(known, math.sqrt(steps))
            return replace(self, level=False, horizon=horizon), horizon
        # A run of a hundred short horizons has little to gain from calling a simulator for a pilot.
        needless = T.costly and T.worst_horizon <= min(SHORT, steps / 100)
        by_default = self._steps_are_open() and not needless
        level = bool(by_default and T.shifts and T.pace.mixes) if self.level is None else self.level
        if level and T.shifts is False:
            raise ValueError(
                "level=True needs T(w + c) = Tw + βc, which fails where a process ends or its "
                "discount varies. Leave level out."
            )
        horizon = self.horizon or T.worst_horizon
        if self.horizon is None and (level or math.isinf(horizon) or (by_default and not T.shifts)):
            horizon = T.horizon
        return replace(self, level=level, horizon=horizon), horizon

    @staticmethod
    def _levelled(oracle: Oracle, y: Tensor, before: Tensor) -> Tensor:
        """w̄, from an estimate y of T at the point that `before` was prepared from."""
        T = as_operator(oracle)
        return T.level(T.pace.law).reached(y, T.prepare(y), before)


def leaves_gain_open(solver: Stepwise) -> bool:
    return solver.gain is None and not solver.level and solver._steps_are_open()  # noqa: SLF001
