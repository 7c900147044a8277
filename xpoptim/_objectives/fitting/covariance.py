"""The parameters' covariance, as far as the accuracy of the Jacobian allows."""

import math

from ..._arrays import Array, Backend, EpsPower
from ..._batch.rows import Rows
from ..._calls.derivatives import Steps, central_step, forward_step
from ..objective import Point

# An exact fit leaves residuals, and a term that it has no use for, within this share of its terms.
# Empirical: the flat curves of tests/test_fitting.py.
_NEGLIGIBLE = EpsPower(1, 64)
_FORWARD_ERROR = EpsPower(0.5, 10)  # the least, relative to a column's length
_NEARLY_EXPLAINED = EpsPower(0.25)  # above the error of any column that a fit can use
# Relative errors of a column: eps^(2/3) by central differences and eps^(1/2) by forward ones, and
# rounding alone if it is exact, each with a margin of a few digits.
_EXACT_ERROR, _CENTRAL_ERROR, _FORWARD_OVER_CENTRAL = EpsPower(0.8), EpsPower(0.6), EpsPower(-1 / 6)


def column_errors(rows: Rows, point: Point, steps: Steps | None) -> Array:
    """Return the error in each column of the Jacobian, which is exact if there are no `steps`."""
    xp, lengths = rows.xp, point.factor.lengths(rows.xp)
    exact = _EXACT_ERROR(xp) * lengths
    if steps is None:
        return exact
    errors = rounding_errors(rows, point, central_step(rows, point.x, steps))
    errors = xp.maximum(errors, _CENTRAL_ERROR(xp) * lengths)
    errors = xp.where(steps.central[:, None], errors, errors * _FORWARD_OVER_CENTRAL(xp))
    return xp.choose(steps.independent, exact, _with_inherited(xp, point, errors))


def is_noise(rows: Rows, point: Point, steps: Steps) -> Array:
    """Mark the variables whose pivots are no more than the error of the differences."""
    xp, lengths, pivots = rows.xp, point.factor.lengths(rows.xp), point.factor.pivots(rows.xp)
    small = pivots < _NEARLY_EXPLAINED(xp) * lengths
    if xp.surely_none(small):
        return small
    rounding = xp.eps * xp.largest(lengths * point.x)[:, None] / forward_step(rows, point.x)
    errors = _with_inherited(xp, point, xp.maximum(rounding, _FORWARD_ERROR(xp) * lengths))
    return small & (pivots < xp.choose(steps.central, column_errors(rows, point, steps), errors))


def rounding_errors(rows: Rows, point: Point, step: Array) -> Array:
    return 10 * rows.xp.eps * terms_of(rows, point) / step


def _with_inherited(xp: Backend, point: Point, errors: Array) -> Array:
    """Add, to the error of a column that others nearly explain, the errors of those others."""
    lengths, pivots = point.factor.lengths(xp), point.factor.pivots(xp)
    near = (pivots < _NEARLY_EXPLAINED(xp) * lengths) & (pivots > errors)
    if xp.surely_none(near):
        return errors
    dependent = near | ~(pivots > errors)
    moves = point.factor.null_direction(xp, dependent, xp.real_numbers(near))
    shares = xp.dot(xp.abs(moves), xp.where(dependent, 0.0, errors / lengths))
    return xp.where(near, errors + xp.ratio(shares[:, None] * lengths, 1.0), errors)


def jacobian_errors(rows: Rows, point: Point, steps: Steps | None) -> Array:
    """Return the `column_errors`, raised for a variable lost in rounding over its whole scale.

    The rate of a flat curve is such a variable. Only an exact fit needs this: scatter would make
    that variable's error huge.
    """
    xp, rounding = rows.xp, _NEGLIGIBLE(rows.xp) * terms_of(rows, point)
    negligible = rounding / rows.scales.for_steps(point.x)
    lost = (point.factor.lengths(xp) < negligible) & (
        xp.sqrt(2 * point.value)[:, None] <= rounding / 8
    )
    errors = column_errors(rows, point, steps)
    return xp.where(lost, xp.maximum(negligible, errors), errors)


def terms_of(rows: Rows, point: Point) -> Array:
    """Return the size of the terms that the residuals are made of, (k, 1)."""
    xp, x = rows.xp, rows.scales.offset_factors(point.x) * point.x
    return xp.maximum(xp.largest(point.factor.lengths(xp) * x), xp.sqrt(2 * point.value))[:, None]


def scaled_by_scatter(xp: Backend, cov: Array, cost: Array, freedom: Array) -> Array:
    """Scale the covariance by the data's variance, as estimated from the residuals."""
    return scaled(xp, cov, xp.where(freedom <= 0, math.inf, 2 * cost / freedom))


def scaled(xp: Backend, cov: Array, variance: Array) -> Array:
    """Multiply the covariance by a variance. If either is infinite, so is the result."""
    variance = variance[:, None, None]
    return xp.where(xp.isinf(cov) | xp.isinf(variance), math.inf, cov * variance)
