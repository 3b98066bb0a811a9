"""The Jacobian J of the mean residual g, for a w that is too large to store it.

A product J·x is a difference of g under the same samples, and costs one pass over them. GMRES
solves with J from such products. It works on the scaled matrix

    A = diag(noise)⁻¹ · J · diag(basis),

which is near a multiple of the identity whatever units the entries of w have.
"""

import math
from contextlib import suppress
from functools import cached_property

import numpy as np
import scipy.sparse.linalg
import torch
from torch import Tensor

from faithful_sa.core.noise import generator
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.user_oracle.newton.jacobian import least_deviation, short_step

_MOST_PRODUCTS = 400  # in one solve: enough for a condition number of several thousand
_MOST_BASIS_NUMBERS = 2**24  # that GMRES keeps, or 130 MB
_SHORTEST_RESTART = 20  # of GMRES, however large w is. This is SciPy's default
_PROBE_ACCURACY = 0.01  # of a random vector's share in one direction, in the test for a singular J
# The basis is rescaled so many times, by up to this factor each, which together covers any units.
_RESCALINGS, _MOST_RESCALING = 6, 1e6
_TRUSTED_RESPONSE = 1e2  # within this factor of 1, a difference is neither rounding nor curvature
_LEAST_NOISE = 1e-9  # of an entry's mean residual: an entry that scatters less has no noise
# With so many rows for each unit of a row's relative variance, J is known to a sixth.
_ROWS_PER_VARIANCE = 32
_TRIAL_ROWS = 256  # on which that variance is measured


