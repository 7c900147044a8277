"""What a kernel does for each group of problems, and the memory that it touches."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import operations as ops
from .graph import Graph, Index, Node


@dataclass(frozen=True, eq=False)
class Stage:
    """Actions whose values all come from memory as it was before the stage.

    It runs `times` times at most, and only while `guard` holds for some problem of the group.
    """

    actions: Sequence[Node]
    guard: Node | None = None
    times: Node | None = None


class Memory:
    """Nodes for the arguments of a kernel. Each argument is one machine word."""

    def __init__(self, graph: Graph) -> None:
        self.graph = graph
        self.arguments: list[Any] = []  # a label for each, from which the caller knows what to pass
        self.group = graph.node(ops.GROUP, "n")
        self.width = graph.node(ops.WIDTH, "n")  # the problems in a group

    def _argument(self, label: Any, kind: Any) -> Node:
        if label not in self.arguments:
            self.arguments.append(label)
        return self.graph.node(ops.Argument(self.arguments.index(label)), kind)

    def place_of(self, argument: Node) -> int:
        assert isinstance(argument.op, ops.Argument)
        return argument.op.place

    def pointer(self, label: Any) -> Node:
        return self._argument(label, "p")

    def number(self, label: Any) -> Node:
        return self._argument(label, "n")

    def group_table(self, label: Any, words: int) -> Node:
        """Return this group's part of an array of shape (groups, words, width)."""
        return self.graph.node(ops.ADVANCE, "p", self.pointer(label), self.group * words)

    def own_rows(self, pointer: Node, rows: Node, stride: Index) -> Node:
        """Return a place for each problem: its row of an array, with rows `stride` bytes apart."""
        return self.graph.node(ops.ROWS, "p", pointer, rows, self.graph.converted(stride, "n"))

    def load(
        self, pointer: Node, offset: Index, dtype: Any, kind: Any, *, shared: bool = False
    ) -> Node:
        """Load at a byte offset: one value for all problems if `shared`, else one each in turn."""
        if np.dtype(dtype) == np.float16:
            return self._widened(self.load(pointer, offset, np.uint16, "i", shared=shared))
        offset = self.graph.converted(offset, "n")
        return self.graph.node(ops.Load(np.dtype(dtype), shared), kind, pointer, offset)

    def _widened(self, half: Node) -> Node:
        """Return a float16 from its bits, as not every processor has an instruction for that."""
        graph, info = self.graph, np.finfo(self.graph.dtype)
        size = half & 0x7FFF
        value = graph.node(ops.FROM_BITS, "f", size << int(info.nmant) - 10) * 2.0 ** (
            info.maxexp - 16
        )
        value = (size < 0x7C00).where(value, size.equals(0x7C00).where(value * np.inf, np.nan))
        return (half < 0x8000).where(value, -value)

    def store(self, pointer: Node, offset: Index, dtype: Any, value: Node) -> Node:
        offset = self.graph.converted(offset, "n")
        return self.graph.node(ops.Store(np.dtype(dtype)), "v", pointer, offset, value)

    def write(self, table: Node, place: Index, value: Node) -> Node:
        """Return a write to a table. It reads the old word first, in case that is still needed."""
        place = self.graph.converted(place, "n")
        return self.graph.node(
            ops.WRITE, "v", table, place, value, self.graph.read(table, place, value.kind)
        )

    def each(self, index: Node, actions: Sequence[Node], *, last: bool = False) -> Node:
        """Return a loop of actions over an index; if `last`, after all else in the stage."""
        return self.graph.node(ops.Each(last), "v", index, *actions)
