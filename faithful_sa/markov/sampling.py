"""Draws from the rows of a stochastic matrix.

Probabilities are turned into integers first, so that no rounding can pick a state out of range or
one of probability zero. Independent draws use alias tables; stratified ones need the inverse
distribution function.
"""

from collections.abc import Callable
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise

# Draws a next state for each of the rows that it was made for: shape (draws, *rows.shape).
Sampler: TypeAlias = Callable[[Noise], Tensor]

_ALIAS_BITS = 31  # an alias draw is one int32: the distribution function is right to 2⁻³²
_ALIAS_WIDTH = 4096  # beyond it, too few of those bits are left for each state
_ALIAS_PADDING = 4  # cells for each stored entry, at most, where short rows are padded to the width
_SIGN_BIT = 31  # of an int32
# A key of the inverse distribution function is an int64: the row, and then the bits of a float64's
# fraction, as far as they fit.
_FRACTION_BITS, _KEY_BITS = 52, 62
_BELOW_ONE = 1 - 2**-53  # the nearest that a float64 comes to 1 from below
# A guide table spares most draws the search. It has so many cells for each state, and in all.
_GUIDE_CELLS_PER_STATE, _GUIDE_CELLS = 16, 2**22


class Alias(NamedTuple):
    """Walker's tables. A draw picks a place in its row, and `columns` gives the state there."""

    cells: np.ndarray  # `width` for each row: a threshold in the high bits, place xor alias below
    width: int
    starts: np.ndarray  # where each row begins among the stored entries
    columns: np.ndarray | None  # None if the matrix is dense, so that a place is a state


