"""Investment in three countries: six continuous states, three continuous choices, and no grid.

    v(k, z) = max { −1/c + β E v(k′, z′) },    z′ⱼ = 0.95 zⱼ + 0.01 (eⱼ + e)
    c = the mean over j of A exp(zⱼ) kⱼ^0.36 − iⱼ − 0.25 kⱼ (k′ⱼ/kⱼ − 1)²,    k′ⱼ = 0.94 kⱼ + iⱼ

A planner shares consumption c equally. The shocks are standard normal, and e is common to all.
β = 0.92, and A makes capital rest at 1. The model is after Brumm and Scheidegger (2017), with
longer periods. Country 0 starts in a boom, with productivity 5% above the others'.
"""

import matplotlib.pyplot as plt
import torch

import faithful_sa as fsa

n, beta, share, depreciation = 3, 0.92, 0.36, 0.06
A = (1 / beta - 1 + depreciation) / share

model = fsa.Program(
    states={"k": fsa.Continuous(n), "z": fsa.Continuous(n)},
    choices={"i": fsa.Interval(0.0, lambda output: output, size=n)},
    noise={"e": torch.distributions.Normal(torch.zeros(n + 1), 1.0)},
    derived={
        "output": lambda k, z: A * z.exp() * k**share,
        "c": lambda output, i, k: (output - i - 0.25 * k * (i / k - depreciation) ** 2).mean(-1),
    },
    reward=lambda c: -1 / c,
    feasible=lambda c: c > 0,
    transitions={
        "k": lambda k, i: (1 - depreciation) * k + i,
        "z": lambda z, e: 0.95 * z + 0.01 * (e[..., :n] + e[..., n:]),
    },
    beta=beta,
)
start = {"k": [1.0] * n, "z": [0.05] + [0.0] * (n - 1)}
run = fsa.fit(model, start=start, effort=0.02)
errors = run.euler_errors(paths=50)
investment = run.policy(start)["i"]

print(f"The optimal value is at least {run.lower:.2f}, with 97.5% confidence.")
print(
    f"First investment: {investment[0]:.4f} in the boom, and {investment[1:].mean():.4f} elsewhere"
)
print(f"Mean Euler error below 0.1%: {errors.mean() < 1e-3}")

panel = run.simulate(paths=200, periods=40)
figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
for j, (label, colour) in enumerate(
    [("Country 0, in the boom", "#D55E00"), ("Country 1", "#0072B2")]
):
    capital = panel.groupby("t")[f"k_{j}"]
    left.plot(capital.mean(), color=colour, label=label)
    ends = capital.quantile(0.25), capital.quantile(0.75)
    left.fill_between(ends[0].index, *ends, color=colour, alpha=0.15, linewidth=0)
left.set(xlabel="Period", ylabel="Capital (mean and quartiles)")
right.hist(errors.log10(), bins=12, color="#0072B2")
right.set(xlabel="log₁₀ Euler error", ylabel="Fresh paths")
right.locator_params(axis="x", nbins=5)
for ax in (left, right):
    ax.spines[["top", "right"]].set_visible(False)
figure.legend(frameon=False, loc="outside lower left", ncols=2)
figure.savefig("countries.png", dpi=135)
