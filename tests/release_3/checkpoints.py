"""Unfinished checkpoints of format version 3, one for each kind of state that it adds.

They were written by running this file with release 3 first on the path. Never write them again.
"""

from contextlib import suppress
from pathlib import Path

import numpy as np

import faithful_sa as fsa
from faithful_sa.models.textbook import Logistic, Quantile, TemporalDifference
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from tests.release_2.runs import _cut_off
from tests.release_2.sampled import by_next_state

STORED = Path(__file__).parent / "stored"
# The oracle, the solver, and the saves after which the run was cut off.
RUNS = {
    "newton": (Logistic, None, 3),
    "newton_with_jumps": (Quantile, None, 3),
    "chain": (TemporalDifference, None, 3),
    "chain_in_its_check": (TemporalDifference, None, 7),
    "gain": (Logistic, fsa.RobbinsMonro(), 3),
    "drawn_rewards": (lambda: by_next_state().oracle(), None, 3),
}


def call(name, **options):
    make, solver, _ = RUNS[name]
    return fsa.approximate(make(), solver, steps=1500, replicas=8, confidence=0.9, **options)


def answer(run):
    return np.stack([run.lower, run.v, run.upper])


if __name__ == "__main__":
    for name, (_, _, saves) in RUNS.items():
        with suppress(KeyboardInterrupt), _cut_off(Checkpoint, "save", saves):
            call(name, checkpoint=STORED / f"{name}.npz", checkpoint_seconds=0)
    np.savez(STORED / "checkpoint_answers.npz", **{name: answer(call(name)) for name in RUNS})
