"""The Jacobian J of the mean residual g(w) = 𝔼 T̂w − w, by differences under the same samples.

No one step suits all directions: too short a one is lost in rounding or misses every jump, and too
long a one meets curvature. So differences are taken along a basis, each of whose vectors changes g
by about one deviation of its noise. In that basis J is near the identity, however w is scaled.

A point has shape (parts, k), and a matrix (parts, k, k). A separable problem has a part for each
entry of w, so that its Jacobian takes no more memory than w. Any other is one part.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from faithful_sa.sampling.minibatch import Minibatch

MOST_ENTRIES = 600  # in a part: a Jacobian costs so many passes over a minibatch
_FLAT = 1e-3  # a smaller singular value may be rounding
_LONGEST = 1e7  # vector of the basis, beside the size of w: along a longer one, rounding shows
_CHEAP = 2**22  # numbers that a Jacobian may take at next to no cost
_SPIRAL = 0.05  # an eigenvalue with a smaller share of real part only rotates, as in a game
_ROUNDED_RATE = 1e-13  # of the largest eigenvalue: the sign of a smaller one is not known
_SKEWED = 1e-2  # a shorter axis, beside the longest, would begin to show the others' curvature
_AGREEING = 0.15  # the share by which two Jacobians' standard errors may differ


def has_room(entries: int, separable: bool | None) -> bool:
    """Whether a Jacobian can be afforded."""
    return bool(separable) or entries <= MOST_ENTRIES


def rows_for_jacobian(k: int, jumps: bool) -> int:
    """The draws that are enough for one, unless it rests on rare outcomes."""
    return 10_000 * k if jumps else max(min(_CHEAP // k**2, 20_000), 2000 + 16 * k)


def in_parts(w: Tensor, separable: bool) -> Tensor:
    """From a flat last axis."""
    return w[..., None] if separable else w[..., None, :]


def times(matrix: Tensor, x: Tensor) -> Tensor:
    return torch.einsum("pij,...pj->...pi", matrix, x)


def least_deviation(w: Tensor, precision: float, jumps: bool) -> Tensor:
    """What counts as the noise of a residual that has none: its differences are above rounding."""
    return precision**0.78 * (w.abs() + 1e-6) / (0.05 if jumps else short_step(precision))


def whitening(covariance: Tensor, floor: Tensor) -> Tensor:
    """A matrix that turns noise of this covariance, or of deviation `floor`, into unit noise."""
    covariance = covariance + torch.diag_embed(floor**2)
    deviations = covariance.diagonal(0, 1, 2).sqrt()
    correlation = covariance / deviations[:, None] / deviations[:, :, None]
    variances, axes = torch.linalg.eigh(correlation.nan_to_num(0, 0, 0))
    return axes / variances.clamp(min=1e-12).sqrt()[:, None] @ axes.mT / deviations[:, None]


def window(k: int, draws: Minibatch) -> float:
    """Return the step h across jumps, in deviations. It balances noise against curvature.

    The error from curvature grows like h². With fixed samples only those inside the window differ,
    so the noise falls like 1/√h. Where they are drawn anew, all may differ, and it falls like 1/h.
    """
    balanced = (k / draws.rows) ** (1 / 6) if draws.redraws else 1.5 * (k / draws.rows) ** (1 / 3)
    return min(balanced, 0.5)


def differences(draws: Minibatch, w: Tensor, basis: Tensor, jumps: bool) -> Tensor:
    """J · basis. Without jumps, the step is so short that a max keeps the choice it has at w."""
    if jumps:
        h = window(w.shape[1], draws)
        columns = [(draws.mean(w + h * b) - draws.mean(w - h * b)) / 2 for b in basis.unbind(2)]
        return torch.stack(columns, 2) / h
    turn = _principal_turn(basis)
    h, here = short_step(draws.precision), draws.mean(w)
    columns = [draws.mean(w + h * b) - here for b in (basis @ turn.mT).unbind(2)]
    return torch.stack(columns, 2) @ turn / h


def _principal_turn(basis: Tensor) -> Tensor:
    """Return the rotation to a skewed basis's principal axes, or else the identity.

    The basis is very short in a direction without noise. The rotation gives that direction a
    difference of its own, in which the curvature along the others cannot drown it.
    """
    unit_free = (basis / basis.norm(dim=2, keepdim=True)).nan_to_num(0, 0, 0)
    _, lengths, turn = torch.linalg.svd(unit_free)
    is_skewed = lengths[:, -1] < _SKEWED * lengths[:, 0]
    return torch.where(is_skewed[:, None, None], turn, torch.eye(basis.shape[1]).to(basis))


def short_step(precision: float) -> float:
    return precision**0.3  # 2e-5 in float64


class Slope(NamedTuple):
    basis: Tensor
    change: Tensor  # J · basis
    white: Tensor  # from `whitening`

    def singular_values(self) -> Tensor:
        """They are all 1 in the basis that suits J, and 0 along a direction in which g is flat."""
        return torch.linalg.svdvals(self._scaled())

    def is_flat(self) -> Tensor:
        flat = self.singular_values().amin(1) < _FLAT
        if flat.any():  # an equation without noise skews the basis, but leaves the eigenvalues
            flat &= torch.linalg.eigvals(self._scaled()).abs().amin(1) < _FLAT
        return flat

    def axes(self) -> Tensor:
        """Its columns are how far each unit of noise moves the root, but for flat directions."""
        least = _FLAT * self.is_flat().to(self.basis)
        return -self.basis @ torch.linalg.pinv(self._scaled(), atol=least, rtol=0 * least)

    def inverse(self) -> Tensor:
        """−J⁻¹, which turns a residual into Newton's step."""
        return self.axes() @ self.white

    def standardising(self) -> Tensor:
        """It turns a residual into Newton's step, in each entry's standard error from one draw."""
        axes = self.axes()
        return axes / axes.norm(dim=2, keepdim=True).clamp(min=1e-300) @ self.white

    def agrees_with(self, change: Tensor) -> bool:
        """Whether another estimate of J · basis gives each entry about the same standard error."""
        own, other = (slope.axes().norm(dim=2) for slope in (self, self._replace(change=change)))
        return bool(((other - own).abs() <= _AGREEING * own).all())

    def jacobian(self) -> Tensor:
        solved = torch.linalg.solve_ex(self.basis, self.change, left=False).result
        return solved.nan_to_num(0, 0, 0)

    def growth_rate(self) -> Tensor:
        """Return, for each part, how fast iteration leaves the root: 0 if it does not.

        It is the largest |λ|²/Re λ over the eigenvalues λ of J whose real part is positive. For a
        real λ that is λ itself.
        """
        eigenvalues = torch.linalg.eigvals(self.jacobian())
        size, real = eigenvalues.abs(), eigenvalues.real
        grows = (real > _SPIRAL * size) & (real > _ROUNDED_RATE * size.amax(1, True))
        return torch.where(grows, size**2 / real, 0).amax(1)

    def repels(self) -> Tensor:
        """Return, for each part, whether iteration leaves the root in some direction."""
        return (self.growth_rate() > 0) & ~self.is_flat()

    def better_basis(self, w: Tensor, most: float, jumps: bool) -> Tensor:
        """It is stretched or shrunk by a factor of at most `most`."""
        U, S, Vh = torch.linalg.svd(self._scaled())
        if jumps:  # differences that span them all are alike, and make other directions look flat
            S = S.clamp(min=(S[:, :1] / most).clamp(max=1))
        basis = self.basis @ Vh.mT / S.clamp(1 / most, most)[:, None] @ U.mT
        left_the_domain = ~self.change.isfinite().all(2, True).all(1, True)
        basis = torch.where(left_the_domain, self.basis / most, basis)
        U, lengths, Vh = torch.linalg.svd(basis)
        excess = (lengths - _LONGEST * (1 + w.abs().amax(1, True))).clamp(min=0)
        return basis - U * excess[:, None] @ Vh

    def where(self, kept: Tensor, other: Self) -> Self:
        """This slope in the parts that are `kept`, and the other one elsewhere."""
        pairs = zip(self, other, strict=True)
        return type(self)(*(torch.where(kept[:, None, None], a, b) for a, b in pairs))

    def _scaled(self) -> Tensor:
        return (self.white @ self.change).nan_to_num(0, 0, 0)
