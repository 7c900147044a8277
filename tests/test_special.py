"""Special functions and distributions in kernels, against SciPy and mpmath, with their slopes."""

import mpmath
import numpy as np
import pytest
from graphs import assert_right_everywhere, in_kernel
from numpy.testing import assert_allclose
from scipy import special, stats

import xpoptim as xo
from xpoptim._compile.arrays.distributions import DISTRIBUTIONS

RNG = np.random.default_rng(0)


def in_rows(function, arguments, monkeypatch):
    """Its values and slopes, with each row of arguments as a problem."""
    found = in_kernel(lambda x: function(*x), np.transpose(arguments), monkeypatch)
    return found.fun, found.jac


def spread(low, high, count=3000, signed=False):
    values = np.exp(RNG.uniform(np.log(low), np.log(high), count))
    return values * RNG.choice([-1, 1], count) if signed else values


def everywhere(signed=True, high=1e300):
    return np.concatenate([spread(1e-300, high, 1000, signed), spread(0.01, 900, signed=signed)])


def waves(x):
    """Near a zero the error is that of the neighbouring values, and of SciPy's phase."""
    return np.where(np.abs(x) > 0.5, np.abs(x) ** -0.5 * (1 + np.abs(x) / 30), 0)


# The function, its arguments, and a size to add to its own in judging an error.
RANGES = {
    "erfcx": (
        special.erfcx,
        lambda: [everywhere()],
        lambda x: special.erfcx(x) * np.minimum(x, 0) ** 2 / 30,
    ),
    "dawsn": (special.dawsn, lambda: [everywhere()], None),
    "log_ndtr": (
        special.log_ndtr,
        lambda: [everywhere(high=1e100)],
        lambda x: special.ndtr(-x) * np.maximum(x, 0) ** 2 / 30,
    ),
    "digamma": (
        special.digamma,
        lambda: [np.r_[everywhere(False), -spread(1e-9, 90)]],
        lambda x: 1 + special.digamma(x) ** 2 * np.maximum(-x, 0),
    ),
    "trigamma": (
        lambda x: special.polygamma(1, x),
        lambda: [np.r_[spread(1e-90, 1e90), -spread(1e-9, 9)]],
        None,
    ),
    "exp1": (special.exp1, lambda: [everywhere(False)], None),
    "expi": (special.expi, lambda: [everywhere()], lambda x: 1.0 * (x > 0) * (x < 1)),
    "lambertw": (
        lambda x: special.lambertw(x, tol=1e-13).real,
        lambda: [everywhere()],
        lambda x: 1.0 * (x < -0.3),
    ),
    "lambertw's imaginary part": (
        lambda x: special.lambertw(x, tol=1e-13).imag,
        lambda: [everywhere()],
        lambda x: 1.0 * (x < -0.3),
    ),
    **{
        name: (getattr(special, name), lambda: [everywhere(high=1e9)], waves)
        for name in ("j0", "j1")
    },
    **{
        name: (getattr(special, name), lambda: [everywhere(False, 1e9)], waves)
        for name in ("y0", "y1")
    },
    **{
        name: (getattr(special, name), lambda: [everywhere()], None)
        for name in ("i0", "i1", "i0e", "i1e")
    },
    **{
        name: (getattr(special, name), lambda: [everywhere(False)], None)
        for name in ("k0", "k1", "k0e", "k1e")
    },
    **{
        f"wofz's {part} part": (
            lambda x, y, part=part: getattr(special.wofz(x + 1j * y), part),
            lambda: [
                np.r_[spread(1e-9, 1e9, signed=True), RNG.normal(size=999)],
                np.r_[spread(1e-9, 1e9), -spread(1e-3, 3, 999)],
            ],
            lambda x, y: abs(special.wofz(x + 1j * y)),
        )
        for part in ("real", "imag")
    },
    "voigt_profile": (
        special.voigt_profile,
        lambda: [spread(1e-3, 1e3, signed=True), spread(1e-6, 1e3), spread(1e-3, 1e3)],
        lambda x, s, g: 1 / (abs(x) + s + g),
    ),
}


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.sweep(every=5)
def test_values_over_the_whole_range(name, monkeypatch):
    function, make, floor = RANGES[name]
    with np.errstate(all="ignore"):
        result = in_kernel(lambda x: function(*x), np.transpose(make()), monkeypatch)
        arguments, found = result.x.T, result.fun  # where a slope is zero, it looks aside
        exact = function(*arguments)
        allowed = 3e-14 * (np.abs(exact) + (floor(*arguments) if floor else 0)) + 1e-300
        right = (
            (np.abs(found - exact) <= allowed)
            | (found == exact)
            | np.isnan(found) & np.isnan(exact)
        )
    assert right.all(), (
        [own[~right][:4] for own in arguments],
        found[~right][:4],
        exact[~right][:4],
    )


