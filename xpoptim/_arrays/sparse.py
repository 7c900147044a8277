"""Products with sparse matrices of one pattern, whose entries are arrays, (k, entries).

They need only `take` and sums along an axis, so they run on any library. With no scatter, a GPU
adds in the same order every time.
"""

import importlib.util
import math
from collections.abc import Callable, Iterator
from typing import Any, TypeAlias

import numpy as np

from .backend import Array, Backend
from .intake import is_on_gpu
from .lazy import cached_property
from .pattern import Pattern, starts_of
from .precision import EpsPower

# From J's entries, a weight of 1 or 0 for each variable, and a diagonal D: a function that solves
# roughly with J'J + D, in which only the variables of weight 1 have their columns.
Preconditioner: TypeAlias = Callable[[Array, Array, Array], Callable[[Array], Array]]

# This share of its diagonal is added to a block, which may be singular, as for a point that one
# camera sees. The block's inverse then enlarges the rounding of a gradient by no more than this.
BLOCK_RIDGE = EpsPower(0.6)


class _Runs:
    """Sums over runs of entries. Those of like length are padded to the rows of one table."""

    def __init__(self, xp: Backend, counts: Array, order: Array) -> None:
        widths = 1 << np.frexp(np.maximum(counts - 1, 0))[1].astype(np.int64)
        starts, order, self._tables = starts_of(counts), np.r_[order, len(order)], []
        for width in np.unique(widths).tolist():
            runs, steps = np.flatnonzero(widths == width)[:, None], np.arange(width)
            places = order[np.where(steps < counts[runs], starts[runs] + steps, -1)]
            self._tables.append((xp.convert(places.ravel()), places.shape))
        self._xp, self._back = xp, xp.convert(np.argsort(np.argsort(widths, kind="stable")))

    def __call__(self, terms: Array) -> Array:
        xp, terms = self._xp, _with_zero(self._xp, terms)
        sums = [
            xp.sum(xp.reshape(xp.take(terms, places, axis=1), (terms.shape[0], *shape)), axis=-1)
            for places, shape in self._tables
        ]
        return xp.take(xp.concat(sums, axis=1), self._back, axis=1)


def _with_zero(xp: Backend, entries: Array) -> Array:
    """Append a zero, for an index to point at where there is no entry."""
    return xp.concat([entries, xp.zeros((entries.shape[0], 1))], axis=1)


