"""From some linear problems to the fields of their answers, on arrays or in a kernel."""

import math
from typing import NamedTuple

from .._arrays import Array, Backend, bounded_squares
from .._engine.status import Status


class LinearInputs(NamedTuple):
    """The arrays of the problems, each with a row for each of them or one for all."""

    matrix: Array  # A, (k, m, n)
    b: Array
    lower: Array
    upper: Array
    # Of a common A: orthonormal rows U that span its columns, (1, r, m), and (U A)', (1, n, r).
    rotation: Array = None
    columns: Array = None
    inverse: Array = None  # of that, if it is small and far from singular


def linear_fields(xp: Backend, given: LinearInputs, slots: int, maxiter: Array) -> dict[str, Array]:
    """Solve the problems. One that needs more free variables than `slots` is left UNFINISHED."""
    matrix, b, lower, upper = given[:4]
    columns, reduced = matrix.mT, b
    if given.rotation is not None:
        columns, reduced = given.columns, xp.matvec(given.rotation, b)
    lengths, size = xp.norm(columns), xp.norm(b)
    problem = bounded_squares.BoundedSquares(
        columns, lengths, reduced, size, lower, upper, given.inverse
    )
    last = bounded_squares.solve(xp, problem, slots, maxiter)
    x, gradient = last.x, -xp.matvec(columns, last.residual)
    residuals = xp.stored(xp.matvec(matrix, x) - b)
    cost, is_low, is_high = 0.5 * xp.dot(residuals, residuals), x <= lower, x >= upper

    # A length whose square has underflowed would pass for a column of zeros, or for a perfect fit.
    faint = xp.tiny**0.5 / xp.eps
    is_lost = xp.any((lengths < faint) & (xp.sum(xp.abs(columns), axis=-1) > 0), axis=-1)
    is_lost = is_lost | ((size < faint) & (xp.sum(xp.abs(reduced), axis=-1) > 0))
    status = 0 * last.pivots + Status.CONVERGED.value
    for mask, code in (
        (is_lost | last.is_doubtful, Status.STALLED),
        (last.going, Status.MAXITER),
        (last.lacks_room, Status.UNFINISHED),
        (~(cost + size + xp.sum(lengths, axis=-1) < math.inf), Status.NONFINITE),
    ):
        status = xp.where(mask, code.value, status)
    is_blocked = (is_low & (gradient >= 0)) | (is_high & (gradient <= 0))
    return {
        "x": xp.where((status == Status.NONFINITE.value)[:, None], math.nan, x),
        "fun": residuals,
        "cost": cost,
        "grad": gradient,
        "optimality": xp.largest(xp.where(is_blocked, 0.0, gradient)),
        "active_mask": xp.integers(is_high & ~is_low) - xp.integers(is_low),
        "nit": last.pivots,
        "status": status,
    }
