"""A GPU with the defaults: what compiles, the counts of a call, and a warp for each problem."""

import itertools
import sys

import numpy as np
import pytest
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays.other_backends import CuPyBackend
from xpoptim._compile.cache.memory import cached
from xpoptim._compile.targets import cuda

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 12)
GAIN = np.linspace(1, 2, 12)


@pytest.fixture
def driver(cupy):
    """The simulated driver, or on a real card `None`."""
    return getattr(sys.modules.get("simulated_gpu"), "driver", None)


@pytest.fixture
def launches(monkeypatch):
    """The entry, the problems and the helpers of each launch, and whether it is by warps."""
    launch, seen = cuda.Kernel.start, []

    def watched(kernel, entry, arguments, count, scratch, helpers):
        seen.append((entry, count, helpers, kernel.width == 1))
        launch(kernel, entry, arguments, count, scratch, helpers)

    monkeypatch.setattr(cuda.Kernel, "start", watched)
    return seen


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def decays(count, t=T):
    return RNG.normal(decay(t, RNG.uniform(50, 90, (count, 1)), 0.8), 0.5)


def assert_alike(ours, expected, tolerance=1e-7):
    assert ours.compiled and expected.success.all()
    assert_array_equal(ours.success.get(), expected.success)
    for name in {"x", "stderr", "cost", "fun", "r_squared"} & set(expected.keys()):
        assert ours[name].dtype == expected[name].dtype
        assert_allclose(ours[name].get(), expected[name], tolerance, tolerance, err_msg=name)


# What compiles


def test_a_numpy_model_compiles_with_numpys_start_bounds_and_weights(cupy):
    def model(t, height, rate):
        return GAIN * decay(t, height, rate) + scipy.special.erf(t)

    y = GAIN * decays(5) + scipy.special.erf(T)
    given = {"p0": np.array([60, 1.0]), "bounds": (np.zeros(2), np.full(2, 99)), "sigma": GAIN}
    assert_alike(*(xo.curve_fit(model, T, xp.asarray(y), **given) for xp in (cupy, np)))


def test_a_function_of_one_problem_compiles_with_numpys_args(cupy):
    def distance(x, centre, weights):
        return np.sum(weights * np.cosh(x - centre))

    centres = RNG.normal(size=(5, 2))
    result = xo.minimize(distance, np.zeros(2), (GAIN[:2],), batch_args=(cupy.asarray(centres),))
    assert result.compiled
    assert_allclose(result.x.get(), centres, atol=1e-6)


@pytest.mark.parametrize("jit", [None, True])
def test_blocks_that_capture_numpys_arrays_are_solved(jit, cupy):
    targets = RNG.uniform(0, 1, (6, 2))
    functions = lambda x: np.sum((x - targets) ** 2), lambda x: x.sum() ** 2
    result = xo.minimize_separable(*functions, cupy.zeros((6, 2)), rank=1, jit=jit)
    assert_allclose(result.x.get(), targets - targets.sum() / 13, atol=1e-6)


def test_a_model_that_neither_compiles_nor_takes_cupys_arrays_is_told_why(cupy):
    def model(t, height, rate):
        return GAIN * np.sort(decay(t, height, rate))

    with pytest.raises(xo.CompileError, match=r"does not take CuPy's arrays.*numpy\.sort"):
        xo.curve_fit(model, T, cupy.asarray(decays(3)), [60, 1])
    with pytest.raises(TypeError, match="because jit=False was passed"):
        xo.curve_fit(model, T, cupy.asarray(decays(3)), [60, 1], jit=False)


def test_a_functions_own_error_is_left_as_it_is(cupy):
    def mistaken(x):
        return x.no_such_method()

    with pytest.raises(AttributeError, match="no_such_method"):
        xo.minimize(mistaken, cupy.zeros(2))


