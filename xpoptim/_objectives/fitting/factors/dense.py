"""The factor of a dense Jacobian.

Working from R rather than J'J keeps the digits that ill-conditioned normal equations would lose.
"""

import math
from functools import partial
from typing import NamedTuple, Self

from ...._arrays import Array, Backend, EpsPower, one_pass

# Cholesky's pivots are differences of squares: one of this relative size has lost a quarter of
# its digits.
_LEAST_PIVOT = EpsPower(0.25)


class DenseFactor(NamedTuple):
    """A `Factor` that holds R as a full triangle."""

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
        upper = self.matrix
        if held is not None:
            right = upper[..., -1] + xp.vecmat(target, upper[..., :-1].mT)
            upper = xp.concat(
                [xp.where(held[:, None, :], 0.0, upper[..., :-1]), right[..., None]], axis=-1
            )
        step = xp.subroutine("damped step", partial(_damped_step, xp), upper, weights)
        return step if held is None else xp.where(held, target, step)

    def undamped_step(self, xp: Backend) -> Array:
        return -xp.algebra.substitute(xp, self.matrix)

    def inverse(self, xp: Backend, errors: Array, fixed: Array | None) -> tuple[Array, Array]:
        """Return (J'J)^-1 and its root, as `Factor.inverse` describes.

        A variable is undetermined if damping of the size of the errors decides its variance. The
        others get what the pseudo-inverse would give them.
        """
        unit = 1 / xp.maximum(xp.maximum(self.lengths(xp), errors), xp.tiny**0.5)
        upper, errors = self.matrix[..., :-1] * unit[:, None, :], xp.maximum(errors * unit, xp.eps)
        if fixed is not None:
            upper, errors = xp.where(fixed[:, None, :], 0.0, upper), xp.where(fixed, 1.0, errors)
        (root, light), (_, heavy) = (
            xp.subroutine("damped inverse", partial(_damped_inverse, xp), upper, weights)
            for weights in (errors, 2 * errors)
        )
        undetermined = xp.diagonal(light) > 1.5 * xp.diagonal(heavy)
        # The bias from damping is of second order, so (4 light - heavy) / 3 is free of it.
        matrix = (light + (light - heavy) / 3) * xp.outer(unit, unit)
        matrix = xp.where(undetermined[:, :, None] | undetermined[:, None, :], math.inf, matrix)
        if fixed is not None:
            matrix = xp.where(fixed[:, :, None] | fixed[:, None, :], 0.0, matrix)
        return matrix, xp.upper_triangle(root * unit[..., None])

    def null_direction(self, xp: Backend, dependent: Array, moves: Array) -> Array:
        unit = self.matrix[..., :-1] * xp.ratio(1.0, self.lengths(xp))[:, None, :]
        system = xp.where(dependent[..., None], xp.eye(unit.shape[1]), unit)
        return xp.algebra.substitute(
            xp, xp.concat([system, xp.where(dependent, moves, 0.0)[..., None]], axis=-1)
        )

    def is_well_conditioned(self, xp: Backend) -> Array:
        lengths, pivots = self.lengths(xp), self.pivots(xp)
        return xp.all(pivots * pivots > _LEAST_PIVOT(xp) * (lengths * lengths), axis=-1)

    def without_pivots(self, xp: Backend, dropped: Array) -> Self:
        n = dropped.shape[1]
        return type(self)(
            xp.where(dropped[..., None] & (xp.eye(n + 1)[:n, :] > 0), 0.0, self.matrix)
        )


def factorise(xp: Backend, residuals: Array, jacobian: Array) -> DenseFactor:
    """Return the factor of residuals, (k, m), and their Jacobian, (k, n, m).

    Cholesky's factor of J'J takes one pass over J where orthogonalising takes 2 n. It is kept
    where the columns are so far from dependent that it has most of its digits.
    """
    factor, sound = from_products(xp, products_of(xp, residuals, jacobian))
    careful, inputs = partial(orthogonalised, xp), (residuals, jacobian)
    return xp.on_rows(~sound, careful, inputs, factor, only=xp.skips_rows)


def products_of(xp: Backend, residuals: Array, jacobian: Array) -> Array:
    """Return [J'J, J'r]."""
    right = xp.cross_products(jacobian, residuals[:, None, :])
    return xp.own(xp.concat([xp.cross_products(jacobian, jacobian), right], axis=-1))


@one_pass
def from_products(xp: Backend, products: Array) -> tuple[DenseFactor, Array]:
    """Factorise the upper triangle of [J'J, J'r], and say whether that has left enough digits."""
    squares = xp.diagonal(products[..., :-1])
    factor = DenseFactor(xp.algebra.cholesky_rows(xp, products))
    pivots = factor.pivots(xp)
    return factor, xp.all((pivots * pivots > _LEAST_PIVOT(xp) * squares) | (squares == 0), axis=-1)


def orthogonalised(xp: Backend, residuals: Array, jacobian: Array) -> DenseFactor:
    """Return what `factorise` does, by orthogonalising alone."""
    columns = xp.concat([jacobian, residuals[:, None, :]], axis=1)
    return DenseFactor(xp.algebra.triangularise(xp, columns, jacobian.shape[1]))


def _damped_step(xp: Backend, upper: Array, weights: Array) -> Array:
    # A column of zeros gets a step of zero, if its weight's square does not underflow.
    weights = xp.where(weights > 2 * xp.tiny**0.5, weights, 2 * xp.tiny**0.5)
    return -xp.algebra.substitute(xp, xp.algebra.damped(xp, xp.triangular(upper), weights))


def _damped_inverse(xp: Backend, upper: Array, weights: Array) -> tuple[Array, Array]:
    """Return a root of (R'R + diag(weights)^2)^-1, and that inverse itself."""
    root = xp.algebra.invert_upper(xp, xp.algebra.damped(xp, xp.triangular(upper), weights))
    return root, xp.algebra.times_transpose(xp, root)
