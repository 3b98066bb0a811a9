"""Steady states against published values, from poor guesses, and where there is none."""

import math

import numpy as np
import pandas as pd
import pytest
import scipy.optimize
import torch

import faithful_sa as fsa
from experiments import economies
from experiments.households import PATIENCE, income_fluctuation
from tests.coarse import coarse_grid

BUYER = fsa.Program(  # it buys 4/p on average
    states={"z": fsa.Markov([3.0, 5.0], [[0.5, 0.5], [0.5, 0.5]])},
    derived={"q": lambda z, p: z / p},
    parameters={"p": 1.0},
    reward=lambda q: q.log(),
    beta=0.9,
)
RATE = {"rate": lambda r: r - 0.01}


def market(**changes):
    arguments = {"start": {"p": 1.0}, "conditions": {"goods": lambda q, p: q - p}} | changes
    return fsa.equilibrium(BUYER, **arguments)


def solved(economy, **changes):
    return fsa.equilibrium(**economy | changes)


def supply(household, name="a", entrants=None, **prices):
    model = household.given(**prices)
    return model.means(fsa.solve(model), entrants=entrants)[name].item()


def test_krusell_smith_is_calibrated_as_by_sequence_jacobian():
    economy = economies.krusell_smith(500)
    start, conditions = {"K": 3.0, "patience": 0.98}, economy["conditions"] | RATE
    steady = solved(economy, start=start, conditions=conditions)
    assert steady.values["patience"] == pytest.approx(PATIENCE, abs=1e-8)
    found = [steady.values[name] for name in ("K", "r", "w", "c")]
    assert found == pytest.approx([3.142857, 0.01, 0.89, 0.921429], abs=1e-6)
    assert steady.model.means(steady.solution)["a"].item() == pytest.approx(found[0], abs=1e-6)


@pytest.mark.parametrize(
    ("limit", "crra", "q"),
    [
        (-2, 1.5, 1.01278),
        *(
            pytest.param(*case, marks=pytest.mark.slow)
            for case in [
                *[(-4, 1.5, 0.99800), (-6, 1.5, 0.99503), (-8, 1.5, 0.99411)],
                *[(-2, 3, 1.04593), (-4, 3, 1.00743), (-6, 3, 0.99868), (-8, 3, 0.99584)],
            ]
        ),
    ],
)
def test_huggett(limit, crra, q):
    assert solved(economies.huggett(1000, limit, crra)).values["q"] == pytest.approx(q, abs=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("sigma", "rho", "crra", "percent"),
    [(0.2, 0.6, 3, 3.8784), (0.2, 0.9, 5, 2.6761), (0.4, 0.9, 5, -0.0855)],
)
def test_aiyagari(sigma, rho, crra, percent):
    steady = solved(economies.aiyagari(1500, sigma, rho, crra), start={"r": 0.03})
    assert 100 * steady.values["r"] == pytest.approx(percent, abs=3e-4)


@pytest.mark.parametrize("share", [0.5, 1.5])
def test_a_guess_may_be_half_off(share):
    """At half the capital, the interest rate is so high that all pile up at the grid's top."""
    economy = economies.krusell_smith(40)
    values = solved(economy, start={"K": share * 3.16}).values
    with coarse_grid():  # at fixed prices, which the equilibrium's are not
        assets = supply(economy["household"], r=values["r"], w=values["w"])
    assert assets == pytest.approx(values["K"])


@pytest.mark.slow
@pytest.mark.parametrize("share", [0.5, 1.5])
def test_so_may_a_patience_at_which_no_one_saves_or_none_has_a_solution(share):
    economy = economies.krusell_smith(40)
    start = {"K": share * 3.14, "patience": share * PATIENCE}
    values = solved(economy, start=start, conditions=economy["conditions"] | RATE).values
    with coarse_grid():
        assets = supply(economy["household"], patience=values["patience"])
    assert assets == pytest.approx(3.1429, 1e-4)


@pytest.mark.slow
def test_hours_and_a_tax_that_balances_the_budget():
    steady = solved(economies.taxed_labour(30))
    x, policy = steady.values, steady.model.policy(steady.solution)
    assert x["c"] + 0.08 * x["K"] + x["G"] == pytest.approx(x["Y"], abs=1e-6)  # by Walras's law
    wage = (1 - x["tax"]) * x["w"] * torch.tensor([[0.5], [1.5]])
    assert torch.allclose(policy["n"] ** 2 * policy["c"], wage.double(), rtol=1e-5)


