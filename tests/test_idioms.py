"""What people write, against the real function: interpreted, compiled alone, and in a kernel."""

import cmath
import math

import numpy as np
import pandas as pd
import pytest
from graphs import assert_right_everywhere, interpreted, interpreted_by, recorded
from numpy.testing import assert_allclose
from scipy import fft, integrate, interpolate, linalg, ndimage, signal, special, stats

import xpoptim as xo
from xpoptim._compile.arrays import quadrature
from xpoptim._compile.arrays.derivatives import with_gradient

RNG = np.random.default_rng(0)
T = np.linspace(0.1, 3, 23)
W = np.cos(np.arange(400.0))
KNOTS = np.linspace(-4, 7, 30)
UNEVEN = KNOTS + 0.1 * np.sin(3 * KNOTS)
PLACES, GRID = RNG.integers(23, size=50), RNG.normal(size=(23, 3))
TABLE = pd.DataFrame({"t": T, "y": np.where(T < 2.5, np.sin(T), np.nan)}, index=np.arange(23)[::-1])
SPLINES = {
    "cubic": interpolate.CubicSpline(KNOTS, np.sin(KNOTS)),
    "periodic": interpolate.CubicSpline(
        np.linspace(0, 1, 9), np.r_[W[:8], W[0]], bc_type="periodic"
    ),
    "pchip": interpolate.PchipInterpolator(UNEVEN, np.sin(UNEVEN)),
    "b": interpolate.make_interp_spline(UNEVEN, np.cos(UNEVEN), 5),
    "smoothing": interpolate.UnivariateSpline(KNOTS, np.sin(KNOTS), s=0.01, ext=3),
    "interp1d": interpolate.interp1d(UNEVEN, np.sin(UNEVEN)),
    "filled": interpolate.interp1d(T, T**2, "cubic", bounds_error=False, fill_value=(1, 2)),
}
FROZEN = stats.gamma(2.5, scale=0.7)


def curve(x):
    return x[0] * np.sin(x[1] * T) + x[2] * T


def z(x):
    return (x[0] - T) + 1j * (x[1] * T - x[2])


def symmetric(x, n):
    a = np.cos(np.arange(n * n).reshape(n, n) ** 2) * x[0] + np.diag(np.arange(n) * x[1]) + x[2]
    return a + a.T


def recurrence(x):
    y = np.zeros(60)
    y[:2] = x[:2]
    for i in range(2, 60):
        y[i] = 0.5 * x[0] * np.tanh(y[i - 1]) - 0.3 * x[2] * y[i - 2] + W[i]
    return y


def garch(x):
    variance, total = 1.0, 0
    for r in W[:150]:
        total -= -0.5 * np.log(variance) - r**2 / variance
        variance = x[0] + 0.2 * x[1] * r**2 + 0.5 * x[2] * variance
    return total / 100


def rows_of_states(x):
    y = np.empty((40, 2))
    y[0] = x[0], 0
    for i in range(39):
        y[i + 1, 1] = y[i, 1] - 0.1 * x[1] * math.sin(y[i, 0])
        y[i + 1, 0] = y[i, 0] + 0.1 * x[2] * y[i + 1, 1]
    return y


def substeps(x):
    y, path = np.array([x[0], x[1]]), []
    for t in T:
        for _ in range(15):
            y = y + 0.01 * np.array([y[1], -x[2] * y[0] + t])
        path.append(y @ y)
    return path


def while_loop(x):
    t, y, out = 0.0, x[0], []
    while t < 3:
        y, t = y + 0.05 * (np.cos(t * x[1]) - x[2] * y), t + 0.05
        out.append((y, y * y))
    return np.array(out)


def diffusion(x):
    u = x[0] * np.cos(np.linspace(0, 3, 90) * x[1])
    for _ in range(30):
        u[1:-1] += 0.2 * x[2] * (u[2:] - 2 * u[1:-1] + u[:-2])
    return u


def fixed_point(x):
    y = T * x[0]
    for _ in range(40):
        y = np.cos(0.5 * x[1] * y + T) * x[2]
    return y


def harmonics(x):
    y = np.zeros_like(T)
    for k in range(20, 60):
        y += x[0] * np.sin(k * T * x[1] / 20) / k
    return y * x[2]


