"""How much to hold in stocks at each age, after Cocco, Gomes and Maenhout (2005).

    v(t, x) = max { c^(1 − γ)/(1 − γ) + β p(t) E[g^(1 − γ) v(t + 1, x′)] },    0 ≤ share ≤ 1
    x′ = (1.02 + share · (0.04 + η))(x − c)/g + exp(u),    g = G(t) exp(n)

All amounts are ratios to permanent income, which grows by g, and x is cash on hand. The shocks η,
n and u are normal, and the last two stop with work, at 65. The pension is 68% of the last permanent
income. γ = 10 and β = 0.96. The numbers are theirs for a high-school graduate, except that life
runs from 26 to 90, and the chance p of surviving a year follows a Gompertz law.
"""

import matplotlib.pyplot as plt
import torch

import faithful_sa as fsa


def log_income(age):
    return 0.1682 * age - 0.00323 * age**2 + 0.00002 * age**3


age, crra, pension = torch.arange(26, 91, dtype=torch.float64), 10, 0.68212
works = (age < 65).double()  # in the next year
G = (works * (log_income(age + 1) - log_income(age))).exp() * torch.where(age == 65, pension, 1)
survival = (-0.01 * (0.09 * (age - 60)).exp()).exp()
grid = fsa.log_grid(0.5, 500, 150)  # wide, since a fall in permanent income raises x

model = fsa.Program(
    states={"x": grid},
    choices={"c": fsa.Interval(0.0, lambda x: x), "share": fsa.Interval(0.0, 1.0)},
    noise={
        "n": fsa.normal_quadrature(3, sigma=0.0106**0.5),
        "u": fsa.normal_quadrature(3, sigma=0.0738**0.5),
        "eta": fsa.normal_quadrature(3, sigma=0.157),
    },
    derived={
        "saved": lambda x, c: x - c,
        "wealth": lambda t, saved: saved * torch.where(age[t] > 65, pension, 1),  # in years of pay
        "g": lambda t, n: G[t] * (works[t] * n).exp(),
        "R": lambda share, eta: 1.02 + share * (0.04 + eta),
    },
    reward=lambda c: c ** (1 - crra) / (1 - crra),
    transitions={"x": lambda t, saved, R, g, u: R * saved / g + (works[t] * u).exp()},
    beta=lambda t, g: 0.96 * survival[t] * g ** (1 - crra),
    horizon=len(age),
)
best = fsa.solve(model)
entrants = grid == grid[abs(grid - 1).argmin()]  # all begin with about a year's income
people = model.cross_section(best, entrants=entrants)
wealth, share = people.mean("wealth", by="t"), people.mean("share", by="t")

print("age  wealth  share")
for t in range(4, 60, 10):
    print(f"{age[t]:3.0f}  {wealth[t]:6.2f}  {share[t]:5.3f}")

figure, axes = plt.subplots(1, 3, figsize=(10, 3.5), layout="constrained")
cash = torch.linspace(1.5, 30, 200, dtype=torch.float64)
for t, style, colour in [(4, "-", "#0072B2"), (29, "--", "#D55E00"), (49, "-.", "#009E73")]:
    chosen = model.policy(best, at={"t": t, "x": cash})["share"]
    axes[0].plot(cash, 100 * chosen, style, color=colour, label=f"Age {age[t]:.0f}")
axes[0].set(xlabel="Cash on hand (years of income)", ylabel="Share in stocks (%)", ylim=(0, 103))
saves = age < 86  # later, many hold nothing, and their share means nothing
for ax, name, scale in zip(axes[1:], ("wealth", "share"), (1, 100), strict=True):
    low, high = (scale * people.quantile(name, level, by="t")[saves] for level in (0.05, 0.95))
    ax.plot(age[saves], scale * people.mean(name, by="t")[saves], color="black", label="Mean")
    ax.fill_between(age[saves], low, high, color="#CFE6F5", label="Middle 90%")
axes[1].set(xlabel="Age (years)", ylabel="Wealth (years of pay)", ylim=(0, None))
axes[2].set(xlabel="Age (years)", ylabel="Share in stocks (%)", ylim=(0, 103))
for ax in axes:
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("portfolio.png", dpi=130)
