"""The default solver's error and intervals on oracles with no `beta`, beside the efficient ones.

python -m experiments.oracles.study [--seeds 200] [name …]
"""

import argparse
import math
import warnings

import torch

import faithful_sa as fsa
from experiments.oracles import constrained, controlled
from experiments.oracles.problems import (
    GammaFit,
    Instruments,
    LinearTD,
    MedianRegression,
    Queue,
    Rescaled,
    Shortfall,
    Ties,
)
from faithful_sa.models.textbook import (
    LeastSquares,
    Logistic,
    Poisson,
    Quantile,
    TemporalDifference,
)
from faithful_sa.sampling.samples import is_controlled, is_markov

DRAWS = 40_000
HEADING = "| problem | seeds | error | coverage | at the worst entry | width | warnings |"
PROBLEMS = {
    "median": lambda: Quantile(0.5),
    "90% quantile": Quantile,
    "99% quantile": lambda: Quantile(0.99),
    "90% quantile of N(1000, 0.001²)": lambda: Quantile(0.9, 1e3, 1e-3),
    "least squares, 20 entries": lambda: LeastSquares(20),
    "least squares, condition 1e6": lambda: Rescaled(LeastSquares(5), 1e-3, 1e3, 1e6),
    "logit": Logistic,
    "logit, root 1e3, slope 1e-3": lambda: Rescaled(Logistic(), 1e3, 1e-3),
    "Poisson regression": Poisson,
    "TD(0), two states": TemporalDifference,
    "linear TD(0) on a ring": LinearTD,
    "median regression, Cauchy errors": MedianRegression,
    "value at risk and shortfall": Shortfall,
    "instrumental variables": Instruments,
    "gamma law's shape and rate": GammaFit,
    "mean wait in a queue": Queue,
}
# These take seconds for each seed, so each gets a share of the seeds.
SLOW = {
    "Q-learning, 8 tied actions": (Ties, 0.2),
    "Q-learning, gaps of 0.01": (lambda: Ties(gap=0.01), 0.2),
    "least squares, 300 entries": (lambda: LeastSquares(300), 0.01),
    "logit, 200 entries": (lambda: Logistic(200), 0.01),
    "Q-learning, 800 entries": (lambda: Ties(200, 4, gap=0.2), 0.01),
}


def efficient_error(oracle, draws):
    """Return the root mean square error of an efficient estimate, for each entry."""
    if hasattr(oracle, "efficient_error"):
        return oracle.efficient_error(draws)
    return (oracle.covariance.diagonal() / draws).sqrt()


def measured(oracle, seeds, draws=DRAWS):
    """Errors are root mean squares over the entries and the seeds. A missing interval is a miss."""
    # Many replicas are faster, but a chain needs long trajectories.
    replicas = 20 if is_controlled(oracle) else 8 if is_markov(oracle) else 200
    options = {"steps": draws // replicas, "replicas": replicas, "confidence": 0.95}
    return summarised(
        lambda seed: fsa.approximate(oracle, seed=seed, progress=False, **options),
        seeds,
        oracle.root,
        efficient_error(oracle, draws),
    )


def summarised(run_with, seeds, root, efficient):
    """Return the error, coverage and width of `run_with(seed)`, and how many runs warned."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs = [run_with(seed) for seed in seeds]
    # An entry that a constraint holds at its bound has no efficient error, and must have none.
    free = efficient > 1e-9 * efficient.max()
    unit = torch.where(free, efficient, efficient.max())
    errors = torch.stack([(run.v - root) / unit for run in runs])
    lower, upper = torch.stack(
        [torch.stack([run.lower, run.upper]) for run in runs if run.lower is not None], 1
    )
    covered = ((lower <= root) & (root <= upper)).double()[:, free] * len(lower) / len(runs)
    return {
        "error": (errors.square().mean(0).sum() / free.sum()).sqrt().item(),
        "coverage": covered.mean().item(),
        "least coverage": covered.mean(0).min().item(),
        "width": ((upper - lower) / (2 * 1.96 * unit))[:, free].mean().item(),
        "warnings": len(caught),
    }


def table_row(name, seeds, row):
    return (
        f"| {name} | {seeds} | {row['error']:.2f} | {row['coverage']:.1%} | "
        f"{row['least coverage']:.1%} | {row['width']:.2f} | {row['warnings']} |"
    )


def print_study(description, problems, measure):
    """Print a row for each problem that the command line names.

    `problems` has each problem with the share of the seeds that it gets. `measure` takes a problem
    and its seeds.
    """
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("names", nargs="*", help="parts of the problems' names; by default all")
    parser.add_argument("--seeds", type=int, default=200)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print(HEADING)
    for name, (problem, share) in problems.items():
        if not arguments.names or any(part in name for part in arguments.names):
            seeds = math.ceil(share * arguments.seeds)
            row = measure(problem, range(1000, 1000 + seeds))
            print(table_row(name, seeds, row), flush=True)


def main():
    problems = PROBLEMS | constrained.PROBLEMS | controlled.PROBLEMS
    in_full = {name: (make, 1) for name, make in problems.items()}
    print_study(__doc__, in_full | SLOW, lambda make, seeds: measured(make(), seeds))


if __name__ == "__main__":
    main()
