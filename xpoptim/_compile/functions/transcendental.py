"""The exponential integrals, and Lambert's W."""

import math
from decimal import Decimal
from typing import Any

import numpy as np

from ..scalars.graph import Node
from .exponential import exp, log, log1p
from .polynomials import approximation, polynomial, series
from .record import elementary, of
from .trigonometric import cos, sin

_PIECES = (0.0, 0.125), (0.125, 0.4), (0.4, 1.0)  # of 1 / x, each with a polynomial of its own
_FAR_EXPI = 40  # the asymptotic series' least term, 40! / 40^40, is then below a rounding
_HALLEY_STEPS, _NEWTON_STEPS = 3, 7  # empirical: they reach every digit from the starts below


def _entire_part(x: Decimal) -> Decimal:
    """Return (E1(x) + log(x) + gamma) / x (Abramowitz and Stegun, 5.1.11)."""
    return series(Decimal(1), lambda k: -x * k / (k + 1) ** 2)


def _scaled(low: float, high: float) -> Any:
    """Return the function that is approximated where 1 / x is between `low` and `high`."""

    def scaled(u: Decimal) -> Decimal:
        """Return x exp(x) E1(x) by (5.1.22); u runs from -1 to 1 as 1 / x crosses the piece."""
        x = 2 / (Decimal(high + low) + u * Decimal(high - low))
        fraction = x
        for k in range(200, 0, -1):
            fraction = x + k / (1 + k / fraction)
        return x / fraction

    return scaled


_SCALED = [_scaled(*piece) for piece in _PIECES]


@elementary(lambda v, x: (-of("exp", -x) / x,), delicate=True)
def exp1(x: Node) -> Node:
    value, over = x * approximation(_entire_part, 0.0, 1.0, x) - np.euler_gamma - log(x), 1 / x
    for (low, high), scaled in reversed(list(zip(_PIECES, _SCALED, strict=True))):
        factor = approximation(scaled, -1.0, 1.0, (2 * over - (high + low)) / (high - low))
        value = (x > 1 / high).where(factor * over * exp(-x), value)
    return value


@elementary(lambda v, x: (of("exp", x) / x,), delicate=True)
def expi(x: Node) -> Node:
    """Return Ei(x): above zero by (5.1.10), and far out by the asymptotic series."""
    terms = tuple(_FAR_EXPI**k / (k * math.factorial(k)) for k in range(1, 120))
    near = np.euler_gamma + log(x) + x / _FAR_EXPI * polynomial(terms, x / _FAR_EXPI)
    terms = tuple(math.factorial(k) / _FAR_EXPI**k for k in range(_FAR_EXPI))
    far = exp(0.5 * x) * (polynomial(terms, _FAR_EXPI / x) / x * exp(0.5 * x))
    above, below = (x > _FAR_EXPI).where(far.equals(far).where(far, math.inf), near), -exp1(-x)
    return x.graph.when(x > 0, [(x > 0).where(above, below)], [below])[0]


def _principal(x: Node) -> tuple[Node, Node]:
    """Return both parts of W(x), after Corless and others, "On the Lambert W function", 1996."""
    graph = x.graph
    p, size = graph.maximum(2 * math.e * x + 2, 0.0).sqrt(), log1p(x)
    near = p * (1 + p * (p * (11 / 72) - 1 / 3)) - 1
    w = (x < -0.25).where(near, size * (1 - log1p(size) / (2 + size)))
    for _ in range(_HALLEY_STEPS):
        miss = w - x * exp(-w)
        w = w - miss / (w + 1 - (w + 2) * miss / (2 * w + 2))
    w = (p < 1e-3).where(near, x.equals(math.inf).where(x, w))
    # Below -1/e, W = -y cot(y) + iy, where log(y / sin(y)) - y cot(y) = log(-x). That is convex.
    excess, below = log(-x) + 1, x < -1 / math.e
    y = graph.minimum((2 * excess).sqrt(), math.pi - math.pi / (excess + 2))
    for _ in range(_NEWTON_STEPS):
        ratio = y / sin(y)
        real = -ratio * cos(y)
        step = y * (log(ratio) + real + 1 - excess) / ((1 + real) * (1 + real) + y * y)
        y = (y > 1e-3).where(y - step, y)
    chosen = [below.where(excess - 1 - log(y / sin(y)), w), below.where(y, 0.0)]
    return tuple(graph.when(below, chosen, [w, graph.constant(0, "f")]))  # type: ignore[return-value]


def _slope(x: Node) -> tuple[Node, Node]:
    """Return both parts of the derivative, W / (x (1 + W))."""
    a, b = of("lambertw_real", x), of("lambertw_imag", x)
    over = 1 / (x * ((1 + a) * (1 + a) + b * b))
    return b.equals(0.0).where(of("exp", -a) / (1 + a), (a * (1 + a) + b * b) * over), b.equals(
        0.0
    ).where(0.0, b * over)


def _part(name: str) -> Any:
    return lambda get: lambda x: get(name)(get("lambertw")(x, tol=1e-14))


@elementary(lambda v, x: _slope(x)[:1], formula=_part("real"), delicate=True)
def lambertw_real(x: Node) -> Node:
    return _principal(x)[0]


@elementary(lambda v, x: _slope(x)[1:], formula=_part("imag"), delicate=True)
def lambertw_imag(x: Node) -> Node:
    return _principal(x)[1]
