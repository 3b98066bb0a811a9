"""Policy iteration over listed choices, as a shortcut to a start. No bound rests on it.

Where the choices are many, most rounds look only near the last policy. A full pass then either
confirms the result, and is kept for the solver, or gives a better policy to go on from.
"""

import math

import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled
from faithful_sa.core.progress import working
from faithful_sa.program.continuation.table import Table
from faithful_sa.program.maximise.base import BestChoices
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.maximise.nearby import improved
from faithful_sa.program.model.points import size
from faithful_sa.program.solve.infinite_horizon import InfiniteHorizon
from faithful_sa.program.stage.stage import Stage, Step
from faithful_sa.solvers.algebra.linear import LinearSolver

# The share of the residual that the valuing of a changing policy leaves. Less costs more products
# with the matrix, and more costs more rounds.
ROUGH = 0.05

_ROUNDS = 60  # of each kind, after which the solver takes over
_MANY_CHOICES, _MANY_ACTION_VALUES = 64, 2**20  # below either, a full pass is about as cheap
_FEW_NODES = 1000  # up to this many a matrix is factorised, so a rough value would cost as much
_FAR = 8  # after a full pass, a choice may move by one part in this many of its list
# A value function on a grid ripples, so a higher peak may lie a few places away. The window that
# is tried for one is a part of the list, within these limits.
_WINDOW_PARTS, _NARROWEST_WINDOW, _WIDEST_WINDOW = 150, 3, 32
_TIGHTEST = 1e-6  # once `ROUGH` has shrunk by this factor, more rounds cannot help

_WIDE = 1e6  # a ratio of the largest value to the median, beyond which it would drown the others
_SAMPLED = 999  # values from which that median is taken
_WIDE_RTOL = 1e-10  # the digits that one solve gains on the largest error of such values
_WIDE_SOLVES = 10
_WIDE_ACCURACY = 1e-13  # of each such value's own size
_TIGHTEST_RTOL, _LOOSEST_RTOL = 1e-12, 0.1
_EPS = torch.finfo(torch.float64).eps


