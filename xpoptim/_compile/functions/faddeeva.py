"""The Faddeeva function w(z) = exp(-z^2) erfc(-iz), and the functions that follow from it."""

import math
from functools import cache
from typing import Any

import numpy as np

from ..scalars.graph import Node
from .exponential import exp, exp_of_product
from .floats import fma
from .polynomials import polynomial
from .record import composite, elementary, of
from .special import FAR_TAIL, scaled_erfc
from .trigonometric import cos, sin

_ROOT_PI = math.sqrt(math.pi)
# Far out, w(z) is i / (sqrt(pi) z) times this series in 1 / z^2 (Abramowitz and Stegun, 7.1.23).
_SERIES = tuple(math.prod(range(1, 2 * k, 2)) / 2**k for k in range(8))
_SLOPE_SERIES = tuple((2 * k + 1) * term for k, term in enumerate(_SERIES))

_Complex = tuple[Any, Any]


def _times(a: _Complex, b: _Complex) -> _Complex:
    return a[0] * b[0] - a[1] * b[1], a[0] * b[1] + a[1] * b[0]


def _reciprocal(x: Node, y: Node) -> _Complex:
    scale = (1 / (abs(x) + abs(y))).held()
    over = 1 / (x * (x * scale) + y * (y * scale))
    return x * scale * over, -(y * scale * over)


def _real_polynomial(coefficients: tuple[float, ...], z: _Complex) -> _Complex:
    """Evaluate a real polynomial, lowest power first (Knuth, "Seminumerical Algorithms", 4.6.4)."""
    twice, square = z[0] + z[0], -(z[0] * z[0] + z[1] * z[1])
    a, b = (twice.graph.constant(coefficients[i], "f") for i in (-1, -2))
    for term in coefficients[-3::-1]:
        a, b = fma(twice, a, b), fma(square, a, term)
    return fma(z[0], a, b), z[1] * a


@cache
def _weideman(terms: int) -> tuple[float, tuple[float, ...]]:
    """Return L and the terms of Weideman, "Computation of the complex error function", 1994."""
    length, angles = (
        math.sqrt(terms / math.sqrt(2)),
        np.pi * np.arange(1 - 2 * terms, 2 * terms) / (2 * terms),
    )
    t = length * np.tan(angles / 2)
    values = np.exp(-t * t) * (length**2 + t * t)
    return length, tuple(
        math.fsum(values * np.cos(k * angles)) / (2 * terms) for k in range(1, terms + 1)
    )


def _w(x: Node, y: Node) -> _Complex:
    """Return w(x + iy), to a few roundings of its modulus."""
    length, coefficients = _weideman(5 * x.graph.dtype.itemsize)
    over = _reciprocal(length + abs(y), -x)
    series = _times(
        _real_polynomial(coefficients, (fma(over[0], 2 * length, -1.0), over[1] * (2 * length))),
        over,
    )
    far = (abs(x) + abs(y)).equals(math.inf)
    real, imag = (
        far.where(0.0, part) for part in _times((series[0] + 1 / _ROOT_PI, series[1]), over)
    )
    size, below = 2 * exp((y - x) * (y + x)), y < 0
    # On the real axis the real part is far smaller than the modulus.
    on_axis = y.equals(0.0).where(0.5 * size, real)
    chosen = [
        below.where(size * cos(2 * x * y) - real, on_axis),
        below.where(imag - size * sin(2 * x * y), imag),
    ]
    return tuple(x.graph.when(y <= 0, chosen, [real, imag]))  # type: ignore[return-value]


def _slope(x: Node, y: Node) -> _Complex:
    """Return w'(z) = 2i / sqrt(pi) - 2 z w; by a series far out, where those terms cancel."""
    near = _times((x, y), (of("wofz_real", x, y), of("wofz_imag", x, y)))
    over = _times(*[_reciprocal(x, y)] * 2)
    series, far = (
        _times(_real_polynomial(_SLOPE_SERIES, over), over),
        (x * x + y * y > FAR_TAIL**2) & (y >= 0),
    )
    return far.where(series[1] / _ROOT_PI, -2 * near[0]), far.where(
        series[0] / -_ROOT_PI, 2 / _ROOT_PI - 2 * near[1]
    )


def _part(name: str) -> Any:
    return lambda get: lambda x, y: get(name)(get("wofz")(x + 1j * y))


@elementary(lambda v, x, y: (_slope(x, y)[0], -_slope(x, y)[1]), formula=_part("real"))
def wofz_real(x: Node, y: Node) -> Node:
    return _w(x, y)[0]


@elementary(lambda v, x, y: _slope(x, y)[::-1], formula=_part("imag"))
def wofz_imag(x: Node, y: Node) -> Node:
    return _w(x, y)[1]


def _erfcx_slope(value: Node, x: Node) -> tuple[Node]:
    far = polynomial(_SLOPE_SERIES, -1 / (x * x)) / (-_ROOT_PI * x * x)
    return ((x > FAR_TAIL).where(far, 2 * x * value - 2 / _ROOT_PI),)


@elementary(_erfcx_slope)
def erfcx(x: Node) -> Node:
    far = polynomial(_SERIES, -1 / (x * x)) / _ROOT_PI / abs(x)
    value = (abs(x) > FAR_TAIL).where(far, scaled_erfc(abs(x)))
    return x.graph.when(x < 0, [(x < 0).where(2 * exp_of_product(x, x) - value, value)], [value])[0]


def _log_ndtr(x: Node) -> Node:
    size = (x < 0).where(-x, x) * math.sqrt(0.5)
    half = 0.5 * of("erfcx", size)
    return (x < 0).where(
        of("log", half) - 0.5 * x * x, of("log1p", -half * of("exp", -0.5 * x * x))
    )


def _voigt_profile(x: Node, sigma: Node, gamma: Node) -> Node:
    over = math.sqrt(0.5) / sigma
    lorentzian = (x.equals(0.0) & gamma.equals(0.0)).where(
        math.inf, gamma / math.pi / (x * x + gamma * gamma)
    )
    return sigma.equals(0.0).where(
        lorentzian, of("wofz_real", x * over, gamma * over) * (over / _ROOT_PI)
    )


composite("log_ndtr", _log_ndtr)
composite("voigt_profile", _voigt_profile)
composite("dawsn", lambda x: 0.5 * _ROOT_PI * of("wofz_imag", x, x.graph.constant(0, "f")))
composite("erfi", lambda x: 2 / _ROOT_PI * of("exp", x * x) * of("dawsn", x))