def test_cohorts_with_a_horizon():
    """The young earn 1 and save half of it, so that the mean over both ages is 1/4."""
    life = fsa.Program(
        states={"a": np.linspace(0, 1, 21)},
        choices={"s": fsa.Interval(0.0, lambda cash: cash)},
        derived={"cash": lambda a, t, R: R * a + (t == 0) + 1e-9},
        parameters={"R": 1.0},
        reward=lambda cash, s: (cash - s).log(),
        transitions={"a": lambda s: s},
        beta=1.0,
        horizon=2,
    )
    conditions = {"capital": lambda a, R: a - 0.5 / R**2}
    steady = fsa.equilibrium(life, start={"R": 1.0}, conditions=conditions, entrants=np.eye(21)[0])
    assert steady.values["R"] == pytest.approx(math.sqrt(2), rel=1e-3)


def test_firms_with_taste_shocks_and_entrants():
    economy = economies.industry()

    def excess(p):
        return supply(economy["household"], "output", economy["entrants"], p=p) - 2 / p

    assert solved(economy).values["p"] == pytest.approx(scipy.optimize.brentq(excess, 0.5, 2))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The households' choices jump")
def test_more_aversion_to_risk_means_more_capital():
    def capital(risk_aversion):
        preferences = fsa.EpsteinZin(risk_aversion=risk_aversion, eis=1.0)
        return solved(economies.on_a_list(60, reward=lambda c: c, preferences=preferences))

    log_utility = solved(economies.on_a_list(60)).values["K"]
    assert capital(1.0).values["K"] == pytest.approx(log_utility, rel=0.01)
    assert capital(4.0).values["K"] > 1.05 * log_utility


@pytest.mark.filterwarnings("ignore:The households' choices jump")
@pytest.mark.parametrize("calibrated", [False, pytest.param(True, marks=pytest.mark.slow)])
def test_choices_from_a_list_end_at_the_crossing(calibrated):
    economy = economies.on_a_list(80)
    if calibrated:
        economy["start"]["patience"] = 0.95
        economy["conditions"]["rate"] = lambda r: r - 0.025
    steady = solved(economy)
    x, gap = steady.values, steady.residuals["capital"]
    assert f"the crossing: 'capital' is left with a gap of {gap:.3g}" in steady.message
    assert abs(steady.residuals.get("rate", 0)) < 1e-6
    sides = [supply(steady.model, r=x["r"] + step) - x["K"] for step in (-1e-6, 1e-6)]
    assert sides[0] < 0 < sides[1]
    with pytest.raises(ValueError, match="s is chosen from a list"):
        steady.transition({"Z": [0.9, 1.0]})


def test_a_wide_gap_warns():
    shopper = fsa.Program(
        choices={"q": [0, 1]}, parameters={"p": 1.0}, reward=lambda q, p: q * (2 - p), beta=0.5
    )
    with pytest.warns(fsa.AccuracyWarning, match=r"gap of 0.4, and is -0.6 just beyond"):
        steady = fsa.equilibrium(shopper, start={"p": 1}, conditions={"goods": lambda q: q - 0.6})
    assert steady.values["p"] == pytest.approx(2)


def test_a_jump_in_one_condition_excuses_no_gap_in_another():
    """A share moves in steps, though the household has no list of choices."""
    buyer = fsa.Program(
        shocks={"z": ([3.0, 5.0], [0.5, 0.5])},
        derived={"poor": lambda z, p: z / p < 2},
        parameters={"p": 1.0},
        reward=lambda: 0.0,
        beta=0.9,
    )
    conditions = {"share": lambda poor, p: poor + p / 100 - 0.2, "other": lambda b: b - 2}
    with pytest.warns(UserWarning, match="the crossing: 'share'"):
        steady = fsa.equilibrium(buyer, start={"p": 1.0, "b": 1.0}, conditions=conditions)
    assert [steady.values["p"], steady.values["b"]] == pytest.approx([1.5, 2], rel=1e-4)


