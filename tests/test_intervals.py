"""Profile intervals, against the textbook and against fits with the parameter fixed."""

import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

import xpoptim as xo
from xpoptim._steps.errors import quantiles

RNG = np.random.default_rng(0)
T = np.array([0.5, 1, 2, 3, 5, 8, 12, 20])
both_ways = pytest.mark.parametrize("jit", [False, True])


def line(t, a, b):
    return a + b * t


def saturating(t, top, half):
    return top * t / (half + t)


def assert_profiled(fit, refit, rise, inside=...):
    """The cost with each parameter fixed at each finite end, and on a grid between them."""
    for name, ends in fit.intervals.items():
        for share in (0, 0.2, 0.5, 0.8, 1):
            value = ends[..., 0] * (1 - share) + ends[..., 1] * share
            found = ((refit({name: value}).cost - fit.cost) / rise)[inside]
            assert np.all(np.abs(found - 1) < 1e-3) if share in (0, 1) else np.all(found < 1)


@pytest.mark.parametrize("level", [0.1, 0.6827, 0.95, 0.9999])
def test_students_quantiles(level):
    dofs = [1, 2, 3, 4, 7, 30, 999, 1000, 10**6]
    found = [quantiles.student(level, dof) for dof in dofs]
    assert_allclose(found, stats.t.ppf((1 + level) / 2, dofs), rtol=1e-9)


@both_ways
@pytest.mark.parametrize("absolute", [False, True])
def test_a_straight_line_has_the_textbooks(absolute, jit):
    y = RNG.normal(line(T, 1, 2), 0.5, (5, 8))
    y[1, :3], y[2] = np.nan, np.inf
    options = {"sigma": 0.5, "absolute_sigma": absolute, "nan_policy": "omit", "jit": jit}
    fit = xo.curve_fit(line, T, y, [1, 1], intervals=0.9, **options)
    width = stats.norm.ppf(0.95) if absolute else stats.t.ppf(0.95, fit.dof)
    for name, ends in fit.intervals.items():
        expected = fit.params[name][:, None] + np.outer(width * fit.errors[name], [-1, 1])
        assert_allclose(ends, expected, atol=1e-5)
    assert np.isnan(fit.intervals["a"][2]).all()


@both_ways
@pytest.mark.sweep(every=2)
def test_a_curved_model_has_those_of_fixed_fits(jit):
    y = RNG.normal(saturating(T, 10, 3), 0.5, (40, 8))
    fit = xo.curve_fit(saturating, T, y, [8, 2], intervals=0.95, jit=jit)
    rise = stats.t.ppf(0.975, 6) ** 2 * fit.cost / 6
    assert_profiled(fit, lambda fixed: xo.curve_fit(saturating, T, y, fit.x, fixed=fixed), rise)
    other = xo.least_squares(
        lambda p, y: saturating(T, p[:, :1], p[:, 1:]) - y,
        [8, 2],
        batch_args=(y,),
        intervals=0.95,
        jit=jit,
    )
    assert_allclose(other.intervals["p1"], fit.intervals["half"], rtol=1e-4)


@both_ways
@pytest.mark.sweep(every=2)
def test_counts_and_a_likelihood(jit):
    y, options = RNG.poisson(saturating(T, 60, 2), (6, 8)), {"loss": "poisson", "jit": jit}
    fit, rise = (
        xo.curve_fit(saturating, T, y, [50, 2], intervals=0.9, **options),
        stats.chi2.ppf(0.9, 1) / 2,
    )
    assert_profiled(
        fit, lambda fixed: xo.curve_fit(saturating, T, y, fit.x, fixed=fixed, **options), rise
    )

    def gamma(x, shape, scale):
        return stats.gamma.logpdf(x, shape, scale=scale)

    x = RNG.gamma(2, 3, (6, 10))
    fit = xo.maximum_likelihood(gamma, x, intervals=0.9, jit=jit)
    assert_profiled(
        fit, lambda fixed: xo.maximum_likelihood(gamma, x, fit.x, fixed=fixed, jit=jit), rise
    )


