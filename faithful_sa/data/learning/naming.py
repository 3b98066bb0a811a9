"""From the cells of a log's columns to sorted states and actions."""

import ast
import re
from collections import Counter
from collections.abc import Hashable
from contextlib import suppress
from decimal import Decimal
from typing import Any

import numpy as np

from faithful_sa.core.labels import Label, key, meanings, shown

MISSING = -1
_NUMPY_SCALAR = re.compile(r"np\.\w+\(([^()]*)\)|np\.(True|False)_")


class Spellings:
    """Numbers the distinct cells of a column as they appear, a piece of the column at a time."""

    def __init__(self) -> None:
        self.seen: dict[Label, int] = {}

    def codes(self, cells: Any) -> np.ndarray:
        """A number for each cell of a Series, and MISSING for an empty one."""
        try:
            codes, distinct = cells.factorize()
        except (TypeError, NotImplementedError):  # lists or arrays, as Parquet stores tuples
            codes, distinct = cells.astype(object).map(_plain).factorize()
        seen, labels = self.seen, distinct.tolist()
        if distinct.dtype.kind in "biuf":
            numbers = [seen.setdefault(label, len(seen)) for label in labels]
        else:
            numbers = [
                MISSING if _has_gap(label) else seen.setdefault(label, len(seen))
                for label in map(_plain, labels)
            ]
        return np.array([*numbers, MISSING])[codes]


def _plain(cell: Any) -> Label:
    """The cell in Python's own types. A tuple that a file turned into text is a tuple again."""
    if isinstance(cell, np.generic | np.ndarray):
        cell = cell.tolist()
    if isinstance(cell, tuple | list):
        return tuple(map(_plain, cell))
    if isinstance(cell, str) and cell.startswith("(") and cell.endswith(")"):
        with suppress(ValueError, SyntaxError, TypeError):
            parsed = ast.literal_eval(_NUMPY_SCALAR.sub(r"\1\2", cell))
            if isinstance(parsed, tuple):
                return _plain(parsed)
    if not isinstance(cell, Hashable):
        raise ValueError(f"{cell!r} cannot be a state or an action. Use a number, text or a tuple.")
    return cell


def _has_gap(label: Label) -> bool:
    if isinstance(label, tuple):
        return any(isinstance(part, float | tuple) and _has_gap(part) for part in label)
    return label != label or (isinstance(label, str) and not label.strip())


def named_states(
    left: Spellings, entered: Spellings
) -> tuple[list[Label], np.ndarray, np.ndarray, str]:
    """The sorted states, each column's numbers as positions among them, and a warning or ""."""
    meant = meanings(left.seen, entered.seen)
    states = sorted(dict.fromkeys(meant.values()), key=_rank)
    position = {state: i for i, state in enumerate(states)}
    source, target = (
        np.array([position[meant[label]] for label in column.seen], np.int64)
        for column in (left, entered)
    )
    # Columns often differ in type, but two spellings in one column may be meant as two things.
    merged = [
        (label, meant[label])
        for column in (left, entered)
        for label in column.seen
        if meant[label] != label and meant[label] in column.seen
    ]
    warning = f"These spellings were read as one state each: {shown(merged)}." if merged else ""
    return states, source, target, warning


def named_actions(taken: Spellings) -> tuple[list[Label], np.ndarray, str]:
    """The same for actions. No second column can show a slip, so each spelling is an action."""
    actions = sorted(taken.seen, key=_rank)
    position = {action: i for i, action in enumerate(actions)}
    spellings = Counter(map(key, actions))
    alike = [action for action in actions if spellings[key(action)] > 1]
    warning = f"These look alike, and were read as different actions: {shown(alike)}."
    return actions, np.array([position[x] for x in taken.seen]), warning if alike else ""


def _rank(label: Label) -> tuple[Any, ...]:
    """Orders labels of any mix of types: numbers, then text, then tuples, then the rest."""
    if isinstance(label, int | float | Decimal):
        return (0, label)
    if isinstance(label, str):
        return (1, label)
    if isinstance(label, tuple):
        return (2, tuple(map(_rank, label)))
    return (3, type(label).__name__, str(label))
