"""How much work each part of a fit with continuous choices gets.

Work is counted and not timed, so one seed has one result. The rows grow as the root of `effort`.
The outcomes of each row grow as its fourth root, since with very few the noise drowns a portfolio.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from faithful_sa.fitting.continuous.bellman import SlopedBellman

# At effort 1: the rows of a fine regression without a horizon, and of each period with one.
_ROWS, _ROWS_A_PERIOD = 4096, 512
_FEWEST_ROWS = 160
_OUTCOMES, _MOST_OUTCOMES = 64, 512  # of a fine row at effort 1 with one choice, and of any row
_FEWEST_OUTCOMES = 2  # a mirrored pair
_FEW_OUTCOMES = 8  # a rough pass saves on outcomes only down to so many
_PATHS, _FEWEST_PATHS = 256, 32  # without a horizon
_LIFETIMES, _LONGEST_PATH = 2.5, 400  # a path lasts until 92% of the discount has gone
_FEWEST_ROUGH, _MOST_ROUGH = 4, 20  # passes without a horizon
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 4  # and with one
# The shares of a full path in the first pass, with one continuous state, and in any other pass.
_FIRST_SHARE, _SHORTEST_SHARE = 0.3, 0.08
_SETTLED = 0.03  # rough passes go on until one changes w's slopes by less than this share
_SETTLED_SWEEP = 0.2  # the same with a horizon, where a pass only has to show where the paths go
_STEPS = 12  # of L-BFGS in a fine regression, which goes on from the last one's weights
_ROUGH_ROWS, _ROUGH_OUTCOMES, _ROUGH_STEPS = 3, 2, 4  # so many times fewer than in a fine pass
_ROUGH_BOLDNESS, _FINE_BOLDNESS = 0.03, 0.01
_FINE_PASSES, _FINE_SWEEPS = 3, 1  # without a horizon, and with one
_ASSESSED_PATHS = 128  # the normal approximation needs that many
_ASSESSED_OUTCOMES = 8  # at the least, or their noise would hide a poor policy


@dataclass(frozen=True)
class Pass:
    """The work of one pass.

    Attributes:
        paths, periods: of the simulation.
        rows, outcomes: of a regression, and of each row's target.
        steps: of L-BFGS in a regression.
        boldness: the most that a stray choice may cost, in w's own units.
        fine: its number among the fine passes, from 1. It is 0 for a rough pass.
    """

    paths: int
    periods: int
    rows: int
    outcomes: int
    steps: int
    boldness: float
    fine: int = 0


class Schedule:
    """Rough passes until w has settled, and then a few fine ones."""

    def __init__(self, bellman: SlopedBellman, lifetime: float, effort: float) -> None:
        horizon, root = bellman.model.horizon, math.sqrt(effort)
        self._has_horizon = horizon is not None
        self._fine = _fine_pass(bellman, lifetime, root)
        self._rough = _rough_pass(bellman, self._fine)
        if horizon:
            self._fewest_rough, most, self._fine_passes = _FEWEST_SWEEPS, _MOST_SWEEPS, _FINE_SWEEPS
        else:
            self._fewest_rough, most, self._fine_passes = _FEWEST_ROUGH, _MOST_ROUGH, _FINE_PASSES
        self._most_rough = math.ceil(most * (1 + min(root, 1)) / 2)
        # A wide sample is a safe start with few states, but is too thin with many.
        self._first_share = _FIRST_SHARE / max(bellman.state_dimension, 1)

    def after(self, history: Sequence[dict[str, float]]) -> Pass | None:
        """Return the pass that follows these, or None if training is over."""
        changes = [row["change"] for row in history]
        for done in range(self._fewest_rough, len(history) + 1):
            if self._is_calm(changes[:done]) or done == self._most_rough:
                fine = len(history) - done + 1
                return replace(self._fine, fine=fine) if fine <= self._fine_passes else None
        if self._has_horizon:
            return self._rough
        periods = math.ceil(self._share_of_a_path(changes) * self._rough.periods) + 2
        return replace(self._rough, periods=periods)

    def _share_of_a_path(self, changes: list[float]) -> float:
        """While w still changes much, its policy would drift far on long paths, to no purpose."""
        if not changes:
            return self._first_share
        if not changes[-1] > _SETTLED:
            return 1.0
        return max(_SETTLED / changes[-1], _SHORTEST_SHARE, self._first_share)

    def _is_calm(self, changes: list[float]) -> bool:
        if self._has_horizon:
            return not changes[-1] > _SETTLED_SWEEP
        return not any(change > _SETTLED for change in changes[-2:])  # the second had long paths

    def share_done(self, plan: Pass, passes: float) -> float:
        """Return a guess of the share of training that is done, after so many passes in all."""
        if not plan.fine:
            return passes / (passes + self._fewest_rough) / 2
        return (1 + (plan.fine - 1 + passes % 1) / self._fine_passes) / 2


def _fine_pass(bellman: SlopedBellman, lifetime: float, root: float) -> Pass:
    """Return a fine pass, at an effort with this square `root`."""
    horizon = bellman.model.horizon
    rows = max(int((_ROWS_A_PERIOD if horizon else _ROWS) * root), _fewest_rows(bellman))
    return Pass(
        paths=rows if horizon else max(int(_PATHS * root), _FEWEST_PATHS),
        periods=horizon or min(math.ceil(_LIFETIMES * lifetime), _LONGEST_PATH),
        rows=rows,
        outcomes=_outcomes(bellman, root, _FEWEST_OUTCOMES),
        steps=math.ceil(_STEPS * root),
        boldness=_FINE_BOLDNESS,
    )


def _rough_pass(bellman: SlopedBellman, fine: Pass) -> Pass:
    rows = max(fine.rows // _ROUGH_ROWS, _fewest_rows(bellman))
    return Pass(
        paths=rows if bellman.model.horizon else fine.paths,
        periods=fine.periods,
        rows=rows,
        outcomes=max(fine.outcomes // _ROUGH_OUTCOMES, min(fine.outcomes, _FEW_OUTCOMES)),
        steps=math.ceil(fine.steps / _ROUGH_STEPS),
        boldness=_ROUGH_BOLDNESS,
    )


def _fewest_rows(bellman: SlopedBellman) -> int:
    """Return at least one row for each term of a quadratic in the states and the choices."""
    return max(_FEWEST_ROWS, (bellman.dimension + bellman.state_dimension) ** 2 // 2)


@dataclass(frozen=True)
class AssessmentBudget:
    """The fresh paths, the most of their rows that are valued, and the outcomes of each row."""

    paths: int
    rows: int
    outcomes: int


def for_assessment(bellman: SlopedBellman, effort: float) -> AssessmentBudget:
    root = math.sqrt(effort)
    paths, rows = int(_ASSESSED_PATHS * max(root, 1)), int(_ROWS * root)
    return AssessmentBudget(
        paths, max(rows, 4 * paths), _outcomes(bellman, root, _ASSESSED_OUTCOMES)
    )


def _outcomes(bellman: SlopedBellman, root: float, fewest: int) -> int:
    """Return the outcomes of a row. Each needs a maximum, which costs more with more choices."""
    cost = bellman.choices.count * max(bellman.dimension, bellman.dimension**2 / 4)
    return int(min(max(_OUTCOMES * math.sqrt(root) / cost, fewest), _MOST_OUTCOMES))
