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
    far: Array  # far beyond where each variable's effect could last be told from the others'


def first_trend(rows: Rows, point: Point) -> Trend:
    xp, no = rows.xp, rows.xp.flags(rows.k, False)
    nowhere = xp.full(point.x.shape, math.inf)
    far = _far(xp, rows.scales.for_steps(point.x), point.factor, nowhere)
    return Trend(size=nowhere, value=point.value, growing=no, run_away=no, far=far)


def _far(xp: Backend, size: Array, factor: Array, before: Array) -> Array:
    distinct = _is_distinct(xp, factor, thresholds.BLURRED(xp))
    return xp.where(distinct, thresholds.FADED_GROWTH * size, before)


def _is_distinct(xp: Backend, factor: Array, angle: float) -> Array:
    pivots = xp.abs(xp.diagonal(factor[..., :-1]))
    return pivots > angle * gauss_newton.column_lengths(xp, factor)


def _has_merged(xp: Backend, trend: Trend, x: Array, value: Array, factor: Array) -> Array:
    """The variables that have grown until only their ratio to others matters, in an inexact fit."""
    effects = gauss_newton.column_lengths(xp, factor) * x
    inexact = value > thresholds.SPENT(xp) * xp.dot(effects, effects)
    lost = ~_is_distinct(xp, factor, thresholds.SHORT_DISTANCE(xp)) & (effects != 0)
    return lost & (xp.abs(x) > trend.far) & inexact[:, None]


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
            far=_far(xp, xp.abs(x), factor, trend.far),
        )

    due = moved & (nit >= thresholds.FIRST_CHECKPOINT) & ((nit & (nit - 1)) == 0)
    return xp.on_rows(
        due, checked, (trend, point.x, point.value, point.factor, rows.region.box), trend
    )


def has_faded(
    rows: Rows, point: Point, dependent: Array, first_value: Array, trend: Trend
) -> Array:
    """Whether a fit has only stopped because a variable went so far that it ceased to matter.

    Either its effect has vanished, or it is cancelled by that of another, or only their ratio
    matters now, where once it did not.
    """
    xp, x = rows.xp, point.x
    effects = gauss_newton.column_lengths(xp, point.factor) * xp.abs(x)
    first_misfit = xp.sqrt(2 * first_value)[:, None]
    far = (xp.abs(x) > thresholds.FADED_GROWTH * rows.scales.typical) & _is_unbounded(
        xp, x, rows.region.box
    )
    vanished = dependent & (effects <= thresholds.SHARP(xp) * xp.sqrt(2 * point.value)[:, None])
    cancelled = dependent & (effects > thresholds.FADED_GROWTH * first_misfit)
    merged = dependent & _has_merged(xp, trend, x, point.value, point.factor)
    return xp.any(far & (vanished | cancelled | merged), axis=-1)


def _is_unbounded(xp: Backend, x: Array, box: Box) -> Array:
    """Whether a variable is free to go on away from zero."""
    return x == x if box is None else xp.isinf(xp.where(x > 0, box[1], box[0]))
