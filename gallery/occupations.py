"""Keane and Wolpin's (1994) choice among two occupations, school and home, over 40 years.

    v(t, s, x₁, x₂, d, ε) = max over k of { Rₖ + 0.95 E v(t + 1, s′, x₁′, x₂′, d′, ε′) }
    R₁ = exp(9.21 + 0.038s + 0.033x₁ − 0.0005x₁² + ε₁)
    R₂ = exp(8.48 + 0.07s + 0.067x₂ − 0.001x₂² + 0.022x₁ − 0.0005x₁² + ε₂)
    R₃ = −tuition·1(s ≥ 12) − 4000(1 − d) + ε₃,    R₄ = 17750 + ε₄

s is years of school, from 10 to 20, xₖ is years in occupation k, and d is 1 after a year in school.
Each ε is normal, with standard deviations 0.2, 0.25, 1500 and 1500. These are their first set of
parameters (Review of Economics and Statistics 76), as the package respy records them. As
they do, we take the expectation over a fixed list of draws.
"""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import scipy.stats
import torch

import faithful_sa as fsa

JOBS, years, draws = ["occupation 1", "occupation 2", "school", "home"], 40, 128
normal = scipy.stats.norm.ppf(scipy.stats.qmc.Sobol(4, rng=0).random(draws))
normal = (normal - normal.mean(0)) / normal.std(0)


def pay(job, s, x1, x2, d, e, tuition):
    first = 9.21 + 0.038 * s + 0.033 * x1 - 0.0005 * x1**2
    second = 8.48 + 0.07 * s + 0.067 * x2 - 0.001 * x2**2 + 0.022 * x1 - 0.0005 * x1**2
    return (
        (job == "occupation 1") * (first + e[..., 0]).exp()
        + (job == "occupation 2") * (second + e[..., 1]).exp()
        + (job == "school") * (e[..., 2] - tuition * (s >= 12) - 4000 * (1 - d))
        + (job == "home") * (e[..., 3] + 17750)
    )


def reachable(t, s, x1, x2, d):
    away = t - (s - 10)  # years out of school
    return (x1 + x2 <= away) & torch.where(d == 1, (s > 10) | (t == 0), away > 0)


model = fsa.Program(
    states={"s": range(10, 21), "x1": range(years), "x2": range(years), "d": [0, 1]},
    choices={"job": JOBS},
    shocks={"e": (normal * [0.2, 0.25, 1500, 1500], np.full(draws, 1 / draws))},
    parameters={"tuition": 0.0},
    reward=pay,
    feasible=lambda job, s: (job != "school") | (s < 20),
    possible=reachable,
    transitions={
        "s": lambda s, job: (s + (job == "school")).clamp(max=20),
        "x1": lambda x1, job: (x1 + (job == "occupation 1")).clamp(max=years - 1),
        "x2": lambda x2, job: (x2 + (job == "occupation 2")).clamp(max=years - 1),
        "d": lambda job: job == "school",
    },
    beta=0.95,
    horizon=years,
)
best = fsa.solve(model)
panel = model.simulate(best, start={"s": 10, "x1": 0, "x2": 0, "d": 1}, paths=20_000, seed=0)
shares = pd.crosstab(panel.t + 1, panel.job, normalize="index")[JOBS]

print(f"Mean present value of a career: ${(panel.reward * 0.95**panel.t).sum() / 20_000:,.0f}")
print(shares.loc[[1, 5, 10, 20, 40]].rename_axis(index=None, columns="year").round(3))

figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
looks = [("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", "-."), ("black", ":")]
for job, (colour, dashes) in zip(JOBS, looks, strict=True):
    ax.plot(100 * shares[job], dashes, color=colour, label=job.capitalize())
ax.set(xlabel="Year", ylabel="Share of the cohort (%)", xlim=(1, years), ylim=(0, 80))
ax.spines[["top", "right"]].set_visible(False)
figure.legend(frameon=False, loc="outside lower center", ncols=4)
figure.savefig("occupations.png", dpi=150)
