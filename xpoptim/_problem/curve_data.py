"""The data of `curve_fit`, from whatever form they came in, with each curve's axes last."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial, reduce
from numbers import Integral
from operator import or_
from typing import Any, NamedTuple

import numpy as np

from .._arrays import (
    HALF_PRECISION,
    TIMES,
    Array,
    Backend,
    has_mask,
    in_unit,
    is_array,
    linalg,
    to_backend,
    unit_of,
)
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._objectives.fitting.curves import Curves
from .setup import shape_of

_SCAN_ENTRIES = 2**20  # checks read this much at a time, so a mapped stack is never held whole


class Data(NamedTuple):
    """Arrays in their own dtypes."""

    t: Any
    y: Array
    sigma: Array = None
    mask: Array = None  # of the points that were masked in y, t or sigma
    axes: int = 1  # of one curve
    is_complex: bool = False  # then the last axis holds the real parts, and after them the others

    @property
    def core(self) -> tuple[int, ...]:
        return tuple(self.y.shape[self.y.ndim - self.axes :])


def unmasked(value: Any) -> tuple[Any, Any]:
    """Return a value without its masks, also those in lists and tuples, and the mask or `None`."""
    if not has_mask(value):
        return value, None
    if isinstance(value, list | tuple):
        value = np.ma.stack(
            [np.ma.MaskedArray(*unmasked(item)) if has_mask(item) else item for item in value]
        )
    if hasattr(value, "unmasked"):
        return value.unmasked, np.asarray(value.mask)
    return np.ma.getdata(value), np.ma.getmaskarray(value)


def curve_axes(axis: Any, ndim: int, name: str = "y") -> tuple[int, ...]:
    """Check `axis`, and return the axes of a curve as numbers from zero."""
    axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if not (axes and all(isinstance(a, Integral) and -ndim <= int(a) < ndim for a in axes)) or len(
        {a % ndim for a in axes}
    ) < len(axes):
        raise ValueError(
            f"axis must be one of {name}'s {ndim} axes, from {-ndim} to {ndim - 1}, or a tuple of "
            f"different ones, but got {axis!r}"
        )
    return tuple(int(a) % ndim for a in axes)


def axes_last(xp: Any, array: Array, ndim: int, axes: tuple[int, ...]) -> Array:
    """Move a curve's axes last, in an array that broadcasts to y, which has `ndim` axes."""
    if axes == tuple(range(ndim - len(axes), ndim)) and array.ndim >= len(axes):
        return array
    array = array[(*[None] * (ndim - array.ndim), ...)]
    return xp.moveaxis(array, axes, tuple(range(ndim - len(axes), ndim)))


def arranged(xp: Backend, t: Any, y: Any, sigma: Any, axis: Any, batch_t: bool) -> Data:
    """Check the caller's data, and arrange them with each curve's axes last."""
    (t, t_mask), (y, mask), (sigma, sigma_mask) = unmasked(t), unmasked(y), unmasked(sigma)
    sigma = in_unit("sigma", sigma, _unit_of_errors(y, sigma))
    y = to_backend(xp, "y", y, real=False)
    is_complex = _is_complex(xp, y)
    t_shape = shape_of(t)
    if y.ndim == 0 and t_shape:  # a model that returns its own residuals
        y = xp.broadcast_to(y, t_shape[-1:])
    if y.ndim == 0 or y.shape[-1] == 0:
        raise ValueError(f"y has shape {tuple(y.shape)}, but expected (..., points)")
    masks = [xp.convert(m) for m in (mask, sigma_mask) if m is not None]
    read = partial(to_backend, real=False) if is_complex else real_array
    others = masks if sigma is None else [read(xp, "sigma", sigma), *masks]
    if (
        y.ndim == 2
        and y.shape[0] > 1 == y.shape[1]
        and axis == -1
        and not batch_t
        and t_shape[:1] == y.shape[:1]
    ):
        # Columns, as scikit-learn and pandas give them, are one curve and not a batch of points.
        y, others = y[:, 0], [a[:, 0] if a.shape[1:] == (1,) else a for a in others]
        if t_shape[1:] == (1,):
            t = t.iloc[:, 0] if hasattr(t, "iloc") else xp.reshape(real_array(xp, "t", t), (-1,))
    axes = curve_axes(axis, y.ndim)
    for array in others:
        covariance = y.ndim == 1 and tuple(array.shape) == tuple(y.shape) * 2
        pairs = zip(array.shape[::-1], y.shape[::-1], strict=False)
        if not covariance and any(1 not in pair and pair[0] != pair[1] for pair in pairs):
            is_square = tuple(array.shape[-2:]) == (y.shape[axes[-1]],) * 2
            raise ValueError(
                f"sigma has shape {tuple(array.shape)}, but must broadcast to y, {tuple(y.shape)}"
                + "; in a batch, a covariance of the points goes in data_cov" * is_square
            )
    if batch_t and len(t_shape) == y.ndim and axis != -1:
        t, t_mask = (
            a if a is None else axes_last(xp, real_array(xp, "t", a), y.ndim, axes)
            for a in (t, t_mask)
        )
    y, *others = (axes_last(xp, array, y.ndim, axes) for array in (y, *others))
    data = Data(t=t, y=y, sigma=None if sigma is None else others.pop(0), axes=len(axes))
    if t_mask is not None:
        others.append(points_of(xp, xp.convert(t_mask), data, batch_t))
    data = data._replace(mask=reduce(or_, others) if others else None)
    return _in_parts(xp, data) if is_complex else data


