"""How accurate continuous choices are: `python -m experiments.continuous_choices`."""

import argparse
import math

import numpy as np
import torch

import faithful_sa as fsa
from experiments import by_hand, households
from faithful_sa.runs.output.terminal import print_table

Z, P = (x.numpy() for x in households.income_process())
HOUSEHOLDS = {
    "log utility": (households.PATIENCE, {}),
    "CRRA 0.5": (0.985, {"crra": 0.5}),
    "CRRA 10, in dollars": (0.85, {"crra": 10.0, "unit": 5e4}),
    "CRRA 2, limit −2": (0.97, {"crra": 2.0, "limit": -2.0}),
    "CRRA 2, natural limit": (0.96, {"crra": 2.0, "limit": -0.89 * Z[0] / 0.01}),
}
# The points, the factor by which the truth has more, and the axis of v that they lie on.
GRIDDED = {
    households.income_fluctuation: (100, 32, 1),
    households.buffer_stock: (24, 16, 0),
    households.portfolio: (16, 12, 0),
    households.log_growth: (20, 16, 0),
    households.retirement: (101, 16, 2),
}


def beside_the_handwritten_method(name: str, points: int = 100, finer: int = 32) -> dict:
    """Relative errors: the mean over the grid for consumption, and that of mean assets."""
    beta, options = HOUSEHOLDS[name]
    unit, limit = options.get("unit", 1.0), options.get("limit", 0.0)

    def handwritten(count: int) -> tuple[np.ndarray, float]:
        a, wage = unit * fsa.log_grid(limit, 200, count).numpy(), 0.89 * unit
        c = by_hand.consumption(Z, P, a, w=wage, beta=beta, crra=options.get("crra", 1.0))
        return c, by_hand.long_run(P, a, 1.01 * a + wage * Z[:, None] - c).sum(0) @ a

    def ours(**more: list) -> tuple[np.ndarray, float]:
        choices = {"s": fsa.Interval(unit * limit, lambda cash: cash)} | more
        model = households.income_fluctuation(points, choices=choices, **options)
        best = fsa.solve(model := model.given(patience=beta))
        return model.policy(best)["c"].numpy(), model.means(best)["a"].item()

    (c, assets), row = handwritten((points - 1) * finer + 1), {"household": name}
    c = c[:, ::finer]
    eats = c > 1e-6 * unit  # at the natural limit, the poorest do not
    # A second choice rules the endogenous grid method out, and leaves the first-order conditions.
    found = {"by hand": handwritten(points), "derived": ours(), "conditions": ours(idle=[0])}
    row |= {f"c, {who}": np.abs(x[eats] / c[eats] - 1).mean() for who, (x, _) in found.items()}
    return row | {f"assets, {who}": abs(x / assets - 1) for who, (_, x) in found.items()}


def estimated_over_true_error(make) -> dict:
    points, finer, axis = GRIDDED[make]
    model, fine = make(points), make((points - 1) * finer + 1)
    best, truth = fsa.solve(model), fsa.solve(fine)
    own, true = model.policy(best) | {"v": best.v}, fine.policy(truth) | {"v": truth.v}
    ratios = []
    for name, estimate in model.accuracy(best).iterrows():
        error = own[name] - true[name].movedim(axis, 0)[::finer].movedim(0, axis)
        if (error := error[error.isfinite()].abs()).max() > 1e-12:
            ratios += [estimate["mean"] / error.mean().item(), estimate["max"] / error.max().item()]
    return {"model": make.__name__, "points": points, "least": min(ratios), "most": max(ratios)}


def coverage(seeds: int) -> dict:
    """Of 95% intervals, in log growth with a lognormal shock, which has a closed form."""
    k, saved = torch.linspace(0.03, 0.4, 8, dtype=torch.float64), 0.4 * 0.6
    model = fsa.Program(
        states={"k": k},
        shocks={"xi": torch.distributions.LogNormal(0.0, 0.1)},
        derived={"y": lambda k, xi: k**0.4 * xi},
        choices={"s": fsa.Interval(0.0, lambda y: y)},
        reward=lambda y, s: (y - s).log(),
        transitions={"k": lambda s: s},
        beta=0.6,
    )
    level = (math.log(1 - saved) + saved / (1 - saved) * math.log(saved)) / 0.4
    truth, oracle, held = level + 0.4 * k.log() / (1 - saved), model.oracle(batch=8), []
    for seed in range(seeds):
        run = fsa.approximate(oracle, steps=160, confidence=0.95, seed=seed, progress=False)
        held.append(((run.lower < truth) & (truth < run.upper)).double().mean().item())
    return {"seeds": seeds, "coverage": np.mean(held)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=60)
    seeds = parser.parse_args().seeds
    print_table([beside_the_handwritten_method(name) for name in HOUSEHOLDS])
    print_table([estimated_over_true_error(make) for make in GRIDDED])
    print_table([coverage(seeds)])


if __name__ == "__main__":
    main()
