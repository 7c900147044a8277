"""The properties of the methods in LeNir's thesis, and its test problems."""

import numpy as np
import pytest
from libraries import iterates, quadratic, to_host
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim import methods

pytestmark = pytest.mark.on_arrays  # each method would wait to be compiled, for a few steps

FUN, A, X0 = quadratic(8, 10)
EXACT = xo.searches.Wolfe(curvature=1e-10, second_point=True)
CHAROS = xo.problems.charos(6)


def linear_cg(A, x, steps, M=None):
    M = np.eye(len(x)) if M is None else M
    points, g = [], A @ x
    d = -M @ g
    for _ in range(steps):
        x, old = x - g @ d / (d @ A @ d) * d, g
        g = A @ x
        d = -M @ g + g @ M @ g / (old @ M @ old) * d
        points.append(x)
    return np.array(points)


def bfgs_update(H, s, y):
    """(2.35)."""
    E = np.eye(len(s)) - np.outer(s, y) / (s @ y)
    return E @ H @ E.T + np.outer(s, s) / (s @ y)


def pairs_of(points, problem=CHAROS):
    points = np.r_[[problem.x0], points]
    return np.diff(points, axis=0), np.diff(problem.fun(points)[1], axis=0)


def assert_parallel(a, b):
    assert_allclose(a / np.linalg.norm(a), b / np.linalg.norm(b), atol=1e-10)


@pytest.mark.parametrize(
    "method",
    [
        *[methods.CG(rule=rule) for rule in ("fr", "pr", "hs")],
        methods.Beale(),
        methods.MQN(search=EXACT),
        *[methods.VSQN(m=m, search=EXACT) for m in (1, 3)],
        *[methods.CGQN(m=8, period=period, search=EXACT) for period in (1, 2, 3, None)],
        *[
            methods.Broyden(beta=b, scaling=s, search=EXACT)
            for b in (0, 0.5, 1)
            for s in ("first", "always", "never")
        ],
        methods.BFGS(search=EXACT),
        methods.LBFGS(m=2, search=EXACT),
    ],
    ids=repr,
)
def test_buckleys_theorem_and_its_kin_give_the_cg_iterates(method):
    scale = {"x_scale": 1.0} if isinstance(method, methods.BFGS | methods.LBFGS) else {}
    assert_allclose(iterates(FUN, X0, method, 8, **scale)[0], linear_cg(A, X0, 8), atol=1e-10)


@pytest.mark.parametrize(
    "method", [methods.VSQN(m=3, search=EXACT), methods.CGQN(m=10, period=2, search=EXACT)]
)
def test_buckleys_theorem_holds_for_half_of_a_harder_run(method):
    fun, matrix, x0 = quadratic(20, 100)
    assert_allclose(iterates(fun, x0, method, 10)[0], linear_cg(matrix, x0, 10), atol=1e-9)


@pytest.mark.parametrize("kind", [methods.CG, methods.Beale])
@pytest.mark.parametrize("form", ["diagonal", "matrix", "function"])
def test_a_preconditioner_gives_the_pcg_iterates(kind, form):
    M = np.diag(np.arange(1.0, 9)) if form == "diagonal" else quadratic(8, 3, seed=2)[1]
    given = {"diagonal": np.diag(M), "matrix": M, "function": lambda v: v @ M}[form]
    assert_allclose(
        iterates(FUN, X0, kind(preconditioner=given), 8)[0], linear_cg(A, X0, 8, M), atol=1e-9
    )


@pytest.mark.parametrize("form", ["matrix", "function"])
@pytest.mark.sweep(every=3)
def test_a_preconditioner_per_problem(lib, form):
    weights = np.array([[1.0, 50], [30, 1]])
    given = lib.array(np.eye(2) / weights[:, None]) if form == "matrix" else lambda v, w: v / w
    result = xo.minimize(
        lambda x, w: (lib.xp.sum(w * x * x, axis=-1), 2 * w * x),
        lib.array([1, 1]),
        jac=True,
        batch_args=(lib.array(weights),),
        method=methods.CG(preconditioner=given),
        gtol=lib.tol,
    )
    assert list(to_host(result.nit)) == [1, 1]


@pytest.mark.parametrize("restart", ["periodic", "powell"])
def test_a_restart_is_a_step_of_steepest_descent(restart):
    points, _ = iterates(CHAROS.fun, CHAROS.x0, methods.CG(restart=restart), 14)
    g = CHAROS.fun(np.r_[[CHAROS.x0], points])[1]
    restarts = 0
    for i in range(1, 14):
        due = i % 6 == 0 if restart == "periodic" else abs(g[i] @ g[i - 1]) > 0.2 * g[i] @ g[i]
        step = points[i] - points[i - 1]
        assert (-step @ g[i] > (1 - 1e-12) * np.linalg.norm(step) * np.linalg.norm(g[i])) == due
        restarts += due
    assert restarts >= 2


