"""NumPy, tuned: cache-sized tiles, the batch axis fastest in memory, and work on marked rows."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .backend import Array, Backend, Chooser, Record
from .records import map_arrays

# These three are empirical; examples/benchmarks/batch.py is sensitive to each.
_LARGEST_BATCH_FASTEST = 16
_TILE_BYTES = 3 * 2**20
_CALL_BYTES = 2**20


def _first(chosen: Any, other: Any) -> Any:
    return chosen


def _second(chosen: Any, other: Any) -> Any:
    return other


class NumPyBackend(Backend):
    rounds_per_poll = 1

    def __init__(self, device: Any, dtype: Any) -> None:
        super().__init__(np, device, dtype)
        self._batch_fastest = False

    def prepare(self, n: int) -> None:
        # NumPy's inner loop runs along the fastest axis, and a loop over a few variables is all
        # overhead. The order depends on n alone, so that rounding does not depend on the tile.
        self._batch_fastest = n <= _LARGEST_BATCH_FASTEST
        # Freeing one large untouched block raises glibc's threshold for returning memory to the
        # system. Otherwise each round's temporaries are unmapped and faulted in again.
        np.empty(30 * 2**20, np.uint8)

    def plan(self, state_bytes: int, call_bytes: int) -> tuple[int, int]:
        tile = max(1, _TILE_BYTES // state_bytes)
        # The tile's data are gathered into one copy, which must stay modest too.
        tile = min(tile, max(1, 8 * _TILE_BYTES // call_bytes))
        return tile, max(1, _CALL_BYTES // call_bytes)

    def convert(self, value: Any, dtype: Any = None) -> Array:
        return np.asarray(value, dtype=dtype)

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        array = np.empty(shape, dtype or self.dtype, "F" if self._batch_fastest else "C")
        array.fill(value)
        return array

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return np.zeros(shape, self.dtype, "F" if self._batch_fastest else "C")

    def columns(self, arrays: Sequence[Array]) -> Array:
        if self._batch_fastest:
            return np.array([array.T for array in arrays]).T
        return np.stack(arrays, axis=-1)

    def real_numbers(self, array: Array) -> Array:
        return array.astype(self.dtype, copy=False)

    def integers(self, mask: Array) -> Array:
        return mask.astype(np.int32)

    def own(self, array: Array) -> Array:
        narrow = self._batch_fastest and array.shape[-1] <= 2 * _LARGEST_BATCH_FASTEST
        return array.copy("F" if narrow else "C")

    def row_major(self, array: Array) -> Array:
        return array.copy("C")

    def unwrap(self, array: Array) -> Array:
        return array[()] if array.ndim == 0 else array

    def dot(self, a: Array, b: Array) -> Array:
        if a.shape[-1] > _LARGEST_BATCH_FASTEST:
            return np.vecdot(a, b)
        if a.size == b.size == a.shape[-1]:
            return _sum_in_order(a * b)
        return np.einsum("...i,...i->...", a, b)

    def largest(self, a: Array) -> Array:
        return np.maximum.reduce(np.abs(a), axis=-1)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        if matrix.ndim == 2:
            return vector @ matrix.T
        if matrix.shape[-1] > _LARGEST_BATCH_FASTEST:
            return (matrix @ vector[..., None])[..., 0]
        if vector.size == vector.shape[-1]:
            return _sum_in_order(matrix * vector[..., None, :])
        return np.einsum("...ij,...j->...i", matrix, vector)

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        if matrix.shape[-1] > _LARGEST_BATCH_FASTEST and matrix.ndim > 2:
            return (vector[..., None, :] @ matrix)[..., 0, :]
        return self.matvec(matrix.mT, vector)

    def add_squares(self, matrix: Array, scale: Array, plus: Array, minus: Array) -> Array:
        k, n = plus.shape
        if not self._batch_fastest:
            matrix *= scale[:, None, None]
            matrix += np.stack([plus, minus], axis=2) @ np.stack([plus, -minus], axis=1)
        elif k < 256:
            matrix *= scale[:, None, None]
            matrix += self.outer(plus, plus) - self.outer(minus, minus)
        else:
            # A column of the lower triangle at a time: half the arithmetic, all of it in cache.
            columns, plus, minus = matrix.T, plus.T, minus.T
            for j in range(n):
                change = plus[j:] * plus[j]
                change -= minus[j:] * minus[j]
                column = columns[j, j:]
                column *= scale
                column += change
                columns[j + 1 :, j] = column[1:]
        return matrix

    def count(self, mask: Array) -> int:
        return int(np.count_nonzero(mask))

    def partition(self, mask: Array, count: int) -> tuple[Array, Array]:
        return mask.nonzero()[0], (~mask).nonzero()[0]

    def gather(self, array: Array, positions: Array) -> Array:
        return array[positions]  # `take` would first copy the whole of a strided array

    def _take(self, array: Array, positions: Array) -> Array:
        if array.ndim > 1 and array.flags.f_contiguous:
            return array.T.take(positions, axis=-1).T
        return array[positions]

    def _join(self, *arrays: Array) -> Array:
        if self._batch_fastest and arrays[0].shape[-1] <= 2 * _LARGEST_BATCH_FASTEST:
            shape = (sum(len(array) for array in arrays), *arrays[0].shape[1:])
            return np.concatenate(arrays, out=np.empty(shape, arrays[0].dtype, "F"))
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
        count, k = np.count_nonzero(mask), len(mask)
        if count == 0:
            return _second
        if count == k:
            return _first
        if k < 256:
            return super().chooser(mask)
        # `where` mispredicts a branch for each element. Copying the commoner side and patching
        # in the few rows of the other takes half the time.
        mostly_chosen = 2 * count >= k
        few = (~mask if mostly_chosen else mask).nonzero()[0]

        def select(chosen: Array, other: Array) -> Array:
            if chosen is other:
                return chosen
            base, patch = (chosen, other) if mostly_chosen else (other, chosen)
            out = base.copy("K")
            if out.ndim == 2 and out.flags.f_contiguous and patch.flags.f_contiguous:
                for column, source in zip(out.T, patch.T, strict=True):
                    column[few] = source[few]
            else:
                out[few] = patch[few]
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
        reuse: bool = False,
    ) -> Record:
        return super().on_rows(mask, function, inputs, otherwise, only=True, reuse=reuse)

    @staticmethod
    def nonzero(mask: Array) -> tuple[Array, ...]:
        return mask.nonzero()


def _sum_in_order(terms: Array) -> Array:
    """Sum the last axis from left to right, as a batch does, so one problem rounds alike."""
    return np.add.accumulate(terms, axis=-1)[..., -1]
