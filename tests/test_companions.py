"""`xpoptim.scipy` and `xpoptim.plot`."""

import subprocess
import sys

import matplotlib.pyplot as plt
import numpy as np
import pytest
from libraries import bowl, rosenbrock, to_host
from numpy.testing import assert_allclose, assert_array_equal
from scipy import optimize

import xpoptim as xo


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_no_optional_library_is_imported_unasked():
    code = "import sys, xpoptim as xo; xo.dask, xo.plot, xo.scipy; print(*sys.modules)"
    loaded = subprocess.run(
        [sys.executable, "-c", code], capture_output=True, text=True, check=True
    )
    optional = {"scipy", "dask", "matplotlib", "torch", "jax", "cupy", "llvmlite", "tqdm"}
    assert not optional & set(loaded.stdout.split())


@pytest.mark.parametrize("method", [None, "L-BFGS-B", xo.methods.VSQN(m=3)])
@pytest.mark.on_arrays
def test_scipys_minimize_runs_our_method(method):
    steps = []
    result = optimize.minimize(
        rosenbrock,
        [-1.2, 1],
        jac=True,
        method=xo.scipy.method(method),
        callback=steps.append,
        tol=1e-7,
    )
    ours = xo.minimize(rosenbrock, [-1.2, 1], jac=True, method=method, tol=1e-7)
    assert isinstance(result, optimize.OptimizeResult) and result.success is True
    assert_array_equal(result.x, ours.x)
    assert result.nit == ours.nit == len(steps)


def test_scipys_other_arguments_reach_it():
    call = {"fun": optimize.rosen, "x0": [0, 0], "method": xo.scipy.method()}
    assert_allclose(
        optimize.minimize(bounds=[(0, 0.5), (None, None)], **call).x, [0.5, 0.25], atol=1e-6
    )
    line = {"type": "eq", "fun": lambda x: x[0] - 2}
    assert_allclose(optimize.minimize(constraints=line, **call).x, [2, 4], atol=1e-5)
    assert optimize.minimize(options={"maxiter": 2}, **call).status == xo.Status.MAXITER
    call["method"] = xo.scipy.method("newton")
    assert optimize.minimize(jac=optimize.rosen_der, hess=optimize.rosen_hess, **call).nfev < 30
    with pytest.raises(ValueError, match="unknown method"):
        xo.scipy.method("simplex")


def test_basinhopping_finds_the_global_minimum():
    def wavy(x):
        return np.cos(14.5 * x[0] - 0.3) + (x[0] + 0.2) * x[0]

    result = optimize.basinhopping(
        wavy, [1.0], niter=40, minimizer_kwargs={"method": xo.scipy.method()}, rng=0
    )
    assert_allclose(result.x, -0.195068, atol=1e-5)


def test_a_batchs_convergence_is_its_median_with_ended_problems_held(lib):
    x0 = lib.array([[1.1], [3], [40], [np.nan]])
    result = xo.minimize(bowl, x0, (1.0,), jac=True, history=True, gtol=1e-2)
    ax = xo.plot.convergence(result, "fun")
    median = ax.lines[0].get_ydata()
    assert len(median) == to_host(result.nit).max() + 1
    assert_allclose(median[[0, -1]], [12, np.median(to_host(result.fun)[:3])], rtol=1e-6)
    assert len(ax.collections) == 1 and ax.get_yscale() == "log"


def test_convergence_needs_a_history():
    with pytest.raises(ValueError, match="history=True"):
        xo.plot.convergence(xo.minimize(rosenbrock, [1, 1], jac=True))


def test_statuses_as_bars():
    ax = xo.plot.statuses(xo.minimize(bowl, [[0], [1], [np.nan]], (1.0,), jac=True))
    assert [bar.get_width() for bar in ax.patches] == [2, 1]
    assert [label.get_text() for label in ax.get_yticklabels()] == ["CONVERGED", "NONFINITE"]
