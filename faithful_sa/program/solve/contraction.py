"""An infinite horizon with listed choices and additive preferences. F contracts, and so bounds."""

import torch
from torch import Tensor

from faithful_sa.core.equation import Equation, Remarks
from faithful_sa.program.maximise.base import BestChoices
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.model.points import size
from faithful_sa.program.results.remarks import remarks
from faithful_sa.program.solve.infinite_horizon import InfiniteHorizon
from faithful_sa.program.solve.policy_iteration import PolicyIteration
from faithful_sa.program.stage.policy import Policy
from faithful_sa.program.stage.stage import Stage

_MOST_STORED = 2**25  # up to this many entries, the derivative under taste shocks is stored
_LEAST_BETA = 1e-3  # in the bound, so that its gain is not 0
_SHARE_OF_TOL = 0.3  # that policy iteration aims at, so that the solver has nothing left to do


class Contraction(InfiniteHorizon):
    """If it is `centred`, a constant in u is left to the bound, since F(u + c) = Fu + βc."""

    def __init__(self, stage: Stage, centred: bool) -> None:
        super().__init__(stage)
        self._centred, (horizon, largest_beta, _) = centred, self.discounting
        self._horizon, self._gain = horizon, 1.0
        if not centred:
            # v = D w is for the w of u itself, whose error is h times the residual, not h − 1.
            self._horizon = horizon = max(horizon, 2)
            self._gain = max(largest_beta, _LEAST_BETA) * horizon / (horizon - 1)

    def equation(self) -> Equation:
        stored = self._can_store_jacobian()
        return Equation(
            apply=self.apply,
            horizon=self._horizon,
            shifts=self._centred,
            convex=True,
            gain=self._gain,
            enter=self._enter,
            jacobian=self.jacobian if stored else None,
            search=self._search if stored else None,
            eager=self.tracked,
            remarks=lambda w: remarks_at(self, w, self._centred),
        )

    def _can_store_jacobian(self) -> bool:
        table, grid = self.stage.on_grid, self.stage.grid
        if not table.choices.smooth:
            return True
        outcomes = size(grid.cells) * table.choices.count * table.split.whole.cost(grid)
        reachable = size(grid.nodes) * size(grid.among(table.model.transitions))
        return min(outcomes, reachable) <= _MOST_STORED

    @torch.no_grad()
    def _enter(self, w: Tensor) -> Tensor:
        if not w.any():
            return w.new_zeros(size(self.stage.grid.nodes))
        expectation = self.stage.expectation
        return expectation.over_chains(expectation.of(self.stage.maximise(w)))

    def _search(self, x: Tensor, tol: float) -> Tensor:
        allowed = 0 if self.tracked else _SHARE_OF_TOL * tol / (self._gain * self._horizon)
        return PolicyIteration(self, self._centred, allowed).solved(x.double()).to(x)


def remarks_at(loop: InfiniteHorizon, solution: Tensor, centred: bool) -> Remarks:
    """Return the remarks on a solution with listed choices, if possible without another pass.

    The solution is mostly the last step's w, plus a constant that D passes on to v.
    """
    assert loop.last is not None
    step, w = loop.last[1], solution.double().reshape(-1)
    level = (w - step.w)[0] if centred else 0
    slack = 2 * torch.finfo(w.dtype).eps * torch.maximum(w.abs(), w[0].abs() * centred)
    maximum = None
    if ((w - step.w - level).abs() <= slack).all():
        best = step.maximum.best
        maximum = ListedMaximum(
            loop.stage.continuation, w, BestChoices(best.value + level, best.index)
        )
    return remarks(Policy(loop.stage, w, maximum))
