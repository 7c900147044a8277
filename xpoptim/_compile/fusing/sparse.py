"""Sparse algebra for NumPy, with compiled products, and a factor of all of J'J where that pays.

Conjugate gradients under small blocks move news one link for each iteration, so a long chain takes
thousands of them. But its J'J is a narrow band, which a processor factorises in a few passes.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, EpsPower
from ..._arrays.lazy import cached_property
from ..._arrays.numpy_backend import NumPyBackend
from ..._arrays.pattern import Pattern, starts_of
from ..._arrays.sparse import BLOCK_RIDGE, Preconditioner, SparseAlgebra
from ..cache.memory import cached
from ..errors import UntraceableError
from ..policy import policy
from ..routines import sparse as loops

_RIDGE = EpsPower(1, 16)  # the rounding of a pivot, as a share of the diagonal
# An envelope may hold this many numbers for each entry of J, so that memory stays in proportion.
_MOST_FILL = 32
# In iterations: a factor that costs no more is made at once, as blocks seldom need fewer; and after
# this many, a search for a better order costs less than has been spent. Empirical.
_CHEAP, _PATIENCE = 15, 100
_STEPS_PER_ENTRY = 4  # of a factorisation, that take as long as an iteration does for one entry


def sparse_algebra(xp: Backend, pattern: Pattern) -> SparseAlgebra:
    """Return the fastest way of working with matrices of this pattern."""
    fits = _MOST_FILL * (pattern.size + sum(pattern.shape)) < np.iinfo(loops.INDEX).max
    if isinstance(xp, NumPyBackend) and policy() != "never" and fits:
        try:
            loops.run(loops.times, (xp.zeros((0, 0)),) * 3, *_indices([], []), 0)
            return _CompiledAlgebra(xp, pattern)
        except UntraceableError:  # nothing can be compiled here
            pass
    return SparseAlgebra(xp, pattern)


def _indices(*arrays: Any) -> list[Array]:
    return [np.ascontiguousarray(array, loops.INDEX) for array in arrays]


class _Envelope:
    """A `Preconditioner` that factorises the sum of a a' over some runs of J's entries."""

    def __init__(
        self, pattern: Pattern, order: Array, firsts: Array, runs: Any, ridge: EpsPower
    ) -> None:
        """`firsts` has the first column of each row of J'J, with the variables in this `order`."""
        self._pattern, self._runs, self._ridge = pattern, _indices(*runs), ridge
        n = len(order)
        self._diagonal = starts_of(np.arange(1, n + 1) - firsts)[1:] - 1
        self._order = None if (order == np.arange(n)).all() else order
        self._firsts, self._origins = _indices(firsts, self._diagonal - np.arange(n))
        self.size = int(self._diagonal[-1]) + 1
        heights = np.cumsum(np.bincount(firsts, minlength=n) - 1.0)
        steps = heights @ heights / 2 + self.size + np.square(runs[1] - runs[0], dtype=float).sum()
        self.iterations = float(steps / (_STEPS_PER_ENTRY * (pattern.size + n)))

    @classmethod
    def of_blocks(cls, pattern: Pattern) -> "_Envelope":
        n = pattern.shape[1]
        blocks = pattern.rows * n + pattern.blocks[pattern.columns]
        cuts = np.flatnonzero(np.diff(blocks, prepend=-1, append=-2))
        return cls(pattern, np.arange(n), pattern.blocks, (cuts[:-1], cuts[1:]), BLOCK_RIDGE)

    @classmethod
    def of_rows(cls, pattern: Pattern, order: Array) -> "_Envelope":
        """Take all rows but the long ones, each of which costs only one more iteration."""
        n, (rows,) = pattern.shape[1], np.nonzero(pattern.row_counts)
        ranks, firsts = np.argsort(order)[pattern.columns], np.arange(n)
        least = np.where(
            pattern.long_rows[rows], n, np.minimum.reduceat(ranks, pattern.starts[rows])
        )
        np.minimum.at(firsts, ranks, np.repeat(least, pattern.row_counts[rows]))
        rows = rows[~pattern.long_rows[rows]]
        return cls(pattern, order, firsts, (pattern.starts[rows], pattern.starts[rows + 1]), _RIDGE)

    @cached_property
    def _ranks(self) -> tuple[Array, ...]:
        """Each variable's place in the order; how to sort each row by those; and the entries'."""
        if self._order is None:
            return None, None, *_indices(self._pattern.columns)
        pattern, ranks = self._pattern, np.argsort(self._order)
        sorting = np.argsort(pattern.rows * len(ranks) + ranks[pattern.columns], kind="stable")
        return ranks, sorting, *_indices(ranks[pattern.columns[sorting]])

    def __call__(self, entries: Array, free: Array, diagonal: Array) -> Callable[[Array], Array]:
        (k, n), (ranks, sorting, of_entries), order = free.shape, self._ranks, self._order
        entries = entries if free.all() else entries * free.take(self._pattern.columns, axis=1)
        if order is not None:
            entries, diagonal = entries.take(sorting, axis=1), diagonal.take(order, axis=1)
        matrix, form = np.zeros((k, self.size), entries.dtype), (self._firsts, self._origins, n)
        runs = *self._runs, of_entries, self._origins, len(self._runs[0])
        squares = loops.run(loops.add_squares, (matrix, entries), *runs).take(
            self._diagonal, axis=1
        )
        least = self._ridge(NumPyBackend("cpu", entries.dtype)) * squares + diagonal
        matrix[:, self._diagonal] = squares + least
        loops.run(loops.cholesky, (matrix, least), *form)

        def solve(vector: Array) -> Array:
            x = vector.copy("C") if order is None else vector.take(order, axis=1)
            loops.run(loops.substitute, (x, matrix), *form)
            return x if order is None else x.take(ranks, axis=1)

        return solve


