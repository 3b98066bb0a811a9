import pickle

import numpy as np
import pandas as pd
import pytest

import faithful_sa as fsa
from tests.problems import CASES, FOREST_P, FOREST_R, FOREST_V, close, name

AGES, ACTIONS = ["young", "grown", "old"], ["wait", "cut"]


@pytest.mark.parametrize("make", CASES, ids=name)
def test_every_model_has_a_row_for_each_entry_of_v(make):
    case = make(np.random.default_rng(7))
    model = case.model
    exact = model.table(pickle.loads(pickle.dumps(fsa.solve(model))))
    close(np.array(exact["v"]), case.truth().ravel())
    assert list(exact.index.names) == list(model.outline().axes)
    run = fsa.approximate(model.oracle(batch=16), steps=300, replicas=2, confidence=0.9)
    table = model.table(run)
    assert list(table) == ["v", "lower", "upper", *exact.columns[1:]]
    close(np.array(table["upper"]), run.upper.ravel(), 0)
    assert "strategy_1" not in table
    for decision in exact.columns[1:]:
        assert (table[decision] == exact[decision]).mean() > 0.7


def test_decisions_have_the_users_names():
    Pa, Pb = [[1 / 2, 1 / 2], [2 / 3, 1 / 3]], [[2 / 3, 1 / 3], [1 / 4, 3 / 4]]
    model = fsa.models.HeterogeneousBeliefs(
        beliefs={"ann": Pa, "bob": Pb}, dividend=pd.Series({"low": 0, "high": 1}), beta=0.75
    )
    for result in (fsa.solve(model), fsa.approximate(model.biased_oracle(batch=64), steps=200)):
        assert model.table(result)["holder"].to_dict() == {"low": "ann", "high": "bob"}
    forest = fsa.models.MDP(
        rewards=pd.DataFrame(FOREST_R, AGES, ACTIONS), transitions=FOREST_P, beta=0.9
    )
    table = forest.table(fsa.solve(forest))
    close(np.array(table.loc[AGES, "v"]), FOREST_V)
    assert set(table["policy"]) == {"wait"}
    with pytest.raises(ValueError, match="another model"):
        forest.table(fsa.solve(model))
    with pytest.raises(ValueError, match="result of solve"):
        forest.table(FOREST_V)


@pytest.mark.parametrize("oracle", ["oracle", "biased_oracle"])
def test_a_simulator(oracle):
    def step(states, choices, u):  # to go pays nothing now, and leads to the state that pays
        return choices, 3.0 * states + (1 - choices)

    feasible = pd.DataFrame([[True, True], [True, False]], ["home", "away"], ["stay", "go"])
    simulator = fsa.Simulator(step=step, states=2, choices=2, beta=0.9, feasible=feasible)
    table = simulator.table(fsa.approximate(getattr(simulator, oracle)(), steps=1000))
    assert table["policy"].to_dict() == {"home": "go", "away": "stay"}
    close(np.array(table["v"]), np.array([3.6, 4]) / 0.19, 0.05)


def test_a_simulators_numbered_rows_are_its_states():
    feasible = pd.DataFrame([[True, False], [False, True]])[::-1]
    simulator = fsa.Simulator(step=print, states=2, choices=2, beta=0.9, feasible=feasible)
    assert simulator.policy(np.zeros((2, 2))).tolist() == [0, 1]


@pytest.mark.parametrize(("shape", "levels"), [((), [None]), ((2, 3), ["state", "axis_1"])])
def test_a_plain_system(shape, levels):
    system = fsa.System(encode=lambda v: 1 + v / 2, decode=abs, start=np.zeros(shape), modulus=0.5)
    table = system.table(fsa.solve(system))
    assert (list(table), list(table.index.names)) == (["v"], levels)
    close(np.array(table["v"]), np.full(shape, 2.0).ravel())


def test_decisions_and_starts_take_a_result():
    option, game = fsa.models.examples.real_option(points=2), fsa.models.examples.sparse_game()
    mdp = fsa.models.MDP(rewards=[[0, 1], [2, 0]], transitions=np.full((2, 2, 2), 0.5), beta=0.5)
    for model, decide in (
        (option, option.should_enter),
        (game, lambda w: game.strategies(w)[1]),
        (mdp, mdp.policy),
    ):
        exact = fsa.solve(model)
        assert decide(exact).equal(decide(exact.w))
        assert fsa.solve(model, start=exact).iterations <= 2
        # The oracles of options and games iterate on something other than w.
        run = fsa.approximate(model.oracle(batch=64), steps=300)
        assert decide(run).equal(decide(model.encode(run.v)))
