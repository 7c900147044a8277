"""What a search has learnt of a model at its abscissae, kept for later calls.

Only what would be worked out again to the last bit is kept, so no answer depends on earlier calls.
"""

import threading
from collections.abc import Callable, Hashable
from typing import Any, TypeVar

T = TypeVar("T")
_MOST_VALUES = 2**23  # 64 MB in all: the candidates of a few models of some hundred points
_LEAST_CHARGE = 2**15  # values, for an entry's key, which may hold t

_kept: dict[Hashable, tuple[Any, int]] = {}  # the most recently used is last
_lock = threading.Lock()


def kept(key: Hashable | None, make: Callable[[], T], values: int = 0) -> T:
    """Return `make()`, which holds so many values, or what it gave before for this key."""
    values += _LEAST_CHARGE
    if key is None or values > _MOST_VALUES:
        return make()
    with _lock:
        entry = _kept.get(key)
    entry = entry or (make(), values)
    with _lock:
        _kept.pop(key, None)
        _kept[key] = entry
        while sum(charge for _, charge in _kept.values()) > _MOST_VALUES:
            del _kept[next(iter(_kept))]
    return entry[0]
