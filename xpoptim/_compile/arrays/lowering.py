"""From a graph of arrays to one problem's scalar operations, for a kernel with a lane for each."""

import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from itertools import groupby
from operator import or_
from typing import Any

import numpy as np

from ..errors import TOO_LARGE, UntraceableError
from ..scalars import operations as ops
from ..scalars.differentiate import Differentiator, passes_slopes
from ..scalars.graph import Graph, Index, Node
from ..scalars.rewrite import copied
from ..scalars.verifier import MalformedGraphError
from ..targets.builder import copy
from ..tensors import tensor
from ..tensors.tensor import Tensor, elementwise, flat
from . import operations as shaped
from .graph import USUAL_PASSES, ArrayNode, Body
from .lowered_algebra import LoweredAlgebra
from .operations import Shape, View

# These trade the size of the code against its speed, or bound its memory. Empirical.
_MOST_NAMED = 64  # entries of a carried array that each have a name; a larger one is in a table
_MOST_WRITTEN_OUT = 12  # constants; the points of a longer rule of integration are looped over
_LARGEST_HISTORY = 2**20  # words of what a loop emits, for each variable
_LARGEST_OPERAND = 2**16  # entries of a matrix that is stored for a product with another

At = tuple[Index, ...]


class Lowering:
    """Unless the outputs are to be `differentiated`, nothing depends on their derivatives."""

    def __init__(self, graph: Graph, *, differentiated: bool = True) -> None:
        self._graph, self._slopes = graph, Differentiator(graph)
        self._differentiated = differentiated
        self._algebra = LoweredAlgebra(graph, self._slopes if differentiated else None)

    def __call__(self, body: Body, inputs: Sequence[Tensor]) -> list[Tensor]:
        """Return a body's outputs as tensors of scalar nodes."""
        values: dict[ArrayNode, Any] = dict(zip(body.parameters, inputs, strict=True))
        searched = {node.inputs[0] for node in body.nodes if shaped.is_extreme(node.op)}
        compared = {operand for node in body.nodes if node.kind == "b" for operand in node.inputs}
        for node in body.nodes:
            if node not in values:
                values[node] = self._lowered(node, [values[source] for source in node.inputs])
                if node in searched and node in compared:
                    values[node] = values[node].stored()
        return [values[node] for node in body.outputs]

    def _lowered(self, node: ArrayNode, inputs: list[Any]) -> Any:
        """Return the tensor of one node, from those of its inputs."""
        graph = self._graph
        if 0 in node.shape:
            return Tensor.of(graph, np.empty(node.shape, object))
        match op := node.op:
            case ops.Constant():
                return Tensor.of(graph, graph.constant(node.literal, node.kind))
            case ops.KEPT:
                return inputs[0].stored()
            case ops.SLOPE_ERROR if self._differentiated:
                return elementwise(self._slopes.slope_error, *inputs)
            case ops.SLOPE_ERROR:
                return Tensor.build(graph, node.shape, lambda _: graph.constant(0.0, "f"))
            case ops.Arithmetic() | ops.Apply():
                return elementwise(lambda *entries: copied(graph, node, list(entries)), *inputs)
            case shaped.Places():
                place = tensor.index_map(graph, op.integers.array)
                return Tensor.build(graph, node.shape, lambda at: graph.converted(place(at), "i"))
            case View():
                return _viewed(inputs[0], op)
            case shaped.Embed():
                return _scattered(inputs[0], op.view.places(op.shape), op.shape)
            case shaped.Reshape():
                reshaped = inputs[0].reshape(op.shape)
                reshaped.gather = inputs[0].gather  # as flat places do not change
                return reshaped
            case shaped.Concat():
                runs = [list(run) for _, run in groupby(inputs, lambda part: part.lazy)]
                return tensor.concatenate([tensor.concatenate(r, op.axis) for r in runs], op.axis)
            case shaped.Stack():
                stacked = tensor.stack(inputs, 0)
                is_rule = len(inputs) > _MOST_WRITTEN_OUT and all(
                    a.literal is not None for a in node.inputs
                )
                return Tensor.build(graph, node.shape, stacked.element) if is_rule else stacked
            case shaped.Take() | shaped.Scatter():
                return self._indexed(node, *inputs)
            case shaped.Fold():
                return inputs[0].reduced(op.combine, op.axes, True)
            case shaped.RunningSum():
                return _running_sum(inputs[0], op.axis)
            case shaped.Product():
                a, b = inputs
                return _reused(a, b) @ _reused(b, a)
            case shaped.Algebraic():
                return self._algebra(op, *inputs)
            case shaped.Scan():
                return self._scan(op, inputs)
            case shaped.Outcome():
                return inputs[0][op.place]
        raise MalformedGraphError(f"{node!r} cannot be lowered")

    def _indexed(self, node: ArrayNode, values: Tensor, places: Tensor) -> Tensor:
        """Lower a take or a scatter, whose places are known now or chosen by each problem."""
        graph, known, is_take = self._graph, node.inputs[1].op, isinstance(node.op, shaped.Take)
        if isinstance(known, shaped.Places):
            if is_take:
                return values.rearranged(lambda array: array[known.integers.array], may_loop=True)
            everywhere = np.arange(node.size).reshape(node.shape)
            return _scattered(values, everywhere[known.integers.array], node.shape)
        if is_take:
            rest, count, gather = values.shape[1:], places.ndim, _gatherer(values)

            def taken(at: At) -> Node:
                return gather(places.element(at[:count]) * math.prod(rest) + flat(at[count:], rest))

            return Tensor.build(graph, node.shape, taken, may_loop=places.lazy or values.lazy)

        def term(at: At) -> Node:
            return (
                places.element(at[1 : 1 + places.ndim])
                .equals(at[0])
                .where(values.element(at[1:]), 0.0)
            )

        terms = Tensor.build(graph, (node.shape[0], *values.shape), term)
        return terms.reduced(ops.ADD, tuple(range(1, 1 + places.ndim)))

    # Loops

    def _scan(self, op: shaped.Scan, inputs: list[Tensor]) -> list[Tensor]:
        first, series, fixed = op.parts(inputs)
        # A large result of independent passes is computed entry by entry, which a routine's is not.
        is_large = any(output.size > _MOST_NAMED for output in op.body.outputs)
        if not op.carried and not (is_large and op.body.has_routines):
            return self._mapped(op, series, fixed)
        if op.body.is_elementwise and any(
            max(a.shape, default=0) > self._graph.short for a in first
        ):
            return self._for_each_entry(op, first, series, fixed)
        return self._repeated(op, first, series, fixed)

    def _mapped(self, op: shaped.Scan, series: list[Tensor], fixed: list[Tensor]) -> list[Tensor]:
        """Lower a scan whose passes are independent."""
        graph = self._graph

        @cache
        def one(i: Index) -> list[Tensor]:
            return self(op.body, [*(row[i] for row in series), *fixed])

        def element(place: int, at: At) -> Node:
            with graph.inside(at[:1]):
                return one(at[0])[place].element(at[1:])

        results = []
        for place, output in enumerate(op.body.outputs):
            shape, entry = (op.count, *output.shape), partial(element, place)
            if (
                not op.body.is_elementwise and output.size <= _MOST_NAMED
            ):  # or each use would redo it
                results.append(Tensor(graph, shape, element=entry).stored([0]))
            else:
                results.append(Tensor.build(graph, shape, entry))
        return results

    def _for_each_entry(self, op: shaped.Scan, first: Any, series: Any, fixed: Any) -> list[Tensor]:
        """Lower a scan over long arrays whose entries never meet, as a loop for each entry."""
        graph = self._graph
        ndim = max(node.ndim for node in op.body.outputs)

        @cache
        def one(at: At) -> list[Tensor]:
            """Return the results of the loop for one entry."""

            def entry(array: Tensor) -> Tensor:
                return Tensor.of(graph, array.element(_aligned(at, array.shape)))

            def line(array: Tensor) -> Tensor:
                rest = _aligned(at, array.shape[1:])
                return Tensor(graph, array.shape[:1], element=lambda i: array.element((*i, *rest)))

            with graph.inside(at):
                return self._repeated(
                    op, [*map(entry, first)], [*map(line, series)], [*map(entry, fixed)]
                )

        def element(place: int, at: At) -> Node:
            cut = int(place >= op.carried)
            return one((*[0] * (ndim + cut - len(at)), *at[cut:]))[place].element(at[:cut])

        shapes = [
            (op.count,) * (i >= op.carried) + output.shape
            for i, output in enumerate(op.body.outputs)
        ]
        return [Tensor.build(graph, shape, partial(element, i)) for i, shape in enumerate(shapes)]

    def _repeated(self, op: shaped.Scan, first: Any, series: Any, fixed: Any) -> list[Tensor]:
        """Lower a scan as a loop that carries each number with its derivatives, and so no tape."""
        graph, slopes = self._graph, self._slopes
        masks = _result_masks(op, [self._mask_of(given) for given in (*first, *series, *fixed)])
        loop = _Repeat(graph, min(op.count, USUAL_PASSES) if op.stops else op.count)
        variables = [slopes.variables_in(mask) for mask in masks]

        def with_slopes(place: int, value: Node) -> list[Node]:
            gradient = slopes.gradient(value)
            return [value, *(gradient.get(v, graph.constant(0, "f")) for v in variables[place])]

        def sloped(place: int, nodes: Sequence[Node]) -> Node:
            return slopes.sloped(nodes[0], dict(zip(variables[place], nodes[1:], strict=True)))

        def parts(place: int, values: Tensor) -> list[Node]:
            """Return an array's numbers and slopes; if it is large, as a table for each kind."""
            if values.size <= _MOST_NAMED:
                return [
                    number
                    for at in np.ndindex(values.shape)
                    for number in with_slopes(place, values.element(at))
                ]
            axes = range(max(values.loop_axes(), default=-1) + 1) if values.lazy else ()
            index: Any = values.loop(axes) if axes else 0
            columns = zip(
                *(with_slopes(place, values.element(at)) for at in values.rows(axes, index)),
                strict=True,
            )
            return [
                graph.table(index, column) if axes else graph.node(ops.LIST, "p", *column)
                for column in columns
            ]

        def assembled(place: int, like: Tensor, nodes: Sequence[Node], first: Index = 0) -> Tensor:
            """Put an array together again from its `parts`."""
            step, kind = 1 + len(variables[place]), op.body.outputs[place].kind
            if like.size <= _MOST_NAMED:
                entries = [sloped(place, nodes[i : i + step]) for i in range(0, len(nodes), step)]
                return Tensor.of(graph, entries).reshape(like.shape)

            def element(at: At) -> Node:
                return sloped(
                    place,
                    [graph.read(words, flat(at, like.shape) + first, kind) for words in nodes],
                )

            return Tensor.build(graph, like.shape, element)

        places = [[loop.carry(node) for node in parts(*pair)] for pair in enumerate(first)]
        current = [
            assembled(i, array, [loop.carried[j] for j in places[i]])
            for i, array in enumerate(first)
        ]
        outputs = self(op.body, [*current, *(array[loop.counter] for array in series), *fixed])
        for i, output in enumerate(outputs):
            if i < op.carried:
                loop.follow(parts(i, output), output.size)
            else:
                places.append([loop.emit(node, op.count, output.size) for node in parts(i, output)])
        results = loop.results(op.count, op.stops)

        def emitted(place: int, at: At) -> Node:
            array, nodes = outputs[place], [results[j] for j in places[place]]
            if array.size <= _MOST_NAMED:
                nodes = [graph.read(table, at[0], op.body.outputs[place].kind) for table in nodes]
            return assembled(place, array, nodes, at[0] * array.size).element(at[1:])

        return [
            assembled(i, array, [results[j] for j in places[i]])
            if i < op.carried
            else Tensor(graph, (op.count, *array.shape), element=partial(emitted, i))
            for i, array in enumerate(outputs)
        ]

    def _mask_of(self, values: Tensor) -> int:
        axes = values.loop_axes()
        entries = map(values.element, values.rows(axes, values.loop(axes) if axes else 0))
        return reduce(or_, map(self._slopes.mask, entries), 0)