def test_unknowns_may_be_arrays_and_derived_values_may_take_means():
    steady = market(
        start={"x": [1.0, 1.0]},
        derived={"p": lambda x: x.sum(), "spent": lambda p, q_lag: p * q_lag},
        conditions={"both": lambda x, q: x - q * torch.tensor([0.25, 0.75])},
    )
    assert steady.values["x"].tolist() == pytest.approx([0.5, 1.5])
    assert steady.values["spent"] == pytest.approx(4)
    assert steady.table().kind[["x[1]", "spent", "both[0]"]].tolist() == [
        "unknown",
        "derived",
        "residual",
    ]
    with pytest.raises(ValueError, match="x is an array"):
        market(
            start={"x": [1.0]},
            given={"b": 1},
            derived={"p": lambda x: x.sum()},
            conditions={"goods": lambda p, q, b: q - b * p},
        ).transition({"b": [2, 1]})


@pytest.mark.parametrize("group", ["given", "derived", "start"])
def test_a_series_is_matched_to_the_households_text(group):
    """A sixth are ill, and they alone get aid."""
    patient = fsa.Program(
        states={"health": fsa.Markov(["well", "ill"], [[0.9, 0.1], [0.5, 0.5]])},
        parameters={"aid": [0.0, 0.0]},
        derived={"paid": lambda health, aid: aid[health]},
        reward=lambda paid: paid,
        beta=0.9,
    )
    aid = pd.Series({"ill": 1.0, "well": 0.0})
    economy = {"start": {"tax": 1.0}, "conditions": {"budget": lambda tax, paid: tax - paid}}
    economy[group] = economy.get(group, {}) | {"aid": (lambda: aid) if group == "derived" else aid}
    if group == "start":  # each entry stays at the root that it starts from
        economy["conditions"]["whole"] = lambda aid: aid * (1 - aid)
    assert fsa.equilibrium(patient, **economy).values["tax"] == pytest.approx(1 / 6)


def test_bounds_pick_a_root_and_are_never_passed():
    trials, conditions = [], {"two": lambda q: (q - 1) * (q - 2)}
    steady = market(
        start={"p": 9}, bounds={"p": (3, 9)}, conditions=conditions, callback=trials.append
    )
    assert steady.values["p"] == pytest.approx(4)
    assert all(3 <= trial["unknowns"]["p"] <= 9 for trial in trials)
    assert trials[0]["residuals"] == {"two": pytest.approx((4 / 9 - 1) * (4 / 9 - 2))}


def test_it_prints_a_table_and_shows_its_progress(capsys):
    lines = repr(market(progress=True)).splitlines()
    assert [line.split() for line in lines[2:4]] == [["p", "2", "unknown"], ["z", "4", "mean"]]
    assert "equilibrium: trial 1, residual 3" in capsys.readouterr().err


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {"p": 1, "b": 1}, "conditions": {"c": lambda q, b: q - b}}, "2 unknowns and 1"),
        ({"conditions": {"a": lambda q: q - 1, "b": lambda p: p - 4}}, "1 unknown and 2"),
        ({"conditions": {"c": lambda q, price: q - price}}, "takes 'price', which is no variable"),
        ({"given": {"b": 1}, "conditions": {"c": lambda b: b}}, "No unknown moves the condition"),
        ({"conditions": {"c": lambda p: 0 * p + 1}}, "No unknown moves the condition 'c': it is 1"),
        ({"start": {"p": 1, "b": 1}}, "The unknown 'b' moves no condition"),
        ({"given": {"P": 1}}, r"Nothing takes given\['P'\]"),
        ({"given": {"p": 1}}, "Both start and given define 'p'"),
        ({"start": {"q": 1}}, "Both the household and start define 'q'"),
        ({"start": {"b": 1}, "derived": {"p": lambda q, b: q * b}}, "circle.* Make 'p' an unknown"),
        ({"conditions": [lambda q: q]}, "conditions must name functions"),
        ({"conditions": {"c": 0}}, "must be a function"),
        (
            {"conditions": {"c": lambda q: q.nonsense}},
            r"At the start.*conditions\['c'\]\(q\) failed",
        ),
        ({"start": {}}, "start must give"),
        ({"bounds": {"p": (2, 3)}}, "outside its bounds"),
        (
            {
                "start": {"p": 1, "b": 1},
                "conditions": {"a": lambda q, b: q - b, "c": lambda q, b, p: p * (q - b)},
            },
            "Walras",
        ),
    ],
)
def test_a_mistake_is_named(changes, message):
    with pytest.raises(ValueError, match=message):
        market(**changes)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"start": {"p": 5}, "bounds": {"p": (3, 9)}}, "p from 3 to 9.* 'goods' stayed below 0"),
        ({"conditions": {"c": lambda q: (q - 1) ** 2 + 0.01}}, "stayed above 0"),
        ({"conditions": {"pole": lambda p: 1 / (p - 1.7)}, "bounds": {"p": (1, 3)}}, "its sign"),
        ({"conditions": {"jump": lambda p: (p > 1.7) + p - 2.2}}, "changed its sign"),
    ],
)
def test_a_search_that_fails_says_so(changes, message):
    with pytest.raises(fsa.ConvergenceError, match=f"No equilibrium was found.*{message}"):
        market(**changes)


