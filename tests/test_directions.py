"""Every method and option against its reference, where no term of its formula vanishes.

The function is not quadratic, and the searches are not exact.
"""

from functools import partial
from itertools import product

import numpy as np
import pytest
import references as ref
from numpy.linalg import norm
from numpy.testing import assert_allclose

import xpoptim as xo
from xpoptim import methods

pytestmark = pytest.mark.on_arrays  # each method would wait to be compiled, for a few steps

N = 7
_rng = np.random.default_rng(3)
_axes = np.linalg.qr(_rng.normal(size=(N, N)))[0]
A = (_axes * np.geomspace(1, 60, N)) @ _axes.T
X0, WEIGHTS = _rng.uniform(0.5, 1.5, N), _rng.uniform(0.5, 2, N)
FAIR = xo.searches.Wolfe(curvature=0.15)
LOOSE = xo.searches.Wolfe(curvature=0.7)


def fun(x):
    return x @ A @ x / 2 + np.sum(np.cosh(2 * x)), A @ x + 2 * np.sinh(2 * x)


def moves_of(solve, fun, x0, steps):
    points = [x0]
    solve(gtol=0, maxiter=steps, x_scale=1.0, callback=points.append)
    values, gradients = zip(*map(fun, points), strict=True)
    x, g = np.reshape(points, (len(points), -1)), np.reshape(gradients, (len(points), -1))
    assert len(points) == steps + 1
    return [
        ref.Move(
            x[i + 1] - x[i], g[i + 1] - g[i], g[i + 1], g[i], x[i + 1], values[i + 1] - values[i]
        )
        for i in range(steps)
    ]


def assert_follows(moves, directions, least):
    pairs = list(zip(moves[1:], directions, strict=False))
    assert len(pairs) >= least
    assert max(abs(move.s @ move.g / (move.s @ move.old)) for move in moves) > 1e-3, (
        "exact searches"
    )
    for k, (move, d) in enumerate(pairs):
        assert_allclose(
            move.s / norm(move.s), d / norm(d), atol=1e-6, err_msg=f"after step {k + 1}"
        )


def cases(kind, reference, fixed=None, **choices):
    """Every combination. The library and the reference name their options alike."""
    for values in product(*choices.values()):
        options = dict(zip(choices, values, strict=True))
        label = "-".join(
            [kind.__name__, *(f"{k}={v}" for k, v in options.items() if np.ndim(v) == 0)]
        )
        yield pytest.param(
            partial(kind, **options), partial(reference, **options, **(fixed or {})), id=label
        )


BOTH, RULES = [False, True], ["fr", "pr"]
PEARSONS = {
    "dfp": methods.DFP,
    "mccormick": methods.McCormick,
    "pearson": methods.Pearson,
    "projected-gradient": methods.ProjectedGradient,
    "projected-newton": methods.ProjectedNewton,
}
CASES = [
    *cases(methods.BFGS, ref.self_scaling_bfgs),
    *cases(methods.LBFGS, ref.lbfgs, m=[1, 3]),
    *cases(
        methods.CG, ref.cg, rule=[*RULES, "hs"], restart=["periodic", "powell", "both", "never"]
    ),
    *cases(
        methods.CG,
        ref.cg,
        rule=[*RULES, "hs"],
        restart=["both"],
        period=[3],
        preconditioner=[WEIGHTS],
    ),
    *cases(
        methods.CG,
        ref.cg,
        rule=["perry", "memoryless"],
        restart=["powell", "never"],
        preconditioner=[np.ones(N), WEIGHTS],
    ),
    *cases(methods.Beale, ref.beale, preconditioner=[None, WEIGHTS]),
    *cases(
        methods.VSQN,
        ref.vsqn,
        m=[1, 3],
        scaled=BOTH,
        period=[None, 4],
        restart=["powell", "buckley"],
    ),
    *cases(methods.MQN, ref.vsqn, {"m": 1}),
    *cases(methods.CGQN, ref.cgqn, m=[1, 2], scaled=BOTH, period=[None, 2]),
    *(
        case
        for name, kind in PEARSONS.items()
        for case in cases(kind, ref.variable_metric, {"name": name}, reset=BOTH, safeguarded=BOTH)
    ),
    *cases(
        methods.Broyden,
        ref.variable_metric,
        {"name": "broyden"},
        beta=[0, 0.5, 1],
        scaling=["first", "always", "never"],
        safeguarded=[False],
    ),
    *cases(methods.Broyden, ref.variable_metric, {"name": "broyden"}, beta=[2], reset=[True]),
    *cases(methods.ShortestResiduals, ref.shortest_residuals, rule=RULES, restart=BOTH),
    *cases(methods.PowellScaling, ref.powell_scaling, floor=["smallest", "largest", "none"]),
    *cases(methods.LaleeNocedal, ref.column_scaling, limits=[None, (0.1, 10), (0.8, 1.2)]),
    *cases(
        methods.PSRCS,
        ref.column_scaling,
        limits=[None, (0.8, 1.2)],
        m=[2, 3],
        period=[6],
        rule=RULES,
    ),
    *cases(
        methods.LRHR,
        ref.reduced_hessian,
        m=[2, 4],
        rescale=BOTH,
        basis=["directions", "gradients"],
        threshold=[1e-4, 0.8],
    ),
    *cases(methods.RHPCG, ref.reduced_hessian, m=[2, 4], rescale=BOTH, rule=RULES),
]