class SparseAlgebra:
    """Does the work by operations on whole arrays."""

    def __init__(self, xp: Backend, pattern: Pattern) -> None:
        self.xp, self.pattern = xp, pattern
        self._rows, self._columns = xp.convert(pattern.rows), xp.convert(pattern.columns)

    @cached_property
    def _row_sums(self) -> _Runs:
        return _Runs(self.xp, self.pattern.row_counts, np.arange(self.pattern.size))

    @cached_property
    def _column_sums(self) -> _Runs:
        return _Runs(self.xp, self.pattern.column_counts, self.pattern.by_column)

    def at_rows(self, values: Array) -> Array:
        """Give each entry the value of its row."""
        return self.xp.take(values, self._rows, axis=1)

    def at_columns(self, values: Array) -> Array:
        """Give each entry the value of its column."""
        return self.xp.take(values, self._columns, axis=1)

    def times(self, entries: Array, vector: Array) -> Array:
        """Return J v."""
        return self._row_sums(entries * self.at_columns(vector))

    def transposed_times(self, entries: Array, vector: Array) -> Array:
        """Return J'u."""
        return self._column_sums(entries * self.at_rows(vector))

    def normal_times(self, entries: Array, vector: Array) -> Array:
        """Return J'J v."""
        return self.transposed_times(entries, self.times(entries, vector))

    def lengths(self, entries: Array) -> Array:
        """Return the lengths of J's columns."""
        ones = self.xp.full((entries.shape[0], self.pattern.shape[0]), 1.0)
        return self.xp.sqrt(self.transposed_times(entries * entries, ones))

    def dense(self, entries: Array, first: int, end: int) -> Array:
        """Return some rows of J with their zeros, as (k, n, rows)."""
        xp, pattern = self.xp, self.pattern
        part = slice(int(pattern.starts[first]), int(pattern.starts[end]))
        places = np.full((pattern.shape[1], end - first), part.stop - part.start)
        places[pattern.columns[part], pattern.rows[part] - first] = range(part.stop - part.start)
        taken = xp.take(_with_zero(xp, entries[:, part]), xp.convert(places.ravel()), axis=1)
        return xp.reshape(taken, (entries.shape[0], *places.shape))

    def preconditioners(self) -> Iterator[tuple[Preconditioner, float]]:
        """Yield those to try in turn, each with the iterations that it is worth."""
        yield self._blocks, math.inf

    @cached_property
    def _block_places(self) -> list[tuple[Array, Array, Array, Array]]:
        """List, for each place in a block, how to find the variable that has it.

        That is each entry's neighbour in that variable's column; and for each variable, that other,
        whether its block has the place, and whether it has the place itself.
        """
        pattern, variables = self.pattern, np.arange(self.pattern.shape[1])
        firsts, listed = pattern.blocks, []
        for place in range(1 + int((variables - firsts).max())):
            others = np.minimum(firsts + place, variables[-1])
            exists = (firsts[others] == firsts) & (others == firsts + place)
            wanted = pattern.places + (others - variables)[pattern.columns]
            at = np.searchsorted(pattern.places, wanted)
            is_there = (np.r_[pattern.places, -1][at] == wanted) & exists[pattern.columns]
            neighbours, is_own = np.where(is_there, at, pattern.size), variables == firsts + place
            listed.append(tuple(map(self.xp.convert, (neighbours, others, exists, is_own))))
        return listed

    def _blocks(self, entries: Array, free: Array, diagonal: Array) -> Callable[[Array], Array]:
        """Invert the diagonal blocks by Gauss and Jordan's method. A variable holds its own row."""
        xp, places, entries = self.xp, self._block_places, entries * self.at_columns(free)
        padded, block = _with_zero(xp, entries), []
        for neighbours, _, _, is_own in places:
            sums = self._column_sums(entries * xp.take(padded, neighbours, axis=1))
            block.append(xp.where(is_own, sums * (1 + BLOCK_RIDGE(xp)) + diagonal, sums))
        for place, (_, others, exists, is_own) in enumerate(places):
            column, block[place] = block[place], xp.zeros(free.shape) + xp.real_numbers(is_own)
            over_pivot = xp.where(exists, 1 / xp.take(column, others, axis=1), 0.0)
            shares = [xp.take(part, others, axis=1) * over_pivot for part in block]
            pairs = zip(block, shares, strict=True)
            block = [xp.where(is_own, share, part - column * share) for part, share in pairs]
        terms = list(zip(block, (others for _, others, _, _ in places), strict=True))
        return lambda vector: sum(part * xp.take(vector, at, axis=1) for part, at in terms)


def sparse_matrix(pattern: Pattern, entries: Array) -> Any:
    """Return entries, (..., entries), in their library's sparse type, if it has one."""
    lead, count = tuple(entries.shape[:-1]), math.prod(entries.shape[:-1])
    if is_on_gpu(entries) and not lead:
        parts = map(importlib.import_module("cupy").asarray, (pattern.columns, pattern.starts))
        module = importlib.import_module("cupyx.scipy.sparse")
        return module.csr_matrix((entries, *parts), shape=pattern.shape)
    if not isinstance(entries, np.ndarray) or importlib.util.find_spec("scipy") is None:
        return None
    module = importlib.import_module("scipy.sparse")
    if not lead:
        return module.csr_array(
            (entries, pattern.columns, pattern.starts), pattern.shape, copy=True
        )
    places = np.arange(count)[:, None] * math.prod(pattern.shape) + pattern.places
    shape = (*lead, *pattern.shape)
    return module.coo_array((entries.ravel(), np.unravel_index(places.ravel(), shape)), shape)
