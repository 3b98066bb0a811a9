"""Estimating equations on fixed data sets: the error, and the coverage of the population's root.

python -m experiments.oracles.data_sets [--seeds 200] [name …]
"""

import numpy as np
import scipy.signal
import scipy.stats
import torch

import faithful_sa as fsa
from experiments.oracles.study import print_study, summarised
from faithful_sa.markov.discretise import normal_quadrature


class Regression(fsa.Oracle):
    """𝔼 z·influence(y, x·w) = 0. The instruments z are x, unless the rows have their own."""

    def __init__(self, entries, influence=torch.sub):
        super().__init__(start=torch.zeros(entries))
        self._influence = influence

    def apply(self, rows, w):
        error = self._influence(rows["y"], (rows["x"] * w).sum(1))
        return w + rows.get("z", rows["x"]) * error[:, None]


class LeastSquaresTD(fsa.Oracle):
    """The value w·(1, s, s²) of earning s², from pairs of a state s and the next."""

    discount = 0.9

    def __init__(self):
        super().__init__(start=torch.zeros(3))

    def apply(self, rows, w):
        now, then = (torch.stack([s**0, s, s**2], 1) for s in rows)
        return w + now * (now[:, 2] + ((self.discount * then - now) * w).sum(1))[:, None]


def logit(y, index):
    return y - index.sigmoid()


def at_quantile(level):
    return lambda y, index: level - (y < index).double()


def with_constant(rng, rows, entries):
    return np.column_stack([np.ones(rows), rng.normal(size=(rows, entries - 1))])


# Each takes a generator, and returns the oracle, the arguments with its data, the population's
# root, and the standard errors of an efficient estimate from those moments.


def heteroskedastic(rng, rows=500):
    x = with_constant(rng, rows, 3)
    data = {"x": x, "y": x.sum(1) + x[:, 1] * rng.normal(size=rows)}
    return Regression(3), {"data": data}, np.ones(3), np.sqrt(np.array([1, 3, 1]) / rows)


def clustered(rng, firms=40, years=25):
    firm = np.repeat(np.arange(firms), years)
    x = with_constant(rng, len(firm), 3)
    x[:, 1] = rng.normal(size=firms)[firm]
    data = {"x": x, "y": x.sum(1) + rng.normal(size=firms)[firm] + rng.normal(size=len(firm))}
    variance = np.array([1 + years, 1 + years, 2]) / len(firm)
    return Regression(3), {"data": data, "cluster": firm}, np.ones(3), np.sqrt(variance)


def binary(rng, rows=1000):
    x = with_constant(rng, rows, 3)
    z, weights = (part.numpy() for part in normal_quadrature(40))
    density = weights * scipy.stats.logistic.pdf(z)
    information = np.array([density.sum(), density @ z**2, density.sum()])
    data = {"x": x, "y": 1.0 * (rng.logistic(size=rows) < x[:, 1])}
    return Regression(3, logit), {"data": data}, np.array([0, 1.0, 0]), (rows * information) ** -0.5


def instrumented(rng, rows=1000):
    z, error = with_constant(rng, rows, 2), rng.normal(size=rows)
    x = np.column_stack([z[:, 0], -z[:, 1] / 2 + error / 2 + rng.normal(size=rows)])
    data = {"x": x, "z": z, "y": x.sum(1) + error}
    return Regression(2), {"data": data}, np.ones(2), np.array([1, 2]) / rows**0.5


def quantiles(rng, rows=1000, level=0.75):
    x, z = with_constant(rng, rows, 3), scipy.stats.norm.ppf(level)
    error = np.full(3, (level * (1 - level) / rows) ** 0.5 / scipy.stats.norm.pdf(z))
    data = {"x": x, "y": x.sum(1) + rng.normal(size=rows)}
    return Regression(3, at_quantile(level)), {"data": data}, np.array([1 + z, 1, 1]), error


def one_trajectory(rng, rows=2000, rho=0.8):
    """The states follow an AR(1) with a variance of 1. The value is exactly quadratic in them."""
    shocks = rng.normal(size=rows + 1) * np.r_[1, np.full(rows, (1 - rho**2) ** 0.5)]
    s, beta = scipy.signal.lfilter([1], [1, -rho], shocks), LeastSquaresTD.discount
    curvature = 1 / (1 - beta * rho**2)
    root = np.array([beta * curvature * (1 - rho**2) / (1 - beta), 0, curvature])
    moments = np.array([[1, 0, 1], [0, 1, 0], [1, 0, 3]])  # of (1, s, s²) with itself
    with_square = np.array([[1, 0, 3], [0, 3, 0], [3, 0, 15]])  # the same, times s²
    ahead = np.array([[1, 0, 1 - rho**2], [0, rho, 0], [0, 0, rho**2]])
    inverse = np.linalg.inv(moments @ (np.eye(3) - beta * ahead))
    noise = 4 * rho**2 * (1 - rho**2) * with_square + 2 * (1 - rho**2) ** 2 * moments
    covariance = (beta * curvature) ** 2 * inverse @ noise @ inverse.T / rows
    return LeastSquaresTD(), {"data": (s[:-1], s[1:])}, root, np.sqrt(covariance.diagonal())


PROBLEMS = {
    "least squares, 500 rows, errors of unequal size": heteroskedastic,
    "least squares, 40 clusters of 25 rows": clustered,
    "logit, 1,000 rows": binary,
    "instrumental variables, 1,000 rows": instrumented,
    "quantile regression, 1,000 rows": quantiles,
    "LSTD, one trajectory of 2,000 steps": one_trajectory,
}


def measured(problem, seeds):
    def run_with(seed):
        oracle, arguments, _, _ = problem(np.random.default_rng(seed))
        return fsa.approximate(oracle, confidence=0.95, **arguments)

    root, efficient = map(torch.from_numpy, problem(np.random.default_rng(0))[2:])
    return summarised(run_with, seeds, root, efficient)


def main():
    print_study(__doc__, {name: (problem, 1) for name, problem in PROBLEMS.items()}, measured)


if __name__ == "__main__":
    main()
