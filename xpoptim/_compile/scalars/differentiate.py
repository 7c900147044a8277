"""Exact derivatives of a graph by its variables, in reverse mode.

The derivative of a sum over a loop is a sum over the same loop, so one pass gives both. A term of
the chain rule that is NaN while the value is finite has a factor of zero: it comes from the side
of a `where` that was not chosen, or from an overflow that was later squashed. It counts as zero.
"""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from functools import reduce
from operator import add, mul, or_
from typing import Any, TypeAlias

from ..errors import UntraceableError
from . import operations as ops
from .graph import Graph, Node, reachable

Gradient: TypeAlias = dict[Node, Node]  # by variable; one that is missing has zero
_Parts: TypeAlias = list[tuple[Node, Any]]


# The derivative by each argument, from the value and the arguments.
_PARTIALS: dict[ops.Operation, Callable[..., Sequence[Any]]] = {
    ops.ADD: lambda v, a, b: (1, 1),
    ops.SUB: lambda v, a, b: (1, -1),
    ops.KEPT: lambda v, a: (1,),
    ops.NEG: lambda v, a: (-1,),
    ops.MUL: lambda v, a, b: (b, a),
    ops.FMA: lambda v, a, b, c: (b, a, 1),
    ops.DIV: lambda v, a, b: (1 / b, -(v * (1 / b))),
    ops.ABS: lambda v, a: ((a > 0).where(1.0, (a < 0).where(-1.0, 0.0)),),
    ops.COPYSIGN: lambda v, a, b: (v.equals(a).where(1.0, -1.0), 0),
    ops.MAX: lambda v, a, b: ((a >= b).where(1.0, 0.0), (a >= b).where(0.0, 1.0)),
    ops.MIN: lambda v, a, b: ((a <= b).where(1.0, 0.0), (a <= b).where(0.0, 1.0)),
    ops.SELECT: lambda v, mask, a, b: (0, mask.where(1.0, 0.0), mask.where(0.0, 1.0)),
    ops.SQRT: lambda v, a: (0.5 / v,),
}
# Through these, whatever is not finite in a derivative is not finite in the value either.
_TRANSPARENT = {ops.ADD, ops.SUB, ops.NEG, ops.MUL, ops.KEPT}
_MANY_SUMS = 8  # more than this do not stay in registers
# The share of a derivative that counts however far above its ceiling it is, as one by a Unix time
# always is. It keeps the tolerance well above rounding.
_ABOVE_CEILING = 1e-6
# Constant between their steps. Any other operation that has no rule is an error.
_STEPWISE = {ops.FLOOR, ops.RINT, ops.TO_INTEGER, ops.HELD, ops.SLOPE_ERROR}


class NoDerivativeError(UntraceableError):
    """An operation that depends on the variables has no rule."""


def passes_slopes(node: Node) -> bool:
    """Return whether a node varies smoothly with an input that does."""
    is_bits = node.kind == "i" and isinstance(node.op, ops.Arithmetic)
    return (node.kind in "fpv" or is_bits) and node.op not in _STEPWISE


def is_transparent(node: Node) -> bool:
    return node.op in _TRANSPARENT


def partials_of(node: Node) -> Sequence[Any]:
    """Return an elementwise operation's derivative by each input."""
    op = node.op
    rule = op.function.partials if isinstance(op, ops.Apply) else _PARTIALS.get(op)
    if rule is None:
        name = op.function.name if isinstance(op, ops.Apply) else op.name
        raise NoDerivativeError(f"the operation {name} has no rule for its derivative")
    return rule(node, *node.inputs)


