"""Saving over a life of 50 years: the income, consumption and assets of a cohort, by age.

    v(t, a, p) = max { 2√c + β E[v(t + 1, a′, p′) | p] },    v(50, a, p) = 0
    c = Ra + y(t, p) − a′ > 0,    a′ ≥ 0,    y(t, p) = (0.5 + 0.05t − 0.0008t²)p

Productivity p is 0.5 or 1.5, and stays with chance 0.9. R = 1.05 and β = 0.96. The parameters are
from QuantEcon's lectures, with a wider grid, so that its top does not bind. All begin with no
assets, and we call t = 0 the age of 20.
"""

import matplotlib.pyplot as plt
import numpy as np

import faithful_sa as fsa

R, beta, households = 1.05, 0.96, 10_000
grid = fsa.log_grid(0, 30, 200)


model = fsa.Program(
    states={"assets": grid, "p": fsa.Markov([0.5, 1.5], [[0.9, 0.1], [0.1, 0.9]])},
    choices={"consumption": fsa.Interval(0.0, lambda cash: cash)},
    derived={
        "income": lambda t, p: (0.5 + 0.05 * t - 0.0008 * t**2) * p,
        "cash": lambda assets, income: R * assets + income,
    },
    reward=lambda consumption: 2 * consumption.sqrt(),
    transitions={"assets": lambda cash, consumption: cash - consumption},
    beta=beta,
    horizon=50,
)
best = fsa.solve(model)  # best.v has the axes t, assets and p

start = {"assets": 0.0, "p": np.resize([0.5, 1.5], households)}  # half begin at each productivity
panel = model.simulate(best, start=start, paths=households, seed=0)
panel["age"] = 20 + panel.t
by_age = panel.groupby("age")[["income", "consumption", "assets"]]
means = by_age.mean()

print(f"Value at 20: {best.v[0, 0, 0]:.3f} if productivity is low, {best.v[0, 0, 1]:.3f} if high")
print(f"Mean assets peak at {means.assets.idxmax()}. The most held is {panel.assets.max():.2f}.")
print(means.loc[[20, 30, 40, 50, 60, 69]].round(3).reset_index().to_string(index=False))

figure, axes = plt.subplots(1, 3, figsize=(10, 3.6), layout="constrained")
for ax, name in zip(axes, means, strict=True):
    ax.plot(means[name], color="black", label="Mean")
    for low, high, colour in [(10, 90, "#CFE6F5"), (25, 75, "#82BDE3")]:
        ends = by_age.quantile(low / 100)[name], by_age.quantile(high / 100)[name]
        ax.fill_between(means.index, *ends, color=colour, label=f"{low}th to {high}th percentile")
    unit = "units of goods" if name == "assets" else "units of goods a year"
    ax.set(xlabel="Age (years)", ylabel=f"{name.capitalize()} ({unit})", ylim=(0, None))
    ax.spines[["top", "right"]].set_visible(False)
axes[0].sharey(axes[1])
figure.legend(*ax.get_legend_handles_labels(), frameon=False, loc="outside lower center", ncols=3)
figure.savefig("life_cycle.png", dpi=135)
