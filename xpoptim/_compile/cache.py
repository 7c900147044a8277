"""Kernels are kept between solves, by a description of what they compute."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from .errors import UntraceableError
from .targets.llvm import LOCK

T = TypeVar("T")
CAPACITY = 64
_kept: OrderedDict[Hashable, Any] = OrderedDict()


def cached(key: Hashable, build: Callable[[], T]) -> T:
    """`build()`, or what it gave or raised before. The least recently used entry makes room."""
    with LOCK:
        if key not in _kept:
            try:
                _kept[key] = build()
            except UntraceableError as error:
                _kept[key] = UntraceableError(*error.args)  # without the frames that it holds
            if len(_kept) > CAPACITY:
                _kept.popitem(last=False)
        _kept.move_to_end(key)
        found = _kept[key]
    if isinstance(found, UntraceableError):
        raise UntraceableError(*found.args)
    return found


def clear() -> None:
    with LOCK:
        _kept.clear()
