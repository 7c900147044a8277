"""The real CuPy and our kernels, on a GPU or on the simulated driver."""

import re
import sys
from functools import cache

import kernels
import numpy as np
import pytest
import scipy.special
from libraries import bowl_value
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats
from scipy.optimize import LinearConstraint

import xpoptim as xo
from xpoptim._compile.cache.memory import cached
from xpoptim._compile.targets import cuda

RNG = np.random.default_rng(0)
T = np.linspace(0.1, 4, 12)
WEIGHTS = np.linspace(1, 2, 12)


@pytest.fixture
def driver(cupy):
    """The simulated driver, or on a real card `None`."""
    return getattr(sys.modules.get("simulated_gpu"), "driver", None)


def model(t, height, rate):
    return WEIGHTS * height * np.exp(-rate * t) + scipy.special.erf(t / np.linspace(1, 2, 12))


def curves(count):
    truth = RNG.uniform([50, 0.5], [90, 1.5], (count, 2))
    return model(T, *truth.T[..., None]) + RNG.normal(0, 0.1, (count, 12))


def assert_as_on_the_cpu(cupy, solve, tolerance=1e-5):
    """`solve` is given the function that puts an array in its place."""
    ours, expected = solve(cupy.asarray), solve(np.asarray)
    assert_array_equal(ours.success.get(), expected.success)
    assert expected.success.mean() > 0.6
    for field in {"x", "cost", "stderr", "multipliers", "aic"} & set(expected.keys()):
        assert ours[field].dtype == expected[field].dtype
        assert_allclose(
            ours[field].get(), expected[field], tolerance, tolerance / 100, err_msg=field
        )
    for name, ends in (expected.intervals or {}).items():
        assert_allclose(ours.intervals[name].get(), ends, 10 * tolerance)
    return ours


# Kernels


@cache
def kernel_of(name):
    cached.clear()
    return kernels.kernel_of(name, 8)


@pytest.mark.parametrize("name", kernels.NAMES)
def test_a_workload_gives_the_cpus_answers_in_few_launches(name, cupy, driver):
    if driver is not None:
        text, counts = kernel_of(name)
        most = 120 if name in ("odeint", "GARCH") else 60  # whose slopes are tested at every answer
        assert counts["launches"] + counts["operations"] < most
        architecture = kernels.ARCHITECTURES[kernels.NAMES.index(name) % 3]
        registers, spilled, _ = kernels.assembled(text, architecture, "--entry=rounds")
        assert registers > 0 and spilled < (64 if name in ("peak fit", "spot fit") else 8000)
    ours, expected = (
        kernels.solver(name, 8 if driver else 2000, xp)(jit=True) for xp in (cupy, np)
    )
    field = "fun" if expected.cost is None else "cost"
    is_same = np.isclose(ours[field].get(), expected[field], rtol=1e-3)
    assert np.mean(is_same & (ours.success.get() == expected.success)) > 0.98


def test_a_float32_kernel_has_no_double_arithmetic_and_no_load_in_pieces(cupy, monkeypatch):
    ptx, texts = cuda.ptx, []
    monkeypatch.setattr(cuda, "ptx", lambda source: texts.append(ptx(source)) or texts[-1])
    cached.clear()
    kernels.solver("spot fit", 4, cupy)()
    text = texts[0]
    assert ".f32" in text and "f64" not in text and "volatile" not in text
    assert not re.search(r"ld\S*\.[bus](8|16)\b", text)


def fit(y, **options):
    return lambda on: xo.curve_fit(model, on(T), on(y), [60, 1], jit=True, **options)


