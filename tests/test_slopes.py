"""Functions whose exact derivatives are not their slopes, against smooth twins and closed forms."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.integrate import odeint

import xpoptim as xo
from xpoptim._solve.solver import Solver

TOTAL, T = np.geomspace(0.1, 50, 20), np.linspace(0, 10, 50)


def by_bisection(total, constant, top):
    low, high = 0 * total, total
    for _ in range(50):
        free = (low + high) / 2
        is_short = free + 5 * free / (constant + free) < total
        low, high = np.where(is_short, free, low), np.where(is_short, high, free)
    return top * free / (constant + free)


def closed(total, constant, top):
    b = constant + 5 - total
    free = (np.sqrt(b * b + 4 * constant * total) - b) / 2
    return top * free / (constant + free)


def noisy(clean, deviation, count=20):
    return np.random.default_rng(0).normal(clean, deviation, (count, len(clean)))


def assert_alike(fit, twin):
    assert fit.success.all() and twin.success.all()
    assert np.all(np.abs(fit.x - twin.x) < 0.05 * twin.stderr)
    assert_allclose(fit.stderr, twin.stderr, rtol=0.02)


@pytest.mark.parametrize(
    "options",
    [{}, {"shared": "constant"}, {"intervals": 0.9}, {"loss": "soft_l1", "f_scale": 0.1}],
    ids=lambda options: next(iter(options), "plain"),
)
@pytest.mark.sweep(every=4)
def test_a_root_by_bisection_is_fitted_as_its_closed_form_is(options):
    y = noisy(closed(TOTAL, 0.2, 10), 0.05)
    fit, twin = (
        xo.curve_fit(model, TOTAL, y, [1, 8], jit=True, **options)
        for model in (by_bisection, closed)
    )
    assert_alike(fit, twin)
    if "intervals" in options:
        for name, ends in twin.intervals.items():
            assert_allclose(fit.intervals[name], ends, atol=0.1 * twin.errors[name].min())


@pytest.mark.slow
def test_a_bisection_in_a_large_set():
    y = noisy(closed(TOTAL, 0.2, 10), 0.05, 400)
    options = {"shared": "constant", "jit": True}
    assert_alike(*(xo.curve_fit(f, TOTAL, y, [1, 8], **options) for f in (by_bisection, closed)))


def test_a_second_call_with_other_data_is_tested_too():
    for deviation in (0.05, 0.04, 0.03):
        y = noisy(closed(TOTAL, 0.2, 10), deviation)
        assert_alike(*(xo.curve_fit(f, TOTAL, y, [1, 8], jit=True) for f in (by_bisection, closed)))


def test_a_likelihood_through_a_bisection():
    def logpdf_of(model):
        return lambda y, constant, top: -0.5 * ((y - model(TOTAL, constant, top)) / 0.05) ** 2

    y = noisy(closed(TOTAL, 0.2, 10), 0.05)
    fits = (
        xo.maximum_likelihood(logpdf_of(f), y, [0.3, 9], jit=True) for f in (by_bisection, closed)
    )
    assert_alike(*fits)


def test_a_minimum_through_a_bisection():
    (y,) = noisy(closed(TOTAL, 0.2, 10), 0.05, 1)
    found, twin = (
        xo.minimize(lambda x, f=f: np.sum((f(TOTAL, *x) - y) ** 2), [0.3, 9], jit=True)
        for f in (by_bisection, closed)
    )
    assert found.success
    assert_allclose(found.x, twin.x, rtol=1e-4)


def test_a_variable_that_is_only_compared_is_found_by_values():
    u = np.random.default_rng(0).normal(size=500)
    found = xo.minimize(lambda x: (np.mean(x[0] + u > 0) - 0.7) ** 2, [0.1], jit=True)
    assert found.success and np.mean(found.x + u > 0) == 0.7


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, b: np.where(t > 8 * b, a, 0.0),
        lambda t, a, b: a * np.exp(-np.round(b, 3) * t),
    ],
    ids=["a change point", "a rounded rate"],
)
def test_a_fit_on_a_stair_finds_the_lowest(model):
    fit = xo.curve_fit(model, T, noisy(model(T, 2, 0.5), 0.1), [2, 0.53], jit=True)
    assert fit.success.all() and np.all(np.abs(fit.x - [2, 0.5]) < 4 * fit.stderr)


def test_a_smooth_model_is_not_evaluated_again(monkeypatch):
    monkeypatch.delattr(Solver, "evaluate")
    assert xo.curve_fit(closed, TOTAL, noisy(closed(TOTAL, 0.2, 10), 0.05), [1, 8]).success.all()


@pytest.mark.parametrize("jit", [False, True])
def test_a_wrong_gradient_is_named_as_the_cause_of_a_stall(jit):
    def fun(x):
        return (x[0] - 1) ** 2 + (x[1] - 2) ** 2

    found = xo.minimize(fun, [5.0, 5], jac=lambda x: 2 * (x - np.array([1, -2])), jit=jit)
    assert found.status == xo.Status.STALLED and "contradict jac" in found.message


def test_a_wrong_jacobian_is_named_too():
    def jac(t, height, rate):
        return np.stack([np.exp(-rate * t), height * t * np.exp(-rate * t)], axis=-1)

    y = noisy(2 * np.exp(-T), 0.05)
    fit = xo.curve_fit(lambda t, height, rate: height * np.exp(-rate * t), T, y, [1, 2], jac=jac)
    assert not fit.success.any() and "contradict jac" in fit.message


def test_a_right_gradient_is_not_blamed_for_a_corner():
    rng = np.random.default_rng(0)
    a, b = rng.normal(size=(40, 4)), rng.normal(size=40)
    found = xo.minimize(
        lambda x: (np.abs(a @ x - b).sum(), np.sign(a @ x - b) @ a), np.ones(4), jac=True, gtol=0
    )
    assert found.success and "jac" not in found.message


GRID = np.linspace(0, 10, 10_001)


@pytest.mark.parametrize(
    "crossing",
    [
        lambda height, rate: GRID[np.argmin(abs(height * np.exp(-rate * GRID) - 0.5))],
        lambda height, rate: np.round(np.log(2 * height) / rate, 4),
    ],
    ids=["on a grid", "rounded"],
)
def test_an_error_is_propagated_through_fine_steps(crossing):
    y = noisy(2 * np.exp(-T / 2), 0.1)
    fit = xo.curve_fit(lambda t, height, rate: height * np.exp(-rate * t), T, y, [2, 0.5])
    smooth = xo.propagate(lambda height, rate: np.log(2 * height) / rate, fit)
    assert_allclose(xo.propagate(crossing, fit)[1], smooth[1], rtol=0.03)


@pytest.mark.parametrize("jit", [False, True])
def test_a_model_that_no_parameter_moves_is_no_success(jit):
    fit = xo.curve_fit(lambda t, a, b: 0 * t * a * b, T, np.sin(T), [1, 2], jit=jit)
    assert fit.status == xo.Status.STALLED and "flat in a, b" in fit.message


@pytest.mark.slow
def test_strong_infusions_into_an_empty_compartment():
    t, doses = np.linspace(0, 72, 25), np.array([7.0, 20, 41, 55])

    def level(t, k, rate):
        def change(y, s):
            return [rate * np.sum((s >= doses) & (s < doses + 1)) - k * y[0]]

        return odeint(change, [0.0], t)[:, 0]

    began, ended = (np.exp(-0.15 * np.maximum(t[:, None] - doses - i, 0)) for i in (0, 1))
    fit = xo.curve_fit(level, t, 100 / 0.15 * np.sum(ended - began, axis=1), [0.16, 110])
    assert fit.success and fit.compiled
    assert_allclose(fit.x, [0.15, 100], rtol=1e-5)
