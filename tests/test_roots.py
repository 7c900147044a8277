"""`root`, `root_scalar` and `minimize_scalar`: their answers, and their refusals to claim one."""

import math

import array_api_compat as compat
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize, special

import xpoptim as xo
from xpoptim import Status
from xpoptim._arrays import to_host

pytestmark = pytest.mark.filterwarnings("ignore:(invalid value|divide by zero|overflow) enc")
slow, on_arrays = pytest.mark.slow, pytest.mark.on_arrays


def each_of(*functions):
    """One function of a batch, which is the i-th of these for the problem whose datum is i."""
    return lambda x, i: np.choose(i, [function(x) for function in functions])


def crossing(x, radius):
    xp = compat.array_namespace(x)
    return xp.stack([x[..., 0] ** 2 + x[..., 1] ** 2 - radius, x[..., 0] - 2 * x[..., 1]], axis=-1)


@on_arrays
def test_each_solver_on_each_library(lib):
    data, accuracy = lib.array([1.0, 8.0, 27.0]), 1e-5 if lib.single else 1e-14
    roots = xo.root_scalar(lambda x, c: x * x * x - c, bracket=(5, 0), batch_args=(data,))
    lib.assert_solved(roots, [1, 2, 3], accuracy / lib.tol)
    least = xo.minimize_scalar(lambda x, c: abs(x - c) + x / 2, bounds=(0, 9), batch_args=(data,))
    lib.assert_solved(least, [1, 8, 9], 2)
    system = xo.root(crossing, lib.array([1, 1]), batch_args=(data,))
    lib.assert_solved(system, np.outer(np.sqrt([0.2, 1.6, 5.4]), [2, 1]), accuracy / lib.tol)


def test_a_compiled_batch_of_roots_in_any_shape():
    products = np.linspace(0.1, 50, 12).reshape(3, 4)
    products[1, 1] = np.nan
    result = xo.root_scalar(lambda x, p: x * np.exp(x) - p, bracket=(0, 9), batch_args=(products,))
    assert result.compiled and result.root is result.x and result.fun.shape == (3, 4)
    assert result.status[1, 1] == Status.NONFINITE and result.success.sum() == 11
    assert_allclose(
        result.x[result.success], special.lambertw(products).real[result.success], 2e-15
    )
    assert result.nfev.max() < 16


@on_arrays
def test_a_change_of_sign_is_a_root_only_if_the_function_is_continuous():
    continuous = [
        (lambda x: np.cbrt(x * x - 2), (0, 3), 2**0.5),
        (lambda x: np.tanh(1e12 * (x * x - 2)), (0, 3), 2**0.5),
        (lambda x: np.log(x) + 100, (0, 2), math.exp(-100)),
        (lambda x: np.arctan(x - 3.3), (-1e300, 1e300), 3.3),
        (lambda x: np.log(1 + x) - 1e-8, (0, 1), 1e-8),
        (lambda x: x - 2, (0, 2), 2),
    ]
    broken = [
        (lambda x: 1 / (x - 1.1), (0, 3), None),
        (np.tan, (1, 2), None),
        (lambda x: x - 1.3 + np.where(x > 1.3, 1e-4, -1e-4), (0, 3), None),
        (lambda x: np.where(x > 0, 1.0, -1.0), (-1, 3), None),
        (lambda x: x * x + 1, (-1, 3), None),
    ]
    functions, ends, roots = zip(*continuous, *broken, strict=True)
    result = xo.root_scalar(
        each_of(*functions), bracket=np.transpose(ends), batch_args=(np.arange(11),)
    )
    assert_array_equal(result.status, [Status.CONVERGED] * 6 + [Status.NO_ROOT] * 5)
    assert_allclose(result.x[:6], roots[:6], rtol=1e-7)


@slow
@pytest.mark.parametrize("jit", [False, None])
@pytest.mark.parametrize(
    ("fun", "x0", "root"),
    [
        (lambda x: x * x - 2.2 * x + 1.21, 3, 1.1),  # double, so that rounding hides it
        (lambda x: x * x - 1, 0, 1),
        (lambda x: x**3 - 2 * x + 2, 0, -1.76929235),  # Newton's steps go round in a circle
        (lambda x: (x + 1e6) - 1e6 - 0.1, 1, 0.1),
        (lambda x: x * x - 2, 2**0.5, 2**0.5),
        (lambda x: x * x - 2.2 * x + 1.21 + 1e-11, 3, None),
        (lambda x: np.sin(x) + 2, 1e17, None),
        (lambda x: 1e-300 * np.exp(-x * x), 0.01, None),  # which underflows to zero
        (lambda x: np.sqrt(np.abs(x)) + 1e-5, 1, None),
    ],
)
def test_roots_from_a_start(fun, x0, root, jit):
    result = xo.root_scalar(fun, x0=x0, jit=jit)
    assert result.success == (root is not None)
    assert root is None or result.x == pytest.approx(root, rel=1e-7)


