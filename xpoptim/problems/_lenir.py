"""The problems of LeNir, "Variable storage conjugate gradient methods", section 4.1.

Misprints are corrected to the forms that reproduce the thesis's tables. Every minimum is zero.
"""

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Array
from ._problem import Problem, chained, check_size, interleaved, like

# Toint's constants, to which the thesis refers.
_CHAROS = np.r_[
    [1.25, 1.40, 2.40, 1.40, 1.75, 1.20, 2.25, 1.20, 1.00, 1.10, 1.50, 1.60, 1.25],
    [1.25, 1.20, 1.20, 1.40, 0.50, 0.50, 1.25, 1.80, 0.75, 1.25, 1.40, 1.60],
]


def extros(n: int = 10) -> Problem:
    """Return the extended Rosenbrock function, for even n.

    >>> extros(4).x0
    array([-1.2,  1. ,  1. ,  1. ])
    """
    check_size(n, 2, 2)

    def fun(x: Array) -> tuple[Array, Array]:
        odd = x[..., ::2]
        bend, gap = x[..., 1::2] - odd * odd, 1 - odd
        value = array_namespace(x).sum(100 * bend * bend + gap * gap, axis=-1)
        return value, interleaved(-400 * odd * bend - 2 * gap, 200 * bend)

    return Problem(f"EXTROS {n}", fun, np.r_[-1.2, np.ones(n - 1)], np.ones(n))


def tridia(n: int = 20) -> Problem:
    """Return a tridiagonal quadratic. Its Hessian is singular, so the solution is one of a line.

    >>> problem = tridia(20)
    >>> float(problem.fun(problem.x0)[0])
    190.0
    """
    check_size(n, 2)

    def fun(x: Array) -> tuple[Array, Array]:
        gap = 2 * x[..., 1:] - x[..., :-1]
        weighted = like(x, np.arange(1.0, n)) * gap
        return array_namespace(x).sum(weighted * gap, axis=-1), chained(-2 * weighted, 4 * weighted)

    return Problem(f"TRIDIA {n}", fun, -np.ones(n), np.zeros(n))


def nondia(n: int = 20) -> Problem:
    """Return a Rosenbrock function in which every variable is tied to the first.

    >>> problem = nondia(20)
    >>> float(problem.fun(problem.x0)[0])
    7676.0
    """
    check_size(n, 2)

    def fun(x: Array) -> tuple[Array, Array]:
        xp, rest = array_namespace(x), x[..., 1:]
        bend, gap = x[..., :1] - rest * rest, 1 - rest
        parts = [200 * xp.sum(bend, axis=-1, keepdims=True), -400 * rest * bend - 2 * gap]
        return xp.sum(100 * bend * bend + gap * gap, axis=-1), xp.concat(parts, axis=-1)

    return Problem(f"NONDIA {n}", fun, -np.ones(n), np.ones(n))


def mancin(n: int = 20) -> Problem:
    """Return Mancino's function.

    >>> problem = mancin(20)
    >>> round(float(problem.fun(problem.x0)[0]), 3)
    126435.946
    """
    check_size(n, 2)
    i = np.arange(1.0, n + 1)

    def residuals(x: Array) -> tuple[Array, Array]:
        """Return the residuals, and their derivatives without the 14 n on the diagonal."""
        xp, others = array_namespace(x), like(x, 1 - np.eye(n))
        v = xp.sqrt(x[..., None, :] ** 2 + like(x, i[:, None] / i))
        sin, cos = xp.sin(xp.log(v)), xp.cos(xp.log(v))
        wave = sin**5 + cos**5
        values = xp.sum(others * v * wave, axis=-1) + 14 * n * x + like(x, (i - n / 2) ** 3)
        return values, others * (wave + 5 * sin * cos * (sin**3 - cos**3)) * x[..., None, :] / v

    def fun(x: Array) -> tuple[Array, Array]:
        xp, (r, jacobian) = array_namespace(x), residuals(x)
        return xp.sum(r * r, axis=-1), 2 * (xp.sum(r[..., None] * jacobian, axis=-2) + 14 * n * r)

    x0 = -7 * n / (80 * n * n + 36 * n - 18) * residuals(np.zeros(n))[0]
    solution = x0
    for _ in range(50):  # the diagonal dominates, so this iteration contracts
        solution = solution - residuals(solution)[0] / (14 * n)
    return Problem(f"MANCIN {n}", fun, x0, solution)


def charos(n: int = 10) -> Problem:
    """Return Toint's chained Rosenbrock function, for n up to 25.

    >>> problem = charos(10)
    >>> round(float(problem.fun(problem.x0)[0]), 1)
    255.2
    """
    if not 2 <= n <= len(_CHAROS):
        raise ValueError(f"n must be from 2 to {len(_CHAROS)}, but got {n}")

    def fun(x: Array) -> tuple[Array, Array]:
        later = x[..., 1:]
        bend, gap = x[..., :-1] - later * later, 1 - later
        weighted = like(x, 4 * _CHAROS[1:n]) * bend
        value = array_namespace(x).sum(weighted * bend + gap * gap, axis=-1)
        return value, chained(2 * weighted, -4 * later * weighted - 2 * gap)

    return Problem(f"CHAROS {n}", fun, -np.ones(n), np.ones(n))


def powell(n: int = 60) -> Problem:
    """Return Powell's function with a singular minimum, for n a multiple of four.

    >>> powell(4).x0
    array([ 3., -1.,  0.,  3.])
    """
    check_size(n, 4, 4)

    def fun(x: Array) -> tuple[Array, Array]:
        first, second, third, fourth = (x[..., i::4] for i in range(4))
        a, b, c, d = first + 10 * second, third - fourth, second - 2 * third, first - fourth
        value = array_namespace(x).sum(a * a + 5 * b * b + c**4 + 10 * d**4, axis=-1)
        c, d = 4 * c**3, 40 * d**3
        return value, interleaved(2 * a + d, 20 * a + c, 10 * b - 2 * c, -10 * b - d)

    return Problem(f"POWELL {n}", fun, np.tile([3.0, -1.0, 0.0, 3.0], n // 4), np.zeros(n))


def oren(n: int = 50) -> Problem:
    """Return Oren's power function, whose Hessian is zero at the minimum.

    >>> problem = oren(50)
    >>> float(problem.fun(problem.x0)[0])
    1625625.0
    """
    check_size(n, 1)

    def fun(x: Array) -> tuple[Array, Array]:
        weighted = like(x, np.arange(1.0, n + 1)) * x
        total = array_namespace(x).sum(weighted * x, axis=-1, keepdims=True)
        return (total * total)[..., 0], 4 * total * weighted

    return Problem(f"OREN {n}", fun, np.ones(n), np.zeros(n))


def lenir_set() -> list[Problem]:
    """Return the thirteen problems of the thesis's tables.

    >>> [problem.name for problem in lenir_set()[:3]]
    ['EXTROS 10', 'EXTROS 20', 'TRIDIA 20']
    """
    sizes = {extros: (10, 20), tridia: (20, 30), nondia: (20, 30), mancin: (20,)}
    sizes |= {charos: (10, 25), powell: (60, 80), oren: (50, 75)}
    return [make(n) for make, chosen in sizes.items() for n in chosen]
