"""Writes an example of each thing that a user can newly store with release 4 (version 0.4.0).

`stored/` was written by `python -m tests.release_4.write` with that version. Never write it again
with a later one: it stands for what users have on disk.
"""

import os
import pickle
import shutil
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

import faithful_sa as fsa
from faithful_sa import train
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from tests.release_2.runs import _cut_off
from tests.release_4 import models

STORED = Path(__file__).parent / "stored"
ORACLES = {
    "named": lambda: models.Normal(start={"mean": 0.0, "scale": 1.0}),
    "constrained": lambda: models.Nonnegative(start=[1.0, 1.0]),
    "controlled": lambda: models.Controlled(start=[0.0]),
}
ROWS = pd.DataFrame({"x": np.arange(100.0)})
OBSERVED = pd.Series({"first": 1.0, "second": 3.0, "third": 5.0})
COVARIANCE = pd.DataFrame(0.01 * np.eye(3), OBSERVED.index, OBSERVED.index)
# Each run's arguments, beside the `_target_` of its model.
RUNS = {
    "data": ("Mean", "+model.start={mean:0.0} data=rows.csv confidence=0.95"),
    "moments": (
        "line",
        "+experiment=method_of_moments study.observed=observed.csv study.covariance=V.csv "
        "~study.start +study.start={intercept:0.5,slope:0.5}",
    ),
    "fluctuations": (
        "labour_market",
        "+experiment=equilibrium study.periods=40 "
        "+study.fluctuations.Z={size:0.02,persistence:0.6}",
    ),
}


def call(name, **options):
    return fsa.approximate(ORACLES[name](), steps=600, replicas=8, confidence=0.99, **options)


def write_checkpoints():
    for name in ORACLES:
        with suppress(KeyboardInterrupt), _cut_off(Checkpoint, "save", 2):
            call(name, checkpoint=STORED / f"{name}.npz", checkpoint_seconds=0)
    np.savez(STORED / "answers.npz", **{name: call(name).table().to_numpy() for name in ORACLES})


def write_pickles():
    steady = fsa.equilibrium(**models.labour_market())
    start = {"intercept": 0.5, "slope": 0.5}
    results = {
        "named": call("named"),
        "data": fsa.approximate(models.Mean(start={"mean": 0.0}), data=ROWS, confidence=0.95),
        "moments": fsa.method_of_moments(models.line, OBSERVED, covariance=COVARIANCE, start=start),
        "solution": steady.solution,
        "fluctuations": steady.fluctuations({"Z": {"size": 0.02, "persistence": 0.6}}, periods=40),
    }
    (STORED / "results.pickle").write_bytes(pickle.dumps(results))


def write_runs():
    ROWS.to_csv("rows.csv", index=False)
    OBSERVED.to_csv("observed.csv")
    COVARIANCE.to_csv("V.csv")
    Path("conf/model").mkdir(parents=True)
    for name, (target, arguments) in RUNS.items():
        Path("conf/model/own.yaml").write_text(f"_target_: {models.__name__}.{target}\n")
        common = f"train --config-dir conf model=own figures=false hydra.run.dir={name}"
        sys.argv = f"{common} {arguments}".split()
        train.main()
        shutil.rmtree(f"{name}/tensorboard")
        Path(name, ".lock").unlink(missing_ok=True)
        summary = Path(name, "summary.json")
        summary.write_text(summary.read_text().replace(str(Path.cwd()), "."))
    shutil.rmtree("conf")


if __name__ == "__main__":
    STORED.mkdir()
    os.chdir(STORED)
    write_checkpoints()
    write_pickles()
    write_runs()
