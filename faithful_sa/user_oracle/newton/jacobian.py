"""The Jacobian J of the mean residual g(w) = 𝔼 T̂w − w, by differences under the same samples.

No one step suits all directions: too short a one is lost in rounding or misses every jump, and too
long a one meets curvature. So differences are taken along a basis B, each of whose vectors changes
g by about one standard deviation of its noise. With a matrix W that whitens that noise, the
*scaled* Jacobian W·J·B is then near an orthogonal matrix, whatever units w has.

A point has shape (parts, k), and a matrix has shape (parts, k, k). A separable problem has a part
for each entry of w, so that its Jacobian takes no more memory than w. Any other is one part.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from faithful_sa.sampling.minibatch import Minibatch

MOST_ENTRIES = 600  # in a part: a Jacobian costs so many passes over a minibatch

# The draws behind a Jacobian. Across jumps, only the few draws that jump within a step count.
_ROWS_PER_ENTRY_WITH_JUMPS = 10_000
# Otherwise it takes what costs next to nothing, up to a cap, and never less than the fewest.
_CHEAP_NUMBERS, _MOST_CHEAP_ROWS = 2**22, 20_000
_FEWEST_ROWS, _MORE_ROWS_PER_ENTRY = 2000, 16

# Steps, as powers of the machine's precision. In float64 they give 2e-5 and 6e-13.
_SHORT_STEP_POWER, _SMALLEST_CHANGE_POWER = 0.3, 0.78
_SIZE_OF_ZERO = 1e-6  # the size that an entry of w is given if it is 0
_TYPICAL_WINDOW = 0.05  # standard deviations: the usual step across jumps
_WINDOW_FACTOR = 1.5  # the constant in the rule for that step, where the samples are held

_FLAT = 1e-3  # a smaller singular value of the scaled Jacobian may be rounding
_LEAST_VARIANCE = 1e-12  # of a correlation matrix, along any axis, so that it can be inverted
_LONGEST_BASIS_VECTOR = 1e7  # times the size of w: along a longer one, rounding shows
_SPIRAL = 0.05  # an eigenvalue with a smaller share of real part only rotates, as in a game
_ROUNDED_RATE = 1e-13  # of the largest eigenvalue: the sign of a smaller one is not known
_SKEWED = 1e-2  # a shorter axis, beside the longest, would begin to show the others' curvature
_AGREEING = 0.15  # the share by which two Jacobians' standard errors may differ
_TINY = 1e-300  # keeps a divisor above 0


class Jacobian(NamedTuple):
    """A measured J, in three factors. Checkpoints store them under these names.

    Attributes:
        basis: B, whose columns are the directions of the differences.
        change: J·B, which is what the differences gave.
        white: W, from `whitening`.
    """

    basis: Tensor
    change: Tensor
    white: Tensor

    def matrix(self) -> Tensor:
        """Return J itself."""
        solved = torch.linalg.solve_ex(self.basis, self.change, left=False).result
        return solved.nan_to_num(0, 0, 0)

    def singular_values(self) -> Tensor:
        """Return those of W·J·B: all 1 in a basis that suits J, and 0 where g is flat."""
        return torch.linalg.svdvals(self._scaled())

    def is_flat(self) -> Tensor:
        """Return, for each part, whether g does not change in some direction."""
        flat = self.singular_values().amin(1) < _FLAT
        if flat.any():  # an equation without noise skews the basis, but leaves the eigenvalues
            flat &= torch.linalg.eigvals(self._scaled()).abs().amin(1) < _FLAT
        return flat

    def noise_response(self) -> Tensor:
        """Return −J⁻¹W⁻¹, whose columns are how far each unit of noise moves the root.

        Directions in which g is flat are left out.
        """
        least = _FLAT * self.is_flat().to(self.basis)
        return -self.basis @ torch.linalg.pinv(self._scaled(), atol=least, rtol=0 * least)

    def root_deviation(self) -> Tensor:
        """Return the standard error that each entry of the root would have from one draw."""
        return self.noise_response().norm(dim=2)

    def inverse(self) -> Tensor:
        """Return −J⁻¹, which turns a residual into Newton's step."""
        return self.noise_response() @ self.white

    def standardised_inverse(self) -> Tensor:
        """Return −J⁻¹, with each entry of the step in units of its `root_deviation`."""
        response = self.noise_response()
        return response / response.norm(dim=2, keepdim=True).clamp(min=_TINY) @ self.white

    def agrees_with(self, change: Tensor) -> bool:
        """Return whether another estimate of J·B gives each entry about the same standard error."""
        own, other = self.root_deviation(), self._replace(change=change).root_deviation()
        return bool(((other - own).abs() <= _AGREEING * own).all())

    def growth_rate(self) -> Tensor:
        """Return, for each part, how fast iteration leaves the root: 0 if it does not.

        It is the largest |λ|²/Re λ over the eigenvalues λ of J whose real part is positive. For a
        real λ that is λ itself.
        """
        eigenvalues = torch.linalg.eigvals(self.matrix())
        size, real = eigenvalues.abs(), eigenvalues.real
        grows = (real > _SPIRAL * size) & (real > _ROUNDED_RATE * size.amax(1, True))
        return torch.where(grows, size**2 / real, 0).amax(1)

    def repels(self) -> Tensor:
        """Return, for each part, whether iteration leaves the root in some direction."""
        return (self.growth_rate() > 0) & ~self.is_flat()

    def better_basis(self, w: Tensor, most: float, jumps: bool) -> Tensor:
        """Return a basis that suits J better, stretched or shrunk by a factor of at most `most`."""
        U, S, Vh = torch.linalg.svd(self._scaled())
        if jumps:  # differences that span them all are alike, and make other directions look flat
            S = S.clamp(min=(S[:, :1] / most).clamp(max=1))
        basis = self.basis @ Vh.mT / S.clamp(1 / most, most)[:, None] @ U.mT
        left_the_domain = ~self.change.isfinite().all(2, True).all(1, True)
        basis = torch.where(left_the_domain, self.basis / most, basis)
        return _shortened(basis, _LONGEST_BASIS_VECTOR * (1 + w.abs().amax(1, True)))

    def where(self, kept: Tensor, other: Self) -> Self:
        """Return this Jacobian in the parts that are `kept`, and the other one elsewhere."""
        pairs = zip(self, other, strict=True)
        return type(self)(*(torch.where(kept[:, None, None], a, b) for a, b in pairs))

    def _scaled(self) -> Tensor:
        return (self.white @ self.change).nan_to_num(0, 0, 0)


