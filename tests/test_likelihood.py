"""`minimize(covariance=True)` and `maximum_likelihood`, against closed forms."""

import math

import array_api_compat as compat
import dask.array as da
import numpy as np
import pandas as pd
import polars as pl
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special, stats

import xpoptim as xo
from xpoptim._arrays import to_host

RNG = np.random.default_rng(0)
both_ways = pytest.mark.parametrize("jit", [False, True])


def normal(x, mean, spread):
    return -0.5 * ((x - mean) / spread) ** 2 - np.log(spread) - 0.5 * math.log(2 * math.pi)


def gamma(x, shape, scale):
    return stats.gamma.logpdf(x, shape, scale=scale)


def assert_normal(fit, x):
    count, spread = np.ma.count(x, axis=-1), np.ma.std(x, axis=-1)
    errors = np.stack([spread / count**0.5, spread / (2 * count) ** 0.5], -1)
    assert np.all(fit.success), fit.message
    assert np.all(np.abs(fit.x - np.stack([np.ma.mean(x, axis=-1), spread], -1)) < 1e-3 * errors)
    assert_allclose(fit.stderr, errors, rtol=1e-4)
    assert_array_equal(fit.dof, count - 2)


# The Hessian of any function


@both_ways
@pytest.mark.sweep(every=5)
@pytest.mark.parametrize("seed", range(10))
def test_any_units_and_any_start(seed, jit):
    rng = np.random.default_rng(seed)
    units, size = 10 ** rng.uniform(-8, 8, 3), 10 ** rng.uniform(-10, 10)
    root, centre = np.eye(3) + rng.normal(0, 0.4, (3, 3)), rng.normal(size=3) * [1, 0, 100]

    def fun(x):
        return size * (np.sum(np.cosh(root @ (x / units - centre))) + [-3, 0, 1e3][seed % 3])

    expected = np.sqrt(np.diag(np.linalg.inv(root.T @ root)) / size) * units
    with np.errstate(over="ignore"):
        for start, most in [(centre, 0), (centre + 0.3, None)]:
            result = xo.minimize(fun, start * units, covariance=True, maxiter=most, jit=jit)
            assert result.success or most == 0
            assert_allclose(result.stderr, expected, rtol=1e-3)


@both_ways
@pytest.mark.sweep(every=2)
def test_a_logistic_regression_on_years(jit):
    design = np.column_stack([np.ones(300), RNG.uniform(2000, 2020, 300), RNG.normal(size=300)])
    hit = RNG.random(300) < special.expit(0.2 * (design[:, 1] - 2010) + design[:, 2])

    def surprise(b):
        return np.sum(np.logaddexp(0, design @ b) - hit * (design @ b))

    def gradient(b):
        return (special.expit(design @ b) - hit) @ design

    for jac in (None, gradient):
        result = xo.minimize(surprise, np.zeros(3), jac=jac, covariance=True, jit=jit)
        chance = special.expit(design @ result.x)
        expected = np.linalg.inv(design.T * chance * (1 - chance) @ design)
        assert_allclose(result.cov, expected, rtol=1e-8 if jit else 1e-3, atol=1e-6)
    assert_allclose(xo.propagate(lambda a, b, c: 2 * c, result)[1], 2 * result.stderr[2])
    assert "error" in repr(result)


SINGULAR = {
    "sum": (lambda x: (x[0] + x[1] - 2) ** 2, [True, True]),
    "product": (lambda x: 5 + (x[0] * x[1] - 2) ** 2, [True, True]),
    "unused": (lambda x: (x[0] - 1) ** 2 / 8, [False, True]),
    "quartic": (lambda x: (x[0] - 1) ** 2 / 8 + (x[1] - 1) ** 4, [False, True]),
    "corner": (lambda x: (x[0] - 1) ** 2 / 8 + np.abs(x[1] - 1), [False, True]),
    "tail": (lambda x: (x[0] - 1) ** 2 / 8 + np.exp(-x[1]), [False, True]),
}


