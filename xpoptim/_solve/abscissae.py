"""A guess at whether a fit needs float64, for where that cannot be measured at its answer.

Dask must know a result's dtype before any data are read, and some devices have no float64.
"""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from .._arrays import choose_backend, is_array, to_backend

# The squares of a residual's last digit, and of a column, must stay within float32's range.
_DATA_RANGE, _ABSCISSA_RANGE = 1e12, 1e8
# Beyond this ratio of size to spread, t has fewer than four digits left to tell points apart.
_LARGEST_OFFSET = 1e3
# A window on a spectrum, which lies this many spreads and this many spacings from zero, can hold a
# line whose position is known to a few roundings.
_WINDOW_SPREADS, _WINDOW_SPACINGS = 10, 1e4


def looks_too_fine(t: Any, points: int, start: Any) -> bool:
    """Guess whether float32 is too coarse, from `t` and the start as the caller gave them."""
    try:
        xp = choose_backend({"t": t})
        xp = xp.in_double() or xp
        t = t if is_array(t) and xp.is_float_array(t) else to_backend(xp, "t", t)
    except (TypeError, ValueError, RuntimeError):  # dates, dicts: only the start can show an offset
        t = None
    values = [abs(v) for v in _numbers_in(start) if v != 0 and math.isfinite(v)]
    if any(not 1 / _DATA_RANGE < value < _DATA_RANGE for value in values):
        return True
    if t is None or not t.ndim or not math.prod(t.shape):
        lossy = any(
            value > 10 * _LARGEST_OFFSET and float(np.float32(value)) != value for value in values
        )
        return lossy
    axis, finite = 0 if t.shape[-1] != points and t.shape[0] == points else -1, xp.isfinite(t)
    low = xp.min(xp.where(finite, t, math.inf), axis=axis)
    high = xp.max(xp.where(finite, t, -math.inf), axis=axis)
    size = xp.maximum(-low, high)
    window = max(_WINDOW_SPREADS, _WINDOW_SPACINGS / t.shape[0]) if t.ndim == 1 else math.inf
    if bool(xp.any((high > low) & (size > min(_LARGEST_OFFSET, window) * (high - low)))):
        return True
    largest = float(xp.max(size))
    return largest > 0 and not 1 / _ABSCISSA_RANGE < largest < _ABSCISSA_RANGE


def _numbers_in(start: Any) -> list[float]:
    """List the numbers in a start that have no dtype of their own."""
    if isinstance(start, list | tuple | Mapping):
        return [
            v
            for item in (start.values() if isinstance(start, Mapping) else start)
            for v in _numbers_in(item)
        ]
    return [float(start)] if isinstance(start, int | float) else []