def test_the_households_warnings_keep_their_types():
    z = income_fluctuation(3).as_declaration().states["z"]
    coarse = economies.krusell_smith(20, states={"z": z, "a": np.linspace(0, 200, 20)})
    with pytest.warns(fsa.GridWarning):
        solved(coarse)


def test_a_root_that_the_grid_makes_is_refused():
    z = income_fluctuation(3).as_declaration().states["z"]
    with pytest.raises(fsa.ConvergenceError, match="pile up at the top of the grid"):
        solved(
            economies.krusell_smith(20, states={"z": z, "a": np.linspace(0, 1, 20)}), start={"K": 1}
        )


@pytest.mark.parametrize(
    ("changes", "name"),
    [({"derived": {"P": lambda x: x}}, "P"), ({"derived": {"pr": lambda x: x}}, "pr")],
)
def test_a_name_that_nearly_is_a_parameters_warns(changes, name):
    changes |= {"start": {"x": 1.0}, "conditions": {"goods": lambda q, x: q - x}}
    with pytest.warns(fsa.InputWarning, match=f"'{name}' does not reach the household, whose 'p'"):
        market(**changes)
    assert market(**changes, given={"p": 2.0}).values["x"] == pytest.approx(2)


@pytest.mark.parametrize("name", ["x_lag", "x_lead_lead", "q_lag"])
def test_a_households_parameter_is_no_dated_value(name):
    buyer = fsa.Program(
        choices={"q": [1.0]}, parameters={name: 1.0}, reward=lambda q: q.log(), beta=0.9
    )
    economy = {"start": {"x": 2.0}, "conditions": {"goods": lambda q, x: q - x}}
    with pytest.raises(ValueError, match=f"'{name}' would keep its declared value"):
        fsa.equilibrium(buyer, **economy)
    assert fsa.equilibrium(buyer, **economy, given={name: 1.0}).values["x"] == pytest.approx(1)


FREE_ENTRY = {
    "start": {"p": 1.0, "firms": 1.0},
    "conditions": {
        "entry": lambda entry_value: entry_value - 3,
        "goods": lambda firms, z, p: firms * z - 10 / p,
    },
}


def firm(**changes):
    """It dies with a chance of a fifth, and v = (pz − 1)/(1 − 0.9 · 0.8) in the mean."""
    declared = {
        "states": {"z": fsa.Markov([1.0, 3.0], np.eye(2))},
        "shocks": {"luck": ([0.0, 2.0], [0.5, 0.5])},
        "parameters": {"p": 1.0},
        "reward": lambda z, p, luck: p * z - luck,
        "ends": lambda: 0.2,
        "beta": 0.9,
    }
    return fsa.Program(**declared | changes)


@pytest.mark.parametrize(
    ("changes", "periods"),
    [
        ({}, 1 / 0.28),
        ({"choices": {"idle": [0, 1]}}, 1 / 0.28),
        ({"horizon": 2}, 1.72),
        (
            {
                "choices": {"n": fsa.Interval(0.0, 9.0)},
                "reward": lambda z, p, luck, n: p * z - luck - (n - z) ** 2,
            },
            1 / 0.28,
        ),
    ],
)
def test_free_entry_fixes_the_price(changes, periods):
    steady = fsa.equilibrium(firm(**changes), **FREE_ENTRY, entrants=[0.75, 0.25])
    price = (3 / periods + 1) / 1.5
    assert steady.values["p"] == pytest.approx(price)
    assert steady.values["firms"] == pytest.approx(10 / price / 1.5)
    assert steady.table().loc["entry_value", "value"] == pytest.approx(3)
    with pytest.raises(ValueError, match="no Jacobian or transition"):
        steady.jacobian("z", "p")


def test_an_entry_value_needs_entrants():
    with pytest.raises(ValueError, match=r"entry_value .* needs entrants"):
        fsa.equilibrium(firm(), **FREE_ENTRY)
