"""Estimating equations on a fixed data set, beside statsmodels."""

import pickle

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import torch
from statsmodels.sandbox.regression.gmm import LinearIVGMM

import faithful_sa as fsa
from experiments.oracles import data_sets
from experiments.oracles.controlled import ServiceTime
from experiments.oracles.data_sets import Regression, at_quantile, logit
from tests.approximation.oracles import Given
from tests.problems import close, forest

ROWS = 600
_rng = np.random.default_rng(0)
X = data_sets.with_constant(_rng, ROWS, 3) * [1, 1, 1000]
FIRM = _rng.integers(50, size=ROWS)
Y = X @ [1, 2, 0.003] + _rng.normal(size=ROWS) * (1 + abs(X[:, 1])) + _rng.normal(size=50)[FIRM]
FRAME = pd.DataFrame({"x": X[:, 1], "y": Y, "firm": [f"firm {i}" for i in FIRM]})


def table(oracle, data, **options):
    return fsa.approximate(oracle, data=data, confidence=0.95, **options).table()


def line(rows, w):
    error = rows["y"] - w["intercept"] - w["slope"] * rows["x"]
    return {"intercept": w["intercept"] + error, "slope": w["slope"] + error * rows["x"]}


class Line(fsa.Oracle):
    def __init__(self):
        super().__init__(start={"intercept": 0.0, "slope": 0.0})

    def apply(self, rows, w):
        return line(rows, w)


@pytest.mark.parametrize("cluster", [None, FIRM], ids=["rows", "clusters"])
def test_least_squares(cluster):
    robust = {"cov_type": "HC1"}
    if cluster is not None:
        robust = {"cov_type": "cluster", "cov_kwds": {"groups": cluster}}
    peer = sm.OLS(Y, X).fit(**robust, use_t=True)
    ours = table(Regression(3), {"x": X, "y": Y}, cluster=cluster)
    np.testing.assert_allclose(ours["v"], peer.params, rtol=1e-8)
    np.testing.assert_allclose(ours["standard_error"], peer.bse, rtol=1e-5)
    np.testing.assert_allclose(ours[["lower", "upper"]], peer.conf_int(), rtol=1e-4)


def test_a_logit():
    peer = sm.Logit(1 * (Y > 1), X).fit(cov_type="HC0", disp=False)
    ours = table(Regression(3, logit), {"x": X, "y": 1 * (Y > 1)})
    np.testing.assert_allclose(ours["v"], peer.params, rtol=1e-7)
    np.testing.assert_allclose(ours["standard_error"], peer.bse * (600 / 597) ** 0.5, rtol=1e-4)


def test_instrumental_variables():
    data = data_sets.instrumented(np.random.default_rng(0))[1]["data"]
    peer = LinearIVGMM(data["y"], data["x"], data["z"]).fit(maxiter=2)
    ours = table(Regression(2), data)
    np.testing.assert_allclose(ours["v"], peer.params, rtol=1e-7)
    np.testing.assert_allclose(ours["standard_error"], peer.bse * (1000 / 998) ** 0.5, rtol=1e-4)


@pytest.mark.parametrize("level", [0.25, 0.5, 0.9])
def test_a_quantile_regression(level):
    peer = sm.QuantReg(Y, X).fit(level, p_tol=1e-9, max_iter=10**4)
    ours = table(Regression(3, at_quantile(level)), {"x": X, "y": Y})
    close((ours["v"].to_numpy() - peer.params) / peer.bse, 0, 0.02)


def test_a_quantile_is_an_order_statistic_and_its_interval_two_others():
    run = fsa.approximate(
        Given(lambda y, w: w + 0.9 - 1.0 * (y <= w), 0.0), data=Y[:599], confidence=0.95
    )
    ordered, ranks = np.sort(Y[:599]), 1.96 * (599 * 0.09) ** 0.5
    close(run.v, np.quantile(Y[:599], 0.9, method="inverted_cdf"), 1e-4)
    close(np.searchsorted(ordered, [run.lower, run.upper]), [539.1 - ranks, 539.1 + ranks], 1.5)


