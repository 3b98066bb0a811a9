"""What published models need of a declaration, and declarations that once went wrong in silence."""

import math
import pickle
import tracemalloc

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch
from torch import distributions

import faithful_sa as fsa
from tests.problems import close

STAY = {"well": 0.9, "ill": 0.4}


def patient(**changes):
    """Care costs, and raises the chance of being well."""
    declared = {
        "states": {"health": fsa.Markov(["well", "ill"], lambda well: [well, 1 - well])},
        "choices": {"care": ["none", "doctor"]},
        "parameters": {"fee": 0.3, "patience": 0.9},
        "derived": {
            "well": lambda health, care: STAY[health] + 0.09 * (care == "doctor"),
            "bill": lambda care, fee: fee * (care != "none"),
        },
        "reward": lambda health, bill: 5.0 * (health == "well") - bill,
        "beta": lambda patience: patience,
    }
    return fsa.Program(**declared | changes)


def patient_table(fee=0.3, **options):
    well = np.array([[0.9, 0.99], [0.4, 0.49]])
    transitions = np.stack([well, 1 - well], -1)
    return fsa.models.MDP(
        rewards=[[5, 5 - fee], [0, -fee]], transitions=transitions, beta=0.9, **options
    )


def test_text_and_derived_values_show_in_every_result():
    model = patient()
    best = fsa.solve(model)
    close(best.v, fsa.solve(patient_table()).v, 1e-8)
    close(model.action_values(best), fsa.solve(patient_table()).w, 1e-8)
    table, paths = model.table(best), model.simulate(best, start={"health": "ill"}, periods=9)
    assert (list(table.index), list(table)) == (["well", "ill"], ["v", "care", "well", "bill"])
    assert table.care.tolist() == model.policy(best)["care"].tolist() == ["doctor"] * 2
    assert list(paths) == ["path", "t", "health", "care", "well", "bill", "reward"]
    assert paths.iloc[0, 2:].tolist() == ["ill", "doctor", pytest.approx(0.49), 0.3, -0.3]
    assert model.means(best).keys() == {"well", "bill"}
    assert "w keeps health, care, which set the chances of the next health" in str(model)


def test_given_is_a_copy_and_a_constant_beta_stays_one():
    model = patient()
    dear = model.given(fee=2.0)
    close(fsa.solve(dear).v, fsa.solve(patient_table(2.0)).v, 1e-8)
    close(fsa.solve(model).v, fsa.solve(patient_table()).v, 1e-8)
    assert (dear.given(patience=0.5).modulus, model.modulus) == (0.5, 0.9)
    assert "β = 0.9\n  parameters: fee = 2, patience = 0.9" in str(dear)
    for bad, message in (({"fe": 1}, "Did you mean 'fee'"), ({"fee": [1, 2]}, "shape")):
        with pytest.raises(ValueError, match=message):
            model.given(**bad)
    with pytest.raises(ValueError, match=r"beta is 1\.5"):
        fsa.solve(model.given(patience=1.5))


def test_given_serves_maximum_likelihood_on_text():
    model = patient(taste_shock_scale=0.5)
    panel = model.simulate(fsa.solve(model), start={"health": "well"}, periods=50, paths=200)
    found = fsa.maximum_likelihood(model.given, panel, start={"fee": 1.0})
    records = panel.rename(columns={"health": "state", "care": "action"})[["state", "action"]]
    records = records.assign(
        state=records.state == "ill", action=records.action == "doctor"
    ).astype(int)

    def make(fee):
        rewards = torch.tensor([[5.0], [0.0]]) - fee * torch.tensor([0.0, 1.0])
        well = np.array([[0.9, 0.99], [0.4, 0.49]])
        moves = np.stack([well, 1 - well], -1)
        return fsa.models.MDP(rewards=rewards, transitions=moves, beta=0.9, taste_shock_scale=0.5)

    peer = fsa.maximum_likelihood(make, records, start={"fee": 1.0})
    assert found.parameters["fee"] == pytest.approx(peer.parameters["fee"], abs=1e-5)
    assert abs(found.parameters["fee"] - 0.3) < 4 * found.standard_errors["fee"]


