"""The iterate y of an oracle: the function of w whose plain mean is the right one.

Under additive preferences, y is w. Under others it is a power or an exponential of w,

    y = r + unit(r) · (exp(a (x(w) − x(r))) − 1)/a,

which is linear in w^(1−γ) or in exp(−θ w). So the mean of its draws is the y of the certainty
equivalent. Around the reference r, y is w itself to first order. With r near the solution, nothing
overflows.
"""

import math
from dataclasses import dataclass

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.preferences import Preferences
from faithful_sa.program.preferences.exponential import expm1_over, log1p_over
from faithful_sa.solvers.derivatives.products import pull

# The range of a (x(w) − x(r)). Below it y loses its digits, and above it sums of y may overflow.
_LOWEST, _HIGHEST = -20.0, 60.0


class Scale:
    """The scale of additive preferences, on which y is w."""

    def at(self, place: Tensor) -> "Scale":
        """Return the scale of these entries of the flat w."""
        return self

    def iterate(self, w: Tensor) -> Tensor:
        """Return y."""
        return w

    def value(self, y: Tensor) -> Tensor:
        """Return w."""
        return y

    def slope(self, w: Tensor) -> Tensor:
        """Return dy/dw."""
        return torch.ones((), dtype=torch.float64).expand(w.shape)

    def valid(self, v: Tensor) -> Tensor:
        """Return v, with a harmless number wherever it is out of the preferences' range."""
        return v

    def iterate_layers(self, layers: Tensor) -> Tensor:
        """Return y and its slopes, from w and its slopes on a first axis."""
        return layers

    def value_layers(self, layers: Tensor) -> Tensor:
        """The inverse of `iterate_layers`."""
        return layers

    def layer_derivative(self, layers: Tensor, inverse: bool = False) -> scipy.sparse.csr_array:
        """Return the derivative of `iterate_layers` at these flat layers of w, or its inverse."""
        return scipy.sparse.eye_array(layers.numel(), format="csr")


@dataclass(frozen=True, eq=False)
class Rescaling(Scale):
    """The scale of any other preferences, around a reference that is shaped like w."""

    preferences: Preferences
    reference: Tensor

    def at(self, place: Tensor) -> "Rescaling":
        return Rescaling(self.preferences, self.reference.take(place))

    def iterate(self, w: Tensor) -> Tensor:
        rise = expm1_over(self._tilt, self._gap(w))
        return (self.reference + self.preferences.unit(self.reference) * rise).to(w)

    def value(self, y: Tensor) -> Tensor:
        """A y that a solver has stepped beyond the domain counts as its edge."""
        preferences, a, rise = self.preferences, self._tilt, self._rise(y)
        if a != 0:
            edges = torch.tensor([_LOWEST, _HIGHEST], dtype=torch.float64).expm1() / a
            rise = rise.clamp(*edges.aminmax())
        x = preferences.to_scale(self.reference) + log1p_over(a, rise)
        return preferences.from_scale(x.clamp(-preferences.largest, preferences.largest)).to(y)

    def is_outside(self, y: Tensor) -> bool:
        """Return whether some y is beyond the domain's low edge."""
        return bool((self._tilt * self._rise(y) <= math.expm1(_LOWEST)).any())

    def slope(self, w: Tensor) -> Tensor:
        unit = self.preferences.unit
        return (self._tilt * self._gap(w)).exp() * unit(self.reference) / unit(w)

    def valid(self, v: Tensor) -> Tensor:
        return v.where(self.preferences.values.holds(v), self.reference)

    def iterate_layers(self, layers: Tensor) -> Tensor:
        return torch.cat([self.iterate(layers[0])[None], self.slope(layers[0]) * layers[1:]])

    def value_layers(self, layers: Tensor) -> Tensor:
        w = self.value(layers[0])
        return torch.cat([w[None], layers[1:] / self.slope(w)])

    def layer_derivative(self, layers: Tensor, inverse: bool = False) -> scipy.sparse.csr_array:
        v, *slopes = layers
        rate = 1 / self.slope(v) if inverse else self.slope(v)
        diagonals = [rate.repeat(len(layers))]
        for layer, slope in enumerate(slopes, 1):  # each slope of y moves with the value too
            below = (-1 if inverse else 1) * rate * self._curvature(v) * slope
            diagonals.append(torch.nn.functional.pad(below, (0, (len(slopes) - layer) * len(v))))
        offsets = [-layer * len(v) for layer in range(len(layers))]
        return scipy.sparse.diags_array([x.numpy() for x in diagonals], offsets=offsets).tocsr()

    @property
    def _tilt(self) -> Tensor:
        return self.preferences.tilt.detach()

    def _curvature(self, v: Tensor) -> Tensor:
        """Return y″/y′, which is (a − unit′(v))/unit(v)."""
        with torch.enable_grad():
            v = v.detach().requires_grad_()
            unit = self.preferences.unit(v)
            return (self._tilt - pull(unit.sum(), v)) / unit.detach()

    def _rise(self, y: Tensor) -> Tensor:
        return (y.double() - self.reference) / self.preferences.unit(self.reference)

    def _gap(self, w: Tensor) -> Tensor:
        gap = self.preferences.to_scale(w.double()) - self.preferences.to_scale(self.reference)
        return gap.where(self._tilt * gap <= _HIGHEST, _HIGHEST / self._tilt)