@both_ways
@pytest.mark.parametrize("name", SINGULAR)
@pytest.mark.sweep(every=3)
def test_a_singular_hessian_gives_infinite_errors_where_they_belong(name, jit):
    fun, lost = SINGULAR[name]
    result = xo.minimize(
        lambda x: fun(x) + (x[2] - 3) ** 2 / 8, [0.3, 2.2, 1], covariance=True, jit=jit
    )
    errors = np.where(result.stderr > 1e100, np.inf, result.stderr)  # a tail may end at MAXITER
    assert_allclose(errors, np.where([*lost, False], np.inf, 2), rtol=1e-4)


@both_ways
def test_a_saddle_bounds_and_bad_members(jit):
    saddle = xo.minimize(
        lambda x: x[0] ** 2 / 2 + x[1] * x[2], np.zeros(3), maxiter=0, covariance=True, jit=jit
    )
    assert_allclose(saddle.stderr, [1, np.inf, np.inf])

    def fun(x, centre):
        return (
            np.sum((x - centre) ** 2, axis=-1) / 2
            + x[..., 0] * x[..., 1] / 2
            + 0 * np.sqrt(x[..., 0] + 1e-9)
        )

    centres, bounds = np.array([[-1.0, 1, 1], [np.nan, 1, 1], [1, 1, 1]]), [(0, 9), (-9, 9), (2, 2)]
    options = {"batch_args": (centres,), "bounds": bounds, "where": [True, True, False]}
    result = xo.minimize(fun, np.ones(3), covariance=True, jit=jit, **options)
    expected = [[(4 / 3) ** 0.5, (4 / 3) ** 0.5, 0], [np.nan] * 3, [np.inf] * 3]
    assert_allclose(result.stderr, expected, rtol=1e-5)


# Likelihoods


@both_ways
@pytest.mark.parametrize("unit", [1e-9, 1, 1e7])
@pytest.mark.sweep(every=3)
def test_a_normal_sample_with_no_start(unit, jit):
    x = unit * RNG.normal(30, 2, (3, 4, 50))
    fit = xo.maximum_likelihood(normal, x, jit=jit)
    assert_normal(fit, x)
    assert_allclose(fit.cost, -normal(x, fit.x[..., :1], fit.x[..., 1:]).sum(-1))
    assert_allclose([fit.aic, fit.bic], [2 * fit.cost + 4, 2 * fit.cost + 2 * np.log(50)])
    assert fit.fun is fit.reduced_chi2 is fit.r_squared is fit.hess_inv is None
    assert fit.compiled == jit and fit.names == ("mean", "spread")


@both_ways
@pytest.mark.sweep(every=2)
def test_a_gamma_density_of_scipys(jit):
    x = RNG.gamma(RNG.uniform(0.5, 8, (12, 1)), 3, (12, 80))
    fit = xo.maximum_likelihood(gamma, x, jit=jit)
    assert_allclose(fit.x, [stats.gamma.fit(own, floc=0)[::2] for own in x], rtol=1e-5)
    shape, scale = fit.x.T
    information = 80 * np.array(
        [[special.polygamma(1, shape), 1 / scale], [1 / scale, shape / scale**2]]
    )
    assert_allclose(fit.cov, np.linalg.inv(information.transpose(2, 0, 1)), rtol=1e-4)


@both_ways
def test_censored_times_and_covariates(jit):
    def lifetime(data, rate):
        time, failed = data
        return np.where(failed, np.log(rate), 0) - rate * time

    def logistic(data, a, b):
        hit, dose = data
        return hit * (a + b * dose) - np.logaddexp(0, a + b * dose)

    time = RNG.exponential(40, (5, 60))
    fit = xo.maximum_likelihood(lifetime, (np.minimum(time, 50), time < 50), jit=jit)
    failures = (time < 50).sum(axis=1)
    assert_allclose(fit.x[:, 0], failures / np.minimum(time, 50).sum(axis=1), rtol=1e-6)
    assert_allclose(fit.stderr[:, 0], fit.x[:, 0] / failures**0.5, rtol=1e-5)
    dose = np.linspace(-2, 2, 90)
    hit = RNG.random((90, 4)) < special.expit(dose)[:, None]
    fit = xo.maximum_likelihood(logistic, (1 * hit, dose[:, None]), axis=0, jit=jit)
    chance, design = special.expit(fit.x[:, :1] + fit.x[:, 1:] * dose), np.stack([dose**0, dose])
    assert_allclose(
        fit.cov, np.linalg.inv(design * (chance * (1 - chance))[:, None] @ design.T), 1e-4, 1e-7
    )


