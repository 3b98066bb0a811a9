"""Random households, each as a `Program` and with a brute-force solver of its own."""

from dataclasses import dataclass

import numpy as np
import torch

import faithful_sa as fsa

BUDGETS = ("plain", "dear debt", "taxed interest", "fee to save", "fee above a limit", "floor")
UTILITIES = ("log", "CRRA", "CARA", "subsistence")
TOP = 12.0  # of the grid, in units of the typical income


@dataclass(frozen=True)
class Household:
    """Its amounts are in units of the typical income. The `Program` multiplies them by `unit`."""

    budget: str
    utility: str
    curvature: float
    beta: float
    interest: float
    persistence: float
    risk: float
    friction: float  # from 0 to 1: the size of the budget's kink or fee
    unit: float
    points: int
    even_grid: bool

    @classmethod
    def random(cls, seed):
        rng = np.random.default_rng(seed)
        beta = rng.uniform(0.88, 0.95)
        even_grid = bool(rng.random() < 0.3)
        return cls(
            budget=BUDGETS[seed % len(BUDGETS)],
            utility=str(rng.choice(UTILITIES)),
            curvature=rng.uniform(0.5, 4),
            beta=beta,
            interest=rng.uniform(0, 0.6) * (1 / beta - 1),
            persistence=rng.uniform(0.3, 0.9),
            risk=rng.uniform(0.1, 0.25),
            friction=rng.uniform(0.2, 1),
            unit=float(rng.choice([1e-2, 1, 5e4])),
            points=int(rng.integers(100, 160) if even_grid else rng.integers(50, 100)),
            even_grid=even_grid,
        )

    @property
    def limit(self):
        return -0.5 if self.budget == "dear debt" else 0.0

    def income(self):
        log_income, P = fsa.rouwenhorst(3, rho=self.persistence, nu=self.risk)
        return log_income.exp(), P

    def grid(self):
        if self.even_grid:
            return torch.linspace(self.limit, TOP, self.points, dtype=torch.float64)
        return fsa.log_grid(self.limit, TOP, self.points)

    def cash(self, a, y):
        cash = (1 + self.interest) * a + y
        if self.budget == "dear debt":
            return cash + 0.1 * self.friction * a.clamp(max=0)
        if self.budget == "taxed interest":
            return cash - 0.05 * self.friction * (a - 0.7).clamp(min=0)
        return cash.clamp(min=0.7 + 0.2 * self.friction) if self.budget == "floor" else cash

    def reward(self, c, s):
        g = self.curvature
        utility = {
            "log": lambda: c.log(),
            "CRRA": lambda: c ** (1 - g) / (1 - g),
            "CARA": lambda: -(g * (1 - c)).exp() / g,
            "subsistence": lambda: (c + 0.3).log() - 0.2 / c,
        }[self.utility]()
        if self.budget.startswith("fee"):
            threshold = 0.0 if self.budget == "fee to save" else 0.4
            return utility - 0.02 * self.friction * (s > threshold)
        return utility

    def declared(self, choice="s"):
        """The arguments of its `Program`, with savings "s" or consumption "c" as the choice."""
        unit, limit, (y, P) = self.unit, self.unit * self.limit, self.income()
        derived = {"cash": lambda a, y: unit * self.cash(a / unit, y)}
        if choice == "s":
            interval = fsa.Interval(limit, lambda cash: cash)
            derived["c"] = lambda cash, s: cash - s
        else:
            interval = fsa.Interval(0.0, lambda cash: cash - limit)
            derived["s"] = lambda cash, c: cash - c
        return {
            "states": {"y": fsa.Markov(y, P), "a": unit * self.grid()},
            "choices": {choice: interval},
            "derived": derived,
            "reward": lambda c, s: self.reward(c / unit, s / unit),
            "transitions": {"a": lambda s: s},
            "beta": self.beta,
        }

    def brute_force(self, points=900):
        """Return a fine grid, and v and consumption on it, by trying every point as savings."""
        uneven = self.limit + (TOP - self.limit) * np.linspace(0, 1, points) ** 2
        a = torch.from_numpy(np.union1d(uneven, [0.0, 0.4, 0.7]))  # with the kinks and jumps
        y, P = self.income()
        c = self.cash(a, y[:, None])[..., None] - a
        rewards = self.reward(c, a).where(c > 0, -torch.inf)
        v = torch.zeros(len(y), len(a), dtype=torch.float64)
        for _ in range(100):
            improved, best = (rewards + self.beta * (P @ v)[:, None]).max(-1)
            if (improved - v).abs().max() < 1e-8:
                return a.numpy(), v.numpy(), c.gather(-1, best[..., None])[..., 0].numpy()
            earned, v = rewards.gather(-1, best[..., None])[..., 0], improved
            for _ in range(60):
                v = earned + self.beta * (P @ v).gather(1, best)
        raise AssertionError("The brute-force solver did not converge.")
