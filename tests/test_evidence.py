"""No success without evidence from the function itself, and no problem that harms another."""

import math

import numpy as np
import pytest
import scipy.stats
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

either_path = pytest.mark.parametrize("jit", [False, True])
pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value|divide by zero)")
T = np.linspace(0.2, 5, 25)
NOISE = np.random.default_rng(0).normal(size=(8, 25))
SHIFT = 1.0


def decay(t, height, rate, floor=0):
    return height * np.exp(-rate * t) + floor


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def box_cox(t, scale, power):
    return scale * (np.log(t) if power == 0 else (t**power - 1) / power)


EDGES = {
    "a limit": (lambda t, a, k: a * np.where(k == 0, t, np.expm1(k * t) / k), [2, -0.4]),
    "an if": (box_cox, [2, 0.5]),
    "a maximum": (lambda t, a, b: a * t + np.maximum(0, b) * t * t, [2, 0.3]),
    "a minimum": (lambda t, a, b: a * t + min(0, b) * t * t, [2, -0.3]),
    "a root": (lambda t, a, b: a * t + np.sqrt(b) ** 2 * t * t, [2, 0.3]),
    "small units": (lambda t, a, b: a * t + np.sin(1e5 * np.maximum(0, b) * t * t), [2, 1e-7]),
}


@pytest.mark.parametrize("name", EDGES)
@pytest.mark.parametrize("options", [{}, {"gtol": 1e-8}])
@pytest.mark.sweep(every=3)
def test_a_fit_leaves_the_edge_of_a_branch(name, options):
    model, truth = EDGES[name]
    fit = xo.curve_fit(model, T, model(T, *truth), [1, 0], jit=True, **options)
    assert fit.success
    assert_allclose(fit.x, truth, rtol=1e-5)


@pytest.mark.parametrize("constraints", [(), {"type": "eq", "fun": lambda x: x[1] - 2}])
def test_minimize_leaves_a_corner(constraints):
    def cost(x):
        return (np.maximum(0, x[0]) - 3) ** 2 + (x[1] - 2) ** 2

    result = xo.minimize(cost, [0.0, 0.0], constraints=constraints, jit=True)
    assert result.success and np.allclose(result.x, [3, 2])


@either_path
@pytest.mark.parametrize("distance", [30, 40, 900])
def test_a_peak_that_starts_far_outside_its_data_is_stalled(jit, distance):
    y = peak(T, 3, 2, 0.5, 1) + 0.01 * NOISE[0]
    fit = xo.curve_fit(peak, T, y, [1, 5 + distance, 1, 0], jit=jit)
    assert fit.status == xo.Status.STALLED and "flat in height, centre, width" in fit.message


@either_path
def test_a_parameter_that_is_never_used_leaves_a_success(jit):
    fit = xo.curve_fit(lambda t, a, b, c: decay(t, a, b), T, decay(T, 3, 2) + 0.01 * NOISE, jit=jit)
    assert fit.success.all()
    assert_array_equal(np.isinf(fit.stderr), [[False, False, True]] * 8)


@either_path
@pytest.mark.parametrize("first", [4, 40, 300])
def test_a_height_does_not_make_up_for_a_rate_that_is_far_too_high(jit, first):
    t = first + np.linspace(0, 6000, 12)
    fit = xo.curve_fit(decay, t, decay(t, 140, 8e-4, 3), [100, 1, 0], jit=jit)
    assert not fit.success or np.allclose(fit.x, [140, 8e-4, 3], rtol=1e-3)


def test_a_redundant_pair_does_not_drift():
    y = decay(T, 300, 1, 50) + 4 * np.random.default_rng(1).normal(size=(500, 25))
    fit = xo.curve_fit(lambda t, a, b, c: decay(t, a + c, b, 50), T, y, [250, 1, 0.3], jit=False)
    assert fit.success.all() and np.abs(fit.x).max() < 600


@either_path
def test_a_fill_value_does_not_end_a_robust_fit_at_its_start(jit):
    y, options = decay(T, 5, 1.2, 1) + 0.05 * NOISE[0], {"loss": "huber", "f_scale": 0.1}
    best, fit = (
        xo.curve_fit(decay, T, np.where(T[9] == T, fill, y), [4, 1, 0], jit=jit, **options)
        for fill in (50, 1e20)
    )
    assert fit.success or not jit  # differences cannot see beneath such a residual
    assert not fit.success or np.allclose(fit.x, best.x, rtol=1e-3)