class Differentiator:
    def __init__(self, graph: Graph) -> None:
        self._graph, self._one = graph, graph.constant(1.0, "f")
        self._gradients: dict[Node, Gradient] = {}
        self._masks: list[int] = []

    def gradient(self, root: Node) -> Gradient:
        """Return a node's derivative by each variable that it depends on."""
        if isinstance(root.op, ops.Variable):
            return {root: self._one}
        if isinstance(root.op, ops.Sloped):
            return dict(zip(map(self._variable, root.op.places), root.inputs[1:], strict=True))
        if not self._varies(root):
            return {}
        if root not in self._gradients and self._is_repeated(root):
            for node in reachable([root], lambda node: not self._needs_step(node)):
                if self._needs_step(node):
                    self._gradients[node] = self._forward(node)
        if root not in self._gradients:
            # Whatever does not change along a loop is differentiated once, outside it.
            total = Sums()
            for edge, weight, risky in self._sweep(root, lambda node: node.free == root.free):
                for variable, slope in self.gradient(edge).items():
                    total.add(variable, weight * slope, risky)
            self._gradients[root] = {variable: total.clean(variable) for variable in total.terms}
        return self._gradients[root]

    def sloped(self, value: Node, gradient: Gradient) -> Node:
        """Return a value whose derivatives are given."""
        places = tuple(variable.op.place for variable in gradient)  # type: ignore[attr-defined]
        if not places:
            return value.held() if value.kind == "f" else value
        return self._graph.node(ops.Sloped(places), "f", value, *gradient.values())

    def slope_error(self, error: Node, value: Node, floor: Node, ceiling: Node) -> Node:
        """Return what `ops.SLOPE_ERROR` stands for."""
        graph, slopes = self._graph, self.gradient(value)
        total = graph.constant(0.0, "f")
        for variable, slope in self.gradient(error).items():
            size = abs(slopes.get(variable, graph.constant(0.0, "f")))
            if ceiling.literal != math.inf:
                size = graph.minimum(size, ceiling / abs(variable) + _ABOVE_CEILING * size)
            ratio = slope / (size + floor * (1 / graph.maximum(abs(variable), 1.0)))
            total = total + ratio * ratio
        return total.held()

    def _variable(self, place: int) -> Node:
        return self._graph.node(ops.Variable(place), "f")

    def _is_repeated(self, node: Node) -> bool:
        """Return whether it is in a repeat, whose many values are differentiated forwards."""
        return node.kind == "f" and any(node.free & bit for bit in self._graph.passes)

    def _needs_step(self, node: Node) -> bool:
        is_open = node not in self._gradients and not isinstance(node.op, ops.Sloped)
        return is_open and self._varies(node) and self._is_repeated(node)

    def _forward(self, node: Node) -> Gradient:
        """Return a node's derivatives from those of its inputs."""
        if node.op is ops.SELECT:
            mask, a, b = node.inputs[0], *map(self.gradient, node.inputs[1:])
            return {v: mask.where(a.get(v, 0.0), b.get(v, 0.0)) for v in a | b}
        total, risky = Sums(), isinstance(node.op, ops.Apply) or node.op is ops.SQRT
        risky = risky or (node.op is ops.DIV and _may_overflow(node.inputs[1]))
        for source, partial in self._partials(node):
            for variable, slope in self.gradient(source).items():
                total.add(variable, slope * partial, risky)
        return {variable: total.clean(variable) for variable in total.terms}

    def mask(self, node: Node) -> int:
        """Return a bit for each variable that the node may depend on."""
        masks = self._masks
        for new in self._graph.nodes[len(masks) : node.number + 1]:
            if isinstance(new.op, ops.Variable | ops.Sloped):
                places = (new.op.place,) if isinstance(new.op, ops.Variable) else new.op.places
                masks.append(sum(1 << place for place in places))
            else:
                masks.append(
                    reduce(or_, [masks[s.number] for s in new.inputs], 0) * passes_slopes(new)
                )
        return masks[node.number]

    def variables_in(self, mask: int) -> list[Node]:
        return [self._variable(place) for place in range(mask.bit_length()) if mask >> place & 1]

    def _varies(self, node: Node) -> bool:
        return bool(self.mask(node))

    def _sweep(self, root: Node, inside: Callable[[Node], Any]) -> list[tuple[Node, Node, bool]]:
        """Return the root's derivative by each node at a region's edge, and if it may be NaN."""
        weights, edges = Sums(), []
        if self._varies(root):
            weights.add(root, self._one, False)
        for node in reversed(reachable([root], self._ends_sweep)):
            if node not in weights.terms or isinstance(node.op, ops.Variable):
                continue
            weight, risky = weights.terms[node], node in weights.risky
            if not inside(node):
                edges.append((node, weight, risky))
                continue
            for source, slope in self._partials(node):
                if self._varies(source):
                    weights.add(source, weight * slope, risky or node.op not in _TRANSPARENT)
        variables = [node for node in weights.terms if isinstance(node.op, ops.Variable)]
        variables.sort(key=lambda node: -node.number)
        return edges + [(node, weights.terms[node], node in weights.risky) for node in variables]

    def _ends_sweep(self, node: Node) -> bool:
        return isinstance(node.op, ops.Sloped) or not self._varies(node)

    def _partials(self, node: Node) -> _Parts:
        """Return the nodes that this one depends on, each with the derivative by it."""
        op = node.op
        if isinstance(op, ops.Sloped):
            return list(self.gradient(node).items())
        if isinstance(op, ops.Reduce):
            return self._through_loop(node, op.combine)
        if op in (ops.READ, ops.GATHER) and (
            node.inputs[0].op is ops.LIST or isinstance(node.inputs[0].op, ops.Table)
        ):
            return self._through_table(node)
        return list(zip(node.inputs, partials_of(node), strict=True))

    def _through_loop(self, node: Node, combine: ops.Arithmetic) -> _Parts:
        """Return a reduction's derivative by each node that is fixed in its loop."""
        graph, (index, body) = self._graph, node.inputs
        share = self._one
        if combine in (ops.MAX, ops.MIN):  # shared among ties
            # From a table: another loop may fuse other products and sums, and so round otherwise.
            stored = graph.read(graph.table(index, [body]), index, "f")
            hit = stored.equals(graph.reduce(combine, index, stored)).where(1.0, 0.0)
            share = hit / graph.reduce(ops.ADD, index, hit)
        elif combine is ops.MUL:  # the product of the other factors, some of which may be zero
            zero = body.equals(0.0)
            zeros = graph.reduce(ops.ADD, index, zero.where(1.0, 0.0))
            others = graph.reduce(ops.MUL, index, zero.where(1.0, body))
            share = zeros.equals(zero.where(1.0, 0.0)).where(others / zero.where(1.0, body), 0.0)
        edges = self._sweep(body, lambda inner: inner.free & index.free)
        terms = _split_off_common_factor(index, [share * weight for _, weight, _ in edges])
        cleaned = [_zero_for_nan(t) if edge[2] else t for t, edge in zip(terms, edges, strict=True)]
        sums = [graph.reduce(ops.ADD, index, term) for term in cleaned]
        if len(edges) > _MANY_SUMS:  # cleaning would double the work, so it waits for a NaN
            plain = [graph.reduce(ops.ADD, index, term) for term in terms]
            spoilt = reduce(add, plain).differs(reduce(add, plain))
            pairs = zip(sums, plain, strict=True)
            sums = graph.when(spoilt, [spoilt.where(*pair) for pair in pairs], plain)
        return [(edge[0], total) for edge, total in zip(edges, sums, strict=True)]

    def _through_table(self, node: Node) -> _Parts:
        """Return an entry's derivative by each variable, from a table of such derivatives."""
        graph, (table, place) = self._graph, node.inputs
        fixed = table.inputs[:1] if isinstance(table.op, ops.Table) else ()
        gradients = [self.gradient(entry) for entry in table.inputs[len(fixed) :]]
        parts: _Parts = []
        for variable in dict.fromkeys(variable for gradient in gradients for variable in gradient):
            row = [gradient.get(variable, graph.constant(0.0, "f")) for gradient in gradients]
            slopes = graph.node(table.op, "p", *fixed, *row)
            parts.append((variable, graph.node(node.op, "f", slopes, place)))
        return parts


