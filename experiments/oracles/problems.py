"""Oracles beyond the package's textbook ones. Each has its `root` and efficient `covariance`."""

import math

import numpy as np
import scipy.special
import scipy.stats
import torch

import faithful_sa as fsa


def _rotation(entries):
    return torch.from_numpy(scipy.stats.ortho_group.rvs(entries, random_state=0))


class Rescaled(fsa.Oracle):
    """Another problem in new units: its w is A⁻¹(w − shift), and its residual is times slope · A⁻ᵀ.

    A has random axes, and gives the Jacobian a further condition number of `condition`.
    """

    def __init__(self, inner, size=1.0, slope=1.0, condition=1.0, shift=0.0):
        super().__init__(start=inner.start)
        entries = len(inner.start)
        A = size * torch.logspace(0, math.log10(condition) / 2, entries, dtype=torch.float64).diag()
        A = _rotation(entries) @ A @ _rotation(entries) if condition > 1 else A
        self._inner, self._back, self._shift, self._slope = (
            inner,
            A.inverse(),
            shift,
            slope * size**2,
        )
        self.root, self.covariance = A @ inner.root + shift, A @ inner.covariance @ A.T

    def draw(self, rng, replicas):
        return self._inner.draw(rng, replicas)

    def apply(self, sample, w):
        u = (w - self._shift) @ self._back.T
        return w + self._slope * (self._inner.apply(sample, u) - u) @ self._back


class MedianRegression(fsa.Oracle):
    """y = Σx + a Cauchy error, with a constant among the regressors."""

    def __init__(self, entries=4):
        super().__init__(start=torch.zeros(entries))
        self.root, self.covariance = (
            self.start + 1,
            (math.pi / 2) ** 2 * torch.eye(entries).double(),
        )

    def draw(self, rng, replicas):
        x = rng.normal(size=(replicas, len(self.start)))
        x[:, 0] = 1
        return torch.from_numpy(x), torch.from_numpy(x.sum(1) + rng.standard_cauchy(replicas))

    def apply(self, sample, w):
        x, y = sample
        return w + x * (0.5 - (y <= (x * w).sum(1)).double())[:, None]


class Shortfall(fsa.Oracle):
    """The value at risk and the expected shortfall of an exponential loss, at 95%."""

    def __init__(self, mean=100.0, tail=0.05):
        super().__init__(start=[0.0, 0.0])
        self._mean, self._tail = mean, tail
        self.root = self.start.new_tensor([0, mean]) - mean * math.log(tail)
        odds = (1 - tail) / tail
        self.covariance = mean**2 * self.start.new_tensor([[odds, odds], [odds, 2 / tail - 1]])

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.exponential(self._mean, replicas))

    def apply(self, loss, w):
        at_risk = w[:, 0]
        shortfall = at_risk + (loss - at_risk).clamp(min=0) / self._tail
        return torch.stack([at_risk + (loss > at_risk).double() - self._tail, shortfall], 1)


class Instruments(fsa.Oracle):
    """Instrumental variables. The Jacobian is a rotation, so plain iteration does not converge."""

    def __init__(self, entries=3):
        super().__init__(start=torch.zeros(entries))
        self._first_stage = -_rotation(entries).numpy()
        self.root, self.covariance = self.start + 2, torch.eye(entries).double()

    def draw(self, rng, replicas):
        z, error = rng.normal(size=(replicas, len(self.start))), rng.normal(size=(replicas, 1))
        x = z @ self._first_stage + error
        return {"z": z, "x": x, "y": 2 * x.sum(1, keepdims=True) + error}

    def apply(self, sample, w):
        z, x, y = (torch.from_numpy(sample[name]) for name in "zxy")
        return w + z * (y - (x * w).sum(1, True))


