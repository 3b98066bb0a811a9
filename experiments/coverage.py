"""How often 95% intervals hold the truth: `python -m experiments.coverage`.

For intervals, coverage is that of the worst entry of v. For a band and for stopping at an accuracy,
it is the share of seeds in which every entry was covered.
"""

import argparse
from functools import cache

import torch

import faithful_sa as fsa
from faithful_sa.runs.output.terminal import print_table

Beliefs, MDP = fsa.models.HeterogeneousBeliefs, fsa.models.MDP
REPLICAS = 16
KINDS = ("interval", "band", "stopping")
PROBLEMS = {
    "paper": lambda: Beliefs.from_ar1(rho=0.1, nu=[0.015, 0.01], beta=0.95, points=30),
    "persistent": lambda: Beliefs.from_ar1(rho=[0.9, 0.5], nu=[0.1, 0.2], beta=0.95, points=50),
    "harrison_kreps": lambda: Beliefs(
        beliefs=[[[1 / 2, 1 / 2], [2 / 3, 1 / 3]], [[2 / 3, 1 / 3], [1 / 4, 3 / 4]]],
        dividend=[0, 1],
        beta=0.75,
    ),
    "exact_tie": lambda: Beliefs.from_ar1(rho=[0.5, 0.5], nu=0.1, beta=0.95, points=20),
    "forest": lambda: MDP(
        rewards=[[0, 0], [0, 1], [4, 2]],
        transitions=[
            [[0.1, 0.9, 0], [1, 0, 0]],
            [[0.1, 0, 0.9], [1, 0, 0]],
            [[0.1, 0, 0.9], [1, 0, 0]],
        ],
        beta=0.9,
    ),
    "game": fsa.models.examples.sparse_game,
    # A gamble that is better than a sure payment by about two standard errors.
    "risky_or_safe": lambda: MDP(
        rewards=[[0, 0.495], [1, 1], [0, 0]],
        transitions=[[[0, 0.5, 0.5], [0, 0, 1]], [[0, 1, 0]] * 2, [[0, 0, 1]] * 2],
        beta=0.5,
    ),
}


@cache
def _problem(name: str) -> tuple[fsa.Oracle, torch.Tensor]:
    model = PROBLEMS[name]()
    return model.oracle(), fsa.solve(model, tol=1e-10).v


def study(problem: str, kind: str, *, seeds: int, steps: int) -> dict[str, object]:
    oracle, truth = _problem(problem)
    common = {"replicas": REPLICAS, "confidence": 0.95}
    options = {"steps": steps, "simultaneous": kind != "interval"}
    if kind == "stopping":  # at a band as narrow as a run of `steps` gives, on a seed of its own
        pilot = fsa.approximate(oracle, seed=seeds, **common, **options)
        options = {"tol": (pilot.upper - pilot.lower).max().item()}
    runs = [fsa.approximate(oracle, seed=seed, **common, **options) for seed in range(seeds)]
    hits = torch.stack(
        [(run.lower <= truth + 1e-10) & (truth <= run.upper + 1e-10) for run in runs]
    )
    covered = hits.double().mean(0).min() if kind == "interval" else hits.all(1).double().mean()
    return {
        "problem": problem,
        "kind": kind,
        "coverage": covered.item(),
        "mean_widest": sum((run.upper - run.lower).max().item() for run in runs) / seeds,
        "mean_steps": sum(run.steps for run in runs) // seeds,
    }


def against_the_limit() -> list[dict[str, object]]:
    """Errors and widths on the two Gaussian models, as multiples of the statistical limit."""
    rows = []
    for name, ar1 in (
        ("paper", {"rho": 0.1, "nu": [0.015, 0.01]}),
        ("persistent", {"rho": [0.9, 0.5], "nu": [0.1, 0.2], "points": 50}),
    ):
        for beta in (0.95, 0.99):
            model = Beliefs.from_ar1(**ar1, beta=beta)
            truth, limit = fsa.solve(model).v, fsa.statistical_limit(model)
            row: dict[str, object] = {"model": name, "beta": beta}
            for key, oracle, steps in (
                ("error", model.oracle(), 100_000),
                ("stratified", model.oracle(batch=64, stratified=True), 2000),
            ):
                run = fsa.approximate(oracle, steps=steps, replicas=64)
                row[key] = (
                    (run.v_replicas - truth).abs().amax(1).mean().item() * run.draws**0.5 / limit
                )
            for steps in (5000, 20_000, 100_000):
                options = {"steps": steps, "replicas": REPLICAS, "confidence": 0.95}
                runs = [fsa.approximate(model.oracle(), seed=seed, **options) for seed in range(5)]
                widest = sum((run.upper - run.lower).max().item() for run in runs) / len(runs)
                row[f"width_{steps}"] = widest * steps**0.5 / limit
            rows.append(row)
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--steps", type=int, default=2000)
    settings = vars(parser.parse_args())
    torch.set_num_threads(1)
    print_table([study(problem, kind, **settings) for problem in PROBLEMS for kind in KINDS])
    print()
    print_table(against_the_limit())


if __name__ == "__main__":
    main()
