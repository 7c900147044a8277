"""Every rule of the tracer against the function that it stands for, in values and slopes.

A rule that has no case here fails. The integrators' rules are in test_odes.py.
"""

import pydoc

import numpy as np
import pytest
from graphs import interpreted, recorded, slopes_of
from numpy.testing import assert_allclose
from scipy import linalg, special

from xpoptim._compile.arrays.derivatives import with_gradient
from xpoptim._compile.tracing.registry import RULES

pytestmark = pytest.mark.filterwarnings("ignore::RuntimeWarning", "ignore::DeprecationWarning")

T, W = np.array([0.1, 0.5, 0.7, 1.6, 2.0, 2.9]), np.cos(np.arange(300.0) ** 2)
GAPS = np.array([[0, np.nan, 0], [0, 0, 0]])
EXTENSIONS = (0, 0), (0, 1), (1, 0), (1, 1), (3, 0)  # and the orders of derivatives
SPLINE = np.r_[0, 0, 0, 0, 1, 3, 3, 3, 3.0], W[:9], 3
IMAGE = W[:36].reshape(6, 6)
METRICS = [(name, {}) for name in ("euclidean", "sqeuclidean", "cityblock", "chebyshev", "cosine")]
METRICS += [("minkowski", {"p": 3, "w": T[:2]}), ("seuclidean", {"V": T[:2]})]
METRICS += [("mahalanobis", {"VI": [[2, 1], [1, 3]]})]


def square(m):
    return m.T @ m + np.diag([1.0, 2, 4])


def at(function, a):
    total = a * 2
    function(total, [0, 3, 3], a[:3] ** 2)
    return total


def filled(function, a, values):
    a = a.copy()
    function(a, values)
    return a


