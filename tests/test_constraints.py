"""`minimize(constraints=...)`, by SQP, by multipliers and by the barrier."""

from itertools import product

import numpy as np
import pytest
from libraries import bowl, to_host
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import xpoptim as xo

every_route = pytest.mark.parametrize("route", [None, "multipliers", "barrier"])
from_any_start = pytest.mark.parametrize("route", [None, "multipliers"])


def distance(x):
    return np.sum((x - 2) ** 2, axis=-1)


def in_disc(x, radius):
    return radius**2 - np.sum(x * x, axis=-1)


@pytest.mark.parametrize(
    ("method", "route"), [("sqp", None), *product(["bfgs", "newton"], ["multipliers", "barrier"])]
)
@pytest.mark.parametrize(
    "make", [xo.problems.shell_primal, xo.problems.shell_dual, xo.problems.hexagon]
)
@pytest.mark.sweep(every=6)
def test_pearsons_problems(make, method, route):
    problem = make()
    call = {"constraints": problem.constraints, "constraint_method": route, "method": method}
    result = xo.minimize(problem.fun, problem.x0, jac=True, **call)
    assert result.success
    assert_allclose(result.fun, problem.minimum, atol=2e-6)
    if make is not xo.problems.hexagon:  # which has a mirror image
        assert_allclose(result.x, problem.solution, atol=1e-4)
    assert result.violation < 1e-6
    assert result.multipliers.min() > -1e-6
    assert_allclose(
        result.multipliers @ problem.constraints[0]["jac"](result.x), result.jac, atol=1e-3
    )


@every_route
@pytest.mark.parametrize("factor", [1, 1e-10, 1e10])
@pytest.mark.sweep(every=3)
def test_data_per_problem_and_differences(route, factor):
    radius = np.array([0.5, 1, 2, 5])

    def fun(x, radius):
        assert route != "barrier" or np.all(in_disc(x, radius) > 0)
        return factor * distance(x)

    call = {"constraints": {"type": "ineq", "fun": in_disc}, "constraint_method": route}
    result = xo.minimize(fun, [0.1, 0], batch_args=(radius,), **call)
    assert result.success.all(), result.message
    edge = np.minimum(radius / np.sqrt(2), 2)
    assert_allclose(result.x, np.c_[edge, edge], atol=1e-5)
    assert_allclose(result.multipliers[:, 0] / factor, 2 / edge - 1, atol=1e-3)
    assert_allclose(result.fun, factor * distance(result.x))


@every_route
@pytest.mark.sweep(every=3)
def test_every_back_end_with_an_infeasible_member(lib, route):
    limits = [
        {"type": "ineq", "fun": lambda x, top: top - x, "jac": lambda x, top: 0 * x[:, None, :] - 1}
    ]
    limits += [LinearConstraint([[1]], lb=-1)]
    result = xo.minimize(
        lambda x, top: bowl(x, 2.0),
        lib.array([0]),
        jac=True,
        batch_args=(lib.array([[1], [-3]]),),
        constraints=limits,
        constraint_method=route,
    )
    assert list(to_host(result.success)) == [True, False]
    assert to_host(result.status)[1] == xo.Status.INFEASIBLE
    assert_allclose(to_host(result.x)[0], 1, atol=lib.tol)
    assert to_host(result.violation)[1] >= 0.9
    assert route != "barrier" or to_host(result.nfev)[1] == 0


@from_any_start
@pytest.mark.sweep(every=2)
def test_scipys_forms_in_order_with_bounds(route):
    constraints = [
        {"type": "eq", "fun": lambda x, total: x.sum() - total, "args": (3,)},
        LinearConstraint([[1, -1, 0], [0, 0, 1]], [0.5, -9], [9, 9]),
        NonlinearConstraint(lambda x: x[2] ** 2, -np.inf, 0.25),
    ]
    result = xo.minimize(
        distance, [9, -9, 9], constraint_method=route, constraints=constraints, bounds=[(0, 5)] * 3
    )
    assert result.success
    assert_allclose(result.x, [1.5, 1, 0.5], atol=1e-6)
    assert_allclose(result.multipliers, [-1.5, 0.5, 0, -1.5], atol=1e-4)


@from_any_start
def test_a_start_where_every_gradient_vanishes(route):
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = xo.minimize(
        lambda x: x[0] ** 2 + 3 * x[1] ** 2, [0, 0], constraint_method=route, constraints=circle
    )
    assert result.success
    assert_allclose(np.abs(result.x), [1, 0], atol=1e-6)


@from_any_start
def test_a_penalty_too_weak_to_hold_x_is_strengthened(route):
    result = xo.minimize(
        lambda x: -1e4 * (x[0] - 1e-3) ** 2,
        [1.001e-3],
        constraint_method=route,
        constraints=LinearConstraint([[1]], 0, 1),
    )
    assert result.success
    assert_allclose(result.x, 1)


