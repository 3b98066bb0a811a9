"""Numbers that carry labels: from a DataFrame or a Series, wide or with a row for each move."""

import re
import sys
from collections.abc import Sequence
from dataclasses import dataclass, replace
from decimal import Decimal
from itertools import takewhile
from typing import Any

import numpy as np
import scipy.sparse

from faithful_sa.core.labels import NUMERAL, Label, key, letters, meanings, shown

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
_DASH = re.compile(r"\s*[-‐‑‒–—―−－]{1,3}\s*")
_PERCENT = 100
ROUNDING = 0.021  # how far a published row of probabilities may be from summing to 1
# These head labels about as often as data.
GRID_HEADING = re.compile(r"(?i)year|age|date|time|period|income|wealth|mileage|level|grid")
DEAD_ENDS = "no move starts from"


@dataclass(frozen=True)
class Table:
    """Numbers, with the labels that came with them. None means that an axis goes by position.

    Attributes:
        values: a NumPy array, or a SciPy sparse one.
        rows: a label for each row. It is a tuple if there are several columns of labels.
        columns: a label for each column.
        row_names: the headings of the columns of labels, such as ("state", "action").
        notes: what was left out, rescaled or guessed on the way, for the user to see.
        numbered: whether an axis without labels is numbered from 0, as pandas numbers it.
        long: whether it was a list of moves, which need not mention every state.
    """

    values: Any
    rows: list[Label] | None = None
    columns: list[Label] | None = None
    row_names: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    numbered: bool = False
    long: bool = False


def as_table(value: Any, name: str, *, probabilities: bool = False) -> Table | None:
    """Return a DataFrame, a Series or a Table as a Table, and None for anything without labels.

    The labels are the index, and any leading columns of text. An index that merely counts the rows
    or columns from 0, as pandas does by default, is no labels. A long table becomes its matrix.
    Among `probabilities`, a dash is 0, and rows that sum to 100 are percentages.
    """
    if isinstance(value, Table):
        return value
    pandas = sys.modules.get("pandas")  # whoever has a DataFrame has imported pandas
    if pandas is None or not isinstance(value, pandas.DataFrame | pandas.Series):
        return None
    table = _from_pandas(value, name, probabilities)
    if probabilities and _are_percentages(table.values):
        note = f"{name}: its rows sum to 100, like percentages, and were divided by 100."
        return replace(table, values=table.values / _PERCENT, notes=(*table.notes, note))
    return table


def _are_percentages(values: Any) -> bool:
    """Return whether each row sums to about 100, apart from any that sum to 0."""
    sums = np.atleast_1d(values.sum(-1))
    return bool(sums.any() and (np.abs(sums[sums != 0] / _PERCENT - 1) < ROUNDING).all())


def _from_pandas(value: Any, name: str, probabilities: bool) -> Table:
    frame = value.to_frame() if value.ndim == 1 else value
    named = [level for level in frame.index.names if level is not None]
    if long_columns([*named, *frame.columns]):
        return from_long(frame.reset_index(named) if named else frame, name)
    frame = _with_labels_in_index(frame, named)
    values, notes = _numbers(frame, name, probabilities)
    rows = _axis_labels(frame.index)
    names = tuple("" if level is None else str(level) for level in frame.index.names if rows)
    if value.ndim == 1:
        return Table(values[:, 0], rows, None, names, notes, numbered=True)
    columns = _axis_labels(frame.columns)
    if rows is None and _begins_with_a_grid(values, columns):
        notes += (
            f"{name}: the column {frame.columns[0]!r} may be labels, and was read as data. "
            "To settle it, make it the index, or give the frame another index.",
        )
    return Table(values, rows, columns, names, notes, numbered=True)


def _with_labels_in_index(frame: Any, named: list[Label]) -> Any:
    """Return the frame with its leading columns of labels added to the `named` index levels."""
    headings = [*map(key, frame.columns[:3]), *map(key, named)]
    # Under these headings numbers are labels too.
    label_headings = ("state", "action", "nextstate") if "state" in headings else ()

    def holds_labels(j: int) -> bool:
        return key(frame.columns[j]) in label_headings or all(map(_is_name, frame.iloc[:, j]))

    leading = list(takewhile(holds_labels, range(frame.shape[1] - 1)))
    if not leading:
        return frame
    keep_index = bool(named) or all(map(_is_name, frame.index))
    return frame.set_index(list(frame.columns[: len(leading)]), append=keep_index)


def _begins_with_a_grid(values: np.ndarray, columns: list[Label] | None) -> bool:
    """Return whether the first column rises, under a heading such as "age" or "wealth"."""
    if not columns or not GRID_HEADING.fullmatch(str(columns[0])):
        return False
    return min(values.shape) > 1 and bool((values[1:, 0] > values[:-1, 0]).all())


