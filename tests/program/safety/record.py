"""What release 3 computed and drew for each kind of `Program`, through the public calls alone.

The record was written by running this file with release 3 first on the path. Never write it again:
seeded results and checkpoints depend on the order in which random numbers are used.
"""

import warnings
from pathlib import Path

import numpy as np
import torch
from torch.distributions import Normal

import faithful_sa as fsa

STORED = Path(__file__).parent / "release_3.npz"
GRID = torch.linspace(0, 4, 9, dtype=torch.float64)
START = {"z": 0.0, "a": 1.0}
SHOCK = ([-0.2, 0.0, 0.3], [0.3, 0.5, 0.2])


def saver(listed, **changes):
    declared = {
        "states": {
            "z": fsa.Markov(*fsa.rouwenhorst(3, rho=0.7, nu=0.3)),
            "a": GRID if listed else fsa.log_grid(0, 12, 16),
        },
        "choices": {"s": GRID if listed else fsa.Interval(0.0, lambda cash: cash)},
        "parameters": {"r": 0.02, "wage": 1.0},
        "derived": {
            "cash": lambda a, z, r, wage: (1 + r) * a + wage * z.exp(),
            "c": lambda cash, s: cash - s,
        },
        "reward": lambda c: c.log(),
        "feasible": (lambda c: c > 0) if listed else None,
        "transitions": {"a": lambda s: s},
        "beta": 0.92,
    }
    return fsa.Program(**declared | changes)


def working(listed, **changes):
    return saver(
        listed,
        choices={
            "job": ["home", "work"],
            "s": GRID if listed else fsa.Interval(0.0, lambda cash: cash),
        },
        derived={
            "cash": lambda a, z, job: 1.02 * a + 0.4 + z.exp() * (job == "work"),
            "c": lambda cash, s: cash - s,
        },
        reward=lambda c, job: c.log() - 0.7 * (job == "work"),
        **changes,
    )


def moving_chances(z, s):
    up = 0.2 + 0.1 * z + 0.1 * s / (1 + s)
    return [0.6 - up, 0.4, up]


_NOISE = {"noise": {"e": SHOCK}, "transitions": {"a": lambda s, e: 0.9 * s * (1 + e) + 0.3 + e}}
_SEEN = {"reward": lambda c, e: e.exp() * c.log()}
_FEATURES = {
    "plain": {},
    "horizon": {"horizon": 5, "terminal": lambda a: (1 + a).log()},
    "shock": {"shocks": {"e": SHOCK}, **_SEEN},
    "continuous shock": {"shocks": {"e": Normal(0.0, 0.2)}, **_SEEN},
    "noise": _NOISE,
    "ends": {"ends": lambda z: 0.1 + 0.05 * z},
    "moving beta": {"beta": lambda z: 0.9 + 0.02 * z},
    "moving chances": {"states": {"z": fsa.Markov([-0.4, 0.0, 0.4], moving_chances), "a": GRID}},
    "Epstein-Zin": {"reward": lambda c: c, "preferences": fsa.EpsteinZin(risk_aversion=5, eis=0.7)},
    "risk-sensitive": {"preferences": fsa.RiskSensitive(theta=0.5)},
    "risk-sensitive, horizon": {"preferences": fsa.RiskSensitive(theta=0.5), "horizon": 4},
}
MODELS = {
    f"{kind}, {name}": lambda kind=kind, changes=changes: saver(kind == "list", **changes)
    for kind in ("list", "interval")
    for name, changes in _FEATURES.items()
} | {
    "list, taste shocks": lambda: working(True, taste_shock_scale=0.2),
    "interval, taste shocks": lambda: working(False, taste_shock_scale=0.2),
    "list, continuous noise": lambda: saver(
        True, noise={"e": Normal(0.0, 0.1)}, transitions={"a": lambda s, e: s * e.exp()}
    ),
    "list, undiscounted": lambda: saver(True, beta=1.0, ends=lambda: 0.15),
    "list, possible": lambda: saver(True, horizon=4, possible=lambda a, t: (t > 0) | (a <= 2)),
}


def _numbers(frame):
    return frame.replace({"home": 0, "work": 1}).to_numpy(float)


def best_of(name, model):
    if "continuous" in name:
        return fsa.approximate(model.oracle(batch=4), steps=6, seed=1)
    return fsa.solve(model)


def solution(name):
    """The values, policy, distribution and seeded paths of one model."""
    model = MODELS[name]()
    best = best_of(name, model)
    shock = {"e": 0.0} if name.endswith("shock") else {}
    found = {
        "v": best.v,
        "policy": model.policy(best)["c"],
        "between": model.policy(best, at={"z": 0.0, "a": [0.1, 0.77, 1.9]} | shock)["c"],
        "paths": _numbers(model.simulate(best, start=START, periods=5, paths=3, seed=7)),
        "long path": _numbers(model.simulate(best, start=START, periods=90, seed=8))[::6],
    }
    if "continuous" not in name:
        entrants = torch.zeros(best.v.shape[:2] if shock else best.v.shape[-2:])
        entrants[:, 0] = 1
        found["distribution"] = model.distribution(best, entrants=entrants)
    return found


def draws(name):
    """A short seeded run on each oracle of one model."""
    model, listed = MODELS[name](), name.startswith("list")
    oracles = {"oracle": model.oracle(batch=2)}
    if listed:
        oracles["stratified"] = model.oracle(batch=3, stratified=True)
        oracles["biased"] = model.biased_oracle(batch=2)
    options = {"steps": 20 if listed else 3, "replicas": 2, "seed": 3, "engine": "torch"}
    return {kind: fsa.approximate(oracle, **options).w for kind, oracle in oracles.items()}


def fit(name):
    model = fsa.Program(
        states={"x": fsa.Continuous()},
        noise={"e": Normal(0.0, 1.0)},
        choices={"stop": [0, 1]},
        reward=lambda x, stop: stop * x[..., 0],
        transitions={"x": lambda x, e: 0.8 * x + e[..., None]},
        ends=lambda stop: stop == 1,
        beta=0.8,
        horizon=3 if name == "horizon" else None,
    )
    run = fsa.fit(model, start={"x": [0.0]}, network="linear", effort=0.02, seed=2)
    return {
        "bracket": [run.lower, run.upper],
        "v": run.v({"x": [[-1.0], [0.2]]}),
        "paths": _numbers(run.simulate(periods=3, paths=4, seed=1)),
    }


def economy(name):
    steady = fsa.equilibrium(
        MODELS[name](),
        start={"r": 0.02},
        conditions={"assets": lambda s, r: s - 1 + 10 * r},
    )
    path = steady.transition({"wage": 1 + 0.02 * 0.5 ** torch.arange(8)})
    return {
        "r": steady.values["r"],
        "jacobian": steady.jacobian("c", "r", periods=4),
        "path": path[["r", "c", "s"]].to_numpy(),
    }


CASES = [
    *((work, name) for work in (solution, draws) for name in MODELS),
    *((fit, name) for name in ("horizon", "no horizon")),
    *((economy, f"interval, {name}") for name in ("plain", "noise", "Epstein-Zin")),
]


def outputs(work, name):
    with warnings.catch_warnings(action="ignore"):  # the grids are coarse, and the runs short
        found = work(name)
    return {f"{work.__name__}: {name}: {key}": np.asarray(x, float) for key, x in found.items()}


if __name__ == "__main__":
    np.savez_compressed(STORED, **{k: x for case in CASES for k, x in outputs(*case).items()})