# By the last parts of the rules' names, calls of the function f on 6 numbers a, or those as 2 by 3.
CASES = {
    """asarray asanyarray asarray_chkfinite ascontiguousarray array copy zeros_like ones_like real
    imag iscomplexobj isrealobj shape ndim size isscalar ravel transpose matrix_transpose flip
    flipud fliplr squeeze diagonal atleast_1d atleast_2d rot90 fftshift ifftshift unstack diag
    tril triu sinc trace angle i0 vstack hstack column_stack""": lambda f, a, m: f(m),
    "empty_like": lambda f, a, m: f(m).shape,
    "result_type": lambda f, a, m: f(a, np.float32).itemsize,
    "astype": lambda f, a, m: f(m > 0, float),
    "full": lambda f, a, m: f((2, 6), a),
    "full_like": lambda f, a, m: f(m, a[0]),
    "reshape": lambda f, a, m: [f(a, (3, 2)), f(m, (3, 2), order="F")],
    "swapaxes moveaxis": lambda f, a, m: f(m, 0, -1),
    "expand_dims roll repeat tile take delete": lambda f, a, m: [f(m, 1), f(a, 1)],
    "broadcast_to": lambda f, a, m: f(a, (2, 6)),
    "concatenate stack": lambda f, a, m: [f([m, m**2]), f([m, 2 * m], axis=-1)],
    "append broadcast_arrays meshgrid outer": lambda f, a, m: f(1 + a[:3] ** 2, m[1]),
    "split array_split": lambda f, a, m: [*f(a, 3), *f(m, [1], 1)][::-1],
    "pad": lambda f, a, m: [f(m, 1, constant_values=a[0]), f(a, (8, 1), "reflect")],
    "insert": lambda f, a, m: f(a, [1, 4], a[:2] ** 2),
    "where": lambda f, a, m: f(m > 0, m**2, a[0]),
    "nonzero flatnonzero": lambda f, a, m: a[f(a > 0)].sum(),
    "select": lambda f, a, m: f([a > 1, a > 0], [a, a**2], a[0]),
    "clip": lambda f, a, m: [f(a, -0.4, a[0] + 0.1), f(a, None, 0.3)],
    "nan_to_num": lambda f, a, m: f(m + GAPS, nan=2.0),
    "isclose": lambda f, a, m: f(a, a[0], 0.3, 0.2),
    "round around": lambda f, a, m: [f(a, 1), f(30 * a, -1)],
    "linspace": lambda f, a, m: [f(m[0], m[1], 4), f(a[0], 2, 1), f(1, a[1], 3, endpoint=False)],
    "sum prod max amax min amin mean var std logsumexp reduce": lambda f, a, m: [
        f(a),
        f(m, -1),
        f(m, axis=0, keepdims=True),
    ],
    "all any count_nonzero": lambda f, a, m: [f(m > 0), f(m > -0.5, 1)],
    "nansum nanmean nanmax nanmin": lambda f, a, m: [f(m + GAPS), f(m + GAPS, 0)],
    "ptp cumsum cumprod softmax log_softmax": lambda f, a, m: [f(m), f(m, 0), f(m, axis=-1)],
    "cumulative_sum cumulative_prod": lambda f, a, m: [f(a), f(m, axis=1)],
    "average": lambda f, a, m: [f(m, 1, T[:3]), f(a, weights=1 + a * a)],
    "unwrap": lambda f, a, m: [f(9 * a), f(3 * m, axis=0, period=1.3)],
    "norm": lambda f, a, m: [f(m), f(a, 1), f(a, np.inf), f(m, 3, 1)],
    "diff": lambda f, a, m: [f(a, 2), f(m, axis=0, prepend=a[0]), f(a, 0, append=1)],
    "trapezoid trapz cumulative_trapezoid simpson": lambda f, a, m: [
        f(a, x=T),
        f(m, dx=0.3),
        f(m.T, axis=0),
    ],
    "gradient": lambda f, a, m: [f(a, T, edge_order=2), f(m, 0.3, axis=1)],
    "matmul dot": lambda f, a, m: [f(m, m.T), f(a, a), f(m, a[:3]), f(a[:2], m)],
    "vecdot inner vdot cross": lambda f, a, m: f(m, m[::-1] ** 2),
    "tensordot": lambda f, a, m: [f(m, m), f(m, m, (0, 0))],
    "einsum": lambda f, a, m: [f("ij,kj", m, m), f("...j,j->...", m, a[:3])],
    "fromiter": lambda f, a, m: f((v * v for v in a), float, 4),
    "piecewise": lambda f, a, m: f(a, [a > 0, a > 1], [np.sin, 2.0, np.exp]),
    "vectorize": lambda f, a, m: f(lambda u, v: u * v if u > 0 else v, otypes=[float])(m, a[0]),
    "quad": lambda f, a, m: f(lambda u, b: np.cos(b * u), a[0], a[1], (a[2],))[0],
    "at": lambda f, a, m: at(f, a),
    "bincount": lambda f, a, m: f([0, 2, 2, 1, 0, 4], a, 7),
    "take_along_axis": lambda f, a, m: [
        f(m, np.array([[2, 0], [1, 1]]), 1),
        f(m * m, np.argsort(m, 0, "stable"), 0),
    ],
    "convolve fftconvolve oaconvolve correlate": lambda f, a, m: [
        f(*pair, mode)
        for mode in ("full", "same", "valid")
        for pair in ((a, m[0]), (a[:4], a), (a, a[:2] + 1j))
    ],
    "correlate1d convolve1d": lambda f, a, m: [
        f(a, a[:4]),
        f(m, T[:3], 0, mode="constant", cval=2),
    ],
    "uniform_filter1d gaussian_filter1d gaussian_filter": lambda f, a, m: [
        f(m, 2),
        f(a, 3, mode="mirror"),
    ],
    "lfilter": lambda f, a, m: [f(a[:2], [2, a[2]], m, 0), *f(a[:3], [1.0], a, zi=a[:2])],
    "savgol_filter": lambda f, a, m: [f(a, 5, 2, 1, 0.5), f(m, 3, 1, mode="nearest")],
    "fft ifft rfft irfft": lambda f, a, m: [f(m), f(a, 9, norm="ortho"), f(m, 4, 0, "forward")],
    "polyval chebval legval hermval": lambda f, a, m: f(a[:4], m[1]),
    "poly1d": lambda f, a, m: f(a)(m),
    "interp": lambda f, a, m: [f(2 * a, T, a), f(a, T + a[0], W[:6], -3, a[1])],
    "interp1d": lambda f, a, m: [
        f(T, a, kind, bounds_error=False, fill_value=(1, 2))(2 * a + 0.01)
        for kind in ("linear", "zero", "slinear", "cubic")
    ],
    "CubicSpline make_interp_spline": lambda f, a, m: [
        f(T, a)(a),
        f(T, a, bc_type="natural")(a, 1),
    ],
    "PchipInterpolator Akima1DInterpolator": lambda f, a, m: f(T, W[:6], extrapolate=True)(a),
    "UnivariateSpline InterpolatedUnivariateSpline": lambda f, a, m: [
        f(T, W[:6], ext=ext)(a, nu) for ext, nu in EXTENSIONS
    ],
    "BSpline": lambda f, a, m: [f(SPLINE[0], a, 3, way)(2 * a) for way in (True, "periodic")],
    "splev": lambda f, a, m: [f(a, SPLINE, der, ext) for ext, der in EXTENSIONS],
    "solve": lambda f, a, m: [f(square(m), a[:3]), f(square(m), m.T)],
    "inv det slogdet eigvalsh expm": lambda f, a, m: f(square(m) / 4),
    "cholesky": lambda f, a, m: f(square(m) + np.tri(3) / 9),
    "cho_factor": lambda f, a, m: [np.triu(f(square(m))[0]), np.tril(f(square(m), True)[0])],
    "cho_solve": lambda f, a, m: [f((square(m), True), a[:3]), f((square(m), False), m.T)],
    "solve_triangular": lambda f, a, m: [
        f(square(m) + np.tri(3), m.T, trans, lower, unit)
        for trans in (0, "T")
        for lower in (True, False)
        for unit in (True, False)
    ],
    "lu_factor lu_solve": lambda f, a, m: [
        linalg.lu_solve(linalg.lu_factor(matrix), a[:3], trans)
        for matrix in (square(m)[::-1], W[:9].reshape(3, 3))
        for trans in (0, 1)
    ],
    "pinv": lambda f, a, m: [f(m), f(m.T + 1j), f(np.outer(a, [1, 2]))],
    "lstsq": lambda f, a, m: [
        f(*system)[:3]
        for system in ((np.c_[a, T], a * a), (m, m), (np.c_[T, T * T], a), (m.T, np.eye(3)))
    ],
    "polyfit": lambda f, a, m: [f(T, a, 2), f(a, np.c_[T, a * a * a], 1, w=T)],
    "kron": lambda f, a, m: [f(m, m.T), f(a, m), f(np.eye(2), m + 1j), f(a[0], a)],
    "block": lambda f, a, m: [f([[m, np.eye(2)], [a[:3], a[0], 1]]), f([a, 2])],
    "block_diag": lambda f, a, m: f(m, a[0], np.eye(2), a[:2]),
    "toeplitz": lambda f, a, m: [f(a + 1j * T), f(m[0], a[::-1])],
    "vander": lambda f, a, m: [f(a), f(a, 3, True)],
    "multi_dot": lambda f, a, m: f([a[:2], m, m.T, m]),
    "fill_diagonal": lambda f, a, m: [filled(f, m.T, a[:2] ** 2), filled(f, np.eye(3), a[0])],
    "cov": lambda f, a, m: [f(m), f(m, rowvar=False, bias=True), f(a, T, ddof=2), f(a)],
    "corrcoef": lambda f, a, m: [f(m + T[:3]), f(a, T)],
    "sort argsort": lambda f, a, m: [
        f(a, kind="stable"),
        f(m, 0, stable=True),
        np.nan_to_num(f(m + GAPS, None, "stable")),
    ],
    "partition": lambda f, a, m: [f(a, 2)[2], f(m, 1)[:, 1], f(a, 4)[:4].sum()],
    "argpartition": lambda f, a, m: a[f(a, 2)[:2]].sum(),
    "argmax argmin": lambda f, a, m: [a[f(a)], f(m, 0), f(m + GAPS, 1, keepdims=True), f(m)],
    "median nanmedian": lambda f, a, m: [
        f(a),
        f(m, 1),
        f(m, (0, 1), keepdims=True),
        np.nan_to_num(f(m + GAPS, -1)),
    ],
    "quantile nanquantile percentile nanpercentile": lambda f, a, m: [
        f(m, [0, 0.35, 1], 1, keepdims=True),
        np.nan_to_num(f(m + GAPS, [0.2, 0.9], 1)),
        *(f(a, 0.5, method=way) for way in ("lower", "higher", "nearest", "midpoint")),
    ],
    "median_abs_deviation": lambda f, a, m: [f(a, scale="normal"), f(m, 1, scale=2), f(m, None)],
    "trim_mean": lambda f, a, m: [f(a, 0.2), f(m, 0.34, 1)],
    "pdist": lambda f, a, m: [f(m.T + T[:3, None], name, **options) for name, options in METRICS],
    "cdist": lambda f, a, m: [
        f(m.T + T[:2], m.T**2 + 1 / 7, name, **options) for name, options in METRICS
    ],
    "euclidean sqeuclidean cityblock chebyshev cosine correlation": lambda f, a, m: [
        f(m[0] + T[:3], m[1] - T[3:]),
        f(a + W[:6], T, T - 0.1),
    ],
    "minkowski": lambda f, a, m: f(a, T, 1.5, T),
    "mahalanobis": lambda f, a, m: f(m[0], T[:3], square(m)),
    "distance_matrix": lambda f, a, m: [f(m, m + 1), f(m, [T[:3]], 1)],
    "squareform": lambda f, a, m: [f(a), f(square(m), checks=False)],
    "brentq brenth bisect": lambda f, a, m: [
        f(lambda u, b: np.sin(3 * u + b) + u / 9, -11, 10 + a[1], (a[0],)),  # of many roots
        f(lambda u: np.exp(u) - 3 - a[2], -1, 2, full_output=True)[1].root,
    ],
    "newton": lambda f, a, m: [
        f(lambda u: u**3 + u - a[0], 0.3),
        f(lambda u, b: np.sin(u) - b / 3, 2 + a[1] / 9, lambda u, b: np.cos(u), (a[0],)),
        f(lambda u: np.exp(u) - 3 - a[2], 1, np.exp, fprime2=np.exp),
        f(lambda u: u + np.exp(u) - m, np.zeros((2, 3))),
        f(lambda u: np.exp(u) - 3 - a, T, np.exp),
    ],
    "root_scalar": lambda f, a, m: [
        f(lambda u: np.exp(u) - 3 - a[0], **options).root
        for options in (
            {"bracket": [-1, 2]},
            {"x0": 1},
            {"x0": 1, "x1": 2},
            {"x0": 1, "fprime": np.exp},
        )
    ],
    "fsolve": lambda f, a, m: [
        f(lambda u: [u[0] ** 2 + u[1] ** 2 - 9 - a[0], u[0] - u[1] + a[1] / 2], [1, 2], xtol=1e-12),
        f(
            lambda u, b: u + np.sinh(u) - b,
            0,
            a[2],
            lambda u, b: [1 + np.cosh(u)],
            True,
            xtol=1e-12,
        )[::2],
    ],
    "root": lambda f, a, m: f(lambda u: square(m) @ u + u**3 - 1, np.zeros(3), tol=1e-13).x,
    "RegularGridInterpolator": lambda f, a, m: [
        f((T, T[::-1]), IMAGE, way, False, fill)(m.T + 0.013)
        for way in ("linear", "nearest", "cubic")
        for fill in (None, 2.0)
    ],
    "interpn": lambda f, a, m: f(([1, 0], T[:3]), m, (a / 2, a[0] + 0.03), "linear", False, None),
    "RectBivariateSpline": lambda f, a, m: [
        f(T, T, IMAGE).ev(a, a[::-1]),
        f(T, T, IMAGE * a, kx=2)(a[0] + T, a[1], dy=1),
    ],
    "map_coordinates": lambda f, a, m: [
        f(IMAGE, 2 + 2 * m),
        f(m, [a[:3], a[3:]], None, 1, "mirror"),
    ],
    "shift": lambda f, a, m: [f(IMAGE, a[:2], cval=a[2]), f(m, a[0], order=2, mode="grid-wrap")],
    "rotate": lambda f, a, m: f(IMAGE[:5], 50 * a[0], reshape=False, order=2, mode="nearest"),
    "diag_indices_from tril_indices_from triu_indices_from": lambda f, a, m: square(m)[
        f(square(m))
    ],
    "affine_transform": lambda f, a, m: [
        f(IMAGE, m, mode="nearest"),
        f(m, m[:, :2], a[:2], (3, 2), order=1, mode="reflect"),
    ],
    "eigh": lambda f, a, m: f(square(m) + np.tri(3), "U")[0],
    "matrix_power": lambda f, a, m: [f(square(m) / 4, n) for n in (-2, 0, 3)],
    "gammainc gammaincc binom poch comb": lambda f, a, m: f(3 + m[0], 0.1 + m[1] ** 2),
    "gammaincinv": lambda f, a, m: f(3 + a[0], special.expit(a[1])),
    "betainc betaincc": lambda f, a, m: f(3 + m[0], 3 + m[1], special.expit(a[0])),
    "factorial loggamma lambertw": lambda f, a, m: f(0.1 + a * a),
    "jv yv yn iv ive kv kn kve expn polygamma spherical_jn": lambda f, a, m: f(1, 0.3 + a * a),
}
BY_NAME = {name: case for names, case in CASES.items() for name in names.split()}
NAMES = [name for name in RULES if "." in name and not name.endswith(("odeint", "solve_ivp"))]


