"""A function that cannot be traced is called by the compiled engine, as it is on arrays."""

import gc
import weakref

import numpy as np
import pytest
import scipy.optimize
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._solve.loop import Loop
from xpoptim._steps import repeats

START, T = [-1.2, 1.0, 0.5], np.linspace(0, 4, 20)


class Counted:
    def __init__(self, function, most=np.inf):
        self.function, self.most, self.points = function, most, []

    def __call__(self, *arguments):
        if len(self.points) >= self.most:
            raise LookupError("enough")
        self.points.append(arguments)
        return self.function(*arguments)


def valley(x):
    return scipy.optimize.rosen(x), scipy.optimize.rosen_der(x)


def decay(t, height, rate):
    return height * np.exp(-rate * t)


def slopes(t, height, rate):
    return np.c_[np.exp(-rate * t), -t * decay(t, height, rate)]


@pytest.fixture(autouse=True)
def no_loop(monkeypatch):
    repeats.families().clear()
    monkeypatch.setattr(Loop, "run", lambda _: pytest.fail("the array engine ran"))


BALL = scipy.optimize.NonlinearConstraint(Counted(lambda x: x @ x), -np.inf, 2)
PLANE = scipy.optimize.LinearConstraint([[1, 1, 1]], 2, 2)
CALLS = {
    "a gradient": (valley, {"jac": True}),
    "differences": (scipy.optimize.rosen, {}),
    "a separate gradient": (scipy.optimize.rosen, {"jac": scipy.optimize.rosen_der}),
    "bounds": (valley, {"jac": True, "method": "L-BFGS-B", "bounds": [(-2, 0.8)] * 3}),
    "constraints": (valley, {"jac": True, "constraints": [BALL, PLANE]}),
    "all by differences": (scipy.optimize.rosen, {"constraints": BALL, "bounds": [(0, 2)] * 3}),
}


@pytest.mark.sweep(every=6)
@pytest.mark.parametrize("name", CALLS)
def test_cold_and_warm_calls_count_their_points_and_agree_with_scipy(name):
    function, options = CALLS[name]
    peer = scipy.optimize.minimize(function, START, tol=1e-12, **options)
    counters = Counted(function), Counted(function)
    cold, warm = (xo.minimize(counted, START, **options) for counted in counters)
    assert cold.success and not cold.compiled and repeats.families()
    assert_allclose(cold.x, peer.x, atol=1e-4)
    assert [cold.nfev, warm.nfev] == [len(counted.points) for counted in counters]
    for field, value in vars(cold).items():
        assert_array_equal(getattr(warm, field), value, field, strict=True)


@pytest.mark.parametrize("is_warm", [False, True])
def test_an_error_leaves_the_work_so_far(is_warm):
    for _ in range(is_warm):
        xo.minimize(Counted(valley), START, jac=True)
    with pytest.raises(LookupError, match="enough") as caught:
        xo.minimize(counted := Counted(valley, 12), START, jac=True)
    partial = caught.value.partial_result
    assert (
        partial.status == xo.Status.UNFINISHED and len(counted.points) == 12 <= partial.nfev <= 13
    )
    assert partial.fun == valley(partial.x)[0] < valley(np.array(START))[0] / 2


def test_a_warm_failure_is_not_evaluated_twice():
    xo.minimize(Counted(valley), START, jac=True)
    result = xo.minimize(counted := Counted(valley), [np.nan, 1.0, 1.0], jac=True)
    assert result.status == xo.Status.NONFINITE and len(counted.points) == result.nfev == 1


@pytest.mark.slow
def test_a_callback_sees_each_step_and_may_stop():
    def watch(intermediate_result):
        seen.append((intermediate_result.nit, intermediate_result.fun))
        if len(seen) == 5:
            raise StopIteration

    for _ in range(2):
        seen = []
        result = xo.minimize(Counted(valley), START, jac=True, callback=watch)
        assert result.status == xo.Status.STOPPED and [nit for nit, _ in seen] == [1, 2, 3, 4, 5]
        assert (result.nit, result.fun) == seen[-1]


@pytest.mark.slow
def test_each_problem_of_a_batch_is_as_it_is_alone():
    def shifted(x, centre):
        return valley(x - centre)

    centres = np.array([0.0, 1.0, np.nan, -2.0, 3.0])
    counted = Counted(shifted)
    batch = xo.minimize(counted, START, jac=True, batch_args=(centres,), vectorized=False)
    assert batch.nfev.sum() == len(counted.points) and list(batch.success) == [1, 1, 0, 1, 1]
    for x, centre in zip(batch.x, centres, strict=True):
        assert_array_equal(x, xo.minimize(Counted(shifted), START, (centre,), jac=True).x)


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("options", [{}, {"jac": slopes}, {"maxfev": 5000}])
def test_fits_of_any_length_have_scipys_answers_and_errors(options):
    for points in (20, 31, 12):
        t = np.linspace(0, 4, points)
        y = np.random.default_rng(points).normal(decay(t, 5, 1), 0.1)
        fit = xo.curve_fit(counted := Counted(decay), t, y, [4, 2], **options)
        best, cov = scipy.optimize.curve_fit(decay, t, y, [4, 2])
        assert fit.nfev == len(counted.points) and fit.dof == points - 2
        assert_allclose([fit.x, fit.stderr], [best, np.sqrt(np.diag(cov))], rtol=1e-4)
        assert_allclose(fit.fun, decay(t, *fit.x) - y, atol=1e-12)


def test_no_function_is_kept_alive():
    for _ in range(2):
        xo.minimize(counted := Counted(valley), START, jac=True)
        watched = weakref.ref(counted)
        del counted
        gc.collect()
        assert watched() is None
