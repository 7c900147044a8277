"""The rules of a fit's verdict. Each is a mask over the problems, or over their variables.

They rest on what is measured at the point: a variable's scale is its own size, or the distance over
which it would change the residuals by their own length.
"""

from typing import NamedTuple, Self

from ..._arrays import Array, Backend
from ..._batch.rows import Rows
from ..._objectives.objective import Point
from .. import thresholds
from ..evidence import Evidence


class Sizes(NamedTuple):
    lengths: Array  # of the Jacobian's columns
    misfit: Array  # the length of the residuals, (k, 1)
    rounding: Array  # in them, (k, 1)

    @classmethod
    def at(cls, xp: Backend, point: Point) -> Self:
        lengths, misfit = point.factor.lengths(xp), xp.sqrt(2 * point.scatter.cost)[:, None]
        terms = xp.maximum(xp.largest(lengths * point.x)[:, None], misfit)
        return cls(lengths, misfit, thresholds.RESIDUAL_ROUNDING(xp) * terms)


def starts_far_off(rows: Rows, point: Point) -> Array:
    """Mark where no variable does much to the misfit over its scale, so first steps mislead."""
    xp, sizes = rows.xp, Sizes.at(rows.xp, point)
    effect = xp.largest(sizes.lengths * rows.scales.for_steps(point.x))
    return sizes.misfit[:, 0] > thresholds.FAR_START * effect


def has_much_to_gain(point: Point, gain: Array) -> Array:
    """Mark where the cost has not settled, so that the errors do not have their digits yet."""
    return ~(gain <= thresholds.LARGE_GAIN * point.scatter.cost)


def is_unfelt(xp: Backend, point: Point, step: Array, tolerance: Array) -> Array:
    """Mark the variables whose steps change the residuals by a negligible share, or by rounding.

    A variable that ends near zero has no size of its own for its step to be short beside.
    """
    lengths, misfit, rounding = Sizes.at(xp, point)
    return xp.abs(step) * lengths <= xp.maximum(tolerance * thresholds.SHARP(xp) * misfit, rounding)


def is_off_the_minimum(xp: Backend, point: Point, step: Array) -> Array:
    """Mark where the step exceeds a small share of a standard error, however short beside x.

    Each part of it is excused only by the rounding of its own terms, and not by the largest.
    """
    rounding = xp.eps * point.factor.terms(xp, point.x)
    excess = xp.maximum(xp.abs(point.factor.rotated(xp, step)) - rounding, 0.0)
    variance = 2 * point.scatter.cost / point.scatter.points
    return xp.dot(excess, excess) > thresholds.SHARE_OF_ERROR**2 * variance


def is_lost_in_noise(xp: Backend, point: Point, evidence: Evidence) -> Array:
    """Mark where the function is too noisy, as an integrator may be, to confirm another step."""
    _, misfit, rounding = Sizes.at(xp, point)
    noisy = evidence.noise > (thresholds.NOISY(xp) / xp.eps * rounding * misfit)[:, 0]
    return noisy & (evidence.gain <= evidence.noise)


def is_inexact(xp: Backend, point: Point) -> Array:
    """Mark where the residuals are more than rounding, so that there may be something to gain."""
    _, misfit, rounding = Sizes.at(xp, point)
    return (misfit > thresholds.SIGNIFICANT * rounding)[:, 0]


def is_dependent(xp: Backend, point: Point, errors: Array) -> Array:
    """Mark the variables with no step: earlier columns explain theirs to within its error."""
    return ~(point.factor.pivots(xp) > errors)


def is_blurred(rows: Rows, point: Point, noise: Array, held: Array) -> Array:
    """Mark where the residuals are noisy, and a free variable moves them too little to place."""
    xp, (lengths, misfit, _) = rows.xp, Sizes.at(rows.xp, point)
    effects = lengths * rows.scales.for_steps(point.x)
    in_residuals = xp.minimum(xp.ratio(noise, misfit[:, 0]), xp.sqrt(noise))
    noisy = in_residuals > thresholds.NOISY(xp) * (xp.largest(effects) + misfit[:, 0])
    noisy = noisy & (in_residuals > thresholds.JUMP_SHARE * misfit[:, 0])  # or the scatter hides it
    return noisy & ~xp.all(
        held | (in_residuals[:, None] <= thresholds.SHARP(xp) * effects), axis=-1
    )


def underflows(xp: Backend, point: Point, held: Array) -> Array:
    """Mark where squares underflow, which looks like a perfect fit or like columns of zeros."""
    lengths, _, rounding = Sizes.at(xp, point)
    residuals = (rounding[:, 0] < xp.tiny**0.5) & (
        xp.largest(point.factor.removable()) + point.value > 0
    )
    matters = lengths * xp.abs(point.x) > rounding
    faint = matters & (lengths < thresholds.FAINT_COLUMN * xp.tiny**0.5)
    return residuals | xp.any(faint & ~held, axis=-1)


def has_unseen_curvature(xp: Backend, point: Point, evidence: Evidence, dependent: Array) -> Array:
    """Mark where J misses a direction, so that the unfitted residuals' curvature decides."""
    return xp.any(dependent, axis=-1) & (0.999 * point.value - evidence.gain > evidence.noise)


def find_nothing_that_matters(xp: Backend, point: Point, probes: Evidence) -> Array:
    """Mark where probes find no way down. Along a valley of minima they never agree on a step."""
    variance = 2 * point.scatter.cost / point.scatter.points
    small = 2 * probes.gain <= thresholds.SHARE_OF_ERROR**2 * variance
    return small & ~probes.concave & ~probes.contradicted


def points_along_residuals(xp: Backend, point: Point, dependent: Array) -> Array:
    """Mark where a column that seems lost in its error would explain most of the residuals."""
    along = xp.largest(xp.where(dependent, point.factor.removable(), 0.0))
    share, spare = (
        xp.ratio(along * along, 2 * point.value),
        point.scatter.points - dependent.shape[1],
    )
    surprise = -spare * xp.log(xp.maximum(1 - share, xp.eps))  # twice the log-likelihood ratio
    return (share > 0.5) & (surprise > thresholds.BEYOND_CHANCE)
