"""Arithmetic, rounding, comparisons and logic, each in terms of the graph's operations."""

import math
import operator

from ..scalars import operations as ops
from ..scalars.graph import Node
from .floats import fma, nearest, signed_as
from .record import composite, elementary, of

_REMAINDER_PASSES = 3  # enough for a quotient of 1 / eps^2


def _floor(a: Node) -> Node:
    return a.graph.unary(ops.FLOOR, a)


def _truncated(a: Node) -> Node:
    return (a < 0).where(-_floor(-a), _floor(a))


def _by_sign(a: Node, negative: float, zero: Node | float) -> Node:
    return (a > 0).where(1.0, (a < 0).where(negative, a.equals(a).where(zero, math.nan)))


@elementary(lambda v, a, b: (1, -nearest((a - v) / b)), delicate=True)
def fmod(a: Node, b: Node) -> Node:
    """Return the exact remainder, as C does. It is a float if it is rounded only once.

    Each pass removes as many bits as a float has, and a quotient longer than these is NaN.
    """
    rest, size = abs(a), abs(b)
    for _ in range(_REMAINDER_PASSES):
        rest = (abs(rest) < size).where(rest, fma(-_truncated(rest / size), size, rest))
    rest = (rest < 0).where(rest + size, rest)
    return ((rest >= 0) & (rest < size)).where(signed_as(rest, a), math.nan)


def _has_other_sign(rest: Node, b: Node) -> Node:
    return ((rest < 0) & (b > 0)) | ((rest > 0) & (b < 0))


def _remainder(a: Node, b: Node) -> Node:
    rest = of("fmod", a, b)
    return _has_other_sign(rest, b).where(rest + b, rest)


def _floor_divide(a: Node, b: Node) -> Node:
    """Return a // b from the remainder, as 1.0 // 0.2 is 4 although 1.0 / 0.2 rounds to 5."""
    rest = of("fmod", a, b)
    whole = nearest((a - rest) / b) - _has_other_sign(rest, b).where(1.0, 0.0)
    return b.equals(0.0).where(_floor(a / b), whole)


composite("add", operator.add)
composite("subtract", operator.sub)
composite("multiply", operator.mul)
composite("divide", operator.truediv)
composite("floor_divide", _floor_divide)
composite("remainder", _remainder, math=None)
composite("negative", operator.neg)
composite("positive conjugate", lambda a: a)
composite("absolute fabs", abs)
composite("sqrt", Node.sqrt)
composite("square", lambda a: a * a)
composite("reciprocal", lambda a: 1 / a)
composite("deg2rad radians", lambda a: a * (math.pi / 180))
composite("rad2deg degrees", lambda a: a * (180 / math.pi))

composite("sign", lambda a: _by_sign(a, -1.0, 0.0))
composite("heaviside", lambda a, b: _by_sign(a, 0.0, b))
composite("copysign", signed_as)
composite("floor", _floor)
composite("ceil", lambda a: -_floor(-a))
composite("trunc", _truncated)
composite("rint", nearest)
composite("maximum", lambda a, b: a.graph.maximum(a, b))
composite("minimum", lambda a, b: a.graph.minimum(a, b))
composite("fmax", lambda a, b: ((a > b) | b.differs(b)).where(a, b))
composite("fmin", lambda a, b: ((a < b) | b.differs(b)).where(a, b))

composite("less", operator.lt)
composite("less_equal", operator.le)
composite("greater", operator.gt)
composite("greater_equal", operator.ge)
composite("equal", Node.equals)
composite("not_equal", Node.differs)
composite("isnan", lambda a: a.differs(a))
composite("isinf", lambda a: abs(a).equals(math.inf))
composite("isfinite", lambda a: abs(a) < math.inf)

composite("logical_and bitwise_and", operator.and_, on_truths=True)
composite("logical_or bitwise_or", operator.or_, on_truths=True)
composite("logical_xor bitwise_xor", Node.differs, on_truths=True)
composite("logical_not invert", operator.invert, on_truths=True)
