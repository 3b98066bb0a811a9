"""The decorators that compile loops with Numba. Importing this module loads it.

Indices in compiled loops are unsigned, which spares each access a test for a negative one.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np

U = np.uint64
Array = np.ndarray

_OPTIONS: dict[str, Any] = {"fastmath": {"contract"}, "error_model": "numpy"}

helper = numba.njit(**_OPTIONS)  # for a function that only compiled code calls
inlined = numba.njit(inline="always")  # the same, for a few lines on numbers


def compiled(function: Callable[..., Any]) -> Any:
    """Return the function compiled, with its code cached on disk wherever that is possible."""
    try:
        dispatcher: Any = numba.njit(cache=True, nogil=True, **_OPTIONS)(function)
    except RuntimeError:  # neither the package's folder nor the user's cache can be written
        return numba.njit(nogil=True, **_OPTIONS)(function)

    def call(*arguments: Any) -> Any:
        try:
            return dispatcher(*arguments)
        except OSError:  # as on a full disk. Numba keeps the code before it tries to save it.
            return dispatcher(*arguments)

    return call
