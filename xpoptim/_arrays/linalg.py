"""Stacks of small factorisations in which one bad member harms no other.

NumPy raises for the whole stack when one member is singular, and CuPy returns whatever the
failed routine left behind. So bad members are replaced before a call, and results are checked
after it.
"""

import numpy as np

from .backend import Array, Backend
from .precision import HALF_PRECISION


def _sanitised(xp: Backend, matrix: Array) -> tuple[Array, Array]:
    finite = xp.all(xp.isfinite(matrix), axis=(-2, -1))
    return xp.where(finite[..., None, None], matrix, xp.eye(matrix.shape[-1])), finite


def solve(xp: Backend, matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve matrix @ x = right, (..., n, c), and also return a mask of the members solved.

    The other members get zeros.
    """
    matrix, sound = _sanitised(xp, matrix)
    try:
        solution = xp.linalg.solve(matrix, right)
    except (np.linalg.LinAlgError, RuntimeError):  # PyTorch's is a RuntimeError
        sound = sound & (xp.linalg.slogdet(matrix)[0] != 0)
        matrix = xp.where(sound[..., None, None], matrix, xp.eye(matrix.shape[-1]))
        solution = xp.linalg.solve(matrix, right)
    error = xp.max(xp.abs(matrix @ solution - right), axis=(-2, -1))
    size = xp.max(xp.abs(matrix) @ xp.abs(solution), axis=(-2, -1))
    sound = sound & (error <= HALF_PRECISION(xp) * size) & xp.isfinite(size)
    return xp.where(sound[..., None, None], solution, 0.0), sound


def inverse(xp: Backend, matrix: Array) -> Array:
    """Return the inverses, with NaN for the members that have none."""
    inverses, sound = solve(xp, matrix, xp.broadcast_to(xp.eye(matrix.shape[-1]), matrix.shape))
    return xp.where(sound[..., None, None], inverses, np.nan)


def solve_definite(xp: Backend, matrix: Array, right: Array) -> Array:
    """Solve symmetric positive definite systems with right sides (k, n). A failure gets zeros."""
    if (by_backend := xp.algebra.solve_definite(xp, matrix, right)) is not None:
        return by_backend
    if not xp.eliminates:
        return solve(xp, matrix, right[..., None])[0][..., 0]
    eliminated = []
    for _ in range(right.shape[-1] - 1):
        column = matrix[:, 1:, 0] / matrix[:, :1, 0]
        eliminated.append((column, right[:, :1] / matrix[:, :1, 0]))
        right = right[:, 1:] - column * right[:, :1]
        matrix = matrix[:, 1:, 1:] - xp.outer(matrix[:, 1:, 0], column)
    solution = right / matrix[:, :, 0]
    for column, partial in reversed(eliminated):
        solution = xp.concat([partial - xp.dot(column, solution)[:, None], solution], axis=-1)
    sound = xp.isfinite(xp.largest(solution))
    return xp.where(sound[:, None], solution, 0.0)


def eigh(xp: Backend, matrix: Array) -> tuple[Array, Array, Array]:
    """Return ascending eigenvalues, eigenvectors as columns, and a mask of the members they fit.

    The other members get those of the identity.
    """
    matrix, sound = _sanitised(xp, matrix)
    values, vectors = xp.eigenpairs(matrix)
    error = xp.max(xp.abs(from_eigen(values, vectors) - matrix), axis=(-2, -1))
    sound = sound & (error <= HALF_PRECISION(xp) * xp.max(xp.abs(matrix), axis=(-2, -1)))
    values = xp.where(sound[..., None], values, 1.0)
    return values, xp.where(sound[..., None, None], vectors, xp.eye(matrix.shape[-1])), sound


def from_eigen(values: Array, vectors: Array) -> Array:
    return (vectors * values[..., None, :]) @ vectors.mT


def solve_triangular(xp: Backend, matrix: Array, right: Array, *, lower: bool) -> Array:
    """Solve matrix @ x = right, (k, n), by substitution."""
    n = right.shape[-1]
    solved = []
    for j in range(n) if lower else reversed(range(n)):
        unknown = right[:, 0 if lower else j] / matrix[:, j, j]
        solved.append(unknown)
        if lower and j + 1 < n:
            right = right[:, 1:] - unknown[:, None] * matrix[:, j + 1 :, j]
        elif not lower and j > 0:
            right = right[:, :j] - unknown[:, None] * matrix[:, :j, j]
    return xp.stack_columns(solved if lower else solved[::-1])


def givens(xp: Backend, keep: Array, remove: Array) -> tuple[Array, Array]:
    """Return (cos, sin), as columns, of the rotation that takes (keep, remove) to (length, 0)."""
    size = xp.abs(keep) + xp.abs(remove)  # so that the squares neither overflow nor vanish
    idle = xp.real_numbers(size == 0)
    size = size + idle
    keep, remove = keep / size + idle, remove / size
    length = xp.sqrt(keep * keep + remove * remove)
    return (keep / length)[:, None], (remove / length)[:, None]


def rotate(rotation: tuple[Array, Array], first: Array, second: Array) -> tuple[Array, Array]:
    cos, sin = rotation
    return cos * first + sin * second, cos * second - sin * first


def rotated_toward_first(xp: Backend, vectors: list[Array], weights: Array) -> list[Array]:
    """Rotate the vectors in pairs, last first, until the first is along their weighted sum."""
    vectors, carried = list(vectors), weights[:, -1]
    for i in reversed(range(weights.shape[-1] - 1)):
        cos, sin = givens(xp, weights[:, i], carried)
        carried = cos[:, 0] * weights[:, i] + sin[:, 0] * carried
        vectors[i], vectors[i + 1] = rotate((cos, sin), vectors[i], vectors[i + 1])
    return vectors


def without_subdiagonal(xp: Backend, rows: list[Array]) -> list[Array]:
    """Rotate the rows of an upper Hessenberg matrix to make it upper triangular."""
    rows, entries = list(rows), xp.arange(0, rows[0].shape[-1])
    for i in range(len(rows) - 1):
        rotation = givens(xp, rows[i][:, i], rows[i + 1][:, i])
        rows[i], below = rotate(rotation, rows[i], rows[i + 1])
        rows[i + 1] = xp.where(entries > i, below, 0.0)
    return rows


def cholesky(xp: Backend, matrix: Array) -> tuple[Array, Array]:
    """Return the lower factor of one matrix, and whether the factorisation succeeded."""
    matrix, sound = _sanitised(xp, matrix)
    try:
        lower = xp.linalg.cholesky(matrix)
    except (np.linalg.LinAlgError, RuntimeError):
        return matrix, xp.zeros_like(sound)
    error = xp.max(xp.abs(lower @ lower.mT - matrix))
    return lower, sound & (error <= HALF_PRECISION(xp) * xp.max(xp.abs(matrix)))
