"""Each rule of a fit's verdict has a case that is right with it, and wrong without it."""

import inspect

import numpy as np
import pytest
import test_errors as errors
import test_evidence as evidence

import xpoptim as xo
from xpoptim._arrays import choose_backend
from xpoptim._batch.rows import Rows
from xpoptim._certify.fitting import dependence, plateaus, rules, runaway
from xpoptim._compile.cache import memory
from xpoptim._objectives.fitting.factors.dense import DenseFactor
from xpoptim._objectives.objective import Point, Scatter
from xpoptim._problem.options import Options
from xpoptim._problem.setup import make_batch

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")
T = np.linspace(0.2, 5, 25)
NOISE = np.random.default_rng(0).normal(size=(60, 25))
MORE_NOISE = np.random.default_rng(1).normal(size=(150, 25))


def decay(t, height, rate, floor):
    return height * np.exp(-rate * t) + floor


def a_start_far_in_size():
    fit = xo.curve_fit(evidence.peak, T, 1e9 * evidence.peak(T, 3, 2, 0.6, 1), [1, 2.2, 0.5, 1])
    assert np.allclose(np.abs(fit.x), [3e9, 2, 0.6, 1e9]) and fit.nit < 12


def a_product_far_from_its_start():
    y = 1e8 * (decay(T, 3, 1, 0) + 0.1 * NOISE)
    assert xo.curve_fit(lambda t, a, b, k: decay(t, a * b, k, 0), T, y, [1, 1, 1]).nfev.mean() < 200


def a_parameter_that_ends_at_zero():
    assert not xo.curve_fit(errors.line, T, T + 1e-14 * NOISE, [1, 1]).status.any()


def a_float32_peak_on_a_pedestal():
    y = (decay(T, 20, 1.2, 1e5) + 0.3 * NOISE).astype("f4")
    call = {"x0": np.float32([1, 1, 1]), "batch_args": (y,), "jit": True}
    fit = xo.least_squares(lambda p, y: decay(np.float32(T), *p.T[..., None]) - y, **call)
    best = xo.curve_fit(decay, T, y.astype(float) - 1e5, [20, 1.2, 0])
    assert np.all(np.abs(fit.x[:, 1] - best.x[:, 1]) < 0.4 * best.stderr[:, 1])


def an_exact_fit_on_a_plateau():
    step = lambda t, height, at: height / (1 + np.exp(at - t))  # noqa: E731
    assert xo.curve_fit(step, 900 + T, np.full(25, 0.1) * (1 + 1e-16 * NOISE[0]), [1, 1]).success


def a_rounded_model():
    y = decay(T, 2, 0.6, 0) + 0.02 * NOISE
    assert (
        xo.curve_fit(lambda t, a, b: np.round(decay(t, a, b, 0), 4), T, y, [1, 1]).nfev.mean() < 290
    )


def noise_that_hides_the_minimum():
    rng = np.random.default_rng(0)
    noisy = lambda x: x[:, :1] * T - 1 + 3 * rng.normal(size=(len(x), 25))  # noqa: E731
    assert not xo.least_squares(noisy, np.ones((20, 1))).success.any()


def a_start_on_a_saddle():
    fit = xo.least_squares(lambda x: np.array([(x[0] - x[1]) ** 2 - 4, x[0] + x[1] - 2]), [1, 1])
    assert fit.success and fit.cost < 1e-20


def residuals_whose_squares_vanish():
    fit = xo.least_squares(lambda x: 1e-161 * (x[0] * T - 1), [5.0], jit=True)
    assert not fit.success or np.isclose(fit.x[0], T.sum() / (T @ T))


def a_small_redundant_pair():
    y = decay(T, 300, 1, 50) + 4 * NOISE
    assert xo.curve_fit(
        lambda t, a, b, c: decay(t, a + c, b, 50), T, y, [250, 1, 1e-3]
    ).success.all()


