"""Who gains when pensions are halved, in an economy like Auerbach and Kotlikoff's (1987).

    households:  v(t, a, z) = max { −1/c + β E[v(t + 1, a′, z′) | z] },    a′ ≥ 0
                 c + a′ = (1 + r)a + (1 − τ)w·skill(t)·z while working, or a pension after that
    firms:       r = 0.36 K^−0.64 − 0.08,    w = 0.64 K^0.36
    equilibrium: K is the mean of a, and the tax τ pays for the pensions, in every year

Households work from 21 to 65, and live to 80. They begin with no assets. The tax falls from 10% to
5%, by surprise and for ever. The parameters are illustrations.
"""

import matplotlib.pyplot as plt
import numpy as np
import torch

import faithful_sa as fsa

years = torch.arange(60, dtype=torch.float64)
retired = (years >= 45).double()
skill = (1 - retired) * (0.04 * years - 0.0007 * years**2).exp()
skill /= skill.mean()  # so that labour is 1
log_z, P = fsa.rouwenhorst(3, rho=0.9, nu=0.4 * (1 - 0.9**2) ** 0.5)
law, grid = fsa.DenseKernel(P).stationary_distribution(), fsa.log_grid(0, 60, 60)

household = fsa.Program(
    states={"z": fsa.Markov(log_z.exp() / (law @ log_z.exp()), P), "a": grid},
    choices={"c": fsa.Interval(0.0, lambda cash: cash)},
    derived={
        "pay": lambda t, z, w, tax: (1 - tax) * w * skill[t] * z,
        "cash": lambda t, a, r, pay, pension: (1 + r) * a + pay + pension * retired[t],
    },
    parameters={"r": 0.03, "w": 1.2, "tax": 0.1, "pension": 0.5},
    reward=lambda c: -1 / c,
    transitions={"a": lambda cash, c: cash - c},
    beta=0.98,
    horizon=60,
)
steady = fsa.equilibrium(
    household,
    start={"K": 6.0},
    given={"tax": 0.1},
    derived={
        "r": lambda K: 0.36 * K**-0.64 - 0.08,
        "w": lambda K: 0.64 * K**0.36,
        "pension": lambda tax, w: tax * w / retired.mean(),
    },
    conditions={"capital": lambda a, K: a - K},
    entrants=torch.outer(law, grid == 0),
)
path = steady.transition({"tax": np.full(120, 0.05)})

# Those alive at the reform value it with the whole transition ahead of them.
before = steady.cross_section()
gain = before.consumption_equivalent(steady.cross_section(path, t=0), of="c")
by_age = before.mean(gain, by="t")

print(f"Capital rises from {path.K.iloc[0]:.2f} to {path.K.iloc[-1]:.2f}")
print("Mean gain:", ", ".join(f"{by_age[t]:.1%} at {21 + t}" for t in (0, 20, 45)))
print(f"Share of the living who gain: {before.mean(gain > 0):.0%}")

figure, (left, right) = plt.subplots(1, 2, figsize=(9, 3.7), layout="constrained")
left.plot(100 * (path.K[:61] / path.K[0] - 1), color="#0072B2", label="Capital")
left.plot(100 * (path.w[:61] / path.w[0] - 1), "--", color="#D55E00", label="Wage")
left.set(xlabel="Years since the reform", ylabel="Change (%)", title="The transition")
for level, style, colour in [(90, "-.", "#009E73"), (50, "-", "#0072B2"), (10, "--", "#D55E00")]:
    # The gain of those with the middle productivity, at each age's percentile of wealth.
    gains, wealth = gain[:, 1], before.quantile("a", level / 100, by="t")
    curve = [100 * np.interp(a, grid, row) for a, row in zip(wealth, gains, strict=True)]
    right.plot(21 + years, curve, style, color=colour, label=f"{level}th percentile of wealth")
right.axhline(0, color="grey", linewidth=0.8)
right.set(xlabel="Age at the reform", ylabel="Gain (% of consumption)", title="Who gains")
for ax in (left, right):
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("pension.png", dpi=135)
