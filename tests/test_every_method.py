"""The suite that every name in METHODS passes on arrays. `test_kernels.py` compiles them."""

import numpy as np
import pytest
from libraries import bowl, quadratic, rosenbrock, to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

WITH_GRADIENTS = [name for name in xo.METHODS if name != "nelder-mead"]  # see test_rough.py
pytestmark = [pytest.mark.on_arrays, pytest.mark.parametrize("method", WITH_GRADIENTS)]
PROBLEMS = [
    xo.problems.rosenbrock(),
    xo.problems.wood(),
    xo.problems.nondia(5),
    xo.problems.mancin(20),
    xo.problems.conic(4),
]


@pytest.mark.sweep(every=3)
def test_it_solves_the_common_problems(method):
    for problem in PROBLEMS:
        result = xo.minimize(problem.fun, problem.x0, jac=True, method=method)
        assert result.success, (problem.name, result.message)
        assert_allclose(result.x, problem.solution, atol=1e-6, err_msg=problem.name)


@pytest.mark.sweep(every=3)
def test_it_solves_without_a_gradient_one_variable_and_scaled_functions(method):
    for factor, n in ((1, 1), (1e-20, 3), (1e14, 3)):
        result = xo.minimize(lambda x, c: c * bowl(x, 1.0)[0], -np.arange(n), factor, method=method)
        assert result.success, (factor, result.message)
        assert_allclose(result.x, 1, atol=1e-6)


@pytest.mark.sweep(every=6)
def test_it_solves_on_every_back_end_beside_a_nan(lib, method):
    centres = np.array([[1.0, -1.0, 0.5], [np.nan, 0, 0], [0.3, 0.2, -0.6]])
    data = (lib.array(centres),)
    result = xo.minimize(bowl, lib.array([0.5, 0.5, 0.5]), jac=True, batch_args=data, method=method)
    assert_array_equal(to_host(result.success), [True, False, True])
    assert to_host(result.status)[1] == xo.Status.NONFINITE
    assert_allclose(to_host(result.x)[::2], centres[::2], atol=lib.tol)
    assert result.x.dtype == lib.dtype


@pytest.mark.sweep(every=10)
def test_a_batch_follows_the_paths_of_its_members_alone(lib, method):
    """The members backtrack and restart in different rounds, and one turns NaN on the way."""
    starts = np.array([[-1.2, 1.0], [2.0, -1.0], [0.1, 3.0]])
    limit = {"maxiter": 25} if lib.name == "numpy" else {"maxfev": 12}

    def fun(x, edge):
        value, gradient = rosenbrock(x)
        return lib.xp.where(x[:, 0] < edge, np.nan, value), gradient

    def paths(rows, edges):
        data = (lib.array(edges),)
        call = {"jac": True, "method": method, "history": True} | limit
        return to_host(
            xo.minimize(fun, lib.array(starts[rows]), batch_args=data, **call).history.fun
        )

    together = paths([0, 1, 2], [-9, 1.9, -9])
    for row in (0, 2) if lib.name == "numpy" else (0,):
        alone = paths([row], [-9])[0]
        assert len(alone) > 1
        rtol = 0.05 if lib.single else 1e-6
        assert_allclose(together[row, : len(alone)], alone, rtol=rtol, atol=lib.tol**2)


@pytest.mark.parametrize("exact", [True, False])
@pytest.mark.sweep(every=3)
def test_it_solves_a_batch_with_active_bounds_and_stays_within_them(method, exact):
    quadric, _, _ = quadratic(5, 30)
    lower = np.random.default_rng(0).normal(size=(12, 5))
    upper = lower + np.array([0, 0.5, 2, np.inf, np.inf])

    def fun(x, low, high):
        assert np.all((x >= low) & (x <= high))
        value, gradient = quadric(x)
        value, gradient = value + np.sum(x**4, axis=-1), gradient + 4 * x**3
        return (value, gradient) if exact else value

    call = {"jac": exact, "bounds": xo.Bounds(lower, upper), "batch_args": (lower, upper)}
    result = xo.minimize(fun, np.full(5, 2.0), method=method, **call)
    assert result.success.all(), result.message
    assert np.any(result.active_mask[:, 1:]) and not np.all(result.active_mask[:, 1:])
    gradient = quadric(result.x)[1] + 4 * result.x**3
    assert_allclose(np.clip(result.x - gradient, lower, upper), result.x, atol=1e-5)


@pytest.mark.sweep(every=3)
def test_it_takes_any_search(method):
    fun, _, x0 = quadratic(3, 10)
    kinds = xo.searches.Cubic, xo.searches.Conic, xo.searches.Quadratic
    for search in (xo.searches.Fibonacci(points=12), *(kind() for kind in kinds)):
        chosen = type(xo.METHODS[method])(search=search)
        assert xo.minimize(fun, x0, jac=True, method=chosen, gtol=1e-4).status == 0, search


@pytest.mark.sweep(every=6)
def test_compiling_changes_no_bit(method, monkeypatch):
    from xpoptim._compile.fusing import passes as fused

    starts = np.random.default_rng(0).uniform(-2, 2, (37, 3))
    starts[5] = np.nan
    call = {"jac": True, "method": method, "maxiter": 12, "jit": False}
    plain = xo.minimize(xo.problems.nondia(3).fun, starts, **call)
    runs, run = [], fused._Pass.__call__
    monkeypatch.setattr(fused._Pass, "__call__", lambda *a: runs.append(None) or run(*a))
    monkeypatch.setenv("XPOPTIM_FUSE", "always")
    compiled = xo.minimize(xo.problems.nondia(3).fun, starts, **call)
    assert bool(runs) == (method != "newton")
    for name in ("x", "fun", "jac", "status", "nit", "nfev"):
        assert_array_equal(compiled[name], plain[name], name)
