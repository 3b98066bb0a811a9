"""One conformance suite for every kind of kernel."""

import numpy as np
import pytest
import scipy.sparse
import scipy.stats
import torch
from hypothesis import given
from hypothesis import strategies as st

import faithful_sa as fsa
from faithful_sa.core.noise import Noise
from faithful_sa.markov.stacked import stack
from tests.problems import close, rows

_RNG = np.random.default_rng(0)
A, B = rows(_RNG, 3, 3), rows(_RNG, 4, 4)
P = np.kron(A, B)


def sparse(matrix):
    return fsa.SparseKernel(scipy.sparse.coo_array(matrix))


KERNELS = {
    "dense": lambda: fsa.DenseKernel(P),
    "sparse": lambda: sparse(P),
    "torch sparse": lambda: fsa.SparseKernel(torch.tensor(P).to_sparse()),
    "kronecker": lambda: fsa.KroneckerKernel([A, sparse(B)]),
    "stacked": lambda: stack([fsa.DenseKernel(P[:5]), sparse(P[5:])]),
}


@pytest.fixture(params=KERNELS)
def kernel(request):
    return KERNELS[request.param]()


@pytest.mark.parametrize("batch", [(), (1,), (2, 3)])
def test_expectation(kernel, batch):
    f = np.random.default_rng(1).normal(size=(*batch, 12))
    close(kernel.expect(f), f @ P.T, 1e-14)
    assert kernel.expect(torch.tensor(f).float()).dtype == torch.float32
    assert kernel.expect(torch.tensor(f, device="meta")).device.type == "meta"
    close(kernel.to_dense(), P, 1e-15)


def test_gradient(kernel):
    assert torch.autograd.gradcheck(kernel.expect, torch.ones(2, 12).double().requires_grad_())


@pytest.mark.parametrize("stratified", [False, True])
def test_draws_follow_the_rows(kernel, stratified):
    order = torch.arange(12).flip(0)
    draws = kernel.sampler(order)(Noise(np.random.default_rng(2), 5000, 8, stratified))
    shares = np.array([np.bincount(column, minlength=12) for column in draws.T]) / len(draws)
    assert (np.abs(shares - P[order]) <= 4.5 * np.sqrt(P * (1 - P) / len(draws))[order]).all()
    assert (P[order, kernel.sample(order, np.random.default_rng(3))] > 0).all()


def test_stationary_distribution_and_radius(kernel):
    law = kernel.stationary_distribution().numpy()
    close(law @ P, law, 1e-15)
    close(law.sum(), 1, 1e-15)
    discount = np.linspace(0.5, 1.5, 12)
    close(kernel.spectral_radius(discount), np.abs(np.linalg.eigvals(discount[:, None] * P)).max())


def test_a_wrong_shape_is_named(kernel):
    with pytest.raises(ValueError, match=r"f must have shape \(12,\)"):
        kernel.expect(np.ones(5))


@given(seed=st.integers(0, 2**32), states=st.integers(1, 70), power=st.sampled_from([0, 1, 30]))
def test_alias_tables_hold_exactly_the_probabilities(seed, states, power):
    matrix = rows(np.random.default_rng(seed), 5, states)
    matrix = np.where(matrix > 0, matrix**power, 0)
    matrix /= matrix.sum(1, keepdims=True)
    tables = fsa.DenseKernel(matrix)._tables.alias
    width, mass = tables.width, np.zeros((5, tables.width))
    for (row, place), cell in np.ndenumerate(tables.cells.astype(np.int64).reshape(5, width)):
        mass[row, place] += cell // width
        mass[row, place ^ (cell % width)] += 2**31 // width - cell // width
    close(mass[:, :states] / 2**31, matrix, 2**-31)
    assert mass[:, :states][matrix == 0].sum() == mass[:, states:].sum() == 0


