"""When float32 would spoil a fit, and what is done where float64 cannot be had."""

import math
import warnings
from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Backend, choose_backend, is_array, to_backend
from .._engine.status import Status
from .._execute.result import FitResult
from .._intake import curve_data
from .._intake.curve_data import Data
from .._intake.curve_problem import CurveFit
from .._objectives.fitting.losses import Loss
from .curves import solve_curves

# The squares of a residual's last digit, and of a column, must stay within float32's range.
_DATA_RANGE, _ABSCISSA_RANGE = 1e12, 1e8
_SHORTEST_COLUMN = 1e-16  # which is about the data's size over its parameter's
# Beyond this ratio of size to spread, t has fewer than four digits left to tell points apart.
_LARGEST_OFFSET = 1e3
# A window on a spectrum, which lies this many spreads and this many spacings from zero, can hold a
# line whose position is known to a few roundings.
_WINDOW_SPREADS, _WINDOW_SPACINGS = 10, 1e4


class Spoiler(NamedTuple):
    cause: str
    size: float | None = None  # of the data, if they are the only cause


def abscissa_spoiler(t: Any, points: int, start: Any) -> Spoiler | None:
    """From `t` and the start, as the caller gave them."""
    try:
        own = choose_backend({"t": t})
        own = own.in_double() or own
        t = t if is_array(t) and own.is_float_array(t) else to_backend(own, "t", t)
    except (TypeError, ValueError, RuntimeError):  # dates, dicts: only the start can show an offset
        t = None
    values = [abs(v) for v in _numbers_in(start) if v != 0 and math.isfinite(v)]
    if any(not 1 / _DATA_RANGE < value < _DATA_RANGE for value in values):
        return Spoiler("the start is beyond the range of float32's squares")
    if t is None or not t.ndim or not math.prod(t.shape):
        lossy = any(
            value > 10 * _LARGEST_OFFSET and float(np.float32(value)) != value for value in values
        )
        return Spoiler("the start would lose digits in float32") if lossy else None
    axis, finite = 0 if t.shape[-1] != points and t.shape[0] == points else -1, own.isfinite(t)
    low = own.min(own.where(finite, t, math.inf), axis=axis)
    high = own.max(own.where(finite, t, -math.inf), axis=axis)
    size = own.maximum(-low, high)
    window = max(_WINDOW_SPREADS, _WINDOW_SPACINGS / t.shape[0]) if t.ndim == 1 else math.inf
    if bool(own.any((high > low) & (size > min(_LARGEST_OFFSET, window) * (high - low)))):
        return Spoiler("t is a large offset plus small differences, which float32 would lose")
    largest = float(own.max(size))
    if largest > 0 and not 1 / _ABSCISSA_RANGE < largest < _ABSCISSA_RANGE:
        return Spoiler("t is beyond the range of float32's squares")
    return None


def _numbers_in(start: Any) -> list[float]:
    """Those that have no dtype of their own."""
    if isinstance(start, list | tuple | Mapping):
        return [
            v
            for item in (start.values() if isinstance(start, Mapping) else start)
            for v in _numbers_in(item)
        ]
    return [float(start)] if isinstance(start, int | float) else []


def out_of_range(xp: Backend, data: Data, low: float = 1 / _DATA_RANGE) -> tuple[Array, Array]:
    """The curves whose squares leave the range, and the size of each of those."""
    y, lead = data.y, tuple(data.y.shape[: data.y.ndim - data.axes])
    if not xp.isdtype(y.dtype, "real floating") or xp.finfo(y.dtype).bits < 32:
        y = xp.full((*[1] * len(lead), 1), 1.0)
    squares = xp.dot(y, y)
    squares = xp.sum(squares, axis=tuple(range(len(lead), squares.ndim)))
    # One quick pass clears nearly every curve. Zeros and NaN take a closer look.
    suspect = ~((squares > low**2) & (squares < _DATA_RANGE**2))
    places = xp.nonzero(xp.reshape(suspect, (-1,)))[0]
    if not places.shape[0]:
        return places, xp.zeros((0,))
    rows = xp.reshape(xp.gather(xp.reshape(y, (-1, *data.core)), places), (places.shape[0], -1))
    size = xp.largest(xp.where(xp.isfinite(rows), rows, 0.0))
    beyond = xp.nonzero((size > 0) & ((size < low) | (size > _DATA_RANGE)))[0]
    return xp.take(places, beyond), xp.take(size, beyond)


def data_spoiler(xp: Backend, data: Data) -> Spoiler | None:
    sizes = out_of_range(xp, data)[1]
    if sizes.shape[0]:
        return Spoiler(
            "the squares of y leave float32's range",
            math.sqrt(float(xp.min(sizes))) * math.sqrt(float(xp.max(sizes))),
        )
    if data.sigma is not None and xp.isdtype(data.sigma.dtype, "real floating"):
        size = xp.abs(data.sigma)
        if bool(xp.any((size > 0) & (size < 1 / _DATA_RANGE))):
            return Spoiler("the squares of 1 / sigma leave float32's range")
    return None


