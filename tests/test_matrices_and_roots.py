"""Factorisations, sorts, grids, rotations, sparse matrices and inner roots, against the real ones.

`test_every_rule.py` has each function's arguments. Here are the sizes that need routines, the
objects, and the edges.
"""

import functools
import itertools
import math
import operator

import numpy as np
import pytest
from array_api_compat import array_namespace
from graphs import (
    in_kernel,
    interpreted,
    interpreted_by,
    recorded,
    slopes_of,
    standalone,
)
from numpy.testing import assert_allclose, assert_array_equal
from scipy import integrate, interpolate, linalg, ndimage, optimize, sparse, stats
from scipy.sparse.linalg import spsolve
from scipy.spatial.distance import cdist, pdist, squareform
from scipy.spatial.transform import Rotation

import xpoptim as xo
from xpoptim._arrays import to_host
from xpoptim._compile.arrays.derivatives import with_curvature, with_gradient

W = np.cos(np.arange(2000.0) ** 2)
T = np.linspace(0.1, 3, 19)
SQUARE, IMAGE, CLOUD = W[:361].reshape(19, 19), W[:42].reshape(6, 7), W[:30].reshape(10, 3)
AXES = np.linspace(-1, 2, 4), T[:5] ** 2, np.array([2.0, 1.1, 0.3, -1])
VOLUME = interpolate.RegularGridInterpolator(
    AXES, W[:160].reshape(4, 5, 4, 2), "linear", False, None
)
CUBIC = interpolate.RegularGridInterpolator(AXES, W[:80].reshape(4, 5, 4), "cubic", False, 0.5)
SURFACE = interpolate.RectBivariateSpline(T[:6], T[:7], IMAGE)
BAND = sparse.diags([-1.0, 2.5, -1.0], [-1, 0, 1], (19, 19)).tocsr()
RAGGED = sparse.csr_array(SQUARE * (np.linspace(-1, 9, 19)[:, None] < SQUARE))
TURNS = Rotation.from_rotvec(3 * CLOUD)
X = np.random.default_rng(0).uniform(0.4, 1.2, (5, 3))


def summed(function):
    def total(x):
        parts = function(x)
        values = np.concatenate(
            [np.ravel(a) for a in (parts if isinstance(parts, list) else [parts])]
        )
        return values.real @ W[: values.size] + values.imag @ W[-values.size :]

    return total


def on_rows(function):
    return lambda x: np.array([function(row.copy()) for row in x])


def kernel(x, n=19):
    gaps = cdist(T[:n, None] / x[1], T[:n, None] / x[1])  # whose slope is not finite at zero
    return x[0] * (1 + gaps) * np.exp(-gaps) + x[2] * np.eye(n)


def general(x):
    return SQUARE + x[0] * SQUARE.T**2 + np.diag(np.sin(x[1] * T))


def process(x):
    factor = linalg.cho_factor(kernel(x))
    lower = np.linalg.cholesky(kernel(x))
    solutions = (
        linalg.cho_solve(factor, T * x[0]),
        np.linalg.solve(lower.T, np.linalg.solve(lower, T)),
    )
    return [*solutions, np.log(np.diag(factor[0]))]


def decays(x):
    return np.exp(-np.outer(T, x * [1, 3, 9]))


def repelling(x):
    gaps = squareform(pdist(CLOUD * x))
    np.fill_diagonal(gaps, np.inf)
    return np.sum(1 / gaps)


def in_order(x):
    values = np.sin(x[0] * T) * x[1]
    values.sort()
    return [values, np.array(sorted(x * [1, -1, 2], reverse=True))]


def assembled(x):
    left = np.arange(18)
    rows, columns = np.r_[left, left + 1, left, left + 1], np.r_[left, left + 1, left + 1, left]
    springs = np.exp(x[0] * T[1:] / 3)
    stiffness = sparse.coo_matrix((np.r_[springs, springs, -springs, -springs], (rows, columns)))
    return spsolve(stiffness.tocsr() + x[1] * sparse.eye(19), T * x[2])


def saturating(x):
    return np.array([optimize.brentq(lambda u: u + x[0] * u / (x[1] + u) - t, 0, t) for t in T])


def nested_roots(x):
    def inner(u):
        return optimize.brentq(lambda v: v**3 + v - u * x[0], -9, 9)

    return optimize.newton(lambda u: inner(u) + u - x[1], 0.5)


