"""Error bars that do not depend on the start, on a constant, on padding or on a model's noise."""

from dataclasses import replace

import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

either_path = pytest.mark.parametrize("jit", [False, True])
pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value|divide by zero)")
T = np.linspace(0, 5, 36)
NOISE = np.random.default_rng(0).normal(size=(40, 36))


def line(t, slope, offset):
    return slope * t + offset


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


@either_path
@pytest.mark.parametrize(("dtype", "constant", "scatter"), [("f4", 1e5, 0.3), ("f8", 5e10, 1e-3)])
def test_a_constant_under_a_line(jit, dtype, constant, scatter):
    y = (line(T, 0.2, constant) + scatter * NOISE[0]).astype(dtype)
    expected = np.sqrt(np.diag(np.polyfit(T, y.astype(float) - constant, 1, cov=True)[1]))
    for slope in 0, 1e-6, 300:
        assert_allclose(xo.curve_fit(line, T, y, [slope, constant], jit=jit).stderr, expected, 0.02)


@either_path
@pytest.mark.parametrize("floor", [1e3, 1e5, 3e6])
@pytest.mark.sweep(every=6)
def test_a_float32_success_is_within_a_share_of_an_error(jit, floor):
    y = (decay(T, 20, 1.2, floor) + 0.3 * NOISE).astype("f4")
    best = xo.curve_fit(decay, T, y.astype(float) - floor, [20, 1.2, 0], jit=False)
    fit = xo.curve_fit(decay, T, y, jit=jit)
    cost = 0.5 * np.sum((decay(T, *fit.x.astype(float).T[..., None]) - y) ** 2, axis=-1)
    assert fit.success.all() and np.max(2 * (cost - best.cost) / best.reduced_chi2) < 0.3
    assert fit.x.dtype == ("f8" if floor > 1e6 else "f4") or floor == 1e5
    assert_allclose(fit.stderr, best.stderr, rtol=0.05)


@either_path
def test_precision_is_decided_by_each_problem_that_counts(jit):
    y = (decay(T, 5, 1.2, 0.5) + 0.05 * NOISE[:5]).astype("f4")
    clean = xo.curve_fit(decay, T, y, [4, 1, 1], jit=jit)
    filled = np.where(np.arange(36) == 7, np.float32(1e30), y)
    masked = xo.curve_fit(decay, T, np.ma.masked_greater(filled, 1e9), [4, 1, 1], jit=jit)
    y[2] *= 1e25
    skipped = xo.curve_fit(decay, T, y, [4, 1, 1], where=np.arange(5) != 2, jit=jit)
    needed = xo.curve_fit(decay, T, y, [4, 1, 1], jit=jit)
    assert clean.x.dtype == masked.x.dtype == skipped.x.dtype == "f4" and needed.x.dtype == "f8"
    for fit in skipped, needed:
        assert_array_equal(np.delete(fit.x, 2, 0), np.delete(clean.x, 2, 0))
    assert_allclose(needed.x[2], clean.x[2] * [1e25, 1, 1e25], rtol=1e-3)


def test_a_fit_that_float64_cannot_place_warns():
    y = line(T, 40, 1e15) + NOISE[0]
    with pytest.warns(RuntimeWarning, match="standard errors from the minimum in float64"):
        assert xo.curve_fit(line, T, y, [30, 1e15], jit=True).success


@either_path
def test_an_infinite_sigma_is_no_degree_of_freedom(jit):
    y, sigma = line(T, 2, 1) + NOISE[:2], np.where(np.arange(36) < [[12], [0]], 1, np.inf)
    fit, short = (
        xo.curve_fit(line, T, y, sigma=sigma, jit=jit),
        xo.curve_fit(line, T[:12], y[0, :12]),
    )
    assert fit.dof[0] == 10 and fit.status[1] == xo.Status.SKIPPED
    assert_allclose(fit.stderr[0], short.stderr, rtol=1e-6)


def chain(t, fast, slow, dose):
    def rates(_, u):
        return [-fast * u[0], fast * u[0] - slow * u[1]]

    return scipy.integrate.solve_ivp(rates, (0, 5), [dose, 0], t_eval=t, method="LSODA").y[1]


def inverse(t, a, b, xtol=2e-12):
    return np.array(
        [scipy.optimize.brentq(lambda u: u + a * u**3 - b * s - 1, 0, 99, xtol=xtol) for s in t]
    )


NOISY = {
    "integrator": (
        chain,
        lambda t, a, b, d: d * a / (a - b) * (np.exp(-b * t) - np.exp(-a * t)),
        [3.6, 0.6, 10],
    ),
    "inner solve": (lambda t, a, b: inverse(t, a, b, 1e-4), inverse, [0.5, 3.6]),
    "rounded": (
        lambda t, a, b: np.round(decay(t, a, b, 0), 4),
        lambda t, a, b: decay(t, a, b, 0),
        [2, 0.6],
    ),
}


@pytest.mark.parametrize("name", NOISY)
@pytest.mark.sweep(every=3)
def test_a_noisy_model_has_the_errors_of_the_exact_one(name):
    noisy, exact, truth = NOISY[name]
    y = exact(T, *truth) * (1 + 0.01 * NOISE[:12])
    best = xo.curve_fit(exact, T, y, truth, vectorized=False, jit=False)
    fit = xo.curve_fit(noisy, T, y, 0.6 * np.array(truth), vectorized=False, jit=False)
    assert fit.success.all() and np.all(np.abs(fit.x - best.x) < 0.5 * best.stderr)
    assert_allclose(fit.stderr, best.stderr, rtol=0.05)


@either_path
def test_a_band_against_unix_times(jit):
    y, basis = line(T, 0.3, 2) + 0.05 * NOISE[:3], np.linalg.qr(np.vander(T, 2))[0]
    fit = xo.curve_fit(line, 1.7e9 + 9 * T, y, jit=jit)
    expected = np.sqrt(np.outer(fit.reduced_chi2, np.sum(basis**2, axis=1)))
    for factor in 1, 3:
        band = xo.propagate(
            lambda *p: line(1.7e9 + 9 * T, *p), replace(fit, cov=factor**2 * fit.cov)
        )
        assert_allclose(band[1], factor * expected, rtol=0.02)


def test_propagate_follows_a_covariance_that_was_changed_and_takes_data_for_each_fit():
    fit, doses = xo.curve_fit(line, T, line(T, 2, 1) + NOISE[:4]), np.arange(1.0, 5)
    assert_allclose(
        xo.propagate(lambda a, b: a + b, replace(fit, cov=0 * fit.cov + np.eye(2)))[1], 2**0.5
    )
    value, error = xo.propagate(lambda slope, offset, dose: dose * slope, fit, (doses,))
    assert_allclose([value, error], doses * [fit.x[:, 0], fit.stderr[:, 0]], rtol=1e-6)
    with pytest.warns(RuntimeWarning, match="batch_args"):
        xo.propagate(lambda slope, offset: doses * slope, fit)


def test_errors_have_the_same_bits_on_any_number_of_threads(monkeypatch):
    monkeypatch.setattr("xpoptim._compile.arrays.threaded._LEAST_SHARE", 1)
    waits = np.random.default_rng(0).exponential(4, (11, 20))
    one, three = (
        xo.maximum_likelihood(lambda x, mean: -x / mean - np.log(mean), waits, [3], threads=count)
        for count in (1, 3)
    )
    assert one.compiled and np.array_equal(one.cov, three.cov)
    assert_allclose(three.errors["mean"], waits.mean(axis=1) / 20**0.5, rtol=1e-6)
