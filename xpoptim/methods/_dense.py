"""What the methods that hold an n x n inverse Hessian share."""

import math
from dataclasses import dataclass, replace
from typing import Any

from .._arrays import Array, Backend, linalg, to_backend
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from ._base import Method


@dataclass(frozen=True, kw_only=True, eq=False)
class DenseMethod(Method):
    hess_inv0: Any = None
    keep_hess_inv: bool | None = None

    def _floats(self, n: int) -> int:
        return n * n

    def _inverse_hessian(self, rows: Rows, memory: Any) -> Array:
        return memory.matrix

    def _prepare(self, batch: Batch) -> Method:
        if self.hess_inv0 is None:
            return self
        matrix = square_matrices(batch, "hess_inv0", self.hess_inv0)
        return replace(self, hess_inv0=batch.per_problem("hess_inv0", matrix, 2))

    def _subspace(self, batch: Batch) -> PerProblem | None:
        given = self.hess_inv0
        projector = given and _range_projector(batch.xp, given.array)
        if projector is None:
            return batch.subspace
        if batch.box is not None:
            raise ValueError(
                "hess_inv0 is singular, which confines x to a plane, and that cannot be combined "
                "with bounds; pass the plane as constraints instead"
            )
        return given.holding(projector)

    def _given_matrix(self, rows: Rows) -> Array | None:
        if self.hess_inv0 is None:
            return None
        xp, matrix = rows.xp, rows.of(self.hess_inv0)
        # The warm start from a failed problem holds NaN.
        finite = xp.all(xp.isfinite(matrix), axis=(-2, -1), keepdims=True)
        return xp.own(xp.where(finite, matrix, xp.eye(rows.batch.n)))

    def _report(self, rows: Rows, memory: Any) -> dict[str, Array]:
        kept = "hess_inv" in self._blank_report(rows.batch)
        return {"hess_inv": self._inverse_hessian(rows, memory)} if kept else {}

    def _blank_report(self, batch: Batch) -> dict[str, tuple[int, ...]]:
        return {"hess_inv": (batch.n, batch.n)} if keeps_matrix(self.keep_hess_inv, batch) else {}


def keeps_matrix(option: bool | None, batch: Batch) -> bool:
    return batch.is_alone if option is None else option


def square_matrices(batch: Batch, name: str, value: Any) -> Array:
    matrix = to_backend(batch.xp, name, value)
    if tuple(matrix.shape[-2:]) != (batch.n, batch.n):
        raise ValueError(
            f"{name} has shape {tuple(matrix.shape)}, but expected {(batch.n, batch.n)}, or the "
            "batch's axes before that"
        )
    return matrix


def _range_projector(xp: Backend, matrix: Array) -> Array | None:
    """Return the projector onto the range of each matrix, or `None` if all are nonsingular.

    Steps from a singular matrix stay in its range (Pearson, section 5), so the engine's own
    tests and steps must too. A unit diagonal makes the rank independent of the units.
    """
    n = matrix.shape[-1]
    if math.prod(matrix.shape) == 0:
        return None
    scale = xp.sqrt(xp.abs(xp.diagonal(matrix)))
    scale = xp.where(scale > 0, scale, 1.0)
    values, vectors, _ = linalg.eigh(xp, 0.5 * (matrix + matrix.mT) / xp.outer(scale, scale))
    null = xp.abs(values) <= 4 * n * xp.eps
    if not bool(xp.any(null)):
        return None
    removed = linalg.from_eigen(xp.real_numbers(null), vectors)
    return xp.eye(n) - removed * xp.outer(scale, 1 / scale)


def packed_symmetric(xp: Backend, matrix: Array) -> Array:
    return xp.packed(xp.own(0.5 * (matrix + matrix.mT)))


def matrix_root(xp: Backend, matrix: Array, power: float) -> Array:
    """Return F such that F F' is `matrix` to twice the power."""
    values, vectors, _ = linalg.eigh(xp, 0.5 * (matrix + matrix.mT))
    values = xp.maximum(xp.abs(values), xp.eps * xp.largest(values)[:, None])
    return xp.own(vectors * values[:, None, :] ** power)
