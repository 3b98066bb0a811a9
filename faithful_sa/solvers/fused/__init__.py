"""The optional engine: Numba twins of the innermost loops. The torch code defines them."""

from importlib.util import find_spec

START_UP = 0.5  # seconds, to load Numba and its cached code
_forgone = 0.0


def pays(saving: float) -> bool:
    """Whether to use a twin that saves these seconds: once going without has cost its start-up."""
    global _forgone
    _forgone += saving
    return _forgone > START_UP and missing() is None


def missing() -> str | None:
    """Why there are no twins, if there are none."""
    remedy = "install faithful-sa with its extra [fast], or pip install numba"
    try:
        if find_spec("numba") is None:
            return f"Numba is missing: {remedy}"
        import numba  # noqa: F401
    except ImportError as error:  # as with a NumPy that is too new for it
        return f"Numba does not load ({error}): {remedy}"
    return None
