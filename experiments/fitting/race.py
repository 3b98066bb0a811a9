"""The time to a given gap from the truth: `python -m experiments.fitting.race [row ...]`.

The gap is the truth less the 95% lower end, which both methods give. Each gets budgets that grow
about fourfold. The time of `fit` includes its upper end, which the regression does not have.
"""

import argparse
import resource
import sys
import time
import warnings
from functools import partial

import torch
from threadpoolctl import threadpool_limits

from experiments.fitting.longstaff_schwartz import Option, lower_end
from experiments.fitting.problems import CASES, sorted_prices

# The option, its value, and the gaps to reach. For five assets, the published interval's middle.
ROWS = {
    "put": (Option(1, 36.0, 40.0, 0.06, 0.0, 1.0, 50), 4.4778, (0.01, 0.003, 0.001)),
    "call_2": (Option(2, 100.0, 100.0, 0.05, 0.1, 3.0, 9), 13.902, (0.05, 0.015, 0.005)),
    "call_5": (Option(5, 100.0, 100.0, 0.05, 0.1, 3.0, 9), 26.156, (0.1, 0.04, 0.02)),
}
PATHS, EFFORTS = (6_250, 25_000, 100_000, 400_000, 1_000_000), (0.004, 0.016, 0.06, 0.25)


def fitted(name: str, effort: float, seed: int) -> float:
    features = None if name == "put" else sorted_prices
    options = {"features": features, "progress": False}
    return CASES[name].fit(effort=effort, seed=seed, **options).lower


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("rows", nargs="*", default=list(ROWS), help=", ".join(ROWS))
    parser.add_argument("--seed", type=int, default=0)
    arguments = parser.parse_args()
    if unknown := [name for name in arguments.rows if name not in ROWS]:
        parser.error(f"{unknown[0]} is no row. There are: {', '.join(ROWS)}.")
    torch.set_num_threads(1)
    threadpool_limits(1)
    warnings.filterwarnings("ignore", "The fit is poor")
    for name in arguments.rows:
        option, truth, gaps = ROWS[name]
        methods = {
            "Longstaff–Schwartz": (partial(lower_end, option), PATHS),
            "fit": (partial(fitted, name), EFFORTS),
        }
        for method, (run, budgets) in methods.items():
            reached = {}
            for budget in budgets:
                began = time.perf_counter()
                gap, seconds = truth - run(budget, arguments.seed), time.perf_counter() - began
                print(f"  {name}, {method}, budget {budget:g}: gap {gap:.4f}, {seconds:.2f} s")
                reached = {goal: f"{seconds:.2f} s" for goal in gaps if gap <= goal} | reached
                if len(reached) == len(gaps):
                    break
            times = ", ".join(f"{goal}: {reached.get(goal, 'not reached')}" for goal in gaps)
            print(f"{name}, {method}: {times}", flush=True)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    print(f"Peak memory: {peak / (2**20 if sys.platform == 'darwin' else 2**10):.0f} MB")


if __name__ == "__main__":
    main()
