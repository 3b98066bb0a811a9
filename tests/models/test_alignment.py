"""Labelled inputs, in any order and spelling, give what plain arrays in one order give."""

import numpy as np
import pandas as pd
import pytest
import scipy.sparse
import torch

import faithful_sa as fsa
from faithful_sa.core.inputs import as_start
from faithful_sa.models import MDP, AssetPricing, HeterogeneousBeliefs, RealOption, TurnBasedGame
from tests.problems import close

rng = np.random.default_rng(0)
STATES, ACTIONS, SHOCKS = ["low", "mid", "high"], ["wait", "cut"], ["bad", "good"]
P, R = rng.dirichlet(np.ones(3), (3, 2)), rng.normal(size=(3, 2))
Q, D, PHI = P[:, 0], np.array([0.0, 1, 3]), np.array([0.3, 0.7])
PRICE = np.linalg.solve(np.eye(3) - 0.9 * Q, 0.9 * Q @ D)
CYCLE = [1, 2, 0]  # not its own inverse


def frame(values, rows=STATES, columns=STATES):
    return pd.DataFrame(values, index=rows, columns=columns)


def mixed(table):
    """The same table with its rows and columns in two other orders, and spelt otherwise."""
    table = table.iloc[np.roll(range(len(table)), 1)].rename(index=str.upper)
    if table.ndim == 1:
        return table
    return table.iloc[:, np.roll(range(table.shape[1]), -1)].rename(columns=" {}".format)


def by_pair(values, states=STATES, targets=STATES):
    index = pd.MultiIndex.from_product([states, ACTIONS], names=["state", "action"])
    return pd.DataFrame(values.reshape(len(index), -1), index, targets)


def long(table, value="probability"):
    return table.rename_axis(columns="next_state").stack().rename(value).reset_index()


def value(R, P):
    v = np.zeros(len(R))
    for _ in range(400):
        v = (R + 0.9 * P @ v).max(1)
    return v


def price(beliefs, dividend):
    return fsa.solve(HeterogeneousBeliefs(beliefs=beliefs, dividend=dividend, beta=0.9)).v


@pytest.mark.parametrize(
    ("beliefs", "dividend"),
    [
        ([frame(Q)[["high", "low", "mid"]]], D),
        ([frame(Q), mixed(frame(Q))], mixed(pd.Series(D, STATES))),
        ([frame(Q).add_prefix("to ").iloc[:, CYCLE]], mixed(pd.DataFrame({"d": D}, STATES))),
        ([long(frame(Q).rename_axis("from"))], mixed(pd.Series(D, STATES))),
        ([fsa.DenseKernel(frame(Q)), fsa.SparseKernel(mixed(frame(Q)))], pd.Series(D)),
        ([frame(Q), fsa.KroneckerKernel([mixed(frame(Q))])], D),
        ([frame(Q, rows=None)], mixed(pd.Series(D, STATES))),
        ([frame(Q, columns=None)], mixed(pd.Series(D, STATES))),
        ([pd.DataFrame(Q)], pd.Series(D).iloc[CYCLE]),
        ([pd.DataFrame(Q).iloc[:, CYCLE]], D),
        ([pd.DataFrame(Q)], pd.Series(D, STATES)),
        ([frame(Q, [1, 2, 3], ["V1", "V2", "V3"])], D),
        ([frame(Q).reset_index()], pd.DataFrame({"state": STATES, "d": D}).iloc[CYCLE]),
    ],
)
def test_beliefs(beliefs, dividend):
    close(price(beliefs, dividend), PRICE)


@pytest.mark.parametrize(
    ("beliefs", "dividend", "warning"),
    [
        ([frame(100 * Q)], D, "divided by 100"),
        ([frame(Q), frame(Q).iloc[CYCLE, CYCLE].reset_index(drop=True)], D, "Only the columns"),
        ([Q], pd.Series(D, CYCLE), "numbers out of order"),
    ],
)
def test_a_guess_gets_a_warning(beliefs, dividend, warning):
    with pytest.warns(UserWarning, match=warning) as caught:
        close(price(beliefs, dividend), PRICE)
    assert caught[0].filename == __file__


def test_percentages_with_dashes():
    table = frame([["-", "75", "25"], ["—", "100", "-"], ["-", "50", "50"]])
    with pytest.warns(UserWarning, match="dash|divided by 100"):
        close(fsa.DenseKernel(table).to_dense(), [[0, 0.75, 0.25], [0, 1, 0], [0, 0.5, 0.5]])


