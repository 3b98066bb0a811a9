"""Gauss–Seidel sweeps and their compiled twin, against a dense solve."""

import math

import numpy as np
import pytest
import scipy.sparse
import torch

from faithful_sa.solvers import fused
from faithful_sa.solvers.algebra import gauss_seidel
from faithful_sa.solvers.algebra.gauss_seidel import GaussSeidel, Sites


@pytest.fixture(params=[math.inf, 0.0], ids=["scipy", "compiled"])
def engine(request, monkeypatch):
    monkeypatch.setattr(fused, "START_UP", request.param)


def drifting(sites=60, width=3):
    """Each state of the chain drifts its own way. The chain's axis comes first."""
    rng = np.random.default_rng(0)
    chain = 0.8 * np.eye(width) + 0.2 * rng.dirichlet(np.ones(width), width)
    blocks = []
    for drift in np.linspace(-2.3, 1.6, width):
        aim = (np.arange(sites) + drift).clip(0, sites - 1)
        blocks.append((1 - abs(aim[:, None] - np.arange(sites))).clip(0))
    M = scipy.sparse.csr_array(scipy.sparse.block_diag(blocks))
    place = np.arange(sites * width).reshape(width, sites).T.copy()
    return Sites(place, chain), M, np.kron(chain, np.eye(sites))


def test_it_solves_the_system(engine):
    sites, M, P = drifting()
    left, r = np.linspace(0.9, 0.999, len(P)), np.cos(np.arange(len(P)))
    found = GaussSeidel(sites, M, left).swept(torch.zeros(len(P)).double(), torch.tensor(r), 1e-12)
    assert found.converged
    truth = np.linalg.solve(np.eye(len(P)) - left[:, None] * (P @ M.toarray()), r)
    np.testing.assert_allclose(found.d, truth, atol=1e-9)


@pytest.mark.parametrize("scale", [1e-200, 1e200])
def test_a_right_side_whose_squares_leave_the_range_of_floats(engine, scale):
    sites, M, P = drifting()
    r = np.cos(np.arange(len(P)))
    found = GaussSeidel(sites, M, 0.9).solve(torch.tensor(scale * r), 1e-12)
    truth = np.linalg.solve(np.eye(len(P)) - 0.9 * P @ M.toarray(), r)
    np.testing.assert_allclose(found.d / scale, truth, atol=1e-9)


def test_it_finds_a_stationary_law(engine):
    (place, chain), M, P = drifting()
    ones = torch.ones(len(P)).double()
    sweeps = GaussSeidel(Sites(place, chain.T.copy()), M.T.tocsr())
    law = sweeps.swept(ones, 0 * ones, 1e-12).d.numpy()
    truth = np.linalg.matrix_power(M.toarray() @ P, 2**16)[0]
    np.testing.assert_allclose(law / law.sum(), truth, atol=1e-10)


def test_a_sweep_does_not_depend_on_the_pieces_that_it_is_built_in(monkeypatch):
    monkeypatch.setattr(fused, "START_UP", math.inf)
    monkeypatch.setattr(gauss_seidel, "_BUDGET", 1)  # since any sweep is right in the end
    sites, M, P = drifting()
    r = torch.arange(len(P)).double().cos()
    whole = GaussSeidel(sites, M, 0.99).swept(0 * r, r, 1e-12)
    monkeypatch.setattr(gauss_seidel, "_PIECE", 7)
    assert not whole.converged
    np.testing.assert_allclose(GaussSeidel(sites, M, 0.99).swept(0 * r, r, 1e-12).d, whole.d)
