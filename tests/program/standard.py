"""The field's standard models. Parameters are from QuantEcon's lectures, and from Sargent and
Stachurski's Dynamic Programming."""

import torch

import faithful_sa as fsa


def grid(low, high, points):
    return torch.linspace(low, high, points, dtype=torch.float64)


def inventory(capacity=40, fixed=2.0, **changes):
    demand = torch.arange(101.0, dtype=torch.float64)
    declared = {
        "states": {"x": range(capacity + 1)} | changes.pop("states", {}),
        "choices": {"a": range(capacity + 1)},
        "noise": {"d": (demand, 0.6 * 0.4**demand)},
        "reward": lambda x, a, d: torch.minimum(x, d) - 0.2 * a - fixed * (a > 0),
        "feasible": lambda x, a: x + a <= capacity,
        "transitions": {"x": lambda x, a, d: (x - d).clamp(min=0) + a},
        "beta": 0.98,
    }
    return fsa.Program(**declared | changes)


def job_search():
    return fsa.Program(
        states={"z": fsa.Markov(*fsa.tauchen(500, rho=0.9, nu=0.2))},
        choices={"accept": [False, True]},
        reward=lambda z, accept: torch.where(accept, z.exp() / (1 - 0.99), 1.0),
        ends=lambda accept: accept,
        beta=0.99,
    )


def life_cycle():
    def c(t, a, p, saved):
        return 1.05 * a + (0.5 + 0.05 * t - 0.0008 * t**2) * p - saved

    return fsa.Program(
        states={"a": grid(0, 10, 200), "p": fsa.Markov([0.5, 1.5], [[0.9, 0.1], [0.1, 0.9]])},
        choices={"saved": grid(0, 10, 200)},
        reward=lambda t, a, p, saved: 2 * c(t, a, p, saved).sqrt(),
        feasible=lambda t, a, p, saved: c(t, a, p, saved) > 0,
        transitions={"a": lambda saved: saved},
        beta=0.96,
        horizon=50,
    )


def aiyagari(r, wage):
    return fsa.Program(
        states={"a": grid(1e-10, 20, 200), "z": fsa.Markov([0.1, 1], [[0.9, 0.1], [0.1, 0.9]])},
        choices={"saved": grid(1e-10, 20, 200)},
        reward=lambda a, z, saved: (wage * z + (1 + r) * a - saved).log(),
        feasible=lambda a, z, saved: wage * z + (1 + r) * a > saved,
        transitions={"a": lambda saved: saved},
        beta=0.96,
    )


def log_growth(points, noise=None):
    return fsa.Program(
        states={"y": grid(0.1, 2, points)},
        choices={"k": grid(0.02, 1, points)},
        noise={"xi": noise or fsa.lognormal_quadrature(7, sigma=0.1)},
        reward=lambda y, k: (y - k).log(),
        feasible=lambda y, k: k < y,
        transitions={"y": lambda k, xi: k**0.4 * xi},
        beta=0.96,
    )


def real_option(m=3):
    xi, (unit, Q) = fsa.lognormal_quadrature(m, sigma=0.1), fsa.tauchen(4, rho=0.9, nu=1.0)
    z = [(nu * unit).exp() for nu in (0.1, 0.1, 0.2, 0.2)]
    low, high = z[0].min() + xi[0].min(), z[0].max() + xi[0].max()
    return fsa.Program(
        states={name: fsa.Markov(values, Q) for name, values in zip("bpca", z, strict=True)},
        shocks=dict.fromkeys(("eb", "ep", "ec", "ea"), xi),
        choices={"go": [0, 1]},
        reward=lambda p, c, a, ep, ec, ea, go: go * ((p + ep) * (a + ea)) ** 2 / (4 * (c + ec)),
        beta=lambda b, eb: 0.05 + 0.9 * (b + eb - low) / (high - low),
        ends=lambda go: go == 1,
    )
