"""The ratio of wealth to consumption under long-run risk (Bansal and Yaron, 2004), by the month.

    log C′/C = 0.0015 + x + σ η,    x′ = 0.979 x + 0.044 σ e,    σ = 0.0078

η and e are standard normal. An investor with Epstein–Zin preferences, β = 0.998 and ψ = 1.5 owns
the claim to consumption. With v as her utility over C, her wealth is W/C = v^(1 − 1/ψ)/(1 − β).
This is their case of constant volatility.
"""

import matplotlib.pyplot as plt
import torch

import faithful_sa as fsa

beta, psi, sigma = 0.998, 1.5, 0.0078
x, P = fsa.rouwenhorst(101, rho=0.979, nu=0.044 * sigma)
model = fsa.Program(
    states={"x": fsa.Markov(x, P)},
    noise={"eta": fsa.normal_quadrature(7)},
    parameters={"gamma": 10.0},
    reward=lambda: 1.0,  # consumption, over itself
    beta=beta,
    preferences=fsa.EpsteinZin(
        risk_aversion=lambda gamma: gamma,
        eis=psi,
        growth=lambda x, eta: (0.0015 + x + sigma * eta).exp(),
    ),
)


def years_of_consumption(gamma):
    return fsa.solve(model.given(gamma=gamma)).v ** (1 - 1 / psi) / (1 - beta) / 12


ratios = {gamma: years_of_consumption(gamma) for gamma in (2.0, 7.5, 10.0)}
for gamma, ratio in ratios.items():
    print(f"γ = {gamma:g}: wealth is {ratio[50]:.2f} years of consumption at x = 0")
gamma = torch.tensor(10.0, dtype=torch.float64, requires_grad=True)
(slope,) = torch.autograd.grad(years_of_consumption(gamma)[50], gamma)
print(f"Its slope in γ at 10: {slope:.3f}")

figure, ax = plt.subplots(figsize=(6.4, 4.2), layout="constrained")
looks, shown = [("#0072B2", "-"), ("#D55E00", "--"), ("#009E73", "-.")], slice(35, 66)
for (gamma, ratio), (colour, dashes) in zip(ratios.items(), looks, strict=True):
    ax.plot(1200 * (0.0015 + x[shown]), ratio[shown], dashes, color=colour, label=f"γ = {gamma:g}")
ax.set(xlabel="Expected growth (% a year)", ylabel="Wealth (years of consumption)")
ax.spines[["top", "right"]].set_visible(False)
figure.legend(frameon=False, loc="outside lower center", ncols=3)
figure.savefig("long_run_risk.png", dpi=150)
