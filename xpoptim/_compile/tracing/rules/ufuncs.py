"""NumPy's and SciPy's elementwise functions, which have their records in `functions/`."""

from collections.abc import Callable
from contextlib import nullcontext
from functools import reduce
from operator import mul
from typing import Any

import numpy as np

from ...arrays.complex_pairs import OF_PAIRS, Pair, sqrt
from ...functions import FUNCTIONS
from ..recording import Recording
from ..registry import ELEMENTWISE, RULES, implements
from ..symbol import Symbol, as_kind, dtype_of, is_symbolic, kind_of, selected_values, unwrapped

_LARGEST_WHOLE_POWER = 16  # beyond this, repeated squaring loses more digits than `power`


_BITWISE = {"bitwise_and", "bitwise_or", "bitwise_xor", "invert"}


def _result_dtype(recording: Recording, ufunc: Any, operands: Any) -> Any:
    """Return NumPy's dtype for the result. Narrow integers are refused, as floats do not wrap."""
    samples = [
        a if type(a) in (bool, int, float, complex) else np.ones((), dtype_of(a)) for a in operands
    ]
    dtype = np.asarray(ufunc(*samples)).dtype
    if dtype.kind != "b" and dtype not in (
        np.float32,
        np.float64,
        np.int64,
        np.complex64,
        np.complex128,
    ):
        raise recording.refuse(f"{ufunc.__name__} in {dtype}")
    return dtype


def _may_be_pythons(operand: Any) -> bool:
    """Return whether a truth value may be a `bool`, as after `float` or `math`, not NumPy's."""
    plain = isinstance(operand, Symbol) and operand.selection is None and not operand.shape
    return plain and operand.recording.has_python_floats


def _fixed_power(exponent: float) -> Callable[[Any], Any] | None:
    """Return a small whole or half power as products and a root, or `None` for any other."""
    if not abs(exponent) <= _LARGEST_WHOLE_POWER or 2 * exponent != int(2 * exponent):
        return None

    def power(base: Any) -> Any:
        if exponent == -1 and isinstance(base, Pair) and base.shape:  # as NumPy does for an array
            return base.reciprocal()
        factors = [sqrt(base) if isinstance(base, Pair) else base.sqrt()] if exponent % 1 else []
        for bit in f"{int(abs(exponent)):b}"[::-1]:
            factors, base = [*factors, base] if bit == "1" else factors, base * base
        if not factors:
            return base.graph.full(base.shape, 1.0)
        return 1 / reduce(mul, factors) if exponent < 0 else reduce(mul, factors)

    return power


def applied(
    recording: Recording, function: Callable[..., Any], dtype: Any, kind: Any, *operands: Any
) -> Symbol:
    """Apply an elementwise function of nodes to operands, which are converted to that kind."""
    values, selection = selected_values(recording, operands)
    result = function(*(as_kind(recording, value, kind) for value in values))
    result = result.broadcast_to(np.broadcast_shapes(*(value.shape for value in values)))
    symbol = Symbol(recording, as_kind(recording, result, kind_of(np.dtype(dtype))), dtype)
    symbol.selection = selection
    return symbol


@implements(ELEMENTWISE, library="")
def apply_elementwise(recording: Recording, ufunc: Any, *operands: Any) -> Symbol:
    name = ufunc.__name__
    is_complex = any(dtype_of(operand).kind == "c" for operand in operands) or name == "wofz"
    if name not in (OF_PAIRS if is_complex else FUNCTIONS):
        raise recording.refuse(f"the function {name}" + " of complex numbers" * (name in FUNCTIONS))
    dtype = _result_dtype(recording, ufunc, operands)
    if name in _BITWISE and dtype != np.bool_:
        raise recording.refuse(f"{name} of integers")
    if name in ("add", "invert") and dtype == np.bool_ and any(map(_may_be_pythons, operands)):
        raise recording.refuse(
            f"{name} of truth values that may be Python's, for which True + True is 2,"
        )
    function, kind = (
        (OF_PAIRS[name], "c") if is_complex else (FUNCTIONS[name], "fb"[FUNCTIONS[name].on_truths])
    )
    is_fixed = name in ("power", "float_power") and _is_real_number(operands[1])
    if is_fixed and (fixed := _fixed_power(float(unwrapped(operands[1])))) is not None:
        function, operands = fixed, operands[:1]
    # NumPy's real functions include the roundings and comparisons, and SciPy's have none.
    is_continuous = dtype != np.bool_ and (is_complex or not hasattr(np, name))
    with recording.without_jumps() if is_continuous else nullcontext():
        return applied(recording, function, dtype, kind, *operands)


def _is_real_number(value: Any) -> bool:
    return not is_symbolic(value) and not np.ndim(value) and dtype_of(value).kind != "c"


@implements("ufunc with options", library="")
def _with_options(
    recording: Recording, ufunc: Any, out: Any, *operands: Any, where: Any = True, **options: Any
) -> Any:
    if (dtype := options.pop("dtype", None)) is not None:
        operands = tuple(RULES["numpy.astype"](recording, operand, dtype) for operand in operands)
    if options or (where is not True and out is None):
        raise recording.refuse(f"the function {ufunc.__name__} with these options")
    result = ufunc(*operands)
    return result if where is True else RULES["numpy.where"](recording, where, result, out)


def named(name: str) -> Any:
    """Return enough of a ufunc to apply SciPy's without importing it."""

    def on_samples(*samples: Any) -> Any:
        return np.float64(1)

    on_samples.__name__ = name
    return on_samples
