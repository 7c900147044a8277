"""The stacked quadratic programs, and SQP in batches, compiled and on every back end."""

import dask
import dask.array as da
import numpy as np
import pytest
import scipy.optimize
from libraries import to_host
from numpy.testing import assert_allclose, assert_array_equal

import xpoptim as xo
from xpoptim._arrays import choose_backend, quadratic
from xpoptim.methods import _sqp


@pytest.mark.parametrize(("rows", "n"), [(1, 1), (3, 6), (12, 4), (40, 15)])
@pytest.mark.parametrize("price", [0.3, 1e3])
def test_quadratic_programs_meet_their_optimality_conditions(rows, n, price):
    """Among them are equalities, repeated and empty rows, and rows that conflict."""
    rng, k = np.random.default_rng(rows), 200
    normals, lower = rng.normal(size=(k, rows, n)), rng.normal(-0.7, 1, (k, rows))
    upper = lower + rng.choice([0, 1, np.inf, np.inf, np.inf, np.inf], (k, rows))
    normals[::3, -1], normals[::7, 0] = -2 * normals[::3, 0], 0
    lower[::6, -1], upper[::6, -1] = -2 * upper[::6, 0], -2 * lower[::6, 0]
    gradient, prices = rng.normal(size=(k, n)), np.full((k, rows), price)
    program = quadratic.QuadraticProgram(gradient, normals, lower, upper, prices, 0 * prices)
    with np.errstate(all="ignore"):
        u, force, _, _ = quadratic.solve(choose_backend({"x": gradient}), program)
    values, tolerance = np.einsum("kij,kj->ki", normals, u), 1e-9 * max(price, 1)
    assert_allclose(u + gradient, np.einsum("ki,kij->kj", force, normals), atol=tolerance)
    assert np.all(np.abs(force) <= price * (1 + 1e-12))
    assert_allclose(force[values < lower - tolerance], price)
    assert_allclose(force[values > upper + tolerance], -price)
    assert np.all((values <= lower + tolerance)[force > tolerance])
    assert np.all((values >= upper - tolerance)[force < -tolerance])


def portfolios(count, seed=0):
    rng = np.random.default_rng(seed)
    mean, root = rng.uniform(0.02, 0.1, (count, 4)), 0.1 * rng.normal(size=(count, 4, 4))
    root += 0.2 * np.eye(4)
    return mean, root, 1.2 * risk(np.full(4, 0.25), root)


def risk(x, root):
    moves = (root @ x[..., None])[..., 0]
    return dot(moves, moves)


def dot(a, b):
    return (a[..., None, :] @ b[..., None])[..., 0, 0]


def loss(x, mean, *_):
    return -dot(mean, x)


CALL = {
    "bounds": [(0, 1)] * 4,
    "constraints": [
        scipy.optimize.LinearConstraint(np.ones(4), 1, 1),
        {"type": "ineq", "fun": lambda x, mean, root, limit: limit - risk(x, root)},
    ],
}
START = np.full(4, 0.25)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.sweep(every=2)
def test_a_batch_agrees_with_slsqp_beside_a_nan_and_a_conflict(jit):
    mean, root, limit = data = portfolios(30)
    mean[3, 0], root[4, 1, 1], limit[5] = np.nan, np.nan, 1e-9
    result = xo.minimize(loss, START, batch_args=data, jit=jit, **CALL)
    assert result.compiled == jit and result.success.sum() == 27
    assert list(result.status[3:6]) == [xo.Status.NONFINITE] * 2 + [xo.Status.INFEASIBLE]
    for i in np.flatnonzero(result.success):
        own = [array[i] for array in data]
        sides = [CALL["constraints"][0], CALL["constraints"][1] | {"args": own}]
        peer = scipy.optimize.minimize(
            loss, START, tuple(own), "SLSQP", bounds=CALL["bounds"], constraints=sides, tol=1e-13
        )
        assert_allclose(result.x[i], peer.x, atol=1e-4)
        normals = np.stack([np.ones(4), -2 * root[i].T @ root[i] @ result.x[i]])
        free = result.active_mask[i] == 0
        assert_allclose((result.multipliers[i] @ normals)[free], -mean[i, free], atol=1e-6)
    assert np.all(result.violation[result.success] <= 1e-7)
    assert np.all(result.optimality[result.success] <= 1e-6)


def test_compiled_bits_do_not_depend_on_the_neighbours():
    data, order = portfolios(50), np.random.default_rng(0).permutation(50)
    first = xo.minimize(loss, START, batch_args=data, jit=True, threads=1, **CALL)
    second = xo.minimize(loss, START, batch_args=[a[order] for a in data], jit=True, tile=7, **CALL)
    for name in ("x", "multipliers", "nfev", "status"):
        assert_array_equal(second[name], first[name][order])


