"""Refuse a problem that is too large before anything is allocated."""

import math
import os

from faithful_sa.core.machine import usable_bytes

LIMIT_VARIABLE = "FAITHFUL_SA_MEMORY_LIMIT_GB"


def memory_limit() -> float:
    """The limit in bytes: the environment's, or three quarters of what the process may use."""
    text = os.environ.get(LIMIT_VARIABLE)
    if not text:
        return 0.75 * usable_bytes()
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(f"{LIMIT_VARIABLE} must be a positive number of GB, not {text!r}.")
    return gigabytes * 1e9


def require_memory(numbers: float, what: str, remedy: str = "Make it smaller") -> None:
    """Raise unless `numbers` float64 values fit within the limit."""
    needed, limit = 8 * numbers, memory_limit()
    if needed > limit:
        raise ValueError(
            f"{what} would need about {_gigabytes(needed)}, and the limit is {_gigabytes(limit)}. "
            f"{remedy}, or raise the limit with the environment variable {LIMIT_VARIABLE} "
            "(config key memory_limit_gb)."
        )


def _gigabytes(size: float) -> str:
    return f"{size / 1e9:,.0f} GB" if size >= 1e11 else f"{size / 1e9:.3g} GB"