class Sums:
    """Sums of terms, by key. A term that may be NaN is cleaned before it can spoil another."""

    def __init__(self) -> None:
        self.terms: dict[Node, Node] = {}
        self.risky: set[Node] = set()

    def add(self, key: Node, term: Node, risky: bool) -> None:
        if key in self.terms:
            earlier = self.terms[key]
            if not (earlier is term and risky):  # a square gives the same term twice
                earlier, term = self.clean(key), _zero_for_nan(term) if risky else term
            term = earlier + term
        self.terms[key] = term
        if risky:
            self.risky.add(key)

    def clean(self, key: Node) -> Node:
        return _zero_for_nan(self.terms[key]) if key in self.risky else self.terms[key]


def _split_off_common_factor(index: Node, terms: list[Node]) -> list[Node]:
    """Let many sums of w times a column, as in a product with a matrix, read w from a table.

    That gives two short loops, in each of which the processor can overlap several passes.
    """
    factors = Counter(factor for term in terms if term.op is ops.MUL for factor in term.inputs)
    common, count = max(factors.items(), key=lambda item: item[1], default=(index, 0))
    if count <= _MANY_SUMS or not common.free & index.free:
        return terms
    stored = index.graph.read(index.graph.table(index, [common]), index, "f")
    return [
        reduce(mul, [stored if factor is common else factor for factor in term.inputs])
        if term.op is ops.MUL
        else term
        for term in terms
    ]


def _may_overflow(divisor: Node) -> bool:
    """Return whether it is like 1 + exp(x), whose quotient is zero where its slope is infinite."""
    terms = divisor.inputs if divisor.op in _TRANSPARENT else [divisor]
    return any(isinstance(term.op, ops.Apply) for term in terms)


def _zero_for_nan(term: Node) -> Node:
    if (
        term.literal is not None
        or _is_clean(term)
        or (term.op is ops.ADD and all(map(_is_clean, term.inputs)))
    ):
        return term
    return term.equals(term).where(term, 0.0)


def _is_clean(term: Node) -> bool:
    return term.op is ops.SELECT and term.inputs[0].inputs == (term.inputs[1],) * 2
