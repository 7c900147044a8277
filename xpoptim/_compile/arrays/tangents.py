"""The change in a graph of arrays along one direction, as a graph of its own."""

from functools import reduce
from operator import add
from typing import Any

from ..scalars import operations as ops
from ..scalars.differentiate import partials_of
from . import operations as shaped
from .derivatives import with_gradient
from .graph import ArrayGraph, ArrayNode, Body
from .transposes import moved_by

# These are linear in their inputs of floats together, so a change goes through as a value does.
_LINEAR = (
    *(shaped.View, shaped.Embed, shaped.Reshape, shaped.Concat, shaped.Stack),
    *(shaped.Take, shaped.Scatter, shaped.RunningSum),
)


def with_tangent(body: Body) -> Body:
    """Return a body of J v, for the first output and parameter. v is a new first parameter."""
    graph = ArrayGraph(body.parameters[0].graph.dtype)
    graph.most_nodes += 100 * len(body.nodes)
    direction = graph.parameter(body.parameters[0].shape)
    parameters = [graph.parameter(node.shape, node.kind) for node in body.parameters]
    value = Body(parameters, body(*parameters)[:1])
    varying, tangents = moved_by(value.nodes, parameters[:1]), {parameters[0]: direction}
    for node in value.nodes:
        if node in varying and node not in tangents:
            if (tangent := _tangent(node, tangents)) is None:
                return _by_transposes(body)
            tangents[node] = tangent.broadcast_to(node.shape)
    zeros = graph.full(value.outputs[0].shape, 0.0)
    return Body([direction, *parameters], [tangents.get(value.outputs[0], zeros)])


def _tangent(node: ArrayNode, tangents: dict[ArrayNode, ArrayNode]) -> Any:
    """Return a node's change from those of its inputs, or `None` if no rule here gives it."""
    graph, op = node.graph, node.op
    moved = [
        tangents[a] if a in tangents else graph.full(a.shape, 0.0) if a.kind == "f" else a
        for a in node.inputs
    ]
    is_sum = isinstance(op, shaped.Fold) and op.combine is ops.ADD
    if isinstance(op, _LINEAR) or is_sum or op is ops.SELECT:
        return graph.copy(node, moved)
    if isinstance(op, ops.Arithmetic | ops.Apply) and op is not ops.SLOPE_ERROR:
        pairs = zip(node.inputs, partials_of(node), strict=True)
        return reduce(add, [tangents[a] * slope for a, slope in pairs if a in tangents])
    if isinstance(op, shaped.Product):
        left, right = node.inputs
        sides = (left, (moved[0], right)), (right, (left, moved[1]))
        return reduce(add, [graph.copy(node, inputs) for a, inputs in sides if a in tangents])
    return None


def _by_transposes(body: Body) -> Body:
    """Transpose w -> J'w, which serves for any graph but takes several times the operations."""
    backward = with_gradient(body, weighted=True)
    both = with_gradient(Body(backward.parameters, backward.outputs[1:]), weighted=True)
    graph = ArrayGraph(body.parameters[0].graph.dtype)
    graph.most_nodes = both.parameters[0].graph.most_nodes
    direction, weights, *others = both.parameters
    given = [graph.parameter(node.shape, node.kind) for node in (direction, *others)]
    return Body(given, both(given[0], graph.full(weights.shape, 0.0), *given[1:])[1:])
