"""Products over a few variables, summed strictly from left to right.

NumPy and the tracer share these, so a problem rounds alike alone, in a batch, and compiled.
"""

from .backend import Array, Backend


class NarrowBackend(Backend):
    eliminates = True

    def sum_of_products(self, a: Array, b: Array) -> Array:
        raise NotImplementedError

    def dot(self, a: Array, b: Array) -> Array:
        return self.sum_of_products(a, b)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return self.sum_of_products(matrix, vector[..., None, :])

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        return self.sum_of_products(matrix.mT, vector[..., None, :])
