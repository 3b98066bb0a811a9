"""A root of a few equations that are costly, may have steps, and have no value at some points.

Newton's steps are judged by the next step that the same Jacobian would take (Deuflhard, 2004), so
the equations' units do not matter. Where they stall, each unknown in turn is moved until an
equation changes its sign, and they start again from there.
"""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from faithful_sa.core.parameters import Parameters

# Lengths are shares of each unknown's size.
_SOLVED, _NOISE = 1e-10, 1e-6  # a step that is not worth taking; and one that may fail to help
_NARROW = 1e-7  # a bracket that holds a jump
_FIRST_STEP, _NEAR = 0.5, 0.05
_WIDE = 0.004  # of differences that see past the steps of a function
_AROUND = np.outer([0.02, 0.1, 0.3, 0.6, 0.9, 2.0, 10.0], [1, -1]).ravel()  # an unusable start
_STEPS, _HALVINGS, _SETBACKS = 50, 10, 4
ZERO = 1e-8  # a smaller value is 0 but for rounding, and so says nothing of its own size
_SINGULAR = 1e7  # a condition number, once rows and columns are scaled


@dataclass(frozen=True, eq=False)
class Attempt:
    """`strained` marks a residual that may guide a search out of trouble, but not into it."""

    x: np.ndarray
    residual: np.ndarray
    strained: bool
    details: Any


class Root(NamedTuple):
    at: Attempt
    across: Attempt | None = None  # the other side, if the residual jumps over 0
    gap: float = 0.0  # the length of the Newton step that such a jump leaves


class _Line(NamedTuple):
    """Where a search along a line got to, and what lies just beyond if it ended at a jump."""

    end: Attempt
    across: Attempt | None = None