def test_labels_that_do_not_match_are_both_named():
    with pytest.raises(ValueError, match=r"\['a', 'b', 'c'\].*\['low', 'mid', 'high'\]"):
        price([frame(Q)], pd.Series(D, list("abc")))
    with pytest.raises(ValueError, match=r"columns of matrix are \['a', 'b', 'c'\].*\['low'"):
        fsa.DenseKernel(frame(Q, columns=list("abc")))
    with pytest.raises(ValueError, match=r"\['wait', 'burn'\].*\['wait', 'cut'\]"):
        MDP(rewards=frame(R, columns=ACTIONS), transitions={"wait": Q, "burn": Q}, beta=0.9)


def test_a_reordered_product_is_sampled_rightly():
    one, two = frame(Q), frame(P[:, 1])
    beliefs = [fsa.KroneckerKernel([one, one]), fsa.KroneckerKernel([mixed(two), two])]
    model = HeterogeneousBeliefs(beliefs=beliefs, dividend=np.arange(9), beta=0.9)
    oracle, w = model.oracle(batch=20_000), torch.zeros(9, 2, dtype=torch.float64)
    mean = 0.9 * np.stack([np.kron(M, M) @ np.arange(9) for M in (Q, P[:, 1])], 1)
    close(model.T(w), mean)
    close(oracle.apply(oracle.draw(rng, 1), w)[0], mean, 0.1)


SHUFFLED = [3, 0, 5, 1, 4, 2]
REWARDS, MOVES = frame(R, columns=ACTIONS), by_pair(P)
SPARSE = [scipy.sparse.csr_array(P[:, a]) for a in range(2)]


@pytest.mark.parametrize(
    "given",
    [
        {"transitions": MOVES.iloc[SHUFFLED, CYCLE]},
        {"transitions": MOVES.swaplevel().iloc[SHUFFLED]},
        {"transitions": MOVES.swaplevel().rename_axis([None, None])},
        {"transitions": MOVES.iloc[SHUFFLED].reset_index()},
        {"transitions": MOVES.set_axis(MOVES.index.map("_".join)).iloc[SHUFFLED]},
        {"transitions": MOVES.iloc[[2, 4, 0, 3, 5, 1]].droplevel(1)},
        {"transitions": long(MOVES).sample(frac=1, random_state=0)},
        {"transitions": fsa.SparseKernel(MOVES.iloc[SHUFFLED, CYCLE])},
        {"transitions": SPARSE},
        {"transitions": [mixed(frame(P[:, a])) for a in range(2)]},
        {"transitions": [mixed(frame(rows, ACTIONS)) for rows in P]},
        {"transitions_by_action": [P[:, 0], SPARSE[1]]},
        {"transitions_by_action": P.swapaxes(0, 1)},
        {"transitions_by_action": {"Cut": mixed(frame(P[:, 1])), "wait": SPARSE[0].todok()}},
        {"transitions_by_action": [long(frame(P[:, a]).rename_axis("from"))[::-1] for a in (0, 1)]},
        {"rewards": R, "transitions_by_action": {1: P[:, 1], 0: P[:, 0]}},
        {"rewards": REWARDS.stack(), "transitions": MOVES.iloc[SHUFFLED]},
        {"rewards": R, "transitions": MOVES.iloc[:, CYCLE]},
    ],
)
def test_forms_of_an_mdp(given):
    close(fsa.solve(MDP(**{"rewards": REWARDS} | given, beta=0.9)).v, value(R, P))


def test_numbered_states_and_actions_in_columns():
    s, a = np.indices((3, 2)).reshape(2, -1)
    rewards = pd.DataFrame({"state": s, "action": a, "reward": R.ravel()}).iloc[SHUFFLED]
    s, a, t = np.indices(P.shape).reshape(3, -1)
    moves = pd.DataFrame({"state": s, "action": a, "next_state": t, "p": P.ravel()})[::-1]
    for form in (rewards, R, pd.DataFrame(R)):
        close(fsa.solve(MDP(rewards=form, transitions=moves, beta=0.9)).v, value(R, P))


def test_states_whose_labels_are_tuples():
    states = pd.MultiIndex.from_tuples([(0, "a"), (0, "b"), (1, "a")])
    moves = [frame(P[:, a], states, states).iloc[CYCLE] for a in range(2)]
    for rewards, plain in ((frame(R, states, ACTIONS), R), (pd.Series(D, states), D[:, None])):
        model = MDP(rewards=rewards, transitions_by_action=moves, beta=0.9)
        table = model.table(fsa.solve(model))
        close(np.array(table["v"]), value(plain, P))
        assert list(table.index) == list(states)


