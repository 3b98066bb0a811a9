"""Policy iteration as a shortcut to a start. No bound rests on it.

Where the choices are many, most rounds look only near the last policy. A full pass then either
confirms the result, and is kept for the solver, or gives a better policy to go on from.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.core.progress import working
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.transition import Transition
from faithful_sa.program.model.points import size
from faithful_sa.program.solve.nearby import improved
from faithful_sa.solvers.algebra.linear import LinearSolver

_ROUGH = 0.05  # of the residual, left by a round: less costs products, and more costs rounds
_ROUNDS = 60  # of each kind, after which the solver takes over
_MANY_CHOICES, _MANY_CELLS = 64, 2**20  # below either, a full pass is about as cheap
_FEW_NODES = 1000  # up to which every policy is evaluated exactly
_WIDE = 1e6  # a range of values beyond which the largest would drown the others
_EPS = torch.finfo(torch.float64).eps


def is_wide(values: Tensor) -> bool:
    sizes = values.abs().reshape(-1)
    sizes = sizes[sizes > 0]
    return len(sizes) > 0 and bool(sizes.max() > _WIDE * sizes[:: len(sizes) // 999 + 1].median())


class Search:
    """`full` makes a full pass at u."""

    def __init__(
        self, D: Decoder, E: Encoder, full: Callable[[Tensor], Decided], shifts: bool
    ) -> None:
        self._D, self._E, self._full, self._shifts = D, E, full, shifts
        self._solve = LinearSolver()
        self._record, self._tightening = math.inf, 1.0
        many = D.count >= _MANY_CHOICES and D.count * size(D.grid.cells) >= _MANY_CELLS
        self._local = many and D.model.scale is None

    def __call__(self, u: Tensor, allowed: float) -> Tensor:
        """A u whose residual is within `allowed`, with luck.

        The last full pass is at that u, centred as the solver will centre it.
        """
        self._allowed, D = allowed, self._D
        if self._local:
            middle = D.empty(dtype=torch.int64).fill_(D.count // 2)
            first = improved(D, self._E.after(u), middle, D.count)
            u = self._nearby(u, first, D.count) if first.v.isfinite().all() else u
        policy = None
        for _ in range(_ROUNDS):
            x = u - u.mean() if self._shifts else u
            decided = self._full(x)
            same = policy is not None and torch.equal(policy, decided.best)
            if not (r := self._residual(x, decided.v)).any():
                break
            if self._local:
                ahead = self._nearby(x, decided, D.count // 8)
            else:
                ahead = self._newton(x, r, decided, settled=same)
            if not ahead.isfinite().all() or (same and self._tightening < 1e-6):
                break
            u, policy = ahead, decided.best
        return u

    def _nearby(self, u: Tensor, decided: Decided, reach: int) -> Tensor:
        """Policy iteration among nearby choices, until none is better."""
        D, settled = self._D, False
        for _ in range(_ROUNDS):
            r = self._residual(u, decided.v)
            if not r.any():
                # A value function on a grid ripples, so a higher peak may lie a few points away.
                policy, window = decided.best, min(D.count // 150, 32)
                if window < 3:
                    break
                decided, settled = improved(D, self._E.after(u), policy, 1, window), False
                if not (r := self._residual(u, decided.v)).any():
                    break
            ahead = self._newton(u, r, decided, settled=settled)
            better = improved(D, self._E.after(ahead), decided.best, reach)
            if not better.v.isfinite().all():
                break
            moved = int((better.best - decided.best).abs().max())
            u, decided, reach, settled = ahead, better, max(moved, 2), not moved
        return u

    def _residual(self, u: Tensor, v: Tensor) -> Tensor:
        """Fu − u; or zeros, where that is as small as is asked for or as rounding allows."""
        image = self._E.ahead(v)
        r = image - u
        if self._shifts:
            r -= (r.max() + r.min()) / 2
        self._wide = not self._shifts and is_wide(v)
        if self._wide:  # each entry is judged by its own size
            return r * (r.abs() > 1e-13 * image.abs() + _EPS * image.abs().median())
        scale = image.abs().max().item()
        self._goal = max(self._allowed * min(scale, 1), 4 * _EPS * scale)
        return r * (r.abs().max() > self._goal)

    def _newton(self, u: Tensor, r: Tensor, decided: Decided, *, settled: bool) -> Tensor:
        """The value of what was `decided`: roughly, while that is still changing."""
        D, E = self._D, self._E
        working("valuing a policy", 0.0)
        J = Transition(Policy(D, E.after(u), decided), D.split.whole).jacobian()
        if self._wide and D.model.scale is None:
            for _ in range(10):  # each round gains ten digits on the largest error that is left
                u = u + self._solve(J, r, 1e-10).d
                if not (r := self._residual(u, D.following(E.after(u), decided.best))).any():
                    break
            return u
        now = r.abs().max().item()
        if now >= self._record and (settled or not self._local):
            self._tightening *= 0.1  # rough values may send the policy round in circles
        self._record = min(self._record, now)
        enough = 1e-10 if self._wide else max(0.1 * self._goal / now, 1e-12)
        rough = 0 if settled or len(u) <= _FEW_NODES else _ROUGH * self._tightening
        return u + self._solve(J, r, min(max(enough, rough), 0.1), centred=self._shifts).d
