"""Long curves, and waves, with no start."""

from collections import defaultdict

import array_api_strict
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_array_equal
from test_search import LINE, assert_found, line, simulated

import xpoptim as xo
from xpoptim._steps.search.inputs import SearchInputs

pytestmark = pytest.mark.filterwarnings("ignore:.* encountered in:RuntimeWarning")
T = np.linspace(480, 560, 3001)
GRID = np.meshgrid(np.linspace(480, 560, 60), np.linspace(-3, 3, 48), indexing="ij")
SPOT = [*LINE[2][:3], (-1, 1)]


def spot(t, height, centre, width, across):
    return line(t[0], height, centre, width, 0) * np.exp(-((t[1] - across) ** 2))


def beats(t, a, f, phase, b, g, shift):
    return a * np.sin(f * t + phase) + b * np.sin(g * t + shift)


def watched(model, lengths):
    def own(t, height, centre, width, floor):
        values = model(t, height, centre, width, floor)
        lengths.append(np.shape(values))
        return values

    return own


@pytest.mark.parametrize(
    "case",
    [
        (line, T, [(300, 4e3), (490, 550), (0.04, 0.08), (50, 900)]),
        (line, np.random.default_rng(0).permutation(T), LINE[2]),
        pytest.param(
            (beats, T, [(1, 2), (10, 50), (-3, 3), (0.4, 1), (60, 100), (-3, 3)]),
            marks=pytest.mark.slow,
        ),
        (lambda t, a, period, p: a * np.cos(t / period + p), T, [(1, 2), (0.01, 0.1), (-3, 3)]),
        (lambda t, a, f, phase: a * np.sin(f * t + phase), T, [(1, 2), (0.2, 0.5), (-3, 3)]),
    ],
    ids=["narrow", "shuffled", "beats", "period", "slow wave"],
)
@pytest.mark.sweep(every=3)
def test_long_curves_are_found(case):
    assert_found(*case[:2], *simulated(case, 3), jit=False)


@pytest.mark.slow
def test_a_line_that_only_averaging_shows():
    y, truth = simulated((line, t := np.linspace(480, 560, 40_000), LINE[2]), 2)
    y = np.random.default_rng(1).normal(y, 4 * truth[:, :1])
    assert_found(line, t, y, truth, jit=False)


@pytest.mark.slow
def test_a_complex_wave_turns_either_way():
    def ringing(t, a, f, phase, time):
        return a * np.exp(1j * (2 * np.pi * f * t + phase) - t / time)

    t, truth = np.arange(3000) * 1e-4, np.array([[2, 3210.0, 1, 0.1], [1, -4321.0, -2, 0.2]])
    y = ringing(t, *truth.T[..., None]) + np.random.default_rng(0).normal(0, 0.05, 6000).view(
        complex
    )
    assert np.allclose(assert_found(ringing, t, y, truth, jit=False).x[:, 1], truth[:, 1], atol=1)


FORMS = {
    "array": (line, T, {}),
    "own": (line, T + np.arange(2)[:, None], {"batch_t": True}),
    "table": (lambda t, *p: line(t.x, *p), pd.DataFrame({"x": T}), {}),
    "dict": (lambda t, *p: line(t["x"], *p), defaultdict(list, x=T), {}),
    "flat": (spot, tuple(own.ravel() for own in GRID), {}),
    "columns": (lambda t, *p: spot(t.T, *p), np.reshape(GRID, (2, -1)).T, {}),
    "image": (spot, np.array(GRID), {"axis": (-2, -1)}),
    "open grid": (spot, (GRID[0][:, :1], GRID[1][:1]), {"axis": (-2, -1)}),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.sweep(every=6)
def test_candidates_are_evaluated_at_few_points(form, monkeypatch):
    monkeypatch.setattr(SearchInputs, "is_pure", lambda _: True)
    (model, t, options), shapes = FORMS[form], []
    truth = simulated((line, T, SPOT), 2)[1]
    clean = [model(t[i] if form == "own" else t, *own) for i, own in enumerate(truth)]
    y = np.random.default_rng(0).normal(clean, 5)
    fit = xo.curve_fit(watched(model, shapes), t, y, jit=False, **options)
    assert np.all(np.abs(fit.x[:, 1] - truth[:, 1]) < 0.1)
    few = sum(shape[0] for shape in shapes if len(shape) == 2 and shape[1] <= 512)
    assert few > 2000 > 0.5 * sum(shape[0] for shape in shapes if np.prod(shape[1:]) > 512)


@pytest.mark.parametrize(
    "model",
    [
        lambda t, a, m, w, c: np.cumsum(line(t, a, m, w, 0), axis=-1) + c,
        lambda t, a, m, w, c: line(T, a, m, w, c),
        lambda t, a, m, w, c: line(t, a, m, w, c) * np.linspace(1, 2, len(T)),
    ],
    ids=["running sum", "its own t", "its own array"],
)
@pytest.mark.sweep(every=3)
def test_a_model_that_needs_every_point_is_given_them(model):
    assert_found(model, T, *simulated((model, T, LINE[2]), 2), jit=False)


def test_a_model_that_is_not_visibly_pure_is_never_given_fewer_points():
    shapes, (y, truth) = [], simulated((line, T[::5], LINE[2]), 1)
    assert_found(watched(line, shapes), T[::5], y, truth)
    assert len(shapes) > 50 and {shape[-1] for shape in shapes} == {601}


@pytest.mark.slow
def test_options_are_honoured():
    y, truth = simulated((line, T, LINE[2]), 3)
    gain = np.random.default_rng(0).uniform(1, 2, y.shape)
    y[:, ::7], y[1, 1000:1100] = np.nan, np.nan
    options = {"nan_policy": "omit", "jit": False}
    fit = assert_found(line, T, y, truth, sigma=gain, loss="soft_l1", f_scale=50, **options)
    alone = xo.curve_fit(line, T, y[1:], sigma=gain[1:], loss="soft_l1", f_scale=50, **options)
    assert_array_equal(alone.x, fit.x[1:])
    scaled = lambda t, a, m, w, c, gain: gain * line(t, a, m, w, c)  # noqa: E731
    assert_found(scaled, T, gain * y, truth, batch_args=(gain,), **options)


@pytest.mark.slow
def test_a_wave_in_another_library(monkeypatch):
    monkeypatch.setattr(SearchInputs, "is_pure", lambda _: True)
    xp, case = array_api_strict, (lambda t, a, f: a * np.sin(f * t), T - 480, [(1, 2), (30, 90)])
    y, truth = simulated(case, 2)
    wave = lambda t, a, f: a * xp.sin(f * t)  # noqa: E731
    assert_found(wave, *map(xp.asarray, (case[1], y, truth)))
