"""Refuse a problem that is too large before anything is allocated."""

import math
import os

from faithful_sa.core.machine import usable_bytes

LIMIT_VARIABLE = "FAITHFUL_SA_MEMORY_LIMIT_GB"
_USABLE_SHARE = 0.75  # of the process's memory, since estimates are rough and Python needs some
_BYTES_PER_NUMBER, _GIGABYTE = 8, 1e9
_WHOLE_FROM = 100  # gigabytes, from which a message gives no decimals


def memory_limit() -> float:
    """Return the limit in bytes: the environment's, or a share of what the process may use."""
    text = os.environ.get(LIMIT_VARIABLE)
    if not text:
        return _USABLE_SHARE * usable_bytes()
    try:
        gigabytes = float(text)
    except ValueError:
        gigabytes = math.nan
    if not gigabytes > 0:
        raise ValueError(f"{LIMIT_VARIABLE} must be a positive number of GB, not {text!r}.")
    return gigabytes * _GIGABYTE


def require_memory(numbers: float, what: str, remedy: str = "Make it smaller") -> None:
    """Raise unless `numbers` float64 values fit within the limit."""
    needed, limit = _BYTES_PER_NUMBER * numbers, memory_limit()
    if needed > limit:
        raise ValueError(
            f"{what} would need about {_gigabytes(needed)}, and the limit is {_gigabytes(limit)}. "
            f"{remedy}, or raise the limit with the environment variable {LIMIT_VARIABLE} "
            "(config key memory_limit_gb)."
        )


def _gigabytes(size: float) -> str:
    gigabytes = size / _GIGABYTE
    return f"{gigabytes:,.0f} GB" if gigabytes >= _WHOLE_FROM else f"{gigabytes:.3g} GB"
