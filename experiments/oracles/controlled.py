"""Oracles whose samples' law depends on w. Each has its `root` and efficient `covariance`."""

import math

import numpy as np
import torch

import faithful_sa as fsa


def _long_run_variance(oracle, steps=4000, replicas=1000):
    """Simulate the chain at its root, for the variance of a long mean of its residuals."""
    rng, w = np.random.default_rng(0), oracle.root.expand(replicas, -1).clone()
    sample, total = oracle.draw(rng, replicas), 0
    for step in range(-steps // 10, steps):
        sample = oracle.draw_at(w, sample, rng)
        if step >= 0:
            total = total + oracle.apply(sample, w) - w
    return total.T @ total / (steps * replicas)


class ServiceTime(fsa.Oracle):
    """The mean service time m at which an M/M/1 queue's mean wait, m²/(1 − m), is `wait`."""

    def __init__(self, wait=0.5, start=0.2):
        super().__init__(start=[start])
        self._wait, m = wait, (math.sqrt(wait**2 + 4 * wait) - wait) / 2
        variance = m**3 * (2 + 5 * m - 4 * m**2 + m**3) / (1 - m) ** 4  # Daley's formula
        slope = m * (2 - m) / (1 - m) ** 2
        self.root = self.start.new_tensor([m])
        self.covariance = self.start.new_tensor([[variance / slope**2]])

    def draw(self, rng, replicas):
        return np.zeros((replicas, 1))

    def draw_at(self, w, previous, rng):
        service, between = rng.exponential(w.numpy()), rng.exponential(size=previous.shape)
        return np.maximum(previous + service - between, 0)

    def apply(self, wait, w):
        return w + self._wait - torch.from_numpy(wait)


class Metropolis(fsa.Oracle):
    """The log variance of a normal law at which 𝔼x² = 2, sampled by a random-walk Metropolis."""

    def __init__(self):
        super().__init__(start=[0.0])
        self.root = self.start + math.log(2)

    @property
    def covariance(self):
        return _long_run_variance(self) / 2**2

    def draw(self, rng, replicas):
        return torch.zeros(replicas, 1, dtype=torch.float64)

    def draw_at(self, w, previous, rng):
        proposal = previous + 2 * torch.from_numpy(rng.normal(size=previous.shape))
        odds = ((previous**2 - proposal**2) / (2 * w.exp())).exp()
        return torch.where(torch.from_numpy(rng.random(previous.shape)) < odds, proposal, previous)

    def apply(self, x, w):
        return w + 2 - x**2


class Performative(fsa.Oracle):
    """A regression whose outcome reacts to the coefficients in use: y = x·(1 + Bw) + an error."""

    def __init__(self, entries=3):
        super().__init__(start=torch.zeros(entries))
        eye = torch.eye(entries, dtype=torch.float64)
        self._reaction = 0.4 * eye + 0.3 * eye.roll(1, 1)
        inverse = (eye - self._reaction).inverse()
        self.root, self.covariance = inverse.sum(1), inverse @ inverse.T

    def draw(self, rng, replicas):
        return self.draw_at(self.start.expand(replicas, -1), None, rng)

    def draw_at(self, w, previous, rng):
        x = torch.from_numpy(rng.normal(size=w.shape))
        error = torch.from_numpy(rng.normal(size=len(w)))
        return x, (x * (1 + w @ self._reaction.T)).sum(1) + error

    def apply(self, sample, w):
        x, y = sample
        return w + x * (y - (x * w).sum(1))[:, None]


class IsingFields(fsa.Oracle):
    """The fields that give a ring of spins its mean spins, sampled by Gibbs's method.

    The truth comes from a sum over all 2ⁿ configurations.
    """

    def __init__(self, spins=12, coupling=0.3):
        super().__init__(start=torch.zeros(spins))
        self._coupling, self.root = coupling, torch.linspace(-0.5, 0.5, spins).double()
        every = torch.cartesian_prod(*[torch.tensor([-1.0, 1.0]).double()] * spins)
        law = (every @ self.root + coupling * (every * every.roll(1, 1)).sum(1)).softmax(0)
        self._means = law @ every
        self._inverse = ((every.T * law) @ every - torch.outer(self._means, self._means)).inverse()

    @property
    def covariance(self):
        return self._inverse @ _long_run_variance(self, steps=1000) @ self._inverse

    def draw(self, rng, replicas):
        return np.ones((replicas, len(self.start)))

    def draw_at(self, w, previous, rng):
        spins, noise = previous.copy(), rng.logistic(size=previous.shape)
        for half in (slice(0, None, 2), slice(1, None, 2)):  # neighbours take turns
            field = w.numpy() + self._coupling * (np.roll(spins, 1, 1) + np.roll(spins, -1, 1))
            spins[:, half] = np.where(noise < 2 * field, 1.0, -1.0)[:, half]
        return spins

    def apply(self, spins, w):
        return w + self._means - torch.from_numpy(spins)


class Persistence(fsa.Oracle):
    """The coefficient at which an AR(1) with unit shocks has a variance of 4."""

    def __init__(self):
        super().__init__(start=[0.1])
        rho = 0.75**0.5
        long_run, slope = 2 * 4**2 * (1 + rho**2) / (1 - rho**2), 2 * rho / (1 - rho**2) ** 2
        self.root = self.start.new_tensor([rho])
        self.covariance = self.start.new_tensor([[long_run / slope**2]])

    def draw(self, rng, replicas):
        return torch.zeros(replicas, 1, dtype=torch.float64)

    def draw_at(self, w, previous, rng):
        return w * previous + torch.from_numpy(rng.normal(size=w.shape))

    def apply(self, x, w):
        return w + 4 - x**2


PROBLEMS = {
    "an autoregression's persistence": Persistence,
    "a queue's service time": ServiceTime,
    "the same, from an unstable start": lambda: ServiceTime(start=3.0),
    "a Metropolis chain's variance": Metropolis,
    "performative prediction": Performative,
    "12 fields of an Ising ring": IsingFields,
}
