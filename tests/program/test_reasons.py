"""`print` and `message` name the method that made the choices, and give a true reason."""

import numpy as np
import pytest

import faithful_sa as fsa

pytestmark = pytest.mark.filterwarnings("ignore::faithful_sa.core.errors.GridWarning")


def saver(states=(), **changes):
    declared = {
        "states": dict(states) | {"a": fsa.log_grid(0, 20, 20)},
        "choices": {"s": fsa.Interval(0.0, lambda a: 1.02 * a + 1)},
        "reward": lambda a, s: (1.02 * a + 1 - s).log(),
        "transitions": {"a": lambda s: s},
        "beta": 0.95,
    }
    return fsa.Program(**declared | changes)


def test_a_last_age_is_no_reason_for_a_slower_method():
    ageing = np.eye(4, k=1)
    ageing[-1, -1] = 1
    model = saver({"age": fsa.Markov(range(4), ageing)}, ends=lambda age: age == 3)
    assert "The endogenous grid method is tried first" in repr(model)
    assert "by the endogenous grid method" in fsa.solve(model).message


def test_a_concave_reward_is_not_blamed_for_a_chance_of_no_income():
    model = fsa.Program(
        states={"m": fsa.log_grid(0, 20, 30)},
        noise={"y": ([0.0, 0.8, 1.2], [0.02, 0.49, 0.49])},
        choices={"c": fsa.Interval(0.0, lambda m: m)},
        reward=lambda c: c**0.486,
        transitions={"m": lambda m, c, y: 1.02 * (m - c) + y},
        beta=0.95,
    )
    assert "is tried first" in repr(model)
    assert "by a search, since its iteration led to a point" in fsa.solve(model).message


def test_periods_that_take_another_method_are_counted():
    model = saver(
        horizon=6, reward=lambda t, a, s: (1.02 * a + 1 - s).log() - 0.2 * (t == 0) * (s > 0)
    )
    message = fsa.solve(model).message
    assert "The choices are by the endogenous grid method" in message
    assert "In 1 of the periods they are by a search, since a search found a better" in message
