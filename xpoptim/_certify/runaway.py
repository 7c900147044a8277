"""Recognising a fit that has no finite minimum, as a peak fitted to noise has none."""

import math
from typing import NamedTuple

from .._arrays import Array, Backend, linalg
from .._batch.region import Box
from .._batch.rows import Rows
from .._objectives.fitting import gauss_newton
from .._objectives.objective import Point
from . import thresholds
from .noise import generic_pattern


class Trend(NamedTuple):
    """A fit at its last checkpoint. Those come whenever its number of steps has doubled."""

    size: Array  # |x|
    value: Array
    growing: Array  # a variable had grown since the checkpoint before
    reach: Array  # of the undamped step in those variables, relative to their sizes
    run_away: Array
    far: Array  # far beyond where each variable's effect could last be told from the others'


def first_trend(rows: Rows, point: Point) -> Trend:
    xp, no = rows.xp, rows.xp.flags(rows.k, False)
    nowhere = xp.full(point.x.shape, math.inf)
    far = _far(xp, rows.scales.for_steps(point.x), point.factor, nowhere)
    return Trend(
        size=nowhere, value=point.value, growing=no, reach=xp.zeros((rows.k,)), run_away=no, far=far
    )


def _far(xp: Backend, size: Array, factor: Array, before: Array) -> Array:
    distinct = _is_distinct(xp, factor, thresholds.BLURRED(xp))
    return xp.where(distinct, thresholds.FADED_GROWTH * size, before)


def _is_distinct(xp: Backend, factor: Array, angle: float) -> Array:
    """The variables that have no part in a dependence of the columns, to within an angle.

    A small pivot marks only the last variable of a dependence. The others are those that must
    move to cancel a move of that one.
    """
    lengths, n = gauss_newton.column_lengths(xp, factor), factor.shape[1]
    last = ~(xp.abs(xp.diagonal(factor[..., :-1])) > angle * lengths)
    if xp.surely_none(last):
        return ~last
    unit = factor[..., :-1] * xp.ratio(1.0, lengths)[:, None, :]
    system = xp.where(last[..., None], xp.eye(n), unit)
    moves = linalg.solve_triangular(
        xp, system, xp.where(last, generic_pattern(xp, n), 0.0), lower=False
    )
    return xp.abs(moves) < thresholds.BLURRED(xp)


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
        # On the way to a minimum, however distant, the undamped step shrinks. Where the cost only
        # tends to a limit, the variable's effect fades faster than its size grows, and it does not.
        reach = xp.largest(xp.where(grown, _undamped_step(xp, x, factor, box) / x, 0.0))
        reach = xp.where(reach < thresholds.ENDLESS_REACH, reach, thresholds.ENDLESS_REACH)
        return Trend(
            size=xp.abs(x),
            value=value,
            growing=growing,
            reach=reach,
            run_away=trend.growing & growing & slow & hopeless & (reach >= trend.reach),
            far=_far(xp, xp.abs(x), factor, trend.far),
        )

    due = moved & (nit >= thresholds.FIRST_CHECKPOINT) & ((nit & (nit - 1)) == 0)
    return xp.on_rows(
        due, checked, (trend, point.x, point.value, point.factor, rows.region.box), trend
    )


def _undamped_step(xp: Backend, x: Array, factor: Array, box: Box) -> Array:
    """The Gauss-Newton step, but for its sign, of the variables that are not at a bound."""
    if box is None:
        return linalg.solve_triangular(xp, factor[..., :-1], factor[..., -1], lower=False)
    zero = xp.zeros(x.shape)
    return gauss_newton.damped_step(xp, factor, zero, (x <= box[0]) | (x >= box[1]), zero)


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
    merged = _has_merged(xp, trend, x, point.value, point.factor)
    merged = merged & xp.any(dependent, axis=-1, keepdims=True)
    return xp.any(far & (vanished | cancelled | merged), axis=-1)


def _is_unbounded(xp: Backend, x: Array, box: Box) -> Array:
    """Whether a variable is free to go on away from zero."""
    return x == x if box is None else xp.isinf(xp.where(x > 0, box[1], box[0]))