@every_route
@pytest.mark.sweep(every=3)
def test_an_unbounded_problem_is_no_success(route):
    half_plane = LinearConstraint([[0, 1]], 0)
    with np.errstate(all="ignore"):
        result = xo.minimize(
            lambda x: x[0] + x[1], [1, 1], constraints=half_plane, constraint_method=route
        )
    assert result.status == xo.Status.UNBOUNDED


@from_any_start
def test_a_constraint_that_nothing_meets(route):
    result = xo.minimize(
        distance,
        [1, 1],
        constraint_method=route,
        constraints={"type": "eq", "fun": lambda x: x @ x + 1},
    )
    assert result.status == xo.Status.INFEASIBLE


def test_ctol_sets_the_violation():
    call = {"constraints": {"type": "ineq", "fun": in_disc, "args": (1,)}}
    assert xo.minimize(distance, [3, 0], ctol=1e-15, **call).violation <= 1e-15
    call["constraint_method"] = "multipliers"
    loose, tight = (xo.minimize(distance, [3, 0], ctol=ctol, **call) for ctol in (1e-2, 1e-11))
    assert loose.success and tight.success
    assert tight.violation <= 1e-11 < 1e-6 < loose.violation <= 1e-2


@every_route
@pytest.mark.parametrize("maxfev", [1, 10, 45, 100])
def test_maxfev_is_hard(route, maxfev):
    calls = []
    call = {
        "constraints": {"type": "ineq", "fun": in_disc, "args": (1,)},
        "constraint_method": route,
    }
    result = xo.minimize(lambda x: calls.append(0) or distance(x), [0.1, 0], maxfev=maxfev, **call)
    assert len(calls) <= result.nfev <= maxfev
    assert result.success or result.status == xo.Status.MAXFEV


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"constraints": {"type": "le", "fun": distance}}, "'eq' or 'ineq'"),
        ({"constraints": [distance]}, r"constraints\[0\] must be a dict"),
        ({"constraints": LinearConstraint(np.eye(3), 0, 1)}, r"A has shape \(3, 3\)"),
        ({"constraints": NonlinearConstraint(lambda x: x, [0, 0, 0], 1)}, "2 values, but 3 limits"),
        ({"constraints": NonlinearConstraint(distance, 2, 1)}, "lower is 2.0"),
        (
            {"constraints": {"type": "eq", "fun": distance}, "constraint_method": "barrier"},
            "equality",
        ),
        ({"constraint_method": "sqp"}, "constraint_method must be"),
        (
            {
                "constraints": LinearConstraint([1, 1], 0),
                "method": "sqp",
                "constraint_method": "barrier",
            },
            "leave out constraint_method",
        ),
    ],
)
def test_malformed_constraints_name_their_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xo.minimize(distance, [0, 0], **change)


def equal(fun):
    return {"type": "eq", "fun": fun}


def at_least(fun):
    return {"type": "ineq", "fun": fun}


POSITIVE = xo.Bounds(0, np.inf)
# The objective, the start, the constraints, the bounds, and the answer.
AWKWARD = {
    "flat at the start": (
        lambda x: x @ [3, 4],
        [0, 0],
        equal(lambda x: x @ x - 25),
        None,
        [-3, -4],
    ),
    "nearly flat and met": (distance, [1e-9, 1e-9], at_least(lambda x: 2 - x @ x), None, [1, 1]),
    "flat on the limit": (distance, [1e-9, 0], at_least(lambda x: x[0] ** 3), None, [2, 2]),
    "a small start": (distance, [1e-4, 2e-4], equal(lambda x: x @ x - 200), None, [10, 10]),
    "a product": (np.sum, [4, 7, 9], at_least(lambda x: np.prod(x) - 1), POSITIVE, [1, 1, 1]),
    "a corner that lures": (np.sum, [30, 20], at_least(lambda x: np.prod(x) - 4), POSITIVE, [2, 2]),
    "a saddle of the violation": (
        np.sum,
        [0, 0],
        at_least(lambda x: np.prod(x) - 4),
        POSITIVE,
        [2, 2],
    ),
    "redundant": (
        distance,
        [5, 0, 0],
        [equal(lambda x, k=k: k * (np.sum(x) - 3)) for k in (1, 1, 0.3, -7)],
        None,
        [1, 1, 1],
    ),
    "far apart in scale": (
        distance,
        [0, 0, 0],
        [equal(lambda x: 1e9 * (np.sum(x) - 3)), at_least(lambda x: 1e-11 * (0.5 - x[2]))],
        None,
        [1.25, 1.25, 0.5],
    ),
    "a large budget": (
        lambda x: -np.log(x) @ [1, 3],
        [1e6, 1e6],
        at_least(lambda x: 2e7 - x.sum()),
        xo.Bounds(1),
        [5e6, 1.5e7],
    ),
    "a maximum on the constraint": (
        lambda x: x[0] ** 2 + 3 * x[1] ** 2,
        [0, 1],
        equal(lambda x: x @ x - 1),
        xo.Bounds([-0.1, -2], 2),
        None,
    ),
}


