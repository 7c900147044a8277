"""Gradients of a graph of arrays, as more nodes of it, which can be differentiated again.

An elementwise operation has its partial derivatives, which the scalar graph uses too. Any other is
linear in each input, and has a transpose. So a gradient costs a small multiple of the value.
"""

import math
from collections.abc import Iterator, Sequence
from itertools import accumulate
from typing import Any

from ..scalars import operations as ops
from ..scalars.differentiate import (
    NoDerivativeError,
    Sums,
    is_transparent,
    partials_of,
    passes_slopes,
)
from ..scalars.graph import reachable
from . import matrices
from . import operations as shaped
from .graph import ArrayNode, Body
from .loops import scan, scanned
from .operations import Shape, View

_Pairs = Sequence[tuple[ArrayNode, Any]]


def moved_by(nodes: Sequence[ArrayNode], sources: Sequence[ArrayNode]) -> set[ArrayNode]:
    """Return those of some nodes, which are in order, that vary smoothly with the sources."""
    moved = set(sources)
    for node in nodes:
        if passes_slopes(node) and not moved.isdisjoint(node.inputs):
            moved.add(node)
    return moved


def scans_in(body: Body, sources: Sequence[ArrayNode]) -> Iterator[tuple[Any, list[ArrayNode]]]:
    """Yield a body's scans, each with its parameters that may vary smoothly with the sources."""
    moved = moved_by(body.nodes, sources)
    for node in body.nodes:
        if isinstance(op := node.op, shaped.Scan):
            pairs = enumerate(zip(op.body.parameters, node.inputs, strict=True))
            inner = [p for i, (p, given) in pairs if given in moved or i < op.carried]
            yield node, inner if node in moved else []


def pulled_back(
    weighted: _Pairs, variables: Sequence[ArrayNode], *, risky: bool = False
) -> list[ArrayNode]:
    """Return the gradient, by each variable, of the sum of some outputs times their weights.

    Weights are `risky` if one may be zero because its output is not used, and so not finite.
    """
    graph, first = variables[0].graph, min(variable.number for variable in variables)
    nodes: Any = reachable([node for node, _ in weighted], lambda node: node.number <= first)
    varying, sums = moved_by(nodes, variables), Sums()
    for node, weight in weighted:
        if node in varying:
            sums.add(node, graph.converted(weight, "f").broadcast_to(node.shape), risky)
    outcomes: dict[ArrayNode, dict[int, Any]] = {}
    for node in reversed(nodes):
        op = node.op
        parts: _Pairs = ()
        if node in outcomes:
            parts = _through_scan(node, outcomes[node], varying)
        elif node not in sums.terms or node in variables:
            continue
        elif isinstance(op, shaped.Outcome):
            outcomes.setdefault(node.inputs[0], {})[op.place] = sums.clean(node)
        elif isinstance(op, ops.Arithmetic | ops.Apply):
            _through_entries(node, sums, varying)
        else:
            parts = _transposed(node, sums.clean(node))
        for source, term in parts:
            if source in varying:
                sums.add(
                    source, _summed_to(term, source.shape), node in sums.risky or node in outcomes
                )
    return [sums.clean(v) if v in sums.terms else graph.full(v.shape, 0.0) for v in variables]  # type: ignore[misc]


def _through_entries(node: ArrayNode, sums: Sums, varying: set[ArrayNode]) -> None:
    """Add the weight of an elementwise node, times its partial derivatives, to its inputs'."""
    weight: Any = sums.terms[node]
    risky = node in sums.risky or not is_transparent(node)
    if node.op is ops.SELECT:  # a product with zero would keep a NaN
        mask = node.inputs[0]
        terms: Any = None, mask.where(weight, 0.0), mask.where(0.0, weight)
    else:
        terms = [weight * slope for slope in partials_of(node)]
    for source, term in zip(node.inputs, terms, strict=True):
        if source in varying and source.shape == node.shape:
            sums.add(source, term, risky)
        elif source in varying:
            single = Sums()
            single.add(source, term, risky)
            sums.add(source, _summed_to(single.clean(source), source.shape), risky)


def _summed_to(term: Any, shape: Shape) -> ArrayNode:
    """Sum a term down to a shape, which is the transpose of broadcasting."""
    if term.shape == shape:
        return term
    padded = (1,) * (term.ndim - len(shape)) + shape
    return term.sum(tuple(a for a, n in enumerate(padded) if n == 1), True).reshape(shape)


