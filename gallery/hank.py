"""A cut in the policy rate, in the one-asset HANK economy of Auclert, Bardóczy, Rognlie and Straub.

    households:  v(a, e) = max { −1/c − φn³/3 + β E[v(a′, e′) | e] },    a′ ≥ 0
                 c + a′ = (1 + r)a + wen + (dividends − taxes)e
    firms:       ln(1 + π) = 0.1(w − 1/1.2) + (Y′/Y) ln(1 + π′)/(1 + r′)
    policy:      the nominal rate is r* + 1.5π, and taxes pay the interest on bonds of 5.6
    equilibrium: households hold the bonds, and their effective hours en make the output Y

A period is a quarter, and a prime marks the next one. The parameters are from their paper of 2021.
"""

import matplotlib.pyplot as plt
import numpy as np

import faithful_sa as fsa

bonds, markup, rate, periods = 5.6, 1.2, 0.005, 300
log_e, P = fsa.rouwenhorst(7, rho=0.966, nu=0.5 * (1 - 0.966**2) ** 0.5)
e = log_e.exp() / (fsa.DenseKernel(P).stationary_distribution() @ log_e.exp())
prices = {"r": rate, "w": 1 / markup, "transfer": 1 - 1 / markup - rate * bonds}
household = fsa.Program(
    states={"e": fsa.Markov(e, P), "a": fsa.log_grid(0, 150, 500)},
    choices={"n": fsa.Interval(0.0, 3.0), "s": fsa.Interval(0.0, lambda cash: cash)},
    derived={
        "labour": lambda e, n: e * n,
        "cash": lambda a, e, labour, r, w, transfer: (1 + r) * a + w * labour + transfer * e,
        "c": lambda cash, s: cash - s,
    },
    parameters=prices | {"patience": 0.986, "disutility": 0.8},
    reward=lambda c, n, disutility: -1 / c - disutility * n**3 / 3,
    transitions={"a": lambda s: s},
    beta=lambda patience: patience,
)
markets = {"bonds": lambda s: s - bonds, "hours": lambda labour, Y: labour - Y}
calibrated = fsa.equilibrium(
    household, start={"patience": 0.986, "disutility": 0.8}, given={"Y": 1.0}, conditions=markets
)


def phillips_curve(pi, pi_lead, w, Y, Y_lead, r_lead):
    return 0.1 * (w - 1 / markup) + Y_lead / Y * pi_lead.log1p() / (1 + r_lead) - pi.log1p()


steady = fsa.equilibrium(
    calibrated.model,
    start={"w": 1 / markup, "Y": 1.0, "pi": 0.0},
    given={"rstar": rate},
    derived={
        "r": lambda rstar_lag, pi_lag, pi: (1 + rstar_lag + 1.5 * pi_lag) / (1 + pi) - 1,
        "cost_of_pricing": lambda Y, pi: markup / (markup - 1) / 0.2 * pi.log1p() ** 2 * Y,
        "transfer": lambda Y, w, r, cost_of_pricing: Y - w * Y - cost_of_pricing - r * bonds,
    },
    conditions=markets | {"phillips": phillips_curve},
)
cut = {"rstar": rate - 0.0025 * 0.61 ** np.arange(periods)}
path, linear = steady.transition(cut), steady.transition(cut, linear=True)

# Each price's part in the response of consumption, as in Kaplan, Moll and Violante (2018).
parts = {
    name: steady.jacobian("c", name, periods=periods).numpy() @ (linear[name] - steady.values[name])
    for name in prices
}
print("Patience: {patience:.5f}. Disutility of work: {disutility:.4f}".format(**calibrated.values))
print(f"Output rises by {path.Y[0] - 1:.4%} at once, or by {linear.Y[0] - 1:.4%} to first order")
print("Consumption, by cause:", ", ".join(f"{name} {x[0]:.3%}" for name, x in parts.items()))

shown, blue, red, green = np.arange(13), "#0072B2", "#D55E00", "#009E73"
figure, axes = plt.subplots(1, 3, figsize=(10, 3.4), layout="constrained")
for ax, name, scale in zip(axes[:2], ("Y", "pi"), (100, 400), strict=True):
    ax.plot(scale * (path[name][shown] - steady.values[name]), color=blue, label="Nonlinear")
    ax.plot(scale * (linear[name][shown] - steady.values[name]), "--", color=red, label="Linear")
axes[2].plot(100 * sum(parts.values())[shown], color="black", label="Total")
axes[2].plot(100 * parts["r"][shown], "--", color=blue, label="Interest rate")
axes[2].plot(100 * parts["w"][shown], "-.", color=red, label="Wage")
axes[2].plot(100 * parts["transfer"][shown], ":", color=green, label="Dividends less taxes")
axes[0].set(title="Output", ylabel="Change (%)")
axes[1].set(title="Inflation", ylabel="Change (percentage points a year)")
axes[2].set(title="Consumption, by cause", ylabel="Change (%)")
for ax in axes:
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.set(xlabel="Quarters since the cut", xticks=shown[::4])
    ax.legend(frameon=False)
    ax.spines[["top", "right"]].set_visible(False)
figure.savefig("hank.png", dpi=130)