class GammaFit(fsa.Oracle):
    """The score of a gamma law in its shape and rate, which must both stay positive."""

    def __init__(self, shape=3.0, rate=0.005):
        super().__init__(start=[1.0, 1.0])
        self._shape, self._rate = shape, rate
        information = [[scipy.special.polygamma(1, shape), -1 / rate], [-1 / rate, shape / rate**2]]
        self.root = self.start.new_tensor([shape, rate])
        self.covariance = torch.from_numpy(np.linalg.inv(information))

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.gamma(self._shape, 1 / self._rate, replicas))

    def apply(self, x, w):
        shape, rate = w.T
        return w + torch.stack([(rate * x).log() - shape.digamma(), shape / rate - x], 1)


class Queue(fsa.Oracle):
    """The mean wait in an M/M/1 queue that begins empty, in mean times of service."""

    def __init__(self, load=0.7):
        super().__init__(start=[0.0])
        self._load, self.root = load, self.start + load / (1 - load)
        variance = load * (2 + 5 * load - 4 * load**2 + load**3) / (1 - load) ** 4
        self.covariance = self.start.new_full((1, 1), variance)

    def draw(self, rng, replicas):
        return np.zeros((replicas, 1))

    def draw_after(self, previous, rng, replicas):
        service, between = rng.exponential(size=(2, replicas, 1))
        return np.maximum(previous + service - between / self._load, 0)

    def apply(self, wait, w):
        return torch.from_numpy(wait)


class LinearTD(fsa.Oracle):
    """TD(0) with random features, along a lazy random walk on a ring that starts at one state."""

    def __init__(self, states=12, entries=4, discount=0.95):
        super().__init__(start=torch.zeros(entries))
        rng, eye = np.random.default_rng(0), np.eye(states)
        features, rewards = rng.normal(size=(states, entries)), rng.normal(size=states)
        features[:, 0] = 1
        P = (eye + np.roll(eye, 1, 1) + np.roll(eye, -1, 1)) / 3
        A = features.T @ (eye - discount * P) @ features / states
        root = np.linalg.solve(A, features.T @ rewards / states)
        v = features @ root
        g = features[:, None] * (rewards[:, None] + discount * v - v[:, None])[..., None]
        # With the solution h of Poisson's equation, g + h(next) − h(now) is uncorrelated.
        h = np.linalg.solve(eye - P + 1 / states, np.einsum("st,sti->si", P, g))
        noise = g + h - h[:, None]
        spread = np.linalg.solve(A, np.einsum("st,sti,stj->ij", P / states, noise, noise))
        self.root, self.covariance = map(torch.from_numpy, (root, np.linalg.solve(A, spread.T)))
        self._features, self._rewards = torch.from_numpy(features), torch.from_numpy(rewards)
        self._discount = discount

    def draw(self, rng, replicas):
        return self.draw_after((None, np.zeros(replicas, int)), rng, replicas)

    def draw_after(self, previous, rng, replicas):
        return previous[1], (previous[1] + rng.integers(-1, 2, replicas)) % len(self._rewards)

    def apply(self, sample, w):
        now, then = (self._features[state] for state in sample)
        error = self._rewards[sample[0]] + ((self._discount * then - now) * w).sum(1)
        return w + now * error[:, None]


class Ties(fsa.Oracle):
    """Q-learning where actions differ by `gap` in their mean reward. `root` is that of v."""

    def __init__(self, states=3, actions=8, gap=0.0, discount=0.9, beta=None):
        super().__init__(start=torch.zeros(states, actions), beta=beta)
        self._means, self._discount = -gap * torch.arange(actions), discount
        self.root = torch.zeros(states).double()
        ahead = torch.eye(states).double() + discount / (1 - discount) / states
        self.covariance = ahead @ ahead.T  # as if the best actions were known

    def draw(self, rng, replicas):
        shape = (replicas, *self.start.shape)
        following = rng.integers(len(self.start), size=shape)
        return torch.from_numpy(rng.normal(size=shape)), torch.from_numpy(following)

    def apply(self, sample, w):
        noise, following = sample
        ahead = self.decode(w).gather(1, following.flatten(1)).view_as(w)
        return self._means + noise + self._discount * ahead

    def decode(self, w):
        return w.amax(-1)
