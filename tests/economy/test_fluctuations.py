"""Aggregate risk against closed forms, SciPy's normal density and sequence-jacobian."""

import pickle
from functools import cache

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.stats
import torch

import faithful_sa as fsa
from experiments import economies
from experiments.calibrations import Hank

NOBODY = fsa.Program(reward=lambda: 0.0, beta=0.5)
SHOCKS = {"u": {"size": 0.1, "persistence": 0.6}, "e": {"size": 0.2, "persistence": -0.3}}


@cache
def toy():
    """x = 2 + x_lag / 2 + u rests at 4, and y = x + e."""
    return fsa.equilibrium(
        NOBODY,
        start={"x": 1.0},
        given={"u": 0.0, "e": 0.0, "unused": 1.0},
        derived={"y": lambda x, e: x + e, "twice": lambda y, unused: 2 * y * unused},
        conditions={"law": lambda x, x_lag, u: x - 2 - x_lag / 2 - u},
    )


def cycles(shocks=SHOCKS):
    return toy().fluctuations(shocks, periods=80)


def of_x(lag):
    """The autocovariance of an AR(2) with the roots 0.5 and 0.6."""
    a, b, lag = 0.5, 0.6, abs(lag)
    return (
        0.1**2
        * (a ** (lag + 1) / (1 - a**2) - b ** (lag + 1) / (1 - b**2))
        / ((a - b) * (1 - a * b))
    )


def of_e(lag):
    return 0.2**2 * (-0.3) ** abs(lag) / (1 - 0.3**2)


def test_covariances_have_their_closed_forms():
    found = cycles()
    for lag in (0, 1, -3):
        assert found.covariance("y", "y", lag).item() == pytest.approx(of_x(lag) + of_e(lag))
    with_u = 0.1**2 / (1 - 0.6**2) / (1 - 0.5 * 0.6)
    assert found.covariance("u", "x", lag=2).item() == pytest.approx(0.6**2 * with_u)
    assert found.covariance("x", "u", lag=-2).item() == pytest.approx(0.6**2 * with_u)
    assert found.covariance("x", "unused") == found.covariance("x", "x", lag=500) == 0


def test_so_has_the_table():
    table, variance = cycles().table(), of_x(0) + of_e(0)
    assert list(table.index) == ["x", "y", "twice", "u", "e"]
    expected = [4, variance**0.5, (of_x(1) + of_e(1)) / variance, (of_x(0) / variance) ** 0.5]
    assert table.loc["y", ["mean", "std", "autocorrelation", "corr_x"]].tolist() == pytest.approx(
        expected
    )
    assert "e has shocks of size 0.2 and persistence -0.3" in repr(cycles())


def test_a_sample_obeys_the_equations_and_is_stationary_from_its_start():
    found = cycles()
    sample = found.simulate(periods=50, seed=1)
    np.testing.assert_allclose(sample.x[1:], (2 + sample.x.shift() / 2 + sample.u)[1:], atol=1e-12)
    pd.testing.assert_frame_equal(found.simulate(periods=9, seed=1), sample[:9])
    first = np.array([found.simulate(periods=1, seed=seed).x[0] for seed in range(200)])
    low, high = scipy.stats.chi2.ppf([0.001, 0.999], 200)
    assert low < ((first - 4) ** 2).sum() / of_x(0) < high


@pytest.mark.parametrize("periods", [1, 12, 100])
@pytest.mark.parametrize("missing", [0.0, 0.3])
def test_the_likelihood_is_scipys_normal_density(periods, missing):
    data = cycles().simulate(periods=periods)[["y", "u"]]
    data = data.mask(np.random.default_rng(0).random(data.shape) < missing)
    lag = np.subtract.outer(np.arange(periods), np.arange(periods))
    of_u = 0.1**2 / (1 - 0.6**2) * 0.6 ** abs(lag[..., None] - np.arange(200))
    y_with_u = of_u @ 0.5 ** np.arange(200)
    of_y = of_x(lag) + of_e(lag) + 0.05**2 * (lag == 0)
    V = np.block([[of_y, y_with_u], [y_with_u.T, of_u[..., 0]]])
    x = np.r_[data.y - 4, data.u]
    seen = ~np.isnan(x)
    expected = scipy.stats.multivariate_normal(cov=V[np.ix_(seen, seen)]).logpdf(x[seen])
    assert cycles().log_likelihood(data, {"y": 0.05}).item() == pytest.approx(expected, rel=1e-7)