def flat(parts):
    if isinstance(parts, list | tuple):
        return np.concatenate([flat(part) for part in parts])
    return np.ravel(parts + 0j)


@pytest.mark.parametrize("name", NAMES)
def test_a_rule_has_its_functions_values_and_slopes(name):
    last = name.rpartition(".")[2]
    real, case = pydoc.locate(name) or getattr(special, last, None), BY_NAME[last]
    if real is None:
        pytest.skip("this NumPy has no such function")

    def function(x):
        values = flat(case(real, x, x.reshape(2, 3)))
        return values.real @ W[: values.size] + values.imag @ W[-values.size :]

    def on_rows(rows):
        return np.array([function(row.copy()) for row in rows])

    x, graph = np.random.default_rng(0).uniform(-2, 2, (4, 6)), recorded(function, 6)
    x[2], x[3, :2] = np.round(x[2]), 0  # ties, knots and zeros, where a slope may not exist
    assert_allclose(interpreted(graph.body, graph, x)[0], on_rows(x), rtol=1e-10, atol=1e-12)
    if last != "quad":  # whose slopes are in test_rules_of_tracing.py
        slopes = interpreted(with_gradient(graph.body), graph, x[:2])[1]
        assert_allclose(slopes, slopes_of(on_rows, x[:2], 1e-5), rtol=1e-6, atol=1e-7)
