"""Graphs of arrays that are compiled by themselves for a GPU, and the large problems they serve."""

import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim._compile.arrays.derivatives import with_gradient
from xpoptim._compile.arrays.interpreter import Interpreter
from xpoptim._compile.fusing.on_gpu import OnGpu, program_on_gpu
from xpoptim._compile.tracing.trace import trace

RNG = np.random.default_rng(0)
PLACES, MATRIX = RNG.integers(0, 120, 300), RNG.normal(size=(7, 120))


@pytest.fixture
def driver(cupy):
    """The simulated driver, or on a real card `None`."""
    return getattr(sys.modules.get("simulated_gpu"), "driver", None)


def slices(x):
    grid = x.reshape(3, 40)
    inner = np.sum(np.diff(x) ** 2) + np.sum(x[::-3] * x[1::3]) + np.sum(np.exp(grid[1:, 5:30:2].T))
    return inner + np.sum(np.max(grid, axis=1) ** 2) + x[7] * np.sum(np.concatenate([x[:9], x**2]))


def looked_up(x):
    windows = np.convolve(x, [1.0, -2, 0.5], "valid")
    return np.sum(np.sin(x[PLACES])) + np.sum(np.tanh(MATRIX @ x)) + np.sum(np.cumsum(windows) ** 2)


def chain(x, rest=0.5):
    return np.sum(np.cosh(x - rest)) + 30 * np.sum(np.diff(x) ** 2)


@pytest.mark.parametrize(("function", "n"), [(slices, 120), (looked_up, 120), (chain, 40_001)])
def test_a_gradient_is_the_interpreters_in_any_order(function, n, cupy, driver, monkeypatch):
    recorded = trace(
        lambda convert, x, _: [convert(function)(x)], np.dtype(float), (n,), [], strict=True
    )
    body, captured = with_gradient(recorded.body), [np.asarray(a)[None] for a in recorded.captured]
    inputs = [RNG.normal(size=(2, n)), *captured]
    expected = Interpreter(np, np.dtype(float)).program(body, 1)(*inputs)
    with cupy.cuda.using_allocator(lambda size: cupy.cuda.MemoryPointer(cupy.cuda.Memory(size), 0)):
        for order, side in (0, "end"), (1, "start"):
            if driver is not None:
                monkeypatch.setattr(driver, "order", order)
                monkeypatch.setattr(driver, "guarded_side", side)
            outputs = OnGpu(body, len(captured), float)(2, *map(cupy.asarray, inputs))
            for ours, theirs in zip(outputs, expected, strict=True):
                assert_allclose(ours.get(), theirs, rtol=1e-11, atol=1e-11)


def test_a_graph_that_is_too_large_to_compile_is_interpreted(cupy, monkeypatch):
    monkeypatch.setattr("xpoptim._compile.targets.cuda.MOST_ARGUMENTS", 0)
    body = trace(lambda _, x, __: [np.sum(x * x)], np.dtype(float), (5,), [], strict=False).body
    (squares,) = program_on_gpu(body, 0, float)(2, cupy.full((2, 5), 3.0))
    assert squares.get().tolist() == [45, 45]


@pytest.mark.parametrize("method", ["lbfgs", "cg"])
def test_a_large_problem_takes_few_launches_for_each_step(method, cupy, driver):
    rest, counts = RNG.normal(size=300), {} if driver is None else driver.COUNTS

    def solved(maxiter):
        counts.clear()
        options = {"method": method, "gtol": 1e-6, "maxiter": maxiter}
        result = xo.minimize(chain, cupy.zeros(300), (rest,), **options)
        return result, counts.get("launches", 0) + counts.get("operations", 0)

    (result, all_told), (short, few), (long, more) = solved(None), solved(10), solved(50)
    assert more - few <= 5 * int(long.nfev - short.nfev)
    assert all_told <= 5 * int(result.nfev) + 1200  # for the start and the verdict
    assert result.compiled and result.success
    assert_allclose(result.x.get(), xo.minimize(chain, np.zeros(300), (rest,)).x, atol=1e-5)


def test_a_gradient_that_is_written_for_numpy_is_compiled_too(cupy):
    rest = RNG.normal(size=300)

    def both(x):
        return np.sum(np.cosh(x - rest)), np.sinh(x - rest)

    result = xo.minimize(both, cupy.zeros(300), jac=True)
    assert result.compiled
    assert_allclose(result.x.get(), rest, atol=1e-6)