@pytest.mark.sweep(every=4)
def test_on_every_back_end(lib):
    data = portfolios(3)
    expected = xo.minimize(loss, START, batch_args=data, **CALL)
    result = xo.minimize(loss, lib.array(START), batch_args=[lib.array(a) for a in data], **CALL)
    lib.assert_solved(result, expected.x)
    assert_allclose(to_host(result.multipliers), expected.multipliers, atol=10 * lib.tol)


def test_under_dask():
    data = portfolios(6)
    lazy = xo.dask.minimize(loss, START, batch_args=[da.from_array(a, 3) for a in data], **CALL)
    (result,) = dask.compute(lazy, scheduler="sync")
    expected = xo.minimize(loss, START, batch_args=data, method="SLSQP", **CALL)
    assert_allclose(result.x, expected.x, atol=1e-6)
    assert_allclose(result.multipliers, expected.multipliers, atol=1e-6)


def test_a_constraint_that_mixes_rows_is_not_compiled():
    side = {"type": "ineq", "fun": lambda x: 9 - x[:, 0] - x.max()}
    with pytest.raises(xo.CompileError):
        xo.minimize(lambda x: dot(x, x), np.eye(4)[:, :2] + 1, constraints=side, jit=True)


def test_the_correction_keeps_whole_steps_along_a_curved_constraint():
    """Powell's example of the Maratos effect, in which every whole step raises the merit."""
    circle = {"type": "eq", "fun": lambda x: x @ x - 1, "jac": lambda x: 2 * x}

    def fun(x):
        return 10 * (x @ x - 1) - x[0], 20 * x - [1, 0]

    result = xo.minimize(fun, [np.cos(0.8), np.sin(0.8)], jac=True, constraints=circle)
    assert result.success and result.nit <= 15  # over 50 without it
    assert_allclose([*result.x, *result.multipliers], [1, 0, 9.5], atol=1e-7)


@pytest.mark.slow
def test_gtol_is_a_test_of_the_lagrangians_gradient():
    problem = xo.problems.shell_primal()
    call = {"jac": True, "constraints": problem.constraints}
    rough, fine = (xo.minimize(problem.fun, problem.x0, gtol=g, **call) for g in (1e-1, 1e-9))
    assert rough.status == fine.status == xo.Status.CONVERGED and rough.nfev < fine.nfev
    rest = fine.jac - fine.multipliers @ problem.constraints[0]["jac"](fine.x)
    assert np.abs(rest).max() <= 1e-9 and rough.violation <= 1e-7


def test_a_warm_start():
    problem = xo.problems.shell_dual()
    call = {"jac": True, "constraints": problem.constraints}
    first = xo.minimize(problem.fun, problem.x0, **call)
    warm, cold = (
        xo.minimize(problem.fun, 1.001 * first.x, method=xo.methods.SQP(hess_inv0=given), **call)
        for given in (first.hess_inv, None)
    )
    assert warm.success and warm.nit < cold.nit


def test_a_wrong_gradient_is_no_success():
    def fun(x):
        return np.sum((x - [1, 2, 4]) ** 2), 2 * (x - [1, 3, 4])

    plane = scipy.optimize.LinearConstraint([1, 1, 1], 1, 1)
    assert not xo.minimize(fun, [1, 1, 1], jac=True, constraints=plane).success


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.sweep(every=2)
def test_no_success_is_wrong_whatever_the_units(jit):
    """The point of a ball, and of a half-space, that is nearest to a point outside both."""
    rng = np.random.default_rng(0)
    units = 10.0 ** rng.integers(-8, 9, (300, 6))
    target = np.array([3.0, 4, -1])

    def fun(x, units):
        return units[..., 3] * np.sum((x / units[..., :3] - target) ** 2, axis=-1)

    def sides(x, units):
        z = x / units[..., :3]
        return units[..., 4:] * np.stack([1 - np.sum(z * z, axis=-1), z[..., 2]], axis=-1)

    x0 = units[:, :3] * rng.uniform(0.2, 2, (300, 3)) * rng.choice([-1, 1], (300, 3))
    result = xo.minimize(
        fun, x0, batch_args=(units,), constraints={"type": "ineq", "fun": sides}, jit=jit
    )
    assert result.success.mean() >= 0.99
    assert np.abs(result.x / units[:, :3] - [0.6, 0.8, 0])[result.success].max() < 1e-5


