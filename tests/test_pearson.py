"""The properties of Pearson's methods, with exact searches."""

import numpy as np
import pytest
import scipy.optimize
from libraries import bowl, iterates, quadratic, to_host
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim import methods

pytestmark = pytest.mark.on_arrays  # each method would wait to be compiled, for a few steps

N = 10
FUN, A, X0 = quadratic(N, 100)
R = quadratic(N, 5, seed=1)[1]
EXACT = xo.searches.Wolfe(curvature=1e-13, second_point=True)
UPDATES = [methods.McCormick, methods.Pearson, methods.DFP]
ALL = [methods.ProjectedGradient, *UPDATES, methods.ProjectedNewton]


def closed_form(first, second, S, Y):
    """Equation (6), with each generalised inverse taken in the metric A^-1 or R."""
    inverses = {"A": np.linalg.solve(S.T @ Y, S.T), "R": np.linalg.solve(Y.T @ R @ Y, Y.T @ R)}
    return S @ inverses[first] + R @ (np.eye(N) - Y @ inverses[second])


def fifth_form():
    """The form for which the paper finds no recursion: its iterates."""
    points, H = [X0], R
    for _ in range(N):
        g = A @ points[-1]
        d = H.T @ g
        points.append(points[-1] - g @ d / (d @ A @ d) * d)
        S = np.diff(points, axis=0).T
        H = closed_form("R", "A", S, A @ S)
    return np.array(points[1:])


@pytest.mark.parametrize("safeguarded", [True, False])
@pytest.mark.parametrize("kind", ALL)
def test_all_take_the_same_n_steps_to_the_minimum(kind, safeguarded):
    points, result = iterates(FUN, X0, kind(hess_inv0=R, search=EXACT, safeguarded=safeguarded), N)
    assert_allclose(points, fifth_form(), atol=1e-11)
    assert np.linalg.norm(result.jac) < 1e-12 * np.linalg.norm(A @ X0)
    if kind is not methods.ProjectedGradient:
        assert_allclose(result.hess_inv @ A, np.eye(N), atol=1e-10)


def test_the_fifth_form_ends_at_the_inverse_too():
    """It has no recursion, so it is formed from the steps that DFP takes, which are its own."""
    S = np.diff(
        np.r_[[X0], iterates(FUN, X0, methods.DFP(hess_inv0=R, search=EXACT), N)[0]], axis=0
    ).T
    assert_allclose(closed_form("R", "A", S, A @ S) @ A, np.eye(N), atol=1e-10)


def test_the_projection_vanishes_after_n_steps():
    class Unreset(methods.ProjectedGradient):
        def _period(self, n):
            return None

        def _inverse_hessian(self, rows, memory):
            return memory.matrix

    method = Unreset(hess_inv0=R, search=EXACT, safeguarded=False)
    assert np.abs(iterates(FUN, X0, method, N)[1].hess_inv).max() < 1e-12


@pytest.mark.parametrize(("kind", "metrics"), list(zip(UPDATES, ["AA", "RR", "AR"], strict=True)))
@pytest.mark.parametrize("steps", [1, 2, 5, 9])
def test_the_recursions_match_the_closed_forms(kind, metrics, steps):
    points, result = iterates(FUN, X0, kind(hess_inv0=R, search=EXACT), steps)
    S = np.diff(np.r_[[X0], points], axis=0).T
    assert_allclose(result.hess_inv, closed_form(*metrics, S, A @ S), atol=1e-12)


@pytest.mark.parametrize("kind", UPDATES)
@pytest.mark.parametrize("options", [{}, {"reset": True}, {"safeguarded": False}])
def test_the_determinant_recursions(kind, options):
    wood = xo.problems.wood()
    for steps in (1, 4, 7):
        result = iterates(wood.fun, wood.x0, kind(keep_det=True, **options), steps)[1]
        assert_allclose(result.hess_inv_logdet, np.linalg.slogdet(result.hess_inv)[1], atol=1e-8)


@pytest.mark.parametrize(
    ("form", "kind"),
    [
        ("projected-gradient", methods.ProjectedGradient),
        ("mccormick", methods.McCormick),
        ("pearson", methods.Pearson),
        ("dfp", methods.DFP),
        ("reduced", methods.DFP),
    ],
)
def test_known_rows_save_their_steps(form, kind):
    x, H = methods.start_from_known_rows(A[:4], X0, A @ X0, form=form)
    result = iterates(FUN, x, kind(hess_inv0=H, search=EXACT), N - 4)[1]
    assert np.abs(result.x).max() < 1e-11
    reaches_inverse = form in ("mccormick", "pearson", "dfp")
    assert np.allclose(result.hess_inv @ A, np.eye(N), atol=1e-9) == reaches_inverse


