"""A derivative that solves by sweeps agrees with its matrix, and so does its transpose."""

import numpy as np
import pytest
import scipy.sparse
import torch

from faithful_sa.solvers.algebra.gauss_seidel import Sites
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.algebra.sweepable import Sweepable


@pytest.mark.parametrize("flipped", [False, True])
def test_products_and_solutions_are_those_of_the_matrix(flipped):
    rng = np.random.default_rng(0)
    sites = Sites(rng.permutation(60).reshape(20, 3), rng.dirichlet(np.ones(3), 3))
    M, left, r = 0.9 * rng.dirichlet(np.ones(60), 60), rng.random(60), rng.normal(size=60)
    J, matrix = (
        Sweepable(sites, scipy.sparse.csr_array(M), left),
        left[:, None] * (sites.matrix() @ M),
    )
    J, matrix = (J.transposed(), matrix.T) if flipped else (J, matrix)
    assert J(torch.tensor(r)).tolist() == pytest.approx(matrix @ r)
    d = LinearSolver()(J, torch.tensor(r), 1e-12).d
    assert d.tolist() == pytest.approx(np.linalg.solve(np.eye(60) - matrix, r))
