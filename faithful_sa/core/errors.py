"""How trouble is told. Bad input raises `ValueError`, and a doubtful result warns."""

import sys
import warnings
from typing import Any

# With the modules whose decorators wrap our functions.
_INSIDE = ("faithful_sa.", "contextlib", "torch.utils._contextlib")


class ConvergenceError(RuntimeError):
    """A solver stopped short of what was asked. `result` holds where it got to."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


def warn(message: str) -> None:
    """A `UserWarning` that points at the user's own line, however deep in the package it arises."""
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, stacklevel=level)