@both_ways
@pytest.mark.sweep(every=2)
def test_samples_of_unequal_length(jit):
    x = np.ma.masked_where(
        np.arange(30) >= np.array([[30], [5], [12], [0]]), RNG.normal(2, 1, (4, 30))
    )
    for data, policy in [(x, "propagate"), (x.filled(np.nan), "omit")]:
        fit = xo.maximum_likelihood(normal, data[:3], nan_policy=policy, jit=jit)
        assert_normal(fit, x[:3])
        assert xo.maximum_likelihood(normal, data, nan_policy=policy).status[3] == xo.Status.SKIPPED
    assert list(xo.maximum_likelihood(normal, x.filled(np.nan), jit=jit).status) == [0, 5, 5, 5]
    with pytest.raises(ValueError, match="nan_policy is 'raise'"):
        xo.maximum_likelihood(normal, x.filled(np.nan), nan_policy="raise")
    with pytest.raises(ValueError, match="log-density of each"):
        xo.maximum_likelihood(lambda x, a, b: normal(x, a, b).sum(axis=-1), x)


@pytest.mark.filterwarnings("ignore:Conversion of an array")  # by `math`, on older NumPy
@pytest.mark.on_arrays
def test_a_sum_pythons_math_and_data_for_each_sample():
    def summed(x, mean, spread):
        return -len(x) * math.log(spread) - np.sum((x - mean) ** 2) / (2 * spread**2)

    x = RNG.normal(2, 0.05, (3, 40))
    assert_normal(xo.maximum_likelihood(summed, x[0]), x[0])
    assert_normal(xo.maximum_likelihood(summed, x, jit=True), x)
    with pytest.warns(RuntimeWarning, match="one sample at a time"):
        assert_normal(xo.maximum_likelihood(summed, x), x)
    assert_normal(xo.maximum_likelihood(lambda x, a, b: normal(x, a, b).sum(axis=-1), x), x)
    known = np.array([1.0, 2, 3])
    for options in ({"batch_args": (known,)}, {"fixed": {"spread": known}}):
        assert_allclose(xo.maximum_likelihood(normal, x, **options).stderr[:, 0], known / 40**0.5)


@pytest.mark.slow
def test_a_start_outside_the_support_is_replaced_unless_it_was_given():
    def extreme(x, place, scale, shape):
        return stats.genextreme.logpdf(x, shape, place, scale)

    x = stats.genextreme.rvs(-0.1, 40, 9, (6, 70), random_state=RNG)
    fit = xo.maximum_likelihood(extreme, x, jit=True)
    best = [stats.genextreme.nnlf(stats.genextreme.fit(own, 0, loc=40, scale=9), own) for own in x]
    assert fit.success.all() and np.all(fit.cost <= np.add(best, 1e-6))
    assert (xo.maximum_likelihood(extreme, x, [1, 1, 1]).status == xo.Status.NONFINITE).all()


def counts(k, mean, size):
    return stats.nbinom.logpmf(k, size, size / (size + mean))


DISPERSIONS = {
    "size": (counts, 3),
    "dispersion": (lambda k, mean, a: counts(k, mean, 1 / a), 0.3),
    "logarithm": (lambda k, mean, a: counts(k, mean, np.exp(-a)), -1),
}


