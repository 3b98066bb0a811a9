"""Rows and columns of totals: by their names, and by their arithmetic where a name proves less."""

import re
from collections.abc import Sequence

import numpy as np

from faithful_sa.core.labels import Label, same
from faithful_sa.files.layout import Layout
from faithful_sa.files.values import PERCENT, sums_to

_TOTAL = re.compile(
    r"(?i)(grand|row|column|col|sub)?[ _-]?(total|sum)s?:?( ?\(.*\))?"
    r"|summe|gesamt|insgesamt|totale|totaal|suma|somme|итого|всего|合計|合计|总计|Σ"
)
# These are also the names of ordinary states and actions.
_PERHAPS_TOTAL = re.compile(r"(?i)|all\b.*|overall|margin|both|mean|average|avg|total\b.*|.* total")
_PUBLISHED = 0.01  # the tolerance for a named total, which was rounded apart from its terms
_EXACT = 1e-9  # for a row under any other name, which must match beyond coincidence


def is_total(label: Label) -> bool:
    return _TOTAL.fullmatch(str(label)) is not None


def summary(
    values: np.ndarray,
    labels: Sequence[Label] | None,
    across: Sequence[Label] | None,
    places: Sequence[str],
    layout: Layout,
) -> int | None:
    """Return the last or first row of `values`, if it sums up the rest under a name like "All".

    `across` is the labels of the other axis. Any other row that looks like a total gets a note.
    """
    if labels is None or len(labels) < 3:
        return None
    parts = [label if isinstance(label, tuple) else (label,) for label in labels]
    last, found = len(labels) - 1, None
    for i, others in ((last, slice(-1)), (0, slice(1, None))):
        name = str(parts[i][0])
        if not (is_total(name) or _PERHAPS_TOTAL.fullmatch(name)):
            continue
        is_mean = name.lower() in ("mean", "average", "avg")
        terms = values[others] / last if is_mean else values[others]
        if _adds_up(terms, values[i], _PUBLISHED) or _is_margin(values, labels[others], across):
            layout.leave_out(f"{places[i]} ({name!r})", "a total")
            found = i
            break
    suspects = [i for i, names in enumerate(parts) if i != found and any(map(is_total, names))]
    if found is None and _ends_in_an_exact_sum(values):
        suspects.append(last)
    if suspects:
        i = suspects[0]
        note = f"{places[i]} ({labels[i]!r}) may be a total, and was read as data"
        layout.extent_notes.append(note)
    return found


def _is_margin(values: np.ndarray, others: Sequence[Label], across: Sequence[Label] | None) -> bool:
    """Return whether the rows are shares, and the `others` make a square table without this one.

    The margin of such a table is a weighted mean, so no sum can show it.
    """
    return same(others, across) and any(sums_to(total, values) for total in (1, PERCENT))


def _ends_in_an_exact_sum(values: np.ndarray) -> bool:
    """Return whether the last row sums the others, with three or more terms in several columns."""
    if min(values.shape) < 2 or not _adds_up(values[:-1], values[-1], _EXACT):
        return False
    return bool((np.count_nonzero(values[:-1], axis=0) > 2).sum() > 1)


def _adds_up(terms: np.ndarray, total: np.ndarray, tolerance: float) -> bool:
    if not (total.any() and np.isfinite(total).all()):
        return False
    with np.errstate(invalid="ignore"):  # infinite rewards of both signs have no sum
        return np.allclose(total, terms.sum(0), rtol=tolerance, atol=0)
