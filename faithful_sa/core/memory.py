"""Refuse a problem that is too large before anything is allocated."""

import math
import os
from functools import cache
from pathlib import Path

LIMIT_VARIABLE = "FAITHFUL_SA_MEMORY_LIMIT_GB"


@cache
def _machine_bytes() -> float:
    try:
        total = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    except (AttributeError, ValueError, OSError):  # Windows has no sysconf
        return 16e9
    try:
        return min(total, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    except (OSError, ValueError):  # not in a container, or one without a limit
        return total


def memory_limit() -> float:
    """The limit in bytes: the environment's, or three quarters of the machine's memory."""
    text = os.environ.get(LIMIT_VARIABLE)
    if not text:
        return 0.75 * _machine_bytes()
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
