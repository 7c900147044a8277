"""`data_cov`, `sigma` as a function, and `f_scale="auto"`, against fits iterated by hand."""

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
T = np.linspace(0, 4, 21)
START = [4.0, 0.8]
COV = 0.01 * 0.7 ** abs(np.subtract.outer(np.arange(21), np.arange(21)))


def fall(t, a, k):
    return a / (1 + k * t)


NOISE = np.random.default_rng(0).normal(size=(3, 21))
Y = fall(T, 5, 1) + NOISE @ np.linalg.cholesky(COV).T
SPIKED = Y + np.where(np.arange(21) % 7 == 3, 4, 0)


def by_scipy(y, sigma, t=T):
    x, cov = optimize.curve_fit(fall, t, y, START, sigma, xtol=1e-14, ftol=1e-14)
    return x, np.sqrt(np.diag(cov))


def assert_row(fit, row, expected, rtol=3e-5):
    assert to_host(fit.success)[row]
    assert_allclose([to_host(fit.x)[row], to_host(fit.stderr)[row]], expected, rtol=rtol)


@pytest.mark.on_arrays
@pytest.mark.sweep(every=4)
def test_dropped_points_leave_the_covariance_of_the_others(lib):
    y, kept = Y.copy(), np.delete(np.arange(21), [4, 5])
    y[1, [4, 5]] = np.nan
    fit = xo.curve_fit(
        fall, lib.array(T), lib.array(y), START, data_cov=lib.array(COV), nan_policy="omit"
    )
    assert_row(fit, 2, by_scipy(Y[2], COV), max(3e-5, lib.tol))
    assert_row(fit, 1, by_scipy(Y[1, kept], COV[np.ix_(kept, kept)], T[kept]), max(3e-5, lib.tol))


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=slow)])
@pytest.mark.parametrize("bad", [np.triu(COV), COV - 0.005 * np.eye(21), np.ones((21, 21))])
def test_a_bad_covariance_fails_its_own_curve(bad, jit):
    fit = xo.curve_fit(fall, T, Y, START, data_cov=np.stack([COV, bad, COV**2]), jit=jit)
    assert fit.status[1] == xo.Status.NONFINITE
    assert_row(fit, 2, by_scipy(Y[2], COV**2))
    with pytest.raises(ValueError, match="symmetric and positive definite"):
        xo.curve_fit(fall, T, Y, START, data_cov=bad)


@pytest.mark.parametrize("y", [Y, np.tile(Y, (7, 1))])
def test_a_covariance_as_a_batchs_sigma_names_the_option(y):
    with pytest.raises(ValueError, match="data_cov"):
        xo.curve_fit(fall, T, y, START, sigma=COV)


@slow
def test_labelled_data_take_a_covariance():
    y, options = Y.copy(), {"p0": START, "nan_policy": "omit", "jit": False}
    y[1, 4], covs = np.nan, COV * np.c_[[1, 2, 3]][..., None] ** np.eye(21)
    each = xo.curve_fit(fall, T, y, data_cov=covs, **options).params["k"]
    lazy = xo.dask.curve_fit(fall, T, da.from_array(y, (2, -1)), data_cov=covs, **options)
    labelled = xr.DataArray(covs, dims=("well", "t", "other")).transpose("t", "well", "other")
    maps = xo.xarray.curve_fit(
        fall, xr.DataArray(y, {"t": T}, ("well", "t")), "t", data_cov=labelled, **options
    )
    assert_allclose([lazy.params["k"].compute(), maps["k"]], [each] * 2, rtol=1e-7)
    table = pd.DataFrame({"well": np.repeat(range(3), 21), "t": np.tile(T, 3), "y": y.ravel()})
    rows = xo.tables.curve_fit(fall, table, "t", "y", "well", data_cov=COV, **options)
    assert_allclose(rows["k"], xo.curve_fit(fall, T, y, data_cov=COV, **options).params["k"], 1e-7)


