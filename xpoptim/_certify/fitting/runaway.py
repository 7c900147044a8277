"""The rules that recognise a fit with no finite minimum, as a peak fitted to noise has none."""

import math
from typing import NamedTuple

from ..._arrays import Array, Backend
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._objectives.factor import Factor
from ..._objectives.objective import Point
from .. import thresholds
from ..noise import generic_pattern


class Trend(NamedTuple):
    """A fit at its last checkpoint. Those come whenever its number of steps has doubled."""

    size: Array  # |x|
    value: Array
    growths: Array  # the checkpoints running at which some variable had grown
    remaining: Array  # the undamped step in those variables, relative to their sizes
    run_away: Array
    far: Array  # far beyond where each variable's effect could last be told from the others'


# While it runs


def first_trend(rows: Rows, point: Point) -> Trend:
    """Return the trend of a fit that has passed no checkpoint yet."""
    xp, no = rows.xp, rows.xp.flags(rows.k, False)
    nowhere = xp.full(point.x.shape, math.inf)
    far = _far(xp, rows.scales.for_steps(point.x), point.factor, nowhere)
    return Trend(
        size=nowhere,
        value=point.value,
        growths=xp.counters(rows.k),
        remaining=xp.zeros((rows.k,)),
        run_away=no,
        far=far,
    )


def follow(rows: Rows, trend: Trend, point: Point, nit: Array, moved: Array) -> Trend:
    """Update the trend of the fits that have just reached a checkpoint."""
    xp = rows.xp

    def checked(trend: Trend, x: Array, value: Array, factor: Factor, box: Box) -> Trend:
        """Compare a checkpoint with the last one, and return the new trend."""
        grown = (xp.abs(x) > thresholds.RUNAWAY_GROWTH * trend.size) & is_free_to_grow(xp, x, box)
        growing, remaining = xp.any(grown, axis=-1), _remaining(xp, x, factor, box, grown)
        endless = gains_slowly(xp, trend, value) & cannot_gain_much(xp, factor, value)
        return Trend(
            size=xp.abs(x),
            value=value,
            growths=(trend.growths + 1) * xp.integers(growing),
            remaining=remaining,
            run_away=keeps_growing(trend, growing) & endless & comes_no_nearer(trend, remaining),
            far=_far(xp, xp.abs(x), factor, trend.far),
        )

    due = moved & (nit >= thresholds.FIRST_CHECKPOINT) & ((nit & (nit - 1)) == 0)
    return xp.on_rows(
        due, checked, (trend, point.x, point.value, point.factor, rows.region.box), trend
    )


def is_free_to_grow(xp: Backend, x: Array, box: Box) -> Array:
    """Mark the variables that have no bound ahead of them, away from zero."""
    return x == x if box is None else xp.isinf(xp.where(x > 0, box[1], box[0]))


def keeps_growing(trend: Trend, growing: Array) -> Array:
    """Mark growth over several checkpoints. A faint line's parameters may grow for a while."""
    return growing & (trend.growths + 1 >= thresholds.RUNAWAY_CHECKPOINTS)


def gains_slowly(xp: Backend, trend: Trend, value: Array) -> Array:
    """Mark a cost that nears a limit. One that gains nothing at all is in a valley of minima."""
    gain = (trend.value - value) / value
    return (gain < thresholds.RUNAWAY_GAIN) & (gain > thresholds.DRIFT_GAIN(xp))


def cannot_gain_much(xp: Backend, factor: Factor, value: Array) -> Array:
    """Mark where the linear model cannot remove half of the cost. Other fits are only slow."""
    return xp.dot(factor.removable(), factor.removable()) < value


def comes_no_nearer(trend: Trend, remaining: Array) -> Array:
    """Mark where the undamped step does not shrink, as it would toward any minimum, however far.

    Where the cost only tends to a limit, the variable's effect fades faster than its size grows.
    """
    return (remaining >= trend.remaining) & (remaining > thresholds.ARRIVING_STEP)


def is_confined(xp: Backend, x: Array, box: tuple[Array, Array]) -> Array:
    """Mark the variables on a bound or between two: what they make others do must soon end."""
    return (x <= box[0]) | (x >= box[1]) | xp.isfinite(box[1] - box[0])


def _remaining(xp: Backend, x: Array, factor: Factor, box: Box, grown: Array) -> Array:
    """Return the longest Gauss-Newton step of a variable that has grown, over its size."""
    if box is None:
        step = factor.undamped_step(xp)
    else:
        zero = xp.zeros(x.shape)
        step = factor.step(xp, zero, is_confined(xp, x, box), zero)
    longest = xp.largest(xp.where(grown, step / x, 0.0))
    return xp.where(longest < thresholds.ENDLESS_STEP, longest, thresholds.ENDLESS_STEP)


def _far(xp: Backend, size: Array, factor: Factor, before: Array) -> Array:
    distinct = _is_distinct(xp, factor, thresholds.BLURRED(xp))
    return xp.where(distinct, thresholds.FADED_GROWTH * size, before)


def _is_distinct(xp: Backend, factor: Factor, angle: float) -> Array:
    """Mark the variables that have no part in a dependence of the columns, to within an angle.

    A small pivot marks only the last variable of a dependence. The others are those that must
    move to cancel a move of that one.
    """
    last = ~(factor.pivots(xp) > angle * factor.lengths(xp))
    if xp.surely_none(last):
        return ~last
    moves = factor.null_direction(xp, last, generic_pattern(xp, last.shape[1]))
    return xp.abs(moves) < thresholds.BLURRED(xp)


# Once it has stopped


def has_faded(
    rows: Rows, point: Point, dependent: Array, first_value: Array, trend: Trend
) -> Array:
    """Mark the fits that only stopped because a variable went so far that it ceased to matter."""
    xp, x = rows.xp, point.x
    effects = point.factor.lengths(xp) * xp.abs(x)
    far = xp.abs(x) > thresholds.FADED_GROWTH * rows.scales.typical
    lost = has_vanished(xp, effects, point.value) | is_cancelled(xp, effects, first_value)
    merged = has_merged(xp, trend, point, effects) & xp.any(dependent, axis=-1, keepdims=True)
    far = far & is_free_to_grow(xp, x, rows.region.box)
    return xp.any(far & ((dependent & lost) | merged), axis=-1)


def has_vanished(xp: Backend, effects: Array, value: Array) -> Array:
    """Mark the variables whose doubling would no longer change the residuals."""
    return effects <= thresholds.SHARP(xp) * xp.sqrt(2 * value)[:, None]


def is_cancelled(xp: Backend, effects: Array, first_value: Array) -> Array:
    """Mark the variables whose effects dwarf all there was to fit, so others must cancel them."""
    return effects > thresholds.FADED_GROWTH * xp.sqrt(2 * first_value)[:, None]


def has_merged(xp: Backend, trend: Trend, point: Point, effects: Array) -> Array:
    """Mark the variables of an inexact fit that grew until only their ratios to others matter."""
    inexact = point.value > thresholds.SPENT(xp) * xp.dot(effects, effects)
    lost = ~_is_distinct(xp, point.factor, thresholds.SHORT_DISTANCE(xp)) & (effects != 0)
    return lost & (xp.abs(point.x) > trend.far) & inexact[:, None]
