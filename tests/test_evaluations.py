"""SciPy's tolerances and the final test spend few evaluations, and no false success comes of it."""

import numpy as np
import pytest
import scipy.optimize
from libraries import to_host
from numpy.testing import assert_allclose
from scipy.optimize import rosen, rosen_der

import xpoptim as xo

RNG = np.random.default_rng(0)
FEATURES = RNG.normal(size=(200, 8)) * np.geomspace(1, 0.1, 8)
LABELS = np.sign(FEATURES.sum(axis=1) + RNG.normal(size=200))
T = np.linspace(0, 3, 30)
Y = 4 * np.exp(-1.3 * T) + 0.5 * np.sin(7 * T)


def logistic(w):
    margins = LABELS * (FEATURES @ w)
    return np.logaddexp(0, -margins).mean(), -(LABELS / (1 + np.exp(margins))) @ FEATURES / 200


def residual(p):
    return p[0] * np.exp(-p[1] * T) - Y


def minimize(fun, x0, **options):
    with np.errstate(all="ignore"):
        return xo.minimize(fun, x0, jit=False, **options)


@pytest.mark.parametrize("given", [True, False])
@pytest.mark.parametrize("method", ["L-BFGS-B", "SLSQP"])
def test_tol_stops_about_where_scipy_does(method, given):
    fun = logistic if given else lambda w: logistic(w)[0]
    call = {"x0": np.zeros(8), "jac": given or None, "method": method}
    theirs = scipy.optimize.minimize(fun, tol=1e-6, **call)
    ours, exact = minimize(fun, tol=1e-6, **call), minimize(fun, **call)
    assert ours.status == xo.Status.CONVERGED and 1e-13 < ours.fun - exact.fun < 1e-5
    assert ours.nfev < min(0.85 * exact.nfev, 1.5 * theirs.nfev)


@pytest.mark.parametrize(
    "call",
    [
        {"method": "L-BFGS-B", "tol": 1e-6},
        {"method": "L-BFGS-B", "options": {"ftol": 2.2e-9, "gtol": 1e-5}},
        {"method": "BFGS", "options": {"gtol": 1e-5}},
        {
            "method": "SLSQP",
            "tol": 1e-6,
            "constraints": {"type": "ineq", "fun": lambda x: 9 - x[0]},
        },
    ],
)
@pytest.mark.parametrize(("offset", "factor"), [(1e9, 1), (0, 1e-10)])
def test_a_tolerance_that_does_not_suit_the_function_stops_nothing(offset, factor, call):
    fun, jac = lambda x: offset + factor * rosen(x), lambda x: factor * rosen_der(x)
    result = minimize(fun, [-1.2, 1], jac=jac, **call)
    assert result.success
    assert_allclose(result.x, 1, atol=1e-3)


def test_ftol_does_not_overlook_a_variable_that_forward_differences_miss():
    def fun(x):
        return 3 + np.cosh(x[0] - 2) + (x[1] - 1) ** 2

    result = minimize(fun, [5, 1e-12], method="L-BFGS-B", options={"ftol": 1e-5})
    assert result.success
    assert_allclose(result.x, [2, 1], atol=1e-2)


def test_each_problem_meets_ftol_by_itself(lib):
    def fun(x, offset):
        return offset + lib.xp.sum(lib.xp.cosh(x - 1), axis=-1), lib.xp.sinh(x - 1)

    call = {"jac": True, "method": "L-BFGS-B", "batch_args": (lib.array([1, 1e5]),)}
    result = minimize(fun, lib.array([3, -0.5]), options={"ftol": 1e-2, "gtol": 0}, **call)
    errors = np.abs(to_host(result.x) - 1).max(axis=1)
    assert to_host(result.success).all() and errors[0] < 0.03 and errors[1] < 1e-3
    assert to_host(result.nfev)[0] < to_host(result.nfev)[1]


@pytest.mark.slow
def test_a_fit_stops_by_ftol():
    best, ours = (xo.least_squares(residual, [1, 3], jit=False, ftol=f) for f in (None, 1e-4))
    assert ours.success and 1e-12 < ours.cost / best.cost - 1 < 1e-4 and ours.nfev < best.nfev
    # A residual that no parameter changes hides all the rest from that tolerance.
    raised = xo.least_squares(lambda p: np.append(residual(p), 1e4), [1, 3], jit=False, ftol=1e-4)
    assert_allclose(raised.x, best.x, rtol=1e-3)


@pytest.mark.slow
def test_a_kernel_takes_the_tolerances_as_inputs():
    def fun(x):
        return 1 + (x[0] - 1) ** 4 + (x[1] - 2) ** 4

    for ftol in (1e-4, 1e-9):
        call = {"x0": [3.0, 5], "method": "SLSQP", "tol": ftol}
        compiled = xo.minimize(fun, jit=True, **call)
        on_arrays = minimize(fun, jac=lambda x: 4 * (x - [1, 2]) ** 3, **call)
        assert compiled.nit == on_arrays.nit and ftol / 100 < compiled.fun - 1 < 10 * ftol


