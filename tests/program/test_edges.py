"""The grid must not decide an answer in silence, and models that are fine must not warn."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.problems import close
from tests.program import standard


def tripling(top, **changes):
    declared = {
        "states": {"k": range(top + 1)},
        "choices": {"invest": [0, 1]},
        "reward": lambda invest: -1.5 * invest,
        "transitions": {"k": lambda k, invest: k * (1 + 2 * invest)},
        "beta": 1,
        "horizon": 1,
        "terminal": lambda k: k,
    }
    return fsa.Program(**declared | changes)


def household(top, step=0.25, unit=1.0, **changes):
    grid = unit * np.arange(0, top + step / 2, step)
    declared = {
        "states": {"a": grid, "z": fsa.Markov(*fsa.tauchen(5, rho=0.9, nu=0.2))},
        "choices": {"s": grid},
        "derived": {"c": lambda a, z, s: 1.02 * a + unit * z.exp() - s},
        "reward": lambda c: -1 / c,
        "feasible": lambda c: c > 0,
        "transitions": {"a": lambda s: s},
        "beta": 0.96,
    }
    return fsa.Program(**declared | changes)


def test_a_choice_that_is_cut_off_and_might_have_won():
    with pytest.warns(UserWarning, match=r"grid of k, \[0, 2\].*might otherwise have won"):
        close(fsa.solve(tripling(2)).v[0], [0, 1, 2])
    fsa.solve(tripling(2, reward=lambda invest: -5.0 * invest))
    fsa.solve(tripling(2, transitions={"k": lambda k, invest: (k + 2 * k * invest).clamp(max=2)}))
    room = tripling(6, feasible=lambda k, invest: k * invest <= 2)
    close(fsa.solve(room).v[0, :3], [0, 1.5, 4.5])


def test_the_bottom_cuts_off_too():
    model = tripling(
        2,
        transitions={"k": lambda k, invest: k - 5 * invest},
        reward=lambda invest: -3.0 * invest,
        terminal=lambda k: -k,
    )
    with pytest.warns(UserWarning, match="might otherwise have won"):
        fsa.solve(model)


@pytest.mark.parametrize(
    "changes",
    [
        {},
        {"unit": 4e4},
        {"horizon": 60},
        {"taste_shock_scale": 1e-3},
        {"ends": lambda: 0.005},
        {"noise": {"e": ([0, 1], [0.99, 0.01])}, "transitions": {"a": lambda s, e: s - s * e / 9}},
    ],
)
def test_a_top_that_binds(changes):
    with pytest.warns(UserWarning, match="top of the grid of s, .* binds"):
        fsa.solve(household(5, **changes))


def test_the_household_with_and_without_room():
    with pytest.warns(UserWarning, match="about 20% of the time|of the states"):
        best = fsa.solve(tight := household(5))
    assert tight.means(best)["a"].item() == pytest.approx(2.40, abs=0.005)
    roomy = household(120)
    assert roomy.means(fsa.solve(roomy))["a"].item() == pytest.approx(7.74, abs=0.005)


def test_a_limit_that_is_declared_is_real():
    fsa.solve(household(5, feasible=lambda c, s: (c > 0) & (s <= 5)))


def test_an_estimate_warns_too():
    with pytest.warns(UserWarning, match="binds"):
        fsa.approximate(household(5).oracle(batch=8), steps=500)


def test_a_choice_whose_list_stops_short_of_the_states():
    def growth(most):
        return fsa.Program(
            states={"y": standard.grid(0.1, 2, 40)},
            choices={"k": standard.grid(0.02, most, 40)},
            reward=lambda y, k: (y - k).log(),
            feasible=lambda y, k: k < y,
            transitions={"y": lambda k: k**0.4},
            beta=0.96,
        )

    fsa.solve(growth(0.9))
    with pytest.warns(UserWarning, match="top of the grid of k"):
        fsa.solve(growth(0.15))


@pytest.mark.parametrize(
    "choices",
    [[0, 1], range(10), np.linspace(0, 1, 21), ["a", "b", "c", "d", "e", "f", "g", "h", "i"]],
)
def test_shares_counts_and_text_end_where_they_end(choices):
    pay = torch.arange(30.0)
    reward = (lambda x: pay[x]) if isinstance(choices[0], str) else (lambda x: x)
    fsa.solve(fsa.Program(choices={"x": choices}, reward=reward, beta=0.5))


def test_places_that_have_a_table_end_where_it_does():
    wage = torch.arange(8.0)
    fsa.solve(
        fsa.Program(
            states={"here": range(8)},
            choices={"there": range(8)},
            reward=lambda here, there: wage[there] - 0.1 * (here != there),
            transitions={"here": lambda there: there},
            beta=0.9,
        )
    )


def test_a_choice_that_could_leave_only_where_it_does_not_count_takes_no_second_pass(monkeypatch):
    monkeypatch.setattr("faithful_sa.program.results.edges.Edges._extended", None)
    model = fsa.Program(
        states={"x": range(4)},
        choices={"work": [0, 1]},
        reward=lambda x, work: work * (1 + x),
        possible=lambda x, t: x <= t,
        transitions={"x": lambda x, work: x + work},
        beta=1,
        horizon=4,
    )
    assert fsa.solve(model).v[0, 0] == 10


def saver(grid, choice, **changes):
    declared = {
        "states": {"z": fsa.Markov([0.9, 1.1], [[0.9, 0.1], [0.1, 0.9]]), "a": grid},
        "choices": {"s": choice},
        "derived": {"c": lambda a, z, s: 1.04 * a + z - s},
        "reward": lambda c: -1 / c,
        "transitions": {"a": lambda s: s},
        "beta": 0.963,
    }
    return fsa.Program(**declared | changes)


ALL_OF_IT = fsa.Interval(0.0, lambda a, z: 1.04 * a + z)


@pytest.mark.parametrize("call", ["means", "distribution"])
def test_a_slow_drift_to_the_top_warns_in_the_long_run(call):
    model = saver(fsa.log_grid(0, 2000, 100), ALL_OF_IT)  # βR is 1.0015
    best = fsa.solve(model)
    with pytest.warns(UserWarning, match="top of the grid of a.*100% of the time"):
        getattr(model, call)(best)


@pytest.mark.parametrize("listed", [False, True])
def test_so_do_entrants_near_the_top(listed):
    grid = torch.linspace(0, 60, 121, dtype=torch.float64)
    changes = {"feasible": lambda c: c > 0} if listed else {}
    model = saver(grid, grid if listed else ALL_OF_IT, beta=1.02, horizon=60, **changes)
    best, entrants = fsa.solve(model), torch.zeros(2, 121)
    model.means(best, entrants=entrants.index_fill(1, torch.tensor(0), 1))
    with pytest.warns(UserWarning, match="top of the grid"):
        model.means(best, entrants=entrants.index_fill(1, torch.tensor(119), 1))


def test_the_biased_oracle_warns_too():
    model = tripling(3, horizon=None, terminal=None, beta=0.5, reward=lambda invest: invest)
    with pytest.warns(UserWarning, match="leaves the grid of k"):
        fsa.approximate(model.biased_oracle(), steps=100)


def test_rounding_in_a_float32_grid_leads_to_no_impossible_state():
    def value(grid):
        model = fsa.Program(
            states={"x": grid},
            choices={"a": [0, 1]},
            reward=lambda x, a: x - 0.01 * a,
            possible=lambda x, t: x <= 0.1 * t + 1e-3,
            transitions={"x": lambda x, a: x + 0.1 * a},
            horizon=6,
            beta=0.9,
        )
        return fsa.solve(model).v[0, 0]

    close(value(torch.linspace(0, 0.5, 6)), value(np.linspace(0, 0.5, 6)), 1e-6)
