"""A function of the form that Lukšan's methods minimise exactly. His paper gives no example."""

import math

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Array
from ._problem import Problem, check_size, like


def conic(n: int = 5, *, k: float = -2, condition: float = 10, seed: int = 0) -> Problem:
    """Return a random F = (1 - k c'z + z'Gz / 2) (1 + c'z)^k, with z the offset from the solution.

    It is infinite where 1 + c'z is not positive. `|c|` is 0.3, the start is at distance 1, and G
    has eigenvalues spaced geometrically from 1 to `condition`.

    >>> problem = conic(3)
    >>> float(problem.fun(problem.solution)[0])
    1.0
    """
    check_size(n, 1)
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    curvature = (axes * np.geomspace(1, condition, n)) @ axes.T
    solution, tilt, offset = rng.normal(size=(3, n))
    tilt *= 0.3 / np.linalg.norm(tilt)

    def fun(x: Array) -> tuple[Array, Array]:
        xp, z, c = array_namespace(x), x - like(x, solution), like(x, tilt)
        level, slope = 1 + xp.sum(c * z, axis=-1, keepdims=True), z @ like(x, curvature)
        inside = ~(level <= 0)
        quadratic = 1 + xp.sum(z * (slope / 2 - k * c), axis=-1, keepdims=True)
        level = xp.where(inside, level, 1.0)
        gradient = level**k * (slope - k * c + k * quadratic / level * c)
        return xp.where(inside, quadratic * level**k, math.inf)[..., 0], gradient

    return Problem(f"Conic {n}", fun, solution + offset / np.linalg.norm(offset), solution, 1.0)
