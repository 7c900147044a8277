"""Compiled solves at every size: many parameters, long curves, one problem, and past the limits."""

import tracemalloc
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._compile.targets import cpu
from xpoptim._objectives.fitting.curves import Model
from xpoptim._solve.kernels import layouts

RNG = np.random.default_rng(0)
RAMAN = Path(__file__).parents[2] / "shared" / "data" / "raman_carbon.npz"


def spectrum(t, *p):
    total = p[0] + p[1] * t
    for height, centre, width in zip(p[2::3], p[3::3], p[4::3], strict=True):
        total = total + height * np.exp(-0.5 * ((t - centre) / width) ** 2)
    return total


def spectra(peaks, points, curves):
    t = np.linspace(0, peaks, points)
    p0 = np.concatenate([[10, 0.2], *([40, k + 0.5, 0.15] for k in range(peaks))])
    truth = p0 + np.array([1, 0.1, *[5, 0.05, 0.02] * peaks]) * RNG.uniform(
        -1, 1, (curves, len(p0))
    )
    return t, RNG.poisson(spectrum(t, *truth.T[..., None])).astype(float), p0


def assert_alike(ours, arrays, share=2e-3):
    assert ours.compiled and not arrays.compiled and np.all(ours.success & arrays.success)
    assert np.all(np.abs(ours.x - arrays.x) <= share * arrays.stderr)
    assert_array_equal(ours.dof, arrays.dof)
    for name in ("stderr", "cost", "r_squared"):
        assert_allclose(ours[name], arrays[name], rtol=5 * share, err_msg=name)
    assert_allclose(ours.fun, arrays.fun, atol=5 * share * np.abs(arrays.fun).max())


def options_for(y, p0):
    holes = RNG.random(y.shape) < 0.1
    return {
        "plain": {},
        "bounds": {"bounds": (0, np.where(np.arange(len(p0)) == 2, 30, np.inf))},
        "robust": {"loss": "soft_l1", "f_scale": 5.0},
        "poisson": {"loss": "poisson"},
        "fixed": {"fixed": {"p3": 0.5}},
        "sigma": {"sigma": np.sqrt(y + 1), "absolute_sigma": True},
        "masked": {"y": np.ma.array(y, mask=holes)},
        "omitted": {"y": np.where(holes, np.nan, y), "nan_policy": "omit"},
        "float32": {"y": np.float32(y)},
        "strided": {"y": np.asfortranarray(y)},
    }


@pytest.mark.sweep(every=34)
@pytest.mark.parametrize("option", options_for(np.ones(1), [1]))
@pytest.mark.parametrize(("peaks", "points"), [(2, 61), (1, 203), (8, 403)])
def test_every_option_in_every_layout(peaks, points, option):
    t, y, p0 = spectra(peaks, points, 7)
    call = {"y": y, "p0": p0.tolist()} | options_for(y, p0)[option]
    fits = [xo.curve_fit(spectrum, t, **call, jit=jit) for jit in (True, False)]
    assert_alike(*fits, share=0.05 if option == "float32" else 2e-3)


@pytest.mark.parametrize("points", [9, layouts.LONG_CURVE - 1, layouts.LONG_CURVE, 129, 16_385])
@pytest.mark.sweep(every=2)
def test_every_length_is_served_by_one_of_two_kernels(points, monkeypatch):
    for known in (20, 100):
        xo.curve_fit(spectrum, *spectra(1, known, 3), keep_jac=True)
    t, y, p0 = spectra(1, points, 3)
    on_arrays = xo.curve_fit(spectrum, t, y, p0, keep_jac=True, jit=False)  # it may fuse a round
    monkeypatch.setattr(cpu, "_assembled", None)
    fit = xo.curve_fit(spectrum, t, y, p0, keep_jac=True)
    assert_alike(fit, on_arrays)
    assert_allclose(fit.jac, on_arrays.jac, atol=1e-3 * np.abs(on_arrays.jac).max())


@pytest.mark.slow
def test_a_fit_of_128_parameters():
    t, y, p0 = spectra(42, 1500, 2)
    assert_alike(*(xo.curve_fit(spectrum, t, y, p0, jit=jit) for jit in (True, False)))


@pytest.mark.parametrize(("peaks", "points", "curves"), [(8, 403, 13), (1, 70_001, 2)])
@pytest.mark.sweep(every=2)
def test_no_bit_depends_on_the_threads_or_the_neighbours(peaks, points, curves):
    t, y, p0 = spectra(peaks, points, curves)
    whole = xo.curve_fit(spectrum, t, y, p0, threads=1)
    spoilt = np.concatenate([np.nan * y[:1], y[::-1]])
    other = xo.curve_fit(spectrum, t, spoilt, p0, threads=3, tile=5)
    assert whole.compiled and other.status[0] == xo.Status.NONFINITE
    for name in ("x", "cov", "fun", "nfev", "r_squared"):
        assert_array_equal(other[name][:0:-1], whole[name], name)


@pytest.mark.parametrize("points", [300, 40_000])
def test_nearly_dependent_columns_keep_their_digits(points):
    t = np.linspace(5, 6, points)
    y = np.cos(t) + RNG.normal(0, 1e-3, points)
    fit = xo.curve_fit(lambda t, a, b, c, d: a + t * (b + t * (c + t * d)), t, y)
    best, cov = np.polyfit(t, y, 3, cov=True)
    assert fit.compiled and fit.success
    assert np.all(np.abs(fit.x - best[::-1]) < 1e-3 * fit.stderr)
    assert_allclose(fit.stderr, np.sqrt(np.diag(cov))[::-1], rtol=1e-4)


