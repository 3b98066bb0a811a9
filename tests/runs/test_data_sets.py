"""`data=` and `cluster=` under the command."""

import csv
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import faithful_sa as fsa
from faithful_sa.core.errors import InputWarning
from faithful_sa.runs.config.data_file import read_data
from tests.problems import close
from tests.runs.reading import events, skip_figures, summary


def model(name):
    return "~model", f"+model._target_=tests.runs.oracles.{name}"


@pytest.fixture
def firms(train):
    rng = np.random.default_rng(0)
    firm, x = np.arange(200) % 25, rng.normal(size=200)
    y = 1 + 2 * x + rng.normal(size=25)[firm] + rng.normal(size=200)
    frame = pd.DataFrame({"Firm": [f"f{i}" for i in firm], "x": x, "y": y, "group": firm % 2})
    frame.to_csv("firms.csv", index=False)
    return frame


def run(train, name, *arguments):
    options = ("data=firms.csv", "confidence=0.95", "figures=false", "hydra.run.dir=run")
    assert train(*model(name), *options, *arguments) == 0
    return fsa.load_run("run")


def test_a_clustered_regression_matches_statsmodels(train, firms, capsys):
    found = run(train, "Line", "cluster=firm", "figures=true")
    groups = {"groups": firms.Firm.factorize()[0]}
    peer = sm.OLS(firms.y, sm.add_constant(firms.x)).fit(cov_type="cluster", cov_kwds=groups)
    assert found.solution["v_stochastic_newton"]["slope"] == pytest.approx(peer.params["x"])
    errors = found.solution["standard_error_stochastic_newton"]
    # The two differ in their corrections for a small sample.
    assert [x.item() for x in errors.values()] == pytest.approx(peer.bse.tolist(), rel=0.03)
    table = pd.read_csv("run/solution.csv", index_col="entry")
    assert table.v_stochastic_newton["intercept"] == pytest.approx(peer.params["const"])
    widths = table.upper_stochastic_newton - table.lower_stochastic_newton
    assert found.summary["objective"] == pytest.approx(widths.max())
    shown = events("run", "stochastic_newton").Scalars("v/slope")
    assert [event.value for event in shown] == pytest.approx([peer.params["x"]] * 2)  # a level line
    assert (
        "200 rows, with numbers in ['x', 'y', 'group'], and 25 clusters" in capsys.readouterr().out
    )
    assert Path("run/figures/solution.png").exists()


def test_data_under_a_constraint(train, firms):
    v = run(train, "FallingLine").solution["v_stochastic_newton"]
    close([v["intercept"], v["slope"]], [firms.y.mean(), 0], 1e-6)


def test_a_column_serves_as_an_index_and_exact_gives_the_truth(train, firms):
    found, means = run(train, "GroupMeans"), firms.groupby("group").y.mean()
    close(found.solution["v_stochastic_newton"], means.tolist(), 1e-6)
    assert found.summary["objective"] == pytest.approx((means - 1).abs().max())


@pytest.mark.slow
def test_a_sweep_over_files_and_clusters_can_be_resumed(train, firms, monkeypatch):
    skip_figures(monkeypatch)
    sweep = ("data=firms.csv,later.csv", "cluster=null,Firm", "confidence=0.95", "figures=false")
    assert "2 of the jobs" in train("-m", *model("Line"), *sweep, "hydra.sweep.dir=s")
    firms[:100].to_csv("later.csv", index=False)
    assert train("resume=s") == 0
    rows = csv.DictReader(Path("s/sweep.csv").read_text().splitlines())
    widths = {(row["data"], row["cluster"]): float(row["interval_width"]) for row in rows}
    assert widths["firms.csv", ""] < min(widths["firms.csv", "Firm"], widths["later.csv", ""])
    assert summary("s/2")["methods"]["stochastic_newton"]["rows"] == 100
    assert not Path("s/error_curves.csv").exists()


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ("steps=10 oracle.batch=2", "data does not go with steps or oracle settings"),
        ("solver=robbins_monro", "does not go with the solver RobbinsMonro"),
        ("data=null cluster=Firm", "Give its file as data=FILE"),
    ],
)
def test_what_does_not_go_with_data_is_refused(train, firms, capsys, arguments, cause):
    assert train(*model("Line"), "data=firms.csv", *arguments.split()) == 1
    assert cause in capsys.readouterr().err
    assert not list(Path().rglob("summary.json"))


def written(tmp_path, text):
    (tmp_path / "rows.csv").write_text(text)
    return str(tmp_path / "rows.csv")


def test_columns_keep_the_kind_that_the_file_shows(tmp_path):
    text = "Survey\n\nid;k;x;y;flag;day;none\n7;1;1,0;0,5;TRUE;May;\n\n007;2;2,0;-1,5;FALSE;June;\n"
    file = read_data(written(tmp_path, text), "ID")
    kinds = {name: cells.dtype.kind for name, cells in file.columns.items() if name != "id"}
    assert kinds == {"k": "i", "x": "f", "y": "f", "flag": "b", "day": "U"}
    assert file.columns["y"].tolist() == [0.5, -1.5]
    assert file.cluster.tolist() == [0, 1]


@pytest.mark.slow
@pytest.mark.parametrize("writer", ["to_excel:xlsx", "to_parquet:parquet", "to_stata:dta"])
def test_other_formats_give_the_same_columns(firms, writer):
    method, suffix = writer.split(":")
    getattr(firms, method)(f"firms.{suffix}")
    file, plain = read_data(f"firms.{suffix}", "Firm"), read_data("firms.csv", "Firm")
    assert file.columns["group"].dtype.kind == "i"
    assert file.columns["x"] == pytest.approx(plain.columns["x"])
    assert file.cluster.tolist() == plain.cluster.tolist()


def test_a_gap_is_named_and_its_column_can_be_left_out(tmp_path):
    path = written(tmp_path, "X,z\n1.5,2.5\n2.5,NA\n3.5,1.5\n")
    with pytest.raises(ValueError, match=r"row 3: 'z' is missing.*columns:"):
        read_data(path, None)
    assert list(read_data({"path": path, "columns": ["x"]}, None).columns) == ["x"]


@pytest.mark.parametrize(
    ("text", "options", "cluster", "cause"),
    [
        ("x,y\n1,2\nabout 3,4\n5,6\n", {}, None, "row 3, column 'x': 'about 3' is not a number"),
        ("x,g\n1,a\n2,\n", {}, "g", "row 3: 'g' is missing"),
        ("x,y\n1,2\n", {}, "firm", "has no column 'firm'"),
        ("x,y\n1,2\n", {"columns": "x"}, None, "a list in square brackets"),
        ("x,y\n1,2\n", {"sheet": 1}, None, "data must be a path, or"),
    ],
)
def test_a_faulty_file_or_key_gets_its_cause(tmp_path, text, options, cluster, cause):
    with pytest.raises(ValueError, match=cause):
        read_data({"path": written(tmp_path, text)} | options, cluster)


def test_a_row_of_totals_is_noticed(tmp_path):
    with pytest.warns(InputWarning, match="may be a total"):
        read_data(written(tmp_path, "name,x\na,1\nb,2\nTotal,3\n"), None)