def problems(name, count):
    y, starts = curves(count), RNG.normal(size=(count, 3))
    if name == "fit":
        return fit(y)
    if name == "float32 fit":
        return fit(y.astype(np.float32), bounds=(0, [80, 9]), tile=50)
    if name == "counts":
        stack = np.round(y).astype(np.uint16).T.copy()
        return fit(stack, axis=0, loss="poisson", where=np.arange(count) % 5 != 1)
    if name == "least_squares":
        y[count // 2, 3] = np.nan
        return lambda on: xo.least_squares(
            lambda p, y: model(T, p[:, :1], p[:, 1:]) - y, [60, 1], batch_args=(on(y),), jit=True
        )
    options = {"constraints": LinearConstraint([1, 1, 1], 4)} if name == "sqp" else {}
    return lambda on: xo.minimize(lambda x: bowl_value(x, 1.0), on(9 * starts), jit=True, **options)


@pytest.mark.parametrize("name", ["fit", "float32 fit", "counts", "least_squares", "bfgs", "sqp"])
def test_a_kernel_gives_the_cpus_answers_within_its_buffers(name, cupy, driver, monkeypatch):
    with cupy.cuda.using_allocator(lambda size: cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)):
        for count, side in (131, "end"), (131, "start"), (3, "end"), (128, "end"):
            if driver is not None:
                monkeypatch.setattr(driver, "guarded_side", side)
            tolerance = 2e-3 if name == "float32 fit" else 1e-6
            assert assert_as_on_the_cpu(cupy, problems(name, count), tolerance).compiled


def test_only_a_few_curves_go_to_the_host(cupy, driver):
    solve = fit(curves(2000))
    assert_as_on_the_cpu(cupy, solve)
    if driver is not None:
        driver.DOWNLOADED.clear()
        solve(cupy.asarray)
        assert 0 < sum(driver.DOWNLOADED) <= 12 * 12 * 8


def test_neighbouring_threads_read_neighbouring_addresses(cupy, monkeypatch):
    launch, seen = cuda.Kernel.start, []
    monkeypatch.setattr(cuda.Kernel, "start", lambda *a: seen.extend(a[2]) or launch(*a))
    monkeypatch.setattr(cuda.Cuda, "card", cuda.Card(processors=1, has_watchdog=False))
    assert_as_on_the_cpu(cupy, fit(curves(70), keep_fun=False))
    data = [a for a in seen if getattr(a, "shape", ()) == (70, 12)][-2:]
    assert data and all(array.strides[0] == 8 for array in data)


@pytest.mark.parametrize(("old", "new"), [("fsub", "fadd"), ("fcmp ole", "fcmp ogt")])
def test_a_kernel_that_differs_from_the_array_path_is_refused(old, new, cupy, monkeypatch):
    ptx = cuda.ptx
    monkeypatch.setattr(cuda, "ptx", lambda source: ptx(source.replace(old, new)))
    cached.clear()
    with pytest.raises(xo.CompileError, match="are not those of"):
        fit(curves(9))(cupy.asarray)
    cached.clear()


def test_a_right_kernel_is_not_refused(cupy):
    """For needing many rounds, or for an infinite slope, which hands a problem to the host."""

    def valley(x, a):
        return (a - x[..., 0]) ** 2 + 100 * (x[..., 1] - x[..., 0] ** 2) ** 2

    def rooted(x, a):
        return (np.sqrt(x[..., 0]) - a) ** 2 + (x[..., 1] - 1) ** 2

    a = np.linspace(1, 2, 8)
    for call in [
        {"fun": valley, "x0": [-36.0, 1296]},
        {"fun": rooted, "x0": [0.0, 2], "bounds": [(0, 9), (-5, 5)]},
    ]:
        assert_as_on_the_cpu(cupy, lambda on: xo.minimize(**call, batch_args=(on(a),), jit=True))


def test_a_device_that_is_not_current(cupy):
    if cupy.cuda.runtime.getDeviceCount() < 2:
        pytest.skip("there is one GPU")
    y = curves(70)
    with cupy.cuda.Device(1):
        there = cupy.asarray(y)
    found = xo.curve_fit(model, T, there, jit=True)
    assert found.x.device.id == 1
    assert_allclose(found.x.get(), xo.curve_fit(model, T, y, jit=True).x, rtol=1e-7)


def test_other_precisions(cupy):
    y = curves(8)
    assert_as_on_the_cpu(cupy, fit(y.astype(np.float16)), 2e-3)
    found = xo.curve_fit(
        lambda t, a, k: model(t - 1.7e9, a, k), T + 1.7e9, cupy.asarray(y, "f4"), [60, 1], jit=True
    )
    assert found.success.all() and found.x.dtype == np.float64
    assert_allclose(found.x.get(), fit(y)(np.asarray).x, rtol=1e-4)


