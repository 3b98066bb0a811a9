"""How well the warning of a coarse grid works: `python -m experiments.grid_warning`.

Each case is a random household on a random grid. Its true mean wealth comes from a far finer grid.
The study counts the warnings by the true error, and times the check against the rest of `means`.
"""

import argparse
import time
import warnings
from unittest import mock

import numpy as np
import pandas as pd
import torch

import faithful_sa as fsa
from faithful_sa.runs.output.terminal import print_table

KINDS = ("lasting", "life cycle", "perpetual youth", "transitory shocks", "hours")
GRIDS_FOR_EACH_HOUSEHOLD = 6
FINE_POINTS = 1500
# The warning must come above the last limit, and must not come below the first.
BANDS = {"under 1%": 0.01, "1% to 5%": 0.05, "over 5%": np.inf}


def random_household(kind: str, rng: np.random.Generator):
    """Return a function that declares one random household on any grid of assets."""
    crra, beta = rng.uniform(1.2, 4), rng.uniform(0.92, 0.97)
    gross_return = rng.uniform(0.975, 0.993) / beta
    income = fsa.rouwenhorst(5, rho=rng.uniform(0.6, 0.95), nu=rng.uniform(0.08, 0.25))
    more = {
        "lasting": {},
        "life cycle": {"horizon": 30},
        "perpetual youth": {"ends": lambda: 0.02, "beta": beta / 0.98},
        "transitory shocks": {
            "shocks": {"bonus": ([0.8, 1.0, 1.2], [0.25, 0.5, 0.25])},
            "derived": {"cash": lambda a, z, bonus: gross_return * a + bonus * z.exp()},
        },
        "hours": {
            "choices": {"n": fsa.Interval(0.0, 3.0), "c": fsa.Interval(0.0, lambda cash: cash)},
            "derived": {"cash": lambda a, z, n: gross_return * a + n * z.exp()},
            "reward": lambda c, n: c ** (1 - crra) / (1 - crra) - n**3 / 3,
        },
    }[kind]

    def declared(grid: torch.Tensor) -> fsa.Program:
        common = {
            "states": {"a": grid, "z": fsa.Markov(*income)},
            "choices": {"c": fsa.Interval(0.0, lambda cash: cash)},
            "derived": {"cash": lambda a, z: gross_return * a + z.exp()},
            "reward": lambda c: c ** (1 - crra) / (1 - crra),
            "transitions": {"a": lambda cash, c: cash - c},
            "beta": beta,
        }
        return fsa.Program(**common | more)

    return declared


def random_grid(rng: np.random.Generator) -> torch.Tensor:
    """Return an even, a quadratic or a logarithmic grid, with 20 to 500 points up to 60."""
    points, power = round(20 * 25 ** rng.uniform()), rng.integers(3)
    if power == 0:
        return fsa.log_grid(0, 60, points)
    return 60 * torch.linspace(0, 1, points, dtype=torch.float64) ** int(power)


def newborn(kind: str, points: int) -> torch.Tensor | None:
    """Return entrants without assets, for the kinds of household that leave."""
    if kind not in ("life cycle", "perpetual youth"):
        return None
    return torch.eye(points)[0, :, None].expand(-1, 5)


def timed_means(model, best, entrants, repeats: int = 3) -> tuple[float, float, bool]:
    """Return mean wealth, the least CPU time of `means`, and whether it warned of the mean."""
    seconds = []
    for _ in range(repeats):
        with warnings.catch_warnings(record=True, action="always") as caught:
            began = time.process_time()
            wealth = model.means(best, entrants=entrants)["a"].item()
            seconds.append(time.process_time() - began)
    return wealth, min(seconds), any("so the mean of" in str(each.message) for each in caught)


def cases(seed: int) -> list[dict[str, object]]:
    """Return a row for each grid that one random household is solved on."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    declared, rows = random_household(kind, rng), []
    fine = declared(fsa.log_grid(0, 60, FINE_POINTS))
    truth = fine.means(fsa.solve(fine), entrants=newborn(kind, FINE_POINTS))["a"].item()
    for _ in range(GRIDS_FOR_EACH_HOUSEHOLD):
        grid = random_grid(rng)
        model, entrants = declared(grid), newborn(kind, len(grid))
        best = fsa.solve(model)
        wealth, seconds, warned = timed_means(model, best, entrants)
        with mock.patch("faithful_sa.program.results.distribution.grid_error", return_value=None):
            _, unchecked, _ = timed_means(model, best, entrants)
        error, extra = abs(wealth / truth - 1), seconds / unchecked - 1
        rows.append({"error": error, "warned": warned, "extra_time": extra})
    return rows


def summary(table: pd.DataFrame) -> list[dict[str, object]]:
    bands = pd.cut(table["error"], [-1, *BANDS.values()], labels=list(BANDS))
    return [
        {
            "true_error": band,
            "cases": len(group),
            "warned": int(group["warned"].sum()),
            "median_extra_time": f"{group['extra_time'].median():.0%}",
        }
        for band, group in [*table.groupby(bands, observed=True), ("any", table)]
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--households", type=int, default=25)
    parser.add_argument("--first-seed", type=int, default=1000, help="0 to 99 were tuned on")
    arguments = parser.parse_args()
    warnings.simplefilter("ignore", fsa.GridWarning)
    seeds = range(arguments.first_seed, arguments.first_seed + arguments.households)
    print_table(summary(pd.DataFrame([row for seed in seeds for row in cases(seed)])))


if __name__ == "__main__":
    main()