@both_ways
@pytest.mark.sweep(every=10)
@pytest.mark.parametrize("form", DISPERSIONS)
def test_a_dispersion_that_goes_to_zero(form, jit):
    k = np.concatenate([RNG.binomial(20, 0.4, (10, 60)), RNG.negative_binomial(2, 0.2, (10, 60))])
    logpmf, start = DISPERSIONS[form]
    fit = xo.maximum_likelihood(logpmf, k, [5, start], jit=jit)
    assert_array_equal(fit.status[:10], xo.Status.UNBOUNDED)
    assert np.isinf(fit.stderr[:10, 1]).all() and "edge of the range" in fit.message
    assert fit.success[10:].all() and np.isfinite(fit.stderr[10:]).all()
    assert_allclose(fit.x[:, 0], k.mean(axis=1), rtol=0.01)
    assert_allclose(fit.stderr[:10, 0], (k[:10].mean(axis=1) / 60) ** 0.5, rtol=0.05)


def test_rounding_near_a_bound_gives_neither_a_small_error_nor_a_false_edge():
    def logpmf(k, mean, a):
        ways = special.gammaln(k + 1 / a) - special.gammaln(1 / a)
        return ways + k * np.log(a * mean) - (k + 1 / a) * np.log1p(a * mean)

    k = RNG.poisson(6, (200, 100))
    fit = xo.maximum_likelihood(logpmf, k, bounds={"a": (1e-8, None)}, jit=True)
    assert fit.errors["a"].min() > 0.01
    spread = k.var(axis=1) > 1.08 * k.mean(axis=1)
    assert spread.sum() > 30 and fit.success[spread].all() and fit.x[spread, 1].min() > 5e-3


@both_ways
def test_a_wall_and_classes_that_a_line_separates(jit):
    def shifted(x, least, scale):
        return np.where(x >= least, -(x - least) / scale - np.log(scale), -np.inf)

    x = 3 + RNG.exponential(2, 50)
    fit = xo.maximum_likelihood(shifted, x, [1, 1], jit=jit)
    assert fit.status == xo.Status.UNBOUNDED and fit.stderr[0] == np.inf
    assert_allclose(fit.x, [x.min(), x.mean() - x.min()], rtol=1e-3)
    dose = np.linspace(0, 3, 20)
    fit = xo.maximum_likelihood(
        lambda d, a, b: -np.logaddexp(0, (1 - 2 * d[0]) * (a + b * d[1])),
        (1.0 * (dose > 1), dose),
        [0, 0],
        jit=jit,
    )
    assert not fit.success and np.isinf(fit.stderr).all()


@pytest.mark.parametrize("jit", [pytest.param(False, marks=pytest.mark.slow), True])
def test_an_edge_that_several_parameters_reach_along_a_curve(jit):
    def lognormal(x, spread, least, scale):  # which tends to a normal, and cannot lean left
        z = np.log((x - least) / scale) / spread
        return -z * z / 2 - np.log(spread * (x - least))

    x = stats.lognorm(0.3, 2, 5).ppf((np.arange(25) + 0.5) / 25)
    fit = xo.maximum_likelihood(lognormal, np.stack([x, 15 - x]), [0.3, -1, 8], jit=jit)
    assert fit.success[0] and fit.status[1] == xo.Status.UNBOUNDED
    assert np.isfinite(fit.stderr[0]).all() and np.isinf(fit.stderr[1]).all()
    redundant = xo.maximum_likelihood(lambda x, a, b: normal(x, a * b, 1), x, [1, 2], jit=jit)
    assert redundant.success and np.isinf(redundant.stderr).all()


def test_differences_across_the_edge_of_the_support_do_not_crawl():
    def weibull(x, shape, least, scale):  # which has no maximum once the shape is below one
        z = (x - least) / scale
        return np.log(shape / scale) + (shape - 1) * np.log(z) - z**shape

    x = stats.weibull_min(1.8, 10, 5).rvs((5, 25), np.random.default_rng(6))[4]
    fit = xo.maximum_likelihood(weibull, x, [2, 8, 6], jit=False)
    assert fit.status == xo.Status.UNBOUNDED and fit.nfev < 3000
    assert_allclose(fit.params["least"], x.min())


