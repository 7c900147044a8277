"""Fits whose functions cannot be traced, by the compiled engine."""

from pathlib import Path

import nist
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._solve.loop import Loop

RNG = np.random.default_rng(0)
T = np.linspace(-3, 3, 1000)
NIST = sorted((Path(__file__).parents[2] / "shared" / "nist").glob("*.dat"))
START = [1.5, 0.0, 1.0, 0.5]


@pytest.fixture
def on_arrays(monkeypatch):
    """The sizes of the solves that the array engine has done."""
    sizes, run = [], Loop.run
    monkeypatch.setattr(Loop, "run", lambda loop: sizes.append(loop._size) or run(loop))
    return sizes


def peak(t, height, centre, width, level):
    return level + height * np.exp(-0.5 * ((t - centre) / width) ** 2)


def curves(*lead):
    return RNG.normal(peak(T, 2, 0.3, 0.8, 1), 0.1, (*lead, len(T)))


OPTIONS = {
    "plain": {},
    "bounds": {"bounds": ([0, -1, 0, 0], [1.9, 1, 2, 2])},
    "fixed": {"fixed": {"level": 1.0}},
    "sigma": {"sigma": 1 + T**2, "absolute_sigma": True, "keep_jac": True},
    "robust": {"loss": "soft_l1", "f_scale": 0.1},
    "poisson": {"loss": "poisson"},
    "omitted": {"nan_policy": "omit"},
}


@pytest.mark.parametrize("name", OPTIONS)
@pytest.mark.parametrize("lead", [(), (2, 3)])
@pytest.mark.sweep(every=7)
def test_it_agrees_with_the_array_engine(lead, name, on_arrays, monkeypatch):
    y = curves(*lead)
    y[..., :: 7 if name == "omitted" else 10**6] *= np.nan if name == "omitted" else 1
    ours = xo.curve_fit(peak, T, y, START, jit=False, **OPTIONS[name])
    assert not on_arrays and not ours.compiled and np.all(ours.success)
    monkeypatch.setenv("XPOPTIM_FUSE", "never")
    theirs = xo.curve_fit(peak, T, y, START, jit=False, **OPTIONS[name])
    assert ours.keys() == theirs.keys() and np.all(ours.nfev <= theirs.nfev + 5)
    for field in {"x", "cov", "cost", "fun", "jac", "r_squared", "dof"} & set(ours.keys()):
        assert_allclose(
            ours[field], theirs[field], rtol=1e-4, atol=1e-5 * np.abs(theirs[field]).max()
        )


def test_every_call_is_counted_and_stays_within_the_bounds():
    y, seen = curves(), []

    def residuals(x):
        seen.append(x[0])
        return peak(T, *x) - y

    found = xo.least_squares(residuals, START, bounds=([0, -1, 0, 0], [1.9, 1, 2, 2]))
    assert found.success and found.nfev == len(seen) and max(seen) == 1.9


@pytest.mark.parametrize("noise", [1e-9, 1e-7, 1e-5])
def test_a_noisy_function_is_left_to_the_array_engine(noise, on_arrays):
    y = curves()
    rough = xo.curve_fit(lambda t, *p: peak(t, *p) + noise * RNG.normal(size=t.shape), T, y, START)
    smooth = xo.curve_fit(peak, T, y, START, jit=True)
    assert on_arrays == [1] and rough.success
    assert_allclose(rough.stderr, smooth.stderr, rtol=0.02)
    assert np.all(np.abs(rough.x - smooth.x) < 0.1 * smooth.stderr)


def test_a_bad_or_redundant_fit_harms_no_other(on_arrays):
    y = curves(7)
    y[2, 5], y[4] = np.nan, 1.0
    fit = xo.curve_fit(peak, T, y, START, jit=False, where=np.arange(7) != 6)
    assert fit.status[[2, 6]].tolist() == [xo.Status.NONFINITE, xo.Status.SKIPPED]
    assert on_arrays == [2] and np.isinf(fit.stderr[4, 1])
    assert_array_equal(fit.x[3], xo.curve_fit(peak, T, y[3:4], START, jit=False).x[0])


@pytest.mark.parametrize("error", [RuntimeError, KeyboardInterrupt])
def test_an_exception_carries_the_work_so_far(error):
    y, calls = curves(), []

    def fails(t, *p):
        calls.append(p)
        if len(calls) > 17:
            raise error
        return peak(t, *p)

    with pytest.raises(error) as caught:
        xo.curve_fit(fails, T, y, START)
    partial = caught.value.partial_result
    assert len(calls) == 18 and partial.status == xo.Status.UNFINISHED
    assert_allclose(partial.cost, 0.5 * np.sum((peak(T, *partial.x) - y) ** 2))
    assert partial.cost < 0.5 * np.sum((peak(T, *START) - y) ** 2)


@pytest.mark.skipif(not NIST, reason="NIST's files are not here")
@pytest.mark.parametrize("path", NIST, ids=lambda path: path.stem)
@pytest.mark.sweep(every=9)
def test_nists_answers_keep_six_digits(path):
    fit = nist.load(path)
    for start in fit.starts:
        found = xo.least_squares(fit.residual, start)
        assert found.success and nist.digits(found.x, fit.certified) >= 6


def test_a_minimum_at_which_the_jacobian_vanishes():
    assert xo.least_squares(lambda x: x * x + 5, 2.0, jit=False).success
