"""The method of moments on simulated surveys: `python -m experiments.moments`.

Each survey draws households from a small model's long-run distribution. The study estimates the
model's patience and income risk from each, and counts how often 95% intervals hold the truth and
how often the J test rejects at 5%. `--optimagic` compares some estimates with that package's.
`--life-cycle` times the gallery's estimation, and three ways to find its Jacobian.
"""

import argparse
import runpy
import tempfile
import time
from contextlib import chdir
from pathlib import Path

import numpy as np
import pandas as pd
import torch

import faithful_sa as fsa
from faithful_sa.data.estimation.moments.examples import household_moments, households
from faithful_sa.data.estimation.moments.prediction import Prediction
from faithful_sa.runs.output.terminal import print_table

TRUTH, START = {"patience": 0.94, "risk": 0.5}, {"patience": 0.92, "risk": 0.4}
WEIGHTS = ("optimal", "diagonal")


def survey(seed: int, size: int = 2000) -> tuple[pd.Series, pd.DataFrame]:
    """Return the moments of a random sample of households, and their estimated covariance."""
    statistics, shares = households(**TRUTH)
    states = pd.DataFrame({name: values.numpy() for name, values in statistics.items()})
    sample = states.sample(
        size, replace=True, weights=shares.clamp(min=0).numpy(), random_state=seed
    )
    return sample.mean(), sample.cov() / size


def estimated(seed: int, weights: str):
    observed, covariance = survey(seed)
    return fsa.method_of_moments(
        household_moments, observed, covariance=covariance, start=START, weights=weights
    )


def coverage(seeds: range, weights: str) -> dict[str, object]:
    """Return the shares of surveys in which intervals cover, J rejects and the search converged."""
    rows = []
    for seed in seeds:
        fit = estimated(seed, weights)
        table = fit.table()
        covered = pd.Series(TRUTH).between(table["lower"], table["upper"]).add_prefix("covers_")
        outcome = {"j_rejects": fit.j_test.p_value < 0.05, "converged": fit.status == "converged"}
        rows.append(covered.to_dict() | outcome)
    return {"weights": weights, "surveys": len(seeds)} | pd.DataFrame(rows).mean().to_dict()


def against_optimagic(seed: int, weights: str) -> dict[str, object]:
    """Return the largest gaps between our results and those of `estimate_msm`."""
    import estimagic  # a part of optimagic
    import optimagic

    def moments(theta: np.ndarray) -> np.ndarray:
        return np.array([float(x) for x in household_moments(*theta).values()])

    observed, covariance = survey(seed)
    began = time.perf_counter()
    theirs = estimagic.estimate_msm(
        moments,
        observed.to_numpy(),
        covariance.to_numpy(),
        np.array([*START.values()]),
        optimize_options="scipy_ls_trf",
        bounds=optimagic.Bounds(lower=np.array([0.8, 0.1]), upper=np.array([0.97, 1.0])),
        weights=weights,
    )
    errors, their_seconds = theirs.se(), time.perf_counter() - began
    began = time.perf_counter()
    ours = fsa.method_of_moments(
        household_moments, observed, covariance=covariance, start=START, weights=weights
    )
    our_seconds, table = time.perf_counter() - began, ours.table()
    # Theirs is the response to a bias in the model's moments, which has the opposite sign.
    sensitivity = -np.asarray(theirs.sensitivity(kind="bias", return_type="array"))
    return {
        "weights": weights,
        "seed": seed,
        "estimates_in_errors": float(abs((table["estimate"] - theirs.params) / errors).max()),
        "errors_relative": float(abs(table["standard_error"] / errors - 1).max()),
        "sensitivity_relative": float(abs(ours.sensitivity.to_numpy() / sensitivity - 1).max()),
        "our_seconds": our_seconds,
        "their_seconds": their_seconds,
    }


def life_cycle_times() -> list[dict[str, object]]:
    """Return the seconds that the gallery's estimation takes, and those of one Jacobian."""
    path = Path(__file__).parents[1].resolve() / "gallery/wealth_by_age.py"
    with tempfile.TemporaryDirectory() as folder, chdir(folder):
        script = runpy.run_path(str(path))
    predicted = script["predicted"]
    theta = torch.tensor([*script["fit"].parameters.values()], dtype=torch.float64)
    steps = 1e-6 * torch.eye(2, dtype=torch.float64)

    def estimation():
        options = {name: script[name] for name in ("covariance", "start")}
        return fsa.method_of_moments(predicted, script["observed"], **options)

    def by_autograd():
        tracked = theta.clone().requires_grad_()
        return Prediction(tracked, predicted(*tracked), []).autograd_jacobian()

    work = {
        "the estimation": estimation,
        "forward differences, as used": lambda: [predicted(*theta + h) for h in steps],
        "central differences": lambda: [predicted(*theta + h) for h in (*steps, *-steps)],
        "autograd": by_autograd,
    }
    rows = []
    for name, call in work.items():
        predicted(*theta)  # each solve starts from the last, which in a search is at these values
        began = time.perf_counter()
        call()
        rows.append({"what": name, "seconds": time.perf_counter() - began})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--surveys", type=int, help="200 by default, or 3 with --optimagic")
    parser.add_argument("--first", type=int, default=0, help="the first survey's seed")
    parser.add_argument("--weights", nargs="+", choices=WEIGHTS, default=WEIGHTS)
    parser.add_argument("--optimagic", action="store_true")
    parser.add_argument("--life-cycle", action="store_true")
    settings = parser.parse_args()
    torch.set_num_threads(1)
    count = settings.surveys or (3 if settings.optimagic else 200)
    seeds = range(settings.first, settings.first + count)
    if settings.life_cycle:
        print_table(life_cycle_times())
    elif settings.optimagic:
        print_table([against_optimagic(s, w) for w in settings.weights for s in seeds])
    else:
        print_table([coverage(seeds, weights) for weights in settings.weights])


if __name__ == "__main__":
    main()
