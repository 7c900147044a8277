"""The rules that end a fit to nothing: it has no finite minimum, or one that needs few digits."""

import math
from functools import partial
from typing import NamedTuple

from ..._arrays import HALF_PRECISION, Array, Backend
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._objectives.factor import Factor
from ..._objectives.objective import Point
from .. import thresholds
from ..noise import generic_pattern

# Most fits have ended after this many steps, and so never meet the rules for slow ones. Those are
# looked at after every few steps.
_SLOW, _BETWEEN_LOOKS = 8, 4
_VERY_SLOW = 64  # steps, by which the faint lines of tests/test_spectra.py have a place
# A fit is adrift if between two looks it gains less than this many variances of its noise, yet at
# least this share of what it gained before; and most of its variables have undamped steps of this
# many times their sizes. Empirical: of some thousands of fits that reach a minimum, from bad
# starts, of faint signals or in shallow valleys, a handful meet all three.
_TRIFLE, _STEADY, _LOST = 0.1, 0.2, 3.0
_GROWN = 1.02  # between two looks; empirical: a spike's height grows no faster
_UNSEEN = 16.0  # variances of the noise: an effect of four standard deviations


class Look(NamedTuple):
    """A slow fit, as it was last seen."""

    size: Array  # |x|
    value: Array
    gain: Array  # since the look before
    remaining: Array  # the longest undamped step of a variable, over its size


class Trend(NamedTuple):
    """A fit at its last checkpoint, and at its last look.

    Checkpoints come whenever its number of steps has doubled.
    """

    size: Array  # |x|
    value: Array
    growths: Array  # the checkpoints running at which some variable had grown
    remaining: Array  # the undamped step in those variables, relative to their sizes
    run_away: Array
    far: Array  # far beyond where each variable's effect could last be told from the others'
    look: Look
    settled: Array  # by the last step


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
        look=Look(nowhere, point.value, xp.full((rows.k,), math.inf), xp.zeros((rows.k,))),
        settled=no,
    )


def follow(rows: Rows, trend: Trend, point: Point, nit: Array, moved: Array) -> Trend:
    """Update the trend of the fits that have just reached a checkpoint or a look."""
    xp = rows.xp

    def checked(trend: Trend, x: Array, value: Array, factor: Factor, box: Box) -> Trend:
        """Compare a checkpoint with the last one, and return the new trend."""
        grown = (xp.abs(x) > thresholds.RUNAWAY_GROWTH * trend.size) & is_free_to_grow(xp, x, box)
        growing, remaining = xp.any(grown, axis=-1), _remaining(xp, x, factor, box, grown)
        endless = gains_slowly(xp, trend, value) & cannot_gain_much(xp, factor, value)
        return trend._replace(
            size=xp.abs(x),
            value=value,
            growths=(trend.growths + 1) * xp.integers(growing),
            remaining=remaining,
            run_away=keeps_growing(trend, growing) & endless & comes_no_nearer(trend, remaining),
            far=_far(xp, xp.abs(x), factor, trend.far),
        )

    def looked(trend: Trend, point: Point, box: Box, nit: Array) -> Trend:
        """Compare a look with the last one, and return the new trend."""
        steps = xp.abs(_free_step(xp, point.x, point.factor, box) / point.x)
        steps = xp.where(steps < thresholds.ENDLESS_STEP, steps, thresholds.ENDLESS_STEP)
        steps = xp.where(is_free_to_grow(xp, point.x, box), steps, 0.0)
        look = Look(xp.abs(point.x), point.value, trend.look.value - point.value, xp.largest(steps))
        adrift = (nit > _SLOW) & creeps(xp, trend.look, look, point)
        adrift = adrift & is_lost(xp, trend, look, steps, nit)
        adrift = adrift & cannot_gain_much(xp, point.factor, point.value)
        return trend._replace(run_away=trend.run_away | adrift, look=look)

    due, box = moved & (nit >= thresholds.FIRST_CHECKPOINT), rows.region.box
    inputs = trend, point.x, point.value, point.factor, box
    trend = xp.on_rows(due & ((nit & (nit - 1)) == 0), checked, inputs, trend)
    due = moved & (nit >= _SLOW) & ((nit & (_BETWEEN_LOOKS - 1)) == 0)
    return xp.on_rows(due, looked, (trend, _bare(point), box, nit), trend)


