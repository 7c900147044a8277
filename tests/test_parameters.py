"""Dicts of variables, arrays as parameters, ties, and functions written for one problem."""

import math

import dask.array as da
import numpy as np
import pytest
from libraries import to_host
from numpy.testing import assert_allclose, assert_array_equal
from scipy.optimize import LinearConstraint

import xpoptim as xo
from xpoptim._solve.solver import Solver

pytestmark = pytest.mark.on_arrays
T = np.linspace(0, 4, 20)
TARGET = np.arange(6.0).reshape(2, 3)


def decay(t, a, k, c):
    return a * np.exp(-k * t) + c


Y = np.random.default_rng(0).normal(decay(T, 5, 1, 1), 0.05, (4, 20))


def bowl(v):
    return np.sum((v["W"] - TARGET) ** 2) + (v["b"] - 1) ** 2


@pytest.mark.sweep(every=4)
def test_a_dict_in_a_batch_on_each_library(lib):
    xp, target = lib.xp, lib.array(TARGET)

    def fun(v, centre):
        return xp.sum((v["W"] - target) ** 2, axis=(-2, -1)) + (v["b"] - centre) ** 2

    start = {"W": lib.array(np.zeros((2, 3))), "b": lib.array([0.5, 1.5]), "twice": 0.0}
    result = xo.minimize(
        fun,
        start,
        shapes={"b": ()},
        batch_args=(lib.array([1, 2]),),
        fixed={"twice": lambda b: 2 * b},
        covariance=True,
    )
    lib.assert_solved(result, [[*range(6), 1, 2], [*range(6), 2, 4]])
    assert result.params["W"].shape == (2, 2, 3) and result.names[5] == "W[1, 2]"
    assert_allclose(to_host(result.errors["twice"]), 2 * 0.5**0.5, rtol=0.02)


def test_bounds_and_fixed_values_go_by_arrays_and_by_entries():
    start = {"W": np.zeros((2, 3)), "b": 0.0}
    result = xo.minimize(bowl, start, bounds={"W": (None, [9, 3, 3])}, fixed={"W[0, 1]": -1})
    assert_allclose(result.x, [0, -1, 2, 3, 3, 3, 1], atol=1e-6)
    assert "W[0, 1]" in repr(xo.minimize(bowl, start, covariance=True))


def test_constraints_and_callbacks_see_the_ties():
    seen, start, tie = [], {"a": 0.0, "b": 0.0}, {"b": lambda a: a * a}
    fun = lambda v: (v["a"] - 2) ** 2  # noqa: E731
    limits = LinearConstraint([0, 1], ub=2), {"type": "ineq", "fun": lambda v: 2 - v["b"]}
    for limit in limits:
        result = xo.minimize(fun, start, fixed=tie, constraints=limit, callback=seen.append)
        assert_allclose(result.x, [2**0.5, 2], rtol=1e-6)
    assert_allclose(np.array(seen)[:, 1], np.array(seen)[:, 0] ** 2)


@pytest.mark.filterwarnings("ignore:Conversion of an array")  # by `math`, on older NumPy
def test_ties_follow_each_other_in_any_order_and_may_be_for_one_problem():
    ties = {"k": lambda c: math.sqrt(c), "c": lambda a, share=0.2: a * share}
    with pytest.warns(RuntimeWarning, match="one curve at a time"):
        fit = xo.curve_fit(decay, T, Y, {"a": 4}, fixed=ties, bounds={"a": (0, None)})
    plain = xo.curve_fit(lambda t, a: decay(t, a, np.sqrt(a / 5), a / 5), T, Y, [4])
    a, error = plain.x[:, 0], plain.stderr[:, 0]
    assert_allclose(fit.x, np.c_[a, np.sqrt(a / 5), a / 5], rtol=1e-6)
    assert_allclose(fit.stderr, np.c_[error, error / np.sqrt(20 * a), error / 5], rtol=1e-4)


def test_a_tie_outside_its_bounds_is_no_success_and_one_of_the_unknown_is_unknown():
    fit = xo.curve_fit(decay, T, Y, [4, 1, 0], fixed={"c": lambda a: a / 5}, bounds={"c": (0, 0.5)})
    assert np.all(fit.status == xo.Status.INFEASIBLE)
    tie = {"twice": lambda idle: 2 * idle}
    fit = xo.curve_fit(lambda t, a, idle, twice: a * t, T, Y[0], [1, 1, 1], fixed=tie)
    assert np.isfinite(fit.stderr).tolist() == [True, False, False]


