"""How much work each part of a fit with continuous choices gets.

Work is counted and not timed, so one seed has one result. The rows and the outcomes of each row
both grow as the root of `effort`.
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
_PATHS, _FEWEST_PATHS = 256, 32  # without a horizon
_LIFETIMES, _LONGEST_PATH = 2.5, 400  # a path lasts until 92% of the discount has gone
_FEWEST_ROUGH, _MOST_ROUGH = 4, 20  # passes without a horizon
_FEWEST_SWEEPS, _MOST_SWEEPS = 2, 4  # and with one
_FIRST_SHARE, _SHORTEST_SHARE = 0.15, 0.08  # of a full path, under rules of thumb and at the least
_SETTLED = 0.03  # rough passes go on until one changes w's slopes by less than this share
_SETTLED_SWEEP = 0.2  # the same with a horizon, where a pass only has to show where the paths go
_STEPS = 12  # of L-BFGS in a fine regression, which goes on from the last one's weights
_ROUGH_ROWS, _ROUGH_OUTCOMES, _ROUGH_STEPS = 3, 2, 4  # so many times fewer than in a fine pass
# Rough passes must let the paths find their way, and fine ones must keep the sample near them.
_ROUGH_MARGIN, _FINE_MARGIN = 1.0, 0.25
# With a horizon, one period's paths may lie far beyond the next one's. A near wall would force them
# to consume the difference, and spoil the earlier period's targets.
_SWEEP_MARGIN = 3.0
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
        margin: between the sample and the wall, as a share of the sample's range.
        boldness: the most that a stray choice may cost, in w's own units.
        fine: its number among the fine passes, from 1. It is 0 for a rough pass.
    """

    paths: int
    periods: int
    rows: int
    outcomes: int
    steps: int
    margin: float
    boldness: float
    fine: int = 0


class Schedule:
    """Rough passes until w has settled, and then a few fine ones."""

    def __init__(self, bellman: SlopedBellman, lifetime: float, effort: float) -> None:
        horizon, root = bellman.model.horizon, math.sqrt(effort)
        variables = bellman.dimension + bellman.state_dimension
        fewest = max(_FEWEST_ROWS, variables**2 / 2)  # a row for each term of a quadratic in them
        rows = int(max((_ROWS_A_PERIOD if horizon else _ROWS) * root, fewest))
        self._fine = Pass(
            paths=rows if horizon else max(int(_PATHS * root), _FEWEST_PATHS),
            periods=horizon or min(math.ceil(_LIFETIMES * lifetime), _LONGEST_PATH),
            rows=rows,
            outcomes=_outcomes(bellman, root, _FEWEST_OUTCOMES),
            steps=math.ceil(_STEPS * root),
            margin=_SWEEP_MARGIN if horizon else _FINE_MARGIN,
            boldness=_FINE_BOLDNESS,
        )
        rough_rows = int(max(rows / _ROUGH_ROWS, fewest))
        self._rough = replace(
            self._fine,
            paths=rough_rows if horizon else self._fine.paths,
            rows=rough_rows,
            outcomes=max(self._fine.outcomes // _ROUGH_OUTCOMES, _FEWEST_OUTCOMES),
            steps=math.ceil(self._fine.steps / _ROUGH_STEPS),
            margin=_SWEEP_MARGIN if horizon else _ROUGH_MARGIN,
            boldness=_ROUGH_BOLDNESS,
        )
        self._fine_passes = _FINE_SWEEPS if horizon else _FINE_PASSES
        self._has_horizon = horizon is not None
        self._fewest_rough = _FEWEST_SWEEPS if horizon else _FEWEST_ROUGH
        # A wide sample is a safe start with few choices, but is too thin with many.
        self._first_share = _FIRST_SHARE / bellman.dimension
        most = _MOST_SWEEPS if horizon else _MOST_ROUGH
        self._most_rough = math.ceil(most * (1 + min(root, 1)) / 2)

    def after(self, history: Sequence[dict[str, float]]) -> Pass | None:
        """Return the pass that follows these, or None if training is over."""
        changes = [row["change"] for row in history]
        for done in range(self._fewest_rough, len(history) + 1):
            if self._is_calm(changes[:done]) or done == self._most_rough:
                fine = len(history) - done + 1
                return replace(self._fine, fine=fine) if fine <= self._fine_passes else None
        if self._has_horizon:
            return self._rough
        # While w still changes much, its policy would drift far on long paths, to no purpose.
        share = _SETTLED / changes[-1] if changes and changes[-1] > 0 else 1.0
        share = min(max(share, _SHORTEST_SHARE), 1) if changes else self._first_share
        return replace(self._rough, periods=math.ceil(share * self._rough.periods) + 2)

    def _is_calm(self, changes: list[float]) -> bool:
        if self._has_horizon:
            return not changes[-1] > _SETTLED_SWEEP
        return not any(change > _SETTLED for change in changes[-2:])  # the second had long paths

    def share_done(self, plan: Pass, passes: float) -> float:
        """Return a guess of the share of training that is done, after so many passes in all."""
        if not plan.fine:
            return passes / (passes + self._fewest_rough) / 2
        return (1 + (plan.fine - 1 + passes % 1) / self._fine_passes) / 2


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
    return int(min(max(_OUTCOMES * root / cost, fewest), _MOST_OUTCOMES))
