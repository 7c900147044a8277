"""NumPy's and SciPy's elementwise functions, which have their records in `functions/`."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ...arrays.tensor import elementwise
from ...functions import FUNCTIONS
from ...scalars.graph import Node
from ..recording import Recording
from ..registry import ELEMENTWISE, implements
from ..symbol import Symbol, as_kind, dtype_of, is_symbolic, selected_values, unwrapped

_LARGEST_WHOLE_POWER = 16  # beyond this, repeated squaring loses more digits than `power`


_BITWISE = {"bitwise_and", "bitwise_or", "bitwise_xor", "invert"}


def _result_dtype(recording: Recording, ufunc: Any, operands: Any) -> Any:
    """As NumPy gives it. A kernel computes in floats, so narrow integers would not wrap round."""
    samples = [a if type(a) in (bool, int, float) else np.ones((), dtype_of(a)) for a in operands]
    dtype = np.asarray(ufunc(*samples)).dtype
    if dtype.kind != "b" and dtype not in (np.float32, np.float64, np.int64):
        raise recording.refuse(f"{ufunc.__name__} in {dtype}")
    return dtype


def _may_be_pythons(operand: Any) -> bool:
    """A comparison of what `float` or `math` has returned gives a `bool`, and not NumPy's."""
    plain = isinstance(operand, Symbol) and operand.selection is None and not operand.shape
    return plain and operand.recording.has_python_floats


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


@implements(ELEMENTWISE, library="")
def apply_elementwise(recording: Recording, ufunc: Any, *operands: Any) -> Symbol:
    name, dtype = ufunc.__name__, _result_dtype(recording, ufunc, operands)
    if name in _BITWISE and dtype != np.bool_:
        raise recording.refuse(f"{name} of integers")
    if name in ("add", "invert") and dtype == np.bool_ and any(map(_may_be_pythons, operands)):
        raise recording.refuse(
            f"{name} of truth values that may be Python's, for which True + True is 2,"
        )
    function, kind = None, "b" if FUNCTIONS[name].on_truths else "f"
    if (
        name in ("power", "float_power")
        and not is_symbolic(operands[1])
        and not np.ndim(operands[1])
    ):
        function = _fixed_power(float(unwrapped(operands[1])))
        operands = operands if function is None else operands[:1]
    values, selection = selected_values(recording, operands)
    result = elementwise(function or FUNCTIONS[name], *(as_kind(value, kind) for value in values))
    symbol = Symbol(recording, as_kind(result, "b" if dtype == np.bool_ else "f"), dtype)
    symbol.selection = selection
    return symbol


def named(name: str) -> Any:
    """Enough of a ufunc to apply SciPy's without importing it."""

    def on_samples(*samples: Any) -> Any:
        return np.float64(1)

    on_samples.__name__ = name
    return on_samples
