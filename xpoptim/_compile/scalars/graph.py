"""One problem's arithmetic, as a graph of scalar operations.

A node is an operation (`operations.py`), its inputs, and the kind of its result. Equal ones are
made only once, and never change.

A long axis is a loop. Its counter is a node, and a node that depends on it has that loop's bit in
`free`, until a `Loop` or a `Repeat` binds it.
"""

import contextlib
import math
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NoReturn, TypeAlias

import numpy as np

from ..errors import TOO_LARGE, UntraceableError
from . import operations as ops
from .operations import Arithmetic, Elementary, Kind, Operation

Index: TypeAlias = "int | Node"

LARGEST_GRAPH = 60_000  # beyond this, compiling takes more than a few seconds
# Of a module. Nodes do not bound these, as one zero may fill a whole matrix. LLVM takes some 45
# microseconds for each, so the longest wait is about 15 seconds.
MOST_INSTRUCTIONS = 300_000
_FOLDED: dict[Operation, Callable[[Any, Any], Any]] = {
    ops.LT: operator.lt,
    ops.LE: operator.le,
    ops.EQ: operator.eq,
    ops.NE: operator.ne,
    ops.ADD: operator.add,
    ops.SUB: operator.sub,
    ops.MUL: operator.mul,
    ops.AND: operator.and_,
    ops.OR: operator.or_,
}
_COMMUTATIVE = {ops.ADD, ops.MUL, ops.AND, ops.OR, ops.EQ, ops.NE}
_TYPES: dict[str, Callable[[Any], Any]] = {"f": float, "i": int, "b": bool, "n": int}


