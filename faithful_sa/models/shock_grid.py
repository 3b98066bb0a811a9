"""Functions on a grid of persistent states z and transient shocks ξ, which is never formed.

A function is stored without the components that it does not depend on, or computed on demand.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from functools import cached_property, reduce

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.inputs import Array, as_tensor, refuse_entries
from faithful_sa.core.memory import require_memory

_CHUNK = 2**17  # grid points handled at a time
_COPIES = 4  # of a block of values, which an operation on it holds at once


class ShockGrid:
    """The grid, from the sizes of the `persistent` components and the `weights` of each shock."""

    def __init__(self, persistent: Sequence[int], weights: Sequence[Tensor]) -> None:
        self.persistent, self.weights = tuple(persistent), tuple(weights)
        self.transient = tuple(map(len, weights))
        self.shape = (math.prod(self.persistent), math.prod(self.transient))

    def chunks(self, width: int) -> Iterator[Tensor]:
        """Return all z, in groups small enough to hold `width` numbers for each."""
        require_memory(_COPIES * width, f"The {width:,} shocks of one state", "Use fewer points")
        return iter(torch.arange(self.shape[0]).split(max(_CHUNK // width, 1)))

    def flat(self, x: Tensor) -> Tensor:
        """Return x with its axes for the shocks, which may have size 1, as one full axis."""
        shocks = self.transient
        return x.expand(*x.shape[: -len(shocks)], *shocks).flatten(-len(shocks)).contiguous()

    def average(self, x: Tensor) -> Tensor:
        """Return the mean under φ over the last axes, one for each shock. They may have size 1."""
        for weights in reversed(self.weights):
            x = x.squeeze(-1) if x.shape[-1] == 1 else x @ weights.to(x)
        return x


class Field:
    """A function of (z, ξ), from a number, an array or a callable."""

    def __init__(self, value: Array, name: str, grid: ShockGrid, *, negative: bool = True) -> None:
        self._name, self._grid, self._negative = name, grid, negative
        self._function: Callable[[Tensor, Tensor], Array] | None = None
        self.table: Tensor | None = None  # shape (distinct z, *shocks)
        self.shocks = grid.transient  # with 1 for a shock that it does not depend on
        if callable(value):
            self._function = value
            return
        array = self._checked(value, name)
        persistent, self.shocks = self._axes(tuple(array.shape))
        self.table = array.reshape(math.prod(persistent), *self.shocks).contiguous()
        rows = torch.arange(len(self.table)).view(persistent)
        self.row = rows.expand(grid.persistent if rows.ndim > 1 else grid.shape[:1]).reshape(-1)

    def _checked(self, value: Array, name: str) -> Tensor:
        array = as_tensor(value, name)
        if not self._negative:
            refuse_entries(array < 0, array, name, "It must not be negative.")
        return array

    def _axes(self, shape: tuple[int, ...]) -> tuple[tuple[int, ...], tuple[int, ...]]:
        """Return the persistent and the transitory axes that an array of this shape stands for."""
        grid, count = self._grid, len(self._grid.transient)
        Z, E = grid.shape
        if len(shape) == 1 and shape[0] == Z == E > 1:
            raise ValueError(
                f"{self._name} has shape {shape}, which fits both z and ξ. "
                f"Give it shape ({Z}, 1) or (1, {E})."
            )
        full = shape
        if len(shape) < 2:  # a vector goes with the states if it fits them
            full = (Z, 1) if shape == (Z,) else (1, math.prod(shape))

        def fits(*sizes: int) -> bool:
            return len(full) == len(sizes) and all(
                n in (1, m) for n, m in zip(full, sizes, strict=True)
            )

        if fits(Z, E):
            return full[:1], grid.transient if full[1] > 1 else (1,) * count
        if fits(Z, *grid.transient) or fits(*grid.persistent, *grid.transient):
            return full[:-count], full[-count:]
        by_component = grid.persistent + grid.transient
        other = ""
        if len(by_component) > 2:
            other = f", or {by_component} with an axis for each component"
        raise ValueError(
            f"{self._name} must be a number, or have shape (states, shocks) = {(Z, E)}{other}, "
            f"not {shape}. An axis that it does not depend on may have size 1."
        )

    def block(self, z: Tensor) -> Tensor:
        """Return its values in the states z, with shape (len(z), *shocks)."""
        if self.table is not None:
            return self.table.index_select(0, self.row.index_select(0, z))
        return self.at(z[:, None], torch.arange(self._grid.shape[1])).reshape(-1, *self.shocks)

    def at(self, z: Tensor, xi: Tensor) -> Tensor:
        """Return its values at pairs of flat indices z and ξ."""
        if self._function is not None:
            values = self._checked(self._function(z, xi), f"the result of {self._name}")
            shape = torch.broadcast_shapes(z.shape, xi.shape)
            try:
                return values.expand(shape)
            except RuntimeError:
                raise ValueError(
                    f"{self._name}(z, xi) returned shape {tuple(values.shape)}. It must broadcast "
                    f"to {tuple(shape)}, as z and xi do."
                ) from None
        assert self.table is not None
        row, column = self.row.index_select(0, z), self._place.index_select(0, xi)
        place = row * self.table[0].numel() + column
        return self.table.view(-1).index_select(0, place)

    @cached_property
    def _place(self) -> Tensor:
        """For each ξ, its place in a row of the table."""
        require_memory(self._grid.shape[1], "Sampling these shocks", "Use fewer points")
        places = torch.arange(math.prod(self.shocks)).view(self.shocks)
        return places.expand(self._grid.transient).reshape(-1)

    def blocks(self) -> Iterator[Tensor]:
        """Return its values in all states, a few states at a time."""
        return map(self.block, self._grid.chunks(math.prod(self.shocks)))


class SortedPayoff:
    """c ↦ E max{π, c}, over the shocks of π, by a search among its sorted values.

    They are summed from the highest down, so that one which is never chosen costs no digits.
    """

    def __init__(self, payoff: Field, grid: ShockGrid) -> None:
        assert payoff.table is not None
        table = payoff.table.flatten(1)
        require_memory(_COPIES * table.numel(), "Sorting payoff", "Give payoff as a function")
        own = [phi for phi, size in zip(grid.weights, payoff.shocks, strict=True) if size > 1]
        joint = reduce(torch.kron, own, table.new_ones(1))
        # A few rows at a time stay in cache. Memory from NumPy comes in huge pages, and so faster.
        parts = (torch.from_numpy(part).to(table) for part in np.empty((3, *table.shape)))
        self._negated, self._mass, self._gain = parts
        count = max(_CHUNK // _COPIES // table.shape[1], 1)
        for rows in (slice(first, first + count) for first in range(0, len(table), count)):
            order = _argsort(-table[rows].detach().cpu().numpy()).to(table.device)
            values = table[rows].gather(1, order)
            weights = joint.index_select(0, order.view(-1)).view(order.shape)
            self._negated[rows] = -values.detach()
            self._mass[rows], self._gain[rows] = weights.cumsum(1), (weights * values).cumsum(1)
        self._by_row = payoff.row.argsort(stable=True)
        self._by_state = self._by_row.argsort()

    def mean_max(self, c: Tensor) -> Tensor:
        """Return E max{π, c} for each entry of c, which has shape (Z, ...)."""
        negated, mass, gain, by_row, by_state = (
            part.to(c.device)
            for part in (self._negated, self._mass, self._gain, self._by_row, self._by_state)
        )
        grouped = c.index_select(0, by_row).reshape(len(mass), -1).double()
        above = torch.searchsorted(negated, -grouped.detach())
        last, some = (above - 1).clamp(min=0), above > 0
        waiting = mass[:, -1:] - mass.gather(1, last) * some
        mean = (gain.gather(1, last) * some).addcmul(waiting, grouped)
        return mean.to(c).view(c.shape).index_select(0, by_state)


def _argsort(table: np.ndarray) -> Tensor:
    """Return each row's argsort, three times as fast, by putting the index in the last bits.

    Values that agree in all other bits may swap places, which moves no mean beyond rounding.
    `table` is overwritten.
    """
    low = (1 << (table.shape[1] - 1).bit_length()) - 1
    keys = table.view(np.int64)
    keys &= ~low
    keys |= np.arange(table.shape[1])
    keys.view(np.float64).sort()
    keys &= low
    return torch.from_numpy(keys)
