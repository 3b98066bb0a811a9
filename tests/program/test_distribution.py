"""Stationary distributions and means: rare events, entrants, types and gradients."""

import numpy as np
import pandas as pd
import pytest
import scipy.stats
import torch

import faithful_sa as fsa
from faithful_sa.program.results import long_run
from tests.coarse import coarse_grid
from tests.problems import close


def illness(event, kind="noise", law=None):
    return fsa.Program(
        states={"ill": [0, 1]},
        **{kind: {"u": law or scipy.stats.uniform()}},
        reward=lambda ill: -ill,
        transitions={"ill": lambda ill, u: torch.where(ill == 1, u >= 0.1, event(u))},
        beta=0.9,
    )


@pytest.mark.parametrize("kind", ["noise", "shocks"])
@pytest.mark.parametrize("p", [1e-7, 1e-3, 1e-2])
@pytest.mark.parametrize("high", [False, True])
def test_a_rare_event_is_found(kind, p, high):
    model = illness((lambda u: u > 1 - p) if high else (lambda u: u < p), kind)
    assert model.distribution(model.start)[1].item() == pytest.approx(p / (p + 0.1), rel=2e-3)


def test_a_rare_ending_is_found():
    model = fsa.Program(
        states={"old": [0, 1]},
        noise={"u": scipy.stats.norm()},
        reward=lambda: 1.0,
        transitions={"old": lambda: 1.0},
        ends=lambda u: u < scipy.stats.norm.ppf(0.001),
        beta=0.9,
    )
    assert model.means(model.start, entrants=[1, 0])["old"] == pytest.approx(0.999, abs=2e-6)


def test_an_event_that_the_draws_cannot_measure_warns():
    model = illness(lambda u: (u > 0.5) & (u < 0.50001))
    with pytest.warns(UserWarning, match="chance of ill = 1 is .* give or take"):
        model.distribution(model.start)


def types(values=(0, 1), P=None):
    chain = fsa.Markov(values, np.eye(len(values)) if P is None else P)
    return fsa.Program(states={"kind": chain}, reward=lambda: 0.0, beta=0.5)


@pytest.mark.parametrize(
    ("values", "entrants", "expected"),
    [
        ((0, 1), [0.3, 0.7], [0.3, 0.7]),
        ((0, 1), pd.Series({1: 0.7, 0: 0.3}), [0.3, 0.7]),
        ((1, 0), pd.Series([0.3, 0.7]), [0.7, 0.3]),
        ((1, 2), pd.Series([0.3, 0.7]), [0.3, 0.7]),
        ((0.1, 0.2, 0.3), pd.Series({np.float32(0.3): 1.0}), [0, 0, 1]),
        (("low", "high"), {"high": 7, "low": 3}, [0.3, 0.7]),
    ],
)
def test_permanent_types_keep_the_shares_of_their_entrants(values, entrants, expected):
    model = types(values)
    close(model.distribution(fsa.solve(model), entrants=entrants), expected)


@pytest.mark.parametrize(
    ("values", "entrants", "message"),
    [
        ((0, 1), None, "more than one stationary.*entrants"),
        ((0, 1), pd.Series({1: 0.7, 2: 0.3}), "has 2, which names none"),
        ((1, 2, 1), pd.Series({1: 0.7, 2: 0.3}), "has 1, which names more than one"),
        ((0, 1), pd.Series([0.5, 0.5], index=[1, 1]), "more than one entry"),
        ((0, 1), [1, 1, 1], "shape"),
    ],
)
def test_entrants_that_name_no_one_law_are_refused(values, entrants, message):
    with pytest.raises(ValueError, match=message):
        (model := types(values)).distribution(model.start, entrants=entrants)


def test_entrants_of_two_states_are_matched_by_name():
    model = fsa.Program(
        states={"a": [0, 1, 2], "kind": fsa.Markov(["x", "y"], np.eye(2))},
        reward=lambda: 0.0,
        transitions={"a": lambda a: a},
        beta=0.5,
    )
    frame = pd.DataFrame([[0.1, 0.2], [0.3, 0.4]], index=["y", "x"], columns=[2, 0])
    frame = frame.rename_axis(index="kind", columns="a")
    for entrants in (frame, frame.stack()):
        close(model.distribution(model.start, entrants=entrants), [[0.4, 0.2], [0, 0], [0.3, 0.1]])


