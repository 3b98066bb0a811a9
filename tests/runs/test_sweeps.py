import csv
import statistics
from pathlib import Path

import pytest
import torch

import faithful_sa as fsa
from faithful_sa import report
from tests.runs.reading import QUICK, command, summary


def table(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text("utf-8-sig").splitlines()))


def test_a_sweep_reports_mean_and_spread_and_survives_a_failed_job(train, capsys, monkeypatch):
    sweep = (
        "-m",
        "model=forest",
        "model.beta=0.5,1.2,0.9",
        "seed=0,1",
        *QUICK,
        "hydra.sweep.dir=s",
    )
    assert "2 of the jobs did not finish" in train(*sweep)
    printed = capsys.readouterr().out
    assert "sup_error_sd" in printed
    assert len(printed.splitlines()) < 30
    rows = table("s")
    assert [(row["model.beta"], row["status"]) for row in rows] == [
        ("0.5", "completed"),
        ("0.9", "completed"),
        ("1.2", "failed"),
        ("1.2", "failed"),
    ]
    errors = [summary(f"s/{job}")["objective"] for job in (4, 5)]
    assert float(rows[1]["sup_error"]) == pytest.approx(statistics.mean(errors))
    assert float(rows[1]["sup_error_sd"]) == pytest.approx(statistics.stdev(errors))
    assert "beta must be" in rows[2]["cause"]
    assert Path("s/sweep.png").exists()
    assert "already holds a sweep" in train(*sweep)

    assert (
        train("model=forest", "model.beta=0.9", "solver=robbins_monro", *QUICK, "hydra.run.dir=one")
        == 0
    )
    monkeypatch.setattr("sys.argv", ["report", "s/4", "s/5", "one", "--out", "later"])
    report.main()
    assert {(row["solver"], row["runs"]) for row in table("later")} == {
        ("root_sa", "2"),
        ("robbins_monro", "1"),
    }


def test_joblib_gives_the_serial_numbers(tmp_path, train):
    sweep = (
        "-m",
        "model.points=20",
        "model.beta=0.9,0.95",
        "confidence=0.9",
        "steps=3000",
        *QUICK[1:],
    )
    process = command(
        *sweep,
        f"hydra.sweep.dir={tmp_path}/joblib",
        "hydra/launcher=joblib",
        "hydra.launcher.n_jobs=2",
    )
    assert train(*sweep, "hydra.sweep.dir=serial") == 0
    assert process.communicate()[1] == ""
    assert process.returncode == 0
    for job in "01":
        serial, parallel = (fsa.load_run(Path(kind, job)).solution for kind in ("serial", "joblib"))
        assert all(torch.equal(serial[name], parallel[name]) for name in serial)
