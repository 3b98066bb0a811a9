import inspect
import math
import pickle
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import scipy.special
import scipy.stats
import torch

import faithful_sa as fsa
from experiments import moments as study
from tests.runs.reading import events


def close(actual, expected, tolerance):
    np.testing.assert_allclose(np.asarray(actual), np.asarray(expected), rtol=0, atol=tolerance)


def linear_problem(parameters=2, moments=6):
    rng = np.random.default_rng(0)
    G, root = rng.normal(size=(moments, parameters)), rng.normal(size=(moments, 2 * moments)) / 30
    return G, G @ np.arange(1, parameters + 1) + root @ rng.normal(size=2 * moments), root @ root.T


G, Y, V = linear_problem()
START = {"a": 0.0, "b": 0.0}
LABELS = list("uvwxyz")


def line(a, b):
    return torch.from_numpy(G) @ torch.stack([a, b])


def fit_line(predicted=line, observed=Y, **options):
    return fsa.method_of_moments(predicted, observed, **{"covariance": V, "start": START} | options)


@pytest.mark.parametrize(
    ("weights", "W"),
    [
        ("optimal", np.linalg.inv(V)),
        ("diagonal", np.diag(1 / V.diagonal())),
        (1e-9 * np.eye(6), 1e-9 * np.eye(6)),
        (np.diag(10.0 ** np.arange(6)), np.diag(10.0 ** np.arange(6))),
    ],
)
def test_linear_moments_give_generalised_least_squares(weights, W):
    fit, sensitivity = fit_line(weights=weights), np.linalg.solve(G.T @ W @ G, G.T @ W)
    gaps = G @ sensitivity @ Y - Y
    close(fit.table()["estimate"], sensitivity @ Y, 1e-6)
    close(fit.covariance, sensitivity @ V @ sensitivity.T, 1e-8)
    close(fit.sensitivity.to_numpy(), sensitivity, 1e-6)
    close(fit.moments["gap"], gaps / np.sqrt(V.diagonal()), 1e-5)
    assert fit.distance == pytest.approx(gaps @ W @ gaps) == fit.history[-1]["distance"]
    # Newey's form of the test, with the generalised inverse of the gaps' own covariance.
    M = np.eye(6) - G @ sensitivity
    J = gaps @ np.linalg.pinv(M @ V @ M.T, rcond=1e-10) @ gaps
    assert fit.j_test == pytest.approx((J, 4, scipy.stats.chi2.sf(J, 4)), rel=1e-5)


def test_everything_is_matched_by_label():
    def backward(a, b):
        return dict(reversed([*zip(LABELS, line(a, b), strict=True)]))

    frame = pd.DataFrame(V, LABELS, LABELS).iloc[[2, 0, 1, 5, 4, 3], ::-1]
    for observed in (pd.Series(Y, LABELS), dict(zip(LABELS, Y, strict=True))):
        fit = fit_line(backward, observed, covariance=frame, weights=frame)
        close(fit.table().to_numpy(), fit_line(weights=V).table().to_numpy(), 1e-5)
        assert list(fit.sensitivity) == LABELS == list(fit.moments.index)


def test_a_dict_may_hold_arrays():
    fit = fit_line(
        lambda a, b: {"rest": line(a, b)[1:], "first": line(a, b)[0]},
        {"first": Y[0], "rest": Y[1:]},
    )
    assert list(fit.moments.index[:2]) == ["first", "rest[0]"]
    assert fit.parameters == pytest.approx(fit_line().parameters)