def test_actions_named_like_a_part_of_the_state():
    states = pd.MultiIndex.from_tuples([(0, "a"), (0, "b"), (1, "a")], names=["wealth", "job"])
    model = MDP(rewards=frame(R, states, [0, 1]), transitions=P.tolist(), beta=0.9)
    close(fsa.solve(model).v, value(R, P))


def test_absent_pairs():
    barred = np.where([[0, 1], [0, 0], [0, 0]], -np.inf, R)
    moves, rewards = long(MOVES.drop(("low", "cut"))), REWARDS.stack().drop(("low", "cut"))
    for form in (rewards, frame(barred, columns=ACTIONS)):
        close(fsa.solve(MDP(rewards=form, transitions=moves, beta=0.9)).v, value(barred, P))
    with pytest.raises(ValueError, match=r"state 'low', action 'cut'\) sums to 0"):
        MDP(rewards=REWARDS, transitions=moves, beta=0.9)
    with pytest.warns(UserWarning, match="does not list action 'cut' in state 'low'"):
        MDP(rewards=rewards, transitions=MOVES, beta=0.9)
    with pytest.raises(ValueError, match=r"\('low', 'wait'\) more than once"):
        MDP(rewards=REWARDS, transitions=pd.concat([MOVES, MOVES[:1]]), beta=0.9)


def test_termination():
    ending = rng.random((3, 2))
    going_on = P * (1 - ending[..., None])
    labelled = mixed(frame(ending, columns=ACTIONS))
    model = MDP(rewards=REWARDS, transitions=by_pair(going_on), termination=labelled, beta=0.9)
    close(fsa.solve(model).v, value(R, going_on))


@pytest.mark.parametrize("moves", [P, SPARSE, MOVES.iloc[SHUFFLED, CYCLE]], ids=type)
def test_rewards_by_state_or_by_next_state(moves):
    full = rng.normal(size=P.shape)
    labelled = isinstance(moves, pd.DataFrame)
    for form in [pd.Series(D, STATES)] + [D] * (not labelled):
        close(fsa.solve(MDP(rewards=form, transitions=moves, beta=0.9)).v, value(D[:, None], P))
    forms = [by_pair(full).iloc[:, CYCLE], long(by_pair(full), "reward")]
    forms += [] if labelled else [full, {"a": full[:, 0], "b": full[:, 1]}]
    for form in forms:
        found = fsa.solve(MDP(rewards=form, transitions=moves, beta=0.9))
        close(found.v, value((P * full).sum(-1), P))


def test_minus_infinity_counts_only_where_it_can_happen():
    moves = [[[1, 0], [0.5, 0.5]], [[0, 1], [0, 0]]]
    rewards = [[[1, -np.inf], [9, -np.inf]], [[0, 2], [-np.inf, -np.inf]]]
    close(fsa.solve(MDP(rewards=rewards, transitions=moves, beta=0.9)).v, [10, 20])


def test_gradients_pass_through_the_new_forms():
    def total(rewards, logits):
        matrices = [logits[0].softmax(-1), logits[1].softmax(-1).to_sparse()]
        return fsa.solve(MDP(rewards=rewards, transitions_by_action=matrices, beta=0.5)).v.sum()

    inputs = [torch.tensor(rng.normal(size=(2, 2, 2)), requires_grad=True) for _ in range(2)]
    assert torch.autograd.gradcheck(total, inputs, fast_mode=True)


def test_a_list_that_allows_both_readings():
    moves = rng.dirichlet(np.ones(2), (2, 2))
    with pytest.warns(UserWarning, match="transitions_by_action"):
        model = MDP(rewards=R[:2], transitions=list(moves), beta=0.9)
    for same in (model, MDP(rewards=R[:2], transitions=moves.tolist(), beta=0.9)):
        close(fsa.solve(same).v, value(R[:2], moves))
    model = MDP(rewards=R[:2], transitions_by_action=list(moves), beta=0.9)
    close(fsa.solve(model).v, value(R[:2], moves.swapaxes(0, 1)))


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({}, "either transitions or"),
        ({"transitions": P, "transitions_by_action": SPARSE}, "either transitions or"),
        ({"transitions_by_action": [Q]}, "each of the 2 actions, not 1"),
        ({"transitions_by_action": [Q, Q[:2]]}, r"by_action\[1\] must have shape"),
        ({"transitions_by_action": Q}, "a list or a dict"),
        ({"transitions": long(frame(Q).rename_axis("from"))}, "a column of actions"),
        ({"rewards": P, "transitions": P, "termination": 0.1}, "With termination"),
        ({"rewards": P.swapaxes(0, 1), "transitions": P}, r"shape \(S, A, S\)"),
    ],
)
def test_bad_forms(given, message):
    with pytest.raises(ValueError, match=message):
        MDP(**{"rewards": R} | given, beta=0.9)


