"""Constraints, controlled chains and dicts under the command, with its other features."""

import csv
import math
from pathlib import Path

import pytest
import torch

import faithful_sa as fsa
from faithful_sa.runs.output.recorder import Recorder
from tests.problems import close
from tests.runs import oracles
from tests.runs.reading import events, skip_figures, summary

SHORT = ("steps=300", "replicas=8", "log_every=100", "figures=false")
DRAWS = 300 * 8
HALF_NORMAL = math.sqrt(2 / math.pi)  # the mean of |z|


def model(name):
    return "~model", f"+model._target_=tests.runs.oracles.{name}"


def run(train, name, *arguments):
    assert train(*model(name), *SHORT, *arguments, "hydra.run.dir=run") == 0
    return fsa.load_run("run")


@pytest.mark.parametrize(
    ("mean", "truth", "limit"), [(-0.5, [0, 1], HALF_NORMAL), (0.0, [0, 1], None)]
)
def test_the_truth_under_a_constraint_that_binds_or_just_binds(train, mean, truth, limit):
    found = run(train, "KnownPositive", f"+model.mean=[{mean},1]", "oracle.batch=2")
    close(found.solution["v_true"], truth, 1e-9)
    close(found.solution["w_true"], truth, 1e-9)
    assert found.summary["truth"].get("limit") == (limit and pytest.approx(limit, rel=0.05))
    v, record = found.solution["v_stochastic_newton"], found.summary["methods"]["stochastic_newton"]
    assert (v >= 0).all()
    close(v, truth, 4 / math.sqrt(2 * DRAWS))
    image = (v + 0.3 * (torch.tensor([mean, 1]) - v)).clamp(min=0)
    assert record["defect"] == pytest.approx((image - v).abs().max().item())


@pytest.mark.slow
@pytest.mark.parametrize("name", ["Positive", "Feedback"])
def test_without_exact_the_residual_vanishes_at_the_right_root(train, name):
    """Unprojected, or under the law at the start, it would be 0.15 or 0.25."""
    found = run(train, name, "solver=robbins_monro")
    assert found.summary["objective"] < 0.04
    close(found.solution["v_robbins_monro"][-1], 1, 6 / math.sqrt(DRAWS))


@pytest.mark.slow
def test_a_controlled_chain_takes_a_batch_and_has_its_limit(train):
    found = run(train, "KnownFeedback", "oracle.batch=3", "confidence=0.99")
    solution, record = found.solution, found.summary["methods"]["stochastic_newton"]
    assert solution["lower_stochastic_newton"] < 1 < solution["upper_stochastic_newton"]
    assert record["interval_width"] == pytest.approx(2 * 2.58 / math.sqrt(3 * DRAWS), rel=0.5)
    assert found.summary["truth"]["limit"] == pytest.approx(HALF_NORMAL, rel=0.08)


def test_a_solver_that_cannot_use_draw_at_is_refused_by_name(train, capsys):
    assert train(*model("Feedback"), "solver=root_sa", "oracle.batch=2") == 1
    assert "RootSA cannot use an oracle with draw_at" in capsys.readouterr().err
    assert not list(Path().rglob("summary.json"))


def test_dicts_are_stored_by_name(train, capsys):
    found = run(train, "Normal", "confidence=0.95")
    own = fsa.approximate(oracles.Normal(), steps=300, replicas=8, confidence=0.95)
    for name in ("v", "lower", "upper"):
        stored = found.solution[f"{name}_stochastic_newton"]
        assert stored.keys() == own.v.keys()
        assert all(torch.equal(stored[key], part) for key, part in getattr(own, name).items())
    close(found.solution["v_true"]["=deviation<b>"], 2, 1e-9)
    close(found.solution["w_true"]["variance"], 4, 1e-9)

    rows = list(csv.DictReader(Path("run/solution.csv").read_text().splitlines()))
    assert [row["entry"] for row in rows] == ["mean[0]", "mean[1]", "'=deviation<b>"]
    assert [float(row["upper_stochastic_newton"]) for row in rows] == own.table().upper.tolist()
    assert "mean[1]" in capsys.readouterr().out
    assert found.curves["stochastic_newton"]["v/mean[1]"][-1] == own.v["mean"][1]
    shown = events("run", "stochastic_newton").Scalars("v/_deviation_b_")[-1].value
    assert shown == pytest.approx(own.v["=deviation<b>"].item())


