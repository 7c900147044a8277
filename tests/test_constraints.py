"""`minimize(constraints=...)`, by multipliers and by the barrier."""

import numpy as np
import pytest
from libraries import bowl, to_host
from numpy.testing import assert_allclose
from scipy.optimize import LinearConstraint, NonlinearConstraint

import xpoptim as xo

both_routes = pytest.mark.parametrize("route", ["multipliers", "barrier"])


def distance(x):
    return np.sum((x - 2) ** 2, axis=-1)


def in_disc(x, radius):
    return radius**2 - np.sum(x * x, axis=-1)


@both_routes
@pytest.mark.parametrize("method", ["bfgs", "newton"])
@pytest.mark.parametrize(
    "make", [xo.problems.shell_primal, xo.problems.shell_dual, xo.problems.hexagon]
)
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


@both_routes
@pytest.mark.parametrize("factor", [1, 1e-10, 1e10])
def test_data_per_problem_and_differences(route, factor):
    radius = np.array([0.5, 1, 2, 5])

    def fun(x, radius):
        assert route == "multipliers" or np.all(in_disc(x, radius) > 0)
        return factor * distance(x)

    call = {"constraints": {"type": "ineq", "fun": in_disc}, "constraint_method": route}
    result = xo.minimize(fun, [0.1, 0], batch_args=(radius,), **call)
    assert result.success.all(), result.message
    edge = np.minimum(radius / np.sqrt(2), 2)
    assert_allclose(result.x, np.c_[edge, edge], atol=1e-5)
    assert_allclose(result.multipliers[:, 0] / factor, 2 / edge - 1, atol=1e-3)
    assert_allclose(result.fun, factor * distance(result.x))


@both_routes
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
    assert route == "multipliers" or to_host(result.nfev)[1] == 0


def test_scipys_forms_in_order_with_bounds():
    constraints = [
        {"type": "eq", "fun": lambda x, total: x.sum() - total, "args": (3,)},
        LinearConstraint([[1, -1, 0], [0, 0, 1]], [0.5, -9], [9, 9]),
        NonlinearConstraint(lambda x: x[2] ** 2, -np.inf, 0.25),
    ]
    result = xo.minimize(distance, [9, -9, 9], constraints=constraints, bounds=[(0, 5)] * 3)
    assert result.success
    assert_allclose(result.x, [1.5, 1, 0.5], atol=1e-6)
    assert_allclose(result.multipliers, [-1.5, 0.5, 0, -1.5], atol=1e-4)


def test_a_start_where_every_gradient_vanishes():
    circle = {"type": "eq", "fun": lambda x: x @ x - 1}
    result = xo.minimize(lambda x: x[0] ** 2 + 3 * x[1] ** 2, [0, 0], constraints=circle)
    assert result.success
    assert_allclose(np.abs(result.x), [1, 0], atol=1e-6)


def test_a_penalty_too_weak_to_hold_x_is_strengthened():
    result = xo.minimize(
        lambda x: -1e4 * (x[0] - 1e-3) ** 2, [1.001e-3], constraints=LinearConstraint([[1]], 0, 1)
    )
    assert result.success
    assert_allclose(result.x, 1)


@both_routes
def test_an_unbounded_problem_is_no_success(route):
    half_plane = LinearConstraint([[0, 1]], 0)
    with np.errstate(all="ignore"):
        result = xo.minimize(
            lambda x: x[0] + x[1], [1, 1], constraints=half_plane, constraint_method=route
        )
    assert result.status == xo.Status.UNBOUNDED


def test_a_constraint_that_nothing_meets():
    result = xo.minimize(distance, [1, 1], constraints={"type": "eq", "fun": lambda x: x @ x + 1})
    assert result.status == xo.Status.INFEASIBLE


def test_ctol_sets_the_violation():
    call = {"constraints": {"type": "ineq", "fun": in_disc, "args": (1,)}}
    loose, tight = (xo.minimize(distance, [3, 0], ctol=ctol, **call) for ctol in (1e-2, 1e-11))
    assert loose.success and tight.success
    assert tight.violation <= 1e-11 < 1e-6 < loose.violation <= 1e-2


@both_routes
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
    ],
)
def test_malformed_constraints_name_their_cause(change, message):
    with pytest.raises((ValueError, TypeError), match=message):
        xo.minimize(distance, [0, 0], **change)
