"""Makes each entry right to a share of its own size, where values have many magnitudes.

A bound in the sup norm says nothing of entries below it, and centring spreads the rounding of the
largest over all. So this goes on without centring, and takes an entry's residual as 0 once it is
small for that entry. Any solver then works its way down from the largest entries that are wrong.
"""

from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point
from faithful_sa.solvers.exact.deterministic_loop import Outcome, SolverRun

ACCURACY = 1e-8  # for each entry, as a share of its size
_AIM = 1e-11  # lower, since an entry can be far smaller than those that it depends on
_ROUNDING = 6  # units in the last place of the terms that make an entry
_NUDGE = 2**-20  # of each entry: far above rounding, and far below any curvature
_GOLDEN = 0.618  # its multiples spread evenly over [0, 1), so no two entries are nudged alike
_MARGIN = 30  # an estimated error must pass `ACCURACY` this many times to earn a warning


class Refined(NamedTuple):
    """A finished run, with the bound on its error and any warning about its small entries."""

    outcome: Outcome
    equation: Equation  # the one that its point belongs to
    bound: float | None
    warning: str | None = None


@torch.no_grad()
def refine(run: SolverRun, equation: Equation, outcome: Outcome, goal: float) -> Refined:
    """Go on from an `outcome` within `goal` in the sup norm, or as near as rounding allows."""
    bound = equation.bound(outcome.point)
    if bound is None and outcome.status == "converged":  # then a small residual is all there is
        return Refined(outcome, equation, None)
    needed = ACCURACY * outcome.point.estimate.abs().min().item()  # by the smallest entry
    _, rounding = equation.error(outcome.point)
    if bound is not None and bound > needed > 2 * rounding:
        # The sup norm can get there, and keeps the gain of centring.
        further = run.go_on(equation, outcome, needed)
        if further.status == "converged":
            outcome, bound = further, equation.bound(further.point)
    if equation.horizon == 1 or (bound is not None and bound <= 2 * needed):
        return Refined(outcome, equation, bound)
    return _entry_by_entry(run, Refined(outcome, equation, bound), goal)


def _entry_by_entry(run: SolverRun, rough: Refined, goal: float) -> Refined:
    """Go on without centring, until each entry's residual is small beside that entry."""
    outcome, equation, bound, _ = rough
    estimate, horizon = outcome.point.estimate, equation.horizon or 1
    plain = replace(equation, shifts=False)

    def sift(x: Tensor, image: Tensor) -> Tensor:
        wanted = goal if bound is None else (_AIM * image.abs()).clamp(max=goal) / horizon
        is_close = (image - x).abs() <= _noise(plain, x, image).clamp(min=wanted)
        return torch.where(is_close, x, image)

    # What the bound cannot tell from 0 starts there, since an exact 0 is never reached from afar.
    start = estimate if bound is None else estimate * (estimate.abs() > bound)
    sifted = replace(plain, sift=sift)
    last = run.until_residual_is_zero(sifted, replace(outcome, point=sifted.evaluate(start)))
    point = plain.evaluate(last.point.x)
    if last.status == "non_finite":  # as where a function is not defined at 0
        return rough
    if bound is not None:
        moved = equation.gain * (point.image - estimate).abs().max().item() + point.noise
        bound = min(plain.bound(point) or 0.0, bound + moved)
    warning = _warning(plain, point, last.status == "converged", goal)
    return Refined(replace(last, point=point, status="converged"), plain, bound, warning)


def _noise(equation: Equation, x: Tensor, image: Tensor) -> Tensor:
    """Return the rounding in each entry of Fx. Terms that cancel in it show when x is nudged."""
    uneven = 1 + torch.arange(x.numel(), dtype=x.dtype, device=x.device).view(x.shape) * _GOLDEN % 1
    nudged = equation.apply(x + _NUDGE * uneven * x.abs())[0]
    terms = ((nudged - image).abs() / _NUDGE).nan_to_num(0, 0, 0)
    return _ROUNDING * torch.finfo(x.dtype).eps * terms.maximum(image.abs())


def _warning(equation: Equation, point: Point, converged: bool, goal: float) -> str | None:
    """Return a text if some entries may not be right to `ACCURACY` of their own size."""
    horizon, sizes = equation.horizon or 1, point.image.abs()
    error = horizon * _noise(equation, point.x, point.image)
    if not converged:
        error = error.maximum(horizon * (point.image - point.x).abs())
    # An entry that cancels to nearly 0 is no cause for alarm while its error is within the goal.
    inaccurate = (error > _MARGIN * ACCURACY * sizes) & (error > (goal if converged else 0))
    if not inaccurate.any():
        return None
    worst = torch.where(inaccurate, error / sizes, 0).argmax()
    cause = (
        "Far larger numbers cancel in them, or the discount is too close to 1, for float64"
        if converged
        else "The solver stopped short of that: try Newton(), or raise max_iterations"
    )
    return (
        f"{int(inaccurate.sum()):,} of the {sizes.numel():,} entries may not be right to "
        f"{ACCURACY:g} of their own size: one is {point.image.reshape(-1)[worst]:.3g}, give or "
        f"take {error.reshape(-1)[worst]:.1g}. {cause}."
    )