@pytest.mark.slow
def test_all_three_together_with_a_batch_and_figures(train):
    found = run(train, "Everything", "oracle.batch=2", "confidence=0.99", "figures=true")
    v, lower, upper = (found.solution[f"{x}_stochastic_newton"] for x in ("v", "lower", "upper"))
    assert lower["free"] < 1 < upper["free"]
    assert v["capped"] == found.solution["v_true"]["capped"] == 0.5
    assert {path.stem for path in Path("run/figures").iterdir()} == {"solution", "error"}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "solver"),
    [
        ("KnownPositive", "root_sa"),
        ("Feedback", "stochastic_newton"),
        ("Normal", "stochastic_newton"),
        ("Everything", "robbins_monro"),
    ],
)
def test_a_resumed_run_ends_where_an_unbroken_one_does(train, monkeypatch, name, solver):
    job = (*model(name), *SHORT, "steps=600", f"solver={solver}", "oracle.batch=2")
    assert train(*job, "hydra.run.dir=whole") == 0
    add = Recorder.add

    def stopping(self, step, row, curve):
        if step == 600:
            raise KeyboardInterrupt
        return add(self, step, row, curve)

    with monkeypatch.context() as patch:
        patch.setattr(Recorder, "add", stopping)
        assert train(*job, "checkpoint_seconds=0", "hydra.run.dir=broken") == 130
    assert Path(f"broken/checkpoints/{solver}.npz").exists()
    assert train("resume=broken") == 0
    whole, resumed = fsa.load_run("whole"), fsa.load_run("broken")
    for found in (whole, resumed):
        found.solution.pop("labels", None)
        found.curves[solver].pop("seconds")
    torch.testing.assert_close(resumed.solution, whole.solution, rtol=0, atol=0)
    torch.testing.assert_close(resumed.curves, whole.curves, rtol=0, atol=0)


def last_points(folder):
    rows = csv.DictReader(Path(folder, "error_curves.csv").read_text().splitlines())
    return {(row["problem"], row["setting"]): row for row in rows}


@pytest.mark.slow
def test_a_sweep_of_step_sizes_takes_those_steps(train, monkeypatch):
    skip_figures(monkeypatch)
    sweep = ("model=least_squares", "solver=robbins_monro", "solver.step_size=0.01,0.1")
    assert train("-m", *sweep, *SHORT, "hydra.sweep.dir=s") == 0
    last = last_points("s")
    assert list(last) == [("", "solver.step_size=0.01"), ("", "solver.step_size=0.1")]
    assert all(float(row["mean"]) < 20**-0.5 for row in last.values())  # the error at the start


@pytest.mark.slow
def test_a_sweep_over_such_oracles_ends_near_their_efficient_errors(train, monkeypatch):
    skip_figures(monkeypatch)
    names = [f"tests.runs.oracles.{x}" for x in ("KnownPositive", "KnownFeedback", "Normal")]
    sweep = ("~model", f"+model._target_={','.join(names)}", "seed=range(6)")
    assert train("-m", *sweep, *SHORT, "hydra.sweep.dir=s") == 0
    ratios = [float(row["mean"]) / float(row["efficient"]) for row in last_points("s").values()]
    assert len(ratios) == 3
    assert sum(ratios) / 3 == pytest.approx(1, abs=3 * 0.76 / math.sqrt(18))  # |z| varies by 76%


@pytest.mark.slow
def test_the_textbook_experiment_takes_them_too(train):
    names = ("KnownPositive", "Feedback", "Normal")
    models = [f"+study.models.{x.lower()}._target_=tests.runs.oracles.{x}" for x in names]
    study = ("+experiment=textbook", "study.solvers=[stochastic_newton,root_sa]", "~study.models")
    assert train(*study, *models, "steps=300", "figures=false", "hydra.run.dir=run") == 0
    newton, root_sa = summary("run")["table"]
    for name in names:  # a root mean square of at least 10
        assert newton[name.lower()] == pytest.approx(1, abs=3 / math.sqrt(20))
    assert root_sa["feedback"] is None


def test_the_curve_projects_the_replicas_mean_and_not_each_replica(train):
    """Where a constraint just binds, a mean of projected replicas is too high by 0.4/√steps."""
    found = run(train, "KnownPositive", "+model.mean=[0.0]", "replicas=1000", "solver=root_sa")
    assert found.curves["root_sa"]["sup"][-2] < 0.2 / math.sqrt(200)