@either_path
def test_a_supplied_derivative_by_a_fixed_variable_may_be_nan(jit):
    def cost(x):
        return (x[0] - 2) ** 2 + np.sqrt(x[1]), np.array([2 * (x[0] - 2), 0.5 / np.sqrt(x[1])])

    result = xo.minimize(cost, [0, 0], jac=True, bounds=[(-9, 9), (0, 0)], jit=jit)
    assert result.success and np.allclose(result.x, [2, 0])


@either_path
@pytest.mark.parametrize("radius", [1e-3, 1e-6])
def test_a_constraint_in_small_units(jit, radius):
    target, disc = (
        np.float32([3 * radius, 4 * radius]),
        {"type": "ineq", "fun": lambda x: radius**2 - x @ x},
    )
    result = xo.minimize(lambda x: np.sum((x - target) ** 2), 0 * target, constraints=disc, jit=jit)
    assert result.success or radius < 1e-4
    assert not result.success or np.allclose(result.x / radius, [0.6, 0.8], atol=0.02)


def test_starts_reach_the_small_end_of_wide_bounds():
    t, bounds = 2000 * T, {"height": (0, 900), "rate": (1e-7, 100), "floor": (0, 9)}
    fit = xo.curve_fit(decay, t, decay(t, 50, 3e-4, 2), bounds=bounds, starts=16, jit=True)
    assert_allclose(fit.x, [50, 3e-4, 2], rtol=1e-5)


def test_wide_data_keep_their_digits_in_a_float32_kernel():
    clock = 75 * T + 1.7e9 * (np.arange(40)[:, None] == 7)
    y = np.tile(decay(T - T[0], 2, 0.7), (40, 1)).astype("f4")
    fit = xo.curve_fit(
        lambda t, a, k: decay((t - t[0]) / 75, a, k), clock, y, batch_t=True, jit=True
    )
    assert fit.x.dtype == "f4" and np.allclose(fit.x, [2, 0.7], rtol=1e-4)


def test_no_earlier_call_decides(monkeypatch):
    def by_text(x):
        return eval("(x[0] - SHIFT) ** 2")

    def by_attribute(x):
        return (x[0] - by_attribute.shift) ** 2

    for shift in 1.0, 5.0:
        monkeypatch.setitem(globals(), "SHIFT", shift)
        by_attribute.shift = shift
        for cost in by_text, by_attribute, lambda x: (x[0] - globals()["SHIFT"]) ** 2:
            assert_allclose(xo.minimize(cost, [0.0], jit=True).x, shift)


def test_a_trace_is_compared_at_the_answers_too():
    def two_faced(x):  # which tells a symbol by its class, and differs only far from the start
        return (x[0] - 9) ** 2 + (x.__class__ is np.ndarray) * np.maximum(x[0] - 5, 0)

    assert xo.minimize(
        lambda x: (x[0] - 9) ** 2 + 0 * np.maximum(x[0] - 5, 0), [0.0], jit=True
    ).success
    with pytest.raises(xo.CompileError, match="does not follow"):
        xo.minimize(two_faced, [0.0], jit=True)


@pytest.mark.parametrize("bad", [0, 7])
def test_a_start_outside_the_domain_of_math_harms_no_other(bad):
    p0 = np.where(np.arange(8)[:, None] == bad, -1.0, [1, 1])
    fit = xo.curve_fit(lambda t, a, d: decay(t, a, math.sqrt(d)), T, decay(T, 2, 0.5), p0, jit=True)
    assert_array_equal(fit.success, np.arange(8) != bad)


def test_a_skipped_curve_may_have_any_counts_and_bounds():
    counts, wanted = np.tile(np.round(decay(T, 90, 1, 5)), (3, 1)), np.array([True, False, True])
    counts[1], bounds = -1, {"floor": (np.array([0, 99, 0]), 50)}
    fit = xo.curve_fit(decay, T, counts, [50, 1, 4], loss="poisson", bounds=bounds, where=wanted)
    assert_array_equal(fit.success, wanted)


