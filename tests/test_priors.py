"""The option `prior`, against the posterior's mode as SciPy finds it from hand-made terms."""

import dask.array as da
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import optimize, stats

import xpoptim as xo
from xpoptim._arrays import to_host

T = np.linspace(0, 4, 16)
START = [4.0, 0.8, 0.8]
KNOWN = {"sigma": 0.1, "absolute_sigma": True}
slow = pytest.mark.slow


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


Y = np.random.default_rng(0).normal(decay(T, 5, 1, 1), 0.1, (3, len(T)))


def mode(residuals, pulls, start=START, dof=None):
    """Return x, its errors and the cost. With `dof`, the pulls' weight is iterated."""
    variance = 1.0
    for _ in range(1 if dof is None else 500):
        fit = optimize.least_squares(
            lambda x, v=variance: np.r_[residuals(x), np.sqrt(v) * np.asarray(pulls(x))],
            start,
            method="lm",
            xtol=1e-14,
            ftol=1e-14,
        )
        start, last, variance = fit.x, variance, 1.0 if dof is None else 2 * fit.cost / dof
        if abs(variance / last - 1) < 1e-9:
            break
    return fit.x, np.sqrt(variance * np.diag(np.linalg.inv(fit.jac.T @ fit.jac))), fit.cost


def assert_mode(fit, expected, row=..., rtol=2e-5):
    assert np.all(to_host(fit.success))
    for name, value in zip(("x", "stderr", "cost"), expected, strict=True):
        assert_allclose(to_host(fit[name])[row], value, rtol=rtol, err_msg=name)


@pytest.mark.on_arrays
@pytest.mark.sweep(every=4)
def test_unknown_noise_weighs_a_prior_at_the_fixed_point(lib):
    def line(t, a, b):
        return a * t + b

    y = 2 * T + Y - decay(T, 5, 1, 1)
    fit = xo.curve_fit(
        line, lib.array(T), lib.array(y), prior={"a": (lib.array([2.03, 2, 1.9]), 0.02)}
    )
    expected = mode(lambda x: line(T, *x) - y[0], lambda x: (x[0] - 2.03) / 0.02, [1, 1], 15)
    assert_mode(fit, expected, 0, rtol=max(1e-4, lib.tol))
    assert to_host(fit.dof).tolist() == [15] * 3


@slow
def test_a_prior_that_quarrels_with_the_data_is_still_at_the_fixed_point():
    fit = xo.curve_fit(decay, T, Y[0], START, prior={"k": (4.7, 1.0)}, jit=False)
    assert (fit.x[1] - 4.7) ** 2 > 0.9 * fit.dof
    assert_mode(fit, mode(lambda x: decay(T, *x) - Y[0], lambda x: x[1] - 4.7, dof=14), rtol=1e-3)


DISTRIBUTIONS = [
    stats.lognorm(0.03, scale=1.05),
    stats.gumbel_r(1.05, 0.03),
    stats.truncnorm(-1, 3, loc=1.1, scale=0.03),
    stats.uniform(0.2, 0.7),
    stats.halfnorm(0.9, 0.05),
    stats.expon(0.5, 0.02),
    stats.gamma(900, scale=1 / 850),
    stats.invgamma(900, scale=950),
    stats.beta(300, 280, scale=2),
    stats.t(3, 1.05, 0.03),
    stats.cauchy(1.03, 0.03),
    stats.chi2(900, scale=1 / 850),
    stats.chi(4, 0.9, 0.05),
    stats.rayleigh(0.9, 0.05),
    stats.maxwell(0.9, 0.05),
    stats.weibull_min(30, scale=1.05),
    stats.pareto(50, scale=0.5),
    stats.loguniform(0.01, 100),
    stats.skewnorm(4, 0.95, 0.1),
    stats.laplace(1.1, 0.05),
]


