"""Sorting, and the statistics that rest on the order of the entries."""

import math
from functools import partial
from typing import Any

import numpy as np

from ...arrays.sorting import sorting_order, taken_along
from ...scalars import operations as ops
from ..recording import Recording
from ..registry import implements
from ..symbol import Symbol, as_kind, is_symbolic, kind_of, lift, unwrapped
from .numpy_shapes import as_symbol

_of_stats = partial(implements, library="scipy.stats.")
_ROUNDINGS = {"lower": np.floor, "higher": np.ceil, "nearest": np.rint}


def _rows(recording: Recording, name: str, a: Any, axis: Any) -> Any:
    """Return the array with the axes to be sorted, or all, made into its last one."""
    a = as_symbol(recording, a)
    if a.dtype.kind == "c":
        raise recording.refuse(f"{name} of complex numbers")
    if axis is None:
        return a.ravel()
    axes = np.lib.array_utils.normalize_axis_tuple(unwrapped(axis), a.ndim)
    a = np.moveaxis(a, axes, tuple(range(-len(axes), 0)))
    return a.reshape(*a.shape[: -len(axes)], -1) if len(axes) > 1 else a


def _sorted(recording: Recording, rows: Any) -> Any:
    """Sort the last axis. The result has corners where entries pass each other, but no jumps."""
    values = lift(recording, rows, "f").kept()
    with recording.without_jumps():
        values = taken_along(values, sorting_order(values))
    return Symbol(recording, as_kind(recording, values, kind_of(rows.dtype)), rows.dtype)


def _as_integers(recording: Recording, places: Any) -> Any:
    return Symbol(recording, recording.graph.converted(places, "f"), np.intp)


@implements("sort")
def _sort(
    recording: Recording, a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None
) -> Any:
    result = _sorted(recording, _rows(recording, "numpy.sort", a, axis))
    return np.copy(result if axis is None else np.moveaxis(result, -1, axis))


@implements("argsort")
def _argsort(
    recording: Recording, a: Any, axis: Any = -1, kind: Any = None, *, stable: Any = None
) -> Any:
    """Return the stable order, which is one of those that any `kind` may give."""
    order = sorting_order(lift(recording, _rows(recording, "numpy.argsort", a, axis), "f"))
    order = _as_integers(recording, order)
    return order if axis is None else np.moveaxis(order, -1, axis)


# NumPy leaves the order within each part undefined, so a sort is a partition at any place.
implements("partition")(lambda recording, a, kth, axis=-1: _sort(recording, a, axis))
implements("argpartition")(lambda recording, a, kth, axis=-1: _argsort(recording, a, axis))


def _with_axes(result: Any, a: Any, axis: Any, keepdims: bool) -> Any:
    """Put the reduced axes of `a` back into a result, if that is wanted, with lengths of one."""
    if not keepdims:
        return result
    shape = np.any(np.broadcast_to(False, a.shape), unwrapped(axis), keepdims=True).shape
    reduced = a.ndim if axis is None else np.size(axis)
    return result.reshape((*result.shape[: result.ndim - a.ndim + reduced], *shape))


def _place_of_extreme(
    op: ops.Arithmetic, recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    """Return the first place of the greatest or the least entry, or of a NaN."""
    a = as_symbol(recording, a)
    values = lift(recording, _rows(recording, f"numpy.arg{op.name}", a, axis), "f")
    graph, count = recording.graph, values.shape[-1]
    is_hit = values.equals(values.reduced(op, -1, True)) | values.differs(values)
    places = is_hit.where(graph.converted(graph.places(np.arange(count)), "f"), count - 1.0)
    return _with_axes(Symbol(recording, places.reduced(ops.MIN, -1), np.intp), a, axis, keepdims)


implements("argmax")(partial(_place_of_extreme, ops.MAX))
implements("argmin")(partial(_place_of_extreme, ops.MIN))


def _quantile(
    name: str,
    recording: Recording,
    a: Any,
    q: Any,
    axis: Any = None,
    *,
    method: str = "linear",
    keepdims: bool = False,
) -> Any:
    """Return quantiles or percentiles, of all entries or of those that are not NaN."""
    if is_symbolic(q) or method not in ("linear", "midpoint", *_ROUNDINGS):
        raise recording.refuse(f"numpy.{name} at fitted levels, or with method={method!r},")
    levels = np.asarray(unwrapped(q), float) / (100 if "percentile" in name else 1)
    if not np.all((levels >= 0) & (levels <= 1)):
        raise ValueError(f"the levels of {name} are out of range")
    a = 1.0 * as_symbol(recording, a)
    rows = _sorted(recording, _rows(recording, f"numpy.{name}", a, axis))
    skips_nan = name.startswith("nan")
    last = (
        np.maximum(np.sum(rows == rows, -1, keepdims=True) - 1, 0)
        if skips_nan
        else rows.shape[-1] - 1
    )

    def entry(place: Any) -> Any:
        if not skips_nan:
            return rows[..., int(place)]
        places = recording.graph.converted(lift(recording, place), "i")
        return Symbol(recording, taken_along(lift(recording, rows), places), rows.dtype)[..., 0]

    def at_level(level: float) -> Any:
        place = _ROUNDINGS.get(method, np.positive)(level * last)
        low, high = entry(np.floor(place)), entry(np.ceil(place))
        share = place - np.floor(place)
        if not skips_nan and not share:
            return low
        if method == "midpoint" or "median" in name:
            return 0.5 * (low + high)
        return low + (high - low) * (share[..., 0] if np.ndim(share) else share)

    result = np.stack([at_level(level) for level in levels.ravel().tolist()])
    result = result.reshape((*levels.shape, *result.shape[1:]))
    if not skips_nan:
        with recording.without_jumps():
            result = np.where(rows[..., -1] == rows[..., -1], result, math.nan)
    return _with_axes(result[()], a, axis, keepdims)


def _median(
    name: str, recording: Recording, a: Any, axis: Any = None, *, keepdims: bool = False
) -> Any:
    return _quantile(name, recording, a, 0.5, axis, keepdims=keepdims)


for _prefix in "", "nan":
    implements(f"{_prefix}median")(partial(_median, f"{_prefix}median"))
    for _name in f"{_prefix}quantile", f"{_prefix}percentile":
        implements(_name)(partial(_quantile, _name))


@_of_stats("median_abs_deviation")
def _median_abs_deviation(recording: Recording, x: Any, axis: Any = 0, *, scale: Any = 1.0) -> Any:
    x = as_symbol(recording, x)
    is_normal = isinstance(scale, str) and scale.lower() == "normal"
    spread = np.median(abs(x - np.median(x, axis, keepdims=True)), axis)
    return spread / (0.6744897501960817 if is_normal else scale)  # a normal's upper quartile


@_of_stats("trim_mean")
def _trim_mean(recording: Recording, a: Any, proportiontocut: Any, axis: Any = 0) -> Any:
    rows = _sorted(recording, _rows(recording, "scipy.stats.trim_mean", a, axis))
    cut = int(proportiontocut * rows.shape[-1])
    with recording.without_jumps():  # a NaN, which is last, is not trimmed away
        spoilt = np.where(rows[..., -1] == rows[..., -1], 0.0, math.nan)
    return np.mean(rows[..., cut : rows.shape[-1] - cut], -1) + spoilt