def pass_for_each_variable(x):
    return sum((x[i % 3] - W[i]) ** 2 * x[(i + 1) % 3] for i in range(90))


def branch_for_each_point(x):
    y, total, both = np.zeros(46), 0.0, []
    for i, t in enumerate(np.r_[T, T + 0.031]):
        if t < x[0]:
            y[i] = x[1] * t
            continue
        elif t < 1 + x[2]:
            y[i], total = x[2] ** 2, total + t * x[1]
        else:
            total += x[0]
    for t in W[:40]:
        late = x[1] * t if t > x[2] - 0.5 else 2.0
        both.append(late * x[0])
    return np.r_[y, total, both]


def masks(x):
    y = curve(x)
    (late,) = np.where(x[0] < T)
    y[late] += x[1] * T[late]
    y[np.nonzero(y > 2)] *= 0.5
    return np.r_[y, y[late].mean(), T[np.flatnonzero(x[1] > T)].sum() * x[0]]


def added_at(x):
    y = np.zeros(23)
    np.add.at(y, PLACES, x[0] * W[:50] + x[1] ** 2)
    return y * np.bincount(PLACES, np.sin(x[2] * W[:50]), 23)


def framed(x):
    image = np.ones((12, 12))
    image[1:-1, 1:-1] = np.outer(curve(x)[:10], curve(x)[10:20])
    image[0, 3] = x[0]
    return image * image.T


def with_pandas(x):
    residuals = TABLE["y"] - x[0] * np.exp(-x[1] * TABLE.t)
    early = TABLE[TABLE.t < 1]
    return (
        np.sum(residuals**2)
        + residuals.mean() * x[2]
        + (early.t * x[0]).iloc[2]
        + (TABLE.t * x[1])[0]
    )


