"""Our side of using a solution: one long path, and the choices of many households."""

from collections.abc import Iterator
from functools import cache

import numpy as np
import torch

import faithful_sa as fsa
from experiments import households
from experiments.speed.problems import Setting

torch.set_num_threads(1)

PERIODS, HOUSEHOLDS, AGES = 10_000, 5000, 60
START = (3, 200)  # the positions of income and of assets


@cache
def solved(household: str) -> tuple[fsa.Program, fsa.Solution]:
    """Return the income fluctuation problem or a variant of it, with its solution."""
    points, changes = 500, {}
    if household == "listed":
        changes = {"choices": {"s": fsa.log_grid(0, 200, points)}, "feasible": lambda c: c > 0}
    elif household == "life cycle":
        changes = {"horizon": AGES}
    elif household == "Epstein–Zin":
        preferences = fsa.EpsteinZin(risk_aversion=2, eis=0.8)
        points, changes = 100, {"reward": lambda c: c, "preferences": preferences}
    elif household == "savings and hours":
        points = 60
        changes = {
            "choices": {"n": fsa.Interval(0.0, 3.0), "s": fsa.Interval(0.0, lambda cash: cash)},
            "derived": {
                "cash": lambda a, z, n, r, w: (1 + r) * a + w * z * n,
                "c": lambda cash, s: cash - s,
            },
            "reward": lambda c, n: c.log() - n**3 / 3,
        }
    model = households.income_fluctuation(points, **changes)
    return model, fsa.solve(model, progress=False)


def some_states(household: str) -> tuple[tuple[np.ndarray, ...], np.ndarray]:
    """Return random positions on the axes of v but the last, and random assets."""
    rng, shape = np.random.default_rng(0), solved(household)[1].v.shape
    positions = tuple(rng.integers(length, size=HOUSEHOLDS) for length in shape[:-1])
    return positions, rng.uniform(0, 50, HOUSEHOLDS)


def long_path(listed: bool) -> Iterator[Setting]:
    model, best = solved("listed" if listed else "savings")
    values = model.as_declaration().values
    start = {"z": values["z"][START[0]], "a": values["a"][START[1]]}

    def run() -> np.ndarray:
        return model.simulate(best, start=start, periods=PERIODS, seed=0)["c"].to_numpy()

    yield Setting("simulate()", lambda seed: run)


def choices_at(household: str) -> Iterator[Setting]:
    (model, best), (positions, assets) = solved(household), some_states(household)
    at = {"z": model.as_declaration().values["z"][positions[-1]], "a": assets}
    if household == "life cycle":
        at["t"] = positions[0]
    yield Setting("policy(at=)", lambda seed: lambda: model.policy(best, at=at)["c"].numpy())
