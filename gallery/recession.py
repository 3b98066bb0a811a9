"""A recession in Krusell and Smith's (1998) economy: productivity falls by 15%, and recovers.

    households:  v(a, z) = max { ln c + β E[v(a′, z′) | z] },    c = wz + (1 + r)a − a′,  a′ ≥ 0
    firms:       Y = ZK^0.11,    r = 0.11 Y/K − 0.025,    w = 0.89 Y
    equilibrium: K is the mean of a, in every quarter

The fall is a surprise, and the recovery is foreseen. The parameters are those of Auclert, Bardóczy,
Rognlie and Straub (2021), with a patience β that makes r 1% a quarter.
"""

import matplotlib.pyplot as plt
import numpy as np

import faithful_sa as fsa

log_z, P = fsa.rouwenhorst(7, rho=0.966, nu=0.5 * (1 - 0.966**2) ** 0.5)
z = log_z.exp() / (fsa.DenseKernel(P).stationary_distribution() @ log_z.exp())
household = fsa.Program(
    states={"z": fsa.Markov(z, P), "a": fsa.log_grid(0, 200, 500)},
    choices={"s": fsa.Interval(0.0, lambda cash: cash)},
    derived={"cash": lambda a, z, r, w: (1 + r) * a + w * z, "c": lambda cash, s: cash - s},
    parameters={"r": 0.01, "w": 0.89, "patience": 0.98},
    reward=lambda c: c.log(),
    transitions={"a": lambda s: s},
    beta=lambda patience: patience,
)
firms = {
    "Y": lambda K, Z: Z * K**0.11,
    "r": lambda K, Y: 0.11 * Y / K - 0.025,
    "w": lambda Y: 0.89 * Y,
}
Z, market = 0.881646, {"capital": lambda a, K: a - K}

calibrated = fsa.equilibrium(
    household,
    start={"K": 3.0, "patience": 0.98},
    given={"Z": Z},
    derived=firms,
    conditions=market | {"rate": lambda r: r - 0.01},
)
# From here on the patience is fixed, and the interest rate is free.
steady = fsa.equilibrium(
    calibrated.model, start={"K": 3.0}, given={"Z": Z}, derived=firms, conditions=market
)
shock = {"Z": Z * (1 - 0.15 * 0.8 ** np.arange(300))}
path, linear = steady.transition(shock), steady.transition(shock, linear=True)

print(f"Patience: {steady.values['patience']:.6f}. Capital: {steady.values['K']:.4f}")
titles = {"Y": "Output", "c": "Consumption", "K": "Capital"}
figure, axes = plt.subplots(1, 3, figsize=(9.6, 3.4), layout="constrained", sharey=True)
for ax, (name, title) in zip(axes, titles.items(), strict=True):
    exact, rough = (100 * (x[name][:41] / steady.values[name] - 1) for x in (path, linear))
    print(
        f"{title} is lowest at t = {exact.idxmin()}: {exact.min():.2f}%, linear {rough.min():.2f}%"
    )
    ax.axhline(0, color="grey", linewidth=0.8)
    ax.plot(exact, color="#0072B2", label="Nonlinear")
    ax.plot(rough, "--", color="#D55E00", label="Linear")
    ax.set(title=title, xlabel="Quarters since the fall")
    ax.spines[["top", "right"]].set_visible(False)
axes[0].set_ylabel("Change from the steady state (%)")
axes[0].legend(frameon=False)
figure.savefig("recession.png", dpi=130)