X = np.linspace(0, 2, 14)
CURVE = 2 * np.exp(-0.7 * X) + 0.02 * np.random.default_rng(1).normal(size=14)
SPELLINGS = {
    "torch": lambda a, b: a * (-b * torch.from_numpy(X)).exp(),
    "numpy": lambda a, b: np.mean([a * np.exp(-b * X)], axis=0),
    "math": lambda a, b: [float(a) * math.exp(-b * x) for x in X],
    "pandas": lambda a, b: pd.Series(X).mul(-b).map(math.exp) * a,
    "float32": lambda a, b: a.float() * (-b.float() * torch.from_numpy(X).float()).exp(),
    "partly hidden": lambda a, b: a * (-(0.6 * b + 0.4 * b.item()) * torch.from_numpy(X)).exp(),
    "wrong sign": lambda a, b: a * (-(2 * b.detach() - b) * torch.from_numpy(X)).exp(),
    "tensor and numpy": lambda a, b: a.abs() * torch.from_numpy(np.exp(-np.asarray(b) * X)),
    "a solver's noise": lambda a, b: a * np.exp(-float(b) * X) + 1e-7 * math.sin(1e9 * (a + b)),
}


@pytest.mark.parametrize("by_autograd", [False, True])
@pytest.mark.parametrize("spelling", SPELLINGS)
def test_any_spelling_gives_what_scipy_does(spelling, by_autograd, monkeypatch):
    if by_autograd:
        limit = "faithful_sa.data.estimation.moments.prediction.MOST_PARAMETERS_BY_DIFFERENCES"
        monkeypatch.setattr(limit, 0)
    estimate, covariance = scipy.optimize.curve_fit(
        lambda x, a, b: a * np.exp(-b * x), X, CURVE, sigma=np.full(14, 0.02), absolute_sigma=True
    )
    errors, start = np.sqrt(covariance.diagonal()), {"a": 1.0, "b": 2.0}
    fit = fit_line(SPELLINGS[spelling], CURVE, covariance=0.02**2 * np.eye(14), start=start)
    close(fit.table()["estimate"] / errors, estimate / errors, 0.02)
    close(fit.table()["standard_error"] / errors, [1, 1], 2e-3)


def test_many_parameters_take_their_slopes_from_autograd():
    (G, Y, V), calls = linear_problem(30, 40), []

    def predicted(theta):
        calls.append(theta.requires_grad)
        return torch.from_numpy(G) @ theta

    fit = fsa.method_of_moments(predicted, Y, covariance=V, start={"theta": np.zeros(30)})
    W = np.linalg.inv(V)
    close(fit.parameters["theta"], np.linalg.solve(G.T @ W @ G, G.T @ W @ Y), 1e-8)
    assert calls.count(False) == 2 * 30  # the one review, and no other difference


@pytest.mark.parametrize("scale", [1e-7, 1e6])
def test_the_units_of_a_parameter_do_not_matter(scale):
    options = {"observed": CURVE, "covariance": 0.02**2 * np.eye(14)}
    plain = fit_line(SPELLINGS["torch"], start={"a": 1.0, "b": 2.0}, **options).table()
    scaled = fit_line(
        lambda a, b: SPELLINGS["torch"](a, b / scale), start={"a": 1.0, "b": 2 * scale}, **options
    ).table()
    close(scaled["estimate"] / [1, scale], plain["estimate"], 1e-3)
    close(scaled["z"] / plain["z"], [1, 1], 2e-3)


CUTS = np.array([-1.0, 0.0, 0.5, 1.0, 2.0])


def shares_below_cuts(seed):
    below = np.random.default_rng(seed).normal(0.5, 1.2, (2000, 1)) < CUTS
    return below.mean(0), np.cov(below.T) / 2000


@pytest.mark.parametrize("seed", range(4))
def test_a_simulation_of_discrete_outcomes_gives_what_its_limit_does(seed):
    draws = np.sort(np.random.default_rng(99).normal(size=200_000))
    observed, V = shares_below_cuts(seed)
    options = {"covariance": V, "start": {"mean": 0.0, "scale": 2.0}}

    def simulated(mean, scale):
        return np.searchsorted(draws, (CUTS - float(mean)) / float(scale)) / len(draws)

    def limit(mean, scale):
        return scipy.special.ndtr((CUTS - float(mean)) / float(scale))

    rough, smooth = (
        fsa.method_of_moments(f, observed, **options).table() for f in (simulated, limit)
    )
    # With 100 draws for each observation, the simulation's own error is 0.1 standard errors.
    close((rough["estimate"] - smooth["estimate"]) / smooth["standard_error"], [0, 0], 0.4)
    close(rough["standard_error"] / smooth["standard_error"], [1, 1], 0.06)


