"""An American put with no grid of prices: a bracket on its value, and when to exercise it.

    v(t, S) = max { K − S,  exp(−rΔ) E v(t + 1, S′) },    S′ = S exp((r − σ²/2)Δ + σ√Δ ε)

ε is standard normal, and nothing is paid after the last date. The put is the first in Table 1 of
Longstaff and Schwartz (2001): S = 36, K = 40, r = 0.06, σ = 0.2, and 50 dates in one year. Its
published value is 4.478.
"""

import math

import matplotlib.pyplot as plt
import torch

import faithful_sa as fsa

spot, strike, r, sigma, dates = 36.0, 40.0, 0.06, 0.2, 50
dt = 1 / dates
drift, spread = (r - sigma**2 / 2) * dt, sigma * math.sqrt(dt)

put = fsa.Program(
    states={"price": fsa.Continuous(1)},  # a vector of one entry, hence price[..., 0]
    choices={"exercise": [0, 1]},
    noise={"e": torch.distributions.Normal(torch.zeros(1), 1.0)},
    reward=lambda price, exercise: exercise * (strike - price[..., 0]),
    transitions={"price": lambda price, e: price * (drift + spread * e).exp()},
    ends=lambda exercise: exercise == 1,
    beta=math.exp(-r * dt),
    horizon=dates + 1,  # today, and then each date
)
run = fsa.fit(put, start={"price": spot}, effort=0.2, seed=0, progress=False)
print(f"Value of the fitted policy: {run.value:.4f}")
print(f"95% bracket on the true value: [{run.lower:.4f}, {run.upper:.4f}]")

# The boundary is the highest price at which the policy exercises. Dates and prices broadcast.
t, prices = torch.arange(dates + 1), torch.linspace(30, strike, 1001, dtype=torch.float64)
exercise = run.policy({"t": t[:, None], "price": prices[:, None]})["exercise"]
boundary = (exercise * prices).amax(1)

paths = run.simulate(paths=10_000, seed=0)
exercised = paths[paths.exercise == 1]
early = (exercised.t < dates).sum() / paths.path.nunique()
print(f"Exercised before expiry: {early:.1%} of paths")
print(f"Exercise boundary at half a year: {boundary[dates // 2]:.2f}")

figure, ax = plt.subplots(figsize=(6.8, 4.4), layout="constrained")
ax.plot(t * dt, boundary, color="#0072B2", linewidth=2, label="Exercise boundary")
ax.fill_between(t * dt, boundary, color="#CFE6F5", label="Exercise region")
ax.axhline(strike, color="black", linestyle=":", label="Strike")
for _, path in paths[paths.path < 8].groupby("path"):
    (line,) = ax.plot(path.t * dt, path.price, color="grey", linewidth=0.7)
line.set_label("Simulated prices")
stops = exercised[exercised.path < 8]
ax.plot(stops.t * dt, stops.price, "o", color="#D55E00", clip_on=False, label="Exercised")
ax.set(xlabel="Time (years)", ylabel="Share price ($)", xlim=(0, 1), ylim=(30, None))
ax.spines[["top", "right"]].set_visible(False)
figure.legend(frameon=False, loc="outside lower center", ncols=3)
figure.savefig("american_option.png", dpi=150)