def lifetimes_fitted_to_noise():
    fit = xo.curve_fit(lambda t, a, life: a * np.exp(-t / life), T, MORE_NOISE, [1, 1])
    assert np.abs(fit.x[fit.success]).max() < 1e6


def confined_peaks_fitted_to_noise():
    bounds = {"centre": (0, 5), "width": (0.1, 90)}
    fit = xo.curve_fit(evidence.peak, T, MORE_NOISE, [1, 2, 0.5, 0], bounds=bounds)
    assert fit.success.mean() > 0.98 and not np.any(fit.status == xo.Status.UNBOUNDED)


def faint_lines_against_short_spans_of_unix_times():
    t = 1.7e9 + T * np.logspace(-4.5, 1, 60)[:, None]
    fit = xo.curve_fit(errors.line, t, T + 1.7 * NOISE, [1, 1], batch_t=True, maxiter=30)
    assert np.all((fit.cost < 1.01 * 1.7**2 * np.sum(NOISE**2, axis=1) / 2)[fit.success])


def a_cubed_slope_against_a_few_unix_times():
    t, y = 1.7e9 + T[::2] * np.logspace(-4.5, -3.5, 60)[:, None], (T + 0.01 * NOISE)[:, ::2]
    fit = xo.curve_fit(lambda t, a, b: a**3 * t + b, t, y, [1, 1], batch_t=True, jit=True)
    assert np.all(fit.cost[fit.success] < 1)


def rows_and_point(x, value, matrix, **options):
    xp = choose_backend({})
    batch = make_batch(xp, np.ones(len(x)), (), Options(), **options)
    point = Point(np.array([x]), np.array([value]), None, DenseFactor(np.array([matrix])))
    point = point._replace(scatter=Scatter(point.value, np.array([1e4])))
    return Rows(batch, np.arange(1)), point


def runs_away(values, removable, **options):
    """A variable that doubles between checkpoints, with an undamped step of twice its size."""
    trend = None
    for i, value in enumerate(values):
        x = 2.0**i
        rows, point = rows_and_point([x], value, [[removable / (2 * x), removable]], **options)
        trend = trend or runaway.first_trend(rows, point)
        trend = runaway.follow(rows, trend, point, np.array([4 << i]), np.array([True]))
    return trend.run_away[0]


SLOWLY = 1 + 0.001 / np.arange(1, 6)


def growth_that_still_gains():
    assert runs_away(SLOWLY, 0.5) and not runs_away(2.0 ** -np.arange(5), 0.125)


def growth_that_could_still_gain():
    assert not runs_away(SLOWLY, 1.25)


def is_adrift(gains, step):
    """Two variables of size 1, whose undamped steps are so long, with a variance of 2e-4."""
    trend = None
    for i, value in enumerate(1 - np.cumsum(gains)):
        rows, point = rows_and_point([1.0, 1], value, np.c_[np.eye(2) / step, [1, 1]] * 0.01)
        trend = trend or runaway.first_trend(rows, point)
        trend = runaway.follow(rows, trend, point, np.array([8 + 4 * i]), np.array([True]))
    return trend.run_away[0]


def gains_that_die():
    assert is_adrift([1e-6] * 4, 10) and not is_adrift(1e-6 / 10.0 ** np.arange(4), 10)


def a_creep_with_its_minimum_near():
    assert not is_adrift([1e-6] * 4, 1)


def faint_decays():
    assert xo.curve_fit(decay, T, NOISE, [2, 1, 0.5]).nit.mean() < 19


def has_faded(x, first_value, far, **options):
    """Two variables with the same column."""
    rows, point = rows_and_point([x, -x], 1.0, [[1.0, 1, 0], [0, 0, 0]], **options)
    trend = runaway.first_trend(rows, point)._replace(far=np.full((1, 2), far))
    return runaway.has_faded(rows, point, np.array([[False, True]]), np.array([first_value]), trend)


def a_pair_that_cancels():
    assert has_faded(1e6, 2.0, np.inf)


