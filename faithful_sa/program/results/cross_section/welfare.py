"""The consumption equivalent: in each state, the factor on consumption that gives another value.

Each state has its own factor, and each factor takes a whole evaluation of the policy. So the policy
is evaluated at a few evenly spaced logarithms of the factor, which all states share. Each state
then finds its own by interpolating between those.
"""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from faithful_sa.core.errors import AccuracyWarning, warn
from faithful_sa.program.results.cross_section.outcomes import with_fewer_draws
from faithful_sa.program.results.cross_section.scaled_value import OutOfRange, ScaledValue
from faithful_sa.program.stage.policy import Policy

_FIRST_RANGE = 1 / 8  # of the log factor, on each side of 0. Most reforms are worth less than this
_DOUBLINGS = 6  # of that range, which takes it to a factor of about 3,000
_DEGREE = 4  # of the polynomial on each range
# A range is halved while the values' highest difference is above this share of their first. That
# leaves an error of about 1e-6 in the result.
_BENT, _MOST_HALVINGS = 2e-3, 8
_MOST_CELLS = 2**13  # with draws of continuous shocks: each evaluation passes over them many times
_NEWTON_STEPS = 6  # the polynomial is nearly a line, so these reach rounding


def consumption_equivalent(policy: Policy, v: Tensor, after: Tensor, of: str) -> Tensor:
    """Return the share by which `of` must rise under this policy, to turn v into `after`."""
    with torch.set_grad_enabled(policy.tracked):
        scaled = ScaledValue(with_fewer_draws(policy, _MOST_CELLS), of)
    search = _Search(scaled, policy, v, after)
    for low, high in _ranges():
        search.settle(low, high)
    if search.open.any():
        warn(
            f"In {int(search.open.sum()):,} of the states, no multiple of {of} was found that "
            "gives the other value, so the consumption equivalent is NaN there.",
            AccuracyWarning,
        )
    settled = search.valued & ~search.open
    return search.log_factor.expm1().where(settled, math.nan)


def _ranges() -> Iterator[tuple[float, float]]:
    """Yield ranges of the log factor, outward from 0."""
    yield -_FIRST_RANGE, _FIRST_RANGE
    for doubling in range(_DOUBLINGS):
        near = _FIRST_RANGE * 2**doubling
        yield near, 2 * near
        yield -2 * near, -near


class _Search:
    """The search for every state's log factor.

    Attributes:
        valued: the states that have a finite value, both before and after.
        open: those among them whose `log_factor` is still to be found.
    """

    def __init__(self, scaled: ScaledValue, policy: Policy, v: Tensor, after: Tensor) -> None:
        self._scaled, self._preferences = scaled, policy.model.preferences
        values = self._preferences.values
        self.valued = v.isfinite() & after.isfinite() & values.holds(v) & values.holds(after)
        self._v, after = (x.where(self.valued, self._preferences.neutral) for x in (v, after))
        self._gains: dict[float, Tensor | None] = {0.0: torch.zeros_like(self._v)}
        # The value may also fall with the factor, as it does with hours of work.
        up, down = self._gain(_FIRST_RANGE / 2), self._gain(-_FIRST_RANGE / 2)
        rise = up if up is not None else -down if down is not None else torch.ones_like(v)
        self._direction = rise.detach().sign()
        gap = self._on_scale(after)
        self._target = self._direction * gap
        self._flat = self._direction == 0
        self.open = self.valued & ~(self._flat & (gap == 0))
        self.log_factor = torch.zeros_like(self._v)

    def settle(self, low: float, high: float, halvings: int = 0) -> None:
        """Find the log factor of each open state for which it lies in this range."""
        inside = self.open & ~self._flat
        # The end that is nearer to 0 is known already, and often rules out every state.
        for end in sorted((low, high), key=abs):
            if inside.any():
                excess = self._rise(end) - self._target
                inside = inside & (excess <= 0 if end == low else excess >= 0)
        if not inside.any():
            return
        step = (high - low) / _DEGREE
        rises = torch.stack([self._rise(low + k * step)[inside] for k in range(_DEGREE + 1)])
        differences = [rises.diff(n=k, dim=0)[0] for k in range(_DEGREE + 1)]
        finite = bool(rises.isfinite().all())
        is_smooth = finite and (differences[-1].abs() <= _BENT * differences[1].abs()).all()
        if not is_smooth and halvings < _MOST_HALVINGS:
            self.settle(low, (low + high) / 2, halvings + 1)
            self.settle((low + high) / 2, high, halvings + 1)
        elif finite:
            found = low + step * _root(differences, self._target[inside])
            self.log_factor = self.log_factor.masked_scatter(inside, found)
            self.open = self.open & ~inside

    def _rise(self, log_factor: float) -> Tensor:
        """Return the gain, with the sign that makes it rise. Out of range, it is infinite."""
        if (gain := self._gain(log_factor)) is None:
            return torch.full_like(self._v, math.copysign(math.inf, log_factor))
        return self._direction * gain

    def _gain(self, log_factor: float) -> Tensor | None:
        if log_factor not in self._gains:
            try:
                change = self._scaled(math.exp(log_factor)).where(self.valued, 0)
                self._gains[log_factor] = self._on_scale(self._v + change)
            except OutOfRange:
                self._gains[log_factor] = None
        return self._gains[log_factor]

    def _on_scale(self, value: Tensor) -> Tensor:
        """Return a value's excess over v, on the scale of the preferences."""
        return self._preferences.to_scale(value) - self._preferences.to_scale(self._v)


def _root(differences: list[Tensor], target: Tensor) -> Tensor:
    """Return where a polynomial meets the target, given its forward differences at 0."""
    position = torch.full_like(target, _DEGREE / 2)
    for _ in range(_NEWTON_STEPS):  # the last step alone gives the implicit gradient
        position = position.detach().clamp(0, _DEGREE)
        value, slope = differences[-1], torch.zeros_like(target)
        for k in reversed(range(_DEGREE)):  # Horner's rule for Newton's form of the polynomial
            factor = (position - k) / (k + 1)
            value, slope = differences[k] + factor * value, value / (k + 1) + factor * slope
        position = position - (value - target) / slope.detach()
    return position
