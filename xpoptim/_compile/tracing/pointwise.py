"""Recognising a trace that treats each point of a curve alone, and freeing it of their number."""

from bisect import bisect_right
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops
from ..scalars.graph import Graph, Node, reachable
from ..scalars.rewrite import rewritten
from .traced import Output, Traced, unrolled_length


class Pointwise(NamedTuple):
    """A trace of `nominal_length` points, which reads a series only at the point's own place.

    The problem's own arrays keep their numbers, and further series are numbered after them.
    """

    traced: Traced
    series: frozenset[int]  # of the problem's own arrays
    # Each is a captured vector; or one of the problem's own arrays, from some entry on.
    further: list[Any | tuple[int, int]]


def nominal_length(n: int) -> int:
    """Return the shortest length at which an axis is a loop."""
    return unrolled_length(n) + 1


def pointwise(traced: Traced, n: int, arrays: int) -> Pointwise | None:
    """Free a trace of the number of its points, or return `None` if it does not treat each alone.

    `arrays` is how many the problem has of its own.
    """
    counter = traced.outputs[0].counter
    if counter is None or traced.resident or any(output.axes != (1,) for output in traced.outputs):
        return None
    offsets: dict[Node, int] = {counter: 0}
    nodes = reachable([node for output in traced.outputs for node in output.row])
    for node in nodes:
        if node.op is ops.ADD and node.inputs[0] in offsets and node.inputs[1].literal is not None:
            offsets[node] = offsets[node.inputs[0]] + node.inputs[1].literal
        elif node is not counter and node.literal is None:
            uses_counter = not _is_leaf(node) and not offsets.keys().isdisjoint(node.inputs)
            if uses_counter or node.kind == "n":
                return None
    uses = {(n.op.array, n.inputs[0] in offsets) for n in nodes if isinstance(n.op, ops.Data)}
    series = frozenset(array for array, along in uses if along)
    if any((array, False) in uses for array in series):
        return None

    graph = Graph(traced.dtype, short=unrolled_length(n))
    index, firsts = graph.index(nominal_length(n)), [0, *accumulate(map(len, traced.captured))]
    further: list[Any] = []
    # A table for interpolation is reached by its place among all that was captured.
    numbers = [traced.inputs] if any(node.op is ops.INPUTS for node in nodes) else []

    def captured(place: int, count: int) -> Any:
        which = bisect_right(firsts, place) - 1
        return traced.captured[which][place - firsts[which] :][:count]

    def rule(node: Node, _: list[Node]) -> Node | None:
        """Replace the counter by the new index, and a leaf by a series or a number."""
        if node in offsets:
            return index
        if not _is_leaf(node) or (
            isinstance(node.op, ops.Data) and not offsets.get(node.inputs[0])
        ):
            return None
        if (place := node.inputs[0]) not in offsets:
            numbers.append(captured(place.literal, 1))
            return graph.node(ops.INPUT, "f", graph.constant(sum(map(len, numbers)) - 1, "n"))
        if isinstance(node.op, ops.Data):
            further.append((node.op.array, offsets[place]))
        else:
            further.append(captured(offsets[place], counter.length))
        return graph.node(ops.Data(arrays + len(further) - 1), "f", index)

    rows = iter(rewritten([node for output in traced.outputs for node in output.row], graph, rule))
    outputs = [
        Output((1, index.length, *output.shape[2:]), (1,), index, [next(rows) for _ in output.row])
        for output in traced.outputs
    ]
    return Pointwise(Traced(outputs, np.dtype(traced.dtype), numbers, []), series, further)


def _is_leaf(node: Node) -> bool:
    return node.op is ops.INPUT or isinstance(node.op, ops.Data)