# Data and functions as people hold them


def test_nullable_columns():
    pd = pytest.importorskip("pandas")
    table = pd.DataFrame({"a": decay(T, 5, 1), "b": decay(T, 3, 2)}, dtype="Float64")
    table.loc[4, "b"] = pd.NA
    fit = xo.curve_fit(decay, T, table, [1, 1], axis=0, nan_policy="omit")
    assert np.allclose(fit.x, [[5, 1], [3, 2]]) and list(fit.dof) == [23, 22]


def test_quantities_and_their_masks():
    u, masked = pytest.importorskip("astropy.units"), pytest.importorskip("astropy.utils.masked")
    y, options = decay(T, 5, 1) + 0.05 * NOISE[0], {"p0": [1, 1], "absolute_sigma": True}
    plain = xo.curve_fit(decay, T[1:], y[1:], sigma=0.05, **options)
    flux = masked.Masked(np.r_[99, y[1:]] * u.Jy, mask=T[0] == T)
    assert_allclose(
        xo.curve_fit(decay, T * u.s, flux, sigma=50 * u.mJy, **options).cov, plain.cov, 1e-5
    )
    aware = xo.curve_fit(
        lambda t, *p: decay(t.to_value(u.s), *p), 1e3 * T[1:] * u.ms, y[1:], [1, 1]
    )
    assert_allclose(aware.x, plain.x, rtol=1e-6)
    with pytest.raises(ValueError, match="sigma has the unit m, but needs Jy"):
        xo.curve_fit(decay, T, flux, sigma=1 * u.m)


@pytest.mark.parametrize("origin", [np.timedelta64(0, "D"), np.datetime64("2024-01-01")])
def test_a_coordinate_of_times_is_named_with_its_cure(origin):
    xr = pytest.importorskip("xarray")
    data = xr.DataArray(NOISE, {"day": origin + np.arange(25)}, ("site", "day"))
    with pytest.raises(TypeError, match=r"coordinate 'day'.*np.timedelta64\(1, 'D'\)"):
        xo.xarray.curve_fit(lambda t, a, b: a * t + b, data, "day")


@pytest.mark.parametrize("curves", [2, 25, 26])
def test_a_number_for_each_curve_is_a_column(curves):
    floors = np.arange(float(curves))
    fit = xo.curve_fit(decay, T, decay(T, 2, 1, floors[:, None]), batch_args=(floors,), jit=False)
    assert_allclose(fit.x, [[2, 1]] * curves, rtol=1e-6)


def test_a_model_that_insists_on_numbers_is_called_for_each_curve():
    def model(t, height, rate):
        assert isinstance(height, float)
        return decay(t, height, rate)

    with pytest.warns(RuntimeWarning, match="one curve at a time"):
        assert xo.curve_fit(model, T, decay(T, 2, 1) + 0.01 * NOISE, jit=False).success.all()


def test_jit_takes_a_batchs_function_for_one_problem_and_a_method_with_helpers():
    class Fitter:
        def shape(self, rate):
            return np.exp(-float(rate) * T)

        def residuals(self, p, y):
            height, rate = p
            return height * self.shape(rate) - y

    y = decay(T, np.arange(1.0, 5)[:, None], 0.5)
    fit = xo.least_squares(Fitter().residuals, [1, 1], batch_args=(y,), jit=True)
    assert_allclose(fit.x[:, 0], [1, 2, 3, 4])
    result = xo.minimize(
        lambda x, c: np.sum((x - c) ** 2), [0.0, 0], batch_args=(y[:, :2],), jit=True
    )
    assert_allclose(result.x, y[:, :2])


def test_messages_name_the_real_cause():
    with pytest.raises(ValueError, match="batch_t=True"):
        xo.curve_fit(decay, T + 0 * NOISE, NOISE, [1, 1])
    with pytest.raises(ValueError, match="values returned by residual must be a regular array"):
        xo.least_squares(lambda x: x, {"height": 1})
    with pytest.raises(xo.CompileError, match=r"the function scipy.stats.rankdata"):
        xo.minimize(lambda x: scipy.stats.rankdata(x)[0], [1.0, 2], jit=True)