class Graph:
    """A graph of scalars. `exact` keeps each operation as written, so that it rounds as NumPy's.

    An axis longer than `short` is a loop where it can be, and so is an array of more than
    `largest_unrolled` entries. If the graph is `rolled`, such an axis always is.
    """

    sorts_operands = True  # so that both halves of a symmetric matrix share their products

    def __init__(
        self,
        dtype: Any,
        *,
        exact: bool = False,
        short: float = math.inf,
        largest_unrolled: float = math.inf,
        rolled: bool = False,
    ) -> None:
        """Start with no nodes."""
        self.dtype, self.exact = np.dtype(dtype), exact
        self.short, self.largest_unrolled, self.rolled = short, largest_unrolled, rolled
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], Node] = {}
        self._constants: dict[tuple[Kind, str], Node] = {}
        self._indices: dict[tuple[int, int], Node] = {}
        self._scratches: dict[Any, Node] = {}
        self._loops, self.most_nodes = 0, LARGEST_GRAPH
        self.passes: dict[int, int] = {}  # roughly, of a traced function's repeats, by their bits
        self.twins: dict[Any, Any] = {}  # of the repeats and tables that were copied from others
        self._least_depth = 0

    def node(self, op: Operation, kind: Kind, *inputs: "Node") -> "Node":
        key = (op, kind, *inputs)
        node = self._known.get(key)
        if node is None:
            node = self._known[key] = self._new(op, kind, inputs)
        return node

    def _new(
        self,
        op: Operation,
        kind: Kind,
        inputs: tuple["Node", ...],
        loop: int = 0,
        literal: Any = None,
    ) -> "Node":
        """Append a node. `loop` is the bit of a loop that the node itself stands for."""
        if len(self.nodes) >= self.most_nodes:
            raise UntraceableError(TOO_LARGE)
        free = loop
        for source in inputs:
            free |= source.free
        if type(op) is not Arithmetic:
            if isinstance(op, ops.Loop):
                free &= ~inputs[0].free
            elif isinstance(op, ops.Repeat):
                free &= ~op.loop
            elif isinstance(op, ops.Carried):
                free = op.loop
        self.nodes.append(node := Node(self, op, kind, inputs, free, literal))
        return node

    def argument_kinds(self) -> list[Kind]:
        """Return the kinds of a kernel's arguments, in order."""
        return [node.kind for node in self.nodes if isinstance(node.op, ops.Argument)]

    def constant(self, value: Any, kind: Kind) -> "Node":
        value = _TYPES[kind](value)
        if kind == "f" and self.dtype.itemsize == 4:
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        key = kind, repr(value)
        if key not in self._constants:
            self._constants[key] = self._new(ops.Constant(key[1]), kind, (), literal=value)
        return self._constants[key]

    def converted(self, value: Any, kind: Kind) -> "Node":
        """Return a number or a node as a node of this kind."""
        if not isinstance(value, Node):
            return self.constant(value, kind)
        if value.kind == kind:
            return value
        if value.literal is not None:
            return self.constant(value.literal, kind)
        if value.kind == "b":
            return self.select(value, self.constant(1, kind), 0)
        if kind == "b":
            return self.binary(ops.NE, value, 0)
        if value.kind == "n":
            return self.converted(self.node(ops.SPREAD, "i", value), kind)
        return self.node(ops.TO_FLOAT if kind == "f" else ops.TO_INTEGER, kind, value)

    def pair(self, a: Any, b: Any) -> tuple["Node", "Node"]:
        """Return two nodes of one kind. A scalar or an index takes the other's, as in the API."""
        if not isinstance(a, Node):
            kind: Kind = "f" if b.kind == "n" and isinstance(a, float) else b.kind
            return self.constant(a, kind), self.converted(b, kind)
        if not isinstance(b, Node):
            b, a = self.pair(b, a)
        elif a.kind != b.kind:
            if "n" not in (a.kind, b.kind):
                raise UntraceableError("operands of mixed kinds")
            kind = a.kind if b.kind == "n" else b.kind
            return self.converted(a, kind), self.converted(b, kind)
        return a, b

    def binary(self, op: Arithmetic, a: Any, b: Any) -> "Node":
        """Return the node of a binary operation, simplified if it can be."""
        a, b = self.pair(a, b)
        kind: Kind = "b" if op in ops.COMPARISONS else a.kind
        if op in _COMMUTATIVE and (
            a.literal is not None
            or (self.sorts_operands and b.literal is None and a.number > b.number)
        ):
            a, b = b, a
        if a.literal is not None or b.literal is not None:
            if (simpler := self._simplified(op, kind, a, b)) is not None:
                return simpler
        elif a is b and op in (ops.AND, ops.OR):
            return a
        elif op is ops.ADD and kind == "n" and (whole := _rejoined(a, b)) is not None:
            return whole
        if a.kind == "n" and kind == "b":
            a, b = self.converted(a, "i"), self.converted(b, "i")
        return self.node(op, kind, a, b)

    def _simplified(self, op: Arithmetic, kind: Kind, a: "Node", b: "Node") -> "Node | None":
        """Return a simpler form of an operation with a constant, or `None`."""
        left, right = a.literal, b.literal
        if left is not None and right is not None and op in _FOLDED:
            return self.constant(_FOLDED[op](left, right), kind)
        if a.kind == "b" and op in (ops.AND, ops.OR):
            return a if right == (op is ops.AND) else b
        if right == 1 and op in (ops.MUL, ops.DIV):
            return a
        if a.kind == "f" and self.exact:  # zero times NaN is NaN, and zero has a sign
            return None
        if right == 0 and op in (ops.ADD, ops.SUB, ops.MUL):
            return b if op is ops.MUL else a
        if left == 0 and op in (ops.SUB, ops.DIV) and a.kind == "f":
            return -b if op is ops.SUB else a
        return -a if right == -1 and op is ops.MUL and a.kind == "f" else None

    def unary(self, op: Arithmetic, a: "Node") -> "Node":
        if a.literal is not None and (op in (ops.NEG, ops.ABS) or a.literal in (0, 1)):
            return self.constant(-a.literal if op is ops.NEG else abs(a.literal), "f")
        if a.op is ops.NEG and op in (ops.NEG, ops.ABS):
            return a.inputs[0] if op is ops.NEG else self.unary(op, a.inputs[0])
        return a if a.op is op is ops.ABS else self.node(op, "f", a)

    def select(self, condition: "Node", a: Any, b: Any) -> "Node":
        if not isinstance(a, Node) and not isinstance(b, Node):
            a = self.constant(a, "f")
        a, b = self.pair(a, b)
        if condition.literal is not None or a is b:
            return a if condition.literal else b
        if a.kind == "b":
            return (condition & a) | (~condition & b)
        return self.node(ops.SELECT, a.kind, condition, a, b)

    def maximum(self, a: Any, b: Any) -> "Node":
        return self._extreme(ops.MAX, a, b)

    def minimum(self, a: Any, b: Any) -> "Node":
        return self._extreme(ops.MIN, a, b)

    def _extreme(self, op: Arithmetic, a: Any, b: Any) -> "Node":
        """Return the greater or the lesser of two. NaN wins, as in NumPy."""
        a, b = self.pair(a, b)
        if a.literal is not None:
            a, b = b, a
        return a if a is b else self.node(op, a.kind, a, b)

    def combine(self, op: Arithmetic, a: "Node", b: "Node") -> "Node":
        return self._extreme(op, a, b) if op in (ops.MAX, ops.MIN) else self.binary(op, a, b)

    def function(self, function: Elementary, *arguments: "Node") -> "Node":
        return self.node(ops.Apply(function), "f", *arguments)

    # Loops

    def new_loop(self) -> int:
        """Return the bit of a loop that has not been used before."""
        self._loops += 1
        return 1 << self._loops

    def index(self, length: int, outer: Iterable[Index] = (), depth: int = 0) -> "Node":
        """Return the index of a loop inside those that `outer` depends on.

        Loops of one length and depth share their index, so that they share their work and fuse.
        """
        key = length, depth + max(self.depth(outer), self._least_depth)
        if key not in self._indices:
            self._indices[key] = self._new(ops.Counter(*key), "n", (), self.new_loop())
        return self._indices[key]

    @contextlib.contextmanager
    def inside(self, outer: Iterable[Index]) -> Iterator[None]:
        """Put the loops that are made meanwhile inside those that `outer` depends on."""
        before, self._least_depth = self._least_depth, max(self._least_depth, self.depth(outer))
        try:
            yield
        finally:
            self._least_depth = before

    def varying_index(self, length: int, passes: "Node") -> "Node":
        """Give the outermost loops of this length a number of passes that comes at run time."""
        self._indices[length, 0] = self._new(
            ops.Counter(length, 0), "n", (passes,), self.new_loop()
        )
        return self._indices[length, 0]

    def depth(self, outer: Iterable[Index]) -> int:
        free = 0
        for entry in outer:
            free |= getattr(entry, "free", 0)
        return max(
            (key[1] + 1 for key, node in self._indices.items() if node.free & free), default=0
        )

    def iterations(self, node: "Node") -> int:
        """Return how many times the loops that a node depends on compute it."""
        lengths = [key[0] for key, index in self._indices.items() if index.free & node.free]
        return math.prod(lengths + [count for bit, count in self.passes.items() if bit & node.free])

    def reduce(self, op: Arithmetic, index: "Node", body: "Node") -> "Node":
        if op is ops.ADD and not (body.free & index.free or index.inputs):
            return body * index.length
        return self.node(ops.Reduce(op), body.kind, index, body)

    # Tables, which hold a word for each problem at each place

    def table(self, index: "Node", row: Sequence["Node"], *, cumulative: bool = False) -> "Node":
        """Return a table with a row for each value of the index, or with their running sums."""
        return self.node(ops.Table(cumulative), "p", index, *row)

    def pick(self, nodes: Sequence["Node"], place: Index) -> "Node":
        if isinstance(place, int):
            return nodes[place]
        if all(node is nodes[0] for node in nodes):
            return nodes[0]
        return self.read(self.node(ops.LIST, "p", *nodes), place, nodes[0].kind)

    def read(self, table: "Node", place: Index, kind: Kind) -> "Node":
        return self.node(ops.READ, kind, table, self.converted(place, "n"))

    def offset(self, table: "Node", words: Index) -> "Node":
        words = self.converted(words, "n")
        return table if words.literal == 0 else self.node(ops.OFFSET, "p", table, words)

    def scratch(self, words: int) -> "Node":
        """Return a table that lasts while one group is worked on."""
        return self.node(ops.Scratch(words, len(self.nodes)), "p")

    def scratch_for(self, owner: Any, shape: Sequence[int]) -> "Node":
        """Return one table for each owner, so that equal calls of a routine are one node."""
        key = owner, math.prod(shape)
        if key not in self._scratches:
            self._scratches[key] = self.scratch(key[1])
        return self._scratches[key]

    def routine(self, routine: Any, sizes: tuple[int, ...], *inputs: Any) -> "Node":
        """Return a call of a rolled routine. Inputs that are integers become indices."""
        nodes = [self.constant(a, "n") if isinstance(a, int) else a for a in inputs]
        return self.node(ops.Rolled(routine, sizes), "p", *nodes)

    def lookup(self, constants: Any, place: "Node") -> "Node":
        """Return an entry of a fixed array: an index from integers, or a float for each problem."""
        dtype = np.dtype(np.int64) if place.kind == "n" else self.dtype
        data = np.ascontiguousarray(constants, dtype).tobytes()
        table = self.node(ops.Fixed(data), "p")
        return self.node(ops.GATHER, "n" if place.kind == "n" else "f", table, place)

    # Branches

    def when(
        self, mask: "Node", chosen: Sequence["Node"], others: Sequence["Node"]
    ) -> list["Node"]:
        """Return `others`, or `chosen` if `mask` holds for any problem, and only then compute it.

        The two must be equal for the problems that are not marked.
        """
        if mask.literal is not None:
            return list(chosen if mask.literal else others)
        changed = [
            i for i, pair in enumerate(zip(chosen, others, strict=True)) if pair[0] is not pair[1]
        ]
        branch = self.node(
            ops.WHEN, "v", mask, *(chosen[i] for i in changed), *(others[i] for i in changed)
        )
        merged = list(others)
        for place, i in enumerate(changed):
            merged[i] = self.node(ops.Result(place), others[i].kind, branch)
        return merged


