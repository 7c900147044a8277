"""The errors of robust fits, faint counts and bands, against formulas and on every route."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._arrays import to_host
from xpoptim._compile.routines.along_points import PIECE


def line(t, slope, offset):
    return slope * t + offset


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def noise(*shape):
    return np.random.default_rng(0).normal(size=shape)


def inverse_of(t):
    return np.linalg.inv(np.vander(t, 2).T @ np.vander(t, 2))


@pytest.mark.sweep(every=3)
def test_hubers_formula(lib):
    t = np.linspace(-1, 1, 20)
    y = line(t, 2, 1) + 0.1 * noise(20)
    fit = xo.curve_fit(line, lib.array(t), lib.array(y), [1, 1], loss="soft_l1", f_scale=0.15)
    r = line(t, *to_host(fit.x)) - y
    psi, slope = r / np.hypot(1, r / 0.15), np.hypot(1, r / 0.15) ** -3
    k = 1 + 2 / 20 * slope.var() / slope.mean() ** 2
    variance = k**2 * (psi @ psi / 18) / slope.mean() ** 2
    assert_allclose(to_host(fit.stderr) ** 2, variance * inverse_of(t).diagonal(), rtol=3e-3)


@pytest.mark.parametrize("absolute_sigma", [False, True])
def test_a_loss_that_no_residual_reaches_has_the_errors_of_least_squares(absolute_sigma):
    t, call = np.linspace(0, 4, 9), {"sigma": 0.3, "absolute_sigma": absolute_sigma, "jit": False}
    y = decay(t, 5, 1, 1) + 0.1 * noise(9)
    fit = xo.curve_fit(decay, t, y, [4, 1, 1], loss="huber", f_scale=9, **call)
    assert_allclose(fit.cov, xo.curve_fit(decay, t, y, [4, 1, 1], **call).cov, rtol=1e-5)


def test_fill_values_tell_nothing_of_the_parameters():
    """They cover one end of the line, so its slope rests on the rest."""
    t = np.linspace(0, 1, 50)
    y = line(t, 2, 1) + 0.1 * noise(50)
    call = {"loss": "cauchy", "f_scale": 0.05, "jit": False, "jac": "cs"}
    filled = xo.curve_fit(line, t, np.where(t > 0.6, 1e20, y), [2, 1], **call)
    cut = xo.curve_fit(line, t[:30], y[:30], [2, 1], **call)
    assert_allclose(filled.stderr, cut.stderr, rtol=0.1)


@pytest.mark.sweep(every=3)
def test_a_background_that_no_count_shows_has_the_error_of_one_count(lib):
    t = np.arange(40.0)
    counts = lib.array(np.where(t < 4, 25, 0))
    step = lib.array(t < 4)
    fit = xo.curve_fit(line, step, counts, [20, 1], loss="poisson", bounds=(0, np.inf))
    assert_allclose(to_host(fit.stderr), [2.5, 1 / 36], rtol=2e-3)
    fit = xo.curve_fit(line, step, counts, {"slope": 20}, fixed={"offset": 1e-3}, loss="poisson")
    assert_allclose(to_host(fit.stderr), [2.5, 0], rtol=2e-3)


def test_the_error_of_a_faint_background_is_near_its_scatter():
    t, truth = np.linspace(0, 10, 64), [20, 1, 0.05]
    counts = np.random.default_rng(0).poisson(decay(t, *truth), (300, 64))
    fit = xo.curve_fit(decay, t, counts, truth, loss="poisson", jit=False)
    ratios = fit.errors["floor"] / fit.params["floor"].std()
    assert fit.success.all() and ratios.min() > 0.3 and 0.85 < np.median(ratios) < 1.15


@pytest.mark.parametrize("loss", ["huber", "poisson"])
@pytest.mark.parametrize(
    ("points", "jit"),
    [
        (40, False),
        *(pytest.param(points, True, marks=pytest.mark.slow) for points in (40, 101, PIECE + 7)),
    ],
)
def test_kernels_give_the_errors_of_arrays(points, jit, loss, monkeypatch):
    """With `jit=False`, the engine is in a kernel and calls back for its sums."""
    t, rng = np.linspace(0, 12, points), np.random.default_rng(1)
    y = rng.poisson(decay(t, 800 / points, 1, 0.3 / points), (5, points)).astype(float)
    if loss == "huber":
        y = decay(t, 800 / points, 1, 0) + rng.standard_t(2, y.shape) * 0.02
    y[:, 7] = np.nan
    call = {"loss": loss, "f_scale": 0.005, "nan_policy": "omit", "p0": [700 / points, 1, 0.01]}
    monkeypatch.setenv("XPOPTIM_FUSE", "never")
    expected = xo.curve_fit(decay, t, y, jit=False, **call)
    monkeypatch.delenv("XPOPTIM_FUSE")
    rows = slice(None) if jit else 0
    fit = xo.curve_fit(decay, t, y[rows], jit=jit, **call)
    assert np.all(fit.success) and expected.success.all()
    assert_allclose(fit.stderr, expected.stderr[rows], rtol=2e-3)


@pytest.mark.parametrize("is_pure", [True, False])
@pytest.mark.parametrize(
    ("centre", "width", "dtype"), [(2_460_000.5, 0.05, "f8"), (656.3, 2, "f4"), (0, 1, "f8")]
)
def test_a_band_about_a_peak_far_from_zero(centre, width, dtype, is_pure):
    t, calls = centre + width * np.linspace(-5, 5, 80), []
    y = (peak(t, 10, centre, width, 1) + 0.3 * noise(3, 80)).astype(dtype)
    fit = xo.curve_fit(peak, t, y, [9, centre, width, 1], jit=False)
    height, centre, width, _ = fit.x.astype(float).T[..., None]
    z = (t - centre) / width
    bell = np.exp(-0.5 * z * z)
    slopes = np.stack([bell, height * bell * z / width, height * bell * z * z / width, z**0], -1)
    f = (lambda *p: peak(t, *p)) if is_pure else lambda *p: calls.append(p) or peak(t, *p)
    expected = np.sqrt(np.sum(slopes @ fit.cov * slopes, axis=-1))
    assert_allclose(
        xo.propagate(f, fit)[1], expected, rtol=1e-7 if is_pure and dtype == "f8" else 5e-3
    )


def test_a_function_that_bends_is_propagated_against_unix_times():
    t, calls = 1.7e9 + np.linspace(0, 40, 30), []
    fit = xo.curve_fit(line, t, 0.1 * (t - t[0] + noise(30)), jit=False)
    error = np.sqrt(fit.reduced_chi2 * np.sum(np.linalg.qr(np.vander(t - t[0], 2))[0] ** 2, 1))
    value, band = xo.propagate(lambda *p: calls.append(p) or np.exp(line(t, *p)), fit)
    assert_allclose(band / value, error, rtol=0.02)


def test_a_root_by_bisection_is_not_given_the_slope_of_its_trace():
    def square_root(slope, offset):
        low, high = 0.0, 4.0
        for _ in range(24):
            middle = (low + high) / 2
            is_low = middle * middle < slope
            low, high = np.where(is_low, middle, low), np.where(is_low, high, middle)
        return low

    t = np.linspace(0, 1, 20)
    fit = xo.curve_fit(line, t, (line(t, 4, 1) + 0.3 * noise(20)).astype("f4"), jit=False)
    value, error = xo.propagate(square_root, fit)
    assert_allclose(error, fit.stderr[0] / (2 * value), rtol=2e-3)


def test_a_band_on_any_back_end(lib):
    t = np.linspace(-1, 1, 20)
    fit = xo.curve_fit(line, lib.array(t), lib.array(line(t, 2, 1) + 0.1 * noise(2, 20)), [1, 1])
    error = xo.propagate(lambda slope, offset: slope / offset, fit)[1]
    (slope, offset), cov = to_host(fit.x).T, to_host(fit.cov)
    g = np.stack([1 / offset, -slope / offset**2], axis=-1)
    assert_allclose(to_host(error), np.sqrt(np.einsum("ki,kij,kj->k", g, cov, g)), rtol=1e-3)
