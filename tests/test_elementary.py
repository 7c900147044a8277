"""The kernels' elementary functions against NumPy's and SciPy's, and random expressions."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import xpoptim as xo
from xpoptim._compile.functions import FUNCTIONS
from xpoptim._compile.scalars.graph import KernelGraph
from xpoptim._compile.scalars.program import Memory, Stage
from xpoptim._compile.targets import cpu

BINARY = ("power", "hypot", "logaddexp", "arctan2")
# Units in the last place. SciPy's own erfc loses x^2 of them, which is allowed for below.
ULPS = {"power": 6, "gamma": 12, "gammaln": 8, "erfc": 6, "tan": 5}


# The others are in test_special.py.
ELEMENTARY = [
    name
    for name, own in FUNCTIONS.items()
    if own.partials
    and name != "fmod"
    and (name in dir(np) or name in ("expit", "erf", "erfc", "gamma", "gammaln"))
    and name != "i0"
]


def compiled(name, *arrays):
    dtype, width = arrays[0].dtype, 4
    graph = KernelGraph(dtype)
    memory, out = Memory(graph), np.empty_like(arrays[0])
    offset = memory.group * (width * dtype.itemsize)
    inputs = [memory.load(memory.pointer(i), offset, dtype, "f") for i in range(len(arrays))]
    store = memory.store(memory.pointer("out"), offset, dtype, FUNCTIONS[name](*inputs))
    cpu.Kernel.of(graph, [Stage([store])], width).launch([*arrays, out], len(out) // width)
    return out


def arguments(dtype, count):
    rng, info = np.random.default_rng(0), np.finfo(dtype)
    sizes = [
        0,
        1,
        2,
        3,
        0.5,
        np.inf,
        np.nan,
        info.max,
        info.smallest_normal,
        info.smallest_subnormal,
    ]
    corners = [grid.ravel() for grid in np.meshgrid(*[[*sizes, *np.negative(sizes)]] * count)]

    def spread():
        anywhere = 2.0 ** rng.uniform(info.minexp - info.nmant, info.maxexp - 0.01, 4000)
        parts = [rng.uniform(0, top, 4000) for top in (1, 3, 30, 800)]
        parts += [
            anywhere,
            1 + 2.0 ** rng.uniform(-info.nmant, 0, 2000),
            np.pi / 2 * np.arange(2000),
        ]
        return rng.permutation(np.concatenate(parts) * rng.choice([-1, 1], 24_000))

    return [np.concatenate([corner, spread()]).astype(dtype) for corner in corners]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ELEMENTARY)
def test_a_function_is_right_to_a_few_ulp(name, dtype):
    x, info = arguments(dtype, 1 + (name in BINARY)), np.finfo(dtype)
    with np.errstate(all="ignore"):
        wide = [a.astype(float) for a in x]
        exact = (getattr(np, name, None) or getattr(special, name))(*wide)
        found, size = compiled(name, *x), np.abs(exact)
        if name == "logaddexp":  # these are sums, whose terms may cancel
            size = size + np.abs(np.maximum(*wide))
        elif name == "gammaln":
            size = (
                size + 3 * (wide[0] < 0) + (size < 1)
            )  # as SciPy's is only that good near 1 and 2
        elif name in ("erfc", "gamma") and dtype == np.float64:
            size = size * (1 + np.abs(wide[0]) ** (2 if name == "erfc" else 1) / 4)
        rounded = exact.astype(dtype)
        # These two lose their subnormal values, in SciPy as here.
        floor = (
            info.smallest_normal if name in ("expit", "gamma", "erfc") else info.smallest_subnormal
        )
        close = np.abs(found - exact) <= ULPS.get(name, 4) * (info.eps * size + floor)
    right = close | (found == rounded) | (np.isnan(found) & np.isnan(exact))
    assert right.all(), ([a[~right][:5] for a in x], found[~right][:5], exact[~right][:5])


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("name", ["fmod", "remainder", "floor_divide"])
def test_a_remainder_is_numpys_to_the_last_bit(name, dtype):
    a, b = arguments(dtype, 2)
    a, b = np.r_[a, np.arange(400) / 10].astype(dtype), np.r_[b, [0.2, -0.3] * 200].astype(dtype)
    with np.errstate(all="ignore"):
        exact, found = getattr(np, name)(a, b), compiled(name, a, b)
        beyond = np.abs(a / b) > np.finfo(dtype).eps ** (-2 if name != "floor_divide" else -0.9)
    assert_array_equal(found[~beyond], exact[~beyond])
    assert name == "floor_divide" or np.all((found == exact) | np.isnan(found))


def test_digamma():
    x = np.random.default_rng(0).uniform(-20, 40, 4000)
    assert_allclose(compiled("digamma", x), special.digamma(x), rtol=1e-13, atol=1e-13)


def positive(a):
    return 0.5 + a * a


UNARY = [np.sin, np.cos, np.tanh, np.arctan, np.arcsinh, np.square, np.negative, np.abs]
UNARY += [special.erf, special.erfc, special.expit, lambda a: a**3, lambda a: np.clip(a, -0.7, 0.9)]
UNARY += [
    lambda a, f=f: f(0.9 * np.tanh(a))
    for f in (
        np.exp,
        np.exp2,
        np.expm1,
        np.log1p,
        np.tan,
        np.sinh,
        np.cosh,
        np.arcsin,
        np.arccos,
        np.arctanh,
    )
]
UNARY += [
    lambda a, f=f: f(1.5 + np.sin(a) ** 2)
    for f in (
        np.log,
        np.log2,
        np.log10,
        np.sqrt,
        np.cbrt,
        np.arccosh,
        special.gamma,
        special.gammaln,
    )
]
UNARY += [
    lambda a: a - a.mean(),
    lambda a: a * np.max(a),
    lambda a: a + np.prod(1 + 0.1 * np.sin(a)),
    lambda a: a / np.linalg.norm(positive(a)),
    lambda a: np.cumsum(a) / 9,
    lambda a: np.concatenate([np.diff(a), a[:1]]),
    lambda a: np.roll(a, 2)[::-1],
    lambda a: a.reshape(3, -1).T.ravel(),
    lambda a: np.polyval(a[:3], np.sin(a)),
    lambda a: np.convolve(a, a[:3], "same"),
    lambda a: np.interp(a, [-2, -0.5, 0.3, 3], [1, -1, 2, 0]),
    lambda a: np.cos(np.outer(T, T)) @ a / 9,
]
PAIRS = [np.add, np.subtract, np.multiply, np.hypot, np.logaddexp, np.maximum, np.minimum]
PAIRS += [
    lambda a, b: a / positive(b),
    lambda a, b: positive(a) ** np.sin(b),
    lambda a, b: np.arctan2(a, positive(b)),
    lambda a, b: special.xlogy(a, positive(b)),
    lambda a, b: np.where(a > 0.1, np.sqrt(a - 0.1), b),
    lambda a, b: a + np.dot(a, b) / 9,
]
T = np.linspace(-1, 1, 9)


def expression(rng, depth):
    if depth == 0:
        j, weights = rng.integers(3), rng.normal(size=9)
        return [lambda x: x[j] * weights, lambda x: x[j] + T, lambda x: np.tile(x, 3)][
            rng.integers(3)
        ]
    a, b = expression(rng, depth - 1), expression(rng, rng.integers(depth))
    f, g = UNARY[rng.integers(len(UNARY))], PAIRS[rng.integers(len(PAIRS))]
    return lambda x: g(f(a(x)), b(x))


@pytest.mark.parametrize("seed", range(24))
@pytest.mark.sweep(every=6)
def test_a_random_expression_has_numpys_values_and_derivatives(seed):
    rng = np.random.default_rng(seed)
    vector, x = expression(rng, 4), rng.normal(size=(6, 3))
    call = {"jit": True, "vectorized": False, "maxiter": 0}
    if seed % 4:
        function = lambda x: np.sum(vector(x) * T)  # noqa: E731
        result = xo.minimize(function, x, **call)
    else:
        function, result = vector, xo.least_squares(vector, x, keep_jac=True, **call)
    with np.errstate(all="ignore"):
        values = [function(row) for row in x]
        slopes = [
            [(function(row + h) - function(row - h)) / 2e-6 for h in 1e-6 * np.eye(3)] for row in x
        ]
    assert_allclose(result.fun, values, rtol=1e-11, atol=1e-11)
    assert_allclose(result.jac, np.moveaxis(slopes, 1, -1), rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("n", "points"), [(3, 9), (3, 300), (2000, 2000)])
def test_an_extreme_is_found_again_however_its_products_are_fused(n, points):
    rng = np.random.default_rng(points)
    weights, offsets, at = *rng.normal(size=(2, points)), np.arange(points) % n

    def function(x):
        product = x[at] * weights
        total = product + offsets
        return total.max() + np.sum(total == total.min()) + 1e-3 * np.sum(np.sin(product))

    x = rng.normal(size=(40 if n == 3 else 6, n))
    result = xo.minimize(function, x, jit=True, vectorized=False, maxiter=0, method="cg")
    assert_allclose(result.fun, [function(row) for row in x], rtol=1e-12)
    for row, found in zip(x, result.jac, strict=True):
        slopes = 1e-3 * np.cos(row[at] * weights)
        slopes[np.argmax(row[at] * weights + offsets)] += 1
        assert_allclose(found, np.bincount(at, slopes * weights), atol=1e-12)