def _gamma_arguments(count):
    a = spread(1e-3, 1e5, count)
    return [
        a,
        np.where(
            RNG.random(count) < 0.5,
            spread(1e-9, 600, count),
            np.abs(a + 4 * np.sqrt(a) * RNG.normal(size=count)),
        ),
    ]


def _beta_arguments(count):
    a, b = spread(1e-2, 1e4, count), spread(1e-2, 1e4, count)
    near = special.expit(
        np.log(a / b) + 3 * RNG.normal(size=count) * np.sqrt(1 / (a + 1) + 1 / (b + 1))
    )
    return [a, b, np.where(RNG.random(count) < 0.5, near, special.expit(RNG.normal(0, 6, count)))]


@pytest.mark.parametrize("name", ["gammainc", "gammaincc", "betainc", "betaincc", "betaln"])
@pytest.mark.sweep(every=2)
def test_functions_of_several_arguments_over_their_ranges(name, monkeypatch):
    arguments = (_gamma_arguments if name[0] == "g" else _beta_arguments)(4000)[
        : 2 + ("betai" in name)
    ]
    function = getattr(special, name)
    assert_allclose(
        in_rows(function, arguments, monkeypatch)[0], function(*arguments), rtol=3e-10, atol=1e-280
    )


@pytest.mark.slow
def test_the_inverse_of_the_incomplete_gamma_function(monkeypatch):
    arguments = spread(0.05, 1e4, 500), special.expit(RNG.normal(0, 5, 500))
    found = in_rows(special.gammaincinv, arguments, monkeypatch)[0]
    assert_allclose(found, special.gammaincinv(*arguments), rtol=1e-10)
    assert_right_everywhere(
        lambda x: special.gammaincinv(*x), RNG.uniform(0.3, 0.9, (3, 2)), monkeypatch
    )


def _faddeeva(x, y):
    z = mpmath.mpc(x, y)
    return mpmath.exp(-z * z) * mpmath.erfc(-1j * z)


def _bessel(name):
    own = getattr(mpmath, f"bessel{name[0]}")
    sign = {"i": -1, "k": 1}[name[0]] if name.endswith("e") else 0
    return lambda x: own(int(name[1]), x) * mpmath.exp(sign * abs(x))


PRECISE = {
    "erfcx": (
        lambda x: mpmath.exp(x * x) * mpmath.erfc(x),
        lambda n: [np.r_[spread(1e-3, 1e6, n), -spread(0.1, 9, 3)]],
    ),
    "dawsn": (
        lambda x: mpmath.sqrt(mpmath.pi) / 2 * _faddeeva(x, 0).imag,
        lambda n: [spread(1e-3, 1e5, n, True)],
    ),
    "log_ndtr": (
        lambda x: mpmath.log(mpmath.ncdf(x)),
        lambda n: [np.r_[-spread(1e-3, 1e5, n), 0, 1, 6]],
    ),
    "digamma": (mpmath.digamma, lambda n: [np.r_[spread(1e-6, 1e9, n), -spread(0.1, 30, 3)]]),
    "exp1": (mpmath.e1, lambda n: [spread(1e-9, 600, n)]),
    "lambertw's real": (
        lambda x: mpmath.lambertw(x).real,
        lambda n: [np.r_[spread(1e-9, 1e9, n, True), -0.36, 0]],
    ),
    "wofz's real": (
        lambda x, y: _faddeeva(x, y).real,
        lambda n: [spread(0.01, 1e4, n, True), spread(0.01, 1e4, n)],
    ),
    "betaln": (
        lambda a, b: mpmath.log(mpmath.beta(a, b)),
        lambda n: [np.r_[spread(0.01, 1e7, n), 3], np.r_[spread(0.01, 1e3, n), 3]],
    ),
    "gammaincc": (
        lambda a, x: mpmath.gammainc(a, x, mpmath.inf, regularized=True),
        lambda n: [spread(0.05, 30, n), spread(0.5, 60, n)],
    ),
    "betainc": (
        lambda a, b, x: mpmath.betainc(a, b, 0, x, regularized=True),
        lambda n: [spread(0.1, 30, n), spread(0.1, 30, n), RNG.random(n)],
    ),
    **{
        name: (_bessel(name), lambda n: [spread(1e-4, 300, n)])
        for name in ["j0", "j1", "y0", "y1", "i0", "i1", "k0", "k1", "i0e", "i1e", "k0e", "k1e"]
    },
}


