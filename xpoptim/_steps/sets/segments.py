"""Work on consecutive segments of rows, in proportion to the rows however unequal those are."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import TypeVar

import numpy as np

from ..._arrays import Array, Backend, map_arrays

Record = TypeVar("Record")


def ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Each first and the numbers that follow it, end to end."""
    if len(sizes) == 1:
        return np.arange(firsts[0], firsts[0] + sizes[0])
    return np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def rows_at(xp: Backend, array: Array, index: np.ndarray) -> Array:
    """For an index on the host."""
    return xp.take(array, xp.convert(index), axis=0)


def in_order(xp: Backend, parts: list[Record], places: list[np.ndarray]) -> Record:
    """Join arrays, or records of them, with each row at its place. A part's places must rise."""
    if len(parts) == 1:
        return parts[0]
    order = np.argsort(np.concatenate(places))
    return map_arrays(lambda *arrays: rows_at(xp, xp.concat(arrays, axis=0), order), *parts)


class Segments:
    def __init__(self, xp: Backend, sizes: np.ndarray) -> None:
        self._xp, self.sizes = xp, sizes
        self.firsts = np.cumsum(sizes) - sizes

    @cached_property
    def owners(self) -> np.ndarray:
        """The segment of each row."""
        return np.repeat(np.arange(len(self.sizes)), self.sizes)

    def rows_of(self, segments: np.ndarray) -> np.ndarray:
        return ranges(self.firsts[segments], self.sizes[segments])

    def count(self, marks: np.ndarray) -> np.ndarray:
        """The marked rows of each segment."""
        if len(self.sizes) == 1:
            return np.array([np.count_nonzero(marks)])
        return np.bincount(self.owners[marks], minlength=len(self.sizes))

    def spread(self, array: Array) -> Array:
        """From a row for each segment, an array that broadcasts to a row for each of their rows."""
        return array if len(self.sizes) == 1 else rows_at(self._xp, array, self.owners)

    def each(self, function: Callable[[Array], Array], array: Array, fill: float) -> Array:
        """`function` maps (segments, size, ...) to (segments, ...). An empty one is a row of `fill`.

        Nothing else is padded, so no bit depends on the others. N rows have under sqrt(2 N) sizes.
        """
        xp, core, found = self._xp, tuple(array.shape[1:]), []
        for size, segments in self._by_size.items():
            if not size:
                rows = xp.full((len(segments), *core), fill, array.dtype)
            else:
                rows = (
                    array if len(self._by_size) == 1 else rows_at(xp, array, self.rows_of(segments))
                )
            found.append(function(xp.reshape(rows, (len(segments), max(size, 1), *core))))
        return in_order(xp, found, list(self._by_size.values()))

    @cached_property
    def _by_size(self) -> dict[int, np.ndarray]:
        order = np.argsort(self.sizes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.sizes[order])) + 1)
        return {int(self.sizes[segments[0]]): segments for segments in groups}

    def sum(self, array: Array) -> Array:
        xp = self._xp
        if array.ndim == 2:  # a long axis is summed accurately, and fast, only if it is the last
            return xp.stack([self.sum(array[:, i]) for i in range(array.shape[1])], axis=1)
        return self.each(lambda own: xp.sum(own, axis=1), array, 0.0)

    def largest(self, array: Array) -> Array:
        """In each column, without NaN."""
        xp = self._xp
        columns = (xp.where(xp.isnan(own), -math.inf, own) for own in xp.unstack(array, axis=1))
        return xp.stack(
            [self.each(lambda a: xp.max(a, axis=1), own, -math.inf) for own in columns], axis=1
        )

    def median(self, array: Array) -> Array:
        """Of the finite entries in each column."""
        xp = self._xp

        def middle(own: Array) -> Array:
            count = xp.sum(xp.integers(xp.isfinite(own)), axis=1, keepdims=True)
            own = xp.sort(xp.where(xp.isfinite(own), own, math.inf), axis=1)
            places = xp.concat([xp.maximum(count - 1, 0) // 2, count // 2], axis=1)
            low, high = xp.unstack(
                xp.take_along_axis(own, xp.astype(places, xp.arange(0, 0).dtype), axis=1), axis=1
            )
            return xp.where(low == high, low, low / 2 + high / 2)

        return xp.stack(
            [self.each(middle, array[:, i], math.nan) for i in range(array.shape[1])], axis=1
        )
