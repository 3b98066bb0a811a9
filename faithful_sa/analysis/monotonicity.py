"""Monotone comparative statics (Theorem 5.1 of the paper).

If E and D preserve order, and each system's E and D dominate those of the one before, then the
fixed points w and v rise along the family.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
from torch import Tensor

from faithful_sa.analysis.probes import Finding, Report, around, compare, first_failure
from faithful_sa.core.inputs import as_count
from faithful_sa.core.noise import generator
from faithful_sa.core.results import Solution
from faithful_sa.core.system import System
from faithful_sa.solvers.exact.solve import solve

_ROUNDING = 1e-10  # the relative amount by which an inequality may fail
_ASSUMED_HORIZON = 100  # turns a residual into an error, where a system gives no bound
_SMALLEST_RISE_POWER = -3  # entries are raised by 10⁻³ to 1 times their size


@dataclass(frozen=True, eq=False, repr=False)
class MonotonicityReport(Report):
    """A `Report` that separates the hypotheses of the theorem from its conclusion.

    Attributes:
        hypotheses_hold: whether the conditions of the theorem held at all the points tested.
        ordered: whether w and v increased along the family.
        solutions: the solution of each system.
    """

    hypotheses_hold: bool
    ordered: bool
    solutions: tuple[Solution, ...] = field(repr=False)


@torch.no_grad()
def check_monotonicity(
    systems: Sequence[System], *, samples: int = 50, nonnegative: bool = False, seed: int = 0
) -> MonotonicityReport:
    """Test whether w and v increase along a family of models, and return a `MonotonicityReport`.

    By Theorem 5.1 of the paper, they increase if E and D preserve order, and if each system's E and
    D dominate those of the previous system. These conditions are tested at random points, and the
    systems are then solved.

    Args:
        systems: the family of models, from the lowest to the highest.
        samples, seed: the number of random points to test, and their seed.
        nonnegative: whether to test only nonnegative points. A higher discount factor dominates
            only there.
    """
    if len(systems) < 2 or len({system.start.shape for system in systems}) > 1:
        raise ValueError("systems must hold at least two systems, all with the same shape of w.")
    samples, rng = as_count(samples, "samples"), generator(as_count(seed, "seed", 0))
    solutions = tuple(map(solve, systems))

    points = partial(around, rng=rng, count=samples, nonnegative=nonnegative)

    def raised(x: Tensor) -> Tensor:
        # Raising few entries shows a negative cross effect that raising all would hide.
        chosen = rng.random(x.shape) < 1 / x.numel() ** rng.random()
        size = (1 + x.nan_to_num(0, 0, 0).abs()) * 10 ** rng.uniform(_SMALLEST_RISE_POWER, 0)
        return x + size * torch.as_tensor(chosen).to(x)

    def preserves(claim: str, F: Callable[[Tensor], Tensor], centre: Tensor) -> Finding:
        pairs = ((x, raised(x)) for x in points(centre))
        return first_failure(
            compare(claim, F(x), F(y), _ROUNDING, ordered=True, lower=x, higher=y) for x, y in pairs
        )

    def dominates(
        claim: str, F: Callable[[Tensor], Tensor], G: Callable[[Tensor], Tensor], centre: Tensor
    ) -> Finding:
        return first_failure(
            compare(claim, F(x), G(x), _ROUNDING, ordered=True, point=x) for x in points(centre)
        )

    hypotheses, conclusions = [], []
    for i, (system, found) in enumerate(zip(systems, solutions, strict=True)):
        hypotheses += [
            preserves(f"E of system {i} preserves order", system.encode, found.v),
            preserves(f"D of system {i} preserves order", system.decode, found.w),
        ]
    for i in range(len(systems) - 1):
        low, high = systems[i], systems[i + 1]
        a, b = solutions[i], solutions[i + 1]
        which = f"of system {i + 1} dominates that of system {i}"
        hypotheses += [
            dominates(f"E {which}", low.encode, high.encode, a.v),
            dominates(f"D {which}", low.decode, high.decode, a.w),
        ]
        slack = _ROUNDING + sum(s.error_bound or _ASSUMED_HORIZON * s.residual for s in (a, b))
        conclusions += [
            compare(f"w rises from system {i} to system {i + 1}", a.w, b.w, slack, ordered=True),
            compare(f"v rises from system {i} to system {i + 1}", a.v, b.v, slack, ordered=True),
        ]
    return MonotonicityReport(
        findings=(*hypotheses, *conclusions),
        hypotheses_hold=all(finding.holds for finding in hypotheses),
        ordered=all(finding.holds for finding in conclusions),
        solutions=solutions,
    )
