"""Problems for `fit`, each with its value from a source that shares no code with it."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial

import numpy as np
import scipy.signal
import scipy.stats
import torch

import faithful_sa as fsa
from faithful_sa.fitting.result import Fit


@dataclass(frozen=True)
class Case:
    model: Callable[[], fsa.Program]
    start: dict
    truth: Callable[[], tuple[float, float]]  # an interval that holds the value
    options: dict = field(default_factory=dict)

    def fit(self, **changes) -> Fit:
        return fsa.fit(self.model(), start=self.start, **(self.options | changes))


def normal(*shape: int) -> torch.distributions.Normal:
    return torch.distributions.Normal(torch.zeros(shape, dtype=torch.float64), 1.0)


def put(dates: int = 50) -> fsa.Program:
    """Longstaff and Schwartz's put: strike 40, r = 0.06, σ = 0.2, one year."""
    dt = 1 / dates
    return fsa.Program(
        states={"price": fsa.Continuous(1)},
        noise={"e": normal(1)},
        choices={"exercise": [0, 1]},
        reward=lambda price, exercise: exercise * (40 - price[..., 0]).clamp(min=0),
        transitions={"price": lambda price, e: price * (0.04 * dt + 0.2 * dt**0.5 * e).exp()},
        ends=lambda exercise: exercise == 1,
        beta=math.exp(-0.06 * dt),
        horizon=dates + 1,
    )


def max_call(assets: int) -> fsa.Program:
    """The Bermudan max-call: strike 100, r = 0.05, dividend 0.1, σ = 0.2, 3 years, 9 dates."""
    return fsa.Program(
        states={"price": fsa.Continuous(assets)},
        noise={"e": normal(assets)},
        choices={"exercise": [0, 1]},
        reward=lambda price, exercise: exercise * (price.amax(-1) - 100).clamp(min=0),
        transitions={"price": lambda price, e: price * (-0.07 / 3 + 0.2 / 3**0.5 * e).exp()},
        ends=lambda exercise: exercise == 1,
        beta=math.exp(-0.05 / 3),
        horizon=10,
    )


def sorted_prices(price):
    return price.sort(-1).values


