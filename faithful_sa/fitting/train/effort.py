"""How much work each part of a fit gets. It is counted, not timed, so one seed has one result."""

import math
from dataclasses import dataclass

from faithful_sa.fitting.bellman import Bellman

# At effort 1. The first two are in evaluations of the default network.
_TARGET_WORK, _BRACKET_WORK, _DESCENT_STEPS = 4e7, 6e7, 20_000
_FEWEST_STATES, _MOST_STATES = 1024, 65_536  # in one regression
_MOST_STORED = 2e7  # numbers on the paths of a finite horizon
_MOST_SHARING = 60  # regressions that share the work: more of them add to it, and starve none
_LONGEST_PATH = 512
_FEWEST_PATHS = 128  # for the bracket, whose normal approximation needs that many


@dataclass(frozen=True)
class FitBudget:
    sweeps: int  # backward passes, or iterations if there is no horizon
    periods: int  # of a path to fit on
    states: int  # in one regression
    draws: int  # in one target
    steps: int  # of descent, in one regression


def for_training(bellman: Bellman, lifetime: float, effort: float) -> FitBudget:
    """`lifetime` is the number of periods that matter, such as 1/(1 − β)."""
    paths, horizon = bellman.paths, bellman.model.horizon
    if horizon is None:
        sweeps = round((24 if paths.steered else 15) * min(max(effort**0.25, 0.4), 2))
        periods, fits = int(min(max(3 * lifetime, 12), _LONGEST_PATH)), sweeps
    else:
        # Where choices move the states, each pass shows the next where the policy goes.
        continuous = any(name not in bellman.model.values for name in paths.steered)
        sweeps = 1 + bool(paths.steered) + continuous
        periods, fits = horizon, sweeps * horizon
    fits = min(fits, _MOST_SHARING)
    samples = effort * _TARGET_WORK / (max(fits, 8) * bellman.cost)
    draws = _power_of_two(math.sqrt(samples) / 30, 4, 64) if paths.dimension else 1
    width = sum(math.prod(x.shape) + 1 for x in bellman.model.shown_variables.values())
    most = min(_MOST_STATES * min(math.sqrt(effort), 3), _MOST_STORED / (width * (horizon or 1)))
    most = min(most, _MOST_STORED / (4 * bellman.maximiser.count))
    states = int(max(min(samples / draws, most), _FEWEST_STATES))
    return FitBudget(
        sweeps, periods, states, draws, math.ceil(effort * _DESCENT_STEPS / max(fits, 10))
    )


def for_bracket(bellman: Bellman, cost: float, effort: float, dual: bool) -> tuple[int, int]:
    """The paths, and the draws inside each step. `cost` is that of one draw along a whole path.

    Noise in the inner means lifts the dual bound, so it needs many draws. The policy's value is
    unbiased with any number.
    """
    samples = effort * _BRACKET_WORK / cost
    draws = _power_of_two(math.sqrt(samples) / (2 if dual else 16), 8, 4096)
    draws = draws if bellman.paths.dimension else 1
    return int(min(max(samples / draws, _FEWEST_PATHS), 20_000 * max(effort, 0.1))), draws


def _power_of_two(x: float, least: int, most: int) -> int:
    return 2 ** int(math.log2(min(max(x, least), most)))
