"""Ordinary inputs that a fitter is apt to get wrong in silence, on arrays and compiled."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._solve.solver import Solver

either_path = pytest.mark.parametrize("jit", [False, True])
pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value|divide by zero)")
T = np.linspace(0, 3, 24)
NOISE = 0.01 * np.random.default_rng(0).normal(size=24)
HERTZ, DATES = 4.7e14 + 1e12 * T, 2_460_000.25 + T / 10


def line(t, slope, intercept):
    return slope * t + intercept


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def peak(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


LINES = {
    "frequencies": (HERTZ, 2 + T + NOISE, {}),
    "tiny data": (T, 1e-13 * (2 + T + NOISE), {}),
    "huge data": (T, 1e21 * (2 + T + NOISE), {}),
    "a generous bound": (T, 2 + T + NOISE, {"bounds": (0, 1e25)}),
    "float32 against dates": (DATES, np.float32(2 + T + NOISE), {}),
    "float32 whose squares vanish": (T, np.float32(1e-26 * (2 + T + NOISE)), {}),
    "float16": (T, np.float16(2 + T + NOISE), {}),
    "columns": (T[:, None], (2 + T + NOISE)[:, None], {}),
}


@either_path
@pytest.mark.parametrize("name", LINES)
@pytest.mark.sweep(every=3)
def test_a_line_from_the_default_start(name, jit):
    t, y, options = LINES[name]
    fit = xo.curve_fit(line, t, y, jit=jit, **options)
    expected = np.polynomial.Polynomial.fit(t.ravel(), y.ravel().astype(float), 1).convert().coef
    assert fit.success
    assert_allclose(fit.x, expected[::-1], rtol=1e-3)


@either_path
def test_one_tiny_sigma_pins_its_point(jit):
    y, sigma = 2 + T + NOISE, np.where(np.arange(24) == 5, 1e-13, 0.01)
    fit = xo.curve_fit(line, T, y, sigma=sigma, jit=jit)
    slope = (T - T[5]) @ (y - y[5]) / np.sum((T - T[5]) ** 2)
    assert fit.success
    assert_allclose(fit.x, [slope, y[5] - slope * T[5]], rtol=1e-4)


@either_path
@pytest.mark.sweep(every=2)
def test_an_explicit_float32_start_that_spoils_the_fit_is_no_success(jit):
    y = np.float32(line(DATES - DATES[0], 10, 2))
    with pytest.warns(RuntimeWarning, match="float32"):
        fit = xo.curve_fit(line, DATES, y, np.float32([1, 1]), jit=jit)
    assert fit.x.dtype == np.float32 and not fit.success


@either_path
@pytest.mark.sweep(every=2)
def test_dead_members(jit):
    y, lower = np.tile(decay(T, 2, 1), (3, 1)), np.zeros((3, 2))
    y[1], lower[2, 0] = np.nan, np.nan
    fit = xo.curve_fit(decay, T, y, bounds=(lower, 9), nan_policy="omit", keep_jac=True, jit=jit)
    assert list(fit.status[1:]) == [xo.Status.SKIPPED, xo.Status.NONFINITE]
    assert_allclose(fit.x[0], [2, 1])
    assert np.isnan(fit.x[1]).all() and np.isnan(fit.jac[1:]).all()


@either_path
def test_a_fit_whose_parameters_grow_in_proportion_is_unbounded(jit):
    fit = xo.curve_fit(
        lambda t, top, half: top * t / (half + t), T, T + T * T / 20, [1, 1], jit=jit
    )
    assert fit.status == xo.Status.UNBOUNDED and fit.nit < 300


@either_path
@pytest.mark.sweep(every=2)
def test_peaks_fitted_to_noise_end_early(jit):
    noise = np.random.default_rng(1).normal(size=(200, 24))
    fit = xo.curve_fit(peak, T, noise, [1, 1.5, 0.5, 0], jit=jit)
    assert np.any(fit.status == xo.Status.UNBOUNDED) and fit.nit.mean() < 50
    assert np.abs(fit.x[fit.success]).max() < 1e6


@either_path
def test_a_spike_between_two_points_is_no_success_whichever_parameter_is_last(jit):
    noise = np.random.default_rng(0).normal(size=(7600, 64))[[1303, 4995, 6077, 7567]]
    fit = xo.curve_fit(peak, np.linspace(-4, 4, 64), noise, [1, 0, 1, 0], jit=jit)
    assert not np.any(fit.success & (np.abs(fit.params["height"]) > 1e6))


@either_path
def test_a_distant_minimum_in_a_shallow_valley_is_not_taken_for_a_runaway(jit):
    def arrhenius(kelvin, factor, energy):
        return factor * np.exp(-energy / (8.314 * kelvin))

    rng, kelvin = np.random.default_rng(0), np.linspace(295, 315, 15)
    rates = arrhenius(kelvin, 1e9, 6e4)
    rates = rates + 0.6 * rates.std() * rng.normal(size=(100, 15))
    starts = [1e9, 6e4] * rng.uniform(0.9, 1.1, (100, 2))
    assert xo.curve_fit(arrhenius, kelvin, rates, starts, jit=jit).success.all()


@either_path
@pytest.mark.parametrize(
    ("given", "used", "centre", "width"),
    [("f4", "f4", 1550, 1.5), ("f4", "f8", 5000, 0.2), ("f8", "f8", 1.7e9, 0.5)],
)
@pytest.mark.sweep(every=6)
def test_a_narrow_line_far_from_zero(jit, given, used, centre, width):
    def lorentzian(t, height, centre, width, floor):
        return height / (1 + ((t - centre) / width) ** 2) + floor

    rng, near_zero = np.random.default_rng(0), np.linspace(-7, 7, 120)
    truths = [2, 0, 1, 1] + rng.uniform(-0.3, 0.3, (60, 4))
    y = lorentzian(near_zero, *truths.T[..., None]) + 0.03 * rng.normal(size=(60, 120))
    easy, units = xo.curve_fit(lorentzian, near_zero, y, [2, 0, 1, 1]), [1, width, width, 1]
    t, start = centre + width * near_zero, [2, centre, width, 1]
    fit = xo.curve_fit(lorentzian, t, y.astype(given), start, jit=jit)
    assert fit.success.all() and fit.x.dtype == used
    assert np.all(abs((fit.x - [0, centre, 0, 0]) / units - easy.x) < 0.3 * easy.stderr)
    assert_allclose(fit.stderr / units, easy.stderr, rtol=0.01)


def test_inputs_keep_their_meaning():
    y = decay(T, 2, 1)
    spiked = [np.ma.masked_greater(np.where(np.arange(24) == i, 99, y), 9) for i in (3, 7)]
    assert_allclose(xo.curve_fit(decay, T, spiked).x, [[2, 1]] * 2)
    frame = pd.DataFrame({"time": T, "dose": 1 + T % 1})
    fit = xo.curve_fit(lambda d, *p: d["dose"] * decay(d.time, *p), frame, frame.dose * y, [1, 2])
    assert_allclose(fit.x, [2, 1])
    t = np.stack([T, np.where(np.arange(24) == 4, np.nan, 1)])
    fit = xo.curve_fit(lambda t, *p: t[1] * decay(t[0], *p), t, y, [1, 2], nan_policy="omit")
    assert fit.dof == 21 and np.allclose(fit.x, [2, 1])


@pytest.mark.parametrize("total", [np.sum, np.max])
@pytest.mark.on_arrays
def test_a_function_that_mixes_rows(total):
    def shares(t, height, rate):
        return height * decay(t, 1, rate) / total(decay(t, rate, rate))

    truth = np.array([[2, 0.5], [3, 1], [4, 1.5]])
    y = np.array([shares(T, *p) for p in truth])
    with pytest.warns(RuntimeWarning, match="one curve at a time"):
        assert_allclose(xo.curve_fit(shares, T, y).x, truth, rtol=1e-6)
    call = {
        "residual": lambda p, y: shares(T, *p.T[..., None]) - y,
        "x0": [1, 1],
        "batch_args": [y],
    }
    with pytest.warns(RuntimeWarning, match="one problem at a time"):
        assert_allclose(xo.least_squares(**call).x, truth, rtol=1e-6)
    with pytest.raises(ValueError, match=r"mixes the rows.*vectorized=False"):
        xo.least_squares(**call, vectorized=True)


def test_a_noisy_function_is_not_taken_to_mix_rows():
    rng = np.random.default_rng(0)

    def noisy(x):
        return np.sum((x - 1) ** 2, axis=-1) + 1e-3 * rng.normal(size=len(x)), 2 * (x - 1)

    assert_allclose(xo.minimize(noisy, np.eye(3) * 4, jac=True, gtol=1e-2).x, 1, atol=1e-2)


@either_path
@pytest.mark.parametrize("t", [1.7e9 + T * 10.0**-power for power in range(-3, 6)], ids=range(9))
@pytest.mark.sweep(every=3)
def test_a_line_against_a_short_span_of_unix_times_is_right_or_fails(t, jit):
    t = np.interp(np.linspace(0, 1, 60), [0, 1], t[[0, -1]])
    y = np.linspace(2, 5, 60) + np.resize(NOISE, 60)
    fit = xo.curve_fit(line, t, y, jit=jit)
    assert fit.success or t[-1] - t[0] < 0.1
    assert not fit.success or fit.cost < 1.1 * 0.5 * np.sum(np.resize(NOISE, 60) ** 2)


@either_path
@pytest.mark.filterwarnings("ignore:.* may lie more than")
@pytest.mark.parametrize("points", [12, 60])
def test_a_slope_that_only_the_last_digits_of_t_show_is_not_taken_for_redundancy(jit, points):
    rng, share = np.random.default_rng(points), np.linspace(0, 1, points)
    first, roundings = 10 ** rng.uniform([[3], [2.5]], [[12], [4.5]], (2, 60))[..., None]
    noise = 10 ** rng.uniform(-2, -0.3, (60, 1)) * rng.normal(size=(60, points))
    t, y = first + np.spacing(first) * roundings * share, rng.uniform(-5, 5, (60, 1)) + 3 * share
    fit = xo.curve_fit(line, t, y + noise, [1, 1], batch_t=True, maxiter=30, jit=jit)
    is_right = fit.cost < np.sum(noise**2, axis=1) + points * (3 / roundings[:, 0]) ** 2
    assert fit.success.any() and is_right[fit.success].all()


@either_path
@pytest.mark.parametrize("points", [5, 24])
def test_a_model_that_is_truly_redundant_succeeds_whatever_its_rounding(jit, points):
    def twice(t, a, b, c):
        return a * (t + 0.3) + 0.7 * b * t + c

    y = 2 + T[:points] + 0.1 * np.random.default_rng(0).normal(size=(400, points))
    fit = xo.curve_fit(twice, T[:points], y, [1, 1, 1], jit=jit)
    assert fit.success.all() and np.isinf(fit.stderr).all()


@either_path
def test_steps_that_overshoot_on_large_residuals_are_soon_damped(jit):
    """Gauss-Newton's map has a slope of -0.95 at the minimum."""

    def residuals(x):
        return [x[0] - 4, -0.95 * (x[0] - 5) ** 2 + x[0] - 6, x[1] - 1]

    fit = xo.least_squares(residuals, [5.01, 100], jit=jit)
    assert fit.success and np.allclose(fit.x, [5, 1]) and fit.nit < 20


