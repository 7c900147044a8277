"""The factor of a dense Jacobian.

Working from R rather than J'J keeps the digits that ill-conditioned normal equations would lose.
"""

import math
from functools import partial
from typing import NamedTuple, Self

from ...._arrays import Array, Backend, EpsPower, linalg

# Cholesky's pivots are differences of squares: one of this relative size has lost a quarter of
# its digits.
_LEAST_PIVOT = EpsPower(0.25)


class DenseFactor(NamedTuple):
    """A `Factor`."""

    matrix: Array  # [R, Q'r], (k, n, n + 1)

    @classmethod
    def blank(cls, xp: Backend, k: int, n: int) -> Self:
        return cls(xp.zeros((k, n, n + 1)))

    def lengths(self, xp: Backend) -> Array:
        return xp.norm(self.matrix[..., :-1].mT)

    def pivots(self, xp: Backend) -> Array:
        return xp.abs(xp.diagonal(self.matrix[..., :-1]))

    def removable(self) -> Array:
        return self.matrix[..., -1]

    def gradient(self, xp: Backend) -> Array:
        return xp.vecmat(self.matrix[..., -1], self.matrix[..., :-1])

    def rotated(self, xp: Backend, step: Array) -> Array:
        return xp.matvec(self.matrix[..., :-1], step)

    def terms(self, xp: Backend, x: Array) -> Array:
        return xp.matvec(xp.abs(self.matrix[..., :-1]), xp.abs(x))

    def gain(self, xp: Backend, gradient: Array, step: Array) -> Array:
        change = self.rotated(xp, step)
        return -xp.dot(gradient, step) - 0.5 * xp.dot(change, change)

    def step(self, xp: Backend, weights: Array, held: Array = None, target: Array = None) -> Array:
        columns, right = self.matrix[..., :-1].mT, self.matrix[..., -1]
        if held is not None:
            right = right + xp.vecmat(target, columns)
            columns = xp.where(held[..., None], 0.0, columns)
        # A column of zeros gets a step of zero, if its weight's square does not underflow.
        weights = xp.where(weights > 2 * xp.tiny**0.5, weights, 2 * xp.tiny**0.5)
        reduced = _damped(xp, xp.concat([columns, right[:, None, :]], axis=1), weights)
        step = DenseFactor(reduced).undamped_step(xp)
        return step if held is None else xp.where(held, target, step)

    def undamped_step(self, xp: Backend) -> Array:
        return -linalg.solve_triangular(
            xp, self.matrix[..., :-1], self.matrix[..., -1], lower=False
        )

    def inverse(self, xp: Backend, errors: Array, fixed: Array | None) -> tuple[Array, Array]:
        """A variable is undetermined if damping of the size of the errors decides its variance.

        The others get what the pseudo-inverse would give them.
        """
        unit = 1 / xp.maximum(xp.maximum(self.lengths(xp), errors), xp.tiny**0.5)
        columns, errors = (
            self.matrix[..., :-1].mT * unit[..., None],
            xp.maximum(errors * unit, xp.eps),
        )
        if fixed is not None:
            columns, errors = xp.where(fixed[..., None], 0.0, columns), xp.where(fixed, 1.0, errors)

        roots = [linalg.invert_upper(xp, _damped(xp, columns, w)) for w in (errors, 2 * errors)]
        light, heavy = (xp.dot(root[:, :, None, :], root[:, None, :, :]) for root in roots)
        undetermined = xp.diagonal(light) > 1.5 * xp.diagonal(heavy)
        # The bias from damping is of second order, so (4 light - heavy) / 3 is free of it.
        matrix = (light + (light - heavy) / 3) * xp.outer(unit, unit)
        matrix = xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, matrix)
        if fixed is not None:
            matrix = xp.where(fixed[:, :, None] | fixed[:, None, :], 0.0, matrix)
        return matrix, xp.upper_triangle(roots[0] * unit[..., None])

    def null_direction(self, xp: Backend, dependent: Array, moves: Array) -> Array:
        unit = self.matrix[..., :-1] * xp.ratio(1.0, self.lengths(xp))[:, None, :]
        system = xp.where(dependent[..., None], xp.eye(unit.shape[1]), unit)
        return linalg.solve_triangular(xp, system, xp.where(dependent, moves, 0.0), lower=False)

    def is_well_conditioned(self, xp: Backend) -> Array:
        lengths = self.lengths(xp)
        return _is_well_conditioned(xp, self.matrix, lengths * lengths)

    def without_pivots(self, xp: Backend, dropped: Array) -> Self:
        n = dropped.shape[1]
        return type(self)(
            xp.where(dropped[..., None] & (xp.eye(n + 1)[:n, :] > 0), 0.0, self.matrix)
        )


def factorise(xp: Backend, residuals: Array, jacobian: Array) -> DenseFactor:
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
    sound = _is_well_conditioned(xp, factor, squares)
    unused = xp.all(squares == 0, axis=-1)  # as at a rejected trial
    factor = DenseFactor(xp.where(unused[:, None, None], 0.0, factor))
    careful, inputs = partial(orthogonalised, xp), (residuals, jacobian)
    return xp.on_rows(~sound & ~unused, careful, inputs, factor, only=xp.skips_rows)


def orthogonalised(xp: Backend, residuals: Array, jacobian: Array) -> DenseFactor:
    """As `factorise`, by orthogonalising alone."""
    columns = xp.concat([jacobian, residuals[:, None, :]], axis=1)
    return DenseFactor(linalg.triangularise(xp, columns, jacobian.shape[1]))


def _is_well_conditioned(xp: Backend, matrix: Array, squared_lengths: Array) -> Array:
    pivots = xp.diagonal(matrix[..., :-1])
    return xp.all(pivots * pivots > _LEAST_PIVOT(xp) * squared_lengths, axis=-1)


def _damped(xp: Backend, columns: Array, weights: Array) -> Array:
    """The triangular factor of (k, c, n) columns with diag(weights) under the first n."""
    k, count, n = columns.shape
    below = xp.concat([xp.diagonal_matrix(weights), xp.zeros((k, count - n, n))], axis=1)
    return linalg.triangularise(xp, xp.concat([columns, below], axis=-1), n)
