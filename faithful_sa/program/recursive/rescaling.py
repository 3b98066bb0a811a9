"""The iterate y of an oracle under recursive preferences: a power or an exponential of w.

    y = r + unit(r) · (exp(a (x(w) − x(r))) − 1)/a

is linear in w^(1−γ) or in exp(−θ w), so the mean of its draws is the y of the certainty equivalent.
Around the reference r it is w itself, to first order. With r near the solution, nothing overflows.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from faithful_sa.program.preferences import Preferences
from faithful_sa.program.preferences.exponential import expm1_over, log1p_over

_LEAST, _MOST = -20.0, 60.0  # of a (x(w) − x(r)): y loses its digits below, and overflows above


@dataclass(frozen=True, eq=False)
class Rescaling:
    preferences: Preferences
    reference: Tensor

    def at(self, place: Tensor) -> "Rescaling":
        """For these entries of the flat reference."""
        return Rescaling(self.preferences, self.reference.take(place))

    def iterate(self, w: Tensor) -> Tensor:
        rise = expm1_over(self._tilt, self._gap(w))
        return (self.reference + self.preferences.unit(self.reference) * rise).to(w)

    def value(self, y: Tensor) -> Tensor:
        """w. A y that a solver has stepped beyond the domain counts as its edge."""
        own, a = self.preferences, self._tilt
        rise = (y.double() - self.reference) / own.unit(self.reference)
        if a != 0:
            edges = (torch.tensor([_LEAST, _MOST], dtype=torch.float64).expm1() / a).aminmax()
            rise = rise.clamp(*edges)
        x = own.to_scale(self.reference) + log1p_over(a, rise)
        return own.from_scale(x.clamp(-own.largest, own.largest)).to(y)

    def strays(self, y: Tensor) -> bool:
        """Whether some y is beyond the domain's low edge."""
        rise = (y.double() - self.reference) / self.preferences.unit(self.reference)
        return bool((self._tilt * rise <= math.expm1(_LEAST)).any())

    def slope(self, w: Tensor) -> Tensor:
        """dy/dw."""
        own = self.preferences
        return (self._tilt * self._gap(w)).exp() * own.unit(self.reference) / own.unit(w)

    @property
    def _tilt(self) -> Tensor:
        return self.preferences.tilt.detach()

    def _gap(self, w: Tensor) -> Tensor:
        a, scaled = self._tilt, self.preferences.to_scale
        gap = scaled(w.double()) - scaled(self.reference)
        return gap.where(a * gap <= _MOST, _MOST / a)
