"""Arrays of numbers ≥ 0 with float64's digits, and with no underflow or overflow.

The chance of crossing from one part of a chain to another can be 1e-5000, and still decide which
part holds the mass.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np

_POWER_OF_ZERO = -(2**60)  # below that of any other number, so zero never sets a scale
_TRUSTED = 1e-280  # a sum this large has lost no digit to terms that underflowed
_TERMS_AT_ONCE = 2**20  # of products that are done again, so that they need little memory
_LONGEST_SHIFT = 2000  # bits: beyond float64's range, and well within an int32's


@dataclass(slots=True)
class Wide:
    """digits · 2^power, entry by entry. Make one with `Wide.of`."""

    digits: np.ndarray
    power: np.ndarray

    @classmethod
    def of(cls, values: np.ndarray, power: np.ndarray | int = 0) -> "Wide":
        """Return the numbers values · 2^power."""
        digits, more = np.frexp(values)
        return cls(digits, np.where(digits > 0, more.astype(np.int64) + power, _POWER_OF_ZERO))

    @classmethod
    def zeros(cls, *shape: int) -> "Wide":
        return cls(np.zeros(shape), np.full(shape, _POWER_OF_ZERO))

    @classmethod
    def joined(cls, first: "Wide", second: "Wide") -> "Wide":
        return cls(np.append(first.digits, second.digits), np.append(first.power, second.power))

    def floats(self, power: np.ndarray | int = 0) -> np.ndarray:
        """Return the numbers as floats, in units of 2^power."""
        shift = np.minimum(np.maximum(self.power - power, -_LONGEST_SHIFT), _LONGEST_SHIFT)
        return np.ldexp(self.digits, shift.astype(np.int32))

    def shares(self) -> np.ndarray:
        """Return floats in the same proportions, which sum to 1."""
        values = self.floats(self.power.max())
        return values / values.sum()

    def sum(self) -> "Wide":
        """Return the sum over the last axis."""
        top = self.power.max(-1)
        return Wide.of(self.floats(top[..., None]).sum(-1), top)

    def sum_by(self, group: np.ndarray, count: int) -> "Wide":
        """Return the sum of a vector's entries in each of the groups 0, …, `count` − 1."""
        top = np.full(count, _POWER_OF_ZERO)
        np.maximum.at(top, group, self.power)
        return Wide.of(np.bincount(group, self.floats(top[group]), count), top)

    def __len__(self) -> int:
        return len(self.digits)

    def __getitem__(self, index: Any) -> "Wide":
        return Wide(self.digits[index], self.power[index])

    def __setitem__(self, index: Any, value: "Wide") -> None:
        self.digits[index], self.power[index] = value.digits, value.power

    def __add__(self, other: "Wide") -> "Wide":
        top = np.maximum(self.power, other.power)
        return Wide.of(self.floats(top) + other.floats(top), top)

    def __mul__(self, other: "Wide") -> "Wide":
        return Wide.of(self.digits * other.digits, self.power + other.power)

    def __truediv__(self, other: "Wide") -> "Wide":
        return Wide.of(self.digits / other.digits, self.power - other.power)

    def __matmul__(self, other: "Wide") -> "Wide":
        """Multiply by BLAS on scaled floats. Entries that may have underflowed are done again."""
        row_top, column_top = self.power.max(1, keepdims=True), other.power.max(0, keepdims=True)
        scaled = self.floats(row_top) @ other.floats(column_top)
        product = Wide.of(scaled, row_top + column_top)
        if scaled.min() < _TRUSTED:
            has_terms = np.sign(self.digits) @ np.sign(other.digits) > 0
            rows, columns = np.nonzero(has_terms & (scaled < _TRUSTED))
            transposed, step = Wide(other.digits.T, other.power.T), _TERMS_AT_ONCE // len(other)
            for first in range(0, len(rows), step):
                i, j = rows[first : first + step], columns[first : first + step]
                product[i, j] = (self[i] * transposed[j]).sum()
        return product
