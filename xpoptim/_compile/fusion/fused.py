"""Running a function as it is until compiling it pays, and compiled from then on."""

import threading
from collections.abc import Callable, Hashable, Iterator
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays.backend import Array, Backend
from ..._arrays.records import map_arrays
from .codegen import compile_kernel, lanes, policy
from .graph import Node, UntraceableError
from .tracer import TracingBackend

# Compiling costs about as much as this many rows run through NumPy, whatever the function; and
# a call through NumPy costs as much as this many rows, however few it has.
_BREAK_EVEN_ROWS = 60_000
_ROWS_PER_CALL = 250
_MOST_LANES = 16
_MOST_COLUMNS = 4000
_LOCK = threading.Lock()


def _leaves(record: Any, found: list[Array]) -> list[Array]:
    for item in record:
        if isinstance(item, tuple):
            _leaves(item, found)
        elif item is not None:
            found.append(item)
    return found


def _rebuilt(template: Any, arrays: list[Array]) -> Any:
    """The record whose integers name entries of `arrays`."""
    fields = [
        arrays[item] if type(item) is int else item and _rebuilt(item, arrays) for item in template
    ]
    return tuple.__new__(type(template), fields)


class _Kernel:
    def __init__(self, function: Callable[..., Any], inputs: Any, dtype: Any, width: int) -> None:
        tracer, arrays = TracingBackend(dtype), _leaves(inputs, [])
        if sum(array[0].size for array in arrays) > _MOST_COLUMNS:
            raise UntraceableError("too much state")
        symbols = [tracer.inputs(j, array.shape[1:], array.dtype) for j, array in enumerate(arrays)]
        feed: Iterator[Array] = iter(symbols)
        with np.errstate(all="ignore"):
            returned = function(tracer, *map_arrays(lambda _: next(feed), inputs))
        # An output that is an input, or an earlier output, is the same array and is not copied.
        numbers = {id(array): j for j, array in enumerate(symbols)}
        outputs: list[list[Node]] = []
        self._layouts: list[tuple[tuple[int, ...], Any]] = []

        def number(array: Array) -> int:
            if id(array) not in numbers:
                numbers[id(array)] = len(symbols) + len(outputs)
                outputs.append(list(array.ravel(order="F")))
                dtypes = {"f": dtype, "i": np.int32, "b": np.bool_}
                self._layouts.append((array.shape[1:], dtypes[outputs[-1][0].kind]))
            return numbers[id(array)]

        self._template = map_arrays(number, returned)
        self._run = compile_kernel(tracer.graph, len(symbols), outputs, tracer.itemsize, width)

    def __call__(self, k: int, arrays: list[Array]) -> Any:
        arrays = [np.asfortranarray(array) for array in arrays]
        arrays += [np.empty((k, *shape), dtype, "F") for shape, dtype in self._layouts]
        self._run(k, *arrays)
        return _rebuilt(self._template, arrays)


@dataclass
class _Entry:
    rows_run: int = 0
    kernel: _Kernel | None = None
    untraceable: bool = False


@lru_cache(maxsize=128)
def _entry(key: Hashable) -> _Entry:
    return _Entry()


def fused(
    xp: Backend, function: Callable[..., Any], key: Hashable, expected_rows: int
) -> Callable[..., Any]:
    """`function(xp, *records)` as a function of the records.

    Functions with equal keys must compute the same thing. The kernels are kept between solves.
    """
    setting = policy()
    threshold = {"never": np.inf, "always": 0}.get(setting, _BREAK_EVEN_ROWS)
    last: list[Any] = [None, None]

    def run(*inputs: Any) -> Any:
        arrays = _leaves(inputs, [])
        k = len(arrays[0])
        wide = k >= _MOST_LANES
        # The compiled code trusts its arguments, so their whole layout selects it.
        layout = [(array.shape, array.dtype) for array in arrays]
        if layout != last[0]:
            row = map_arrays(lambda a: (len(a) == k, a.shape[1:], a.dtype), inputs)
            last[:] = layout, _entry((key, xp.dtype, wide, row))
        entry = last[1]
        if entry.kernel is None and not entry.untraceable:
            entry.rows_run += k + _ROWS_PER_CALL
            if entry.rows_run + wide * expected_rows >= threshold:
                _compile(entry, function, inputs, xp, wide)
        if entry.kernel is None or setting == "never":
            return function(xp, *inputs)
        return entry.kernel(k, arrays)

    return run


def _compile(
    entry: _Entry, function: Callable[..., Any], inputs: Any, xp: Backend, wide: bool
) -> None:
    arrays = _leaves(inputs, [])
    with _LOCK:
        if entry.kernel is not None:
            return
        try:
            for array in arrays:
                if len(array) != len(arrays[0]) or array.dtype not in (xp.dtype, np.int32, bool):
                    raise UntraceableError(f"an input of {array.shape} {array.dtype}")
            entry.kernel = _Kernel(function, inputs, xp.dtype, lanes(xp.itemsize) if wide else 1)
        except (UntraceableError, ImportError, OSError):  # the last: executable memory is denied
            entry.untraceable = True
