"""Fusing a branch-free function of records into one compiled loop over the rows.

For a few variables, a round is hundreds of NumPy calls that each do one operation per problem,
and their cost is all overhead and memory traffic. Run once on nodes, the same code becomes one
SIMD loop. The operations and their order are unchanged, and so is every bit of the results.
"""

import contextlib
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, leaves, map_arrays, rebuilt
from ..cache.lock import LOCK
from ..errors import UntraceableError
from ..policy import policy
from ..scalars.graph import KernelGraph
from ..scalars.program import Memory, Stage
from ..targets import cpu
from ..tensors.backend import TracingBackend, kind_of
from ..tensors.tensor import Tensor, flat

# Compiling costs about as much as this many rows run through NumPy, whatever the function; and
# a call through NumPy costs as much as this many rows, however few it has.
_BREAK_EVEN_ROWS = 60_000
_ROWS_PER_CALL = 250
_MOST_LANES = 16  # float32 in the widest register
_MOST_COLUMNS = 4000  # each has code of its own, so more are slow to compile; empirical
# A pass over so few columns is one long chain of dependent operations, which a second register of
# rows overlaps; a larger one waits for memory. Empirical: examples/benchmarks/batch.py.
_FEW_COLUMNS = 64


class _Pass:
    """A compiled function, whose arrays are in Fortran order and have at least `width` rows."""

    def __init__(self, function: Callable[..., Any], inputs: Any, dtype: Any, width: int) -> None:
        """Run the function on tensors, and compile the stores of its outputs."""
        graph, arrays = KernelGraph(dtype, exact=True), leaves(inputs)
        columns = sum(array[0].size for array in arrays)
        if columns > _MOST_COLUMNS:
            raise UntraceableError("too much state")
        if width > 1 and columns <= _FEW_COLUMNS:
            width = min(2 * width, _MOST_LANES)
        memory = Memory(graph)
        k = memory.number("rows")
        # The last group overlaps the one before, which is harmless, as outputs are new arrays.
        row = graph.minimum(memory.group * width, k - width)

        def offset(at: Any, shape: tuple[int, ...], dtype: Any) -> Any:
            return k * (flat(at[::-1], shape[::-1]) * dtype.itemsize) + row * dtype.itemsize

        def loaded(number: int, array: Array) -> Tensor:
            """Return a tensor that reads one row of an argument."""
            pointer, shape, kind = (
                memory.pointer(number),
                (1, *array.shape[1:]),
                kind_of(array.dtype),
            )
            return Tensor.build(
                graph,
                shape,
                lambda at: memory.load(pointer, offset(at, shape, array.dtype), array.dtype, kind),
            )

        tensors = [loaded(*pair) for pair in enumerate(arrays)]
        returned = function(TracingBackend(memory), *rebuilt(inputs, tensors))
        # An output that is an input, or an earlier output, is the same array and is not copied.
        numbers, stores = {tensor: j for j, tensor in enumerate(tensors)}, []
        self._layouts: list[tuple[tuple[int, ...], Any]] = []
        for tensor in leaves(returned):
            if tensor not in numbers:
                pointer = memory.pointer(numbers.setdefault(tensor, len(numbers)))
                stored = np.dtype({"f": dtype, "i": np.int32, "b": np.bool_}[tensor.kind])
                self._layouts.append((tensor.shape[1:], stored))
                stores += [
                    memory.store(pointer, offset(at, tensor.shape, stored), stored, node)
                    for at, node in np.ndenumerate(tensor.nodes)
                ]
        self._template = map_arrays(numbers.get, returned)
        self._places = leaves(self._template)
        self._kernel = cpu.Kernel.of(graph, [Stage(stores)], width)

    def __call__(self, k: int, arrays: list[Array]) -> Any:
        arrays = [np.asfortranarray(array) for array in arrays]
        arrays += [np.empty((k, *shape), dtype, "F") for shape, dtype in self._layouts]
        self._kernel.launch([k, *arrays], -(-k // self._kernel.width), self._kernel.scratch())
        return rebuilt(self._template, [arrays[place] for place in self._places])


@dataclass
class _Entry:
    rows_run: int = 0
    compiled: _Pass | None = None
    tried: bool = False


@lru_cache(maxsize=128)
def _entry(key: Hashable) -> _Entry:
    return _Entry()


def fused(
    xp: Backend, function: Callable[..., Any], key: Hashable, expected_rows: int
) -> Callable[..., Any]:
    """Return `function(xp, *records)` as a function of the records, compiled once that pays.

    Functions with equal keys must compute the same thing. The kernels are kept between solves.
    """
    setting = policy()
    threshold = {"never": np.inf, "always": 0}.get(setting, _BREAK_EVEN_ROWS)
    last: list[Any] = [None, None]

    def run(*inputs: Any) -> Any:
        """Run the function, and first compile it if enough rows have been seen or are expected."""
        arrays = leaves(inputs)
        k = len(arrays[0])
        wide = k >= _MOST_LANES
        # The compiled code trusts its arguments, so their whole layout selects it.
        layout = [(array.shape, array.dtype) for array in arrays]
        if layout != last[0]:
            row = map_arrays(lambda a: (len(a) == k, a.shape[1:], a.dtype), inputs)
            last[:] = layout, _entry((key, xp.dtype, wide, row))
        entry = last[1]
        if not entry.tried:
            entry.rows_run += k + _ROWS_PER_CALL
            if entry.rows_run + wide * expected_rows >= threshold:
                _compile(entry, function, inputs, xp, wide)
        if entry.compiled is None or setting == "never":
            return function(xp, *inputs)
        return entry.compiled(k, arrays)

    return run


def _compile(
    entry: _Entry, function: Callable[..., Any], inputs: Any, xp: Backend, wide: bool
) -> None:
    """Try once to compile an entry's function, for inputs of this layout."""
    arrays = leaves(inputs)
    regular = all(
        len(a) == len(arrays[0]) and a.dtype in (xp.dtype, np.int32, bool) for a in arrays
    )
    with LOCK:
        if regular and not entry.tried:
            with contextlib.suppress(UntraceableError):
                entry.compiled = _Pass(
                    function, inputs, xp.dtype, cpu.lanes(xp.itemsize) if wide else 1
                )
        entry.tried = True
