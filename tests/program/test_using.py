"""Tables, paths and distributions; and what is said of mistakes."""

import math

import numpy as np
import pandas as pd
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.program import examples
from faithful_sa.program.model.points import Points
from faithful_sa.runs.jobs.program_figures import Section
from tests.program import standard


@pytest.mark.filterwarnings("ignore:The top of the grid")
def test_the_distribution_is_stationary_under_the_written_out_chain():
    model = examples.savings(points=60, incomes=40)
    w, (_, P) = fsa.solve(model).w, fsa.tauchen(40, rho=0.9, nu=0.1)
    psi, saved = model.distribution(w), model.policy(w)["savings"]
    lands = (saved[..., None] == standard.grid(0.01, 5, 60)).double()
    assert (torch.einsum("az,azb,zy->by", psi, lands, P) - psi).abs().sum() < 1e-9
    assert psi.sum().item() == pytest.approx(1)


def test_paths_follow_the_policy_and_reach_the_distribution():
    model = standard.log_growth(30)
    best = fsa.solve(model)
    paths = model.simulate(best.w, start={"y": 1.0}, periods=30, paths=4000, seed=1)
    assert list(paths) == ["path", "t", "y", "k", "xi", "reward"]
    assert (paths.k.to_numpy() == model.table(best).k[paths.y].to_numpy()).all()
    last, mean = paths.y[paths.t == 29], model.distribution(best.w) @ standard.grid(0.1, 2, 30)
    assert abs(last.mean() - mean) < 4 * last.sem()
    assert paths.equals(model.simulate(best.w, start={"y": 1.0}, periods=30, paths=4000, seed=1))


def test_paths_that_end_earn_the_value():
    model = examples.entry(shocks=3, points=5, beta=0.8)
    run = fsa.approximate(model.oracle(batch=256, stratified=True), steps=200)
    paths = model.simulate(run.w, start={"z": 0.0}, periods=60, paths=4000)
    assert paths.groupby("path").enter.sum().max() == 1
    earned = (paths.reward * 0.8**paths.t).groupby(paths.path).sum()
    assert abs(earned.mean() - run.v[2]) < 4 * earned.sem()


def test_the_checks_of_the_theory_pass():
    assert fsa.check_factorisation(standard.inventory(5, beta=0.6), samples=3)
    assert fsa.check_monotonicity(
        [standard.inventory(5, cost) for cost in (2, 1)], samples=3
    ).ordered


def test_a_continuous_state_is_declared_but_not_solved():
    option = fsa.Program(
        states={"price": fsa.Continuous(5)},
        noise={"e": torch.distributions.Normal(torch.zeros(5), 1.0)},
        choices={"exercise": [0, 1]},
        reward=lambda price, exercise: exercise * (price.amax(-1) - 100).clamp(min=0),
        transitions={"price": lambda price, e: price * (-0.07 / 3 + 0.2 / 3**0.5 * e).exp()},
        ends=lambda exercise: exercise == 1,
        beta=math.exp(-0.05 / 3),
        horizon=10,
    )
    assert "price (5 continuous)" in str(option)
    values = {"price": torch.tensor([[90.0, 110, 0, 0, 0]]), "exercise": torch.tensor([[0.0], [1]])}
    declared = option.as_declaration()
    assert declared.reward(Points(declared, {}, values)).tolist() == [[0], [10]]
    for call in (fsa.solve, fsa.Program.oracle):
        with pytest.raises(ValueError, match="Use fit"):
            call(option)


def test_labelled_chains_are_aligned():
    P = pd.DataFrame([[0.1, 0.9], [0.7, 0.3]], index=["low", "high"], columns=["high", "low"])
    z = fsa.Markov(pd.Series({"high": 1.0, "low": 0.0}), P)
    model = fsa.Program(states={"z": z}, reward=lambda z: z, beta=0.5)
    assert model.table(fsa.solve(model)).v.to_dict() == pytest.approx({0: 1 / 7, 1: 11 / 7})


