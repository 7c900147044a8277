"""The parameters' covariance, as far as the accuracy of the Jacobian allows."""

import math

from ..._arrays import Array, Backend, EpsPower, linalg
from ..._batch.rows import Rows
from ..objective import Point
from .gauss_newton import column_lengths, damped_factor

# A column whose effect is this small beside the largest is lost in the others' error.
# Empirical: examples/benchmarks/nist.py, whose Bennett5 and MGH10 need every column.
_NEGLIGIBLE = EpsPower(0.6)
# Relative errors of a column: eps^(2/3) by central differences and eps^(1/2) by forward ones, and
# rounding alone if it is exact, each with a margin of a few digits.
_EXACT_ERROR, _CENTRAL_ERROR, _FORWARD_OVER_CENTRAL = EpsPower(0.8), EpsPower(0.6), EpsPower(-1 / 6)


def column_errors(rows: Rows, point: Point, step: Array | None, central: Array | None) -> Array:
    """The error in each column of the Jacobian. `step` is that of central differences, if any."""
    xp, lengths = rows.xp, column_lengths(rows.xp, point.factor)
    if step is None or central is None:
        return _EXACT_ERROR(xp) * lengths
    errors = xp.maximum(rounding_errors(rows, point, step), _CENTRAL_ERROR(xp) * lengths)
    return xp.where(central[:, None], errors, errors * _FORWARD_OVER_CENTRAL(xp))


def rounding_errors(rows: Rows, point: Point, step: Array) -> Array:
    return 10 * rows.xp.eps * terms_of(rows, point) / step


def with_negligible(rows: Rows, point: Point, errors: Array) -> Array:
    """The errors, raised for a variable that is lost in rounding over the whole of its scale."""
    xp = rows.xp
    negligible = _NEGLIGIBLE(xp) * terms_of(rows, point) / rows.scales.for_steps(point.x)
    return xp.where(
        column_lengths(xp, point.factor) < negligible, xp.maximum(negligible, errors), errors
    )


def terms_of(rows: Rows, point: Point) -> Array:
    """The size of what the residuals are made of, (k, 1)."""
    xp, x = rows.xp, rows.scales.offset_factors(point.x) * point.x
    return xp.maximum(xp.largest(column_lengths(xp, point.factor) * x), xp.sqrt(2 * point.value))[
        :, None
    ]


def scaled_by_scatter(xp: Backend, cov: Array, cost: Array, freedom: Array) -> Array:
    """The covariance for data whose variance is estimated from the residuals."""
    unknown = xp.isinf(cov) | (freedom <= 0)[:, None, None]
    return xp.where(unknown, math.inf, cov * (2 * cost / freedom)[:, None, None])


def inverse_normal(xp: Backend, factor: Array, errors: Array, fixed: Array | None) -> Array:
    """(J'J)^-1, infinite for the variables that J does not determine and zero for fixed ones.

    `errors` is the error in each column of J. A variable is undetermined if damping of that size
    decides its variance. The others get what the pseudo-inverse would give them.
    """
    columns, lengths = factor[..., :-1].mT, column_lengths(xp, factor)
    unit = 1 / xp.maximum(xp.maximum(lengths, errors), xp.tiny**0.5)
    columns, errors = columns * unit[..., None], xp.maximum(errors * unit, xp.eps)
    if fixed is not None:
        columns, errors = xp.where(fixed[..., None], 0.0, columns), xp.where(fixed, 1.0, errors)

    def inverse(weights: Array) -> Array:
        root = linalg.invert_upper(xp, damped_factor(xp, columns, weights))
        return xp.dot(root[:, :, None, :], root[:, None, :, :])

    light, heavy = inverse(errors), inverse(2 * errors)
    undetermined = xp.diagonal(light) > 1.5 * xp.diagonal(heavy)
    # Extrapolating to no damping removes its bias from the others.
    matrix = (light + (light - heavy) / 3) * xp.outer(unit, unit)
    matrix = xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, matrix)
    return matrix if fixed is None else xp.where(fixed[:, :, None] | fixed[:, None, :], 0.0, matrix)
