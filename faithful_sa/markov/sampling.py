"""Draws from the rows of a stochastic matrix.

Probabilities are turned into integers first, so that no rounding can pick a state out of range or
one of probability zero. Independent draws use alias tables; stratified ones need the inverse
distribution function.
"""

from collections.abc import Callable
from functools import cached_property
from typing import TypeAlias

import numpy as np
import torch
from torch import Tensor

from faithful_sa.core.noise import Noise

# Draws a next state for each of the rows that it was made for: shape (draws, *rows.shape).
Sampler: TypeAlias = Callable[[Noise], Tensor]

_ALIAS_BITS = 31  # an alias draw is one int32: the distribution function is right to 2⁻³²
_ALIAS_WIDTH = 4096  # beyond it, too few of those bits are left for each state
_GUIDE_CELLS = 2**22


class RowSampler:
    """Tables for a matrix in compressed rows. `columns` is None if the matrix is dense."""

    def __init__(self, starts: np.ndarray, values: np.ndarray, columns: np.ndarray | None) -> None:
        self._starts, self._values = starts.astype(np.int64), values
        self._lengths = np.diff(self._starts)
        self._rows = len(self._lengths)
        self._columns = None if columns is None else torch.from_numpy(columns)
        self._width = 1 << int(self._lengths.max() - 1).bit_length()
        self._bits = min(52, 62 - self._rows.bit_length())

    def sampler(self, rows: Tensor) -> Sampler:
        cells = self._rows * self._width
        compact = self._width <= _ALIAS_WIDTH and cells <= min(4 * len(self._values), 2**31 - 1)
        first = (rows * self._width).int()
        starts = None if self._columns is None else torch.from_numpy(self._starts)[rows].int()

        def draw(noise: Noise) -> Tensor:
            if noise.stratified or not compact:
                return self.quantile(rows, noise.uniforms(rows.shape))
            place = self._alias_draw(first, noise.bits(rows.shape))
            if self._columns is None or starts is None:
                return place
            return _take(self._columns, place.add_(starts))

        return draw

    def quantile(self, rows: Tensor, u: Tensor) -> Tensor:
        """The first state whose cumulative probability exceeds u."""
        guide, cells = self._guide
        u = u.clamp(0, 1 - 2**-53)
        state = _take(guide, (u * cells).long().add_(rows * cells))
        # Only a cell that holds the edge between two states needs a search.
        unsure = np.flatnonzero(state.numpy() < 0)
        row = rows.numpy().reshape(-1)[unsure % rows.numel()].astype(np.int64)
        level = (u.numpy().reshape(-1)[unsure] * 2.0**self._bits).astype(np.int64)
        found = self._keys.searchsorted((row << self._bits) + level, side="right")
        state.numpy().reshape(-1)[unsure] = self._state(row, found)
        return state

    def _state(self, row: np.ndarray, position: np.ndarray) -> np.ndarray:
        if self._columns is None:
            return position - self._starts[row]
        return self._columns.numpy()[position]

    def _masses(self, bits: int) -> np.ndarray:
        """Integer masses that sum to 2^bits in each row, by rounding its distribution function."""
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
    def _guide(self) -> tuple[Tensor, int]:
        """For equal cells of [0, 1) in each row: the cell's one state, or −1 if it has several."""
        bits = min(16 * self._width, max(_GUIDE_CELLS // self._rows, 1)).bit_length() - 1
        shift = self._bits - bits
        # State j fills the cells from the ceiling of its lower edge to that of its upper edge.
        filled = np.diff(-(-self._keys >> shift), prepend=0)
        row = np.arange(self._rows).repeat(self._lengths)
        guide = self._state(row, np.arange(len(row))).astype(np.int32).repeat(filled)
        inside = self._keys[self._keys & ((1 << shift) - 1) != 0]
        guide[inside >> shift] = -1
        return torch.from_numpy(guide), 1 << bits

    @cached_property
    def _alias(self) -> Tensor:
        """One int32 a cell: the threshold in the high bits, and (place xor alias) in the low."""
        width = self._width
        capacity = 2**_ALIAS_BITS // width
        mass = np.zeros((self._rows, width), np.int64)
        mass[np.arange(width) < self._lengths[:, None]] = self._masses(_ALIAS_BITS)
        mass = mass.reshape(-1)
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
        return torch.from_numpy(np.where(mass < capacity, mass * width + jump, 0).astype(np.int32))

    def _alias_draw(self, first: Tensor, bits: Tensor) -> Tensor:
        # Bit operations stand in for torch.where, which is ten times slower than all of them.
        low = self._width - 1
        place = bits & low
        cell = _take(self._alias, place + first)
        level = bits.bitwise_and_(2**_ALIAS_BITS - 1).bitwise_or_(low)
        keep = level.sub_(cell).bitwise_right_shift_(31)  # all ones if level is under the threshold
        return place.bitwise_xor_(keep.bitwise_not_().bitwise_and_(cell).bitwise_and_(low))


def _take(table: Tensor, index: Tensor) -> Tensor:
    return table.index_select(0, index.reshape(-1)).view(index.shape)
