"""A program without a horizon, as deterministic solvers see it.

They iterate on u, which has one entry for each state, whatever the shocks and the noise.
"""

from collections.abc import Callable

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Scaled, Unformed
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.grid import size
from faithful_sa.program.grid.moves import jacobian, moves, remarks
from faithful_sa.program.solve.discounting import discounting
from faithful_sa.program.solve.search import Search

_MOST_SMOOTH = 2**25  # entries up to which the derivative under taste shocks is stored
_EAGER = 2**24  # entries up to which v is decoded at once, before any parameter can change

Keep = Callable[[Tensor, Decided], None]  # is given the solution w, and the pass at it


class Stationary:
    """It remembers its last full pass, which the search, the solver and the result all need."""

    def __init__(self, D: Decoder, E: Encoder, shifts: bool, keep: Keep) -> None:
        self._D, self._E, self._shifts, self._keep = D, E, shifts, keep
        self._tracked = D.model.tracked()
        self._last: tuple[Tensor, Tensor, Decided] | None = None

    def equation(self) -> Equation:
        D = self._D
        horizon, most, _ = discounting(D, self._E)
        # v = D w for the w of u itself, whose error is h times the residual, and not h − 1 times.
        self._horizon = horizon = horizon if self._shifts else max(horizon, 2)
        self._gain = 1.0 if self._shifts else max(most, 1e-3) * horizon / (horizon - 1)
        links = size(D.grid.cells) * D.count * D.split.whole.cost(D.grid)
        reachable = size(D.grid.nodes) * size({n: D.grid.nodes[n] for n in D.model.transitions})
        stored = D.model.scale is None or min(links, reachable) <= _MOST_SMOOTH
        return Equation(
            apply=self._apply,
            horizon=horizon,
            shifts=self._shifts,
            convex=True,
            gain=self._gain,
            enter=self._enter,
            jacobian=self._jacobian if stored else None,
            search=self._search if stored else None,
            eager=is_modest(D),
            remarks=self._remarks,
        )

    @torch.no_grad()
    def _full(self, u: Tensor) -> tuple[Tensor, Decided]:
        if self._last is None or not torch.equal(self._last[0], u):
            w = self._E.after(u)
            self._last = u.detach().clone(), w, self._D.decide(w)
        return self._last[1:]

    def _apply(self, x: Tensor) -> tuple[Tensor, Tensor]:
        E, u = self._E, x.double()
        w, decided = self._full(u)
        if torch.is_grad_enabled() and (self._tracked or x.requires_grad):
            w = E.after(u)
            decided = self._D.attached(w, decided)
        image = E.ahead(decided.v)
        if image.requires_grad and not w.requires_grad:  # by w, `solve` tells what is tracked
            w = w.clone().requires_grad_()
        return image.to(x), w.view(E.split.shape).to(x)

    @torch.no_grad()
    def _enter(self, w: Tensor) -> Tensor:
        if not w.any():
            return w.new_zeros(size(self._D.grid.nodes))
        return self._E.ahead(self._D.decide(w.double().reshape(-1)).v)

    def _jacobian(self, point: Point) -> Scaled | Unformed:
        w, decided = self._full(point.x.double())
        return jacobian(self._E, moves(self._D, self._D.split.whole, w, decided.policy))

    def _search(self, x: Tensor, tol: float) -> Tensor:
        search = Search(self._D, self._E, lambda u: self._full(u)[1], self._shifts)
        allowed = 0 if self._tracked else 0.3 * tol / (self._gain * self._horizon)
        return search(x.double(), allowed).to(x)

    def _remarks(self, solution: Tensor) -> tuple[list[str], list[str]]:
        assert self._last is not None
        _, before, decided = self._last
        w = solution.double().reshape(-1)
        # The solution is mostly the last pass's w, plus a constant that D passes on.
        level = (w - before)[0] if self._shifts else 0
        slack = 2 * torch.finfo(w.dtype).eps * torch.maximum(w.abs(), w[0].abs() * self._shifts)
        if ((w - before - level).abs() <= slack).all():
            decided = Decided(decided.v + level, decided.policy)
        else:
            decided = self._D.decide(w)
        self._keep(solution, decided)
        return remarks(self._D, w, decided.policy)


def is_modest(D: Decoder) -> bool:
    return size(D.grid.axes) <= _EAGER