def test_its_first_and_second_derivatives_are_its_differences():
    data = cycles().simulate(periods=8)[["x", "y"]]
    data.iloc[2, 0] = np.nan

    def likelihood(x):
        shocks = SHOCKS | {"u": {"size": x[0], "persistence": x[1]}}
        return cycles(shocks).log_likelihood(data, measurement_error={"x": x[2]})

    x = torch.tensor([0.1, 0.0, 0.05], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(likelihood, x)
    assert torch.autograd.gradgradcheck(likelihood, x)


def test_it_pickles_though_the_economy_has_lambdas():
    found = cycles(
        SHOCKS | {"u": {"size": torch.tensor(0.125, requires_grad=True), "persistence": 0.6}}
    )
    copy, data = pickle.loads(pickle.dumps(found)), found.simulate(periods=9)[["x", "y"]]
    assert repr(copy) == repr(found)
    assert copy.log_likelihood(data).item() == pytest.approx(found.log_likelihood(data).item())
    assert copy.covariance("x", "y", 1).item() == pytest.approx(
        found.covariance("x", "y", 1).item()
    )


@pytest.mark.parametrize(
    ("change", "errors", "message"),
    [
        (lambda d: d[["x", "y", "u"]], None, "3 series, but .* 2 shocks and 0 measurement errors"),
        (lambda d: d[["y", "twice"]], None, "twice in row 0 .* follows exactly"),
        (lambda d: d[["x", "u"]], None, "u in row 1 .* follows exactly"),
        (lambda d: d[["x"]].assign(unused=1.0), None, "unused in row 0 is constant"),
        (lambda d: d[["x"]], {"y": 0.1}, "measurement_error has 'y', which data lacks"),
        (lambda d: d[["x"]], {"x": -0.1}, r"measurement_error\['x'\] must be a number"),
        (lambda d: d[["x"]].assign(X=1), None, "data has 'X', which the economy lacks"),
        (lambda d: d[["x", "x"]], None, "two columns named 'x'"),
        (lambda d: d[["x"]].drop(3), None, "goes from 2 to 4"),
        (lambda d: d[["x"]][::-1], None, "goes from 8 to 7"),
        (lambda d: d[["x"]] * np.inf, None, "x is infinite in row 0"),
        (lambda d: d[["x"]] * np.nan, None, "no observations"),
        (lambda d: d[["x"]].assign(y="many"), None, "must hold numbers"),
        (lambda d: d.to_numpy(), None, "must be a DataFrame"),
    ],
)
def test_data_that_have_no_likelihood_are_refused(change, errors, message):
    with pytest.raises(ValueError, match=message):
        cycles().log_likelihood(change(cycles().simulate(periods=9)), errors)


def test_quarters_and_pandas_own_missing_values_are_read():
    data = cycles().simulate(periods=9)[["x", "y"]]
    data.iloc[4, 1] = np.nan
    dated = data.set_axis(pd.period_range("1990Q1", periods=9, freq="Q")).astype("Float64")
    assert cycles().log_likelihood(dated) == cycles().log_likelihood(data)


def test_deviations_in_place_of_levels_warn():
    with pytest.warns(fsa.InputWarning, match="x moves about 0 in data"):
        cycles().log_likelihood(cycles().simulate(periods=30)[["x"]] - 4)


@pytest.mark.parametrize(
    ("shocks", "message"),
    [
        ({}, "must name what fluctuates"),
        ({"u": 0.1}, "must have a size and a persistence"),
        ({"u": {"size": 0.1, "persistence": 1}}, r"persistence of shocks\['u'\] must be"),
        ({"u": {"size": -0.1, "persistence": 0}}, r"size of shocks\['u'\] must be"),
        ({"x": SHOCKS["u"]}, "'x' is found by the economy"),
        ({"U": SHOCKS["u"]}, "'U' is no given value"),
    ],
)
def test_a_shock_that_cannot_be_is_refused(shocks, message):
    with pytest.raises(ValueError, match=message):
        cycles(shocks)


def test_a_response_that_outlasts_the_periods_warns():
    slow = cycles({"u": {"size": 0.1, "persistence": 0.99}})
    for read in (slow.table, lambda: slow.covariance("x", "x")):
        with pytest.warns(fsa.AccuracyWarning, match="has not died out after 80 periods"):
            read()


def new_keynesian(rule):
    return fsa.equilibrium(
        NOBODY,
        start={"x": 0.0, "pi": 0.0},
        given={"u": 0.0},
        conditions={
            "demand": lambda x, x_lead, pi, pi_lead, u: x - x_lead + rule * pi + u - pi_lead,
            "prices": lambda pi, pi_lead, x: pi - 0.99 * pi_lead - 0.2 * x,
        },
    )


def test_the_taylor_principle_is_the_exact_border():
    shocks = {"u": {"size": 0.01, "persistence": 0.5}}
    slope = 0.2 / (0.5 * (1 - 0.99 * 0.5) + 0.2 * (1.001 - 0.5))
    table = new_keynesian(1.001).fluctuations(shocks, periods=80).table()
    assert table["std"]["pi"] == pytest.approx(slope * 0.01 / 0.75**0.5)
    passive = new_keynesian(0.999)
    with pytest.raises(ValueError, match="indeterminate"):
        passive.fluctuations(shocks, periods=80)
    with pytest.raises(ValueError, match="indeterminate"):
        passive.jacobian("pi", "u", periods=80, general=True)


@cache
def krusell_smith():
    return fsa.equilibrium(**economies.krusell_smith(200))


PRODUCTIVITY = {"Z": {"size": 0.01, "persistence": 0.9}}


def test_krusell_smith_has_the_moments_and_jacobians_of_sequence_jacobian():
    steady = krusell_smith()
    table = steady.fluctuations(PRODUCTIVITY).table()
    assert table["std"]["c"] == pytest.approx(0.0204726, rel=1e-4)
    assert table["std"]["z"] == 0
    shock = 0.01 * 0.881646 * 0.8 ** np.arange(300)
    response = 1e3 * steady.jacobian("s", "Z", general=True).numpy() @ shock
    expected = [6.56361, 11.21201, 18.15949, 15.93649, 7.74469]  # on 500 points
    assert response[[0, 1, 5, 10, 20]] == pytest.approx(expected, rel=1e-3)


@pytest.mark.slow
def test_so_has_the_hank_economy():
    """The peer's numbers are for 500 points."""
    household = economies.hank_calibration(150)["household"]
    calibrated = household.given(patience=Hank.patience, disutility=Hank.disutility)
    steady = fsa.equilibrium(**economies.hank(calibrated))
    response = 1e3 * steady.jacobian("Y", "rstar", general=True).numpy() @ Hank.rate_cut
    assert response[:4] == pytest.approx([1.90791, 1.15432, 0.70316, 0.42655], rel=3e-3)
    table = steady.fluctuations({"rstar": {"size": 0.0025, "persistence": 0.61}}).table()
    assert table["std"][["Y", "pi"]].tolist() == pytest.approx([0.00239801, 0.00223694], rel=3e-3)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::faithful_sa.GridWarning")
def test_overlapping_generations_have_the_variance_of_their_nonlinear_paths():
    steady, shock = fsa.equilibrium(**economies.generations(15)), 1e-3 * 0.8 ** np.arange(120)
    up, down = (steady.transition({"Z": steady.values["Z"] + x}).c for x in (shock, -shock))
    found = steady.fluctuations({"Z": {"size": 1e-3, "persistence": 0.8}}, periods=120)
    assert "c" in found.simulate().reset_index()  # the households' age must not clash with t
    assert found.covariance("c", "c").item() == pytest.approx(
        ((up - down) ** 2).sum() / 4, rel=1e-3
    )


@pytest.mark.slow
def test_a_shocks_size_and_persistence_are_recovered_from_a_simulation():
    steady, errors = krusell_smith(), {"c": 0.002}
    data = steady.fluctuations(PRODUCTIVITY).simulate(periods=150, seed=0)[["c", "r"]]
    data["c"] += 0.002 * np.random.default_rng(1).standard_normal(150)
    data.loc[::3, "r"] = np.nan

    def loss(x):
        shocks = {"Z": {"size": x[0] / 100, "persistence": x[1]}}
        return -steady.fluctuations(shocks).log_likelihood(data, errors)

    def with_gradient(x):
        x = torch.tensor(x, requires_grad=True)
        value = loss(x)
        return value.item(), torch.autograd.grad(value, x)[0].numpy()

    bounds = [(0.1, 10), (0, 0.97)]
    best = scipy.optimize.minimize(with_gradient, [2, 0.5], jac=True, bounds=bounds).x
    information = torch.autograd.functional.hessian(loss, torch.tensor(best)).numpy()
    gap = best - [1, 0.9]
    assert gap @ information @ gap < scipy.stats.chi2.ppf(0.999, 2)
    assert (np.linalg.inv(information).diagonal() ** 0.5 < 0.1).all()
