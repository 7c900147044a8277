"""The operations that algorithms use, written against the array API standard."""

import contextlib
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias, TypeVar

import array_api_compat as compat
import numpy as np

from .algebra import Algebra
from .limits import process_memory
from .records import Divisible, map_arrays

Array: TypeAlias = Any
Chooser: TypeAlias = Callable[[Any, Any], Any]
Record = TypeVar("Record")


class Backend:
    """An array namespace bound to one device and one float dtype.

    Standard functions are forwarded to the namespace. The methods defined here are the ones that
    need the device or dtype, or that a subclass can do faster. Vectors are (k, n) and matrices
    (k, n, n), with k the number of problems.
    """

    # Reading a value makes the host wait for the device, so it is done only this often.
    rounds_per_poll = 2
    # The share of a tile that must have stopped before dropping it pays for the copy.
    drop_share = 0.25
    # Whether small systems are solved by whole-batch arithmetic rather than by the library.
    eliminates = False
    # Whether costly work on a few rows is worth gathering them for, which gives a new shape.
    skips_rows = True
    has_autodiff = False
    # Whether evidence of a minimum comes from every direction, however many variables there are.
    probes_every_direction = False
    algebra = Algebra()

    def __init__(self, namespace: Any, device: Any, dtype: Any) -> None:
        self.namespace = namespace
        self.device = device
        self.dtype = dtype
        info = namespace.finfo(dtype)
        self.eps = float(info.eps)
        self.tiny = float(info.smallest_normal)
        self.huge = float(info.max)
        self.itemsize: int = info.bits // 8

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_"):
            raise AttributeError(name)
        attribute = getattr(self.namespace, name)
        setattr(self, name, attribute)
        return attribute

    # Planning

    def tuned(self, n: int) -> "Backend":
        """Return the back end to use for problems of n variables."""
        return self

    def in_double(self) -> "Backend | None":
        """Return this back end in float64, if the device has that."""
        info = self.namespace.__array_namespace_info__()
        if "float64" not in info.dtypes(device=self.device, kind="real floating"):
            return None
        return type(self)(self.namespace, self.device, self.namespace.float64)

    def on_device(self) -> contextlib.AbstractContextManager[Any]:
        """Return the context in which to allocate: on the device of the input."""
        return contextlib.nullcontext()

    def memory(self) -> float:
        """Return the most bytes that a solve could hold."""
        return process_memory()

    def tile_bytes(self) -> int:
        """Return the most that the work on a tile may hold."""
        return 2**30

    def plan(self, state_bytes: int, call_bytes: int, peak_bytes: int) -> tuple[int, int]:
        """Return the rows per tile and per call of the user's function, given a row's bytes."""
        rows = max(1, self.tile_bytes() // peak_bytes)
        return rows, rows

    def entries_at_once(self) -> int:
        """Return how many entries of the data a step should work on in one operation."""
        return 2**16  # which stay in a processor's cache

    def most_eigenproblems(self, n: int) -> float:
        """Return the largest stack of n x n matrices that `eigh` may be given."""
        return math.inf

    def guesses_active_rows(self, rows: int, n: int) -> bool:
        """Return whether a factorisation costs less than the pivots of a quadratic program."""
        return not self.eliminates and 16 < n < rows < 2 * n

    def padded(self, count: int, limit: int) -> int:
        """Return how many rows to keep in order to hold `count` of them."""
        return count

    # Creation

    def convert(self, value: Any, dtype: Any = None) -> Array:
        """Return an array on this device, from host data or from an array of this library."""
        if isinstance(value, np.ndarray):
            value = np.require(value, value.dtype.newbyteorder("="), ("C", "W", "A"))
        return self.namespace.asarray(value, dtype=dtype, device=self.device)

    def is_native(self, value: Any) -> bool:
        """Return whether `value` surely needs no conversion."""
        return False

    def is_float_array(self, array: Array) -> bool:
        """Return whether an array of any library holds floats, and belongs to this one."""
        same = compat.array_namespace(array) is compat.array_namespace(self.zeros((0,)))
        return same and bool(self.isdtype(array.dtype, ("real floating", "complex floating")))

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        dtype = self.dtype if dtype is None else dtype
        return self.namespace.full(shape, value, dtype=dtype, device=self.device)

    def zeros(self, shape: tuple[int, ...]) -> Array:
        return self.full(shape, 0.0)

    def flags(self, k: int, value: bool) -> Array:
        return self.full((k,), value, self.namespace.bool)

    def counters(self, k: int, value: int = 0) -> Array:
        return self.full((k,), value, self.namespace.int32)

    def arange(self, start: int, stop: int) -> Array:
        return self.namespace.arange(start, stop, device=self.device)

    def eye(self, n: int) -> Array:
        return self.namespace.eye(n, dtype=self.dtype, device=self.device)

    def diagonal_matrix(self, diagonal: Array) -> Array:
        return self.own(diagonal[..., None] * self.eye(diagonal.shape[-1]))

    def stack_columns(self, arrays: Sequence[Array]) -> Array:
        """Stack along a new last axis."""
        return self.stack(arrays, axis=-1)

    def stack_problems(self, arrays: Sequence[Array]) -> Array:
        """Stack along a new first axis."""
        return self.stack(arrays, axis=0)

    def stack_rows(self, vectors: Sequence[Array]) -> Array:
        """Stack vectors as the rows of matrices."""
        return self.stack(vectors, axis=1)

    def joined_less(self, arrays: Sequence[Array], centre: Array) -> Array:
        """Join the arrays along their first axis, and subtract `centre`."""
        return self.concat(arrays, axis=0) - centre

    def real_numbers(self, array: Array) -> Array:
        return self.namespace.astype(array, self.dtype, copy=False)

    def integers(self, mask: Array) -> Array:
        return self.namespace.astype(mask, self.namespace.int32)

    def diagonal(self, matrix: Array) -> Array:
        n = matrix.shape[-1]
        return self.reshape(matrix, (*matrix.shape[:-2], n * n))[..., :: n + 1]

    def triangular(self, matrix: Array) -> Array:
        """Declare that a matrix has zeros below its diagonal, so that a kernel leaves them out."""
        return matrix

    def upper_triangle(self, matrix: Array) -> Array:
        """Return the rows of (k, n, n) from the diagonal on, end to end."""
        k, n, _ = matrix.shape
        places = self.convert(np.ravel_multi_index(np.triu_indices(n), (n, n)))
        return self.take(self.reshape(matrix, (k, n * n)), places, axis=1)

    def from_upper_triangle(self, packed: Array) -> Array:
        """Undo `upper_triangle`, with zeros below the diagonal."""
        k, n = packed.shape[0], math.isqrt(2 * packed.shape[1])
        places = np.zeros((n, n), int)
        places[np.triu_indices(n)] = 1 + np.arange(packed.shape[1])
        packed = self.concat([self.zeros((k, 1)), packed], axis=1)
        return self.reshape(self.take(packed, self.convert(places.ravel()), axis=1), (k, n, n))

    def own(self, array: Array) -> Array:
        """Return a copy that nothing else refers to, in the memory order that suits the engine."""
        return self.namespace.asarray(array, copy=True)

    def row_major(self, array: Array) -> Array:
        """Return a copy whose rows are contiguous."""
        return self.reshape(self.own(self.reshape(array, (-1,))), array.shape)

    def unwrap(self, array: Array) -> Array:
        """Return the form in which a result's field is handed to the user."""
        return array

    # Products and reductions along the last axes

    def dot(self, a: Array, b: Array) -> Array:
        return self.sum(a * b, axis=-1)

    def norm(self, a: Array) -> Array:
        return self.sqrt(self.dot(a, a))

    def largest(self, a: Array) -> Array:
        """Return the largest magnitude in each vector, which is zero if it has no entries."""
        return self.max(self.abs(a), axis=-1) if a.shape[-1] else self.sum(a, axis=-1)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return (matrix @ vector[..., None])[..., 0]

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        return (vector[..., None, :] @ matrix)[..., 0, :]

    def row_at(self, matrix: Array, place: Array) -> Array:
        """Return one row of each matrix, whose place, (k,), is a whole number in a float."""
        marks = place[:, None] == self.real_numbers(self.arange(0, matrix.shape[1]))
        return self.vecmat(self.real_numbers(marks), matrix)

    def product(self, a: Array, b: Array) -> Array:
        """Multiply stacks of matrices."""
        return a @ b

    def cross_products(self, a: Array, b: Array) -> Array:
        """Return the dot products of (k, i, m) with (k, j, m), as (k, i, j)."""
        return a @ b.mT

    def outer(self, a: Array, b: Array) -> Array:
        return a[..., :, None] * b[..., None, :]

    def packed(self, matrix: Array) -> Array:
        """Return symmetric matrices in the form that `add_squares` works on."""
        return matrix

    def unpacked(self, packed: Array) -> Array:
        return packed

    def add_squares(self, matrix: Array, scale: Array, plus: Array, minus: Array) -> Array:
        """Return scale * matrix + plus plus' - minus minus', packed."""
        return scale[:, None, None] * matrix + (self.outer(plus, plus) - self.outer(minus, minus))

    def add_squares_and_apply(
        self, matrix: Array, scale: Array, plus: Array, minus: Array, vector: Array
    ) -> tuple[Array, Array]:
        """Return `add_squares`, and that new matrix times a vector. It may overwrite `matrix`."""
        matrix = self.add_squares(matrix, scale, plus, minus)
        return matrix, self.matvec(self.unpacked(matrix), vector)

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        """Return what the library's `eigh` does, with a large stack done in parts."""
        n, count = matrix.shape[-1], math.prod(matrix.shape[:-2])
        if count <= (most := self.most_eigenproblems(n)):
            return tuple(self.linalg.eigh(matrix))
        stack, most = self.reshape(matrix, (count, n, n)), int(most)
        parts = [tuple(self.linalg.eigh(stack[i : i + most, ...])) for i in range(0, count, most)]
        values, vectors = self.join_rows(parts)
        return self.reshape(values, matrix.shape[:-1]), self.reshape(vectors, matrix.shape)

    def clamp(self, array: Array, lower: Array, upper: Array) -> Array:
        """Limit values to a range, as `clip` does. On CuPy, `clip` would make the host wait."""
        return self.minimum(self.maximum(array, lower), upper)

    def ratio(self, top: Array, bottom: Array, fallback: Array = 0.0) -> Array:
        """Return top / bottom, or `fallback` where that is not finite."""
        quotient = top / bottom
        return self.where(self.isfinite(quotient), quotient, fallback)

    # Rows

    def count(self, mask: Array) -> int:
        return int(self.count_nonzero(mask))

    def partition(self, mask: Array, count: int) -> tuple[Array, Array]:
        """Split the positions after `count` of them, true ones first. The host does not wait."""
        order = self.argsort(self.integers(~mask), stable=True)
        return order[:count], order[count:]

    def gather(self, array: Array, positions: Array) -> Array:
        """Return rows of the user's data, in whatever memory order suits those."""
        return self.take(array, positions, axis=0)

    def gather_rows(self, record: Record, positions: Array) -> Record:
        """Do as `gather` does, for each array of a record."""
        return map_arrays(lambda array: self.gather(array, positions), record)

    def _take(self, array: Array, positions: Array) -> Array:
        return self.take(array, positions, axis=0)

    def _join(self, *arrays: Array) -> Array:
        return self.concat(arrays, axis=0)

    def take_rows(self, record: Record, positions: Array) -> Record:
        def take(field: Any) -> Any:
            if isinstance(field, Divisible):
                return field.subset(positions)
            return self._take(field, positions)

        return map_arrays(take, record)

    def join_rows(self, records: Sequence[Record]) -> Record:
        return records[0] if len(records) == 1 else map_arrays(self._join, *records)

    def put_rows(self, array: Array, positions: Array, rows: Array) -> Array:
        """Return `array` with `rows` at `positions`, written in place where the library allows."""
        # The standard has no scatter, so each row of the target looks up its source.
        order = self.argsort(positions)
        ordered = self.take(positions, order)
        target = self.astype(self.arange(0, array.shape[0]), positions.dtype)
        places = self.minimum(self.searchsorted(ordered, target), positions.shape[0] - 1)
        source = self.take(rows, self.take(order, places), axis=0)
        return self.choose(self.take(ordered, places) == target, source, array)

    def put_record(
        self, record: Record, positions: Array, rows: Record, marks: Array = None
    ) -> Record:
        """Do as `put_rows` does, for each array of a record; with `marks`, only for those rows."""

        def put(array: Array, new: Array) -> Array:
            if marks is not None:
                is_new = marks[(..., *[None] * (new.ndim - 1))]
                new = self.where(is_new, new, self.gather(array, positions))
            return self.put_rows(array, positions, new)

        return map_arrays(put, record, rows)

    def write_slot(self, store: Array, slot: Array, value: Array, mask: Array) -> Array:
        """Set store[i, slot[i]] = value[i] where mask[i], in place where the library allows."""
        hit = self.slots(slot, store.shape[1]) & mask[:, None]
        return self.where(hit[..., None], value[:, None, :], store)

    def slots(self, slot: Array, size: int) -> Array:
        """Return a (k, size) mask that marks one slot for each problem."""
        return slot[:, None] == self.astype(self.arange(0, size), slot.dtype)

    def chooser(self, mask: Array) -> Chooser:
        """Return a function of two records that takes rows from the first where `mask` holds."""

        def select(chosen: Array, other: Array) -> Array:
            if chosen is other:
                return chosen
            return self.where(mask[(..., *[None] * (chosen.ndim - 1))], chosen, other)

        return lambda chosen, other: map_arrays(select, chosen, other)

    def choose(self, mask: Array, chosen: Record, other: Record) -> Record:
        return self.chooser(mask)(chosen, other)

    def surely_none(self, mask: Array) -> bool:
        """Return whether no row is marked, if that is free to know, so that work may be skipped."""
        return False

    def on_rows(
        self,
        mask: Array,
        function: Callable[..., Record],
        inputs: tuple[Any, ...],
        otherwise: Record,
        *,
        only: bool = False,
    ) -> Record:
        """Return rows of `function(*inputs)` where `mask` holds, and of `otherwise` elsewhere.

        On a device it is cheapest to compute every row and select. With `only`, the function
        sees no unmarked row.
        """
        if not only:
            return self.choose(mask, function(*inputs), otherwise)
        positions = self.nonzero(mask)[0]
        if positions.shape[0] == 0:
            return otherwise
        if positions.shape[0] == mask.shape[0]:
            return function(*inputs)

        rows = function(*self.take_rows(inputs, positions))
        return self.put_record(map_arrays(self.own, otherwise), positions, rows)

    def in_one_pass(self, function: Callable[..., Record], *inputs: Any) -> Record:
        """Return `function(xp, *inputs)`, for a function that is marked as `one_pass`."""
        return function(self, *inputs)

    # Control flow that a kernel can follow too

    def none_marked(self, mask: Array) -> bool:
        """Return whether no row is marked, even if the host must wait to know."""
        return not bool(self.any(mask))

    def if_any(self, mask: Array, function: Callable[[], Record], otherwise: Record) -> Record:
        """Return `function()` in the marked rows, and do not call it if there are none."""
        return otherwise if self.none_marked(mask) else self.choose(mask, function(), otherwise)

    def unless_none(self, mask: Array, function: Callable[[], Record], otherwise: Record) -> Record:
        """Do as `if_any` does, but never make the host wait."""
        return otherwise if self.surely_none(mask) else self.choose(mask, function(), otherwise)

    def repeat_step(
        self,
        count: Any,
        step: Callable[[Any, Record], Record],
        carry: Record,
        pending: Callable[[Record], Array] | None = None,
    ) -> Record:
        """Run `carry = step(i, carry)` `count` times, or until `pending(carry)` marks no row."""
        for i in range(count):
            if pending is not None and self.none_marked(pending(carry)):
                break
            carry = step(i, carry)
        return carry

    def new_list(self, count: int, like: Array) -> Any:
        """Make room for `count` arrays, which are put there in order and read by index."""
        return ()

    def appended(self, items: Any, place: Any, array: Array) -> Any:
        return (*items[:place], array)

    def subroutine(self, key: Any, function: Callable[..., Record], *inputs: Any) -> Record:
        """Call `function(*inputs)`. A kernel has one copy of the code for each key."""
        return function(*inputs)

    def stored(self, array: Array) -> Array:
        """Declare that an array will be read several times, so that a kernel computes it once."""
        return array

    # Differentiation

    def autodiff(self, function: Callable[..., Array], vector: bool) -> Callable[..., Any]:
        """Wrap a function of independent rows so that it also returns its derivative."""
        raise NotImplementedError
