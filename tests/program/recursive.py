"""Models with recursive preferences, and their equations written out in plain NumPy."""

import itertools

import numpy as np
import scipy.special
import torch

import faithful_sa as fsa


def ez(gamma, psi, **more):
    return fsa.EpsteinZin(risk_aversion=gamma, eis=psi, **more)


def saver(preferences, points=26, unit=1.0, **changes):
    """The reference model. Its top is a real limit."""
    grid = unit * torch.linspace(0, 5, points, dtype=torch.float64)
    consumes = isinstance(preferences, fsa.EpsteinZin)
    declared = {
        "states": {"z": fsa.Markov(*fsa.rouwenhorst(3, rho=0.9, nu=0.1)), "a": grid},
        "choices": {"s": grid},
        "derived": {"c": lambda a, z, s: 1.01 * a + unit * z.exp() - s},
        "reward": (lambda c: c) if consumes else lambda c: c.log(),
        "feasible": lambda c, s: (c > 0) & (s <= grid[-1]),
        "transitions": {"a": lambda s: s},
        "beta": 0.95,
        "preferences": preferences,
    }
    return fsa.Program(**declared | changes)


@np.errstate(divide="ignore")  # at choices that are not feasible
def saver_image(v, gamma=None, psi=None, theta=None, beta=0.95, unit=1.0):
    """S v in extended precision, whose range holds every power here."""
    z, P = (np.asarray(x, np.longdouble) for x in fsa.rouwenhorst(3, rho=0.9, nu=0.1))
    P, v, beta = P / P.sum(1, keepdims=True), np.asarray(v, np.longdouble), np.longdouble(beta)
    grid = (unit * torch.linspace(0, 5, v.shape[1], dtype=torch.float64)).numpy()
    c = (1.01 * grid + unit * np.exp(z)[:, None])[..., None] - grid
    if theta is not None:
        w = -scipy.special.logsumexp(-theta * v[None], 1, P[..., None]) / theta
        return np.where(c > 0, np.log(abs(c)) + beta * w[:, None], -np.inf).max(-1)
    w = (
        np.exp(P @ np.log(v))
        if gamma == 1
        else (P @ v ** (1 - gamma)) ** (1 / np.longdouble(1 - gamma))
    )
    p = 1 - 1 / np.longdouble(psi)
    if psi == 1:
        return np.where(c > 0, abs(c) ** (1 - beta) * w[:, None] ** beta, 0).max(-1)
    return np.where(c > 0, ((1 - beta) * abs(c) ** p + beta * w[:, None] ** p) ** (1 / p), 0).max(
        -1
    )


# A model with everything: a chain, chances that a choice sets, a shock, noise that moves a state
# between its points, a moving β, and growth or an ending.
P = np.array([[0.8, 0.2], [0.3, 0.7]])
GRID, SHOCK, NOISE = [0.0, 1.0, 2.5], ([0.0, 0.3], [0.6, 0.4]), ([-0.4, 0.5], [0.3, 0.7])


def consumption(z, h, x, e, k):
    return 1 + 0.5 * z - 0.3 * h + 0.4 * x + e - 0.2 * k


def next_x(x, k, n):
    return 0.3 * x + 0.5 * k + 0.4 * n + 0.3


def everything(kind, horizon=None, terminal=False, scale=0.0, risk=4.0, eis=0.6):
    recursive = kind == "ez"
    return fsa.Program(
        states={
            "z": fsa.Markov([0, 1], P),
            "h": fsa.Markov(
                [0, 1], lambda h, k: [0.5 - 0.2 * h + 0.2 * k, 0.5 + 0.2 * h - 0.2 * k]
            ),
            "x": GRID,
        },
        shocks={"e": SHOCK},
        choices={"k": [0, 1, 2]},
        noise={"n": NOISE},
        parameters={"risk": risk, "eis": eis},
        reward=consumption,
        feasible=lambda k, x: k <= x + 1,
        transitions={"x": next_x},
        beta=lambda z: 0.7 + 0.1 * z,
        ends=None if recursive else lambda n, h: 0.1 * h + 0.1 * (n > 0),
        horizon=horizon,
        terminal=(lambda x, e: 1 + x + e) if terminal else None,
        taste_shock_scale=scale,
        preferences=ez(lambda risk: risk, lambda eis: eis, growth=lambda n, z: 1 + 0.2 * n * z)
        if recursive
        else fsa.RiskSensitive(theta=lambda risk: risk),
    )


def everything_by_hand(kind, horizon=None, terminal=False, scale=0.0, risk=4.0, eis=0.6):
    recursive, p = kind == "ez", 1 - 1 / eis

    def utility(v):
        return v ** (1 - risk) if recursive else np.exp(-risk * v)

    def inverse(u):
        return u ** (1 / (1 - risk)) if recursive else -np.log(u) / risk

    def period(v, last):
        w = inverse(np.einsum("ab,bhxe,e->ahx", P, utility(v), SHOCK[1]))
        q = np.full((*v.shape, 3), -np.inf)
        for z, h, i, j, k in np.ndindex(q.shape):
            x, total, well = GRID[i], 0, 0.5 - 0.2 * h + 0.2 * k
            for (n, chance), to in itertools.product(zip(*NOISE, strict=True), (0, 1)):
                later = np.interp(next_x(x, k, n), GRID, w[z, to])
                ends = 0 if recursive else 0.1 * h + 0.1 * (n > 0)
                mean = utility(later * (1 + 0.2 * n * z)) if recursive else utility(later)
                total += chance * (1 - well if to else well) * ((1 - ends) * mean + ends)
            c, beta = consumption(z, h, x, SHOCK[0][j], k), (0.7 + 0.1 * z) * (not last)
            if k <= x + 1 and recursive:
                q[z, h, i, j, k] = ((1 - beta) * c**p + beta * inverse(total) ** p) ** (1 / p)
            elif k <= x + 1:
                q[z, h, i, j, k] = c + beta * inverse(total)
        return scale * scipy.special.logsumexp(q / scale, -1) if scale else q.max(-1)

    values = [np.ones((2, 2, 3, 2)) + np.add.outer(GRID, SHOCK[0])]
    for t in range(horizon or 130):
        values.insert(0, period(values[0], last=t == 0 and not terminal))
    return np.stack(values[:-1]) if horizon else values[0]
