"""Linear algebra on a fit's `factor`: [R, Q'r], (k, n, n + 1), for the Jacobian Q R.

Working from R rather than J'J keeps the digits that ill-conditioned normal equations would lose.
"""

from functools import partial

from ..._arrays import Array, Backend, EpsPower, linalg
from ..objective import Point

# Cholesky's pivots are differences of squares: one of this relative size has lost a quarter of
# its digits.
_LEAST_PIVOT = EpsPower(0.25)
_FORWARD_ERROR = EpsPower(0.5, 10)  # of a column, relative to its length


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
    factor = xp.stack_rows(rows)
    sound = is_well_conditioned(xp, factor, squares)
    unused = xp.all(squares == 0, axis=-1)  # as at a rejected trial
    factor = xp.where(unused[:, None, None], 0.0, factor)
    careful, inputs = partial(orthogonalised, xp), (residuals, jacobian)
    return xp.on_rows(~sound & ~unused, careful, inputs, factor, only=xp.skips_rows)


def orthogonalised(xp: Backend, residuals: Array, jacobian: Array) -> Array:
    """As `factorise`, by orthogonalising alone."""
    columns = xp.concat([jacobian, residuals[:, None, :]], axis=1)
    return linalg.triangularise(xp, columns, jacobian.shape[1])


def denoised(xp: Backend, factor: Array, forward: Array) -> Array:
    """Without the pivots that are only the error of `forward` differences.

    Steps along such a direction would throw redundant parameters far away, for no gain.
    """
    noisy = xp.abs(xp.diagonal(factor[..., :-1])) < _FORWARD_ERROR(xp) * column_lengths(xp, factor)
    noisy, n = noisy & forward[:, None], factor.shape[1]
    if xp.surely_none(noisy):
        return factor
    return xp.where(noisy[..., None] & (xp.eye(n + 1)[:n, :] > 0), 0.0, factor)


def is_well_conditioned(xp: Backend, factor: Array, squared_lengths: Array) -> Array:
    pivots = xp.diagonal(factor[..., :-1])
    return xp.all(pivots * pivots > _LEAST_PIVOT(xp) * squared_lengths, axis=-1)


def column_lengths(xp: Backend, factor: Array) -> Array:
    return xp.norm(factor[..., :-1].mT)


def predicted_gain(xp: Backend, point: Point, step: Array) -> Array:
    change = xp.matvec(point.factor[..., :-1], step)
    return -xp.dot(point.gradient, step) - 0.5 * xp.dot(change, change)


def damped_factor(xp: Backend, columns: Array, weights: Array) -> Array:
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
    # A column of zeros gets a step of zero, if its weight's square does not underflow.
    weights = xp.where(weights > 2 * xp.tiny**0.5, weights, 2 * xp.tiny**0.5)
    reduced = damped_factor(xp, xp.concat([columns, right[:, None, :]], axis=1), weights)
    step = -linalg.solve_triangular(xp, reduced[..., :-1], reduced[..., -1], lower=False)
    return step if held is None else xp.where(held, target, step)