def test_linear_evaluation_of_a_policy_solves_its_normal_equations():
    oracle, arguments, root, efficient = data_sets.one_trajectory(np.random.default_rng(0))
    now, then = (np.stack([s**0, s, s**2], 1) for s in arguments["data"])
    run = fsa.approximate(oracle, **arguments, confidence=0.95)
    close(run.v, np.linalg.solve(now.T @ (now - 0.9 * then), now.T @ now[:, 2]), 1e-8)
    close((run.v.numpy() - root) / efficient, 0, 4)


@pytest.mark.slow
@pytest.mark.parametrize("problem", data_sets.PROBLEMS)
def test_intervals_cover_the_populations_root(problem):
    # With 60 independent errors, their size's deviation is 0.09, and the coverage's 0.03.
    row = data_sets.measured(data_sets.PROBLEMS[problem], range(30))
    assert row["error"] < 1.3
    assert row["coverage"] >= 0.86
    assert row["width"] == pytest.approx(1, abs=0.12)


def test_every_form_of_data_gives_one_answer():
    peer = sm.OLS(Y, X[:, :2]).fit(cov_type="cluster", cov_kwds={"groups": FIRM})
    by_position = Given(lambda rows, w: line(dict(zip("xy", rows, strict=True)), w), 0.0)
    by_position.start = Line().start
    forms = [
        (Line(), FRAME, "firm"),
        (Line(), FRAME.convert_dtypes().sample(frac=1, random_state=0), "firm"),
        (Line(), {"x": X[:, 1].tolist(), "y": torch.from_numpy(Y), "id": FIRM}, "id"),
        (by_position, (FRAME["x"], FRAME["y"]), FRAME["firm"].astype("category")),
        (by_position, [X[:, 1], Y], torch.from_numpy(FIRM)),
    ]
    for oracle, data, cluster in forms:
        ours = table(oracle, data, cluster=cluster)
        assert list(ours.index) == ["intercept", "slope"]
        np.testing.assert_allclose(ours[["v", "standard_error"]].T, [peer.params, peer.bse], 1e-5)


def test_many_rows_in_order_with_a_rare_regressor():
    rng = np.random.default_rng(1)
    x = np.column_stack([np.ones(30_000), np.linspace(0, 1, 30_000), np.arange(30_000) < 12])
    y = 1 * (rng.logistic(size=30_000) < x @ [0, 1, 0.5])
    run = fsa.approximate(Regression(3, logit), data={"x": x, "y": y})
    np.testing.assert_allclose(run.v, sm.Logit(y, x).fit(disp=False).params, rtol=1e-6)


def test_a_large_w_needs_no_jacobian(monkeypatch):
    monkeypatch.setattr("faithful_sa.user_oracle.newton.jacobian.MOST_ENTRIES", 20)
    rng = np.random.default_rng(0)
    x = rng.normal(size=(1500, 60)) * np.geomspace(1, 1e3, 60)
    peer = sm.OLS(y := rng.normal(size=1500), x).fit(cov_type="HC1")
    ours = table(Regression(60), {"x": x, "y": y})
    close((ours["v"].to_numpy() - peer.params) / peer.bse, 0, 1e-5)
    # Each error comes from 16 groups, so it is known to 18%, and their mean to 2.3%.
    assert (ours["standard_error"] / peer.bse).mean() == pytest.approx(1, abs=0.1)


def test_the_delta_method_a_band_and_a_pickle():
    oracle = Regression(3)
    oracle.decode = lambda w: {"ratio": w[0] / w[1]}
    run = pickle.loads(
        pickle.dumps(fsa.approximate(oracle, data={"x": X, "y": Y}, confidence=0.95))
    )
    peer = sm.OLS(Y, X).fit(cov_type="HC1")
    gradient = np.array([1, -peer.params[0] / peer.params[1], 0]) / peer.params[1]
    error = (gradient @ peer.cov_params() @ gradient) ** 0.5
    assert run.table().loc["ratio", "standard_error"] == pytest.approx(error, rel=0.05)
    assert "600 rows of data" in repr(run)
    each, band = (table(Regression(3), {"x": X, "y": Y}, simultaneous=s) for s in (False, True))
    close(
        (band["upper"] - band["v"]).to_numpy() / (each["upper"] - each["v"]).to_numpy(), 1.222, 2e-3
    )


