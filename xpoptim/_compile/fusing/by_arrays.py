"""A function of long rows as a few launches on a GPU, whose threads share out each row."""

from collections.abc import Callable, Sequence
from typing import Any

from ..._arrays import Array, Backend, leaves, map_arrays, rebuilt
from ..arrays.graph import ArrayGraph, Body
from ..arrays.operations import Eigenpairs
from ..tensors.backend import kind_of
from .graph_backend import GraphArray, GraphBackend
from .on_gpu import OnGpu


class _Backend(GraphBackend):
    skips_rows = False  # a device would wait to know which, and that costs more than the work

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        both = GraphArray(self._graph.node(Eigenpairs(), "f", matrix.node))
        return both[..., 0, :], both[..., 1:, :]


class ByArrays:
    """A compiled `function(xp, *arrays)`, which returns a record. It serves one length of row."""

    def __init__(self, function: Callable[..., Any], arrays: Sequence[Array], xp: Backend) -> None:
        graph = ArrayGraph(xp.dtype)
        inputs = [GraphArray(graph.parameter((1, *a.shape[1:]), kind_of(a.dtype))) for a in arrays]
        returned = function(_Backend(graph), *inputs)
        # An output that is an input, or an earlier output, is the same array. Any other has memory
        # of its own, even if the graph has found the two to be equal.
        numbers = {id(array): array.node for array in (*inputs, *leaves(returned))}
        nodes, places = list(numbers.values()), list(numbers)
        self._template = map_arrays(lambda array: places.index(id(array)), returned)
        self._repeats = [i for i, node in enumerate(nodes) if node in nodes[:i]]
        self._xp, body = xp, Body(nodes[: len(inputs)], nodes[len(inputs) :])
        self._program: Any = OnGpu(body, 0, xp.dtype) if body.outputs else lambda *_: []

    def __call__(self, k: int, arrays: Sequence[Array]) -> Any:
        """Return the record for k problems. The host does not wait."""
        rows = (self._xp.broadcast_to(array, (k, *array.shape[1:])) for array in arrays)
        arrays = [*arrays, *(array[:, 0] for array in self._program(k, *rows))]
        for i in self._repeats:
            arrays[i] = self._xp.own(arrays[i])
        return rebuilt(self._template, [arrays[number] for number in leaves(self._template)])
