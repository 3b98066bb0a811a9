import csv
import json
import signal
import statistics
from pathlib import Path

import pytest
import torch

import faithful_sa as fsa
from faithful_sa import report
from faithful_sa.runs.output.terminal import print_table
from tests.runs.reading import QUICK, ROOT, command, skip_figures, summary


def table(folder):
    return list(csv.DictReader(Path(folder, "sweep.csv").read_text("utf-8-sig").splitlines()))


@pytest.mark.slow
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


@pytest.mark.slow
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


@pytest.mark.parametrize(
    ("option", "subdir"),
    [("--config-path", "${hydra.job.override_dirname}"), ("--config-dir", "${now:%f}_${seed}")],
)
@pytest.mark.slow
def test_a_resumed_sweep_keeps_its_config_and_its_folders(train, monkeypatch, option, subdir):
    skip_figures(monkeypatch)
    own = Path("own/mine.yaml").absolute()
    own.parent.mkdir()
    text = (
        f"defaults: [config, _self_]\nhydra: {{searchpath: ['file://{ROOT}/conf']}}\n"
        "steps: 300\nmodel: {points: 5}\nsolver: {_target_: tests.runs.stopping.RootSA}\n"
    )
    own.write_text(text)
    sweep = ("seed=0,1", *QUICK[1:], "log_every=100", f"hydra.sweep.subdir={subdir}")
    with monkeypatch.context() as patch:
        patch.setenv("STOP_AT", "unbiased 100")
        patch.setenv("STOP_SIGNAL", f"{signal.SIGTERM:d}")
        assert train("-m", option, own.parent, "-cn", "mine", *sweep, "hydra.sweep.dir=s") == 143
    own.write_text(text.replace("300", "400"))
    assert "steps was 300 and is now 400" in train("resume=s")
    own.write_text(text)
    assert train("resume=s", "log_every=50", "engine=torch") == 0
    assert train("-cn", "mine", "resume=s") == 0
    configs = [summary(path.parent)["config"] for path in Path("s").rglob("summary.json")]
    assert [(c["steps"], c["log_every"], c["engine"]) for c in configs] == [(300, 50, "torch")] * 2
    assert [row["runs"] for row in table("s")] == ["2"]


def test_a_report_tells_engines_apart_and_takes_none_for_auto(train, monkeypatch):
    skip_figures(monkeypatch)
    sweep = ("model=harrison_kreps", "engine=auto,torch", "seed=0,1", *QUICK)
    assert train("-m", *sweep, "hydra.sweep.dir=s") == 0
    older = summary("s/0")
    del older["config"]["engine"]
    Path("s/0/summary.json").write_text(json.dumps(older))
    monkeypatch.setattr("sys.argv", ["report", "s", "--out", "later"])
    report.main()
    assert [(row["engine"], row["runs"]) for row in table("later")] == [
        ("auto", "2"),
        ("torch", "2"),
    ]


def test_a_cause_of_several_lines_keeps_them(capsys):
    print_table([{"job": 1, "cause": "One.\nTwo\tthree."}, {"job": 2, "cause": ""}])
    assert capsys.readouterr().out == "job  cause\n  1  One.\n     Two three.\n  2\n"
