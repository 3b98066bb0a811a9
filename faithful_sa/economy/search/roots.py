"""The search for a root: SciPy where the equations are smooth, and a bracket where they are not.

If both stall, each unknown in turn is moved until an equation changes its sign, and the search
starts again from there.
"""

from collections.abc import Iterator

import numpy as np

from faithful_sa.economy.search.bracket import along_newton_step, at_jump, sign_changes
from faithful_sa.economy.search.equations import (
    FIRST_STEP,
    NOISE,
    SOLVED,
    WIDE,
    Equations,
    Linearised,
    Root,
    Trial,
    is_regular,
)
from faithful_sa.economy.search.smooth import hybrid_search

# The shares of its size by which each unknown is moved, if the start itself has no value.
_AROUND_THE_START = np.outer([0.02, 0.1, 0.3, 0.6, 0.9, 2.0, 10.0], [1, -1]).ravel()
_SMOOTH_ROUNDS, _STEPPED_ROUNDS = 20, 50  # a round of SciPy's method takes up to a dozen steps
_NEAR = 0.05  # the share of the unknowns' size over which a derivative still measures distances
# A round has stalled if it leaves more than the first share of the distance to the root, and moves
# by less than the second share of what it could. That happens near a low point that is no root.
_LEFT, _MOVED = 0.9, 0.25
_MOST_STALLS = 4


def find_root(equations: Equations) -> Root | None:
    """Return a root, or None if no start leads to one."""
    for start in _starts(equations):
        if (root := _search_from(equations, start)) is not None:
            return root
    return None


def is_isolated(equations: Equations, at: Trial) -> bool:
    """Return whether the equations are independent at a root, and so fix the unknowns."""
    return len(at.x) == 1 or is_regular(equations.jacobian(at))


def _starts(equations: Equations) -> Iterator[Trial]:
    start = equations.unknowns.start
    axes = np.diag(equations.size(start))
    points = [start, *(start + share * axis for share in _AROUND_THE_START for axis in axes)]
    first = next(filter(None, map(equations.trial, points)), None)
    if first is not None:
        yield first
        yield from sign_changes(equations, first, among=np.ones(len(start), bool))


def _search_from(equations: Equations, here: Trial) -> Root | None:
    """Linearise the equations and improve the trial, in rounds, until it is a root."""
    smooth = equations.derivative is not None
    jacobian, radius, stalls = None, FIRST_STEP, 0
    for _ in range(_SMOOTH_ROUNDS if smooth else _STEPPED_ROUNDS):
        is_fresh = jacobian is None
        jacobian = equations.jacobian(here) if jacobian is None else jacobian
        if not is_regular(jacobian):  # as where no one saves, so that patience seems not to matter
            idle = abs(jacobian).sum(0) == 0
            revived = next(sign_changes(equations, here, among=idle), None)
            if revived is None:
                return None
            here, jacobian = revived, None
            continue
        linear = Linearised(jacobian, equations.size(here.x))
        distance = linear.distance(here)
        end = Root(here) if distance <= SOLVED else _improved(equations, here, linear, radius)
        if isinstance(end, Root):
            return end
        moved, left = float(np.linalg.norm((end.x - here.x) / linear.size)), linear.distance(end)
        if left <= SOLVED and moved < _NEAR:
            return Root(end)
        if is_fresh and left > _LEFT * distance and moved < _MOVED * min(radius, distance):
            stalls += 1
            if end is here or stalls > _MOST_STALLS:
                return None
        if smooth or end is here or moved > WIDE:  # or else the differences still hold
            jacobian = None
        if end is not here:
            here, radius = end, 2 * moved
    return None


def _improved(equations: Equations, here: Trial, linear: Linearised, radius: float) -> Root | Trial:
    """Return a better trial, or `here` if none is found, or a root that cannot be improved."""
    is_close = linear.distance(here) <= NOISE
    if equations.derivative is not None:
        end = hybrid_search(equations, here, linear)
        if end is not here:
            return end
        if is_close:
            return Root(here)
    end, across = along_newton_step(equations, here, linear, radius)
    found = end if across is None else at_jump(equations, end, across, linear) or here
    return Root(here) if found is here and is_close else found
