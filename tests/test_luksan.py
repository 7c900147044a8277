"""The properties of Lukšan's methods on functions F = q l^k."""

import numpy as np
import pytest
from libraries import evaluations_to, iterates, quadratic
from numpy.testing import assert_allclose
from test_lenir import linear_cg
from test_pytlak import SEVEN

import xpoptim as xo
from xpoptim import methods, problems
from xpoptim._arrays import choose_backend
from xpoptim.searches._conic import level_ratio
from xpoptim.searches._interpolation import Chord, chord

pytestmark = pytest.mark.on_arrays  # each method would wait to be compiled, for a few steps

EXPONENTS = [-3, -2, -1, 0.5, 1, 2]
BOTH = [(methods.Conic, 1), (methods.ConicImperfect, 2)]
XP = choose_backend({})


def ingredients(n, seed=0, condition=10):
    """The G and c of `problems.conic`."""
    rng = np.random.default_rng(seed)
    axes = np.linalg.qr(rng.normal(size=(n, n)))[0]
    c = rng.normal(size=(3, n))[1]
    return (axes * np.geomspace(1, condition, n)) @ axes.T, 0.3 * c / np.linalg.norm(c)


@pytest.mark.parametrize("k", EXPONENTS)
def test_the_ratio_of_levels_is_exact(k):
    problem, (_, c) = problems.conic(5, k=k), ingredients(5)
    value, gradient = problem.fun(problem.x0[None])
    step = -0.3 * gradient / np.linalg.norm(gradient)
    new_value, new_gradient = problem.fun(problem.x0 + step)
    slope = np.vecdot(gradient, step)
    points = chord(1.0, slope, new_value - value, np.vecdot(new_gradient, step), 0.0)
    level = 1 + c @ (problem.x0 - problem.solution)
    assert_allclose(level_ratio(XP, k, points, -value / slope), 1 + step @ c / level, rtol=1e-11)


def test_no_conic_fits_where_rho_is_imaginary():
    with np.errstate(all="ignore"):  # -a + 1.5 a^2 - a^3, from 0 to 1
        assert np.isnan(level_ratio(XP, -2, Chord(np.array([-0.5]), np.array([-1.0]), 0), 1))


@pytest.mark.parametrize("k", EXPONENTS)
def test_the_second_point_is_exact_and_gives_c(k):
    class Exposed(methods.Conic):
        def _report(self, rows, memory):
            return {"multipliers": memory.cycle.c}

    problem, (_, c) = problems.conic(5, k=k), ingredients(5)
    _, result = iterates(problem.fun, problem.x0, Exposed(k=k), 1)
    step = result.x - problem.x0
    assert result.nfev == 3
    assert abs(result.jac @ step) < 1e-10 * abs(problem.fun(problem.x0)[1] @ step)
    assert_allclose(result.multipliers, c / (1 + c @ (result.x - problem.solution)), atol=1e-8)


@pytest.mark.parametrize(("kind", "extra"), BOTH)
@pytest.mark.parametrize("safeguarded", [True, False])
@pytest.mark.parametrize(("n", "k"), [(2, -2), (3, -2), (5, -2), (8, -2), (5, -3), (5, -1), (5, 2)])
def test_finite_termination(kind, extra, n, k, safeguarded):
    problem = problems.conic(n, k=k)
    _, result = iterates(problem.fun, problem.x0, kind(k=k, safeguarded=safeguarded), n + extra)
    assert_allclose(result.x, problem.solution, atol=1e-6)


@pytest.mark.parametrize(("kind", "extra"), BOTH)
def test_steps_within_a_level_are_conjugate(kind, extra):
    problem, (G, c) = problems.conic(5), ingredients(5)
    points, result = iterates(problem.fun, problem.x0, kind(), 5)
    steps = np.diff(points, axis=0)
    steps /= np.linalg.norm(steps, axis=1, keepdims=True)
    assert_allclose(steps @ c, 0, atol=1e-8)
    assert_allclose(np.triu(steps @ G @ steps.T, 1), 0, atol=1e-6)
    assert (result.nfev < 11) == (kind is methods.ConicImperfect)  # it makes no exact searches


@pytest.mark.parametrize("name", ["conic", "conic-imperfect"])
def test_default_options_take_about_n_steps(name):
    cases = [problems.conic(5, seed=seed) for seed in range(15)]
    results = [xo.minimize(p.fun, p.x0, jac=True, method=name, gtol=1e-7) for p in cases]
    assert all(result.success for result in results)
    assert np.median([result.nit for result in results]) <= 5 + 4


def test_the_special_step_finishes_a_large_conic():
    problem = problems.conic(20, condition=100)
    call = {"jac": True, "gtol": 1e-6}
    special = xo.minimize(problem.fun, problem.x0, method=methods.Conic(special_step=True), **call)
    assert special.success
    assert special.nit < xo.minimize(problem.fun, problem.x0, method="conic", **call).nit


def test_the_minima_of_two_levels_line_up_with_the_solution():
    problem, (G, c) = problems.conic(5), ingredients(5)
    for offset in (0.5, -0.3):
        start = problem.x0 + offset * c
        minimum = iterates(problem.fun, start, "conic", 5)[1].x - problem.solution
        axis = np.linalg.solve(G, c)
        assert_allclose(minimum, minimum @ axis / (axis @ axis) * axis, atol=1e-8)


@pytest.mark.parametrize("name", ["conic", "conic-imperfect"])
def test_each_problem_falls_back_to_cg_for_itself(name):
    conic, (fun, A, x0) = problems.conic(5), quadratic(5, 10)

    def mixed(x, is_conic):
        (f, g), (q, h) = conic.fun(np.where(is_conic[:, None], x, conic.x0)), fun(x)
        return np.where(is_conic, f, q), np.where(is_conic[:, None], g, h)

    data = (np.array([True, False]),)
    result = xo.minimize(mixed, [conic.x0, x0], jac=True, batch_args=data, method=name, gtol=1e-7)
    assert list(result.nit) == [6 if name == "conic" else 7, 5]
    assert_allclose(iterates(fun, x0, name, 5)[0], linear_cg(A, x0, 5), atol=1e-9)


@pytest.mark.parametrize(("name", "reference"), [("conic", 1117), ("conic-imperfect", 1406)])
def test_evaluations_on_lenirs_problems(name, reference):
    assert (
        sum(evaluations_to(p, name)[1] for p in [*SEVEN, problems.charos(10)]) <= 1.15 * reference
    )
