"""Puts labelled inputs in one order.

The first input with labels on an axis fixes that axis's order, and later ones are put in it. An
input without labels goes by position. Labels that only count, as pandas's 0, 1, 2 and R's V1, V2
do, are aligned with the same labels in another order, and otherwise go by position too.

>>> states = Axis(2, ["low", "high"], "the rows of kernel")
>>> aligned(Table(np.array([1.0, 0.0]), ["High", "Low"]), "dividend", [states]).tolist()
[0.0, 1.0]
"""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse

from faithful_sa.core.errors import InputWarning, warn
from faithful_sa.core.labels import Label, key, positions, same, shown, within
from faithful_sa.core.tables import Table, as_table

_AUTOMATIC_NAME = re.compile(r"(?i)(?:v|x|var|col|column) ?(\d+)")
_NO_NAME = ("", "index", "Unnamed: 0")


@dataclass
class Axis:
    """An axis of a model, or of one of its inputs.

    Attributes:
        size: None until an input has shown it.
        source: where the labels are from, for messages.
        counts: whether the labels only count, so that they need not match others.
        partial: whether it may lack some of the model's labels, as a long table may.
        unlabelled: an input that went by position.
    """

    size: int | None = None
    labels: Sequence[Label] | None = None
    source: str = ""
    counts: bool = False
    partial: bool = False
    unlabelled: str | None = None

    @property
    def named(self) -> bool:
        """Whether it has labels that do more than count."""
        return self.labels is not None and not self.counts

    def __getitem__(self, place: int) -> Label:
        return place if self.labels is None else self.labels[place]

    def places(self, given: "Axis") -> np.ndarray | None:
        """Return where on this axis each entry of `given` belongs, or None if they stay in place.

        This axis takes the size and the labels of `given`, if it has none yet.
        """
        if self.size is None:
            self.size = given.size
        if given.labels is None:
            self.by_position(given.source)
            return None
        if self.labels is not None and given.labels == self.labels:
            self.counts = self.counts and given.counts
            return None
        if given.partial and (self.labels is not None or given.size != self.size):
            return self._places_of_some(given, given.labels)
        return self._places_of_all(given, given.labels)

    def _places_of_some(self, given: "Axis", labels: Sequence[Label]) -> np.ndarray | None:
        """Match the `labels` of an input that may lack some of this axis's."""
        known = range(self.size or 0) if self.labels is None else self.labels
        try:
            return np.array(within(labels, known, given.source, self.source))
        except ValueError:
            if self.named:
                raise
        self._take_by_position(given)
        return None

    def _places_of_all(self, given: "Axis", labels: Sequence[Label]) -> np.ndarray | None:
        """Match the `labels` of an input that has an entry for each of this axis's."""
        both_named = self.named and given.named
        if self.labels is None or not (both_named or same(labels, self.labels)):
            self._take_by_position(given)
            return None
        places = np.argsort(positions(labels, self.labels, given.source, self.source))
        self.counts = self.counts and given.counts
        return None if (np.diff(places) > 0).all() else places

    def by_position(self, source: str) -> None:
        """Take note of an input without labels."""
        if self.unlabelled is None:
            self.unlabelled = source
            self._warn_of_shuffled_numbers()

    def _take_by_position(self, given: "Axis") -> None:
        """Take an input in its own order. If only one side has real labels, those are kept."""
        if given.size != self.size:
            if given.named:
                raise ValueError(
                    f"The labels of {given.source} are {shown(given.labels or [])}, "
                    f"but the other inputs call for {self.size:,} of them."
                )
        elif self.labels is None or given.named:
            if self.labels is not None:
                self.unlabelled = self.source
            self.labels, self.source, self.counts = given.labels, given.source, given.counts
            self._warn_of_shuffled_numbers()
        else:
            self.by_position(given.source)

    def _warn_of_shuffled_numbers(self) -> None:
        # Is the entry labelled 0 the array's first, or was the table sorted along with the array?
        numbers = _whole_numbers(self.labels or []) if self.unlabelled and self.named else None
        if numbers and numbers != sorted(numbers) and _counts(sorted(numbers), (0, 1)):
            warn(
                f"The labels of {self.source} are numbers out of order, {shown(numbers)}, and "
                f"{self.unlabelled} was taken to be in that same order. If it is in rising order, "
                "sort the labelled table. Label both to settle it.",
                InputWarning,
            )


