"""The field's standard models with continuous choices, for the tests and the benchmark."""

import numpy as np
import scipy.stats
import torch

import faithful_sa as fsa

PATIENCE = 0.981952788


def income_process():
    log_z, P = fsa.rouwenhorst(7, rho=0.966, nu=0.5 * (1 - 0.966**2) ** 0.5)
    z = log_z.exp()
    return z / (fsa.DenseKernel(P).stationary_distribution() @ z), P


def utility(c, crra):
    return c.log() if crra == 1 else c ** (1 - crra) / (1 - crra)


def income_fluctuation(
    points, *, crra=1.0, limit=0.0, unit=1.0, consume=False, income=None, **changes
):
    """The household of Krusell and Smith, as sequence-jacobian calibrates it."""
    z, P = income or income_process()
    declared = {
        "states": {"z": fsa.Markov(z, P), "a": unit * fsa.log_grid(limit, 200, points)},
        "choices": {"s": fsa.Interval(unit * limit, lambda cash: cash)},
        "derived": {"cash": lambda a, z, r, w: (1 + r) * a + w * z, "c": lambda cash, s: cash - s},
        "parameters": {"r": 0.01, "w": 0.89 * unit, "patience": PATIENCE},
        "reward": lambda c: utility(c, crra),
        "transitions": {"a": lambda s: s},
        "beta": lambda patience: patience,
    }
    if consume:
        declared["choices"] = {"c": fsa.Interval(0.0, lambda cash: cash - unit * limit)}
        declared["derived"] = {"cash": declared["derived"]["cash"], "s": lambda cash, c: cash - c}
    return fsa.Program(**declared | changes)


def lognormal_means(count, sigma, mean=1.0):
    """The means of equally likely intervals, as HARK discretises."""
    edges = scipy.stats.norm.ppf(np.linspace(0, 1, count + 1))
    return mean * count * np.diff(scipy.stats.norm.cdf(edges - sigma)), np.full(count, 1 / count)


def _income_noise():
    values, weights = lognormal_means(7, 0.1)
    theta = np.r_[0.3, values * 0.985 / 0.95], np.r_[0.05, 0.95 * weights]
    return {"psi": (values, weights), "theta": theta}


def buffer_stock(points, top=100, **changes):
    """HARK's default consumer, in units of permanent income."""
    declared = {
        "states": {"m": fsa.log_grid(0.25, top, points)},
        "choices": {"c": fsa.Interval(0.0, lambda m: m)},
        "noise": _income_noise(),
        "reward": lambda c: -1 / c,
        "transitions": {"m": lambda m, c, psi, theta: 1.03 * (m - c) / (1.01 * psi) + theta},
        "beta": lambda psi: 0.96 * 0.98 / (1.01 * psi),
    }
    return fsa.Program(**declared | changes)


def portfolio(points, top=200):
    """The same, with a share of savings in a risky asset."""
    return fsa.Program(
        states={"m": fsa.log_grid(0.25, top, points)},
        choices={"c": fsa.Interval(0.0, lambda m: m), "share": fsa.Interval(0.0, 1.0)},
        noise=_income_noise() | {"risky": lognormal_means(5, 0.183626, 1.08)},
        derived={"wealth": lambda m, c, share, risky: (m - c) * (1.03 + share * (risky - 1.03))},
        reward=lambda c: -(c**-4) / 4,
        transitions={"m": lambda wealth, psi, theta: wealth / (1.01 * psi) + theta},
        beta=lambda psi: 0.9 * 0.98 * (1.01 * psi) ** -4,
    )


def log_growth(points, **changes):
    """c = 0.616 y, and v = −27.02875 + ln(y)/0.616."""
    declared = {
        "states": {"y": torch.linspace(0.1, 2, points, dtype=torch.float64)},
        "choices": {"k": fsa.Interval(0.0, lambda y: y)},
        "noise": {"xi": fsa.lognormal_quadrature(7, sigma=0.1)},
        "derived": {"c": lambda y, k: y - k},
        "reward": lambda c: c.log(),
        "transitions": {"y": lambda k, xi: k**0.4 * xi},
        "beta": 0.96,
    }
    return fsa.Program(**declared | changes)


def retirement(points, **changes):
    """After Iskhakov, Jørgensen, Rust and Schjerning (2017)."""
    declared = {
        "states": {"working": [False, True], "x": np.linspace(0, 500, points)},
        "choices": {"work": [False, True], "c": fsa.Interval(0.0, lambda x: x)},
        "reward": lambda c, work: c.log() - work,
        "feasible": lambda working, work: work <= working,
        "transitions": {"working": lambda work: work, "x": lambda x, c, work: x - c + 20 * work},
        "beta": 0.98,
        "horizon": 20,
    }
    return fsa.Program(**declared | changes)
