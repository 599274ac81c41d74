"""How much memory there is, so that what cannot fit is refused before it is tried."""

import contextlib
import ctypes
import functools
import math
import os
import sys
from pathlib import Path
from typing import Any

from jaxsdp.linalg import platforms

_GIGABYTE = 1e9
# A program that is lowered for an accelerator that is not here is laid out for this many bytes: an A100's.
_ABSENT_ACCELERATOR = 80e9
# Where nothing tells the size of the machine.
_UNKNOWN_HOST = 16e9
# From this many rows on, the problem's arrays are most of the process's memory, and copies are avoided.
MANY_ROWS = 2**18
# The limits of a container, under cgroup v2 and v1. Without one, they hold "max" or a huge number.
_CGROUP_FILES = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")


def available() -> float:
    """In bytes: that of the default device, or else of the machine or its container."""
    return _available_on(platforms.default_device())


@functools.cache
def _available_on(device: Any) -> float:
    return _of_device(device) or of_host()


def of_accelerator() -> float:
    """In bytes, for the accelerator's form of a kernel."""
    return _of_device(platforms.default_device()) or _ABSENT_ACCELERATOR


def of_host() -> float:
    limits = [_physical()]
    for name in _CGROUP_FILES:
        with contextlib.suppress(OSError, ValueError):
            limits.append(int(Path(name).read_text()))
    return min(limits)


def entries(bytes_each: int, memory: float | None = None) -> int:
    """How many numbers fit, if each brings this many bytes with it. A power of two suits similar machines."""
    return 2 ** int(math.log2((memory or available()) / bytes_each))


def release(rows: int) -> None:
    """After work on so many rows, return freed arrays to the system. glibc keeps those below 32 MB."""
    if (
        rows >= MANY_ROWS
        and sys.platform == "linux"
        and (trim := getattr(ctypes.CDLL(None), "malloc_trim", None))
    ):
        trim(0)


def _of_device(device: Any) -> float | None:
    return (device.memory_stats() or {}).get("bytes_limit")


def _physical() -> float:
    if sys.platform == "win32":
        kilobytes = ctypes.c_ulonglong()
        is_known = ctypes.windll.kernel32.GetPhysicallyInstalledSystemMemory(ctypes.byref(kilobytes))
        return 1024 * kilobytes.value if is_known else _UNKNOWN_HOST
    try:
        return os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")  # on Linux and macOS
    except (OSError, ValueError):
        return _UNKNOWN_HOST


def require(who: str, needed: float, advice: str) -> None:
    """Raise if `needed` bytes are more than there are."""
    if needed > available():
        raise ValueError(
            f"{who} would need about {needed / _GIGABYTE:,.0f} GB for this problem, and there are "
            f"{available() / _GIGABYTE:,.0f} GB; {advice}"
        )
