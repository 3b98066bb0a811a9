"""The field's standard models with continuous choices, for the tests and the benchmark."""

import numpy as np
import scipy.stats
import torch

import faithful_sa as fsa
from experiments.calibrations import Generations, Hank, LifeCycle, TwoAssets, asset_grid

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


def saving_or_consuming(consume):
    """Return a choice that splits `cash` into consumption c and savings s, and the other part."""
    if consume:
        return {"c": fsa.Interval(0.0, lambda cash: cash)}, {"s": lambda cash, c: cash - c}
    return {"s": fsa.Interval(0.0, lambda cash: cash)}, {"c": lambda cash, s: cash - s}


def hours(points, *, consume=False, **changes):
    """The household of the one-asset HANK economy, which chooses its hours and its savings."""
    choice, rest = saving_or_consuming(consume)
    budget = {
        "labour": lambda e, n: e * n,
        "cash": lambda a, e, labour, r, w, transfer: (1 + r) * a + w * labour + transfer * e,
    }
    declared = {
        "states": {"e": fsa.Markov(Hank.income, Hank.P), "a": asset_grid(Hank.top, points)},
        "choices": {"n": fsa.Interval(0.0, 3.0)} | choice,
        "derived": budget | rest,
        "parameters": {
            "r": Hank.r,
            "w": Hank.w,
            "transfer": Hank.transfer,
            "patience": Hank.patience,
            "disutility": Hank.disutility,
        },
        "reward": lambda c, n, disutility: -1 / c - disutility * n**3 / 3,
        "transitions": {"a": lambda s: s},
        "beta": lambda patience: patience,
    }
    return fsa.Program(**declared | changes)


def two_assets(liquid_points, illiquid_points, *, consume=False):
    """A household with a liquid asset b, and an illiquid asset a that is costly to adjust.

    It chooses both of its next holdings or, with `consume`, its deposit and its consumption.
    """
    m = TwoAssets
    derived = {
        "liquid": lambda b, y, rb: (1 + rb) * b + y,
        "illiquid": lambda a, ra: (1 + ra) * a,
        "cost": lambda deposit, illiquid: m.cost_scale / 2 * deposit**2 / (illiquid + m.cost_pivot),
        "cash": lambda liquid, deposit, cost: liquid - deposit - cost,
    }
    if consume:
        first = {"deposit": fsa.Interval(lambda illiquid: -illiquid, lambda liquid: liquid)}
        derived["kept"] = lambda illiquid, deposit: illiquid + deposit
    else:
        first = {"kept": fsa.Interval(0.0, lambda liquid, illiquid: liquid + illiquid)}
        derived["deposit"] = lambda kept, illiquid: kept - illiquid
    choice, rest = saving_or_consuming(consume)
    return fsa.Program(
        states={
            "y": fsa.Markov(m.income, m.P),
            "b": asset_grid(m.liquid_top, liquid_points),
            "a": asset_grid(m.illiquid_top, illiquid_points),
        },
        choices=first | choice,
        derived=derived | rest,
        parameters={"rb": m.liquid_rate, "ra": m.illiquid_rate},
        reward=lambda c: -1 / c,
        transitions={"b": lambda s: s, "a": lambda kept: kept},
        beta=m.patience,
    )


def _ageing(declared, ages, age_as_state):
    """Return the model whose functions take `age`, which is either `t` or its first state."""
    if not age_as_state:
        derived = {"age": lambda t: t} | declared["derived"]
        return fsa.Program(**declared | {"derived": derived}, horizon=ages)
    older = {"age": lambda age: (age + 1).clamp(max=ages - 1)}
    changes = {
        "states": {"age": range(ages)} | declared["states"],
        "transitions": older | declared["transitions"],
    }
    return fsa.Program(**declared | changes, ends=lambda age: age == ages - 1)


def life_cycle_portfolio(points, top=1000, *, consume=True, age_as_state=False):
    """After Cocco, Gomes and Maenhout (2005), in units of permanent income, which grows by g."""
    m = LifeCycle
    growth, works, survival = (torch.tensor(x) for x in (m.growth, m.works, m.survival))
    choice, rest = saving_or_consuming(consume)
    derived = {
        "g": lambda age, permanent: growth[age] * (works[age] * permanent).exp(),
        "income": lambda age, transitory: (works[age] * transitory).exp(),
        "R": lambda share, stocks: m.safe_return + share * (m.premium + stocks),
    }
    declared = {
        "states": {"cash": fsa.log_grid(0.5, top, points)},
        "choices": choice | {"share": fsa.Interval(0.0, 1.0)},
        "noise": {"permanent": m.permanent, "transitory": m.transitory, "stocks": m.stocks},
        "derived": derived | rest,
        "reward": lambda c: utility(c, m.crra),
        "transitions": {"cash": lambda s, R, g, income: R * s / g + income},
        "beta": lambda age, g: m.patience * survival[age] * g ** (1 - m.crra),
    }
    return _ageing(declared, len(m.age), age_as_state)


def generation(points, *, consume=False, age_as_state=False):
    """A household that works for 45 years at a risky wage, and then draws a pension for 15."""
    m = Generations
    skill, retired = torch.tensor(m.skill), torch.tensor(m.retired)
    choice, rest = saving_or_consuming(consume)
    budget = {
        "income": lambda age, z, w, tax, pension: (
            (1 - tax) * w * skill[age] * z + pension * retired[age]
        ),
        "cash": lambda a, r, income: (1 + r) * a + income,
    }
    declared = {
        "states": {"z": fsa.Markov(m.income, m.P), "a": asset_grid(m.top, points)},
        "choices": choice,
        "derived": budget | rest,
        "parameters": {"r": 0.04, "w": 1.15, "tax": m.tax, "pension": 0.46},
        "reward": lambda c: -1 / c,
        "transitions": {"a": lambda s: s},
        "beta": m.patience,
    }
    return _ageing(declared, m.ages, age_as_state)
