"""Fits of complex data and residuals."""

from pathlib import Path

import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._arrays import to_host

BATTERY = Path(__file__).parents[2] / "shared" / "data" / "battery_impedance.npz"
RNG = np.random.default_rng(0)
T, START = np.geomspace(0.05, 20, 25), [1.0, 2.0, 0.7]


def arc(w, series, size, tau):
    return series + size / (1 + 1j * w * tau)


def noisy(count):
    return arc(T, 1.2, 2.5, 0.5) + 0.03 * RNG.normal(size=(count, 25, 2)) @ [1, 1j]


def parts(z):
    return np.concatenate([z.real, z.imag], -1)


def by_scipy(model, t, y, p0, sigma=None, **options):
    return scipy.optimize.curve_fit(
        lambda t, *p: parts(model(t, *p)), t, parts(y), p0, sigma, xtol=1e-13, ftol=1e-13, **options
    )


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("sigma", [None, 1 + T, 1 + T + 2j])
def test_both_parts_are_fitted(sigma, jit):
    y = noisy(3)
    fit = xo.curve_fit(arc, T, y, START, sigma=sigma, jit=jit, keep_jac=True)
    both = (
        np.ones(50)
        if sigma is None
        else parts(sigma)
        if np.iscomplexobj(sigma)
        else np.tile(sigma, 2)
    )
    x, cov = by_scipy(arc, T, y[1], START, both)
    assert fit.success.all() and fit.compiled == jit and np.all(fit.dof == 47)
    assert_allclose(fit.x[1], x, rtol=1e-6)
    assert_allclose(fit.cov[1], cov, rtol=1e-4)
    assert_allclose(parts(fit.fun[1]), parts(arc(T, *x) - y[1]) / both, atol=1e-6)
    assert_allclose(parts(fit.jac[1, :, 1]), parts(arc(T, 0, 1, x[2])) / both, atol=1e-6)
    if sigma is None:
        assert_allclose(1 - fit.r_squared[1], np.mean(abs(fit.fun[1]) ** 2) / np.var(y[1]))


@pytest.mark.sweep(every=3)
def test_on_any_library(lib):
    y = noisy(2)
    xp = lib.xp
    kind = xp.complex64 if lib.dtype == xp.float32 else xp.complex128
    t, data = (
        lib.array(T),
        xp.astype(lib.array(y.real), kind) + 1j * xp.astype(lib.array(y.imag), kind),
    )
    fit = xo.curve_fit(
        lambda w, a, b, tau: a + b / (1 + 1j * xp.astype(w * tau, kind)), t, data, lib.array(START)
    )
    assert_allclose(to_host(fit.x)[0], by_scipy(arc, T, y[0], START)[0], rtol=2e-3)


@pytest.mark.parametrize("jit", [False, True])
def test_nan_in_either_part_or_in_t_drops_the_point(jit):
    y, t = noisy(2), T.copy()
    y[0, 3], y[0, 4], t[7] = complex(np.nan, 1), complex(1, np.nan), np.nan
    kept = ~np.isnan(y[0] + t)
    with np.errstate(invalid="ignore"):
        fit = xo.curve_fit(arc, t, y.T, START, axis=0, nan_policy="omit", jit=jit)
    assert fit.dof.tolist() == [41, 45]
    assert_allclose(fit.x[0], by_scipy(arc, T[kept], y[0, kept], START)[0], rtol=1e-6)


@pytest.mark.parametrize("jit", [False, True])
def test_a_loss_acts_on_each_part(jit):
    y = noisy(1)[0]
    y[5] += 3j
    theirs = by_scipy(arc, T, y, START, loss="soft_l1", f_scale=0.05, method="trf")[0]
    assert_allclose(
        xo.curve_fit(arc, T, y, START, loss="soft_l1", f_scale=0.05, jit=jit).x, theirs, rtol=1e-5
    )


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.parametrize("with_jac", [False, True])
@pytest.mark.on_arrays
@pytest.mark.sweep(every=3)
def test_complex_residuals(with_jac, jit):
    y = noisy(1)[0]

    def jac(p):
        return np.stack(
            [1 + 0j * T, arc(T, 0, 1, p[2]), -1j * T * p[1] * arc(T, 0, 1, p[2]) ** 2], -1
        )

    found = xo.least_squares(
        lambda p: arc(T, *p) - y, START, jac=jac if with_jac else None, jit=jit
    )
    x, cov = by_scipy(arc, T, y, START)
    assert found.success and found.dof == 47
    assert_allclose(found.fun, arc(T, *x) - y, atol=1e-6)
    assert_allclose(found.jac, jac(x), atol=1e-5)
    assert_allclose(found.cov, cov, rtol=1e-4)


@pytest.mark.parametrize("jit", [False, True])
def test_complex_data_for_each_problem_of_least_squares(jit):
    y = noisy(4)
    found = xo.least_squares(
        lambda p, y: arc(T, p[:, :1], p[:, 1:2], p[:, 2:]) - y, START, batch_args=(y,), jit=jit
    )
    assert_allclose(found.x, xo.curve_fit(arc, T, y, START).x, rtol=1e-6)


def test_in_chunks():
    y = noisy(6)
    lazy, whole = (
        xo.dask.curve_fit(arc, T, da.from_array(y, (2, -1)), START),
        xo.curve_fit(arc, T, y, START),
    )
    assert lazy.fun.dtype == complex
    assert_allclose(lazy.fun.compute(), whole.fun)


@pytest.mark.parametrize("jit", [False, True])
def test_a_complex_model_of_real_data_is_an_error(jit):
    with pytest.raises(TypeError, match="model is complex"):
        xo.curve_fit(arc, T, noisy(2).real, START, jit=jit)


@pytest.mark.skipif(not BATTERY.exists(), reason="the spectrum is not here")
@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.sweep(every=2)
def test_a_real_battery_has_scipys_cost_and_errors(jit):
    def circuit(f, r0, r1, c1, r2, z0, tau, c2):
        s = 2j * np.pi * f
        q = np.sqrt(s * tau)
        return r0 + 1 / (1 / r1 + s * c1) + 1 / (1 / (r2 + z0 / (q * np.tanh(q))) + s * c2)

    data = np.load(BATTERY)
    f, z = (data[name][data["impedance"].imag < 0] for name in ("frequency", "impedance"))
    start = (0.01, 0.01, 100, 0.01, 0.05, 100, 1)
    fit = xo.curve_fit(circuit, f, z, start, bounds=(0, np.inf), jit=jit)
    assert fit.success and fit.cost <= 9.713751e-6
    x, cov = by_scipy(circuit, f, z, fit.x * 1.01, bounds=(0, np.inf), gtol=1e-15, x_scale=fit.x)
    assert_allclose(fit.cost, 0.5 * np.sum(abs(circuit(f, *x) - z) ** 2), rtol=1e-7)
    assert_allclose(fit.stderr, np.sqrt(np.diag(cov)), rtol=0.01)