def test_a_system_is_solved_whatever_the_units_of_its_equations():
    radius, units = (
        np.array([1.0, 2, -1, 3]),
        np.array([[1, 1], [1e-30, 1e20], [1e-30, 1], [1e9, 1e-9]]),
    )
    result = xo.root(lambda x, r, u: crossing(x, r) * u, [1.0, 1.0], batch_args=(radius, units))
    assert result.compiled and result.jac.shape == (4, 2, 2)
    assert list(result.status) == [Status.CONVERGED] * 2 + [Status.NO_ROOT, Status.CONVERGED]
    solved = [0, 1, 3]
    assert_allclose(result.x[solved], np.outer(np.sqrt(radius[solved] / 5), [2, 1]), rtol=1e-14)


@on_arrays
def test_a_system_by_name_with_bounds_and_a_fixed_variable():
    def balance(v):
        return [v["a"] ** 2 - v["c"], v["a"] * v["b"] - 1]

    start = {"a": 1.0, "b": -1.0, "c": 0.0}
    result = xo.root(balance, start, bounds={"a": (-5, -0.1)}, fixed={"c": 4})
    assert result.success and result.params == pytest.approx({"a": -2, "b": -0.5, "c": 4})
    for bounds in ([(-3, -1), (1, 3)], ([-3, 1], [-1, 3])):
        assert_allclose(xo.root(lambda x: x * x - 4, [1.0, 1.0], bounds=bounds).x, [-2, 2])
    assert xo.root(lambda x: x + 1, [1.0], bounds=(0, 5), maxiter=50).status == Status.NO_ROOT


@slow
def test_a_rolled_system_agrees_with_scipy():
    def chain(x):
        padded = np.concatenate([[0], x, [0]])
        return (3 - 2 * x) * x - padded[:-2] - 2 * padded[2:] + 1

    result = xo.root(chain, -np.ones(12), bounds=(-2, 0), jit=True)
    assert result.success
    assert_allclose(result.x, optimize.root(chain, -np.ones(12), tol=1e-13).x, rtol=1e-10)


@on_arrays
def test_minima_in_one_variable():
    cases = [
        (lambda x: (x - 0.5) ** 2 + 1, (None, None), 0.5),  # equal at the first two points
        (lambda x: np.abs(x - 1e9 - 0.3), (1e9, 1e9 + 1), 1e9 + 0.3),
        (lambda x: -np.exp(-10 * (x - 83) ** 2), (0, 100), 83),  # level nearly everywhere
        (lambda x: np.where(x < 1, np.nan, x), (0, 4), 1),
        (lambda x: x + 4 / x, (0, None), 2),
        (lambda x: 1e3 + (x - 0.01) ** 2, (0, 5), 0.01),
        (lambda x: -x * x, (5, 0), 5),
        (lambda x: x, (None, None), Status.UNBOUNDED),
        (lambda x: np.log(np.abs(x * x - 2)), (0, 3), Status.UNBOUNDED),
        (lambda x: 1 + 0 * x, (0, 3), Status.STALLED),
    ]
    functions, bounds, answers = zip(*cases, strict=True)
    low, high = np.array(bounds, float).T
    bounds = np.nan_to_num(low, nan=-np.inf), np.nan_to_num(high, nan=np.inf)
    result = xo.minimize_scalar(each_of(*functions), bounds=bounds, batch_args=(np.arange(10),))
    assert result.success[:7].all() and result.x[6] == 5
    assert_allclose(result.x[:7], answers[:7], rtol=0, atol=2e-6)
    assert_array_equal(result.status[7:], answers[7:])


@on_arrays
def test_a_bracket_is_only_a_start_and_three_points_hold_their_minimum():
    assert xo.minimize_scalar(lambda x: math.cosh(x + 40), (0, 1)).x == pytest.approx(-40)
    assert xo.minimize_scalar(np.cos, (7, 9, 12)).x == pytest.approx(3 * np.pi)


@on_arrays
def test_a_limit_is_never_taken_for_an_answer():
    widths = np.array([1e-9, 1.0, 1e3])
    for maxfev in (2, 5):
        least = xo.minimize_scalar(lambda x: np.abs(x), bounds=(-widths, 2 * widths), maxfev=maxfev)
        roots = xo.root_scalar(
            lambda x: np.cbrt(x * x * x - 1e-30), bracket=(0, widths), maxfev=maxfev
        )
        for result in (least, roots):
            assert (result.status == Status.MAXFEV).all() and (result.nfev == maxfev).all()


