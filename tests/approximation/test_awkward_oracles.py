"""Oracles whose nature a few draws near the start do not show."""

import numpy as np
import pytest
import torch

import faithful_sa as fsa
from tests.approximation.oracles import Given
from tests.problems import close


class Quantile(fsa.Oracle):
    def __init__(self, mean, deviation, step=1.0):
        super().__init__(start=[0.0])
        self.law, self.step = (mean, deviation), step

    def draw(self, rng, replicas):
        return torch.from_numpy(rng.normal(*self.law, (replicas, 1)))

    def apply(self, x, w):
        return w + self.step * (0.9 - (x <= w).to(w))


def assert_right(oracle, **options):
    run = fsa.approximate(oracle, steps=200, replicas=100, confidence=0.95, **options)
    mean, deviation = oracle.law
    close(run.v, mean + 1.28155 * deviation, 4.5 * 1.71 * deviation / 20_000**0.5)
    assert run.solver.jumps
    assert run.upper - run.lower < 0.1 * deviation


def test_a_jump_far_from_the_start():
    assert_right(Quantile(1e9, 1e8))
    assert_right(Quantile(5e4, 1e4), dtype=torch.float32)


def test_a_step_that_is_lost_in_rounding_warns_and_the_remedy_works():
    with pytest.warns(UserWarning, match="so small beside w|In float32") as caught:
        fsa.approximate(Quantile(1e6, 1e4), steps=200, replicas=100, dtype=torch.float32)
    assert "so small beside w" in str(caught[0].message)
    assert_right(Quantile(1e6, 1e4, step=1e6), dtype=torch.float32)


def test_a_rare_link_between_entries_is_found():
    class Rare(fsa.Oracle):
        def draw(self, rng, replicas):
            pay = torch.from_numpy(10 + rng.normal(size=replicas))
            return torch.from_numpy(rng.random(replicas) < 0.001), pay

        def apply(self, sample, w):
            visit, pay = sample
            return torch.stack([torch.where(visit, 0.9 * w[:, 1], w[:, 0]), pay], 1)

    run = fsa.approximate(Rare(start=[0.0, 0.0]), steps=500, replicas=200, confidence=0.95)
    width = run.upper - run.lower
    assert not run.solver.separable
    assert width[0] == pytest.approx(0.9 * width[1].item(), rel=0.1)


def test_a_checkpoint_of_another_law_is_refused(tmp_path):
    options = {"steps": 50, "replicas": 20, "checkpoint": tmp_path / "run.npz"}
    first = fsa.approximate(Quantile(100, 10), **options)
    with pytest.raises(ValueError, match="belongs to another run"):
        fsa.approximate(Quantile(500, 10), **options)
    assert fsa.approximate(Quantile(100, 10), **options).v.equal(first.v)


def test_apply_may_use_autograd_and_decode_numpy():
    class Descent(Quantile):
        def apply(self, x, w):
            (slope,) = torch.autograd.grad(((w.requires_grad_() - x) ** 2).sum() / 2, w)
            return w - slope

        def decode(self, w):
            return np.exp(w.numpy())

    run = fsa.approximate(Descent(1, 1), steps=100, replicas=100, confidence=0.95)
    close(run.v.log(), 1, 4.5 / 100)


