"""Stationary distributions against closed forms, each mass relative to its own size."""

from functools import reduce

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse
import scipy.special
import torch

import faithful_sa as fsa
from faithful_sa.markov import elimination, mixing, stationary


def chain(source, target, chance):
    """These moves; the rest of each row stays put."""
    moves = scipy.sparse.csr_array((chance, (source, target)))
    return scipy.sparse.csr_array(moves + scipy.sparse.diags_array(1 - moves.sum(1)))


def birth_and_death(up, down):
    low = np.arange(len(up))
    law = scipy.special.softmax(np.append(0, np.log(np.longdouble(up) / down).cumsum()))
    return chain(np.append(low, low + 1), np.append(low + 1, low), np.append(up, down)), law


def double_well(side, depth):
    """Metropolis moves on a square, whose law is proportional to exp(−energy)."""
    x, y = np.meshgrid(*[np.linspace(-1.5, 1.5, side)] * 2)
    energy = (depth * ((x**2 - 1) ** 2 + y**2) + 0.3 * x).ravel()
    grid = np.arange(side**2).reshape(side, side)
    one, other = np.append(grid[1:], grid[:, 1:]), np.append(grid[:-1], grid[:, :-1])
    source, target = np.append(one, other), np.append(other, one)
    chance = np.exp(-np.maximum(energy[target] - energy[source], 0)) / 4
    return chain(source, target, chance), scipy.special.softmax(-energy)


def linked_blocks(count, size, link):
    """Irreversible flows along cycles, which balance in each state, over masses chosen freely."""
    rng = np.random.default_rng(0)
    law = rng.uniform(1, 2, count * size) * np.repeat(rng.uniform(1, 5, count), size)
    cycles = [b * size + rng.permutation(size) for b in range(count) for _ in range(4)]
    flow = np.append(np.full(4 * count * size, 0.2), np.full(count, link))
    cycles.append(np.arange(count) * size)
    source, target = np.concatenate(cycles), np.concatenate([np.roll(c, 1) for c in cycles])
    return chain(source, target, flow / law[source]), law / law.sum()


def check(P, law, shuffle=True):
    order = np.random.default_rng(1).permutation(len(law)) if shuffle else np.arange(len(law))
    found = stationary.distribution(P[order][:, order])
    np.testing.assert_allclose(found, np.float64(law[order]), rtol=1e-9, atol=1e-300)


def test_two_wells_on_a_line():
    left = np.arange(1999) < 1000
    P, law = birth_and_death(np.where(left, 0.28, 0.30), np.where(left, 0.30, 0.28))
    check(P, law, shuffle=False)
    assert fsa.SparseKernel(P).stationary_distribution()[:1000].sum() == pytest.approx(15 / 29)


@pytest.mark.parametrize("size", [60, 100_000])
def test_a_barrier_far_below_the_smallest_float(size):
    rare = 2.0**-100 if size == 60 else 0.125
    up = np.where(np.arange(size) < size // 2, rare, 0.5)
    check(*birth_and_death(up, up[::-1]))


@pytest.mark.parametrize(("side", "depth"), [(70, 40), (40, 1000)])
def test_two_wells_on_a_square(side, depth):
    check(*double_well(side, depth))


def test_a_dense_chain_whose_tails_underflow():
    P = fsa.rouwenhorst(200, rho=0.99, nu=1.0)[1]
    check(P, scipy.special.binom(199, np.arange(200)) / 2.0**199)


def test_a_restart_that_every_state_leads_to():
    age = np.arange(4999)
    P = chain(np.append(age, age + 1), np.append(age + 1, 0 * age), np.repeat([0.3, 0.001], 4999))
    law = (0.3 / 0.301) ** np.arange(5000)
    law[-1] *= 301
    check(P, law / law.sum())


@pytest.mark.parametrize(
    ("count", "size", "link"), [(1, 5000, 0.1), (2, 3000, 1e-30), (2, 3000, 0.1), (6, 2000, 1e-9)]
)
def test_well_mixed_blocks_need_no_elimination(count, size, link, monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_UPDATES", 1e6)
    check(*linked_blocks(count, size, link))


def test_a_well_mixed_chain_with_a_tail_that_underflows(monkeypatch):
    monkeypatch.setattr(elimination, "_MOST_UPDATES", 1e4)
    block, law = linked_blocks(1, 3000, 0.1)
    tail = birth_and_death(np.full(8, 1e-50), np.full(8, 0.5))
    stay = scipy.sparse.eye_array(3000)
    P = (scipy.sparse.kron(block, np.eye(9)) + scipy.sparse.kron(stay, tail[0])) / 2
    check(scipy.sparse.csr_array(P), np.kron(law, tail[1]))


def test_iteration_that_cannot_balance_the_blocks_is_not_believed(monkeypatch):
    monkeypatch.setattr(mixing, "_MOST_PARTS", 1)
    monkeypatch.setattr(stationary, "_NARROW", 10)
    P, law = linked_blocks(2, 300, 1e-30)
    check(P, law)
    monkeypatch.setattr(elimination, "_MOST_UPDATES", 1e3)
    with pytest.raises(ValueError, match="mixes too slowly to iterate"):
        stationary.distribution(P)


def test_one_distribution_for_each_recurrent_class():
    P = torch.tensor([[1, 0, 0], [0.5, 0, 0.5], [0, 0, 1]])
    assert stationary.distributions(P).tolist() == [[1, 0, 0], [0, 0, 1]]
    with pytest.raises(ValueError, match=r"states 0 and 2 .* stationary_distributions\(\)"):
        stationary.distribution(P)
    with pytest.raises(ValueError, match="would need about"):
        stationary.distributions(*[torch.eye(100)] * 4)


def cycle(period):
    """Each phase has two states, of unequal mass."""
    return np.kron(np.roll(np.eye(period), 1, 1), [[0.2, 0.8], [0.6, 0.4]])


SPLIT = scipy.linalg.block_diag([[0.0]], cycle(2), [[1.0]])
SPLIT[0, [1, 5]] = 0.5


@pytest.mark.parametrize(
    ("factors", "classes"),
    [
        ([cycle(2), cycle(3)], 1),
        ([cycle(4), cycle(6)], 2),
        ([cycle(2), cycle(3), cycle(6)], 6),
        ([cycle(2), cycle(4), cycle(4)], 8),
        ([SPLIT, cycle(2), SPLIT], 9),
    ],
)
def test_periodic_and_reducible_factors(factors, classes):
    tensors, P = list(map(torch.tensor, factors)), reduce(np.kron, factors)
    laws = stationary.distributions(*tensors).numpy()
    assert len(laws) == classes == scipy.linalg.null_space(P - np.eye(len(P)), 1e-9).shape[1]
    np.testing.assert_allclose(laws @ P, laws, rtol=1e-13)
    np.testing.assert_allclose(laws.sum(1), 1)
    assert (laws > 0).sum(0).max() == 1
    np.testing.assert_allclose(laws, stationary.distributions(torch.tensor(P)), rtol=1e-12)
    if classes == 1:
        np.testing.assert_allclose(stationary.distribution(*tensors), laws[0])
    else:
        with pytest.raises(ValueError, match=r"stationary_distributions\(\)"):
            stationary.distribution(*tensors)
