"""Scalar symbols, and the list of operations that they record."""

import operator
import struct
from collections.abc import Callable
from typing import Any, Literal, NoReturn, TypeAlias

Kind: TypeAlias = Literal["f", "i", "b"]  # the working float, int32, bool

_LARGEST_GRAPH = 30_000  # beyond this, compiling takes longer than it could save
_COMPARISONS = {"lt": operator.lt, "le": operator.le, "eq": operator.eq, "ne": operator.ne}


class UntraceableError(Exception):
    """The code does something that a straight line of scalar operations cannot."""


class Graph:
    def __init__(self) -> None:
        self.nodes: list[Node] = []
        self._known: dict[tuple[Any, ...], Node] = {}

    def node(self, op: str, kind: Kind, *inputs: "Node", value: Any = None) -> "Node":
        """The node for an operation, shared with any earlier one that is the same."""
        exact = struct.pack("d", value) if isinstance(value, float) else value  # -0.0 and NaN
        key = (op, kind, exact, *(node.number for node in inputs))
        if key not in self._known:
            if len(self.nodes) >= _LARGEST_GRAPH:
                raise UntraceableError("too many operations")
            self._known[key] = Node(self, len(self.nodes), op, kind, inputs, value)
            self.nodes.append(self._known[key])
        return self._known[key]

    def constant(self, value: Any, kind: Kind) -> "Node":
        return self.node("constant", kind, value={"f": float, "i": int, "b": bool}[kind](value))

    def pair(self, a: Any, b: Any) -> tuple["Node", "Node"]:
        """A Python scalar takes the kind of the other operand, as in the array API."""
        if not isinstance(a, Node):
            a = self.constant(a, b.kind)
        elif not isinstance(b, Node):
            b = self.constant(b, a.kind)
        if a.kind != b.kind:
            raise UntraceableError("operands of mixed kinds")
        return a, b

    def binary(self, op: str, a: Any, b: Any) -> "Node":
        a, b = self.pair(a, b)
        if op in _COMPARISONS:
            if a.op == b.op == "constant" and a.kind != "f":
                return self.constant(_COMPARISONS[op](a.value, b.value), "b")
            return self.node(op, "b", a, b)
        if op in ("add", "mul", "and", "or") and a.number > b.number:
            a, b = b, a  # so that both halves of a symmetric matrix share their products
        return self.node(op, a.kind, a, b)

    def select(self, condition: "Node", a: Any, b: Any) -> "Node":
        a, b = self.pair(a, b)
        if condition.op == "constant" or a is b:
            return a if condition.value else b
        return self.node("select", a.kind, condition, a, b)

    def maximum(self, a: Any, b: Any) -> "Node":
        a, b = self.pair(a, b)
        return self._extreme(a < b, a, b)

    def minimum(self, a: Any, b: Any) -> "Node":
        a, b = self.pair(a, b)
        return self._extreme(b < a, a, b)

    def _extreme(self, beaten: "Node", a: "Node", b: "Node") -> "Node":
        if b.kind == "f" and b.op != "constant":  # NaN wins, as in NumPy
            beaten = beaten | self.binary("ne", b, b)
        return self.select(beaten, b, a)


def _operator(op: str, *, swapped: bool = False) -> Callable[["Node", Any], "Node"]:
    if swapped:
        return lambda node, other: node.graph.binary(op, other, node)
    return lambda node, other: node.graph.binary(op, node, other)


class Node:
    """One scalar of one problem."""

    __slots__ = ("graph", "inputs", "kind", "number", "op", "value")

    def __init__(
        self, graph: Graph, number: int, op: str, kind: Kind, inputs: tuple["Node", ...], value: Any
    ) -> None:
        self.graph, self.number, self.op, self.kind = graph, number, op, kind
        self.inputs, self.value = inputs, value

    __add__ = __radd__ = _operator("add")
    __mul__ = __rmul__ = _operator("mul")
    __and__ = __rand__ = _operator("and")
    __or__ = __ror__ = _operator("or")
    __sub__, __rsub__ = _operator("sub"), _operator("sub", swapped=True)
    __truediv__, __rtruediv__ = _operator("div"), _operator("div", swapped=True)
    __mod__ = _operator("mod")
    __lt__, __gt__ = _operator("lt"), _operator("lt", swapped=True)
    __le__, __ge__ = _operator("le"), _operator("le", swapped=True)

    def __neg__(self) -> "Node":
        return self.graph.node("neg", "f", self) if self.kind == "f" else 0 - self

    def __invert__(self) -> "Node":
        return self.graph.binary("eq", self, False)

    def __pow__(self, other: Any) -> NoReturn:
        raise UntraceableError("powers would not round as NumPy's do")

    __rpow__ = __pow__

    def __bool__(self) -> NoReturn:
        raise UntraceableError("a branch on a value")
