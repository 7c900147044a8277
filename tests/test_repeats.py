"""A call that repeats an earlier one gives just what it would have given alone."""

import gc
import itertools
import weakref
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._objectives.fitting.curves import Model
from xpoptim._problem.problem import Problem
from xpoptim._solve.kernels import launcher
from xpoptim._steps import repeats

RNG = np.random.default_rng(0)
T = np.linspace(0, 4, 30)
FLOOR = np.zeros(1)
_P = itertools.cycle([1.0, 2.0])


def decay(t, height, rate):
    return height * np.exp(-rate * t) + FLOOR


def curves(*shape, t=T):
    return decay(t, RNG.uniform(5, 9, (*shape, 1)), 1.5) + RNG.normal(0, 0.1, (*shape, len(t)))


@pytest.fixture(autouse=True)
def long_ways(monkeypatch):
    repeats.families().clear()
    taken, posed = [], Problem.posed
    monkeypatch.setattr(Problem, "posed", lambda *a: taken.append(None) or posed(*a))
    return taken


def assert_same(ours, theirs):
    for name, value in vars(theirs).items():
        assert type(getattr(ours, name)) is type(value), name
        assert_array_equal(getattr(ours, name), value, name, strict=True)


def alone(*arguments, **call):
    repeats.families().clear()
    return xo.curve_fit(*arguments, **call)


LONG = np.linspace(0, 4, 40_000)
CALLS = {
    "one": lambda: {"y": curves()},
    "lists": lambda: {"y": curves().tolist(), "p0": [RNG.uniform(4, 5), 1]},
    "integers": lambda: {"y": np.int16(100 * curves()), "p0": (500, 1)},
    "strided": lambda: {"y": np.repeat(curves(), 2)[::2]},
    "weighted": lambda: {"y": curves(), "sigma": RNG.uniform(1, 2, 30), "absolute_sigma": True},
    "bounded": lambda: {"y": curves(), "p0": RNG.uniform(3, 9, 2), "bounds": ([0, 0], [6, 2])},
    "named": lambda: {"y": curves(), "p0": {"height": 4}, "fixed": {"rate": 1.4}},
    "omitted": lambda: {
        "y": np.where(RNG.random(30) < 0.2, np.nan, curves()),
        "nan_policy": "omit",
    },
    "float32": lambda: {"y": np.float32(curves(9)), "p0": [5.1, 1.1]},
    "image": lambda: {"y": curves(30, 21), "p0": RNG.uniform(1, 2, (30, 21, 2))},
    "a bad one": lambda: {"y": np.asfortranarray(curves(9) * np.c_[[np.nan, *[1] * 8]])},
    "long": lambda: {"t": LONG, "y": curves(t=LONG)},
}


@pytest.mark.parametrize("name", CALLS)
def test_the_short_way_gives_the_same_bits(name, long_ways):
    calls = [{"t": T} | CALLS[name]() for _ in range(3)]
    fits = [xo.curve_fit(decay, **call) for call in calls]
    assert len(long_ways) == 1
    for fit, call in zip(fits, calls, strict=True):
        assert_same(fit, alone(decay, **call))


@pytest.mark.parametrize("changed", ["t", "captured", "bounds"])
def test_an_array_that_is_changed_in_place_is_read_again(changed):
    t, y, upper = T.copy(), curves(), np.array([20.0, 9.0])
    first = xo.curve_fit(decay, t, y, bounds=(0, upper))
    {"t": t[3:4], "captured": FLOOR, "bounds": upper[1:]}[changed][:] = 0.5
    try:
        fit = xo.curve_fit(decay, t, y, bounds=(0, upper))
        assert_same(fit, alone(decay, t, y, bounds=(0, upper)))
    finally:
        FLOOR[:] = 0
    assert fit.cost != first.cost