def differences(draws: Minibatch, w: Tensor, basis: Tensor, jumps: bool) -> Tensor:
    """Return J·B at w. Without jumps, the step is so short that a max keeps its choice at w."""
    if jumps:
        h = window(w.shape[1], draws)
        columns = [(draws.mean(w + h * b) - draws.mean(w - h * b)) / 2 for b in basis.unbind(2)]
        return torch.stack(columns, 2) / h
    rotation = _principal_rotation(basis)
    h, here = short_step(draws.precision), draws.mean(w)
    columns = [draws.mean(w + h * b) - here for b in (basis @ rotation.mT).unbind(2)]
    return torch.stack(columns, 2) @ rotation / h


def short_step(precision: float) -> float:
    """Return the step for differences of a g that has no jumps, in standard deviations."""
    return precision**_SHORT_STEP_POWER


def window(k: int, draws: Minibatch) -> float:
    """Return the step h across jumps, in standard deviations. It balances noise against curvature.

    The error from curvature grows like h². With fixed samples only those inside the window differ,
    so the noise falls like 1/√h. Where they are drawn anew, all may differ, and it falls like 1/h.
    """
    if draws.redraws:
        balanced = (k / draws.rows) ** (1 / 6)
    else:
        balanced = _WINDOW_FACTOR * (k / draws.rows) ** (1 / 3)
    return min(balanced, 0.5)


def least_deviation(w: Tensor, precision: float, jumps: bool) -> Tensor:
    """Return the noise to assume in a residual that has none, so that differences beat rounding."""
    step = _TYPICAL_WINDOW if jumps else short_step(precision)
    return precision**_SMALLEST_CHANGE_POWER * (w.abs() + _SIZE_OF_ZERO) / step


def whitening(covariance: Tensor, floor: Tensor) -> Tensor:
    """Return the W that gives noise the identity as its covariance.

    The noise has this `covariance`, plus independent noise with the standard deviations `floor`.
    """
    covariance = covariance + torch.diag_embed(floor**2)
    deviations = covariance.diagonal(0, 1, 2).sqrt()
    correlation = covariance / deviations[:, None] / deviations[:, :, None]
    variances, axes = torch.linalg.eigh(correlation.nan_to_num(0, 0, 0))
    scales = variances.clamp(min=_LEAST_VARIANCE).sqrt()
    return axes / scales[:, None] @ axes.mT / deviations[:, None]


def can_store_jacobian(entries: int, separable: bool | None) -> bool:
    """Return whether a w with so many entries is small enough, or separable."""
    return bool(separable) or entries <= MOST_ENTRIES


def rows_for_jacobian(k: int, jumps: bool) -> int:
    """Return the draws that are enough for a k × k Jacobian, unless it rests on rare outcomes."""
    if jumps:
        return _ROWS_PER_ENTRY_WITH_JUMPS * k
    cheap = min(_CHEAP_NUMBERS // k**2, _MOST_CHEAP_ROWS)
    return max(cheap, _FEWEST_ROWS + _MORE_ROWS_PER_ENTRY * k)


def in_parts(w: Tensor, separable: bool) -> Tensor:
    """Return w with its flat last axis reshaped to (parts, k)."""
    return w[..., None] if separable else w[..., None, :]


def matvec(matrix: Tensor, x: Tensor) -> Tensor:
    """Return each part's matrix times that part of x, which may have leading batch axes."""
    return torch.einsum("pij,...pj->...pi", matrix, x)


def _principal_rotation(basis: Tensor) -> Tensor:
    """Return the rotation to a skewed basis's principal axes, or else the identity.

    The basis is very short in a direction without noise. The rotation gives that direction a
    difference of its own, in which the curvature along the others cannot drown it.
    """
    unit_free = (basis / basis.norm(dim=2, keepdim=True)).nan_to_num(0, 0, 0)
    _, lengths, rotation = torch.linalg.svd(unit_free)
    is_skewed = lengths[:, -1] < _SKEWED * lengths[:, 0]
    return torch.where(is_skewed[:, None, None], rotation, torch.eye(basis.shape[1]).to(basis))


def _shortened(basis: Tensor, longest: Tensor) -> Tensor:
    """Return the basis with none of its principal axes longer than `longest`."""
    U, lengths, Vh = torch.linalg.svd(basis)
    excess = (lengths - longest).clamp(min=0)
    return basis - U * excess[:, None] @ Vh
