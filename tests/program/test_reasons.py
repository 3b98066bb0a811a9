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


def test_a_chance_of_no_income_is_no_reason_for_a_search():
    model = fsa.Program(
        states={"m": fsa.log_grid(0, 20, 30)},
        noise={"y": ([0.0, 0.8, 1.2], [0.02, 0.49, 0.49])},
        choices={"c": fsa.Interval(0.0, lambda m: m)},
        reward=lambda c: c**0.486,
        transitions={"m": lambda m, c, y: 1.02 * (m - c) + y},
        beta=0.95,
    )
    reason = "since the next m depends on the noise y"
    assert f"The first-order conditions are solved by autograd, {reason}." in repr(model)
    assert fsa.solve(model).message.endswith(f"conditions, {reason}. A search has checked them.")


def test_the_states_that_the_search_takes_are_counted():
    model = saver(
        horizon=6, reward=lambda t, a, s: (1.02 * a + 1 - s).log() - 0.2 * (t == 0) * (s > 0)
    )
    best = fsa.solve(model)
    without_fee = saver(horizon=6)
    would_save = without_fee.policy(fsa.solve(without_fee))["s"][0] > 0
    stopped = int((would_save & (model.policy(best)["s"][0] == 0)).sum())
    assert stopped > 0
    assert "The choices are by the endogenous grid method" in best.message
    assert "In 1 of the periods they are by the first-order conditions" in best.message
    assert f"At {stopped} of the 120 states they are by a search" in best.message


def test_a_function_in_numpy_is_left_to_the_search():
    model = saver(reward=lambda a, s: np.log(1.02 * a.numpy() + 1 - s.numpy() + 1e-300))
    reason = "since autograd cannot differentiate the model's functions twice."
    assert f"searched whole, {reason}" in repr(model)
    best = fsa.solve(model)
    assert f"by a search, {reason}" in best.message
    np.testing.assert_allclose(best.v, fsa.solve(saver()).v, rtol=5e-3, atol=1e-9)
