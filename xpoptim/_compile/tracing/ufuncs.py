"""NumPy's and SciPy's elementwise functions, each in terms of the graph's operations."""

import math
import operator
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..elementary import FUNCTIONS as ELEMENTARY
from ..graph import Node
from ..tensor import elementwise
from .recording import Recording
from .symbol import UFUNCS, Symbol, as_kind, dtype_of, is_symbolic, selected_values, unwrapped

_LARGEST_WHOLE_POWER = 16  # beyond this, repeated squaring loses more digits than `power`


def _of(name: str, *x: Node) -> Node:
    return x[0].graph.function(name, *x)


def _floor(a: Node) -> Node:
    return a.graph.unary("floor", a)


def _copysign(a: Node, b: Node) -> Node:
    return a.graph.node("copysign", "f", a, b)


def _truncated(a: Node) -> Node:
    return (a < 0).where(-_floor(-a), _floor(a))


def _times_unless_zero(a: Node, logarithm: Node, argument: Node) -> Node:
    # The inner product keeps the derivative by `a` where that is zero.
    return a * (a.equals(0.0) & argument.equals(argument) & ~(abs(logarithm) < math.inf)).where(
        0.0, logarithm
    )


_ON_NUMBERS: dict[str, Callable[..., Node]] = {
    **{name: partial(_of, name) for name in ELEMENTARY if name != "digamma"},
    "add": operator.add,
    "subtract": operator.sub,
    "multiply": operator.mul,
    "divide": operator.truediv,
    "floor_divide": lambda a, b: _floor(a / b),
    "remainder": lambda a, b: a - b * _floor(a / b),
    "fmod": lambda a, b: a - b * _truncated(a / b),
    "float_power": partial(_of, "power"),
    "negative": operator.neg,
    "positive": lambda a: a,
    "conjugate": lambda a: a,
    "absolute": abs,
    "fabs": abs,
    "sqrt": Node.sqrt,
    "square": lambda a: a * a,
    "reciprocal": lambda a: 1 / a,
    "exp10": lambda a: _of("power", a.graph.constant(10, "f"), a),
    "sign": lambda a: (a > 0).where(1.0, (a < 0).where(-1.0, a.equals(a).where(0.0, math.nan))),
    "heaviside": lambda a, b: (a > 0).where(
        1.0, (a < 0).where(0.0, a.equals(a).where(b, math.nan))
    ),
    "copysign": _copysign,
    "floor": _floor,
    "ceil": lambda a: -_floor(-a),
    "trunc": _truncated,
    "rint": lambda a: a.graph.unary("rint", a),
    "deg2rad": lambda a: a * (math.pi / 180),
    "radians": lambda a: a * (math.pi / 180),
    "rad2deg": lambda a: a * (180 / math.pi),
    "degrees": lambda a: a * (180 / math.pi),
    "maximum": lambda a, b: a.graph.maximum(a, b),
    "minimum": lambda a, b: a.graph.minimum(a, b),
    "fmax": lambda a, b: ((a > b) | b.differs(b)).where(a, b),
    "fmin": lambda a, b: ((a < b) | b.differs(b)).where(a, b),
    "less": operator.lt,
    "less_equal": operator.le,
    "greater": operator.gt,
    "greater_equal": operator.ge,
    "equal": Node.equals,
    "not_equal": Node.differs,
    "isnan": lambda a: a.differs(a),
    "isinf": lambda a: abs(a).equals(math.inf),
    "isfinite": lambda a: abs(a) < math.inf,
    "xlogy": lambda a, b: _times_unless_zero(a, _of("log", b), b),
    "xlog1py": lambda a, b: _times_unless_zero(a, _of("log1p", b), b),
    "logit": lambda a: _of("log", a / (1 - a)),
    "log_expit": lambda a: -_of("logaddexp", a.graph.constant(0, "f"), -a),
    "ndtr": lambda a: 0.5 * _of("erfc", a * -math.sqrt(0.5)),
}
_ON_TRUTHS: dict[str, Callable[..., Node]] = {
    "logical_and": operator.and_,
    "logical_or": operator.or_,
    "logical_xor": Node.differs,
    "logical_not": operator.invert,
}
_BITWISE = {"bitwise_and": "and", "bitwise_or": "or", "bitwise_xor": "xor", "invert": "not"}


def _result_dtype(recording: Recording, ufunc: Any, operands: Any) -> Any:
    """As NumPy gives it. A kernel computes in floats, so narrow integers would not wrap round."""
    samples = [a if type(a) in (bool, int, float) else np.ones((), dtype_of(a)) for a in operands]
    dtype = np.asarray(ufunc(*samples)).dtype
    if dtype.kind != "b" and dtype not in (np.float32, np.float64, np.int64):
        raise recording.refuse(f"{ufunc.__name__} in {dtype}")
    return dtype


def _fixed_power(exponent: float) -> Callable[[Node], Node] | None:
    """Powers of whole and half numbers are products and roots."""
    if not abs(exponent) <= _LARGEST_WHOLE_POWER or 2 * exponent != int(2 * exponent):
        return None

    def power(base: Node) -> Node:
        result = base.sqrt() if exponent % 1 else base.graph.constant(1, "f")
        for bit in f"{int(abs(exponent)):b}"[::-1]:
            result, base = result * base if bit == "1" else result, base * base
        return 1 / result if exponent < 0 else result

    return power


def _apply(recording: Recording, ufunc: Any, *operands: Any) -> Symbol:
    name, dtype = ufunc.__name__, _result_dtype(recording, ufunc, operands)
    if name in _BITWISE and dtype != np.bool_:
        raise recording.refuse(f"{name} of integers")
    function = _ON_TRUTHS.get(f"logical_{_BITWISE[name]}" if name in _BITWISE else name)
    kind = "f" if function is None else "b"
    if (
        name in ("power", "float_power")
        and not is_symbolic(operands[1])
        and not np.ndim(operands[1])
    ):
        function = _fixed_power(float(unwrapped(operands[1])))
        operands = operands if function is None else operands[:1]
    values, selection = selected_values(recording, operands)
    result = elementwise(function or _ON_NUMBERS[name], *(as_kind(value, kind) for value in values))
    symbol = Symbol(recording, as_kind(result, "b" if dtype == np.bool_ else "f"), dtype)
    symbol.selection = selection
    return symbol


UFUNCS.update(dict.fromkeys([*_ON_NUMBERS, *_ON_TRUTHS, *_BITWISE], _apply))
