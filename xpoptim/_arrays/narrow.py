"""Products over a few variables, summed strictly from left to right.

NumPy and the tracer share these, so a problem rounds alike alone, in a batch, and compiled.
"""

import math
from functools import cache

import numpy as np

from .backend import Array, Backend


@cache
def _triangle(n: int) -> tuple[Array, Array, Array]:
    """Return the rows and columns of a lower triangle, and each matrix entry's place among them."""
    rows, columns = np.tril_indices(n)
    place = np.empty((n, n), int)
    place[rows, columns] = place[columns, rows] = np.arange(len(rows))
    return rows, columns, place


class NarrowBackend(Backend):
    eliminates = True

    def sum_of_products(self, a: Array, b: Array) -> Array:
        raise NotImplementedError

    def picked(self, array: Array, *places: Array) -> Array:
        """Take the same entries from each problem's vector or matrix."""
        return array[:, *places]

    def packed(self, matrix: Array) -> Array:
        rows, columns, _ = _triangle(matrix.shape[-1])
        return self.picked(matrix, rows, columns)

    def unpacked(self, packed: Array) -> Array:
        return self.picked(packed, _triangle(math.isqrt(2 * packed.shape[-1]))[2])

    def add_squares(self, matrix: Array, scale: Array, plus: Array, minus: Array) -> Array:
        rows, columns, _ = _triangle(plus.shape[-1])
        plus, minus = (self.picked(v, rows) * self.picked(v, columns) for v in (plus, minus))
        return scale[:, None] * matrix + (plus - minus)

    # Tracing fuses the two, so no subclass's shortcut is wanted.
    add_squares_and_apply = Backend.add_squares_and_apply

    def dot(self, a: Array, b: Array) -> Array:
        return self.sum_of_products(a, b)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return self.sum_of_products(matrix, vector[..., None, :])

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        return self.sum_of_products(matrix.mT, vector[..., None, :])

    def product(self, a: Array, b: Array) -> Array:
        return self.sum_of_products(a[..., :, None, :], b.mT[..., None, :, :])