def test_a_simulation_that_is_too_small_warns():
    draws, (observed, V) = np.random.default_rng(0).normal(size=(15, 1)), shares_below_cuts(0)
    with pytest.warns(fsa.FaithfulWarning):
        fit_line(
            lambda a, b: (float(a) + float(b) * draws < CUTS).mean(0),
            observed,
            covariance=V,
            start={"a": 0, "b": 2},
        )


def test_a_simulation_without_a_seed_is_refused():
    rng = np.random.default_rng(0)
    with pytest.raises(ValueError, match="same seed"):
        fit_line(lambda a, b: line(a, b).numpy() + 0.01 * rng.normal(size=6))


@pytest.mark.parametrize("failure", [None, ValueError, fsa.ConvergenceError, OverflowError])
def test_it_steps_back_from_parameters_with_no_solution(failure):
    refused = []

    def value(beta):
        if beta < 1:
            return 1 / (1 - beta)
        refused.append(beta)
        if failure:
            raise failure("no solution")
        return math.nan

    fit = fsa.method_of_moments(value, 100.0, covariance=4.0, start={"beta": 0.5})
    assert refused
    assert fit.parameters["beta"] == pytest.approx(0.99, abs=1e-6)
    assert fit.standard_errors["beta"] == pytest.approx(2 / 100**2, rel=1e-3)
    assert fit.j_test.degrees_of_freedom == 0
    assert "No J test" in repr(fit)


def test_a_minimum_beyond_the_solvable_values_is_not_called_converged():
    def walled(a, b):
        if b > 1:
            raise ValueError("b is too high")
        return line(a, b)

    with pytest.warns(fsa.AccuracyWarning, match="did not converge.*b is too high"):
        assert fit_line(walled).status == "stalled"


def test_a_bug_in_the_function_is_not_stepped_around():
    with pytest.raises(KeyError, match="oops"):
        fit_line(lambda a, b: line(a, b) if b < 0.5 else {}["oops"])


def test_a_bound_is_never_crossed():
    def predicted(a, b):
        assert b <= 1
        return line(a, b)

    with pytest.warns(fsa.AccuracyWarning, match="At a bound: b"):
        fit = fit_line(predicted, bounds={"b": (None, 1)})
    alone = fit_line(lambda a: line(a, torch.ones_like(a)), start={"a": 0.0})
    close(fit.table().loc["a"], alone.table().loc["a"], 1e-5)
    assert fit.j_test == pytest.approx(alone.j_test)
    assert math.isnan(fit.standard_errors["b"])


@pytest.mark.parametrize(
    ("predicted", "names"),
    [
        (lambda a, b, c: line(a, b), "c"),
        (lambda a, b, c: line(a, b + c), "b, c"),
        (lambda a, b, c: line(a, b.exp() * c**3), "b, c"),
    ],
)
def test_what_the_moments_do_not_identify_is_named(predicted, names):
    with pytest.warns(fsa.AccuracyWarning, match=f"do not identify {names}:"):
        fit = fit_line(predicted, start={"a": 0.0, "b": 0.3, "c": 0.7})
    assert fit.status == "converged"
    assert fit.standard_errors["c"] == math.inf
    close(fit.table().loc["a"][:2], fit_line().table().loc["a"][:2], 1e-4)
    assert fit.j_test == pytest.approx(fit_line().j_test, rel=1e-4)


@pytest.mark.parametrize(
    ("predicted", "start"),
    [(lambda a: (-a).exp(), {"a": 0.0}), (lambda a, b: a - b, START)],
    ids=["no minimum", "too few moments"],
)
def test_one_moment_may_identify_nothing(predicted, start):
    with pytest.warns(fsa.AccuracyWarning, match="do not identify a"):
        fsa.method_of_moments(predicted, -0.1, covariance=0.01, start=start)


