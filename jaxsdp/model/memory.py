"""How much memory there is, so that what cannot fit is refused before it is tried."""

import contextlib
import functools
import math
import os
from pathlib import Path

import jax

_GIGABYTE = 1e9


@functools.cache
def available() -> float:
    """In bytes: that of the default device, or else of the machine or its container."""
    device_stats = jax.local_devices()[0].memory_stats() or {}
    if limit := device_stats.get("bytes_limit"):
        return limit
    limits = [math.inf]
    with contextlib.suppress(AttributeError, OSError, ValueError):
        limits.append(os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE"))
    with contextlib.suppress(OSError, ValueError):
        limits.append(int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return min(limits)


def require(who: str, needed: float, advice: str) -> None:
    """Raise if `needed` bytes are more than there are."""
    if needed > available():
        raise ValueError(
            f"{who} would need about {needed / _GIGABYTE:,.0f} GB for this problem, and there are "
            f"{available() / _GIGABYTE:,.0f} GB; {advice}"
        )
