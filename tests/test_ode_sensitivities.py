"""The integrator's derivatives where its state shows no error, and switches between its steps."""

import math

import numpy as np
import pytest
from graphs import in_kernel, slopes_of
from numpy.testing import assert_allclose
from scipy.integrate import odeint, solve_ivp
from scipy.interpolate import interp1d
from scipy.special import erf

import xpoptim as xo

T = np.array([0, 0.25, 1, 2, 4, 8, 20, 24, 24, 28, 44, 52, 68, 76, 100.0])
X = np.array([[1.03, 0.071, 0.87], [0.62, 0.121, 1.13]])


def assert_matches(function, exact, x, monkeypatch, tolerance=2e-5):
    """Each derivative is held to its own largest value, so that a large one hides no other."""

    def real(x):
        return np.array([exact(row) for row in x])

    fit = in_kernel(
        lambda x: np.ravel(function(x)), x, monkeypatch, xo.least_squares, keep_jac=True
    )
    assert fit.compiled
    values, slopes = real(x), slopes_of(real, x, 1e-5)
    assert_allclose(fit.fun, values, atol=2e-6 * np.abs(values).max(), rtol=0)
    sizes = np.abs(slopes).max(axis=1, keepdims=True) + 1e-3 * np.abs(slopes).max()
    assert_allclose(fit.jac / sizes, slopes / sizes, atol=tolerance, rtol=0)


@pytest.mark.parametrize("pace", [2.0, 1e5, 1e-3])
@pytest.mark.sweep(every=3)
def test_the_derivatives_of_a_system_at_rest(pace, monkeypatch):
    def turnover(x):
        def rate(y, t):
            return pace * x[2] * x[0] * (1 + x[1] * np.exp(-0.7 * t)) - pace * x[2] * y

        return odeint(rate, x[0], T)

    def exact(x):
        k = pace * x[2]
        return x[0] * (1 + x[1] * k / (k - 0.7) * (np.exp(-0.7 * T) - np.exp(-k * T)))

    x = np.array([[100, 0, 1], [0.3, 1e-17, 1.1], [7, 3e-14, 0.9], [1, 1e-8, 1], [1, 0.5, 1]])
    assert_matches(turnover, exact, x, monkeypatch, 1e-4)


def test_the_derivative_by_a_dose_of_zero(monkeypatch):
    def level(x):
        return odeint(lambda y, t: [-x[1] * y[0], x[1] * y[0] - 3 * y[1]], [x[0], 0], T)[:, 1]

    def exact(x):
        return x[0] * x[1] / (3 - x[1]) * (np.exp(-x[1] * T) - np.exp(-3 * T))

    assert_matches(level, exact, np.array([[0, 0.5], [1, 0.5]]), monkeypatch, 1e-4)


def filled(x, starts, lengths, heights=1.0, t=T):
    """The solution of y' = x[0] * (rectangular pulses) - x[1] * y."""
    since = t[:, None] - np.asarray(starts)
    left = [np.exp(-x[1] * np.maximum(since - lag, 0)) for lag in (lengths, 0)]
    return x[0] / x[1] * np.sum(heights * (left[0] - left[1]), axis=1)


def bell(x, centre, width):
    """The same for exp(-((t - centre) / width)^2), at times that are far from it."""
    area = math.sqrt(math.pi) * width * np.exp((x[1] * width / 2) ** 2)
    return x[0] * area * np.exp(-x[1] * (T - centre)) * (centre < T)


def smoothed(x, centre, slope):
    """The same for (1 + tanh(slope (t - centre))) / 2, at times that are far from the centre."""
    angle = np.pi * x[1] / (2 * slope)
    return x[0] / x[1] * (1 - np.exp(-x[1] * (T - centre)) * angle / np.sin(angle)) * (centre < T)


def rise(z):
    return 1 / (1 + np.exp(-z))


