"""Copying part of a graph, into the same graph or another, with some nodes replaced."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

from . import operations as ops
from .graph import Graph, Node, reachable

_BINARY = {
    ops.ADD,
    ops.SUB,
    ops.MUL,
    ops.DIV,
    ops.MOD,
    ops.LT,
    ops.LE,
    ops.EQ,
    ops.NE,
    ops.AND,
    ops.OR,
}
# At the edge of their domain, or at a step, the last bit of an argument decides their value.
_DELICATE = {ops.FLOOR, ops.RINT, ops.LT, ops.LE, ops.EQ, ops.NE, ops.SQRT, ops.TO_INTEGER}


def rewritten(
    roots: Sequence[Node], graph: Graph, rule: Callable[[Node, list[Node]], Any]
) -> list[Node]:
    """Copy nodes into a graph. `rule(node, new inputs)` gives a replacement, or else `None`."""
    copies: dict[Node, Node] = {}
    for node in reachable(roots):
        inputs = [copies[source] for source in node.inputs]
        new = rule(node, inputs)
        copies[node] = copied(graph, node, inputs) if new is None else new
    return [copies[root] for root in roots]


def copied(graph: Graph, node: Node, inputs: list[Node]) -> Node:
    """Apply a node's operation to other inputs, in this graph or another, and simplify it."""
    if node.literal is not None:
        return graph.constant(node.literal, node.kind)
    if isinstance(node.op, ops.Counter):
        return graph.index(node.op.length, depth=node.op.depth)
    if isinstance(node.op, ops.Apply):
        return graph.function(node.op.function, *inputs)
    if isinstance(node.op, ops.Arithmetic) and node.op in _BINARY:
        return graph.binary(node.op, *inputs)
    if node.op in (ops.NEG, ops.ABS):
        return graph.unary(node.op, inputs[0])
    if node.op is ops.SELECT:
        return graph.select(*inputs)
    if node.op is ops.SPREAD:
        return graph.converted(inputs[0], "i")
    op = node.op
    if graph is not node.graph and isinstance(op, ops.Carried | ops.Repeat):
        if (node.graph, op.loop) not in graph.twins:
            bit = graph.twins[node.graph, op.loop] = graph.new_loop()
            graph.passes[bit] = node.graph.passes[op.loop]
        op = replace(op, loop=graph.twins[node.graph, op.loop])
    elif graph is not node.graph and isinstance(op, ops.Scratch):
        if node not in graph.twins:
            graph.twins[node] = graph.scratch(op.words)
        return graph.twins[node]
    return graph.node(op, node.kind, *inputs)


def with_reciprocals(roots: Sequence[Node]) -> list[Node]:
    """Turn each division, in a loop, by something that is fixed there into a product."""
    users = [
        node
        for node in reachable(roots)
        if (node.op.function.delicate if isinstance(node.op, ops.Apply) else node.op in _DELICATE)
    ]
    delicate = set(reachable(users))

    def rule(node: Node, inputs: list[Node]) -> Node | None:
        hoists = node.op is ops.DIV and node.kind == "f" and node.free != node.inputs[1].free
        return inputs[0] * (1 / inputs[1]) if hoists and node not in delicate else None

    return rewritten(roots, roots[0].graph, rule)