def _is_complex(xp: Backend, array: Array) -> bool:
    return bool(xp.isdtype(array.dtype, "complex floating"))


def _in_parts(xp: Backend, data: Data) -> Data:
    """Lay complex data out as their real parts and then their imaginary ones.

    A real sigma serves both parts, and NaN in either part is NaN in both.
    """
    if (
        data.sigma is not None
        and data.y.ndim == 1
        and data.sigma.ndim == 2
        and data.sigma.shape[0] > 1
    ):
        raise ValueError("with complex data, sigma cannot be a covariance matrix")

    def doubled(array: Array) -> Array:
        """Join an array's two parts, or two copies of a real one."""
        if array is None:
            return None
        parts = [_filled_out(xp, array, data.core)] * 2
        if _is_complex(xp, array):
            parts = [
                xp.where(xp.isnan(parts[0]), math.nan, part(parts[0]))
                for part in (xp.real, xp.imag)
            ]
        return xp.concat(parts, axis=-1)

    return data._replace(
        y=doubled(data.y), sigma=doubled(data.sigma), mask=doubled(data.mask), is_complex=True
    )


def _unit_of_errors(y: Any, sigma: Any) -> Any:
    unit = unit_of(y)
    if unit is None:
        return unit_of(sigma)
    return unit**2 if len(shape_of(y)) == 1 and shape_of(sigma) == shape_of(y) * 2 else unit


def real_array(xp: Backend, name: str, value: Any) -> Array:
    """Return a real array in its own dtype, which is converted only as its rows are read."""
    array = to_backend(xp, name, value, real=False)
    return to_backend(xp, name, array) if _is_complex(xp, array) else array


def abscissae(xp: Backend, t: Any, batch_t: bool) -> Any:
    """Return `t` as floats on the solve's device, if it can be; otherwise as it came."""
    t = in_unit("t", t, unit_of(t))
    if is_array(t) and xp.is_float_array(t) and xp.finfo(t.dtype).bits >= 8 * xp.itemsize:
        return t
    try:
        rounded, wide = to_backend(xp, "t", t), xp.in_double() if xp.itemsize < 8 else None
        exact = rounded if wide is None else to_backend(wide, "t", t)  # integers may be Unix times
        return rounded if wide is None or xp.none_marked(exact != rounded) else exact
    except (TypeError, ValueError, RuntimeError):
        if batch_t:
            raise
        return t


