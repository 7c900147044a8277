"""NumPy's selections, reductions and products, in terms of elementwise operations and loops."""

import math
import operator
from functools import partial, reduce
from itertools import accumulate
from operator import mul
from typing import Any

import numpy as np

from ...arrays import matrices
from ...arrays.complex_pairs import Pair, chosen, on_parts
from ...arrays.loops import scan
from ...scalars import operations as ops
from ..recording import Recording
from ..registry import implements
from ..symbol import Positions, Symbol, as_kind, dtype_of, kind_of, lift
from .numpy_shapes import as_symbol, concatenate, stack
from .ufuncs import applied

_SHORT = 8  # entries, which are not worth a loop


@implements("where")
def where(recording: Recording, condition: Any, *sides: Any) -> Any:
    if not sides:
        mask = (
            as_symbol(recording, condition) != 0 if dtype_of(condition) != np.bool_ else condition
        )
        return tuple(Positions(mask) for _ in mask.shape)
    dtype = np.result_type(*(v if type(v) in (int, float, complex) else dtype_of(v) for v in sides))

    def select(mask: Any, *values: Any) -> Any:
        return chosen(
            as_kind(recording, mask, "b"), *(as_kind(recording, v, kind_of(dtype)) for v in values)
        )

    return applied(recording, select, dtype, None, condition, *sides)


implements("nonzero")(where)
implements("flatnonzero")(lambda recording, a: where(recording, np.ravel(a))[0])
implements("count_nonzero")(
    lambda recording, a, axis=None: np.sum(as_symbol(recording, a) != 0, axis)
)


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
    if x.dtype.kind == "c":
        raise recording.refuse("numpy.nan_to_num of complex numbers")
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
    # Near zero the quotient would lose its derivatives, and three terms leave only a rounding.
    with recording.without_jumps():
        return where(recording, abs(x) < 0.01, 1 + x * x * (x * x / 120 - 1 / 6), np.sin(x) / x)


@implements("linspace")
def _linspace(
    recording: Recording, start: Any, stop: Any, num: int = 50, endpoint: bool = True
) -> Any:
    start, stop = as_symbol(recording, start), as_symbol(recording, stop)
    steps = np.arange(num).reshape(-1, *[1] * max(start.ndim, stop.ndim))
    count = max(num - bool(endpoint), 1)
    return where(recording, steps == count, stop, steps * ((stop - start) / count) + start)


# Reductions


