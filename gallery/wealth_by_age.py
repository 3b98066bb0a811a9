"""Estimate patience β and risk aversion γ from wealth by age, after Gourinchas and Parker (2002).

    v(t, x) = max { c^(1 − γ)/(1 − γ) + β E[g^(1 − γ) v(t + 1, x′)] },    0 < c ≤ x
    x′ = R(x − c)/g + exp(u),    g = G(t) exp(n)

All amounts are ratios to permanent income, which grows by g, and x is cash on hand. A household
lives from 26 to 90. While it works, the normal shocks n and u have variances of 0.0212 and 0.044.
From 66 it has a safe pension of 70% of its last permanent income. R = 1.0344. The profile G and the
pension are illustrations, and the panel is simulated at β = 0.96 and γ = 2.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import torch

import faithful_sa as fsa

age, households = torch.arange(26, 91, dtype=torch.float64), 5000
works = (age < 65).double()  # in the next year
G = torch.where(age < 65, 1.04 - 0.0013 * (age - 26), torch.where(age == 65, 0.7, 1.0))
grid = fsa.log_grid(0.2, 80, 100)
entrants = np.arange(len(grid)) == abs(grid - 1.3).argmin().item()

model = fsa.Program(
    states={"x": grid},
    choices={"c": fsa.Interval(0.0, lambda x: x)},
    noise={
        "n": fsa.normal_quadrature(3, sigma=0.0212**0.5),
        "u": fsa.normal_quadrature(3, sigma=0.044**0.5),
    },
    parameters={"patience": 0.96, "crra": 2.0},
    derived={"wealth": lambda x, c: x - c, "g": lambda t, n: G[t] * (works[t] * n).exp()},
    reward=lambda c, crra: c ** (1 - crra) / (1 - crra),
    transitions={"x": lambda t, wealth, g, u: 1.0344 * wealth / g + (works[t] * u).exp()},
    beta=lambda patience, g, crra: patience * g ** (1 - crra),
    horizon=len(age),
)

# The data: mean wealth in every fourth year of work, and the covariance of those means.
best = fsa.solve(model)
panel = model.simulate(best, start={"x": grid[entrants]}, paths=households, seed=0)
panel["age"] = 26 + panel.t
wealth = panel.pivot(index="path", columns="age", values="wealth")[range(29, 66, 4)]
observed, covariance = wealth.mean(), wealth.cov() / households


def predicted(patience, crra):
    """Mean wealth at those ages, from the model's distribution, with no simulation."""
    global best
    trial = model.given(patience=patience, crra=crra)
    best = fsa.solve(trial, start=best)  # the last trial's solution is a good first guess
    people = trial.cross_section(best, entrants=entrants)
    return people.mean("wealth", by="t")[observed.index.to_numpy() - 26]


start = {"patience": 0.95, "crra": 3.0}
fit = fsa.method_of_moments(predicted, observed, covariance=covariance, start=start)
print(fit)

# Scaled to standard errors on both sides, sensitivities can be compared with each other.
errors = pd.Series(fit.standard_errors)
sensitivity = (fit.sensitivity * fit.moments.standard_error).div(errors, axis=0)
correlation = fit.covariance[0, 1] / errors.prod()
print(f"Correlation of the two estimates: {correlation:.2f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
left.plot(fit.moments.fitted, color="#0072B2", label="Fitted")
left.plot(observed, "o", color="#D55E00", ms=4, label="Observed")
left.plot(observed.index, predicted(**start), ":", color="0.4", label="At the start")
left.set(ylabel="Mean wealth (years of permanent income)", ylim=(0, None))
right.axhline(0, color="0.4", lw=0.8)
right.plot(sensitivity.loc["patience"], "o-", color="#0072B2", ms=4, label="Patience")
right.plot(sensitivity.loc["crra"], "s--", color="#D55E00", ms=4, label="Risk aversion")
right.set(ylabel="Sensitivity to wealth at that age\n(standard errors per standard error)")
for ax in (left, right):
    ax.set(xlabel="Age (years)")
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("wealth_by_age.png", dpi=150)