def terms(t, a, k):
    return (a * np.exp(-k * t[:, None])).sum(axis=-1)


@pytest.mark.parametrize("p0", [None, [1, 1, 4, 1], {"k": [4, 1], "a[0]": 2}])
def test_the_forms_of_a_start_for_arrays(p0):
    y = terms(T, np.array([3, 2]), np.array([5, 0.5]))
    fit = xo.curve_fit(terms, T, y, p0, shapes={"a": 2, "k": 2}, jit=None)
    assert_allclose(np.sort(fit.params["k"]), [0.5, 5], rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"fixed": {"a": lambda c: c, "c": lambda a: a}}, "circle: '.' needs '.' needs"),
        ({"fixed": {"a": lambda kk: kk}}, "takes kk.* Did you mean 'k'"),
        ({"fixed": {"d": lambda a: a}}, "fixed names 'd'"),
        ({"fixed": {"c": lambda a: a * np.ones(7)}}, "tie fixed.'c'. gave shape"),
        ({"fixed": {"c": lambda a: a}, "shared": "c"}, "follows its tie"),
        ({"shapes": {"d": 2}}, "shapes names 'd'"),
        ({"shapes": {"a": 2.5}}, "tuple of sizes"),
        ({"shapes": {"a": 2}, "p0": {"a": [1, 2, 3]}}, r"p0\['a'\] has shape \(3,\)"),
        ({"shapes": {"a": 3}, "p0": [1, 2]}, "do not add up"),
        ({"shapes": {"a": 2}, "fixed": {"a": 1, "a[0]": 2}}, "twice"),
        ({"shared": {"k": 0}}, "not a dict"),
        ({"model": terms, "p0": {"a": [1, 1], "k": [4, 1]}}, "ambiguous.*shapes"),
        ({"y": np.tile(Y[0], (20, 1)), "sigma": 0.5 ** np.abs(T - T[:, None])}, "covariance"),
    ],
)
def test_a_call_that_cannot_be_meant_names_the_cause(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        xo.curve_fit(**{"model": decay, "t": T, "y": Y[0]} | options)


@pytest.mark.parametrize("fun", [lambda W: np.sum((W - np.eye(3)) ** 2), lambda W: np.trace(W @ W)])
def test_a_matrix_is_not_taken_for_a_batch(fun):
    with pytest.raises(ValueError, match=r"ambiguous.*dict.*vectorized=False"):
        xo.minimize(fun, np.zeros((3, 3)))


def test_a_function_of_one_problem_is_called_for_each_unless_it_is_said_to_take_rows():
    centres, call = np.arange(8.0).reshape(4, 2), {"x0": [1.0, 1.0]}
    call |= {"fun": lambda x, c: np.sum(np.cosh(x - c)), "batch_args": (centres,)}
    with pytest.warns(RuntimeWarning, match="one problem at a time") as caught:
        assert_allclose(xo.minimize(**call).x, centres, atol=1e-6)
    assert [warning.filename for warning in caught] == [__file__]
    with pytest.raises(ValueError, match="written for one problem"):
        xo.minimize(**call, vectorized=True)


@pytest.mark.parametrize("most_entries", [2**20, 1])
def test_starts_are_rows_and_their_tiles_change_nothing(most_entries, monkeypatch):
    def ripples(x, shift):
        return np.sum(x * x / 20 - np.cos(2 * (x - shift)), axis=-1)

    call = {"batch_args": (np.c_[[0, 0.5, 1]],), "bounds": [(-8, 8)], "where": [True, False, True]}
    starts, sizes, solve = np.c_[[-7.0, -3, 0.3, 2, 5]], [], Solver.solve
    alone = [xo.minimize(ripples, start, **call) for start in [[6.0], *starts]]
    monkeypatch.setattr("xpoptim._steps.starts._MOST_ENTRIES", most_entries)
    monkeypatch.setattr(Solver, "solve", lambda *a, **k: sizes.append(a) or solve(*a, **k))
    result = xo.minimize(ripples, [6.0], starts=starts, **call)
    assert len(sizes) == (2 if most_entries > 1 else 6)
    assert_allclose(result.fun, np.min([one.fun for one in alone], axis=0), rtol=1e-12)
    assert_array_equal(result.nfev, sum(one.nfev for one in alone))


def test_our_own_errors_are_not_taken_for_the_models(monkeypatch):
    """A search discards the candidates at which the model raises, and nothing else."""
    from_trials = Solver._once

    def faulty(self, trials, **how):
        return from_trials(self, None, **how) if trials is None else {}["ours"]

    monkeypatch.setattr(Solver, "_once", faulty)
    peak = lambda t, height, centre: height * np.exp(-((t - centre) ** 2))  # noqa: E731
    with pytest.raises(KeyError, match="ours"):
        xo.curve_fit(peak, 100 + T, peak(T, 3, 2))


FLAT = 1 + 0.02 * T + np.random.default_rng(0).normal(0, 0.3, len(T))


@pytest.mark.parametrize("tie", [lambda b: b * b, lambda b: 1 / b, lambda b: 1 / b**2])
def test_a_tie_that_turns_has_its_whole_range_as_its_interval(tie):
    fit = xo.curve_fit(lambda t, a, b, c: a + b * t, T, FLAT, fixed={"c": tie}, intervals=0.99)
    low, high = fit.intervals["b"]
    assert low < 0 < high
    with np.errstate(divide="ignore"):
        values = tie(np.array([low, -0.0, 0.0, high]))
    assert_allclose(fit.intervals["c"], [values.min(), values.max()], atol=1e-5)


@pytest.mark.parametrize("pairs", [[(0, 10), (0, 10)], [[0, 10], [0, 10]], ((0, None), (0, None))])
def test_a_pair_for_each_of_two_entries_is_not_read_as_low_and_high(pairs):
    def solve(limits):
        return xo.minimize(lambda v: np.sum((v["w"] - 3) ** 2), {"w": [1, 1]}, bounds={"w": limits})

    with pytest.raises(ValueError, match="could be a pair for each entry"):
        solve(pairs)
    assert_allclose(solve(([0, 0], [2, 10])).x, [2, 3], atol=1e-6)


def test_a_tie_beside_a_linear_constraint_compiles():
    result = xo.minimize(
        lambda x: np.sum((x - np.array([1, 2, 3])) ** 2),
        [0, 0, 0],
        fixed={"p0": lambda p1: p1},
        constraints=LinearConstraint([[1, 0, 0]], -np.inf, 0.5),
        jit=True,
    )
    assert_allclose(result.x, [0.5, 0.5, 3], atol=1e-6)


def test_propagate_gives_the_parameters_that_are_named():
    fit = xo.curve_fit(decay, T, decay(T, 3, 1, 0) + FLAT, [3, 1, 1])
    for f in (lambda c: c, lambda c, k, a: c, lambda *a: a[2], lambda x, y, z: z):
        assert_allclose(xo.propagate(f, fit), [fit.params["c"], fit.errors["c"]], rtol=1e-6)
    assert_allclose(xo.propagate(lambda k, twice: k * twice, fit, [2.0])[0], 2 * fit.params["k"])


def test_propagate_through_a_lazy_tie():
    y = da.from_array(np.tile(decay(T, 3, 1, 0) + FLAT, (3, 1)), (2, -1))
    fit = xo.dask.curve_fit(decay, T, y, [3, 1, 1], fixed={"c": lambda a: a / 3})
    error, expected = da.compute(xo.propagate(lambda c: c, fit)[1], fit.errors["a"] / 3)
    assert_allclose(error, expected, rtol=1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"jac": lambda v: {"a": 0.0}}, "dict that lacks 'w'"),
        ({"jac": lambda v: {"a": 0.0, "w": 0.0}}, r"jac gave 'w' the shape \(\), not \(2,\)"),
        ({"fixed": {"a": lambda w: None}}, "returned None"),
        ({"fixed": {"w[2]": 1}}, r"w of shape \(2,\)"),
    ],
)
def test_mistakes_with_names_are_named(options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xo.minimize(lambda v: v["a"] ** 2 + np.sum(v["w"] ** 2), {"a": 1, "w": [1, 1]}, **options)


@pytest.mark.sweep(every=4)
@pytest.mark.parametrize("jit", [False, None, True])
@pytest.mark.parametrize("count", [4, 3, 2])
@pytest.mark.filterwarnings("ignore:fun was called for one problem at a time")
def test_a_function_of_one_problem_that_broadcasts_by_accident_for_some_rows(count, jit):
    def misfit(values, target):
        return np.sum((values["W"] - target) ** 2) + (values["b"] - 1) ** 2

    start, targets = {"W": np.zeros((2, 3)), "b": 0.0}, np.arange(1.0, count + 1)
    for given in targets, targets[:, None, None] * np.ones((2, 3)):
        result = xo.minimize(misfit, start, batch_args=(given,), jit=jit)
        assert result.success.all()
        assert_allclose(result.params["W"].T, np.broadcast_to(targets, (3, 2, count)), atol=1e-5)
