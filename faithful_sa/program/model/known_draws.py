"""One path's random numbers, all drawn in advance, and the states that they alone decide."""

from bisect import bisect_right
from functools import cache

import numpy as np
import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.markov.kernel import Kernel, matrix_of
from faithful_sa.program.model.motion import Chances, Rule
from faithful_sa.program.model.points import Points
from faithful_sa.program.model.random_streams import Draws
from faithful_sa.program.model.stepping import Stepper, draws_at

# The endogenous states of one period. Thousands of lists would keep the garbage collector busy.
Row = tuple[float, ...]


class KnownPath:
    """What is known of a path before any choice is made, from the row `start` on.

    The *endogenous* states are those that a function moves. A `Row` of them has
    first the position of each state that is `on_grid`, and then the value of each that is not.

    Attributes:
        draws: those of each period.
        earlier: those of the period before each, which decide its shocks.
        exogenous: the positions of `t` and of each state with a Markov matrix, in each period.
    """

    def __init__(self, stepper: Stepper, start: Points, draws: Draws) -> None:
        """`draws` has a row for the period before `start`, and then one for each period."""
        self.stepper, period = stepper, stepper.period
        self.model = model = period.model
        self.draws, self.earlier = draws_at(draws, slice(1, None)), draws_at(draws, slice(-1))
        self.periods = len(next(iter(self.draws.values())))
        laws = {name: law for name, law in period.laws.items() if isinstance(law, Rule | Chances)}
        self.off_grid = [n for n, law in laws.items() if isinstance(law, Rule) and law.grid is None]
        self.on_grid = [name for name in laws if name not in self.off_grid]
        self.exogenous = {
            name: _chain_path(kernel, int(start.index[name]), self.draws[name])
            for name, kernel in period.chains.items()
        }
        if model.horizon is not None:
            self.exogenous["t"] = int(start.index["t"]) + torch.arange(self.periods)

    def states(self, periods: Tensor, endogenous: Tensor) -> Points:
        """Return all states in these periods, given a row of the endogenous ones for each."""
        index = {name: path[periods] for name, path in self.exogenous.items()}
        columns = dict(zip(self.on_grid + self.off_grid, endogenous.T.contiguous(), strict=True))
        index |= {name: columns[name].long() for name in self.on_grid}
        values = {name: columns[name] for name in self.off_grid}
        return Points(self.model, index, values, (len(periods),))

    def decide(self, periods: Tensor, endogenous: Tensor) -> tuple[Points, Draws]:
        """Return those rows with their shocks, choices and noise, and the draws of each."""
        stepper, draws = self.stepper, draws_at(self.draws, periods)
        states = self.states(periods, endogenous)
        seen = stepper.period.drawn(states, self.model.shocks, draws_at(self.earlier, periods))
        return stepper.decide(seen, draws), draws

    def endogenous(self, states: Points, rows: int) -> Tensor:
        """Return the endogenous states of some points, with shape (rows, states)."""
        columns = [states.index[name].double() for name in self.on_grid]
        columns += [states[name] for name in self.off_grid]
        table = torch.empty(rows, len(columns), dtype=torch.float64)
        for k, column in enumerate(columns):
            table[:, k] = column
        return table


def _chain_path(kernel: Kernel, position: int, uniforms: Tensor) -> Tensor:
    """Return a Markov chain's position in each period, by inverting its rows' distributions."""
    matrix = matrix_of(kernel)
    sparse = scipy.sparse.csr_array(matrix.numpy() if isinstance(matrix, Tensor) else matrix)

    @cache
    def row(position: int) -> tuple[list[float], list[int]]:
        entries = slice(sparse.indptr[position], sparse.indptr[position + 1])
        return sparse.data[entries].cumsum()[:-1].tolist(), sparse.indices[entries].tolist()

    path = np.empty(len(uniforms), np.int64)
    for period, uniform in enumerate(uniforms.numpy().data):
        path[period] = position
        cumulative, targets = row(position)
        position = targets[bisect_right(cumulative, uniform)]
    return torch.from_numpy(path)
