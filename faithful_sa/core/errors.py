"""How trouble is told. Bad input raises `ValueError`, and a doubtful result warns."""

import sys
import warnings
from typing import Any

# With the modules whose decorators wrap our functions.
_INSIDE = ("faithful_sa.", "contextlib", "torch.utils._contextlib")


class ConvergenceError(RuntimeError):
    """A solver did not reach the requested accuracy. `result` holds its last iterate."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result


class FaithfulWarning(UserWarning):
    """The base class of all the package's warnings. Filter it, or one of its subclasses."""


class InputWarning(FaithfulWarning):
    """An input was accepted, but it may not mean what you intended."""


class GridWarning(FaithfulWarning):
    """A grid is too short or too coarse for the result to be trusted."""


class AccuracyWarning(FaithfulWarning):
    """A result may be less accurate than it looks, or lacks the error bar that you asked for."""


class DerivativeWarning(FaithfulWarning):
    """A gradient or a Jacobian may be wrong or incomplete."""


def warn(message: str, category: type[FaithfulWarning] = FaithfulWarning) -> None:
    """Issue a warning that points at the user's own line, however deep in the package it arises."""
    level, frame = 1, sys._getframe()  # noqa: SLF001
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(_INSIDE):
        level, frame = level + 1, frame.f_back
    warnings.warn(message, category, stacklevel=level)