class RowTables:
    """Tables for a matrix in compressed rows. `columns` is None if the matrix is dense."""

    def __init__(self, starts: np.ndarray, values: np.ndarray, columns: np.ndarray | None) -> None:
        self._starts, self._values = starts.astype(np.int64), values
        self._lengths = np.diff(self._starts)
        self._rows = len(self._lengths)
        self._columns = columns
        self._width = 1 << int(self._lengths.max() - 1).bit_length()
        self._bits = min(_FRACTION_BITS, _KEY_BITS - self._rows.bit_length())

    def quantile(self, rows: Tensor, u: Tensor) -> Tensor:
        """Return, for each of `rows`, the first state whose cumulative probability exceeds u."""
        guide, cells = self._guide
        level, row = np.minimum(u.numpy(), _BELOW_ONE), rows.numpy().astype(np.int64)
        state = _take(guide, (level * cells).astype(np.int64) + row * cells)
        # Only a cell that holds the edge between two states needs a search.
        unsure = np.flatnonzero(state < 0)
        row = row.reshape(-1)[unsure % row.size]
        key = (row << self._bits) + (level.reshape(-1)[unsure] * 2.0**self._bits).astype(np.int64)
        state.reshape(-1)[unsure] = self._state(row, self._keys.searchsorted(key, side="right"))
        return torch.from_numpy(state)

    def _state(self, row: np.ndarray, position: np.ndarray) -> np.ndarray:
        """Return the state of the stored entry at each `position`, which lies in that `row`."""
        if self._columns is None:
            return position - self._starts[row]
        return self._columns[position]

    def _masses(self, bits: int) -> np.ndarray:
        """Return integer masses that sum to 2^bits in each row, by rounding its cumulative sums."""
        fine = np.rint(self._values * 2.0**self._bits).astype(np.int64).cumsum()
        ends = fine[self._starts[1:] - 1]
        before = np.concatenate([[0], ends[:-1]])
        share = (fine - before.repeat(self._lengths)) / (ends - before).repeat(self._lengths)
        level = np.rint(share * 2.0**bits).astype(np.int64)
        level += (np.arange(self._rows) << bits).repeat(self._lengths)
        return np.diff(level, prepend=0)

    @cached_property
    def _keys(self) -> np.ndarray:
        """All rows' distribution functions end to end: row r runs from r·2^bits to (r+1)·2^bits."""
        return self._masses(self._bits).cumsum()

    @cached_property
    def _guide(self) -> tuple[np.ndarray, int]:
        """For equal cells of [0, 1) in each row: the cell's one state, or −1 if it has several."""
        cells = min(_GUIDE_CELLS_PER_STATE * self._width, max(_GUIDE_CELLS // self._rows, 1))
        bits = cells.bit_length() - 1
        shift = self._bits - bits
        # State j fills the cells from the ceiling of its lower edge to that of its upper edge.
        filled = np.diff(-(-self._keys >> shift), prepend=0)
        row = np.arange(self._rows).repeat(self._lengths)
        guide = self._state(row, np.arange(len(row))).astype(np.int32).repeat(filled)
        inside = self._keys[self._keys & ((1 << shift) - 1) != 0]
        guide[inside >> shift] = -1
        return guide, 1 << bits

    @cached_property
    def alias(self) -> Alias | None:
        """The alias tables, or None if the rows are too long or too uneven for them."""
        width = self._width
        most_cells = min(_ALIAS_PADDING * len(self._values), np.iinfo(np.int32).max)
        if width > _ALIAS_WIDTH or self._rows * width > most_cells:
            return None
        capacity = 2**_ALIAS_BITS // width
        mass = np.zeros(self._rows * width, np.int64)
        mass[(np.arange(width) < self._lengths[:, None]).ravel()] = self._masses(_ALIAS_BITS)
        # Walker's tables without a loop. Lay all deficits end to end, and all excesses likewise.
        # A light cell is filled by the heavy cell in whose excess its deficit begins. That may
        # overdraw the heavy cell, which the next heavy cell then fills.
        light, heavy = np.flatnonzero(mass < capacity), np.flatnonzero(mass > capacity)
        deficits = np.concatenate([[0], (capacity - mass[light]).cumsum()])
        excesses = (mass[heavy] - capacity).cumsum()
        alias = np.arange(len(mass))
        alias[light] = heavy[excesses.searchsorted(deficits[:-1], side="right")]
        alias[heavy] = np.roll(heavy, -1)
        mass[heavy] = capacity - (deficits[deficits.searchsorted(excesses)] - excesses)
        jump = (alias ^ np.arange(len(mass))) & (width - 1)
        cells = np.where(mass < capacity, mass * width + jump, 0).astype(np.int32)
        return Alias(cells, width, self._starts, self._columns)


class RowSampler:
    """Draws from the given rows of one stored matrix."""

    def __init__(self, tables: RowTables, rows: Tensor) -> None:
        self._tables, self._rows = tables, rows

    def __call__(self, noise: Noise) -> Tensor:
        if noise.stratified or self.alias is None:
            return self._tables.quantile(self._rows, noise.uniforms(self._rows.shape))
        alias, first_cell, first_entry = self.alias
        place = _alias_draw(alias, first_cell, noise.bits(self._rows.shape))
        return torch.from_numpy(
            place if alias.columns is None else _take(alias.columns, place + first_entry)
        )

    @cached_property
    def alias(self) -> tuple[Alias, np.ndarray, np.ndarray] | None:
        """The alias tables, and where each of the rows begins among their cells and entries."""
        if (alias := self._tables.alias) is None:
            return None
        return alias, (self._rows * alias.width).int().numpy(), alias.starts[self._rows.numpy()]


def _alias_draw(alias: Alias, first: np.ndarray, bits: np.ndarray) -> np.ndarray:
    """Return each draw's place in its row. The low `bits` pick a cell, and the rest a side."""
    # Bit operations in place stand in for `where`, which is slower than all of them together.
    low = alias.width - 1
    place = bits & low
    cell = _take(alias.cells, place + first)
    bits &= 2**_ALIAS_BITS - 1
    bits |= low
    bits -= cell
    bits >>= _SIGN_BIT  # all ones if the draw is under the threshold, and so stays in its place
    cell &= np.invert(bits, out=bits)
    cell &= low
    place ^= cell
    return place


def _take(table: np.ndarray, index: np.ndarray) -> np.ndarray:
    # torch's gather takes int32 indices as they are, where NumPy's would convert them.
    taken = torch.from_numpy(table).index_select(0, torch.from_numpy(index.reshape(-1)))
    return taken.numpy().reshape(index.shape)
