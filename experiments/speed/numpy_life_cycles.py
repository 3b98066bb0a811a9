"""Life cycles by the endogenous grid method, as a practised economist writes them in NumPy."""

from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.optimize

from experiments.calibrations import Generations, LifeCycle, asset_grid
from experiments.speed import problems
from experiments.speed.problems import Setting


def _root_of_falling(gain, rows: int, shares: int, refinements: int) -> np.ndarray:
    """Return where each row of `gain` crosses 0 in [0, 1], or the better end if it does not.

    A list of shares brackets the crossing, and secant steps inside that bracket refine it.
    """
    listed, row = np.linspace(0, 1, shares), np.arange(rows)
    gains = gain(listed[:, None])
    below = ((gains > 0).sum(0) - 1).clip(0, shares - 2)
    x0, x1, y0, y1 = listed[below], listed[below + 1], gains[below, row], gains[below + 1, row]
    low, high = x0, x1
    for step in range(refinements + 1):
        change = np.divide(y1 * (x1 - x0), y1 - y0, out=np.zeros(rows), where=y1 != y0)
        x0, y0, x1 = x1, y1, (x1 - change).clip(low, high)
        if step < refinements:
            y1 = gain(x1)
    return x1


def portfolio_rules(points: int, shares: int, refinements: int) -> list[tuple[np.ndarray, ...]]:
    """Return cash on hand, consumption and the risky share, on each age's endogenous grid."""
    m, saved = LifeCycle, asset_grid(LifeCycle.top, points) + 1e-9
    laws = (m.permanent, m.transitory, m.stocks)
    permanent, transitory, stocks = (
        x.reshape(-1, 1) for x in np.meshgrid(*(law[0] for law in laws))
    )
    chances = np.prod(np.meshgrid(*(law[1] for law in laws)), 0).reshape(-1, 1)
    excess, everything = m.premium + stocks, np.array([0, 10 * m.top])

    def step_back(t: int, next_cash: np.ndarray, next_c: np.ndarray) -> tuple[np.ndarray, ...]:
        g = m.growth[t] * np.exp(m.works[t] * permanent)
        income, weights = np.exp(m.works[t] * transitory), chances * g**-m.crra
        # One far point continues the rule along its last slope.
        slope = (next_c[-1] - next_c[-2]) / (next_cash[-1] - next_cash[-2])
        knots = np.append(next_cash, next_cash[-1] + m.top)
        values = np.append(next_c, next_c[-1] + slope * m.top)

        def marginal_utility(share: np.ndarray) -> np.ndarray:
            """Return it by share, by outcome and by savings, times the outcome's weight."""
            cash = (m.safe_return + share[..., None, :] * excess) * (saved / g) + income
            return weights * np.interp(cash, knots, values) ** -m.crra

        def gain(share: np.ndarray) -> np.ndarray:
            return excess[:, 0] @ marginal_utility(share)

        share = _root_of_falling(gain, points, shares, refinements)
        worth = ((m.safe_return + share * excess) * marginal_utility(share)).sum(0)
        c = (m.patience * m.survival[t] * worth) ** (-1 / m.crra)
        return np.append(0, saved + c), np.append(0, c), np.append(share[0], share)

    rules = [(everything, everything, np.zeros(2))]
    for t in reversed(range(len(m.age) - 1)):
        rules.append(step_back(t, *rules[-1][:2]))
    return rules[::-1]


def sampled_portfolio(*settings: int) -> np.ndarray:
    """Return log consumption and the risky share, at the ages and the cash that are compared."""
    rules, at = portfolio_rules(*settings), problems.SAMPLED_CASH
    c = [np.interp(at, rules[t][0], rules[t][1]) for t in problems.SAMPLED_AGES]
    share = [np.interp(at, rules[t][0], rules[t][2]) for t in problems.SAMPLED_AGES]
    return np.stack([np.log(c), share])


def life_cycle_portfolio(tuned: bool = False) -> Iterator[Setting]:
    """The usual loop brackets the share in a list. The tuned one takes secant steps instead."""
    for shares, steps in [(2, 2), (2, 3), (2, 4)] if tuned else [(11, 0), (21, 0)]:
        run = partial(sampled_portfolio, 150, shares, steps)
        yield Setting(f"150 points, {shares} shares, {steps} steps", lambda seed, run=run: run)


class Steady(NamedTuple):
    """The generations in the long run. Each array has axes for age, income and assets."""

    capital: float
    consumption: np.ndarray
    mass: np.ndarray