@both_ways
def test_an_end_that_is_never_reached_is_the_bound_or_infinite(jit):
    y = saturating(T, 40, 60) + 0.4 * np.array([1, -1, -1, 1, 1, -1, 1, -0.5])
    ends = xo.curve_fit(saturating, T, y, [30, 40], intervals=0.99, jit=jit).intervals
    assert ends["half"][1] == ends["top"][1] == np.inf and 0 < ends["half"][0] < 30
    bounds = {"half": (None, 500)}
    fit = xo.curve_fit(saturating, T, y, [30, 40], bounds=bounds, intervals=0.99, jit=jit)
    assert fit.intervals["half"][1] == 500 and np.isfinite(fit.intervals["top"][1])
    assert_allclose(fit.intervals["half"][0], ends["half"][0], rtol=1e-4)


@pytest.mark.slow
def test_bounds_fixed_unused_exact_and_no_freedom():
    y = RNG.normal(line(T, -1, 2), 0.5)
    fit = xo.curve_fit(line, T, y, [1, 1], bounds={"a": (0, None)}, intervals=0.95)
    rise = stats.t.ppf(0.975, 6) ** 2 * fit.cost / 6
    low, high = fit.intervals["a"]
    assert low == 0 == fit.x[0]
    assert_allclose(xo.curve_fit(line, T, y, fixed={"a": high}).cost, fit.cost + rise, rtol=1e-4)
    fit = xo.curve_fit(lambda t, a, b, c: a + b * t, T, y, fixed={"a": 0.5}, intervals=0.95)
    assert list(fit.intervals["a"]) == [0.5, 0.5] and list(fit.intervals["c"]) == [-np.inf, np.inf]
    fit = xo.curve_fit(saturating, T, saturating(T, 10, 3), [8, 2], intervals=0.95)
    assert fit.success
    assert_allclose(fit.intervals["half"], 3, rtol=1e-8)
    assert list(xo.curve_fit(line, T[:2], y[:2], intervals=0.5).intervals["a"]) == [-np.inf, np.inf]


def test_an_end_at_the_edge_of_the_models_domain():
    y = RNG.normal(0.02 * T, 1)
    fit = xo.curve_fit(lambda t, a: np.sqrt(a) * t, T, y + 0.03 * T, [0.01], intervals=0.9999)
    assert fit.success and 0 <= fit.intervals["a"][0] < 1e-5 * fit.x[0]


def test_a_model_that_raises_in_a_profile_loses_nothing():
    def picky(t, a, b):
        if a < 0.5:
            raise failure
        return line(t, a, b)

    y, failure = line(T, 1, 2) + 0.4 * np.array([1, -1, -1, 1, 1, -1, 1, -1]), ValueError()
    fit = xo.curve_fit(picky, T, y, [1, 2], intervals=0.99, jit=False)
    assert fit.success and abs(fit.intervals["a"][0] - 0.5) < 1e-3
    failure = KeyboardInterrupt()
    with pytest.raises(KeyboardInterrupt) as caught:
        xo.curve_fit(picky, T, y, [1, 2], intervals=0.99, jit=False)
    assert_allclose(caught.value.partial_result.x, fit.x)


@both_ways
def test_a_lower_minimum_corrects_the_fit(jit):
    def wells(p, tilt):
        return np.concatenate([p * p - 1, 0.5 * (p - tilt), 0 * p + 0.6, 0 * p + 0.6], axis=-1)

    options = {"batch_args": (np.array([[-0.5], [0.5]]),), "jit": jit}
    assert (xo.least_squares(wells, [1.0], **options).x > 0).all()
    fit = xo.least_squares(wells, [1.0], intervals=0.9, **options)
    assert fit.success.all() and fit.x[0, 0] < 0 < fit.x[1, 0]
    assert_allclose(fit.intervals["p0"][0], -fit.intervals["p0"][1, ::-1], rtol=1e-4)


