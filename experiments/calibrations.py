"""The numbers of some standard models, in NumPy, so that we and our peers solve the same ones."""

import numpy as np


def rouwenhorst(points: int, rho: float, deviation: float) -> tuple[np.ndarray, ...]:
    """Return income with a mean of 1, its matrix and its stationary law. Its log is an AR(1)."""
    P, stay = np.ones((1, 1)), (1 + rho) / 2
    for _ in range(points - 1):
        corners = [
            np.pad(P, (rows, columns)) for rows in ((0, 1), (1, 0)) for columns in ((0, 1), (1, 0))
        ]
        P = stay * (corners[0] + corners[3]) + (1 - stay) * (corners[1] + corners[2])
        P /= P.sum(1, keepdims=True)
    law = np.linalg.matrix_power(P, 2048)[0]
    z = np.exp(deviation * (points - 1) ** 0.5 * np.linspace(-1, 1, points))
    return z / (law @ z), P, law


def asset_grid(top: float, points: int) -> np.ndarray:
    """Return points from 0 to `top` that are even in ln(a + 0.25), as sequence-jacobian's are."""
    return 0.25 * (1 + 4 * top) ** np.linspace(0, 1, points) - 0.25


def normal(deviation: float, points: int = 3) -> tuple[np.ndarray, np.ndarray]:
    """Return the Gauss–Hermite nodes and weights of a normal law with a mean of 0."""
    nodes, weights = np.polynomial.hermite_e.hermegauss(points)
    return deviation * nodes, weights / weights.sum()


class Hank:
    """The one-asset HANK economy of Auclert, Bardóczy, Rognlie and Straub (2021), in quarters."""

    income, P, _ = rouwenhorst(7, rho=0.966, deviation=0.5)
    top = 150.0
    r, bonds, markup, phillips_slope, taylor = 0.005, 5.6, 1.2, 0.1, 1.5
    w = 1 / markup
    transfer = 1 - w - r * bonds  # dividends less taxes
    patience, disutility = 0.9822436, 0.7864334  # these clear the markets on 500 points
    guess = (0.986, 0.8)  # where a calibration of those two starts
    rate_cut = -0.0025 * 0.61 ** np.arange(300)


class TwoAssets:
    """The household of the same paper's two-asset economy, at that economy's steady state."""

    productivity, P, _ = rouwenhorst(3, rho=0.966, deviation=0.92)
    income = 0.425 * productivity
    liquid_top, illiquid_top = 50.0, 4000.0
    liquid_rate, illiquid_rate, patience = 0.0075, 0.0125, 0.9762739
    # A deposit d into an illiquid account that holds x costs cost_scale/2 · d²/(x + cost_pivot).
    cost_scale, cost_pivot = 6.41642, 0.25


class LifeCycle:
    """Cocco, Gomes and Maenhout's (2005) high-school graduate, from age 26 to 90.

    A Gompertz law stands in for their life table. Each array by age is about the step to the next.
    """

    age = np.arange(26, 91)
    crra, patience, safe_return = 10.0, 0.96, 1.02
    survival = np.exp(-0.01 * np.exp(0.09 * (age - 60)))
    works = 1.0 * (age < 65)
    _profile = np.polynomial.Polynomial([0, 0.1682, -0.00323, 0.00002])
    growth = np.exp(works * (_profile(age + 1) - _profile(age))) * np.where(age == 65, 0.68212, 1)
    permanent, transitory, stocks = normal(0.0106**0.5), normal(0.0738**0.5), normal(0.157)
    premium = 0.04
    top = 100.0


class Generations:
    """Sixty overlapping generations, in which a tax on wages pays the pensions of the last 15."""

    ages, working_ages = 60, 45
    income, P, newborn = rouwenhorst(3, rho=0.9, deviation=0.4)
    retired = 1.0 * (np.arange(ages) >= working_ages)
    skill = (1 - retired) * np.exp(0.04 * np.arange(ages) - 0.0007 * np.arange(ages) ** 2)
    skill /= skill.mean()  # so that labour is 1
    patience, capital_share, depreciation = 0.98, 0.36, 0.08
    tax, top = 0.1, 60.0
    reform = np.full(150, 0.05)  # the tax is halved for ever
    guess = 5.0  # where a search for capital starts


class Annual:
    """An economy like Aiyagari's (1994), in years, in which productivity rises for a while."""

    income, P, _ = rouwenhorst(7, rho=0.9, deviation=0.4)
    patience, capital_share, depreciation, top = 0.96, 0.36, 0.08, 200.0
    boom = 1 + 0.02 * 0.7 ** np.arange(60)
