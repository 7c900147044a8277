"""Errors and intervals where the Hessian alone misleads: tables, bounds and edges of the range."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import xpoptim as xo
from xpoptim._arrays import to_host

both_ways = pytest.mark.parametrize("jit", [False, True])
GRID = np.linspace(-8, 8, 4001)


@both_ways
def test_a_table_adds_the_curvature_of_its_knots(jit):
    table = 50 * GRID**2

    def cost(x):
        return 0.5 * np.sum((x - 3) ** 2) + np.interp(x[0] + x[1], GRID, table)

    result = xo.minimize(cost, [1.0, 0.5], covariance=True, jit=jit)
    assert_allclose(result.cov, np.linalg.inv(np.eye(2) + 100), rtol=0.02)


def test_a_tabulated_log_density_has_errors():
    table, sample = -0.5 * GRID**2, np.random.default_rng(1).normal(0.3, 1, (4, 400))
    fit = xo.maximum_likelihood(lambda x, mean: np.interp(x - mean, GRID, table), sample, [0])
    assert fit.success.all()
    assert_allclose(fit.stderr, 400**-0.5, rtol=0.02)


def test_a_curvature_of_many_corners_on_every_back_end(lib):
    """The sum of |x - k| h, over knots h apart, follows x^2."""
    xp, knots = lib.xp, lib.array(np.linspace(-4, 4, 161))

    def cost(x):
        return xp.sum(xp.abs(x - knots)) / 20

    result = xo.minimize(cost, lib.array([0.0]), covariance=True, maxiter=0, jit=False)
    assert_allclose(to_host(result.stderr), 0.5**0.5, rtol=0.02)


@both_ways
def test_a_smooth_cost_far_from_a_parabola_keeps_its_hessian(jit):
    result = xo.minimize(
        lambda x: np.where(x[0] > -50, 0.4 * np.cosh(x[0]), np.inf), [1.0], covariance=True, jit=jit
    )
    assert_allclose(result.cov, 2.5, rtol=1e-5)


@both_ways
@pytest.mark.sweep(every=2)
def test_a_variable_pressed_on_its_bound_leaves_the_others_their_errors(jit):
    def cost(x):  # whose Hessian is indefinite
        return 2 * (x[0] - 1) ** 2 + (x[0] - 1) * x[1] + x[1] - x[1] ** 2 / 2

    options = {"bounds": [(None, None), (0, 1)], "covariance": True, "jit": jit}
    assert_allclose(xo.minimize(cost, [0.5, 0.1], **options).stderr, [0.5, np.inf], rtol=1e-5)
    resting = xo.minimize(lambda x: (x[0] + x[1] - 1) ** 2, [1.0, 0], **options)
    assert np.isinf(resting.stderr).all()


@pytest.mark.slow
@both_ways
def test_a_weibull_whose_shape_runs_to_infinity(jit):
    sample = stats.beta.rvs(9, 1.3, size=(3, 150), random_state=0)
    fit = xo.maximum_likelihood(
        lambda x, shape, least, scale: stats.weibull_min.logpdf(x, shape, least, scale),
        sample,
        jit=jit,
    )
    limit = [-stats.gumbel_l.logpdf(row, *stats.gumbel_l.fit(row)).sum() for row in sample]
    assert_allclose(fit.cost, limit, atol=0.05)
    assert np.isinf(fit.stderr).all() and (fit.status == xo.Status.UNBOUNDED).all()


def test_an_estimate_at_the_edge_has_a_one_sided_interval():
    """All of 15 trials succeed, so the log-odds have only a lower limit."""
    fit = xo.maximum_likelihood(
        lambda hit, odds: hit * odds - np.logaddexp(0, odds), np.ones(15), intervals=0.95, jit=False
    )
    rise = stats.chi2.ppf(0.95, 1) / 2
    low = optimize.brentq(lambda odds: 15 * special.log_expit(odds) + rise, 0, 9)
    assert fit.status == xo.Status.UNBOUNDED
    assert_allclose(fit.intervals["odds"], [low, np.inf], rtol=1e-2)


def test_an_estimate_at_a_wall_has_no_interval():
    def shifted(x, least):
        return np.where(x >= least, least - x, -np.inf)

    fit = xo.maximum_likelihood(shifted, np.linspace(3, 6, 20), [1], intervals=0.95, jit=False)
    assert not fit.success and np.isnan(fit.intervals["least"]).all()