@pytest.mark.parametrize(
    "prior",
    [p if i < 2 else pytest.param(p, marks=slow) for i, p in enumerate(DISTRIBUTIONS)],
    ids=lambda prior: prior.dist.name,
)
def test_any_distribution_gives_the_mode(prior):
    def profile(k):
        misfit = np.linalg.lstsq(np.c_[np.exp(-k * T), np.ones(len(T))], Y[0])[1][0]
        return misfit / 0.02 - prior.logpdf(k)

    limits = np.clip(prior.support(), 0.7, 1.3)
    best = optimize.minimize_scalar(profile, bounds=limits, options={"xatol": 1e-9})
    fit = xo.curve_fit(decay, T, Y[0], START, prior={"k": prior}, jit=False, **KNOWN)
    assert fit.success
    assert_allclose(fit.params["k"], best.x, rtol=1e-6)
    peak = prior.logpdf(np.linspace(*prior.ppf([0, 0.9]).clip(0.01), 100_001)).max()
    assert_allclose(fit.cost, best.fun + peak, atol=1e-4)
    bend = (
        2 * prior.logpdf(best.x) - prior.logpdf(best.x + 1e-4) - prior.logpdf(best.x - 1e-4)
    ) / 1e-8
    slopes = optimize.approx_fprime(fit.x, lambda x: decay(T, *x) / 0.1)
    information = slopes.T @ slopes + np.diag([0, max(bend, 0) if np.isfinite(bend) else 0, 0])
    if not fit.active_mask.any():
        assert_allclose(fit.stderr, np.sqrt(np.diag(np.linalg.inv(information))), rtol=1e-3)


@slow
def test_a_broad_prior_does_not_overrule_data_of_unknown_noise():
    """Its term is over half of `dof` wherever the data put the rate."""
    fit = xo.curve_fit(decay, T, Y[0], START, prior={"k": stats.loguniform(1e-9, 1e3)}, jit=False)
    free = xo.curve_fit(decay, T, Y[0], START, jit=False)
    assert fit.success and np.all(abs(fit.x - free.x) < 0.1 * free.stderr)


@slow
@pytest.mark.parametrize("dof", [None, 48 + 4 - 7])
def test_a_shared_parameters_prior_counts_once(dof):
    y, prior = np.r_[np.full((1, 16), np.nan), Y], {"k": (1.03, 0.01), "c": (1.0, 0.05)}
    fit = xo.curve_fit(
        decay, T, y, START, shared="k", prior=prior, sigma=0.1, absolute_sigma=not dof, jit=False
    )
    x, errors, cost = mode(
        lambda z: np.ravel(decay(T, z[:3, None], z[3], z[4:, None]) - Y) / 0.1,
        lambda z: np.r_[(z[3] - 1.03) / 0.01, (z[4:] - 1) / 0.05],
        np.ones(7),
        dof,
    )
    assert fit.success.tolist() == [False, True, True, True] and fit.dof[1] == 45
    assert_allclose([fit.x[1], fit.stderr[1]], [x[[0, 3, 4]], errors[[0, 3, 4]]], rtol=1e-4)
    assert_allclose(fit.cost[1:].sum(), cost, rtol=1e-4)


@slow
def test_a_tied_parameter_may_have_a_prior():
    def model(t, a, k, c, life):
        return decay(t, a, k, c)

    def logpdf(y, a, k, c, life):
        return -0.5 * ((decay(T, a, k, c) - y) / 0.1) ** 2

    options = {"fixed": {"life": lambda k: 1 / k}, "prior": {"life": (0.95, 0.02)}, "jit": False}
    x, errors, _ = mode(lambda x: (decay(T, *x) - Y[0]) / 0.1, lambda x: (1 / x[1] - 0.95) / 0.02)
    fit = xo.curve_fit(model, T, Y, [*START, 1], **options, **KNOWN)
    assert_allclose([fit.x[0, :3], fit.stderr[0, :3]], [x, errors], rtol=1e-5)
    assert_allclose(xo.maximum_likelihood(logpdf, Y, [*START, 1], **options).x[0, :3], x, rtol=1e-5)


