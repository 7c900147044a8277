"""Whether the working precision was enough for a fit, as measured at its answer."""

from enum import IntFlag
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..objective import Point

# Of a standard error: how far from the minimum rounding may leave a fit that is taken as it is.
# In quadrature that adds 3% to the error.
HARMLESS = 0.25
# An exact fit's residuals are within these roundings of the data's mean, and of their variation.
# Empirical: with more, real scatter would pass for rounding; with fewer, exact fits would not.
_OF_MEAN, _OF_VARIATION = 2, 64
_OF_DATA = 0.35  # their own rounding is uniform over at most one, whose deviation is 0.29
_RANGE_MARGIN = 1e4  # for the products and the damping that are made of the squares
_PIVOT_MARGIN = 10  # over a column's error, which leaves the standard errors two digits


class Shortfall(IntFlag):
    COARSE = 1  # neighbouring floats of a parameter are a good part of a standard error apart
    SHORT = 2  # steps stopped gaining, a good part of a standard error from the minimum
    COLLINEAR = 4  # a column has too few digits to be told from the others
    RANGE = 8  # squares would underflow or overflow
    GRAINY = 16  # as COARSE, unless the scatter is only the data's own rounding: float64 can tell


def shortfall(
    rows: Rows,
    point: Point,
    errors: Array,
    free: Array,
    data: tuple[Array, Array] | None,
    judged: Any,
) -> Array:
    """Return the `Shortfall` flags of the dtype `judged`, which may be narrower than the fit's.

    `errors` are the columns', `free` marks the variables that are not fixed, and `data` are the
    lengths of the weighted data's mean and of their variation, if those are known.
    """
    xp, info = rows.xp, np.finfo(judged)
    eps, ran_in_it = float(info.eps), info.bits == 8 * xp.itemsize
    lengths, pivots = point.factor.lengths(xp), point.factor.pivots(xp)
    misfit = xp.sqrt(2 * point.scatter.cost)
    scatter = misfit / xp.sqrt(point.scatter.points)
    rounding = eps * xp.largest(xp.where(free, lengths * point.x, 0.0))

    # An exact fit has no standard errors to speak of. In float64, nor has one to four digits.
    coarse = 0.5 * rounding > HARMLESS * scatter
    if data is None:
        inexact = scattered = misfit > 8 * rounding
    else:
        excess = misfit - (_OF_VARIATION * eps if info.bits == 32 else eps ** (1 / 4)) * data[1]
        inexact, scattered = (excess > share * eps * data[0] for share in (_OF_MEAN, _OF_DATA))
    flags = {Shortfall.COARSE: coarse & (inexact if ran_in_it else scattered)}
    if data is not None and ran_in_it:
        rest = xp.largest(xp.ratio(rows.region.projected(point.x, point.gradient), lengths))
        flags[Shortfall.SHORT] = inexact & (rest > HARMLESS * scatter)
    if data is not None and info.bits == 32:
        flags[Shortfall.GRAINY] = coarse & scattered
        # In float32 itself, a column that cannot be seen may only be lost. Float64 can tell.
        seen = free if ran_in_it else free & (pivots > errors)
        least = _PIVOT_MARGIN * (errors if ran_in_it else eps ** (4 / 5) * lengths)
        flags[Shortfall.COLLINEAR] = xp.any(seen & ~(pivots > least), axis=-1)
        low, high = (
            (_RANGE_MARGIN * float(info.tiny)) ** 0.5,
            (float(info.max) / _RANGE_MARGIN) ** 0.5,
        )
        noise = xp.maximum(scatter, rounding)[:, None]
        beyond = [(size < low) | (size > high) for size in (lengths, noise, noise / lengths)]
        seen = seen & (lengths > 0) & ((noise > 0) | ran_in_it)
        flags[Shortfall.RANGE] = xp.any(seen & (beyond[0] | beyond[1] | beyond[2]), axis=-1)
    return sum(xp.integers(mask) * flag.value for flag, mask in flags.items())
