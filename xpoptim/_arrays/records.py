"""Records: nested tuples of arrays whose first axis is the batch.

All per-problem state has this form, so the engine can cut and join it without knowing what it
means. `None` marks a field that is not in use.
"""

from collections.abc import Callable, Iterable, Iterator
from typing import Any, Self


class Divisible:
    """A field of a record that is not an array, and selects its own rows."""

    def subset(self, positions: Any) -> Self:
        raise NotImplementedError


def map_arrays(function: Callable[..., Any], first: Any, *others: Any) -> Any:
    """Apply `function` to corresponding arrays of records that have the same structure."""
    if first is None:
        return None
    if not isinstance(first, tuple):
        return function(first, *others)
    fields = [map_arrays(function, *field) for field in zip(first, *others, strict=True)]
    return tuple.__new__(type(first), fields)


def sliced(record: Any, cut: slice) -> Any:
    return map_arrays(lambda array: array[cut, ...], record)


def leaves(record: Any) -> list[Any]:
    """Return the arrays of a record, in order."""
    return _gathered((record,), [])


def _gathered(record: tuple[Any, ...], arrays: list[Any]) -> list[Any]:
    for field in record:
        if field is None:
            continue
        if isinstance(field, tuple):
            _gathered(field, arrays)
        else:
            arrays.append(field)
    return arrays


def rebuilt(record: Any, arrays: Iterable[Any]) -> Any:
    """Return a record of the same form, with other arrays as its leaves."""
    return _filled((record,), iter(arrays))[0]


def _filled(record: tuple[Any, ...], feed: Iterator[Any]) -> Any:
    fields = [
        None if field is None else _filled(field, feed) if isinstance(field, tuple) else next(feed)
        for field in record
    ]
    return tuple.__new__(type(record), fields)
