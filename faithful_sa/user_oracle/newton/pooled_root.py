"""The root of the mean residual over all of a set of draws, such as the rows of a data set.

A pass over all draws is costly. So the search and the Jacobian use a subset of them, and only the
last steps use all. The subset grows if its Jacobian proves too rough.
"""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation
from faithful_sa.sampling.minibatch import Minibatch
from faithful_sa.solvers.exact.anderson import Anderson
from faithful_sa.solvers.exact.deterministic_loop import iterate
from faithful_sa.user_oracle.newton.corner import corner
from faithful_sa.user_oracle.newton.jacobian import (
    Jacobian,
    can_store_jacobian,
    differences,
    in_parts,
    least_deviation,
    matvec,
    rows_for_jacobian,
)
from faithful_sa.user_oracle.newton.line_search import line_search
from faithful_sa.user_oracle.newton.matrix_free import MatrixFreeJacobian, rows_for_products
from faithful_sa.user_oracle.newton.root_finding import MinibatchRoot, find_root

_GROWTH = 8  # of a subset that was too small
_FEWEST_ROWS, _ROWS_PER_ENTRY = 4096, 16  # in the first subset of a search with a Jacobian
_POLISHING_STEPS = 30  # a good Jacobian gains a digit in each, so more mean that it is poor
_NEW_JACOBIANS = 3  # so many kinks between the root and a point a tenth of a standard error away
_STEPS_ACROSS_JUMPS = 6  # which come as close to the root as the jumps are to each other
_EXACT_CORNER_BELOW = 1e-4  # standard errors: a finer tolerance asks for the exact corner
_NEWTON_STEPS, _HALVINGS = 40, 8  # the most in a Newton–Krylov solve, and in one of its steps
_SUFFICIENT_DECREASE = 0.01  # Armijo's rule: a whole step must remove this share of the residual
_ROUNDING = 4  # units in the last place of w, to which a residual can be brought to 0
_FORCING = 0.01  # the share of the residual that one of Newton's linear solves may leave
_ROUGHLY = 0.1  # standard errors: a root that close is usable, if no step gains any more


class PooledRoot(NamedTuple):
    """A flat root, whether it was found, and the Jacobian near it if w is small enough for one."""

    w: Tensor
    found: bool
    jacobian: Jacobian | None


def pooled_root(
    draws: Minibatch, start: Tensor, jumps: bool, separable: bool, tolerance: float
) -> PooledRoot:
    """Return the root of the mean over `draws`, to within `tolerance` standard errors."""
    if can_store_jacobian(len(start), separable):
        return _with_jacobian(draws, in_parts(start, separable), jumps, tolerance)
    subset = draws.first(rows_for_products(draws, start))
    if subset.rows < draws.rows:
        start = newton_krylov(subset, subset, start, math.sqrt(len(start))).w
    return newton_krylov(draws, subset, start, tolerance)


def anderson_root(
    step: Callable[[Tensor], Tensor], first: Tensor, tolerance: float, most_steps: int
) -> Tensor | None:
    """Return an x at which no entry of step(x) exceeds `tolerance`, or None if none is found.

    It iterates x ← x + step(x) from `first`, with Anderson's acceleration.
    """
    equation = Equation.of(lambda x: x + step(x), None)
    point = equation.evaluate(first)
    outcome = iterate(equation, Anderson(), point, tol=tolerance, max_iterations=most_steps)
    return outcome.point.answer if outcome.status == "converged" else None


def _with_jacobian(draws: Minibatch, start: Tensor, jumps: bool, tolerance: float) -> PooledRoot:
    """Search ever larger subsets, until one's root and Jacobian lead to the root of all draws."""
    k = start.shape[1]
    rows = rows_for_jacobian(k, jumps) if jumps else max(_FEWEST_ROWS, _ROWS_PER_ENTRY * k)
    while True:
        subset = draws.first(rows)
        root = find_root(subset, start, jumps)
        found, has_all_draws = bool(root.found.all()), subset.rows == draws.rows
        w = _root_of_all(draws, root, jumps, tolerance, has_all_draws) if found else None
        if w is not None:
            return PooledRoot(w.reshape(-1), found, root.jacobian)
        if has_all_draws:
            return PooledRoot(root.w.reshape(-1), found, root.jacobian)
        rows = _GROWTH * subset.rows