def test_a_hidden_shock_is_weighed_by_its_own_chances():
    model = patient(
        shocks={"fear": ([0.0, 1.0], lambda health: [STAY[health], 1 - STAY[health]])},
        reward=lambda health, bill, fear: 5.0 * (health == "well") - bill * (1 - 4 * fear),
        taste_shock_scale=1,
    )
    best = fsa.solve(model)
    table = torch.einsum(
        "hfc,hf->hc",
        model.choice_probabilities(best),
        torch.tensor([[0.9, 0.1], [0.4, 0.6]]).double(),
    )
    close(
        model.log_choice_probabilities(best, {"health": [0, 1], "care": 1}).exp(), table[:, 1], 1e-7
    )


@pytest.mark.parametrize(
    "policy",
    [
        lambda health: np.where(health == "ill", "doctor", "none"),
        ["none", "doctor"],
        pd.Series({"ill": "doctor", "well": "none"}),
        {"ill": "doctor", "well": "none"},
    ],
)
def test_following_a_given_policy(policy):
    model = patient(taste_shock_scale=1).given(fee=0.5).following({"care": policy})
    best = fsa.solve(model)
    truth = np.linalg.solve(np.eye(2) - 0.9 * np.array([[0.9, 0.1], [0.49, 0.51]]), [5, -0.5])
    close(best.v, truth, 1e-8)
    assert model.table(best).care.tolist() == ["none", "doctor"]
    close(model.distribution(best), np.array([0.49, 0.1]) / 0.59)


def test_a_given_policy_is_sampled_and_fitted():
    model = patient().following({"care": ["none", "doctor"]})
    best = fsa.solve(model)
    run = fsa.approximate(model.oracle(batch=8), steps=700, confidence=0.999)
    assert ((run.lower <= best.v) & (best.v <= run.upper)).all()
    fitted = fsa.fit(model, start={"health": "ill"}, network="linear", effort=0.002)
    assert fitted.lower - 1e-3 <= best.v[1] <= fitted.upper + 1e-3


def cake(**changes):
    declared = {
        "states": {"a": range(5)},
        "choices": {"s": range(5)},
        "derived": {"c": lambda a, s: a + 2 - s},
        "reward": lambda c: c.log(),
        "feasible": lambda c, s: (c > 0) & (s <= 4),
        "transitions": {"a": lambda s: s},
        "beta": 0.9,
    }
    return fsa.Program(**declared | changes)


@pytest.mark.parametrize("horizon", [None, 3])
def test_following_the_best_policy_earns_its_value(horizon):
    model = cake(
        horizon=horizon,
        shocks={"e": ([0, 1], [0.5, 0.5])},
        derived={"c": lambda a, s, e: a + 1 + e - s},
    )
    best = fsa.solve(model)
    for policy in (model.policy(best), {"s": model.table(best).s.sample(frac=1, random_state=0)}):
        close(fsa.solve(model.following(policy)).v, best.v, 1e-8)


