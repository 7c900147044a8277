"""`least_squares` and `curve_fit`."""

from pathlib import Path

import nist
import numpy as np
import pandas as pd
import pytest
import scipy.optimize
from libraries import to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays import choose_backend
from xpoptim._objectives.fitting.factors import dense

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 25)
TRUTH = RNG.uniform([2, 0.5, 0.2], [4, 1.5, 1], (2, 3, 3))
SIGMA = RNG.uniform(0.02, 0.06, (2, 3, 25))
TIGHT = {"xtol": 1e-14, "ftol": 1e-14, "gtol": 1e-14}
NIST = sorted((Path(__file__).parents[2] / "shared" / "nist").glob("*.dat"))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def decay_jacobian(t, height, rate, floor):
    shape = np.exp(-rate * t)
    return np.stack([shape, -height * t * shape, np.ones_like(shape)], axis=-1)


Y = decay(T, *np.moveaxis(TRUTH, -1, 0)[..., None]) + SIGMA * RNG.normal(size=SIGMA.shape)


def assert_like_scipy(result, at, *arguments, **options):
    popt, pcov = scipy.optimize.curve_fit(decay, *arguments, **options, **TIGHT)
    assert result.success[at]
    assert_allclose(result.x[at], popt, rtol=2e-6)
    assert_allclose(result.cov[at], pcov, rtol=1e-4)


@pytest.mark.parametrize("jac", [None, "3-point", "cs", decay_jacobian, True])
@pytest.mark.parametrize("absolute", [False, True])
@pytest.mark.parametrize(
    "sigma", [None, 0.1, SIGMA[0, 0], SIGMA], ids=["none", "scalar", "shared", "own"]
)
@pytest.mark.sweep(every=3)
def test_an_image_stack_matches_scipy(sigma, absolute, jac):
    model = (lambda *a: (decay(*a), decay_jacobian(*a))) if jac is True else decay
    result = xo.curve_fit(model, T, Y, [1, 1, 1], sigma=sigma, absolute_sigma=absolute, jac=jac)
    for at in np.ndindex(2, 3):
        own = None if sigma is None else np.broadcast_to(sigma, Y.shape)[at]
        assert_like_scipy(result, at, T, Y[at], sigma=own, absolute_sigma=absolute)


def test_a_covariance_as_sigma_for_one_problem():
    covariance = 1e-3 * 0.6 ** np.abs(np.subtract.outer(range(25), range(25)))
    y = np.where(np.arange(25) == 3, np.nan, Y[0, 0])
    assert_like_scipy(
        xo.curve_fit(decay, T, Y[0, 0], sigma=covariance), (), T, Y[0, 0], sigma=covariance
    )
    result = xo.curve_fit(decay, T, y, sigma=covariance, nan_policy="omit")
    assert_like_scipy(result, (), T, y, sigma=covariance, nan_policy="omit")
    with pytest.raises(ValueError, match="positive definite"):
        xo.curve_fit(decay, T, Y[0, 0], sigma=-covariance)


@pytest.mark.parametrize("loss", ["soft_l1", "huber", "cauchy"])
def test_robust_losses_have_scipys_minima(loss):
    y = Y[0] + 3 * (np.arange(25) % 7 == 3)
    result = xo.curve_fit(decay, T, y, [3, 1, 0.5], loss=loss, f_scale=0.1)
    for i in range(3):
        call = {"loss": loss, "f_scale": 0.1, "method": "trf"} | TIGHT
        popt = scipy.optimize.curve_fit(decay, T, y[i], [3, 1, 0.5], **call)[0]
        assert result.success[i]
        assert_allclose(result.x[i], popt, rtol=2e-6)


def test_bounds_match_scipy_and_are_respected():
    def model(t, *parameters):
        assert np.all(parameters[1] <= 0.7) and np.all(parameters[2] >= 0.4)
        return decay(t, *parameters)

    bounds = ([0, 0, 0.4], [np.inf, 0.7, np.inf])
    result = xo.curve_fit(model, T, Y, [1, 1, 1], bounds=bounds)
    assert np.any(result.x[..., 1] == 0.7)
    for at in np.ndindex(2, 3):
        assert_like_scipy(result, at, T, Y[at], bounds=bounds)
    assert_allclose(xo.curve_fit(decay, T, Y, bounds=bounds).x, result.x, rtol=1e-6)


def test_a_fixed_parameter_has_no_error_and_costs_no_freedom():
    fixed = xo.curve_fit(decay, T, Y, bounds=([0, 0, 0.5], [9, 9, 0.5]))
    without = xo.curve_fit(lambda t, a, b: decay(t, a, b, 0.5), T, Y)
    assert_allclose(fixed.stderr[..., :2], without.stderr, rtol=1e-5)
    assert not fixed.stderr[..., 2].any()