def test_a_model_for_cupy_that_cannot_be_compiled_gets_its_t_on_the_device(cupy):
    calls, y = [], decays(3)

    def counted(t, height, rate):
        calls.append(type(t))
        return height * cupy.exp(-rate * t)

    fit = xo.curve_fit(counted, T, cupy.asarray(y), [60, 1])
    assert not fit.compiled and set(calls) == {cupy.ndarray}
    assert_allclose(fit.x.get(), xo.curve_fit(decay, T, y, [60, 1]).x, rtol=1e-5)


def test_a_function_unlike_its_trace_is_caught_in_a_later_call(cupy):
    """The function is compared with the results that come to the host with the one wait."""
    offsets, y = [itertools.repeat(1.0)], cupy.asarray(decays(5))

    def model(t, height, rate):
        return decay(t, height, rate) + offsets[0].__next__()

    xo.curve_fit(model, T, y, [60, 1], jit=True)
    offsets[0] = itertools.count(1.0)
    with pytest.raises(xo.CompileError, match="are not those of its trace"):
        xo.curve_fit(model, T, y, [60, 1], jit=True)


# The work of a call


def test_a_plain_call_is_one_launch_of_each_entry_and_few_operations(cupy, driver, launches):
    y = cupy.asarray(decays(70))
    xo.curve_fit(decay, T, y, [60, 1])
    launches.clear()
    counts = {} if driver is None else driver.COUNTS
    counts.clear()
    xo.curve_fit(decay, T, y, [60, 1])
    assert launches == [("rounds", 70, 0, False), ("kernel", 70, 0, False)]
    assert counts.get("operations", 0) <= 8 and counts.get("waits", 0) <= 2


def test_one_kernel_serves_every_length_and_is_kept_on_disk(cupy, monkeypatch):
    cached.clear()
    xo.curve_fit(decay, T, cupy.asarray(decays(3)), [60, 1])
    cached.clear()
    monkeypatch.setattr(cuda, "_assembly", None)
    monkeypatch.setattr("xpoptim._solve.kernels.engine_launcher.engine_module", None)
    t = np.linspace(0, 4, 57)
    y = decays(3, t)
    fit = xo.curve_fit(decay, t, cupy.asarray(y), [60, 1])
    assert_alike(fit, xo.curve_fit(decay, t, y, [60, 1], jit=False), 1e-4)


def test_a_batch_is_done_in_parts_that_fit_the_free_memory(cupy, monkeypatch, launches):
    y = decays(150)
    whole = xo.curve_fit(decay, T, cupy.asarray(y), [60, 1])
    launches.clear()
    monkeypatch.setattr(CuPyBackend, "memory", lambda _: 300_000)
    parts = xo.curve_fit(decay, T, cupy.asarray(y), [60, 1])
    counts = [count for entry, count, *_ in launches if entry == "rounds"]
    assert len(counts) > 2 and sum(counts) == 150
    assert_array_equal(parts.x.get(), whole.x.get())
    assert_array_equal(parts.fun.get(), whole.fun.get())


def test_results_that_cannot_fit_get_a_clear_error(cupy):
    y, pool = (
        cupy.broadcast_to(cupy.asarray(decays(1)), (10**6, 12)),
        cupy.get_default_memory_pool(),
    )
    pool.free_all_blocks()
    pool.set_limit(pool.total_bytes() + 2**22)
    try:
        with pytest.raises(MemoryError, match="results of 1,000,000 problems do not fit"):
            xo.curve_fit(decay, T, y, [60, 1])
    finally:
        pool.set_limit(0)


def test_a_watchdog_shortens_the_launches_and_changes_no_answer(cupy, monkeypatch, launches):
    y = cupy.asarray(decays(70))
    whole = xo.curve_fit(decay, T, y, [60, 1])
    launches.clear()
    monkeypatch.setattr(cuda.Cuda, "card", cuda.Card(processors=1, has_watchdog=True))
    monkeypatch.setattr(cuda, "_WARP_WORK", 1.0)
    assert_array_equal(xo.curve_fit(decay, T, y, [60, 1]).x.get(), whole.x.get())
    assert len(launches) > 6