SMOOTH = (
    {
        **{
            f"complex {f.__name__}": lambda x, f=f: f(0.6 * z(x))
            for f in (
                *(
                    np.exp,
                    np.expm1,
                    np.exp2,
                    np.log,
                    np.log10,
                    np.log1p,
                    np.sqrt,
                    np.sin,
                    np.cos,
                    np.tan,
                ),
                *(
                    np.sinh,
                    np.cosh,
                    np.tanh,
                    np.arcsin,
                    np.arccos,
                    np.arctan,
                    np.arcsinh,
                    np.arccosh,
                ),
                *(
                    np.arctanh,
                    np.abs,
                    np.angle,
                    np.conj,
                    np.reciprocal,
                    np.square,
                    np.cumsum,
                    np.mean,
                ),
                *(
                    np.var,
                    np.linalg.norm,
                    np.diff,
                    np.cumprod,
                    special.wofz,
                    special.erf,
                    special.erfc,
                ),
                *(special.erfcx, special.dawsn, special.loggamma),
            )
        },
        "complex powers": lambda x: z(x) ** x[0] + 2 ** z(x) + z(x) ** -2.5 + z(x) ** (1 + 0.5j),
        "complex products": lambda x: np.r_[z(x) @ GRID, np.vdot(z(x), z(x) ** 2), z(x) @ z(x)],
        "complex numbers": lambda x: (
            cmath.exp(complex(x[0], x[1])) * cmath.sqrt(-x[2]) + abs(1j + x[0])
        ),
        "a branch cut": lambda x: (
            np.sqrt((T + 0j) / -x[0]) + np.log((T * x[1]).astype(complex) * -1)
        ),
        "unwrap": lambda x: np.unwrap(np.angle(np.exp(5j * x[0] * T))),
        "transforms": lambda x: np.r_[
            np.fft.fft(z(x), 24), fft.ifft(z(x), norm="ortho"), np.fft.rfft(curve(x), 36)
        ],
        "blur by transform": lambda x: np.fft.irfft(
            np.fft.rfft(curve(x), 45) * np.fft.rfft(np.exp(-T * x[1]), 45), 45
        ),
        "convolutions": lambda x: np.r_[
            signal.fftconvolve(x, curve(x), "same"),
            np.convolve(curve(x), W[:6], "same"),
            np.correlate(z(x), z(x)[:4], "same"),
            np.correlate(x[:2], curve(x), "same"),
        ],
        **{
            f"filters, {mode}": lambda x, mode=mode: (
                ndimage.gaussian_filter1d(curve(x), 1.7, mode=mode)
                + ndimage.gaussian_filter1d(curve(x), 1 + x[1], mode=mode)
                + ndimage.convolve1d(curve(x), np.r_[x, 1], mode=mode)
                + ndimage.uniform_filter1d(curve(x), 4, mode=mode)
            )
            for mode in ("reflect", "constant", "mirror", "wrap", "nearest")
        },
        "an image's filter": lambda x: ndimage.gaussian_filter(
            np.outer(curve(x)[:9], T[:7]), [1, 0.6]
        ),
        "lfilter": lambda x: (
            signal.lfilter(x[:2], [2, -x[2], 0.1 * x[0]], curve(x)) + signal.lfilter(x, 1, T)
        ),
        "lfilter's state": lambda x: np.concatenate(
            signal.lfilter([1, x[1]], [1, -0.5 * x[2]], T, zi=[x[0]])
        ),
        "running": lambda x: (
            np.cumprod(1 + 0.1 * curve(x)) + integrate.cumulative_trapezoid(curve(x), T, initial=0)
        ),
        "linear functions": lambda x: (
            np.gradient(curve(x), T)
            + signal.savgol_filter(curve(x), 5, 2) * integrate.simpson(curve(x), x=T)
        ),
        **{
            f"spline, {name}": lambda x, own=own: x[0] * own(x[1] * T - x[2])
            for name, own in SPLINES.items()
        },
        "a spline's slope": lambda x: (
            SPLINES["b"](T * x[0], 1) + interpolate.splev(T - x[1], SPLINES["b"].tck)
        ),
        "a computed table": lambda x: (
            np.interp(UNEVEN, T, curve(x))
            + np.interp(KNOTS * x[0], T + x[1], curve(x))
            + interpolate.interp1d(T, curve(x), fill_value="extrapolate")(KNOTS + x[2])
        ),
        "a computed spline": lambda x: (
            interpolate.CubicSpline(T, curve(x))(T * x[0])
            + interpolate.interp1d(T, curve(x), "quadratic")(0.5 * T + 0.2)
        ),
        "polynomials": lambda x: (
            np.poly1d(x)(T)
            + np.polynomial.chebyshev.chebval(T / 3, np.r_[x, 1])
            + np.polynomial.legendre.legval(x[0] * T, [1, 2, 3, 4])
        ),
        "solve": lambda x: (
            np.linalg.solve(symmetric(x, 4), np.r_[x, 1]) + linalg.inv(symmetric(x, 4))[1] / 9
        ),
        "solves": lambda x: np.linalg.solve(
            z(x)[:, None, None] * np.eye(2) + symmetric(x, 2), np.ones((23, 2, 1))
        ),
        "determinants": lambda x: (
            np.linalg.det(symmetric(x, 3)) + np.linalg.slogdet(symmetric(x, 4))[1]
        ),
        "cholesky": lambda x: (
            np.linalg.cholesky(symmetric(x, 3) + 9 * np.eye(3))
            + np.linalg.matrix_power(symmetric(x, 3) / 4, 3)
        ),
        "eigenvalues": lambda x: np.r_[
            np.linalg.eigvalsh(symmetric(x, 2)), np.linalg.eigvalsh(symmetric(x, 4))
        ],
        "stacked eigenvalues": lambda x: np.linalg.eigvalsh(
            symmetric(x, 3) + T[:, None, None] * np.diag([1, 0, -1])
        ),
        "expm": lambda x: np.r_[
            linalg.expm(symmetric(x, 3) - 5 * np.eye(3)).ravel(),
            linalg.expm(1j * symmetric(x, 2))[0],
        ],
        "expm at each time": lambda x: [
            linalg.expm(np.array([[-x[0], 0], [x[0], -9 * x[1]]]) * t) @ x[1:] for t in T
        ],
        "quad": lambda x: (
            integrate.quad(lambda u, a: math.exp(-a * u) * np.sqrt(u), 0, 3 * x[0], args=(x[1],))[0]
            + integrate.quad(lambda u: np.exp(-x[2] * u * u), -np.inf, x[0], epsabs=1e-13)[0]
        ),
        "quad at each point": lambda x: np.vectorize(
            lambda t: integrate.quad(lambda u: np.cos(x[0] * u * u), x[1], t)[0]
        )(T),
        "piecewise": lambda x: np.piecewise(
            T, [x[0] > T, 2 * x[1] + 1 < T], [lambda t: x[1] * t**2, x[2], np.sin]
        ),
        "pieces joined": lambda x: np.concatenate(
            [x[1] * T[x[0] > T], np.sin(x[2] * T[x[0] <= T])]
        ),
        "vectorize": lambda x: np.vectorize(lambda t, a: a * t if t < x[0] else math.log(t) * x[2])(
            T, x[1]
        ),
        "vectorize's integers": lambda x: (
            x[2] * np.vectorize(lambda t: 0 if t < x[0] else 2.5 * t)(T)
        ),
        "a conditional item": lambda x: [x[1] * t if t < x[0] - 0.5 else x[2] for t in W[:50]],
        "pads": lambda x: sum(
            np.pad(curve(x), (2, 3), mode) ** 2 for mode in ("constant", "edge", "wrap", "reflect")
        ),
        "gathers": lambda x: np.r_[
            curve(x)[PLACES] ** 2,
            (GRID * x)[PLACES, PLACES % 3],
            np.roll(GRID * x, 2, 0)[:, [2, 0]].ravel() ** 2,
            np.insert(x, 1, x[2] ** 2),
        ],
        "matrices": lambda x: np.r_[
            np.trace(np.outer(x, x)),
            np.triu(np.outer(x, x)).ravel(),
            np.cross(x, x**2),
            np.tensordot(GRID * x, np.outer(x, x), 1).ravel(),
        ],
        "products with zeros": lambda x: (
            np.prod(np.r_[x, np.maximum(x[1] - 9, 0)]) + np.prod(curve(x))
        ),
        "logsumexp": lambda x: (
            special.logsumexp(900 * GRID * x, 1) / 900
            + special.softmax(curve(x))
            + special.logsumexp(curve(x), b=T)
        ),
        "averages": lambda x: (
            np.average(curve(x), weights=T * x[0]) + np.ptp(curve(x)) + np.add.outer(x, T) ** 2
        ),
        "mapped": lambda x: np.fromiter(
            map(lambda t: x[1] * t if t < x[0] - 0.5 else x[2], W[:50]),  # noqa: C417
            float,
        ),
        "spherical": lambda x: sum(special.spherical_jn(n, 2 * x[n % 3] * T) for n in range(4)),
        "eigh": lambda x: np.linalg.eigh(symmetric(x, 3))[0],
        "a multivariate normal": lambda x: (
            stats.multivariate_normal.logpdf(GRID, x, symmetric(x, 3) + 9 * np.eye(3))
            + stats.multivariate_normal(cov=x[0], mean=x[:2]).pdf(GRID[:, :2])
        ),
        "a frozen distribution": lambda x: (
            FROZEN.cdf(x[0] * T) + stats.norm(x[1], scale=x[2]).logsf(T)
        ),
    }
    | {
        f.__name__: f
        for f in (
            recurrence,
            garch,
            rows_of_states,
            substeps,
            while_loop,
            diffusion,
            fixed_point,
            harmonics,
            pass_for_each_variable,
            branch_for_each_point,
            masks,
            added_at,
            framed,
            with_pandas,
        )
    }
)


