import errno
import signal

import pytest
import torch

import faithful_sa as fsa
from tests.problems import STOCHASTIC, forest, name, persistent


class Crash(Exception):
    pass


def run(path=None, solver=None, model=None, crash_at=None, **options):
    def callback(progress):
        if crash_at is not None and progress.step >= crash_at:
            raise Crash
        return {"mean": progress.w.mean()}

    options = {"steps": 1500, "replicas": 8, "confidence": 0.9, "checkpoint_seconds": 0} | options
    oracle = (model or persistent(points=20)).oracle()
    return fsa.approximate(oracle, solver, callback=callback, checkpoint=path, **options)


def same(a, b):
    arrays = all(
        torch.equal(getattr(a, k), getattr(b, k)) for k in ("w_replicas", "lower", "upper")
    )
    return arrays and (a.history, a.draws) == (b.history, b.draws)


@pytest.mark.parametrize("solver", STOCHASTIC, ids=name)
@pytest.mark.parametrize(
    "table_limit", [2**23, pytest.param(0, marks=pytest.mark.slow)], ids=["counted", "merged"]
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(tmp_path, solver, table_limit, monkeypatch):
    monkeypatch.setattr("faithful_sa.sampling.tally._DENSE", table_limit)
    path, unbroken = tmp_path / "run.npz", run(None, solver)
    for step in (300, 1100):
        with pytest.raises(Crash):
            run(path, solver, crash_at=step)
    assert same(run(path, solver, crash_at=None), unbroken)
    assert same(run(path, solver, crash_at=0), unbroken)  # finished, so no step is taken again


def test_resuming_a_run_to_an_accuracy(tmp_path):
    options = {"steps": None, "tol": 0.15}
    unbroken = run(**options)
    with pytest.raises(Crash):
        run(tmp_path / "run.npz", crash_at=unbroken.steps - 300, **options)
    assert same(run(tmp_path / "run.npz", **options), unbroken)


def test_ctrl_c_saves_first(tmp_path):
    steps = []

    def interrupt(progress):
        steps.append(progress.step)
        if steps == [500]:
            signal.raise_signal(signal.SIGINT)

    def go():
        return fsa.approximate(
            forest().oracle(),
            steps=1000,
            callback=interrupt,
            callback_every=500,
            checkpoint=tmp_path / "c",
        )

    with pytest.raises(KeyboardInterrupt):
        go()
    assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    assert torch.equal(go().v, fsa.approximate(forest().oracle(), steps=1000).v)
    assert steps == [500, 1000]


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"seed": 1}, "seed was 0 and is now 1"),
        ({"solver": fsa.RootSA(burn_in=9)}, "solver.burn_in was 2 and is now 9"),
        (
            {
                "model": fsa.models.HeterogeneousBeliefs.from_ar1(
                    rho=[0.9, 0.500001], nu=[0.1, 0.2], beta=0.95, points=20
                )
            },
            "model",
        ),
    ],
)
def test_another_runs_checkpoint_is_refused_and_kept(tmp_path, change, message):
    run(path := tmp_path / "run.npz")
    before = path.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(path, **change)
    assert path.read_bytes() == before


def test_a_damaged_checkpoint(tmp_path):
    run(path := tmp_path / "run.npz")
    whole = path.read_bytes()
    middle = len(whole) // 2
    for damaged in (b"", whole[:middle], whole[:middle] + b"flip" + whole[middle + 4 :]):
        path.write_bytes(damaged)
        with pytest.raises(ValueError, match="truncated or damaged"):
            run(path)
        assert path.read_bytes() == damaged


def test_a_full_disk_keeps_the_last_good_state(tmp_path, monkeypatch):
    def full(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    with pytest.raises(Crash):
        run(path := tmp_path / "run.npz", crash_at=600)
    with monkeypatch.context() as patch:
        patch.setattr("os.fsync", full)
        with pytest.raises(
            OSError, match=r"No space left on device\. Its last good version is kept"
        ):
            run(path)
    assert list(tmp_path.iterdir()) == [path]
    assert same(run(path), run())
