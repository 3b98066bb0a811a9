"""Arellano's (2008) sovereign default: a government borrows at a price that reflects its own risk.

    v(B, y) = max { v_repay(B, y), v_default(y) },    u(c) = −1/c
    v_repay(B, y) = max over B′ { u(y + B − q(B′, y)B′) + β E v(B′, y′) }
    v_default(y) = u(min(y, ŷ)) + β E[θ v(0, y′) + (1 − θ) v_default(y′)]
    q(B′, y) = P(repays B′ | y) / (1 + r)

B is bonds, so debt is negative. β = 0.953, r = 0.017 and θ = 0.282 a quarter, and ŷ is 96.9% of the
mean over the grid of incomes. The parameters and the grids are those of QuantEcon's lecture.
"""

import matplotlib.pyplot as plt
import torch

import faithful_sa as fsa

r, theta = 0.017, 0.282
log_income, P = fsa.tauchen(21, rho=0.945, nu=0.025)
income, P = log_income.exp(), torch.as_tensor(P)
bonds = 0.0032 * torch.arange(-125, 126, dtype=torch.float64)
safe_prices = torch.full((len(bonds), len(income)), 1 / (1 + r), dtype=torch.float64)


def consumption(B, y, default, B_next, q):
    price = q[torch.bucketize(B_next, bonds), torch.bucketize(y, income)]
    return torch.where(default == 1, y.clamp(max=0.969 * income.mean()), y + B - price * B_next)


def feasible(c, excluded, default, B_next):
    """A country in default has no bonds, and one that is excluded from markets stays in default."""
    return torch.where(default == 1, B_next == 0, (excluded == 0) & (c > 0))


government = fsa.Program(
    states={"excluded": [0, 1], "B": bonds, "y": fsa.Markov(income, P)},
    choices={"default": [0, 1], "B_next": bonds},
    noise={"forgiven": ([0, 1], [1 - theta, theta])},
    parameters={"q": safe_prices},
    derived={"c": consumption},
    reward=lambda c: -1 / c,
    feasible=feasible,
    transitions={
        "excluded": lambda default, forgiven: default * (1 - forgiven),
        "B": lambda B_next: B_next,
    },
    beta=0.953,
)

# Lenders price the defaults that the government chooses at the last prices, until those repeat.
q, best = safe_prices, None
for _ in range(100):
    model = government.given(q=q)
    best = fsa.solve(model, start=best)
    defaults = model.policy(best)["default"][0].double()  # with access to markets, by B and y
    q, before = (1 - defaults) @ P.T / (1 + r), q
    if torch.equal(q, before):
        break
else:
    raise RuntimeError("The prices did not settle.")

with_access = model.distribution(best)[0]
print(f"Price at B′ = {bonds[19]:.4f} and y = {income[13]:.5f}: {q[19, 13]:.8f}")
print(f"Defaults in a century: {400 * (with_access * defaults).sum():.2f}")
print(f"Mean debt with access to markets: {-bonds @ with_access.sum(1) / with_access.sum():.4f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
debt = bonds <= 0
for j, colour, line in [(13, "#0072B2", "-"), (10, "#009E73", "-."), (8, "#D55E00", "--")]:
    left.plot(-bonds[debt], q[debt, j], line, color=colour, label=f"Income {income[j]:.2f}")
left.set(xlabel="New debt, −B′ (units of goods)", ylabel="Price of a bond, q")
left.legend(frameon=False, loc="upper right", bbox_to_anchor=(1, 0.93))
most_repaid = -bonds[(defaults == 0).int().argmax(0)]
right.fill_betweenx(income, most_repaid, 0.4, step="mid", color="#F3C9A9", lw=0)
right.text(0.25, 0.9, "Defaults", ha="center")
right.text(0.1, 1.15, "Repays", ha="center")
right.set(xlabel="Debt, −B (units of goods)", ylabel="Income, y", ylim=income[[0, -1]].tolist())
for ax in (left, right):
    ax.set(xlim=(0, 0.4))
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("sovereign_default.png", dpi=150)
