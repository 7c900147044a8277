"""A function of short rows as one launch on a GPU, with a thread for each problem."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, leaves, map_arrays, rebuilt
from ..errors import TOO_LARGE, UntraceableError
from ..scalars.graph import Graph, Node
from ..scalars.operations import Elementary
from ..scalars.program import Memory, Stage
from ..targets import cuda
from ..targets.instructions import Lanes
from ..targets.lower import lower
from ..tensors.backend import TracingBackend, kind_of
from ..tensors.tensor import Tensor

_MOST_NODES = 20_000  # about a second of compiling, beyond which whole arrays are the better form
_ENTRY, _THREADS = "one_pass", 128
_BODY = """
  %inside = icmp ult i64 %thread, %count
  br i1 %inside, label %work, label %done
work:
  call void @solve_group(ptr %arguments, ptr %scratch, i64 %thread, i64 0)
  br label %done"""


class _Graph(Graph):
    """An exact graph, so that NaN and zero act as on arrays, which may yet hold a logarithm."""

    def function(self, function: Elementary, *arguments: Node) -> Node:
        return function.expansion(*arguments)


class _Backend(TracingBackend):
    def own(self, array: Array) -> Array:
        return Tensor.of(self.graph, array.nodes)  # which becomes an array of its own

    subroutine = Backend.subroutine  # a call's frame would need scratch memory


class ByThreads:
    """A compiled `function(xp, *arrays)`, which returns a record. Its arrays have any strides."""

    def __init__(
        self, function: Callable[..., Any], arrays: Sequence[Array], dtype: np.dtype[Any]
    ) -> None:
        """Run the function on tensors, and compile the stores of its outputs."""
        import cupy

        graph = _Graph(dtype, exact=True)
        graph.most_nodes, memory = _MOST_NODES, Memory(graph)
        tensors = [_loaded(memory, *pair) for pair in enumerate(arrays)]
        returned = function(_Backend(memory), *tensors)
        # An output that is an input, or an earlier output, is the same array and is not copied.
        numbers, stores = {tensor: i for i, tensor in enumerate(tensors)}, []
        self._outputs: list[tuple[tuple[int, ...], Any]] = []
        for tensor in leaves(returned):
            if tensor not in numbers:
                pointer = memory.pointer((numbers.setdefault(tensor, len(numbers)), None))
                kind = tensor.kind if tensor.size else "f"
                stored = dtype if kind == "f" else np.dtype("i4" if kind == "i" else "?")
                self._outputs.append((tensor.shape[1:], stored))
                first = memory.group * tensor.size
                stores += [
                    memory.store(pointer, (first + i) * stored.itemsize, stored, node)
                    for i, node in enumerate(tensor.nodes.flat)
                ]
        lowered = lower(graph, [Stage(stores)], Lanes(1, team=_THREADS))
        if len(memory.arguments) > cuda.MOST_ARGUMENTS or lowered.scratch_words:
            raise UntraceableError(TOO_LARGE)
        self._cupy, self._arguments = cupy, memory.arguments
        self._template = map_arrays(numbers.get, returned)
        parts = (
            lowered.source,
            cuda.SPECIAL_REGISTERS,
            cuda.entry_point(_ENTRY, lowered.kinds, _BODY),
        )
        self._loaded = cuda.Loaded(cupy, "\n".join(parts)) if stores else None

    def __call__(self, k: int, arrays: Sequence[Array]) -> Any:
        """Return the record for k problems. The host does not wait."""
        arrays = [
            *arrays,
            *(self._cupy.empty((k, *shape), dtype) for shape, dtype in self._outputs),
        ]
        words = [_word(arrays[number], axis) for number, axis in self._arguments]
        if self._loaded is not None:
            self._loaded.start(_ENTRY, -(-k // _THREADS), _THREADS, (*words, 0, k))
        return rebuilt(self._template, [arrays[number] for number in leaves(self._template)])


def _loaded(memory: Memory, number: int, array: Array) -> Tensor:
    """Return a tensor that reads a problem's row, by the array's address and strides."""

    def entry(at: Any) -> Node:
        offset = memory.group * memory.number((number, 0))
        offset = sum((memory.number((number, axis)) * i for axis, i in enumerate(at) if i), offset)
        return memory.load(
            memory.pointer((number, None)), offset, array.dtype, kind_of(array.dtype)
        )

    return Tensor.build(memory.graph, (1, *array.shape[1:]), entry)


def _word(array: Array, axis: int | None) -> Any:
    return array if axis is None else array.strides[axis] * (array.shape[axis] > 1)