def put_on_a_grid(dates: int, step: float = 2e-4) -> tuple[float, float]:
    """Backward induction on a fine grid of log prices, centred on 36."""
    dt, x = 1 / dates, step * np.arange(-int(2 / step), int(2 / step) + 1)
    density = scipy.stats.norm.pdf(x, 0.04 * dt, 0.2 * dt**0.5)
    payoff = v = np.maximum(40 - 36 * np.exp(x), 0)
    for _ in range(dates):
        w = scipy.signal.fftconvolve(v, density[::-1] / density.sum(), "same")
        v = np.maximum(payoff, math.exp(-0.06 * dt) * w)
    return v[len(x) // 2] - 1e-6, v[len(x) // 2] + 1e-6


def with_demand(declare: Callable, points: int | None) -> fsa.Program:
    """A model with z′ = 0.9z + 0.2e, which is continuous, or a chain on so many points."""
    if points:
        parts = declare(lambda z: z)
        z = fsa.Markov(*fsa.tauchen(points, rho=0.9, nu=0.2, width=5.5))
        return fsa.Program(**parts | {"states": {"z": z} | parts["states"]})
    parts = declare(lambda z: z[..., 0])
    parts["states"] = {"z": fsa.Continuous(1)} | parts["states"]
    parts["noise"] = {"e": normal(1)} | parts.get("noise", {})
    parts["transitions"] = {"z": lambda z, e: 0.9 * z + 0.2 * e} | parts["transitions"]
    return fsa.Program(**parts)


def by_chains(declare: Callable, points: int = 601) -> tuple[float, float]:
    """At z = 0 and the first of each other state. The change from a coarser chain is the doubt."""
    values = []
    for n in (points // 2 | 1, points):
        v = fsa.solve(with_demand(declare, n)).v
        v = v[0] if "horizon" in declare(None) else v
        values.append(v[n // 2].reshape(-1)[0].item())
    doubt = abs(values[1] - values[0])
    return values[1] - doubt, values[1] + doubt


def entry_and_exit(level, beta=0.95):
    return {
        "states": {"active": [0, 1]},
        "choices": {"operate": [0, 1]},
        "reward": lambda z, active, operate: operate * (level(z).exp() - 1 - 2 * (1 - active)),
        "transitions": {"active": lambda operate: operate},
        "beta": beta,
    }


def plant(level):
    """Three modes, a moving discount, taste shocks, a scrap value, and values in the millions."""
    return {
        "states": {"mode": [0, 1, 2], "rate": fsa.Markov([0.9, 1.01], [[0.8, 0.2], [0.3, 0.7]])},
        "choices": {"to": [0, 1, 2]},
        "reward": lambda z, mode, to: 1e6 * (to * level(z) - 0.1 * to**2 - 0.3 * (to != mode)),
        "feasible": lambda mode, to: (to - mode).abs() <= 1,
        "transitions": {"mode": lambda to: to},
        "beta": lambda rate: rate,
        "horizon": 12,
        "terminal": lambda z, mode: 1e6 * mode * level(z).exp(),
        "taste_shock_scale": 1e5,
    }


def shop(level):
    """Stock is ordered at a moving cost, demand comes after, and the shop may fail."""
    return {
        "states": {"stock": range(6)},
        "choices": {"order": range(4)},
        "noise": {"d": ([0, 1, 2], [0.3, 0.4, 0.3]), "fails": ([0, 1], [0.95, 0.05])},
        "reward": lambda z, stock, order, d: 2 * stock.minimum(d) - order * level(z).exp(),
        "feasible": lambda stock, order: stock + order <= 5,
        "transitions": {"stock": lambda stock, order, d: (stock - d).clamp(min=0) + order},
        "ends": lambda fails: fails == 1,
        "beta": 0.97,
    }


def search() -> fsa.Program:
    return fsa.Program(
        shocks={"wage": scipy.stats.uniform()},
        choices={"accept": [0, 1]},
        reward=lambda wage, accept: accept * wage,
        ends=lambda accept: accept == 1,
        beta=0.9,
    )


def growth() -> fsa.Program:
    """Log utility. The best share to consume, 0.616, is on the menu, so the closed form holds."""
    return fsa.Program(
        states={"y": fsa.Continuous(1)},
        choices={"share": 0.616 + 0.04 * torch.arange(-12, 9, dtype=torch.float64)},
        noise={"xi": scipy.stats.lognorm(0.1)},
        reward=lambda y, share: (share * y[..., 0]).log(),
        transitions={"y": lambda y, share, xi: (((1 - share) * y[..., 0]) ** 0.4 * xi)[..., None]},
        beta=0.96,
    )


def saving(points: int | None = None) -> fsa.Program:
    """Twenty periods of utility −1/c, with wealth continuous or on a grid."""

    def level(wealth):
        return wealth if points else wealth[..., 0]

    def kept(wealth, income, share):
        left = 1.03 * (1 - share) * (level(wealth) + income)
        return left.clamp(max=12) if points else left[..., None]

    grid = torch.linspace(0, 12, points or 2, dtype=torch.float64)
    return fsa.Program(
        states={
            "wealth": grid if points else fsa.Continuous(1),
            "income": fsa.Markov([0.3, 1.5], [[0.8, 0.2], [0.1, 0.9]]),
        },
        choices={"share": torch.linspace(0.04, 1, 25, dtype=torch.float64)},
        reward=lambda wealth, income, share: -1 / (share * (level(wealth) + income)),
        transitions={"wealth": kept},
        beta=0.96,
        horizon=20,
    )


def near(value: float, doubt: float) -> tuple[float, float]:
    return value - doubt, value + doubt


def on_demand(declare: Callable, **start) -> Case:
    return Case(
        partial(with_demand, declare, None), {"z": 0.0, **start}, partial(by_chains, declare)
    )


def call(assets: int, truth: tuple[float, float], **options) -> Case:
    return Case(partial(max_call, assets), {"price": [100.0] * assets}, lambda: truth, options)


CASES = {
    "put": Case(put, {"price": 36.0}, lambda: near(4.478, 5e-4)),
    "call_2": call(2, near(13.902, 5e-4)),
    "call_5_sorted": call(5, (26.138, 26.174), features=sorted_prices),
    "call_5": call(5, (26.138, 26.174)),
    "call_10_sorted": call(10, (38.300, 38.367), features=sorted_prices),
    "call_10": call(10, (38.300, 38.367)),
    "short_put": Case(partial(put, 6), {"price": 36.0}, partial(put_on_a_grid, 6)),
    "entry": on_demand(entry_and_exit, active=0),
    "hasty_entry": on_demand(partial(entry_and_exit, beta=0.8), active=0),
    "patient_entry": on_demand(partial(entry_and_exit, beta=0.995), active=0),
    "plant": on_demand(plant, mode=0, rate=0.9),
    "shop": on_demand(shop, stock=0),
    "short_shop": on_demand(lambda level: shop(level) | {"horizon": 5}, stock=0),
    # v = E max(wage, βv) = (1 + (βv)²)/2
    "search": Case(search, {}, lambda: near((1 - math.sqrt(1 - 0.81)) / 0.81, 1e-12)),
    "growth": Case(growth, {"y": 1.0}, lambda: near(-27.028750, 1e-6)),
    "saving": Case(
        saving,
        {"wealth": 0.0, "income": 0.3},
        lambda: near(fsa.solve(saving(6001)).v[0, 0, 0].item(), 1e-4),
    ),
}