@on_arrays
def test_the_further_axes_of_data_are_one_problems_if_the_function_reduces_them():
    samples = np.array([[1.0, 2, 6], [3, 4, 5]])
    means = xo.minimize_scalar(
        lambda x, y: np.sum((x - y) ** 2), batch_args=(samples,), vectorized=False
    )
    assert_allclose(means.x, [3, 4])
    grid = xo.root_scalar(
        lambda x, a, b: x - a - b, bracket=(0, 20), batch_args=(samples[:, :1], samples[1])
    )
    assert_allclose(grid.x, samples[:, :1] + samples[1])


@on_arrays
def test_scipys_spellings():
    def square(x, c):
        return x * x - c

    for call in (
        {"method": "brentq", "bracket": [0, 3], "xtol": 1e-9, "rtol": 1e-9, "maxiter": 50},
        {"method": "newton", "x0": 1, "fprime": lambda x, c: 2 * x},
        {"method": "secant", "x0": 1, "x1": 3},
    ):
        result = xo.root_scalar(square, (4,), **call)
        assert result.converged and result.root == pytest.approx(2) and result.function_calls > 2
    both = xo.root_scalar(lambda x: (x * x - 4, 2 * x, 2), x0=1, fprime=True, fprime2=True)
    system = xo.root(square, [1], 4, "hybr", lambda x, c: [2 * x], 1e-10, None, {"maxfev": 0})
    least = xo.minimize_scalar(square, None, (2, 3), (4,), "Bounded", options={"xatol": 1e-6})
    assert [both.x, *system.x, least.x] == pytest.approx([2, 2, 2])


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: xo.root_scalar(np.sin, bracket=(1, 2, 3)), "bracket must be a pair"),
        (lambda: xo.root_scalar(np.sin, bracket=3), "bracket must be a pair"),
        (lambda: xo.root_scalar(np.sin, bracket=(0, np.inf)), "finite ends"),
        (lambda: xo.root_scalar(np.sin), "needs a bracket"),
        (lambda: xo.root_scalar(np.subtract, (np.ones(3),), bracket=(0, 2)), "in batch_args"),
        (lambda: xo.minimize_scalar(np.sin, bounds=[(0, 1)]), "bounds must be a pair"),
        (lambda: xo.root(lambda x: [x[0], x[1], 1], [1.0, 2.0]), "one equation for each"),
        (lambda: xo.root(lambda x: x[:1], [1.0, 2.0], jit=False), "one equation for each"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


@slow
def test_a_loop_of_calls_gives_each_its_own_root():
    for cube in (8.0, 27.0, -1.0, 64.0, 125.0):
        result = xo.root_scalar(lambda x, c: x**3 - c, (cube,), bracket=(cube, 0.5))
        assert result.status == Status.CONVERGED
        assert result.x.shape == () and result.x == pytest.approx(np.cbrt(cube), rel=1e-14)
        system = xo.root(crossing, [1.0, 1.0], (cube,))
        assert system.success == (cube > 0) and system.cost is None


@slow
@pytest.mark.parametrize("door", ["root", "root_scalar", "minimize_scalar"])
def test_a_function_that_cannot_be_traced_counts_its_calls(door):
    calls, steps = [], []

    def fun(x):
        calls.append(x)
        return np.cosh(x - 2) if door == "minimize_scalar" else np.exp(x - 2) - 1

    where = {"x0": [1.0]} if door == "root" else {"bracket": (0, 5)}
    result = getattr(xo, door)(fun, **where, callback=steps.append)
    assert result.success and to_host(result.x) == pytest.approx(2)
    assert len(calls) == result.nfev and len(steps) == result.nit


@slow
def test_through_dask():
    import dask.array as da

    squares = da.from_array(np.arange(1.0, 7).reshape(2, 3) ** 2, chunks=(1, 2))
    expected = np.sqrt(squares.compute())
    for result in (
        xo.dask.root_scalar(
            lambda x, s: x * x - s, bracket=(squares + 1, 0), batch_args=(squares,)
        ),
        xo.dask.root_scalar(lambda x, s: x * x - s, x0=1, batch_args=(squares,)),
        xo.dask.minimize_scalar(
            lambda x, s: x + s / x, bounds=(0.1, squares + 1), batch_args=(squares,)
        ),
    ):
        assert result.x.shape == result.fun.shape == (2, 3)
        assert_allclose(result.root.compute(), expected, rtol=1e-6)
