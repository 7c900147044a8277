"""The line searches, seen through a method's first step."""

import numpy as np
import pytest
from libraries import bowl, iterates, quadratic
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim import searches

LINES = {
    "far": lambda x: ((x[0] - 500) ** 2, 2 * (x - 500)),
    "near": lambda x: ((x[0] - 1.001) ** 2, 2 * (x - 1.001)),
    "wall": lambda x: (
        np.exp(300 * (x[0] - 1.01)) - 30 * x[0],
        300 * np.exp(300 * (x - 1.01)) - 30,
    ),
    "concave at first": lambda x: (np.cos(x[0] - 0.9), -np.sin(x - 0.9)),
    "NaN beyond": lambda x: (np.nan, x) if x[0] > 1.02 else ((x[0] - 1.01) ** 2, 2 * (x - 1.01)),
    "-inf beyond": lambda x: (-np.inf, x) if x[0] > 1.02 else ((x[0] - 1.01) ** 2, 2 * (x - 1.01)),
    "values are noise": lambda x: (1e20 + (x[0] - 3) ** 4, 4 * (x - 3) ** 3),
}


@pytest.mark.parametrize("line", LINES)
@pytest.mark.parametrize(
    ("kind", "curvature"),
    [
        *[(kind, c) for kind in (searches.Wolfe, searches.Conic) for c in (0.9, 0.1, 1e-4)],
        *[(searches.Cubic, c) for c in (0.9, 0.1)],  # without a bracket, it is not made for more
    ],
)
@pytest.mark.sweep(every=3)
def test_the_step_meets_the_strong_wolfe_conditions(line, kind, curvature):
    fun, method = LINES[line], xo.methods.BFGS(search=kind(curvature=curvature))
    points, result = iterates(fun, [1.0], method, 1)
    value, slope = fun(np.ones(1))
    assert result.fun <= value + 1e-4 * slope @ (points[0] - 1)
    assert abs(fun(points[0])[1]) <= curvature * abs(slope)


@pytest.mark.parametrize("line", LINES)
def test_fibonacci_is_nearly_exact(line):
    points, _ = iterates(LINES[line], [1.0], xo.methods.BFGS(search=searches.Fibonacci()), 1)
    assert abs(LINES[line](points[0])[1]) <= 1e-4 * abs(LINES[line](np.ones(1))[1])


def test_fibonacci_spends_its_points():
    def evaluations(points):
        return iterates(
            LINES["far"], [1.0], xo.methods.BFGS(search=searches.Fibonacci(points=points)), 1
        )[1].nfev

    assert evaluations(25) - evaluations(15) == 10


@pytest.mark.sweep(every=3)
def test_fibonacci_in_a_batch_on_every_back_end(lib):
    method = xo.methods.DFP(search=searches.Fibonacci(points=8))
    result = xo.minimize(
        bowl, lib.array([[3], [-20]]), (1.0,), jac=True, method=method, gtol=lib.tol
    )
    lib.assert_solved(result, 1)


@pytest.mark.parametrize("kind", [searches.Wolfe, searches.Cubic, searches.Conic])
def test_a_second_point_is_exact_on_a_quadratic(kind):
    fun, A, x0 = quadratic(4, 10)
    _, result = iterates(fun, x0, xo.methods.CG(search=kind(curvature=0.9, second_point=True)), 1)
    assert result.nfev == 3
    assert_allclose(result.jac @ A @ x0, 0, atol=1e-11)


@pytest.mark.parametrize(
    "make",
    [
        lambda: searches.Wolfe(curvature=1),
        lambda: searches.Cubic(decrease=0),
        lambda: searches.Conic(k=0),
        lambda: searches.Fibonacci(points=0),
        lambda: xo.methods.VSQN(m=0),
        lambda: xo.methods.CG(rule="dy"),
        lambda: xo.methods.PSRCS(m=5, period=5),
        lambda: xo.methods.BFGS(search="wolfe"),
    ],
)
def test_bad_settings_are_refused_when_they_are_made(make):
    with pytest.raises((ValueError, TypeError), match="must"):
        make()


def trials_of_the_quadratic_search(fun, **options):
    """Along a line from 0, whose first trial is at 1."""
    trials = []
    method = xo.methods.VSQN(search=xo.searches.Quadratic(**options), forced="never")
    result = xo.minimize(
        lambda x: trials.append(x[0]) or fun(x), [0.0], jac=True, method=method, maxiter=1, gtol=0
    )
    return trials[1:], result.x[0]


def test_the_quadratic_search_doubles_and_then_fits_a_parabola():
    def quartic(x):
        return (x[0] - 6.5) ** 4, 4 * (x - 6.5) ** 3

    trials, _ = trials_of_the_quadratic_search(quartic, curvature=1e-3)
    (low, _), (high, (slope,)) = quartic(np.array([4.0])), quartic(np.array([8.0]))
    bend = (low - high + 4 * slope) / 16
    np.testing.assert_allclose(trials[:5], [1, 2, 4, 8, 8 - slope / (2 * bend)])
    trials, _ = trials_of_the_quadratic_search(lambda x: ((x[0] - 0.02) ** 2, 2 * (x - 0.02)))
    np.testing.assert_allclose(trials, [1, 0.1, 0.02])  # no less than a tenth at a time


@pytest.mark.parametrize(("wall", "taken"), [(0, 1.5), (100, 1)])
def test_the_quadratic_search_takes_the_lower_of_its_two_points(wall, taken):
    def fun(x):
        over = np.maximum(x - 1.2, 0)
        return np.sum((x - 1.5) ** 2 + wall * over**2), 2 * (x - 1.5) + 2 * wall * over

    trials, x = trials_of_the_quadratic_search(fun, second_point=True)
    np.testing.assert_allclose([*trials[:2], x], [1, 1.5, taken])