# A warp for each problem


def spectrum(t, level, *peaks):
    for height, centre, width in zip(peaks[::3], peaks[1::3], peaks[2::3], strict=True):
        level = level + height * np.exp(-0.5 * ((t - centre) / width) ** 2)
    return level


def parabola(t, a, b, c):
    return a + b * t + c * t * t


def shifted(t, height, rate, shift):
    return decay(t - shift, height, rate)


def chain(x, centre):
    return np.sum(np.cosh(x - centre)) + np.sum(np.diff(x) ** 2)


def by_warps(name):
    """Return a function that solves a problem which suits warps, given NumPy or CuPy."""
    if name == "spectrum":
        t, p0 = np.linspace(0, 3, 101), np.array([1, 2, 0.5, 0.2, 2, 1.5, 0.2, 2, 2.5, 0.2])
        y = RNG.normal(spectrum(t, *1.03 * p0), 0.05, (2, 101))
        return lambda xp: xo.curve_fit(spectrum, t, xp.asarray(y), p0, jit=True)
    if (
        name == "collinear"
    ):  # whose J'J loses too many digits, so that its pieces' factors are merged
        t = np.linspace(3000, 3001, 2100)
        y = RNG.normal(t - 3000, 0.01, (1, 2100))
        return lambda xp: xo.curve_fit(parabola, t, xp.asarray(y), [1, 1, 0.1], jit=True)
    if name == "bfgs":
        centres = RNG.normal(size=(3, 17))
        return lambda xp: xo.minimize(
            chain, np.zeros(17), batch_args=(xp.asarray(centres),), jit=True
        )
    t = np.linspace(0, 4, 3100)
    y, shifts = decays(2, t).T.copy(), np.array([0.0, 0.1])
    y[5, 1] = np.nan
    given = {
        "axis": 0,
        "nan_policy": "omit",
        "loss": "soft_l1",
        "batch_args": (shifts,),
        "jit": True,
    }
    return lambda xp: xo.curve_fit(shifted, t, xp.asarray(y), [60, 1], **given)


@pytest.mark.parametrize("name", ["spectrum", "long", "collinear", "bfgs"])
def test_warps_give_the_cpus_answers_in_any_order_within_their_buffers(
    name, cupy, driver, launches, monkeypatch
):
    solve, answers = by_warps(name), []
    with cupy.cuda.using_allocator(lambda size: cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)):
        for order, side in (0, "end"), (1, "start"), (7, "end"):
            if driver is not None:
                monkeypatch.setattr(driver, "order", order)
                monkeypatch.setattr(driver, "guarded_side", side)
            answers.append(solve(cupy))
    assert_alike(answers[0], solve(np), 1e-4 if name == "collinear" else 1e-6)
    for other in answers[1:]:
        assert_array_equal(other.x.get(), answers[0].x.get())
    _, _, helpers, is_by_warps = launches[-1]
    assert is_by_warps and bool(helpers) == (name in ("long", "collinear"))


def test_a_long_curves_answer_does_not_depend_on_its_helpers(cupy, monkeypatch, launches):
    t = np.linspace(0, 4, 2100)
    y = cupy.asarray(decays(1, t).astype(np.float32))
    helped = xo.curve_fit(decay, t, y, [60, 1])
    assert launches[-1][2] == 2
    monkeypatch.setattr(cuda.Card, "warps", 1)
    assert_array_equal(xo.curve_fit(decay, t, y, [60, 1]).x.get(), helped.x.get())
    assert launches[-1][2] == 0 and helped.x.dtype == np.float32
    assert_allclose(helped.x.get(), xo.curve_fit(decay, t, y.get(), [60, 1]).x, rtol=1e-4)
