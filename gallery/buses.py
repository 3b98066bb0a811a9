"""Rust's (1987) bus engines: estimate the costs of replacement and upkeep from monthly choices.

    v(x) = E max { −0.001θx + ε₀ + β E v(x + u),  −RC + ε₁ + β E v(u) },    β = 0.9999

Mileage x is in 90 bins of 5,000, u is a month's usage, and each ε is Gumbel. The panel is simulated
at his estimates for group 4 (Econometrica 55, Table IX). For real records, give the path of a CSV
file with the columns state (x), decision (1 to replace) and usage (u): python buses.py records.csv
"""

import sys

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
from scipy.stats import binomtest

import faithful_sa as fsa

records = pd.read_csv(sys.argv[1]).dropna(subset="usage") if len(sys.argv) > 1 else None
counts = np.array([1682, 2555, 55]) if records is None else np.bincount(records.usage.astype(int))


def make(RC, theta):
    return fsa.Program(
        states={"state": range(90)},
        choices={"decision": [0, 1]},
        noise={"u": (range(len(counts)), counts / counts.sum())},
        reward=lambda state, decision: -RC * decision - 0.001 * theta * state * (1 - decision),
        transitions={"state": lambda state, decision, u: (state * (1 - decision) + u).clip(0, 89)},
        beta=0.9999,
        taste_shock_scale=1,
    )


def replacements(RC, theta):
    """New engines a year for 100 buses, in the long run."""
    model = make(RC, theta)
    w = fsa.solve(model).w
    return 1200 * float(model.distribution(w) @ model.choice_probabilities(w)[:, 1])


if records is None:
    truth = make(RC=10.075, theta=2.293)
    w = fsa.solve(truth).w
    records = truth.simulate(w, start={"state": 0}, periods=120, paths=1000, seed=0)
fit = fsa.maximum_likelihood(make, records, start={"RC": 5.0, "theta": 1.0})
RC, theta = fit.parameters["RC"], fit.parameters["theta"]
now, halved = replacements(RC, theta), replacements(RC / 2, theta)
print(fit)
print(f"Replacements a year for 100 buses: {now:.1f}, or {halved:.1f} at half the cost")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
fitted = fit.model.choice_probabilities(fit.solution)[:, 1]
left.plot(5 * np.arange(90), 100 * fitted, color="#0072B2", label="Fitted")
for _, rows in records.groupby(records.state // 10):  # pooled, with Wilson's intervals
    x, seen = 5 * rows.state.mean(), binomtest(int(rows.decision.sum()), len(rows))
    left.vlines(x, *100 * np.array(seen.proportion_ci(method="wilson")), color="#D55E00")
    (dot,) = left.plot(x, 100 * seen.statistic, "o", color="#D55E00")
dot.set_label("Observed, with 95% intervals")
left.set(xlabel="Mileage (thousands of miles)", ylabel="Chance of replacement (% a month)")

costs = np.linspace(0.4, 1.5, 23)
demand = [replacements(share * RC, theta) for share in costs]
right.plot(100 * costs, demand, color="#0072B2", label="Counterfactual")
right.plot(100, now, "ko", label="At the estimate")
right.set(xlabel="Replacement cost (% of the estimate)", ylabel="Replacements a year per 100 buses")
right.set_ylim(bottom=0)
for ax, corner in [(left, "upper left"), (right, "upper right")]:
    ax.legend(frameon=False, loc=corner)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("buses.png", dpi=150)
