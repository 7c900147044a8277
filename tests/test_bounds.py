"""Bounds, and properties over random shapes, dtypes, scalings and bounds."""

import numpy as np
import pytest
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st
from libraries import bowl, bowl_value, quadratic, rosenbrock, to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

both_methods = pytest.mark.parametrize("method", ["bfgs", "lbfgs"])
seeded = settings(derandomize=True, max_examples=60, deadline=None, database=None)


@both_methods
@pytest.mark.parametrize("jac", [True, None])
@pytest.mark.sweep(every=3)
def test_bounds_per_problem_infinite_equal_and_excluding_the_start(lib, method, jac):
    lower = np.array([[-np.inf, -np.inf], [2, -np.inf], [0.5, 3], [-1, -1]])
    upper = np.array([[np.inf, np.inf], [np.inf, 0], [0.5, 4], [0, 0]])

    def fun(x, low, high):
        assert lib.xp.all((x >= low) & (x <= high))
        value = lib.xp.sum((x - 1) ** 2 + (x - 1) ** 4, axis=-1)
        return (value, 2 * (x - 1) + 4 * (x - 1) ** 3) if jac else value

    data = (lib.array(lower), lib.array(upper))
    call = {"jac": jac, "bounds": xo.Bounds(lower, upper), "method": method, "batch_args": data}
    lib.assert_solved(xo.minimize(fun, lib.array([-3, 5]), **call), np.clip(1, lower, upper))


@pytest.mark.parametrize(
    "bounds",
    [
        [(None, 0.5), (None, None)],
        np.array([[-np.inf, 0.5], [-5, 5]]),
        np.array([[None, 0.5], [None, None]]),
        scipy.optimize.Bounds([-2, -2], [0.5, 2]),
        xo.Bounds(ub=0.5),
    ],
)
def test_every_form_of_bounds(bounds):
    result = xo.minimize(rosenbrock, [-1.2, 1], jac=True, bounds=bounds)
    assert result.success
    assert_allclose(result.x, [0.5, 0.25], atol=1e-7)


def test_bounds_can_give_the_batch_its_shape():
    upper = np.array([[0.0], [0.5], [2.0]])
    assert_allclose(
        xo.minimize(bowl, [-1], (1.0,), jac=True, bounds=xo.Bounds(ub=upper)).x, [[0], [0.5], [1]]
    )


@both_methods
@pytest.mark.parametrize("n", [5, 30])
@pytest.mark.sweep(every=3)
def test_coupled_variables_against_a_direct_solution(method, n):
    fun, A, _ = quadratic(n, 100)
    lower = np.random.default_rng(0).normal(size=(20, n))
    result = xo.minimize(
        fun, lower + 1, jac=True, bounds=xo.Bounds(lower, lower + 2), method=method
    )
    assert result.success.all(), result.message
    root = np.linalg.cholesky(A).T
    for x, low in zip(result.x, lower, strict=True):
        exact = scipy.optimize.lsq_linear(root, np.zeros(n), (low, low + 2), method="bvls").x
        assert_allclose(x, exact, atol=1e-6)
        assert_array_equal(x == low, exact <= low + 1e-12)


@both_methods
@pytest.mark.parametrize("sign", [0, 1])
def test_linear_and_concave_functions_end_in_a_corner(method, sign):
    result = xo.minimize(
        lambda x: x[0] - x[1] - sign * x @ x, [-0.1, 0.2], bounds=[(-1e3, 2), (0, 7)], method=method
    )
    assert result.success
    assert_array_equal(result.x, [-1e3, 7])


def test_gtol_tests_the_projected_gradient():
    result = xo.minimize(bowl, [3, 3], (0.0,), jac=True, bounds=xo.Bounds(1), gtol=1e-9)
    assert result.status == xo.Status.CONVERGED
    assert result.jac.min() > 1


@both_methods
@pytest.mark.parametrize("jac", [None, "3-point"])
@pytest.mark.parametrize("least", [1e-12, 1e-120, 1e-300])
@pytest.mark.sweep(every=6)
def test_a_bound_just_above_zero_says_nothing_of_size(least, jac, method):
    bounds = xo.Bounds([least, 0.7, 0.7], [np.inf, np.inf, 0.7])
    result = xo.minimize(bowl_value, np.zeros(3), (0.7,), jac=jac, bounds=bounds, method=method)
    assert result.success
    assert_allclose(result.x, 0.7, atol=1e-6)


@seeded
@given(
    shape=st.lists(st.integers(1, 3), max_size=2).map(tuple),
    n=st.sampled_from([1, 2, 5, 20]),
    dtype=st.sampled_from([np.float32, np.float64]),
    exponent=st.integers(-12, 12),
    spread=st.integers(0, 4),
    method=st.sampled_from(["bfgs", "lbfgs"]),
    jac=st.booleans(),
    seed=st.integers(0, 1000),
)
@pytest.mark.on_arrays
@pytest.mark.slow
def test_any_shape_dtype_and_scaling_is_solved(
    shape, n, dtype, exponent, spread, method, jac, seed
):
    rng = np.random.default_rng(seed)
    units = (10 ** rng.uniform(-spread, spread, n)).astype(dtype)
    centre = rng.uniform(1, 2, n).astype(dtype)

    def fun(x):
        value, gradient = bowl(x / units, centre)
        return (
            (10.0**exponent * value, 10.0**exponent * gradient / units)
            if jac
            else 10.0**exponent * value
        )

    x0 = (rng.uniform(0.5, 4, (*shape, n)) * units).astype(dtype)
    result = xo.minimize(fun, x0, jac=jac, method=method)
    assert np.all(result.success), result.message
    assert result.x.dtype == dtype
    assert_allclose(
        result.x / units, np.broadcast_to(centre, x0.shape), atol=30 * np.finfo(dtype).eps ** 0.5
    )


@seeded
@given(
    limits=st.lists(
        st.tuples(st.floats(-3, 3), st.sampled_from([0, 1e-10, 1e-3, 1, np.inf]), st.booleans()),
        min_size=1,
        max_size=5,
    ),
    method=st.sampled_from(["bfgs", "lbfgs"]),
    jac=st.sampled_from([None, "3-point", True]),
)
@pytest.mark.slow
def test_any_bounds_are_respected_and_the_minimum_found(limits, method, jac):
    edge, width, upward = np.array(limits).T
    lower, upper = np.where(upward, edge, edge - width), np.where(upward, edge + width, edge)

    def fun(x):
        assert np.all((x >= lower) & (x <= upper))
        return bowl(x, 0.7) if jac is True else bowl_value(x, 0.7)

    result = xo.minimize(
        fun, np.zeros(len(edge)), jac=jac, bounds=xo.Bounds(lower, upper), method=method
    )
    assert result.success, result.message
    x = to_host(result.x)
    assert_allclose(np.clip(x - bowl(x, 0.7)[1], lower, upper), x, atol=2e-5)
