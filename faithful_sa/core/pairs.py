"""Tables with a row for each (state, action), in any order and with some pairs perhaps absent."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from faithful_sa.core.axes import Axis, aligned, as_vector, distinct, labelled, moved
from faithful_sa.core.labels import Label, key
from faithful_sa.core.tables import Table, role


def has_pairs(table: Table) -> bool:
    """Return whether the table's rows have labels of several parts, such as (state, action)."""
    return bool(table.rows and isinstance(table.rows[0], tuple) and len(table.rows[0]) > 1)


def pair_places(table: Table, name: str, states: Axis, actions: Axis) -> np.ndarray:
    """Return s·A + a for each row of the table."""
    rows: Any = table.rows
    level = _action_level(table, states, actions)
    rest = [row[:level] + row[level + 1 :] for row in rows]
    s = _places([row if len(row) > 1 else row[0] for row in rest], f"the states of {name}", states)
    a = _places([row[level] for row in rows], f"the actions of {name}", actions)
    places = s * actions.size + a
    counts = np.bincount(places)
    if counts.max() > 1:
        raise ValueError(f"{name} lists {rows[counts[places].argmax()]!r} more than once.")
    return places


def _places(labels: Sequence[Label], source: str, axis: Axis) -> Any:
    found, codes = distinct(labels)
    places = axis.places(Axis(len(found), found, source, partial=True))
    return codes if places is None else places[codes]


def _action_level(table: Table, states: Axis, actions: Axis) -> int:
    """Return which part of a row's label is the action. Headings decide, and then the labels.

    If neither can tell, it is the last part.
    """
    rows: Any = table.rows
    roles, last = [role(heading) for heading in table.row_names], len(rows[0]) - 1
    if "action" in roles:
        return roles.index("action")
    if "from" in roles and last == 1:
        return 1 - roles.index("from")

    def holds(level: int, labels: Sequence[Label] | None) -> bool:
        return {*map(key, {row[level] for row in rows})} <= {*map(key, labels or ())}

    if actions.named:
        return 0 if holds(0, actions.labels) and not holds(last, actions.labels) else last
    known = states.labels if states.named else table.columns
    return 0 if holds(last, known) and not holds(0, known) else last


def by_state_and_action(
    value: Any, name: str, states: Axis, actions: Axis, *, absent: float
) -> Any:
    """Return shape (S, A), from a table of that shape or a column with a row for each pair.

    A pair that such a column lacks gets the value `absent`.
    """
    table = labelled(value, name)
    if table is None or not has_pairs(table) or table.values.shape[1:] not in ((), (1,)):
        return aligned(value if table is None else table, name, [states, actions])
    places = pair_places(table, name, states, actions)
    shape = (states.size or 0, actions.size or 0)
    return moved(as_vector(table).values, [places], [shape[0] * shape[1]], absent).reshape(shape)
