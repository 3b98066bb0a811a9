"""Newton's method for a fixed point, held back while it is far off.

With J scaled by 1 − 1/reach, a step goes about as far as `reach` plain iterations would. The reach
grows while all goes well.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.program.continuous.budget import Unsuited
from faithful_sa.solvers.algebra.gauss_seidel import GaussSeidel, Sites

ROUGH = 1e-6  # a residual below this may be the floor that rounding or a jump sets
_CLOSE = 1e-2
_ROUNDS = 150


class Round(NamedTuple):
    """What one application of a map tells. Its derivative is diag(left)·P·M."""

    residual: Tensor
    M: Callable[[], scipy.sparse.csr_array]
    maximum: Any = None
    left: np.ndarray | float = 1.0
    size: Tensor | None = None  # by which each entry of the residual is judged, if not 1

    @property
    def error(self) -> float:
        scaled = self.residual if self.size is None else self.residual / self.size
        error = scaled.abs().max().item()
        return math.inf if math.isnan(error) else error

    def solver(self, sites: Sites, reach: float) -> Callable[[Tensor, float], Tensor]:
        """From a residual and a relative tolerance to a step."""
        M, left, size = self.M(), (1 - 1 / reach) * self.left, self.size
        if size is None:
            plain = GaussSeidel(sites, M, left)
            return lambda r, rtol: plain.solve(r, rtol).d
        M.data *= size.numpy()[M.indices]
        scaled = GaussSeidel(sites, M, left / size.numpy())
        return lambda r, rtol: size * scaled.solve(r / size, rtol).d


def settled(
    x: Tensor,
    evaluate: Callable[[Tensor, Any], Round],
    sites: Sites,
    accuracy: float,
    earlier: Any = None,
    reach: float = math.inf,
    linear: bool = False,
    stride: float = math.inf,
) -> tuple[Tensor, Round]:
    """The best point found. `evaluate` also gets the last round's maximum, as a start.

    If the map is nearly `linear`, each step is solved for in full. No step moves an entry by more
    than `stride` times its size.
    """
    now, record, stalled = evaluate(x, earlier), math.inf, 0
    best, error, solve = (x, now), now.error, None
    for k in range(_ROUNDS):
        stalled += 1
        if error < 0.9 * record:
            record, stalled, best = error, 0, (x, now)
        if record <= accuracy or stalled > (2 if record < ROUGH else 25):
            break
        working(f"Newton's step {k + 1}, residual {error:.1g}", 0.0)
        rtol = min(max(1e-10 if linear else min(error, 1e-2), 0.1 * accuracy / error), 0.1)
        while True:
            solve = (solve or now.solver(sites, reach)) if reach > 1 else None
            step = solve(now.residual, rtol) if solve else now.residual
            if solve is None or now.size is None or not (step.abs() > stride * now.size).any():
                break
            solve, reach = None, max(min(reach, 1e3) / 3, 1)
        if stalled and error < _CLOSE:  # whole steps may hop to and fro over a kink
            step = step / 2
        try:
            new = evaluate(moved := x + step, now.maximum)
        except Unsuited:
            if reach == 1:
                raise
            new = None
        after = math.inf if new is None else new.error
        if not (math.isinf(reach) and after * after / error < 0.1 * accuracy):
            solve = None  # else the same derivative will do for the last step
        if reach > 1 and not after < max(3 * error, 0.3):
            reach = max(min(reach, 1e3) / 16, 1)
        elif new is not None:
            reach = reach * 8 if after < 1.02 * error else max(min(reach, 1e3) / 2, 2)
            x, now, error = moved, new, after
            reach = reach if error > 1e-3 or stalled else math.inf
    return best
