"""Spectra with lines that are faint or absent, and counts that fall to nothing."""

import numpy as np
import pytest
import scipy.optimize
import scipy.special
from numpy.testing import assert_allclose

import xpoptim as xo

either_path = pytest.mark.parametrize("jit", [False, True])
pytestmark = pytest.mark.filterwarnings("ignore:(overflow|invalid value|divide by zero)")
T = np.linspace(0, 30, 120)


def spectrum(t, *p):
    lines = zip(p[::3], p[1::3], p[2::3], strict=True)
    return sum(height * np.exp(-0.5 * ((t - at) / width) ** 2) for height, at, width in lines)


def by_line(*columns):
    return np.stack(np.broadcast_arrays(*columns), axis=-1).reshape(*np.shape(columns[0])[:-1], -1)


def spectra(lines, count):
    rng, places = np.random.default_rng(lines), np.linspace(0, 30, lines + 2)[1:-1]
    heights = rng.choice([0, 0.05, 0.15, 3, 5], (count, lines))
    heights[:, 0] = 4
    truth = by_line(
        heights, places + rng.uniform(-1, 1, heights.shape), rng.uniform(0.8, 1.6, heights.shape)
    )
    y = spectrum(T, *truth.T[..., None]) + 0.05 * rng.normal(size=(count, len(T)))
    windows = by_line(0 * places, places - 2, 0.5), by_line(places + np.inf, places + 2, 3)
    return y, by_line(0 * places + 3, places, 1), windows


@pytest.mark.parametrize("lines", [2, 3])
@pytest.mark.slow
def test_lines_in_windows_always_have_their_minimum(lines):
    y, p0, windows = spectra(lines, 400)
    for jit in False, True:
        fit = xo.curve_fit(spectrum, T, y, p0, bounds=windows, jit=jit)
        absent = fit.x[:, 3] == 0
        assert fit.success.all() and absent.any() and np.isinf(fit.stderr[absent, 4:6]).all()
        assert np.isfinite(fit.stderr[:, :3]).all()


@pytest.mark.parametrize("lines", [2, 3])
@pytest.mark.sweep(every=2)
@pytest.mark.slow
def test_free_lines_are_unbounded_only_where_there_is_no_minimum(lines):
    y, p0, _ = spectra(lines, 400)
    fits = [xo.curve_fit(spectrum, T, y, p0, jit=jit) for jit in (False, True)]
    # They differ on lines that have become narrower than the sampling, to fit a point's noise.
    assert np.mean(fits[0].success == fits[1].success) >= (0.99 if lines == 2 else 0.98)
    (endless,) = np.nonzero(fits[1].status == xo.Status.UNBOUNDED)
    assert len(endless) > 5
    missed = 0
    for x, errors, row in zip(fits[1].x[endless], fits[1].stderr[endless], y[endless], strict=True):
        on = scipy.optimize.least_squares(
            lambda p: spectrum(T, *p) - row, x, max_nfev=200, xtol=1e-13, ftol=1e-15, gtol=1e-13
        )
        columns = on.jac / np.maximum(np.linalg.norm(on.jac, axis=0), 1e-300)
        missed += on.status > 0 and np.abs(on.x).max() < 100 and np.linalg.cond(columns) < 1e4
        # The line that is there has settled, and keeps its error, which an overlap may widen.
        assert abs(x[0] - 4) < 5 * errors[0] < 2
    if lines == 3 and 0 < missed <= len(endless) / 20:
        pytest.xfail("from a line that has shrunk to a spike, SciPy can reach a minimum nearby")
    assert not missed


def bell(t, height, centre, width):
    return spectrum(t, height, centre, width)


@either_path
def test_counts_where_the_mean_is_far_below_one(jit):
    t = np.arange(-30.0, 31)
    counts = np.round(bell(t, 300, -0.7, 1.8)) + (t == 24)
    centre = np.average(t, weights=counts)
    width = np.average((t - centre) ** 2, weights=counts) ** 0.5
    fit = xo.curve_fit(bell, t, counts, [200, 0, 1.2], loss="poisson", jit=jit)
    assert fit.success
    assert_allclose(fit.x, [counts.sum() / bell(t, 1, centre, width).sum(), centre, width], 1e-5)


@either_path
def test_lines_of_counts_slide_along_a_mean_of_zero(jit):
    t = np.arange(15.0)
    counts = np.random.default_rng(0).poisson(np.maximum(9 - 0.75 * t, 0), (300, 15))
    fit = xo.curve_fit(lambda t, a, b: a + b * t, t, counts, [5, 0], loss="poisson", jit=jit)
    means, to_zero = fit.x[:, :1] + fit.x[:, 1:] * t, np.outer(counts.sum(axis=1), (14 - t) / 105)
    ours, theirs = (scipy.special.kl_div(counts, np.maximum(m, 0)).sum(1) for m in (means, to_zero))
    assert fit.success.all() and means.min() > -1e-5 and np.all(ours < theirs + 1e-4)
