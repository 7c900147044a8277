"""Copying part of a graph, into the same graph or another, with some nodes replaced."""

from collections.abc import Callable, Sequence
from typing import Any

from .graph import Graph, Node, reachable

_BINARY = {"add", "sub", "mul", "div", "mod", "lt", "le", "eq", "ne", "and", "or"}
# At the edge of their domain, or at a step, the last bit of an argument decides their value.
_DELICATE = {"floor", "rint", "lt", "le", "eq", "ne", "sqrt", "to_integer"}
_DELICATE |= {"log", "log1p", "power", "arcsin", "arccos", "arccosh", "arctanh", "gamma", "gammaln"}


def rewritten(
    roots: Sequence[Node], graph: Graph, rule: Callable[[Node, list[Node]], Any]
) -> list[Node]:
    """`rule(node, new inputs)` gives each node's replacement, or `None` for a plain copy."""
    copies: dict[Node, Node] = {}
    for node in reachable(roots):
        inputs = [copies[source] for source in node.inputs]
        new = rule(node, inputs)
        copies[node] = _copy(graph, node, inputs) if new is None else new
    return [copies[root] for root in roots]


def _copy(graph: Graph, node: Node, inputs: list[Node]) -> Node:
    if node.op == "constant":
        return graph.constant(node.value, node.kind)
    if node.op == "index":
        return graph.index(node.value[0], depth=node.value[1])
    if node.op in _BINARY:
        return graph.binary(node.op, *inputs)
    if node.op == "select":
        return graph.select(*inputs)
    if node.op == "spread":
        return graph.converted(inputs[0], "i")
    return graph.node(node.op, node.kind, *inputs, value=node.value)


def with_reciprocals(roots: Sequence[Node]) -> list[Node]:
    """Dividing, in a loop, by something that is fixed there becomes multiplying."""
    users = [n for n in reachable(roots) if (n.value if n.op == "function" else n.op) in _DELICATE]
    delicate = set(reachable(users))

    def rule(node: Node, inputs: list[Node]) -> Node | None:
        hoists = node.op == "div" and node.kind == "f" and node.free != node.inputs[1].free
        return inputs[0] * (1 / inputs[1]) if hoists and node not in delicate else None

    return rewritten(roots, roots[0].graph, rule)