@dataclass(frozen=True)
class _Product(Sequence[Label]):
    """All tuples of the components' labels, the last varying fastest. They are never stored."""

    parts: tuple[Sequence[Label], ...]

    def __len__(self) -> int:
        return math.prod(map(len, self.parts))

    def __iter__(self) -> Iterator[Label]:
        return itertools.product(*self.parts)

    def __getitem__(self, place: Any) -> Any:
        if isinstance(place, slice):
            return [self[i] for i in range(len(self))[place]]
        index = np.unravel_index(range(len(self))[place], [*map(len, self.parts)])
        return tuple(part[i] for part, i in zip(self.parts, index, strict=True))


def product(axes: Sequence[Axis], source: str) -> Axis:
    """Return the flat axis of several components, the last of which varies fastest."""
    if len(axes) == 1:
        return replace(axes[0])
    parts = tuple(range(a.size or 0) if a.labels is None else a.labels for a in axes)
    labels = _Product(parts) if any(axis.named for axis in axes) else None
    return Axis(math.prod(map(len, parts)), labels, source)


def labelled(value: Any, name: str, *, probabilities: bool = False) -> Table | None:
    """Return what `as_table` does, after issuing the table's notes as warnings."""
    table = as_table(value, name, probabilities=probabilities)
    for note in table.notes if table else ():
        warn(note, InputWarning)
    return table and replace(table, notes=())


def rows_of(table: Table, name: str) -> Axis:
    """Return the axis of a table's rows. `name` is its argument's, for messages."""
    unnamed = all(heading in _NO_NAME for heading in table.row_names)
    source = name if table.values.ndim == 1 else f"the rows of {name}"
    return _axis(table, table.rows, table.values.shape[0], source, unnamed)


def columns_of(table: Table, name: str) -> Axis:
    """Return the axis of a table's columns. `name` is its argument's, for messages."""
    return _axis(table, table.columns, table.values.shape[-1], f"the columns of {name}", True)


def _axis(table: Table, labels: list[Label] | None, size: int, source: str, unnamed: bool) -> Axis:
    """Return an axis with these labels. They only count if their heading is `unnamed` too."""
    if labels is None:
        return Axis(size, list(range(size)) if table.numbered else None, source, table.numbered)
    automatic = [_AUTOMATIC_NAME.fullmatch(str(label)) for label in labels]
    if all(automatic):
        counts = _counts([int(found[1]) for found in automatic if found], (1,))
    else:  # a file may be from R, which counts from 1
        counts = _counts(_whole_numbers(labels), (0,) if table.numbered else (0, 1))
    return Axis(size, labels, source, counts and unnamed and not table.long)


def _whole_numbers(labels: Sequence[Label]) -> list[int] | None:
    if not all(str(label).isdecimal() for label in labels):
        return None
    return [int(str(label)) for label in labels]


def _counts(numbers: list[int] | None, starts: Sequence[int]) -> bool:
    """Return whether the numbers rise in steps of 1 from one of these `starts`."""
    return numbers is not None and any(
        numbers == list(range(start, start + len(numbers))) for start in starts
    )


