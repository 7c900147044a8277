"""The problems of Pearson, "Variable metric methods of minimisation", section 6.

The paper describes its problems 3 to 5 without their data. These are numbers 86, 117 and 108 of
Hock and Schittkowski, "Test examples for nonlinear programming codes", which fit its description;
the starts of 3 and 5 are chosen to be strictly feasible.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Array
from ._lenir import extros
from ._problem import Problem, like

# The data of the Shell problems, under the letters that Hock and Schittkowski give them.
_E = np.array([-15.0, -27, -36, -18, -12])
_D = np.array([4.0, 8, 10, 6, 2])
_B = np.array([-40, -2, -0.25, -4, -4, -1, -40, -60, 5, 1])
_C = np.array(
    [
        [30.0, -20, -10, 32, -10],
        [-20, 39, -6, -31, 32],
        [-10, -6, 10, -6, -10],
        [32, -31, -6, 39, -20],
        [-10, 32, -10, -20, 30],
    ]
)
_A = np.array(
    [
        [-16, 2, 0, 1, 0],
        [0, -2, 0, 0.4, 2],
        [-3.5, 0, 2, 0, 0],
        [0, -2, 0, -4, -1],
        [0, -9, -2, 1, -2.8],
        [2, 0, -4, 0, 0],
        [-1, -1, -1, -1, -1],
        [-1, -2, -3, -2, -1],
        [1, 2, 3, 4, 5],
        [1, 1, 1, 1, 1],
    ]
)
_SHELL_SOLUTION = np.array([0.3, 0.333468, 0.4, 0.428310, 0.223965])
_SHELL_MINIMUM = -32.348679


def rosenbrock() -> Problem:
    """Return problem 1: Rosenbrock's valley.

    >>> rosenbrock().x0
    array([-1.2,  1. ])
    """
    return replace(extros(2), name="Rosenbrock")


def wood() -> Problem:
    """Return problem 2: Wood's function, which has a stationary point that is not a minimum.

    >>> wood().x0
    array([-3., -1., -3., -1.])
    """

    def fun(x: Array) -> tuple[Array, Array]:
        """Return the value and the gradient."""
        a, b, c, d = (x[..., i] for i in range(4))
        first, second, u, v = b - a * a, d - c * c, b - 1, d - 1
        value = 100 * first**2 + (1 - a) ** 2 + 90 * second**2 + (1 - c) ** 2
        gradient = [
            -400 * a * first - 2 * (1 - a),
            200 * first + 20.2 * u + 19.8 * v,
            -360 * c * second - 2 * (1 - c),
            180 * second + 20.2 * v + 19.8 * u,
        ]
        value = value + 10.1 * (u * u + v * v) + 19.8 * u * v
        return value, array_namespace(x).stack(gradient, axis=-1)

    return Problem("Wood", fun, np.array([-3.0, -1, -3, -1]), np.ones(4))


def _cubic(linear: Array, square: Array, cube: Array) -> Callable[[Array], tuple[Array, Array]]:
    def fun(x: Array) -> tuple[Array, Array]:
        e, sx, dx2 = like(x, linear), x @ like(x, square), like(x, cube) * x * x
        return array_namespace(x).sum(x * (e + sx + dx2), axis=-1), e + 2 * sx + 3 * dx2

    return fun


def _quadratics(constant: Array, linear: Array, square: Array) -> tuple[dict[str, Any]]:
    """Build the constraints constant + linear x + x' square x >= 0, for symmetric (c, n, n)."""

    def half(x: Array) -> Array:
        return array_namespace(x).sum(like(x, square) * x[..., None, None, :], axis=-1)

    def fun(x: Array) -> Array:
        terms = (like(x, linear) + half(x)) * x[..., None, :]
        return like(x, constant) + array_namespace(x).sum(terms, axis=-1)

    return ({"type": "ineq", "fun": fun, "jac": lambda x: like(x, linear) + 2 * half(x)},)


def shell_primal() -> Problem:
    """Return problem 3: the Shell Development Company's cubic, under linear inequalities.

    >>> shell_primal().minimum
    -32.348679
    """
    limits = _quadratics(np.r_[-_B, np.zeros(5)], np.r_[_A, np.eye(5)], np.zeros((15, 5, 5)))
    x0 = np.array([0.1, 0.1, 0.1, 0.1, 1])
    return Problem(
        "Shell primal", _cubic(_E, _C, _D), x0, _SHELL_SOLUTION.copy(), _SHELL_MINIMUM, limits
    )


def shell_dual() -> Problem:
    """Return problem 4: the dual of problem 3, with 15 variables and quadratic inequalities.

    >>> shell_dual().minimum
    32.348679
    """
    square, curved = np.zeros((15, 15)), np.zeros((20, 15, 15))
    square[10:, 10:] = _C
    curved[range(5), range(10, 15), range(10, 15)] = 3 * _D
    fun = _cubic(np.r_[-_B, np.zeros(5)], square, np.r_[np.zeros(10), 2 * _D])
    limits = _quadratics(np.r_[_E, np.zeros(15)], np.r_[np.c_[-_A.T, 2 * _C], np.eye(15)], curved)
    x0 = np.where(np.arange(15) == 6, 60, 0.001)
    solution = np.r_[0, 0, 5.17405, 0, 3.06111, 11.83956, 0, 0, 0.10390, 0, _SHELL_SOLUTION]
    return Problem("Shell dual", fun, x0, solution, -_SHELL_MINIMUM, limits)


def hexagon() -> Problem:
    """Return problem 5: the hexagon of largest area whose diameter is 1.

    >>> hexagon().minimum
    -0.674981
    """
    x = np.eye(9)
    origin, apex = np.zeros((2, 9)), np.array([np.zeros(9), x[8]])
    a, b, c, d = x[0:2], x[2:4], x[4:6], x[6:8]  # each vertex's coordinates, as linear forms

    def twice_area(p: Array, q: Array) -> Array:
        form = np.outer(p[0], q[1]) - np.outer(p[1], q[0])
        return (form + form.T) / 2

    chords = [b - origin, c - origin, apex, a - apex, d - apex, a - c, a - d, b - c, b - d]
    areas = np.array([twice_area(*pair) for pair in ((a, b), (b, apex), (apex, c), (c, d))])
    square = np.r_[[-chord.T @ chord for chord in chords], areas]
    limits = _quadratics(np.r_[np.ones(9), np.zeros(4)], np.zeros((13, 9)), square)
    fun = _cubic(np.zeros(9), -areas.sum(axis=0) / 2, np.zeros(9))
    x0 = np.array([0.3, 0.1, 0.3, 0.4, -0.3, 0.4, -0.3, 0.1, 0.5])
    solution = np.array([0.343771, 0.060947, 0.5, 0.597649, -0.5, 0.597649, -0.343771, 0.060947, 1])
    return Problem("Hexagon", fun, x0, solution, -0.674981, limits)
