"""The one rule by which labels are matched, and tables that carry labels.

Two labels are the same if they differ only in case, in spaces or underscores, or in a leading
"from" or "to". The number 1, the number 1.0 and the text "1" are one label. Tuples, such as
(state, action), are compared part by part. Labels that are exactly equal are paired first, so "a"
and "A" can be two states.

>>> positions(["to High", "to Low"], ["low", "high"], "the columns", "the rows")
[1, 0]
"""

import re
import sys
import unicodedata
from collections import Counter
from collections.abc import Hashable, Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse

Label: TypeAlias = Hashable

# A separator or a capital must follow, or "total" would lose its first two letters.
_DIRECTION = re.compile(r"^(?i:from|to)(?:[\s_:.]+(?=\S)|(?<=[mo])(?=[A-Z\d]))")
_NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?")
_LONG_HEADINGS = {
    "from": re.compile(
        r"(from|current|source|origin)(state)?|(start|old|initial)?state|statefrom|[si]"
    ),
    "action": re.compile(r"action|choice|decision|control|a"),
    "to": re.compile(
        r"(to|next|target|destination|dest|successor)(state)?|(end|new|final)state"
        r"|(state|s)(to|next|prime|['′’])|nexts|j"
    ),
    "probability": re.compile(
        r"(transition|trans)?(probability|probabilities|proba?|pr|p|chance|percent)(\(?%\)?)?"
    ),
}
# A long table's matrix is dense up to this many entries, which take 8 MB.
_LARGEST_DENSE = 1_000_000
_MOST_SHOWN = 8


@dataclass(frozen=True)
class Table:
    """Numbers, with the labels that came with them. None means that an axis goes by position.

    Attributes:
        values: a NumPy array, or a SciPy sparse one.
        rows: a label for each row. It is a tuple if there are several columns of labels.
        columns: a label for each column.
        row_names: the headings of the columns of labels, such as ("state", "action").
        notes: what was left out, rescaled or guessed on the way, for the user to see.
    """

    values: Any
    rows: list[Label] | None = None
    columns: list[Label] | None = None
    row_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()


def key(label: Label) -> Hashable:
    """What is left of a label once the differences that do not count are gone."""
    if isinstance(label, tuple):
        return tuple(map(key, label))
    text = unicodedata.normalize("NFKC", str(label)).strip()
    text = text.removesuffix(" 00:00:00")  # pandas prints a date with its midnight
    text = re.sub(r"[\s_]", "", _DIRECTION.sub("", text)).casefold().replace("−", "-")
    return Decimal(text) if _NUMERAL.fullmatch(text) else text


def find(label: Label, labels: Sequence[Label], name: str) -> int | None:
    """Where `label` is among `labels`, or None. `name` says what they are, if several match."""
    found = [i for i, other in enumerate(labels) if other == label]
    found = found or [i for i, other in enumerate(labels) if key(other) == key(label)]
    if len(found) > 1:
        raise ValueError(f"{label!r} matches more than one of {name}: {shown(labels)}.")
    return found[0] if found else None


def positions(
    labels: Sequence[Label], wanted: Sequence[Label], name: str, wanted_name: str
) -> list[int]:
    """Where each of `wanted` is among `labels`, so that `values[positions]` is in their order.

    Raises ValueError, with both sets under their names, unless they pair off one to one.
    """
    try:
        return _paired(labels, wanted)
    except ValueError as error:
        raise ValueError(
            f"The labels of {name} are {shown(labels)}, but those of {wanted_name} are "
            f"{shown(wanted)}: {error}."
        ) from None


def same(labels: Sequence[Label] | None, others: Sequence[Label] | None) -> bool:
    """Whether both are labels, and pair off one to one in some order."""
    if labels is None or others is None or len(labels) != len(others):
        return False
    try:
        _paired(labels, others)
    except ValueError:
        return False
    return True


def _paired(labels: Sequence[Label], wanted: Sequence[Label]) -> list[int]:
    for side in (labels, wanted):
        repeated = [label for label, count in Counter(side).items() if count > 1]
        if repeated:
            raise ValueError(f"{repeated[0]!r} appears more than once")
    free = {label: i for i, label in enumerate(labels)}
    place = {label: free.pop(label) for label in wanted if label in free}
    loose: dict[Hashable, list[Label]] = {}
    for label in free:
        loose.setdefault(key(label), []).append(label)
    for label in wanted:
        if label not in place:
            candidates = loose.pop(key(label), [])
            if len(candidates) != 1:
                raise ValueError(f"{label!r} has {'several matches' if candidates else 'no match'}")
            place[label] = free.pop(candidates[0])
    if free:
        raise ValueError(f"{next(iter(free))!r} has no match")
    return [place[label] for label in wanted]


def shown(labels: Sequence[Label]) -> str:
    """A list of labels that is short enough for a message."""
    more = f", … ({len(labels):,} in all)" if len(labels) > _MOST_SHOWN else ""
    return f"[{', '.join(map(repr, labels[:_MOST_SHOWN]))}{more}]"


def square(table: Table, name: str) -> Table:
    """The table with its columns in its rows' order. Without both sets of labels, as it is."""
    if table.rows is None or table.columns is None:
        return table
    order = positions(table.columns, table.rows, f"the columns of {name}", "its rows")
    if order == sorted(order):
        return table
    sparse = scipy.sparse.issparse(table.values)
    values = table.values[:, order] if sparse else table.values.take(order, axis=1)
    return replace(table, values=values, columns=[table.columns[j] for j in order])


