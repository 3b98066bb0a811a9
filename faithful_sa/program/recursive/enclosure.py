"""The fixed point of u = Fu under recursive preferences, and the proof of its error bound.

u is on the preferences' scale. F need not contract there, but it keeps order, and adding a constant
to u adds no more than that to Fu. So a point that F raises and a higher one that it lowers enclose
the only fixed point. Both are found by Newton's steps on u = Fu ± δ.
"""

import math
from collections.abc import Callable
from typing import NoReturn

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Scaled
from faithful_sa.core.progress import working
from faithful_sa.program.grid.decoder import Decided, Decoder
from faithful_sa.program.grid.discounting import discounting
from faithful_sa.program.grid.policy import Policy
from faithful_sa.program.grid.transition import Product, exogenous_matrix
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.points import Points, ravelled, unravelled
from faithful_sa.program.recursive.certainty_equivalent import CertaintyEquivalent
from faithful_sa.program.solve.infinite_horizon import Stationary
from faithful_sa.program.solve.search import Search
from faithful_sa.solvers.algebra.linear import LinearSolver
from faithful_sa.solvers.derivatives.products import pull

_STEPS = 60  # of Newton's method, for one policy or for one side of the enclosure
_ROUGH = 0.05  # of the residual, left by the valuing of a policy that is still changing
_FORMED = 2**16  # entries up to which F′ is a matrix
_FARTHEST = 1e12  # periods that one step may look ahead


class Recursive(Stationary):
    def __init__(self, D: Decoder) -> None:
        super().__init__(D, shifts=False)
        self._E: CertaintyEquivalent = CertaintyEquivalent(D.grid, D.split)
        self._own, self._reached = self._E.preferences, 0.0
        self._horizon, most, _ = discounting(D)
        self._may_diverge = D.model.growth is not None or most >= 1
        self._found: Tensor | None = None

    def equation(self) -> Equation:
        return Equation(
            apply=self._apply,
            horizon=max(self._horizon, 2),
            guessed=True,
            enclose=lambda point: self._bound(point.x),
            enter=self._started,
            jacobian=lambda point: self.jacobian(point.x.double()),
            sift=self._sift,
            search=self.solved,
            eager=self._tracked,
            remarks=self._remarks,
        )

    @torch.no_grad()
    def solved(self, x: Tensor, tol: float = 0.0) -> Tensor:
        """To rounding, whatever the `tol`: the last digits are cheap."""
        if self._found is None:
            search = _Damped(self._D, self._E, lambda u: self._full(u)[1], self._horizon)
            self._found, self._reached = search(x.double(), 0.0), search.reached
            if (lost := self._found.abs() >= self._own.largest).any():
                self._refuse(self._found, lost)
        return self._found.to(x)

    def jacobian(self, u: Tensor) -> Scaled | Product:
        return _jacobian(self._D, self._E, u, self._full(u)[1])

    def lifetime(self, u: Tensor) -> Tensor:
        """(I − F′)⁻¹ 1: by how much an error in each period adds up."""
        return LinearSolver()(self.jacobian(u), torch.ones_like(u), 0.1 / math.sqrt(len(u))).d

    def _started(self, w: Tensor) -> Tensor:
        if not self._own.values.holds(w).all():
            raise ValueError(f"start is a certainty equivalent. {self._own.values.demand}.")
        x = self._own.to_scale(w.double()).reshape(-1).clone()
        if self._may_diverge and x.isfinite().all():  # no solver is to chase what is not there
            self._bound(self.solved(x))
        return x

    def _sift(self, x: Tensor, image: Tensor) -> Tensor:
        allowed = max(self._own.rounding(x), 2 * self._reached)
        return x if (image - x).abs().max() <= allowed else image

    @torch.no_grad()
    def _bound(self, x: Tensor) -> float | None:
        """On the error of v."""
        D, E, u = self._D, self._E, x.double()
        decided, life = self._full(u)[1], self.lifetime(u)
        noise = self._own.rounding(u)
        delta = 1.5 * (E.ahead(decided.v) - u).abs().max().item() + 2 * noise
        bound = 0.0
        for side in (-1, 1):
            end, own = u + side * delta * life, decided
            for _ in range(_STEPS):
                # Any choices give a floor under F, so only the upper side needs a full pass.
                w = E.after(end)
                own = D.decide(w) if side > 0 else own._replace(v=D.attached(w, own.best))
                r = E.ahead(own.v) - end
                if (-side * r).min() >= noise or not r.isfinite().all():
                    break
                J = _jacobian(D, E, end, own)
                end = end + LinearSolver()(J, r + side * delta, 0.1 / math.sqrt(len(u))).d
            ordered = (side * (end - u)).min() >= 0 and self._own.rounding(end) <= 2 * noise
            if not ((-side * r).min() >= noise and ordered):
                if self._may_diverge:
                    self._refuse(u, ~(life.abs() < life.abs().max()))
                return None
            stored = self._own.rounding(x) * self._own.unit(own.v)
            bound = max(bound, ((own.v - decided.v).abs() + stored).max().item())
        return bound

    def _refuse(self, u: Tensor, where: Tensor) -> NoReturn:
        grid, node = self._D.grid, where.nonzero()[0]
        state = grid.points(unravelled(node, grid.nodes), (1,)).described()
        if grid.model.growth is None:
            fate = "no policy is sure enough to end"
            remedy = "Lower beta or theta, or give a horizon"
        elif self._own.numbers["eis"] == 1:
            raise ValueError(
                f"The value is finite, but too {'large' if u[node] > 0 else 'small'} to compute: "
                f"at {state}, |log v| passes {self._own.largest:g}. Lower beta, or give a horizon."
            )
        else:
            fate = "v grows without bound" if u[node] > 0 else "v shrinks to 0"
            remedy = (
                "β · g^(1 − 1/ψ) must be below 1 in the long run, where g is the certainty "
                "equivalent of growth. Lower beta, bring eis nearer to 1, or give a horizon"
            )
        raise ValueError(f"The model has no finite value: at {state}, {fate}. {remedy}.")


