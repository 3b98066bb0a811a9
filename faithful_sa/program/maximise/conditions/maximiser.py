"""The first-order conditions as a `Maximiser`: the choices at all cells, and between them."""

import ctypes
import math
import sys
from collections.abc import Iterator
from functools import cached_property
from typing import Self

import scipy.sparse
import torch
from torch import Tensor

from faithful_sa.program.continuation.base import Continuation
from faithful_sa.program.continuation.cells import steps_below
from faithful_sa.program.continuation.spline import ALL, Spline
from faithful_sa.program.grid.grid import PIECE
from faithful_sa.program.maximise.base import BestChoices, Maximiser, Maximum
from faithful_sa.program.maximise.conditions.choices import REASONS, Choices, Reader
from faithful_sa.program.maximise.conditions.problem import Conditions, Effort
from faithful_sa.program.maximise.continuous import ContinuousMaximum
from faithful_sa.program.model.lottery import summed
from faithful_sa.program.model.points import Points, ravelled, size

# A solver refines these choices again at its next step. A choice between two similar assets
# magnifies any error in their slopes, so with several states it needs more care.
_ROUGH, _ON_THE_WAY, _WITH_SEVERAL_STATES = Effort(0.1, 6, True), Effort(0.02, 12), Effort(1e-3, 20)
_GRAPH_COST = 2  # pieces are this much smaller than usual, since autograd keeps all their arrays
# The outcomes in a piece that get the check's closer look, and the fewest rows.
_SAMPLED_OUTCOMES, _FEWEST_SAMPLED = 256, 6
_SLOPE_ERROR = 1e-4  # the relative error of a slope that the search has measured