def _root_of_all(
    draws: Minibatch, root: MinibatchRoot, jumps: bool, tolerance: float, has_all_draws: bool
) -> Tensor | None:
    """Return the root of all `draws` from a subset's `root`, or None if that is too rough."""
    if not has_all_draws and root.jacobian.is_flat().any():
        return None  # the subset may lack the rows that give some direction its slope
    if jumps:
        return _polished_across_jumps(draws, root, tolerance)
    w = _polished(draws, root, tolerance)
    if w is None and has_all_draws:
        return _polished_beyond_a_kink(draws, root, tolerance)
    return w


def _polished(draws: Minibatch, root: MinibatchRoot, tolerance: float) -> Tensor | None:
    """Return the root of all draws, by Newton's steps with the Jacobian that `root` has."""
    inverse = root.jacobian.inverse()
    unit = root.jacobian.root_deviation() / math.sqrt(draws.rows)  # a standard error
    # Where rounding in g exceeds the tolerance, the unit grows so that the iteration can end.
    rounding = matvec(inverse.abs(), _ROUNDING * draws.precision * root.w.abs())
    unit = unit + rounding / tolerance + least_deviation(root.w, draws.precision, jumps=False)
    x = anderson_root(
        lambda x: matvec(inverse, draws.mean(root.w + unit * x)) / unit,
        torch.zeros_like(root.w),
        tolerance,
        _POLISHING_STEPS,
    )
    return None if x is None else root.w + unit * x


def _polished_beyond_a_kink(
    draws: Minibatch, root: MinibatchRoot, tolerance: float
) -> Tensor | None:
    """Return the root of all draws, with the Jacobian measured again after each of a few steps."""
    for _ in range(_NEW_JACOBIANS):
        w = root.w + matvec(root.jacobian.inverse(), draws.mean(root.w))
        change = differences(draws, w, root.jacobian.basis, jumps=False)
        jacobian = root.jacobian._replace(change=change)
        if jacobian.is_flat().any():
            break
        root = root._replace(w=w, jacobian=jacobian)
        if (polished := _polished(draws, root, tolerance)) is not None:
            return polished
    return None


def _polished_across_jumps(draws: Minibatch, root: MinibatchRoot, tolerance: float) -> Tensor:
    """Return the root of a mean with jumps, by ever shorter Newton steps."""
    w, inverse = root.w, root.jacobian.inverse()
    for step in range(1, _STEPS_ACROSS_JUMPS + 1):
        w = w + matvec(inverse, draws.mean(w)).nan_to_num(0, 0, 0) / step
    return corner(draws, w, root.jacobian) if tolerance < _EXACT_CORNER_BELOW else w


def newton_krylov(draws: Minibatch, subset: Minibatch, w: Tensor, tolerance: float) -> PooledRoot:
    """Take Newton's steps on `draws`, with the Jacobian of `subset`.

    They end when the length of the whole residual, in standard errors, is within `tolerance`.
    """
    g, usable = draws.mean(w), _ROUGHLY * math.sqrt(len(w))
    for _ in range(_NEWTON_STEPS):
        jacobian = MatrixFreeJacobian(subset, w)
        standard_error = jacobian.noise / math.sqrt(draws.rows)
        size = (g / standard_error).norm().item()
        goal = tolerance + (_ROUNDING * draws.precision * w / standard_error).norm().item()
        if not size > goal:
            return PooledRoot(w, math.isfinite(size), None)
        step, _ = jacobian.newton_step(g, max(_FORCING, goal / size / 2))
        moved = _backtracked(draws, w, step, standard_error, size)
        if moved is None and subset.rows == draws.rows:
            if size >= usable:
                moved = _along_residual(draws, w, g)
            if moved is None:
                break
        w, g = moved or (w, g)
        left = (g / standard_error).norm().item()
        if left <= goal:
            return PooledRoot(w, True, None)
        if left > size / 2:  # the subset's Jacobian is too rough
            subset = draws.first(_GROWTH * subset.rows)
    return PooledRoot(w, size < usable, None)


def _backtracked(
    draws: Minibatch, w: Tensor, step: Tensor, standard_error: Tensor, size: float
) -> tuple[Tensor, Tensor] | None:
    """Return the first point along halved steps with a smaller residual, and that residual."""
    for halving in range(_HALVINGS):
        share = 0.5**halving
        g = draws.mean(w + share * step)
        if (g / standard_error).norm() < (1 - _SUFFICIENT_DECREASE * share) * size:
            return w + share * step, g
    return None


def _along_residual(draws: Minibatch, w: Tensor, g: Tensor) -> tuple[Tensor, Tensor] | None:
    """Return the point that plain iteration would head for, with its residual, if there is one."""
    length = line_search(draws.mean, w[None], g[None], g[None]).item()
    if not 0 < length < math.inf:
        return None
    return w + length * g, draws.mean(w + length * g)
