"""The field's standard economies, as arguments of `equilibrium`, for tests and benchmarks."""

import numpy as np
import torch

import faithful_sa as fsa
from experiments.calibrations import Annual, Generations, Hank
from experiments.households import generation, hours, income_fluctuation, utility

FIRM = {
    "r": lambda K, Z: 0.11 * Z * K**-0.89 - 0.025,
    "w": lambda K, Z: 0.89 * Z * K**0.11,
}


def krusell_smith(points, **changes):
    return {
        "household": income_fluctuation(points, **changes),
        "start": {"K": 3.2},
        "given": {"Z": 0.881646},
        "derived": FIRM,
        "conditions": {"capital": lambda a, K: a - K},
    }


def huggett(points, limit, crra):
    household = fsa.Program(
        states={
            "e": fsa.Markov([1.0, 0.1], [[0.925, 0.075], [0.5, 0.5]]),
            "a": fsa.log_grid(limit, 30, points),
        },
        choices={"s": fsa.Interval(limit, lambda a, e, q: (a + e) / q)},
        derived={"c": lambda a, e, s, q: a + e - q * s},
        parameters={"q": 1.0},
        reward=lambda c: utility(c, crra),
        transitions={"a": lambda s: s},
        beta=0.99322,
    )
    return {"household": household, "start": {"q": 1.0}, "conditions": {"bonds": lambda s: s}}


def aiyagari(points, sigma, rho, crra):
    log_z, P = fsa.tauchen(7, rho=rho, nu=sigma * (1 - rho**2) ** 0.5)
    z = log_z.exp() / (fsa.DenseKernel(P).stationary_distribution() @ log_z.exp())
    return {
        "household": income_fluctuation(points, crra=crra, income=(z, P)).given(patience=0.96),
        "start": {"r": 0.02},
        "derived": {
            "K": lambda r: (0.36 / (r + 0.08)) ** (1 / 0.64),
            "w": lambda K: 0.64 * K**0.36,
        },
        "conditions": {"capital": lambda a, K: a - K},
    }


def taxed_labour(points):
    """Households choose their hours, and a tax on wages pays for the government's spending G."""
    household = fsa.Program(
        states={
            "z": fsa.Markov([0.5, 1.5], [[0.9, 0.1], [0.1, 0.9]]),
            "a": fsa.log_grid(0, 60, points),
        },
        choices={"n": fsa.Interval(0.0, 3.0), "s": fsa.Interval(0.0, lambda cash: cash)},
        derived={
            "labour": lambda z, n: z * n,
            "cash": lambda a, labour, r, w, tax: (1 + r) * a + (1 - tax) * w * labour,
            "c": lambda cash, s: cash - s,
        },
        parameters={"r": 0.03, "w": 1.0, "tax": 0.2},
        reward=lambda c, n: c.log() - n**3 / 3,
        transitions={"a": lambda s: s},
        beta=0.95,
    )
    return {
        "household": household,
        "start": {"K": 5.0, "L": 1.0, "tax": 0.2},
        "given": {"G": 0.25},
        "derived": {
            "Y": lambda K, L: K**0.36 * L**0.64,
            "r": lambda K, Y: 0.36 * Y / K - 0.08,
            "w": lambda L, Y: 0.64 * Y / L,
        },
        "conditions": {
            "capital": lambda a, K: a - K,
            "hours": lambda labour, L: labour - L,
            "budget": lambda tax, w, L, G: tax * w * L - G,
        },
    }


def industry():
    """After Hopenhayn (1992): firms learn their productivity, and leave when it is low."""
    log_z, P = fsa.tauchen(15, rho=0.9, nu=0.2)
    firm = fsa.Program(
        states={"z": fsa.Markov(log_z.exp(), P)},
        choices={"leave": [0, 1]},
        derived={"output": lambda z, p: p * z**2},
        parameters={"p": 1.0, "cost": 0.8},
        reward=lambda output, p, cost, leave: (1 - leave) * (p * output / 2 - cost),
        ends=lambda leave: leave == 1,
        beta=0.9,
        taste_shock_scale=0.3,
    )
    return {
        "household": firm,
        "start": {"p": 1.0},
        "given": {"demand": 2.0},
        "conditions": {"goods": lambda output, p, demand: output - demand / p},
        "entrants": (-(log_z**2) / 0.2).exp(),
    }