@pytest.mark.parametrize(
    ("policy", "message"),
    [
        ({"z": 1}, "dict from choices"),
        ({"s": 1, "z": 1}, "'z', which is no choice"),
        ({"s": lambda a: a / 2}, "0.5 at a = 1. It must be one of that choice's values"),
        ({"s": 3}, "No choice is feasible at a = 0"),
        ({"s": [0, 1]}, r"shape \(5,\)"),
        ({"s": pd.Series({0: 0, 1: 0})}, "is NaN at a = 2"),
        ({"s": lambda c: c}, "circle"),
    ],
)
def test_a_policy_that_cannot_be_followed(policy, message):
    with pytest.raises(ValueError, match=message):
        cake().following(policy)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"reward": lambda health: health == "il"}, "'il' is not among.*Did you mean 'ill'"),
        ({"choices": {"care": ["none", 1]}}, "numbers alone or of text alone"),
        ({"choices": {"care": ["none", "none"]}}, "more than once"),
        ({"parameters": {"care": 1}}, "names both a choice and a parameter"),
        ({"derived": {"well": lambda bill: bill, "bill": lambda well: well}}, "circle"),
        ({"ends": lambda well: 2 * well - 0.5}, r"ends is 1.3 at health = 'well'.*\[0, 1\]"),
        (
            {"states": {"health": fsa.Markov(["well", "ill"], lambda well: [well, 0.1])}},
            r"P of health is \[0.4, 0.1\] at health = 'ill', care = 'none'.*sum to 1",
        ),
        (
            {
                "states": {
                    "health": fsa.Markov(["well", "ill"], lambda well: [2 * well, 1 - 2 * well])
                }
            },
            r"\[1.8, -0.8\] at health = 'well'",
        ),
        ({"states": {"health": fsa.Markov(["well", "ill"], lambda well: well)}}, "2 chances"),
        (
            {"shocks": {"e": ([0, 1], lambda well: [well, 1 - well])}},
            "'care', which is not yet known",
        ),
        ({"shocks": {"e": ([0, 1], lambda health: [STAY[health], 0.1])}}, "weights of e.*'ill'"),
        ({"noise": {"e": ([0, 1], lambda well: [well, 0.1])}}, "weights of e.*'ill'"),
        ({"possible": lambda health: health == "well"}, "can reach health = 'ill'"),
        ({"possible": lambda care: care == "none"}, "cannot depend on the choice"),
        ({"taste_shock_scale": lambda well: well}, "parameters alone"),
    ],
)
def test_mistakes_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        fsa.solve(patient(**changes))


def test_wrong_chances_are_found_in_a_large_model_and_by_fit():
    chain = fsa.Markov([0, 1], lambda a: [0.5 + (a == 777), 0.5])
    declared = {"states": {"a": range(1000), "z": chain}, "choices": {"s": range(1000)}}
    with pytest.raises(ValueError, match=r"P of z.* at a = 777"):
        cake(**declared, feasible=lambda c: c > 0)
    model = fsa.Program(
        states={
            "x": fsa.Continuous(),
            "z": fsa.Markov([0, 1], lambda x: [x[..., 0] / 3, 1 - x[..., 0] / 3]),
        },
        reward=lambda z: z,
        transitions={"x": lambda x: x + 1},
        beta=1,
        horizon=6,
    )
    with pytest.raises(ValueError, match=r"P of z.* at t = .*x = 4"):
        fsa.fit(model, start={"x": 1.0, "z": 0}, effort=0.001)


def test_labelled_chances_are_matched_to_text():
    P = pd.DataFrame([[0.4, 0.6], [0.9, 0.1]], index=["ill", "well"], columns=["well", "ill"])
    model = patient(
        states={"health": fsa.Markov(["well", "ill"], P)},
        shocks={"day": (["dry", "wet"], pd.Series({"wet": 0.25, "dry": 0.75}))},
    )
    close(model.distribution(fsa.solve(model)), np.outer([0.8, 0.2], [0.75, 0.25]))


def test_text_states_move_by_their_names_and_not_their_places():
    model = fsa.Program(
        states={"last": ["home", "work", "school"]},
        choices={"job": ["school", "work"]},
        reward=lambda last, job: 1.0 * (job == last) + (last == "work"),
        transitions={"last": lambda job: job},
        beta=0.5,
    )
    table = model.table(fsa.solve(model))
    assert table.v.to_dict() == pytest.approx({"home": 2, "work": 4, "school": 2})


def test_shocks_that_move_together():
    pairs, weights = [[1.0, 1.0], [-1.0, -1.0], [3.0, 0.0]], [0.4, 0.4, 0.2]
    model = fsa.Program(
        shocks={"e": (pairs, weights)},
        choices={"pick": [0, 1]},
        reward=lambda e, pick: torch.where(pick == 1, e[..., 1], e[..., 0]),
        beta=0.5,
    )
    best = fsa.solve(model)
    close(best.v, np.array([1, -1, 3]) + 0.6)
    close(model.means(best)["e"], [0.6, 0])
    assert list(model.table(best).index) == [0, 1, 2]
    assert list(model.simulate(best, periods=1)) == ["path", "t", "e_0", "e_1", "pick", "reward"]


