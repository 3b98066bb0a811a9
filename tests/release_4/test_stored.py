"""What release 4 newly stores opens whole, and holds its closed forms."""

import pickle
import shutil

import numpy as np
import pandas as pd
import pytest

import faithful_sa as fsa
from faithful_sa.core import archive
from tests.problems import close
from tests.release_4.models import worker
from tests.release_4.write import ORACLES, ROWS, STORED, call

HOURS_DEVIATION = 0.02 / (1 - 0.6**2) ** 0.5 / 2  # half of that of an AR(1)


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((STORED / "results.pickle").read_bytes())


@pytest.mark.parametrize("name", ORACLES)
def test_a_checkpoint_ends_where_it_would_have(name, tmp_path):
    saved_at, steps = archive.read(STORED / f"{name}.npz")[0]["phases"]["0-0"]["steps"], []
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    run = call(name, checkpoint=path, callback=lambda p: steps.append(p.step), callback_every=10)
    assert 0 < saved_at < min(steps)
    with np.load(STORED / "answers.npz") as answers:
        close(run.table().to_numpy().copy(), answers[name], 1e-6)


def test_pickled_estimates(pickled):
    named, from_data = pickled["named"], pickled["data"].table()
    assert named.lower["mean"] < 3 < named.upper["mean"]
    assert named.lower["scale"] < 2 < named.upper["scale"]
    assert from_data.loc["mean", "v"] == pytest.approx(49.5)
    assert from_data.loc["mean", "standard_error"] == pytest.approx(ROWS.x.sem(), rel=0.01)


def test_a_pickled_estimation_by_moments(pickled):
    fit = pickled["moments"]
    close(fit.table()["estimate"].tolist(), [1, 2], 1e-6)
    close(fit.sensitivity.loc["slope"].tolist(), [-0.5, 0, 0.5], 1e-5)
    assert fit.j_test.p_value == pytest.approx(1)


def test_a_pickled_economy(pickled):
    close(worker().policy(pickled["solution"])["n"], [1], 1e-6)
    cycles = pickled["fluctuations"]
    assert cycles.table().loc["n", "std"] == pytest.approx(HOURS_DEVIATION, rel=1e-5)
    density = cycles.log_likelihood(pd.DataFrame({"n": [1.0]})).exp().item()
    assert density == pytest.approx(1 / HOURS_DEVIATION / (2 * np.pi) ** 0.5, rel=1e-5)


def test_runs():
    data, moments, cycles = (fsa.load_run(STORED / x) for x in ("data", "moments", "fluctuations"))
    assert float(data.solution["v_stochastic_newton"]["mean"]) == pytest.approx(49.5)
    assert [row["estimate"] for row in moments.summary["table"]] == pytest.approx([1, 2])
    assert moments.summary["j_test"]["degrees_of_freedom"] == 1
    assert cycles.summary["std"]["n"] == pytest.approx(HOURS_DEVIATION, rel=1e-5)