def on_a_list(points, top=40, **changes):
    """An economy like Aiyagari's, where savings are chosen from the grid's points."""
    grid = torch.linspace(0, top, points, dtype=torch.float64)
    z = fsa.Markov([0.1, 1.0], [[0.9, 0.1], [0.1, 0.9]])
    listed = {"states": {"z": z, "a": grid}, "choices": {"s": grid}, "feasible": lambda c: c > 0}
    return {
        "household": income_fluctuation(points, **listed | changes).given(patience=0.96),
        "start": {"K": 8.0},
        "given": {"Z": 1.0},
        "derived": {
            "r": lambda K, Z: 0.33 * Z * K**-0.67 - 0.05,
            "w": lambda K, Z: 0.67 * Z * K**0.33,
        },
        "conditions": {"capital": lambda a, K: a - K},
    }


def hank_calibration(points, **changes):
    """Find the patience and the disutility of work at which the HANK economy's markets clear."""
    return {
        "household": hours(points, **changes),
        "start": dict(zip(("patience", "disutility"), Hank.guess, strict=True)),
        "conditions": {"bonds": lambda s: s - Hank.bonds, "hours": lambda labour: labour - 1},
    }


def hank(household):
    """The one-asset HANK economy around a calibrated household. Its shock is `rstar`."""
    m = Hank

    def phillips_curve(pi, pi_lead, w, Y, Y_lead, r_lead):
        later = Y_lead / Y * pi_lead.log1p() / (1 + r_lead)
        return m.phillips_slope * (w - 1 / m.markup) + later - pi.log1p()

    def dividends(Y, w, pi):
        cost_of_pricing = m.markup / (m.markup - 1) / (2 * m.phillips_slope) * pi.log1p() ** 2
        return Y * (1 - w - cost_of_pricing)

    return {
        "household": household,
        "start": {"w": m.w, "Y": 1.0, "pi": 0.0},
        "given": {"rstar": m.r},
        "derived": {
            "r": lambda rstar_lag, pi_lag, pi: (1 + rstar_lag + m.taylor * pi_lag) / (1 + pi) - 1,
            "dividends": dividends,
            "transfer": lambda dividends, r: dividends - r * m.bonds,
        },
        "conditions": {
            "bonds": lambda s: s - m.bonds,
            "hours": lambda labour, Y: labour - Y,
            "phillips": phillips_curve,
        },
    }


def _firms(m):
    """Return the prices that competitive firms pay for capital K and one unit of labour."""
    return {
        "r": lambda K, Z: m.capital_share * Z * K ** (m.capital_share - 1) - m.depreciation,
        "w": lambda K, Z: (1 - m.capital_share) * Z * K**m.capital_share,
    }


def generations(points, *, age_as_state=False, consume=False):
    """Sixty overlapping generations with a pay-as-you-go pension. Its reform is a path of `tax`."""
    m = Generations
    newborn = np.outer(m.newborn, np.arange(points) == 0)
    if age_as_state:
        newborn = np.multiply.outer(np.arange(m.ages) == 0, newborn)
    return {
        "household": generation(points, consume=consume, age_as_state=age_as_state),
        "start": {"K": m.guess},
        "given": {"tax": m.tax, "Z": 1.0},
        "derived": _firms(m) | {"pension": lambda tax, w: tax * w / m.retired.mean()},
        "conditions": {"capital": lambda a, K: a - K},
        "entrants": newborn,
    }


def annual(points, risk_aversion=None):
    """An economy with an elasticity of substitution of ½: CRRA, or else Epstein–Zin."""
    m, changes = Annual, {}
    if risk_aversion is not None:
        preferences = fsa.EpsteinZin(risk_aversion=risk_aversion, eis=0.5)
        changes = {"reward": lambda c: c, "preferences": preferences}
    household = income_fluctuation(points, crra=2.0, income=(m.income, m.P), **changes)
    return {
        "household": household.given(patience=m.patience),
        "start": {"K": 7.0},
        "given": {"Z": 1.0},
        "derived": _firms(m),
        "conditions": {"capital": lambda a, K: a - K},
    }
