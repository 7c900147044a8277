"""Where a large matrix has entries. This bookkeeping is done once, on the host."""

import hashlib
from typing import Any, Self

import numpy as np

from .backend import Array
from .intake import to_host
from .lazy import cached_property

# Neighbouring variables form a block if they share this much of their rows, as the coordinates of a
# point do. No block is longer than a pose with its lens.
_SHARED_ROWS, _LONGEST_BLOCK = 0.7, 9
_USUAL = 32  # a row or column with no more entries is never worth treating apart


def is_sparse(value: Any) -> bool:
    """Tell whether this is a sparse matrix, such as SciPy's or CuPy's."""
    return hasattr(value, "tocoo")


def entries_of(matrix: Any) -> tuple[Array, Array]:
    """Return the flat places and the values of a sparse matrix's entries. Places may repeat."""
    listed = matrix.tocoo()
    rows, columns, values = map(to_host, (listed.row, listed.col, listed.data))
    return rows.astype(np.int64) * matrix.shape[-1] + columns, values


class Pattern:
    """The entries of an m x n matrix, row after row, and within a row by column."""

    def __init__(self, places: Array, shape: tuple[int, int]) -> None:
        """Take the entries' flat places, in any order."""
        if not (places[1:] > places[:-1]).all():
            places = np.sort(places)
            places = places[np.r_[True, places[1:] > places[:-1]]]
        self.places, self.shape, self.size = places, shape, len(places)
        self.rows = places // shape[1]
        self.columns = places - self.rows * shape[1]
        self.row_counts = np.bincount(self.rows, minlength=shape[0])
        self.column_counts = np.bincount(self.columns, minlength=shape[1])
        self.starts = starts_of(self.row_counts)

    @classmethod
    def of(cls, marks: Any) -> Self:
        """Return the pattern of the entries that are not zero, in a dense or a sparse matrix."""
        if not is_sparse(marks):
            return cls(np.flatnonzero(marks), marks.shape)
        places, values = entries_of(marks)
        return cls(places[values != 0], (int(marks.shape[0]), int(marks.shape[1])))

    def only(self, kept: Array) -> Self:
        """Return the pattern of the marked entries."""
        return self if kept.all() else type(self)(self.places[kept], self.shape)

    @cached_property
    def digest(self) -> tuple[Any, ...]:
        """A key under which to keep what has taken a loop in Python to work out."""
        return self.shape, hashlib.sha256(self.places.tobytes()).digest()

    @cached_property
    def by_column(self) -> Array:
        """The numbers of the entries, column after column."""
        bits = self.size.bit_length()  # sorting keys is several times as fast as `argsort`
        return np.sort(self.columns << bits | np.arange(self.size)) & (1 << bits) - 1

    def rows_by_column(self) -> list[list[int]]:
        return _cut(self.rows[self.by_column], self.column_counts)

    @cached_property
    def long_rows(self) -> Array:
        """A mask of the few rows that are far longer than the rest, as a sum of all x is."""
        return _outsized(self.row_counts)

    @cached_property
    def blocks(self) -> Array:
        """For each variable, the first of its block."""
        n, counts = self.shape[1], self.column_counts
        follows = (np.diff(self.places) == 1) & (self.columns[1:] > 0)
        shared = np.bincount(self.columns[1:], follows, n)[1:]
        is_first = np.r_[True, shared <= _SHARED_ROWS * np.maximum(counts[1:], counts[:-1])]
        rank = np.arange(n) - np.maximum.accumulate(np.arange(n) * is_first)
        return np.arange(n) - rank % _LONGEST_BLOCK

    def banded_order(self, *, searches: bool) -> Array:
        """Return the variables in an order that keeps J'J near its diagonal.

        Those that many rows share come last. The others stay in turn, or if it `searches`, are in
        the reverse of the order in which a search through the rows meets them (Cuthill and McKee,
        "Reducing the bandwidth of sparse symmetric matrices", 1969).
        """
        is_last = _outsized(self.column_counts)
        order = np.flatnonzero(~is_last)
        if searches:
            inner = self.only(~is_last[self.columns] & ~self.long_rows[self.rows])
            links = inner.rows_by_column(), _cut(inner.columns, inner.row_counts)
            # A first search ends at a far corner, from which the second has narrower fronts.
            order = _met(*links, _met(*links, order.tolist())[::-1])[::-1]
        return np.r_[order, np.flatnonzero(is_last)].astype(np.int64)


def starts_of(counts: Array) -> Array:
    """Return where runs of these lengths begin, and then where the last one ends."""
    return np.concatenate([[0], np.cumsum(counts)])


def _cut(numbers: Array, counts: Array) -> list[list[int]]:
    flat, starts = numbers.tolist(), starts_of(counts).tolist()
    return list(map(flat.__getitem__, map(slice, starts, starts[1:])))


def _outsized(counts: Array) -> Array:
    """Mark the largest counts, so that their number plus the largest of the others is least."""
    ordered = np.r_[np.sort(counts[counts > _USUAL])[::-1], _USUAL]
    return counts > ordered[np.argmin(ordered + np.arange(len(ordered)))]


def _met(rows_of: list[list[int]], columns_of: list[list[int]], roots: Any) -> Any:
    """List the variables breadth first, from each of the roots that has not been met yet."""
    is_met, is_done, order = [False] * len(rows_of), [False] * len(columns_of), []
    for root in roots:
        front = [] if is_met[root] else [root]
        is_met[root] = True
        for column in front:  # which grows
            for row in rows_of[column]:
                if not is_done[row]:
                    is_done[row] = True
                    for other in columns_of[row]:
                        if not is_met[other]:
                            is_met[other] = True
                            front.append(other)
        order += front
    return order
