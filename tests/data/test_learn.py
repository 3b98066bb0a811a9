"""What `learn` makes of a log: its estimate, its labels, and what was never tried."""

import math
import tracemalloc

import numpy as np
import pandas
import pytest
import torch

import faithful_sa as fsa
from experiments.learning_logs import plain, slow_chain
from faithful_sa.data.learning import log as reading

COLUMNS = ["state", "action", "reward", "next_state", "terminated", "truncated"]
LOOP = [("a", "go", 1.0, "a"), ("a", "wait", 0.0, "a")]


def log_of(rows, times=1):
    return pandas.DataFrame(rows * times, columns=COLUMNS[: len(rows[0])])


def by_counting(log, beta):
    """The log's frequencies as an MDP, solved by the general solver."""
    S, A = log.state.max() + 1, log.action.max() + 1
    ends = log.get("terminated", pandas.Series(False, log.index)).to_numpy()
    moves = np.zeros((S, A, S + 1))
    np.add.at(moves, (log.state, log.action, np.where(ends, S, log.next_state)), 1)
    P = moves / moves.sum(2, keepdims=True)
    R = log.groupby(["state", "action"]).reward.mean().to_numpy().reshape(S, A)
    ending = P[..., S] if ends.any() else None
    return fsa.solve(
        fsa.models.MDP(rewards=R, transitions=P[..., :S], termination=ending, beta=beta)
    )


@pytest.mark.parametrize(
    ("world", "beta"),
    [(plain(6), 0.9), (plain(6), 0), (plain(70), 1), (slow_chain(70, 1.0, 0.999, 200_000), 0.999)],
)
def test_the_estimate_solves_the_counted_model(world, beta):
    log = world.trajectory(0)
    log["terminated"] = (np.arange(len(log)) % 7 == 0) & (beta == 1)
    run, best = fsa.learn(log, beta=beta), by_counting(log, beta)
    torch.testing.assert_close(run.v, best.v, rtol=0, atol=1e-6)
    assert run.policy == best.w.argmax(1).tolist()
    assert ((run.lower < run.v) & (run.v < run.upper)).all()


def test_order_pieces_and_units_do_not_matter(monkeypatch):
    log = plain(4, rows=3000).trajectory(0)
    run = fsa.learn(log, beta=0.9)
    monkeypatch.setattr(reading, "_PIECE", 100)
    other = fsa.learn(log.sample(frac=1, random_state=0).eval("reward = reward * 1e-9"), beta=0.9)
    for name in ("v", "lower", "upper"):
        torch.testing.assert_close(getattr(other, name) * 1e9, getattr(run, name))


def test_memory_follows_the_distinct_transitions(monkeypatch):
    monkeypatch.setattr(reading, "_PIECE", 10_000)
    rng, rows = np.random.default_rng(0), 1_000_000
    log = pandas.DataFrame({name: rng.integers(2, size=rows) for name in COLUMNS[:4]})
    log["reward"] = rng.normal(size=rows)
    tracemalloc.start()
    fsa.learn(log, beta=0.9)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 4 * rows  # half of one column


def test_labels_of_any_type_are_sorted():
    states = [2, 10, "b", "c", (1, "x"), (1, (2, 3)), (2, None)]
    rows = [(s, ("go", 1), float(i), s) for i, s in enumerate(states)][::-1]
    run = fsa.learn(log_of(rows), beta=0.5)
    assert run.states == states == run.table().index.tolist()
    assert run.v.tolist() == [2.0 * i for i in range(7)]
    assert run.policy == [("go", 1)] * 7
    assert "(1, (2, 3))" in repr(run)


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_tuples_come_back_from_a_file(tmp_path, suffix):
    rows = [((10, 0), "go", 1.0, (9, 1), False), ((9, 1), "go", 2.0, None, True)]
    save = {"csv": "to_csv", "parquet": "to_parquet", "xlsx": "to_excel"}[suffix]
    getattr(log_of(rows, 3), save)(tmp_path / f"log.{suffix}", index=False)
    run = fsa.learn(tmp_path / f"log.{suffix}", beta=1)
    assert (run.states, run.v.tolist()) == ([(9, 1), (10, 0)], [2, 3])


def test_spellings_are_matched_as_in_other_tables():
    rows = [(1, "go", 1.0, "to High"), ("high", "go", 0.0, "1")]
    assert fsa.learn(log_of(rows), beta=0.5).states == [1, "high"]
    rows = [("a", "go", 1.0, "A"), ("A", "go", 0.0, "a")]
    assert fsa.learn(log_of(rows), beta=0.5).states == ["A", "a"]
    with pytest.warns(UserWarning, match="different actions.*'Go'"):
        assert fsa.learn(log_of([*LOOP, ("a", "Go", 2.0, "a")]), beta=0.5).policy == ["Go"]
    with pytest.warns(UserWarning, match="one state each.*'A'"):
        assert fsa.learn(log_of([*LOOP, ("A", "go", 1.0, "a")]), beta=0.5).states == ["a"]


