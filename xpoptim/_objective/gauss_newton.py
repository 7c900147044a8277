"""Linear algebra on a fit's `factor`: [R, Q'r], (k, n, n + 1), for the Jacobian Q R.

Working from R rather than J'J keeps the digits that ill-conditioned normal equations would lose.
"""

import math
from functools import partial

from .._arrays import Array, Backend, linalg
from .objective import Point


def factorise(xp: Backend, residuals: Array, jacobian: Array) -> Array:
    """From (k, m) and (k, n, m).

    Cholesky's factor of J'J takes one pass over J where orthogonalising takes 2 n. It is kept
    where the columns are so far from dependent that it has most of its digits.
    """
    k, n, _ = jacobian.shape
    right = xp.cross_products(jacobian, residuals[:, None, :])
    block = xp.own(xp.concat([xp.cross_products(jacobian, jacobian), right], axis=-1))
    squares, rows = xp.diagonal(block[..., :-1]), []
    for i in range(n):
        row = block[:, 0, :] / xp.sqrt(block[:, 0, :1])
        rows.append(xp.concat([xp.zeros((k, i)), row], axis=-1))
        if i + 1 < n:
            block = block[:, 1:, 1:] - xp.outer(row[:, 1:-1], row[:, 1:])
    factor = xp.rows(rows)
    sound = is_well_conditioned(xp, factor, squares)
    unused = xp.all(squares == 0, axis=-1)  # as at a rejected trial
    factor = xp.where(unused[:, None, None], 0.0, factor)
    careful, inputs = partial(orthogonalised, xp), (residuals, jacobian)
    return xp.on_rows(~sound & ~unused, careful, inputs, factor, only=xp.skips_rows)


def orthogonalised(xp: Backend, residuals: Array, jacobian: Array) -> Array:
    """As `factorise`, by orthogonalising alone."""
    columns = xp.concat([jacobian, residuals[:, None, :]], axis=1)
    return linalg.triangularise(xp, columns, jacobian.shape[1])


def is_well_conditioned(xp: Backend, factor: Array, squared_lengths: Array) -> Array:
    pivots = xp.diagonal(factor[..., :-1])
    return xp.all(pivots * pivots > xp.eps**0.25 * squared_lengths, axis=-1)


def column_lengths(xp: Backend, factor: Array) -> Array:
    return xp.norm(factor[..., :-1].mT)


def predicted_gain(xp: Backend, point: Point, step: Array) -> Array:
    change = xp.matvec(point.extra[..., :-1], step)
    return -xp.dot(point.gradient, step) - 0.5 * xp.dot(change, change)


def _damped(xp: Backend, columns: Array, weights: Array) -> Array:
    """The triangular factor of (k, c, n) columns with diag(weights) under the first n."""
    k, count, n = columns.shape
    below = xp.concat([xp.diagonal_matrix(weights), xp.zeros((k, count - n, n))], axis=1)
    return linalg.triangularise(xp, xp.concat([columns, below], axis=-1), n)


def damped_step(
    xp: Backend, factor: Array, weights: Array, held: Array | None = None, target: Array = None
) -> Array:
    """The d that minimises |J d + r|^2 + |weights * d|^2, with d = target where held."""
    columns, right = factor[..., :-1].mT, factor[..., -1]
    if held is not None:
        right = right + xp.vecmat(target, columns)
        columns = xp.where(held[..., None], 0.0, columns)
    # A column of zeros gets a step of zero, whatever its weight.
    weights = xp.where(weights > xp.tiny**0.5, weights, 1.0)
    reduced = _damped(xp, xp.concat([columns, right[:, None, :]], axis=1), weights)
    step = -linalg.solve_triangular(xp, reduced[..., :-1], reduced[..., -1], lower=False)
    return step if held is None else xp.where(held, target, step)


def inverse_normal(xp: Backend, factor: Array, doubt: Array, fixed: Array | None) -> Array:
    """(J'J)^-1, infinite for the variables that J does not determine and zero for fixed ones.

    `doubt` is the error in each column of J. A variable is undetermined if damping of that size
    decides its variance. The others get what the pseudo-inverse would give them.
    """
    columns, lengths = factor[..., :-1].mT, column_lengths(xp, factor)
    unit = 1 / xp.maximum(xp.maximum(lengths, doubt), xp.tiny**0.5)
    columns, doubt = columns * unit[..., None], xp.maximum(doubt * unit, xp.eps)
    if fixed is not None:
        columns, doubt = xp.where(fixed[..., None], 0.0, columns), xp.where(fixed, 1.0, doubt)

    def inverse(weights: Array) -> Array:
        root = linalg.invert_upper(xp, _damped(xp, columns, weights))
        return xp.dot(root[:, :, None, :], root[:, None, :, :])

    light, heavy = inverse(doubt), inverse(2 * doubt)
    undetermined = xp.diagonal(light) > 1.5 * xp.diagonal(heavy)
    # Extrapolating to no damping removes its bias from the others.
    matrix = (light + (light - heavy) / 3) * xp.outer(unit, unit)
    matrix = xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, matrix)
    return matrix if fixed is None else xp.where(fixed[:, :, None] | fixed[:, None, :], 0.0, matrix)
