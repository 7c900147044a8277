"""Loops over the arrays of one large problem, with the lanes of a register along a long axis."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial, reduce
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops
from ..scalars.graph import KernelGraph, Node
from ..scalars.program import Memory
from ..scalars.rewrite import copied
from ..targets.lower import IDENTITIES
from . import operations as shaped
from .graph import ArrayNode
from .operations import Shape, View

MOST_UNROLLED = 16  # entries of one pass; more make long code for little gain. Empirical.


@dataclass(frozen=True)
class Place:
    """An index: `common + stride * lane + looked_up`."""

    common: Any = 0
    stride: int = 0
    looked_up: Node | None = None  # by each lane for itself

    def __add__(self, other: Any) -> "Place":
        other = other if isinstance(other, Place) else Place(other)
        parts = [part for part in (self.looked_up, other.looked_up) if part is not None]
        looked_up = reduce(Node.__add__, parts) if parts else None
        return Place(self.common + other.common, self.stride + other.stride, looked_up)

    __radd__ = __add__

    def __mul__(self, factor: Any) -> "Place":
        looked_up = None if self.looked_up is None else self.looked_up * factor
        return Place(self.common * factor, self.stride * factor, looked_up)


At = tuple[Place, ...]


class Buffer(NamedTuple):
    """An array in row-major order. Unless it is `shared`, each problem has one after the other."""

    number: int
    shape: Shape
    kind: ops.Kind
    shared: bool = False

    def dtype(self, floats: Any) -> Any:
        return np.dtype({"f": floats, "b": bool, "i": np.int32}[self.kind])


def lane_axis(shape: Shape, width: int) -> int | None:
    """Return the axis for the lanes: the last long one, as its entries lie closest together."""
    long = [axis for axis, length in enumerate(shape) if length > MOST_UNROLLED]
    axis = long[-1] if long else int(np.argmax((*shape, 0)))
    return axis if shape and shape[axis] >= width else None


def _combine(node: ArrayNode) -> ops.Arithmetic:
    return node.op.combine if isinstance(node.op, shaped.Fold) else ops.ADD


class Sweeps:
    """Actions that fill buffers. A node that has none is computed wherever it is needed."""

    def __init__(self, dtype: Any, width: int, buffers: Mapping[ArrayNode, Buffer]) -> None:
        self.graph, self._width, self._buffers = KernelGraph(dtype), width, buffers
        self.memory, self._lane = Memory(self.graph), self.graph.node(ops.LANE, "i")
        self._known: dict[tuple[ArrayNode, At], Node] = {}

    def filling(self, node: ArrayNode) -> list[Node]:
        """Return the actions that fill a node's buffer."""
        target, op = self._buffers[node], node.op
        if isinstance(op, shaped.Overwrite):
            return self._overwriting(*node.inputs)
        if not isinstance(op, shaped.Concat | shaped.Stack):
            return self._stores(target, node.shape, lambda at: (at, self._computed(node, at)))
        actions, first = [], 0

        def entry(piece: ArrayNode, first: int, at: Any) -> tuple[At, Node]:
            if isinstance(op, shaped.Stack):
                return (Place(first), *at), self._element(piece, at)
            return (*at[: op.axis], at[op.axis] + first, *at[op.axis + 1 :]), self._element(
                piece, at
            )

        for piece in node.inputs:
            actions += self._stores(target, piece.shape, partial(entry, piece, first))
            first += 1 if isinstance(op, shaped.Stack) else piece.shape[op.axis]
        return actions

    def _overwriting(
        self, store: ArrayNode, slot: ArrayNode, row: ArrayNode, mask: ArrayNode
    ) -> list[Node]:
        """Return the actions that put a row into a slot of a store, where the mask holds."""
        target, memory = self._buffers[store], self.memory
        place = Place(memory.load(memory.pointer(self._buffers[slot].number), 0, np.int32, "n"))

        def entry(at: At) -> tuple[At, Node]:
            to = (at[0], place, at[1])
            return to, self._element(mask, at[:1]).where(
                self._element(row, at), self._load(target, to)
            )

        return self._stores(target, row.shape, entry)

    def clearing(self, node: ArrayNode, target: Buffer) -> list[Node]:
        nothing, size = (
            self.graph.constant(IDENTITIES[_combine(node)], "f"),
            math.prod(target.shape),
        )
        return self._stores(target._replace(shape=(size,)), (size,), lambda at: (at, nothing))

    def adding(self, node: ArrayNode, target: Buffer) -> list[Node]:
        """Return the actions that add the terms of a fold, an embedding or a scatter to a target.

        The target may have an axis for the lanes.
        """
        op, source, combine = node.op, node.inputs[0], _combine(node)

        def entry(at: At) -> tuple[At, Node]:
            """Return where one term goes, and its value."""
            if isinstance(op, shaped.Embed):
                to = self._through(op.view, at)
            elif isinstance(op, shaped.Fold):
                to = tuple(Place() if axis in op.axes else i for axis, i in enumerate(at))
            else:
                to = self._looked_up(node.inputs[1], at)
            return (*to, *[Place(stride=1)] * (len(target.shape) > node.ndim)), self._element(
                source, at
            )

        def update(
            entries: list[tuple[At, Node]], counts: Node, counters: list[Node]
        ) -> list[Node]:
            """Add one pass's terms to memory, with one update for each place."""
            sums: dict[At, Node] = {}
            for at, value in entries:
                sums[at] = self.graph.combine(combine, sums[at], value) if at in sums else value
            return [
                self.graph.node(
                    ops.Update(combine, len(self.graph.nodes) + i),
                    "v",
                    *self._address(target, at),
                    counts.where(value, IDENTITIES[combine]),
                    *counters,
                )
                for i, (at, value) in enumerate(sums.items())
            ]

        return self._loops(source.shape, entry, update)

    def merging(self, node: ArrayNode, partial_sums: Buffer) -> list[Node]:
        def entry(at: At) -> tuple[At, Node]:
            terms = [self._load(partial_sums, (*at, Place(i))) for i in range(self._width)]
            return at, reduce(partial(self.graph.combine, _combine(node)), terms)

        return self._stores(self._buffers[node], node.shape, entry)

    def _stores(self, target: Buffer, shape: Shape, entry: Callable[[At], Any]) -> list[Node]:
        dtype = target.dtype(self.graph.dtype)

        def store(entries: list[tuple[At, Node]], *_: Any) -> list[Node]:
            return [
                self.memory.store(*self._address(target, at), dtype, value) for at, value in entries
            ]

        return self._loops(shape, entry, store)

    def _loops(
        self, shape: Shape, entry: Callable[[At], Any], act: Callable[..., Any]
    ) -> list[Node]:
        """Loop over a shape. `act` gets a pass's entries, the lanes that count and the counters."""
        graph, width, along = self.graph, self._width, lane_axis(shape, self._width)
        if 0 in shape:
            return []
        unrolled = list(shape)
        for axis in sorted(range(len(shape)), key=lambda axis: (axis != along, -shape[axis])):
            if axis == along or math.prod(unrolled) > MOST_UNROLLED:
                unrolled[axis] = 1
        counters: list[Node] = []
        firsts, counts = [Place()] * len(shape), self._lane.equals(0)
        for axis, length in enumerate(shape):
            if axis == along:
                counters.append(graph.index(-(-length // width), counters))
                # The last register overlaps the one before, so that nothing beyond is read.
                wanted = counters[-1] * width
                first = graph.minimum(wanted, length - width) if length % width else wanted
                counts = (
                    self._lane >= wanted - first if length % width else graph.constant(True, "b")
                )
                firsts[axis] = Place(first, 1)
            elif unrolled[axis] < length:
                counters.append(graph.index(length, counters))
                firsts[axis] = Place(counters[-1])
        entries = [entry(tuple(map(Place.__add__, firsts, at))) for at in np.ndindex(*unrolled)]
        actions = act(entries, counts, counters)
        for counter in reversed(counters):
            actions = [self.memory.each(counter, actions)]
        return actions

    def _element(self, node: ArrayNode, at: At) -> Node:
        if (node, at) not in self._known:
            buffer = self._buffers.get(node)
            self._known[node, at] = (
                self._computed(node, at) if buffer is None else self._load(buffer, at)
            )
        return self._known[node, at]

    def _computed(self, node: ArrayNode, at: At) -> Node:
        """Compute one entry of a node from the entries of its inputs."""
        op, inputs = node.op, node.inputs
        if isinstance(op, View):
            return self._element(inputs[0], self._through(op, at))
        if isinstance(op, shaped.Take):
            return self._element(inputs[0], self._looked_up(inputs[1], at))
        if isinstance(op, shaped.Fold):
            lengths = [n if axis in op.axes else 1 for axis, n in enumerate(inputs[0].shape)]
            bases = [Place() if axis in op.axes else i for axis, i in enumerate(at)]
            terms = [
                self._element(inputs[0], tuple(map(Place.__add__, bases, offsets)))
                for offsets in np.ndindex(*lengths)
            ]
            return reduce(partial(self.graph.combine, op.combine), terms)
        entries = []
        for source in inputs:
            axes = zip(at[len(at) - source.ndim :], source.shape, strict=True)
            entries.append(self._element(source, tuple(Place() if n == 1 else i for i, n in axes)))
        return copied(self.graph, node, entries)

    def _through(self, view: View, at: At) -> At:
        return tuple(Place() + i for i in view.source(at))

    def _looked_up(self, places: ArrayNode, at: At) -> At:
        return Place(looked_up=self._element(places, at[: places.ndim])), *at[places.ndim :]

    def _address(self, buffer: Buffer, at: At, *, may_share: bool = False) -> tuple[Node, Node]:
        """Return a pointer, or one for each lane, and an offset in bytes."""
        memory, size = self.memory, buffer.dtype(self.graph.dtype).itemsize
        place = Place(0 if buffer.shared else memory.group)
        for i, length in zip(at, buffer.shape, strict=True):
            place = place * length + i
        pointer = memory.pointer(buffer.number)
        if place.looked_up is not None:
            pointer = memory.own_rows(pointer, place.looked_up + self._lane * place.stride, size)
        elif place.stride != 1 and (place.stride or not may_share):
            pointer = memory.own_rows(pointer, self._lane, place.stride * size)
        return pointer, self.graph.converted(place.common * size, "n")

    def _load(self, buffer: Buffer, at: At) -> Node:
        address = self._address(buffer, at, may_share=True)
        shared = not any(i.stride or i.looked_up is not None for i in at)
        return self.memory.load(
            *address, buffer.dtype(self.graph.dtype), buffer.kind, shared=shared
        )