@pytest.mark.slow
def test_an_entry_that_is_nothing_but_rounding_fails_no_check():
    """GTD2's auxiliary weights are 0 at the root of any sample."""
    rng = np.random.default_rng(1)
    P, F, R = rng.dirichlet(np.ones(7), 7), rng.normal(size=(7, 3)), rng.random(7)
    law = np.linalg.matrix_power(P, 200)[0]

    class GTD2(fsa.Oracle):
        def draw(self, rng, replicas):
            return self.draw_after((None, rng.choice(7, replicas, p=law)), rng, replicas)

        def draw_after(self, previous, rng, replicas):
            state = previous[1]
            return state, (rng.random((replicas, 1)) > P.cumsum(1)[state, :-1]).sum(1)

        def apply(self, sample, w):
            (state, following), (theta, u) = sample, w.unbind(1)
            here, there, reward = map(torch.from_numpy, (F[state], F[following], R[state, None]))
            fall, fitted = here - 0.95 * there, (here * u).sum(1, True)
            error = reward - (fall * theta).sum(1, True)
            return w + torch.stack([fall * fitted, here * (error - fitted)], 1)

    oracle = GTD2(start=np.zeros((2, 3)))
    runs = [fsa.approximate(oracle, steps=1000, replicas=16, seed=seed) for seed in range(12)]
    found = torch.stack([run.v[0] for run in runs])
    truth = np.linalg.solve(F.T * law @ (F - 0.95 * P @ F), F.T * law @ R)
    close(found.mean(0), truth, 4.5 * found.std(0).max().item() / 12**0.5)


def robust_regression(influence, mean, deviation, intercept):
    """A slope of 0.1 on one normal regressor, with standard normal errors."""

    def apply(sample, w):
        x = torch.stack([torch.ones(len(w)), mean + deviation * sample[:, 0]], 1)
        error = intercept + 0.1 * x[:, 1] + sample[:, 1] - (x * w).sum(1)
        return w + x * influence(error)[:, None]

    return Given(apply, [0.0, 0.0])


@pytest.mark.parametrize("design", [(0, 100, 50_000), (2000, 10, 5)])
def test_a_clamp_is_no_jump(design):
    huber = robust_regression(lambda error: error.clamp(-1.345, 1.345), *design)
    run = fsa.approximate(huber, steps=20, replicas=500, seed=1)
    assert not run.solver.jumps
    assert abs(run.v[1] - 0.1) < 4 * 1.03 / (design[1] * 100)  # Huber's efficiency is 95%


@pytest.mark.parametrize("seed", range(2))
def test_a_median_regression_on_the_calendar_year(seed):
    median = robust_regression(torch.sign, 2000, 10, 5)
    run = fsa.approximate(median, steps=20, replicas=1000, seed=seed)
    errors = (np.pi / 2 / 20_000) ** 0.5 * np.array([200, 0.1])
    assert (abs(run.v.numpy() - [5, 0.1]) < 4 * errors).all()


@pytest.mark.parametrize(
    ("decode", "value", "deviation"),
    [
        (lambda w: (w / w.sum())[..., 0], 1 / 3, 6**0.5 / 9),
        (lambda w: w[0] - w[1], 0, 2**0.5),
        (lambda w: w.sum().item(), 3, 3**0.5),
    ],
)
def test_decode_is_written_for_one_w(decode, value, deviation):
    """The deviation of one draw is by the delta method."""
    means = Given(lambda x, w: 1 + x, [0.5] * 3, decode=decode)
    run = fsa.approximate(means, steps=50, replicas=200, confidence=0.95)
    assert run.lower <= value <= run.upper
    assert 0.7 < (run.upper - run.lower) / (3.92 * deviation / 100) < 1.6
    assert run.v_replicas[7] == decode(run.w_replicas[7])


@pytest.mark.slow
def test_a_mean_that_jumps_over_0_is_named_and_the_remedy_works():
    """The median of a die with five faces is 2, and the mean of its worse half is 3.2."""

    def apply(x, w):
        median = w[:, :1]
        shortfall = median + 2 * (x - median).clamp(min=0)
        return torch.cat([median + 0.5 - (x <= median).double(), shortfall], 1)

    def die(noise):
        return Given(
            apply, [0, 0], draw=lambda rng, n: rng.normal(rng.integers(5, size=(n, 1)), noise)
        )

    with pytest.raises(fsa.ConvergenceError, match="add a little noise"):
        fsa.approximate(die(0), steps=1, replicas=1000)
    close(fsa.approximate(die(0.01), steps=20, replicas=500).v, torch.tensor([2, 3.2]), 0.06)