@pytest.mark.parametrize("make", [fsa.DenseKernel, sparse])
def test_quantile_is_the_inverse_distribution_function(make):
    u = np.random.default_rng(4).random((3000, 12))
    close(make(P).quantile(np.arange(12), u), (u[..., None] >= P.cumsum(1)).sum(-1), 0)


@pytest.mark.parametrize("make", [fsa.DenseKernel, sparse])
def test_a_short_row_never_leads_out_of_range_or_to_a_state_of_probability_zero(make):
    with pytest.warns(UserWarning, match="0.99999"):
        kernel = make([[0, 0.5, 0.49999, 0]])
    assert kernel.quantile(0, [0, 0.999995, 1]).tolist() == [1, 2, 2]


def test_one_long_row_among_short_ones():
    matrix = scipy.sparse.vstack([np.full((1, 5000), 1 / 5000), scipy.sparse.eye_array(5000)])
    draws = fsa.SparseKernel(matrix).sample([7] + [0] * 5000, np.random.default_rng(5))
    assert draws[0] == 6
    assert scipy.stats.kstest(draws[1:] / 5000, "uniform").pvalue > 0.001


@pytest.mark.parametrize("make", [fsa.DenseKernel, sparse])
@pytest.mark.parametrize(
    ("matrix", "message"),
    [
        ([[1, 0, 0], [0.45, 0.9, 0.45]], "row 1 of matrix sums to 1.8"),
        ([[0.9, 0.5], [0.1, 0.5]], "transpose"),
        ([[0.5, 0.505], [0.5, 0.495]], "transpose"),
        ([[50, 50]], "percentages"),
        ([[1.5, -0.5]], "Entry 1 of row 0 of matrix is -0.5"),
        ([[np.nan, 1]], "Entry 0 of row 0 of matrix is nan"),
        ([[1, 0], [0, 0]], "row 1 of matrix sums to 0"),
    ],
)
def test_rows_that_are_no_probabilities(make, matrix, message):
    with pytest.raises(ValueError, match=message):
        make(np.array(matrix))


def test_a_nearly_reducible_chain():
    e = 1e-14
    chain = [[1 - e, e, 0], [2 * e, 1 - 3 * e, e], [0, 4 * e, 1 - 4 * e]]
    close(fsa.DenseKernel(chain).stationary_distribution(), np.array([8, 4, 1]) / 13, 1e-14)


def test_several_stationary_distributions_are_refused():
    flip = [[0, 1], [1, 0]]
    for kernel in (fsa.DenseKernel(np.eye(2)), fsa.KroneckerKernel([flip, flip])):
        with pytest.raises(ValueError, match="more than one stationary"):
            kernel.stationary_distribution()


def test_a_long_birth_and_death_chain():
    n, up = 5000, 0.499
    chain = scipy.sparse.diags_array([1 - up, up], offsets=[-1, 1], shape=(n, n)).tolil()
    chain[0, 0], chain[-1, -1] = 1 - up, up
    law = (up / (1 - up)) ** np.arange(n)
    close(fsa.SparseKernel(chain).stationary_distribution(), law / law.sum(), 1e-11)


def test_a_kronecker_product_is_never_formed(monkeypatch):
    monkeypatch.setenv("FAITHFUL_SA_MEMORY_LIMIT_GB", "1")
    kernel = fsa.KroneckerKernel([np.roll(np.eye(10), 1, 1)] * 6)
    assert kernel.expect(np.arange(10**6))[90_129] == 101_230
    assert kernel.sample([90_129], np.random.default_rng(0)).tolist() == [101_230]
    with pytest.raises(ValueError, match=r"16,000 GB, and the limit is 1 GB.*raise the limit"):
        kernel.to_dense()


def test_highest_keeps_to_the_states_that_can_come_next(kernel):
    f = np.random.default_rng(1).normal(size=(2, 12))
    close(kernel.highest(torch.tensor(f)), np.where(P > 0, f[:, None], -np.inf).max(-1), 0)
