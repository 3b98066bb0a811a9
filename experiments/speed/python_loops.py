"""What a user would write by hand to use a policy's table: a loop, and an interpolation."""

from bisect import bisect_right
from collections.abc import Iterator

import numpy as np

from experiments import households
from experiments.speed.our_paths import PERIODS, START, solved, some_states
from experiments.speed.problems import Setting
from faithful_sa.core.noise import generator


def long_path(listed: bool, tuned: bool = False) -> Iterator[Setting]:
    """A listed choice lies on the grid, so interpolation reads it exactly."""
    model, best = solved("listed" if listed else "savings")
    income, P = (x.numpy() for x in households.income_process())
    grid, cumulative = model.as_declaration().values["a"].numpy(), P.cumsum(1)
    savings = model.policy(best)["s"].numpy()

    def uniforms() -> np.ndarray:
        return generator(0).random((PERIODS + 1, 4))[1:, 0]  # those that `simulate` gives to z

    def with_numpy() -> np.ndarray:
        z, a, consumption = START[0], grid[START[1]], np.empty(PERIODS)
        for t, u in enumerate(uniforms()):
            s = np.interp(a, grid, savings[z])
            consumption[t] = 1.01 * a + 0.89 * income[z] - s
            z, a = np.searchsorted(cumulative[z], u), s
        return consumption

    def with_lists() -> np.ndarray:
        knots, table, rows, incomes = (x.tolist() for x in (grid, savings, cumulative, income))
        z, a, consumption = START[0], knots[START[1]], []
        for u in uniforms().tolist():
            k, row = bisect_right(knots, a, 1, len(knots) - 1), table[z]
            s = row[k - 1] + (row[k] - row[k - 1]) * (a - knots[k - 1]) / (knots[k] - knots[k - 1])
            consumption.append(1.01 * a + 0.89 * incomes[z] - s)
            z, a = bisect_right(rows[z], u), s
        return np.array(consumption)

    run = with_lists if tuned else with_numpy
    yield Setting("lists and bisect" if tuned else "NumPy's scalars", lambda seed: run)


def choices_at(household: str) -> Iterator[Setting]:
    (model, best), (positions, assets) = solved(household), some_states(household)
    grid, table = model.as_declaration().values["a"].numpy(), model.policy(best)["c"].numpy()

    def run() -> np.ndarray:
        below = np.searchsorted(grid[1:-1], assets)
        share = (assets - grid[below]) / (grid[below + 1] - grid[below])
        return (1 - share) * table[*positions, below] + share * table[*positions, below + 1]

    yield Setting("linear, unchecked", lambda seed: run)
