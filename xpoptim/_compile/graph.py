"""One problem's arithmetic, as a graph of scalar operations.

A node has one of these kinds: "f", the working float; "i", an integer as wide as that; "b", a
truth value; "n", an index, which is the same for every problem; "p", a place in memory; and "v",
an action. Equal operations share one node.

A long axis is a loop. Its index is a node, and a node that depends on it has that loop's bit in
`free`, until a "reduce", "table" or "each" binds it.
"""

import math
import operator
import struct
from collections.abc import Callable, Iterable, Sequence
from typing import Any, Literal, NoReturn, TypeAlias

import numpy as np

from .errors import UntraceableError

Kind: TypeAlias = Literal["f", "i", "b", "n", "p", "v"]
Index: TypeAlias = "int | Node"

_LARGEST_GRAPH = 60_000  # beyond this, compiling takes more than a few seconds
_COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}
_FOLDED: dict[str, Callable[[Any, Any], Any]] = {
    **_COMPARISONS,
    "add": operator.add,
    "sub": operator.sub,
    "mul": operator.mul,
    "and": operator.and_,
    "or": operator.or_,
}
_COMMUTATIVE = {"add", "mul", "and", "or", "eq", "ne"}
_TYPES: dict[str, Callable[[Any], Any]] = {"f": float, "i": int, "b": bool, "n": int}
LOOPS = {"reduce", "table", "each"}  # their first input is the index that they bind


