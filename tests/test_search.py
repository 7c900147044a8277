"""Fits with no start."""

import threading
import warnings

import array_api_strict
import numpy as np
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._doors._door import described
from xpoptim._solve.solver import Solver
from xpoptim._steps.quiet import quietly
from xpoptim._steps.search.draws import Draws
from xpoptim._steps.search.inputs import SearchInputs
from xpoptim._steps.search.rounds import _Search
from xpoptim._steps.search.scores import Candidates

# From the fit from the usual start, which warns as any fit does.
pytestmark = pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
T = np.linspace(480, 560, 100)
GRID = np.meshgrid(np.linspace(1e-3, 2e-3, 12), np.linspace(-40, 40, 12), indexing="ij")


def line(t, height, centre, width, floor):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2) + floor


LINE = line, T, [(300, 4e3), (490, 550), (2, 6), (50, 900)]
MODELS = {
    "line": LINE,
    "saturation": (
        lambda t, most, half: most * t / (half + t),
        np.geomspace(1e-6, 1e-3, 12),
        [(1e-8, 1e-7), (1e-5, 2e-4)],
    ),
    "black body": (
        lambda t, size, heat: size / t**5 / np.expm1(1.4388e-2 / (t * heat)),
        np.linspace(3e-7, 2.5e-6, 60),
        [(1e-18, 1e-16), (2500, 7000)],
    ),
    "breakpoint": (
        lambda t, when, level, before, after: (
            level + np.where(t < when, before, after) * (t - when)
        ),
        np.linspace(1900, 2020, 60),
        [(1950, 1985), (13, 14), (0, 0.003), (0.015, 0.03)],
    ),
    "two lines": (
        lambda t, a, m, w, b, n, v: line(t, a, m, w, 0) + line(t, b, n, v, 0),
        T,
        [(500, 900), (490, 505), (2, 4), (300, 900), (525, 550), (2, 4)],
    ),
    "nothing linear": (
        lambda t, a, b, time: np.sqrt(a * a + (b * np.exp(-t / time)) ** 2),
        np.linspace(0, 5e-4, 40),
        [(2e4, 3e4), (1e5, 2e5), (5e-5, 1e-4)],
    ),
    "spot": (
        lambda t, a, u, v, w, s: line(t[0], a, u, w, 0) * line(t[1], 1, v, s, 0),
        tuple(own.ravel() for own in GRID),
        [(5, 9), (1.3e-3, 1.7e-3), (-15, 15), (8e-5, 15e-5), (6, 12)],
    ),
}


def simulated(case=LINE, count=6, seed=0):
    (model, t, ranges), rng = case, np.random.default_rng(seed)
    truth = np.column_stack([rng.uniform(*pair, count) for pair in ranges])
    y = model(t, *truth.T[..., None])
    return rng.normal(y, 0.02 * np.ptp(np.abs(y), axis=-1, keepdims=True)), truth


def assert_found(model, t, y, truth, p0=None, **options):
    fit = xo.curve_fit(model, t, y, p0, **options)
    best = xo.curve_fit(model, t, y, truth, **options)
    assert np.all(np.asarray(fit.success))
    assert np.all(np.asarray(fit.cost) <= 1.01 * np.asarray(best.cost))
    return fit


@pytest.fixture
def rounds(monkeypatch):
    """The number of curves in each round of a search."""
    found, original = [], _Search._round

    def counted(self, index, generation):
        found.append(index.shape[0])
        return original(self, index, generation)

    monkeypatch.setattr(_Search, "_round", counted)
    return found