@pytest.mark.parametrize("column", COLUMNS[:5])
def test_rows_with_a_missing_value_are_named(column):
    log = log_of([(*row, False) for row in LOOP], 5).astype(object)
    log.loc[[3, 8], column] = None
    with pytest.raises(ValueError, match=rf"rows \[3, 8\]: '{column}' is missing"):
        fsa.learn(log, beta=0.9)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"beta": 1.1}, "beta must be"),
        ({"beta": 1}, "no row of the log does"),
        ({"confidence": 95}, "confidence must be"),
        ({"reward_range": 1}, "least, most"),
        ({"reward_range": (1, 0)}, "most of reward_range"),
        ({"reward_range": (0, 0.5)}, "row 0: 'reward' is outside"),
        ({"feasible": "all"}, "feasible must be"),
        ({"feasible": ["go"]}, "takes the action 'wait'"),
        ({"feasible": {"b": ["go"]}}, "no entry for the state 'a'"),
        ({"feasible": lambda state: []}, "no action for the state 'a'"),
        ({"data": log_of(LOOP).drop(columns="reward")}, "no column 'reward'"),
        ({"data": log_of(LOOP)[:0]}, "no rows"),
        ({"data": log_of(LOOP).assign(terminated="maybe")}, "true or false"),
    ],
)
def test_bad_input_names_its_cause(options, message):
    with pytest.raises(ValueError, match=message):
        fsa.learn(**{"data": log_of(LOOP), "beta": 0.9} | options)


def test_an_untried_action_opens_the_upper_ends_that_can_reach_it():
    log = log_of([*LOOP, ("b", "go", 0.5, "b"), ("c", "go", 0, "a"), ("c", "wait", 0, "b")], 200)
    with pytest.warns(UserWarning, match=r"infinite in 2 states.*never tried in \['b'\]"):
        run = fsa.learn(log, beta=0.9)
    assert run.upper.isinf().tolist() == [False, True, True]
    assert run.lower.isfinite().all()
    assert run.policy == ["go"] * 3
    assert run.needs[0] == ("b", "wait", 0, math.inf)

    assert fsa.learn(log, beta=0.9, reward_range=(0, 3)).upper[1] == pytest.approx(30)
    allowed = {"a": ["go", "wait"], "b": ["go"], "c": ["go", "wait"]}
    for feasible in ("logged", allowed, allowed.get, allowed | {"b": ["Go"]}):
        assert fsa.learn(log, beta=0.9, feasible=feasible).upper[1] < 6
    with pytest.warns(UserWarning, match="infinite in 3 states"):
        fsa.learn(log, beta=0.9, feasible=["go", "wait", "jump"])


def test_a_state_that_was_never_left_has_no_value():
    rows = [*LOOP * 50, ("a", "go", 1.0, "new")]
    with pytest.warns(UserWarning, match="breaks off|infinite") as caught:
        run = fsa.learn(log_of(rows), beta=0.5)
    assert "after the states ['new']" in str(caught[0].message)
    assert (run.v[0], run.v[1].isnan(), run.policy) == (2, True, ["go", None])
    assert run.lower.tolist() == [0, -math.inf]  # waiting is safe
    assert run.upper.isinf().all()
    with pytest.warns(UserWarning, match="breaks off"):
        run = fsa.learn(log_of(rows), beta=0.5, reward_range=(-1, 1))
    assert (run.lower[1], run.upper[1]) == (-2, 2)
    assert 1 < run.lower[0] < 2


def test_a_log_that_never_returns_says_nothing():
    with pytest.warns(UserWarning, match="breaks off|infinite"):
        run = fsa.learn(log_of([(s, 0, s, s + 1) for s in range(5)]), beta=0.9)
    assert (run.v.isnan() & run.lower.isinf() & run.upper.isinf()).all()


def test_a_time_limit_is_no_ending():
    log = log_of([("a", "go", 1.0, "a", False, True), ("a", "go", 1.0, "end", True, False)], 9)
    assert fsa.learn(log, beta=1).v.tolist() == [2]
    old = log.drop(columns="terminated").assign(done=True)
    assert fsa.learn(old, beta=1).v.tolist() == [2]
    with pytest.warns(UserWarning, match="'done' was read as 'terminated'"):
        assert fsa.learn(old.drop(columns="truncated"), beta=1).v.tolist() == [1]


def test_rewards_that_never_vary_are_doubted():
    with pytest.warns(UserWarning, match="Every reward in the log is 0"):
        fsa.learn(log_of([("a", "go", 0.0, "a")], 9), beta=0.9)


def test_cycles_without_discounting():
    def with_loop(loop, leave):
        rows = [("a", "loop", loop, "a", False), ("a", "quit", leave, None, True)]
        run = fsa.learn(log_of(rows, 50), beta=1)
        return run.v.item(), run.policy[0]

    assert with_loop(-1, -5) == (-5, "quit")
    assert with_loop(0, 5) == (5, "quit")
    assert with_loop(0, -5) == (0, "loop")
    with pytest.raises(ValueError, match=r"\['a'\] are infinite"):
        with_loop(1, 5)
    with pytest.raises(ValueError, match=r"leads to an ending from \['b'\]"):
        fsa.learn(log_of([("a", 0, 1, None, True), ("b", 0, -1, "b", False)]), beta=1)


def test_more_data_is_asked_for_where_it_could_change_the_answer():
    rng = np.random.default_rng(0)
    arms = {"known": (0.0, 5000), "hopeless": (-3.0, 30), "promising": (-0.05, 50)}
    rows = [(0, arm, r, 0) for arm, (mean, n) in arms.items() for r in rng.normal(mean, 1, n)]
    assert [need.action for need in fsa.learn(log_of(rows), beta=0.9).needs][:1] == ["promising"]
