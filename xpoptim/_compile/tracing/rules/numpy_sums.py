"""NumPy's selections, reductions and products, in terms of elementwise operations and loops."""

import math
from functools import partial, reduce
from itertools import accumulate
from operator import add, mul
from typing import Any

import numpy as np

from ...arrays.tensor import Tensor, clamped, elementwise
from ...scalars import operations as ops
from ...scalars.graph import Node
from ..recording import Recording
from ..registry import implements
from ..symbol import Symbol, as_kind, dtype_of, is_symbolic, lift, selected_values, unwrapped
from .numpy_shapes import as_symbol, concatenate, stack


@implements("where")
def where(recording: Recording, condition: Any, a: Any, b: Any) -> Symbol:
    dtype = np.result_type(*(v if type(v) in (int, float) else dtype_of(v) for v in (a, b)))
    (mask, *sides), selection = selected_values(recording, (condition, a, b))
    sides = [as_kind(side, "b" if dtype == np.bool_ else "f") for side in sides]
    result = Symbol(
        recording, elementwise(recording.graph.select, as_kind(mask, "b"), *sides), dtype
    )
    result.selection = selection
    return result


@implements("select")
def _select(recording: Recording, condlist: Any, choicelist: Any, default: Any = 0) -> Any:
    for condition, choice in reversed(list(zip(condlist, choicelist, strict=True))):
        default = where(recording, condition, choice, default)
    return default


@implements("clip")
def _clip(
    recording: Recording,
    a: Any,
    a_min: Any = None,
    a_max: Any = None,
    *,
    min: Any = None,
    max: Any = None,
) -> Any:
    low, high = min if a_min is None else a_min, max if a_max is None else a_max
    a = as_symbol(recording, a) if low is None else np.maximum(as_symbol(recording, a), low)
    return a if high is None else np.minimum(a, high)


@implements("nan_to_num")
def _nan_to_num(
    recording: Recording, x: Any, *, nan: Any = 0.0, posinf: Any = None, neginf: Any = None
) -> Any:
    x = as_symbol(recording, x)
    huge = float(np.finfo(recording.graph.dtype).max)
    limits = [huge if posinf is None else posinf, -huge if neginf is None else neginf]
    return _select(recording, [x != x, x == math.inf, x == -math.inf], [nan, *limits], x)


@implements("isclose")
def _isclose(recording: Recording, a: Any, b: Any, rtol: Any = 1e-5, atol: Any = 1e-8) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    return (a == b) | ((abs(a - b) <= atol + rtol * abs(b)) & np.isfinite(b))


@implements("round", "around")
def _round(recording: Recording, a: Any, decimals: int = 0) -> Any:
    a, unit = as_symbol(recording, a), 10 ** abs(decimals)
    return np.rint(a * unit) / unit if decimals >= 0 else np.rint(a / unit) * unit


@implements("sinc")
def _sinc(recording: Recording, x: Any) -> Any:
    x = np.pi * as_symbol(recording, x)
    return where(recording, x == 0, 1.0, np.sin(x) / x)


@implements("linspace")
def _linspace(recording: Recording, start: Any, stop: Any, num: int = 50) -> Any:
    start, stop = as_symbol(recording, start), as_symbol(recording, stop)
    shares = np.linspace(0, 1, num).reshape(-1, *[1] * max(start.ndim, stop.ndim))
    return start + (stop - start) * shares


# Reductions


