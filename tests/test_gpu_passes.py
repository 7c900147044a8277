"""What lies between a GPU's solves: arithmetic in single launches, and rows that move together."""

import sys

import launches
import numpy as np
import pytest
from launches import T, decay
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xpoptim as xo
from xpoptim._arrays import choose_backend, leaves, map_arrays, one_pass, record_on_host
from xpoptim._compile.fusing.backend import tuned

RNG = np.random.default_rng(0)
DECAYS = RNG.normal(decay(T, RNG.uniform(60, 140, (6, 1)), 1.3), 3)


@pytest.fixture
def driver(cupy):
    """The simulated driver, or on a real card `None`."""
    return getattr(sys.modules.get("simulated_gpu"), "driver", None)


@pytest.fixture
def xp(cupy, driver, monkeypatch):
    """The fusing back end. Any access beyond the end of a new array ends the process."""
    if driver is not None:
        cupy.get_default_memory_pool().free_all_blocks()
        monkeypatch.setattr(driver, "guarded_side", "end")
    return tuned(choose_backend({"x": cupy.zeros(1)}), 2, may_compile=True)


def counted(driver, call):
    """What a call returns, its launches of any kind, and its waits; none on a real card."""
    counts = {} if driver is None else driver.COUNTS
    counts.clear()
    return call(), counts.get("launches", 0) + counts.get("operations", 0), counts.get("waits", 0)


@one_pass
def mixed(xp, x, common, codes, shift):
    spoilt = 0 * x + xp.log(xp.abs(x)) * common
    return xp.sum(spoilt, axis=-1) + shift, xp.own(x), x, (codes > 1) & xp.any(x < 0, axis=-1)


@pytest.mark.parametrize(("k", "n"), [(1, 3), (130, 3), (3, 700)])
def test_a_pass_gives_what_the_arrays_do_for_any_strides(k, n, xp, driver):
    x, common, codes = RNG.normal(size=(n, 2 * k)), RNG.normal(size=(1, n)), np.arange(k) % 4
    arrays = xp.convert(x).T[::2], xp.convert(common), xp.convert(codes)
    mixed(xp, *arrays, 1.0)
    (total, copy, same, marks), work, waits = counted(driver, lambda: mixed(xp, *arrays, 2.0))
    expected = mixed(choose_backend({"x": x}), x.T[::2], common, codes, 2.0)
    assert_allclose(total.get(), expected[0], rtol=1e-12)
    assert_array_equal(marks.get(), expected[3])
    assert same is arrays[0] and work <= (1 if n == 3 else 6) and waits == 0
    copy[...] = 0
    assert_array_equal(same.get(), x.T[::2])


def test_zero_times_infinity_is_nan_in_a_pass_of_short_rows(xp):
    x = xp.convert([[np.inf, 1.0], [2.0, 1.0]])
    total = mixed(xp, x, x[1:], xp.arange(0, 2), 0.0)[0].get()
    assert np.isnan(total[0]) and total[1] == pytest.approx(2 * np.log(2))


def test_the_rows_of_a_record_move_in_one_launch(xp, driver):
    kinds = [("f8", (2, 3)), ("i4", ()), ("?", (5,)), ("c16", (2,)), ("f4", (0,))]
    whole = tuple((9 * RNG.random((40, *shape)) - 2).astype(int).astype(t) for t, shape in kinds)
    record, index = map_arrays(xp.convert, whole), np.array([7, -1, 0, 21])
    marks, places = np.array([True, False, True, True]), np.arange(4)
    on_device = [xp.convert(array) for array in (index, places, marks)]
    rows, taking, _ = counted(driver, lambda: xp.take_rows(record, on_device[0]))
    _, putting, _ = counted(driver, lambda: xp.put_record(record, on_device[1], rows, on_device[2]))
    arrived, _, waits = counted(driver, lambda: record_on_host((rows, record)))
    assert max(taking, putting, waits) <= 1
    for array, taken, written in zip(whole, *map(leaves, arrived), strict=True):
        assert_array_equal(taken, array[index])
        array[places[marks]] = array[index][marks]
        assert_array_equal(written, array)


MOST = {  # launches and waits
    "tested slopes": (35, 7),
    "no start": (35, 7),
    "a search": (500, 35),
    "intervals": (150, 20),
    "shared": (300, 25),
    "shared, with intervals": (2000, 150),
    "a likelihood": (150, 12),
    "blocks": (1000, 40),
}


