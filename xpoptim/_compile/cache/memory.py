"""Kernels are kept between solves, by a description of what they compute."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..errors import UntraceableError
from .lock import LOCK

T = TypeVar("T")
CAPACITY = 64  # entries, each of which holds machine code in memory; empirical


class Cache(OrderedDict[Hashable, Any]):
    def __init__(self, capacity: int | None = None) -> None:
        super().__init__()
        self._capacity = capacity

    def __call__(self, key: Hashable, build: Callable[[], T]) -> T:
        """Return `build()`, or repeat what it gave or raised. The longest unused makes room."""
        with LOCK:
            entry = self.pop(key, None)
            if entry is None:
                try:
                    entry = build()
                except UntraceableError as error:
                    entry = type(error)(*error.args)  # without the frames that it holds
            self[key] = entry
            if len(self) > (self._capacity or CAPACITY):
                self.popitem(last=False)
        if isinstance(entry, UntraceableError):
            raise type(entry)(*entry.args)
        return entry


cached = Cache()