def test_a_model_that_fits_badly_is_minimised_and_rejected():
    """Brown and Dennis's problem, on which Gauss–Newton is known to crawl."""
    t = torch.arange(1, 21, dtype=torch.float64) / 5

    def predicted(x):
        return (x[0] + t * x[1] - t.exp()) ** 2 + (x[2] + x[3] * t.sin() - t.cos()) ** 2

    fit = fit_line(predicted, np.zeros(20), covariance=np.eye(20), start={"x": [25, 5, -5, -1]})
    assert fit.distance == pytest.approx(85822.2, abs=0.1)  # Moré, Garbow and Hillstrom (1981)
    assert fit.j_test.p_value < 1e-9


def test_a_search_that_is_cut_short_says_so():
    rows = []
    with pytest.warns(fsa.AccuracyWarning, match="Raise max_iterations"):
        fit = fit_line(max_iterations=1, callback=rows.append)
    assert fit.status == "max_iterations"
    assert rows == fit.history
    assert len(rows) == 2


def test_only_the_warnings_at_the_estimates_are_shown():
    def predicted(a, b):
        warnings.warn("near" if b > 1.5 else "far", fsa.GridWarning, stacklevel=1)
        return line(a, b)

    with pytest.warns(fsa.GridWarning) as caught:
        fit_line(predicted)
    assert [str(warning.message) for warning in caught] == ["near"]


REPEATED = V[np.ix_([0, 1, 2, 3, 4, 1], [0, 1, 2, 3, 4, 1])]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"covariance": REPEATED}, r"singular along a combination of \['v', 'z'\]"),
        ({"covariance": REPEATED, "weights": "diagonal"}, "covariance is singular"),
        ({"covariance": np.diag([1, 1, 0, 1, 1, 1])}, r"not positive at \['w'\]"),
        ({"covariance": 2 * np.ones((6, 6)) - np.eye(6)}, "not positive definite"),
        ({"covariance": np.triu(V)}, "not symmetric"),
        ({"covariance": V * np.nan}, "covariance is NaN"),
        ({"covariance": V.diagonal()}, r"shape is \(6,\).*np.diag"),
        ({"covariance": pd.DataFrame(V, list("uvwxyq"), LABELS)}, "rows of cov.*'z' has no match"),
        ({"covariance": pd.DataFrame(V, LABELS)}, "columns of covariance"),
        ({"weights": "identity"}, "weights must be"),
        ({"weights": REPEATED}, "weights is singular"),
        ({"observed": pd.Series(Y, list("uvwxyu"))}, "'u' appears more than once"),
        ({"observed": pd.Series([*Y[:5], None], LABELS)}, r"observed is NaN.*\['z'\]"),
        ({"observed": {}}, "observed is empty"),
        ({"predicted": lambda a, b: {"u": a}}, "result of predicted.*'v' has no match"),
        ({"predicted": lambda a, b: [a, b]}, "gave 2 moments, but observed has 6"),
        ({"predicted": lambda a, b: line(a, b) / a}, "At the start, predicted is NaN"),
        ({"predicted": lambda a, b: line(a, b) + (-a * a).sqrt()}, "either side of the start in a"),
        ({"predicted": lambda a: a}, "predicted cannot be called"),
        ({"bounds": {"a": (1, 2)}}, "outside its bounds"),
    ],
)
def test_mistakes_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        fit_line(**{"observed": pd.Series(Y, LABELS)} | options)


def test_the_result_is_pickled_printed_and_drawn():
    with torch.inference_mode():
        fit = fit_line(lambda a, b: line(a, b), pd.Series(Y, ["$u", *LABELS[1:]]))
    fit = pickle.loads(pickle.dumps(fit))
    assert "6 moments, with optimal weights" in repr(fit)
    assert "on 4 degrees of freedom" in repr(fit)
    figure = fit.figure()
    figure.draw_without_rendering()
    (fitted,) = (curve for curve in figure.axes[0].lines if curve.get_label() == "Fitted")
    close(fitted.get_ydata(), G @ [*fit.parameters.values()], 1e-12)


