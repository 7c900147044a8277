"""Records of tensors as they cross a branch, a loop or a call: as nodes, or as words of a table."""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

from ..._arrays import leaves, rebuilt
from ..scalars.graph import Node
from ..scalars.program import Memory
from .tensor import Tensor, flat


class List:
    """A table of `count` arrays of one shape."""

    def __init__(self, table: Node, count: int, shape: tuple[int, ...]) -> None:
        self.table, self.count, self.shape = table, count, shape

    def __getitem__(self, place: Node) -> Tensor:
        first = place * math.prod(self.shape)
        return Tensor.from_table(self.table, self.shape, "f", (), first, may_loop=False)


class Flattened(NamedTuple):
    nodes: list[Node]
    sizes: list[int]  # the words that each stands for, or 0 for a list
    rebuild: Callable[[Sequence[Node]], Any]  # a record of the same form, from other nodes


def flattened(record: Any) -> Flattened:
    """Return a record's nodes. A long array or a list is one node, its table."""
    parts = leaves(record)
    nodes: list[Node] = []
    sizes: list[int] = []
    for part in parts:
        if isinstance(part, List):
            nodes, sizes = [*nodes, part.table], [*sizes, 0]
        elif part.lazy:
            nodes, sizes = [*nodes, part.tabulated(part.loop_axes())], [*sizes, part.size]
        else:
            nodes += list(part.nodes.flat)
            sizes += [1] * part.size

    def rebuild(others: Sequence[Node]) -> Any:
        """Return a record of the same form, made of other nodes."""
        feed = iter(others)

        def like(part: Any) -> Any:
            if isinstance(part, List):
                return List(next(feed), part.count, part.shape)
            if part.lazy:
                return Tensor.from_table(next(feed), part.shape, part.kind, part.loop_axes())
            return Tensor.of(part.graph, [next(feed) for _ in range(part.size)]).reshape(part.shape)

        return rebuilt(record, map(like, parts))

    return Flattened(nodes, sizes, rebuild)


def words_in(record: Any) -> int:
    return sum(part.size for part in leaves(record))


def row_major(record: Any) -> tuple[list[Node], tuple[int, ...]]:
    """Return nodes and tables that hold a record's entries in order, and the words of each."""
    nodes, sizes = [], []
    for part in leaves(record):
        pieces = [part.tabulated(range(part.ndim))] if part.lazy else list(part.nodes.flat)
        nodes += pieces
        sizes += [part.size if part.lazy else 1] * len(pieces)
    return nodes, tuple(sizes)


def read_record(table: Node, like: Any, first: int = 0) -> Any:
    """Return a record of the same form, whose entries are the table's words from `first` on."""
    parts = []
    for part in leaves(like):
        parts.append(Tensor.from_table(table, part.shape, part.kind, (), first, may_loop=False))
        first += part.size
    return rebuilt(like, parts)


def write_record(memory: Memory, table: Node, record: Any, first: int = 0) -> list[Node]:
    """Return the actions that put a record in a table. It must not be made of those words."""
    actions = []
    for part in leaves(record):
        axes = part.loop_axes()
        index: Any = part.loop(axes) if axes else 0
        places = part.rows(axes, index)
        row = [memory.write(table, flat(at, part.shape) + first, part.element(at)) for at in places]
        actions += [memory.each(index, row)] if axes else row
        first += part.size
    return actions
