"""What a user can store with release 2 (version 0.2.0), each taken mid-run if it can be.

`stored/` was written by `python -m tests.release_2.runs` with that version. Never write it again
with a later one: it stands for what users have on disk.
"""

import json
import os
import pickle
import shutil
import sys
from contextlib import suppress
from functools import partial
from pathlib import Path
from unittest.mock import patch

import numpy as np
import pandas as pd
import scipy.stats

import faithful_sa as fsa
from faithful_sa import train
from faithful_sa.fitting import storage
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from tests.problems import FOREST_P, FOREST_R, forest, forest_simulator, persistent

STORED = Path(__file__).parent / "stored"


def shop():
    return fsa.Program(
        states={"stock": range(4)},
        choices={"order": range(3)},
        noise={"d": scipy.stats.poisson(1)},
        reward=lambda stock, order, d: stock.minimum(d) - 0.3 * order,
        transitions={"stock": lambda stock, order, d: (stock - d + order).clamp(0, 3)},
        beta=0.95,
    )


def search():
    return fsa.Program(
        states={"z": fsa.Markov([0.5, 1.0], [[0.8, 0.2], [0.3, 0.7]])},
        shocks={"offer": scipy.stats.expon()},
        choices={"accept": [0, 1]},
        reward=lambda z, offer, accept: accept * z * offer,
        ends=lambda accept: accept == 1,
        beta=0.9,
    )


def put():
    return fsa.Program(
        states={"price": fsa.Continuous(1)},
        noise={"e": scipy.stats.norm([0.0])},
        choices={"sell": [0, 1]},
        reward=lambda price, sell: sell * (40 - price[..., 0]).clamp(min=0),
        transitions={"price": lambda price, e: price * (0.01 + 0.1 * e).exp()},
        ends=lambda sell: sell == 1,
        beta=0.985,
        horizon=4,
    )


def _episodes():
    return fsa.models.MDP(
        rewards=FOREST_R, transitions=0.9 * np.array(FOREST_P), termination=0.1, beta=1
    )


def _patient():
    return persistent(beta=0.9999, points=5).oracle()


_USUAL = {"steps": 2000, "replicas": 3}
# The oracle, the solver, the budget, and the save after which the run was cut off.
RUNS = {
    "level": (_patient, fsa.RootSA(), _USUAL, 5),
    "robbins_monro": (_patient, fsa.RobbinsMonro(), _USUAL, 5),
    "variance_reduced": (_patient, fsa.VarianceReduced(), _USUAL, 5),
    "fused": (_patient, fsa.SampleAverage(), _USUAL | {"engine": "fused"}, 5),
    "undiscounted": (lambda: _episodes().oracle(), None, _USUAL, 5),
    "simulator": (lambda: forest_simulator().oracle(), None, _USUAL, 5),
    "program": (lambda: shop().oracle(batch=2), None, _USUAL, 5),
    "continuous_shocks": (lambda: search().oracle(batch=4, stratified=True), None, _USUAL, 5),
    "to_an_accuracy": (lambda: forest(0.98).oracle(), None, {"tol": 2, "confidence": 0.99}, 7),
}
_DECLARED = ["model=savings", "model.points=4", "model.incomes=2", "steps=1000", "replicas=2"]
COMMANDS = {
    "declared": _DECLARED,
    "learn": ["+experiment=learn", "study.data=log.csv", "study.beta=0.5"],
    "likelihood": ["+experiment=maximum_likelihood", "study.data=panel.csv", "model.states=2"],
}


def call(name, **options):
    make, solver, budget, _ = RUNS[name]
    return fsa.approximate(make(), solver, **budget, **options)


def fit(**options):
    return fsa.fit(put(), start={"price": 36.0}, effort=0.002, **options)


def _cut_off(owner, name, last):
    """Let `last` saves through, and then stop."""
    saves, save = iter(range(last - 1)), getattr(owner, name)

    def counted(*arguments):
        save(*arguments)
        if next(saves, None) is None:
            raise KeyboardInterrupt

    return patch.object(owner, name, counted)


def _command(folder, arguments):
    sys.argv = [
        "train",
        *arguments,
        "figures=false",
        "tensorboard=false",
        f"hydra.run.dir={folder}",
    ]
    with suppress(SystemExit):
        train.main()
    summary = json.loads((path := Path(folder, "summary.json")).read_text())
    summary["origin"]["cwd"] = "."
    path.write_text(json.dumps(summary, indent=2) + "\n")
    Path(folder, ".lock").unlink()
    shutil.rmtree(Path(folder, ".hydra"), ignore_errors=True)


def _write():
    STORED.mkdir()
    os.chdir(STORED)
    answers = {}
    for name, (*_, last) in RUNS.items():
        with suppress(KeyboardInterrupt), _cut_off(Checkpoint, "save", last):
            call(name, checkpoint=f"{name}.npz", checkpoint_seconds=0)
        answers[name] = call(name).v_replicas.numpy()
    np.savez("answers.npz", **answers)
    Path("results.pickle").write_bytes(pickle.dumps([fsa.solve(shop()), call("program")]))

    every_step = patch.object(sys.modules["faithful_sa.fitting.fit"], "_SAVE_EVERY", -1)
    with suppress(KeyboardInterrupt), every_step, _cut_off(storage, "write", 3):
        fit(checkpoint="unfinished_fit.npz")

    rows = [
        ("a", "stay", 1.0, "a"),
        ("a", "go", 0.0, "b"),
        ("b", "stay", 3.0, "b"),
        ("b", "go", 0.0, "a"),
    ]
    log = pd.DataFrame(rows * 10, columns=["state", "action", "reward", "next_state"])
    log.to_csv("log.csv", index=False)
    panel = [(0, 0)] * 9 + [(0, 1)] + [(1, 0)] * 7 + [(1, 1)] * 3
    pd.DataFrame(panel, columns=["state", "action"]).to_csv("panel.csv", index=False)
    buses = partial(fsa.models.examples.bus_engine, states=2)
    estimation = fsa.maximum_likelihood(buses, "panel.csv", start={"rc": 1.0, "theta": 1.0})
    learned = fsa.learn("log.csv", beta=0.5)
    Path("from_records.pickle").write_bytes(pickle.dumps((learned, estimation)))
    for name, arguments in COMMANDS.items():
        _command(name, arguments)
    with _cut_off(Checkpoint, "save", 2):
        _command("interrupted", [*_DECLARED, "checkpoint_seconds=0"])


if __name__ == "__main__":
    _write()