def test_eps_steps_over_noise():
    def fun(x):
        return 1 + np.sum((x - [1, 2]) ** 2) + 1e-8 * np.sin(1e9 * x[0] * x[1])

    result = minimize(fun, [3.0, -1], method="L-BFGS-B", maxiter=0, options={"eps": 1e-4})
    assert_allclose(result.jac, [4, -6], atol=1e-3)


def test_any_success_has_scipys_status():
    call = {"fun": logistic, "x0": np.zeros(8), "jac": True, "tol": 1e-30}
    assert minimize(**call).status == xo.Status.ROUNDING
    result = scipy.optimize.minimize(method=xo.scipy.method(), options={"jit": False}, **call)
    assert isinstance(result, scipy.optimize.OptimizeResult)
    assert result.success and result.status == 0


def test_forward_differences_end_in_one_step_from_values(lib):
    matrix = np.eye(6) + 0.5

    def fun(x):
        return 5 + lib.xp.sum(lib.xp.cosh((x - 1) @ lib.array(matrix)), axis=-1)

    result = minimize(fun, lib.array([[2, 1.5, 0.5, 1.2, 0.7, 1.1]] * 2))
    lib.assert_solved(result, 1)
    if lib.tol < 1e-5:
        assert_allclose(to_host(result.x), 1, atol=1e-7)
        # Beyond the rounds, 39 values; the probes of a gradient alone would take 78.
        assert np.all(to_host(result.nfev) - 7 * to_host(result.njev) < 60)


@pytest.mark.parametrize(
    ("fun", "options", "expected"),
    [
        (lambda x: np.exp(x[0] + x[1]) - 2 * (x[0] + x[1]) + (x[2] - 2) ** 2, {}, 2 - np.log(4)),
        (lambda x: np.sum(np.cosh(x - 2)), {"bounds": [(0, 1), (0, 3), (0, 3)]}, 2 + np.cosh(1)),
        (np.sum, {"constraints": {"type": "ineq", "fun": lambda x: 3 - x @ x}}, -3),
    ],
    ids=["symmetry", "bound", "constraint"],
)
def test_that_step_keeps_to_the_free_directions(fun, options, expected):
    shown = []
    result = minimize(fun, [0.5, 0.3, 0.8], callback=lambda x: shown.append(x.copy()), **options)
    assert result.status == xo.Status.CONVERGED and result.fun == pytest.approx(expected, abs=1e-8)
    assert result.nfev - 4 * result.njev < 30 and np.array_equal(shown[-1], result.x)


def test_a_flat_direction_that_is_part_of_a_saddle_is_no_symmetry():
    def fun(x):
        u, v, w = x[0] - x[1], x[0] + x[1] - 2, x[2] - 1
        return 1 + u**2 + w**2 + 0.1 * v * w + v**4 * 1e-3

    result = minimize(fun, [1.5, 0.5, 1])
    assert result.success and result.fun == pytest.approx(1 - 0.0025**2 / 4e-3, abs=1e-10)


def test_a_valley_of_minima_is_examined_once():
    first, second = np.triu_indices(5, 1)

    def springs(x):
        points = x.reshape(5, 3)
        gaps = points[first] - points[second]
        lengths = np.linalg.norm(gaps, axis=1)
        forces, gradient = gaps * (2 * (lengths - 1) / lengths)[:, None], np.zeros((5, 3))
        np.add.at(gradient, first, forces)
        np.add.at(gradient, second, -forces)
        return np.sum((lengths - 1) ** 2), gradient.ravel()

    result = minimize(springs, np.random.default_rng(1).normal(size=15), jac=True)
    assert result.success and result.optimality < 1e-7 and result.nfev - result.nit < 2 * 15


def test_a_faint_saddle_beside_a_stiff_direction_is_left():
    def fun(x):
        u, v = x[0] + x[1] - 2, x[0] - x[1]
        slopes = 2e9 * u, 4 * v * (v * v - 1)
        return 1e9 * u * u + (v * v - 1) ** 2, slopes[0] + slopes[1] * np.array([1, -1])

    result = minimize(fun, [3.0, 3.0], jac=True)
    assert result.success and result.fun < 1e-10


def test_a_trial_that_has_risen_is_not_differenced():
    seen = []

    def fun(x):
        seen.append(np.sum((x - 1) ** 2))
        return seen[-1]

    minimize(fun, np.full(10, 1.01), maxiter=1, gtol=0)
    assert 1 <= np.sum(np.array(seen) > 2 * seen[0]) <= 3


def test_a_variable_that_starts_at_its_best_does_not_freeze_the_others():
    def fun(x):
        return np.sum((x - [1, 2, 5]) ** 2), 2 * (x - [1, 2, 5])

    assert minimize(fun, [0, 0, 5 + 1e-14], jac=True, gtol=1e-8).nfev < 6
