"""With no start: successes that have missed something, and what looking for that costs."""

import array_api_strict
import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose
from scipy import stats
from scipy.integrate import odeint

import xpoptim as xo
from xpoptim._solve.solver import Solver
from xpoptim._steps.likelihoods import guesses
from xpoptim._steps.search.inputs import SearchInputs

pytestmark = pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
T, UNEVEN = np.linspace(0, 10, 100), np.sort(np.random.default_rng(0).uniform(0, 300, 50))


def line(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


def wave(t, size, period, phase, mean):
    return size * np.sin(2 * np.pi * t / period + phase) + mean


def line_on_a_decay(t, first, rate, height, centre, width):
    return first * np.exp(-rate * t) + line(t, height, centre, width, 0)


CASES = {
    "wave": (wave, UNEVEN, [1, 15, 0, 2], [3, 60, 6, 3]),
    "narrow line": (line, T, [4, 2, 0.05, 0], [7, 9, 0.07, 1]),
    "line on a decay": (line_on_a_decay, T, [80, 0.3, 2, 4, 0.1], [120, 0.6, 3, 8, 0.15]),
}


def simulated(name, count=12):
    """Return curves, and their costs by SciPy from the truth."""
    (model, t, low, high), rng = CASES[name], np.random.default_rng(1)
    truths = rng.uniform(low, high, (count, len(low)))
    y = rng.normal(model(t, *truths.T[..., None]), 0.3)
    best = [scipy.optimize.curve_fit(model, t, *pair)[0] for pair in zip(y, truths, strict=True)]
    return y, 0.5 * np.sum((model(t, *np.transpose(best)[..., None]) - y) ** 2, axis=-1)


@pytest.mark.parametrize("name", CASES)
@pytest.mark.sweep(every=3)
def test_a_feature_that_leaves_no_plain_pattern_is_found(name):
    y, least = simulated(name)
    assert np.sum(xo.curve_fit(*CASES[name][:2], y, jit=False).cost > 1.1 * least) <= 1


@pytest.mark.slow
def test_a_repeated_call_takes_the_same_hints():
    for y, least in zip(*simulated("wave", 4), strict=True):
        assert xo.curve_fit(wave, UNEVEN, y).cost < 1.1 * least


def test_a_try_in_the_model_does_not_turn_the_search_off():
    def careful(t, size, speed):
        try:
            return size * np.sin(speed * t)
        except OverflowError:
            return 0 * t

    assert_allclose(np.abs(xo.curve_fit(careful, T, careful(T, 2, 7)).x), [2, 7])


def test_good_fits_with_parameters_of_zero_evaluate_no_candidates(monkeypatch):
    monkeypatch.setattr(SearchInputs, "values", None)
    t = np.linspace(-4, 4, 64)
    y = np.random.default_rng(0).normal(line(t, 2, 0, 0.9, 0), 0.05, (500, 64))
    assert xo.curve_fit(line, t, y, jit=False).success.all()


def test_noise_at_uneven_times_is_seldom_solved_again(monkeypatch):
    sizes, solve = [], Solver.solve

    def counted(*arguments, **how):
        answers = solve(*arguments, **how)
        sizes.append(answers.status.shape[0])
        return answers

    monkeypatch.setattr(Solver, "solve", counted)
    xo.curve_fit(wave, UNEVEN, np.random.default_rng(0).normal(size=(100, 50)), jit=False)
    assert sum(sizes[1:]) < 40


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_a_differential_equation_of_one_state():
    def model(t, first, rate):
        return odeint(lambda y, _: -rate * y, [first], t)[:, 0]

    t = np.linspace(0, 48, 9)
    y = 50 * np.exp(-0.1 * t) + np.array([5, -9, 8, -7, 9, -8, 7, -9, 8])
    best = scipy.optimize.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y, [50, 0.1])[0]
    assert_allclose(xo.curve_fit(model, t, y).x, best, rtol=1e-2)


def test_a_signal_whose_share_went_to_zero_is_found():
    def logpdf(x, share, mass, width):
        return np.log(share * stats.norm.pdf(x, mass, width) + (1 - share) / 60)

    rng, masses = np.random.default_rng(0), np.linspace(108, 152, 8)
    x = np.hstack([rng.normal(masses[:, None], 2, (8, 60)), rng.uniform(100, 160, (8, 140))])
    fit = xo.maximum_likelihood(logpdf, x, bounds={"share": (0, 1)}, jit=False)
    assert fit.success.all() and np.all(fit.cost <= -logpdf(x, 0.3, masses[:, None], 2).sum(-1))
    assert np.all(np.abs(fit.params["mass"] - masses) < 4 * fit.errors["mass"])
    assert np.all(fit.errors["mass"] < 1)
    assert_allclose(fit.aic, 2 * fit.cost + 6)


@pytest.mark.slow
def test_a_mixture_keeps_both_components():
    def humps(x, share, left, narrow, right, wide):
        first, second = stats.norm.pdf(x, left, narrow), stats.norm.pdf(x, right, wide)
        return np.log(share * first + (1 - share) * second)

    rng = np.random.default_rng(0)
    x = rng.normal(np.where(rng.random((2, 200)) < 0.35, 55, 80), 6)
    bounds = {"share": (0, 1), "narrow": (0, None), "wide": (0, None)}
    fit = xo.maximum_likelihood(humps, x, bounds=bounds, jit=False)
    assert fit.success.all() and np.all(fit.cost <= -humps(x, 0.35, 55, 6, 80, 6).sum(-1))


@pytest.mark.slow
def test_a_trend_in_calendar_years():
    def rising(data, shape, place, slope, spread):
        return stats.genextreme.logpdf(data[0], shape, place + slope * data[1], spread)

    year = np.arange(1950.0, 2020)
    level = 2 + 0.004 * (year - 1985) + 0.2 * stats.genextreme.rvs(-0.1, size=70, random_state=0)
    best = scipy.optimize.minimize(
        lambda p: -rising((level, year - 1985), *p).sum(),
        [-0.1, 2, 0.004, 0.2],
        method="Nelder-Mead",
    )
    fit = xo.maximum_likelihood(rising, (level, year), jit=False)
    assert fit.success and fit.cost == pytest.approx(best.fun, abs=0.02)


def test_a_well_determined_likelihood_makes_no_guesses(monkeypatch):
    monkeypatch.setattr(guesses, "_guessed", None)
    x = np.random.default_rng(0).normal(0, 2, (20, 50))
    fit = xo.maximum_likelihood(lambda x, m, s: stats.norm.logpdf(x, m, s), x, jit=False)
    assert_allclose(fit.params["m"], x.mean(axis=1), atol=1e-3)


@pytest.mark.slow
def test_another_library(monkeypatch):
    monkeypatch.setattr(SearchInputs, "is_pure", lambda _: True)
    xp, (y, least) = array_api_strict, simulated("wave", 2)

    def model(t, size, period, phase, mean):
        return size * xp.sin(2 * np.pi * t / period + phase) + mean

    fit = xo.curve_fit(model, xp.asarray(UNEVEN), xp.asarray(y))
    assert np.all(np.asarray(fit.cost) < 1.1 * least)

    def logpdf(x, share, mass):
        return xp.log(share * xp.exp(-0.5 * (x - mass) ** 2) / 2.5066 + (1 - share) / 20)

    x = np.concatenate([np.linspace(109, 111, 30), np.linspace(100, 120, 30)])
    fit = xo.maximum_likelihood(logpdf, xp.asarray(x), bounds={"share": (0, 1)})
    assert float(fit.params["mass"]) == pytest.approx(110, abs=0.01)