def column_spoiler(xp: Backend, data: Data, start: Any) -> Spoiler | None:
    """The data and the start may each be within range, and their ratio not."""
    sizes = [abs(value) for value in _numbers_in(start) if math.isfinite(value)]
    if is_array(start) and math.prod(start.shape):
        start = xp.abs(to_backend(xp, "p0", start))
        sizes = [float(xp.max(start))]
        if not math.isfinite(sizes[0]):
            sizes = [float(xp.max(xp.where(xp.isfinite(start), start, 0.0)))]
    least = _SHORTEST_COLUMN * max(sizes, default=0.0)
    if least > 1 / _DATA_RANGE and out_of_range(xp, data, least)[0].shape[0]:
        return Spoiler("the squares of y over the start leave float32's range")
    return None


def narrowed(
    xp: Backend, result: FitResult, spoiler: Spoiler, cost_at: Callable[[Array], Array]
) -> FitResult:
    """A fit that ran in float64, for a caller who asked for float32."""
    floats = {k: v for k, v in result.items() if getattr(v, "dtype", bool) == result.x.dtype}
    single = replace(
        result, **{name: xp.unwrap(xp.real_numbers(xp.convert(v))) for name, v in floats.items()}
    )
    if spoiler.size is not None:
        return single
    # Rounding x costs a good fit less than its data's own rounding or scatter does.
    harmless = cost_at(single.x) <= 1.01 * result.cost + xp.eps * xp.eps * _terms(xp, result)
    return distrusted(xp, single, ~harmless, spoiler)


def _terms(xp: Backend, result: FitResult) -> Array:
    """The cost of the best constant, which `r_squared` compares with."""
    return 100 * xp.ratio(result.cost, 1 - result.r_squared)


def distrusted(xp: Backend, result: FitResult, spoilt: Any, spoiler: Spoiler) -> FitResult:
    """With a warning, and no success among the `spoilt` problems."""
    warnings.warn(
        f"this fit has to be in float32, but {spoiler.cause}; the problems that this spoils "
        "are STALLED. Use float64, or other units.",
        RuntimeWarning,
        stacklevel=5,
    )
    spoilt = result.success & spoilt
    status = xp.unwrap(xp.where(spoilt, Status.STALLED.value, result.status))
    return replace(result, status=status, success=result.success & ~spoilt)


def unscaled(result: FitResult, factor: float, absolute_sigma: bool) -> FitResult:
    """A fit whose sigma was multiplied by `factor`, as if it had not been."""
    powers = {"fun": 1, "jac": 1} | dict.fromkeys(("cost", "grad", "optimality", "reduced_chi2"), 2)
    powers |= {"cov": -2, "stderr": -1} if absolute_sigma else {}
    fields = {name: result[name] for name in powers if name in result}
    for name in fields:
        for _ in range(abs(powers[name])):
            fields[name] = fields[name] * (factor if powers[name] > 0 else 1 / factor)
    return replace(result, **fields)


def in_single_precision(xp: Backend, fit: CurveFit) -> FitResult:
    wide, p0 = xp.in_double(), fit.parameters[1]
    with np.errstate(all="ignore"):
        data = curve_data.arranged(xp, *fit.given)
        spoiler = abscissa_spoiler(data.t, data.core[-1], p0) or data_spoiler(xp, data)
        spoiler = spoiler or column_spoiler(xp, data, p0)
    if spoiler is None:
        return solve_curves(xp, fit)
    if wide is None:
        return _without_double(xp, fit, data, spoiler)
    result = solve_curves(wide, fit)
    if not (is_array(p0) and p0.dtype == xp.dtype):
        return result

    def cost_at(x: Array) -> Array:
        common: Any = {
            k: v for k, v in fit.common.items() if k in ("batch_args", "where", "vectorized")
        }
        again = (fit.parameters[0], x, None, None)
        once = common | {"maxfev": 1, "jit": False}
        return solve_curves(wide, replace(fit, parameters=again, common=once)).cost

    with np.errstate(all="ignore"):
        return narrowed(xp, result, spoiler, cost_at)


def _without_double(xp: Backend, fit: CurveFit, data: Data, spoiler: Spoiler) -> FitResult:
    """Half of the data's exponent goes into sigma, and the other half stays in the Jacobian."""
    scalable = fit.loss == Loss() and data.sigma is None and fit.common.get("gtol") is None
    if spoiler.size is None or not scalable or not fits_when_scaled(xp, data, spoiler.size):
        return distrusted(xp, solve_curves(xp, fit), True, spoiler)
    factor, (t, y, _, *rest) = 2.0 ** round(math.log2(spoiler.size) / 2), fit.given
    result = solve_curves(xp, replace(fit, given=(t, y, factor, *rest)))
    with np.errstate(all="ignore"):
        return unscaled(result, factor, fit.absolute_sigma)


def fits_when_scaled(xp: Backend, data: Data, size: float) -> bool:
    """Whether every curve is of about that size, and its root is within range."""
    places, sizes = out_of_range(xp, data)
    alike = float(xp.max(sizes)) < _LARGEST_OFFSET * size and places.shape[0] * math.prod(
        data.core
    ) == math.prod(data.y.shape)
    return alike and _DATA_RANGE**-2 / _LARGEST_OFFSET < size < _DATA_RANGE**2 * _LARGEST_OFFSET
