"""The one rule by which labels are matched.

Two labels are the same if they differ only in case, in spaces or underscores, or in a leading
"from" or "to". The number 1, the number 1.0 and the text "1" are one label. Tuples, such as
(state, action), are compared part by part. Labels that are exactly equal are paired first, so "a"
and "A" can be two states.

>>> positions(["to High", "to Low"], ["low", "high"], "the columns", "the rows")
[1, 0]
"""

import re
import unicodedata
from collections import Counter
from collections.abc import Collection, Hashable, Sequence
from decimal import Decimal
from typing import TypeAlias

Label: TypeAlias = Hashable

# A separator or a capital must follow, or "total" would lose its first two letters.
_DIRECTION = re.compile(r"^(?i:from|to)(?:[\s_:.]+(?=\S)|(?<=[mo])(?=[A-Z\d]))")
NUMERAL = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)(e[-+]?\d{1,3})?")
_MOST_SHOWN = 8


def key(label: Label) -> Hashable:
    """Return what is left of a label once the differences that do not count are gone."""
    if isinstance(label, tuple):
        return tuple(map(key, label))
    text = unicodedata.normalize("NFKC", str(label)).strip()
    text = text.removesuffix(" 00:00:00")  # pandas prints a date with its midnight
    text = re.sub(r"[\s_]", "", _DIRECTION.sub("", text)).casefold().replace("−", "-")
    return Decimal(text) if NUMERAL.fullmatch(text) else text


def letters(heading: Label) -> str:
    """Return what counts in a column's heading. R writes next_state as next.state."""
    return re.sub(r"[\s_.-]", "", str(heading)).casefold()


def find(label: Label, labels: Sequence[Label], name: str) -> int | None:
    """Return where `label` is among `labels`, or None. If several match, the error has `name`."""
    found = [i for i, other in enumerate(labels) if other == label]
    found = found or [i for i, other in enumerate(labels) if key(other) == key(label)]
    if len(found) > 1:
        raise ValueError(f"{label!r} matches more than one of {name}: {shown(labels)}.")
    return found[0] if found else None


def positions(
    labels: Sequence[Label], wanted: Sequence[Label], name: str, wanted_name: str
) -> list[int]:
    """Return where each of `wanted` is among `labels`, so `values[positions]` has their order.

    Raises ValueError, with both sets under their names, unless they pair off one to one.
    """
    try:
        return _paired(labels, wanted)
    except ValueError as error:
        raise ValueError(
            f"The labels of {name} are {shown(labels)}, but those of {wanted_name} are "
            f"{shown(wanted)}: {error}."
        ) from None


def within(
    labels: Sequence[Label], known: Sequence[Label], name: str, known_name: str
) -> list[int]:
    """Return where each of `labels` is among `known`, of which they may be a part."""
    exact = {label: i for i, label in enumerate(known)}
    loose: dict[Hashable, list[int]] = {}
    if not all(label in exact for label in labels):
        for label, i in exact.items():
            loose.setdefault(key(label), []).append(i)
    places = []
    for label in labels:
        found = [exact[label]] if label in exact else loose.get(key(label), [])
        if len(found) != 1:
            raise ValueError(
                f"The labels of {name} are {shown(labels)}, but those of {known_name} are "
                f"{shown(known)}: {label!r} has {'several matches' if found else 'no match'}."
            )
        places.append(found[0])
    return places


def same(labels: Sequence[Label] | None, others: Sequence[Label] | None) -> bool:
    """Return whether both are labels, and pair off one to one in some order."""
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
    """Return the labels as a list that is short enough for a message."""
    more = f", … ({len(labels):,} in all)" if len(labels) > _MOST_SHOWN else ""
    return f"[{', '.join(map(repr, labels[:_MOST_SHOWN]))}{more}]"


def as_text(label: Label) -> str:
    return " ".join(map(as_text, label)) if isinstance(label, tuple) else str(label)


def meanings(
    left: Collection[Label], entered: Collection[Label], apart: Collection[Label] = ()
) -> dict[Label, Label]:
    """Return the state that each spelling stands for, among those that moves leave and enter.

    "a" and "A" are two states if each is both left and entered, or if they are to be kept `apart`.
    Otherwise one is a slip.
    """
    spellings = dict.fromkeys([*left, *entered])
    if all(type(label) in (int, float) for label in spellings):
        return {label: label for label in spellings}
    also_entered = set(entered)
    meant = {label: label for label in left if label in also_entered}
    meant |= {label: label for label in apart}
    alike: dict[Hashable, list[Label]] = {}
    for label in meant if len(meant) < len(spellings) else ():
        alike.setdefault(key(label), []).append(label)
    for label in spellings:
        if label not in meant:
            candidates = alike.setdefault(key(label), [label])
            if len(candidates) > 1:
                raise ValueError(f"The state {label!r} matches each of {shown(candidates)}.")
            meant[label] = candidates[0]
    return meant