@pytest.mark.slow
@pytest.mark.parametrize("weights", ["optimal", "diagonal"])
def test_intervals_cover_and_the_j_test_has_its_size(weights):
    def shares(mean, scale):
        return torch.special.ndtr((torch.from_numpy(CUTS) - mean) / scale)

    covered, rejected = [], []
    for seed in range(200):
        (observed, V), start = shares_below_cuts(seed), {"mean": 0.0, "scale": 1.0}
        fit = fsa.method_of_moments(shares, observed, covariance=V, start=start, weights=weights)
        covered.append(abs(fit.table().estimate - [0.5, 1.2]) < 1.96 * fit.table().standard_error)
        rejected.append(fit.j_test.p_value < 0.05)
    fewest, most = scipy.stats.binom.interval(0.99, 200, 0.05)
    for count in [*(200 - np.sum(covered, 0)), sum(rejected)]:
        assert fewest <= count <= most


@pytest.mark.slow
def test_it_agrees_with_optimagic():
    pytest.importorskip("estimagic")
    with warnings.catch_warnings(action="ignore"):
        gaps = study.against_optimagic(0, "diagonal")
    assert gaps["estimates_in_errors"] < 0.01
    assert gaps["errors_relative"] < 1e-3
    assert gaps["sensitivity_relative"] < 1e-2


FILES = ("+experiment=method_of_moments", "study.observed=m.csv", "study.covariance=V.csv")


def test_under_the_train_command(train, capsys):
    observed, covariance = study.survey(0)
    observed.to_csv("m.csv")
    covariance.iloc[::-1, ::-1].to_csv("V.csv")
    assert train(*FILES, "hydra.run.dir=run") == 0
    fit, summary = study.estimated(0, "optimal"), fsa.load_run("run").summary
    assert "degrees of freedom" in capsys.readouterr().out
    close(pd.read_csv("run/table.csv")["estimate"], fit.table()["estimate"], 1e-6)
    close(pd.read_csv("run/moments.csv", index_col=0), fit.moments, 1e-4)
    close(pd.read_csv("run/sensitivity.csv", index_col=0).T, fit.sensitivity, 1e-4)
    assert summary["j_test"] == pytest.approx(fit.j_test._asdict(), rel=1e-4)
    assert summary["objective"] == pytest.approx(fit.distance, rel=1e-4)
    board = events("run", "search")
    path = [event.value for event in board.Scalars("parameters/patience")]
    close(path, [row["patience"] for row in fit.history], 1e-5)
    last = board.Scalars("at_a_glance/log10_distance")[-1].value
    assert 10**last == pytest.approx(fit.distance, rel=1e-4)
    assert Path("run/figures/fit.pdf").exists()


def by_age(level, slope):
    return pd.Series({age: level + slope * age for age in (50, 30, 40)})


@pytest.mark.parametrize("labels", [[30, 40, 50], [30, 40, 60]])
def test_the_command_matches_moments_by_age(train, capsys, labels):
    ages = pd.Index([30, 40, 50], name="age")
    pd.Series([4.0, 5.0, 6.0], ages, name="wealth").to_csv("m.csv")
    pd.DataFrame(np.eye(3) / 100, ages.set_names("age"), labels).to_csv("V.csv")
    Path("own.py").write_text(f"import pandas as pd\n{inspect.getsource(by_age)}")
    model = ["model._target_=own.by_age", "~model.patience", "~model.risk", "~model.points"]
    start = ["~study.start", "+study.start={level:0,slope:0}"]
    code = train(*FILES, *model, *start, "figures=false", "hydra.run.dir=run")
    if labels == [30, 40, 50]:
        assert code == 0
        close(pd.read_csv("run/table.csv")["estimate"], [1, 0.1], 1e-6)
    else:
        assert code == 1
        assert "covariance" in capsys.readouterr().err
        assert not Path("run").exists()