def test_missing_points_are_dropped_for_each_problem():
    y = np.where(RNG.random(Y.shape) < 0.3, np.nan, Y)
    y[1, 2, 2:] = np.nan
    with np.errstate(over="ignore"):
        result = xo.curve_fit(decay, T, y, sigma=SIGMA, nan_policy="omit")
    for at in list(np.ndindex(2, 3))[:-1]:
        assert_like_scipy(result, at, T, y[at], sigma=SIGMA[at], nan_policy="omit")
    assert np.isinf(result.stderr[1, 2]).all()
    with pytest.raises(ValueError, match="NaN"):
        xo.curve_fit(decay, T, y, nan_policy="raise")


def test_abscissae_of_any_form():
    shifted = T + RNG.normal(size=(2, 3, 1))
    result = xo.curve_fit(decay, shifted, Y, batch_t=True)
    assert_like_scipy(result, (1, 1), shifted[1, 1], Y[1, 1])
    plain = xo.curve_fit(decay, T, Y[0])
    assert_array_equal(xo.curve_fit(decay, pd.Series(T), pd.DataFrame(Y[0])).x, plain.x)
    assert_array_equal(
        xo.curve_fit(lambda t, a, b, c: decay(t[1], a, b, c), (0 * T, T), Y[0]).x, plain.x
    )
    assert_array_equal(
        xo.curve_fit(lambda t, a, b, c: decay(t["t"], a, b, c), {"t": T}, Y[0]).x, plain.x
    )
    known = xo.curve_fit(decay, T, Y[0], batch_args=(plain.x[:, 2:],))
    assert_allclose(known.x, plain.x[:, :2], rtol=1e-6)


@pytest.mark.parametrize("jac", [None, "cs"])
@pytest.mark.parametrize("units", [(1e9, 1e-9, 1e9), (1e-12, 1e6, 1e-12)])
def test_units_change_neither_the_fit_nor_its_errors(units, jac):
    plain = xo.curve_fit(decay, T, Y)
    result = xo.curve_fit(decay, T / units[1], Y * units[0], units, jac=jac)
    assert result.success.all()
    assert_allclose(result.x / units, plain.x, rtol=1e-6)
    assert_allclose(result.stderr / units, plain.stderr, rtol=1e-5)


@pytest.mark.parametrize("jac", [None, "cs"])
@pytest.mark.parametrize("scatter", [0, 0.05])
@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, b, rate: (a + b) * np.exp(-rate * t),
        lambda t, a, b, rate: a * b * np.exp(-rate * t),
        lambda t, a, b, rate: a * np.exp(b - rate * t),
    ],
)
def test_undetermined_parameters_have_infinite_errors(model, scatter, jac):
    y = 3 * np.exp(-T) + scatter * RNG.normal(size=(4, 25))
    result = xo.curve_fit(model, T, y, [1, 0.5, 2], jac=jac)
    reduced = xo.curve_fit(lambda t, a, rate: a * np.exp(-rate * t), T, y)
    assert result.success.all(), result.message
    assert np.isinf(result.stderr[:, :2]).all()
    assert_allclose(
        result.stderr[:, 2], reduced.stderr[:, 1] * np.sqrt(23 / 22), rtol=1e-3, atol=1e-8
    )


@pytest.mark.parametrize("level", [0, 7])
def test_a_flat_curve_has_no_rate(level):
    result = xo.curve_fit(decay, T, np.full(25, level), [2, 1, 1])
    assert result.success
    assert result.cost < 1e-14
    assert np.isinf(result.stderr).any()


def test_bad_members_harm_no_other_on_any_back_end(lib):
    y = np.r_[Y[0], [np.full(25, np.nan)], [np.zeros(25)]]
    result = xo.curve_fit(lambda t, a, b, c: a * lib.xp.exp(-b * t) + c, T, lib.array(y), [1, 1, 1])
    expected = xo.curve_fit(decay, T, Y[0])
    popt, pcov = (to_host(part) for part in result)
    assert to_host(result.status)[3] == xo.Status.NONFINITE
    assert np.isnan(popt[3]).all() and np.isnan(pcov[3]).all()
    assert_allclose(popt[:3], expected.x, rtol=lib.tol)
    assert_allclose(to_host(result.stderr)[:3], expected.stderr, rtol=10 * lib.tol)
    assert result.x.dtype == result.cov.dtype == lib.dtype


@pytest.mark.sweep(every=4)
def test_a_robust_bounded_fit_on_any_back_end(lib):
    t, y = lib.array(T), np.array([[2.0], [1.0]]) * T + 9 * (T == 2)
    call = {"batch_args": (lib.array(y),), "bounds": (0, 1.5), "loss": "cauchy", "f_scale": 1e-3}
    result = xo.least_squares(lambda x, y: x * t - y, lib.array([1.2]), keep_jac=True, **call)
    lib.assert_solved(result, [[1.5], [1]])
    assert result.jac.shape == (2, 25, 1)


def test_the_fields_are_scipys():
    def residual(p):
        return decay(T, *p) - Y[0, 0]

    result = xo.least_squares(residual, [1, 1, 1], maxiter=2, keep_jac=True, history=True)
    assert result.status == xo.Status.MAXITER
    assert_array_equal(result.fun, residual(result.x))
    assert_allclose(result.jac, decay_jacobian(T, *result.x), atol=1e-6)
    assert_allclose(result.grad, result.fun @ result.jac)
    assert_allclose([result.cost, result.history.fun[-1]], result.fun @ result.fun / 2)
    assert xo.least_squares(residual, [1, 1, 1]).jac.shape == (len(T), 3)
    assert xo.least_squares(residual, [1, 1, 1], keep_jac=False).jac is None