@pytest.mark.parametrize("problem", [xo.problems.rosenbrock(), xo.problems.wood()])
def test_the_updates_agree_on_any_function(problem):
    paths = [
        iterates(problem.fun, problem.x0, kind(search=EXACT, safeguarded=False), 8)[0]
        for kind in UPDATES
    ]
    assert_allclose(paths[0], paths[2], atol=1e-6)
    assert_allclose(paths[1], paths[2], atol=1e-6)


DENSE = [name for name, method in xo.METHODS.items() if hasattr(method, "hess_inv0")]


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.sweep(every=4)
def test_a_matrix_per_problem_gives_a_warm_start(name):
    factors = np.array([1.0, 1e3, np.nan])
    method = type(xo.METHODS[name])(
        hess_inv0=np.linalg.inv(A) / factors[:, None, None], keep_hess_inv=True
    )

    def fun(x, factor):
        value, gradient = FUN(x)
        return factor * value, factor[:, None] * gradient

    result = xo.minimize(fun, X0, jac=True, batch_args=([1, 1e3, 1],), method=method, gtol=1e-6)
    assert result.success.all()
    assert list(result.nit[:2]) == [1, 1]
    assert result.hess_inv.shape == (3, N, N)


@pytest.mark.parametrize("name", DENSE)
@pytest.mark.parametrize("gtol", [None, 1e-7])
@pytest.mark.sweep(every=3)
def test_a_singular_matrix_keeps_x_on_a_plane(name, gtol):
    rows = np.array([[1.0, 1, 1, 1], [1, -1, 0, 2], [2, 0, 1, 3]])  # the third is redundant
    b = np.array([[1.0, 2, 3], [0, -1, -1], [1, 1, 0]])  # the last is inconsistent
    x0, H = methods.start_on_plane(rows, b, np.zeros(4))
    result = xo.minimize(
        bowl, x0, (1.0,), jac=True, method=type(xo.METHODS[name])(hess_inv0=H), gtol=gtol
    )
    assert list(result.success) == [True, True, False]
    assert_allclose(result.x[:2] @ rows.T, b[:2], atol=1e-12)
    assert_allclose(result.jac[:2] @ H, 0, atol=1e-6)


def test_the_starts_run_on_every_back_end(lib):
    x0, H = methods.start_on_plane(lib.array([[1, 1]]), lib.array([[3], [1]]), lib.array([0, 0]))
    result = xo.minimize(bowl, x0, (0.0,), jac=True, method=methods.BFGS(hess_inv0=H))
    lib.assert_solved(result, [[1.5, 1.5], [0.5, 0.5]])
    x, _ = methods.start_from_known_rows(lib.array(A[:4]), lib.array(X0), lib.array(A @ X0))
    assert_allclose((A @ to_host(x))[:4], 0, atol=lib.tol)


@pytest.mark.parametrize("safeguarded", [True, False])
@pytest.mark.parametrize("gtol", [None, 1e-8])
def test_newton_leaves_a_saddle(safeguarded, gtol):
    wood, saddle = xo.problems.wood(), [-0.967974, 0.947139, -0.969516, 0.951248]
    saddle = scipy.optimize.fsolve(lambda x: wood.fun(x)[1], saddle, xtol=1e-12)
    result = xo.minimize(
        wood.fun, saddle, jac=True, method=methods.Newton(safeguarded=safeguarded), gtol=gtol
    )
    assert result.success
    assert_allclose(result.x, 1, atol=1e-6)


def test_newton_with_hess_takes_one_step_on_a_quadratic(lib):
    matrix = lib.array(A)

    def fun(x):
        return lib.xp.sum(x * (x @ matrix), axis=-1) / 2, x @ matrix

    def hess(x):
        return lib.xp.broadcast_to(matrix, (x.shape[0], N, N))

    result = xo.minimize(
        fun, lib.array([X0, 2 * X0]), jac=True, hess=hess, method="newton", gtol=lib.tol
    )
    assert list(to_host(result.nfev)) == [2, 2]
    lib.assert_solved(result, 0)