class _Repeat:
    """A loop that is being built. Each emitted number has a table, so an unused one is free."""

    def __init__(self, graph: Graph, passes: int) -> None:
        self._graph, self._bit = graph, graph.new_loop()
        graph.passes[self._bit] = passes
        self.counter = graph.node(ops.Carried(self._bit, 0), "n")
        self._first: list[Node] = []
        self.carried: list[Node] = []
        self._following: list[Node] = []

    def carry(self, first: Node) -> int:
        self._first.append(first)
        self.carried.append(self._graph.node(ops.Carried(self._bit, len(self._first)), first.kind))
        return len(self._first) - 1

    def follow(self, nodes: Sequence[Node], words: int) -> None:
        """Set the next carried values. A pass reads the last one's table, so two take turns."""
        graph, half = self._graph, self.counter % 2 * words
        for node in nodes:
            if node.kind == "p":
                node = graph.offset(
                    graph.routine(copy, (words,), graph.scratch(2 * words), half, node), half
                )
            self._following.append(node)

    def emit(self, value: Node, count: int, words: int) -> int:
        """Keep a value from every pass in a table, and return that table's place."""
        graph, is_table = self._graph, value.kind == "p"
        if is_table and count * words > _LARGEST_HISTORY:
            raise UntraceableError(TOO_LARGE)
        table = self.carried[place := self.carry(graph.scratch(count * (words if is_table else 1)))]
        if is_table:
            self._following.append(
                graph.routine(copy, (words,), table, self.counter * words, value)
            )
        else:
            self._following.append(graph.node(ops.APPEND, "p", table, self.counter, value))
        return place

    def results(self, count: int, stops: bool) -> list[Node]:
        graph = self._graph
        going = self.carried[0] if stops else graph.constant(True, "b")
        values = (self.counter, *self.carried, *self._first, *self._following)
        loop = graph.node(ops.Repeat(self._bit), "v", graph.constant(count, "n"), going, *values)
        return [graph.node(ops.Result(i), node.kind, loop) for i, node in enumerate(self._first)]