def moved(
    values: Any, places: Sequence[np.ndarray | None], sizes: Sequence[int | None], fill: float = 0
) -> Any:
    """Return `values`, dense or sparse, with the entries of each axis at their `places`.

    An axis that has places grows to its entry of `sizes`, and the gaps get `fill`.
    """
    if all(place is None for place in places):
        return values
    index, shape = [], []
    for place, size, length in zip(places, sizes, values.shape, strict=True):
        index.append(np.arange(length) if place is None else place)
        shape.append(length if place is None or size is None else size)
    if scipy.sparse.issparse(values):
        entries = values.tocoo()
        coordinates = tuple(new[old] for new, old in zip(index, entries.coords, strict=True))
        return scipy.sparse.csr_array((entries.data, coordinates), shape=shape)
    result = np.full(shape, fill, dtype=np.float64)
    result[np.ix_(*index)] = values
    return result


def as_vector(table: Table) -> Table:
    """Return a single row or column as a vector with `rows` for labels, and others as they are."""
    values = table.values
    if values.ndim != 2 or 1 not in values.shape:
        return table
    flat = (values.toarray() if scipy.sparse.issparse(values) else values).reshape(-1)
    if values.shape[1] == 1:
        return replace(table, values=flat, columns=None)
    return replace(table, values=flat, rows=table.columns, columns=None, row_names=())


def aligned(value: Any, name: str, axes: Sequence[Axis], *, probabilities: bool = False) -> Any:
    """Return a vector's or a matrix's numbers in the order of `axes`. Plain arrays stay put.

    The label of an axis of length 1, which is to be broadcast, is a heading and is not matched.
    """
    table = labelled(value, name, probabilities=probabilities)
    if table is not None and len(axes) == 1:
        table = as_vector(table)
    if table is None or table.values.ndim != len(axes):
        if isinstance(value, list | tuple) or len(getattr(value, "shape", ())) > 0:
            axes[0].by_position(name)
        return value if table is None else table.values
    own = [rows_of(table, name), columns_of(table, name)]
    places = [
        None if given.size == 1 and axis.size not in (1, None) else axis.places(given)
        for axis, given in zip(axes, own, strict=False)
    ]
    return moved(table.values, places, [axis.size for axis in axes])


def aligned_square(table: Table, name: str, states: Axis) -> Any:
    """Return a square table's numbers in the order of `states`. One axis's labels serve both."""
    if table.values.ndim != 2 or table.values.shape[0] != table.values.shape[1]:
        return table.values
    own, rows, columns = Axis(), rows_of(table, name), columns_of(table, name)
    own.places(rows)
    among_rows = own.places(columns)
    places = states.places(own)
    if places is None:
        return moved(table.values, [None, among_rows], [None, None])
    if own.unlabelled:
        warn_of_one_side(name, own.source)
    of_columns = places if among_rows is None else places[among_rows]
    return moved(table.values, [places, of_columns], [states.size] * 2)


def warn_of_one_side(name: str, source: str) -> None:
    """Warn that a square table was reordered on both axes, by the labels of only one."""
    warn(
        f"Only {source} have labels, and they are in another order than the model's states. Both "
        f"axes of {name} were taken to be in that order. Label both to settle it.",
        InputWarning,
    )


def in_order(value: Any, name: str, axes: Sequence[Axis]) -> Any:
    """Return an argument such as v, w or start in the order of `axes`, which learn nothing from it.

    A DataFrame in place of a vector is a batch of vectors, one in each row.
    """
    table = labelled(value, name) if axes else None
    if table is None:
        return value
    copies = [replace(axis, unlabelled=None if axis.labels else "the model") for axis in axes]
    if table.values.ndim == 2 and len(axes) == 1:
        copies.insert(0, Axis())
    return aligned(table, name, copies) if table.values.ndim == len(copies) else table.values


def distinct(labels: Sequence[Label]) -> tuple[list[Label], np.ndarray]:
    """Return each label once, and the place of each of `labels` among these.

    As in a long table, they are sorted if they are numbers, and otherwise come as they appear.
    """
    found = list(dict.fromkeys(labels))
    if not any(isinstance(key(label), str | tuple) for label in found):
        found.sort(key=key)  # type: ignore[arg-type]
    place = {label: i for i, label in enumerate(found)}
    return found, np.array([place[label] for label in labels])