class _Damped(Search):
    """Each policy is valued by Newton's steps, which look only as far ahead as has gone well.

    u is held within the preferences' `wall`. Where it ends there, F still pushes it outward.
    """

    def __init__(
        self,
        D: Decoder,
        E: CertaintyEquivalent,
        full: Callable[[Tensor], Decided],
        horizon: float,
    ) -> None:
        super().__init__(D, E, full, shifts=False)
        self._E: CertaintyEquivalent
        self._own, self._reach, self.reached = E.preferences, 100 * horizon, 0.0

    def _residual(self, u: Tensor, v: Tensor) -> Tensor:
        r = self._E.ahead(v).clamp(-self._own.largest, self._own.largest) - u
        self._goal = max(self._own.rounding(u) / 2, self.reached)
        return r * (r.abs().max() > self._goal)

    def _newton(self, u: Tensor, r: Tensor, decided: Decided, *, settled: bool) -> Tensor:
        D, E, error = self._D, self._E, r.abs().max().item()
        working("valuing a policy", 0.0)
        aim = 0 if settled or not self._local else _ROUGH * error
        self._tightening *= 0.1 if settled and error >= self._record else 1
        self._record = min(self._record, error)
        for _ in range(_STEPS):
            kept = (1 - 1 / self._reach) * ((u + r).abs() < self._own.largest)
            rtol = min(max(aim / error, min(error, 1e-4), 0.1 * self._goal / error), _ROUGH)
            step = self._solve(_jacobian(D, E, u, decided, kept), r, rtol).d
            ahead = (u + step).clamp(-self._own.largest, self._own.largest)
            v = D.attached(E.after(ahead), decided.best)
            after = self._residual(ahead, v)
            if (new := after.abs().max().item()) > error / 2 and error < 100 * self._goal:
                self.reached = 2 * error  # rounding is larger here than was allowed for
                break
            if not new <= 1.5 * error:
                self._reach = max(min(self._reach, 1e4) / 10, 1)
                continue
            u, r, error, decided = ahead, after, new, decided._replace(v=v)
            self._reach = min(10 * self._reach, _FARTHEST)
            if error <= 2 * aim:
                break
        return u


def _jacobian(
    D: Decoder, E: CertaintyEquivalent, u: Tensor, decided: Decided, rows: Tensor | None = None
) -> Scaled | Product:
    """F′(u) under these choices, with each row multiplied by its entry of `rows`."""
    grid, w, shape = D.grid, E.after(u), (len(u),) * 2
    with torch.enable_grad():
        v = decided.v.detach().requires_grad_()
        at_nodes = E.over_shocks(v)
        by_cell = pull(at_nodes.sum(), v)
        x = at_nodes.detach().requires_grad_()
        image = E.onward(x, 0.0)

    def part(points: Points, share: Tensor) -> scipy.sparse.csr_array:
        weight = share * by_cell.take(ravelled(points.index, grid.cells))
        return D.options(points).slopes(w).matrix(ravelled(points.index, grid.nodes), weight, shape)

    with torch.no_grad():
        M = summed(part(*taken) for taken in Policy(D, w, decided).taken())
    M.data *= E.preferences.unit(w).detach().numpy()[M.indices]
    kept = np.ones(len(u)) if rows is None else rows.numpy()
    outcomes = math.prod(P.shape[0] for P in grid.period.chains.values())
    if outcomes == 1 or outcomes * M.nnz <= _FORMED:
        P = E.preferences.tilted(exogenous_matrix(grid), x, image)
        return Scaled(1, (scipy.sparse.diags_array(kept) @ P @ M).tocsr().sorted_indices())
    with torch.enable_grad():
        seed = torch.zeros_like(image, requires_grad=True)
        pulled = pull(image, x, seed, graph=True)  # it is linear in the seed, with the transpose
    return Product(
        lambda d: kept * pull(pulled, seed, torch.from_numpy(M @ d).view(x.shape)).numpy(),
        lambda d: M.T @ pull(image, x, torch.from_numpy(kept * d)).reshape(-1).numpy(),
    )