@slow
def test_priors_determine_more_parameters_than_there_are_points():
    def spline(t, w):
        return sum(w[..., j] * np.exp(-((t - j / 2) ** 2)) for j in range(9))

    design = np.exp(-((T[::3, None] - np.arange(9) / 2) ** 2))
    fit = xo.curve_fit(
        spline, T[::3], Y[0, ::3], shapes={"w": 9}, prior={"w": (1, 2)}, jit=True, **KNOWN
    )
    cov = np.linalg.inv(design.T @ design / 0.01 + np.eye(9) / 4)
    assert_allclose(fit.x, cov @ (design.T @ Y[0, ::3] / 0.01 + 1 / 4), rtol=1e-6)
    assert_allclose(fit.cov, cov, atol=1e-8)


@slow
def test_intervals_and_counts_take_a_prior():
    counts, prior = np.array([3.0, 0, 5, 2]), stats.gamma(4, scale=0.5)
    fit = xo.curve_fit(
        lambda t, rate: rate + 0 * t,
        np.arange(4),
        counts,
        loss="poisson",
        prior={"rate": prior},
        intervals=0.9,
        jit=False,
    )
    posterior = stats.gamma(14, scale=1 / 6)
    assert_allclose(fit.x, 13 / 6, rtol=1e-6)
    rises = posterior.logpdf(fit.x) - posterior.logpdf(fit.intervals["rate"])
    assert_allclose(2 * rises, stats.chi2.ppf(0.9, 1), rtol=1e-3)


@slow
def test_labelled_data_give_each_curve_its_prior():
    means, options = np.array([1.05, 1.0, 0.95]), {"p0": START, "jit": False}
    whole = xo.curve_fit(decay, T, Y, prior={"k": (means, 0.02)}, **options).params["k"]
    lazy = xo.dask.curve_fit(
        decay, T, da.from_array(Y, (2, -1)), prior={"k": stats.norm(means, 0.02)}, **options
    )
    prior = {"k": (xr.DataArray(means, dims="well"), 0.02)}
    maps = xo.xarray.curve_fit(
        decay, xr.DataArray(Y, {"t": T}, ("well", "t")), "t", prior=prior, **options
    )
    table = pd.DataFrame(
        {
            "well": np.repeat(range(3), 16),
            "t": np.tile(T, 3),
            "y": Y.ravel(),
            "mean": np.repeat(means, 16),
        }
    )
    rows = xo.tables.curve_fit(
        decay, table, "t", "y", "well", prior={"k": ("mean", 0.02)}, **options
    )
    assert_allclose([lazy.params["k"].compute(), maps["k"], rows["k"]], [whole] * 3, rtol=1e-7)


def test_a_bad_prior_fails_its_own_curve_and_an_infinite_one_is_none():
    fit = xo.curve_fit(decay, T, Y, START, prior={"k": (1.0, [0.1, -1, np.inf])}, jit=False)
    assert fit.success.tolist() == [True, False, True] and fit.dof[[0, 2]].tolist() == [14, 13]
    assert_allclose(fit.x[2], optimize.curve_fit(decay, T, Y[2], START)[0], rtol=1e-6)


@pytest.mark.parametrize(
    ("prior", "message"),
    [
        ({"rate": (1, 1)}, "prior names 'rate'"),
        ({"k": (1, 0)}, "positive width"),
        ({"k": 1.0}, "mean, standard deviation"),
        ({"k": stats.poisson(3)}, "continuous"),
        ({"k": stats.gamma(-1)}, "does not allow"),
        ({"k": ([1, 2], 1)}, "must agree"),
        ([(1, 1)], "must be a dict"),
    ],
)
def test_a_malformed_prior_is_named(prior, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xo.curve_fit(decay, T, Y, START, prior=prior)
