"""E for a table, as a sum over all outcomes. It goes from v to w in three steps:

    V(x, z) = Σ φ(ξ) v(x, z, ξ)         `over_shocks`: the value of each node
    u(x, z) = Σ P(z, z′) V(x, z′)       `over_chains`: its expectation a period earlier
    w       = [second move] u           `after_choice`

z stands for the Markov states, with the matrix P, and x for the other states. Together they are a
node. ξ stands for the shocks, with probabilities φ, and a node with its shocks is a cell. The
second move is the part of the transition that comes after w: see `grid/factorisation.py`.

Under recursive preferences each sum is a certainty equivalent. V and u are then on the preferences'
scale, while v and w are as the user sees them.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.core.equation import Scaled, Unformed
from faithful_sa.markov.kernel import Kernel
from faithful_sa.program.continuation.base import OnGrid
from faithful_sa.program.expectation.base import Expectation
from faithful_sa.program.expectation.terminal import terminal_outcomes
from faithful_sa.program.expectation.transition import Product, Transition
from faithful_sa.program.grid.chains import exogenous_matrix, next_period
from faithful_sa.program.grid.grid import NODE, Piece
from faithful_sa.program.model.distributions import Finite
from faithful_sa.program.model.lottery import Lottery, summed
from faithful_sa.program.model.points import Points, ravelled, size
from faithful_sa.program.preferences import Preferences
from faithful_sa.solvers.derivatives.products import pull

_MOST_KEPT = 2**21  # up to this many outcomes of the second move are kept from one use to the next
_MOST_FORMED = 2**16  # up to this many entries, a tilted derivative is formed as a matrix


class Part(NamedTuple):
    """A piece of w, with its lottery over u, and any reward that is averaged in it."""

    piece: Piece
    lottery: Lottery
    reward: Tensor | None


class Summed(Expectation):
    """The expectation as an exact sum, under the model's own preferences unless it is given others.

    It caches what the user's functions gave. Their parameters may change between two calls of
    `solve` or `means`, so each call makes a new one.

    Attributes:
        split: the `Factorisation`, which says what lies before and after w.
    """

    def __init__(self, continuation: OnGrid, preferences: Preferences | None = None) -> None:
        self.continuation, self.preferences = continuation, preferences or continuation.preferences
        self.grid, self.split, self.model = (
            continuation.grid,
            continuation.split,
            continuation.model,
        )
        self._given_preferences = preferences
        self.axes = self.grid.live(self.split.axes)
        self._parts: dict[bool, list[Part]] = {}  # with gradients, and without

    def moved_to(self, continuation: OnGrid) -> Self:
        """Return the expectation for another period. It shares the cache, unless t matters."""
        other = type(self)(continuation, self._given_preferences)
        timeless = not self.split.late_reward and "t" not in self.split.second.taken
        if timeless and self.grid.fixed:
            other._parts = self._parts  # noqa: SLF001
            if "_as_matrix" in vars(self):
                other._as_matrix = self._as_matrix  # noqa: SLF001
        return other

    def of(self, maximum: Any) -> Tensor:
        """Return V, the value of each node."""
        return self.over_shocks(maximum.grid_values())

    def encode(self, v: Tensor) -> Tensor:
        """Return the flat w, from v at the cells."""
        return self.after_choice(self.over_chains(self.over_shocks(v)))

    def over_shocks(self, v: Tensor) -> Tensor:
        """Return V, which is 0 at an impossible node, from v at the cells.

        Under additive preferences, v may have been averaged over the continuous shocks already.
        """
        grid = self.grid
        if not self.preferences.additive:
            return grid.unpacked(self._certainty_equivalent(self.preferences.to_scale(v)))
        if v.ndim > len(grid.packed_axes):
            v = grid.without_draws(v)
        if not any(name in self.model.chances for name in grid.shocks):
            # No probability depends on the state, so each product sums out the last shock's axis.
            for law in reversed(self.model.shocks.values()):
                v = v @ law.weights if isinstance(law, Finite) else v
            return grid.unpacked(v)
        terms = v.new_empty(v.shape)
        for piece, points in grid.pieces(grid.packed_axes, max(grid.shocks.values())):
            terms[piece] = v[piece] * grid.chance(points)
        return grid.unpacked(terms.flatten(-len(grid.shocks)).sum(-1))

    def over_chains(self, values: Tensor) -> Tensor:
        """Return the flat u from V. On a grid with all the periods, the terminal value follows."""
        return self._next_period(values, self.terminal() if self.grid.has_periods else 0.0)

    def terminal(self) -> Tensor:
        """Return V after the last period, with 0 in place of any value that is not a valid number.

        The choices that can lead to such a value are ruled out by `Factorisation.doomed` instead.
        """
        values, chances = terminal_outcomes(self.grid)
        valid = self.preferences.values.holds(values) & values.isfinite()
        x = self.preferences.to_scale(values).where(valid, 0)
        return self.preferences.mean(x, chances, -1)

    def after_choice(self, u: Tensor) -> Tensor:
        """Return the flat w."""
        if not self.preferences.additive:  # all that follows the choice is then in the first move
            return self.preferences.from_scale(u)
        if not torch.is_grad_enabled() and self._as_matrix is not None:
            return self._as_matrix(u)
        w = u.new_empty(tuple(self.axes.values()))
        for piece, lottery, reward in self.parts():
            w[piece] = lottery(u) if reward is None else lottery(u) + reward
        return w.view(-1)

    def linearised(self, maximum: Any, values: Tensor) -> Scaled | Unformed:
        """Return the derivative of the next u in this u, under these choices with V = `values`."""
        if self.preferences.additive:
            return Transition(maximum, self.split.whole).jacobian()
        return self._tilted_jacobian(maximum)

    def parts(self) -> Iterable[Part]:
        """Return the second move, in pieces."""
        if size(self.axes) * self.split.second.cost(self.grid) > _MOST_KEPT:
            return self._made_parts()
        recording = torch.is_grad_enabled()
        if recording not in self._parts:
            self._parts[recording] = list(self._made_parts())
        return self._parts[recording]

    def late_reward(self, points: Points) -> Tensor:
        """Return the reward at points of w, and 0 where they are infeasible."""
        period = self.grid.period
        reward = period.reward(points)
        if (feasible := period.feasible(points)) is not None:
            reward = torch.where(feasible, reward, 0)
        if not reward.isfinite().all():
            period.require_numbers(points)
            place = points.first(~reward.isfinite()).described()
            raise ValueError(f"reward is −inf at {place}. With continuous noise, use feasible.")
        return reward

    def _next_period(self, values: Tensor, after_last: Tensor | float) -> Tensor:
        def average(P: Kernel, x: Tensor) -> Tensor:
            return self.preferences.expect(x, P.expect, -1)

        return next_period(self.grid, values, after_last, average)

    def _certainty_equivalent(self, x: Tensor) -> Tensor:
        """Average x over all shocks at once, continuous ones included."""
        grid = self.grid
        count = len(grid.shocks) + bool(grid.drawn)
        if not count:
            return x
        # The probabilities vary only along the shocks, and the variables that their weights take.
        taken = {NODE, *grid.among(self.model.behind(self.model.shocks))}
        axes = {name: length if name in taken else 1 for name, length in grid.cells.items()}
        chance = x.new_empty(tuple(axes.values()))
        for piece, points in grid.pieces(axes, max(grid.shocks.values(), default=1)):
            chance[piece] = grid.chance(points)
        return self.preferences.mean(x.flatten(-count), chance.flatten(-count), -1)

    def _made_parts(self) -> Iterator[Part]:
        grid, move, late = self.grid, self.split.second, self.split.late_reward
        cost = max(move.cost(grid), grid.period.outcomes(self.model.reward.names) if late else 1)
        for piece, points in grid.pieces(self.axes, cost):
            reward = self.late_reward(points) if late else None
            yield Part(piece, _finite(move.lottery(grid, points)), reward)

    @cached_property
    def _as_matrix(self) -> Callable[[Tensor], Tensor] | None:
        """The second move as one sparse matrix, if it has many outcomes and that is small enough.

        Many outcomes of noise reach the same few nodes, so their weights are added up once. The
        same matrix serves each value of the axes that the move only carries along. For example,
        if a′ = a + noise and z stays as it is, the matrix goes from a′ to a, and z is carried.
        """
        grid, move = self.grid, self.split.second
        # Interpolation alone has two outcomes, for which a lottery is as fast as a matrix.
        many_outcomes = move.noise or any(law.outcomes > 2 for law in move.laws)
        if not many_outcomes or self.split.late_reward:
            return None
        nodes = grid.live(move.target)
        # The states that the move copies from an axis of w. One that nothing reads is carried.
        kept = {name: axis for name in nodes if isinstance(axis := move.sources[name], str)}
        carried = {name: axis for name, axis in kept.items() if axis not in move.taken}
        columns = {name: n for name, n in nodes.items() if name not in carried}
        rows = {name: n for name, n in self.axes.items() if name not in carried.values()}
        if size(rows) * min(move.cost(grid), size(columns)) > _MOST_KEPT:
            return None
        shape, one = (size(rows), size(columns)), torch.ones((), dtype=torch.float64)
        matrix = scipy.sparse.csr_array(shape)
        for _, points in grid.pieces(rows, move.cost(grid)):
            lottery = _finite(replace(move, target=columns).lottery(grid, points))
            matrix = matrix + lottery.matrix(ravelled(points.index, rows), one, shape)
        # u is permuted to (columns, carried), and the product from (rows, carried) to w's order.
        read = [list(nodes).index(name) for name in (*columns, *carried)]
        written = [*rows, *carried.values()]
        lengths, order = [self.axes[n] for n in written], [written.index(n) for n in self.axes]

        def apply(u: Tensor) -> Tensor:
            table = u.detach().view(tuple(nodes.values())).permute(read).reshape(shape[1], -1)
            return torch.from_numpy(matrix @ table.numpy()).view(lengths).permute(order).reshape(-1)

        return apply

    def _tilted_jacobian(self, maximum: Any) -> Scaled | Product:
        """Return the derivative P̃ M, where M = ∂V/∂u under these choices, and P̃ = ∂(next u)/∂V.

        A certainty equivalent's derivative is a mean under tilted probabilities, hence P̃.
        """
        grid, nodes = self.grid, size(self.grid.nodes)
        with torch.enable_grad():
            v = maximum.best.value.detach().requires_grad_()
            values = self.over_shocks(v)
            cell_weights = pull(values.sum(), v)  # each cell feeds one node, so a sum loses nothing
            values = values.detach().requires_grad_()
            image = self.over_chains(values)

        def part(chosen: Points, share: Tensor) -> scipy.sparse.csr_array:
            weight = share * cell_weights.take(ravelled(chosen.index, grid.cells))
            lottery = self.continuation.options(chosen).derivative(maximum.w)
            return lottery.matrix(ravelled(chosen.index, grid.nodes), weight, (nodes, nodes))

        with torch.no_grad():
            M = summed(part(chosen, share) for chosen, share in maximum.taken())
        # So far M is the derivative in w, and each column is now multiplied by its dw/du.
        M.data *= self.preferences.unit(maximum.w).detach().numpy()[M.indices]
        outcomes = math.prod(P.shape[0] for P in grid.period.chains.values())
        if outcomes == 1 or outcomes * M.nnz <= _MOST_FORMED:
            P = self.preferences.tilted(exogenous_matrix(grid), values, image)
            return Scaled(1, (P @ M).tocsr().sorted_indices())
        with torch.enable_grad():
            seed = torch.zeros_like(image, requires_grad=True)
            transposed = pull(image, values, seed, graph=True)  # P̃ᵀ seed, whose own slope is P̃

        def times(d: np.ndarray) -> np.ndarray:
            return pull(transposed, seed, torch.from_numpy(M @ d).view(values.shape)).numpy()

        def transposed_times(d: np.ndarray) -> np.ndarray:
            return M.T @ pull(image, values, torch.from_numpy(d)).reshape(-1).numpy()

        return Product(times, transposed_times)


def _finite(lottery: Lottery) -> Lottery:
    """No feasible choice leads to an entry of w whose next state is NaN, so any number will do."""
    if lottery.weight is None:
        return lottery
    return Lottery(lottery.place, lottery.weight.nan_to_num(0, 0, 0))