class Graph:
    """`exact` keeps every operation as written, so that it rounds as NumPy's does.

    An axis longer than `short` is a loop where it can be, and so is an array of more than
    `largest_unrolled` entries.
    """

    def __init__(
        self,
        dtype: Any,
        *,
        exact: bool = False,
        short: float = math.inf,
        largest_unrolled: float = math.inf,
    ) -> None:
        self.dtype, self.exact = np.dtype(dtype), exact
        self.short, self.largest_unrolled = short, largest_unrolled
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], Node] = {}
        self._indices: dict[tuple[int, int], Node] = {}
        self._loops = 0

    def node(self, op: str, kind: Kind, *inputs: "Node", value: Any = None) -> "Node":
        key = (op, kind, value, *inputs)
        node = self._known.get(key)
        if node is None:
            if len(self.nodes) >= _LARGEST_GRAPH:
                raise UntraceableError("it has too many operations to compile in a few seconds")
            node = self._known[key] = Node(self, op, kind, inputs, value)
            if op in LOOPS:
                node.free &= ~inputs[0].free
            self.nodes.append(node)
        return node

    def argument_kinds(self) -> list[Kind]:
        """Of a kernel's arguments, in order."""
        return [node.kind for node in self.nodes if node.op == "argument"]

    def unique(self) -> int:
        """A value that keeps a node apart from every other."""
        return len(self.nodes)

    def constant(self, value: Any, kind: Kind) -> "Node":
        value = _TYPES[kind](value)
        if kind != "f":
            return self.node("constant", kind, value=value)
        if self.dtype.itemsize == 4:
            with np.errstate(over="ignore"):
                value = float(np.float32(value))
        node = self.node("constant", kind, value=struct.pack("d", value))  # -0.0 and NaN
        node.value = value
        return node

    def converted(self, value: Any, kind: Kind) -> "Node":
        """A number or a node as a node of this kind."""
        if not isinstance(value, Node):
            return self.constant(value, kind)
        if value.kind == kind:
            return value
        if value.op == "constant":
            return self.constant(value.value, kind)
        if value.kind == "b":
            return self.select(value, self.constant(1, kind), 0)
        if kind == "b":
            return self.binary("ne", value, 0)
        if value.kind == "n":
            return self.converted(self.node("spread", "i", value), kind)
        return self.node("to_float" if kind == "f" else "to_integer", kind, value)

    def pair(self, a: Any, b: Any) -> tuple["Node", "Node"]:
        """A Python scalar or an index takes the kind of the other operand, as in the array API."""
        if type(a) is not Node:
            kind: Kind = "f" if b.kind == "n" and isinstance(a, float) else b.kind
            return self.constant(a, kind), self.converted(b, kind)
        if type(b) is not Node:
            b, a = self.pair(b, a)
        elif a.kind != b.kind:
            if "n" not in (a.kind, b.kind):
                raise UntraceableError("operands of mixed kinds")
            kind = a.kind if b.kind == "n" else b.kind
            return self.converted(a, kind), self.converted(b, kind)
        return a, b

    def binary(self, op: str, a: Any, b: Any) -> "Node":
        a, b = self.pair(a, b)
        kind: Kind = "b" if op in _COMPARISONS else a.kind
        if op in _COMMUTATIVE and (
            a.op == "constant" or (b.op != "constant" and a.number > b.number)
        ):
            a, b = b, a  # so that both halves of a symmetric matrix share their products
        if a.op == "constant" or b.op == "constant":
            if (simpler := self._simplified(op, kind, a, b)) is not None:
                return simpler
        elif a is b and op in ("and", "or"):
            return a
        elif op == "add" and kind == "n" and (whole := _rejoined(a, b)) is not None:
            return whole
        if a.kind == "n" and kind == "b":
            a, b = self.converted(a, "i"), self.converted(b, "i")
        return self.node(op, kind, a, b)

    def _simplified(self, op: str, kind: Kind, a: "Node", b: "Node") -> "Node | None":
        left = a.value if a.op == "constant" else None
        right = b.value if b.op == "constant" else None
        if left is not None and right is not None and op in _FOLDED:
            return self.constant(_FOLDED[op](left, right), kind)
        if a.kind == "b" and op in ("and", "or"):
            return a if right == (op == "and") else b
        if right == 1 and op in ("mul", "div"):
            return a
        if a.kind == "f" and self.exact:  # zero times NaN is NaN, and zero has a sign
            return None
        if right == 0 and op in ("add", "sub", "mul"):
            return b if op == "mul" else a
        if left == 0 and op in ("sub", "div") and a.kind == "f":
            return -b if op == "sub" else a
        return -a if right == -1 and op == "mul" and a.kind == "f" else None

    def unary(self, op: str, a: "Node") -> "Node":
        if a.op == "constant" and (op in ("neg", "abs") or a.value in (0, 1)):
            return self.constant(-a.value if op == "neg" else abs(a.value), "f")
        if a.op == "neg" and op in ("neg", "abs"):
            return a.inputs[0] if op == "neg" else self.unary(op, a.inputs[0])
        return a if a.op == op == "abs" else self.node(op, "f", a)

    def select(self, condition: "Node", a: Any, b: Any) -> "Node":
        if type(a) is not Node and type(b) is not Node:
            a = self.constant(a, "f")
        a, b = self.pair(a, b)
        if condition.op == "constant" or a is b:
            return a if condition.value else b
        if a.kind == "b":
            return (condition & a) | (~condition & b)
        return self.node("select", a.kind, condition, a, b)

    def maximum(self, a: Any, b: Any) -> "Node":
        return self._extreme("max", a, b)

    def minimum(self, a: Any, b: Any) -> "Node":
        return self._extreme("min", a, b)

    def _extreme(self, op: str, a: Any, b: Any) -> "Node":
        """NaN wins, as in NumPy."""
        a, b = self.pair(a, b)
        if a.op == "constant":
            a, b = b, a
        return a if a is b else self.node(op, a.kind, a, b)

    def combine(self, op: str, a: "Node", b: "Node") -> "Node":
        return self._extreme(op, a, b) if op in ("max", "min") else self.binary(op, a, b)

    def function(self, name: str, *arguments: "Node") -> "Node":
        """An elementary function, such as "exp", which is expanded after differentiating."""
        return self.node("function", "f", *arguments, value=name)

    # Loops

    def new_loop(self) -> int:
        """The bit of a loop that has not been used before."""
        self._loops += 1
        return 1 << self._loops

    def index(self, length: int, outer: Iterable[Index] = (), depth: int = 0) -> "Node":
        """The index of a loop inside those that `outer` depends on.

        Loops of one length and depth share their index, so that they share their work and fuse.
        """
        key = length, depth + self.depth(outer)
        if key not in self._indices:
            self._indices[key] = self.node("index", "n", value=key)
            self._indices[key].free = self.new_loop()
        return self._indices[key]

    def depth(self, outer: Iterable[Index]) -> int:
        free = 0
        for entry in outer:
            free |= getattr(entry, "free", 0)
        return max(
            (key[1] + 1 for key, node in self._indices.items() if node.free & free), default=0
        )

    def iterations(self, node: "Node") -> int:
        """How many times the loops that a node depends on compute it."""
        return math.prod(key[0] for key, index in self._indices.items() if index.free & node.free)

    def reduce(self, op: str, index: "Node", body: "Node") -> "Node":
        if op == "add" and not body.free & index.free:
            return body * index.value[0]
        return self.node("reduce", body.kind, index, body, value=op)

    # Tables, which hold a word for each problem at each place

    def table(self, index: "Node", row: Sequence["Node"], *, cumulative: bool = False) -> "Node":
        """A row for each value of the index; or, if `cumulative`, their running sums."""
        return self.node("table", "p", index, *row, value=cumulative)

    def pick(self, nodes: Sequence["Node"], place: Index) -> "Node":
        if isinstance(place, int):
            return nodes[place]
        if all(node is nodes[0] for node in nodes):
            return nodes[0]
        return self.read(self.node("list", "p", *nodes), place, nodes[0].kind)

    def read(self, table: "Node", place: Index, kind: Kind) -> "Node":
        return self.node("read", kind, table, self.converted(place, "n"))

    def lookup(self, constants: Any, place: "Node") -> "Node":
        """An entry of a fixed array: an index from integers, or a float for each problem."""
        dtype = np.dtype(np.int64) if place.kind == "n" else self.dtype
        data = np.ascontiguousarray(constants, dtype).tobytes()
        table = self.node("fixed", "p", value=data)
        return self.node("gather", "n" if place.kind == "n" else "f", table, place)

    # Branches

    def when(
        self, mask: "Node", chosen: Sequence["Node"], others: Sequence["Node"]
    ) -> list["Node"]:
        """`others`, or `chosen` if `mask` holds for any problem; only then is that computed.

        The two must be equal for the problems that are not marked.
        """
        if mask.op == "constant":
            return list(chosen if mask.value else others)
        changed = [
            i for i, pair in enumerate(zip(chosen, others, strict=True)) if pair[0] is not pair[1]
        ]
        branch = self.node(
            "when", "v", mask, *(chosen[i] for i in changed), *(others[i] for i in changed)
        )
        merged = list(others)
        for place, i in enumerate(changed):
            merged[i] = self.node("result", others[i].kind, branch, value=place)
        return merged