def test_what_needs_more_than_the_kernel_goes_the_long_way():
    empty = np.full(30, np.nan)
    xo.curve_fit(decay, T, curves(), nan_policy="omit")
    assert xo.curve_fit(decay, T, empty, nan_policy="omit").status == xo.Status.SKIPPED
    xo.curve_fit(decay, T, curves(), nan_policy="raise")
    with pytest.raises(ValueError, match="holds NaN"):
        xo.curve_fit(decay, T, np.where(T > 3, np.nan, curves()), nan_policy="raise")
    xo.curve_fit(decay, T, np.float32(curves()))
    tiny = np.float32(1e-25 * curves())
    assert_same(xo.curve_fit(decay, T, tiny), alone(decay, T, tiny))


def test_each_answer_is_compared_with_the_real_model(monkeypatch):
    assert xo.curve_fit(decay, T, curves()).compiled
    weighted = Model._residuals
    monkeypatch.setattr(Model, "_residuals", lambda *a: weighted(*a) + (type(a[1]) is np.ndarray))
    assert not xo.curve_fit(decay, T, curves()).compiled


def test_no_data_are_kept_alive():
    y = curves(5)
    watched = weakref.ref(y)
    xo.curve_fit(decay, T, y)
    del y
    gc.collect()
    assert repeats.families() and watched() is None


def noisy(t):
    return decay(t, 7, 1.5) + RNG.normal(0, 0.1, len(t))


def times(least=12, most=60):
    return np.sort(RNG.uniform(0, 4, RNG.integers(least, most)))


def misfit(x, t, y):
    return decay(t, *x) - y


def shifted(floor):
    return lambda t, height, rate: decay(t, height, rate) + 0.1 * floor


def stacked():
    y, i = curves(40), RNG.integers(40)
    return xo.least_squares, (lambda x: misfit(x, T, y[i]), [5, 1]), {}


def fit_of(model, t, **options):
    return xo.curve_fit, (model, t, noisy(np.asarray(t)), [5, 1]), options


class Experiment:
    scale = 1.0

    def __init__(self, t):
        self.t, self.y, self.notes = t, noisy(t), object()

    @property
    def weight(self):
        return self.scale / np.sqrt(1 + self.t)

    def misfit(self, x):
        return weighted(self, misfit(x, self.t, self.y))


def weighted(experiment, residuals):
    return experiment.weight * residuals


def hinged(t, height, rate):
    return decay(t, height, rate) + np.where(t > 9 / rate, t - 9 / rate, 0)


def squares(total):
    return lambda x, t, y: total(misfit(x, t, y) ** 2) + 1e-9 * total(x[0] + t)


def from_the_mean(t, height, rate):
    values = np.zeros_like(t)
    values += height * np.exp(-rate * (t - t.mean()) / np.ptp(t)) / np.sqrt(1 + t[-1])
    return values


LOOPS = {
    "its own t": lambda: fit_of(decay, times()),
    "long ones": lambda: fit_of(decay, times(100, 300)),
    "integer t": lambda: fit_of(decay, list(range(RNG.integers(9, 20)))),
    "work on t alone": lambda: fit_of(from_the_mean, times()),
    "a new closure": lambda: fit_of(shifted(RNG.normal()), times()),
    "new bounds": lambda: fit_of(decay, times(), bounds=(0, RNG.uniform(6, 8)), sigma=RNG.random()),
    "args": lambda: (xo.least_squares, (misfit, [5, 1]), {"args": (t := times(), noisy(t))}),
    "an index": stacked,
    "a constraint": lambda: (
        xo.minimize,
        (squares(np.sum), [5, 1], (T, curves())),
        {
            "bounds": [(0, 9)] * 2,
            "constraints": {"type": "eq", "fun": np.dot, "args": [RNG.random(2) * [1, -9]]},
        },
    ),
    "an object": lambda: (xo.least_squares, (Experiment(times()).misfit, [5, 1]), {}),
    "a hinge": lambda: fit_of(hinged, times(40)),
    "a sum": lambda: (xo.minimize, (squares(np.sum), [5, 1], (t := times(), noisy(t))), {}),
    "minimize": lambda: (
        xo.minimize,
        (lambda x, data: np.sum(misfit(x, **data) ** 2), [5, 1], {"t": T, "y": curves()}),
        {},
    ),
}