def test_a_value_that_is_listed_twice_is_solved_but_names_no_start():
    P = np.array([[0.5, 0.5, 0], [0, 0.5, 0.5], [0.5, 0, 0.5]])
    model = fsa.Program(states={"z": fsa.Markov([1, 2, 1], P)}, reward=lambda z: z, beta=0.5)
    best = fsa.solve(model)
    close(model.table(best).v.to_numpy().copy(), np.linalg.solve(np.eye(3) - 0.5 * P, [1, 2, 1]))
    assert model.simulate(best, start={"z": 2}, periods=1).z.tolist() == [2]
    with pytest.raises(ValueError, match="listed more than once"):
        model.simulate(best, start={"z": 1}, periods=1)


def saver(kind, scale):
    grid = torch.linspace(0, 3, 7, dtype=torch.float64)
    declared = {
        "states": {"a": grid, "z": fsa.Markov([0.5, 1.5], lambda p: [[p, 1 - p], [0.3, 0.7]])},
        "choices": {"s": grid},
        "shocks": {"e": ([0.0, 0.2], lambda p, z: [p * z / 2, 1 - p * z / 2])},
        "parameters": {"r": 0.03, "p": 0.8, "keep": 0.93},
        "derived": {"c": lambda a, z, e, s, r: (1 + r) * a + z + e - s},
        "reward": lambda c: c.log(),
        "feasible": lambda c, s: (c > 0) & (s <= 3),
        "transitions": {"a": lambda s, keep: 0.1 + keep * s},
        "beta": lambda keep: keep,
        "taste_shock_scale": scale,
    }
    if kind == "ends":
        declared["ends"] = lambda a, p: p / (5 + a)
    if kind == "horizon":
        declared["horizon"] = 4
    if kind == "types":  # the first value of z is left for one of two that last
        P = lambda p: [[p, 0.1, 0.9 - p], [0, 1, 0], [0, 0, 1]]  # noqa: E731
        declared["states"]["z"] = fsa.Markov([1.0, 0.5, 1.5], P)
    return fsa.Program(**declared)


@pytest.mark.parametrize("scale", [0.0, 0.1])
@pytest.mark.parametrize("kind", ["lasting", "ends", "horizon", "types"])
def test_gradients_equal_differences(kind, scale, monkeypatch):
    model = saver(kind, scale)

    def moments(theta):
        own = model.given(r=theta[0], p=theta[1], keep=theta[2])
        best = fsa.solve(own, tol=1e-12)
        shape = best.v.shape[-3:-1]
        entrants = (
            None if kind == "lasting" else 1 + theta[3] * torch.rand(shape, generator=seeded())
        )
        # With a horizon and no taste shocks, the errors are under the 5% that must be warned of.
        with coarse_grid(expected=(kind, scale) != ("horizon", 0.0)):
            means = own.means(best, entrants=entrants)
        psi = own.distribution(best, entrants=entrants)
        return torch.stack([means["a"], means["c"], means["s"], (psi * best.v).sum()])

    def seeded():
        return torch.Generator().manual_seed(0)

    theta = torch.tensor([0.03, 0.8, 0.93, 2.0], dtype=torch.float64)
    steps = 1e-4 * torch.eye(4, dtype=torch.float64)
    differences = torch.stack([(moments(theta + h) - moments(theta - h)) / 2e-4 for h in steps], 1)

    def check_slopes():
        slopes = torch.autograd.functional.jacobian(lambda x: moments(x.double()), theta)
        assert torch.allclose(slopes, differences, rtol=2e-3, atol=2e-3)
        assert slopes[:, :3].abs().amax(0).min() > 0.05

    check_slopes()
    formed = moments(theta)
    # A large chain is never formed. Its moments must agree well enough to have those differences.
    monkeypatch.setattr(long_run, "_ELIMINATED", 0)
    monkeypatch.setattr(long_run, "_FORMED", 0)
    close(moments(theta), formed, 2e-3 * 1e-4)
    check_slopes()
