"""Unfinished checkpoints of release 3, for runs whose default settings have changed since.

They were written by running this file with release 3 first on the path. Never write them again.
"""

from contextlib import suppress

import numpy as np
import torch

import faithful_sa as fsa
from faithful_sa.models.textbook import Logistic
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from tests.release_2.runs import _cut_off
from tests.release_3.checkpoints import STORED


class Ring(fsa.Oracle):
    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal(size=(replicas, 610)))

    def apply(self, x, w):
        return 1 + x + w.roll(1, 1) / 2


class FromTorch(fsa.Oracle):
    def draw(self, rng, replicas):
        return torch.randn(replicas, 1).double()

    def apply(self, x, w):
        return 1 + x + w / 2


RUNS = {
    "warm_up": (lambda: Logistic(2), fsa.RobbinsMonro(step_size=0.5)),
    "restarts": (lambda: Logistic(2), fsa.RootSA(step_size=0.1, horizon=5)),
    "many_entries": (lambda: Ring(start=np.zeros(610)), None),
    "global_generator": (lambda: FromTorch(start=[0.0], beta=0.5), None),
}


def call(name, **options):
    make, solver = RUNS[name]
    return fsa.approximate(make(), solver, steps=1500, **options)


if __name__ == "__main__":
    for name in RUNS:
        with suppress(KeyboardInterrupt), _cut_off(Checkpoint, "save", 2):
            call(name, checkpoint=STORED / f"{name}.npz", checkpoint_seconds=0)
    np.savez(STORED / "other_defaults.npz", **{name: call(name).v for name in RUNS})
