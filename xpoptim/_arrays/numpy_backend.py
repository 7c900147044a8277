"""NumPy, tuned: cache-sized tiles, work on marked rows only, and two memory orders."""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import numpy as np

from .algebra import Algebra, LapackAlgebra
from .allocator import retaining_memory
from .backend import Array, Backend, Chooser, Record
from .narrow import NarrowBackend
from .records import map_arrays

# Empirical: examples/benchmarks/batch.py is sensitive to each.
MOST_NARROW_VARIABLES = 16  # beyond this, BLAS beats a batch axis that is fastest in memory
_LONGEST_NARROW_AXIS = 32  # the same, for any one array's last axis
_FEW_COLUMNS = 6  # up to this, starting BLAS costs more than a product
_TILE_BYTES = 9 * 2**20  # trades a round's fixed cost against overflowing the cache
_CALL_BYTES = 3 * 2**20  # so that the temporaries of the user's function stay in cache

_LONGEST_UNTHREADED = 8192  # rows of a few columns that OpenBLAS was seen to multiply in one thread


def _first(chosen: Any, other: Any) -> Any:
    return chosen


def _second(chosen: Any, other: Any) -> Any:
    return other


class NumPyBackend(Backend):
    """Row-major arrays, with products by BLAS."""

    rounds_per_poll = 1
    algebra: Algebra = LapackAlgebra()

    def __init__(self, device: Any, dtype: Any) -> None:
        super().__init__(np, device, dtype)

    def _order(self, shape: tuple[int, ...]) -> Any:
        return "C"

    def tuned(self, n: int) -> Backend:
        # The choice depends on n alone, so that rounding does not depend on the tile.
        return NarrowNumPyBackend(self.device, self.dtype) if n <= MOST_NARROW_VARIABLES else self

    def in_double(self) -> Backend:
        return type(self)(self.device, np.dtype(float))

    def on_device(self) -> AbstractContextManager[Any]:
        return retaining_memory()

    def plan(self, state_bytes: int, call_bytes: int, peak_bytes: int) -> tuple[int, int]:
        # Up to a point, a tile that overflows the cache is better than a round's fixed cost.
        tile = max(_TILE_BYTES // state_bytes, min(128, 4 * _TILE_BYTES // state_bytes))
        # The tile's data are gathered into one copy, which must stay modest too.
        tile = min(tile, 4 * _TILE_BYTES // call_bytes, self.tile_bytes() // peak_bytes)
        return max(1, tile), max(1, _CALL_BYTES // call_bytes)

    def convert(self, value: Any, dtype: Any = None) -> Array:
        return np.asarray(value, dtype=dtype)

    def is_native(self, value: Any) -> bool:
        return type(value) in (np.ndarray, self.dtype.type) and value.dtype == self.dtype

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        array = np.empty(shape, dtype or self.dtype, self._order(shape))
        array.fill(value)
        return array

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return np.zeros(shape, self.dtype, self._order(shape))

    def stack_problems(self, arrays: Sequence[Array]) -> Array:
        return np.array(arrays)

    @staticmethod
    def reshape(array: Array, shape: tuple[int, ...]) -> Array:
        return array.reshape(shape)  # NumPy's functions spend microseconds finding the method

    @staticmethod
    def all(array: Array, axis: Any = None, keepdims: Any = False) -> Array:
        return np.logical_and.reduce(array, axis, keepdims=keepdims)

    @staticmethod
    def any(array: Array, axis: Any = None, keepdims: Any = False) -> Array:
        return np.logical_or.reduce(array, axis, keepdims=keepdims)

    @staticmethod
    def max(array: Array, axis: Any = None, keepdims: Any = False) -> Array:
        return np.maximum.reduce(array, axis, keepdims=keepdims)

    @staticmethod
    def min(array: Array, axis: Any = None, keepdims: Any = False) -> Array:
        return np.minimum.reduce(array, axis, keepdims=keepdims)

    @staticmethod
    def sum(array: Array, axis: Any = None, keepdims: Any = False) -> Array:
        return np.add.reduce(array, axis, keepdims=keepdims)

    # NumPy 2.0 lacks these two.

    @staticmethod
    def unstack(array: Array, axis: int = 0) -> tuple[Array, ...]:
        return tuple(np.moveaxis(array, axis, 0))

    cumulative_sum = staticmethod(np.cumsum)

    def joined_less(self, arrays: Sequence[Array], centre: Array) -> Array:
        # In one pass, as this may be a whole Jacobian.
        out = np.empty((sum(map(len, arrays)), *arrays[0].shape[1:]), arrays[0].dtype)
        first = 0
        for array in arrays:
            np.subtract(array, centre, out=out[first : first + len(array)])
            first += len(array)
        return out

    def real_numbers(self, array: Array) -> Array:
        return array.astype(self.dtype, copy=False)

    def integers(self, mask: Array) -> Array:
        return mask.astype(np.int32)

    def diagonal(self, matrix: Array) -> Array:
        return matrix.diagonal(axis1=-2, axis2=-1)

    def own(self, array: Array) -> Array:
        return array.copy(self._order(array.shape))

    def row_major(self, array: Array) -> Array:
        return array.copy("C")

    def unwrap(self, array: Array) -> Array:
        return array[()] if array.ndim == 0 else array

    def dot(self, a: Array, b: Array) -> Array:
        if a.shape[-1] <= 8:  # blocks, where BLAS would be called for every few numbers
            return np.einsum("...i,...i->...", a, b)
        return np.vecdot(a, b)

    def largest(self, a: Array) -> Array:
        return np.maximum.reduce(np.abs(a), axis=-1, initial=0)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        if matrix.shape[-1] <= 8:
            return np.einsum("...ij,...j->...i", matrix, vector)
        return (matrix @ vector[..., None])[..., 0]

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        if matrix.shape[-1] <= 8:
            return np.einsum("...i,...ij->...j", vector, matrix)
        return super().vecmat(vector, matrix)

    def row_at(self, matrix: Array, place: Array) -> Array:
        return matrix[np.arange(len(place)) % len(matrix), place.astype(np.intp)]

    def cross_products(self, a: Array, b: Array) -> Array:
        if a.shape[1] > _FEW_COLUMNS or a.shape[2] <= _LONGEST_UNTHREADED:
            return a @ b.mT
        # Whole columns would wake BLAS's threads, which then spin on the cores that kernels need.
        ends = range(_LONGEST_UNTHREADED, a.shape[2], _LONGEST_UNTHREADED)
        pairs = zip(np.split(a, ends, axis=2), np.split(b, ends, axis=2), strict=True)
        return sum(left @ right.mT for left, right in pairs)

    def add_squares_and_apply(
        self, matrix: Array, scale: Array, plus: Array, minus: Array, vector: Array
    ) -> tuple[Array, Array]:
        matrix = self.add_squares(matrix, scale, plus, minus)
        # Row after row, as the compiled code sums.
        return matrix, np.add.reduce(np.multiply(matrix, vector[..., None], order="C"), axis=1)

    def count(self, mask: Array) -> int:
        return int(np.count_nonzero(mask))

    @staticmethod
    def nonzero(mask: Array) -> tuple[Array, ...]:
        return mask.nonzero()

    def partition(self, mask: Array, count: int) -> tuple[Array, Array]:
        return mask.nonzero()[0], (~mask).nonzero()[0]

    def gather(self, array: Array, positions: Array) -> Array:
        return array[positions]  # `take` would first copy the whole of a strided array

    def _take(self, array: Array, positions: Array) -> Array:
        if array.flags.f_contiguous:
            return array.T.take(positions, axis=-1, mode="clip").T
        return array.take(positions, axis=0) if array.flags.c_contiguous else array[positions]

    def _join(self, *arrays: Array) -> Array:
        return np.concatenate(arrays)

    def put_rows(self, array: Array, positions: Array, rows: Array) -> Array:
        array[positions] = rows
        return array

    def write_slot(self, store: Array, slot: Array, value: Array, mask: Array) -> Array:
        if len(mask) > 1:
            positions = mask.nonzero()[0]
            store[positions, slot[positions]] = self._take(value, positions)
        elif mask[0]:  # one problem may be very long, and is not copied twice
            store[0, slot[0]] = value[0]
        return store

    def chooser(self, mask: Array) -> Chooser:
        count = np.count_nonzero(mask)
        if count in (0, len(mask)):
            return _first if count else _second
        # `where` mispredicts a branch for each element. Copying the commoner side and patching
        # in the few rows of the other takes half the time.
        mostly_chosen = 2 * count >= len(mask)
        few = (~mask if mostly_chosen else mask).nonzero()[0]

        def select(chosen: Array, other: Array) -> Array:
            if chosen is other:
                return chosen
            base, patch = (chosen, other) if mostly_chosen else (other, chosen)
            out = base.copy("K")
            out[few] = self._take(patch, few)
            return out

        return lambda chosen, other: map_arrays(select, chosen, other)

    def surely_none(self, mask: Array) -> bool:
        return not np.count_nonzero(mask)

    def on_rows(
        self,
        mask: Array,
        function: Callable[..., Record],
        inputs: tuple[Any, ...],
        otherwise: Record,
        *,
        only: bool = False,
    ) -> Record:
        return super().on_rows(mask, function, inputs, otherwise, only=True)


class NarrowNumPyBackend(NarrowBackend, NumPyBackend):
    """For a few variables, the batch axis is fastest in memory.

    NumPy's inner loop runs along the fastest axis, and a loop over a few numbers is all overhead.
    Elementwise operations keep their operands' order, so algorithms need not know.
    """

    algebra = Algebra()

    def _order(self, shape: tuple[int, ...]) -> Any:
        return "F" if shape and shape[-1] <= _LONGEST_NARROW_AXIS else "C"

    def picked(self, array: Array, *places: Array) -> Array:
        return array.T[tuple(place.T for place in places[::-1])].T  # which keeps the memory order

    def stack_columns(self, arrays: Sequence[Array]) -> Array:
        return np.array([array.T for array in arrays]).T

    def stack_rows(self, vectors: Sequence[Array]) -> Array:
        return self.own(self.stack_columns(vectors).mT)

    def _join(self, *arrays: Array) -> Array:
        if not any(array.flags.f_contiguous and len(array) > 1 for array in arrays):
            return np.concatenate(arrays)
        shape = (sum(len(array) for array in arrays), *arrays[0].shape[1:])
        return np.concatenate(arrays, out=np.empty(shape, arrays[0].dtype, "F"))

    def cross_products(self, a: Array, b: Array) -> Array:
        if a.shape[1] > _FEW_COLUMNS:
            return a @ b.mT
        return np.vecdot(a[:, :, None, :], b[:, None, :, :])  # BLAS is slow to start on so few

    def sum_of_products(self, a: Array, b: Array) -> Array:
        if a.shape[-1] > _LONGEST_NARROW_AXIS:
            return np.vecdot(a, b)
        terms = np.multiply(a, b, order="F")
        # `reduce` sums pairwise when the axis is contiguous, which here means a single sum.
        if terms.size == terms.shape[-1]:
            return np.add.accumulate(terms, axis=-1)[..., -1]
        return np.add.reduce(terms, axis=-1)
