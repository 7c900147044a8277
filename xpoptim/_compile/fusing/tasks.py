"""The buffers of a graph of arrays, as tasks for a GPU's threads that each make one entry.

A thread gathers all that its entry needs, so no two write the same place, and no bit depends on
their order. The exception is a scatter, whose terms are added atomically.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from typing import Any, NamedTuple

from ..arrays import operations as shaped
from ..arrays.graph import ArrayNode
from ..arrays.operations import Shape, View
from ..arrays.plan import Plan
from ..arrays.sweeps import At, Buffer, Place, Sweeps
from ..scalars import operations as ops
from ..scalars.graph import Node
from ..targets.lower import IDENTITIES
from ..tensors.tensor import unravel

# A long sum is a tree. A thread takes this many terms, or more if that leaves too many partial
# sums for one block to finish. Both are estimates.
_TERMS, _MOST_PARTIAL_SUMS = 32, 16_384


class Task(NamedTuple):
    """Actions for each of so many `entries`, which can begin when the lower levels are done."""

    level: tuple[int, int]
    entries: int
    actions: list[Node]
    terms: int = 1  # that each entry takes


class Tasks(Sweeps):
    def __init__(self, dtype: Any, plan: Plan) -> None:
        super().__init__(dtype, 1, plan.buffers)
        self._plan, self._entry = plan, self.graph.node(ops.FIRST, "n")
        self.partial_sums: list[Buffer] = []
        self._counts: list[int] = []  # of the loops that `_loops` has been asked for

    def of(self, node: ArrayNode) -> Iterator[Task]:
        """Yield the tasks that fill a node's buffer."""
        level, target = self._plan.levels[node], self._buffers[node]
        if node not in self._plan.terms:
            self._counts = []
            actions = self.filling(node)
            for count, action in zip(self._counts, actions, strict=True):
                yield Task((level, 0), count, [action])
        elif isinstance(node.op, shaped.Fold):
            yield from self._folding(node, level)
        elif node.size:
            terms = self._plan.terms[node]
            slices = [term for term in terms if _is_slice(term)]
            total = partial(self._embedded, slices)
            yield Task((level, 0), node.size, self._stores(target, node.shape, total))
            for term in terms:
                if term not in slices and term.inputs[0].size:
                    yield Task((level, 1), term.inputs[0].size, self.adding(term, target))

    def _loops(
        self, shape: Shape, entry: Callable[[At], Any], act: Callable[..., Any]
    ) -> list[Node]:
        """Return the action for the thread's entry of a shape."""
        if 0 in shape:
            return []
        self._counts.append(math.prod(shape))
        at = tuple(map(Place, unravel(self._entry, shape)))
        return act([entry(at)], self.graph.constant(True, "b"), [])

    def _embedded(self, terms: list[ArrayNode], at: At) -> tuple[At, Node]:
        """Return an entry of a sum of arrays that are each put into a slice of zeros."""
        graph, total = self.graph, self.graph.constant(0, "f")
        for term in terms:
            view: View = term.op.view  # type: ignore[attr-defined]
            inner, is_inside = [Place()] * len(view.shape), graph.constant(True, "b")
            for place, origin, steps, axis in zip(
                at, view.origins, view.steps, view.axes or (), strict=True
            ):
                position, nearest = graph.converted(place.common, "n"), origin
                if axis is not None:
                    step = steps[axis]
                    distance = graph.maximum(
                        position - origin if step > 0 else origin - position, 0
                    )
                    inner[axis] = Place(graph.minimum(distance // abs(step), view.shape[axis] - 1))
                    nearest = inner[axis].common * step + origin
                is_inside &= graph.converted(position - nearest, "i").equals(0)
            total = total + is_inside.where(self._element(term.inputs[0], tuple(inner)), 0.0)
        return at, total

    def _folding(self, node: ArrayNode, level: int) -> Iterator[Task]:
        """Yield the levels of a tree, in which neighbouring threads read neighbouring terms."""
        (source,), op = node.inputs, node.op
        assert isinstance(op, shaped.Fold)
        lengths = [n if axis in op.axes else 1 for axis, n in enumerate(source.shape)]

        def of_source(at: At, place: Node) -> Node:
            return self._element(source, tuple(map(Place.__add__, at, unravel(place, lengths))))

        term, length, depth = of_source, math.prod(lengths), 0
        while True:
            sums = min(-(-length // _TERMS), max(1, _MOST_PARTIAL_SUMS * _TERMS // node.size))
            sums, target = min(sums, _MOST_PARTIAL_SUMS), self._buffers[node]
            if sums > 1:
                number = self._plan.count + len(self.partial_sums)
                self.partial_sums.append(target := Buffer(number, (*node.shape, sums), "f"))
            entry = partial(self._partial_sum, op.combine, term, length, sums)
            actions = self._stores(target, target.shape, entry)
            yield Task((level, depth), node.size * sums, actions, -(-length // sums))
            if sums == 1:
                return
            term, length, depth = partial(self._of_partial_sums, target), sums, depth + 1

    def _of_partial_sums(self, buffer: Buffer, at: At, place: Node) -> Node:
        return self._load(buffer, (*at, Place(place)))

    def _partial_sum(
        self, op: ops.Arithmetic, term: Callable[[At, Node], Node], length: int, sums: int, at: At
    ) -> tuple[At, Node]:
        """Combine the terms whose places leave one remainder, the last of `at`, over `sums`."""
        graph, (outer, first) = self.graph, (at[:-1], at[-1].common) if sums > 1 else (at, 0)
        index = graph.index(-(-length // sums))
        wanted = index * sums + first
        place = graph.minimum(wanted, length - 1) if length % sums else wanted
        value = term(outer, place)
        if length % sums:
            value = graph.converted(wanted - place, "i").equals(0).where(value, IDENTITIES[op])
        return at, graph.reduce(op, index, value)


def _is_slice(term: ArrayNode) -> bool:
    """Say whether a term is put into a slice, each of whose entries has a place of its own."""
    if not isinstance(term.op, shaped.Embed) or (axes := term.op.view.axes) is None:
        return False
    shape = term.op.view.shape
    return all(n == 1 or (n and axis in axes) for axis, n in enumerate(shape))
