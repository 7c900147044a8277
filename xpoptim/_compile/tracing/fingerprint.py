"""Telling that a function would be traced just as it was before, so that it need not be."""

from collections.abc import Hashable
from types import FunctionType, ModuleType
from typing import Any

import numpy as np

from . import stand_ins
from .sandbox import PLAIN, reach_of

_LARGEST_ARRAY = 2**16  # bytes; beyond this, tracing is no great part of a solve
_DEEPEST = 12  # empirical: it ends a cycle, such as a recursive function, and allows a few helpers


class _Unknown(Exception):
    pass


def fingerprint(value: Any) -> Hashable | None:
    """Return a key of the code and all that it can reach, or `None` if any might change unseen.

    This says nothing of what impure code reads, as by `eval` or from a file.
    """
    try:
        return _of(value, 0)
    except (_Unknown, ValueError):  # the second from a closure's empty cell
        return None


def _of(value: Any, depth: int) -> Any:
    """Return one value's key, or raise `_Unknown`."""
    kind = type(value)
    if isinstance(value, np.generic) or (kind is np.ndarray and value.nbytes <= _LARGEST_ARRAY):
        if value.dtype.kind in "biufc":
            return kind, value.dtype, value.shape, value.tobytes()
    elif kind in PLAIN:
        return kind, repr(value)
    elif depth > _DEEPEST:
        raise _Unknown
    elif kind is tuple:
        return tuple([_of(item, depth + 1) for item in value])
    elif hasattr(kind, "_made_of"):
        return kind, _of(value._made_of(), depth + 1)
    elif (
        kind is np.ufunc
        or stand_ins.is_listed(value)
        or (kind is ModuleType and stand_ins.is_known(value.__name__))
    ):
        return value
    elif kind is FunctionType and not reach_of(value.__code__).has_effects:
        names = [name for name in reach_of(value.__code__).globals if name in value.__globals__]
        parts = (
            tuple([value.__globals__[name] for name in names]),
            tuple([cell.cell_contents for cell in value.__closure__ or ()]),
            tuple(vars(value).items()),
            value.__defaults__,
            tuple((value.__kwdefaults__ or {}).items()),
        )
        return value.__code__, tuple(names), _of(parts, depth + 1)
    raise _Unknown
