"""Choices from an `Interval` under recursive preferences: w is a certainty equivalent, with slopes.

Its slope at a knot is measured as v's is. The certainty equivalent is taken again at a twin of that
state, very near it.
"""

import math

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuous.action_values import FIRST, TABLE, IntervalProblem, Reader
from faithful_sa.program.continuous.interpolant import Interpolant
from faithful_sa.program.grid.risk import Prospect, prospect
from faithful_sa.program.grid.transition import exogenous_matrix
from faithful_sa.program.model.declaration import Declaration
from faithful_sa.program.model.functions import names_of
from faithful_sa.program.model.lottery import Lottery
from faithful_sa.program.model.points import Axes, Points, size, unravelled
from faithful_sa.program.numerics import weighted
from faithful_sa.program.preferences.exponential import weighted_mean
from faithful_sa.program.recursive.certainty_equivalent import CertaintyEquivalent
from faithful_sa.solvers.derivatives.products import pull


def interval_problem(model: Declaration) -> IntervalProblem:
    """The one for the model's preferences."""
    return (IntervalProblem if model.preferences.additive else RecursiveProblem)(model)


class RecursiveProblem(IntervalProblem):
    def __init__(self, model: Declaration) -> None:
        assert not model.preferences.additive
        self.preferences = model.preferences
        super().__init__(model)
        self.cost *= self.period.outcomes(names_of(model.growth).difference(self._noise))

    @torch.no_grad()
    def guess(self) -> Tensor:
        """Under Epstein–Zin, v has about the shape of a middling consumption."""
        if not self.preferences.neutral:
            return super().guess()
        middle = torch.full((len(self.model.intervals),), 0.5, dtype=torch.float64)

        def consumption(rows: Points) -> Tensor:
            c = self.period.reward(chosen := self.choosing(self.each_choice(rows), middle)[0])
            return c.expand(chosen.shape).nan_to_num(0, 0, 0).reshape(len(rows), -1).amax(1)

        parts = [
            torch.stack([consumption(x) for x in (rows, *self._twins_of(rows))])
            for rows in self.rows(self.grid.cells, self.count)
        ]
        c = torch.cat(parts, 1)
        c = c.where((c > 0).all(0), c.abs().mean() or 1.0)
        return self.onward(self.over_shocks(self._with_slopes([*c]))).view(-1)

    def admits(self, w: Tensor) -> bool:
        return bool(self.preferences.values.holds(w.view(self.shape)[0]).all())

    def utility(self, reward: Tensor) -> Tensor:
        return self.preferences.to_scale(reward)

    def q(self, chosen: Points, w: Interpolant, empty: Tensor | None = None) -> Tensor:
        feasible = self.period.feasible(chosen)
        if empty is not None:
            feasible = ~empty if feasible is None else feasible & ~empty
        reward = self.period.reward(chosen, feasible)
        used = self.preferences.values.holds(reward) & reward.isfinite()
        used = used if feasible is None else used & feasible
        seen, first, xs = self._prospect(chosen, used)
        if torch.is_grad_enabled() and not used.all():
            xs = [x.where(used, self.knots[n][0]) for n, x in zip(self.sloped, xs, strict=True)]
        safe = reward.where(used, self.preferences.neutral)
        q = seen.risk.values(safe, _later(seen, w(first, xs)))
        q = q if seen.broken is None else q.masked_fill(seen.broken, math.nan)
        # A reward that is out of range gives NaN, which is allowed at an interval's end alone.
        lost = torch.where(self.preferences.values.holds(reward), -math.inf, math.nan)
        q = q.where(used, lost).expand(chosen.shape)
        return q if feasible is None else q.where(feasible, -math.inf)

    def derivative(self, chosen: Points, w: Interpolant) -> Lottery:
        seen, first, xs = self._prospect(chosen)
        weight = self._marginals(chosen, seen, _later(seen, w(first, xs)))[1]
        weight = weight[None] if seen.ahead.weight is None else weight * seen.ahead.weight
        place, slope = w.derivative(first, xs) if xs else (first[None], None)
        slope = weight[None] if slope is None else weighted(slope, weight)
        return Lottery(*(x.flatten(0, -2) for x in torch.broadcast_tensors(place, slope)))

    def terms(self, chosen: Points, read: Reader) -> Tensor:
        seen, first, xs = self._prospect(chosen)
        reward, later = self.period.reward(chosen), _later(seen, read(first, xs))
        by_reward, by_later = self._marginals(chosen, seen, later)
        of_chances = seen.risk.values(reward.detach(), later.detach()).expand(chosen.shape)
        return torch.cat([(by_reward * reward)[None], by_later * later, of_chances[None]])

    def over_shocks(self, layers: Tensor, axes: Axes | None = None) -> Tensor:
        own, means = self.preferences, []
        for v, chance in zip(self._at_twins(layers), self._chances(axes), strict=True):
            x = own.to_scale(v).view(chance.shape)
            means.append(own.from_scale(weighted_mean(own.tilt, x, chance, -1)))
        return self._with_slopes(means)

    def onward(self, means: Tensor) -> Tensor:
        E, own = CertaintyEquivalent(self.grid, self.D.split), self.preferences
        after = [torch.zeros((), dtype=torch.float64)] * len(means)
        if "t" in self.grid.nodes and self.model.horizon:
            last = self.terminal()
            twins = self.at(self.model.horizon)._at_twins(last)  # noqa: SLF001
            after = [own.to_scale(x).view(last.shape[1:]) for x in twins]
        now = (own.to_scale(x).view(self.shape[1:]) for x in self._at_twins(means))
        return self._with_slopes([E.after(E.onward(*x)) for x in zip(now, after, strict=True)])

    def shocks_matrix(self, layers: Tensor) -> scipy.sparse.csr_array:
        """The derivative of `over_shocks`."""
        chances = []
        for chance in self._chances(None):
            columns = torch.arange(chance.numel()).view(chance.shape).T
            rows, shape = torch.arange(len(chance)), (len(chance), chance.numel())
            chances.append(Lottery(columns, chance.T).matrix(rows, torch.ones(()).double(), shape))
        return self._matrix(chances, layers, self.over_shocks(layers))

    def onward_matrix(self, means: Tensor) -> scipy.sparse.csr_array:
        """The derivative of `onward`, without a horizon."""
        return self._matrix([exogenous_matrix(self.grid)] * len(means), means, self.onward(means))

    def _prospect(
        self, chosen: Points, used: Tensor | None = None
    ) -> tuple[Prospect, Tensor, list[Tensor]]:
        """With the places at which w is read, as an `Interpolant` takes them."""
        seen = prospect(self.grid, self._move, chosen.plus({FIRST: torch.tensor(0)}), used)
        first, xs = seen.ahead.place, []
        if TABLE in chosen:
            first = first + chosen.index[TABLE] * size(self.grid.nodes)
        for name in self.sloped:
            x = self.period.rules[name].function(seen.noisy, used)
            if x.ndim > len(chosen.shape):  # the noise changes fastest among the outcomes
                x = x.tile(first.shape[1] // len(x), *[1] * len(chosen.shape))
            xs.append(x)
        return seen, first, xs

    @torch.enable_grad()
    def _marginals(self, chosen: Points, seen: Prospect, later: Tensor) -> tuple[Tensor, Tensor]:
        """q's slopes in the reward, and in each outcome's value."""
        reward = self.period.reward(chosen).detach().expand(chosen.shape)
        reward = reward.where(self.preferences.values.holds(reward), 1).requires_grad_()
        later = later.detach().expand(len(later), *chosen.shape).clone().requires_grad_()
        total = seen.risk.values(reward, later).sum()
        return pull(total, reward), pull(total, later)

    def _twins_of(self, rows: Points) -> list[Points]:
        return [self.beside(rows, name)[0] for name in self.sloped]

    def _distances(self, count: int) -> list[Tensor]:
        """To the twins along each sloped state, for `count` entries that run through the nodes."""
        nodes = self.grid.nodes
        index = unravelled(torch.arange(count) // (count // size(nodes)), nodes)
        return [self.twins[name][index[name]] for name in self.sloped]

    def _at_twins(self, layers: Tensor) -> list[Tensor]:
        """The values at the knots, and at their twins."""
        v, *slopes = layers.reshape(len(layers), -1)
        return [v, *(v + s * d for s, d in zip(slopes, self._distances(len(v)), strict=True))]

    def _with_slopes(self, values: list[Tensor]) -> Tensor:
        """The inverse of `_at_twins`."""
        v, *twins = values
        slopes = ((x - v) / d for x, d in zip(twins, self._distances(len(v)), strict=True))
        return torch.stack([v, *slopes])

    def _chances(self, axes: Axes | None) -> list[Tensor]:
        """Of the shocks, with a row for each node: at the knots, and at their twins."""
        axes, parts = axes or self.grid.cells, []
        for rows in self.rows(axes, 1):
            places = [rows, *self._twins_of(rows)]
            parts.append(
                torch.stack([self.grid.chance(x, axes).expand(rows.shape) for x in places])
            )
        return [x.view(size(self.grid.nodes), -1) for x in torch.cat(parts, 1)]

    def _matrix(
        self, chances: list[scipy.sparse.csr_array], layers: Tensor, means: Tensor
    ) -> scipy.sparse.csr_array:
        """The derivative of `means` in `layers`, of which they are the certainty equivalents."""
        own, slopes = self.preferences, []

        def diagonal(x: Tensor) -> scipy.sparse.dia_array:
            return scipy.sparse.diags_array(x.detach().numpy())

        for P, v, w in zip(chances, self._at_twins(layers), self._at_twins(means), strict=True):
            tilted = own.tilted(P, own.to_scale(v), own.to_scale(w))
            slopes.append(diagonal(own.unit(w)) @ tilted @ diagonal(1 / own.unit(v)))
        blocks: list[list] = [
            [x if j == k else None for j in range(len(slopes))] for k, x in enumerate(slopes)
        ]
        for k, distance in enumerate(self._distances(means[0].numel()), 1):
            blocks[k][0] = diagonal(1 / distance) @ (slopes[k] - slopes[0])
        return scipy.sparse.block_array(blocks, format="csr")


def _later(seen: Prospect, read: Tensor) -> Tensor:
    """Each outcome's value, from what was read at its neighbours on the other grids."""
    return (read if seen.ahead.weight is None else weighted(seen.ahead.weight, read)).sum(0)
