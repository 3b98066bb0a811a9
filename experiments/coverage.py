"""How often 95% intervals hold the truth: `python -m experiments.coverage`.

For intervals, coverage is that of the worst entry of v. For a band and for stopping at an accuracy,
it is the share of seeds in which every entry was covered. It needs the extra `fast`.
"""

import argparse
from functools import cache, partial

import numpy as np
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
    "high_beta": lambda: Beliefs.from_ar1(rho=[0.8, 0.5], nu=[0.1, 0.2], beta=0.9999, points=15),
    "episodes": lambda: random_mdp(10, 3, beta=1, ending=0.2),
}


def random_mdp(states: int, actions: int, *, beta: float, ending: float = 0.0) -> MDP:
    """Neighbouring states have nothing in common here, which is the worst case for stratifying."""
    rng = np.random.default_rng(0)
    return MDP(
        rewards=rng.normal(size=(states, actions)),
        transitions=(1 - ending) * rng.dirichlet(np.ones(states), (states, actions)),
        termination=ending or None,
        beta=beta,
    )


@cache
def _problem(name: str) -> tuple[fsa.Oracle, torch.Tensor]:
    model = PROBLEMS[name]()
    return model.oracle(), fsa.solve(model, tol=1e-10).v


def study(problem: str, kind: str, *, seeds: int, steps: int) -> dict[str, object]:
    oracle, truth = _problem(problem)
    common = {"replicas": REPLICAS, "confidence": 0.95, "engine": "fused"}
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


AGAINST_THE_LIMIT = {
    "paper, 30 points": partial(Beliefs.from_ar1, rho=0.1, nu=[0.015, 0.01], points=30),
    "paper, 100 points": partial(Beliefs.from_ar1, rho=0.1, nu=[0.015, 0.01], points=100),
    "persistent": partial(Beliefs.from_ar1, rho=[0.9, 0.5], nu=[0.1, 0.2], points=30),
    "random MDP": partial(random_mdp, 200, 3),
    "random episodes": partial(random_mdp, 30, 3, ending=0.05),
}


def against_the_limit(name: str, beta: float) -> dict[str, object]:
    """A replica's error, and the widest interval from 16, as multiples of the statistical limit."""
    model, draws = AGAINST_THE_LIMIT[name](beta=beta), 10_000
    truth, limit = fsa.solve(model).v, fsa.statistical_limit(model, draws=draws)
    row: dict[str, object] = {"model": name, "beta": str(beta)}
    for key, solver, oracle in (
        ("root_sa", fsa.RootSA(), model.oracle()),
        ("sample_average", fsa.SampleAverage(), model.oracle()),
        ("stratified", fsa.RootSA(), model.oracle(batch=50, stratified=True)),
    ):
        steps = draws // oracle.batch
        run = fsa.approximate(oracle, solver, steps=steps, replicas=64, engine="fused")
        row[key] = (run.v_replicas - truth).abs().amax(1).mean().item() / limit
    options = {"steps": draws, "replicas": REPLICAS, "confidence": 0.95, "engine": "fused"}
    runs = [fsa.approximate(model.oracle(), seed=seed, **options) for seed in range(3)]
    return row | {"width": sum((run.upper - run.lower).max().item() for run in runs) / 3 / limit}


def at_a_tie(actions: int = 20, seeds: int = 50) -> list[dict[str, object]]:
    """The same number of draws as replicas and as a batch, where all actions are alike."""
    chain = random_mdp(10, 1, beta=0.9).as_primitives()
    model = MDP(
        rewards=chain.reward.expand(-1, actions),
        transitions=chain.kernel.to_dense().repeat_interleave(actions, 0),
        beta=0.9,
    )
    truth, rows = fsa.solve(model).v, []
    for replicas, batch in ((8, 1), (1, 8)):
        oracle, options = model.oracle(batch=batch), {"replicas": replicas, "engine": "fused"}
        runs = [fsa.approximate(oracle, steps=2000, seed=s, **options) for s in range(seeds)]
        error = sum((run.v - truth).abs().max().item() for run in runs) / seeds
        rows.append({"replicas": replicas, "batch": batch, "error": error})
    return rows


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=200)
    parser.add_argument("--steps", type=int, default=2000)
    settings = vars(parser.parse_args())
    torch.set_num_threads(1)
    print_table([study(problem, kind, **settings) for problem in PROBLEMS for kind in KINDS])
    print()
    betas = (0.9, 0.99, 0.9999)
    print_table([against_the_limit(name, beta) for name in AGAINST_THE_LIMIT for beta in betas])
    print()
    print_table(at_a_tie())


if __name__ == "__main__":
    main()
