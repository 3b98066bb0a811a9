"""`learn` with a policy, a start or a range of values, and its cautious policy."""

import pickle
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
import scipy.stats

import faithful_sa as fsa
from experiments.learning_episodes import TASKS, customers, queue, sepsis
from experiments.learning_logs import plain
from experiments.learning_policies import chosen, evaluated, learned
from faithful_sa.data.learning import evaluation

COLUMNS = ["state", "action", "reward", "next_state", "terminated"]
# From a, half go on to b. There "safe" wins four times in five, and "bold" was never tried.
TRIAL = [("a", "safe", 0, "b", False), ("a", "safe", 1, None, True)] * 5 + [
    ("b", "safe", float(i < 4), None, True) for i in range(5)
]


def log_of(rows, times=1):
    return pd.DataFrame(rows * times, columns=COLUMNS[: len(rows[0])])


def width(run):
    return run.at_start[2] - run.at_start[1]


@pytest.mark.parametrize("beta", [0, 0.9, 1])
def test_the_estimate_is_the_policys_value_in_the_counted_model(beta):
    log = plain(6, rows=3000).trajectory(0).assign(terminated=np.arange(3000) % 7 == 0)
    policy, start = np.random.default_rng(0).dirichlet(np.ones(3), 6), np.arange(6.0)
    going_on = log[~log.terminated]
    moves = np.zeros((6, 3, 6))
    np.add.at(moves, (going_on.state, going_on.action, going_on.next_state), 1)
    rewards = log.groupby(["state", "action"]).reward
    shares = policy / rewards.size().unstack().to_numpy()
    P, r = np.einsum("sa,sat->st", shares, moves), (shares * rewards.sum().unstack()).sum(axis=1)
    v = np.linalg.solve(np.eye(6) - beta * P, r)
    run = fsa.learn(log, beta=beta, policy=policy, start=start)
    np.testing.assert_allclose(run.v, v)
    assert run.at_start[0] == pytest.approx(v @ start / 15)
    assert run.cautious_policy is None
    assert run.policy[2] == pytest.approx(dict(enumerate(policy[2])))
    assert list(run.table()) == ["v", "lower", "upper", "policy", "visits"]
    assert "At the start, the value is" in repr(pickle.loads(pickle.dumps(run)))


@pytest.mark.parametrize(
    "policy",
    [
        {"2": "b", 0.1: "A", 7: "b"},
        pd.Series(["b", "a"], np.float32([2, 0.1])),
        pd.DataFrame({"b": [1, 0], "a": [0, 1]}, [2, 0.1]),
        pd.DataFrame({"state": [2, 0.1], "policy": ["b", "a"]}),
        {0.1: {"a": 1, "b": 0}, 2: {"b": 1}},
        {0.1: pd.Series({"a": 1, "b": 0}), 2: pd.Series({"b": 1})},
    ],
)
def test_labels_are_matched(policy):
    rows = [(0.1, "a", 1, 2), (0.1, "b", 9, 2), (2, "a", 9, 0.1), (2, "b", 4, 0.1)]
    run = fsa.learn(log_of(rows), beta=0.5, policy=policy, start=pd.Series({"2": 3, 0.1: 1}))
    assert (run.v.tolist(), run.policy, run.at_start[0]) == ([4, 6], ["a", "b"], 5.5)


