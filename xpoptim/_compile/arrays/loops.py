"""Building scans from Python functions of nodes."""

from collections.abc import Callable, Sequence
from typing import Any

from . import operations as shaped
from .graph import ArrayNode, Body

Step = Callable[..., Sequence[Any]]


def scanned(op: shaped.Scan, inputs: Sequence[ArrayNode]) -> list[ArrayNode]:
    """Return the results of a scan. Independent passes over numbers act on whole series instead."""
    graph, body = inputs[0].graph, op.body
    if not op.carried and body.is_elementwise and not any(p.shape for p in body.parameters):
        return [output.broadcast_to((op.count,)) for output in body(*inputs)]
    loop, results = graph.node(op, "v", *inputs), []
    for place, output in enumerate(body.outputs):
        shape = output.shape if place < op.carried else (op.count, *output.shape)
        results.append(graph.node(shaped.Outcome(place, shape), output.kind, loop))
    return results


def scan(
    step: Step,
    first: Sequence[ArrayNode],
    series: Sequence[ArrayNode] = (),
    count: int | None = None,
    *,
    stops: bool = False,
) -> list[ArrayNode]:
    """Run `step(*carried, *entries)`, which gives the next carried values and then any others."""
    graph = [*first, *series][0].graph
    cuts = [graph.parameter(node.shape, node.kind) for node in first]
    cuts += [graph.parameter(node.shape[1:], node.kind) for node in series]
    outputs = list(step(*cuts))
    for i, node in enumerate(first):
        outputs[i] = graph.converted(outputs[i], node.kind).broadcast_to(node.shape)
    body, others = Body.closed(cuts, outputs)
    op = shaped.Scan(body, count or series[0].shape[0], len(first), len(series), stops)
    return scanned(op, [*first, *series, *others])


def repeat(
    step: Step, going: ArrayNode, first: Sequence[ArrayNode], most: int, series: Any = ()
) -> list[ArrayNode]:
    """Repeat `step(*carried, *entries)`, which gives whether to go on, and the next values.

    The results are whether it was still going after the `most` passes, and the last values.
    """

    def guarded(going: ArrayNode, *inputs: ArrayNode) -> list[Any]:
        onward, *following = step(*inputs)
        return [going & onward, *map(going.where, following, inputs)]

    return scan(guarded, [going, *first], series, most, stops=True)


def for_each_entry(function: Step, *arrays: ArrayNode) -> list[ArrayNode]:
    """Apply a function of numbers to each entry of arrays that have one shape."""
    shape = arrays[0].shape
    if not shape:
        return list(function(*arrays))
    results = scan(function, (), [array.reshape(-1) for array in arrays])
    return [result.reshape((*shape, *result.shape[1:])) for result in results]