@pytest.mark.parametrize("name", PRECISE)
@pytest.mark.sweep(every=10)
def test_slopes_over_the_whole_range(name, monkeypatch):
    precise, make = PRECISE[name]
    arguments, own = make(10), getattr(special, name.removesuffix("'s real"))
    function = (
        (lambda x, y: own(x + 1j * y).real) if "wofz" in name else lambda *x: np.real(own(*x))
    )
    slopes = in_rows(function, arguments, monkeypatch)[1]
    with mpmath.workdps(40):
        for point, ours in zip(np.transpose(arguments), slopes, strict=True):
            exact = [
                float(mpmath.diff(precise, tuple(point), tuple(unit)))
                for unit in np.eye(len(point), dtype=int).tolist()
            ]
            assert_allclose(ours, exact, rtol=1e-9, atol=1e-10 * np.abs(exact).max())


@pytest.mark.parametrize("name", RANGES)
@pytest.mark.sweep(every=5)
def test_second_derivatives(name, monkeypatch):
    function, make, _ = RANGES[name]
    x = RNG.uniform(0.3, 12, (6, len(make())))
    assert_right_everywhere(lambda x: function(*x), x, monkeypatch)


SHAPES = {
    "truncnorm": (-0.7, 1.9),
    "binom": (12, 0.3),
    "betabinom": (12, 1.5, 2.5),
    "nbinom": (2.5, 0.3),
}
SHAPES |= {
    "geom": (0.3,),
    "bernoulli": (0.3,),
    "genextreme": (0.2,),
    "genpareto": (-0.2,),
    "erlang": (3,),
}


def methods_of(name):
    own = DISTRIBUTIONS[name]
    density = "pmf" if own.is_discrete else "pdf"
    return [density, f"log{density}", *["cdf", "sf", "logcdf", "logsf"] * bool(own.tails)]


def cases_of(name, rng):
    """A function of all its methods, rows of arguments, and a check of the values there."""
    own, real = DISTRIBUTIONS[name], getattr(stats, name)
    typical = np.array(SHAPES.get(name, [1.7, 3.2][: len(own.shapes.split())]), float)
    shapes = typical * np.where(
        (typical % 1 == 0) & own.is_discrete, 1, np.exp(rng.normal(0, 0.7, (400, len(typical))))
    )
    shapes[:20] *= rng.choice([-1, 0, 1], shapes[:20].shape)
    x = (
        rng.integers(-2, 30, 400) / rng.choice([1, 1, 1, 2], 400)
        if own.is_discrete
        else rng.normal(1, 3, 400)
    )
    placing = (
        [rng.integers(-1, 2, 400)]
        if own.is_discrete
        else [rng.normal(size=400), rng.uniform(-0.2, 3, 400)]
    )
    arguments = np.column_stack([x, shapes, *placing])

    def all_methods(row):
        return np.array([getattr(real, method)(*row) for method in methods_of(name)])

    def assert_scipys(found):
        exact = all_methods(arguments.T).T
        exact[np.isnan(exact[:, 0])] = np.nan  # SciPy's logcdf may overlook an invalid parameter
        # SciPy takes some logarithms of values that have already been rounded to 0 or 1.
        lost = np.isneginf(exact) & (found < -30)
        assert_allclose(np.where(lost, exact, found), exact, rtol=1e-8, atol=1e-14)

    return all_methods, arguments, assert_scipys


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.sweep(every=20)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_distribution_is_scipys_inside_and_outside_its_support(name, monkeypatch):
    all_methods, arguments, assert_scipys = cases_of(name, RNG)
    assert_scipys(in_kernel(all_methods, arguments, monkeypatch, xo.least_squares).fun)


@pytest.mark.parametrize("name", DISTRIBUTIONS)
@pytest.mark.sweep(every=41)
@pytest.mark.filterwarnings("ignore:The shape parameter of the erlang")
def test_a_distributions_derivatives(name, monkeypatch):
    own, real = DISTRIBUTIONS[name], getattr(stats, name)
    typical = SHAPES.get(name, [1.7, 3.2][: len(own.shapes.split())])
    low = 1.3 if name == "pareto" else 0.3
    points = (
        np.array([1, 0][name == "bernoulli" :][:1] + [2, 5] * (name != "bernoulli"))
        if own.is_discrete
        else low + np.array([0, 0.2, 0.4])
    )

    def total(x):
        shapes = [own if own == 12 else own * x[i] for i, own in enumerate(typical)]
        frozen = real(*shapes) if own.is_discrete else real(*shapes, loc=x[2] - 1, scale=x[3])
        return sum(np.sum(getattr(frozen, method)(points)) for method in methods_of(name)[1::3])

    assert_right_everywhere(total, RNG.uniform(0.95, 1.05, (2, 4)), monkeypatch, 1e-10)