def test_an_arrays_index_stands_for_the_label():
    log = log_of([(1, 0, 1, 3), (1, 2, 9, 3), (3, 0, 9, 1), (3, 2, 4, 1)])
    for policy in ([2, 0, 0, 2], np.eye(3)[[2, 0, 0, 2]]):
        run = fsa.learn(log, beta=0.5, policy=policy, start=[0, 0, 0, 1])
        assert (run.v.tolist(), run.at_start[0]) == ([4, 6], 6)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"policy": "safe"}, "policy must be an action for each state"),
        ({"policy": {"a": "safe"}}, r"no action for the log's states \['b'\]"),
        ({"policy": ["safe", "safe"]}, "other labels need a dict"),
        ({"policy": {"a": "safe", "b": "bold"}, "feasible": ["safe"]}, "'bold' in the state 'b'"),
        ({"start": "a"}, "weights by state"),
        ({"start": 0}, "weights by state"),
        ({"start": {"a": -1, "b": 2}}, "not negative"),
        ({"start": {"c": 1}}, r"start has the states \['c'\]"),
        ({"value_range": (1, 0)}, "most of value_range"),
        ({"value_range": 1}, r"value_range must be \(least, most\)"),
        ({"value_range": (-2, -1), "reward_range": (0, 1)}, "No value in value_range"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fsa.learn(log_of(TRIAL), beta=1, **options)


def test_what_was_never_tried_widens_the_interval_by_its_weight():
    log, options = log_of(TRIAL, 2000), {"beta": 1, "start": {"a": 1}}
    policy = {"a": "safe", "b": {"safe": 0.9, "bold": 0.1}}
    with pytest.warns(UserWarning, match="1 pair .* The weight on them is 5% from the start"):
        run = fsa.learn(log, policy=policy, value_range=(0, 1), **options)
    assert run.needs[0][:3] == ("b", "bold", 0)
    # The ends for "bold" as a sure loss and a sure win, and then sampling error of about 0.004.
    assert run.at_start == pytest.approx((0.9, 0.86 - 0.004, 0.91 + 0.004), abs=0.001)
    with pytest.warns(UserWarning, match=r"5% from|infinite in 2 states.*\['b'\].*value_range"):
        assert width(fsa.learn(log, policy=policy, **options)) == np.inf
    tried = fsa.learn(log, policy={"a": "safe", "b": "safe"}, feasible=["safe", "bold"], **options)
    assert width(tried) < 0.01  # an untried action that it does not take costs nothing


def test_a_policy_that_the_log_never_follows_may_be_worth_anything():
    with pytest.warns(UserWarning, match=r"but the log has \['safe'\]|breaks off|100%") as caught:
        run = fsa.learn(log_of(TRIAL), beta=1, policy={"a": 0, "b": 0}, value_range=(0, 1))
    assert len(caught) == 3
    assert (run.v.isnan().all(), run.lower.tolist(), run.upper.tolist()) == (True, [0, 0], [1, 1])


def test_for_the_best_value_an_untried_pair_costs_what_it_could_be_worth():
    log, feasible = log_of(TRIAL, 2000), {"a": ["safe"], "b": ["safe", "bold"]}
    run = fsa.learn(log, beta=1, feasible=feasible, value_range=(0, 1.2), start={"a": 1})
    assert run.upper.tolist() == pytest.approx([1.1, 1.2], abs=0.005)
    assert run.at_start == pytest.approx((0.9, run.lower[0].item(), run.upper[0].item()))


@pytest.mark.parametrize("policy", [None, {"a": "safe", "b": "safe"}])
def test_a_start_that_the_log_lacks_may_be_worth_anything(policy):
    options = {"beta": 1, "policy": policy, "start": {"a": 3, "c": 1}, "value_range": (0, 1)}
    with pytest.warns(UserWarning, match=r"25% of start falls on \['c'\]"):
        run = fsa.learn(log_of(TRIAL, 2000), **options)
    assert run.at_start == pytest.approx((0.9, 0.675, 0.925), abs=0.005)


@pytest.mark.parametrize("policy", [None, [0] * 25])
def test_the_mean_has_its_own_interval(policy):
    rewards = np.random.default_rng(0).normal(size=100_000)
    log = pd.DataFrame({"state": np.arange(100_000) % 25, "action": 0, "reward": rewards})
    run = fsa.learn(log.assign(next_state=0), beta=0, policy=policy, start=np.ones(25))
    assert 0.98 < width(run) / (2 * 1.96 / 100_000**0.5) < (1.02 if policy else 1.5)
    assert width(run) < (run.upper - run.lower).min() / 3  # a fifth, were all states ideal


@pytest.mark.parametrize("policy", [None, [0]])
def test_a_probability_stays_in_its_range_and_is_never_sure(policy):
    log = log_of([(0, 0, 0, 0, False), (0, 0, 1, None, True)], 20)
    run = fsa.learn(log, beta=1, policy=policy, value_range=(0, 1))
    assert (run.v.item(), run.upper.item()) == (1, 1)
    assert run.lower.item() == pytest.approx(scipy.stats.binomtest(20, 20).proportion_ci()[0], 0.1)
    with pytest.warns(UserWarning, match="lie outside value_range"):
        fsa.learn(
            log_of(TRIAL, 100),
            beta=1,
            policy=policy and {"a": "safe", "b": "safe"},
            value_range=(0, 0.5),
        )


def test_outcomes_that_never_differ_are_doubted():
    with pytest.warns(UserWarning, match="Every outcome in the log has the same value"):
        fsa.learn(log_of([(0, 0, 0, 0, False), (0, 0, 1, None, True)], 20), beta=1, policy=[0])


@pytest.mark.parametrize(("cost", "value"), [(0, 0.0), (-1, np.nan)])
def test_a_cycle_that_a_thin_log_shows_is_not_trusted(cost, value):
    log = log_of([*TRIAL, ("c", "safe", cost, "c", False)])
    policy = dict.fromkeys("abc", "safe")
    with pytest.warns(UserWarning, match=r"never ends from \['c'\]|breaks off"):
        run = fsa.learn(log, beta=1, policy=policy, value_range=(-5, 1))
    np.testing.assert_allclose(run.table().loc["c", "v":"upper"].astype(float), [value, -5, 1])


@pytest.mark.parametrize("tosses", [5, 40])
def test_a_coin_is_covered_whatever_its_chance(tosses):
    heads, ends = np.arange(tosses + 1), []
    for k in heads:
        log = log_of([(0, 0, float(i < k), None, True) for i in range(tosses)])
        ends.append(fsa.learn(log, beta=1, policy=[0], start=[1], value_range=(0, 1)).at_start[1:])
    (lower, upper), p = np.array(ends).T, np.linspace(0.001, 0.999, 500)[:, None]
    coverage = (scipy.stats.binom.pmf(heads, tosses, p) * ((lower <= p) & (p <= upper))).sum(1)
    assert coverage.min() > 0.94


def test_many_states_are_followed_in_groups(monkeypatch):
    task = customers(300, 2)
    log = task.log(0, 20_000)
    exact = learned(task, log, policy=task.behaviour)
    monkeypatch.setattr(evaluation, "_EXACT_UP_TO", 0)
    grouped = learned(task, log, policy=task.behaviour)
    ratio = (grouped.upper - grouped.lower) / (exact.upper - exact.lower)
    assert grouped.at_start == pytest.approx(exact.at_start)
    assert 0.95 < ratio.median() < 1.1
    assert ratio.min() > 0.8


def test_coverage_and_width_off_the_logged_policy():
    task = replace(queue(), limit=100)
    found = evaluated(task, task.best, logs=60)
    assert found.start_coverage >= 52 / 60  # at 95%, fewer have a chance under 1%
    assert 0.9 < found.start_ratio < 1.3


def test_caution_marks_down_by_two_standard_errors():
    def choices(lead):
        usual = [(0, "usual", r, 0) for r in (-1, 1) * 5000]
        run = fsa.learn(log_of(usual + [(0, "rare", lead + r, 0) for r in (-1, 1) * 50]), beta=0)
        assert run.table().cautious_policy.tolist() == run.cautious_policy
        assert "cautious_policy" in repr(run)
        return run.policy + run.cautious_policy

    assert choices(0.17) == ["rare", "usual"]  # the lead must be 2 (0.1 − 0.01)
    assert choices(0.19) == ["rare", "rare"]


@pytest.mark.parametrize(("prizes", "choice"), [((-9, -1), "rest"), ((-9, 11), "quit")])
def test_caution_rests_for_ever_only_where_that_is_best(prizes, choice):
    rows = [("a", "rest", 0, "a", False)] * 5 + [("a", "quit", x, None, True) for x in prizes]
    assert fsa.learn(log_of(rows), beta=1).cautious_policy == [choice]


def test_the_best_value_is_at_least_that_of_the_logged_mix():
    wins = np.random.default_rng(0).random(3000) < 0.7
    log = log_of([(0, i % 1000, float(won), None, True) for i, won in enumerate(wins)])
    run = fsa.learn(log, beta=1, start=[1])  # three wins in three alone would show only 0.29
    assert run.lower.item() == run.at_start[1]
    assert 2.5 < (wins.mean() - run.lower.item()) / (0.21 / 3000) ** 0.5 < 3.5


def test_a_policy_of_lucky_actions_is_doubted():
    usual = [(0, "usual", r, 0) for r in (-1, 1) * 500]
    with pytest.warns(UserWarning, match="In 100% of the states.*prefer cautious_policy"):
        run = fsa.learn(log_of([*usual, (0, "rare", 1, 0)]), beta=0)
    assert (run.policy, run.cautious_policy) == (["rare"], ["usual"])
    fsa.learn(log_of([*usual, (0, "rare", -1, 0)]), beta=0)


def test_caution_pays_where_most_actions_are_rare():
    greedy, cautious = chosen(customers(40), logs=2, episodes=20_000).T
    assert (cautious > greedy).all()


@pytest.mark.slow
def test_icu_sepsis():
    task = sepsis()
    assert task.start @ task.values(task.behaviour) == pytest.approx(0.78184, abs=1e-5)
    assert task.start @ task.values(task.best) == pytest.approx(0.8751417, abs=1e-6)
    found = evaluated(task, task.behaviour, logs=5)
    assert found.start_coverage >= 4 / 5
    assert found.start_width < 0.02
    assert chosen(task, logs=1)[0, 1] > 0.845


@pytest.mark.slow
def test_more_data_narrows_the_interval_of_the_best_value():
    task = replace(sepsis(), behaviour=np.full((713, 25), 1 / 25), value_range=None)
    short, long = (learned(task, task.log(0, n), feasible="logged") for n in (10_000, 100_000))
    assert width(long) < width(short) < 0.25  # the logged policy's 0.78 is a floor for both
    assert long.at_start[1] < 0.8751417 < long.at_start[2] <= 1 + 1e-9


@pytest.mark.slow
@pytest.mark.parametrize("name", ["inventory", "queue", "stages", "cliff"])
def test_other_worlds(name):
    task = TASKS[name]()
    found = evaluated(task, task.best, logs=10)
    assert found.start_coverage >= 8 / 10  # at 95%, fewer have a chance of 1%
    assert found.start_ratio < 1.5


@pytest.mark.parametrize(
    "start",
    [
        [2],
        [1],
        [1, 2],
        [2, 2, 1, 0],
        pd.Series([2, 2, 1, 0]),
        pd.Series([2, 2], [0, 1], name="state"),
    ],
)
def test_a_list_of_first_states_is_not_taken_for_weights(start):
    log = log_of([(s, 0, float(s), None, True) for s in range(3)] * 5)
    with pytest.raises(ValueError, match="looks like a list of states"):
        fsa.learn(log, beta=1, start=start)
    counted = fsa.learn(log, beta=1, start=pd.Series(start).value_counts())
    assert counted.at_start[0] == pytest.approx(np.mean(start))


@pytest.mark.parametrize(
    "index",
    [
        pd.RangeIndex(4, -4, -4),  # what pandas 3 makes of the keys 4 and 0
        pd.RangeIndex(1, -1, -1),
        pd.RangeIndex(2, 4),
        pd.RangeIndex(0, 4, 2),
        pd.RangeIndex(2, name="state"),
        pd.RangeIndex(2, name="stock"),
    ],
)
@pytest.mark.parametrize("name", [None, "weight"])
def test_evenly_spaced_states_in_a_series_are_labels(index, name):
    log = log_of([(s, 0, float(s), None, True) for s in range(5)] * 5)
    weights = pd.Series([1, 3], index, name=name)
    run = fsa.learn(log, beta=1, start=weights)
    assert run.at_start == fsa.learn(log, beta=1, start=weights.to_dict()).at_start
    assert run.at_start[0] == pytest.approx((index[0] + 3 * index[1]) / 4)


def test_a_slice_of_a_column_of_states_is_not_taken_for_weights():
    log = log_of([(s, 0, float(s), None, True) for s in range(5)] * 5)
    with pytest.raises(ValueError, match="looks like a list of states"):
        fsa.learn(log, beta=1, start=log.state.rename("obs")[::7])


def test_a_policy_and_a_models_tables_take_evenly_spaced_labels_too():
    down = pd.RangeIndex(1, -1, -1)
    log = log_of([(s, a, float(s + 2 * a), None, True) for s in (0, 1) for a in (0, 1)] * 5)
    assert fsa.learn(log, beta=1, policy=pd.Series([0, 1], down)).v.tolist() == [2, 1]
    stay = pd.DataFrame(np.eye(2), down, down)
    for rewards in (pd.DataFrame({"a": [3.0, 1.0]}, down), pd.DataFrame({"a": {0: 1.0, 1: 3.0}})):
        model = fsa.models.MDP(rewards=rewards, transitions_by_action=[stay], beta=0.5)
        assert model.table(fsa.solve(model)).v.to_dict() == pytest.approx({0: 2, 1: 6})