def _rejoined(high: "Node", low: "Node") -> "Node | None":
    """i, if these are i // c * c and i % c."""
    if high.op == "mod":
        high, low = low, high
    if high.op == "mul" and low.op == "mod" and high.inputs[1] is low.inputs[1]:
        quotient = high.inputs[0]
        if quotient.op == "div" and quotient.inputs == low.inputs:
            return low.inputs[0]
    return None


def reachable(
    roots: Iterable["Node"], stop: Callable[["Node"], bool] = lambda _: False
) -> list["Node"]:
    """The nodes that `roots` depend on, inputs first. The inputs of a `stop` are not followed."""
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


def _operator(op: str, *, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    def apply(node: "Node", other: Any) -> "Node":
        if hasattr(other, "element"):  # a tensor, which knows how to broadcast
            return NotImplemented
        return node.graph.binary(op, other, node) if swapped else node.graph.binary(op, node, other)

    return apply


class Node:
    """One scalar of one problem."""

    __slots__ = ("free", "graph", "inputs", "kind", "number", "op", "value")

    def __init__(
        self, graph: Graph, op: str, kind: Kind, inputs: tuple["Node", ...], value: Any
    ) -> None:
        self.graph, self.number, self.op, self.kind = graph, len(graph.nodes), op, kind
        self.inputs, self.value, self.free = inputs, value, 0
        for source in inputs:
            self.free |= source.free

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __and__ = __rand__ = _operator("and")
    __or__ = __ror__ = _operator("or")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __floordiv__, __mod__ = _operator("div"), _operator("mod")  # of integers that are not negative
    __lshift__, __rshift__ = _operator("shl"), _operator("shr")
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)
    equals, differs = _operator("eq"), _operator("ne")

    def __neg__(self) -> "Node":
        return self.graph.unary("neg", self) if self.kind == "f" else 0 - self

    def __abs__(self) -> "Node":
        return self.graph.unary("abs", self)

    def __invert__(self) -> "Node":
        return (
            self.inputs[0]
            if self.op == "eq" and self.inputs[1].value is False
            else self.equals(False)
        )

    def sqrt(self) -> "Node":
        return self.graph.unary("sqrt", self)

    def where(self, chosen: Any, other: Any) -> "Node":
        return self.graph.select(self, chosen, other)

    def __bool__(self) -> NoReturn:
        raise UntraceableError("a branch on a value")