@pytest.mark.parametrize("jit", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.parametrize("name", MODELS)
@pytest.mark.sweep(every=6)
def test_textbook_curves_are_found_in_their_own_units(name, jit):
    assert_found(*MODELS[name][:2], *simulated(MODELS[name]), jit=jit)


@pytest.mark.parametrize(
    ("model", "low", "high"),
    [
        (lambda t, a, f, phase: a * np.sin(2 * np.pi * f * t + phase), 2e6, 2e7),
        (lambda t, a, w, phase: a * np.sin(w * t + phase), 1e7, 1.2e8),
        (lambda t, a, period, phase: a * np.sin(2 * np.pi * t / period + phase), 6e-8, 5e-7),
    ],
)
@pytest.mark.sweep(every=7)
def test_a_frequency_is_no_alias(model, low, high):
    case = model, np.linspace(0, 2e-6, 100), [(0.2, 0.5), (low, high), (-3, 3)]
    y, truth = simulated(case, 12)
    assert_allclose(np.abs(xo.curve_fit(*case[:2], y).x[:, 1]), truth[:, 1], rtol=0.01)


@pytest.mark.parametrize("power", [1, -1])
def test_a_period_is_told_from_a_frequency_at_any_spacing(power):
    def wave(t, a, speed, phase):
        return a * np.cos(2 * np.pi * speed**power * t + phase)

    for spacing in [0.5, 0.48, 40.0, *10 ** np.random.default_rng(0).uniform(-3, 3, 20)]:
        problem, _ = described(xo.curve_fit, wave, spacing * np.arange(100), np.zeros(100))
        draws = Draws(
            SearchInputs(Solver(problem, problem.backend()), [False] * 3),
            np.arange(1),
            np.ones(1),
            [0],
        )
        with np.errstate(all="ignore"):
            draws.learn(16, 1)
        limits = [0.5 / spacing, 0] if power == 1 else [0, 2 * spacing]
        assert_allclose([draws.odds.fastest[0, 0, 1], draws.odds.shortest[0, 0, 1]], limits)


@pytest.mark.parametrize(
    "options",
    [
        {"bounds": {"height": (0, None), "width": (0.5, 20)}},
        {"bounds": ([0, 400, 0, 0], [1e6, 600, 50, 1e3])},
        {"fixed": {"width": np.linspace(3, 4, 6)}},
        {"sigma": np.linspace(1, 3, 100)},
        {"sigma": np.linspace(1, 3, 600).reshape(6, 100)},
        {"keep_fun": False},
        {"vectorized": False},
        {"where": np.ones(6, bool)},
    ],
    ids=lambda options: next(iter(options)),
)
@pytest.mark.sweep(every=3)
def test_options_are_honoured(options):
    fit = assert_found(line, T, *simulated(), **options)
    assert (fit.fun is None) == ("keep_fun" in options)
    if "fixed" in options:
        assert_array_equal(fit.x[:, 2], options["fixed"]["width"])


def test_missing_points_and_bad_curves():
    (y, truth), t = simulated(), T.copy()
    y[:, ::7], t[3] = np.nan, np.nan
    assert_found(line, t, y, truth, nan_policy="omit")
    y = simulated()[0]
    y[1, 5] = np.nan
    fit = xo.curve_fit(line, T, y, where=np.arange(6) != 2)
    assert list(fit.status[1:3]) == [xo.Status.NONFINITE, xo.Status.SKIPPED]
    assert_allclose(fit.x[[0, 3, 4, 5], 1], truth[[0, 3, 4, 5], 1], atol=0.5)


@pytest.mark.slow
def test_counts_and_outliers():
    (y, truth), rng = simulated(count=20), np.random.default_rng(0)
    y[:, 10::23] += 3 * truth[:, :1]
    assert_found(line, T, y, truth, loss="cauchy", f_scale=50)
    truth = truth / [30, 1, 1, 1000]
    assert_found(line, T, rng.poisson(line(T, *truth.T[..., None])), truth, loss="poisson")


def test_each_curve_has_its_own_abscissae_in_any_order():
    rng, truth = np.random.default_rng(0), simulated()[1]
    units = 10.0 ** np.arange(-9, 9, 3)[:, None]
    t, truth = rng.uniform(480, 560, (6, 150)) * units, truth * units ** [0, 1, 1, 0]
    assert_found(line, t, rng.normal(line(t, *truth.T[..., None]), 20), truth, batch_t=True)


@pytest.mark.slow
def test_an_image_and_complex_data():
    model, t, _ = MODELS["spot"]
    y, truth = simulated(MODELS["spot"])
    assert_found(model, tuple(GRID), y.reshape(6, 12, 12), truth, axis=(1, 2))
    arc = lambda w, r, resistance, time: r + resistance / (1 + 1j * w * time)  # noqa: E731
    t, truth = np.geomspace(1e3, 1e8, 30), np.array([[20, 900, 2e-6], [50, 300, 4e-5]])
    noise = np.random.default_rng(0).normal(0, 3, (2, 30))
    assert_found(arc, t, arc(t, *truth.T[..., None]) + noise, truth)


@pytest.mark.slow
def test_single_precision_and_another_library():
    y, truth = simulated()
    fit = xo.curve_fit(line, T.astype("f4"), y.astype("f4"))
    assert fit.x.dtype == np.float32
    assert_allclose(fit.x[:, 1], truth[:, 1], atol=0.5)
    xp = array_api_strict
    model = lambda t, size, heat: size / t**5 / xp.expm1(1.4388e-2 / (t * heat))  # noqa: E731
    assert_found(
        model, *map(xp.asarray, (MODELS["black body"][1], *simulated(MODELS["black body"])))
    )


def test_a_given_name_keeps_its_start():
    y = line(T, 900, 500, 2, 0) + line(T, 500, 540, 2, 0) + simulated()[0][0] / 1e3
    fit = xo.curve_fit(line, T, [y, y], {"centre": [500.5, 540.5], "width": 2.0})
    assert_allclose(fit.x[:, 1], [500, 540], atol=0.1)


@pytest.mark.parametrize("kind", ["f8", "f4", "no float64"])
@pytest.mark.sweep(every=3)
def test_a_few_hard_curves_are_solved_again_by_themselves(kind, monkeypatch):
    xp = array_api_strict if kind == "no float64" else np
    on = (
        {"device": xp.Device("no_float64"), "dtype": xp.float32}
        if xp is not np
        else {"dtype": kind}
    )
    t, gain, rates = np.linspace(0, 9, 80), np.linspace(1, 2, 20).reshape(4, 5), np.ones((4, 5))
    rates[1, 2], rates[3, 0] = 7, 5
    y = gain[..., None] * np.sin(rates[..., None] * t) + 3 * gain[..., None]
    y = np.random.default_rng(0).normal(y, 0.01)
    sizes, solve = [], Solver.solve

    def counted(*arguments, **how):
        found = solve(*arguments, **how)
        sizes.append(found.status.shape[0])
        return found

    monkeypatch.setattr(Solver, "solve", counted)
    monkeypatch.setattr(SearchInputs, "is_pure", lambda _: True)
    fit = xo.curve_fit(
        lambda t, a, rate, floor: a * xp.sin(rate * t) + floor,
        *(xp.asarray(own, **on) for own in (t, y)),
        fixed={"floor": xp.asarray(3 * gain, **on)},
        sigma=xp.asarray(gain[..., None], **on),
        jit=False,
    )
    expected = xp.asarray(np.stack([gain, rates, 3 * gain], axis=-1), **on)
    assert xp.all(fit.success) and xp.all(xp.abs(xp.abs(fit.x) - expected) < 0.01)
    assert sizes[0] == 20 and max(sizes[1:]) == 2


def test_the_bounds_of_a_skipped_curve_hinder_no_search():
    y, truth = simulated()
    widest = np.array([20, np.nan, 20, -1, 20, 20])
    fit = xo.curve_fit(line, T, y, bounds={"width": (0.5, widest)}, where=widest > 0, jit=False)
    assert_allclose(fit.x[widest > 0, 1], truth[widest > 0, 1], atol=0.5)


@pytest.mark.slow
def test_a_curve_depends_on_no_other():
    y = simulated(count=9)[0] * np.geomspace(1e-6, 1e6, 9)[:, None]
    whole = xo.curve_fit(line, T, y)
    assert_array_equal(whole.x, xo.curve_fit(line, T, y).x)
    for i in (0, 4, 8):
        alone = xo.curve_fit(line, T, y[i : i + 1])
        assert np.all(np.abs(alone.x[0] - whole.x[i]) < 1e-3 * whole.stderr[i])


@pytest.mark.parametrize("keep_fun", [True, False])
@pytest.mark.parametrize("noise", [0, 0.02])
def test_a_good_fit_from_the_usual_start_is_kept(noise, keep_fun, rounds, monkeypatch):
    monkeypatch.setattr("xpoptim._steps.search.rounds._MOST_KEPT", 0)
    t = np.linspace(-2, 4, 60)
    y = np.random.default_rng(0).normal(line(t, 2, 1.2, 0.8, 1), noise, (200, 60))
    fit, usual = xo.curve_fit(line, t, y, keep_fun=keep_fun), xo.curve_fit(line, t, y, np.ones(4))
    assert not rounds and np.all(fit.nfev == usual.nfev)
    assert_array_equal(fit.x, usual.x)


@pytest.mark.parametrize("jit", [False, True])
def test_a_peak_beyond_the_data_is_no_success_however_low_it_starts(jit):
    y = simulated()[0] * np.geomspace(1e-3, 1e7, 6)[:, None]
    assert np.all(xo.curve_fit(line, T, y, np.ones(4), jit=jit).status == xo.Status.STALLED)


def test_a_slight_misfit_is_not_bred_and_a_linear_model_is_not_searched(rounds):
    t = np.linspace(0, 4, 60)
    y = np.outer(np.arange(1, 9), np.exp(-t) + 0.01 * np.sin(5 * t))
    assert xo.curve_fit(lambda t, a, b: a + b * t, t, y).success.all() and not rounds
    assert xo.curve_fit(lambda t, a, k: a * np.exp(-k * t), t, y).success.all() and rounds == [8]


@pytest.mark.slow
def test_pure_noise_is_not_bred(rounds):
    xo.curve_fit(line, T, np.random.default_rng(0).normal(size=(100, 100)))
    assert sum(rounds[1:]) < 10


@pytest.mark.parametrize("limit", [{"maxiter": 999}, {"maxfev": 9999}])
def test_a_generous_limit_changes_nothing(limit):
    assert_found(line, T, *simulated(), **limit)


@pytest.mark.parametrize("limit", [{"maxiter": 0}, {"maxfev": 1}, {"starts": 1}, {"history": True}])
@pytest.mark.sweep(every=3)
def test_a_limit_that_is_reached_and_a_watched_fit_mean_no_search(limit, rounds):
    xo.curve_fit(line, T, simulated()[0], **limit)
    assert not rounds and xo.curve_fit(line, T, simulated()[0]).success.all() and rounds


def test_an_impure_model_is_searched_only_where_it_failed(rounds):
    t, calls = np.linspace(0, 9, 80), []
    wave = lambda t, a, w: a * np.sin(w * t)  # noqa: E731
    assert xo.curve_fit(lambda t, a, w: calls.append(1) or wave(t, a, w), t, wave(t, 2, 7)).cost > 1
    assert not rounds and xo.curve_fit(wave, t, wave(t, 2, 7)).cost < 1e-20


@pytest.mark.parametrize("vectorized", [True, False])
def test_a_model_that_raises_or_warns_loses_only_those_candidates(vectorized):
    def fussy(t, height, time):
        if np.any((time > 1e-6) & (time < 1e-5)):
            raise OverflowError
        if np.any((time > 1e-8) & (time < 1e-7)):
            warnings.warn("not here", stacklevel=1)
        return height * np.exp(-t / time)

    t = np.linspace(1e3, 1e5, 30)  # from ones the model is flat
    y, truth = simulated((fussy, t, [(2, 3), (1e4, 3e4)]), 3)
    assert_found(fussy, t, y, truth, vectorized=vectorized, bounds={"time": (1e-9, None)})


def test_another_threads_warnings_are_not_silenced():
    seen = threading.Thread(target=warnings.warn, args=("theirs",))
    with pytest.warns(UserWarning) as caught, quietly():
        warnings.warn("ours", stacklevel=1)
        seen.start()
        seen.join()
    assert [str(own.message) for own in caught] == ["theirs"]


def test_a_repeated_call_is_searched_too():
    t, wave = np.linspace(0, 9, 80), lambda t, a, w: a * np.sin(w * t)
    for w in (1.1, 1.05, 7, 1.1, 4):
        assert_allclose(np.abs(xo.curve_fit(wave, t, wave(t, 2, w)).x), [2, w])


def test_an_interrupted_search_keeps_the_fits_so_far(monkeypatch):
    def interrupted(*_):
        raise KeyboardInterrupt

    monkeypatch.setattr(_Search, "_round", interrupted)
    with pytest.raises(KeyboardInterrupt) as caught:
        xo.curve_fit(line, T, simulated()[0])
    assert np.all(caught.value.partial_result.status == xo.Status.STALLED)


def test_a_model_that_returns_its_jacobian():
    def both(t, height, time):
        fall = np.exp(-t / time)
        return height * fall, np.stack([fall, height * fall * t / time**2], axis=-1)

    t = np.linspace(1e3, 1e5, 30)
    assert_found(both, t, *simulated((lambda *a: both(*a)[0], t, [(2, 3), (1e4, 3e4)])), jac=True)


def test_lazy_and_labelled_arrays_are_searched():
    y, truth = simulated()
    data = xarray.DataArray(y, {"nm": T}, ("pixel", "nm")).chunk(pixel=3)
    for own in (data, data.compute()):
        assert_allclose(xo.xarray.curve_fit(line, own, "nm").centre, truth[:, 1], atol=0.5)
    found = xo.dask.curve_fit(line, T, data.data, {"floor": np.arange(6.0)}).x.compute()
    assert_allclose(found[:, 1], truth[:, 1], atol=0.5)


@pytest.mark.parametrize(
    ("model", "truth"),
    [
        (lambda t, a, k, b: a * np.cos(k * t) + b * np.exp(-t), (2, 15, 3)),
        (lambda t, a, k: a * np.cos(k * t) + np.sqrt(k), (2, 15)),
        (lambda t, k, w: np.exp(-(((t - k) / w) ** 2)), (2.8, 0.2)),
    ],
)
def test_common_candidates_are_ranked_as_each_curves_own_would_be(model, truth, monkeypatch):
    t, best, calls = np.linspace(0, 3, 60), Candidates.best, []
    y = np.random.default_rng(0).normal(model(t, *truth), 0.01)

    def both_ways(self, *data, are_common):
        calls.append([best(self, *data, are_common=way)[0] for way in (True, False)])
        assert are_common
        return best(self, *data, are_common=True)

    def cost(x):
        return np.sum(((model(t, *x.T[..., None]) - y) / (1 + t)) ** 2, axis=-1)

    monkeypatch.setattr(Candidates, "best", both_ways)
    with np.errstate(all="ignore"):
        assert xo.curve_fit(model, t, y, sigma=1 + t, jit=False).cost < 0.01
    assert_allclose(*map(cost, calls[0]), rtol=1e-6)
