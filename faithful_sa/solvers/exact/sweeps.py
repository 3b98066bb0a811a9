"""Newton's step for a large sparse problem, as modified policy iteration.

An exact step, d = (I − J)⁻¹r, is wasted on a policy that is about to change, and is far off for one
that loops. So while the policy is moving, d is the first terms of r + Jr + J²r + …. The system is
solved once the policy has nearly stopped changing and those terms shrink slowly.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.chosen_rows import ChosenRows
from faithful_sa.core.equation import Point, Scaled
from faithful_sa.solvers.algebra.linear import LinearSolver

_SOLVE_COST = 100  # the cost of a linear solve, in sweeps
_LOOK = 4  # sweeps between looks at their progress
_MOST_SWEEPS = 32  # between two improvements of the policy
# An improvement's overhead, in entries of the matrix: for each state, and in all.
_OVERHEAD_A_STATE, _OVERHEAD = 45, 50_000
# Tolerances, as shares of the residual. Digits are wasted on a policy that is about to change.
_STABLE_RTOL, _ROUGH_RTOL, _LOOSEST_RTOL, _TIGHTEST_RTOL = 1e-3, 2e-2, 0.1, 1e-14
_SHARE_OF_GOAL = 0.3  # that a last step aims at, so that it is not just short of the goal
_FEW = 1000  # a policy counts as stable if at most one state in so many has switched
# A change of value crosses a grid in about √states sweeps. A solve is overdue after so many times
# that, and so many sweeps more, even if the policy is still changing.
_CROSSINGS, _SPARE_SWEEPS = 10, 500
_TINY = 1e-300  # keeps a divisor above 0


@dataclass
class Sweeps:
    """The state of modified policy iteration, which chooses between sweeps and a solve."""

    policy: ChosenRows
    goal: float  # the residual that would end the run
    centred: bool  # whether a constant in the residual is ignored
    _solve: LinearSolver = field(default_factory=LinearSolver)
    _switched: list[int] = field(default_factory=list)  # the states, in each improvement
    _rate: float = 0.0  # by which a sweep last shrank the terms
    _swept: int = 0  # since the last solve
    _solved_at: float | None = None  # the residual, if the last step was a solve
    _misses: int = 0  # solves in a row that did not halve it
    _wait: int = 0  # sweeps that must pass before the next solve; it doubles when one fails

    def step(self, point: Point) -> Tensor:
        """Improve the policy, and return the next iterate."""
        r = point.image - point.x
        switched = self.policy.improve(point.w, point.image + (point.level - point.noise))
        self._switched.append(switched)
        aim = _SHARE_OF_GOAL * max(self.goal, point.noise)
        enough = max(aim / max(point.residual, _TINY), _TIGHTEST_RTOL)
        if not self._should_solve(point.residual, enough):
            self._solved_at = None
            is_stable = switched <= len(r) / _FEW
            rtol = enough if is_stable else max(enough, _ROUGH_RTOL)
            return point.x + self._sweep(r, rtol, choices=point.w.shape[-1])
        self._solved_at, self._swept = point.residual, 0
        rtol = min(max(enough, _ROUGH_RTOL if switched else _STABLE_RTOL), _LOOSEST_RTOL)
        return point.x + self._solve(Scaled(1, self.policy.matrix), r, rtol, centred=self.centred).d

    def _should_solve(self, residual: float, enough: float) -> bool:
        """Return whether to solve the system, where sweeps would have to gain `enough`."""
        if self._solved_at is not None:  # go on solving, until two solves in a row gain little
            self._misses = 0 if residual < self._solved_at / 2 else self._misses + 1
            if self._misses < 2:
                return True
            self._misses, self._wait = 0, max(2 * self._wait, _SOLVE_COST)
            return False
        if self._rate**_SOLVE_COST < enough or self._swept < self._wait:
            return False
        overdue = self._swept > _SPARE_SWEEPS + _CROSSINGS * math.sqrt(self.policy.matrix.shape[0])
        *_, earlier, last, now = [0, 0, *self._switched]
        switches_are_halving = 2 * now <= last and 2 * last <= earlier
        return overdue or now == 0 or switches_are_halving

    def _sweep(self, residual: Tensor, rtol: float, choices: int) -> Tensor:
        """Return the first terms of r + Jr + J²r + …, and note how fast they shrink."""
        J, r = self.policy.matrix, residual.cpu().numpy().astype(np.float64, copy=False)
        first = size = self._size(r)
        d = r
        # Together they cost about as much as an improvement.
        overhead = _OVERHEAD_A_STATE * len(r) + _OVERHEAD
        most = min(choices + overhead / J.nnz, _MOST_SWEEPS) if J.nnz else 1
        # Where the terms were seen to shrink slowly, they are measured only at the end.
        look = math.ceil(most) if self._rate**most > 3 * rtol > 0 else _LOOK
        for _ in range(math.ceil(most / look)):
            for _ in range(look):
                before, d = d, J @ d
                d += r
            self._swept += look
            last, size = size, self._size(d - before)
            self._rate = min(size / last, 1) ** (1 / look) if last > 0 else 0.0
            if size * self._rate <= rtol * first:
                break
        return torch.from_numpy(d).to(residual)

    def _size(self, term: np.ndarray) -> float:
        low, high = float(term.min()), float(term.max())
        return (high - low) / 2 if self.centred else max(high, -low)