def _reduction(
    op: ops.Arithmetic, recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    """Reduce an array, or a selection from one, by `op`, with NumPy's dtype."""
    a = as_symbol(recording, a)
    if a.selection is not None and axis is None:
        neutral = {ops.MUL: 1, ops.MAX: -math.inf, ops.MIN: math.inf, ops.AND: True}.get(op, False)
        mask = Symbol(recording, a.selection, bool)
        a = where(recording, mask, Symbol(recording, a._value, a.dtype), neutral)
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
    values = lift(recording, a, "b" if truth else "c" if a.dtype.kind == "c" else "f")
    if isinstance(values, Pair) and op is not ops.ADD:
        raise recording.refuse(f"the {op.name} of an array of complex numbers")
    result = on_parts(lambda part: part.reduced(op, axis, keepdims), values)
    return Symbol(recording, as_kind(recording, result, kind_of(dtype)), dtype)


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
def _nansum(recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a = as_symbol(recording, a)
    return total(recording, where(recording, a != a, 0, a), axis, keepdims=keepdims)


@implements("nanmean")
def _nanmean(recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a = as_symbol(recording, a)
    return np.nansum(a, axis, keepdims=keepdims) / np.sum(a == a, axis, keepdims=keepdims)


def _nan_extreme(
    op: ops.Arithmetic, recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    """Return the greatest or least entry that is not NaN, or NaN if there is none."""
    a, neutral = as_symbol(recording, a), -math.inf if op is ops.MAX else math.inf
    extreme = _reduction(op, recording, np.where(a != a, neutral, a), axis, keepdims=keepdims)
    return np.where(np.any(a == a, axis, keepdims=keepdims), extreme, math.nan)[()]


@implements("ptp")
def _ptp(recording: Recording, a: Any, axis: Any = None) -> Any:
    return np.max(as_symbol(recording, a), axis) - np.min(as_symbol(recording, a), axis)


def _outer(ufunc: Any, recording: Recording, a: Any, b: Any) -> Any:
    return ufunc(as_symbol(recording, a)[(..., *[None] * np.ndim(b))], b)


for _ufunc in np.multiply, np.add, np.subtract, np.divide, np.power:
    implements(f"{_ufunc.__name__}.outer")(partial(_outer, _ufunc))
implements("trace")(lambda recording, a: total(recording, np.diagonal(as_symbol(recording, a)), -1))
implements("nanmax")(partial(_nan_extreme, ops.MAX))
implements("nanmin")(partial(_nan_extreme, ops.MIN))
implements("outer")(
    lambda recording, a, b: as_symbol(recording, a).reshape(-1, 1) * as_symbol(recording, b).ravel()
)


@implements("mean")
def _mean(recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False) -> Any:
    a = as_symbol(recording, a)
    result = total(recording, a, axis, keepdims=keepdims)
    if a.selection is not None:
        return result / total(recording, Symbol(recording, a.selection, bool))
    return result / (a.size // result.size)


@implements("average")
def _average(recording: Recording, a: Any, axis: Any = None, weights: Any = None) -> Any:
    if weights is None:
        return _mean(recording, a, axis)
    a, weights = as_symbol(recording, a), as_symbol(recording, weights)
    if weights.shape != a.shape:
        a, axis = np.moveaxis(a, operator.index(axis), -1), -1
    return total(recording, a * weights, axis) / total(recording, weights, axis)


@implements("angle")
def _angle(recording: Recording, z: Any, deg: bool = False) -> Any:
    z = as_symbol(recording, z)
    return np.arctan2(z.imag, z.real) * (180 / math.pi if deg else 1.0)


@implements("unwrap")
def _unwrap(recording: Recording, p: Any, *, axis: int = -1, period: float = 2 * math.pi) -> Any:
    p = np.moveaxis(as_symbol(recording, p), axis, -1)
    steps = np.diff(p, prepend=p[..., :1]) / period
    turns = np.sign(steps) * np.ceil(abs(steps) - 0.5)
    return np.moveaxis(p - period * np.cumsum(turns, -1), -1, axis)


def _squares(a: Any) -> Any:
    return a.real**2 + a.imag**2 if a.dtype.kind == "c" else 1.0 * a * a


@implements("var")
def _var(
    recording: Recording, a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False
) -> Any:
    a = as_symbol(recording, a)
    result = total(
        recording, _squares(a - _mean(recording, a, axis, keepdims=True)), axis, keepdims=keepdims
    )
    return result / max(a.size // result.size - ddof, 0)


@implements("std")
def _std(
    recording: Recording, a: Any, axis: Any = None, *, ddof: int = 0, keepdims: bool = False
) -> Any:
    return np.sqrt(_var(recording, a, axis, ddof=ddof, keepdims=keepdims))


@implements("numpy.linalg.norm", "scipy.linalg.norm", library="")
def _norm(
    recording: Recording, x: Any, ord: Any = None, axis: Any = None, keepdims: bool = False
) -> Any:
    x = as_symbol(recording, x)
    if ord in (None, "fro"):
        return np.sqrt(total(recording, _squares(x), axis, keepdims=keepdims))
    if not (isinstance(axis, int) or x.ndim == 1) or not ord > 0:
        raise recording.refuse(f"numpy.linalg.norm of this kind, ord={ord!r},")
    if ord == math.inf:
        return _reduction(ops.MAX, recording, abs(x), axis, keepdims=keepdims)
    return total(recording, abs(x) ** float(ord), axis, keepdims=keepdims) ** (1 / ord)


@implements("cumsum", "cumulative_sum")
def _cumsum(recording: Recording, a: Any, axis: Any = None) -> Any:
    a = 1.0 * as_symbol(recording, a)
    a, axis = (a.ravel(), 0) if axis is None else (a, axis % a.ndim)
    return Symbol(
        recording, on_parts(lambda part: part.running_sum(axis), lift(recording, a)), a.dtype
    )


@implements("cumprod", "cumulative_prod")
def _cumprod(recording: Recording, a: Any, axis: Any = None) -> Any:
    a = 1.0 * as_symbol(recording, a)
    a, axis = (a.ravel(), 0) if axis is None else (a, axis % a.ndim)
    if len(factors := np.moveaxis(a, axis, 0)) <= _SHORT or a.dtype.kind == "c":
        return stack(recording, accumulate(factors, mul), axis)
    ones = recording.graph.full(factors.shape[1:], 1.0)
    products = scan(
        lambda product, factor: [product * factor] * 2, [ones], [lift(recording, factors)]
    )[1]
    return Symbol(recording, products.moved(0, axis), a.dtype)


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
    if not n:
        return a
    a = concatenate(recording, [p if p.ndim else np.broadcast_to(p, edge) for p in parts], axis)
    a = np.moveaxis(a, axis, -1)
    for _ in range(n):
        a = a[..., 1:] != a[..., :-1] if a.dtype == np.bool_ else a[..., 1:] - a[..., :-1]
    return np.moveaxis(a, -1, axis)


@implements("trapezoid", "trapz")
def _trapezoid(recording: Recording, y: Any, x: Any = None, dx: Any = 1.0, axis: int = -1) -> Any:
    y = np.moveaxis(as_symbol(recording, y), axis, -1)
    if x is not None:
        x = as_symbol(recording, x)
        dx = np.diff(x if x.ndim == 1 else np.moveaxis(x, axis, -1))
    return total(recording, dx * (y[..., 1:] + y[..., :-1]) / 2, -1)


# Products


def _refuse_truths(recording: Recording, what: str, *operands: Any) -> None:
    """Refuse a product of truth values, which NumPy adds by `or`."""
    if dtype_of(operands) == np.bool_:
        raise recording.refuse(f"{what} of arrays of truth values")


@implements("matmul")
def _matmul(recording: Recording, a: Any, b: Any) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    if not (a.ndim and b.ndim) or a.shape[-1] != b.shape[-min(2, b.ndim)]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a matrix product")
    _refuse_truths(recording, "a product", a, b)
    if a.ndim == b.ndim == 1:
        return total(recording, a * b)
    dtype = np.result_type(a.dtype, b.dtype)
    left, right = (lift(recording, side, kind_of(dtype)) for side in (a, b))
    left, right = left if a.ndim > 1 else left[None], right if b.ndim > 1 else right[:, None]
    product = matrices.product(left, right)
    key = (..., 0 if a.ndim == 1 else slice(None), 0 if b.ndim == 1 else slice(None))
    return Symbol(recording, product[key], dtype)


@implements("dot")
def _dot(recording: Recording, a: Any, b: Any) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    if a.ndim > 1 and b.ndim > 2:
        raise recording.refuse("numpy.dot of stacks of matrices")
    return _matmul(recording, a, b) if a.ndim and b.ndim else a * b


@implements("vecdot")
def _vecdot(recording: Recording, a: Any, b: Any, axis: int = -1) -> Any:
    a, b = (np.moveaxis(as_symbol(recording, v), axis, -1) for v in (a, b))
    if a.shape[-1] != b.shape[-1]:
        raise ValueError(f"shapes {a.shape} and {b.shape} do not fit a dot product")
    _refuse_truths(recording, "a product", a, b)
    return total(recording, (a.conj() if a.dtype.kind == "c" else a) * b, -1)


implements("inner")(
    lambda recording, a, b: _dot(recording, a, b if np.ndim(b) < 2 else as_symbol(recording, b).mT)
)
implements("vdot")(
    lambda recording, a, b: _vecdot(
        recording, np.ravel(as_symbol(recording, a)), np.ravel(as_symbol(recording, b))
    )
)


@implements("tensordot")
def _tensordot(recording: Recording, a: Any, b: Any, axes: Any = 2) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    axes = (range(-axes, 0), range(axes)) if isinstance(axes, int) else axes
    left, right = (tuple(np.atleast_1d(side).tolist()) for side in axes)
    a, b = (
        np.moveaxis(a, left, tuple(range(-len(left), 0))),
        np.moveaxis(b, right, tuple(range(len(right)))),
    )
    inner, shape = (
        math.prod(b.shape[: len(right)]),
        a.shape[: a.ndim - len(left)] + b.shape[len(right) :],
    )
    return _matmul(recording, a.reshape(-1, inner), b.reshape(inner, -1)).reshape(shape)


@implements("cross")
def _cross(recording: Recording, a: Any, b: Any) -> Any:
    a, b = as_symbol(recording, a), as_symbol(recording, b)
    if a.shape[-1] != 3 or b.shape[-1] != 3:
        raise recording.refuse("numpy.cross of vectors that do not have three entries")
    pairs = (1, 2), (2, 0), (0, 1)
    return stack(recording, [a[..., i] * b[..., j] - a[..., j] * b[..., i] for i, j in pairs], -1)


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