@pytest.mark.parametrize("search", [FAIR, LOOSE], ids=["fair", "loose"])
@pytest.mark.parametrize(("make", "reference"), CASES)
@pytest.mark.sweep(every=3)
def test_directions(make, reference, search):
    solve = partial(xo.minimize, fun, X0, jac=True, method=make(search=search))
    moves = moves_of(solve, fun, X0, 11)
    assert_follows(moves, reference(moves), 10)


@pytest.mark.parametrize("safeguarded", BOTH)
def test_newtons_directions(safeguarded):
    def hess(x):
        return A + np.diag(4 * np.cosh(2 * x))

    method = methods.Newton(safeguarded=safeguarded)
    moves = moves_of(
        partial(xo.minimize, fun, 2 * X0, jac=True, hess=hess, method=method), fun, 2 * X0, 5
    )
    assert_follows(moves, (-np.linalg.solve(hess(move.x), move.g) for move in moves), 4)


@pytest.mark.parametrize("safeguarded", BOTH)
@pytest.mark.parametrize("k", [-2, -1])
@pytest.mark.parametrize("kind", [methods.Conic, methods.ConicImperfect])
def test_conic_directions(kind, k, safeguarded):
    G, c, x0 = A[:4, :4] / 10 + np.eye(4), np.array([0.2, -0.1, 0.15, 0.1]), X0[:4]

    def conic(x):
        level, q = 1 + c @ x, 1 - k * c @ x + x @ G @ x / 2
        return q * level**k, (G @ x - k * c) * level**k + k * q * level ** (k - 1) * c

    method = kind(k=k, safeguarded=safeguarded, search=xo.searches.Wolfe(curvature=0.1))
    imperfect = kind is methods.ConicImperfect
    moves = moves_of(
        partial(xo.minimize, conic, x0, jac=True, method=method), conic, x0, 5 + imperfect
    )
    assert_follows(moves, ref.conic(moves, lambda x: c / (1 + c @ x), k, imperfect, safeguarded), 4)


@pytest.mark.parametrize("rule", ["perry", "memoryless"])
def test_the_named_rules_start_from_the_identity_itself(rule):
    def solve(x_scale, **options):
        return xo.minimize(fun, X0, jac=True, method=rule, **options)

    moves = moves_of(solve, fun, X0, 8)
    assert_follows(moves, ref.cg(moves, rule, "powell"), 7)


def test_the_diagonal_from_the_start():
    method = methods.CG(preconditioner="start", search=FAIR)
    moves = moves_of(partial(xo.minimize, fun, X0, jac=True, method=method), fun, X0, 6)
    diagonal = np.abs(X0 / fun(X0)[1])
    assert_follows(moves, ref.cg(moves, "hs", "powell", preconditioner=diagonal), 5)
    weights = np.geomspace(1, 1e6, N)
    exact = xo.minimize(
        lambda x: (weights @ x**2, 2 * weights * x), X0, jac=True, method=method, gtol=1e-6
    )
    assert (exact.nit, exact.nfev) == (1, 2)


@pytest.mark.parametrize("refit", BOTH)
@pytest.mark.sweep(every=2)
def test_modification_2_mends_a_wrong_first_estimate_of_the_level(refit):
    G, c, x0 = A[:5, :5] / 10 + np.eye(5), np.array([0.2, -0.1, 0.15, 0.1, 0.1]), X0[:5]
    calls = []

    def conic(x):
        level, q = 1 + c @ x, 1 + 2 * c @ x + x @ G @ x / 2
        return q / level**2, (G @ x + 2 * c) / level**2 - 2 * q / level**3 * c

    def spoilt(x):
        calls.append(None)
        value, gradient = conic(x)
        return value, gradient + 1e-3 * WEIGHTS[:5] * (len(calls) == 2)

    method = methods.Conic(refit=refit, safeguarded=False)
    points = [x0]
    xo.minimize(spoilt, x0, jac=True, method=method, maxiter=3, callback=points.append)
    # The third step is made of the second and of the gradient within the level.
    (second, third), g = np.diff(points[1:], axis=0), conic(points[2])[1]
    parts = np.stack([second, g - c * (c @ g) / (c @ c)], axis=1)
    assert (norm(parts @ np.linalg.lstsq(parts, third)[0] - third) < 1e-9) == refit
    problem = xo.problems.conic(8)
    method = methods.Conic(refit=refit)
    assert xo.minimize(problem.fun, problem.x0, jac=True, method=method, gtol=1e-7).nit == 9


