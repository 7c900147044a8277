"""Kernels are kept between solves, by a description of what they compute."""

from collections import OrderedDict
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

from ..errors import UntraceableError
from .lock import LOCK

T = TypeVar("T")
CAPACITY = 64


class Cache(OrderedDict[Hashable, Any]):
    def __call__(self, key: Hashable, build: Callable[[], T]) -> T:
        """`build()`, or what it gave or raised before. The least recently used entry makes room."""
        with LOCK:
            found = self.pop(key, None)
            if found is None:
                try:
                    found = build()
                except UntraceableError as error:
                    found = type(error)(*error.args)  # without the frames that it holds
            self[key] = found
            if len(self) > CAPACITY:
                self.popitem(last=False)
        if isinstance(found, UntraceableError):
            raise type(found)(*found.args)
        return found


cached = Cache()
