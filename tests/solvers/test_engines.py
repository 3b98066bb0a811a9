"""The fused engine against the torch code that defines it."""

import errno
import os
import shutil
import subprocess
import sys

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import (
    beliefs_case,
    close,
    forest,
    forest_simulator,
    game_case,
    mdp_case,
    name,
    persistent,
)
from tests.runs.reading import QUICK, ROOT, summary

pytestmark = pytest.mark.filterwarnings("ignore:The start still shows")
SOLVERS = [
    fsa.RootSA(),
    fsa.RootSA(a0=3.0, burn_in=7, restarts=2, restart_steps=30),
    fsa.RobbinsMonro(),
    fsa.RobbinsMonro(schedule=lambda t: t**-0.6, average=False),
    fsa.RobbinsMonro(schedule="constant"),
    fsa.SampleAverage(),
]


def both(oracle, solver, **options):
    def run(engine):
        def callback(progress):
            return {"sum": progress.w.nan_to_num(0, 0, 0).sum()}

        return fsa.approximate(oracle, solver, engine=engine, callback=callback, **options)

    return run("torch"), run("fused")


@pytest.mark.parametrize("solver", SOLVERS, ids=name)
@pytest.mark.parametrize("make", [beliefs_case, mdp_case, game_case], ids=name)
def test_they_agree(make, solver):
    """Any choices, storage, infeasible actions, endings, taste shocks, batches and odd sizes."""
    for seed in range(10):
        rng = np.random.default_rng(seed)
        model = make(rng).model
        biased = seed % 2 and make is not game_case and solver is not SOLVERS[-1]
        batch = {"batch": int(rng.integers(1, 4)), "stratified": seed % 5 == 4}
        oracle = (model.biased_oracle if biased else model.oracle)(**batch)
        plain, fused = both(oracle, solver, steps=301, replicas=1 + seed % 3, callback_every=97)
        assert (plain.engine, fused.engine) == ("torch", "fused")
        close(fused.w_replicas, plain.w_replicas, 1e-9)
        close(*(np.array([row["sum"] for row in run.history]) for run in (plain, fused)), 1e-8)


@pytest.mark.parametrize("limits", [(2**23, 2**26), (0, 2**26), (0, 0)])
def test_they_give_the_same_interval(limits, monkeypatch):
    monkeypatch.setattr("faithful_sa.sampling.tally._DENSE", limits[0])
    monkeypatch.setattr("faithful_sa.solvers.fused.engine._MOST_COUNTS", limits[1])
    oracle = persistent(0.9999, 15).oracle(batch=3)
    plain, fused = both(oracle, None, steps=1500, replicas=3, confidence=0.9)
    for end in ("lower", "upper"):
        np.testing.assert_allclose(getattr(fused, end), getattr(plain, end), rtol=1e-9)


@pytest.mark.parametrize("solver", SOLVERS[::2] + SOLVERS[-1:], ids=name)
@pytest.mark.parametrize("engines", [("torch", "fused"), ("fused", "torch")], ids="-".join)
def test_each_resumes_the_others_checkpoint(solver, engines, tmp_path):
    steps, oracle = [], persistent(points=7).oracle()
    options = {"steps": 1000, "replicas": 3, "checkpoint_seconds": 0, "callback_every": 200}

    def crash(progress):
        steps.append(progress.step)
        if steps == [200, 400, 600]:
            raise InterruptedError

    def go(engine):
        path = tmp_path / "run.npz"
        return fsa.approximate(
            oracle, solver, engine=engine, callback=crash, checkpoint=path, **options
        )

    with pytest.raises(InterruptedError):
        go(engines[0])
    close(go(engines[1]).w_replicas, fsa.approximate(oracle, solver, **options).w_replicas, 1e-9)
    assert steps[3:] == [600, 800, 1000]


def test_large_tables_give_the_same_draws():
    model = fsa.models.HeterogeneousBeliefs.from_ar1(rho=0.5, nu=0.1, beta=0.9, points=601)
    plain, fused = both(model.oracle(), None, steps=333)
    close(fused.w, plain.w, 1e-9)


def test_logging_changes_no_fused_result():
    def run(**options):
        return fsa.approximate(persistent().oracle(), steps=900, engine="fused", **options).w

    assert torch.equal(run(), run(callback=lambda progress: None, callback_every=7))


def test_auto_goes_by_the_work():
    assert fsa.approximate(forest().oracle(), steps=1000).engine == "torch"
    assert fsa.approximate(forest().oracle(), steps=50_000).engine == "fused"


class Subclass(fsa.RootSA):
    pass


@pytest.mark.parametrize(
    ("oracle", "solver", "options", "message"),
    [
        (forest_simulator().oracle(), None, {}, "dense or sparse transition matrices"),
        (fsa.models.examples.factor_beliefs(factors=2).oracle(), None, {}, "dense or sparse"),
        (forest().oracle(), fsa.VarianceReduced(), {}, "not this VarianceReduced"),
        (forest().oracle(), Subclass(), {}, "not this Subclass"),
        (forest().biased_oracle(), fsa.SampleAverage(), {}, "unbiased oracle"),
        (forest().oracle(), None, {"dtype": torch.float32}, "float64"),
        (forest().oracle(), None, {"engine": "numba"}, "engine must be"),
    ],
)
def test_where_it_cannot_run_it_says_why(oracle, solver, options, message):
    with pytest.raises(ValueError, match=message):
        fsa.approximate(oracle, solver, steps=100, **{"engine": "fused"} | options)


def test_without_numba(monkeypatch):
    monkeypatch.setitem(sys.modules, "numba", None)
    monkeypatch.setattr("faithful_sa.solvers.fused.START_UP", 0)
    assert fsa.approximate(forest().oracle(), steps=100).engine == "torch"
    with pytest.raises(ValueError, match=r"\[fast\]"):
        fsa.approximate(forest().oracle(), steps=100, engine="fused")


def test_the_summary_says_which_ran(train):
    for engine in ("torch", "fused"):
        assert train("model=forest", *QUICK, f"engine={engine}", f"hydra.run.dir={engine}") == 0
        assert summary(engine)["methods"]["root_sa"]["engine"] == engine


@pytest.mark.slow
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    package = shutil.copytree(
        ROOT / "faithful_sa", tmp_path / "faithful_sa", ignore=shutil.ignore_patterns("__pycache__")
    )
    # A file in each folder's place stops even root.
    for blocked in (package / "solvers/fused/__pycache__", tmp_path / "home"):
        blocked.touch()
    code = (
        "import sys, faithful_sa as fsa\n"
        "assert not {'numba', 'pandas'} & set(sys.modules)\n"
        "model = fsa.models.MDP(rewards=[[1]], transitions=[[1]], beta=0.5)\n"
        "run = fsa.approximate(model.oracle(), fsa.SampleAverage(), steps=9, engine='fused')\n"
        "print(round(run.v.item(), 6), run.engine)"
    )
    homes = dict.fromkeys(("HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "home"))
    done = subprocess.run(
        [sys.executable, "-c", code], cwd=tmp_path, env=os.environ | homes, capture_output=True
    )
    assert done.stdout.split() == [b"2.0", b"fused"], done.stderr
    assert not list(tmp_path.rglob("*.nbi"))


def test_it_runs_when_the_disk_is_full(monkeypatch):
    from faithful_sa.solvers.fused.compiling import compiled

    def full(*arguments):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("numba.core.caching.IndexDataCacheFile.save", full)
    assert compiled(lambda x: x + 1)(1) == 2
