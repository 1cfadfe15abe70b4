"""How much memory there is, and how it is handed out."""

import ctypes
import gc
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path

import psutil

_LIMITS = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # glibc's names for these settings


@cache
def total_memory() -> int:
    """The machine's bytes, within any container's limit."""
    sizes = [psutil.virtual_memory().total]
    for path in _LIMITS:
        with suppress(OSError, ValueError):
            sizes.append(int(Path(path).read_text()))
    return int(min(sizes))


def keep_freed_memory() -> None:
    """For a process of our own: let glibc reuse what arrays have freed.

    By default it returns that to the system, and each new array then pays a fault for every page.
    """
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "mallopt"):
        libc.mallopt(_MMAP_THRESHOLD, 32 * 2**20)
        libc.mallopt(_TRIM_THRESHOLD, 128 * 2**20)


@contextmanager
def importing() -> Iterator[None]:
    """For a process of our own: do not look for garbage among what the block imports, ever.

    The libraries make a million objects that last, and each search would go through them all.
    """
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()


def size_text(n_bytes: float) -> str:
    """
    >>> size_text(12e3), size_text(345e6), size_text(6.78e12)
    ('0.0 MB', '345 MB', '6,780 GB')
    """
    value, unit = (n_bytes / 1e6, "MB") if n_bytes < 1e9 else (n_bytes / 1e9, "GB")
    return f"{value:,.{int(value < 100)}f} {unit}"
