"""Oracles as users write them."""

from dataclasses import dataclass

import numpy as np
import torch

import faithful_sa as fsa
from faithful_sa.solvers.sampled.checkpoint import Checkpoint


class Given(fsa.Oracle):
    """T̂w = function(x, w), where x is standard normal and shaped like w unless `draw` says else."""

    def __init__(self, function, start=(0.0,), beta=None, draw=None, decode=None):
        super().__init__(start=start, beta=beta)
        self.apply = function
        self._draw = draw or (lambda rng, replicas: rng.normal(size=(replicas, *self.start.shape)))
        self.decode = decode or self.decode

    def draw(self, rng, replicas):
        return torch.from_numpy(self._draw(rng, replicas))

    def apply(self, sample, w):
        raise NotImplementedError


def quantile(beta=0.82):
    return Given(lambda x, w: w + 0.9 - (x <= w).double(), beta=beta)


def least_squares(beta=0.5, entries=20):
    def apply(sample, w):
        error, x = sample[:, :1], sample[:, 1:]
        return w + 0.5 * x * (error + (x * (1 - w)).sum(1, True))

    return Given(apply, np.zeros(entries), beta, lambda rng, n: rng.normal(size=(n, entries + 1)))


def halving(beta=0.5, **options):
    """Its root is 2, and one draw's efficient error is 2 too."""
    return Given(lambda x, w: w / 2 + 1 + x, beta=beta, **options)


@dataclass(frozen=True)
class Weather:
    level: np.ndarray
    day: int


class Autoregression(fsa.Oracle):
    """The mean of an AR(1) chain, which is 3. Its samples cannot be joined, for their day."""

    def __init__(self, rho=0.8):
        super().__init__(start=[0.0])
        self.rho = rho

    def draw(self, rng, replicas):
        return Weather(rng.normal(size=(replicas, 1)) / (1 - self.rho**2) ** 0.5, 0)

    def draw_after(self, previous, rng, replicas):
        return Weather(self.rho * previous.level + rng.normal(size=(replicas, 1)), previous.day + 1)

    def apply(self, sample, w):
        return 3 + torch.from_numpy(sample.level)


class RunningMean(fsa.solvers.base.StochasticSolver):
    """A solver as a user would write it: Robbins–Monro with steps of 1/t."""

    def init(self, oracle, w):
        return {"w": w}

    def step(self, oracle, state, sample, t):
        state["w"] += (oracle.apply(sample, state["w"]) - state["w"]) / t


def resumed_after_every_save(run, folder, monkeypatch):
    """Return the result of `run`, which is cut off each time that it saves a checkpoint."""
    save, cuts = Checkpoint.save, 0

    def save_and_stop(*arguments):
        save(*arguments)
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(Checkpoint, "save", save_and_stop)
        while True:
            try:
                result = run(checkpoint=folder / "run.npz", checkpoint_seconds=0)
                break
            except KeyboardInterrupt:
                cuts += 1
    assert cuts > 1
    return result
