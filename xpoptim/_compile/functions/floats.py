"""The bits of a float, and operations whose rounding is known."""

from decimal import Decimal
from typing import Any, NamedTuple

import numpy as np

from ..scalars import operations as ops
from ..scalars.graph import Node


class Format(NamedTuple):
    digits: int  # stored bits of the mantissa
    bias: int

    @property
    def shifter(self) -> float:
        """Return the number whose addition rounds a float to an integer, in the lowest bits."""
        return 1.5 * 2.0**self.digits


def format_of(x: Node) -> Format:
    info = np.finfo(x.graph.dtype)
    return Format(int(info.nmant), int(info.maxexp) - 1)


def fma(a: Node, b: Any, c: Any) -> Node:
    """Return a b + c, rounded once."""
    graph = a.graph
    return graph.node(ops.FMA, "f", a, graph.converted(b, "f"), graph.converted(c, "f"))


def exact_product(a: Node, b: Node) -> tuple[Node, Node]:
    """Return the rounded product, which is never merged into a sum, and its error."""
    high = a.graph.node(ops.ROUNDED_MUL, "f", a, b)
    return high, fma(a, b, -high)


def bits(x: Node) -> Node:
    return x.graph.node(ops.BITS, "i", x)


def from_bits(word: Node) -> Node:
    return word.graph.node(ops.FROM_BITS, "f", word)


def bits_of(x: Node, value: float) -> int:
    """Return the bits of a number in x's format."""
    dtype = x.graph.dtype
    return int(np.array(value, dtype).view(f"i{dtype.itemsize}"))


def is_negative(x: Node) -> Node:
    """Return whether the sign bit is set."""
    return bits(x) < 0


def signed_as(x: Node, sign: Node) -> Node:
    return x.graph.node(ops.COPYSIGN, "f", x, sign)


def nearest(x: Node) -> Node:
    return x.graph.unary(ops.RINT, x)


def split(x: Node, value: Decimal, parts: int) -> list[float]:
    """Split a constant into a sum of floats in x's format."""
    terms = []
    for _ in range(parts):
        terms.append(float(x.graph.dtype.type(value)))
        value -= Decimal(terms[-1])
    return terms
