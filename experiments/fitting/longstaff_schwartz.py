"""Longstaff and Schwartz (2001) in NumPy, for options on independent geometric Brownian motions.

Cash flows are regressed on paths that are in the money. The rule is then valued on fresh paths,
which gives a lower end. Both use antithetic pairs, and the valuation has a control: the European
option's value at the time of exercise, which is a martingale once discounted.
"""

import math
from dataclasses import dataclass
from itertools import combinations_with_replacement

import numpy as np
from scipy.special import ndtr

QUADRATURE = np.polynomial.legendre.leggauss(24)
PIECE = 50_000  # paths valued at a time


@dataclass(frozen=True)
class Option:
    """A put on one asset, or a call on the best of several. σ is 0.2."""

    assets: int
    spot: float
    strike: float
    rate: float
    dividend: float
    years: float
    dates: int

    def step(self, prices: np.ndarray, e: np.ndarray) -> np.ndarray:
        dt = self.years / self.dates
        return prices * np.exp((self.rate - self.dividend - 0.02) * dt + 0.2 * dt**0.5 * e)

    def payoff(self, prices: np.ndarray) -> np.ndarray:
        gain = self.strike - prices[0] if self.assets == 1 else prices.max(0) - self.strike
        return np.maximum(gain, 0)

    def basis(self, prices: np.ndarray) -> np.ndarray:
        """A quintic for one asset. Else a cubic in the best three, and the rest linearly."""
        x = np.sort(prices, 0)[::-1] / self.strike - 1
        terms = {(): np.ones(x.shape[1])}
        for degree in range(1, 6 if self.assets == 1 else 4):
            for term in combinations_with_replacement(range(min(self.assets, 3)), degree):
                terms[term] = terms[term[:-1]] * x[term[-1]]
        return np.stack([*terms.values(), *x[3:]])

    def european(self, prices: np.ndarray, date: int) -> np.ndarray:
        left = self.years * (1 - date / self.dates)
        if date == self.dates:
            return self.payoff(prices)
        spread, discount = 0.2 * left**0.5, math.exp(-self.rate * left)
        centre = np.log(prices) + (self.rate - self.dividend - 0.02) * left
        low = math.log(self.strike)
        if self.assets == 1:
            d = (low - centre[0]) / spread
            forward = np.exp(centre[0] + spread**2 / 2)
            return discount * (self.strike * ndtr(d) - forward * ndtr(d - spread))
        # E(max − K)⁺ is the integral of P(max > y) from K on.
        half = np.maximum(centre.max(0) + 6 * spread - low, 0) / 2
        total = 0.0
        for node, weight in zip(*QUADRATURE, strict=True):
            y = low + half * (1 + node)
            total += weight * np.exp(y) * (1 - ndtr((y - centre) / spread).prod(0))
        return discount * half * total


def paired(rng: np.random.Generator, assets: int, paths: int) -> np.ndarray:
    e = rng.standard_normal((assets, paths // 2))
    return np.concatenate([e, -e], 1)


def regress(option: Option, paths: int, rng: np.random.Generator) -> dict[int, np.ndarray]:
    """The coefficients of the value of waiting, at each date before the last."""
    prices = [np.full((option.assets, paths), option.spot)]
    for _ in range(option.dates):
        prices.append(option.step(prices[-1], paired(rng, option.assets, paths)))
    cash, rule = option.payoff(prices[-1]), {}
    for date in range(option.dates - 1, 0, -1):
        cash *= math.exp(-option.rate * option.years / option.dates)
        payoff = option.payoff(prices[date])
        money = np.flatnonzero(payoff)
        basis = option.basis(prices[date][:, money])
        rule[date] = np.linalg.lstsq(basis @ basis.T, basis @ cash[money], rcond=1e-14)[0]
        stop = money[payoff[money] > rule[date] @ basis]
        cash[stop] = payoff[stop]
    return rule


def premiums(option: Option, rule: dict, paths: int, rng: np.random.Generator) -> np.ndarray:
    """For each antithetic pair, the discounted payoff less the European value at exercise."""
    prices, alive = np.full((option.assets, paths), option.spot), np.arange(paths)
    result = np.zeros(paths)
    for date in range(1, option.dates):
        prices = option.step(prices, paired(rng, option.assets, paths)[:, alive])
        payoff = option.payoff(prices)
        money = np.flatnonzero(payoff)
        stop = money[payoff[money] > rule[date] @ option.basis(prices[:, money])]
        discount = math.exp(-option.rate * option.years * date / option.dates)
        result[alive[stop]] = discount * (payoff[stop] - option.european(prices[:, stop], date))
        prices, alive = np.delete(prices, stop, 1), np.delete(alive, stop)
    return result.reshape(2, -1).mean(0)


def lower_end(option: Option, paths: int, seed: int) -> float:
    """The lower end of a 95% interval, from so many paths to regress on and twice as many fresh."""
    rng = np.random.default_rng(seed)
    rule, size = regress(option, paths, rng), min(2 * paths, PIECE)
    sample = np.concatenate([premiums(option, rule, size, rng) for _ in range(2 * paths // size)])
    european = option.european(np.full((option.assets, 1), option.spot), 0)[0]
    return european + sample.mean() - 1.96 * sample.std(ddof=1) / len(sample) ** 0.5
