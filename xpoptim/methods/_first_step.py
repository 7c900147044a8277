"""Scales for the first step, when nothing is known of the curvature."""

from .._arrays import Array
from .._objective.batch import Rows
from .._objective.objective import Point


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
    balanced = xp.minimum(xp.ratio(_LENIENCY * effect, pull, longest), longest)
    scale = xp.maximum(size, balanced)
    return xp.where(scale > xp.eps * xp.eps * longest, scale, longest)


def first_length(rows: Rows, direction: Array, scale: Array) -> Array:
    """The multiple of `direction` that moves no variable by more than a part of its scale."""
    return rows.xp.ratio(_FIRST_MOVE, rows.xp.largest(direction / scale), 1.0)


def first_metric(rows: Rows, point: Point) -> Array:
    """A diagonal inverse Hessian whose step is a fair first trial."""
    scale = natural_scale(rows, point)
    pull = scale * rows.projected(point.x, point.gradient)
    return scale * (scale * rows.xp.ratio(_FIRST_MOVE, rows.xp.largest(pull), 1.0)[:, None])


# Both are empirical, from the CUTEst and NIST benchmarks.
_LENIENCY = 10.0
_FIRST_MOVE = 0.5