@pytest.mark.parametrize("jit", [pytest.param(False, marks=pytest.mark.slow), True])
def test_rounding_on_the_way_to_a_limit_is_no_lower_minimum(jit):
    def moffat(t, width, power):  # which tends to a Gaussian
        return (1 + (t / width) ** 2) ** -power

    t = np.linspace(-3, 3, 30)
    y = np.random.default_rng(1).normal(moffat(t, 2, 4), 0.05, (40, 30))
    plain = xo.curve_fit(moffat, t, y, [2, 4], jit=jit)
    fit = xo.curve_fit(moffat, t, y, [2, 4], jit=jit, intervals=0.95)
    assert np.array_equal(fit.success, plain.success) and np.array_equal(fit.x, plain.x)
    assert np.sum(fit.intervals["power"][:, 1] > 1e6) > 10  # so profiles do go that far


@pytest.mark.parametrize(
    ("curves", "jit"), [pytest.param(3, False, marks=pytest.mark.slow), (3, True), (60, True)]
)
def test_shared_parameters(curves, jit):
    y = RNG.normal(saturating(T, RNG.uniform(5, 15, (curves, 1)), 3), 0.8)
    options = {"shared": "half", "jit": jit}
    fit = xo.curve_fit(saturating, T, y, [8, 2], intervals=0.95, **options)
    rise = stats.t.ppf(0.975, fit.dof[0]) ** 2 * fit.cost.sum() / fit.dof[0]
    assert np.ptp(fit.intervals["half"], axis=0).max() == 0
    for j, which in [(1, slice(None)), (0, 1), (0, 2)]:
        for end in fit.intervals[fit.names[j]][1 if j else which]:
            low, high = np.full((2, curves, 2), [[[-np.inf]], [[np.inf]]])
            low[which, j] = high[which, j] = end
            cost = xo.curve_fit(saturating, T, y, fit.x, bounds=(low, high), **options).cost.sum()
            assert_allclose(cost - fit.cost.sum(), rise, rtol=2e-3)


def test_coverage_for_a_saturating_curve():
    y = RNG.normal(saturating(T, 10, 3), 1, (10_000, 8))
    fit = xo.curve_fit(saturating, T, y, [8, 2], intervals=0.95, jit=True)
    for name, truth in [("top", 10), ("half", 3)]:
        low, high = fit.intervals[name][fit.success].T
        assert 0.94 < np.mean((low < truth) & (truth < high)) < 0.96


def test_single_precision_pickles_and_tables_of_text():
    y = RNG.normal(saturating(T, 10, 3), 0.5, (4, 8))
    fit, single = (
        xo.curve_fit(saturating, T, own, [8, 2], intervals=0.9) for own in (y, y.astype("f4"))
    )
    assert single.intervals["top"].dtype == np.float32
    assert_allclose(single.intervals["top"], fit.intervals["top"], rtol=1e-4)
    assert_allclose(pickle.loads(pickle.dumps(fit)).intervals["top"], fit.intervals["top"])
    assert "high" in repr(xo.curve_fit(saturating, T, y[0], intervals=0.9))
    assert xo.curve_fit(saturating, T, y).intervals is None
    assert xo.curve_fit(saturating, T, y[:0], intervals=0.9).intervals["top"].shape == (0, 2)


@pytest.mark.parametrize(
    "options", [{"intervals": 95}, {"intervals": True}, {"intervals": 0.9, "loss": "huber"}]
)
def test_a_malformed_call_is_named(options):
    with pytest.raises(ValueError, match="intervals"):
        xo.curve_fit(line, T, T, **options)


def test_the_criteria_prefer_the_true_model():
    y = RNG.normal(saturating(T, 10, 3), 0.2, (20, 8))
    true, other = (xo.curve_fit(model, T, y, [8, 2]) for model in (saturating, line))
    assert_allclose(true.aic, 8 * np.log(2 * true.cost / 8) + 4)
    assert (true.bic < other.bic).all()
    known = xo.curve_fit(saturating, T, y, sigma=0.2, absolute_sigma=True, fixed={"half": 3})
    assert_allclose(known.bic, 2 * known.cost + np.log(8))
