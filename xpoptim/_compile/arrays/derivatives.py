"""A function's body with its derivatives, as bodies of their own."""

from ..errors import UntraceableError
from ..scalars import operations as ops
from . import operations as shaped
from .graph import ArrayGraph, ArrayNode, Body
from .transposes import pulled_back, scans_in

_LONGEST_TAPE = 1_000_000  # passes, whose carried values are all kept in memory; empirical


def _longest(body: Body, sources: list[ArrayNode]) -> int:
    """Return the most passes that would be taped. A search whose inputs are held has none."""
    passes = [
        _longest(node.op.body, moved) * (node.op.count if node.op.carried else 1)
        for node, moved in scans_in(body, sources)
        if moved
    ]
    return max(passes, default=1)


def _integrates(body: Body) -> bool:
    return any(
        node.op is ops.SLOPE_ERROR
        or (isinstance(node.op, shaped.Scan) and _integrates(node.op.body))
        for node in body.nodes
    )


def with_gradient(body: Body, *, weighted: bool = False) -> Body:
    """Return a body of the first output, and of its gradient by the first parameter.

    If `weighted`, the gradient is that of the output's product with weights, a new first parameter.
    """
    if _integrates(body):  # backwards, its steps could not answer to the derivatives' errors
        raise UntraceableError("a differential equation has derivatives only in a kernel")
    if _longest(body, body.parameters) > _LONGEST_TAPE:
        raise UntraceableError("its loops are too long to be gone through backwards")
    graph = ArrayGraph(body.parameters[0].graph.dtype)
    graph.most_nodes = 10 * len(body.nodes) + graph.most_nodes
    weights = [graph.parameter(body.outputs[0].shape)] * weighted
    parameters = [graph.parameter(node.shape, node.kind) for node in body.parameters]
    value = body(*parameters)[0]
    gradients = pulled_back([(value, weights[0] if weighted else 1.0)], parameters[:1])
    return Body([*weights, *parameters], [value, *gradients])


def with_curvature(body: Body) -> Body:
    """Return a body of the gradient and the Hessian's product with a new first parameter."""
    first = with_gradient(body)
    return with_gradient(Body(first.parameters, first.outputs[1:]), weighted=True)
