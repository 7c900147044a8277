"""The incomplete gamma and beta functions, as integrals by a fixed rule.

The smaller tail is an integral from zero to infinity of a function that falls from one. A rule with
fixed points takes the same time for any arguments, and has derivatives by all of them, which no
formula gives. It is that of Takahasi and Mori, "Double exponential formulas for numerical
integration", 1974.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from ..functions.record import of
from ..functions.special import STIRLING, stirling_tail
from .loops import for_each_entry, repeat

_CLOSE = 1e-4  # two more of Newton's steps follow, and each squares the error
_MOST_STEPS = 80  # empirical; only a quantile that cannot be found takes them all
_LEAST_LOGARITHM = -700  # near that of the least normal double
# The points run from 1e-18 to 114 times the integrand's scale, so the ends leave out a rounding.
_STEP = 1 / 8
_GRID = np.arange(-29, 39) * _STEP
_POINTS = np.exp(_GRID - np.exp(-_GRID))
_WEIGHTS = _STEP * _POINTS * (1 + np.exp(-_GRID))


def _integral(exponent: Callable[..., Any], rate: Any, bend: Any, *arguments: Any) -> Any:
    """Integrate exp(exponent(s, *arguments)) over all positive s.

    `rate` and `bend` are the sizes of the exponent's first two derivatives at zero.
    """
    graph, scale = rate.graph, (1 / (abs(rate) + abs(bend).sqrt())).held()
    s = scale[..., None] * graph.numbers(_POINTS)
    values = of("exp", exponent(s, *(argument[..., None] for argument in arguments)))
    return scale * (values * graph.numbers(_WEIGHTS)).sum(-1)


def poisson_logarithm(a: Any, x: Any) -> Any:
    """Return log(x^a exp(-x) / gamma(a + 1)), whose terms would cancel for a large a."""
    excess = (x - a) / a
    logarithm = (abs(excess) < 0.5).where(of("log1p", excess), of("log", x / a))
    large = a * (logarithm - excess) - 0.5 * of("log", 2 * math.pi * a) - stirling_tail(a)
    return (a > STIRLING).where(large, of("xlogy", a, x) - x - of("gammaln", a + 1))


def gamma_tails(a: Any, x: Any) -> tuple[Any, Any]:
    """Return the regularised incomplete gamma functions P and Q."""

    def exponent(s: Any, a: Any, x: Any, upper: Any) -> Any:
        """Return the integrand's logarithm at x + s, or for P(a + 1, x) at x exp(-s)."""
        return upper.where((a - 1) * of("log1p", s / x) - s, -x * of("expm1", -s) - (a + 1) * s)

    upper = x > a + 1
    rate, bend = upper.where(1 - (a - 1) / x, a + 1 - x), upper.where((a - 1) / (x * x), x)
    integral = _integral(exponent, rate, bend, a, x, upper)
    tail = of("exp", poisson_logarithm(a, x)) * upper.where(a / x * integral, 1 + x * integral)
    tail = x.equals(math.inf).where(0.0, tail)
    tail = ((a >= 0) & (x >= 0) & (a + x > 0)).where(tail, math.nan)
    return upper.where(1 - tail, tail), upper.where(tail, 1 - tail)


def gamma_quantile(a: Any, p: Any) -> Any:
    """Invert P by Newton's steps on its logarithm, which is concave in that of x."""

    def step(a: Any, p: Any, u: Any) -> Any:
        x = of("exp", u)
        lower, upper = gamma_tails(a, x)
        miss = (p < 0.5).where(of("log", lower / p), of("log1p", ((1 - p) - upper) / p))
        return miss * lower / (a * of("exp", poisson_logarithm(a, x)))

    def solved(a: Any, p: Any) -> list[Any]:
        """Return the quantile for one pair of numbers."""

        def improved(u: Any) -> list[Any]:
            change = step(a.held(), p.held(), u)
            return [abs(change) > _CLOSE, u - change]

        # Both are below the root: from the first term of P's series, and from Chernoff's bound.
        first, gap = (of("log", p) + of("gammaln", a + 1)) / a, 1.3 * (-2 * of("log", p) / a).sqrt()
        first = (gap < 1).where(a.graph.maximum(first, of("log", a) - gap), first).held()
        going, u = repeat(improved, a.graph.constant(True, "b"), [first], _MOST_STEPS)
        for _ in range(2):  # for the first derivatives, and for the second
            u = u - step(a, p, u)
        x = going.where(math.nan, (first < _LEAST_LOGARITHM).where(0.0, of("exp", u)))
        return [(a > 0).where(p.equals(0.0).where(0.0, p.equals(1.0).where(math.inf, x)), math.nan)]

    shape = (a + p).shape
    return for_each_entry(solved, a.broadcast_to(shape), p.broadcast_to(shape))[0]


def beta_tails(a: Any, b: Any, x: Any, rest: Any) -> tuple[Any, Any]:
    """Return I_x(a, b) and its complement. `rest` is 1 - x."""

    def exponent(s: Any, a: Any, b: Any, odds: Any) -> Any:
        """Return the logarithm of the integrand of I_x(a + 1, b), at x exp(-s)."""
        return (b - 1) * of("log1p", -odds * of("expm1", -s)) - (a + 1) * s

    valid, upper = (a > 0) & (b > 0) & (x >= 0) & (rest >= 0), x * (b + 1) > rest * (a + 1)
    a, b, x, rest = (upper.where(*pair) for pair in ((b, a), (a, b), (rest, x), (x, rest)))
    odds = x / rest
    integral = _integral(exponent, a + 1 - (b - 1) * odds, (b - 1) * odds / rest, a, b, odds)
    logarithms = [(u > 0.5).where(of("log1p", -v), of("log", u)) for u, v in ((x, rest), (rest, x))]
    front = of("exp", a * logarithms[0] + b * logarithms[1] - of("betaln", a, b)) / a
    tail = valid.where(front * (1 + (a + b) * odds * integral), math.nan)
    return upper.where(1 - tail, tail), upper.where(tail, 1 - tail)
