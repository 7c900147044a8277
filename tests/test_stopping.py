"""`success` is true when the answer is right, and only then."""

import numpy as np
import pytest
from libraries import bowl, rosenbrock, to_host
from numpy.testing import assert_allclose

import xpoptim as xo

METHODS = ["bfgs", "lbfgs"]
STARTS = np.random.default_rng(0).uniform(-2, 2, (12, 2))
MANY_STARTS = np.random.default_rng(5).uniform(-2, 2, (200, 2))
CENTRE = np.array([1.5, -0.7, 0.3])
either_gradient = pytest.mark.parametrize("given", [True, False], ids=["given", "differenced"])
both_methods = pytest.mark.parametrize("method", METHODS)


def solve(fun, x0, given, **options):
    with np.errstate(all="ignore"):
        return xo.minimize(fun if given else lambda x: fun(x)[0], x0, jac=given, **options)


def transformed(fun, factor=1.0, offset=0.0, units=1.0):
    def changed(x):
        value, gradient = fun(x / units)
        return factor * value + offset, factor * gradient / units

    return changed


def assert_solved(result, expected, atol):
    assert np.all(result.success), result.message
    assert_allclose(result.x, np.broadcast_to(expected, result.x.shape), rtol=0, atol=atol)


def assert_no_false_success(result, expected, atol):
    wrong = np.abs(result.x - expected).max(axis=-1) > atol
    assert not np.any(result.success & wrong), result.x[result.success & wrong]


@both_methods
@either_gradient
@pytest.mark.parametrize("factor", [1e-100, 1e-20, 1e14, 1e100])
def test_the_scale_of_f_does_not_matter(factor, given, method):
    assert_solved(solve(transformed(rosenbrock, factor), STARTS, given, method=method), 1, 1e-6)


@pytest.mark.parametrize("factor", [1e-20, 1e14])
def test_the_scale_of_f_does_not_matter_on_any_back_end(lib, factor):
    fun = transformed(lambda x: bowl(x, lib.array(CENTRE)), factor)
    lib.assert_solved(xo.minimize(fun, lib.array([[3, 1, -2], [0, 0, 0]]), jac=True), CENTRE)


@both_methods
@pytest.mark.parametrize("offset", [1e3, -1e8, 1e12, 1e20])
def test_a_constant_does_not_matter_with_a_gradient(offset, method):
    assert_solved(
        solve(transformed(rosenbrock, offset=offset), STARTS, True, method=method), 1, 1e-6
    )


@both_methods
@pytest.mark.parametrize(("offset", "atol"), [(1e3, 1e-5), (1e6, 3e-4), (-1e8, 3e-3)])
def test_differences_see_past_a_constant(offset, atol, method):
    assert_solved(
        solve(transformed(rosenbrock, offset=offset), STARTS, False, method=method), 1, atol
    )


@pytest.mark.parametrize("offset", [1e10, 1e12, 1e14, 1e17, 1e20])
def test_differences_admit_when_a_constant_hides_the_minimum(offset):
    result = solve(transformed(rosenbrock, offset=offset), MANY_STARTS, False)
    assert_no_false_success(result, 1, 0.05)


@pytest.mark.parametrize("decimals", [2, 3, 5])
@pytest.mark.sweep(every=3)
def test_the_stairs_of_rounded_values_are_no_minima(decimals):
    result = xo.minimize(lambda x: np.round(rosenbrock(x)[0], decimals), MANY_STARTS)
    assert np.all(result.fun[result.success] < 10 * 10.0**-decimals)


@both_methods
@either_gradient
@pytest.mark.parametrize("units", [(1e6, 1e-6), (1e-9, 1.0), (1e10, 1e10), (1e-12, 1e-12)])
def test_the_units_of_x_do_not_matter(units, given, method):
    result = solve(
        transformed(rosenbrock, units=np.array(units)), STARTS * units, given, method=method
    )
    assert np.all(result.success), result.message
    assert_allclose(result.x / units, 1, atol=1e-6)


@either_gradient
def test_x_scale_stands_in_for_a_start_of_zero(given):
    units = np.array([1e-8, 1e8])
    result = solve(transformed(rosenbrock, units=units), np.zeros(2), given, x_scale=units)
    assert result.success
    assert_allclose(result.x / units, 1, atol=1e-6)