def _result_masks(op: shaped.Scan, masks: list[int]) -> list[int]:
    """Return the variables that each result of a scan may depend on, as bits, given its inputs'."""
    while True:
        known: dict[ArrayNode, Any] = dict(zip(op.body.parameters, masks, strict=True))
        for node in op.body.nodes:
            given = [known[source] for source in node.inputs]
            if isinstance(node.op, shaped.Scan):
                known[node] = _result_masks(node.op, given)
            elif isinstance(node.op, shaped.Outcome):
                known[node] = given[0][node.op.place]
            else:
                known.setdefault(node, reduce(or_, given, 0) * passes_slopes(node))
        reached = [known[node] for node in op.body.outputs]
        grown = list(map(or_, masks[: op.carried], reached))
        if grown == masks[: op.carried]:
            return grown + reached[op.carried :]
        masks = grown + masks[op.carried :]


def _aligned(at: At, shape: Shape) -> At:
    """Return the index into an operand that is broadcast."""
    padded = (*[0] * len(shape), *at)[len(at) :]
    return tuple(0 if n == 1 else i for i, n in zip(padded, shape, strict=True))


def _viewed(source: Tensor, view: View) -> Tensor:
    may_loop = source.lazy or math.prod(view.shape) > source.size
    viewed = Tensor.build(
        source.graph, view.shape, lambda at: source.element(view.source(at)), may_loop=may_loop
    )
    viewed.depth = source.depth + 1
    return viewed


