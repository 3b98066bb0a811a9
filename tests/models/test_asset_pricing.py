import numpy as np
import pytest
import scipy.sparse

import faithful_sa as fsa
from tests.problems import DETERMINISTIC, close, name

AssetPricing = fsa.models.AssetPricing


@pytest.mark.parametrize("solver", DETERMINISTIC, ids=name)
def test_lucas_tree(solver):
    """From the QuantEcon lecture "Asset Pricing: Finite State Models"."""
    P, g = 0.0125 + 0.9375 * np.eye(5), np.array([[0.95, 0.975, 1, 1.025, 1.05]])
    found = fsa.solve(AssetPricing(kernel=P, sdf=0.94 / g, dividends=1), solver, tol=1e-9)
    close(found.w[0], [29.47401578, 21.93570661, 17.57142236, 14.72515002, 12.72221763])


def test_the_spectral_radius_decides_and_not_the_row_sums():
    flip = [[0, 1], [1, 0]]
    close(fsa.solve(AssetPricing(kernel=flip, sdf=[[1.5], [0.5]], dividends=1)).v.ravel(), [10, 6])
    with pytest.raises(ValueError, match="spectral radius 1,"):
        AssetPricing(kernel=flip, sdf=[[2], [0.5]], dividends=1)


def test_a_thousand_assets_are_priced_as_each_is_alone():
    many, two = (fsa.models.examples.asset_panel(assets=K, points=500) for K in (1000, 2))
    close(fsa.solve(many).v[[0, -1]], fsa.solve(two).v, 2e-8)


def test_a_large_kronecker_kernel_with_rows_above_one():
    z, Q = fsa.tauchen(40, rho=0.9, nu=0.05)
    m = 0.95 * z.exp().numpy() ** 0.3
    parts = {"sdf": np.kron(m, np.ones(40))[:, None], "dividends": 1}
    large = AssetPricing(kernel=fsa.KroneckerKernel([Q, Q]), **parts)
    small = AssetPricing(kernel=Q, sdf=m[:, None], dividends=1)
    assert large.modulus is None
    assert large.spectral_radius() == pytest.approx(small.spectral_radius())
    close(fsa.solve(large).w[:, ::40], fsa.solve(small).w, 2e-8)


@pytest.mark.slow
def test_a_long_chain_of_discounts_above_one():
    n, sdf = 1200, np.r_[np.full(1199, 1.001), 0.95][:, None]
    onward = np.eye(n)[np.minimum(np.arange(n) + 1, n - 1)]
    found = fsa.solve(AssetPricing(kernel=scipy.sparse.csr_array(onward), sdf=sdf, dividends=1))
    close(found.v.ravel(), np.linalg.solve(np.eye(n) - sdf * onward, np.ones(n)), 1e-7)