@both_methods
@either_gradient
@pytest.mark.parametrize(
    "x0", [[1e-12] * 3, [1e-40] * 3, [1e-130, 1, 1], [1e5, -1e5, 1e5], [0, 1e-9, 1e3]]
)
def test_a_start_that_misleads_about_size(x0, given, method):
    assert_solved(solve(lambda x: bowl(x, CENTRE), x0, given, method=method), CENTRE, 1e-5)


@both_methods
@either_gradient
@pytest.mark.parametrize("offset", [0, 5])
@pytest.mark.parametrize("centre", [CENTRE, np.zeros(3)])
def test_a_start_at_the_minimum(centre, offset, given, method):
    fun = transformed(lambda x: bowl(x, centre), offset=offset)
    assert_solved(solve(fun, centre, given, method=method), centre, 1e-7)


@either_gradient
@pytest.mark.parametrize("origin", [1e3, 1e6])
def test_variables_far_from_their_origin(origin, given):
    assert_solved(solve(lambda x: rosenbrock(x - origin), STARTS + origin, given), origin + 1, 1e-3)


AT_ZERO = {
    "quadratic": (lambda x: (np.sum(x * x, axis=-1), 2 * x), 1e-7),
    "cancelling": (lambda x: (np.sum(np.cosh(x) - 1, axis=-1), np.sinh(x)), 1e-7),
    "exponential": (lambda x: (np.sum(np.exp(x) - x - 1, axis=-1), np.exp(x) - 1), 1e-7),
    "raised": (lambda x: (np.sum(x * x, axis=-1) + 3, 2 * x), 1e-6),
    "quartic": (lambda x: (np.sum(x**4, axis=-1), 4 * x**3), 1e-5),
    "raised quartic": (lambda x: (np.sum(x**4, axis=-1) + 1, 4 * x**3), 2e-3),
}


@both_methods
@either_gradient
@pytest.mark.parametrize("name", AT_ZERO)
def test_a_minimum_at_zero(name, given, method):
    fun, atol = AT_ZERO[name]
    assert_solved(solve(fun, STARTS, given, method=method), 0, atol)


def _ring(x):
    gap = np.sum(x * x, axis=-1, keepdims=True) - 1
    return gap[..., 0] ** 2, 4 * gap * x


def _line(x):
    gap = np.sum(x, axis=-1, keepdims=True) - 1
    return gap[..., 0] ** 2, 2 * gap + 0 * x


def _dead_zone(x):
    excess = x - np.clip(x, -0.1, 0.1)
    return np.sum(excess * excess, axis=-1), 2 * excess


FLAT = {
    "ring": _ring,
    "line": _line,
    "unused variable": lambda x: ((x[..., 0] - 3) ** 2, 2 * (x - 3) * [1, 0]),
    "dead zone": _dead_zone,
    "plateau": lambda x: (np.sum(np.maximum(x, 0) ** 2, axis=-1), 2 * np.maximum(x, 0)),
}


@either_gradient
@pytest.mark.parametrize("offset", [0, 1])
@pytest.mark.parametrize("name", FLAT)
def test_a_minimum_that_is_not_unique(name, offset, given):
    result = solve(transformed(FLAT[name], offset=offset), STARTS, given)
    assert np.all(result.success), result.message
    assert np.all(result.fun - offset < 1e-12)


UNBOUNDED = {
    "linear": lambda x: (np.sum(x, axis=-1), np.ones_like(x)),
    "concave": lambda x: (-np.sum(x * x, axis=-1), -2 * x),
    "trough": lambda x: (
        x[..., 0] + x[..., 1] ** 2,
        np.stack([1 + 0 * x[..., 0], 2 * x[..., 1]], -1),
    ),
    "saddle": lambda x: (x[..., 0] * x[..., 1], x[..., ::-1]),
    "cubic": lambda x: (np.sum(x**3, axis=-1), 3 * x * x),
    "exponential": lambda x: (-np.sum(np.exp(x), axis=-1), -np.exp(x)),
    "logarithm": lambda x: (-np.sum(np.log1p(x * x), axis=-1), -2 * x / (1 + x * x)),
    "pole": lambda x: (
        np.log(np.sum(x * x, axis=-1)),
        2 * x / np.sum(x * x, axis=-1, keepdims=True),
    ),
}


