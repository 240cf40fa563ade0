"""Refuse work that cannot fit in memory, before it allocates."""

import os
from functools import cache
from pathlib import Path

from tablecombine.errors import InputError

_LIMIT_VARIABLE = "TABLECOMBINE_MEMORY_GB"


@cache
def _installed() -> float:
    try:
        total = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError, OSError):
        total = 16e9
    for container_limit in ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes"):
        try:
            total = min(total, float(Path(container_limit).read_text()))
        except (OSError, ValueError):
            continue
    return total


def available() -> float:
    """The bytes that an analysis may use."""
    stated = os.environ.get(_LIMIT_VARIABLE)
    try:
        return float(stated) * 1e9 if stated else _installed()
    except ValueError:
        raise InputError(f"{_LIMIT_VARIABLE} is {stated!r}; it must be a number of gigabytes.") from None


def require(numbers: float, what: str, advice: str) -> None:
    """Raise if `what`, which holds this many 8-byte numbers at once, is too large."""
    if numbers > 1e5 and 8 * numbers > available():
        raise InputError(
            f"The analysis is too large for memory: {what} needs about {8 * numbers / 1e9:,.3g} GB, and "
            f"{available() / 1e9:,.3g} GB is available. {advice}"
        )
