"""CuPy, with stretches of the solver's own arithmetic each compiled into a launch or a few."""

import math
from collections.abc import Callable, Hashable, Iterator
from dataclasses import fields, is_dataclass
from typing import Any, NamedTuple

from ..._arrays import Array, Backend, Divisible, is_on_gpu, leaves, map_arrays
from ..._arrays.backend import Record
from ..._arrays.gathering import Copy, copy_rows, whole_rows
from ..._arrays.other_backends import CuPyBackend
from ..cache.memory import Cache
from ..errors import UntraceableError
from .by_arrays import ByArrays
from .by_threads import ByThreads

# A thread takes a whole row of up to so many entries. Longer ones are shared out, at the price of
# code that serves one length. An estimate.
_MOST_ENTRIES = 400
_SEVERAL = 3  # arrays, from which one launch and the upload of its table are the cheaper
_compiled = Cache(capacity=512)  # apart from the solves' kernels, which they would soon push out


class _Row(NamedTuple):
    """What compiled code depends on, of an array."""

    shape: tuple[int, ...]
    dtype: Any


class FusingCuPyBackend(CuPyBackend):
    def in_one_pass(self, function: Callable[..., Any], *inputs: Any) -> Any:
        return self.fused(function, function, inputs)

    def fused(self, function: Callable[..., Any], key: Hashable, inputs: tuple[Any, ...]) -> Any:
        """Return `function(xp, *inputs)`. Functions with equal keys must compute the same thing."""
        arrays: list[Array] = []
        form = _form_of(inputs, arrays)
        lengths = {len(array) if array.ndim else 0 for array in arrays}
        k, dtypes = max(lengths, default=0), {a.dtype for a in arrays if a.dtype.kind not in "bi"}
        if not k or not lengths <= {1, k} or not dtypes <= {self.dtype}:
            return function(self, *inputs)

        def of_arrays(xp: Backend, *traced: Array) -> Any:
            return function(xp, *_filled(inputs, xp, iter(traced)))

        try:
            key = key, self.device.id, self.dtype, form
            run = _compiled(key, lambda: _made(of_arrays, arrays, self))
        except UntraceableError:
            return function(self, *inputs)
        return run(k, arrays)

    def take_rows(self, record: Record, positions: Array) -> Record:
        """Take the rows of all the arrays by one launch."""
        if sum(not isinstance(field, Divisible) for field in leaves(record)) < _SEVERAL:
            return super().take_rows(record, positions)
        numbers, copies = self._numbers(positions), list[Copy]()

        def take(field: Any) -> Any:
            if isinstance(field, Divisible):
                return field.subset(positions)
            if not whole_rows(field):
                return self._take(field, positions)
            rows = self.empty((len(positions), *field.shape[1:]), dtype=field.dtype)
            copies.append(Copy(field, rows, read=numbers))
            return rows

        taken = map_arrays(take, record)
        copy_rows(copies)
        return taken

    gather_rows = take_rows

    def put_record(
        self, record: Record, positions: Array, rows: Record, marks: Array = None
    ) -> Record:
        """Write the rows of all the arrays by one launch."""
        numbers, copies = self._numbers(positions), list[Copy]()
        marks = None if marks is None else self.ascontiguousarray(marks)
        for array, new in zip(leaves(record), leaves(rows), strict=True):
            is_alike = new.dtype == array.dtype and new.shape == (len(positions), *array.shape[1:])
            if is_alike and whole_rows(array) and whole_rows(new):
                copies.append(Copy(new, array, written=numbers, marks=marks))
            else:
                super().put_record(array, positions, new, marks)
        copy_rows(copies)
        return record

    def _numbers(self, positions: Array) -> Array:
        return self.ascontiguousarray(positions, "i8")


def _made(function: Callable[..., Any], arrays: list[Array], xp: Backend) -> Any:
    if sum(math.prod(array.shape[1:]) for array in arrays) <= _MOST_ENTRIES:
        try:
            return ByThreads(function, arrays, xp.dtype)
        except UntraceableError:
            pass  # its arithmetic is too long to write out, or needs a library
    return ByArrays(function, arrays, xp)


def _parts(value: Any) -> list[Any] | None:
    """Return the fields of a record, or of a dataclass that holds a back end beside its arrays."""
    if is_dataclass(value) and hasattr(value, "xp"):
        return [getattr(value, field.name) for field in fields(value)]
    return list(value) if isinstance(value, tuple) else None


def _form_of(value: Any, arrays: list[Array]) -> Any:
    """Return all of a value but its arrays' entries and their number of rows, and list those."""
    if is_on_gpu(value):
        arrays.append(value)
        return _Row(value.shape[1:], value.dtype)
    if (parts := _parts(value)) is not None:
        return type(value), *(_form_of(part, arrays) for part in parts)
    return Backend if isinstance(value, Backend) else (type(value), value)


def _filled(value: Any, xp: Backend, arrays: Iterator[Array]) -> Any:
    """Return a value with another back end, and other arrays in the order of `_form_of`."""
    if is_on_gpu(value):
        return next(arrays)
    if (parts := _parts(value)) is None:
        return xp if isinstance(value, Backend) else value
    parts = [_filled(part, xp, arrays) for part in parts]
    if isinstance(value, tuple):
        return tuple.__new__(type(value), parts)
    return type(value)(
        **{field.name: part for field, part in zip(fields(value), parts, strict=True)}
    )
