"""Bessel functions of orders 0 and 1 (Abramowitz and Stegun, chapter 9)."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import cache, partial
from typing import Any

import numpy as np

from ..scalars.graph import Node
from .exponential import exp, log
from .polynomials import approximation, pi, series
from .record import FUNCTIONS, Function, of
from .trigonometric import cos, sin

# Beyond these the ascending series cancel too much, and the forms for large arguments are used.
_FAR, _FAR_K = 8, 2
_STEP = Decimal("0.2")  # of the trapezoidal rule, whose error is then below 1e-19


def _ascending(order: int, q: Decimal, harmonic: bool = False) -> Decimal:
    """Sum q^k / (k! (k + order)!); if `harmonic`, each times (H(k) + H(k + order)) / 2."""
    if not harmonic:
        return series(Decimal(1), lambda k: q / (k * (k + order)))
    term, weight = Decimal(1), Decimal(order)
    total = weight
    for k in range(1, 40):
        term, weight = (
            term * q / (k * (k + order)),
            weight + Decimal(2 * k + order) / (k * (k + order)),
        )
        total += term * weight
    return total / 2


@cache
def _hankel_weights(order: int) -> list[tuple[Decimal, Decimal]]:
    """Return points u = v^2 and weights for a mean under the density u^(order - 1/2) exp(-u)."""
    squares = [(k * _STEP) ** 2 for k in range(40)]
    weights = [(-u).exp() * (u if order else 1) * (2 if u else 1) for u in squares]
    return [(u, weight / sum(weights)) for u, weight in zip(squares, weights, strict=True)]


def _far_k(order: int, over: Decimal) -> Decimal:
    """Return K(x) exp(x) sqrt(2 x / pi), which is the mean of (1 + u / 2x)^(order - 1/2)."""
    return sum(
        (w * (1 + u * over / 2).sqrt() ** (2 * order - 1) for u, w in _hankel_weights(order)),
        Decimal(0),
    )


def _far_hankel(order: int, part: int, square: Decimal) -> Decimal:
    """Return P or x Q at `square` = 1 / x^2, from the mean of (1 + iu / 2x)^(order - 1/2)."""
    total = Decimal(0)
    for u, weight in _hankel_weights(order):
        size = (1 + u * u * square / 4).sqrt()
        real = ((size + 1) / 2).sqrt()
        component = (real, u / (4 * real))[part]
        total += weight * (component if order else component / size * (1 - 2 * part))
    return total


def _far_i(order: int, over: Decimal) -> Decimal:
    """Return I(x) exp(-x) sqrt(2 pi x), at x = 1 / `over`."""
    x = 1 / over
    if x > 50:
        return series(Decimal(1), lambda k: ((2 * k - 1) ** 2 - 4 * order) * over / (8 * k))
    return (
        (x / 2 if order else 1) * _ascending(order, x * x / 4) * (-x).exp() * (2 * pi() * x).sqrt()
    )


@cache
def _centred(function: Callable[..., Decimal], end: float, *fixed: Any) -> Any:
    return lambda u: function(*fixed, (u + 1) * Decimal(end) / 2)


def _between_zero_and(end: float, x: Node, function: Any, *fixed: Any) -> Node:
    """Approximate a function about the middle of its range, where the terms do not cancel."""
    return approximation(_centred(function, end, *fixed), -1.0, 1.0, x * (2 / end) - 1)


def _harmonic(order: int, q: Decimal) -> Decimal:
    return _ascending(order, q, harmonic=True)


@cache
def _ascending_of(order: int) -> Any:
    return partial(_ascending, order)


def _half_power(order: int, x: Node) -> Any:
    return 0.5 * x if order else 1.0


def _logarithmic(order: int, x: Node, sign: int, end: int) -> Node:
    """Return the terms that Y and K share near zero."""
    q, last = sign * 0.25 * x * x, sign * end * end / 4
    plain, harmonic = (
        _between_zero_and(last, q, sum_of, order) for sum_of in (_ascending, _harmonic)
    )
    return _half_power(order, x) * ((log(x) + (np.euler_gamma - math.log(2))) * plain - harmonic)


def _waves(order: int, x: Node) -> tuple[Node, Node]:
    """Return J and Y for a large x."""
    p, q = (
        _between_zero_and(1 / _FAR**2, 1 / (x * x), _far_hankel, order, part) for part in (0, 1)
    )
    q, size = q / x, (1 / math.pi / x).sqrt()
    c, s = cos(x) + sin(x), sin(x) - cos(x)
    c, s = (s, -c) if order else (c, s)
    return size * (p * c - q * s), size * (p * s + q * c)


def _odd(order: int, x: Node, value: Node) -> Node:
    return (x < 0).where(-value, value) if order else value


def _j(order: int, x: Node) -> Node:
    near = _half_power(order, x) * _between_zero_and(
        -(_FAR**2) / 4, -0.25 * x * x, _ascending, order
    )
    far = abs(x) > _FAR
    return x.graph.when(far, [far.where(_odd(order, x, _waves(order, abs(x))[0]), near)], [near])[0]


def _y(order: int, x: Node) -> Node:
    near = 2 / math.pi * (_logarithmic(order, x, -1, _FAR) - (1 / x if order else 0.0))
    return (x > _FAR).where(_waves(order, x)[1], x.equals(0.0).where(-math.inf, near))


def _i(order: int, scaled: bool, x: Node) -> Node:
    """Return I(x), times exp(-|x|) if `scaled`."""
    a = abs(x)
    near = _half_power(order, a) * approximation(
        _ascending_of(order), 0.0, _FAR**2 / 4, 0.25 * x * x
    )
    far = _between_zero_and(1 / _FAR, 1 / a, _far_i, order) / math.sqrt(2 * math.pi) / a.sqrt()
    return _odd(
        order,
        x,
        (a > _FAR).where(far, near * exp(-a)) if scaled else (a > _FAR).where(far * exp(a), near),
    )


def _k(order: int, scaled: bool, x: Node) -> Node:
    near = 1 / x + _logarithmic(1, x, 1, _FAR_K) if order else -_logarithmic(0, x, 1, _FAR_K)
    near = x.equals(0.0).where(math.inf, near)
    far = _between_zero_and(1 / _FAR_K, 1 / x, _far_k, order) * math.sqrt(math.pi / 2) / x.sqrt()
    return (
        (x > _FAR_K).where(far, near * exp(x))
        if scaled
        else (x > _FAR_K).where(far * exp(-x), near)
    )


def _over_x(value: Node, x: Node, sign: int, scale: Any = 1.0) -> Node:
    """Return J1 / x or I1 / x, in a form that can be differentiated at zero."""
    z = sign * x * x
    return (abs(x) < 1e-2).where((0.5 + z * (1 / 16 + z * (1 / 384))) * scale, value / x)


def _record(name: str, expansion: Callable[..., Node], slope: Callable[[Node, Node], Node]) -> None:
    FUNCTIONS[name] = Function(name, expansion, lambda v, x: (slope(v, x),))


_record("j0", partial(_j, 0), lambda v, x: -of("j1", x))
_record("j1", partial(_j, 1), lambda v, x: of("j0", x) - _over_x(v, x, -1))
_record("y0", partial(_y, 0), lambda v, x: -of("y1", x))
_record("y1", partial(_y, 1), lambda v, x: of("y0", x) - v / x)
_record("i0", partial(_i, 0, False), lambda v, x: of("i1", x))
_record("i1", partial(_i, 1, False), lambda v, x: of("i0", x) - _over_x(v, x, 1))
_record("k0", partial(_k, 0, False), lambda v, x: -of("k1", x))
_record("k1", partial(_k, 1, False), lambda v, x: -of("k0", x) - v / x)
_record("i0e", partial(_i, 0, True), lambda v, x: of("i1e", x) - of("sign", x) * v)
_record(
    "i1e",
    partial(_i, 1, True),
    lambda v, x: of("i0e", x) - _over_x(v, x, 1, of("exp", -abs(x))) - of("sign", x) * v,
)
_record("k0e", partial(_k, 0, True), lambda v, x: v - of("k1e", x))
_record("k1e", partial(_k, 1, True), lambda v, x: v - of("k0e", x) - v / x)