def points_of(xp: Backend, marks: Array, data: Data, batch_t: bool) -> Array:
    """Turn marks on the entries of t into marks on the points, which may each have several."""
    if data.is_complex:
        half = data._replace(y=data.y[..., : data.y.shape[-1] // 2], is_complex=False)
        return xp.concat([points_of(xp, marks, half, batch_t)] * 2, axis=-1)
    lead = tuple(marks.shape[: data.y.ndim - data.axes]) if batch_t else ()
    shape, points = tuple(marks.shape[len(lead) :]), math.prod(data.core)
    if any(math.prod(shape[i:]) == points for i in range(len(shape))):
        return xp.reshape(
            xp.any(xp.reshape(marks, (*lead, -1, points)), axis=-2), (*lead, *data.core)
        )
    if shape[:1] == (points,):
        return xp.reshape(
            xp.any(xp.reshape(marks, (*lead, points, -1)), axis=-1), (*lead, *data.core)
        )
    raise ValueError(
        f"t has NaN or masked entries, but its shape, {shape}, does not show which of "
        f"the {points} points they belong to"
    )


def curves_of(batch: Batch, data: Data, nan_policy: str | None, batch_t: bool) -> Curves:
    """Make the batch's `Curves` from its data, with their weights and their omitted points."""
    xp, t, mask, core = batch.xp, data.t, data.mask, data.core
    omits = nan_policy in ("omit", "raise")
    if omits and is_array(t) and xp.is_float_array(t) and bool(xp.any(xp.isnan(t))):
        bad = points_of(xp, xp.isnan(t), data, batch_t)
        mask = bad if mask is None else mask | bad
        if nan_policy == "raise":
            raise ValueError(_HOLDS_NAN)
    arrays = {"y": batch.per_problem("y", data.y, data.axes, real=True)}
    if mask is not None:
        arrays["mask"] = batch.per_problem("the mask", _filled_out(xp, mask, core), data.axes)
    if batch_t:
        arrays["t"] = batch.per_problem("t", t, max(t.ndim - len(batch.shape), 1))
    curves = Curves(xp=xp, core=core, arrays=arrays, omits_nan=omits, is_complex=data.is_complex)
    if (
        data.sigma is not None
        and data.y.ndim == 1
        and tuple(data.sigma.shape) == core * 2
        and not batch.shape
    ):
        missing = curves.missing(curves.own(Rows(batch, xp.arange(0, 1))))
        whitening = _whitening(
            xp, xp.real_numbers(data.sigma), None if missing is None else missing[0, :]
        )
        arrays = arrays | {"whitening": batch.per_problem("sigma", whitening, 2)}
    elif data.sigma is not None:
        _refuse_covariance(xp, data)
        arrays = arrays | {
            "sigma": batch.per_problem(
                "sigma", _filled_out(xp, data.sigma, core), data.axes, real=True
            )
        }
    curves = replace(curves, arrays=arrays)
    if nan_policy == "raise":
        unmasked = replace(curves, arrays={name: a for name, a in arrays.items() if name != "mask"})
        if bool(xp.any(scan(batch, core, lambda rows: unmasked.has_missing(rows)))):
            raise ValueError(_HOLDS_NAN)
    return curves


_HOLDS_NAN = "t, y or sigma holds NaN, and nan_policy is 'raise'"


def _refuse_covariance(xp: Backend, data: Data) -> None:
    """Raise if a batch's sigma looks like the covariance of the points.

    With as many curves as points, a covariance has the very shape of standard deviations.
    """
    shape = tuple(data.sigma.shape)
    if len(data.core) > 1 or shape[-2:] != data.core * 2 or shape[-1] == 1 or 0 in shape:
        return
    sigma = xp.real_numbers(data.sigma[(*[0] * (len(shape) - 2), ...)])
    if not xp.none_marked(~(xp.abs(sigma - sigma.mT) <= HALF_PRECISION(xp) * xp.abs(sigma))):
        return
    lower, is_definite = linalg.cholesky(xp, sigma)
    # Equal deviations are symmetric too, and rounding may leave their pivots just positive.
    pivots = xp.diagonal(lower) ** 2 > HALF_PRECISION(xp) * xp.diagonal(sigma)
    if bool(is_definite & xp.all(pivots)):
        raise ValueError(
            "sigma is symmetric and positive definite over the points, so it seems to be their "
            "covariance. For a batch, sigma is standard deviations, and a covariance is data_cov"
        )


def _filled_out(xp: Backend, array: Array, core: tuple[int, ...]) -> Array:
    return xp.broadcast_to(array, (*array.shape[: max(array.ndim - len(core), 0)], *core))


def scan(
    batch: Batch, core: tuple[int, ...], test: Callable[[Rows], Array], empty: Array = None
) -> Array:
    """Apply `test` to the flat batch in parts. It gives truth values, or ones like `empty`'s."""
    xp, step = batch.xp, max(1, _SCAN_ENTRIES // math.prod(core))
    parts = [
        test(Rows(batch, xp.arange(i, min(i + step, batch.size))))
        for i in range(0, batch.size, step)
    ]
    return xp.concat([xp.flags(0, True) if empty is None else empty, *parts])


def may_lack_points(curves: Curves) -> bool:
    """Tell whether any point may be omitted, or be left no weight by an infinite sigma."""
    xp, sigma = curves.xp, curves.arrays.get("sigma")
    if curves.omits_nan or "mask" in curves.arrays:
        return True
    return (
        sigma is not None and xp.is_float_array(sigma.array) and bool(xp.any(xp.isinf(sigma.array)))
    )


def usable(batch: Batch, curves: Curves) -> Array | None:
    """Mark the curves that have a point left, or return `None` if all must have."""
    if not may_lack_points(curves):
        return None
    return scan(
        batch, curves.core, lambda rows: curves.count_missing(rows) < math.prod(curves.core)
    )


def check_counts(batch: Batch, curves: Curves, skipped: Array) -> None:
    """Raise if a curve that is not skipped has a negative count."""
    xp = batch.xp
    negative = scan(batch, curves.core, lambda rows: xp.any(curves.counts(rows) < 0, axis=-1))
    if skipped is not None:
        negative = xp.put_rows(negative, skipped, xp.flags(skipped.shape[0], False))
    if bool(xp.any(negative)):
        first = tuple(
            map(int, np.unravel_index(int(xp.argmax(xp.integers(negative))), batch.shape or (1,)))
        )
        raise ValueError(
            "loss='poisson' expects counts, which are not negative, but y has a negative value"
            + f" in the curve at {first}" * bool(batch.shape)
        )


def _whitening(xp: Backend, covariance: Array, missing: Array | None) -> Array:
    """Return L^-1, where L L' is the covariance of the points that are present."""
    identity = xp.eye(covariance.shape[0])
    if missing is not None:
        covariance = xp.where(missing[:, None] | missing[None, :], identity, covariance)
    lower, sound = linalg.cholesky(xp, covariance)
    if not bool(sound):
        raise ValueError("sigma has shape (points, points), so it must be positive definite")
    return linalg.solve(xp, lower, identity)[0]


class _Columns(dict[str, Array]):
    """A table's columns as plain arrays, which broadcast against the parameters of a batch."""

    def __getattr__(self, name: str) -> Array:
        if name not in self:
            raise AttributeError(name)
        return self[name]

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "_Columns":
        return _Columns({name: convert(column) for name, column in self.items()})


def forms_of(xp: Backend, given: Any, t: Any, batch_t: bool) -> list[Any]:
    """List the forms in which a model may expect `t`, the fastest first."""
    if unit_of(given) is not None and not batch_t:  # the model may or may not know of units
        return [unmasked(given)[0], t] if is_array(given) else [t, given]
    if not hasattr(given, "columns") or batch_t:
        return [t]
    columns = _Columns(
        {name: abscissae(xp, np.asarray(given[name]), False) for name in given.columns}
    )
    return [t, columns, given] if t is not given else [columns, given]


@contextlib.contextmanager
def explaining_times(t: Any, name: str = "t") -> Iterator[None]:
    """Explain the `TypeError` of a model that was given dates or durations, and takes none."""
    try:
        yield
    except TypeError as error:
        kinds = {
            getattr(getattr(array, "dtype", None), "kind", "")
            for array in (t if isinstance(t, tuple) else [t])
        }
        if not kinds & set(TIMES):
            raise
        cure = TIMES[min(kinds & set(TIMES))]
        raise TypeError(f"the model does not take {name}, which holds {cure}") from (
            error.__cause__ or error
        )


def unexplained_share(batch: Batch, curves: Curves) -> Array:
    """Return complex curves' scatter about one constant for both parts, over that about two."""
    xp = batch.xp

    def share(rows: Rows) -> Array:
        """Return that ratio for these rows."""
        shape = rows.k, -1, 2, curves.core[-1] // 2
        ones, y = (xp.reshape(array, shape) for array in curves.weighted_data(rows))

        def scatter(axes: tuple[int, ...]) -> Array:
            mean = xp.ratio(
                xp.sum(ones * y, axis=axes, keepdims=True),
                xp.sum(ones * ones, axis=axes, keepdims=True),
            )
            return xp.sum((y - mean * ones) ** 2, axis=(1, 2, 3))

        return scatter((1, 2, 3)) / scatter((1, 3))

    return scan(batch, curves.core, share, xp.zeros((0,)))
