"""Keeping glibc from unmapping each round's temporaries, only to fault them in again."""

import contextlib
import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from functools import cache
from pathlib import Path
from typing import Any

_RETAINED_BYTES = 30 * 2**20  # just under the 32 MiB to which glibc will raise its mmap threshold
_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3  # from malloc.h
_DEFAULT_MMAP_THRESHOLD = 128 * 2**10  # glibc's
_LOCK = threading.Lock()
_solves = 0


def _initial_environment() -> dict[str, str]:
    """Return the environment that glibc read. A local cluster changes `os.environ` later."""
    try:
        entries = os.fsdecode(Path("/proc/self/environ").read_bytes()).split("\0")
    except OSError:
        return {}
    return dict(entry.partition("=")[::2] for entry in entries)


@cache
def _fixed_thresholds() -> tuple[Any, int, int] | None:
    """Return `mallopt` and both thresholds, if they were fixed at launch, as in Dask's workers.

    Only then can they be put back: `mallopt` ends glibc's own adjustment of them for good.
    """
    # Where they are not fixed, freeing one large untouched block raises them, as any array would.
    # It is not an array, which a profiler would count as memory that is in use.
    if platform.libc_ver()[0] != "glibc":
        return None
    libc = ctypes.CDLL(None)
    libc.malloc.restype = ctypes.c_void_p
    libc.free(ctypes.c_void_p(libc.malloc(ctypes.c_size_t(_RETAINED_BYTES))))
    environment = _initial_environment()
    trim = environment.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = environment.get("MALLOC_MMAP_THRESHOLD_", str(_DEFAULT_MMAP_THRESHOLD))
    if not (trim.isdigit() and mmap.isdigit()) or int(trim) > _RETAINED_BYTES:
        return None
    return libc.mallopt, int(trim), int(mmap)


@contextlib.contextmanager
def retaining_memory() -> Iterator[None]:
    """Raise fixed thresholds, which would make a solve several times slower, while any runs."""
    fixed = _fixed_thresholds()
    if fixed is None:
        yield
        return
    mallopt, trim, mmap = fixed

    def count(change: int) -> None:
        global _solves
        with _LOCK:
            _solves += change
            mallopt(_M_TRIM_THRESHOLD, 2 * _RETAINED_BYTES if _solves else trim)
            mallopt(_M_MMAP_THRESHOLD, max(_RETAINED_BYTES, mmap) if _solves else mmap)

    count(1)
    try:
        yield
    finally:
        count(-1)
