"""Consumption and retirement: a finite choice that makes a continuous one jump.

    v(t, x) = max { ln c − work + β v(t + 1, x − c + 20 · work) },    0 < c ≤ x

There are 20 periods, β = 0.98, and who stops working never starts again. The model is after
Iskhakov, Jørgensen, Rust and Schjerning (2017). With a little more wealth x, a worker plans to
retire a period sooner, and so consumes less. Taste shocks blur those plans.
"""

import matplotlib.pyplot as plt
import numpy as np

import faithful_sa as fsa

wealth = np.linspace(0, 500, 1001)


def worker(taste_shock_scale):
    return fsa.Program(
        states={"working": [False, True], "x": wealth},
        choices={"work": [False, True], "c": fsa.Interval(0.0, lambda x: x)},
        reward=lambda c, work: c.log() - work,
        feasible=lambda working, work: work <= working,
        transitions={"working": lambda work: work, "x": lambda x, c, work: x - c + 20 * work},
        beta=0.98,
        horizon=20,
        taste_shock_scale=taste_shock_scale,
    )


model, blurred = worker(0.0), worker(0.05)
best = fsa.solve(model)
first = model.table(best).loc[0].loc[True]  # a worker in the first period, by wealth
print(first.loc[[10, 100, 250], ["v", "c"]].round(3))

panel = model.simulate(best, start={"working": True, "x": wealth[2:801:2]}, paths=400)
years = panel.groupby("path").agg({"x": "first", "work": "sum"})
print(f"A worker retires at once from a wealth of {years.x[years.work == 0].min():.0f}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.8), layout="constrained")
smooth = blurred.policy(fsa.solve(blurred))["c"][0, 1]
left.plot(wealth, first.c, color="black", linewidth=1, label="No taste shocks")
left.plot(wealth, smooth, "--", color="#D55E00", label="Taste shocks of scale 0.05")
left.set(title="Consumption in the first period", ylabel="Consumption", ylim=(15, 32))
left.legend(frameon=False, loc="upper right")
right.step(years.x, years.work, color="black", where="mid")
right.set(title="Length of the career", ylabel="Periods of work", yticks=range(0, 21, 5))
for ax in (left, right):
    ax.set(xlabel="Wealth in the first period (the wage is 20)", xlim=(0, 400))
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("retirement.png", dpi=150)
