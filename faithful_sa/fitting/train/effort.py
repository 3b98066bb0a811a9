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
_MOST_PATHS = 20_000  # for the bracket, at effort 1
# Iterations without a horizon. Where choices move the states, the policy has to find its way too.
_ITERATIONS, _ITERATIONS_IF_STEERED = 15, 24
_LIFETIMES, _SHORTEST_PATH = 3, 12  # a path lasts until 95% of the discount has gone
# So few regressions or fewer each get this part of the targets' work, and of the descent's.
_FEWEST_SHARING_TARGETS, _FEWEST_SHARING_STEPS = 8, 10
_ITERATION_FACTORS = (0.4, 2)  # the least and the most by which effort multiplies the iterations
_MOST_GROWTH = 3  # of `_MOST_STATES` with effort: beyond it, more work goes into draws
_NUMBERS_A_CHOICE = 4  # that each state holds for each of its choices
# The draws of a target or of a step are the root of the work over one of these, within limits.
_TARGET_BALANCE, _PRIMAL_BALANCE, _DUAL_BALANCE = 30, 16, 2
_TARGET_DRAWS, _BRACKET_DRAWS = (4, 64), (8, 4096)
_LEAST_PATH_EFFORT = 0.1  # below which `_MOST_PATHS` shrinks no further


@dataclass(frozen=True)
class FitBudget:
    sweeps: int  # backward passes, or iterations if there is no horizon
    periods: int  # of a path to fit on
    states: int  # in one regression
    draws: int  # in one target
    steps: int  # of descent, in one regression


def for_training(bellman: Bellman, lifetime: float, effort: float) -> FitBudget:
    """Return the work of training. `lifetime` is the number of periods that matter."""
    paths, horizon = bellman.paths, bellman.model.horizon
    if horizon is None:
        iterations = _ITERATIONS_IF_STEERED if paths.steered else _ITERATIONS
        sweeps = round(iterations * _clamped(effort**0.25, *_ITERATION_FACTORS))
        periods, fits = int(_clamped(_LIFETIMES * lifetime, _SHORTEST_PATH, _LONGEST_PATH)), sweeps
    else:
        # Where choices move the states, each pass shows the next where the policy goes.
        continuous = any(name not in bellman.model.values for name in paths.steered)
        sweeps = 1 + bool(paths.steered) + continuous
        periods, fits = horizon, sweeps * horizon
    fits = min(fits, _MOST_SHARING)
    samples = effort * _TARGET_WORK / (max(fits, _FEWEST_SHARING_TARGETS) * bellman.cost)
    # Draws grow as the root of the work, so that the states can grow as fast.
    draws = (
        _power_of_two(math.sqrt(samples) / _TARGET_BALANCE, *_TARGET_DRAWS)
        if paths.dimension
        else 1
    )
    width = sum(math.prod(x.shape) + 1 for x in bellman.model.shown_variables.values())
    fit_in_memory = _MOST_STORED / max(
        width * (horizon or 1), _NUMBERS_A_CHOICE * bellman.choices.count
    )
    most = min(_MOST_STATES * min(math.sqrt(effort), _MOST_GROWTH), fit_in_memory)
    states = int(max(min(samples / draws, most), _FEWEST_STATES))
    return FitBudget(
        sweeps,
        periods,
        states,
        draws,
        math.ceil(effort * _DESCENT_STEPS / max(fits, _FEWEST_SHARING_STEPS)),
    )


def for_bracket(bellman: Bellman, cost: float, effort: float, dual: bool) -> tuple[int, int]:
    """Return the number of paths, and of draws inside each step.

    `cost` is that of one draw along a whole path. Noise in the inner means lifts the dual bound, so
    it needs many draws. The policy's value is unbiased with any number.
    """
    samples = effort * _BRACKET_WORK / cost
    balance = _DUAL_BALANCE if dual else _PRIMAL_BALANCE
    draws = _power_of_two(math.sqrt(samples) / balance, *_BRACKET_DRAWS)
    draws = draws if bellman.paths.dimension else 1
    return int(
        min(max(samples / draws, _FEWEST_PATHS), _MOST_PATHS * max(effort, _LEAST_PATH_EFFORT))
    ), draws


def _power_of_two(x: float, least: int, most: int) -> int:
    return 2 ** int(math.log2(_clamped(x, least, most)))


def _clamped(x: float, least: float, most: float) -> float:
    return min(max(x, least), most)