@either_path
@pytest.mark.filterwarnings("ignore:this fit has to be in float32")
@pytest.mark.parametrize("explicit", [False, True])
@pytest.mark.parametrize("rate", [1e7, 1e8, 1e9, 1e11])
@pytest.mark.sweep(every=3)
def test_float32_data_whose_column_underflows_are_no_false_success(jit, explicit, rate):
    y, start = np.float32(1e-12 * (decay(T, 5, 1.6) + NOISE)), [4e-12, 1.3 * rate]
    best = xo.curve_fit(decay, T, 1e12 * y.astype(float))
    fit = xo.curve_fit(
        lambda t, height, fast: decay(t / rate, height, fast),
        T,
        y,
        np.float32(start) if explicit else start,
        jit=jit,
    )
    assert fit.success or explicit
    assert not fit.success or np.allclose(fit.x / [1e-12, rate], best.x, rtol=1e-3)


@pytest.mark.parametrize("scale", [1.0, 1e-24])
def test_a_few_fits_are_done_again_in_double_by_themselves(scale, monkeypatch):
    def peak(t, height, centre, width):
        return height * np.exp(-0.5 * ((t - centre) / width) ** 2)

    t, sizes, solve = np.linspace(-5, 5, 40), [], Solver.solve
    y, p0 = np.random.default_rng(0).normal(peak(t, 5, 0, 1), 0.05, (3, 4, 40)), np.ones((3, 4, 3))
    y[0, 1, 7], y[2, 3], p0[2, 3, 0] = np.nan, scale * y[2, 3], scale
    expected = xo.curve_fit(peak, t, y, p0, bounds={"width": (0.1, 9)}, jit=False)

    def counted(*arguments, **how):
        found = solve(*arguments, **how)
        sizes.extend([found.status.size] * (how.get("maxiter") != 0))  # not mere evaluations
        return found

    monkeypatch.setattr(Solver, "solve", counted)
    fit = xo.curve_fit(peak, t, y.astype("f4"), p0.tolist(), bounds={"width": (0.1, 9)}, jit=False)
    assert sizes == [12, 1 + (scale < 1)] and fit.x.dtype == ("f8" if scale < 1 else "f4")
    assert np.array_equal(fit.success, solved := expected.success) and solved.sum() == 11
    assert np.all(np.abs(fit.x - expected.x)[solved] < 0.02 * expected.stderr[solved])
