"""The command on declared models with text, derived values and impossible states."""

from functools import cache

import numpy as np
import pandas as pd
import pytest

import faithful_sa as fsa
from faithful_sa.runs.jobs import program_figures
from tests.runs import declared
from tests.runs.reading import skip_figures

SAMPLED = ["steps=320", "replicas=8", "confidence=0.99"]
METHODS = pytest.mark.parametrize("method", [["solver=newton"], SAMPLED], ids=["exact", "sampled"])


@pytest.fixture
def run(train):
    def ran(target, *arguments, figures=False):
        model = ["~model", f"+model._target_=tests.runs.declared.{target}"]
        output = ["hydra.run.dir=out", "tensorboard=false", f"figures={figures}"]
        assert train(*model, *output, *arguments) == 0
        return fsa.load_run("out"), pd.read_csv("out/solution.csv")

    return ran


def patient_q(fee):
    well, q = np.array([[0.8, 0.95], [0.4, 0.55]]), np.zeros((2, 2))
    for _ in range(200):
        v = q.max(1)
        q = [[5, 5 - fee], [0, -fee]] + [[0.8], [0.64]] * (well * v[0] + (1 - well) * v[1])
    return q


@cache
def career_v(t, x, e):
    if t == 5:
        return 0.0
    offers = [[1.0, 0.0], [0.0, 3.0], [2.0, 2.5]][e] + 0.3 * np.array([x, t - x])
    ahead = [[career_v(t + 1, x + step, k) for k in range(3)] for step in (1, 0)]
    return max(offers + 0.9 * np.array(ahead) @ [0.5, 0.3, 0.2])


@METHODS
def test_text_stays_text_and_the_runs_arrays_stay_its_own(run, method):
    (stored, table), q = run("patient", "+model.fee=1.125", *method), patient_q(1.125)
    assert q.argmax(1).tolist() == stored.solution["care"].tolist() == [1, 0]
    assert stored.solution["labels_care"] == ["-none", declared.DOCTOR]
    assert stored.solution["labels_health"] == [declared.WELL, declared.ILL]
    assert table.health.tolist() == ["well", "'=ill()"]
    assert table.care.tolist() == [declared.DOCTOR, "'-none"]
    expected = {"v_true": q.max(1), "w": [0.95, 0.4], "v": [1.125, 0], "grid_": [2.25, 0]}
    for name, values in (expected | {"v_true_": [3.375, 0], "lower": [4.5, 0]}).items():
        assert table[name].tolist() == pytest.approx(values)
        assert stored.solution[name].tolist() == pytest.approx(values)
    assert stored.solution["grid"].tolist() == [0]
    assert "grid is stored as grid_: a run keeps that name." in stored.summary["notes"]


@METHODS
def test_impossible_states_have_no_row(run, method):
    stored, table = run("career", *method)
    assert len(table) == 15 * 3 == stored.solution["v_true"].isfinite().sum()
    truth = [career_v(*state) for state in zip(table.t, table.x, table.e, strict=True)]
    assert table.v_true.tolist() == pytest.approx(truth)
    assert table.pay.equals(table.offers_0.where(table.job == "farm", table.offers_1))
    if method is SAMPLED:
        width = table.upper_root_sa - table.lower_root_sa
        assert (abs(table.v_root_sa - truth) <= width + 1e-2).all()
    assert (stored.solution["job"] == -1).equal(stored.solution["v_true"].isnan())


@pytest.mark.slow
@pytest.mark.parametrize("oracle", ["unbiased", "biased"])
def test_impossible_states_without_a_ground_truth(run, oracle):
    stored, table = run("career", "+model.continuous=true", f"oracle={oracle}", "steps=10")
    assert len(table) == 15
    assert (table.x + table.y == table.t).all()
    assert table.notna().all(axis=None)
    assert ("job" in table) == ("job" in stored.solution) == (oracle == "unbiased")


def test_a_policy_that_is_followed(run):
    _, table = run("patient", "+model.follow=true", "solver=newton")
    moves = np.array([[0.8], [0.64]]) * [[0.8, 0.2], [0.55, 0.45]]
    assert table.v_true.tolist() == pytest.approx(np.linalg.solve(np.eye(2) - moves, [5, -0.3]))
    assert table.care.tolist() == ["'-none", declared.DOCTOR]


def test_a_sweep_over_a_parameter(train, monkeypatch):
    skip_figures(monkeypatch)
    model = ["~model", "+model._target_=tests.runs.declared.patient", "+model.fee=0.1,2"]
    assert train("-m", *model, "solver=newton", "figures=false", "hydra.sweep.dir=out") == 0
    for job, fee in enumerate([0.1, 2]):
        v = fsa.load_run(f"out/{job}").solution["v_true"]
        assert v.tolist() == pytest.approx(patient_q(fee).max(1))


@pytest.mark.slow
@pytest.mark.parametrize("target", ["patient", "career"])
def test_all_figures_are_written(run, target, tmp_path):
    run(target, *SAMPLED, figures=True)
    names = {file.stem for file in tmp_path.glob("out/figures/*.png")}
    assert names == {"solution", "convergence", "error", "value", "policy", "derived"}


def test_figures_show_text_and_pass_through_possible_states():
    model = declared.career()
    best = fsa.solve(model)
    figures = dict(program_figures.draw(model, best))
    assert all(np.isfinite(line.get_ydata()).sum() > 1 for line in figures["value"].axes[0].lines)
    assert [x.get_text() for x in figures["policy"].axes[0].get_yticklabels()] == ["farm", "mill"]
    assert [ax.get_ylabel() for ax in figures["derived"].axes] == ["pay"]

    model = declared.patient(1.125)
    figures = dict(program_figures.draw(model, fsa.solve(model)))
    (value,), (care,) = (figures[name].axes[0].lines for name in ("value", "policy"))
    assert list(value.get_xdata()) == [declared.WELL, declared.ILL]
    assert value.get_ydata() == pytest.approx(patient_q(1.125).max(1))
    assert care.get_ydata().tolist() == [1, 0]


@pytest.mark.slow
@pytest.mark.parametrize("choice", ["+experiment=savings", "model=savings"])
def test_the_grid_of_the_savings_example_has_room(train, choice, capsys):
    assert train(choice, "solver=newton", "figures=false", "tensorboard=false") == 0
    assert "Warning" not in capsys.readouterr().err