@pytest.mark.parametrize(
    "idiom",
    [
        lambda t, a, b: np.polyval([a, b, 1.0], t) * ([1.0, 2.0, 3.0] * 4),
        lambda t, a, b: np.sum([a * t, np.exp(-b * (t - np.median(t)))], axis=0),
        lambda t, a, b: np.concatenate([[a], np.interp(b * t[1:], [0, 1, 9], [1, 0.3, 0])]),
    ],
)
def test_an_idiom_that_cupy_refuses_compiles_even_with_no_start(idiom, cupy):
    y = RNG.normal(idiom(T, 1.2, 0.8), 0.01, (8, 12))
    assert_as_on_the_cpu(cupy, lambda on: xo.curve_fit(idiom, T, on(y), jit=True))


def test_a_model_that_is_written_for_cupy(cupy):
    from cupyx.scipy.special import erf

    class Model:
        def __init__(self):
            self.weights = cupy.asarray(WEIGHTS)

        def __call__(self, t, height, rate):
            return self.weights * height * cupy.exp(-rate * t) + erf(t / cupy.linspace(1, 2, 12))

    y = curves(8)
    for jit in (True, False):
        found = xo.curve_fit(Model(), cupy.asarray(T), cupy.asarray(y), [60, 1], jit=jit)
        assert found.compiled == jit
        assert_allclose(found.x.get(), fit(y)(np.asarray).x, rtol=1e-6)


def test_statuses_compare_with_cupys_arrays(cupy):
    codes = cupy.arange(6, dtype=np.int32)
    assert (codes == xo.Status.MAXFEV).get().tolist() == [False] * 4 + [True, False]
    assert int(cupy.sum(codes <= xo.Status.STALLED)) == 3


# What is made of many solves


def line(t, height, centre, width):
    return height * np.exp(-0.5 * ((t - centre) / width) ** 2)


@pytest.mark.parametrize("jit", [False, True])
def test_the_search_shared_parameters_and_intervals(jit, cupy):
    t = np.linspace(500, 600, 30)
    y = RNG.normal(line(t, 40, RNG.uniform(530, 570, (4, 1)), 9), 0.5)
    options = {"jit": jit, "bounds": {"width": (0, None)}}
    found = assert_as_on_the_cpu(
        cupy, lambda on: xo.curve_fit(line, t, on(y), intervals=0.9, **options)
    )
    start = found.x.get()
    options |= {"shared": "width", "intervals": 0.9 if jit else None}
    assert_as_on_the_cpu(cupy, lambda on: xo.curve_fit(line, t, on(y), on(start), **options))


def test_the_search_in_a_long_wave(cupy):
    t = np.linspace(0, 20, 700)
    y = RNG.normal(2 * np.sin([[61.3], [87.1]] * t), 0.1)
    fit = xo.curve_fit(lambda t, a, f: a * np.sin(f * t), t, cupy.asarray(y), jit=True)
    assert_allclose(fit.x.get(), [[2, 61.3], [2, 87.1]], atol=0.05)


def test_a_likelihood_of_scipys_with_intervals(cupy):
    def gamma(x, shape, scale):
        return stats.gamma.logpdf(x, shape, scale=scale)

    x = RNG.gamma(3, 2, (5, 30))
    x[1, 20:] = np.nan
    options = {"nan_policy": "omit", "intervals": 0.9, "jit": True}
    found = assert_as_on_the_cpu(cupy, lambda on: xo.maximum_likelihood(gamma, on(x), **options))
    assert_allclose(xo.propagate(lambda a, b: a * b, found)[0].get(), np.nanmean(x, axis=1), 1e-6)


def test_a_large_problem_has_its_exact_gradient(cupy):
    target = RNG.normal(size=600)

    def chain(x):
        return np.sum(np.cosh(x - target)) + np.sum(np.diff(x) ** 2)

    result = xo.minimize(chain, cupy.zeros(600), jac="autodiff", gtol=1e-6)
    assert result.success and result.nfev < 100
    assert_allclose(result.x.get(), xo.minimize(chain, np.zeros(600), jit=True).x, atol=1e-5)