def summed(function):
    def scalar(x):
        values = np.ravel(function(x))
        return np.sum(np.real(values * (W[: values.size] + 1j * W[-values.size :])))

    return scalar


@pytest.mark.parametrize("name", SMOOTH)
@pytest.mark.sweep(every=30)
def test_an_idiom_has_its_values_and_two_derivatives(name, monkeypatch):
    monkeypatch.setattr(quadrature, "_MOST_PANELS", 40)  # going backwards takes them all
    x = RNG.uniform(0.5, 1.2, (3, 3))
    assert_right_everywhere(summed(SMOOTH[name]), x, monkeypatch, 1e-9 if "quad" in name else 1e-11)


@pytest.mark.parametrize("name", SMOOTH)
def test_an_idioms_graph_is_interpreted_on_cupy(name, cupy):
    x, found = RNG.uniform(0.5, 1.2, (2, 3)), recorded(summed(SMOOTH[name]), 3)
    body = with_gradient(found.body)
    for ours, numpys in zip(
        interpreted_by(cupy, body, found, x), interpreted(body, found, x), strict=True
    ):
        np.testing.assert_allclose(ours, numpys, rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
@pytest.mark.sweep(every=8)
def test_random_loops(seed, monkeypatch):
    """Any lags, sums, outputs and odd first passes."""
    rng = np.random.default_rng(seed)
    terms = "a b c x[0] x[1] x[2] W[i] y[i-1] y[i-3] v[i] v[i-1] items[-2] 0.5 i/40".split()  # noqa: SIM905
    forms = ["np.sin({} + {})", "0.4 * ({} - {})", "np.tanh({} * {})", "({} if i > 4 else {})"]

    def value():
        return rng.choice(forms).format(*rng.choice(terms, 2))

    targets = ["a =", "b =", "c +=", "c -=", "y[i] =", "a, b = b,", "total +="]
    body = [f"{own} {value()}" for own in rng.choice(targets, 5)] + [f"items.append({value()})"]
    result = " + ".join(
        rng.choice(["a", "b * c", "y @ W[:60]", "total", "np.array(items) @ W[:59]"], 3)
    )
    lines = ["a, b, c = x", "y, v, items, total = np.ones(60), np.cos(W[:60] * c), [a, b], 0"]
    lines += ["for i in range(3, 60):", *(f"    {own}" for own in rng.permutation(body))]
    names = {"np": np, "W": W}
    exec("def f(x):\n    " + "\n    ".join([*lines, f"return x[0] + {result}"]), names)
    assert_right_everywhere(names["f"], rng.uniform(0.3, 0.8, (3, 3)), monkeypatch)


@pytest.mark.parametrize(
    "loop",
    [recurrence, garch, rows_of_states, substeps, while_loop, diffusion, fixed_point, harmonics],
)
def test_a_loop_is_rolled(loop):
    body = recorded(summed(loop), 3).body
    assert 3 * len(body.nodes) < body.steps


def test_the_code_of_a_loop_does_not_grow_with_its_passes():
    def size(passes):
        def euler(x):
            y = [x[0]]
            for h in np.full(passes, 1 / passes):
                y.append(y[-1] - h * x[1] * y[-1] ** 2)
            return np.array(y)

        return len(recorded(euler, 2).body.nodes)

    assert size(5000) == size(100) < 30


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda x: stats.levy.pdf(x[0]), r"scipy.stats.levy.pdf .*test_idioms.py, line \d+"),
        (lambda x: stats.norm.ppf(x[0]), "scipy.stats.norm.ppf"),
        (lambda x: special.jv(2, x[0]), r"jv, but for the orders \[0, 1\]"),
        (lambda x: special.lambertw(x[0], -1).real, "another branch"),
        (lambda x: abs(special.gamma(1j * x[0])), "gamma of complex numbers"),
        (lambda x: np.linalg.eig(np.diag(x))[0][0], "numpy.linalg.eig"),
        (lambda x: integrate.quad(np.sin, 0, x[0])[1] + x[0], "error estimate of quad"),
        (lambda x: len(np.where(x > 0)[0]), "places that depend"),
        (lambda x: (x[0] * TABLE.t[1:] - TABLE.t[:-1]).sum(), "different labels"),
        (lambda x: (x[0] * TABLE.t).std(), "std of a pandas Series"),
    ],
)
def test_what_is_unknown_is_refused_by_name(function, message):
    with pytest.raises(xo.CompileError, match=message):
        xo.minimize(function, [0.4, 0.6], jit=True)


def test_a_jump_in_an_integrand_is_not_differentiated_as_if_it_stood_still():
    def model(t, edge):
        return np.array(
            [integrate.quad(lambda u: 1.0 if u < edge else 0.0, 0, end)[0] for end in t]
        )

    with pytest.raises(xo.CompileError, match="not those of its trace"):
        xo.curve_fit(model, T, np.minimum(T, 1.3), [1.0], jit=True)


def test_each_problems_own_indices_and_tables():
    groups, table = RNG.integers(-3, 3, (9, 20)), RNG.normal(size=(9, 30))

    def cost(x, groups, table):
        return np.sum((x[groups] - W[:20]) ** 2) + np.sum(np.interp(T * x[0], KNOTS, table))

    x = RNG.uniform(0.5, 1, (9, 3))
    found = xo.minimize(cost, x, batch_args=(groups, table), vectorized=False, jit=True, maxiter=0)
    assert_allclose(found.fun, list(map(cost, x, groups, table)), rtol=1e-12)