def standard_library(x):
    pairs = sum(a * b for a, b in itertools.combinations(x, 2)) + math.dist(x, T[:3])
    running = list(itertools.accumulate(itertools.chain.from_iterable([x, x]), operator.mul))
    return [
        pairs,
        np.array(running),
        functools.reduce(np.kron, map(functools.partial(np.append, 1), x)),
    ]


def euler(x):
    return [
        Rotation.from_euler(first, x * [1, 2, -3]).as_euler(second)
        for first, second in (("xyz", "ZXZ"), ("ZYX", "yxz"), ("zxz", "XYZ"), ("YXY", "zyz"))
    ]


IDIOMS = {
    "cholesky": process,
    "solve": lambda x: [np.linalg.solve(general(x), decays(x)), *np.linalg.slogdet(general(x))],
    "sort": lambda x: [np.sort(np.sin(x[0] * SQUARE[:3] + x[1])), np.median(SQUARE * x[2], 0)],
    "lstsq": lambda x: list(np.linalg.lstsq(decays(x), np.cos(T * x[0]))[:3]),
    "fsolve": lambda x: optimize.fsolve(
        lambda u: [u @ u - 4 * x[0], u[0] - x[1] * u[1]], [1, 1], xtol=1e-12
    ),
    "brentq in a loop": saturating,
    "pose": lambda x: (Rotation.from_rotvec(x) * TURNS).inv().apply(CLOUD),
    "volume": lambda x: VOLUME(CLOUD * x),
    "band": lambda x: [BAND @ np.sin(T * x[0]), (x[1] * T) @ RAGGED, RAGGED.dot(decays(x))],
    "inv and det": lambda x: [np.linalg.inv(general(x)), linalg.det(general(x) / 2)],
    "inv times a vector": lambda x: [
        T @ linalg.inv(general(x)),
        linalg.inv(general(x)) @ decays(x),
    ],
    "lu": lambda x: [linalg.lu_solve(linalg.lu_factor(general(x)), T, trans) for trans in (0, 1)],
    "triangular": lambda x: [
        linalg.solve_triangular(general(x) + 9 * np.eye(19), T, "T", lower, lower)
        for lower in (0, 1)
    ],
    "many right sides": lambda x: [np.linalg.solve(kernel(x, n), SQUARE[:n]) for n in (3, 8)],
    "assumed": lambda x: [
        linalg.solve(kernel(x) + np.tri(19, k=-1), T, assume_a=kind) for kind in ("sym", "pos")
    ],
    "complex": lambda x: np.linalg.solve(general(x) + 1j * x[2] * np.eye(19), T),
    "stacks": lambda x: [
        np.linalg.cholesky(kernel(x, 13) + T[:3, None, None]),
        np.linalg.slogdet(general(x) + T[:9, None, None])[1],
    ],
    "a loop of solves": lambda x: [np.linalg.solve(kernel(x, 13) * t + 1, T[:13]) for t in T],
    "products": lambda x: general(x).T @ np.linalg.inv(kernel(x)) @ general(x)[:, :9],
    "normal": lambda x: stats.multivariate_normal.logpdf(SQUARE[:4], T * x[0], kernel(x)),
    "pinv": lambda x: [np.linalg.pinv(decays(x).T), linalg.pinv(general(x)[:, :9])],
    "low rank": lambda x: np.linalg.lstsq(decays(x)[:, [0, 1, 0]] * [1, 1, x[2]], T)[0],
    "gelsy": lambda x: list(linalg.lstsq(decays(x), T, lapack_driver="gelsy")[:3]),
    "distances": repelling,
    "sorted in place": in_order,
    "nearest": lambda x: CLOUD[np.argmin(cdist(CLOUD[:7] * x + 0.3, CLOUD), 1)] * x,
    "ranked": lambda x: (SQUARE * x[0])[:, np.argsort(np.sin(9 * x[1] * T))[:4]],
    "cubic": lambda x: CUBIC(abs(CLOUD) * x * [1, 0.4, 1]),
    "surface": lambda x: [SURFACE(x[0] / 2, T[:4] * x[1]), SURFACE.ev(x, x[::-1], dx=1)],
    "image": lambda x: ndimage.shift(IMAGE * x[2], x[:2], mode="mirror"),
    "assembled": assembled,
    "diagonals": lambda x: (sparse.diags([x[0], T * x[1]], [1, 0], (19, 19)).T * BAND - BAND) * T,
    "euler": euler,
    "rotations": lambda x: [
        Rotation.from_matrix(TURNS.as_matrix() + np.diag(x / 9)).as_rotvec(),
        (Rotation.from_quat(np.r_[x, -1], scalar_first=True) ** 0.75).as_quat(True),
        Rotation.from_mrp(x * CLOUD)[2:5].as_mrp(),
        Rotation.concatenate([TURNS[0], Rotation.from_euler("z", x[0], True)]).magnitude(),
    ],
    "nested roots": nested_roots,
    "a root of an integral": lambda x: optimize.brentq(
        lambda u: integrate.quad(lambda v: np.exp(x[0] * v * v), 0, u)[0] - x[1], 0, 2
    ),
    "many unknowns": lambda x: (
        optimize.root(lambda u: BAND @ u + x[0] * u**3 - x[1] * T, np.zeros(19), tol=1e-13).x
    ),
    "a diode": lambda x: optimize.fsolve(
        lambda i: x[0] * np.expm1(T - x[1] * i) - i, np.ones(19), xtol=1e-13
    ),
    "standard library": standard_library,
}


