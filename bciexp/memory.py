"""How much memory the machine has, and two settings that make a process quicker with it.

The settings change the whole process. So only bciexp's own processes use them, and never a user's
program that imports it.
"""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The numbers of two settings in glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3


@cache
def total_memory() -> int:
    """Return the machine's memory in bytes, or the container's limit if that is lower."""
    sizes = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return int(min(sizes))


def size_text(n_bytes: float) -> str:
    """Write a number of bytes for a message.

    >>> size_text(12e3), size_text(345e6), size_text(6.78e12)
    ('0.0 MB', '345 MB', '6,780 GB')
    """
    value, unit = (n_bytes / 1e6, "MB") if n_bytes < 1e9 else (n_bytes / 1e9, "GB")
    n_decimals = 1 if value < 100 else 0
    return f"{value:,.{n_decimals}f} {unit}"


def keep_freed_memory() -> None:
    """Let glibc keep the memory that arrays have freed, and reuse it.

    By default it returns that to the system, and each new array then pays a fault for every page.
    """
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt"):  # other C libraries lack it
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)


@contextmanager
def importing() -> Iterator[None]:
    """Keep the garbage collector away from what the block imports, during it and afterwards.

    The libraries make a million objects that last, and each collection would go through them all.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
