"""The size of the machine's memory, and speed settings for malloc and the garbage collector.

Those settings affect the whole process. So they are applied only in bciexp's command line and its
workers, and never in a user's program that imports bciexp.
"""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

# The files that hold a container's memory limit, under cgroups v2 and v1.
_CONTAINER_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
# The identifiers of three `mallopt` parameters, from glibc's malloc.h.
_M_TRIM_THRESHOLD = -1
_M_MMAP_THRESHOLD = -3
_M_ARENA_MAX = -8


@cache
def total_memory() -> int:
    """Return the machine's memory in bytes, or the container's limit if that is lower."""
    sizes = [psutil.virtual_memory().total]
    for path in _CONTAINER_LIMITS:
        with suppress(OSError, ValueError):  # the file is absent, or says "max"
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

    By default glibc returns it to the system, and each new array then causes page faults.
    """
    if sys.platform != "linux":
        return
    libc = ctypes.CDLL(None)
    if hasattr(libc, "mallopt"):  # other C libraries lack it
        libc.mallopt(_M_MMAP_THRESHOLD, 32 * 2**20)  # arrays up to this size come from the heap
        libc.mallopt(_M_TRIM_THRESHOLD, 128 * 2**20)  # the heap may keep this much free memory
        libc.mallopt(_M_ARENA_MAX, 1)  # all threads share that heap


@contextmanager
def importing() -> Iterator[None]:
    """Pause the garbage collector during imports, and exempt their objects from later collections.

    The libraries create a million long-lived objects, which each collection would otherwise scan.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
