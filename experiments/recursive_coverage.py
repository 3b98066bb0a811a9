"""How often 95% intervals hold the value under recursive preferences.

Run it as `python -m experiments.recursive_coverage`.
"""

import argparse
import warnings

import numpy as np
import torch

import faithful_sa as fsa
from faithful_sa.runs.output.terminal import print_table

DEVIATION = 0.1  # of the passing shock to log income


def household(preferences: object, beta: float, shock: object = ([0.0], [1.0])) -> fsa.Program:
    grid = torch.linspace(0, 5, 6, dtype=torch.float64)
    return fsa.Program(
        states={"z": fsa.Markov(*fsa.rouwenhorst(3, rho=0.9, nu=0.1)), "a": grid},
        shocks={"e": shock},
        choices={"s": grid},
        derived={"c": lambda a, z, e, s: 1.01 * a + (z + e).exp() - s},
        reward=(lambda c: c) if isinstance(preferences, fsa.EpsteinZin) else lambda c: c.log(),
        feasible=lambda c, s: (c > 0) & (s <= 5),
        transitions={"a": lambda s: s},
        beta=beta,
        preferences=preferences,
    )


def cases() -> dict[str, tuple[fsa.Program, torch.Tensor, int]]:
    """Each model, its true v, and the batch."""
    mild = fsa.EpsteinZin(risk_aversion=10, eis=1.5)
    finite = {
        "γ = 10, ψ = 1.5": household(mild, 0.95),
        "γ = 40, ψ = 0.5": household(fsa.EpsteinZin(risk_aversion=40, eis=0.5), 0.9),
        "θ = 2": household(fsa.RiskSensitive(theta=2), 0.9),
    }
    found = {name: (model, fsa.solve(model).v, 80) for name, model in finite.items()}
    quantiles = DEVIATION * torch.special.ndtri((torch.arange(4000).double() + 0.5) / 4000)
    truth = fsa.solve(household(mild, 0.8, (quantiles, np.full(4000, 1 / 4000)))).v.mean(-1)
    drawn = household(mild, 0.8, torch.distributions.Normal(0.0, DEVIATION))
    return found | {"γ = 10, a normal shock": (drawn, truth, 24)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    seeds = parser.parse_args().seeds
    for name, (model, truth, batch) in cases().items():
        oracle, held, widths, errors = model.oracle(batch=batch), [], [], []
        with warnings.catch_warnings(record=True, action="always") as caught:
            for seed in range(seeds):
                run = fsa.approximate(oracle, steps=150, seed=seed, confidence=0.95, progress=False)
                held.append(((run.lower <= truth) & (truth <= run.upper)).double())
                widths.append(run.upper - run.lower)
                errors.append(run.v - truth)
        coverage, spread = torch.stack(held).mean(0), torch.stack(errors).square().mean(0).sqrt()
        row = {"model": name, "draws": 150 * batch, "warnings": len(caught)}
        row |= {"mean_coverage": coverage.mean().item(), "least_coverage": coverage.min().item()}
        row["width_over_needed"] = (torch.stack(widths).mean(0) / (3.92 * spread)).mean().item()
        print_table([row])


if __name__ == "__main__":
    main()
