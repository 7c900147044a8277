"""The parameters' covariance, as far as the accuracy of the Jacobian allows."""

import math

from ..._arrays import Array, Backend, EpsPower
from ..._batch.rows import Rows
from ..._calls.derivatives import Steps, central_step
from ..objective import Point

# A column whose effect is this small beside the largest is lost in the others' error.
# Empirical: examples/benchmarks/nist.py, whose Bennett5 and MGH10 need every column.
_NEGLIGIBLE = EpsPower(0.6)
# Relative errors of a column: eps^(2/3) by central differences and eps^(1/2) by forward ones, and
# rounding alone if it is exact, each with a margin of a few digits.
_EXACT_ERROR, _CENTRAL_ERROR, _FORWARD_OVER_CENTRAL = EpsPower(0.8), EpsPower(0.6), EpsPower(-1 / 6)


def column_errors(rows: Rows, point: Point, steps: Steps | None) -> Array:
    """The error in each column of the Jacobian, which is exact if there are no `steps`."""
    xp, lengths = rows.xp, point.factor.lengths(rows.xp)
    exact = _EXACT_ERROR(xp) * lengths
    if steps is None:
        return exact
    errors = rounding_errors(rows, point, central_step(rows, point.x, steps))
    errors = xp.maximum(errors, _CENTRAL_ERROR(xp) * lengths)
    errors = xp.where(steps.central[:, None], errors, errors * _FORWARD_OVER_CENTRAL(xp))
    return xp.choose(steps.independent, exact, errors)


def rounding_errors(rows: Rows, point: Point, step: Array) -> Array:
    return 10 * rows.xp.eps * terms_of(rows, point) / step


def with_negligible(rows: Rows, point: Point, errors: Array) -> Array:
    """The errors, raised for a variable that is lost in rounding over the whole of its scale."""
    xp = rows.xp
    negligible = _NEGLIGIBLE(xp) * terms_of(rows, point) / rows.scales.for_steps(point.x)
    return xp.where(point.factor.lengths(xp) < negligible, xp.maximum(negligible, errors), errors)


def terms_of(rows: Rows, point: Point) -> Array:
    """The size of what the residuals are made of, (k, 1)."""
    xp, x = rows.xp, rows.scales.offset_factors(point.x) * point.x
    return xp.maximum(xp.largest(point.factor.lengths(xp) * x), xp.sqrt(2 * point.value))[:, None]


def scaled_by_scatter(xp: Backend, cov: Array, cost: Array, freedom: Array) -> Array:
    """The covariance for data whose variance is estimated from the residuals."""
    unknown = xp.isinf(cov) | (freedom <= 0)[:, None, None]
    return xp.where(unknown, math.inf, cov * (2 * cost / freedom)[:, None, None])