class MatrixFreeJacobian:
    """J at the flat point w, as `draws` show it.

    Attributes:
        residual: the mean residual of `draws` at w.
        noise: each entry's root mean square residual.
        basis: for each entry, a move that changes g by about its noise.
    """

    def __init__(self, draws: Minibatch, w: Tensor) -> None:
        self.draws, self.w = draws, w
        self.residual, self.noise = _mean_and_noise(draws, w)
        self._signs = torch.from_numpy(generator(0).choice([-1.0, 1.0], len(w))).to(w)
        self.basis = self._best_basis()

    def newton_step(self, g: Tensor, rtol: float) -> tuple[Tensor, bool]:
        """Return −J⁻¹g, and whether the scaled residual that is left is within `rtol` of g's."""
        x, converged = self._solve(-g / self.noise, rtol)
        return self.basis * x, converged

    @cached_property
    def condition(self) -> float:
        """An estimate of how many times weaker A's weakest direction is than a typical one.

        It is ∞ if A is singular, or too ill-conditioned for GMRES. A random vector has a share of
        1/√k in each direction, so a solve to a hundredth of that cannot overlook one.
        """
        probe = torch.from_numpy(generator(0).normal(size=len(self.w))).to(self.w)
        rtol = _PROBE_ACCURACY / math.sqrt(len(probe))
        once, converged = self._solve(probe, rtol)
        if not converged:
            return math.inf
        twice, _ = self._solve(once, rtol)  # inverse iteration
        typical = once.abs().median() / probe.abs().median()
        return max((twice.norm() / once.norm() / typical).item(), 1.0)

    def repelling_direction(self) -> Tensor | None:
        """Return a direction in which iteration would leave w, if Arnoldi's method finds one."""
        with suppress(scipy.sparse.linalg.ArpackError):
            # A loose tolerance is enough to tell the sign of an eigenvalue.
            values, vectors = scipy.sparse.linalg.eigs(
                self._operator(), k=1, which="LR", v0=self._signs.cpu().numpy(), tol=0.5, maxiter=3
            )
            if values[0].real > 0:
                return self.basis * torch.from_numpy(vectors[:, 0].real.copy()).to(self.w)
        return None

    def _product(self, x: Tensor, basis: Tensor) -> Tensor:
        """Return A·x, for the A that this `basis` gives."""
        if not x.any():
            return x
        step = short_step(self.draws.precision) / x.norm()
        return (self.draws.mean(self.w + step * basis * x) - self.residual) / step / self.noise

    def _operator(self) -> scipy.sparse.linalg.LinearOperator:
        def product(x: np.ndarray) -> np.ndarray:
            image = self._product(torch.tensor(x.ravel()).to(self.w), self.basis)
            return image.nan_to_num(0, 0, 0).cpu().numpy()

        return scipy.sparse.linalg.LinearOperator((len(self.w),) * 2, product, dtype=np.float64)

    def _solve(self, b: Tensor, rtol: float) -> tuple[Tensor, bool]:
        """Return A⁻¹b by GMRES, and whether that converged."""
        # The differences themselves are only about this accurate.
        rtol = max(rtol, short_step(self.draws.precision))
        restart = min(max(_MOST_BASIS_NUMBERS // len(b), _SHORTEST_RESTART), _MOST_PRODUCTS // 2)
        with np.errstate(all="ignore"):
            x, failed = scipy.sparse.linalg.gmres(
                self._operator(),
                b.cpu().numpy(),
                rtol=rtol,
                restart=restart,
                maxiter=_MOST_PRODUCTS // restart,
            )
        return torch.from_numpy(x).to(b), not failed

    def _best_basis(self) -> Tensor:
        """Return the basis, of three that the noise suggests, that brings A nearest to diagonal.

        If g is a gradient, a noisy entry of it belongs to a small entry of w. If T̂w is a sample of
        w's new value, it belongs to a large one. Otherwise the noise may say nothing about w.
        """
        best, best_alignment = torch.ones_like(self.w), -1.0
        for shape in (1 / self.noise, self.noise, torch.ones_like(self.w)):
            basis, image = self._with_unit_response(shape)
            alignment = (image @ self._signs / image.norm()).abs().nan_to_num(0).item()
            if alignment > best_alignment:
                best, best_alignment = basis, alignment
        return best

    def _with_unit_response(self, shape: Tensor) -> tuple[Tensor, Tensor]:
        """Return the multiple of `shape` with which A keeps lengths, and its image of the signs."""
        basis = shape / shape.max() * (1 + self.w.abs().max())
        for _ in range(_RESCALINGS):
            image = self._product(self._signs, basis)
            size = image.square().mean().sqrt().nan_to_num(math.inf)
            response = size.clamp(1 / _MOST_RESCALING, _MOST_RESCALING).item()
            basis = basis / response
            if 1 / _TRUSTED_RESPONSE < response < _TRUSTED_RESPONSE:
                break
        return basis, image


def rows_for_products(draws: Minibatch, w: Tensor) -> int:
    """Return how many draws give J well enough.

    A few dozen do where each sample acts on all entries alike, as in Q-learning. A regression needs
    dozens for each coefficient.
    """
    some = draws.first(_TRIAL_ROWS)
    jacobian = MatrixFreeJacobian(some, w)
    signs = torch.from_numpy(generator(1).choice([-1.0, 1.0], len(w))).to(w)
    move = short_step(draws.precision) * jacobian.basis * signs / math.sqrt(len(w))
    total, squares = torch.zeros_like(w), torch.zeros_like(w)
    for moved, here in zip(some.parts(w + move), some.parts(w), strict=True):
        change = (moved - here) / jacobian.noise
        total, squares = total + change.sum(0), squares + change.square().sum(0)
    mean_square = squares.sum().item() / some.rows
    pairs = max(some.rows**2 - some.rows, 1)
    square_of_mean = (total.square().sum() - squares.sum()).item() / pairs
    # That estimate has no bias, but it is lost in its noise if the ratio exceeds the rows.
    if not square_of_mean * some.rows > mean_square:
        return draws.rows
    return math.ceil(_ROWS_PER_VARIANCE * max(mean_square / square_of_mean, 2))


def _mean_and_noise(draws: Minibatch, w: Tensor) -> tuple[Tensor, Tensor]:
    """Return each entry's mean residual at w, and the positive scale of its noise."""
    total, squares = torch.zeros_like(w), torch.zeros_like(w)
    for part in draws.parts(w):
        total += part.sum(0)
        squares += part.square().sum(0)
    mean, size = total / draws.rows, (squares / draws.rows).sqrt()
    least = least_deviation(w, draws.precision, jumps=False)
    # An entry without noise borrows the others' size, or its equation would outweigh them all.
    is_noisy = size > (1 + _LEAST_NOISE) * mean.abs() + least
    borrowed = size[is_noisy].median() if is_noisy.any() else size.mean()
    return mean, torch.where(is_noisy, size, borrowed) + least