def _numbers(frame: Any, name: str, probabilities: bool) -> tuple[np.ndarray, tuple[str, ...]]:
    """Return the frame's values, and a note if dashes were read as 0."""
    try:
        try:
            return frame.to_numpy(dtype=np.float64, na_value=np.nan), ()
        except ValueError:
            if not probabilities:
                raise
        cells = frame.to_numpy(dtype=object, na_value=np.nan)
        values = np.vectorize(_probability, otypes=[float])(cells)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must hold numbers beside its labels: {error}.") from None
    if any(_DASH.fullmatch(str(cell)) for cell in cells.flat):
        return values, (f"{name}: each dash was read as 0.",)
    return values, ()


def _probability(cell: Any) -> float:
    text = str(cell).strip()
    if _DASH.fullmatch(text):
        return 0.0
    return float(text[:-1]) / _PERCENT if text.endswith("%") else float(cell)


def _is_name(cell: Any) -> bool:
    if not isinstance(cell, str) or _DASH.fullmatch(cell):
        return False
    return not NUMERAL.fullmatch(cell.strip().lower().removesuffix("%").strip())


def _axis_labels(index: Any) -> list[Label] | None:
    """Return the labels of a pandas Index, or None if it is the default one."""
    import pandas

    counts = isinstance(index, pandas.RangeIndex) and (index.start, index.step) == (0, 1)
    return None if counts and index.name is None else index.tolist()


def role(heading: Label) -> str | None:
    """Return what a column under this heading holds: "from", "action", "to" or "probability"."""
    plain = letters(heading)
    return next((name for name, known in _LONG_HEADINGS.items() if known.fullmatch(plain)), None)


def long_columns(headings: Sequence[Label]) -> dict[str, int] | None:
    """Return the column of each `role`, if these are the headings of a long table.

    The action is optional.
    """
    plain = [letters(heading) for heading in headings]
    found = {}
    for role, pattern in _LONG_HEADINGS.items():
        matches = [j for j, heading in enumerate(plain) if pattern.fullmatch(heading)]
        if len(matches) == 1:
            found[role] = matches[0]
        elif matches or role != "action":
            return None
    # A wide table's states may be letters too. It then has further columns, for the other letters.
    lettered = any(len(plain[found[role]]) == 1 for role in ("from", "to"))
    return None if lettered and len(found) < len(headings) else found


def from_long(frame: Any, name: str) -> Table:
    """Return the matrix of a DataFrame with a row for each move. Moves that it lacks get 0.

    Its shape is (S, S), or with an action (S·A, S), with rows (state, action) in the order s·A + a.
    States and actions are sorted if they are numbers, and otherwise come as they first appear.
    A large matrix is sparse.
    """
    where = long_columns(list(frame.columns))
    if where is None:
        raise ValueError(f"{name} needs from, to and probability, not {shown([*frame.columns])}.")
    column = {role: frame.iloc[:, j] for role, j in where.items()}
    chances = _probabilities_of(column, name)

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
        notes.append(f"{name}: {DEAD_ENDS} {shown(dead_ends)}, whose rows are 0.")
    return Table(
        matrix.toarray() if len(rows) * len(states) <= _LARGEST_DENSE else matrix,
        rows,
        states,
        ("state", "action") if "action" in column else ("state",),
        tuple(notes),
        long=True,
    )


def _probabilities_of(column: dict[str, Any], name: str) -> np.ndarray:
    """Return a long table's probabilities, after refusing an empty cell in any column."""
    for cells in column.values():
        empty = cells.isna() | (cells == "")
        if empty.any():
            raise ValueError(f"{name} has no {cells.name!r} in row {empty.idxmax()}.")
    try:
        return column["probability"].to_numpy(dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must have numbers as probabilities: {error}.") from None


def _numbered(name: str, *columns: Any) -> tuple[list[Label], list[np.ndarray]]:
    """Return the distinct labels of these Series, and each Series as positions among them."""
    factors = [column.factorize() for column in columns]
    spellings = [found.tolist() for _, found in factors]
    try:
        meant = meanings(spellings[0], spellings[1] if len(columns) > 1 else ())
    except ValueError as error:
        raise ValueError(f"{name}: {error}") from None
    place: dict[Label, int] = {}
    codes = [
        np.array([place.setdefault(meant[label], len(place)) for label in found], int)[code]
        for found, (code, _) in zip(spellings, factors, strict=True)
    ]
    labels = list(place)
    keys: list[Any] = [key(label) for label in labels]
    if not all(isinstance(item, Decimal) for item in keys):
        return labels, codes
    order = sorted(range(len(labels)), key=keys.__getitem__)
    return [labels[i] for i in order], [np.argsort(order)[code] for code in codes]