def settle(rows: Rows, trend: Trend, point: Point, nit: Array, moved: Array) -> Trend:
    """Note the slow fits that have just come as near their minima as they need to."""
    due, test = moved & (nit >= _SLOW), partial(needs_no_more_digits, rows.xp)
    return trend._replace(settled=rows.xp.on_rows(due, test, (_bare(point),), trend.settled))


def needs_no_more_digits(xp: Backend, point: Point) -> Array:
    """Mark where half of the variables could be zero unnoticed, and the cost has half its digits.

    Gauss-Newton's steps shrink slowly on noise, and six digits of a variable that the data do not
    tell from zero would double their number. This is where MINPACK stops every fit by default.
    """
    factor, variance = point.factor, _variance(point)
    effects = factor.lengths(xp) * point.x
    unseen = effects * effects < xp.minimum(_UNSEEN * variance, point.scatter.cost)[:, None]
    enough = xp.minimum(
        2 * HALF_PRECISION(xp) * point.scatter.cost, thresholds.SHARE_OF_ERROR**4 * variance
    )
    is_faint = 2 * xp.sum(xp.real_numbers(unseen), axis=-1) >= point.x.shape[1]
    return is_faint & (xp.dot(factor.removable(), factor.removable()) < enough)


def creeps(xp: Backend, last: Look, look: Look, point: Point) -> Array:
    """Mark a steady gain that means nothing. Toward a minimum, even a singular one, gains die."""
    removable, variance = point.factor.removable(), _variance(point)
    least = xp.maximum(_STEADY * last.gain, thresholds.DRIFT_GAIN(xp) * look.value)
    is_trifling = (look.gain > least) & (2 * look.gain < _TRIFLE * variance)
    return is_trifling & (xp.dot(removable, removable) < _UNSEEN * variance)


def is_lost(xp: Backend, trend: Trend, look: Look, steps: Array, nit: Array) -> Array:
    """Mark where the linear model's minimum stays far off in most variables, or in a pair.

    A peak that has become a parabola or a spike is so. A redundant model's `steps` are only
    rounding, but its variables have never been told apart.
    """
    lost, n = steps > _LOST, steps.shape[1]
    count = xp.sum(xp.real_numbers(lost), axis=-1)
    grows = xp.any(lost & (look.size > _GROWN * trend.look.size), axis=-1)
    is_most = (2 * count > n) | (grows & (count >= max(2, n - 2)))
    # Beside more than a floor and a place, a pair may be a faint line that has yet to settle.
    endless = xp.sum(xp.real_numbers(steps >= thresholds.ENDLESS_STEP), axis=-1)
    is_most = is_most | ((endless > 1) & (nit >= _VERY_SLOW))
    was_distinct = xp.all(xp.isfinite(trend.far) | ~lost, axis=-1)
    return is_most & was_distinct & (look.remaining >= trend.look.remaining)


def _bare(point: Point) -> Point:
    """Return the point without its residuals, which are costly to gather."""
    return Point(point.x, point.value, None, point.factor, point.scatter)


def _variance(point: Point) -> Array:
    return 2 * point.scatter.cost / point.scatter.points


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


def _free_step(xp: Backend, x: Array, factor: Factor, box: Box) -> Array:
    """Return the Gauss-Newton step of the variables that are not confined."""
    if box is None:
        return factor.undamped_step(xp)
    zero = xp.zeros(x.shape)
    return factor.step(xp, zero, is_confined(xp, x, box), zero)


def _remaining(xp: Backend, x: Array, factor: Factor, box: Box, grown: Array) -> Array:
    """Return the longest Gauss-Newton step of a variable that has grown, over its size."""
    longest = xp.largest(xp.where(grown, _free_step(xp, x, factor, box) / x, 0.0))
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