class FirstOrderConditions(Maximiser):
    """The method for continuous choices in any model that autograd can differentiate.

    Args:
        iterating: whether it serves a solver that refines the choices along with w. Then only a
            thorough maximum is solved in full.
    """

    name = "the first-order conditions"
    note = "A search has checked them."
    takes_all_periods = True
    continuation: Spline

    def __init__(self, continuation: Spline, iterating: bool = False) -> None:
        super().__init__(continuation)
        self._iterating = iterating

    @classmethod
    def handles(cls, continuation: Continuation) -> bool:
        return isinstance(continuation, Spline)

    def require_applicable(self) -> None:
        spline = self.continuation
        first = spline.on_knots(spline.grid.rows(torch.arange(1), spline.grid.cells))
        rows = spline.choices.repeated(first)
        w = Reader.of(spline, torch.ones(spline.shape, dtype=torch.float64))
        Conditions(spline, rows, w.field).solved(_middle(spline, len(rows)), Effort(math.inf))

    def maximise(
        self, w: Tensor, near: Maximum | None = None, *, thorough: bool = True, precise: bool = True
    ) -> "ConditionsMaximum":
        if not isinstance(near, ConditionsMaximum):
            return self.from_start(w, None, thorough=thorough, precise=precise)
        near.shrink()
        if near.grid.cells != self.continuation.grid.cells:
            start = torch.cat([near.cube_at(states) for states, _ in self._pieces], 1)
            return self.from_start(w, start, thorough=thorough, precise=precise)
        return self.from_start(w, near.cube, near, thorough=thorough, precise=precise)

    def from_start(
        self,
        w: Tensor,
        cube: Tensor | None,
        near: "ConditionsMaximum | None" = None,
        *,
        thorough: bool = True,
        precise: bool = True,
    ) -> "ConditionsMaximum":
        """Return `maximise`, from a guess of `ConditionsMaximum.cube` or from the cube's centre.

        The states that `near` has left to the search stay with it, unless this is `thorough`.
        """
        spline, parts = self.continuation, []
        reader = Reader.of(spline, w, coupled=precise or thorough)
        sample = None  # unless w is concave, all rows get the closer look
        if thorough and is_concave(spline, w):
            sample = max(_SAMPLED_OUTCOMES // spline.cost, _FEWEST_SAMPLED)
        lengths = [len(rows) for _, rows in self._pieces]
        starts = (_middle(spline, sum(lengths)) if cube is None else cube).split(lengths, 1)
        for number, (states, rows) in enumerate(self._pieces):
            earlier = None if near is None else near.parts[number]
            parts.append(
                part := Choices(spline, states, rows, reader, self._iterating and len(lengths) == 1)
            )
            if thorough:
                searched = None if earlier is None else earlier.searched
                part.find_and_check(starts[number], sample or len(rows), searched)
            else:
                part.find(starts[number], self._effort(precise), earlier)
        return ConditionsMaximum(spline, reader, parts)

    def announcement(self, reason: str | None) -> str:
        why = f", since {reason}" if reason else ""
        return (
            f"The first-order conditions are solved by autograd{why}. A search checks the answer, "
            "and takes over at any state where it does better."
        )

    def _effort(self, precise: bool) -> Effort:
        if precise and not self._iterating:
            return Effort()
        if len(self.continuation.sloped) > 1:
            effort = _WITH_SEVERAL_STATES._replace(is_rough=not precise)
        else:
            effort = _ON_THE_WAY if precise else _ROUGH
        # A search over several choices is too dear for a w that is about to change.
        return effort._replace(may_search=self.continuation.intervals.dimension == 1)

    @cached_property
    def _pieces(self) -> list[tuple[Points, Points]]:
        """The cells in pieces: as states at the knots, and with each listed choice too."""
        spline = self.continuation
        return [(states, spline.choices.repeated(states)) for states in _states(spline)]


class ConditionsMaximum(ContinuousMaximum):
    """The choices at all cells.

    Attributes:
        parts: those of each piece of the cells, in order.
    """

    def __init__(self, spline: Spline, w: Reader, parts: list[Choices]) -> None:
        super().__init__(spline)
        self._w, self.parts = w, parts

    @cached_property
    def cube(self) -> Tensor:
        """The choices on the unit cube, with a column for each cell and each listed choice."""
        return torch.cat([part.cube for part in self.parts], 1)

    @property
    def measures_slopes(self) -> bool:
        return any(part.searched is not None for part in self.parts)

    def exceptions(self) -> tuple[int, str | None]:
        searched = [part for part in self.parts if part.searched is not None]
        if not searched:
            return 0, None
        count = sum(len(part.searched.states) for part in searched if part.searched)
        first = searched[0].searched
        assert first is not None
        example = searched[0].states.take(first.states[:1]).described()
        return count, f"{REASONS[first.reasons[0]]} (for example at {example})"

    def shrink(self) -> None:
        """Free the tables through which w was read, if they are large. They are made again on use.

        They take several times the memory of the choices themselves.
        """
        if len(self.parts) > 1:
            with self._grad_mode():
                self._w = Reader.of(self.spline, self._w.field.w.layers, self._w.field.coupled)
            self.parts = [part.reading(self._w, part.states) for part in self.parts]
            vars(self).pop("cube", None)
        if size(self.grid.cells) > PIECE:
            _return_free_memory()

    def cube_at(self, states: Points) -> Tensor:
        """Return `cube` at any states, by linear interpolation between the knots."""
        spline, cells, count = self.spline, self.grid.cells, self.choices.count
        index = dict.fromkeys(cells, torch.zeros((), dtype=torch.int64)) | states.index
        below, shares = {}, {}
        for name, knots in spline.knots.items():
            knots, x = knots.detach(), states[name].detach()
            below[name] = low = torch.as_tensor(steps_below(knots.numpy(), x.numpy()))
            shares[name] = ((x - knots.take(low)) / knots.diff().take(low)).clamp(0, 1)
        table = self.cube.view(len(self.cube), -1, count)

        def interpolated(index: dict[str, Tensor], names: list[str]) -> Tensor:
            if not names:
                return table.index_select(1, ravelled(index, cells).expand(states.shape))
            name, *others = names
            low, high = (interpolated(index | {name: below[name] + k}, others) for k in (0, 1))
            return low.lerp(high, shares[name].expand(states.shape)[:, None])

        return interpolated(index, list(below)).flatten(1)

    def layers_at(self, rows: Points) -> Tensor:
        return self._choices_at(rows, slopes=self.measures_slopes).layers()

    def layers(self, by_node: bool) -> Tensor:
        with self._grad_mode():
            if not by_node or self.grid.cells == self.grid.nodes:
                return torch.cat([part.layers() for part in self._parts()], 1)
            total = torch.zeros(self.spline.layers, size(self.grid.nodes), dtype=torch.float64)
            for part in self._parts():
                node = ravelled(part.states.index, self.grid.nodes).expand(part.states.shape)
                total = total.index_add(1, node, part.layers(times_chance=True))
            return total

    def derivative(self, by_node: bool, layers: slice = ALL) -> scipy.sparse.csr_array:
        """With only some `layers`, it is the derivative of those in the same layers of w."""
        axes = self.grid.nodes if by_node else self.grid.cells
        rows, columns = (self.spline.entries(layers, of) for of in (axes, self.grid.nodes))

        def of_part(part: Choices) -> scipy.sparse.csr_array:
            place = ravelled(part.states.index, axes).expand(part.states.shape)
            matrix = part.derivative(place, size(axes), by_node, layers)
            return matrix if layers == ALL else matrix[rows, columns]

        return summed(map(of_part, self.parts))

    def choice_derivative(self) -> list[scipy.sparse.csr_array]:
        """Return, for each interval, the derivative in the flat w of its level.

        Each has a row for each column of `cube`, which is 0 where the search made the choice.
        """
        parts = [(part.choice_derivative(), len(part.root.solved)) for part in self.parts]
        return [
            scipy.sparse.vstack([x[k * rows : (k + 1) * rows] for x, rows in parts], "csr")
            for k in range(len(self.cube))
        ]

    def _at(self, rows: Points) -> BestChoices:
        return self._choices_at(rows).best()

    def _on_grid(self) -> BestChoices:
        best = BestChoices.joined([part.best() for part in self._parts()])
        if not self.spline.moved:
            return best
        # The choices at a knot that was moved are not those at the grid's own point.
        cells, values = self.grid.cells, self.spline.model.values
        every = self.grid.rows(torch.arange(size(cells)), cells)
        moved = torch.zeros(len(every), dtype=torch.bool)
        for name, knots in self.spline.knots.items():
            moved |= (knots != values[name])[every.index[name]]
        places = moved.nonzero()[:, 0]
        return best.put(places, self.at(every.take(places)))

    def _again(self, w: Tensor) -> Self:
        return type(self)(self.spline, Reader.of(self.spline, w, self._w.field.coupled), self.parts)

    def _parts(self) -> Iterator[Choices]:
        """Yield the parts, with gradients of their own if autograd records."""
        if not torch.is_grad_enabled():
            return iter(self.parts)
        pairs = zip(self.parts, _states(self.spline), strict=True)
        return (part.reading(self._w, states) for part, states in pairs)

    def _choices_at(self, states: Points, slopes: bool = False) -> Choices:
        """Solve the conditions from the choices at the knots nearby, and check the result."""
        spline = self.spline
        with torch.no_grad():
            rows = spline.choices.repeated(states.with_known({}))
            found = Choices(spline, states.with_known({}), rows, self._w)
            # Where the knots showed nothing amiss, a comparison with the ends is enough.
            sample = 0 if self._is_concave and not self.measures_slopes else len(rows)
            found.find_and_check(self.cube_at(states), sample, slopes=slopes)
        return found.reading(self._w, states) if torch.is_grad_enabled() else found

    @cached_property
    def _is_concave(self) -> bool:
        return is_concave(self.spline, self._w.field.w.layers)


def is_concave(spline: Spline, layers: Tensor) -> bool:
    """Return whether w's slope along each sloped state never rises along that state."""
    for name, slopes in zip(spline.sloped, layers.detach().view(spline.shape)[1:], strict=True):
        along = slopes.movedim(list(spline.grid.nodes).index(name), -1)
        if (along.diff() > _SLOPE_ERROR * along[..., 1:].abs()).any():
            return False
    return True


def _return_free_memory() -> None:
    """The GNU C library keeps the gaps between the pieces' arrays, unless it is asked not to."""
    if sys.platform == "linux" and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None)):
        trim(0)


def _states(spline: Spline) -> Iterator[Points]:
    return spline.rows(spline.grid.cells, _GRAPH_COST * spline.choices.count * spline.cost)


def _middle(spline: Spline, rows: int) -> Tensor:
    return spline.intervals.middle[:, None].expand(-1, rows)