class _CompiledAlgebra(SparseAlgebra):
    def __init__(self, xp: Backend, pattern: Pattern) -> None:
        super().__init__(xp, pattern)
        self._form = *_indices(pattern.starts, pattern.columns), pattern.shape[0]

    def _product(self, routine: Any, axis: int, entries: Array, vector: Array) -> Array:
        out = np.zeros((len(entries), self.pattern.shape[axis]), entries.dtype)
        return loops.run(routine, (out, entries, vector), *self._form)

    def times(self, entries: Array, vector: Array) -> Array:
        return self._product(loops.times, 0, entries, vector)

    def transposed_times(self, entries: Array, vector: Array) -> Array:
        return self._product(loops.transposed_times, 1, entries, vector)

    def normal_times(self, entries: Array, vector: Array) -> Array:
        return self._product(loops.normal_times, 1, entries, vector)

    @cached_property
    def _in_blocks(self) -> _Envelope:
        return _Envelope.of_blocks(self.pattern)

    def _whole(self, order: Array) -> _Envelope | None:
        pattern = self.pattern
        whole = _Envelope.of_rows(pattern, order)
        return whole if whole.size <= _MOST_FILL * (pattern.size + pattern.shape[1]) else None

    @cached_property
    def _in_turn(self) -> _Envelope | None:
        return self._whole(self.pattern.banded_order(searches=False))

    @cached_property
    def _narrowest(self) -> _Envelope | None:
        pattern = self.pattern
        order = cached(("order", pattern.digest), lambda: pattern.banded_order(searches=True))
        both = filter(None, (self._in_turn, self._whole(order)))
        return min(both, key=lambda whole: whole.iterations, default=None)

    def preconditioners(self) -> Iterator[tuple[Preconditioner, float]]:
        """Yield blocks for as long as the whole factor would take to make, and then that."""
        whole = self._in_turn
        if whole is None or whole.iterations > _CHEAP:
            yield self._in_blocks, min(_PATIENCE, whole.iterations if whole else math.inf)
            if whole is None or whole.iterations > _PATIENCE:
                whole = self._narrowest
                yield self._in_blocks, whole.iterations - _PATIENCE if whole else math.inf
        if whole is not None:
            yield whole, math.inf