@pytest.mark.parametrize("nudge", [0, 1e-17, 1e-12])
@pytest.mark.parametrize(
    ("start", "least", "answer"), [([2, 0], 10, [2, 0]), ([0, 0], 30, [30000 / 10001, -30 / 10001])]
)
def test_starts_at_the_answer_or_where_the_objective_is_level(start, least, answer, nudge):
    side = scipy.optimize.LinearConstraint([10, -1], least)
    result = xo.minimize(
        lambda x: (x @ (x * [0.01, 1]) - 100, x * [0.02, 2]),
        np.add(start, nudge),
        jac=True,
        bounds=xo.Bounds([start[0] or -9, -9]),
        constraints=side,
    )
    assert result.success and result.nfev < 30
    assert_allclose(result.x, answer, atol=1e-7)


@pytest.mark.parametrize("jit", [False, True])
@pytest.mark.sweep(every=2)
def test_entropy_is_not_held_on_the_bound_where_its_formula_switches(jit):
    def entropy(x, mean):
        return np.sum(np.where(x > 0, x * np.log(np.where(x > 0, x, 1)), 0), axis=-1)

    faces, means = np.arange(1.0, 5), np.array([1.2, 1.4, 3.7])
    sides = [
        {"type": "eq", "fun": lambda x, mean: np.sum(x, axis=-1) - 1},
        {"type": "eq", "fun": lambda x, mean: x @ faces - mean},
    ]
    options = {"batch_args": (means,), "constraints": sides, "bounds": [(0, 1)] * 4, "jit": jit}
    result = xo.minimize(entropy, [0.25] * 4, **options)
    assert result.success.all() and np.all(result.x > 0)
    assert_allclose(np.diff(np.log(result.x), 2), 0, atol=1e-3)  # Gibbs's distribution


@pytest.mark.parametrize(
    ("curvature", "size"), [(3.0, 1), (0.7, 0.7), (0.25, 0.5), (0.05, 0.5), (-2.0, 1)]
)
def test_the_update_is_powells_damped_one_of_a_shrunken_model(curvature, size):
    rng = np.random.default_rng(0)
    root, s, across = np.eye(4) + 0.3 * rng.normal(size=(4, 4)), *rng.normal(size=(2, 4))
    b = root.T @ root
    y = curvature * b @ s + across - s * (s @ across) / (s @ s)
    b = size * b
    theta = 1 if s @ y >= 0.2 * s @ b @ s else 0.8 * (s @ b @ s) / (s @ b @ s - s @ y)
    r = theta * y + (1 - theta) * b @ s
    expected = b - np.outer(b @ s, b @ s) / (s @ b @ s) + np.outer(r, r) / (s @ r)
    model = _sqp._Model(root[None], np.linalg.inv(root)[None], np.array([True]))
    with np.errstate(all="ignore"):
        new = _sqp._updated(choose_backend({"s": s}), model, s[None], y[None])
    assert_allclose(new.root[0].T @ new.root[0], expected, atol=1e-12)
    assert_allclose(new.inverse[0] @ new.root[0], np.eye(4), atol=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_any_guess_of_the_active_rows_leads_to_the_same_solution(seed):
    rng, (k, rows, n) = np.random.default_rng(seed), (40, 26, 20)
    normals, lower = rng.normal(size=(k, rows, n)), rng.normal(size=(k, rows))
    normals[:5, 1] = normals[:5, 0]
    upper, prices = lower + rng.choice([0, 1, np.inf], (k, rows)), rng.choice([2, 1e3], (k, rows))
    program = quadratic.QuadraticProgram(
        rng.normal(size=(k, n)), normals, lower, upper, prices, 0 * prices
    )
    xp = choose_backend({"x": lower})
    with np.errstate(all="ignore"):
        cold = quadratic.solve(xp, program)
        guess = np.where(rng.random((k, rows)) < 0.1 * seed, 1.0 * (cold.sides == 0), cold.sides)
        assert_allclose(quadratic.solve(xp, program._replace(guess=guess)).u, cold.u, atol=1e-8)


def test_differences_of_one_wide_problem_take_few_calls():
    sizes = []

    def on_the_sphere(x):
        sizes.append(len(x))
        return np.sum(x * x, axis=-1) - 1

    result = xo.minimize(
        lambda x, c: np.sum(c * x, axis=-1),
        np.full(100, -0.1),
        batch_args=(np.linspace(1, 2, 100)[None],),
        constraints={"type": "eq", "fun": on_the_sphere},
        method="sqp",
        jit=False,
    )
    assert result.success.all() and max(sizes) >= 100
