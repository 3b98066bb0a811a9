"""The optional engine: the innermost loops, compiled by Numba. The torch code defines them."""

from functools import cache
from importlib.util import find_spec

START_UP = 0.5  # seconds, to load Numba and its cached code
_forgone = 0.0  # the seconds that compiled loops could have saved so far


def pays(saving: float) -> bool:
    """Return whether to use a compiled loop that would save so many seconds.

    Numba is loaded only once going without it has cost this process as much as loading it does.
    """
    global _forgone
    _forgone += saving
    return _forgone > START_UP and _loads()


@cache
def _loads() -> bool:
    return missing() is None


def missing() -> str | None:
    """Return why Numba cannot be used, with a remedy, or None if it can."""
    remedy = "install faithful-sa with its extra [fast], or pip install numba"
    try:
        if find_spec("numba") is None:
            return f"Numba is missing: {remedy}"
        import numba  # noqa: F401
    except ImportError as error:  # as with a NumPy that is too new for it
        return f"Numba does not load ({error}): {remedy}"
    return None