def assert_close(ours, theirs, tolerance):
    assert np.all(np.isfinite(theirs))
    assert_allclose(ours, theirs, rtol=tolerance, atol=tolerance * np.abs(theirs).max())


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
@pytest.mark.parametrize("name", IDIOMS)
@pytest.mark.sweep(every=40)
def test_values_and_two_derivatives_interpreted_and_in_a_kernel(name, monkeypatch):
    function = summed(IDIOMS[name])
    graph, result = recorded(function, 3), in_kernel(function, X, monkeypatch)
    first = with_gradient(graph.body)
    assert_close(result.fun, on_rows(function)(X), 1e-9)
    assert_close(result.jac[:2], slopes_of(on_rows(function), X[:2], 1e-5), 1e-6)
    if name == "a root of an integral":  # backwards, every panel of the rule would be gone through
        return
    for ours, kernels in zip(interpreted(first, graph, X), (result.fun, result.jac), strict=True):
        assert_close(ours, kernels, 1e-8)
    if name not in ("cholesky", "nested roots"):
        move = 1e-6 * np.cos(X)
        up, down = np.split(interpreted(first, graph, np.r_[X + move, X - move])[1], 2)
        assert_close(
            interpreted(with_curvature(graph.body), graph, 2 * move, X)[1], up - down, 1e-5
        )


@pytest.mark.slow
def test_they_are_compiled_alone_for_a_large_problem():
    def function(x):
        lower = np.linalg.cholesky(np.eye(19) + x[0] * np.exp(-abs(T - T[:, None])))
        least = np.sort(np.linalg.solve(lower + x[1], saturating(x)))[:9]
        root = optimize.brentq(lambda u: np.interp(u, T, T**2 * x[0]) - x[2], 0, 3)
        return least.sum() * np.linalg.pinv(decays(x))[0, 0] + root

    graph = recorded(function, 3)
    value, gradient = standalone(with_gradient(graph.body), graph, X)
    assert_close(value, on_rows(function)(X), 1e-10)
    assert_close(gradient, slopes_of(on_rows(function), X, 1e-5), 1e-6)