def cake(points=5, **changes):
    declared = {
        "states": {"wealth": standard.grid(0, 4, points)},
        "choices": {"saved": standard.grid(0, 4, points)},
        "reward": lambda wealth, saved: (wealth - saved).sqrt(),
        "feasible": lambda wealth, saved: saved <= wealth,
        "transitions": {"wealth": lambda saved: saved},
        "beta": 0.9,
    }
    return fsa.Program(**declared | changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reward": lambda welth: welth}, "'welth'.*Did you mean 'wealth'"),
        ({"transitions": {}}, "'wealth' has no transition"),
        ({"feasible": lambda wealth, saved: saved < wealth}, "No choice is feasible at wealth = 0"),
        ({"feasible": None}, "reward is NaN at wealth = 0, saved = 1"),
        ({"reward": lambda wealth: 1 if wealth > 0 else 0}, r"(?s)reward\(wealth\).*torch.where"),
        ({"reward": lambda wealth: math.sqrt(wealth)}, "NumPy or math"),
        ({"reward": lambda wealth: wealth - wealth.mean()}, "entry by entry"),
        ({"states": {"wealth": [0, 2, 1]}}, "'wealth' must be sorted"),
        (
            {
                "states": dict.fromkeys("abcde", fsa.Markov(range(400), np.eye(400))),
                "reward": lambda a: a,
                "feasible": None,
                "transitions": None,
            },
            "too large",
        ),
        ({"noise": {"d": ([1], [1])}, "feasible": lambda d: d > 0}, "cannot depend on the noise"),
        ({"transitions": {"wealth": lambda saved: (saved - 1).sqrt()}}, "NaN at wealth = 0"),
        ({"reward": lambda wealth: wealth.add_(1)}, "changes 'wealth' in place"),
        ({"beta": 1.1}, "below 1"),
        ({"beta": 1.0, "reward": lambda wealth: 1 + wealth}, "go on for ever, and gain"),
        ({"beta": lambda wealth: 0.8 + 0.1 * wealth}, "spectral radius"),
        ({"reward": lambda t: t}, "needs a horizon"),
        ({"shocks": {"e": torch.distributions.Normal(0, 1)}}, "approximate.*normal_quadrature"),
        (
            {
                "points": 2001,
                "reward": lambda wealth, saved: 0 / ((wealth - 3).abs() + (saved - 1).abs() > 1e-6),
            },
            "NaN at wealth = 3, saved = 1",
        ),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fsa.solve(cake(**changes))


def test_leaving_the_grid_warns_only_if_it_is_chosen():
    fsa.solve(cake(transitions={"wealth": lambda saved: 1.1 * saved}))
    with pytest.warns(UserWarning, match=r"leaves the grid of wealth, \[0, 4\]"):
        fsa.solve(cake(transitions={"wealth": lambda saved: 5 + saved}))


def test_numpy_functions_work_where_they_can():
    model = cake(reward=lambda wealth, saved: np.sqrt(np.abs(np.asarray(wealth - saved))))
    assert torch.allclose(fsa.solve(model).v, fsa.solve(cake()).v)


@pytest.mark.parametrize(
    "arguments",
    [
        ["model=savings", "model.points=8", "steps=50", "figures=true"],
        ["model=entry", "model.shocks=2", "model.points=3", "steps=8", "figures=false"],
    ],
)
def test_the_command_runs_a_declared_model(train, tmp_path, arguments):
    assert train(*arguments, "hydra.run.dir=run", "tensorboard=false") == 0
    assert (tmp_path / "run/solution.csv").exists()
    for name in ("value", "policy"):
        assert (tmp_path / f"run/figures/{name}.png").exists() == ("figures=true" in arguments)


def test_figures_run_along_the_longest_axis_in_its_order():
    model = fsa.Program(
        states={"a": [10.0, 20.0, 30.0], "b": fsa.Markov([4.0, 1.0, 3.0, 2.0], np.eye(4))},
        choices={"c": [0]},
        reward=lambda a, b: a + b,
        transitions={"a": lambda a: a},
        beta=0.5,
    )
    section = Section(model)
    held = section.middle(section.others)
    assert (section.across, section.caption(held)) == ("b", "a = 20")
    assert section.x.tolist() == [1, 2, 3, 4]
    np.testing.assert_allclose(
        fsa.solve(model).v.flatten()[section.entries(held)], [42, 44, 46, 48]
    )


def test_a_parameter_cannot_be_assigned():
    model = fsa.Program(reward=lambda a: a, choices={"a": [1.0]}, beta=0.9)
    with pytest.raises(AttributeError, match="Build a new model"):
        model.beta = 0.5


def bankruptcy():
    return fsa.Program(
        choices={"file": [0, 1]},
        states={"z": fsa.Markov([1, 2], np.eye(2))},
        reward=lambda z, file: file * (z - 1.5),
        beta=0.5,
    )


def test_a_run_stores_a_choice_of_any_name(train):
    target = f"+model._target_={__name__}.bankruptcy"
    assert train("~model", target, "solver=newton", "figures=false", "hydra.run.dir=run") == 0
    assert fsa.load_run("run").solution["file"].tolist() == [0, 1]


def test_a_result_stands_for_its_w_and_its_v_does_not():
    best = fsa.solve(model := cake())
    assert best.v.shape == best.w.shape
    assert model.policy(best)["saved"].equal(model.policy(best.w)["saved"])
    with pytest.raises(ValueError, match="result's v"):
        model.policy(best.v)


@pytest.mark.parametrize("horizon", [None, 4])
def test_a_result_keeps_its_policy_and_a_bare_w_follows_the_functions(horizon):
    weight = torch.tensor(1.0, dtype=torch.float64)
    model = cake(9, horizon=horizon, reward=lambda wealth, saved: weight * (wealth - saved).sqrt())
    best = fsa.solve(model)
    saved = model.policy(best.w)["saved"]
    weight *= 100
    assert model.table(best).saved.tolist() == saved.flatten().tolist()
    with pytest.warns(UserWarning, match="has changed"):
        assert model.policy(best.w)["saved"].sum() == 0 < saved.sum()
