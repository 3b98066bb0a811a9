"""Optimal savings with Markov income: the policy, and the wealth distribution that it leads to.

    v(a, z) = max { −1/c + β E[v(a′, z′) | z] },    c = Ra + exp(z) − a′ > 0,    a′ ≥ 0
    z′ = 0.9z + 0.1ε,    ε ~ N(0, 1)

R = 1.01 and β = 0.98. The parameters are from Sargent and Stachurski, Dynamic Programming. The grid
is wide, so that its top does not bind, and fine, so that the policy is smooth. Median income is 1.
"""

import matplotlib.pyplot as plt
import torch

import faithful_sa as fsa

R, beta = 1.01, 0.98
grid = torch.linspace(0, 20, 4001, dtype=torch.float64)
log_income, P = fsa.tauchen(25, rho=0.9, nu=0.1)

model = fsa.Program(
    states={"wealth": grid, "z": fsa.Markov(log_income, P)},
    choices={"savings": grid},
    reward=lambda wealth, z, savings: -1 / (R * wealth + z.exp() - savings),
    feasible=lambda wealth, z, savings: savings < R * wealth + z.exp(),
    transitions={"wealth": lambda savings: savings},
    beta=beta,
)
best = fsa.solve(model)
policy = model.policy(best)["savings"]  # its axes are the states: wealth, then z
mass = model.distribution(best).sum(1)

mean, below = mass @ grid, mass.cumsum(0)
gini = (below * (1 - below))[:-1] @ grid.diff() / mean
print(f"Mean wealth: {mean:.3f}")
print(f"Median wealth: {grid[below >= 0.5][0]:.3f}")
print(f"90th percentile of wealth: {grid[below >= 0.9][0]:.3f}")
print(f"Gini coefficient of wealth: {gini:.3f}")
print(f"Households in the top tenth of the grid: {mass[grid > 0.9 * grid[-1]].sum():.3%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
shown = grid <= 12
for i, colour, dashes in [(20, "#D55E00", "--"), (12, "black", "-"), (4, "#0072B2", "-.")]:
    consumption = R * grid + log_income[i].exp() - policy[:, i]
    label = f"Income {log_income[i].exp():.2f}"
    left.plot(grid[shown], consumption[shown], dashes, color=colour, label=label)
left.set(title="Consumption policy", ylabel="Consumption (multiples of median income)")
left.legend(frameon=False, loc="lower right")

right.hist(grid, bins=40, weights=100 * mass, color="#56B4E9", edgecolor="white")
right.axvline(mean, color="black", linestyle=":", label=f"Mean, {mean:.2f}")
right.set(title=f"Stationary distribution (Gini {gini:.2f})", ylabel="Share of households (%)")
right.legend(frameon=False)
for ax in (left, right):
    ax.set(xlabel="Wealth (multiples of median income)", xlim=(0, 12))
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("savings.png", dpi=150)
