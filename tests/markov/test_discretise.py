import numpy as np
import pytest
import quantecon
import scipy.stats
import torch

import faithful_sa as fsa
from tests.problems import close


@pytest.mark.filterwarnings("ignore:The API of rouwenhorst")
@pytest.mark.parametrize("method", ["tauchen", "rouwenhorst"])
@pytest.mark.parametrize("points", [2, 7, 10])
def test_agrees_with_quantecon(method, points):
    grid, P = getattr(fsa, method)(points, rho=0.8, nu=0.3, mu=0.1)
    peer = getattr(quantecon.markov, method)(points, 0.8, 0.3, 0.1)
    close(grid, peer.state_values, 1e-13)
    close(P, peer.P, 1e-13)


def test_tauchen_on_a_given_grid_keeps_far_tails():
    _, P = fsa.tauchen(grid=[-1, 0, 20], rho=0, nu=1)
    normal = scipy.stats.norm
    np.testing.assert_allclose(P[0], [normal.cdf(-0.5), normal.sf(-0.5), normal.sf(10)], rtol=1e-12)


@pytest.mark.parametrize("points", [21, 2001])
def test_rouwenhorst_with_high_persistence(points):
    grid, P = fsa.rouwenhorst(points, rho=0.99, nu=0.1)
    close(P.sum(1), 1, 1e-12)
    close(P @ grid, 0.99 * grid, 1e-10)
    assert P.min() >= 0


def test_quadrature_moments():
    x, p = fsa.normal_quadrature(3, mu=1, sigma=2)
    close([p @ x, p @ (x - 1) ** 2, p @ (x - 1) ** 4], [1, 4, 48], 1e-6)
    x, p = fsa.lognormal_quadrature(12, mu=0.2, sigma=0.5)
    close(p @ x, np.exp(0.2 + 0.125), 1e-12)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"points": 5, "rho": 1.0}, "rho"),
        ({"points": 0}, "points"),
        ({}, "either points or grid"),
        ({"grid": [0, 0]}, "increasing"),
        ({"points": 10**7}, "would need about"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(ValueError, match=message):
        fsa.tauchen(**{"rho": 0.5, "nu": 1.0} | options)


def test_rouwenhorst_is_differentiable():
    rho = torch.tensor(0.8, dtype=torch.float64, requires_grad=True)
    close(fsa.rouwenhorst(6, rho=rho, nu=1)[1], fsa.rouwenhorst(6, rho=0.8, nu=1)[1], 1e-15)
    assert torch.autograd.gradcheck(lambda rho: fsa.rouwenhorst(6, rho=rho, nu=1), rho)


@pytest.mark.parametrize("method", [fsa.tauchen, fsa.rouwenhorst])
def test_sigma_points_to_nu(method):
    with pytest.raises(TypeError, match="takes nu, not sigma"):
        method(5, rho=0.9, sigma=0.1)
