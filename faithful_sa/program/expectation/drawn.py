"""E as the mean of some draws, which makes a backward step an unbiased draw of T.

The best choices are made after the draw, at the drawn points alone. All replicas' w lie end to end.
"""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.base import Options
from faithful_sa.program.continuation.spline import FEWEST_ROWS
from faithful_sa.program.expectation.base import Expectation
from faithful_sa.program.expectation.scale import Scale
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.listed import ListedMaximum
from faithful_sa.program.maximise.pointwise import PointwiseMaximum, row_cost
from faithful_sa.program.model.points import Points
from faithful_sa.program.numerics import weighted


@dataclass(eq=False)
class Drawn(Expectation):
    """Some draws for each entry of w. Its means are those of the iterate y on the `scale`."""

    replicas: int
    scale: Scale

    @abstractmethod
    def linearised(self, maximum: object) -> tuple[Tensor, scipy.sparse.csr_array]:
        """Return each draw of the flat y, and the derivative of their sum in y.

        The draws are on a first axis. The derivative holds the choices still.
        """


@dataclass(eq=False)
class DrawnOptions(Drawn):
    """Draws for a table. `weight` and `reward` are as in `Arrival`.

    Attributes:
        options: those of every choice at each drawn point, which read its own replica's w.
    """

    weight: Tensor
    reward: Tensor | None
    options: Options

    def of(self, maximum: ListedMaximum) -> Tensor:
        y = self.scale.iterate(self._arrived(maximum.value_of(self.options)))
        return y[0] if len(y) == 1 else y.mean(0)

    def linearised(self, maximum: object) -> tuple[Tensor, scipy.sparse.csr_array]:
        assert isinstance(maximum, ListedMaximum)
        choices, w = maximum.choices, maximum.w
        q, dim = self.options.values(w), choices.dim(self.options.points)
        v = self._arrived(choices.value(q, dim))
        weight = choices.spread(self.weight * self.scale.slope(v))
        share = weighted(choices.probabilities(q, dim), weight)
        rows = choices.spread(torch.arange(len(w)))
        matrix = self.options.derivative(w).matrix(rows, share, (len(w), len(w)))
        matrix.data /= self.scale.slope(w).numpy()[matrix.indices]
        return self.scale.iterate(v), matrix

    def _arrived(self, v: Tensor) -> Tensor:
        """Return each draw of w, from v at the drawn points."""
        w = v * self.weight
        return self.scale.valid(w if self.reward is None else w.add_(self.reward))


@dataclass(eq=False)
class DrawnRows(Drawn):
    """Draws for a spline. Each is a smooth function along the grid, and comes with its slopes.

    Attributes:
        rows: the drawn states at which a choice is made.
        draw, place: the number of each row's draw, and its place among all replicas' nodes.
        terminal: the part of w that follows a last period, by layer, draw and place.
    """

    rows: Points
    draw: Tensor
    place: Tensor
    terminal: Tensor

    def of(self, maximum: PointwiseMaximum) -> Tensor:
        layers = self.terminal.clone()
        for some in self._pieces(maximum):
            layers[:, self.draw[some], self.place[some]] = maximum.layers_at(self.rows.take(some))
        return self._by_replica(self.scale.iterate_layers(layers).mean(1))

    def linearised(self, maximum: object) -> tuple[Tensor, scipy.sparse.csr_array]:
        assert isinstance(maximum, PointwiseMaximum)
        layers, count = self.terminal.clone(), maximum.w.layers.numel()
        first_of_layer = torch.arange(len(layers))[:, None] * layers.shape[2]
        matrix = scipy.sparse.csr_array((count, count))
        for some in self._pieces(maximum):
            rows, place = self.rows.take(some), self.place[some]
            peaks = maximum.peaks_at(rows)
            layers[:, self.draw[some], place] = drawn = maximum.layers_at(rows, peaks)
            by_row = maximum.derivative_at(rows, peaks, torch.arange(len(rows)), len(rows))
            by_row = (self.scale.at(place).layer_derivative(drawn) @ by_row).tocoo()
            target = (first_of_layer + place).view(-1).numpy()[by_row.row]
            matrix += scipy.sparse.csr_array((by_row.data, (target, by_row.col)), matrix.shape)
        matrix = matrix @ self.scale.layer_derivative(maximum.w.layers, inverse=True)
        order = self._by_replica(torch.arange(count).view(len(layers), -1))
        draws = self.scale.iterate_layers(layers).transpose(0, 1).flatten(1)
        return draws[:, order], matrix[order.numpy()][:, order.numpy()]

    def _pieces(self, maximum: PointwiseMaximum) -> Sequence[Tensor]:
        if not len(self.place):
            return ()
        at_once = max(PIECE // row_cost(maximum.spline), FEWEST_ROWS)
        return torch.arange(len(self.place)).split(at_once)

    def _by_replica(self, x: Tensor) -> Tensor:
        """Go from (layers, replicas · nodes) to all replicas' w, flat and end to end."""
        return x.view(len(x), self.replicas, -1).transpose(0, 1).reshape(-1)
