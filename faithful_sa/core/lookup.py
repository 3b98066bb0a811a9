"""Finds saved values among known labels, allowing for what saving does to them.

A file rounds numbers, and writes a truth as "yes". Otherwise values match as any labels do.

>>> look_up([88.2581, "to 1", 5], [0.5, 1.0, 88.258095]).tolist()
[2, 1, -1]
"""

from collections.abc import Callable, Hashable, Sequence
from decimal import Decimal

import numpy as np

from faithful_sa.core.labels import Label, key

UNKNOWN, REPEATED = -1, -2
_SIX_DIGITS = 5e-6  # the most that they move a number, as a share of it. float32 moves it less.
_MOST_OF_A_STEP = 1 / 4  # on a very fine grid, so that a number between two points matches neither
_TRUTHS = {
    **dict.fromkeys(("true", "yes", "t", "y", "1", "1.0"), True),
    **dict.fromkeys(("false", "no", "f", "n", "0", "0.0"), False),
    # Excel saves a truth in its user's language.
    **dict.fromkeys(("wahr", "vrai", "verdadero", "verdadeiro", "vero", "waar"), True),
    **dict.fromkeys(("falsch", "faux", "falso", "onwaar"), False),
}


def truth(label: Label) -> bool | None:
    """Return whether the label says yes or no, or None if it says neither."""
    return _TRUTHS.get(str(label).strip().lower())


def look_up(values: Sequence[Label], labels: Sequence[Label], off_grid: float = 0.0) -> np.ndarray:
    """Return where each value is among `labels`: UNKNOWN if nowhere, REPEATED if several match.

    A number may miss its label by rounding, or by the share `off_grid` of the step at that label.
    """
    rules: list[Callable[[Label], Hashable]] = [lambda label: label, key]
    if len(labels) == 2 and {*map(truth, labels)} == {True, False}:
        rules.append(truth)
    places = np.full(len(values), UNKNOWN)
    for rule in rules:
        if len(left := np.flatnonzero(places == UNKNOWN)):
            known: dict[Hashable, int] = {}
            for i, spelling in enumerate(map(rule, labels)):
                known[spelling] = REPEATED if spelling in known else i
            places[left] = [known.get(rule(values[i]), UNKNOWN) for i in left.tolist()]
    if len(left := np.flatnonzero(places == UNKNOWN)):
        numbers, grid = _numbers([values[i] for i in left.tolist()]), _numbers(labels)
        if len(grid) and np.isfinite(grid).all():
            places[left] = _nearest(numbers, grid, off_grid)
    return places


def pair_off(values: Sequence[Label], labels: Sequence[Label], name: str) -> np.ndarray:
    """Return what `look_up` would, but with no label given to two values.

    A value that equals the label comes first. If that does not decide, the argument called `name`
    is refused.
    """
    places = look_up(values, labels)
    unequal = np.array([i < 0 or labels[i] != x for x, i in zip(values, places, strict=True)], bool)
    places[unequal & np.isin(places, places[~unequal])] = UNKNOWN
    repeated = np.bincount(places - REPEATED)[places - REPEATED] > 1
    if (unclear := (places == REPEATED) | (repeated & (places >= 0))).any():
        raise ValueError(f"In {name}, {values[unclear.argmax()]!r} has more than one match.")
    return places


def _numbers(labels: Sequence[Label]) -> np.ndarray:
    """Return each label's number, or NaN if it is not one."""
    return np.array([float(x) if isinstance(x, Decimal) else np.nan for x in map(key, labels)])


def _nearest(numbers: np.ndarray, grid: np.ndarray, off_grid: float) -> np.ndarray:
    """Return the grid point that each number is a rounding of, with the codes of `look_up`."""
    points, first, counts = np.unique(grid, return_index=True, return_counts=True)
    nearest = np.searchsorted((points[:-1] + points[1:]) / 2, numbers)
    gaps = np.diff(points, prepend=-np.inf, append=np.inf)
    point, step = points[nearest], np.minimum(gaps[:-1], gaps[1:])[nearest]
    slack = np.minimum(_SIX_DIGITS * np.abs(point), _MOST_OF_A_STEP * step)
    slack[(point == point.round()) & (numbers == numbers.round())] = 0  # two identifiers
    if len(points) > 1:
        slack = np.maximum(slack, off_grid * step)
    places = np.where(counts > 1, REPEATED, first)[nearest]
    return np.where(np.abs(numbers - point) <= slack, places, UNKNOWN)
