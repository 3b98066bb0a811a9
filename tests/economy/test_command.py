"""An economy under the command, and what such a run stored.

`stored/` is from `+experiment=equilibrium model.points=20 study.periods=120` and `SHOCK`, without
figures or TensorBoard. It must stay as it is.
"""

from pathlib import Path

import pandas as pd
import pytest

import faithful_sa as fsa
from tests.runs.reading import events, skip_figures, summary

STORED = Path(__file__).parent / "stored"
SHOCK = "+study.shocks.Z={size:-0.01,persistence:0.5}"
OWN = """
import faithful_sa as fsa

def economy():
    buyer = fsa.Program(
        states={"z": fsa.Markov([3.0, 5.0], [[0.5, 0.5], [0.5, 0.5]])},
        derived={"q": lambda z, p: z / p},
        parameters={"p": 1.0},
        reward=lambda q: q,
        beta=0.9,
    )
    conditions = {"goods": lambda q, p, b: q - b * p}
    return {"household": buyer, "start": {"p": 1}, "given": {"b": 1}, "conditions": conditions}
"""


@pytest.fixture
def own(train):
    Path("own_economy.py").write_text(OWN)
    model = ("model._target_=own_economy.economy", "~model.points")
    return lambda *more: train("+experiment=equilibrium", *model, *more)


def test_a_run_has_its_tables_and_its_residuals_in_tensorboard(own, capsys):
    shock = "+study.shocks.b={size:3,persistence:0}"
    assert own(shock, "study.periods=4", "hydra.run.dir=run") == 0
    assert "p = 2. Found in" in capsys.readouterr().out
    assert pd.read_csv("run/table.csv", index_col="name").value["q"] == pytest.approx(2)
    assert pd.read_csv("run/path.csv").p.tolist() == pytest.approx([1, 2, 2, 2], abs=1e-5)
    residuals = [x.value for x in events("run", "search").Scalars("residuals/goods")]
    assert [residuals[0], residuals[-1]] == pytest.approx([3, 0], abs=1e-8)
    assert events("run", "transition").Scalars("at_a_glance/log10_residual")[-1].value < -5
    assert [x.value for x in events("run", "path").Scalars("path/b")] == [4, 1, 1, 1]
    assert Path("run/figures/responses.png").exists()


def test_a_run_writes_the_second_moments(own, capsys):
    """p = 2/√b, so it moves by as much as b does, and against it."""
    risk = "+study.fluctuations.b={size:0.03,persistence:0.8}"
    assert own(risk, "study.periods=100", "hydra.run.dir=run") == 0
    assert "b has shocks of size 0.03" in capsys.readouterr().out
    moments = pd.read_csv("run/moments.csv", index_col="name").loc["p"]
    assert moments[["std", "autocorrelation", "corr_b"]].tolist() == pytest.approx([0.05, 0.8, -1])
    assert summary("run")["std"]["p"] == pytest.approx(0.05)
    (card,) = events("run", "moments").Tensors("moments")
    assert b"\n    b has shocks of size 0.03" in card.tensor_proto.string_val[0]
    by_lag = [x.value for x in events("run", "fluctuations").Scalars("autocorrelation/p")]
    assert by_lag[:3] == pytest.approx([1, 0.8, 0.64])


def test_a_sweep_shows_the_unknowns(own, monkeypatch):
    skip_figures(monkeypatch)
    assert own("+study.given.b=1,4", "hydra.sweep.dir=sweep", "-m") == 0
    table = pd.read_csv("sweep/sweep.csv")
    assert table["study.given.b"].tolist() == [1, 4]
    assert table["unknowns.p"].tolist() == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("override", "message"),
    [
        ("+study.given.B=2", "Nothing takes given['B']"),
        ("+study.shocks.b=0.1", "must have a size and a persistence"),
        ("+study.shocks.B={size:1,persistence:0}", "'B' is no given value"),
        ("+study.fluctuations.b={size:1,persistence:1}", "persistence of study.fluctuations['b']"),
        ("model._target_=faithful_sa.program.examples.savings", "model must make a dict"),
    ],
)
def test_a_mistake_is_named(own, override, message, capsys):
    assert own(override, "hydra.run.dir=run") == 1
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_a_search_that_fails_is_stored_as_such(own):
    assert own("+study.given.b=-1", "hydra.run.dir=run") == 1
    assert "No equilibrium was found" in summary("run")["error"]


def test_a_stored_economy_opens():
    run = fsa.load_run(STORED)
    capital, law = run.summary["unknowns"]["K"], run.solution["distribution"]
    assert (law.sum(0) @ fsa.log_grid(0, 200, 20)).item() == pytest.approx(capital)
    assert pd.read_csv(STORED / "table.csv", index_col="name").value["a"] == pytest.approx(capital)
    path = pd.read_csv(STORED / "path.csv", index_col="t")
    assert path.K[[0, 119]].tolist() == pytest.approx([capital] * 2, rel=1e-4)
    assert path.Z[:2].tolist() == pytest.approx([0.871646, 0.876646])


def test_an_economy_without_its_experiment_is_told_so(train, capsys):
    assert train("model=krusell_smith", "model.points=10") == 1
    assert "add +experiment=equilibrium" in capsys.readouterr().err
