"""Rows and columns of totals: by their names, and by their arithmetic where a name proves less."""

import re
from collections.abc import Sequence

import numpy as np

from faithful_sa.core.labels import Label, same
from faithful_sa.files.layout import Layout
from faithful_sa.files.values import sums_to

_TOTAL = re.compile(
    r"(?i)(grand|row|column|col|sub)?[ _-]?(total|sum)s?:?( ?\(.*\))?"
    r"|summe|gesamt|insgesamt|totale|totaal|suma|somme|итого|всего|合計|合计|总计|Σ"
)
# These are also the names of ordinary states and actions.
_PERHAPS_TOTAL = re.compile(r"(?i)|all\b.*|overall|margin|both|mean|average|avg|total\b.*|.* total")


def is_total(label: Label) -> bool:
    return _TOTAL.fullmatch(str(label)) is not None


def summary(
    values: np.ndarray,
    labels: Sequence[Label] | None,
    across: Sequence[Label] | None,
    places: Sequence[str],
    layout: Layout,
) -> int | None:
    """The last or first row of `values`, if it sums up the others under a name like "All".

    `across` is the labels of the other axis. Any other row that looks like a total gets a note.
    """
    if labels is None or len(labels) < 3:
        return None
    parts = [label if isinstance(label, tuple) else (label,) for label in labels]
    found = None
    for i, others in ((len(labels) - 1, slice(-1)), (0, slice(1, None))):
        name = str(parts[i][0])
        if not (is_total(name) or _PERHAPS_TOTAL.fullmatch(name)):
            continue
        averaged = name.lower() in ("mean", "average", "avg")
        terms = values[others] / (len(labels) - 1) if averaged else values[others]
        # Published totals were rounded apart from their terms.
        adds_up = _adds_up(terms, values[i], 0.01)
        # The margin of a table of shares is a weighted mean, known by the square that it leaves.
        shares = same(labels[others], across) and any(sums_to(t, values) for t in (1, 100))
        if adds_up or shares:
            layout.leave_out(f"{places[i]} ({name!r})", "a total")
            found = i
            break
    suspects = [i for i, names in enumerate(parts) if i != found and any(map(is_total, names))]
    # Under any other name, only a sum of many terms in several columns is beyond coincidence.
    if found is None and min(values.shape) > 1 and _adds_up(values[:-1], values[-1], 1e-9):
        terms_in_sum = np.count_nonzero(values[:-1], axis=0)
        suspects += [len(labels) - 1] if (terms_in_sum > 2).sum() > 1 else []
    for i in suspects[:1]:
        layout.on_extent.append(f"{places[i]} ({labels[i]!r}) may be a total, and was read as data")
    return found


def _adds_up(terms: np.ndarray, total: np.ndarray, tolerance: float) -> bool:
    if not (total.any() and np.isfinite(total).all()):
        return False
    with np.errstate(invalid="ignore"):  # infinite rewards of both signs have no sum
        return np.allclose(total, terms.sum(0), rtol=tolerance, atol=0)