@from_any_start
@pytest.mark.parametrize("name", AWKWARD)
@pytest.mark.sweep(every=3)
def test_awkward_problems(name, route):
    fun, x0, constraints, bounds, answer = AWKWARD[name]
    if (name, route) == ("a saddle of the violation", "multipliers"):
        x0 = [1e-3, 1e-3]  # its penalty is stationary at zero, and presses x into the corner
    result = xo.minimize(fun, x0, constraints=constraints, bounds=bounds, constraint_method=route)
    assert result.success and result.nit < 300, result
    assert result.fun < 2.99 if answer is None else np.allclose(result.x, answer, rtol=1e-5)
    assert result.violation <= (1e-5 if name == "far apart in scale" else 1e-7)


@from_any_start
@pytest.mark.parametrize(
    "constraints",
    [
        [at_least(lambda x: x[0] - 1), at_least(lambda x: 0.999 - x[0])],
        [equal(lambda x: x.sum() - 1e7), equal(lambda x: x.sum() - 1e7 - 0.05)],
        [at_least(lambda x: 1 - x @ x), at_least(lambda x: 1 - (x - 3) @ (x - 3))],
        [at_least(lambda x: 1 - x @ x), equal(lambda x: x[0] + x[1] - 3)],
        [at_least(lambda x: -1 - x[0] ** 2)],
    ],
)
@pytest.mark.sweep(every=6)
def test_conflicting_constraints(constraints, route):
    result = xo.minimize(distance, [0.5, 4], constraints=constraints, constraint_method=route)
    assert result.status == xo.Status.INFEASIBLE


@pytest.mark.parametrize("start", [[2, 3], [1, 0], [0.5, 0.5]])
def test_keep_feasible(start):
    def fun(x):
        assert x.sum() >= 1 and x @ x <= 20
        return x @ x

    kept = [
        LinearConstraint([1, 1], 1, keep_feasible=True),
        NonlinearConstraint(lambda x: x @ x, -np.inf, 20, keep_feasible=True),
    ]
    result = xo.minimize(fun, start, constraints=kept)
    assert result.success
    assert_allclose([*result.x, *result.multipliers], [0.5, 0.5, 1, 0], atol=1e-5)


@pytest.mark.parametrize(
    ("change", "cause"),
    [
        ({"x0": [-3, 0]}, "a start is outside"),
        ({"constraint_method": "multipliers"}, "'multipliers'"),
        ({"others": [equal(lambda x: x[0] - x[1])]}, r"constraints\[1\] is an equality"),
    ],
)
def test_a_warning_says_why_keep_feasible_cannot_be_honoured(change, cause):
    call = {"x0": [3, 3]} | change
    kept = [LinearConstraint([1, 1], 1, keep_feasible=True), *call.pop("others", [])]
    with pytest.warns(RuntimeWarning, match=cause):
        result = xo.minimize(lambda x: x @ x, constraints=kept, **call)
    assert_allclose(result.x, 0.5, atol=1e-6)


@pytest.mark.parametrize("route", ["multipliers", "penalty"])
def test_allocate_meets_a_large_budget(route):
    def cost(x):
        return -np.sum([[1], [3]] * np.log(x)), -np.array([[1], [3]]) / x

    result = xo.allocate(
        cost, [[1e6], [1e6]], [[1, 1]], [2e7], bounds=(1, np.inf), constraint_method=route
    )
    assert result.success and result.violation <= 1e-7
    assert_allclose(result.x[:, 0], [5e6, 1.5e7], rtol=1e-5)


def test_multipliers_do_not_end_above_a_feasible_start():
    prices = np.array([357.0, 811.0, 14.8])
    result = xo.minimize(
        lambda x: -(x[0] ** 0.3) * x[1] ** 0.5 * x[2] ** 0.2,
        np.ones(3),
        bounds=[(0, None)] * 3,
        constraints={"type": "ineq", "fun": lambda x: 1e6 - prices @ x},
        constraint_method="multipliers",
    )
    assert result.success
    assert_allclose(result.x * prices, [3e5, 5e5, 2e5], rtol=1e-4)


def test_multipliers_escape_a_bound_that_makes_the_constraint_flat():
    result = xo.minimize(
        lambda x: 2 * np.pi * x[0] * (x[0] + x[1]),
        [0.28, 0.017],
        bounds=[(0, None)] * 2,
        constraints={"type": "eq", "fun": lambda x: np.pi * x[0] ** 2 * x[1] - 5.6e-4},
        constraint_method="multipliers",
    )
    assert result.success and np.isclose(result.x[1], 2 * result.x[0], rtol=1e-4)
