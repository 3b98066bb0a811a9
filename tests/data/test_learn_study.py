"""`learn` under the train command."""

from pathlib import Path

import pandas
import pytest
import torch

import faithful_sa as fsa
from experiments.learning_logs import plain
from tests.runs.reading import events

START = ("+experiment=learn", "study.data=log.csv", "hydra.run.dir=run")


def test_the_run_holds_the_table_and_the_curve(train):
    names = {0: "=1+1", 1: r"$\bad$", 2: "plain"}
    log = plain(3, rows=3200).trajectory(0).replace({"state": names, "next_state": names})
    log.to_csv("log.csv", index=False)
    assert train(*START, "study.beta=0.9", "confidence=0.9", "study.reward_range=[-9,9]") == 0
    run, direct = (
        fsa.load_run("run"),
        fsa.learn(log, beta=0.9, confidence=0.9, reward_range=(-9, 9)),
    )
    assert run.solution["labels"] == direct.states
    torch.testing.assert_close(run.solution["lower"], direct.lower)
    assert pandas.read_csv("run/table.csv").state.tolist() == [r"$\bad$", "'=1+1", "plain"]
    assert len(pandas.read_csv("run/needs.csv")) == len(direct.needs)
    widths = events("run", "learn").Scalars("learn/median_width")
    assert [point.step for point in widths] == [100, 200, 400, 800, 1600, 3200]
    assert widths[-1].value < widths[0].value / 4
    assert Path("run/figures/values.png").exists()


def test_a_faulty_log_is_refused_before_a_folder_is_made(train, capsys):
    Path("log.csv").write_text("state,action,reward,next_state\n0,0,1,0\n0,0,,0\n")
    assert train(*START, "study.beta=0.9") == 1
    assert "row 3: 'reward' is missing" in capsys.readouterr().err
    assert not Path("run").exists()


def test_a_sweep_reports_widths_under_their_own_name(train):
    (log := plain(3, rows=400).trajectory(0)).to_csv("log.csv", index=False)
    sweep = ("study.beta=0.5,0.9", "figures=false", "hydra.sweep.dir=sweep")
    assert train("-m", *START[:2], *sweep) == 0
    table, direct = pandas.read_csv("sweep/sweep.csv"), fsa.learn(log, beta=0.9)
    assert table.sup_error.isna().all()
    assert table.interval_width[1] == pytest.approx((direct.upper - direct.lower).max().item())


def test_a_policy_and_a_start_come_from_the_line_or_from_files(train):
    (log := plain(3, rows=800).trajectory(0)).to_csv("log.csv", index=False)
    common = (*START[:2], "study.beta=0.9", "study.value_range=[-9,inf]")
    assert train(*common, "study.start={0:1,2:3}", "hydra.run.dir=best") == 0
    options = {"beta": 0.9, "start": {0: 1, 2: 3}, "value_range": (-9, float("inf"))}
    best = fsa.learn(log, **options)
    assert pandas.read_csv("best/table.csv").cautious_policy.tolist() == best.cautious_policy
    assert fsa.load_run("best").solution["at_start"].tolist() == pytest.approx(best.at_start)
    assert events("best", "learn").Scalars("learn/at_start_lower")[-1].step == 800

    chances = pandas.DataFrame([[0.5, 0.5, 0], [0, 0, 1], [0.2, 0.3, 0.5]])
    chances.to_csv("chances.csv")
    pandas.Series(options["start"]).to_csv("start.csv")
    policies = {
        "chances.csv": chances,
        "best/table.csv": best.policy,
        "{0:1,1:{0:0.5,2:0.5},2:0}": {0: 1, 1: {0: 0.5, 2: 0.5}, 2: 0},
    }
    for i, (written, policy) in enumerate(policies.items()):
        given = (f"study.policy={written}", "study.start=start.csv", "figures=false")
        assert train(*common, *given, f"hydra.run.dir=run{i}") == 0
        direct = fsa.learn(log, policy=policy, **options)
        assert fsa.load_run(f"run{i}").summary["at_start"] == pytest.approx(direct.at_start)


def test_a_sweep_reports_infinite_widths(train):
    Path("log.csv").write_text("state,action,reward,next_state\n0,0,1,1\n1,1,0,0\n")
    sweep = ("study.beta=0.5", "seed=0,1", "figures=false", "hydra.sweep.dir=sweep")
    assert train("-m", *START[:2], *sweep) == 0
    assert pandas.read_csv("sweep/sweep.csv").interval_width.tolist() == [float("inf")]


def test_a_run_s_table_is_a_policy_whatever_its_labels(train):
    log = plain(3, rows=200).trajectory(0)
    states, actions = {0: "-1 to 0", 1: "=", 2: "plain"}, {0: "+stock", 1: "-", 2: "@home"}
    log = log.replace({"state": states, "next_state": states, "action": actions})
    log.to_csv("log.csv", index=False)
    common = (*START[:2], "study.beta=0.9", "figures=false")
    assert train(*common, "hydra.run.dir=best") == 0
    assert train(*common, "study.policy=best/table.csv", "hydra.run.dir=given") == 0
    best, given = (fsa.load_run(name).solution for name in ("best", "given"))
    torch.testing.assert_close(given["v"], best["v"])
