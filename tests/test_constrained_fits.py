"""Constraints in fits and likelihoods, against the same problems with a variable eliminated."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, stats

import xpoptim as xo
from xpoptim._arrays import to_host

slow = pytest.mark.slow
T = np.linspace(0, 4, 20)
START = [4.0, 0.8, 0.8]
SUM = optimize.LinearConstraint([[1, 0, 1]], -np.inf, 5.8)


def fall(t, a, k, c):
    return a / (1 + k * t) + c


Y = np.random.default_rng(0).normal(fall(T, np.c_[[5, 4]], 1, 1), 0.05)


@pytest.mark.on_arrays
@pytest.mark.sweep(every=4)
def test_only_an_active_constraint_shapes_the_errors(lib):
    fit = xo.curve_fit(fall, lib.array(T), lib.array(Y), START, constraints=SUM)
    x, cov = optimize.curve_fit(lambda t, a, k: fall(t, a, k, 5.8 - a), T, Y[0], START[:2])
    free, free_cov = optimize.curve_fit(fall, T, Y[1], START)
    assert to_host(fit.success).all() and to_host(fit.dof).tolist() == [18, 17]
    assert_allclose(to_host(fit.x), [[*x, 5.8 - x[0]], free], rtol=max(1e-4, lib.tol))
    assert_allclose(
        to_host(fit.stderr) ** 2,
        [np.diag(cov)[[0, 1, 0]], np.diag(free_cov)],
        rtol=max(1e-3, lib.tol),
    )
    assert (to_host(fit.multipliers)[:, 0] != 0).tolist() == [True, False]


@slow
@pytest.mark.parametrize(
    "options",
    [
        {"loss": "poisson"},
        {"loss": "soft_l1", "f_scale": 0.05},
        {"prior": {"k": (1, 0.05)}},
        {"sigma_t": 0.02, "sigma": 0.05},
        {"intervals": 0.9},
    ],
    ids="-".join,
)
def test_an_equality_is_a_tie(options):
    equality = {"type": "eq", "fun": lambda x: x[0] * x[2] - 5}
    fit = xo.curve_fit(fall, T, Y, START, constraints=equality, jit=False, **options)
    tied = xo.curve_fit(fall, T, Y, START, fixed={"c": lambda a: 5 / a}, jit=False, **options)
    assert fit.success.all()
    for name in ("x", "cost", "dof", "aic", "stderr"):
        assert_allclose(fit[name], tied[name], rtol=1e-3, err_msg=name)
    if fit.intervals:
        assert_allclose(fit.intervals["c"], tied.intervals["c"], rtol=1e-4)


@slow
def test_an_equality_determines_a_redundant_model():
    def mixture(t, total, first, second):
        return total * (first / (1 + t) + second)

    shares = optimize.LinearConstraint([[0, 1, 1]], 1, 1)
    fit = xo.curve_fit(mixture, T, Y, [5, 0.5, 0.5], constraints=shares, jit=True)
    x, cov = optimize.curve_fit(lambda t, total, f: mixture(t, total, f, 1 - f), T, Y[1])
    assert_allclose([fit.x[1, :2], fit.stderr[1, :2]], [x, np.sqrt(np.diag(cov))], rtol=1e-4)


@slow
def test_an_interval_ends_at_its_constraint():
    options = {"sigma": 0.05, "absolute_sigma": True, "intervals": 0.9, "jit": False}
    limit = optimize.LinearConstraint([[0, 1, 0]], -np.inf, 0.9)
    fit = xo.curve_fit(fall, T, Y[0], START, constraints=limit, **options)
    bounded = xo.curve_fit(fall, T, Y[0], START, bounds={"k": (None, 0.9)}, **options)
    assert fit.errors["k"] == 0
    for name in fit.names:
        assert_allclose(fit.intervals[name], bounded.intervals[name], rtol=1e-4)


@slow
@pytest.mark.parametrize("jit", [False, True])
def test_a_curved_constraint_gives_a_straight_cost_its_errors(jit):
    """At an angle a from the answer on the circle, the cost is -5 cos(a)."""
    circle = optimize.NonlinearConstraint(lambda x: x[0] ** 2 + x[1] ** 2, 1, 1)
    result = xo.minimize(
        lambda x: -3 * x[0] - 4 * x[1], [1.0, 0.5], constraints=circle, covariance=True, jit=jit
    )
    assert_allclose(result.cov, np.outer([0.8, -0.6], [0.8, -0.6]) / 5, rtol=1e-4)


@slow
def test_shares_that_add_up_to_one_have_the_multinomial_errors():
    def logpdf(kind, p):
        return sum((kind == i) * np.log(p[..., i]) for i in range(3))

    sample, p = np.repeat([0, 1, 2], [10, 20, 20]), np.array([0.2, 0.4, 0.4])
    total = {"type": "eq", "fun": lambda x: x.sum() - 1}
    fit = xo.maximum_likelihood(
        logpdf, sample, {"p": 0.3}, shapes={"p": 3}, constraints=total, intervals=0.9
    )
    assert fit.success and fit.dof == 48
    assert_allclose(fit.cov, (np.diag(p) - np.outer(p, p)) / 50, rtol=1e-4)
    rises = stats.binom.logpmf(10, 50, 0.2) - stats.binom.logpmf(10, 50, fit.intervals["p"][0])
    assert_allclose(2 * rises, stats.chi2.ppf(0.9, 1), rtol=2e-3)


@slow
def test_constraints_that_cannot_be_met_are_no_success():
    apart = optimize.LinearConstraint([[0, 1, 0]] * 2, [-np.inf, 2], [1, np.inf])
    assert not xo.curve_fit(fall, T, Y, START, constraints=apart, jit=False).success.any()


@slow
@pytest.mark.parametrize("is_likelihood", [False, True])
def test_a_member_of_a_set_meets_a_constraint_on_its_own_and_shared_parameters(is_likelihood):
    def solved(**options):
        options |= {"shared": "k", "intervals": 0.9, "jit": False}
        if not is_likelihood:
            return xo.curve_fit(fall, T, Y, START, **options)
        return xo.maximum_likelihood(
            lambda y, a, k, c: -200 * (fall(T, a, k, c) - y) ** 2, Y, START, **options
        )

    fit = solved(
        constraints={"type": "eq", "fun": lambda x: x[..., 2] * x[..., 1] - x[..., 0] ** 0.1 / 1.2}
    )
    tied = solved(fixed={"c": lambda a, k: a**0.1 / 1.2 / k})
    assert fit.success.all() and fit.multipliers.shape == (2, 1)
    for name in ("x", "stderr", "dof"):
        assert_allclose(fit[name], tied[name], rtol=1e-3, err_msg=name)
    assert_allclose([fit.intervals[n] for n in "ak"], [tied.intervals[n] for n in "ak"], rtol=1e-4)
    with pytest.raises(ValueError, match="shared parameters alone"):
        solved(constraints=optimize.LinearConstraint([[0, 1, 0]], 0, 2))
