"""Regressions with thousands of coefficients: their time, memory, error and intervals.

python -m experiments.oracles.large [--seeds 1] [--entries 2000] [name …]
"""

import argparse
import resource
import time

import numpy as np
import scipy.signal
import torch

import faithful_sa as fsa
from experiments.oracles.study import DRAWS, measured
from faithful_sa.markov.discretise import normal_quadrature


class LargeRegression(fsa.Oracle):
    """Least squares or a logit. The regressors follow an AR(1) across entries, in various units.

    Args:
        units: the ratio of the largest regressor's deviation to the smallest's.
    """

    def __init__(self, entries, correlation=0.0, units=1.0, logit=False):
        super().__init__(start=torch.zeros(entries))
        self._correlation, self._logit = correlation, logit
        self._deviations = np.geomspace(1, units, entries)
        self._root = (
            np.cos(np.arange(entries) * np.pi / 2) * (2 / entries) ** 0.5 / self._deviations
        )
        self.root = torch.from_numpy(self._root)

    def draw(self, rng, replicas):
        x, rho = rng.standard_normal((replicas, len(self._root))), self._correlation
        if rho:
            x[:, 1:] *= (1 - rho**2) ** 0.5
            x = scipy.signal.lfilter([1], [1, -rho], x)
        x *= self._deviations
        index = x @ self._root
        if self._logit:
            y = 1.0 * (rng.logistic(size=replicas) < index)
        else:
            y = index + rng.normal(size=replicas)
        return torch.from_numpy(x), torch.from_numpy(y)

    def apply(self, sample, w):
        x, y = sample
        index = (x * w).sum(1)
        return w + x * (y - (index.sigmoid() if self._logit else index))[:, None]

    def efficient_error(self, draws):
        """The inverse of an AR(1)'s covariance is tridiagonal, and its diagonal is known."""
        rho = self._correlation
        variance = np.full(len(self._root), (1 + rho**2) / (1 - rho**2))
        variance[[0, -1]] = 1 / (1 - rho**2)
        if self._logit:  # the information along the root differs, but is spread over all entries
            z, weights = normal_quadrature(40)
            chance = (z * ((1 - rho**2) / (1 + rho**2)) ** 0.5).sigmoid()
            variance /= (weights * chance * (1 - chance)).sum().item()
        return torch.from_numpy(np.sqrt(variance / draws) / self._deviations)


PROBLEMS = {
    "least squares": {},
    "least squares, correlation 0.5, units from 1 to 10,000": {"correlation": 0.5, "units": 1e4},
    "logit": {"logit": True},
}


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the problems' names; by default all")
    parser.add_argument("--seeds", type=int, default=1)
    parser.add_argument("--entries", type=int, default=2000)
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    print("| problem | error | coverage | width | warnings | seconds a run | peak GB so far |")
    for name, options in PROBLEMS.items():
        if not arguments.names or any(part in name for part in arguments.names):
            oracle, began = LargeRegression(arguments.entries, **options), time.perf_counter()
            row = measured(oracle, range(1000, 1000 + arguments.seeds), DRAWS)
            seconds = (time.perf_counter() - began) / arguments.seeds
            peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
            print(
                f"| {name} | {row['error']:.2f} | {row['coverage']:.1%} | {row['width']:.2f} | "
                f"{row['warnings']} | {seconds:.0f} | {peak:.2f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
