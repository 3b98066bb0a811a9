"""Release 2's checkpoints of runs that a later release would begin in another way.

They were written by running this file with release 2 first on the path. Never write them again.
"""

from contextlib import suppress

import numpy as np
import torch

import faithful_sa as fsa
from faithful_sa.solvers.sampled.checkpoint import Checkpoint
from tests.problems import FOREST_P
from tests.release_2.runs import STORED, _cut_off


def by_next_state():
    return fsa.models.MDP(
        rewards=np.arange(18).reshape(3, 2, 3) % 5, transitions=FOREST_P, beta=0.9
    )


class Regression(fsa.Oracle):
    """Its samples stretch distances, but not so far that ROOT-SA fails."""

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal(size=(2, replicas, 3)))

    def apply(self, sample, w):
        x, noise = sample
        return w + 0.5 * x * (noise[:, :1] + (x * (1 - w)).sum(1, keepdim=True))

    def decode(self, w):
        return w


RUNS = {
    "mean_rewards": lambda: by_next_state().oracle(),
    "mean_rewards_biased": lambda: by_next_state().biased_oracle(),
    "own_oracle": lambda: Regression(start=[0.0] * 3, beta=0.5),
}


def call(name, **options):
    return fsa.approximate(RUNS[name](), steps=1500, replicas=3, **options)


if __name__ == "__main__":
    for name in RUNS:
        with suppress(KeyboardInterrupt), _cut_off(Checkpoint, "save", 3):
            call(name, checkpoint=STORED / f"{name}.npz", checkpoint_seconds=0)
    np.savez(STORED / "sampled_answers.npz", **{name: call(name).v_replicas for name in RUNS})
