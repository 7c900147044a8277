"""Machine code that is kept between processes. Whatever goes wrong here costs only a compile."""

import contextlib
import hashlib
import marshal
import os
import sys
import tempfile
from pathlib import Path
from types import FunctionType
from typing import Any

import numpy as np

MOST_BYTES = 2**28  # beyond this, the entries that were used longest ago are dropped
_SUFFIX = ".xpoptim"
_PACKAGE = Path(__file__).parents[2]


def folder() -> Path | None:
    """Return `XPOPTIM_CACHE` or the platform's place; but none that another user could write to."""
    try:
        path = _chosen_folder()
        if path is None:
            return None
        path.mkdir(0o700, parents=True, exist_ok=True)
        return path if _is_private(path.stat()) else None
    except (OSError, RuntimeError, ValueError):  # the second if there is no home
        return None


def _chosen_folder() -> Path | None:
    """Return the folder that the environment names, or `None` if the cache is off."""
    if given := os.environ.get("XPOPTIM_CACHE"):
        return None if given.lower() == "off" else Path(given).expanduser()
    if sys.platform == "win32":
        base = os.environ.get("LOCALAPPDATA") or Path.home() / "AppData" / "Local"
    elif sys.platform == "darwin":
        base = Path.home() / "Library" / "Caches"
    else:
        base = os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache"
    return Path(base, "xpoptim")


def _is_private(status: os.stat_result) -> bool:
    """Return whether only this user can write there. What is read from the cache is run."""
    return not hasattr(os, "getuid") or (
        status.st_uid == os.getuid() and not status.st_mode & 0o022
    )


def _present_digest() -> bytes | None:
    """Return a digest of the package's files, or `None` if it has none to tell its version by."""
    digest = hashlib.sha256(f"{sys.version} {np.__version__}".encode())
    try:
        paths = sorted(_PACKAGE.rglob("*.py"))
        for path in paths:
            digest.update(path.read_bytes())
    except OSError:
        return None
    return digest.digest() if paths else None


# Taken now, as an upgrade may replace the files while this process runs on with the old code.
_IMPORTED_DIGEST = _present_digest()


def name_for(key: Any) -> str | None:
    """Return the name of a key's entry, or `None` if part of it has none outside this process."""
    if _IMPORTED_DIGEST is None:
        return None
    try:
        return hashlib.sha256(_IMPORTED_DIGEST + _text(key).encode()).hexdigest()[:40]
    except LookupError:
        return None


def _text(key: Any) -> str:
    """Return a key as text that is the same in every process, or raise `LookupError`."""
    if isinstance(key, tuple):
        return f"({','.join(map(_text, key))})"
    if isinstance(key, type | FunctionType):
        if key.__module__.partition(".")[0] not in ("xpoptim", "builtins", "numpy"):
            raise LookupError(key)
        return f"{key.__module__}.{key.__qualname__}"
    if isinstance(key, str | int | float | np.generic | np.dtype | None):
        return repr(key)
    raise LookupError(key)


def _checksum(name: str, payload: bytes) -> bytes:
    return hashlib.sha256(name.encode() + payload).digest()


def read(name: str | None) -> Any:
    """Return what was written under this name, or `None`."""
    if name is None or (place := folder()) is None:
        return None
    path = place / (name + _SUFFIX)
    try:
        if not (path.is_file() and _is_private(path.stat())):
            return None
        data = path.read_bytes()
        if data[:32] != _checksum(name, data[32:]):
            return None
        with contextlib.suppress(OSError):
            os.utime(path)
        return marshal.loads(data[32:])
    except (OSError, ValueError, EOFError):
        return None


def write(name: str | None, entry: Any) -> None:
    """Store an entry. Readers see all of it or none, however many processes write it at once."""
    if name is None or (place := folder()) is None:
        return
    if _present_digest() != _IMPORTED_DIGEST:  # a module that was imported late may be a new one
        return
    payload = marshal.dumps(entry)
    with contextlib.suppress(OSError):
        descriptor, temporary = tempfile.mkstemp(_SUFFIX, "part-", place)
        try:
            with open(descriptor, "wb") as file:
                file.write(_checksum(name, payload) + payload)
            os.replace(temporary, place / (name + _SUFFIX))
        finally:
            Path(temporary).unlink(missing_ok=True)
        _trim(place)


def _trim(place: Path) -> None:
    """Delete the entries that were used longest ago, until the rest fit."""
    entries = []
    for path in place.glob("*" + _SUFFIX):
        with contextlib.suppress(OSError):  # another process may be trimming too
            status = path.stat()
            entries.append((status.st_mtime, status.st_size, path))
    excess = sum(size for _, size, _ in entries) - MOST_BYTES
    for _, size, path in sorted(entries):
        if excess <= 0:
            break
        path.unlink(missing_ok=True)
        excess -= size