@pytest.mark.parametrize("scaling", ["never", "first", "always"])
def test_the_broyden_class_holds_bfgs(scaling):
    method = methods.Broyden(beta=1, scaling=scaling, safeguarded=False)
    points, result = iterates(CHAROS.fun, CHAROS.x0, method, 5)
    H = np.eye(6)
    for i, (s, y) in enumerate(zip(*pairs_of(points), strict=True)):
        scaled = scaling == "always" or (scaling == "first" and i == 0)
        H = bfgs_update(H * (s @ y / (y @ H @ y) if scaled else 1), s, y)
    assert_allclose(result.hess_inv, H, atol=1e-13)


def test_stored_updates_are_bfgs_updates():
    """Two stored updates, then one applied and not stored: (3.13) to (3.15) against (2.35)."""

    class Unrestarted(methods.VSQN):
        def _advance(self, rows, memory, step):
            never = type(
                "Step", (type(step),), {"loses_orthogonality": lambda *_: np.array([False])}
            )
            return super()._advance(rows, memory, never(*step))

    points, _ = iterates(CHAROS.fun, CHAROS.x0, Unrestarted(m=2), 5)
    (s, y), g = pairs_of(points), CHAROS.fun(points)[1]
    first = bfgs_update(s[0] @ y[0] / (y[0] @ y[0]) * np.eye(6), s[0], y[0])
    second = bfgs_update(first, s[1], y[1])
    matrices = [first, second, bfgs_update(second, s[2], y[2]), bfgs_update(second, s[3], y[3])]
    for i, H in enumerate(matrices):
        assert_parallel(s[i + 1], -H @ g[i])


def test_lbfgs_keeps_the_latest_pairs():
    points, _ = iterates(CHAROS.fun, CHAROS.x0, methods.LBFGS(m=3), 9, x_scale=1.0)
    s, y = pairs_of(points)
    H = s[7] @ y[7] / (y[7] @ y[7]) * np.eye(6)
    for i in (5, 6, 7):
        H = bfgs_update(H, s[i], y[i])
    assert_parallel(s[8], -H @ CHAROS.fun(points[7])[1])


def test_unscaled_mqn_is_cgqn_with_one_update():
    same = {"scaled": False, "period": 1, "search": EXACT}
    mqn, cgqn = methods.MQN(**same), methods.CGQN(m=1, **same)
    assert_allclose(
        iterates(CHAROS.fun, CHAROS.x0, mqn, 8)[0],
        iterates(CHAROS.fun, CHAROS.x0, cgqn, 8)[0],
        atol=1e-7,
    )


def test_mqn_is_vsqn_with_one_update_always_forced():
    runs = [
        iterates(CHAROS.fun, CHAROS.x0, m, 20)
        for m in ("mqn", methods.VSQN(m=1, forced="always"), methods.VSQN(m=1))
    ]
    assert_allclose(runs[0][0], runs[1][0], rtol=0)
    assert runs[0][1].nfev == runs[1][1].nfev != runs[2][1].nfev


P = xo.problems
EVERY_PROBLEM = [
    P.rosenbrock(),
    P.wood(),
    P.shell_primal(),
    P.shell_dual(),
    P.hexagon(),
    P.conic(4, k=0.5),
]
EVERY_PROBLEM += [
    make(8) for make in (P.extros, P.tridia, P.nondia, P.mancin, P.charos, P.powell, P.oren)
]


@pytest.mark.parametrize("problem", EVERY_PROBLEM, ids=lambda problem: problem.name)
def test_a_problem_has_its_gradient_and_minimum(problem):
    points = problem.x0 + 0.1 * np.random.default_rng(0).normal(size=(3, len(problem.x0)))
    assert xo.check_gradient(problem.fun, points, jac=True).max() < 1e-6
    assert_allclose(
        problem.fun(problem.solution)[0],
        problem.minimum,
        atol=1e-4 if problem.constraints else 1e-20,
    )


def test_the_problems_run_on_every_back_end(lib):
    for problem in EVERY_PROBLEM:
        points = np.array([problem.x0, 0.9 * problem.x0 + 0.1 * problem.solution])
        for found, expected in zip(
            problem.fun(lib.array(points)), problem.fun(points), strict=True
        ):
            assert found.dtype == lib.dtype
            assert_allclose(to_host(found), expected, rtol=lib.tol, atol=lib.tol)


def test_the_thesiss_starting_values():
    expected = [
        24.2,
        24.2,
        190,
        435,
        7676,
        11716,
        126435.946,
        255.2,
        610.4,
        1425,
        1900,
        1625625,
        8122500,
    ]
    assert_allclose([problem.fun(problem.x0)[0] for problem in P.lenir_set()], expected, rtol=1e-8)
