"""The option `sigma_t`, against SciPy's fit of the parameters and every point's shift together."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize

import xpoptim as xo
from xpoptim._arrays import to_host

slow = pytest.mark.slow
RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 14)
START = [4.0, 0.8, 0.8]


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


Y = RNG.normal(decay(RNG.normal(T, 0.05, (3, 14)), 5, 1, 1), 0.05)


def whole(model, t, y, start, sigma, sigma_t, **options):
    """Return x, its errors, the cost and the adjusted t."""
    n = len(start)

    def residuals(z):
        return np.r_[
            np.ravel((model(t + sigma_t * z[n:].reshape(t.shape), *z[:n]) - y) / sigma), z[n:]
        ]

    fit = optimize.least_squares(
        residuals, np.r_[start, np.zeros(t.size)], "3-point", xtol=1e-13, ftol=1e-14, **options
    )
    variances = np.diag(np.linalg.inv(fit.jac.T @ fit.jac))[:n] * 2 * fit.cost / (y.size - n)
    return fit.x[:n], np.sqrt(variances), fit.cost, t + sigma_t * fit.x[n:].reshape(t.shape)


def assert_same(fit, expected, row=..., tol=1e-5):
    assert np.all(to_host(fit.success))
    for name, value in zip(("x", "stderr", "cost", "t_fitted"), expected, strict=True):
        assert_allclose(
            to_host(fit[name])[row], value, 10 * tol, tol * (name == "t_fitted"), err_msg=name
        )


@pytest.mark.on_arrays
@pytest.mark.sweep(every=4)
def test_a_batch_on_any_library(lib):
    def model(t, a, k):
        return a / (1 + k * t)

    errors = np.where(T == 0, 0, 0.05)
    fit = xo.curve_fit(
        model, lib.array(T), lib.array(Y), [5, 1], sigma=0.2, sigma_t=lib.array(errors)
    )
    assert_same(fit, whole(model, T, Y[1], [5, 1], 0.2, errors), 1, max(1e-5, lib.tol / 10))
    assert to_host(fit.t_fitted)[:, 0].tolist() == [0] * 3 and to_host(fit.dof).tolist() == [12] * 3


@slow
@pytest.mark.parametrize("jit", [False, True])
def test_a_curve_that_turns_within_the_errors(jit):
    def peak(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    t, rng = np.linspace(0, 4, 30), np.random.default_rng(1)
    y = rng.normal(peak(rng.normal(t, 0.12), 3, 2, 0.6), 0.05)
    fit = xo.curve_fit(peak, t, y, [2.5, 1.9, 0.7], sigma=0.05, sigma_t=0.12, jit=jit)
    grid = np.linspace(-1, 5, 200_001)[:, None]
    distances = ((peak(grid, *fit.x) - y) / 0.05) ** 2 + ((grid - t) / 0.12) ** 2
    assert fit.success
    assert_allclose(fit.cost, distances.min(axis=0).sum() / 2, rtol=1e-5)
    assert_allclose(fit.x, whole(peak, t, y, fit.x, 0.05, 0.12)[0], rtol=1e-4)


@slow
@pytest.mark.parametrize(("jit", "is_last"), [(False, False), (False, True), (True, False)])
def test_t_in_two_dimensions(jit, is_last):
    def surface(t, a, b):
        u, v = (t[..., 0], t[..., 1]) if is_last else t
        return a * u * v + np.exp(b * v)

    t, errors = np.random.default_rng(2).uniform(0, 2, (2, 14)), np.array([[0.05], [0.02]])
    t, errors = (t.T, errors[:, 0]) if is_last else (t, errors)
    y = np.random.default_rng(3).normal(surface(t, 2, 0.5), 0.1, (3, 14))
    fit = xo.curve_fit(surface, t, y, [1, 0.3], sigma=0.05, sigma_t=errors, jit=jit)
    assert_same(fit, whole(surface, t, y[2], [1, 0.3], 0.05, errors), 2)


@slow
def test_omitted_points_bounds_and_no_start():
    y, errors, kept = Y.copy(), np.full(Y.shape, 0.05), np.delete(np.arange(14), [2, 5])
    y[0, 2] = errors[0, 5] = np.nan
    options = {"sigma": 0.05, "nan_policy": "omit", "bounds": {"k": (0, 5)}, "jit": False}
    fit = xo.curve_fit(decay, T, y, sigma_t=errors, **options)
    x, stderr, _, t = whole(decay, T[kept], Y[0, kept], START, 0.05, 0.05)
    assert_allclose([fit.x[0], fit.stderr[0]], [x, stderr], rtol=1e-4)
    assert_allclose(fit.t_fitted[0, kept], t, atol=1e-5)
    assert fit.t_fitted[0, 2] == T[2] and fit.dof.tolist() == [9, 11, 11]


@slow
def test_a_shared_rate_and_its_interval():
    def all_curves(t, a0, a1, a2, k, c):
        return decay(t, np.c_[[a0, a1, a2]], k, c)

    options = {"sigma": 0.05, "sigma_t": 0.05, "intervals": 0.68, "jit": False}
    fit = xo.curve_fit(decay, T, Y, START, shared=["k", "c"], **options)
    x, errors, _, t = whole(all_curves, np.tile(T, (3, 1)), Y, [5, 5, 5, 1, 1], 0.05, 0.05)
    assert_allclose([fit.x[2], fit.stderr[2]], [x[2:], errors[2:]], rtol=1e-4)
    assert_allclose(fit.t_fitted, t, atol=1e-5)
    assert_allclose(np.diff(fit.intervals["k"][0]) / 2, errors[3], rtol=0.02)


@slow
def test_labelled_data_give_each_curve_its_errors():
    errors, options = (
        np.outer([0.02, 0.05, 0.1], 1 + T / 4),
        {"p0": START, "sigma": 0.05, "jit": False},
    )
    plain = xo.curve_fit(decay, T, Y, sigma_t=errors, **options)
    assert_same(plain, whole(decay, T, Y[2], START, 0.05, errors[2]), 2)
    lazy = xo.dask.curve_fit(
        decay, T, da.from_array(Y.T, (-1, 2)), axis=0, sigma_t=errors.T, **options
    )
    assert_allclose(lazy.t_fitted.compute(), plain.t_fitted, atol=1e-7)
    data = xr.DataArray(Y, {"t": T}, ("well", "t"))
    maps = xo.xarray.curve_fit(decay, data, "t", sigma_t=data.copy(data=errors).T, **options)
    table = pd.DataFrame(
        {"well": np.repeat(range(3), 14), "t": np.tile(T, 3), "y": Y.ravel(), "dt": errors.ravel()}
    )
    rows = xo.tables.curve_fit(decay, table, "t", "y", "well", sigma_t="dt", **options)
    assert_allclose([maps["k"], rows["k"]], [plain.params["k"]] * 2, rtol=1e-6)


@pytest.mark.parametrize(
    ("model", "options", "message"),
    [
        (lambda t, a, k, c: decay(t - t[..., :1], a, k, c), {}, "each point alone"),
        (lambda t, a, k, c: decay(t, a, k, c).cumsum(axis=-1), {}, "each point alone"),
        (decay, {"sigma_t": -1}, "not negative"),
        (decay, {"sigma_t": [1, 2]}, "must broadcast to t"),
        (decay, {"loss": "poisson"}, "normal noise"),
        (decay, {"data_cov": np.eye(14)}, "independent"),
    ],
)
def test_what_has_no_orthogonal_distance_is_refused(model, options, message):
    with pytest.raises(ValueError, match=message):
        xo.curve_fit(model, T, Y, START, **{"sigma_t": 0.05} | options)


@pytest.mark.parametrize("bad", [-1, np.inf])
@pytest.mark.parametrize("nan_policy", ["propagate", "omit"])
def test_a_bad_error_fails_its_own_curve(bad, nan_policy):
    errors = np.full(Y.shape, 0.05)
    errors[1, 3] = bad
    fit = xo.curve_fit(
        decay, T, Y, START, sigma=0.05, sigma_t=errors, nan_policy=nan_policy, jit=False
    )
    assert fit.success.tolist() == [True, False, True]