def a_pair_that_was_distinct():
    assert has_faded(1e6, 1e12, 1e3)


def a_pair_within_bounds():
    assert not has_faded(1e6, 2.0, np.inf, bounds=(-1e7, 1e7))


def never(found):
    if isinstance(found, tuple):  # with a budget
        flat = found[0]
        return flat._replace(here_only=never(flat.here_only)) if isinstance(
            flat, tuple
        ) else flat & False, found[1]
    return found & False


def always(found):
    return found | True


RULES = {
    rules.starts_far_off: (never, a_start_far_in_size),
    rules.has_much_to_gain: (never, a_product_far_from_its_start),
    rules.is_unfelt: (never, a_parameter_that_ends_at_zero),
    rules.is_off_the_minimum: (never, a_float32_peak_on_a_pedestal),
    rules.is_lost_in_noise: (never, a_rounded_model),
    rules.is_inexact: (always, an_exact_fit_on_a_plateau),
    rules.is_dependent: (never, lifetimes_fitted_to_noise),
    rules.is_blurred: (never, noise_that_hides_the_minimum),
    rules.underflows: (never, residuals_whose_squares_vanish),
    rules.has_unseen_curvature: (never, a_start_on_a_saddle),
    rules.find_nothing_that_matters: (never, a_small_redundant_pair),
    rules.points_along_residuals: (never, a_cubed_slope_against_a_few_unix_times),
    dependence.falls_along_lost_columns: (never, faint_lines_against_short_spans_of_unix_times),
    plateaus.flatness: (
        never,
        lambda: evidence.test_a_peak_that_starts_far_outside_its_data_is_stalled(False, 40),
    ),
    plateaus.is_dependent_here_only: (
        never,
        lambda: evidence.test_a_height_does_not_make_up_for_a_rate_that_is_far_too_high(True, 300),
    ),
    runaway.is_free_to_grow: (always, a_pair_within_bounds),
    runaway.keeps_growing: (always, confined_peaks_fitted_to_noise),
    runaway.gains_slowly: (always, growth_that_still_gains),
    runaway.cannot_gain_much: (always, growth_that_could_still_gain),
    runaway.comes_no_nearer: (always, confined_peaks_fitted_to_noise),
    runaway.is_confined: (never, confined_peaks_fitted_to_noise),
    runaway.has_vanished: (never, lifetimes_fitted_to_noise),
    runaway.is_cancelled: (never, a_pair_that_cancels),
    runaway.creeps: (always, gains_that_die),
    runaway.is_lost: (always, a_creep_with_its_minimum_near),
    runaway.needs_no_more_digits: (never, faint_decays),
    runaway.has_merged: (never, a_pair_that_was_distinct),
}
THAT_JOIN_OTHERS = {runaway.first_trend, runaway.follow, runaway.settle, runaway.has_faded}


def test_no_rule_lacks_a_case():
    for module in rules, dependence, plateaus, runaway:
        own = [
            f
            for f in vars(module).values()
            if inspect.isfunction(f) and f.__module__ == module.__name__
        ]
        assert {f for f in own if f.__name__[0] != "_"} <= {*RULES, *THAT_JOIN_OTHERS}


@pytest.mark.on_arrays
@pytest.mark.parametrize("rule", RULES, ids=lambda rule: rule.__name__)
@pytest.mark.sweep(every=4)
@pytest.mark.slow
def test_a_case_fails_without_its_rule(rule, monkeypatch):
    without, case = RULES[rule]
    with np.errstate(all="ignore"):
        case()
    monkeypatch.setenv("XPOPTIM_CACHE", "off")
    monkeypatch.setattr(inspect.getmodule(rule), rule.__name__, lambda *a: without(rule(*a)))
    memory.cached.clear()
    try:
        with np.errstate(all="ignore"), pytest.raises(AssertionError):
            case()
    finally:
        memory.cached.clear()