def career(**changes):
    declared = {
        "states": {"x": range(4)},
        "choices": {"work": [0, 1]},
        "reward": lambda x, t, work: work * (1 + x) - 1.5 * work + 0 * (t - x).sqrt(),
        "possible": lambda x, t: x <= t,
        "transitions": {"x": lambda x, work: x + work},
        "beta": 1,
        "horizon": 4,
    }
    return fsa.Program(**declared | changes)


def test_impossible_states_are_left_out_of_everything():
    model = career()
    best = fsa.solve(model)
    assert best.v.isnan().equal(torch.ones(4, 4).triu(1) > 0)
    assert best.v[0, 0] == 4
    assert (len(model.table(best)), model.table(best).work.dtype.kind) == (10, "i")
    assert model.distribution(best, entrants={0: 1}).equal(torch.eye(4).double() / 4)
    assert "Only 10 of the 16 states" in str(model)
    for oracle in (model.oracle(), model.biased_oracle()):
        run = fsa.approximate(oracle, steps=300)
        close(model.table(run).v.to_numpy().copy(), model.table(best).v.tolist(), 1e-2)
    run = fsa.approximate(model.oracle(batch=16), tol=0.1, confidence=0.9)
    assert model.table(run).eval("lower - 1e-9 <= v <= upper + 1e-9").all()
    for call in (
        lambda: model.simulate(best, start={"x": 2}),
        lambda: model.distribution(best, entrants=[1, 1, 0, 0]),
        lambda: fsa.fit(model, start={"x": 1}),
        lambda: career(transitions={"x": lambda x, work: (x + 2 * work).clamp(max=3)}),
    ):
        with pytest.raises(ValueError, match=r"t = \d, x = \d, where possible is false"):
            call()


@pytest.mark.parametrize("beta", [0.9, 1])
def test_impossible_states_without_a_horizon(beta):
    model = fsa.Program(
        states={"used": range(3), "owned": range(3)},
        choices={"use": [0, 1]},
        possible=lambda used, owned: used <= owned,
        feasible=lambda used, owned, use: used + use <= owned,
        reward=lambda use: use - 0.1,
        transitions={"used": lambda used, use: used + use, "owned": lambda owned: owned},
        ends=lambda used, owned: used == owned,
        beta=beta,
    )
    v = model.table(fsa.solve(model)).v
    assert (len(v), v[0, 2]) == (6, pytest.approx(0.9 * (1 + beta) - 0.1 * beta**2))


def test_a_terminal_value_of_minus_infinity_is_avoided():
    model, expected = (
        cake(horizon=2, terminal=lambda a: a.log()),
        [0.693, 1.317, 1.878, 2.284, 2.649],
    )
    best = fsa.solve(model)
    close(best.v[0], expected, 5e-4)
    assert model.action_values(best)[1, :, 0].tolist() == [-math.inf] * 5
    close(fsa.approximate(model.oracle(), steps=400).v[0], expected, 1e-2)
    with pytest.raises(ValueError, match=r"at t = 1, a = 0.*terminal"):
        cake(horizon=2, terminal=lambda a: (a - 1).clamp(min=0).log())
    with pytest.raises(ValueError, match="terminal is NaN at t = 2, a = 0"):
        cake(horizon=2, terminal=lambda a: (a - 1).log())