@slow
@pytest.mark.parametrize("jit", [False, True])
def test_a_dense_covariance_and_complex_data(jit):
    """That of the other tests has a band as the root of its inverse."""
    cov = 0.01 / (1 + abs(T[:, None] - T))
    fit = xo.curve_fit(
        lambda t, a, k: fall(t, a, k) * (1 + 1j), T, Y[0] + 1j * Y[1], START, data_cov=cov, jit=jit
    )
    assert_row(fit, ..., by_scipy(Y[:2].ravel(), np.kron(np.eye(2), cov), np.tile(T, 2)))


def reweighted(y, sigma):
    x = START
    for _ in range(12):
        x, errors = by_scipy(y, sigma(fall(T, *x)))
    return x, errors


@pytest.mark.on_arrays
@pytest.mark.sweep(every=4)
def test_sigma_follows_the_model_and_is_not_differentiated(lib):
    y = fall(T, 5, 1) * (1 + 0.1 * NOISE)
    fit = xo.curve_fit(fall, lib.array(T), lib.array(y), START, sigma=lambda values: 0.1 + values)
    assert_row(fit, 1, reweighted(y[1], lambda values: 0.1 + values), max(3e-5, lib.tol))


@slow
@pytest.mark.parametrize("jit", [False, True])
def test_sigma_may_be_written_for_one_curve(jit):
    def sigma(values):
        return np.hypot(values, 0.2 * values.max())

    y = fall(T, np.c_[[5, 50, 500]], 1) * (1 + 0.1 * NOISE)
    assert_row(xo.curve_fit(fall, T, y, START, sigma=sigma, jit=jit), 0, reweighted(y[0], sigma))


@slow
def test_the_root_of_the_model_gives_poissons_fit_also_in_sets():
    counts = np.random.default_rng(1).poisson(fall(T, 9, 1), (3, 21))
    for shared in (None, "k"):
        fit = xo.curve_fit(
            fall, T, counts, START, sigma=np.sqrt, absolute_sigma=True, shared=shared, jit=False
        )
        exact = xo.curve_fit(fall, T, counts, START, loss="poisson", shared=shared, jit=False)
        assert_allclose([fit.x, fit.stderr], [exact.x, exact.stderr], rtol=1e-4)


def rescaled(y, loss, ratio):
    x = START
    for _ in range(25):
        scale = ratio * np.median(np.sort(abs(fall(T, *x) - y))[1:]) / 0.67449
        fit = optimize.least_squares(
            lambda x: fall(T, *x) - y, x, loss=loss, f_scale=scale, ftol=1e-14
        )
        x = fit.x
    return x, fit.cost


@pytest.mark.on_arrays
@pytest.mark.sweep(every=4)
def test_each_curve_gets_its_own_scale(lib):
    units = np.c_[[1, 100, 1]]
    fit = xo.curve_fit(
        fall, lib.array(T), lib.array(units * SPIKED), START, loss="huber", f_scale="auto"
    )
    x, cost = rescaled(SPIKED[1], "huber", 1.345)
    assert_allclose(to_host(fit.x)[1], x * [100, 1], rtol=max(1e-4, lib.tol))
    assert_allclose(to_host(fit.cost)[1], 1e4 * cost, rtol=max(1e-3, lib.tol))


@slow
def test_a_scale_from_the_residuals_of_least_squares():
    fit = xo.least_squares(
        lambda x, y: fall(T, *x) - y, START, batch_args=(SPIKED,), loss="cauchy", f_scale="auto"
    )
    assert fit.success.all()
    assert_allclose(fit.x[2], rescaled(SPIKED[2], "cauchy", 2.385)[0], rtol=1e-4)


@slow
@pytest.mark.parametrize(
    "options", [{"loss": "huber", "f_scale": "auto"}, {"sigma": abs}, {"prior": {"k": (1.1, 0.1)}}]
)
def test_exact_data_settle(options):
    fit = xo.curve_fit(fall, T, fall(T, np.c_[[5, 0.3]], 1), START, jit=False, **options)
    assert fit.success.all()
    assert_allclose(fit.x, [[5, 1], [0.3, 1]], rtol=1e-7)
