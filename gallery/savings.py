"""Optimal savings with Markov income: the policy, and the wealth distribution that it leads to.

    v(a, z) = max { −1/c + β E[v(a′, z′) | z] },    c = Ra + exp(z) − a′ > 0,    a′ ≥ 0
    z′ = 0.9z + 0.1ε,    ε ~ N(0, 1)

R = 1.01 and β = 0.98. The parameters are from Sargent and Stachurski, Dynamic Programming. The grid
is wide, so that its top does not bind, and dense where the policy bends. Median income is 1.
"""

import matplotlib.pyplot as plt
import numpy as np

import faithful_sa as fsa

R, beta = 1.01, 0.98
grid = fsa.log_grid(0, 20, 400)
log_income, P = fsa.tauchen(25, rho=0.9, nu=0.1)

model = fsa.Program(
    states={"wealth": grid, "z": fsa.Markov(log_income, P)},
    choices={"savings": fsa.Interval(0.0, lambda cash: cash)},
    derived={
        "cash": lambda wealth, z: R * wealth + z.exp(),
        "c": lambda cash, savings: cash - savings,
    },
    reward=lambda c: -1 / c,
    transitions={"wealth": lambda savings: savings},
    beta=beta,
)
best = fsa.solve(model)
consumption = model.policy(best)["c"]  # its axes are the states: wealth, then z
mass = model.distribution(best).sum(1)

mean, below = mass @ grid, mass.cumsum(0)
gini = (below * (1 - below))[:-1] @ grid.diff() / mean
print(f"Mean wealth: {mean:.3f}")
print(f"Median wealth: {grid[below >= 0.5][0]:.3f}")
print(f"90th percentile of wealth: {grid[below >= 0.9][0]:.3f}")
print(f"Gini coefficient of wealth: {gini:.3f}")
print(f"Households in the top tenth of the grid: {mass[grid > 0.9 * grid[-1]].sum():.3%}")
print(f"The grid's mean error in consumption: {model.accuracy(best).loc['c', 'mean']:.0e}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
shown = grid <= 12
for i, colour, dashes in [(20, "#D55E00", "--"), (12, "black", "-"), (4, "#0072B2", "-.")]:
    label = f"Income {log_income[i].exp():.2f}"
    left.plot(grid[shown], consumption[shown, i], dashes, color=colour, label=label)
left.set(title="Consumption policy", ylabel="Consumption (multiples of median income)")
left.legend(frameon=False, loc="lower right")

edges = np.linspace(0, 20, 41)
shares = np.diff(np.interp(edges[1:], grid, below), prepend=0)
right.bar(edges[:-1], 100 * shares, 0.5, align="edge", color="#56B4E9", edgecolor="white")
right.axvline(mean, color="black", linestyle=":", label=f"Mean, {mean:.2f}")
right.set(title=f"Stationary distribution (Gini {gini:.2f})", ylabel="Share of households (%)")
right.legend(frameon=False)
for ax in (left, right):
    ax.set(xlabel="Wealth (multiples of median income)", xlim=(0, 12))
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("savings.png", dpi=150)
