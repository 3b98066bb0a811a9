"""Checks for solvers' settings, where None means "tune it for me"."""

import math
from typing import TypeVar

from faithful_sa.core.inputs import as_count, as_real

Value = TypeVar("Value")


def given(value: Value | None, default: Value) -> Value:
    """Return the user's setting, or the `default` if it was left at None."""
    return default if value is None else value


def check_counts(solver: object, **minimum: int) -> None:
    """Check that each named setting is None or a whole number of at least its minimum."""
    for name, least in minimum.items():
        if (value := getattr(solver, name)) is not None:
            object.__setattr__(solver, name, as_count(value, name, least))


def check_reals(solver: object, **maximum: float) -> None:
    """Check that each named setting is None or a positive number of at most its maximum."""
    for name, most in maximum.items():
        if (value := getattr(solver, name)) is not None:
            ends = "(]" if math.isfinite(most) else "()"
            object.__setattr__(solver, name, as_real(value, name, 0, most, ends))
