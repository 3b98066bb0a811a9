"""Calls whose checkpoints release 1 took mid-run, and whose answers it then gave.

`stored/` was written by running this file with release 1 (d3a190f) first on the path. Never write
it again with a later one: it stands for what users have on disk.
"""

import pickle
from pathlib import Path

import numpy as np

import faithful_sa as fsa
from tests.problems import FOREST_P, FOREST_R, forest, forest_simulator, persistent

STORED = Path(__file__).parent / "stored"


def _ending():
    rewards = np.where([[0, 1], [0, 0], [0, 0]], -np.inf, FOREST_R)
    return fsa.models.MDP(
        rewards=rewards, transitions=0.9 * np.array(FOREST_P), termination=0.1, beta=0.99
    )


def _beliefs():
    return persistent(beta=0.98, points=5)


_SOLVERS = {
    "root_sa": fsa.RootSA(),
    "algorithm_1": fsa.RootSA(a0=20.0, restarts=0),
    "robbins_monro": fsa.RobbinsMonro(),
    "variance_reduced": fsa.VarianceReduced(),
    "sample_average": fsa.SampleAverage(),
}
_ORACLES = {
    "biased": lambda: _beliefs().biased_oracle(),
    "ending": lambda: _ending().oracle(batch=3),
    "stratified": lambda: forest().oracle(batch=4, stratified=True),
    "simulator": lambda: forest_simulator().oracle(),
    "game": lambda: fsa.models.examples.sparse_game(first_states=2, second_states=3).oracle(),
    "option": lambda: fsa.models.examples.real_option(points=2, shock_points=2).oracle(),
    "assets": lambda: fsa.models.examples.asset_panel(points=3, shock_points=2).oracle(),
}
_USUAL = {"steps": 3000, "replicas": 3}

# The oracle, the solver, the budget, and the save after which the run was cut off.
RUNS = {
    **{name: (lambda: _beliefs().oracle(), s, _USUAL, 7) for name, s in _SOLVERS.items()},
    **{name: (make, None, _USUAL, 5) for name, make in _ORACLES.items()},
    "pooled_simulator": (_ORACLES["simulator"], fsa.SampleAverage(), _USUAL, 5),
    "in_the_interval": (_ORACLES["stratified"], None, _USUAL | {"confidence": 0.999}, 13),
    "to_an_accuracy": (
        lambda: forest(0.98).oracle(),
        None,
        {"tol": 0.8, "replicas": 8, "confidence": 0.999},
        30,
    ),
}


def call(name, **options):
    make, solver, budget, _ = RUNS[name]
    return fsa.approximate(make(), solver, **budget, **options)


def _write():
    from unittest.mock import patch

    from faithful_sa.files.checkpoint import Checkpoint

    answers, save = {}, Checkpoint.save
    for name, (*_, last) in RUNS.items():
        saves = iter(range(last - 1))

        def cut_off(*arguments, saves=saves):
            save(*arguments)
            if next(saves, None) is None:
                raise InterruptedError

        try:
            with patch.object(Checkpoint, "save", cut_off):
                call(name, checkpoint=STORED / f"{name}.npz", checkpoint_seconds=0)
        except InterruptedError:
            answers[name] = call(name).v_replicas.numpy()
    np.savez(STORED / "answers.npz", **answers)
    results = [fsa.solve(forest()), fsa.solve(fsa.models.examples.real_option(points=2))]
    results += [call("root_sa"), call("sample_average")]
    (STORED / "results.pickle").write_bytes(pickle.dumps(results))


if __name__ == "__main__":
    _write()