def _transposed(node: ArrayNode, weight: Any) -> Any:
    """Return each input of a linear operation, with the weight that it gets."""
    graph, inputs = node.graph, node.inputs
    source = inputs[0]
    match op := node.op:
        case View():
            return [(source, _embedded(weight, op, source.shape))]
        case shaped.Embed():
            return [(source, weight.viewed(op.view))]
        case shaped.Reshape():
            return [(source, weight.reshape(source.shape))]
        case shaped.Stack():
            return [(part, weight[i]) for i, part in enumerate(inputs)]
        case shaped.Concat():
            ends = list(accumulate((part.shape[op.axis] for part in inputs), initial=0))
            before = (slice(None),) * op.axis
            return [
                (part, weight[(*before, slice(*ends[i : i + 2]))]) for i, part in enumerate(inputs)
            ]
        case shaped.Take():
            return [(source, graph.node(shaped.Scatter(source.shape), "f", weight, inputs[1]))]
        case shaped.Scatter():
            return [(source, weight.taken(inputs[1]))]
        case shaped.RunningSum():
            back = (*[slice(None)] * op.axis, slice(None, None, -1))
            return [(source, weight[back].running_sum(op.axis)[back])]
        case shaped.Product():
            left, right = inputs
            return [
                (left, graph.node(shaped.Product(skipped=1), "f", weight, right.mT)),
                (right, graph.node(shaped.Product(skipped=0), "f", left.mT, weight)),
            ]
        case shaped.Algebraic():
            return matrices.transposed(node, weight)
        case shaped.Fold():
            return [(source, (weight * _share(node, op)).broadcast_to(source.shape))]
    raise NoDerivativeError(f"the operation {op.name} has no rule for its derivative")


def _embedded(weight: ArrayNode, view: View, shape: Shape) -> ArrayNode:
    """Return a view's transpose. Repeating axes are summed, and what only reorders is undone."""
    repeated = tuple(a for a in range(weight.ndim) if not any(steps[a] for steps in view.steps))
    weight = weight.sum(repeated, True)
    view = View(weight.shape, view.origins, view.steps)
    if (axes := view.axes) is None or weight.size != math.prod(shape):
        return weight.graph.node(shaped.Embed(view, shape), "f", weight)
    signs = [
        [steps[a] * (axis == a) for axis, steps in zip(axes, view.steps, strict=True)]
        for a in range(weight.ndim)
    ]
    origins = tuple((n - 1) * (-1 in row) for n, row in zip(weight.shape, signs, strict=True))
    return weight.viewed(View(shape, origins, tuple(map(tuple, signs))))


def _share(node: ArrayNode, op: shaped.Fold) -> Any:
    """Return a fold's derivative by each entry."""
    (source,) = node.inputs
    if op.combine is ops.ADD:
        return 1.0
    if op.combine is not ops.MUL:  # shared among ties
        hit: Any = source.equals(node).where(1.0, 0.0)
        return hit / hit.sum(op.axes, True)
    # The product of the other factors. A zero among them is kept as a factor, for its own slope.
    zero = source.equals(0.0)
    rest: Any = zero.where(1.0, source)
    zeros, vanished = (zero.where(entry, 0.0) for entry in (1.0, source))
    zeros, vanished = (part.sum(op.axes, True) - part for part in (zeros, vanished))  # type: ignore[attr-defined]
    factor = zeros.equals(0.0).where(1.0, zeros.equals(1.0).where(vanished, 0.0))
    return factor * rest.reduced(ops.MUL, op.axes, True) / rest


def _through_scan(node: ArrayNode, weights: dict[int, Any], varying: set[ArrayNode]) -> Any:
    """Return the weights of a scan's inputs, from those of its results.

    The passes are run again to keep what they carried, and then gone through backwards.
    """
    op: Any = node.op
    graph, body, count = node.graph, op.body, op.carried
    first, series, fixed = op.parts(node.inputs)
    tape: list[ArrayNode] = []
    if count:
        taping = Body(body.parameters, [*body.outputs[:count], *body.parameters[:count]])
        tape = scanned(shaped.Scan(taping, op.count, count, op.series), node.inputs)[count:]
    moving = [i for i in range(count) if first[i].kind == "f"]
    emitted = [i for i in weights if i >= count]
    wanted = [i for i in range(count, len(node.inputs)) if node.inputs[i] in varying]

    def backward(*given: ArrayNode) -> list[ArrayNode]:
        entries = given[len(moving) + len(emitted) :]
        # A new parameter for each, as a fixed input may be used in other ways too.
        stand_ins = [graph.parameter(a.shape, a.kind) for a in (*entries, *fixed)]
        outputs = body(*stand_ins)
        weighted = list(zip([outputs[i] for i in (*moving, *emitted)], given, strict=False))
        slopes = pulled_back(weighted, [stand_ins[i] for i in (*moving, *wanted)], risky=True)
        inner, others = Body.closed(stand_ins, slopes)
        return inner(*entries, *fixed, *others)

    back = slice(None, None, -1 if count else 1)
    last = [weights[i] if i in weights else graph.full(first[i].shape, 0.0) for i in moving]
    along = [rows[back] for rows in (*(weights[i] for i in emitted), *tape, *series)]
    results = scan(backward, last, along, op.count)
    parts = list(zip([first[i] for i in moving], results, strict=False))
    for i, slopes in zip(wanted, results[len(moving) :], strict=True):
        parts.append((node.inputs[i], slopes[back] if i < count + op.series else slopes.sum(0)))
    return parts
