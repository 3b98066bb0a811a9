"""Runs under a scheduler, in a narrow encoding, and on a file system without locks."""

import errno
import fcntl
import io
import os
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa import report
from faithful_sa.runs.output.terminal import print_table
from tests.runs.reading import QUICK, ROOT, skip_figures, summary

JOB = ("model=harrison_kreps", "solver._target_=tests.runs.stopping.RootSA", *QUICK)
NOTICE = {"STOP_AT": "unbiased 100", "STOP_SIGNAL": str(int(signal.SIGUSR2))}


@pytest.fixture(autouse=True)
def _no_figures(monkeypatch):
    skip_figures(monkeypatch)


def same_answer(*folders):
    return torch.equal(*(fsa.load_run(folder).solution["v_root_sa"] for folder in folders))


@pytest.mark.slow
def test_submitit_requeues_a_job_and_it_goes_on_from_its_checkpoint(train, monkeypatch):
    # Slurm sends both signals. A job that began again from step 0 would be stopped every time.
    signals = {"STOP_SIGNAL": f"{signal.SIGTERM:d} {signal.SIGUSR2:d}", "PYTHONPATH": str(ROOT)}
    with monkeypatch.context() as patch:
        for name, value in (NOTICE | signals).items():
            patch.setenv(name, value)
        assert train("-m", *JOB, "hydra/launcher=submitit_local", "hydra.sweep.dir=s") == 0
    assert next(Path("s").glob(".submitit/*/*.out")).read_text().count("Starting with") == 2
    assert train(*JOB, "hydra.run.dir=unbroken") == 0
    assert same_answer("s/0", "unbroken")


def test_only_the_same_run_takes_over_a_preempted_folder(train, monkeypatch, capsys):
    for name, value in NOTICE.items():
        monkeypatch.setenv(name, value)
    assert train(*JOB, "hydra.run.dir=run") == 128 + signal.SIGUSR2
    assert signal.getsignal(signal.SIGUSR2) == signal.SIG_DFL
    assert np.load("run/checkpoints/root_sa.npz").files
    for other in ("seed=1", "+solver.not_in_the_first=1"):
        assert train(*JOB, other, "hydra.run.dir=run") == 1
        assert "already holds" in capsys.readouterr().err
    assert train(*JOB, "hydra.run.dir=run") == 0
    assert train(*JOB, "hydra.run.dir=run") == 1
    monkeypatch.delenv("STOP_AT")
    assert train(*JOB, "hydra.run.dir=unbroken") == 0
    assert same_answer("run", "unbroken")


def test_a_job_that_is_not_requeued_is_reported_and_can_be_resumed(train, monkeypatch, capsys):
    def refuse(number, frame):
        raise RuntimeError("Job not requeued")

    for name, value in NOTICE.items():
        monkeypatch.setenv(name, value)
    before = signal.signal(signal.SIGUSR2, refuse)
    try:
        assert "did not finish" in train("-m", *JOB, "hydra.sweep.dir=s")
    finally:
        signal.signal(signal.SIGUSR2, before)
    assert "Job not requeued" in capsys.readouterr().out
    assert train("resume=s") == 0


@pytest.mark.parametrize("encoding", ["cp1252", "ascii"])
def test_a_narrow_encoding_fails_nothing(train, monkeypatch, encoding):
    def printed(action):
        stream = io.TextIOWrapper(io.BytesIO(), encoding, write_through=True)
        monkeypatch.setattr("sys.stdout", stream)
        assert not action()
        return stream.buffer.getvalue().decode(encoding)

    assert "/sqrt draws" in printed(lambda: train(*JOB, 'hydra.run.dir="β"'))
    monkeypatch.setattr("sys.argv", ["report", "β", "--out", "ν"])
    assert "Results:      nu" in printed(report.main)
    assert printed(lambda: print_table([{"β": "≤ 中"}])) == "beta\n<= \\u4e2d\n"


@pytest.mark.parametrize("code", [errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP])
def test_a_file_system_without_flock(train, monkeypatch, capsys, code):
    def flock(*_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(fcntl, "flock", flock)
    assert train("model=harrison_kreps", "solver=newton", *QUICK, "hydra.run.dir=run") == 0
    assert "cannot be locked" in capsys.readouterr().err
    assert summary("run")["status"] == "completed"


def test_a_held_lock_keeps_a_second_process_out(train, capsys):
    Path("run").mkdir()
    with Path("run/.lock").open("w") as file:
        fcntl.flock(file, fcntl.LOCK_EX)
        assert train(*JOB, "hydra.run.dir=run") == 1
    assert "Another process" in capsys.readouterr().err