@pytest.mark.parametrize("form", ["wide", "long", "dict"])
def test_game(form):
    others = ["x", "y"]
    P1, r2 = rng.dirichlet(np.ones(2), (3, 2)), rng.normal(size=(2, 2))
    moves = [by_pair(P1, targets=others).iloc[SHUFFLED, ::-1], by_pair(P[:2], others)[::-1]]
    if form == "long":
        moves = [long(table) for table in moves]
    if form == "dict":
        moves = [{a: table.xs(a, level=1) for a in ACTIONS[::-1]} for table in moves]
    game = TurnBasedGame(rewards=(REWARDS, frame(r2, others, ACTIONS)), transitions=moves, beta=0.9)
    v = np.zeros(2)
    for _ in range(200):
        q = r2 + 0.9 * P[:2] @ (R + 0.9 * P1 @ v).max(1)
        v = q.min(1)
    table = game.table(fsa.solve(game))
    close(np.array(table["v"]), v)
    assert table["strategy_2"].to_dict() == {others[s]: ACTIONS[q[s].argmin()] for s in (0, 1)}


def test_real_option():
    cost, discount = np.array([0.1, 0.3]), np.array([0.7, 0.8, 0.9])
    option = RealOption(
        kernel=frame(Q).iloc[:, CYCLE],
        shock_weights=pd.Series(PHI, SHOCKS),
        payoff=mixed(frame(R, columns=SHOCKS)),
        discount=mixed(pd.Series(discount, STATES)),
        cost=mixed(pd.Series(cost, SHOCKS)),
    )
    v = np.zeros((3, 2))
    for _ in range(400):
        v = np.maximum(R, (discount * (Q @ v @ PHI))[:, None] - cost)
    found = fsa.solve(option)
    close(found.v, v)
    close(option.S(mixed(frame(v, columns=SHOCKS))), v)
    close(option.decode(mixed(pd.Series(v @ PHI, STATES)), states=["High"]), v[2:])


def test_asset_pricing():
    sdf, d = rng.uniform(0.8, 0.95, (3, 3)), rng.random((2, 3, 2))
    w = np.linalg.solve(np.eye(3) - sdf * Q, (sdf * Q) @ (d @ PHI).T).T
    given = {"kernel": frame(Q), "sdf": mixed(frame(sdf))}
    tables = {"acme": mixed(frame(d[0], columns=SHOCKS)), "zeta": frame(d[1], columns=SHOCKS)}
    for weights in (pd.Series(PHI, SHOCKS), frame([PHI] * 2, ["zeta", "acme"], SHOCKS)):
        model = AssetPricing(**given, dividends=tables, shock_weights=weights)
        v = model.table(fsa.solve(model))["v"]
        assert v["acme", "mid", "good"] == pytest.approx(d[0, 1, 1] + w[0, 1])
    means = mixed(frame((d @ PHI).T, columns=["acme", "zeta"]))
    close(fsa.solve(AssetPricing(**given, dividends=means)).w, w[::-1])
    close(fsa.solve(AssetPricing(**given, dividends=means[" acme"])).w, w[:1])


def test_a_column_that_may_be_labels():
    dividends = pd.DataFrame({"income": [10, 20, 30], "acme": D})
    with pytest.warns(UserWarning, match="'income' may be labels"):
        AssetPricing(kernel=Q, sdf=0.9, dividends=dividends)
    model = AssetPricing(kernel=Q, sdf=0.9, dividends=dividends.set_index("income"))
    close(fsa.solve(model).w[0], PRICE)


def test_kernels_and_operators_take_labelled_arguments():
    kernel, f = fsa.DenseKernel(frame(Q).iloc[:, CYCLE]), mixed(pd.Series(D, STATES))
    close(kernel.expect(f), Q @ D)
    assert kernel.spectral_radius(f) == pytest.approx(max(abs(np.linalg.eigvals(D[:, None] * Q))))
    assert fsa.SparseKernel(frame(np.eye(3))).sample(["high", "Low"], rng).tolist() == [2, 0]
    g = pd.Series(np.arange(9.0), pd.MultiIndex.from_product([STATES, STATES]))
    close(fsa.KroneckerKernel([frame(Q), kernel]).expect(g[::-1]), np.kron(Q, Q) @ np.arange(9))
    model = MDP(rewards=REWARDS, transitions=P, beta=0.9)
    close(model.encode(f), R + 0.9 * P @ D)
    close(model.policy(mixed(REWARDS)), R.argmax(1))
    for owner in (model, model.oracle()):
        close(as_start(mixed(REWARDS), owner.start, owner), R)
