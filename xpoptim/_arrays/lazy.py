"""A property that is worked out once."""

import functools
from typing import Any, TypeVar

T = TypeVar("T")


class cached_property(functools.cached_property[T]):
    """It takes no lock, as in Python 3.12.

    Python 3.11 holds one for all instances of a class, on which a forked child would wait for ever
    if another thread had it.
    """

    def __get__(self, instance: Any, owner: Any = None) -> Any:
        if instance is None:
            return self
        value = vars(instance)[self.attrname] = self.func(instance)
        return value