@dataclass(eq=False)
class RootSearch:
    """`attempt` gives None where there is no value. Without a `derivative`, there are steps."""

    attempt: Callable[[np.ndarray], Attempt | None]
    derivative: Callable[[Attempt], np.ndarray] | None
    unknowns: Parameters

    def root(self, first: Attempt | None) -> Root | None:
        """`first` is the attempt at the start."""
        for start in itertools.chain([first] if first else [], self._restarts(first)):
            if (found := self._newton(start)) is not None:
                return found
        return None

    def is_isolated(self, at: Attempt) -> bool:
        """Whether the equations are independent there."""
        return len(at.x) == 1 or _is_regular(self._slopes(at))

    def _newton(self, here: Attempt) -> Root | None:
        J, radius, setbacks = None, _FIRST_STEP, 0
        for _ in range(_STEPS):
            size, fresh = self._size(here.x), J is None
            J = self._slopes(here) if J is None else J
            if not _is_regular(J):  # as where no one saves, so that patience seems not to matter
                revived = next(self._crossings(here, abs(J).sum(0) == 0), None) if fresh else here
                if revived is None:
                    return None
                here, J = revived, None
                continue
            newton = -np.linalg.inv(J * size)
            if (length := _length(newton @ here.residual)) <= _SOLVED:
                return Root(here)
            end, across = self._along(here, newton, radius, patient=fresh)
            if across is not None:
                # Some mix of the two sides is the root, unless other equations are still off.
                near, far = sorted((end, across), key=lambda x: _length(newton @ x.residual))
                step, jump = newton @ near.residual, far.residual - near.residual
                mix = near.residual - jump * np.linalg.lstsq((newton @ jump)[:, None], step)[0]
                if (abs(mix) <= abs(jump) / 10 + _NOISE * abs(J) @ size).all():
                    return Root(near, far, _length(step))
                end = self._tried(near.x + size * (newton @ mix), near) or here
            if end is here and (fresh or length <= _NOISE):
                return Root(here) if length <= _NOISE else None
            moved = (end.x - here.x) / size
            progress = _length(newton @ end.residual) / length
            setbacks += fresh and progress > 0.9 and _length(moved) < min(radius, length) / 4
            if setbacks > _SETBACKS:  # as near a low point that is no root
                return None
            if self.derivative is None:
                J = None if _length(moved) > _WIDE or end is here else J
            elif progress < 0.5 and _length(moved) < _NEAR:  # Broyden's update saves a derivative
                surprise = end.residual - here.residual - J @ (end.x - here.x)
                surprise *= 2 if fresh else 1  # a parabola's slope, where the first is exact
                J = J + np.outer(surprise, moved / size) / (moved @ moved)
            else:
                J = None
            here, radius = end, radius if end is here else 2 * _length(moved)
        return None

    def _along(self, here: Attempt, newton: np.ndarray, radius: float, patient: bool) -> _Line:
        """A better point in Newton's direction. `newton` maps a residual to its step."""
        step, smooth = newton @ here.residual, self.derivative is not None
        length, short, across = _length(step), here, None
        low, high, share = 0.0, np.inf, min(1.0, radius / length)
        while (high - low) * length > _NARROW and share * length < 1e3:
            there = self._tried(here.x + share * step * self._size(here.x), here)
            if there is not None and np.array_equal(there.x, short.x):  # at a bound
                break
            left = np.full_like(step, np.inf) if there is None else newton @ there.residual
            ahead, ratio = 0.0 if there is None else left @ step / length**2, _length(left) / length
            enough = 1 - min(share, 1) / 4 if across is None else 0.75
            if there is not None and ratio < 1 and abs(ahead) <= enough:
                return _Line(there)
            if smooth and (not patient or length <= _NOISE):
                break
            if there is None or ahead < 0 or ratio > (1 + _NOISE if smooth else 2):
                high, across = share, there if ahead < 0 else None
            else:
                low, short = share, there
            share = min(2 * share, (low + high) / 2)
        return _Line(short, across)

    def _restarts(self, first: Attempt | None) -> Iterator[Attempt]:
        start = self.unknowns.start
        if first is None:  # any point that has a value must do
            points = (
                start + share * axis for share in _AROUND for axis in np.diag(self._size(start))
            )
            if (first := next(filter(None, map(self._tried, points)), None)) is None:
                return
            yield first
        yield from self._crossings(first, np.ones(len(start), bool))

    def _crossings(self, first: Attempt, among: np.ndarray) -> Iterator[Attempt]:
        axes = np.diag(self._size(first.x))[among]
        return filter(None, (self._crossing(first, way * x) for x in axes for way in (1, -1)))

    def _crossing(self, first: Attempt, direction: np.ndarray) -> Attempt | None:
        """A point on a ray, near to where some equation changes its sign."""
        low, high, share, near, far = 0.0, np.inf, 0.05, first, None
        for _ in range(2 * _HALVINGS):
            there = self._tried(first.x + share * direction)
            if there is None or (there.residual * first.residual < 0).any():
                high, far = share, there or far
            elif np.array_equal(there.x, near.x):  # at a bound
                break
            else:
                low, near = share, there
            if high - low < share / 2**_HALVINGS or low > 1e3:
                break
            share = min(3 * share, (low + high) / 2)
        return None if far is None else far if near.strained else near

    def _slopes(self, at: Attempt) -> np.ndarray:
        if self.derivative is not None:
            return self.derivative(at)
        J = np.zeros((len(at.x),) * 2)
        for j, axis in enumerate(np.diag(self._size(at.x))):
            for share in (_WIDE, -_WIDE, 10 * _WIDE, -10 * _WIDE):
                there = self._tried(at.x + share * axis, at)
                if there and there.x[j] != at.x[j] and (there.residual != at.residual).any():
                    J[:, j] = (there.residual - at.residual) / (there.x - at.x)[j]
                    break
        return J

    def _tried(self, x: np.ndarray, origin: Attempt | None = None) -> Attempt | None:
        found = self.attempt(x.clip(self.unknowns.low, self.unknowns.high))
        strayed = found is not None and found.strained and origin and not origin.strained
        return None if strayed else found

    def _size(self, x: np.ndarray) -> np.ndarray:
        start, width = abs(self.unknowns.start), self.unknowns.high - self.unknowns.low
        return np.maximum(abs(x), np.where(start > ZERO, start, np.minimum(width, 1)))


def _length(x: np.ndarray) -> float:
    return float(np.linalg.norm(x))


def _is_regular(J: np.ndarray) -> bool:
    if not (np.isfinite(J).all() and J.any(0).all() and J.any(1).all()):
        return False
    J = J / abs(J).max(1, keepdims=True)
    return bool(np.linalg.cond(J / abs(J).max(0)) < _SINGULAR)