@pytest.mark.parametrize("maxfev", [1, 4, 9, 20, 35, 42, 48])
def test_maxfev_is_hard(maxfev):
    calls = []
    result = xo.curve_fit(
        lambda t, a, b, c: calls.append(0) or decay(t, a, b, c), T, Y[0, 0], maxfev=maxfev
    )
    assert result.nfev == len(calls) <= maxfev
    assert result.success or result.status == xo.Status.MAXFEV


@pytest.mark.parametrize("options", [{"tile": 2}, {"vectorized": False}])
def test_a_batch_equals_its_parts(options):
    assert_allclose(xo.curve_fit(decay, T, Y, **options).x, xo.curve_fit(decay, T, Y).x, rtol=1e-7)


def test_minima_that_gauss_newton_cannot_see():
    raised = xo.least_squares(lambda x: np.array([x[0] ** 2 + 1, x[1] - 2]), [3, 3])
    assert raised.success
    assert_allclose(raised.x, [0, 2], atol=1e-5)
    from_a_maximum = xo.least_squares(lambda x: x**2 - 4, [0])
    assert from_a_maximum.success
    assert_allclose(np.abs(from_a_maximum.x), 2)


def test_a_wrong_jacobian_is_no_false_success():
    result = xo.curve_fit(decay, T, Y, jac=lambda t, a, b, c: decay_jacobian(t, a, 1.3 * b, c))
    assert not result.success.any()


def test_a_peak_at_a_timestamp():
    def peak(t, height, centre, width):
        return height * np.exp(-(((t - centre) / width) ** 2))

    y = peak(T, 2, 2, 0.5) + 0.01 * np.cos(99 * T)
    near, far = (xo.curve_fit(peak, T + origin, y, [1, origin + 1.8, 0.7]) for origin in (0, 1.7e9))
    assert far.success
    assert_allclose(far.x - [0, 1.7e9, 0], near.x, atol=1e-4)
    assert_allclose(far.stderr, near.stderr, rtol=1e-3)


def test_a_single_precision_model_is_fitted_in_double():
    result = xo.curve_fit(lambda *a: decay(*(np.float32(v) for v in a)), T, Y, [1, 1, 1])
    assert_allclose(result.x, xo.curve_fit(decay, T, Y).x, rtol=1e-3)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"t": T[1:]}, "model's output has shape"),
        ({"sigma": np.ones(7)}, "sigma has shape"),
        ({"sigma": np.ones((5, 25))}, "sigma has shape"),
        ({"p0": np.ones((5, 3))}, "axes must agree"),
        ({"y": Y * 1j, "loss": "poisson"}, "y is complex"),
        ({"loss": "l1"}, "loss must be"),
        ({"f_scale": 0}, "f_scale must be"),
        ({"nan_policy": "drop"}, "nan_policy must be"),
        ({"bounds": [(0, 1)] * 3}, r"bounds must be \(lb, ub\)"),
        ({"model": lambda t, *p: t}, "p0 is needed"),
    ],
)
def test_a_malformed_fit_names_its_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xo.curve_fit(**{"model": decay, "t": T, "y": Y} | change)


def test_an_empty_stack():
    result = xo.curve_fit(decay, T, np.zeros((0, 25)))
    assert result.cov.shape == (0, 3, 3) and result.fun.shape == (0, 25)


@pytest.mark.skipif(not NIST, reason="NIST's files are not here")
@pytest.mark.on_arrays
@pytest.mark.slow
def test_nists_certified_values():
    fitted, minimised, false = [], [], 0
    for fit in map(nist.load, NIST):
        result = xo.least_squares(fit.residual, fit.starts)
        for i, start in enumerate(fit.starts):
            fitted.append(nist.digits(result.x[i], fit.certified) * result.success[i])
            if fitted[-1] >= 4 and fit.name != "Lanczos1":  # whose residuals are rounding errors
                assert nist.digits(result.stderr[i], fit.stderr) >= 3, fit.name
            plain = xo.minimize(nist.half_squares(fit.residual), start, jac=True)
            minimised.append(nist.digits(plain.x, fit.certified))
            false += nist.is_false_success(fit, plain)
    assert np.sum(np.array(fitted) >= 6) == 54
    assert np.sum(np.array(minimised) >= 4) >= 51 and not false


def test_the_covariance_is_free_of_the_damping_that_finds_its_rank():
    """Columns with errors of 3%, whose damping alone would bias it by 2e-3 or more."""
    jacobian, xp = RNG.normal(size=(1, 3, 30)), choose_backend({"t": T})
    factor = dense.orthogonalised(xp, np.zeros((1, 30)), jacobian)
    found = factor.inverse(xp, 0.03 * factor.lengths(xp), None)[0]
    assert_allclose(np.diag(found[0]), np.diag(np.linalg.inv(jacobian[0] @ jacobian[0].T)), 5e-5)
