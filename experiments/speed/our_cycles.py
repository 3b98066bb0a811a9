"""General-equilibrium Jacobians and the likelihood of aggregate series, from declarations."""

from collections.abc import Iterator
from functools import partial

import numpy as np
import pandas as pd

import faithful_sa as fsa
from experiments import economies
from experiments.calibrations import Hank
from experiments.speed import aggregate_risk
from experiments.speed.problems import Setting

SERIES = ["c", "s", "r", "w"]


def _krusell_smith():
    return fsa.equilibrium(**economies.krusell_smith(500))


def _krusell_smith_by_savings():
    """Date capital by when it is saved, as sequence-jacobian does, and so not by assets."""
    r, w = economies.FIRM["r"], economies.FIRM["w"]
    firm = {"r": lambda K_lag, Z: r(K_lag, Z), "w": lambda K_lag, Z: w(K_lag, Z)}
    changes = {"derived": firm, "conditions": {"capital": lambda s, K: s - K}}
    return fsa.equilibrium(**economies.krusell_smith(500) | changes)


def _hank():
    household = economies.hank_calibration(500)["household"]
    calibrated = household.given(patience=Hank.patience, disutility=Hank.disutility)
    return fsa.equilibrium(**economies.hank(calibrated))


def general_jacobians(economy: str, by_assets: bool = False) -> Iterator[Setting]:
    solved, names, shock = {
        "Krusell–Smith": (_krusell_smith if by_assets else _krusell_smith_by_savings, SERIES, "Z"),
        "HANK": (_hank, ["Y", "pi", "w", "r"], "rstar"),
    }[economy]

    def run(steady) -> np.ndarray:
        jacobian = partial(steady.jacobian, periods=aggregate_risk.PERIODS, general=True)
        return aggregate_risk.sample_of([jacobian(name, shock) for name in names])

    # Each run gets a new steady state, since a steady state keeps its Jacobians.
    yield Setting("jacobian", lambda seed: partial(run, solved()))


def likelihood() -> Iterator[Setting]:
    """Time one trial of an estimation, from the shock's numbers to the likelihood."""
    steady = _krusell_smith()
    levels = aggregate_risk.deviations() + [steady.values[name] for name in SERIES]
    data = pd.DataFrame(levels, columns=SERIES)
    errors = dict(zip(SERIES, aggregate_risk.MEASUREMENT_ERRORS, strict=True))
    shocks = {"Z": {"size": aggregate_risk.SIZE, "persistence": aggregate_risk.PERSISTENCE}}

    def run() -> np.ndarray:
        cycles = steady.fluctuations(shocks, periods=aggregate_risk.PERIODS)
        return cycles.log_likelihood(data, errors).numpy()

    yield Setting("log_likelihood", lambda seed: run)