class KernelGraph(Graph):
    """A graph in which elementary functions are expanded."""

    def function(self, function: Elementary, *arguments: "Node") -> "Node":
        if self.exact:
            raise UntraceableError(f"{function.name} would not round as NumPy's does")
        return function.expansion(*arguments)


def _rejoined(high: "Node", low: "Node") -> "Node | None":
    """Return i, if these are i // c * c and i % c."""
    if high.op is ops.MOD:
        high, low = low, high
    if high.op is ops.MUL and low.op is ops.MOD and high.inputs[1] is low.inputs[1]:
        quotient = high.inputs[0]
        if quotient.op is ops.DIV and quotient.inputs == low.inputs:
            return low.inputs[0]
    return None


def reachable(
    roots: Iterable["Node"], stop: Callable[["Node"], bool] = lambda _: False
) -> list["Node"]:
    """Return the nodes that `roots` depend on, inputs first, but not the inputs of a `stop`."""
    seen = set(roots)
    stack = list(seen)
    while stack:
        node = stack.pop()
        if not stop(node):
            for source in node.inputs:
                if source not in seen:
                    seen.add(source)
                    stack.append(source)
    return sorted(seen, key=operator.attrgetter("number"))


def sides(owner: "Node", place: int) -> tuple["Node", "Node"]:
    """Return a branch's result if it is taken and if not; or a repeat's first and next value."""
    if owner.op is ops.WHEN:
        return owner.inputs[1 + place], owner.inputs[1 + place + len(owner.inputs) // 2]
    count = len(owner.inputs) // 3 - 1
    return owner.inputs[3 + count + place], owner.inputs[3 + 2 * count + place]


def _operator(op: Arithmetic, *, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    def apply(node: "Node", other: Any) -> "Node":
        if hasattr(other, "broadcast_to") and not isinstance(other, Node):  # it knows how
            return NotImplemented
        return node.graph.binary(op, other, node) if swapped else node.graph.binary(op, node, other)

    return apply


class Node:
    """One scalar of one problem."""

    __slots__ = ("free", "graph", "inputs", "kind", "literal", "number", "op")

    def __init__(
        self,
        graph: Graph,
        op: Operation,
        kind: Kind,
        inputs: tuple["Node", ...],
        free: int,
        literal: Any,
    ) -> None:
        """Number the node by its place in the graph."""
        self.graph, self.number, self.op, self.kind = graph, len(graph.nodes), op, kind
        self.inputs, self.free = inputs, free
        self.literal = literal  # the number, if this is a constant, and otherwise `None`

    def __repr__(self) -> str:
        return f"{self.op.name} %{self.number}"

    @property
    def length(self) -> int:
        """Return the length of the loop that this is the counter of."""
        assert isinstance(self.op, ops.Counter)
        return self.op.length

    __add__ = __radd__ = _operator(ops.ADD)
    __mul__ = __rmul__ = _operator(ops.MUL)
    __and__ = __rand__ = _operator(ops.AND)
    __or__ = __ror__ = _operator(ops.OR)
    __sub__, __rsub__ = _operator(ops.SUB), _operator(ops.SUB, swapped=True)
    __truediv__, __rtruediv__ = _operator(ops.DIV), _operator(ops.DIV, swapped=True)
    __floordiv__, __mod__ = (
        _operator(ops.DIV),
        _operator(ops.MOD),
    )  # of integers that are not negative
    __lshift__, __rshift__ = _operator(ops.SHL), _operator(ops.SHR)
    __lt__, __gt__ = _operator(ops.LT), _operator(ops.LT, swapped=True)
    __le__, __ge__ = _operator(ops.LE), _operator(ops.LE, swapped=True)
    equals, differs = _operator(ops.EQ), _operator(ops.NE)

    def __neg__(self) -> "Node":
        return self.graph.unary(ops.NEG, self) if self.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return self.graph.unary(ops.ABS, self)

    def __invert__(self) -> "Node":
        return (
            self.inputs[0]
            if self.op is ops.EQ and self.inputs[1].literal is False
            else self.equals(False)
        )

    def sqrt(self) -> "Node":
        return self.graph.unary(ops.SQRT, self)

    def held(self) -> "Node":
        return self if self.literal is not None else self.graph.node(ops.HELD, "f", self)

    def where(self, chosen: Any, other: Any) -> "Node":
        return self.graph.select(self, chosen, other)

    def __bool__(self) -> NoReturn:
        raise UntraceableError("a branch on a value")