def _reduction(
    op: ops.Arithmetic, recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    a = as_symbol(recording, a)
    if a.selection is not None and op is ops.ADD and axis is None:
        a = where(
            recording, Symbol(recording, a.selection, bool), Symbol(recording, a._value, a.dtype), 0
        )
    if not a.size:
        return np.sum(np.zeros(a.shape), axis, keepdims=keepdims) + {ops.ADD: 0, ops.MUL: 1}[op]
    truth = op in (ops.AND, ops.OR)
    dtype = (
        np.dtype(bool)
        if truth
        else a.dtype
        if op in (ops.MAX, ops.MIN)
        else np.zeros(1, a.dtype).sum().dtype
    )
    result = lift(recording, a, "b" if truth else "f").reduced(op, axis, keepdims)
    return Symbol(recording, as_kind(result, "b" if dtype == np.bool_ else "f"), dtype)


total = implements("sum")(partial(_reduction, ops.ADD))
implements("prod")(partial(_reduction, ops.MUL))
implements("max", "amax")(partial(_reduction, ops.MAX))
implements("min", "amin")(partial(_reduction, ops.MIN))
implements("all")(partial(_reduction, ops.AND))
implements("any")(partial(_reduction, ops.OR))
implements("add.reduce")(
    lambda recording, a, axis=0, **options: total(recording, a, axis, **options)
)


@implements("nansum")
def _nansum(recording: Recording, a: Any, *args: Any, **options: Any) -> Any:
    a = as_symbol(recording, a)
    return total(recording, where(recording, a != a, 0, a), *args, **options)


implements("multiply.outer")(
    lambda recording, a, b: as_symbol(recording, a)[(..., *[None] * np.ndim(b))] * b
)
implements("outer")(
    lambda recording, a, b: as_symbol(recording, a).reshape(-1, 1) * as_symbol(recording, b).ravel()
)


@implements("mean")
def _mean(recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a = as_symbol(recording, a)
    result = total(recording, a, axis, keepdims=keepdims)
    return result / (a.size // result.size)


@implements("var")
def _var(
    recording: Recording, a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False
) -> Any:
    a = as_symbol(recording, a)
    result = total(
        recording, (a - _mean(recording, a, axis, keepdims=True)) ** 2, axis, keepdims=keepdims
    )
    return result / (a.size // result.size - ddof)


implements("std")(lambda *args, **options: np.sqrt(_var(*args, **options)))


@implements("linalg.norm")
def _norm(
    recording: Recording, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False
) -> Any:
    x = as_symbol(recording, x)
    if ord in (None, "fro"):
        return np.sqrt(total(recording, 1.0 * x * x, axis, keepdims=keepdims))
    if not (isinstance(axis, int) or x.ndim == 1) or not ord > 0:
        raise recording.refuse(f"numpy.linalg.norm of this kind, ord={ord!r},")
    if ord == math.inf:
        return _reduction(ops.MAX, recording, abs(x), axis, keepdims=keepdims)
    return total(recording, abs(x) ** float(ord), axis, keepdims=keepdims) ** (1 / ord)


@implements("cumsum", "cumulative_sum")
def _cumsum(recording: Recording, a: Any, axis: Any = None) -> Any:
    a = 1.0 * as_symbol(recording, a)
    a, axis = (a.ravel(), 0) if axis is None else (a, axis % a.ndim)
    if axis in a.value.loop_axes():
        return Symbol(recording, a.value.stored([axis], cumulative=True), a.dtype)
    return stack(recording, accumulate(np.moveaxis(a, axis, 0), add), axis)


@implements("diff")
def _diff(
    recording: Recording,
    a: Any,
    n: int = 1,
    axis: int = -1,
    prepend: Any = None,
    append: Any = None,
) -> Any:
    a = as_symbol(recording, a)
    edge = tuple(1 if i == axis % a.ndim else length for i, length in enumerate(a.shape))
    parts = [as_symbol(recording, part) for part in (prepend, a, append) if part is not None]
    a = concatenate(recording, [p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    a = np.moveaxis(a, axis, -1)
    for _ in range(n):
        a = a[..., 1:] != a[..., :-1] if a.dtype == np.bool_ else a[..., 1:] - a[..., :-1]
    return np.moveaxis(a, -1, axis)


@implements("trapezoid")
def _trapezoid(recording: Recording, y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(as_symbol(recording, y), axis, -1)
    if x is not None:
        x = as_symbol(recording, x)
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    return total(recording, dx * (y[..., 1:] + y[..., :-1]) / 2, -1)


# Products


def _refuse_truths(recording: Recording, what: str, *operands: Any) -> None:
    """NumPy adds those by `or`."""
    if dtype_of(operands) == np.bool_:
        raise recording.refuse(f"{what} of arrays of truth values")


def _reused(a: Symbol, other: Symbol) -> Symbol:
    """`a`, stored if a product with `other` would compute it again for each row of that."""
    if a.known or a.size >= other.size or len(lift(a.recording, other).loop_axes()) < 2:
        return a
    return Symbol(a.recording, a.value.stored(), a.dtype)


@implements("matmul")
def _matmul(recording: Recording, a: Any, b: Any) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    _refuse_truths(recording, "a product", a, b)
    a, b = _reused(a, b), _reused(b, a)
    if b.ndim == 1:
        return total(recording, a * b, -1)
    if a.ndim == 1:
        return total(recording, a[:, None] * b, -2)
    return total(recording, a[..., None] * b[..., None, :, :], -2)


@implements("dot")
def _dot(recording: Recording, a: Any, b: Any) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    if a.ndim > 1 and b.ndim > 2:
        raise recording.refuse("numpy.dot of stacks of matrices")
    return _matmul(recording, a, b) if a.ndim and b.ndim else a * b


@implements("vecdot")
def _vecdot(recording: Recording, a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(as_symbol(recording, v), axis, -1) for v in (a, b))
    return _matmul(recording, a[..., None, :], b[..., None])[..., 0, 0]


implements("inner")(
    lambda recording, a, b: _dot(recording, a, b if np.ndim(b) < 2 else as_symbol(recording, b).mT)
)
implements("vdot")(
    lambda recording, a, b: _dot(
        recording, np.ravel(as_symbol(recording, a)), np.ravel(as_symbol(recording, b))
    )
)


@implements("einsum")
def _einsum(recording: Recording, subscripts: str, *operands: Any, optimize: Any = False) -> Any:
    left, arrow, right = subscripts.replace(" ", "").partition("->")
    symbols, spare = [as_symbol(recording, a) for a in operands], "0123456789"
    widths = [a.ndim - len(labels) + 3 for a, labels in zip(symbols, left.split(","), strict=True)]
    terms = [
        labels.replace("...", spare[10 - width :])
        for labels, width in zip(left.split(","), widths, strict=True)
    ]
    used = sorted(set("".join(terms)))
    shared = "".join(label for label in used if label in spare)
    right = (
        right.replace("...", shared)
        if arrow
        else shared + "".join(c for c in used if left.count(c) == 1)
    )
    _refuse_truths(recording, "numpy.einsum", *symbols)
    order = [*right, *(label for label in used if label not in right)]
    if any(len(set(labels)) < len(labels) for labels in terms):
        raise recording.refuse("numpy.einsum with a label repeated in one operand")
    factors = [
        (np.transpose(a, [labels.index(c) for c in order if c in labels]) if labels else a)[
            tuple(slice(None) if c in labels else None for c in order)
        ]
        for a, labels in zip(symbols, terms, strict=True)
    ]
    return total(recording, reduce(mul, factors), tuple(range(len(right), len(order))))


@implements("polyval")
def _polyval(recording: Recording, p: Any, x: Any) -> Any:
    x = as_symbol(recording, x)
    return reduce(lambda value, coefficient: value * x + coefficient, p, np.zeros_like(x))


implements("polynomial.polynomial.polyval")(
    lambda recording, x, c: _polyval(
        recording,
        [as_symbol(recording, term)[(..., *[None] * np.ndim(x))] for term in list(c)[::-1]],
        x,
    )
)


@implements("convolve")
def _convolve(recording: Recording, a: Any, v: Any, mode: str = "full") -> Any:
    _refuse_truths(recording, "a convolution", a, v)
    dtype, graph = np.result_type(dtype_of(a), dtype_of(v), float), recording.graph
    short, long = sorted(
        (lift(recording, part, "f") for part in (a, v)), key=lambda part: part.size
    )
    if short.ndim != 1 or long.ndim != 1:
        raise ValueError("object too deep for desired array")
    (m,), (n,), short, long = short.shape, long.shape, short.stored(), long.stored()

    def term(at: Any) -> Node:
        lag = at[0] - at[1]
        product = short.element(at[1:]) * long.element((clamped(lag, n),))
        return graph.select(graph.converted((lag >= 0) & (lag < n), "b"), product, 0.0)

    full = Tensor.build(graph, (m + n - 1, m), term).reduced(ops.ADD, 1)
    first, length = {
        "full": (0, m + n - 1),
        "same": ((m - 1) // 2, n),
        "valid": (m - 1, n - m + 1),
    }[mode]
    return Symbol(recording, full[first : first + length], dtype)


@implements("interp")
def _interp(
    recording: Recording, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None
) -> Any:
    if is_symbolic((xp, fp)):
        raise recording.refuse("numpy.interp in a table that depends on the parameters")
    knots, values = (np.asarray(unwrapped(part), float) for part in (xp, fp))
    if not (len(knots) > 1 and np.all(np.diff(knots) > 0) and np.isfinite(values).all()):
        raise recording.refuse("numpy.interp in a table that is not finite and increasing")
    x, graph, last = as_symbol(recording, x), recording.graph, len(knots) - 2
    starts = [
        recording.place_of(part) for part in (knots, values, np.diff(values) / np.diff(knots))
    ]

    def interpolated(at: Node) -> Node:
        place = graph.constant(0, "i")
        for bit in reversed(range(last.bit_length())):  # bisection
            further = graph.minimum(place + (1 << bit), last)
            place = (recording.gathered(starts[0], further) <= at).where(further, place)
        knot, value, slope = (recording.gathered(first, place) for first in starts)
        return value + slope * (at - knot)

    inside = Symbol(recording, elementwise(interpolated, lift(recording, x, "f")), float)
    ends = [values[0] if left is None else left, values[-1] if right is None else right]
    return _select(recording, [x < knots[0], x > knots[-1]], ends, inside)
