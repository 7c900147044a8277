"""Stand-ins against their libraries' functions at the edges, and the reasons for refusing one."""

import ast
import linecache
import logging
import math
import os
import re
import subprocess
import sys

import numpy as np
import pytest
from graphs import assert_right_everywhere, interpreted, recorded, slopes_of
from numpy.testing import assert_allclose
from scipy import integrate, interpolate, linalg, ndimage, signal, special, stats

import xpoptim as xo
from xpoptim._compile.arrays import quadrature
from xpoptim._compile.arrays.derivatives import with_curvature, with_gradient
from xpoptim._compile.errors import NoTraceError
from xpoptim._compile.tracing.trace import trace
from xpoptim._solve.kernels import choice

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning")

RNG = np.random.default_rng(0)
T = np.linspace(0.1, 3, 12)
W = np.cos(np.arange(500.0) ** 2)
SHUFFLED = np.argsort(W[:12])
KNOTS = np.r_[0, 0, 0, 0, 1, 3, 3, 3, 3.0]
HOLD = interpolate.interp1d([0, 1, 2, 3], [0, 1, 2, -5], "zero", fill_value="extrapolate")
SAW = interpolate.PPoly([np.ones(30), np.zeros(30)], np.arange(31) * 0.1)
FROZEN = stats.multivariate_normal([0, 1], [[2, 0.5], [0.5, 1]])
NORMAL_DENSITY = stats.norm.pdf


def values_of(function, x):
    graph = recorded(function, x.shape[1])
    return interpreted(graph.body, graph, x)[0]


def on_rows(function):
    return lambda x: np.array([function(row.copy()) for row in x])


def summed(function):
    def scalar(x):
        values = np.ravel(function(x))
        return values @ W[: values.size]

    return scalar


def quad(*args, **options):
    return integrate.quad(*args, **{"epsabs": 0, "epsrel": 1e-11, "limit": 200} | options)[0]


def decay(x):
    return x[0] * np.exp(-x[1] * T)


def line(x, width):
    return lambda u: 1 + x[0] * np.exp(-0.5 * ((u - x[1]) / width) ** 2) / width


def singular(x, n):
    """At x = (0, 0) its first column is zero, and for n > 3 its second too."""
    matrix = W[: n * n].reshape(n, n)
    return matrix * np.array([x[0], x[1] + (n < 4), *[1] * (n - 2)])