def is_wide(values: Tensor) -> bool:
    """Return whether the values have so many sizes that each must be judged by its own."""
    sizes = values.abs().reshape(-1)
    sizes = sizes[sizes > 0]
    if not len(sizes):
        return False
    return bool(sizes.max() > _WIDE * sizes[:: len(sizes) // _SAMPLED + 1].median())


def step_with(stage: Stage, w: Tensor, best: BestChoices) -> Step:
    """Return the step that makes these choices at w, whether or not they are the best."""
    maximum = ListedMaximum(stage.continuation, w, best)
    return Step(w, maximum, stage.expectation.of(maximum))


def step_holding(stage: Stage, u: Tensor, best: BestChoices) -> Step:
    """Return the step from u in which the choices `best` are held still."""
    w = stage.expectation.after_choice(u)
    value = ListedMaximum(stage.continuation, w, best).revalued()
    return step_with(stage, w, BestChoices(value, best.index))


class PolicyIteration:
    """It seeks a u whose residual is within `allowed`, but may stop short of that.

    If it is `centred`, constants in u and in the residual do not matter.
    """

    def __init__(self, loop: InfiniteHorizon, centred: bool = False, allowed: float = 0.0) -> None:
        assert isinstance(loop.stage.continuation, Table)
        self._loop, self._stage, self._table = loop, loop.stage, loop.stage.continuation
        self._centred, self._allowed, self._solve = centred, allowed, LinearSolver()
        self._count = count = self._table.choices.count
        many = (
            count >= _MANY_CHOICES and count * size(self._table.grid.cells) >= _MANY_ACTION_VALUES
        )
        self._local = many and not self._table.choices.smooth
        self._goal, self._wide = 0.0, False  # as of the last residual
        self._record, self._tightening = math.inf, 1.0

    def solved(self, u: Tensor) -> Tensor:
        """Return u. The loop's last step is at that u, centred as the solver will centre it."""
        if self._local:
            middle = self._table.grid.empty(dtype=torch.int64).fill_(self._count // 2)
            step = self._improved(u, middle, self._count)
            if step.maximum.best.value.isfinite().all():
                u = self._among_nearby(u, step, self._count)
        policy = None
        for _ in range(_ROUNDS):
            centred = u - u.mean() if self._centred else u
            step = self._loop.step_at(centred)
            stable = policy is not None and torch.equal(policy, step.maximum.best.index)
            residual = self._residual(centred, step)
            if not residual.any():
                break
            if self._local:
                better = self._among_nearby(centred, step, self._count // _FAR)
            else:
                better = self._evaluated(centred, residual, step, stable)
            if not better.isfinite().all() or (stable and self._tightening < _TIGHTEST):
                break
            u, policy = better, step.maximum.best.index
        return u

    def _among_nearby(self, u: Tensor, step: Step, radius: int) -> Tensor:
        """Iterate among nearby choices, until none is better."""
        stable, window = False, min(self._count // _WINDOW_PARTS, _WIDEST_WINDOW)
        for _ in range(_ROUNDS):
            residual = self._residual(u, step)
            if not residual.any() and window >= _NARROWEST_WINDOW:
                step, stable = self._improved(u, step.maximum.best.index, 1, window), False
                residual = self._residual(u, step)
            if not residual.any():
                break
            policy = step.maximum.best.index
            evaluated = self._evaluated(u, residual, step, stable)
            better = self._improved(evaluated, policy, radius)
            if not better.maximum.best.value.isfinite().all():
                break
            moved = int((better.maximum.best.index - policy).abs().max())
            u, step, radius, stable = evaluated, better, max(moved, 2), moved == 0
        return u

    def _improved(self, u: Tensor, index: Tensor, radius: int, window: int = 0) -> Step:
        w = self._stage.expectation.after_choice(u)
        return step_with(self._stage, w, improved(self._table, w, index, radius, window))

    def _residual(self, u: Tensor, step: Step) -> Tensor:
        """Return Fu − u, or zeros where that is as small as is asked for or as rounding allows."""
        image = self._loop.image(step)
        residual = image - u
        if self._centred:
            residual -= (residual.max() + residual.min()) / 2
        self._wide = not self._centred and is_wide(step.maximum.best.value)
        if self._wide:
            noise = _WIDE_ACCURACY * image.abs() + _EPS * image.abs().median()
            return residual * (residual.abs() > noise)
        scale = image.abs().max().item()
        self._goal = max(self._allowed * min(scale, 1), 4 * _EPS * scale)
        return residual * (residual.abs().max() > self._goal)

    def _evaluated(self, u: Tensor, residual: Tensor, step: Step, stable: bool) -> Tensor:
        """Return the value of the step's policy: only roughly, unless that is `stable`."""
        working("valuing a policy", 0.0)
        jacobian = self._stage.linearise(step)
        if self._wide and not self._table.choices.smooth:
            for _ in range(_WIDE_SOLVES):
                u = u + self._solve(jacobian, residual, _WIDE_RTOL).d
                residual = self._residual(u, step_holding(self._stage, u, step.maximum.best))
                if not residual.any():
                    break
            return u
        error = residual.abs().max().item()
        self._note(error, circling=stable or not self._local)
        enough = _WIDE_RTOL if self._wide else max(0.1 * self._goal / error, _TIGHTEST_RTOL)
        factorised = isinstance(jacobian, Scaled) and len(u) <= _FEW_NODES
        rough = 0 if stable or factorised else ROUGH * self._tightening
        rtol = min(max(enough, rough), _LOOSEST_RTOL)
        return u + self._solve(jacobian, residual, rtol, centred=self._centred).d

    def _note(self, error: float, circling: bool) -> None:
        """Rough values may send the policy round in circles, so tighten them if it stalls."""
        if circling and error >= self._record:
            self._tightening *= 0.1
        self._record = min(self._record, error)
