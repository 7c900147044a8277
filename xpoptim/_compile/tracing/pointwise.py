"""Recognising a trace that treats each point alone, or sums such, so that any number will do."""

from bisect import bisect_right
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops
from ..scalars.graph import Graph, Node, reachable
from ..scalars.rewrite import rewritten
from .traced import Traced, unrolled_length, with_derivative


class Pointwise(NamedTuple):
    """A trace of `nominal_length` points, which reads a series only at the point's own place.

    The problem's own arrays keep their numbers, and further series are numbered after them.
    """

    traced: Traced
    series: frozenset[int]  # of the problem's own arrays
    # Each is a captured vector; or one of the problem's own arrays, from some entry on.
    further: list[Any | tuple[int, int]]
    points: int  # of the trace that it was made from


def nominal_length(n: int) -> int:
    """Return the shortest length at which an axis is a loop."""
    return unrolled_length(n) + 1


def pointwise(traced: Traced, n: int, arrays: int) -> Pointwise | None:
    """Free a trace of the number of its points, or return `None` if it does not treat each alone.

    `arrays` is how many the problem has of its own.
    """
    nodes = reachable([node for output in traced.outputs for node in output.row])
    is_sum = traced.outputs[0].shape == (1,)
    counter = _summed_over(traced, nodes) if is_sum else traced.outputs[0].counter
    if counter is None or traced.resident:
        return None
    if not is_sum and any(output.axes != (1,) for output in traced.outputs):
        return None
    offsets: dict[Node, int] = {counter: 0}
    for node in nodes:
        if node.op is ops.ADD and node.inputs[0] in offsets and node.inputs[1].literal is not None:
            offsets[node] = offsets[node.inputs[0]] + node.inputs[1].literal
        elif node is not counter and node.literal is None:
            inputs = node.inputs[is_sum and isinstance(node.op, ops.Reduce) :]
            uses_counter = not _is_leaf(node) and not offsets.keys().isdisjoint(inputs)
            if uses_counter or node.kind == "n":
                return None
    uses = {(n.op.array, n.inputs[0] in offsets) for n in nodes if isinstance(n.op, ops.Data)}
    series = frozenset(array for array, along in uses if along)
    if any((array, False) in uses for array in series):
        return None

    graph = Graph(traced.dtype, short=unrolled_length(n))
    if is_sum:  # so that no sum of a constant is taken for so many times that
        graph.varying_index(nominal_length(n), graph.constant(0, "n"))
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
    outputs = [output._replace(row=[next(rows) for _ in output.row]) for output in traced.outputs]
    if not is_sum:
        outputs = [
            a._replace(shape=(1, index.length, *a.shape[2:]), counter=index) for a in outputs
        ]
    for_one = Traced(outputs, np.dtype(traced.dtype), numbers, [])
    if is_sum and _needs_a_table(for_one, n):
        return None
    return Pointwise(for_one, series, further, counter.length)


def _summed_over(traced: Traced, nodes: list[Node]) -> Node | None:
    """Return the counter of a scalar function's loops, if they all have the same one."""
    counters = [node for node in nodes if isinstance(node.op, ops.Counter)]
    is_plain = all(output.counter is None for output in traced.outputs)
    return counters[0] if is_plain and len(counters) == 1 else None


def _needs_a_table(traced: Traced, n: int) -> bool:
    """Tell whether the derivative keeps something of each point, which takes their number."""
    nodes = reachable([node for output in with_derivative(traced, n) for node in output.row])
    return any(isinstance(node.op, ops.Table) for node in nodes)


def _is_leaf(node: Node) -> bool:
    return node.op is ops.INPUT or isinstance(node.op, ops.Data)