@pytest.mark.sweep(every=6)
def test_on_every_back_end(lib):
    def logpdf(x, mean, spread):
        return -0.5 * ((x - mean) / spread) ** 2 - compat.array_namespace(x).log(spread)

    x = RNG.normal(2, 1, (3, 30))
    x[1, 4] = np.nan
    options = {"nan_policy": "omit", "intervals": 0.9}
    fit = xo.maximum_likelihood(logpdf, lib.array(x), [1.5, 1.2], **options)
    plain = xo.maximum_likelihood(normal, x, **options)
    assert fit.x.dtype == fit.cov.dtype == lib.dtype and to_host(fit.success).all()
    assert_allclose(to_host(fit.stderr), plain.stderr, rtol=max(5 * lib.tol, 1e-5))
    assert_allclose(
        to_host(fit.intervals["spread"]), plain.intervals["spread"], rtol=max(lib.tol, 1e-4)
    )


def test_the_companions():
    def weighted(data, mean, spread):
        return normal(data[0], mean, spread * data[1])

    x, weights = RNG.normal(2, 1, (4, 25)), np.linspace(1, 2, 25)
    fit = xo.maximum_likelihood(weighted, (x, weights), intervals=0.9)
    lazy = xo.dask.maximum_likelihood(
        weighted, (da.from_array(x.T, 2), weights[:, None]), axis=0, intervals=0.9
    )
    assert set(lazy.keys()) == set(fit.keys())
    assert_allclose(lazy.intervals["mean"], fit.intervals["mean"], rtol=1e-6)
    data = xr.Dataset({"x": (("cell", "day"), x), "w": ("day", weights)})
    table = data.to_dataframe().reset_index()
    for found in [
        xo.xarray.maximum_likelihood(weighted, (data.x.T, data.w), "day", intervals=0.9),
        xo.xarray.maximum_likelihood(
            weighted, (data.x.chunk(cell=3), data.w), "day", intervals=0.9
        ),
        xo.tables.maximum_likelihood(weighted, table, ["x", "w"], "cell", intervals=0.9),
        xo.tables.maximum_likelihood(
            weighted, pl.from_pandas(table), ["x", "w"], "cell", intervals=0.9
        ),
    ]:
        assert_allclose(found["spread_stderr"], fit.errors["spread"], rtol=1e-5)
        assert_allclose(found["mean_high"], fit.intervals["mean"][:, 1], rtol=1e-5)
        assert_allclose(found["aic"], fit.aic)
    table = pd.DataFrame({"time": [1.0, 2, 3, 4], "alive": [True, False, False, True], "lot": 0})
    found = xo.tables.maximum_likelihood(
        lambda d, k: ~d[1] * np.log(k) - k * d[0], table, ["time", "alive"], "lot"
    )
    assert_allclose(found.k, 0.2, rtol=1e-6)
    lazy = xo.dask.minimize(
        lambda p, c: np.sum(c * p * p, -1),
        [1.0],
        batch_args=(da.ones((3, 1), chunks=2),),
        covariance=True,
    )
    assert_allclose(lazy.stderr, 0.5**0.5)


def test_a_density_is_drawn_over_a_histogram():
    x = RNG.normal(2, 1, (3, 200))
    fit = xo.maximum_likelihood(normal, x)
    (ax,) = xo.plot.fits(normal, x, fit, [1]).axes
    grid, density = ax.lines[0].get_data()
    assert_allclose(density, stats.norm.pdf(grid, *fit.x[1]))
    assert_allclose(sum(bar.get_height() * bar.get_width() for bar in ax.patches), 1)
    k = RNG.poisson(3, 50)
    (ax,) = xo.plot.fits(
        stats.poisson.logpmf, k, xo.maximum_likelihood(stats.poisson.logpmf, k, [1.0])
    ).axes
    assert_allclose(
        ax.lines[0].get_ydata(), stats.poisson.pmf(np.arange(k.min(), k.max() + 1), k.mean()), 1e-5
    )
