"""A kernel for one scan of a graph that is compiled alone, if the scan searches for a root.

A search makes thousands of operations on single numbers, where SciPy's own is compiled. The
interpreter would take far longer over it than the real function does.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..cache.memory import cached
from ..scalars import operations as ops
from ..scalars.graph import KernelGraph, Node
from ..scalars.program import Memory, Stage
from ..targets import cpu
from ..targets.instructions import Lanes
from ..targets.lower import lower
from ..tensors.tensor import Tensor, flat
from .graph import ArrayGraph, ArrayNode, Body
from .loops import scanned
from .lowering import Lowering
from .matrices import MOST_WRITTEN_OUT
from .transposes import scans_in


def searches_in(body: Body, sources: list[ArrayNode]) -> set[ArrayNode]:
    """Return the scans that stop by themselves and pass on no slopes, or that contain such."""
    return {
        node
        for node, moved in scans_in(body, sources)
        if (node.op.stops and not moved) or searches_in(node.op.body, moved)
    }


def compiled_scan(node: ArrayNode, dtype: Any) -> Callable[..., list[Any]]:
    """Return a function like the interpreter's for a scan, whose arrays have one leading axis."""
    graph = ArrayGraph(dtype)
    parameters = [graph.parameter(source.shape, source.kind) for source in node.inputs]
    body = Body(parameters, scanned(node.op, parameters))  # type: ignore[arg-type]
    key, build = ("scan", body.name), partial(_lowered, body, dtype)
    library, labels = cached(key, lambda: cpu.Cpu().compiled(key, build)())
    kernel = cpu.Kernel([library], 1, dtype)

    def run(*inputs: Any) -> list[Any]:
        k, arguments = max(map(len, inputs)), {}
        for i, array in enumerate(inputs):
            arguments["input", i] = np.ascontiguousarray(array, dtype)
            arguments["stride", i] = array[0].size * (len(array) > 1)
        results = [np.empty((k, *output.shape), dtype) for output in body.outputs]
        arguments |= {("result", i): array for i, array in enumerate(results)}
        kernel.launch([arguments[label] for label in labels], k, kernel.scratch())
        return results

    return run


def _lowered(body: Body, dtype: Any) -> tuple[Any, list[Any]]:
    """Return a program with one problem in a group, and its arguments. All arrays are floats."""
    graph = KernelGraph(dtype, short=MOST_WRITTEN_OUT)
    memory, size = Memory(graph), dtype.itemsize

    def loaded(i: int, like: ArrayNode) -> Tensor:
        pointer, first = memory.pointer(("input", i)), memory.group * memory.number(("stride", i))

        def entry(at: Any) -> Node:
            number = memory.load(pointer, (first + flat(at, like.shape)) * size, dtype, "f")
            return graph.converted(number, like.kind)

        tensor = Tensor.build(graph, like.shape, entry)
        if like.kind == "f":
            tensor.gather = lambda places: graph.node(ops.GATHER, "f", pointer, places + first)
        return tensor

    inputs = [loaded(*pair) for pair in enumerate(body.parameters)]
    actions: list[Node] = []
    for i, result in enumerate(Lowering(graph, differentiated=False)(body, inputs)):
        pointer, axes = memory.pointer(("result", i)), result.loop_axes()
        index: Any = result.loop(axes) if axes else 0
        stores = [
            memory.store(
                pointer,
                (memory.group * result.size + flat(at, result.shape)) * size,
                dtype,
                graph.converted(result.element(at), "f"),
            )
            for at in result.rows(axes, index)
        ]
        actions += [memory.each(index, stores)] if axes else stores
    return lower(graph, [Stage(actions)], Lanes(1)), memory.arguments