@pytest.mark.parametrize("weights", [[0, 0.5, 0.5], lambda: [0, 0.5, 0.5]])
@pytest.mark.parametrize("reward", [lambda e: e.log(), lambda e: e.log() * e / e])
def test_a_shock_that_cannot_happen_is_ignored(weights, reward):
    model = fsa.Program(shocks={"e": ([0, 1, 2], weights)}, reward=reward, beta=0.5)
    best, truth = fsa.solve(model), np.log([1, 2]) + math.log(2) / 2
    close(model.table(best).v.to_numpy().copy(), truth)
    assert model.means(best)["e"] == 1.5
    run = fsa.approximate(model.oracle(batch=8), steps=200, confidence=0.999)
    assert (model.table(run).lower <= truth).all()
    assert (model.table(run).upper >= truth).all()


def test_chances_near_0_are_not_clamped():
    model = fsa.Program(
        noise={"e": distributions.Categorical(torch.tensor([0, 0.5, 0.5]))},
        choices={"go": [0, 1]},
        reward=lambda e, go: torch.where(go == 1, 1 + e.log(), 0),
        beta=0.5,
    )
    close(fsa.solve(model).v, 2 + math.log(2), 1e-8)
    for law, mean in [
        (distributions.Bernoulli(1e-8), 1e-8),
        (distributions.Binomial(3, torch.tensor(1e-8)), 3e-8),
        (distributions.Binomial(3, torch.tensor(0.0)), 0),
        (distributions.NegativeBinomial(2, torch.tensor(1e-8)), 2e-8),
    ]:
        v = fsa.solve(fsa.Program(noise={"e": law}, reward=lambda e: 1e8 * e, beta=0)).v
        close(v, 1e8 * mean, 1e-6)


@pytest.mark.parametrize(
    ("law", "mean"),
    [
        (lambda: scipy.stats.truncate(scipy.stats.Normal(), lb=0), math.sqrt(2 / math.pi)),
        (lambda: scipy.stats.exp(scipy.stats.Normal()), math.exp(0.5)),
        (lambda: scipy.stats.dirichlet([1, 3]), 0.25),
    ],
)
def test_more_of_scipys_distributions(law, mean):
    reward = (lambda e: e[..., 0]) if mean == 0.25 else (lambda e: e)
    model = fsa.Program(shocks={"e": law()}, reward=reward, beta=0)
    paths = model.simulate(model.start, periods=1, paths=4000)
    assert abs(paths.reward.mean() - mean) < 4 * paths.reward.sem()


@pytest.mark.parametrize("horizon", [None, 5])
def test_a_result_has_one_policy_where_all_choices_tie(horizon):
    model = cake(
        states={"a": np.linspace(0, 4, 42)},
        choices={"s": np.linspace(0, 4, 42)},
        derived={"c": lambda a, s: a / 0.9 + 5 - s},
        reward=lambda c: c,
        horizon=horizon,
        terminal=horizon and (lambda a: a / 0.9),
    )
    first = fsa.solve(model)
    table = model.table(first).s.to_numpy()
    fsa.solve(model, fsa.Iteration())
    assert (model.table(first).s.to_numpy() == table).all()
    for result in (first, pickle.loads(pickle.dumps(first))):
        paths = model.simulate(result, start={"a": np.linspace(0, 4, 42)}, periods=1, paths=42)
        assert paths.s.tolist() == model.table(result).s.tolist()[:42]
        assert model.choice_probabilities(result).argmax(-1).flatten().tolist() == [
            round(s * 41 / 4) for s in model.table(result).s
        ]


def test_a_draw_belongs_to_its_path_and_period():
    model = fsa.Program(
        shocks={"wage": (np.linspace(0, 1, 200), np.full(200, 1 / 200))},
        choices={"accept": [0, 1]},
        parameters={"benefit": 0.3},
        reward=lambda wage, accept, benefit: torch.where(accept == 1, wage / 0.1, benefit),
        ends=lambda accept: accept,
        beta=0.9,
    )
    low, high = (
        own.simulate(fsa.solve(own), periods=200, paths=3000).groupby("path").size()
        for own in (model, model.given(benefit=0.33))
    )
    assert (high >= low).all()
    assert 0 < (high > low).mean() < 0.1


WAGES = [1.0, 2.0, 4.0]


