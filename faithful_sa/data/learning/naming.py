"""From the cells of a log's columns to sorted states and actions."""

from collections import Counter
from decimal import Decimal
from typing import Any

import numpy as np

from faithful_sa.core.labels import Label, key, meanings, shown
from faithful_sa.files.columns import Column, labels_of


def named_states(
    left: Column, entered: Column
) -> tuple[list[Label], np.ndarray, np.ndarray, list[str]]:
    """Return the sorted states, each column's codes as positions among them, and any warnings."""
    sources, targets = labels_of(left, entered)
    apart = [*dict.fromkeys(left.alike_numerals() + entered.alike_numerals())]
    meant = meanings(sources, targets, apart)
    states = sorted(dict.fromkeys(meant.values()), key=_rank)
    position = {state: i for i, state in enumerate(states)}
    source, target = ([position[meant[x]] for x in labels] for labels in (sources, targets))
    # Columns often differ in type, but two spellings in one column may be meant as two things.
    warnings = left.merging_warnings(source, "state") + entered.merging_warnings(target, "state")
    if apart and left.records.delimiter is not None:  # a text file does not say that they are text
        warnings.append(f"These look alike, and were read as different states: {shown(apart)}.")
    return states, np.array(source, np.int64), np.array(target, np.int64), warnings


def named_actions(taken: Column) -> tuple[list[Label], np.ndarray, list[str]]:
    """Return the sorted actions, the column's codes as positions among them, and any warnings.

    No second column can show a slip of spelling, so each spelling is an action of its own.
    """
    (labels,) = labels_of(taken)
    actions = sorted(dict.fromkeys(labels), key=_rank)
    position = {action: i for i, action in enumerate(actions)}
    spellings, warnings = Counter(map(key, actions)), taken.merging_warnings(labels, "action")
    if alike := [action for action in actions if spellings[key(action)] > 1]:
        warnings.append(f"These look alike, and were read as different actions: {shown(alike)}.")
    return actions, np.array([position[label] for label in labels]), warnings


def _rank(label: Label) -> tuple[Any, ...]:
    """Return a sorting key for mixed labels: numbers, then text, then tuples, then the rest."""
    if isinstance(label, int | float | Decimal):
        return (0, label)
    if isinstance(label, str):
        return (1, label)
    if isinstance(label, tuple):
        return (2, tuple(map(_rank, label)))
    return (3, type(label).__name__, str(label))
