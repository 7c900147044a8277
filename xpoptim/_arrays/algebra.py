"""Work on stacks of small triangular factors, which each back end may do in its own way."""

from typing import Any, TypeAlias

import numpy as np

Array: TypeAlias = Any
Backend: TypeAlias = Any  # which holds one of these


class Algebra:
    """Does the work by arithmetic on the whole stack. A factor is (k, n, c), with c >= n."""

    def cholesky_rows(self, xp: Backend, gram: Array) -> Array:
        """Return the first n rows of R, from those of R'R. A zero column gives a zero row."""
        (k, n, _), rows, empty = gram.shape, [], xp.diagonal(gram[..., : gram.shape[1]]) == 0
        for i in range(n):
            row = xp.where(empty[:, i : i + 1], 0.0, gram[:, 0, :] / xp.sqrt(gram[:, 0, :1]))
            rows.append(xp.concat([xp.zeros((k, i)), row], axis=-1))
            if i + 1 < n:
                gram = gram[:, 1:, 1:] - xp.outer(row[:, 1 : n - i], row[:, 1:])
        return xp.stack_rows(rows)

    def triangularise(self, xp: Backend, columns: Array, count: int) -> Array:
        """Return the first `count` rows of R in the QR factorisation of c columns, (k, c, m).

        Modified Gram-Schmidt: its R, and the Q'b of a right side appended as a last column, are as
        accurate as Householder's (Björck, "Solving linear least squares problems by Gram-Schmidt
        orthogonalization"). A column that is zero gives a row of zeros.
        """
        rows, columns = [], xp.stored(columns)
        for i in range(count):
            products = xp.dot(columns, columns[:, :1, :])
            shares = products / xp.maximum(products[:, :1], xp.tiny)
            rows.append(
                xp.concat(
                    [xp.zeros((columns.shape[0], i)), shares * xp.sqrt(products[:, :1])], axis=-1
                )
            )
            if i + 1 < count:
                columns = columns[:, 1:, :] - shares[:, 1:, None] * columns[:, :1, :]
        return xp.stack_rows(rows)

    def damped(self, xp: Backend, upper: Array, weights: Array) -> Array:
        """Return the triangular factor of `upper` with diag(weights) stacked beneath it."""
        k, n, c = upper.shape
        below = xp.concat([xp.diagonal_matrix(weights), xp.zeros((k, c - n, n))], axis=1)
        return self.triangularise(xp, xp.concat([upper.mT, below], axis=-1), n)

    def substitute(self, xp: Backend, system: Array) -> Array:
        """Solve an upper triangular system, whose right side is its last column."""
        right, solved = system[..., -1], []
        for j in reversed(range(system.shape[1])):
            solved.append(right[:, j] / system[:, j, j])
            if j:
                right = right[:, :j] - solved[-1][:, None] * system[:, :j, j]
        return xp.stack_columns(solved[::-1])

    def invert_upper(self, xp: Backend, matrix: Array) -> Array:
        """Invert an upper triangular matrix, a row at a time from the last."""
        n = matrix.shape[-1]
        identity = xp.eye(n)
        rows = (identity[n - 1, :] / matrix[:, n - 1, n - 1 :])[:, None, :]
        for i in reversed(range(n - 1)):
            row = (identity[i, :] - xp.vecmat(matrix[:, i, i + 1 :], rows)) / matrix[
                :, i, i : i + 1
            ]
            rows = xp.concat([row[:, None, :], rows], axis=1)
        return rows

    def times_transpose(self, xp: Backend, root: Array) -> Array:
        return xp.dot(root[:, :, None, :], root[:, None, :, :])

    def solve_definite(self, xp: Backend, matrix: Array, right: Array) -> Array | None:
        """Solve symmetric positive definite systems, or return `None` to leave that to `linalg`."""
        return None


class LapackAlgebra(Algebra):
    """Does the work by LAPACK, for NumPy matrices large enough to repay a call for each.

    One member that is singular or not finite must not fail the stack, so it is done apart.
    """

    def cholesky_rows(self, xp: Backend, gram: Array) -> Array:
        n = gram.shape[1]
        square, factor = gram[..., :n].copy(), np.full(gram.shape, np.nan, gram.dtype)
        diagonal = np.einsum("kii->ki", square)
        empty = diagonal == 0
        diagonal[empty] = 1
        for member, matrix in zip(factor, square, strict=True):
            try:
                member[:, :n] = np.linalg.cholesky(matrix, upper=True)
            except np.linalg.LinAlgError:
                continue
        for j in range(n, gram.shape[2]):  # R'z = b is an upper system when read backwards
            system = np.concatenate(
                [factor[..., :n].mT[:, ::-1, ::-1], gram[:, ::-1, j : j + 1]], -1
            )
            factor[..., j] = self.substitute(xp, system)[:, ::-1]
        factor[empty] = 0
        return factor

    def triangularise(self, xp: Backend, columns: Array, count: int) -> Array:
        """Factorise by Householder's method beneath zero rows, which is modified Gram-Schmidt."""
        k, c, _ = columns.shape
        return self._reflected(np.zeros((k, count, c), columns.dtype), columns.mT)

    def damped(self, xp: Backend, upper: Array, weights: Array) -> Array:
        _, n, c = upper.shape
        return self._reflected(weights[..., None] * np.eye(n, c, dtype=upper.dtype), upper)

    def _reflected(self, top: Array, rows: Array) -> Array:
        whole: Array = np.linalg.qr(np.concatenate([top, rows], axis=1), "r")
        factor = whole[:, : top.shape[1]]
        return (
            factor * np.where(factor.diagonal(0, 1, 2) < 0, -1, 1).astype(factor.dtype)[..., None]
        )

    def substitute(self, xp: Backend, system: Array) -> Array:
        x = np.zeros(system.shape[:2], system.dtype)
        for j in reversed(range(x.shape[1])):
            row = system[:, j]
            x[:, j] = (row[:, -1] - np.vecdot(row[:, j + 1 : -1], x[:, j + 1 :])) / row[:, j]
        return x

    def invert_upper(self, xp: Backend, matrix: Array) -> Array:
        sound = np.isfinite(matrix).all(axis=(1, 2)) & matrix.diagonal(0, 1, 2).all(axis=1)
        inverse = np.full(matrix.shape, np.nan, matrix.dtype)
        inverse[sound] = np.linalg.inv(matrix[sound])
        return inverse

    def times_transpose(self, xp: Backend, root: Array) -> Array:
        return root @ root.mT
