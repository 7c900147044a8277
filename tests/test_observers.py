"""The callback, the history, the progress bar, and what survives an interruption."""

import warnings

import numpy as np
import pytest
from libraries import bowl, rosenbrock, to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo

STARTS = np.random.default_rng(0).uniform(-2, 2, (2, 6, 2))


def test_the_callback_and_the_history_see_every_step(lib):
    steps = {}

    def callback(intermediate_result):
        seen = {name: to_host(value) for name, value in intermediate_result.items()}
        assert_allclose(seen["fun"], to_host(bowl(intermediate_result.x, 1.0)[0]), rtol=1e-5)
        for index, nit, fun in zip(seen["index"], seen["nit"], seen["fun"], strict=True):
            assert steps.setdefault((index, nit), fun) is fun

    x0 = lib.array(STARTS[:, :2])
    result = xo.minimize(bowl, x0, (1.0,), jac=True, callback=callback, history=True, gtol=1e-3)
    nit, table = to_host(result.nit).ravel(), to_host(result.history.fun)
    assert table.shape == (2, 2, nit.max() + 1)
    assert len(steps) == nit.sum()
    assert all(table.reshape(4, -1)[at] == fun for at, fun in steps.items())
    assert_array_equal(np.isfinite(table).sum(axis=-1).ravel(), nit + 1)
    last = to_host(result.history.gnorm).reshape(4, -1)[range(4), nit]
    assert_array_equal(last, np.abs(to_host(result.jac)).max(axis=-1).ravel())


def test_the_older_callback_gets_x():
    points = []
    result = xo.minimize(rosenbrock, [-1.2, 1], jac=True, callback=lambda xk: points.append(xk))
    assert len(points) == result.nit
    assert_array_equal(points[-1], result.x)


def test_stop_iteration_keeps_what_is_finished():
    def callback(intermediate_result):
        if 8 in intermediate_result.index:
            raise StopIteration

    result = xo.minimize(rosenbrock, STARTS, jac=True, callback=callback, tile=3)
    status = result.status.ravel()
    assert result.success.ravel()[:6].all()
    assert np.all(status[8:] == xo.Status.STOPPED)
    assert_array_equal(result.x[1, -1], STARTS[1, -1])


@pytest.mark.parametrize("error", [KeyboardInterrupt, ValueError, ZeroDivisionError])
@pytest.mark.parametrize("last_call", [1, 2, 3, 10, 90])
def test_an_exception_carries_the_work_so_far(error, last_call):
    calls = []

    def fun(x):
        calls.append(None)
        if len(calls) == last_call:
            raise error("from the user")
        return rosenbrock(x)

    with pytest.raises(error, match=r"^from the user$") as caught:
        xo.minimize(fun, STARTS, jac=True, tile=4)
    partial = caught.value.partial_result
    assert partial.x.shape == STARTS.shape
    assert np.all(partial.success | (partial.status == xo.Status.UNFINISHED))
    assert partial.success.any() == (last_call == 90)
    started = partial.nfev > 0
    assert started.any() == (last_call > 2)
    assert_array_equal(partial.fun[started], rosenbrock(partial.x[started])[0])
    assert_array_equal(partial.x[~started], STARTS[~started])
    assert_allclose(xo.minimize(rosenbrock, partial.x, jac=True).x, 1, atol=1e-6)


@pytest.mark.on_arrays
def test_the_users_warnings_are_not_hidden():
    with pytest.warns(RuntimeWarning, match="log"):
        xo.minimize(lambda x: np.log(x[0]), [-1.0])
    with np.errstate(invalid="raise"), pytest.raises(FloatingPointError):
        xo.minimize(lambda x: np.log(x[0]), [-1.0])


@pytest.mark.parametrize("method", xo.METHODS)
@pytest.mark.sweep(every=3)
def test_the_library_warns_of_nothing(method):
    def fun(x, factor):
        with np.errstate(all="ignore"):
            value, gradient = bowl(x, 1.0)
            return factor * value, factor[:, None] * gradient

    data = (np.array([0, np.nan, np.inf, 1e300, 1e-300, -1]),)
    with warnings.catch_warnings(action="error"), np.errstate(all="raise"):
        result = xo.minimize(fun, [0, 0], jac=True, batch_args=data, method=method, maxiter=8)
    assert result.status[1] == result.status[2] == xo.Status.NONFINITE


def test_progress_counts_the_problems(capsys):
    xo.minimize(rosenbrock, STARTS, jac=True, progress=True, tile=5)
    assert "12/12" in capsys.readouterr().err
