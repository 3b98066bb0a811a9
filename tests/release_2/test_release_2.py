"""What users stored with release 2 still opens, and goes on. Finished fits are in tests/fitting."""

import math
import pickle
import shutil

import numpy as np
import pytest

import faithful_sa as fsa
from faithful_sa.core import archive
from tests.problems import close
from tests.release_2 import sampled
from tests.release_2.runs import RUNS, STORED, call, fit, put, shop


@pytest.mark.parametrize("name", RUNS)
def test_a_checkpoint_ends_where_it_would_have(name, tmp_path):
    header, steps = archive.read(STORED / f"{name}.npz")[0], []
    done = header["phases"]["0-0"]["steps"]
    assert header["format_version"] == 2
    assert 0 < done < header["settings"]["first_steps"]
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    run = call(name, checkpoint=path, callback=lambda p: steps.append(p.step), callback_every=500)
    assert min(steps) > done
    with np.load(STORED / "answers.npz") as answers:
        close(run.v_replicas, answers[name], 1e-9 * abs(answers[name]).max())


def test_pickled_results_open():
    exact, estimate = pickle.loads((STORED / "results.pickle").read_bytes())
    close(exact.v, fsa.solve(shop()).v)
    assert list(shop().table(estimate)) == ["v", "order"]


def test_pickled_results_from_records_open():
    learned, estimation = pickle.loads((STORED / "from_records.pickle").read_bytes())
    assert list(learned.table()) == ["v", "lower", "upper", "policy", "visits"]
    close(learned.v, [3, 6])
    assert learned.at_start is None
    assert estimation.table().estimate["rc"] == pytest.approx(math.log(9), rel=1e-3)
    close(fsa.solve(estimation.model).v, estimation.solution.v, 1e-4)


def test_an_unfinished_fit_goes_on(tmp_path):
    history = archive.read(STORED / "unfinished_fit.npz")[0]["history"]
    path = tmp_path / "fit.npz"
    shutil.copy(STORED / "unfinished_fit.npz", path)
    resumed, unbroken = fit(checkpoint=path), fit()
    assert len(history) == 2
    assert resumed.history[:2] == history
    assert max(resumed.lower, unbroken.lower) < min(resumed.upper, unbroken.upper)
    assert fsa.load_fit(path, put()).value == resumed.value


def test_a_run_of_learn_opens():
    solution = fsa.load_run(STORED / "learn").solution
    assert (solution["labels"], solution["policy"]) == (["a", "b"], ["go", "stay"])
    close(solution["v"], [3, 6])
    assert (solution["lower"] < solution["v"]).all()
    assert solution["visits"].tolist() == [10, 10]


def test_a_run_of_maximum_likelihood_opens():
    run = fsa.load_run(STORED / "likelihood")
    # With two states and two parameters, the fit matches the frequencies.
    saturated = sum(n * math.log(n / 10) for n in (9, 1, 7, 3))
    assert run.summary["log_likelihood"] == pytest.approx(saturated)
    assert [row["parameter"] for row in run.summary["table"]] == ["rc", "theta"]
    assert run.solution["covariance"].shape == (2, 2)
    assert "covariance" in repr(run)


def test_an_interrupted_run_of_a_declared_model_goes_on(train, tmp_path):
    shutil.copytree(STORED / "interrupted", tmp_path / "run")
    assert train("resume=run") == 0
    stored, resumed = fsa.load_run(STORED / "declared"), fsa.load_run("run")
    assert stored.solution["savings"].shape == (4, 2)
    for name, value in stored.solution.items():
        close(resumed.solution[name], value)


@pytest.mark.parametrize("name", sampled.RUNS)
def test_a_run_goes_on_in_the_way_that_it_began(name, tmp_path):
    path = shutil.copy(STORED / f"{name}.npz", tmp_path)
    with np.load(STORED / "sampled_answers.npz") as answers:
        for _ in range(2):  # the second time from the file as it was saved again
            close(sampled.call(name, checkpoint=path).v_replicas, answers[name], 1e-9)
