"""Saving and medical care from 70 to 100, when care keeps one well and the ill die sooner.

    v(t, a, h) = max { b − 1/c + β s(t, h) E[v(t + 1, a′, h′) | t, h, care] }
    c = Ra + 1 − 0.2·1(h is ill) − fee·1(care) − a′ > 0,    a′ ≥ 0
    logit P(h′ is ill) = −1.31 + 0.068t + (2.51 − 0.093t)·1(h is ill) − 1(care)
    logit s = 3.00 − 0.173t − (1.00 − 0.029t)·1(h is ill)

A period is two years, and the pension in it is 1. The logits without care are lines through De
Nardi, French and Jones's (2010) estimates for a woman of median income, at 72 and at 92. The
constant b makes life worth living, as in Hall and Jones (2007). Its size, the prices and the effect
of care are only illustrations.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import faithful_sa as fsa

grid = torch.linspace(0, 8, 321, dtype=torch.float64)


def next_health(t, health, care):
    logit = -1.31 + 0.068 * t + (2.51 - 0.093 * t) * (health == "ill") - (care == "doctor")
    return [1 - logit.sigmoid(), logit.sigmoid()]


def survival(t, health):
    return (3.0 - 0.173 * t - (1.0 - 0.029 * t) * (health == "ill")).sigmoid()


model = fsa.Program(
    states={"assets": grid, "health": fsa.Markov(["well", "ill"], next_health)},
    choices={"saved": grid, "care": ["none", "doctor"]},
    parameters={"fee": 0.2, "R": 1.04, "b": 4.0},
    derived={
        "bills": lambda health, care, fee: 0.2 * (health == "ill") + fee * (care == "doctor"),
        "consumption": lambda assets, bills, saved, R: R * assets + 1 - bills - saved,
        "survival": survival,
    },
    reward=lambda consumption, b: b - 1 / consumption,
    feasible=lambda consumption: consumption > 0,
    transitions={"assets": lambda saved: saved},
    ends=lambda survival: 1 - survival,
    beta=0.94,
    horizon=16,
)


def cohort(model, assets):
    """The shares who are alive at each age, by assets and health, of those who were well at 70."""
    best = fsa.solve(model)
    mass = model.distribution(best, entrants={(assets, "well"): 1})
    return mass / mass[0].sum(), torch.from_numpy(model.policy(best)["care"] == "doctor")


cases = {
    "Assets of 1": cohort(model, 1.0),
    "Assets of 6": cohort(model, 6.0),
    "Assets of 1, care at half price": cohort(model.given(fee=0.1), 1.0),
}
age = np.arange(70, 101, 2)
figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
looks = [("#0072B2", "-"), ("#D55E00", "--"), ("black", ":")]
for (name, (mass, cared)), (colour, dashes) in zip(cases.items(), looks, strict=True):
    alive = mass.sum((1, 2))
    years = 2 * alive.sum() - 1  # a death comes in the middle of its period, on average
    print(f"{name}: {years:.2f} years to live, {(mass * cared).sum() / alive.sum():.1%} with care")
    curves = [(mass * cared).sum((1, 2)) / alive, mass[..., 1].sum(1) / alive, alive]
    for ax, curve in zip(axes, curves, strict=True):
        ax.plot(age, 100 * curve, dashes, color=colour, label=name)
labels = ["See a doctor (% of the living)", "Ill (% of the living)", "Alive (% of the cohort)"]
for ax, label in zip(axes, labels, strict=True):
    ax.set(xlabel="Age (years)", ylabel=label, ylim=(-2, 102))
    ax.spines[["top", "right"]].set_visible(False)
figure.legend(*ax.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=3)
figure.savefig("health.png", dpi=135)
