"""Scales for the first step, when nothing is known of the curvature."""

from .._arrays import Array
from .._objective.batch import Rows
from .._objective.objective import Point

# The most that a first trial moves a variable, over its scale; from the CUTEst and NIST benchmarks.
_FIRST_MOVE = 0.3


def natural_scale(rows: Rows, point: Point) -> Array:
    """A length for each variable: `x_scale`, or a guess from the point and its gradient.

    |x| alone would freeze a variable that merely starts near zero. So a small variable gets a
    small scale only as far as its large gradient bears that out.
    """
    xp = rows.xp
    if rows.batch.x_scale is not None:
        return rows.typical
    size, pull = xp.abs(point.x), xp.abs(rows.projected(point.x, point.gradient))
    longest = xp.max(size, axis=-1, keepdims=True)
    longest = xp.where(longest > xp.tiny**0.25, longest, 1.0)
    effect = xp.max(size * pull, axis=-1, keepdims=True)
    balanced = xp.minimum(xp.ratio(effect, pull, longest), longest)
    scale = xp.maximum(size, balanced)
    return xp.where(scale > xp.eps * xp.eps * longest, scale, longest)


def first_metric(rows: Rows, point: Point) -> Array:
    """A diagonal inverse Hessian, in the variables' scales, whose step is a fair first trial."""
    scale = natural_scale(rows, point)
    return _sized(rows, point, scale, scale)


def plain_metric(rows: Rows, point: Point) -> Array:
    """As `first_metric`, but a multiple of the identity, as in the papers, unless `x_scale`."""
    scale = natural_scale(rows, point)
    if rows.batch.x_scale is not None:
        return _sized(rows, point, scale, scale)
    longest = rows.xp.max(scale, axis=-1, keepdims=True)
    return _sized(rows, point, longest + 0 * scale, scale)


def first_length(rows: Rows, point: Point, direction: Array) -> Array:
    """The multiple of `direction` that is a fair first trial."""
    return _length(rows, direction, natural_scale(rows, point))


def _length(rows: Rows, direction: Array, scale: Array) -> Array:
    return rows.xp.ratio(_FIRST_MOVE, rows.xp.largest(direction / scale), 1.0)


def _sized(rows: Rows, point: Point, shape: Array, scale: Array) -> Array:
    direction = shape * (shape * rows.projected(point.x, point.gradient))
    return shape * (shape * _length(rows, direction, scale)[:, None])