DAYS = 24.0 * np.arange(5)
STEPS = interp1d([-99, 10, 10.1, 10.3, 999], [0, 1, 3, 0, 0], kind="zero")
# An input as a function of the time and x, and the closed form of the level that it gives.
INPUTS = {
    "daily": (lambda t, x: t % 24 < 0.5 * x[2], lambda x: filled(x, DAYS, 0.5 * x[2])),
    "a delayed table": (
        lambda t, x: STEPS(t - x[2]),
        lambda x: filled(x, x[2] + np.array([10, 10.1]), np.array([0.1, 0.2]), [1, 3]),
    ),
    "delayed and daily": (
        lambda t, x: (t - 5 * x[2]) % 24 < 0.1,
        lambda x: filled(x, DAYS + 5 * x[2], 0.1),
    ),
    "a fitted period": (
        lambda t, x: t - 21 * x[2] * math.floor(t / (21 * x[2])) < 0.1,
        lambda x: filled(x, 21 * x[2] * np.arange(7), 0.1),
    ),
    "a chain of comparisons": (
        lambda t, x: 1.0 if 30 < t - x[2] < 30.01 else 0.0,
        lambda x: filled(x, [30 + x[2]], 0.01),
    ),
    "an array of doses": (
        lambda t, x: np.sum(np.abs(t - x[2] - 9.1 * np.arange(1, 12)) < 0.05),
        lambda x: filled(x, x[2] + 9.1 * np.arange(1, 12) - 0.05, 0.1),
    ),
    "x / abs(x)": (
        lambda t, x: (1 + (t - 9 * x[2]) / abs(t - 9 * x[2])) / 2,
        lambda x: filled(x, [9 * x[2]], 999),
    ),
    "a parabola": (
        lambda t, x: (t - 33 * x[2]) * (t - 33 * x[2] - 0.1) < 0,
        lambda x: filled(x, [33 * x[2]], 0.1),
    ),
    "crests": (
        lambda t, x: np.sin(t - x[2]) > np.cos(0.02),
        lambda x: filled(x, x[2] + np.pi * (0.5 + 2 * np.arange(17)) - 0.02, 0.04),
    ),
    "steep tanh": (
        lambda t, x: (np.tanh(1e6 * (t - 33 * x[2])) - np.tanh(1e6 * (t - 33 * x[2] - 0.1))) / 2,
        lambda x: filled(x, [33 * x[2]], 0.1),
    ),
    "a gentler tanh": (
        lambda t, x: (1 + np.tanh(4 * (t - 31 * x[2] - 5 * (x[2] < 1)))) / 2,
        lambda x: smoothed(x, 31 * x[2] + 5 * (x[2] < 1), 4),
    ),
    "steep erf": (
        lambda t, x: (1 + erf(1e9 * (t - 33 * x[2]))) / 2,
        lambda x: filled(x, [33 * x[2]], 999),
    ),
    "steep logistic": (
        lambda t, x: rise(1e5 * (t - 33 * x[2])) * rise(1e5 * (33 * x[2] + 0.1 - t)),
        lambda x: filled(x, [33 * x[2]], 0.1),
    ),
    "a narrow bell": (
        lambda t, x: np.exp(-(((t - 33 * x[2]) / 0.01) ** 2)),
        lambda x: bell(x, 33 * x[2], 0.01),
    ),
    "a spike in a linear table": (
        lambda t, x: np.interp(t - x[2], [0, 32.999, 33, 33.001, 200], [0, 0, 1, 0, 0]),
        lambda x: filled(x, [33 + x[2] - 5e-4], 1e-3),
    ),
}


@pytest.mark.parametrize("name", INPUTS)
@pytest.mark.sweep(every=14)
def test_no_pulse_is_stepped_over(name, monkeypatch):
    source, exact = INPUTS[name]

    def level(x):
        return odeint(lambda y, t: x[0] * source(t, x) - x[1] * y, 0, T)

    assert_matches(level, exact, X, monkeypatch, 5e-4)


@pytest.mark.parametrize("test", [np.greater, np.greater_equal])
@pytest.mark.sweep(every=2)
def test_a_lag_of_zero_has_the_derivative_of_a_longer_one(test, monkeypatch):
    def level(x):
        return odeint(lambda y, t: test(t, x[0]) - 0.1 * y, 0, T)[:, 0]

    fit = in_kernel(level, np.zeros((1, 1)), monkeypatch, xo.least_squares, keep_jac=True)
    assert_allclose(fit.jac[0, :, 0], -np.exp(-0.1 * T) * (T > 0), atol=1e-5)


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.slow
def test_times_that_move_with_a_switch_and_run_either_way(sign, monkeypatch):
    def level(x):
        def rate(y, t):
            return sign * (x[0] * (x[2] <= sign * t < x[2] + 9.5) - x[1] * y)

        return odeint(rate, 0, sign * (x[2] + T))

    assert_matches(level, lambda x: filled(x, [0], 9.5), X, monkeypatch)


# The share of a rate that is left once a state has fallen by z past a threshold.
THRESHOLDS = {
    "x / abs(x)": lambda z: 0.55 - 0.45 * z / abs(z),
    "steep tanh": lambda z: 0.55 - 0.45 * np.tanh(1e8 * z),
    "a table": lambda z: 1 - 0.9 * STEPS(np.minimum(z, 0.05) + 10),
}


@pytest.mark.parametrize("name", THRESHOLDS)
@pytest.mark.slow
def test_a_jump_in_the_state_that_is_no_comparison(name, monkeypatch):
    def exact(x):
        return np.maximum(3 - x[0] * T, x[2] - 0.1 * x[0] * (T - (3 - x[2]) / x[0]))

    def level(x):
        return odeint(lambda y, t: -x[0] * THRESHOLDS[name](x[2] - y[0]), 3, T)

    assert_matches(level, exact, X, monkeypatch, 1e-4)


@pytest.mark.slow
def test_a_pulse_that_a_state_times(monkeypatch):
    def level(x):
        def rates(y, t):
            return [1, x[0] * (30 < y[0] - x[2] < 30.1) - x[1] * y[1]]

        return odeint(rates, [0, 0], T)[:, 1]

    assert_matches(level, lambda x: filled(x, [30 + x[2]], 0.1), X, monkeypatch, 1e-4)


@pytest.mark.parametrize("integrator", ["odeint", "solve_ivp"])
@pytest.mark.parametrize("name", ["daily", "steep tanh", "a narrow bell", "a delayed table"])
@pytest.mark.sweep(every=8)
def test_a_fit_with_pulses_that_scipy_steps_over_stays_compiled(name, integrator):
    """The trace is compared with SciPy, which must then see the pulses too."""
    source, exact = INPUTS[name]
    times = np.unique(T, return_index=True)[1]

    def level(t, height, rate):
        def rates(t, y):
            return height * source(t, X[0]) - rate * y

        if integrator == "odeint":
            return odeint(rates, 0, t, tfirst=True)[:, 0]
        return solve_ivp(rates, (0, t[-1]), [0], t_eval=t).y[0]

    fit = xo.curve_fit(level, T[times], exact(X[0])[times], [2, 0.1], jit=True)
    assert fit.success
    assert_allclose(fit.x, X[0, :2], rtol=1e-4)