def test_apply_cannot_change_the_data():
    y = Y.copy()
    run = fsa.approximate(Given(lambda rows, w: rows.mul_(2), 0.0), data=y)
    close(run.v, 2 * Y.mean(), 1e-9)
    assert (y == Y).all()


@pytest.mark.parametrize("kind", ["complete", "in one group"])
def test_a_separated_logit_has_no_root(kind):
    group = 1.0 * (FIRM < 4)
    y = X[:, 1] > 0.3 if kind == "complete" else np.maximum(Y > 1, group)
    with pytest.raises(fsa.ConvergenceError, match="No root exists: w runs off to infinity"):
        fsa.approximate(Regression(4, logit), data={"x": np.c_[X, group], "y": 1.0 * y})


@pytest.mark.parametrize(
    ("extra", "cluster", "message"),
    [
        (X[:, 1], None, "do not determine w.*No confidence interval"),
        (X[:, 1] ** 2, FIRM % 4, "too few clusters"),
        (1.0 * (FIRM == 7), FIRM, "only one cluster"),
    ],
    ids=["collinear", "four clusters", "one treated cluster"],
)
def test_an_interval_that_the_rows_cannot_give_warns(extra, cluster, message):
    with pytest.warns(fsa.AccuracyWarning, match=message):
        table(Regression(4), {"x": np.c_[X, extra], "y": Y}, cluster=cluster)


WITH_A_GAP = FRAME.assign(y=FRAME["y"].mask(FRAME.index.isin([7, 9])))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (
            {"data": WITH_A_GAP},
            r"data\['y'\] has missing values in 2 of its 600 rows, first in row 7",
        ),
        ({"data": WITH_A_GAP.convert_dtypes()}, "missing values in 2"),
        ({"data": {"x": X[:, 1], "y": np.ma.masked_greater(Y, 9)}}, "missing values"),
        (
            {"data": {"x": X[:, 1], "y": Y[1:]}},
            r"data\['x'\] has 600 rows, but data\['y'\] has 599",
        ),
        ({"data": {"x": FRAME["x"], "y": FRAME["y"][::-1]}}, "different indexes"),
        ({"data": FRAME.assign(x="high")}, "'x' does not hold numbers"),
        ({"data": FRAME.assign(x=np.inf)}, "NaN or ∞ at start, for row 0"),
        ({"data": {"x": 1.0, "y": Y}}, "a single number"),
        ({"data": FRAME[:2]}, "2 rows, and w has 2 entries"),
        ({"data": "wages.csv"}, "Read the file"),
        ({"data": FRAME, "cluster": "plant"}, "no such column"),
        ({"data": FRAME, "cluster": FIRM[1:]}, "one label for each of the 600 rows"),
        ({"data": FRAME, "cluster": WITH_A_GAP["y"]}, "no label for row 7"),
        ({"data": FRAME, "cluster": np.zeros(ROWS)}, "all rows in one cluster"),
        ({"cluster": FIRM, "steps": 10}, "Pass that as data"),
        ({"steps": 10}, "has no draw method"),
        ({"data": FRAME, "steps": 10, "replicas": 2}, "does not go with steps or replicas"),
        ({"data": FRAME, "checkpoint": "run.npz"}, "does not go with checkpoint"),
        ({"data": FRAME, "solver": fsa.RobbinsMonro()}, "the solver RobbinsMonro"),
    ],
)
def test_bad_input_is_named(options, message):
    with pytest.raises(ValueError, match=message):
        fsa.approximate(Line(), **options)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: forest().oracle(), "an Oracle of your own"),
        (ServiceTime, "does not go with draw_at"),
        (lambda: Given(lambda y, w: (y - y.mean()) ** 2, 0.0), "depends on the other rows"),
    ],
)
def test_an_oracle_that_cannot_take_rows_is_refused(make, message):
    with pytest.raises(ValueError, match=message):
        fsa.approximate(make(), data=Y)