@both_methods
@either_gradient
@pytest.mark.parametrize("name", UNBOUNDED)
@pytest.mark.sweep(every=3)
def test_an_unbounded_function_is_never_a_success(name, given, method):
    result = solve(UNBOUNDED[name], np.r_[STARTS[:4], [[1, 1], [0, 0]]], given, method=method)
    assert not np.any(result.success), result.x[result.success]
    if name in ("linear", "concave", "exponential"):
        assert np.all(result.status == xo.Status.UNBOUNDED), result.message


@either_gradient
@pytest.mark.parametrize("x0", [[0.0, 0.0], [1.0, 0.0]])
def test_a_saddle_is_left(x0, given):
    def fun(x):
        return x[0] ** 2 + (x[1] ** 2 - 1) ** 2, np.array([2 * x[0], 4 * x[1] * (x[1] ** 2 - 1)])

    result = solve(fun, x0, given)
    assert result.success
    assert_allclose(np.abs(result.x), [0, 1], atol=1e-6)


WRONG = {
    "sign": lambda g: -g,
    "shift": lambda g: g + 0.5,
    "slight shift": lambda g: g + 0.01,
    "zero": lambda g: 0 * g,
    "one entry zero": lambda g: g * [1, 0, 1],
    "swapped": lambda g: g[..., ::-1],
    "constant": lambda g: np.ones_like(g),
}


@both_methods
@pytest.mark.parametrize("offset", [0, 100])
@pytest.mark.parametrize("name", WRONG)
@pytest.mark.sweep(every=3)
def test_a_wrong_gradient_is_no_false_success(name, offset, method):
    def fun(x):
        value, gradient = bowl(x, CENTRE)
        return value + offset, WRONG[name](gradient)

    starts = np.random.default_rng(1).uniform(-3, 3, (12, 3))
    assert_no_false_success(solve(fun, starts, True, method=method), CENTRE, 1e-4)


@both_methods
@either_gradient
@pytest.mark.parametrize("kind", ["single", "rounded", 1e-9, 1e-6, 1e-3, 1.0])
@pytest.mark.sweep(every=6)
def test_noisy_values_are_no_false_success(kind, given, method):
    rng = np.random.default_rng(0)

    def fun(x):
        value, gradient = rosenbrock(x.astype(np.float32) if kind == "single" else x)
        if kind == "rounded":
            return np.round(value, 3), np.round(gradient, 3)
        size = 0 if kind == "single" else kind
        return 1 + value + size * rng.normal(size=len(x)), gradient + size * rng.normal(
            size=x.shape
        )

    result, noise = solve(fun, STARTS, given, method=method), {"single": 1e-7, "rounded": 5e-4}
    assert np.all(rosenbrock(result.x)[0][result.success] < 10 * noise.get(kind, kind))


def test_an_ill_conditioned_quadratic_is_not_abandoned_early():
    hilbert = 1 / (1 + np.add.outer(np.arange(8), np.arange(8)))
    result = solve(
        lambda x: ((x - 1) @ hilbert @ (x - 1) / 2, hilbert @ (x - 1)), np.zeros(8), True
    )
    assert_solved(result, 1, 1e-6)


@either_gradient
def test_a_large_problem_is_checked_too(given):
    weights = np.geomspace(1, 1e3, 150)
    result = solve(lambda x: (weights @ (x - 2) ** 2, 2 * weights * (x - 2)), np.zeros(150), given)
    assert_solved(result, 2, 1e-5)


def test_xtol_sets_the_accuracy():
    fun = AT_ZERO["quartic"][0]
    coarse, fine = (solve(lambda x: fun(x - 1), [3.0], True, xtol=xtol) for xtol in (1e-3, 1e-9))
    assert coarse.nfev < fine.nfev
    assert 1e-5 < abs(coarse.x - 1) < 1e-2
    assert abs(fine.x - 1) < 1e-8


@either_gradient
def test_gtol_is_scipys_test(given):
    result = solve(rosenbrock, STARTS, given, gtol=1e-3)
    assert np.all(result.status == xo.Status.CONVERGED)
    assert 1e-5 < np.abs(result.jac).max() <= 1e-3


@either_gradient
@pytest.mark.sweep(every=3)
def test_a_gtol_out_of_reach_ends_at_the_precision(lib, given):
    def fun(x):
        return lib.xp.sum(lib.xp.exp(x) - 3 * x, axis=-1), lib.xp.exp(x) - 3

    result = solve(fun, lib.array([[0.0, 2.0], [1.0, -1.0]]), given, gtol=0)
    lib.assert_solved(result, np.log(3))
    assert to_host(result.nit).max() < 100
