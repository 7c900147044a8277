"""The compiled round. test_every_method.py compares it with NumPy for each method."""

import sys

import numpy as np
import pytest
from libraries import rosenbrock
from numpy.testing import assert_array_equal
from scipy.optimize import LinearConstraint

import xpoptim as xo
from xpoptim._arrays import choose_backend
from xpoptim._compile.cache import memory as cache
from xpoptim._compile.fusing import passes as fused
from xpoptim._compile.fusing.backend import fuse
from xpoptim._compile.targets import llvm
from xpoptim._solve.kernels import choice

STARTS = np.random.default_rng(0).uniform(-2, 2, (45, 2))
T = np.linspace(0, 1, 40)
SPECIAL = np.array([0, -0.0, 1, -2.5, 1e-30, 3e30, np.inf, -np.inf, np.nan])


@pytest.fixture
def kernels(monkeypatch):
    """The kernels that have run, with none left over from other tests."""
    fused._entry.cache_clear()
    used, run = set(), fused._Pass.__call__
    monkeypatch.setattr(fused._Pass, "__call__", lambda self, *a: used.add(self) or run(self, *a))
    yield used
    fused._entry.cache_clear()


@pytest.fixture(autouse=True)
def _call_functions_on_arrays(monkeypatch):
    monkeypatch.setattr(
        choice, "general_reluctance", lambda *_: "only the engine is to be compiled"
    )


SOLVES = {
    "float32": lambda: xo.minimize(rosenbrock, np.float32(STARTS), jac=True),
    "one problem": lambda: xo.minimize(rosenbrock, STARTS[0], jac=True, gtol=1e-9),
    "bounds": lambda: xo.minimize(rosenbrock, STARTS, jac=True, bounds=xo.Bounds(-1, STARTS + 2)),
    "differences": lambda: xo.minimize(lambda x: rosenbrock(x)[0], STARTS, maxfev=120),
    "constraints": lambda: xo.minimize(
        rosenbrock, STARTS, jac=True, constraints=LinearConstraint([1, 1], ub=1)
    ),
    "fibonacci": lambda: xo.minimize(
        rosenbrock,
        STARTS,
        jac=True,
        maxiter=3,
        method=xo.methods.BFGS(search=xo.searches.Fibonacci()),
    ),
    "fit": lambda: xo.curve_fit(
        lambda t, a, b: a * np.exp(b * t), T, 3 + STARTS[:, :1] * T, bounds=(-0.5, 9)
    ),
}


@pytest.mark.parametrize("name", SOLVES)
@pytest.mark.sweep(every=3)
def test_no_bit_of_a_result_changes(name, kernels, monkeypatch):
    monkeypatch.setenv("XPOPTIM_FUSE", "never")
    plain = SOLVES[name]()
    assert not kernels
    monkeypatch.setenv("XPOPTIM_FUSE", "always")
    compiled = SOLVES[name]()
    assert kernels
    for field, value in plain.items():
        assert_array_equal(compiled[field], value, field)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("rows", [1, 15, 16, 17, 81])
def test_special_values_and_every_remainder_of_rows(dtype, rows, kernels, monkeypatch):
    def function(xp, a, b):
        numbers = (a + b, a * b - 0.1, a / b, -a, xp.sqrt(a), xp.maximum(a, b), xp.minimum(a, 1.0))
        masks = (a < b, a >= b, a == b, a != b, ~xp.isfinite(a) | (b > 0))
        return numbers, masks, (xp.integers(masks[0]) + 3) % 2, xp.where(masks[0], a, 2.0)

    monkeypatch.setenv("XPOPTIM_FUSE", "always")
    a, b = (grid.ravel()[-rows:].astype(dtype) for grid in np.meshgrid(SPECIAL, SPECIAL))
    xp = choose_backend({"a": a}).tuned(1)
    with np.errstate(all="ignore"):
        np.testing.assert_equal(fuse(xp, function, "special", (0, 1))(a, b), function(xp, a, b))
    assert kernels


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("n", [17, 32, 47])
def test_a_larger_matrix_is_updated_alike(n, dtype, monkeypatch):
    starts = np.random.default_rng(0).uniform(-2, 2, (5, n)).astype(dtype)
    starts[2], fun = np.nan, xo.problems.nondia(n).fun
    call = {"jac": True, "maxiter": 9, "method": xo.methods.BFGS(keep_hess_inv=True)}
    cache.cached.clear()
    plain = xo.minimize(fun, starts, **call)
    assert not cache.cached
    monkeypatch.setenv("XPOPTIM_FUSE", "always")
    assert_array_equal(xo.minimize(fun, starts, **call).hess_inv, plain.hess_inv)
    assert cache.cached


def test_only_enough_work_is_compiled(kernels):
    xo.minimize(rosenbrock, STARTS, jac=True, maxiter=5)
    assert not kernels
    xo.minimize(rosenbrock, np.tile(STARTS, (100, 1)), jac=True, maxiter=5)
    assert kernels


@pytest.mark.parametrize("obstacle", ["a power", "no llvmlite"])
def test_what_cannot_be_compiled_runs_on_numpy(obstacle, kernels, monkeypatch):
    monkeypatch.setenv("XPOPTIM_FUSE", "always")
    method = xo.methods.Conic(k=0.5) if obstacle == "a power" else "bfgs"
    if obstacle == "no llvmlite":
        monkeypatch.setitem(sys.modules, "llvmlite", None)
        llvm.bindings.cache_clear()
    assert xo.minimize(rosenbrock, STARTS[:2], jac=True, method=method).success.all()
    assert not kernels