def _scattered(values: Tensor, places: Any, shape: Shape) -> Tensor:
    """Return the array in which each entry sums the values that have its flat place."""
    places, size, graph = np.ravel(places), math.prod(shape), values.graph
    if not len(places):
        return Tensor.build(graph, shape, lambda _: graph.constant(0.0, "f"))
    order, counts = np.argsort(places, kind="stable"), np.bincount(places, minlength=size)
    ranks = np.arange(counts.max())
    sources = np.where(ranks < counts[:, None], (np.cumsum(counts) - counts)[:, None] + ranks, 0)
    terms = values.reshape(-1).rearranged(lambda array: array[order[sources]], may_loop=True)
    count = tensor.index_map(graph, counts)

    def term(at: At) -> Node:
        return (graph.converted(at[1], "n") < count(at[:1])).where(terms.element(at), 0.0)

    return Tensor.build(graph, terms.shape, term).reduced(ops.ADD, 1).reshape(shape)


def _gatherer(values: Tensor) -> Callable[[Node], Node]:
    """Return the function from a flat place that each problem chooses to the entry there."""
    if values.gather is not None:
        return values.gather
    graph, is_truth = values.graph, values.kind == "b"
    values = elementwise(lambda node: graph.converted(node, "f"), values)
    table = (
        values.tabulated(range(values.ndim))
        if values.lazy
        else graph.node(ops.LIST, "p", *values.nodes.flat)
    )
    width, lane = graph.node(ops.WIDTH, "n"), graph.node(ops.LANE, "i")

    def gather(place: Node) -> Node:
        return graph.converted(
            graph.node(ops.GATHER, "f", table, place * width + lane), "b" if is_truth else "f"
        )

    return gather


def _running_sum(values: Tensor, axis: int) -> Tensor:
    if axis in values.loop_axes():
        return values.stored([axis], cumulative=True)
    parts = [values[(*[slice(None)] * axis, 0)]]
    for i in range(1, values.shape[axis]):
        parts.append(parts[-1] + values[(*[slice(None)] * axis, i)])
    return tensor.stack(parts, axis)


def _reused(a: Tensor, other: Tensor) -> Tensor:
    """Return `a`, stored if a product with `other` would compute it again for each row of that."""
    is_modest = a.size < other.size or (len(a.loop_axes()) > 1 and a.size <= _LARGEST_OPERAND)
    return a.stored() if is_modest and len(other.loop_axes()) > 1 and a.gather is None else a
