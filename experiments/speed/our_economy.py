"""The Krusell–Smith economy, from its declaration."""

from collections.abc import Iterator
from functools import partial

import numpy as np

import faithful_sa as fsa
from experiments.economies import krusell_smith
from experiments.speed.problems import Setting

PERIODS, Z, K = 300, 0.8816460975214567, 0.11 / 0.035


def _calibrated():
    changes = {"start": {"patience": 0.98}, "given": {"Z": Z, "K": K}}
    return fsa.equilibrium(**(declared := krusell_smith(500)) | changes), declared


def _calibration() -> np.ndarray:
    return np.array([_calibrated()[0].values["patience"]])


def _jacobians(steady) -> np.ndarray:
    J = {y + x: steady.jacobian(y, x, periods=PERIODS) for y in "sc" for x in "rw"}
    return np.array([J["sr"][10, 10], J["sr"][0, 10], J["cw"][10, 10]])


def _whole() -> np.ndarray:
    calibrated, declared = _calibrated()
    changes = {"household": calibrated.model, "start": {"K": K}, "given": {"Z": Z}}
    steady = fsa.equilibrium(**declared | changes)
    path = steady.transition({"Z": Z * (1 + 0.01 * 0.8 ** np.arange(PERIODS))})
    return path.s.to_numpy()[[0, 5, 20]] - K


def economy(job: str) -> Iterator[Setting]:
    if job == "jacobians":  # of a new steady state each time, since each keeps its Jacobians
        yield Setting("jacobian", lambda seed: partial(_jacobians, _calibrated()[0]))
    else:
        yield Setting(
            "equilibrium", lambda seed: {"calibration": _calibration, "whole": _whole}[job]
        )
