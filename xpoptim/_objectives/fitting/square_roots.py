"""Square roots of a covariance, in which errors keep their digits.

For a line against dates, the variance of a + b t is the small difference of huge entries of the
covariance. With root root' = cov it is a sum of squares. So a result keeps an upper triangular
root, packed, and whatever transforms its covariance transforms that root.
"""

import math
from itertools import accumulate

from ..._arrays import Array, Backend, EpsPower

_SAME_COVARIANCE = 0.02  # in the correlations; a fit's root has the bias of its damping
# Of a parameter's variance, that is left if later ones are held. Less costs `cov` half its digits.
_OWN_SHARE = EpsPower(0.5, 100)


def root_of(xp: Backend, cov: Array, packed: Array) -> Array:
    """Return a triangular root of the finite part of `cov`.

    That is the `packed` one, scaled to it; unless there is none, or `cov` has been changed since.
    """
    is_known = xp.isfinite(xp.diagonal(cov))
    cov = xp.where(is_known[:, :, None] & is_known[:, None, :], cov, 0.0)
    (k, n, _), spread = cov.shape, xp.sqrt(xp.diagonal(cov))
    columns, rest = [], cov
    for j in range(n):  # Cholesky's, without the pivots that are only rounding
        pivot = rest[:, j, j : j + 1]
        is_real = pivot > xp.eps * cov[:, j, j : j + 1]
        columns.append(xp.where(is_real & (spread > 0), rest[..., j] / xp.sqrt(pivot), 0.0))
        rest = rest - xp.outer(columns[-1], columns[-1])
    afresh = xp.stack(columns, axis=-1)
    if packed is None or math.prod(packed.shape) != k * n * (n + 1) // 2:
        return afresh
    root = unpacked(xp, xp.reshape(xp.convert(packed), (k, n * (n + 1) // 2)), spread > 0)
    root = root * xp.max(xp.ratio(spread, xp.norm(root)), axis=-1)[:, None, None]
    agrees = xp.abs(root @ root.mT - cov) <= _SAME_COVARIANCE * xp.outer(spread, spread)
    return xp.where(xp.all(agrees, axis=(-2, -1))[:, None, None], root, afresh)


def adds_digits(xp: Backend, packed: Array) -> Array:
    """Mark the packed roots in which a parameter nearly follows others, so that `cov` cancels."""
    n, squares, marks = math.isqrt(2 * packed.shape[1]), xp.own(packed) ** 2, []
    for first, length in zip(accumulate(range(n, 1, -1), initial=0), range(n, 0, -1), strict=True):
        row = squares[:, first : first + length]
        marks.append(~(row[:, 0] >= _OWN_SHARE(xp) * xp.sum(row, axis=-1)))
    return xp.any(xp.stack_columns(marks), axis=-1)


def unpacked(xp: Backend, packed: Array, moves: Array) -> Array:
    """Return a packed root as a matrix, with zeros for the variables that `moves` leaves out."""
    return xp.where(moves[..., None], xp.from_upper_triangle(packed), 0.0)


def repacked(xp: Backend, root: Array) -> Array:
    """Return the packed triangular root that is equivalent to any other, (k, n, columns)."""
    # With the rows reversed, the factor R of their QR gives a lower triangular root, R'.
    lengths = xp.norm(root)[..., None]
    factor = xp.algebra.triangularise(xp, xp.flip(xp.ratio(root, lengths), axis=1), root.shape[1])
    return xp.upper_triangle(xp.flip(factor.mT, axis=(1, 2)) * lengths)
