"""The one exception of our own. Bad input raises `ValueError`."""

from typing import Any


class ConvergenceError(RuntimeError):
    """A solver stopped short of what was asked. `result` holds where it got to."""

    def __init__(self, message: str, result: Any = None) -> None:
        super().__init__(message)
        self.result = result
