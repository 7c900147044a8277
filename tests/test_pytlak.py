"""The properties of the methods in Pytlak's paper."""

import numpy as np
import pytest
from libraries import evaluations_to, iterates, quadratic
from numpy.testing import assert_allclose
from test_lenir import CHAROS, EXACT, bfgs_update, linear_cg, pairs_of

import xpoptim as xo
from xpoptim import methods, problems

pytestmark = pytest.mark.on_arrays  # each method would wait to be compiled, for a few steps

FUN, A, X0 = quadratic(8, 10)
SEVEN = [problems.extros(10), problems.tridia(20), problems.nondia(20), problems.mancin(20)]
SEVEN += [problems.charos(25), problems.powell(60), problems.oren(50)]


def charos_path(method, steps=8):
    return iterates(CHAROS.fun, CHAROS.x0, method, steps)[0]


@pytest.mark.parametrize(
    "method", [methods.PowellScaling(floor="none"), methods.LaleeNocedal(limits=None)]
)
def test_the_factored_updates_are_bfgs(method):
    points, result = iterates(CHAROS.fun, CHAROS.x0, method, 7)
    s, y = pairs_of(points)
    H = s[0] @ y[0] / (y[0] @ y[0]) * np.eye(6)
    for pair in zip(s, y, strict=True):
        H = bfgs_update(H, *pair)
    assert_allclose(result.hess_inv, H, atol=1e-12)


def test_the_factor_stays_exactly_triangular():
    class Exposed(methods.LaleeNocedal):
        def _inverse_hessian(self, rows, memory):
            return memory.factor

    factor = iterates(CHAROS.fun, CHAROS.x0, Exposed(), 5)[1].hess_inv
    assert not np.triu(factor, 1).any() and np.tril(factor, -1).any()


@pytest.mark.parametrize("rule", ["fr", "pr"])
def test_shortest_residuals_are_cg_on_any_function(rule):
    points = charos_path(methods.ShortestResiduals(rule=rule, restart=False, search=EXACT))
    (s, _), g = pairs_of(points), CHAROS.fun(np.r_[[CHAROS.x0], points])[1]
    d = -g[0]
    for i in range(1, 8):
        d = (
            -g[i]
            + abs(g[i] @ (g[i] if rule == "fr" else g[i] - g[i - 1])) / (g[i - 1] @ g[i - 1]) * d
        )
        assert_allclose(s[i] / np.linalg.norm(s[i]), d / np.linalg.norm(d), atol=1e-7)


@pytest.mark.parametrize(
    "method",
    [
        methods.PSRCS(m=3, period=20, limits=None, search=EXACT),
        methods.PSRCS(m=3, period=20, limits=None, rule="fr", search=EXACT),
        *[kind(m=m, search=EXACT) for kind in (methods.RHPCG, methods.LRHR) for m in (2, 3, 100)],
    ],
    ids=repr,
)
def test_termination_on_a_quadratic(method):
    assert_allclose(iterates(FUN, X0, method, 8)[0], linear_cg(A, X0, 8), atol=1e-10)


@pytest.mark.parametrize(
    "method",
    [
        methods.PSRCS(m=7, period=20, limits=(1, 1), search=EXACT),
        methods.PSRCS(m=2, period=5, limits=None, search=EXACT),
        methods.RHPCG(m=2, basis="gradients", search=EXACT),
    ],
    ids=repr,
)
def test_where_termination_is_lost(method):
    assert np.abs(iterates(FUN, X0, method, 8)[1].x).max() > 1e-6


def test_powells_scaling_keeps_termination():
    assert np.abs(iterates(FUN, X0, methods.PowellScaling(search=EXACT), 8)[1].x).max() < 1e-10


def test_the_reduced_hessian_without_discarding_is_bfgs():
    problem = problems.charos(25)
    points = iterates(
        problem.fun, problem.x0, methods.LRHR(m=100, rescale=False, threshold=1e-12), 15
    )[0]
    (s, y), g = pairs_of(points, problem), problem.fun(np.r_[[problem.x0], points])[1]
    H = 0.3 / np.abs(g[0]).max() * np.eye(25)  # the first trial moves x by 0.3 of its size
    for i in range(15):
        d = -H @ g[i]
        assert_allclose(s[i] / np.linalg.norm(s[i]), d / np.linalg.norm(d), atol=1e-9)
        H = bfgs_update(H, s[i], y[i])


def test_the_last_direction_stays_in_the_orthonormal_basis():
    checked = []

    class Checked(methods.RHPCG):
        def _heading(self, rows, basis, point, step):
            if step is not None:
                Z, d = basis.vectors[0], step.s[0]
                assert_allclose(Z.T @ (Z @ d), d, atol=1e-12 * np.linalg.norm(d))
                assert_allclose(Z @ Z.T, np.diag(np.any(Z, axis=1)), atol=1e-13)
                checked.append(None)
            return super()._heading(rows, basis, point, step)

    charos_path(Checked(m=3), 15)
    assert len(checked) == 15


def test_with_exact_searches_the_cg_term_vanishes():
    assert_allclose(
        charos_path(methods.RHPCG(m=3, search=EXACT)),
        charos_path(methods.LRHR(m=3, search=EXACT)),
        atol=1e-7,
    )


@pytest.mark.parametrize("kind", [methods.ShortestResiduals, methods.PSRCS, methods.RHPCG])
@pytest.mark.sweep(every=3)
def test_the_papers_conditions_converge(kind):
    result = xo.minimize(
        CHAROS.fun, CHAROS.x0, jac=True, method=kind(paper_conditions=True), gtol=1e-6
    )
    assert result.status == xo.Status.CONVERGED
    assert_allclose(result.x, 1, atol=1e-4)


@pytest.mark.parametrize(("name", "reference"), [("psrcs", 507), ("rhpcg", 356)])
def test_evaluations_on_lenirs_problems(name, reference):
    assert sum(evaluations_to(problem, name)[1] for problem in SEVEN) <= 1.15 * reference