def test_points_that_depend_on_each_other_with_many_parameters():
    def blurred(t, *p):
        return np.convolve(spectrum(t, *p), [0.25, 0.5, 0.25], "same")

    t, y, p0 = spectra(3, 150, 3)
    fits = [xo.curve_fit(blurred, t, y, p0, jit=jit, vectorized=False) for jit in (True, False)]
    assert_alike(*fits)


@pytest.mark.parametrize("limited", [False, True])
@pytest.mark.sweep(every=2)
def test_many_variables_by_bfgs_and_sqp(limited):
    def chain(x):
        return np.sum(10 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)

    ball = [{"type": "ineq", "fun": lambda x: 10 - np.sum(x * x)}] * limited
    call = {"bounds": [(-1, 0.9)] * 30, "constraints": ball, "method": "sqp" if ball else "bfgs"}
    ours, arrays = (xo.minimize(chain, np.zeros(30), **call, jit=jit) for jit in (True, False))
    assert ours.success and arrays.success and ours.compiled
    assert_allclose(ours.x, arrays.x, atol=1e-5)


def test_a_long_curve_needs_no_memory_beyond_its_results():
    t, y, p0 = spectra(1, 1_000_000, 1)
    xo.curve_fit(spectrum, t[::50], y[0, ::50], p0, keep_jac=False)
    tracemalloc.start()
    fit = xo.curve_fit(spectrum, t, y[0], p0, keep_jac=False)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert fit.success and fit.compiled and peak < 1.5 * fit.fun.nbytes


@pytest.mark.slow
def test_a_long_curve_is_compared_with_the_real_model_at_every_call(monkeypatch):
    t, y, p0 = spectra(1, 900_000, 1)
    assert xo.curve_fit(spectrum, t, y[0], p0).compiled
    weighted = Model._residuals
    monkeypatch.setattr(Model, "_residuals", lambda *a: weighted(*a) + (type(a[1]) is np.ndarray))
    assert "not those of its trace" in xo.curve_fit(spectrum, t, y[0], p0).why_not_compiled


@pytest.mark.skipif(not RAMAN.exists(), reason="the spectra are not here")
def test_real_raman_spectra_with_bounds():
    def bands(x, *p):
        total = p[16] + p[17] * (x - 1450) / 450
        for i in range(0, 16, 4):
            u = ((x - p[i + 1]) / p[i + 2]) ** 2
            total = total + p[i] * (p[i + 3] / (1 + u) + (1 - p[i + 3]) * 2**-u)
        return total

    data = np.load(RAMAN)
    used, bounds = np.abs(data["shift"] - 1450) < 450, (data["lower"], data["upper"])
    x, y = (data[name][..., used].astype(float) for name in ("shift", "counts"))
    fit = xo.curve_fit(bands, x, y, data["start"], bounds=bounds)
    assert fit.compiled and fit.success.all()
    assert_allclose(fit.cost[:3], data["reference_cost"][:3], rtol=1e-8)
    assert fit.cost[3] < 591.87  # it has two minima, at 591.39 and 591.86


# The choice


def test_one_problem_is_compiled_by_default():
    t, y, p0 = spectra(1, 30, 1)
    for result in xo.curve_fit(spectrum, t, y[0], p0), xo.minimize(lambda x: x[0] ** 2, [1.0]):
        assert result.compiled is True and result.why_not_compiled is None
        assert "why_not_compiled" not in result.keys()  # noqa: SIM118


def test_the_reason_is_the_sentence_that_jit_would_raise():
    def sorting(x):
        return np.unique(x)[0] ** 2 + x @ x

    with pytest.raises(xo.CompileError) as raised:
        xo.minimize(sorting, [1.0, 2.0], jit=True)
    reason = xo.minimize(sorting, [1.0, 2.0]).why_not_compiled
    assert "numpy.unique" in reason and reason in str(raised.value)


def test_the_reasons_of_the_default(monkeypatch):
    def reason(n=2, **options):
        return xo.minimize(lambda x: np.sum(x * x), np.ones(n), **options).why_not_compiled

    given = {"jac": lambda x: 2 * x}  # or the function would be compiled by itself
    assert "jit=False" in reason(jit=False) and "history" in reason(history=True, **given)
    assert "longer than the job" in reason(60, method="cg", **given)
    assert "more than 256 variables" in reason(300, method="bfgs", **given)
    monkeypatch.setattr(cpu, "processor", lambda: ("x86_64-linux", "core2", "+sse2,-fma,-fma4"))
    assert "no fused multiply-add" in reason()
    monkeypatch.setenv("XPOPTIM_FUSE", "never")
    assert "XPOPTIM_FUSE" in reason()


def stepped(passes):
    def decay(t, height, rate):
        for _ in range(passes):
            height = height - rate * height * t / passes
        return height

    return decay


def test_a_loop_of_400_passes_compiles():
    t, model = np.linspace(0, 1, 20), stepped(400)
    assert_allclose(xo.curve_fit(model, t, model(t, 2, 1.5), jit=True).x, [2, 1.5])


def test_a_longer_loop_is_refused_before_its_end():
    t, passes = np.linspace(0, 1, 20), []

    def endless(t, height):
        for i in range(3_000_000):
            passes.append(i)
            height = height * t + 1
        return height

    with pytest.raises(xo.CompileError, match="a loop of 3,000,000 such passes"):
        xo.curve_fit(endless, t, t, jit=True)
    assert passes[-1] < 100
