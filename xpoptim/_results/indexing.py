"""Some of a result's problems, taken by an index of the batch's axes."""

import copy
import math
from dataclasses import fields, is_dataclass
from functools import cache
from typing import Any, Generic, TypeVar

import numpy as np
from array_api_compat import array_namespace, device

from .._arrays import Array, is_array, is_lazy, to_host

R = TypeVar("R")


class At(Generic[R]):
    """What `Result.at` is: an index of it gives the result of those problems."""

    __iter__ = None  # which Python would otherwise make of `__getitem__`

    def __init__(self, result: R) -> None:
        self._result = result

    def __getitem__(self, index: Any) -> R:
        shape = tuple(self._result.status.shape)  # type: ignore[attr-defined]
        parts = index if isinstance(index, tuple) else (index,)
        key = tuple(to_host(part) if is_array(part) else part for part in parts)
        try:
            np.broadcast_to(False, shape)[key]
        except IndexError as error:
            raise IndexError(f"the batch has the shape {shape}: {error}") from None
        is_a_view = all(map(_is_a_view, key))

        @cache
        def places() -> np.ndarray:
            grids = np.indices(shape, sparse=True) or (0,)
            grids = tuple(np.broadcast_to(grid, shape)[key] for grid in grids)
            return np.asarray(np.ravel_multi_index(grids, shape or (1,)))

        def taken(value: Any) -> Any:
            """Index a field. Every array in a result is led by the batch's axes."""
            if is_dataclass(value) and not isinstance(value, type):
                other = copy.copy(value)
                vars(other).update({f.name: taken(getattr(value, f.name)) for f in fields(value)})
                return other
            if isinstance(value, list):
                return list(map(taken, value))
            if hasattr(value, "nnz"):
                return _of_sparse(value, shape, places())
            if not (is_array(value) or isinstance(value, np.generic)):
                return value
            if is_a_view:
                return value[(*_spelt_out(key, shape), *[slice(None)] * (value.ndim - len(shape)))]
            return _gathered(value, shape, places())

        return taken(self._result)


def _is_a_view(part: Any) -> bool:
    """Tell whether every array library takes this part of an index as NumPy does."""
    if isinstance(part, slice):
        return part.step is None or part.step > 0
    return part is None or part is ... or (isinstance(part, int) and not isinstance(part, bool))


def _spelt_out(key: tuple[Any, ...], shape: tuple[int, ...]) -> tuple[Any, ...]:
    """Return the index with a part for each axis, and slices that end within them."""
    dots = next((i for i, part in enumerate(key) if part is ...), len(key))
    left = len(shape) - sum(part is not None and part is not ... for part in key)
    parts, lengths = [], iter(shape)
    for part in (*key[:dots], *[slice(None)] * left, *key[dots + 1 :]):
        length = 0 if part is None else next(lengths)
        if isinstance(part, slice):
            first, end, step = part.indices(length)
            part = slice(first, end, step) if first < end else slice(0, 0)
        parts.append(part)
    return tuple(parts)


def _gathered(array: Array, shape: tuple[int, ...], places: np.ndarray) -> Array:
    """Take the problems at these places of the flattened batch."""
    xp, core, flat = array_namespace(array), tuple(array.shape[len(shape) :]), places.ravel()
    flat = flat if is_lazy(array) else xp.asarray(flat, device=device(array))
    rows = xp.take(xp.reshape(array, (math.prod(shape), *core)), flat, axis=0)
    rows = xp.reshape(rows, (*places.shape, *core))
    return rows if rows.ndim else rows[()]


def _of_sparse(jacobians: Any, shape: tuple[int, ...], places: np.ndarray) -> Any:
    """Do as `_gathered` does, for SciPy's sparse matrices or stacks of them."""
    if not (shape or places.ndim):
        return jacobians
    rows = jacobians.tocoo().reshape((math.prod(shape), -1)).tocsr()[places.ravel(), :]
    rows = rows.tocoo().reshape((*places.shape, *jacobians.shape[len(shape) :]))
    return rows if places.ndim else rows.tocsr()
