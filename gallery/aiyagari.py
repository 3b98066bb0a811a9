"""Aiyagari's (1994) economy: the interest rate at which households save what firms want to use.

    households:  v(a, z) = max { ln c + β E[v(a′, z′) | z] },    c = wz + (1 + r)a − a′ > 0
    firms:       r = αK^(α − 1) − δ,    w = (1 − α)K^α
    equilibrium: K is the mean of a under the stationary distribution

Productivity z is 0.1 or 1, and stays with chance 0.9. The parameters are from QuantEcon's
lectures, with a wider grid, so that its top does not bind. The firms' labour is fixed at 1.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import faithful_sa as fsa

alpha, delta, beta = 0.33, 0.05, 0.96
grid = torch.linspace(0, 50, 501, dtype=torch.float64)


def demand(r):
    return (alpha / (r + delta)) ** (1 / (1 - alpha))


def wage(r):
    return (1 - alpha) * demand(r) ** alpha


household = fsa.Program(
    states={"a": grid, "z": fsa.Markov([0.1, 1.0], [[0.9, 0.1], [0.1, 0.9]])},
    choices={"saved": grid},
    parameters={"r": 0.03, "w": 1.0},
    derived={"c": lambda a, z, saved, r, w: w * z + (1 + r) * a - saved},
    reward=lambda c: c.log(),
    feasible=lambda c: c > 0,
    transitions={"a": lambda saved: saved},
    beta=beta,
)

steady = fsa.equilibrium(
    household,
    start={"r": 0.02},
    derived={"K": demand, "w": wage},
    conditions={"capital": lambda a, K: a - K},
)
rate, capital = steady.values["r"], steady.values["K"]
print(f"Capital: {capital:.3f}")
print(f"Interest rate: {rate:.3%}, against {1 / beta - 1:.3%} with complete markets")
print(f"Wage: {steady.values['w']:.3f}")
# Choices lie on a grid, so supply has small jumps, and the market cannot clear exactly.
print(f"Gap between supply and demand: {abs(steady.residuals['capital']):.4f}")


def supply(r):
    """Households' mean assets, in the long run."""
    model = household.given(r=r, w=wage(r))
    return float(model.means(fsa.solve(model))["a"])


rates = np.linspace(0.005, 0.038, 12)
figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
ax.plot([supply(r) for r in rates], 100 * rates, color="#0072B2", label="Households' supply")
ax.plot(demand(rates), 100 * rates, "--", color="#D55E00", label="Firms' demand")
ax.axhline(100 * (1 / beta - 1), color="grey", linestyle=":", label="Time preference, 1/β − 1")
ax.plot(capital, 100 * rate, "ko", label=f"Equilibrium: K = {capital:.2f}, r = {rate:.2%}")
ax.set(xlabel="Capital K (units of output)", ylabel="Interest rate r (% a year)", ylim=(0, 4.5))
ax.spines[["top", "right"]].set_visible(False)
figure.legend(frameon=False, loc="outside lower center", ncols=2)
figure.savefig("aiyagari.png", dpi=150)
