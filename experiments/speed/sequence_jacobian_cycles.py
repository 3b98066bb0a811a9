"""General-equilibrium Jacobians and the likelihood of aggregate series, in sequence-jacobian.

It is asked only for the Jacobians that it needs, and its likelihood starts from finished ones.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np
from sequence_jacobian import estimation

from experiments.calibrations import Hank
from experiments.speed import aggregate_risk, sequence_jacobian_households, sequence_jacobian_runs
from experiments.speed.aggregate_risk import PERIODS
from experiments.speed.problems import Setting


def _krusell_smith():
    """Return a function that gives the four Jacobians, from a steady state that is found now."""
    model, names = sequence_jacobian_runs.MODEL, ["C", "A", "r", "w"]
    steady = sequence_jacobian_runs.calibrated("brentq")

    def jacobians() -> list[np.ndarray]:
        household = sequence_jacobian_runs.HOUSEHOLD
        Js = {household.name: household.jacobian(steady, ["r", "w"], ["A", "C"], T=PERIODS)}
        G = model.solve_jacobian(steady, ["K"], ["capital"], ["Z"], names, T=PERIODS, Js=Js)
        return [G[name]["Z"] for name in names]

    return jacobians


def _hank():
    peer, names = sequence_jacobian_households, ["Y", "pi", "w", "r"]
    steady = peer.HANK.steady_state(
        peer.worker_inputs(500) | {"rstar": Hank.r, "pi": 0.0, "Y": 1.0}
    )

    def jacobians() -> list[np.ndarray]:
        J = peer.WORKER.jacobian(steady, ["r", "w", "transfer"], ["A", "LABOUR"], T=PERIODS)
        unknowns, targets = ["w", "Y", "pi"], ["bonds", "work", "phillips"]
        Js = {peer.WORKER.name: J}
        G = peer.HANK.solve_jacobian(steady, unknowns, targets, ["rstar"], names, T=PERIODS, Js=Js)
        return [G[name]["rstar"] for name in names]

    return jacobians


def general_jacobians(economy: str) -> Iterator[Setting]:
    jacobians = {"Krusell–Smith": _krusell_smith, "HANK": _hank}[economy]()
    yield Setting("solve_jacobian", lambda seed: lambda: aggregate_risk.sample_of(jacobians()))


def _log_likelihood(jacobians: list[np.ndarray], data: np.ndarray) -> np.ndarray:
    path = aggregate_risk.PERSISTENCE ** np.arange(PERIODS)
    responses = np.stack([J @ path for J in jacobians], 1)[..., None]
    covariances = estimation.all_covariances(responses, np.array([aggregate_risk.SIZE]))
    found = estimation.log_likelihood(data, covariances, aggregate_risk.MEASUREMENT_ERRORS)
    return np.array(found - data.size * np.log(2 * np.pi) / 2)  # it leaves the constant out


def likelihood() -> Iterator[Setting]:
    run = partial(_log_likelihood, _krusell_smith()(), aggregate_risk.deviations())
    yield Setting("log_likelihood", lambda seed: run)
