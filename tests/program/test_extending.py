"""The guide in docs/architecture.md: new preferences or a new maximiser is one new class.

Each is defined here, outside the package, and must then work with every other feature.
"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from faithful_sa.program.maximise import selection
from faithful_sa.program.maximise.peaks import Peak
from faithful_sa.program.maximise.pointwise import PointwiseMaximiser
from faithful_sa.program.preferences import Preferences

pytestmark = pytest.mark.filterwarnings("ignore::faithful_sa.core.errors.GridWarning")

Z, P = fsa.rouwenhorst(3, rho=0.7, nu=0.3)
GRID = torch.linspace(0, 6, 13, dtype=torch.float64)
BETA = 0.9


@dataclass(frozen=True, kw_only=True, eq=False)
class Koopmans(Preferences):
    """v = log(1 + exp(reward) + β exp(m)), where m is an exponential mean of the next value."""

    caution: Any
    ranges: ClassVar = {"caution": (0, math.inf, "[)")}
    has_modulus: ClassVar = False

    @property
    def tilt(self):
        return -self.caution

    def aggregate(self, reward, beta, later):
        return (1 + reward.exp() + beta * later.exp()).log()


class GoldenSection(PointwiseMaximiser):
    """For one continuous choice, whose value has one smooth peak."""

    name = "golden section"

    def objection(self):
        return "there are several intervals" if len(self.continuation.model.intervals) > 1 else None

    def highest(self, f, rows, axes, precise):
        low, high = (torch.full((rows, 1), end, dtype=torch.float64) for end in (0.0, 1.0))
        for _ in range(40):
            inner = torch.stack([low.lerp(high, 0.382), low.lerp(high, 0.618)])
            left, right = f.values(inner)[..., None]
            low, high = low.where(left >= right, inner[0]), inner[1].where(left >= right, high)
        ends = torch.stack([low, high])
        q, end = f.values(ends).max(0)
        return Peak.of_smooth(ends[end, torch.arange(rows)], q)


def saver(listed, **changes):
    declared = {
        "states": {"z": fsa.Markov(Z, P), "a": GRID if listed else fsa.log_grid(0, 15, 25)},
        "choices": {"s": GRID if listed else fsa.Interval(0.0, lambda cash: cash)},
        "parameters": {"r": 0.05},
        "derived": {"cash": lambda a, z, r: (1 + r) * a + z.exp(), "c": lambda cash, s: cash - s},
        "reward": lambda c: -1 / c,
        "feasible": (lambda c: c > 0) if listed else None,
        "transitions": {"a": lambda s: s},
        "beta": BETA,
    }
    return fsa.Program(**declared | changes)


def koopmans_step(v, caution):
    """The Bellman equation of the listed saver, transcribed."""
    c = 1.05 * GRID.numpy()[:, None] + np.exp(np.asarray(Z))[:, None, None] - GRID.numpy()
    later = -np.log(np.asarray(P) @ np.exp(-caution * v)) / caution
    q = np.log(1 + np.exp(-1 / c.clip(1e-9)) + BETA * np.exp(later)[:, None])
    return np.where(c > 0, q, -np.inf).max(-1)


def test_new_preferences_are_solved_bounded_sampled_and_differentiated():
    caution = torch.tensor(4.0, dtype=torch.float64, requires_grad=True)
    best = fsa.solve(model := saver(True, preferences=Koopmans(caution=caution)))
    truth, moved = np.zeros((2, 3, 13))
    for _ in range(400):
        truth, moved = koopmans_step(truth, 4.0), koopmans_step(moved, 4.0 + 1e-6)
    assert np.abs(best.v.detach().numpy() - truth).max() <= best.error_bound + 1e-14 < 1e-8
    (slope,) = torch.autograd.grad(best.v.mean(), caution)
    assert slope.item() == pytest.approx((moved - truth).mean() / 1e-6, rel=1e-3)
    assert "Koopmans" in repr(model)
    run = fsa.approximate(model.oracle(batch=20), steps=300, seed=0)
    assert np.abs(run.v.numpy() - truth).max() < 2e-3


def test_new_preferences_go_with_a_horizon_and_with_a_continuous_choice():
    preferences, v = Koopmans(caution=4.0), np.zeros((3, 13))
    short = fsa.solve(saver(True, preferences=preferences, horizon=3, terminal=0.0))
    for t in (2, 1, 0):
        np.testing.assert_allclose(short.v[t], v := koopmans_step(v, 4.0), rtol=1e-12)
    fine = torch.linspace(0, 6, 601, dtype=torch.float64)
    states = {"z": fsa.Markov(Z, P), "a": fine}
    short_life = {"preferences": preferences, "horizon": 3, "terminal": 0.0}
    listed = fsa.solve(saver(True, states=states, choices={"s": fine}, **short_life))
    continuous = fsa.solve(saver(False, **short_life))
    # The list's steps h = 0.01 cost it up to |u″| h²/8 = 1.5e-4 a period, at c = 0.55.
    gap = continuous.v[..., 0] - listed.v[..., 0]
    assert gap.min() > -1e-6
    assert gap.max() < 3 * 1.5e-4


@pytest.mark.parametrize(
    "changes",
    [{}, {"horizon": 4}, {"preferences": fsa.RiskSensitive(theta=0.5)}],
    ids=["plain", "horizon", "recursive"],
)
def test_a_new_maximiser_agrees_with_the_search(changes, monkeypatch):
    def outputs(*methods):
        monkeypatch.setattr(selection, "MAXIMISERS", list(methods))
        r = torch.tensor(0.05, dtype=torch.float64, requires_grad=True)
        best = fsa.solve(model := saver(False, **changes).given(r=r))
        c = model.policy(best)["c"]
        paths = model.simulate(best, start={"z": 0.0, "a": 1.0}, periods=4, seed=1)
        numbers = [best.v, c, *torch.autograd.grad(c.mean(), r), torch.tensor(paths.c.to_numpy())]
        return f"{model} {best.message}", numbers

    _, expected = outputs(selection.Search)
    words, found = outputs(GoldenSection, selection.Search)
    assert words.count("The choices are by golden section.") == 2
    torch.testing.assert_close(found, expected, rtol=1e-3, atol=1e-6)


def test_a_new_maximiser_serves_the_oracle_and_hands_over_with_its_reason(monkeypatch):
    def one_draw(oracle):
        return oracle.apply(oracle.draw(np.random.default_rng(0), 2), oracle.start)

    monkeypatch.setattr(selection, "MAXIMISERS", [selection.Search])
    expected = one_draw(saver(False).oracle())
    monkeypatch.setattr(selection, "MAXIMISERS", [GoldenSection, selection.Search])
    oracle = saver(False).oracle()
    assert isinstance(oracle.stage.maximiser, GoldenSection)
    torch.testing.assert_close(one_draw(oracle), expected, rtol=1e-4, atol=0)
    choices = {"s": fsa.Interval(0.0, lambda cash: cash), "idle": fsa.Interval(0.0, 1.0)}
    message = fsa.solve(saver(False, choices=choices, horizon=2)).message
    assert "by a search, since there are several intervals" in message
