"""Arithmetic, rounding, comparisons and logic, each in terms of the graph's operations."""

import math
import operator

from ..scalars import operations as ops
from ..scalars.graph import Node
from .floats import nearest, signed_as
from .record import composite


def _floor(a: Node) -> Node:
    return a.graph.unary(ops.FLOOR, a)


def _truncated(a: Node) -> Node:
    return (a < 0).where(-_floor(-a), _floor(a))


def _by_sign(a: Node, negative: float, zero: Node | float) -> Node:
    return (a > 0).where(1.0, (a < 0).where(negative, a.equals(a).where(zero, math.nan)))


composite("add", operator.add)
composite("subtract", operator.sub)
composite("multiply", operator.mul)
composite("divide", operator.truediv)
composite("floor_divide", lambda a, b: _floor(a / b))
composite("remainder", lambda a, b: a - b * _floor(a / b), math=None)
composite("fmod", lambda a, b: a - b * _truncated(a / b))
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
