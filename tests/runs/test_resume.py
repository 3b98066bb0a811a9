"""Real processes, stopped by real signals at chosen steps."""

import json
import shutil
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import close
from tests.runs.forking import forked_command
from tests.runs.reading import ROOT, command, events, summary

# Epochs run over steps 1–1500, 1501–3000 and 3001–6000, each with a burn-in of 700.
JOB = (
    "+experiment=hetero_beliefs",
    "model.points=20",
    "steps=6000",
    "replicas=4",
    "figures=false",
    "solver._target_=tests.runs.stopping.RootSA",
    "solver.burn_in=700",
    "solver.restarts=2",
    "solver.restart_steps=1500",
    *(f"~methods.root_sa_{name}" for name in ("a1", "biased_a1", "biased_a2", "biased_a4")),
    "methods.root_sa_biased.solver._target_=tests.runs.stopping.RootSA",
)


@pytest.fixture(scope="module")
def unbroken(tmp_path_factory):
    folder = tmp_path_factory.mktemp("unbroken")
    process = command(*JOB, f"hydra.run.dir={folder}")
    assert process.communicate()[1] == ""
    return folder


def stop(arguments, number, where):
    code, error = forked_command(arguments, {"STOP_SIGNAL": str(int(number)), "STOP_AT": where})
    assert code == (-9 if number == signal.SIGKILL else 128 + number)
    assert "Traceback" not in error
    return error


@pytest.mark.parametrize(
    ("number", "where", "seconds"),
    [
        (signal.SIGINT, "unbiased 300", 60),  # in the burn-in
        (signal.SIGTERM, "unbiased 2400", 60),  # in a restart
        (signal.SIGKILL, "unbiased 600", 0),
        (signal.SIGKILL, "unbiased 2900", 0),
        (signal.SIGKILL, "unbiased 2900", 60),  # before any checkpoint
        (signal.SIGKILL, "biased 0", 60),  # between two methods
        (signal.SIGTERM, "biased 0", 60),
    ],
)
@pytest.mark.slow
def test_a_stopped_run_ends_where_an_unbroken_one_does(
    tmp_path, train, unbroken, number, where, seconds
):
    folder = tmp_path / "run"
    error = stop([*JOB, f"hydra.run.dir={folder}", f"checkpoint_seconds={seconds}"], number, where)
    if number != signal.SIGKILL:
        assert f"resume={folder}" in error
        assert summary(folder)["status"] == "interrupted"
    if number != signal.SIGKILL or not seconds:
        assert (folder / "checkpoints/root_sa.npz").exists()
    assert train(f"resume={folder}") == 0
    ours, theirs = fsa.load_run(folder), fsa.load_run(unbroken)
    assert all(torch.equal(ours.solution[name], value) for name, value in theirs.solution.items())
    for method in theirs.curves:
        curves = [
            [(e.step, e.value) for e in events(f, method).Scalars("error/sup")]
            for f in (folder, unbroken)
        ]
        assert curves[0] == curves[1]


@pytest.mark.slow
def test_a_changed_config_or_a_cut_checkpoint_loses_nothing(tmp_path, train, capsys):
    folder = tmp_path / "run"
    stop([*JOB, f"hydra.run.dir={folder}"], signal.SIGTERM, "unbiased 2400")
    checkpoint, config = folder / "checkpoints/root_sa.npz", folder / "config.yaml"
    whole, text = checkpoint.read_bytes(), config.read_text()
    for change, message in (
        ("model.beta=0.9", "model.beta was 0.95 and is now 0.9"),
        ("model=forest", "model was"),
    ):
        assert train(f"resume={folder}", change) == 1
        assert message in capsys.readouterr().err
    config.write_text(text.replace("seed: 0", "seed: 5"))
    assert train(f"resume={folder}") == 1
    assert "seed was 0 and is now 5" in capsys.readouterr().err
    config.write_text(text)
    checkpoint.write_bytes(whole[:1000])
    assert train(f"resume={folder}") == 1
    assert "truncated" in capsys.readouterr().err
    with pytest.raises(ValueError, match="not completed"):
        fsa.load_run(folder)
    checkpoint.write_bytes(whole)
    assert train(*JOB, f"resume={folder}", "checkpoint_seconds=5") == 0
    assert train(f"resume={folder}") == 0
    assert "already finished" in capsys.readouterr().out


def test_format_1_of_a_run_and_of_a_checkpoint_still_opens(tmp_path, train):
    stored = fsa.load_run(ROOT / "tests/fixtures/format_1/finished")
    close(stored.solution["v_true"], [24 / 13, 27 / 13])
    assert stored.curves["root_sa"]["step"][-1] == stored.summary["config"]["steps"] == 1000
    folder = Path(shutil.copytree(ROOT / "tests/fixtures/format_1/interrupted", tmp_path / "run"))
    with np.load(folder / "checkpoints/root_sa.npz") as checkpoint:
        assert json.loads(checkpoint["header"].tobytes())["phases"]["0-0"]["steps"] == 512
    assert train("resume=run") == 0
    resumed = fsa.load_run(folder)
    for name, value in stored.solution.items():
        # The interval, 0.1 wide, has since been tightened.
        close(resumed.solution[name], value, 0.01 if name[:5] in ("lower", "upper") else 1e-9)
    (folder / "summary.json").write_text('{"format_version": 2}')
    with pytest.raises(ValueError, match="Upgrade"):
        fsa.load_run(folder)


@pytest.mark.slow
def test_a_stopped_sweep_finishes_all_its_jobs(tmp_path, train, unbroken):
    folder = tmp_path / "my sweep"
    error = stop(
        ["-m", *JOB, "seed=0,1", f'hydra.sweep.dir="{folder}"'], signal.SIGINT, "unbiased 2400"
    )
    assert f'resume="{folder}"' in error
    for _ in range(2):
        assert train(f'resume="{folder}"') == 0
    assert torch.equal(*(fsa.load_run(f).solution["v_root_sa"] for f in (folder / "0", unbroken)))
    assert summary(folder / "1")["status"] == "completed"
    assert "root_sa,2," in (folder / "sweep.csv").read_text()
