"""A program without a horizon, as deterministic solvers see it.

They iterate on u, which has one entry for each state, whatever the shocks and the noise.
"""

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Point, Remarks, Scaled, Unformed
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.discounting import discounting
from faithful_sa.program.grid.encoder import Encoder
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.transition import Transition
from faithful_sa.program.model.points import size
from faithful_sa.program.results.edges import remarks
from faithful_sa.program.solve.search import Search

_MOST_SMOOTH = 2**25  # entries up to which the derivative under taste shocks is stored


class Stationary:
    """It remembers its last full pass, which the search, the solver and the result all need."""

    def __init__(self, D: Decoder, shifts: bool) -> None:
        self._D, self._E, self._shifts = D, Encoder(D.grid, D.split), shifts
        self._tracked = D.model.tracked()
        self._last: tuple[Tensor, Tensor, Decided] | None = None

    def equation(self) -> Equation:
        D = self._D
        horizon, most, _ = discounting(D)
        # v = D w for the w of u itself, whose error is h times the residual, and not h − 1 times.
        self._horizon = horizon = horizon if self._shifts else max(horizon, 2)
        self._gain = 1.0 if self._shifts else max(most, 1e-3) * horizon / (horizon - 1)
        outcomes = size(D.grid.cells) * D.count * D.split.whole.cost(D.grid)
        reachable = size(D.grid.nodes) * size(D.grid.among(D.model.transitions))
        stored = D.model.scale is None or min(outcomes, reachable) <= _MOST_SMOOTH
        return Equation(
            apply=self._apply,
            horizon=horizon,
            shifts=self._shifts,
            convex=True,
            gain=self._gain,
            enter=self._enter,
            jacobian=self._jacobian if stored else None,
            search=self._search if stored else None,
            eager=self._tracked,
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
        w, (v, chosen) = self._full(u)
        if torch.is_grad_enabled() and (self._tracked or x.requires_grad):
            w = E.after(u)
            v = self._D.attached(w, chosen)
        image = E.ahead(v)
        if image.requires_grad and not w.requires_grad:  # by w, `solve` tells what is tracked
            w = w.clone().requires_grad_()
        return image.to(x), w.view(E.split.shape).to(x)

    @torch.no_grad()
    def _enter(self, w: Tensor) -> Tensor:
        if not w.any():
            return w.new_zeros(size(self._D.grid.nodes))
        return self._E.ahead(self._D.decide(w.double().reshape(-1)).v)

    def _jacobian(self, point: Point) -> Scaled | Unformed:
        policy = Policy(self._D, *self._full(point.x.double()))
        return Transition(policy, self._D.split.whole).jacobian()

    def _search(self, x: Tensor, tol: float) -> Tensor:
        search = Search(self._D, self._E, lambda u: self._full(u)[1], self._shifts)
        allowed = 0 if self._tracked else 0.3 * tol / (self._gain * self._horizon)
        return search(x.double(), allowed).to(x)

    def _remarks(self, solution: Tensor) -> Remarks:
        assert self._last is not None
        _, before, decided = self._last
        w = solution.double().reshape(-1)
        # The solution is mostly the last pass's w, plus a constant that D passes on.
        level = (w - before)[0] if self._shifts else 0
        slack = 2 * torch.finfo(w.dtype).eps * torch.maximum(w.abs(), w[0].abs() * self._shifts)
        same = ((w - before - level).abs() <= slack).all()
        kept = Decided(decided.v + level, decided.best) if same else self._D.decide(w)
        return remarks(Policy(self._D, w, kept))