def as_table(value: Any, name: str) -> Table | None:
    """A DataFrame, a Series or a Table as a Table. None for anything else, which has no labels.

    The labels are the index, and any leading columns of text. An index that merely counts the rows
    or columns from 0, as pandas does by default, is no labels. A long table becomes its matrix.
    """
    if isinstance(value, Table):
        return value
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported pandas
    if pandas is None or not isinstance(value, pandas.DataFrame | pandas.Series):
        return None
    frame = value.to_frame() if value.ndim == 1 else value
    named = [level for level in frame.index.names if level is not None]
    if long_columns([*named, *frame.columns]):
        return from_long(frame.reset_index(named) if named else frame, name)
    text = 0
    while text < frame.shape[1] - 1 and all(map(_is_name, frame.iloc[:, text])):
        text += 1
    if text:
        frame = frame.set_index(list(frame.columns[:text]), append=bool(named))
    try:
        values = frame.to_numpy(dtype=np.float64, na_value=np.nan)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers beside its labels: {error}.") from None
    rows = _axis_labels(frame.index)
    names = tuple("" if level is None else str(level) for level in frame.index.names)
    if value.ndim == 1:
        return Table(values[:, 0], rows, None, names if rows else ())
    return Table(values, rows, _axis_labels(frame.columns), names if rows else ())


def _is_name(cell: Any) -> bool:
    return isinstance(cell, str) and not _NUMERAL.fullmatch(cell.strip().lower())


def _axis_labels(index: Any) -> list[Label] | None:
    import pandas

    counts = isinstance(index, pandas.RangeIndex) and (index.start, index.step) == (0, 1)
    return None if counts and index.name is None else index.tolist()


def long_columns(headings: Sequence[Label]) -> dict[str, int] | None:
    """Where "from", "to", "probability" and perhaps "action" are, if these head a long table."""
    plain = [re.sub(r"[\s_.-]", "", str(heading)).casefold() for heading in headings]
    found = {}
    for role, pattern in _LONG_HEADINGS.items():
        matches = [j for j, heading in enumerate(plain) if pattern.fullmatch(heading)]
        if len(matches) == 1:
            found[role] = matches[0]
        elif matches or role != "action":
            return None
    # A wide table's states may be letters too. It then has further columns, for the other letters.
    letters = any(len(plain[found[role]]) == 1 for role in ("from", "to"))
    return None if letters and len(found) < len(headings) else found


def from_long(frame: Any, name: str) -> Table:
    """The matrix of a DataFrame with a row for each move. Moves that are not listed get 0.

    Its shape is (S, S), or with an action (S·A, S), with rows (state, action) in the order s·A + a.
    States and actions are sorted if they are numbers, and otherwise come as they first appear.
    A large matrix is sparse.
    """
    where = long_columns(list(frame.columns))
    if where is None:
        raise ValueError(f"{name} needs from, to and probability, not {shown([*frame.columns])}.")
    column = {role: frame.iloc[:, j] for role, j in where.items()}
    for cells in column.values():
        empty = cells.isna() | (cells == "")
        if empty.any():
            raise ValueError(f"{name} has no {cells.name!r} in row {empty.idxmax()}.")
    try:
        chances = column["probability"].to_numpy(dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must have numbers as probabilities: {error}.") from None

    states, (source, target) = _numbered(name, column["from"], column["to"])
    rows, row = states, source
    if "action" in column:
        actions, (action,) = _numbered(name, column["action"])
        rows, row = [(s, a) for s in states for a in actions], source * len(actions) + action
    matrix = scipy.sparse.csr_array((chances, (row, target)), shape=(len(rows), len(states)))
    if matrix.nnz < len(chances):  # SciPy added some up
        moves, counts = np.unique(row * len(states) + target, return_counts=True)
        i, j = divmod(int(moves[counts.argmax()]), len(states))
        raise ValueError(f"{name} lists the move from {rows[i]!r} to {states[j]!r} more than once.")

    notes = []
    if unused := [heading for j, heading in enumerate(frame.columns) if j not in where.values()]:
        notes.append(f"{name}: a long table has no use for the columns {shown(unused)}.")
    if dead_ends := [states[i] for i in np.setdiff1d(target, source)]:
        notes.append(f"{name}: no move starts from {shown(dead_ends)}, whose rows are 0.")
    return Table(
        matrix.toarray() if len(rows) * len(states) <= _LARGEST_DENSE else matrix,
        rows,
        states,
        ("state", "action") if "action" in column else ("state",),
        tuple(notes),
    )


def _numbered(name: str, *columns: Any) -> tuple[list[Label], list[np.ndarray]]:
    """The distinct labels of these Series, and each Series as positions among them."""
    factors = [column.factorize() for column in columns]
    spellings = [found.tolist() for _, found in factors]
    # "a" and "A" are two states if each is both left and entered. Otherwise one is a slip.
    established = set(spellings[0]) & set(spellings[-1]) if len(columns) > 1 else set()
    alike: dict[Hashable, list[Label]] = {}
    for label in established:
        alike.setdefault(key(label), []).append(label)
    place: dict[Label, int] = {}

    def position(label: Label) -> int:
        if label not in established:
            candidates = alike.setdefault(key(label), [label])
            if len(candidates) > 1:
                raise ValueError(f"In {name}, {label!r} matches each of {shown(candidates)}.")
            label = candidates[0]
        return place.setdefault(label, len(place))

    codes = [
        np.array([*map(position, found)], int)[code]
        for found, (code, _) in zip(spellings, factors, strict=True)
    ]
    labels = list(place)
    keys: list[Any] = [key(label) for label in labels]
    if not all(isinstance(item, Decimal) for item in keys):
        return labels, codes
    order = sorted(range(len(labels)), key=keys.__getitem__)
    return [labels[i] for i in order], [np.argsort(order)[code] for code in codes]