@pytest.mark.parametrize("name", MOST)
def test_a_step_gives_the_cpus_answers_in_few_launches(name, cupy, driver):
    count = 30 if name in launches.LARGE else 6
    expected, call = launches.calls(count, np)[name](), launches.calls(count, cupy)[name]
    call()
    ours, *counts = counted(driver, call)
    assert ours.compiled and ours.success.all() and np.all(np.array(counts) <= MOST[name])
    for field in {"x", "stderr"} & set(expected.keys()):
        assert_allclose(abs(ours[field].get()), abs(expected[field]), 1e-4, 1e-6, err_msg=field)
    for parameter, ends in (expected.intervals or {}).items():
        assert_allclose(ours.intervals[parameter].get(), ends, 1e-4)


def fitted(y, **options):
    return lambda on: xo.curve_fit(decay, T, on(y), [100, 1.5], **options)


def test_many_sets_are_solved_on_the_device_as_a_few_are_on_the_host(cupy, monkeypatch):
    call = fitted(DECAYS.reshape(3, 2, -1), shared="lifetime", shared_axis=1)
    expected = call(np.asarray)
    monkeypatch.setattr("xpoptim._steps.sets.joint._FEW_SETS", 2)
    ours = call(cupy.asarray)
    assert ours.success.all()
    assert_allclose([ours.x.get(), ours.stderr.get()], [expected.x, expected.stderr], rtol=1e-6)


def test_a_band_is_compiled_from_numpy_or_told_why_not(cupy):
    call, grid = fitted(DECAYS), np.linspace(0, 6, 6).reshape(2, 3)
    ours, expected = (
        xo.propagate(lambda *p: stats.norm.cdf(grid) * decay(grid, *p), call(on))
        for on in (cupy.asarray, np.asarray)
    )
    assert_allclose([array.get() for array in ours], expected, rtol=1e-6)
    with pytest.raises(xo.CompileError, match="does not take CuPy's arrays"):
        xo.propagate(lambda height: np.fft.rfft(grid * height).real.tolist(), call(cupy.asarray))


CALLS = []


def impure(x, centre):
    """A bowl that cannot be compiled, so that the engine runs on arrays."""
    CALLS.append(None)
    gap = x - centre
    return (gap**2 + gap**4).sum(axis=-1), 2 * gap + 4 * gap**3


ROUNDS = [("bfgs", 3), ("lbfgs", 16), ("cg", 300), ("nelder-mead", 2), ("sqp", 3), ("newton", 3)]


@pytest.mark.parametrize(("method", "n"), ROUNDS)
def test_the_rounds_of_a_function_that_is_not_compiled_are(method, n, cupy, driver):
    centres = RNG.normal(size=(3, n))
    call = {"jac": True, "batch_args": (cupy.asarray(centres),), "method": method}
    (ours, fused, _), (_, plain, _) = (
        counted(driver, lambda: xo.minimize(impure, np.zeros(n), jit=jit, **call))
        for jit in (None, False)
    )
    assert ours.success.all() and not ours.compiled
    assert_allclose(ours.x.get(), centres, atol=1e-4)
    assert fused <= plain / (1 if method in ("sqp", "newton") else 1.5)


def test_two_functions_may_have_one_graph(xp):
    x = xp.convert(RNG.normal(size=(2, 700)))
    first, second = (one_pass(lambda xp, x: xp.sum(x * x, axis=-1))(xp, x) for _ in range(2))
    assert_allclose([first.get(), second.get()], [(x.get() ** 2).sum(axis=-1)] * 2)


@pytest.mark.parametrize("gathered", [list, np.array])
def test_a_batch_of_roots_takes_a_function_of_one_problem(gathered, cupy):
    def equations(x, a):
        return gathered([x[0] ** 2 - a, x[0] - x[1]])

    squares = np.arange(1.0, 6)
    result = xo.root(equations, [1.0, 1.0], batch_args=(cupy.asarray(squares),))
    assert_allclose(result.x.get(), np.sqrt(np.c_[squares, squares]))


def test_blocks_take_numpy_functions_that_give_their_gradients(cupy):
    targets = RNG.uniform(size=(20, 2))
    parts = (
        lambda x: (np.sum((x - targets) ** 2), 2 * (x - targets)),
        lambda x: (x.sum() ** 2, np.full_like(x, 2 * x.sum())),
    )
    result = xo.minimize_separable(*parts, cupy.zeros((20, 2)), rank=1)
    assert_allclose(result.x.get(), targets - targets.sum() / 41, atol=1e-6)


def test_a_kernel_is_trusted_though_rounding_decides_its_verdicts(cupy):
    counts = np.random.default_rng(3).binomial(8, 0.5, (4, 40))  # too even for any dispersion

    def dispersed(k, mean, excess):
        return stats.nbinom.logpmf(k, 1 / excess, 1 / (1 + excess * mean))

    fit = xo.maximum_likelihood(dispersed, cupy.asarray(counts), [3, 0.5])
    assert (fit.status.get() == xo.Status.UNBOUNDED).all()
    assert_allclose(fit.x.get()[:, 0], counts.mean(axis=1), rtol=1e-3)