@pytest.mark.parametrize(
    "reward",
    [
        lambda t, x: WAGES[t] * x,
        lambda t, x: tuple(WAGES)[t] * x,
        lambda t, x: np.array(WAGES)[t] * x,
        lambda t, x: pd.Series(WAGES, index=[20, 21, 22])[t + 20] * x,
        lambda t, x: dict(enumerate(WAGES))[t] * x,
        lambda t, x: [[0, w] for w in WAGES][t][x],
        lambda t, x: torch.stack([2**t, x], -1).prod(-1),
    ],
)
def test_tables_of_any_type(reward):
    model = fsa.Program(choices={"x": [0, 1]}, reward=reward, beta=1, horizon=3)
    close(fsa.solve(model).v, [7, 6, 4])


@pytest.mark.parametrize("make", [list, np.array, torch.tensor, pd.Series])
def test_a_table_that_is_one_entry_short(make):
    table = make(WAGES)
    with pytest.raises(ValueError, match="A table lacks an entry"):
        fsa.Program(reward=lambda t: table[t], beta=1, horizon=4)


@pytest.mark.parametrize("make", [list, np.array, torch.tensor])
def test_a_negative_index_warns_where_it_matters(make):
    table, declared = make(WAGES), {"choices": {"x": [0, 1]}, "beta": 1, "horizon": 3}
    with pytest.warns(UserWarning, match="negative index, at t = 0"):
        fsa.Program(reward=lambda t: table[t - 1], **declared)
    fsa.Program(reward=lambda t: (t > 0) * torch.as_tensor(table[t - 1]), **declared)
    fsa.Program(reward=lambda t, x: table[t - x], feasible=lambda t, x: x <= t, **declared)


def test_truth_values_add_up_to_a_count():
    def both(**functions):
        model = fsa.Program(choices={"x": [0, 1], "y": [0, 1]}, beta=0.5, **functions)
        return fsa.solve(model).v.item()

    assert both(reward=lambda x, y: (x > 0) + (y > 0)) == pytest.approx(4)
    assert both(reward=lambda x, y: (x > 0) - (y > 0)) == pytest.approx(2)
    assert both(
        reward=lambda x, y: x + y, feasible=lambda x, y: (x > 0) + (y > 0) <= 1
    ) == pytest.approx(2)
    # Where a truth is wanted, the sum is still an "or".
    assert both(
        reward=lambda x, y: x + y, feasible=lambda x, y: (x > 0) + (y > 0)
    ) == pytest.approx(4)
    assert both(reward=lambda x, y: x + y, ends=lambda x, y: (x > 0) + (y > 0)) == pytest.approx(2)


@pytest.mark.parametrize(
    ("make", "message"),
    [
        (lambda: cake(states={"a": range(2 * 10**8)}), r"states\['a'\], with 200,000,000"),
        (lambda: cake(choices={"s": range(10**30)}), r"choices\['s'\]"),
        (lambda: cake(horizon=10**9), "horizon, with"),
        (lambda: fsa.Continuous(10**9), "Continuous state of size"),
        (
            lambda: fsa.fit(
                fsa.Program(
                    states={"x": fsa.Continuous(200)},
                    reward=lambda x: x.sum(-1),
                    transitions={"x": lambda x: x},
                    beta=0.5,
                ),
                start={"x": np.ones(200)},
                network="linear",
            ),
            'network="linear" on 200 inputs',
        ),
    ],
)
def test_a_huge_size_is_refused_at_once(make, message, monkeypatch):
    monkeypatch.setenv("FAITHFUL_SA_MEMORY_LIMIT_GB", "16")
    with pytest.raises(ValueError, match=message):
        make()


def test_a_long_path_takes_the_memory_that_its_guard_counts():
    best = fsa.solve(model := cake())
    model.simulate(best, start={"a": 0}, periods=2)
    tracemalloc.start()
    model.simulate(best, start={"a": 0}, periods=1000)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 2 * 8 * 3 * 1000 * 6
