"""The savings model with Epstein–Zin preferences, from its declaration to its proved bound."""

from collections.abc import Iterator

import numpy as np

import faithful_sa as fsa
from experiments.speed import problems
from experiments.speed.problems import Setting


def recursive(
    points: int, incomes: int, gamma: float, psi: float, beta: float
) -> Iterator[Setting]:
    grid, z, P = problems.household(points, incomes)

    def run() -> np.ndarray:
        model = fsa.Program(
            states={"wealth": grid, "z": fsa.Markov(z, P)},
            choices={"savings": grid},
            derived={"c": lambda wealth, z, savings: 1.01 * wealth + z.exp() - savings},
            reward=lambda c: c,
            feasible=lambda c: c > 0,
            transitions={"wealth": lambda savings: savings},
            beta=beta,
            preferences=fsa.EpsteinZin(risk_aversion=gamma, eis=psi),
        )
        return fsa.solve(model, tol=1e-6, progress=False).v.numpy()

    yield Setting("Program, solve()", lambda seed: run)
