"""Work on consecutive segments of rows, in proportion to the rows however unequal those are."""

import math
from collections.abc import Callable
from typing import TypeVar

import numpy as np

from ..._arrays import Array, Backend, map_arrays
from ..._arrays.lazy import cached_property

Record = TypeVar("Record")


def ranges(firsts: np.ndarray, sizes: np.ndarray) -> np.ndarray:
    """Return each first and the `size - 1` numbers that follow it, end to end."""
    if len(sizes) == 1:
        return np.arange(firsts[0], firsts[0] + sizes[0])
    return np.repeat(firsts - (np.cumsum(sizes) - sizes), sizes) + np.arange(sizes.sum())


def rows_at(xp: Backend, array: Array, index: np.ndarray) -> Array:
    """Return the rows at an index that is on the host."""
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
        """Count the marked rows of each segment."""
        if len(self.sizes) == 1:
            return np.array([np.count_nonzero(marks)])
        return np.bincount(self.owners[marks], minlength=len(self.sizes))

    def spread(self, array: Array) -> Array:
        """Repeat each segment's row for all of its rows, or leave one that broadcasts to them."""
        return array if len(self.sizes) == 1 else rows_at(self._xp, array, self.owners)

    def each(self, function: Callable[[Array], Array], array: Array, fill: float) -> Array:
        """Reduce each segment by `function`, from (segments, size, ...) to (segments, ...).

        An empty segment is one row of `fill`. Nothing else is padded, so no bit depends on the
        others. There is a call for each size, and N rows have under sqrt(2 N) sizes.
        """
        xp, core, parts = self._xp, tuple(array.shape[1:]), []
        for size, segments in self._by_size.items():
            if not size:
                rows = xp.full((len(segments), *core), fill, array.dtype)
            else:
                rows = (
                    array if len(self._by_size) == 1 else rows_at(xp, array, self.rows_of(segments))
                )
            parts.append(function(xp.reshape(rows, (len(segments), max(size, 1), *core))))
        return in_order(xp, parts, list(self._by_size.values()))

    @cached_property
    def _by_size(self) -> dict[int, np.ndarray]:
        order = np.argsort(self.sizes, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(self.sizes[order])) + 1)
        return {int(self.sizes[segments[0]]): segments for segments in groups}

    def sum(self, array: Array) -> Array:
        xp = self._xp
        if array.ndim == 2:  # a long axis is summed accurately, and fast, only if it is the last
            return xp.stack([self.sum(array[:, i]) for i in range(array.shape[1])], axis=1)
        return self.each(lambda rows: xp.sum(rows, axis=1), array, 0.0)

    def largest(self, array: Array) -> Array:
        """Return each segment's largest entry in each column, ignoring NaN."""
        xp = self._xp
        columns = (
            xp.where(xp.isnan(column), -math.inf, column) for column in xp.unstack(array, axis=1)
        )
        return xp.stack(
            [self.each(lambda a: xp.max(a, axis=1), column, -math.inf) for column in columns],
            axis=1,
        )

    def median(self, array: Array) -> Array:
        """Return each segment's median of the finite entries in each column."""
        xp = self._xp

        def middle(entries: Array) -> Array:
            count = xp.sum(xp.integers(xp.isfinite(entries)), axis=1, keepdims=True)
            entries = xp.sort(xp.where(xp.isfinite(entries), entries, math.inf), axis=1)
            places = xp.concat([xp.maximum(count - 1, 0) // 2, count // 2], axis=1)
            low, high = xp.unstack(
                xp.take_along_axis(entries, xp.astype(places, xp.arange(0, 0).dtype), axis=1),
                axis=1,
            )
            return xp.where(low == high, low, low / 2 + high / 2)

        return xp.stack(
            [self.each(middle, array[:, i], math.nan) for i in range(array.shape[1])], axis=1
        )
