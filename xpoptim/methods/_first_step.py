"""Scales for the first step, when nothing is known of the curvature."""

from .._arrays import Array
from .._batch.rows import Rows
from .._objectives.objective import Point

# The most that a first trial moves a variable, over its scale; from the CUTEst and NIST benchmarks.
_FIRST_MOVE = 0.3


def first_metric(rows: Rows, point: Point) -> Array:
    """Return a diagonal inverse Hessian, in the variables' scales, whose step is a fair trial."""
    scale = rows.first_scale(point.x, point.gradient)
    return _sized(rows, point, scale, scale)


def plain_metric(rows: Rows, point: Point) -> Array:
    """Return a first metric that is a multiple of I, as in the papers, without `x_scale`."""
    scale = rows.first_scale(point.x, point.gradient)
    if rows.batch.x_scale is not None:
        return _sized(rows, point, scale, scale)
    longest = rows.xp.max(scale, axis=-1, keepdims=True)
    return _sized(rows, point, longest + 0 * scale, scale)


def whole_metric(rows: Rows, point: Point) -> Array:
    """Return a first metric for a point with constraints, as if there were no bounds."""
    scale, asked = rows.whole_scale(point.x, point.gradient), point.constraints.scale
    scale = rows.xp.where(asked > rows.scales.for_steps(point.x), asked, scale)
    return scale * (scale * _length(rows, scale * (scale * point.gradient), scale)[:, None])


def first_length(rows: Rows, point: Point, direction: Array) -> Array:
    """Return the multiple of `direction` that is a fair first trial."""
    return _length(rows, direction, rows.first_scale(point.x, point.gradient))


def _length(rows: Rows, direction: Array, scale: Array) -> Array:
    return rows.xp.ratio(_FIRST_MOVE, rows.xp.largest(direction / scale), 1.0)


def _sized(rows: Rows, point: Point, shape: Array, scale: Array) -> Array:
    direction = shape * (shape * rows.region.projected(point.x, point.gradient))
    return shape * (shape * _length(rows, direction, scale)[:, None])