USUAL, WITH_ZEROS = [[0.7, 1.3], [1.1, 0.4]], [[0, 0], [0, 0.5], [0.7, 0], [0.7, 1.3]]
# A function of two numbers, and the points where it and its slopes are compared.
SMOOTH = {
    "quad with points": (
        lambda x: quad(line(x, 0.004), 0, 10, points=[x[1] + 0.04, 12, x[1] - 0.04]),
        USUAL,
    ),
    "quad backwards": (lambda x: quad(line(x, 0.01), 9, -x[0], points=[0.3, 1.4, 0.5, 1.2]), USUAL),
    "quad with a jump at a point": (
        lambda x: quad(lambda u: x[0] * u if u < x[1] else 2.0, 0, 3, points=[x[1]]),
        USUAL,
    ),
    "quad of no width": (lambda x: quad(np.cos, x[0], x[1]), [[0.5, 0.5], [0, 0], [2, 1]]),
    "quad over the line": (
        lambda x: quad(lambda u: np.exp(-x[0] * (u - x[1]) ** 2), np.inf, -np.inf),
        USUAL,
    ),
    "quad of a kink": (lambda x: quad(lambda u: abs(u - x[0]) * x[1], 0, 3, points=[x[0]]), USUAL),
    "det at a root": (lambda x: np.linalg.det([[2 - x[0], 1], [1, 2 - x[1]]]), [[1, 1], [3, 3]]),
    "det of 3 rows": (lambda x: linalg.det(singular(x, 3), check_finite=False), WITH_ZEROS),
    "det of 5 rows": (lambda x: np.linalg.det(singular(x, 5)), WITH_ZEROS),
    "complex det": (lambda x: np.linalg.det(singular(x, 4) * (1 + 2j)).imag, WITH_ZEROS),
    "upper cholesky": (lambda x: np.linalg.cholesky([[3, x[0]], [9, 1 + x[1]]], upper=True), USUAL),
    "expm": (lambda x: np.log(linalg.expm(np.array([[-90 * x[0], 0], [1, -x[1]]]))[:, 0]), USUAL),
    "rgamma": (lambda x: special.rgamma(x), [[0, -1], [-2, -3], [0.5, -2.5]]),
    "binom": (lambda x: special.binom(*x), [[3, 4], [3, 6], [2, -1], [-2.5, 3], [-3.5, -1.2]]),
    "long binom": (lambda x: special.binom(x[0], np.arange(400)) * np.arange(400) ** 2, USUAL),
    "logsumexp": (lambda x: special.logsumexp([1, 2, 2.5], b=[x[0], x[1], 1]), WITH_ZEROS),
    "sinc": (lambda x: np.sinc(x), [[0, 1e-9], [0.003, 0.0032]]),
    "linspace": (lambda x: np.r_[np.linspace(*x, 7), np.linspace(*x, 5, False)], WITH_ZEROS),
    "unsorted interp1d": (
        lambda x: interpolate.interp1d(T[SHUFFLED] * x[1], decay(x), fill_value="extrapolate")(T),
        [[0.7, 1.31], [1.1, -0.43]],
    ),
    "BSpline": (lambda x: interpolate.BSpline(KNOTS, [0, x[0], 1, x[1], 2], 3)(T * x[0]), USUAL),
    "a frozen multivariate normal": (lambda x: FROZEN.logpdf(np.outer(T, x)), USUAL),
    "one with no mean": (lambda x: stats.multivariate_normal.pdf(x, cov=np.diag([1, x[0]])), USUAL),
    "a bound method": (lambda x: NORMAL_DENSITY(T, *x), USUAL),
    "correlate": (
        lambda x: np.concatenate(
            [
                signal.correlate(decay(x)[:m], W[:n] * x[0], mode)
                for mode in ("full", "same", "valid")
                for m, n in ((12, 4), (4, 7))
            ]
        ),
        USUAL,
    ),
    "origins": (
        lambda x: [
            apply(decay(x), W[:n], -1, None, "wrap", 0.0, origin)
            for apply in (ndimage.correlate1d, ndimage.convolve1d)
            for n, origin in ((4, 1), (4, -1), (5, 1))
        ],
        USUAL,
    ),
    "orders": (lambda x: [ndimage.gaussian_filter1d(decay(x), 1.2, 0, n) for n in range(3)], USUAL),
    "a positional axis": (lambda x: signal.savgol_filter(decay(x), 5, 2, 1, 0.5, -1), USUAL),
    "keywords": (
        lambda x: (
            np.sum(a=decay(x), dtype=float, out=None)
            + np.std(decay(x), None, None, None, 1)
            + np.interp(x=x[0], xp=T, fp=W[:12], period=None)
        ),
        USUAL,
    ),
    "lists": (lambda x: np.nanmean([x[0], np.nan, x[1]]) * np.count_nonzero([*x, 0]), USUAL),
}


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.sweep(every=3)
def test_a_stand_in_has_its_librarys_values_and_slopes(name, monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_PANELS", 40)  # going backwards takes them all
    function, x = summed(SMOOTH[name][0]), np.array(SMOOTH[name][1], float)
    graph = recorded(function, 2)
    value, slopes = interpreted(with_gradient(graph.body), graph, x)
    assert_allclose(value, on_rows(function)(x), rtol=1e-9, atol=1e-13)
    assert_allclose(slopes, slopes_of(on_rows(function), x), rtol=1e-6, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize(
    "name",
    ["quad with points", "quad of no width", "det of 3 rows", "expm", "binom", "unsorted interp1d"],
)
def test_a_stand_in_is_right_in_kernels_too(name, monkeypatch):
    function, x = SMOOTH[name]
    assert_right_everywhere(summed(function), np.array(x, float), monkeypatch, 1e-9, name[0] != "q")


def test_a_determinant_has_its_curvature_where_two_columns_vanish():
    graph = recorded(lambda x: np.linalg.det(singular(x, 5)), 2)
    product = interpreted(with_curvature(graph.body), graph, np.array([[1.0, 0]]), np.zeros((1, 2)))
    assert_allclose(product[1], [[0, np.linalg.det(singular([1, 1], 5))]], atol=1e-13)


def test_tracing_the_largest_determinant_comes_to_an_end():
    def function(x):
        return np.linalg.det(np.eye(12) * x[0] + T * x[1])

    assert_allclose(values_of(function, np.array(USUAL)), on_rows(function)(np.array(USUAL)))


GRID = np.reshape(np.meshgrid(*[np.arange(-4, 4.5, 0.5)] * 2), (2, -1)).T
# As `SMOOTH`, but for values alone.
EDGES = {
    "a zero-order hold": (lambda x: HOLD(x), [[-1, 0], [1, 2.5], [3, 7]]),
    "a saw at its knots": (lambda x: SAW(x), SAW.x[1:].reshape(-1, 2)),
    "a filter of no width": (
        lambda x: ndimage.gaussian_filter(x[0] * W[:12], x[1]),
        [[1, 0], [2, -1], [1, 0.1], [1, 1.5]],
    ),
    "the end of linspace": (
        lambda x: 1e16 * (x[1] - np.linspace(*x, 12)[-1]),
        RNG.normal(size=(40, 2)),
    ),
    "binom": (lambda x: special.binom(*x), np.r_[GRID, [[1020, 510], [-0.5, 900], [0.5, -300.2]]]),
    "poch": (
        lambda x: special.poch(*x),
        GRID[(GRID.sum(1) % 1 > 0) | (GRID[:, 0] % 1 == 0) & (GRID[:, 1] > 0)],
    ),
    "rgamma": (lambda x: special.rgamma(x), [[-200, 200], [-150.5, np.inf], [1e-300, -1e-300]]),
    "nothing but NaN": (lambda x: [np.nanmax(x), np.nanmin(x)], [[np.nan] * 2, [np.nan, 1]]),
    "a weightless infinity": (lambda x: special.logsumexp(x, b=[0, 2]), [[900, 1], [np.inf, 1]]),
    "limits from the data": (
        lambda x: quad(lambda u: np.exp(-((u - 0.3) ** 2)), *x),
        [[0, np.inf], [-np.inf, 1], [np.inf, 1], [1, -np.inf], [-np.inf, np.inf], [1, 2]],
    ),
}


@pytest.mark.parametrize("name", EDGES)
def test_a_stand_in_has_its_librarys_values_at_the_edges(name):
    function, x = EDGES[name][0], np.array(EDGES[name][1], float)
    assert_allclose(values_of(function, x), on_rows(function)(x), rtol=1e-10, atol=1e-15)


def test_a_complex_quotient_has_numpys_signs_of_zero():
    def angle(x):
        z = x[1:] + 0j
        return np.angle(np.array([(x[:1] + 0j) / z, 1 / z, np.reciprocal(z), z**-1]) - 9)

    x = np.array([[a, b] for a in (-1.7, 1.7) for b in (-2.3, 2.3)])
    assert_allclose(values_of(angle, x), on_rows(angle)(x))


@pytest.mark.parametrize("count", [2, 7, 64, 100])
def test_interp1d_sorts_a_table_of_any_order(count):
    def function(x):
        return interpolate.interp1d(x, W[:count], fill_value="extrapolate")(T - 1.5)

    x = RNG.normal(size=(6, count))
    x[0], x[1] = np.sort(x[0]), -np.sort(x[1])
    assert_allclose(values_of(function, x), on_rows(function)(x), rtol=1e-10)


def test_quad_of_powers_that_are_singular_at_either_end(monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_PANELS", 100)

    def beta(x):
        return quad(lambda u: (u - 2) ** (x[0] - 1) * (3 - u) ** (x[1] - 1), 2, 3)

    x, graph = RNG.uniform(0.1, 2, (60, 2)), recorded(beta, 2)
    value, slopes = interpreted(with_gradient(graph.body), graph, x)
    assert_allclose(value, special.beta(*x.T), rtol=1e-6)
    exact = value[:, None] * (special.digamma(x) - special.digamma(x.sum(1))[:, None])
    assert_allclose(slopes, exact, rtol=1e-4)


def test_a_list_of_integrals_is_rolled():
    def heat(x):
        ends = np.linspace(1, 9, 30)
        return np.array([quad(lambda u: u**4 / np.expm1(u) ** 2, 0, x[0] / end) for end in ends])

    assert len(recorded(heat, 2).body.nodes) < 250
    assert_allclose(values_of(heat, np.array(USUAL)), on_rows(heat)(np.array(USUAL)))


def test_quad_finds_every_narrow_line_that_scipys_does():
    def area(x):
        return integrate.quad(line(x, 0.01), 0, 10)[0]

    x = np.column_stack([np.ones(150), RNG.uniform(1, 9, 150)])
    exact = 10 + math.sqrt(2 * math.pi)
    is_seen = abs(on_rows(area)(x) - exact) < 1e-6
    assert is_seen.sum() > 10
    assert_allclose(values_of(area, x)[is_seen], exact, rtol=1e-9)


def test_quad_never_takes_a_jump_for_a_constant():
    x = np.r_[RNG.uniform(0.01, 0.99, 200), 0.5, 0.2501][:, None]
    assert np.isnan(values_of(lambda x: quad(lambda u: 1.0 + (u < x[0]), 0, 1), x)).all()


def test_a_long_convolution_is_left_to_the_fast_transform(monkeypatch):
    monkeypatch.setattr(choice, "general_reluctance", lambda *_: None)
    t = np.linspace(0, 4, 1500)

    def blurred(t, height):
        return signal.fftconvolve(height * np.exp(-t), np.exp(-9 * t), "same")

    fit = xo.curve_fit(blurred, t, blurred(t, 3), [2])
    assert re.search(r"direct sum .*line \d+: return signal.fftconvolve", fit.why_not_compiled)
    assert_allclose(fit.x, 3)
    assert recorded(lambda x: signal.fftconvolve(decay(x), T), 2).slowness is None


POLYNOMIAL, SEEN = np.polynomial.Polynomial([1, 2]), []


def counts(x):
    global CALLS
    CALLS = 1  # here
    return x[0]


def calls_one_that_logs(x):
    return x[0] + logs(x)


def logs(x):
    y = x[0] + 1
    logging.debug("called")  # here
    return y


@pytest.mark.parametrize(
    ("function", "named"),
    [
        (counts, "global CALLS in counts"),
        (calls_one_that_logs, "the module logging"),
        (
            lambda x: POLYNOMIAL(x[0]),  # here
            "an instance of numpy.polynomial.polynomial.Polynomial",
        ),  # here
        (lambda x: print(x), "uses print"),  # here
        (lambda x: SEEN.append(x), "method append"),  # here
        (lambda x: np.random.normal(x), "numpy.random"),  # here
        (lambda x: stats.norm.rvs(x), "scipy.stats.norm.rvs"),  # here
        (lambda x: linalg.sqrtm(np.diag(x)), "scipy.linalg.sqrtm"),  # here
        (lambda x: stats.skew(x), "scipy.stats.skew"),  # here
        (lambda x: np.linalg.inv(x[0] * np.eye(201)), "numpy.linalg.inv"),  # here
        (lambda x: np.sum(x, where=[True, False]), "numpy.sum with the argument where"),  # here
        (lambda x: quad(np.cos, *x, weight="sin", wvar=1), "quad with the argument weight"),
        (lambda x: signal.savgol_filter(decay(x), 5, 2, 0, 1, -1, "constant", 3), "savgol"),  # here
        (lambda x: special.comb(x[0], 2, repetition=True), "comb with the argument rep"),  # here
    ],
)
def test_a_reason_names_the_function_and_the_users_line(function, named):
    reasons = []
    for strict in True, False:  # a function that is vouched for gets further
        try:
            trace(lambda convert, x, _: [convert(function)(x)], T.dtype, (2,), [], strict=strict)
        except NoTraceError as error:
            reasons.append(str(error))
        if "scipy" not in named:
            break
    for reason in reasons:
        assert named in reason.partition(f", in {__file__}, line ")[0]
        assert reason.endswith(("# here", "| options)[0]"))
    assert reasons


CELL = """
import numpy as np

def report(items):
    for item in items:
        size: int = len(item)

def model(x):
    total = 0.0
    for t in range(40):
        term: float = np.exp(x[0] - t) if t < x[1] else np.sin(x[0] * t)
        total += term
    return total
"""


@pytest.mark.parametrize("by_statements", [False, True])
def test_branches_in_a_loop_are_joined_in_a_file_and_in_a_notebook(by_statements, monkeypatch):
    names, place, statements = {}, f"<cell {by_statements}>", ast.parse(CELL).body
    monkeypatch.setitem(linecache.cache, place, (len(CELL), None, CELL.splitlines(True), place))
    for part in [[statement] for statement in statements] if by_statements else [statements]:
        exec(compile(ast.Module(part, []), place, "exec"), names)
    x = np.array([[0.3, 7.5], [1.1, 22.2]])
    assert_allclose(values_of(names["model"], x), on_rows(names["model"])(x))


@pytest.mark.slow
def test_special_functions_compile_in_scipys_array_api_mode():
    source = """
import numpy as np, xpoptim as xo
from scipy.special import erf, gammainc
t, model = np.linspace(0.1, 2, 20), lambda t, a: erf(a * t) + gammainc(2, t)
fit = xo.curve_fit(model, t, model(t, 2), [1])
assert fit.compiled and abs(fit.x[0] - 2) < 1e-6, fit.why_not_compiled
"""
    settings = {name: value for name, value in os.environ.items() if name != "XPOPTIM_FUSE"}
    subprocess.run(
        [sys.executable, "-c", source], env=settings | {"SCIPY_ARRAY_API": "1"}, check=True
    )