@pytest.mark.parametrize("cap", [None, 0.05])
@pytest.mark.parametrize(
    ("update", "safeguarded"), [("rank-one", True), ("rank-one", False), ("bfgs", True)]
)
def test_block_directions(update, safeguarded, cap):
    x0, D = X0[:6].reshape(3, 2), np.tile(0.02 * np.eye(2), (3, 1, 1))

    def cost(x):
        return np.sum(x @ A[:2, :2] * x / 2 + np.cosh(2 * x)), x @ A[:2, :2] + 2 * np.sinh(2 * x)

    def coupling(x):
        return np.exp(x.sum() / 2), np.full_like(x, np.exp(x.sum() / 2) / 2)

    options = {"update": update, "safeguarded": safeguarded, "cap": cap}
    method = methods.VMCG(hess_inv0=D, search=FAIR, **options)
    solve = partial(xo.minimize_separable, cost, coupling, x0, rank=1, method=method)
    moves = moves_of(
        solve, lambda x: [a + b for a, b in zip(cost(x), coupling(x), strict=True)], x0, 6
    )
    assert_follows(moves, ref.vmcg(moves, x0, lambda x: cost(x)[1], D, 1, **options), 5)


def test_levenberg_marquardts_steps():
    """Moré's scales and Nielsen's damping."""
    t = np.linspace(0, 3, 12)

    def residual(p):
        return p[0] * np.exp(-p[1] * t) - 1 / (1 + t)

    def jacobian(p):
        return np.c_[np.exp(-p[1] * t), -p[0] * t * np.exp(-p[1] * t)]

    x, points = np.array([3.0, 2.5]), []
    xo.least_squares(residual, x, jac=jacobian, maxiter=5, callback=points.append)
    lengths = norm(jacobian(x), axis=0)
    weights, damping, growth = np.max(lengths * x) / x, 0.03, 2
    while points:
        r, J = residual(x), jacobian(x)
        s = -np.linalg.solve(J.T @ J + damping * np.diag(weights**2), r @ J)
        share = (r @ r - norm(residual(x + s)) ** 2) / (r @ r - norm(r + J @ s) ** 2)
        if share < 0:
            damping, growth = damping * growth, 2 * growth
            continue
        x, damping, growth = x + s, damping * max(1 - (2 * min(share, 1) - 1) ** 3, 0.02), 2
        weights = np.maximum(0.9 * weights, norm(jacobian(x), axis=0))
        assert_allclose(points.pop(0), x, rtol=1e-9)


@pytest.mark.parametrize("kind", [xo.searches.Wolfe, xo.searches.Cubic, xo.searches.Conic])
@pytest.mark.parametrize("reach", [1.2, 1.7])
@pytest.mark.sweep(every=3)
def test_a_decrease_that_is_not_sufficient_is_refused(kind, reach):
    """On x^2 / 2, the first trial gains the share 1 - reach / 2 of what the slope predicts."""
    for decrease, refused in ((0.45, True), (0.1, False)):
        method = methods.BFGS(hess_inv0=[[reach]], search=kind(decrease=decrease, curvature=0.9))
        result = xo.minimize(
            lambda x: (x @ x / 2, x), [1.0], jac=True, method=method, maxiter=1, gtol=1e-9
        )
        assert (result.nfev > 2) == refused


@pytest.mark.parametrize(
    ("forced", "evaluations"), [("always", [2, 2]), ("cg", [2, 1]), ("never", [1, 1])]
)
@pytest.mark.sweep(every=3)
def test_which_steps_of_vsqn_take_a_second_point(forced, evaluations):
    def quadratic(x):
        return x @ A @ x / 2, A @ x

    method = methods.VSQN(m=1, forced=forced, search=xo.searches.Cubic(curvature=0.999))
    counts = [
        xo.minimize(quadratic, X0, jac=True, method=method, maxiter=k, gtol=0).nfev
        for k in range(3)
    ]
    assert list(np.diff(counts)) == evaluations