@pytest.mark.sweep(every=3)
@pytest.mark.parametrize("name", LOOPS)
def test_other_numbers_reuse_the_plan_and_give_the_same_bits(name, long_ways):
    calls = [LOOPS[name]() for _ in range(8)]
    results = [door(*arguments, **options) for door, arguments, options in calls]
    assert len(long_ways) <= 4
    for result, (door, arguments, options) in zip(results, calls, strict=True):
        repeats.families().clear()
        assert_same(result, door(*arguments, **options))


def by_length(t, height, rate):
    return decay(t, height, rate) + 1e-9 * len(t)


def by_value(t, height, rate):
    return decay(t, height, rate) + (1e-9 if t[0] > 0.1 else 0.0)


def by_power(power):
    return lambda t, height, rate: decay(t, height, rate**power)


@pytest.mark.parametrize("model", [lambda: by_length, lambda: by_value, lambda: by_power(next(_P))])
def test_what_a_trace_has_relied_on_is_checked(model):
    """The first two differ by too little for a comparison with the real model to see."""
    calls = [(model(), t := times(), noisy(t), [5, 1]) for _ in range(10)]
    for fit, call in [(xo.curve_fit(*call), call) for call in calls]:
        assert_same(fit, alone(*call))


@pytest.mark.parametrize("total", [np.sum, np.mean])
def test_one_kernel_sums_any_number_of_points(total, monkeypatch):
    built, build = [], launcher.function_module
    monkeypatch.setattr(launcher, "function_module", lambda *a: built.append(None) or build(*a))
    for t in (times(), times(), times(), times(), times(200, 400)):
        call = squares(total), [5, 1], (t, noisy(t))
        result = xo.minimize(*call)
        assert_allclose(result.fun, call[0](result.x, *call[2]), rtol=1e-12)
        assert_allclose(result.x, xo.curve_fit(decay, *call[2], [5, 1]).x, rtol=1e-5)
    assert len(built) <= 3  # with the two of the fits


def test_a_kept_solve_does_not_trust_slopes_that_are_wrong():
    def rounded(t, height, rate):
        return decay(t, height, np.round(rate, 9) + 1e-3 * rate)

    fits = [(xo.curve_fit(rounded, T, y, [5, 1]), y) for y in curves(3)]
    for fit, y in fits:
        assert_allclose(fit.stderr, xo.curve_fit(decay, T, y, [5, 1]).stderr, rtol=0.1)


def test_a_change_to_an_object_or_its_class_is_seen(monkeypatch):
    """Each is too small for a comparison with the real function to see."""
    experiment = Experiment(T)
    costs = [xo.least_squares(experiment.misfit, [5, 1]).cost]
    for owner, name, value in [
        (Experiment, "scale", 1 + 1e-9),
        (experiment, "scale", 1 + 2e-9),
        (Experiment, "weight", property(lambda self: (1 + 3e-9) / np.sqrt(1 + self.t))),
    ]:
        monkeypatch.setattr(owner, name, value, raising=False)
        costs.append(xo.least_squares(experiment.misfit, [5, 1]).cost)
    assert_allclose(np.diff(costs) / costs[0], 2e-9, rtol=1e-3)


def test_threads_may_repeat_one_call():
    y = curves(200)
    with ThreadPoolExecutor(4) as pool:
        found = list(pool.map(lambda row: xo.curve_fit(decay, T, row).x, y))
    assert_array_equal(found, [xo.curve_fit(decay, T, row).x for row in y])


def test_batches_that_leave_doubts_are_seldom_solved_twice(monkeypatch):
    runs, solve = [], repeats.KeptSolve.solve
    monkeypatch.setattr(repeats.KeptSolve, "solve", lambda *a: runs.append(None) or solve(*a))

    def distance(x, centre):
        return np.sum(np.abs(x - centre), axis=-1)

    for centres in RNG.normal(size=(8, 100, 2)):
        result = xo.minimize(distance, [0.0, 0.0], batch_args=(centres,))
        assert_allclose(result.x, centres, atol=1e-3)
    assert len(runs) == 2  # the second call and, after four that are planned, the seventh