class Cohorts:
    """The overlapping generations on one grid. A step takes one age, or all ages at once."""

    def __init__(self, grid: np.ndarray) -> None:
        self.grid = grid
        self.newborn = np.outer(Generations.newborn, self.grid == 0) / Generations.ages

    def budget(self, capital: float, tax: float) -> tuple[float, np.ndarray]:
        """Return the gross return, and cash on hand in each state."""
        m = Generations
        R = 1 + m.capital_share * capital ** (m.capital_share - 1) - m.depreciation
        w = (1 - m.capital_share) * capital**m.capital_share
        pensions = tax * w * m.retired[:, None] / m.retired.mean()
        income = (1 - tax) * w * np.outer(m.skill, m.income) + pensions
        return R, R * self.grid + income[..., None]

    def saved(self, cash: np.ndarray, next_c: np.ndarray, next_R: float) -> np.ndarray:
        wanted = (Generations.patience * next_R * (Generations.P @ next_c**-2)) ** -0.5
        rows = zip(
            *(x.reshape(-1, len(self.grid)) for x in (cash, wanted + self.grid)), strict=True
        )
        return np.reshape([np.interp(x, knots, self.grid) for x, knots in rows], cash.shape)

    def aged(self, mass: np.ndarray, saved: np.ndarray) -> np.ndarray:
        """Return the mass a year later, by Young's lottery."""
        points = len(self.grid)
        position = np.interp(saved, self.grid, np.arange(points))
        below = np.minimum(position.astype(int), points - 2)
        up = (mass * (position - below)).ravel()
        cell = (below.reshape(-1, points) + np.arange(0, mass.size, points)[:, None]).ravel()
        moved = np.bincount(cell, mass.ravel() - up, mass.size) + np.bincount(
            cell + 1, up, mass.size
        )
        return Generations.P.T @ moved.reshape(mass.shape)

    def assets(self, mass: np.ndarray) -> float:
        return (mass @ self.grid).sum()

    def steady(self, tax: float) -> Steady:
        def gap(capital: float) -> float:
            nonlocal found
            R, cash = self.budget(capital, tax)
            c, mass = cash.copy(), [self.newborn]
            for age in reversed(range(len(c) - 1)):
                c[age] -= self.saved(cash[age], c[age + 1], R)
            for saved in (cash - c)[:-1]:
                mass.append(self.aged(mass[-1], saved))
            found = Steady(capital, c, np.array(mass))
            return self.assets(found.mass) - capital

        found = None
        scipy.optimize.newton(gap, Generations.guess, tol=1e-8)  # by secants
        return found

    def path(self, before: Steady, taxes: np.ndarray) -> np.ndarray:
        """Return capital in each period, by Anderson's acceleration of the market's gaps."""
        after = self.steady(taxes[-1])

        def gaps(capital: np.ndarray) -> np.ndarray:
            c, next_R, savings = after.consumption, self.budget(after.capital, taxes[-1])[0], []
            for K, tax in zip(capital[::-1], taxes[::-1], strict=True):
                R, cash = self.budget(K, tax)
                savings.append(self.saved(cash[:-1], c[1:], next_R))
                cash[:-1] -= savings[-1]
                c, next_R = cash, R
            mass, assets = before.mass, []
            for saved in reversed(savings):
                assets.append(self.assets(mass))
                mass = np.concatenate([[self.newborn], self.aged(mass[:-1], saved)])
            return assets - capital

        decay = 0.9 ** np.arange(len(taxes))
        guess = after.capital + decay * (before.capital - after.capital)
        return scipy.optimize.anderson(gaps, guess, alpha=0.4, M=20, f_tol=1e-6, line_search=None)


def assets_by_age(points: int) -> np.ndarray:
    cohorts = Cohorts(asset_grid(Generations.top, points))
    return cohorts.steady(Generations.tax).mass.sum(1) @ cohorts.grid * Generations.ages


def generations() -> Iterator[Setting]:
    yield Setting("300 points", lambda seed: partial(assets_by_age, 300))


def reform_from_steady_state(points: int):
    """Find the first steady state, and return a function for capital's change after the reform."""
    cohorts = Cohorts(asset_grid(Generations.top, points))
    before = cohorts.steady(Generations.tax)
    return lambda: cohorts.path(before, Generations.reform) - before.capital


def pension_reform() -> Iterator[Setting]:
    yield Setting("60 points", lambda seed: reform_from_steady_state(60))
