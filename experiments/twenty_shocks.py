"""A real option with twenty continuous shocks: `python -m experiments.twenty_shocks`.

Even three quadrature points a shock would make 3.5 billion. T̂ draws them, and Ŝ stands beside it.
The payoff depends on the shocks through their mean, which the solvers are not told. Its law is a
convolution, and that gives a truth to hold them against.
"""

import argparse
from datetime import datetime
from pathlib import Path

import numpy as np
import scipy.stats

import faithful_sa as fsa
from faithful_sa import plotting
from faithful_sa.program.examples import entry
from faithful_sa.runs.output.terminal import print_table

SHOCKS, POINTS, COST, BETA = 20, 15, 1.0, 0.95


def truth() -> tuple[np.ndarray, np.ndarray]:
    """z, and v by plain iteration."""
    z, P = (x.numpy() for x in fsa.tauchen(POINTS, rho=0.9, nu=0.15))
    total = np.arange(2**15) * 0.0025
    one = np.diff(scipy.stats.lognorm(0.5).cdf(total + 0.00125), prepend=0)
    chance = np.fft.irfft(np.fft.rfft(one) ** SHOCKS)
    payoff, v = np.exp(z)[:, None] * total / SHOCKS - COST, np.zeros(POINTS)
    for _ in range(400):
        v = np.maximum(payoff, BETA * (P @ v)[:, None]) @ chance
    return z, v


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--steps", type=int, default=10_000)
    parser.add_argument("--seed", type=int, default=0)
    default = Path(f"logs/{datetime.now():%Y-%m-%d_%H-%M-%S}_twenty_shocks")
    parser.add_argument("--out", type=Path, default=default)
    settings = parser.parse_args()
    model, (z, v) = entry(shocks=SHOCKS, points=POINTS, cost=COST, beta=BETA), truth()
    print(model, end="\n\n")
    budget = {"steps": settings.steps, "replicas": 16, "seed": settings.seed}
    band = {"confidence": 0.95, "simultaneous": True}
    runs = {
        "T̂": fsa.approximate(model.oracle(), **budget, **band),
        "Ŝ (biased)": fsa.approximate(model.biased_oracle(), **budget),
        "T̂, stratified": fsa.approximate(
            model.oracle(batch=16, stratified=True), **budget | {"replicas": 1}
        ),
    }
    gaps = {name: run.v.numpy() - v for name, run in runs.items()}
    print_table(
        [{"oracle": n, "sup_error": abs(g).max(), "bias": g.mean()} for n, g in gaps.items()]
    )
    low, high = (end.numpy() - v for end in (runs["T̂"].lower, runs["T̂"].upper))
    held = "holds" if (low <= 0).all() and (high >= 0).all() else "misses"
    print(f"\nThe 95% band of T̂ is at most {(high - low).max():.2g} wide, and {held} the truth.")

    figure, (values, errors) = plotting.panels(
        ("demand z", "value $v$"), ("demand z", "estimate − truth")
    )
    values.plot(z, v, color="black", linewidth=6, alpha=0.25, label="Truth")
    errors.axhline(0, color="black", linewidth=0.8)
    errors.fill_between(z, low, high, color=plotting.COLOURS[0], alpha=0.25, lw=0, label="95% band")
    for i, name in enumerate(list(runs)[:2]):
        label = ("Sampling T", "Sampling S (biased)")[i]
        values.plot(z, runs[name].v, label=label, **plotting.style(i))
        errors.plot(z, gaps[name], **plotting.style(i))
    plotting.legend(figure, 4)
    plotting.save(figure, settings.out / "twenty_shocks")
    print(f"Results: {settings.out}")


if __name__ == "__main__":
    main()