@pytest.mark.parametrize("name", list(IDIOMS)[:9])
def test_cupy_interprets_them(name, cupy):
    graph = recorded(summed(IDIOMS[name]), 3)
    body = with_gradient(graph.body)
    pairs = zip(interpreted_by(cupy, body, graph, X), interpreted(body, graph, X), strict=True)
    for ours, numpys in pairs:
        assert_allclose(ours, numpys, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("name", list(IDIOMS)[:9])
def test_a_gpu_has_kernels_for_them(name, cupy, monkeypatch):
    function = summed(IDIOMS[name])
    result = in_kernel(function, cupy.asarray(X), monkeypatch)
    assert_allclose(to_host(result.fun), list(map(function, X)), rtol=1e-9)
    slopes = slopes_of(on_rows(function), X, 1e-5)
    assert_allclose(to_host(result.jac), slopes, rtol=1e-5, atol=1e-6)


def assert_same_values(function, x):
    graph = recorded(function, x.shape[1])
    theirs = [function(row.copy()) for row in x]
    assert_allclose(interpreted(graph.body, graph, x)[0], theirs, rtol=1e-9, atol=1e-9)


@pytest.mark.parametrize(
    "mode",
    [
        "constant",
        "nearest",
        "mirror",
        "reflect",
        "wrap",
        "grid-wrap",
        "grid-constant",
        "grid-mirror",
    ],
)
@pytest.mark.sweep(every=3)
def test_an_image_goes_on_as_scipys_does(mode):
    """At the pixels, half-way between them, and far beyond the edges."""
    rows = np.r_[np.arange(-30, 30, 0.5), 40 * W[:99], 3 + 4 * W[:99]]
    for order in range(6):

        def resampled(x, order=order):
            at = [rows + x[0], 3 + x[0] + 4 * W[: len(rows)]]
            return ndimage.map_coordinates(IMAGE, at, None, order, mode, 0.7, order != 4)

        assert_same_values(resampled, np.zeros((1, 1)))


def test_an_image_is_not_read_outside_itself_however_far_the_point():
    graph = recorded(lambda x: ndimage.map_coordinates(IMAGE, [x, x], mode="grid-wrap"), 200)
    values = interpreted(graph.body, graph, W[None, :200] * np.geomspace(1e15, 1e19, 200))[0]
    assert np.all(abs(values) < 3)


def test_a_constant_sparse_matrix_may_go_to_any_of_scipys_functions():
    assert_same_values(lambda x: x * sparse.linalg.norm(sparse.tril(BAND)), X)


@pytest.mark.filterwarnings("ignore:Gimbal lock")
def test_rotations_at_no_turn_half_a_turn_and_gimbal_lock():
    def forms(x):
        turn = Rotation.from_euler("zyx", x)
        again = Rotation.from_matrix(turn.as_matrix()), Rotation.from_rotvec(turn.as_rotvec())
        angles = [np.sin(turn.as_euler(axes)) for axes in ("zyx", "XYZ", "zyz", "ZYZ")]
        return np.concatenate([*angles, *(other.as_quat() for other in again)])

    halves = [
        [0, 0, 0],
        [0.2, 0.5, 0.1],
        [0.2, -0.5, 0.1],
        [0.3, 0, 0],
        [0.3, 1, 0],
        [1e-4, 0, 9e-4],
    ]
    assert_same_values(forms, np.pi * np.array(halves))


def test_a_rotation_has_its_slopes_at_zero():
    graph = recorded(lambda x: Rotation.from_rotvec(x).as_rotvec() @ W[:3], 3)
    assert_allclose(interpreted(with_gradient(graph.body), graph, np.zeros((1, 3)))[1], [W[:3]])


def test_a_kernel_sorts_stably_with_nan_last(monkeypatch):
    rows = np.random.default_rng(1).choice([np.nan, np.inf, -np.inf, 0, 1, 2, 3], (9, 37))
    rows[0] = np.sort(rows[0])

    def cost(x, row):
        return np.argsort(row + x[0], kind="stable") @ np.arange(37.0) ** 2

    result = in_kernel(cost, np.zeros((9, 1)), monkeypatch, batch_args=(rows,))
    assert_array_equal(result.fun, [cost([0], row) for row in rows])


@pytest.mark.slow
@pytest.mark.parametrize(
    "function",
    [
        lambda x: np.linalg.cholesky(np.eye(13) * x[0] + 0.01)[-1, -1],
        lambda x: np.linalg.solve(np.diag(T + x[0] - abs(x[0]) - 0.1 * (x[0] < 0)) * (x[0] > 0), T)[
            0
        ],
        lambda x: np.linalg.pinv(decays(np.sqrt(x[0]) + T[:3])).sum(),
        lambda x: optimize.brentq(lambda u: u * u - x[0], 0, 2),
        lambda x: optimize.newton(lambda u: u * u - x[0], 0.3),
        lambda x: optimize.fsolve(lambda u: u * u - x[0], 0.3)[0],
    ],
)
def test_where_the_library_fails_there_is_no_value_and_no_harm_to_neighbours(function, monkeypatch):
    x, graph = np.array([[1.0], [-1.0], [2.0]]), recorded(function, 1)
    for values in interpreted(graph.body, graph, x)[0], in_kernel(function, x, monkeypatch).fun:
        assert not np.isfinite(values[1])
        assert_allclose(values[::2], [function(x[0]), function(x[2])], rtol=1e-8)


def test_newton_ends_at_a_root_whose_rounding_is_above_its_tolerance():
    x = np.linspace(2, 3, 9)[:, None]
    graph = recorded(lambda x: optimize.newton(lambda u: u * u - 1e24 * x[0], 1e12), 1)
    assert_allclose(interpreted(graph.body, graph, x)[0], 1e12 * np.sqrt(x[:, 0]))


def test_a_system_with_many_roots_gets_the_one_that_scipy_finds():
    def equations(u):
        return [u[0] ** 2 + u[1] - 11, u[0] + u[1] ** 2 - 7]  # Himmelblau's, with four

    starts = np.random.default_rng(2).uniform(-6, 6, (60, 2))
    found = [optimize.fsolve(equations, start, full_output=True) for start in starts]
    theirs = np.array([root if status == 1 else [np.nan] * 2 for root, _, status, _ in found])
    graph = recorded(lambda x: optimize.fsolve(equations, x), 2)
    assert len(np.unique(theirs[:, 0].round(3))) >= 4
    assert_allclose(interpreted(graph.body, graph, starts)[0], theirs, rtol=1e-7)


@pytest.mark.parametrize(
    ("name", "is_smooth", "may_jump"),
    [
        ("cholesky", True, False),
        ("inv and det", True, False),
        ("sort", False, False),
        *((name, False, True) for name in ("lstsq", "nearest", "volume", "fsolve", "euler")),
    ],
)
@pytest.mark.sweep(every=2)
def test_corners_and_jumps_are_seen(name, is_smooth, may_jump):
    graph = recorded(summed(IDIOMS[name]), 3)
    assert (graph.is_smooth, graph.may_jump) == (is_smooth, may_jump)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: np.linalg.cholesky(x[0] * np.eye(201))[0, 0], "200 rows.*numpy.linalg.cholesky"),
        (lambda x: np.linalg.pinv(decays(x), 1e-3)[0, 0], "numpy.linalg.pinv with a cutoff"),
        (lambda x: np.linalg.lstsq(decays(x), T)[3][0], "singular values of numpy.linalg.lstsq"),
        (lambda x: linalg.lu_factor(general(x))[0][0, 0], "lu_factor but in lu_solve"),
        (lambda x: optimize.brentq(np.sin, -x[0], 2, xtol=1e-3), "brentq with a tolerance"),
        (lambda x: optimize.newton(np.sin, x[0], maxiter=2, disp=False), "newton with fewer"),
        (lambda x: optimize.newton(lambda u: u[::-1] - x, T[:3])[0], "entries that interact"),
        (lambda x: optimize.root(np.sin, x, method="lm").x[0], "root with another method"),
        (lambda x: optimize.root(np.sin, x).nfev, "nfev of the result of scipy.optimize.root"),
        (lambda x: pdist(CLOUD * x, "hamming")[0], "pdist, with metric='hamming'"),
        (lambda x: np.quantile(x, 0.3, method="hazen"), "numpy.quantile .*hazen"),
        (lambda x: ndimage.shift(np.eye(3, dtype=int), x[0])[0, 0], "shift with an output"),
        (lambda x: Rotation.from_rotvec(x).mean().magnitude(), "mean of a .*Rotation"),
        (lambda x: Rotation.random().apply(x)[0], "Rotation.random"),
        (lambda x: BAND.data.fill(1.0) or x[0], "writing to an array"),
        (lambda x: BAND.setdiag(1.0) or x[0], "setdiag of a sparse matrix"),
    ],
)
@pytest.mark.sweep(every=3)
def test_what_would_differ_is_refused_by_name(function, message):
    with pytest.raises(xo.CompileError, match=message):
        xo.minimize(function, X[0], vectorized=False, jit=True)
    assert BAND[0, 0] == 2.5


def test_a_trimmed_fit_ignores_outliers_on_every_library(lib):
    t, y = lib.array(T), lib.array(np.array([[2.0], [3.0]]) * T + 50 * (np.arange(19) % 5 == 0))

    def cost(x, y):
        xp = array_namespace(x)
        return xp.sum(xp.sort((y - x * t) ** 2, axis=-1)[..., :14], axis=-1)

    result = xo.minimize(cost, lib.array(np.ones(1)), batch_args=(y,))
    assert_allclose(to_host(result.x)[:, 0], [2, 3], rtol=1e-3)
