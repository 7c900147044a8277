"""Recognising a fit that has no finite minimum, as a peak fitted to noise has none."""

import math
from typing import NamedTuple

from .._arrays import Array, Backend
from .._batch.region import Box
from .._batch.rows import Rows
from .._objectives.fitting import gauss_newton
from .._objectives.objective import Point
from . import thresholds


class Trend(NamedTuple):
    """A fit at its last checkpoint. Those come whenever its number of steps has doubled."""

    size: Array  # |x|
    value: Array
    growing: Array  # a variable had grown since the checkpoint before
    run_away: Array


def first_trend(rows: Rows, point: Point) -> Trend:
    xp, no = rows.xp, rows.xp.flags(rows.k, False)
    return Trend(size=xp.full(point.x.shape, math.inf), value=point.value, growing=no, run_away=no)


def follow(rows: Rows, trend: Trend, point: Point, nit: Array, moved: Array) -> Trend:
    xp = rows.xp

    def checked(trend: Trend, x: Array, value: Array, factor: Array, box: Box) -> Trend:
        grown = (xp.abs(x) > thresholds.RUNAWAY_GROWTH * trend.size) & _is_unbounded(xp, x, box)
        growing = xp.any(grown, axis=-1)
        # A fit that gains nothing at all is only drifting along a valley of minima.
        gain = (trend.value - value) / value
        slow = (gain < thresholds.RUNAWAY_GAIN) & (gain > thresholds.DRIFT_GAIN(xp))
        hopeless = xp.dot(factor[..., -1], factor[..., -1]) < value
        return Trend(
            size=xp.abs(x),
            value=value,
            growing=growing,
            run_away=trend.growing & growing & slow & hopeless,
        )

    due = moved & (nit >= thresholds.FIRST_CHECKPOINT) & ((nit & (nit - 1)) == 0)
    return xp.on_rows(
        due, checked, (trend, point.x, point.value, point.factor, rows.region.box), trend
    )


def has_faded(rows: Rows, point: Point, dependent: Array, first_value: Array) -> Array:
    """Whether a fit has only stopped because a variable went so far that it ceased to matter.

    Either its effect has vanished, or it is cancelled by that of another.
    """
    xp, x = rows.xp, point.x
    effects = gauss_newton.column_lengths(xp, point.factor) * xp.abs(x)
    first_misfit = xp.sqrt(2 * first_value)[:, None]
    far = (xp.abs(x) > thresholds.FADED_GROWTH * rows.scales.typical) & _is_unbounded(
        xp, x, rows.region.box
    )
    vanished = dependent & (effects <= thresholds.SHARP(xp) * xp.sqrt(2 * point.value)[:, None])
    cancelled = dependent & (effects > thresholds.FADED_GROWTH * first_misfit)
    return xp.any(far & (vanished | cancelled), axis=-1)


def _is_unbounded(xp: Backend, x: Array, box: Box) -> Array:
    """Whether a variable is free to go on away from zero."""
    return x == x if box is None else xp.isinf(xp.where(x > 0, box[1], box[0]))
