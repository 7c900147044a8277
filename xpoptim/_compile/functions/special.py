"""The error function and the gamma function (Abramowitz and Stegun, chapters 6 and 7)."""

import math
from collections.abc import Callable
from decimal import Decimal
from functools import partial, reduce
from operator import add, mul
from typing import Any

from ..scalars.graph import Node
from .exponential import exp, exp_of_product, log, power
from .floats import fma, nearest, signed_as
from .polynomials import approximation, bernoulli, pi, polynomial, series
from .record import FUNCTIONS, Function, composite, elementary, of
from .trigonometric import sin, tan

_ERFC_CENTRE, FAR_TAIL = 3, 28.0  # of its map onto [-1, 1); where it underflows
STIRLING = 10  # from here on, eight terms of Stirling's series have every digit
HIGHEST_POLYGAMMA = 3  # it has no derivative, so users may call only the orders below it


def _erf_over_x(z: Decimal) -> Decimal:
    return series(2 / pi().sqrt(), lambda k: -z * (2 * k - 1) / (k * (2 * k + 1)))


def _scaled_erfc(u: Decimal) -> Decimal:
    """Return (1 + 2 x) exp(x^2) erfc(x), which hardly varies, at x = c (1 + u) / (1 - u)."""
    x = _ERFC_CENTRE * (1 + u) / (1 - u)
    if x < 4:
        return (1 + 2 * x) * (x * x).exp() * (1 - x * _erf_over_x(x * x))
    fraction = x  # (7.1.14)
    for k in range(60, 0, -1):
        fraction = x + k / (2 * fraction)
    return (1 + 2 * x) / (pi().sqrt() * fraction)


def scaled_erfc(a: Node) -> Node:
    """Return exp(a^2) erfc(a), for a from zero to `FAR_TAIL`."""
    u = (a - _ERFC_CENTRE) / (a + _ERFC_CENTRE)
    return approximation(_scaled_erfc, -1.0, 0.81, u) / (1 + 2 * a)


def _erfc_of_size(x: Node) -> Node:
    a = x.graph.minimum(abs(x), FAR_TAIL)
    return scaled_erfc(a) * exp_of_product(a, -a)


def _bell(x: Node) -> Node:
    return 2 / math.sqrt(math.pi) * of("exp", -(x * x))


@elementary(lambda v, x: (-_bell(x),))
def erfc(x: Node) -> Node:
    return (x < 0).where(2 - _erfc_of_size(x), _erfc_of_size(x))


@elementary(lambda v, x: (_bell(x),))
def erf(x: Node) -> Node:
    near = x * approximation(_erf_over_x, 0.0, 0.5, x * x)
    return (x * x < 0.5).where(near, signed_as(1 - _erfc_of_size(x), x))


composite("ndtr", lambda x: 0.5 * of("erfc", x * -math.sqrt(0.5)))


def stirling_terms(count: int) -> list[Decimal]:
    numbers = [bernoulli(2 * k) / (2 * k * (2 * k - 1)) for k in range(1, count + 1)]
    return [Decimal(number.numerator) / number.denominator for number in numbers]


def _log_gamma_over_f(f: Decimal) -> Decimal:
    """Return log(gamma(2 + f)) / f, by way of a large argument."""
    x, product = f + 40, reduce(mul, [f + k for k in range(2, 40)])
    tail = sum(term / x ** (2 * k + 1) for k, term in enumerate(stirling_terms(9)))
    return ((x - Decimal("0.5")) * x.ln() - x + ((2 * pi()).sqrt() / product).ln() + tail) / f


def stirling_tail(a: Node) -> Node:
    return polynomial(tuple(map(float, stirling_terms(8))), 1 / (a * a)) / a


def _by_recurrence(a: Node) -> tuple[Node, Node, Node]:
    """Return g, p and whether to divide: gamma(a) is e^g / p if so, and else e^g p."""
    whole = nearest(a)
    g = (a - whole) * approximation(_log_gamma_over_f, -0.5, 0.5, a - whole)
    rising = reduce(mul, [(whole >= j + 2).where(a - j, 1.0) for j in range(1, STIRLING - 1)])
    return g, (whole < 2).where(a * (whole < 1).where(1 + a, 1.0), rising), whole < 2


def _sin_pi(a: Node, sin: Callable[[Node], Node] = sin) -> Node:
    sine = sin(math.pi * (a - nearest(a)))
    return nearest(0.5 * nearest(a)).equals(0.5 * nearest(a)).where(sine, -sine)


def sin_pi(a: Node) -> Node:
    """Return sin(pi a) in a form that can be differentiated, and is zero at whole numbers."""
    return _sin_pi(a, FUNCTIONS["sin"])


def _reflected(x: Node, usual: Node, reflected: Node) -> Node:
    return x.graph.when(x < 0, [(x < 0).where(reflected, usual)], [usual])[0]


@elementary(lambda v, x: (v * of("digamma", x),), delicate=True)
def gamma(x: Node) -> Node:
    a = abs(x)
    g, p, divide = _by_recurrence(a)
    b = x.graph.minimum(a, 200.0 if x.graph.dtype.itemsize == 8 else 40.0)  # it has overflowed
    root = power(b, 0.5 * b - 0.25)
    large = math.sqrt(2 * math.pi) * root * exp(-b, stirling_tail(b)) * root
    value = (a < STIRLING).where(divide.where(exp(g) / p, exp(g) * p), large)
    reflected = nearest(x).equals(x).where(math.nan, math.pi / _sin_pi(a) / (x * value))
    return _reflected(x, signed_as(value, x), (a < 1e-30).where(1 / x, reflected))


@elementary(lambda v, x: (of("digamma", x),), math="lgamma", delicate=True)
def gammaln(x: Node) -> Node:
    a = abs(x)
    g, p, divide = _by_recurrence(a)
    logarithm = log((a < STIRLING).where(p, a))
    large = fma(a - 0.5, logarithm - 1, 0.5 * math.log(2 * math.pi) - 0.5 + stirling_tail(a))
    value = (a < STIRLING).where(g + divide.where(-logarithm, logarithm), large)
    reflected = (a < 1e-15).where(value, log(math.pi / abs(a * _sin_pi(a))) - value)
    reflected = nearest(x).equals(x).where(a.equals(math.inf).where(x, math.inf), reflected)
    return _reflected(x, value, reflected)


@elementary(lambda v, x: (of("polygamma1", x),))
def digamma(x: Node) -> Node:
    """Return the digamma function, to a few roundings of its terms."""
    a, b = abs(x), abs(x) + STIRLING
    terms = tuple(float(bernoulli(2 * k) / (2 * k)) for k in range(1, 8))
    value = log(b) - 0.5 / b - polynomial(terms, 1 / (b * b)) / (b * b)
    value = value - reduce(add, [1 / (a + j) for j in range(STIRLING)])
    reflected = value + 1 / a + math.pi / tan(math.pi * (a - nearest(a)))
    reflected = nearest(x).equals(x).where(math.nan, (a < 1e-30).where(1 / a, reflected))
    return _reflected(x, value, reflected)


def _polygamma(n: int, x: Node) -> Node:
    """Return derivative n of digamma, by (6.4.6), (6.4.11) and, below zero, (6.4.7)."""

    def over_power(a: Node, exponent: int) -> Node:
        return reduce(mul, [1 / a] * exponent)

    a = (x < 0).where(1 - x, x)
    b, factorial = a + STIRLING, math.factorial
    terms = tuple(
        float(bernoulli(2 * k) * factorial(2 * k + n - 1) / factorial(2 * k)) for k in range(11)
    )
    size = (polynomial(terms, 1 / (b * b)) + factorial(n) / 2 / b) * over_power(b, n)
    size = size + factorial(n) * reduce(add, [over_power(a + j, n + 1) for j in range(STIRLING)])
    c = 1 / tan(math.pi * (x - nearest(x)))
    waves = math.pi ** (n + 1) * (1 + c * c) * (1.0, 2 * c, 2 + 6 * c * c)[n - 1]
    return _reflected(x, size, waves - size if n % 2 else waves + size) * (-1) ** (n + 1)


def _polygamma_record(n: int) -> Function:
    slope = (lambda v, x: (of(f"polygamma{n + 1}", x),)) if n < HIGHEST_POLYGAMMA else None
    expansion = partial(_polygamma, n)

    def formula(get: Callable[[str], Any]) -> Any:  # CuPy's needs the order as an array
        return lambda x: get("polygamma")(get("full_like")(x, n, dtype=int), x)

    return Function(f"polygamma{n}", expansion, slope, formula=formula)


FUNCTIONS.update({f"polygamma{n}": _polygamma_record(n) for n in range(1, HIGHEST_POLYGAMMA + 1)})


def log_rising(a: Node, s: Node) -> Node:
    """Return gammaln(a + s) - gammaln(a), whose terms would cancel for a large a."""
    tails = stirling_tail(a + s) - stirling_tail(a)
    large = (a - 0.5) * of("log1p", s / a) + s * (of("log", a + s) - 1) + tails
    return ((a > STIRLING) & (a + s > STIRLING)).where(
        large, of("gammaln", a + s) - of("gammaln", a)
    )


def _betaln(a: Node, b: Node) -> Node:
    large, small = (a >= b).where(a, b), (a >= b).where(b, a)
    return of("gammaln", small) - log_rising(large, small)


def _rgamma(x: Node) -> Node:
    """Return 1 / gamma(x); on the left by reflection, which has a slope at the poles."""
    size, sine = of("gamma", (x < 0.5).where(1 - x, x)), sin_pi(x)
    overflows = ~(abs(sine) > 0) & size.equals(math.inf)
    return (x < 0.5).where(overflows.where(0.0, sine * size / math.pi), 1 / size)


def _beta(a: Node, b: Node) -> Node:
    others = of("gamma", a) * of("gamma", b) * _rgamma(a + b)
    return ((a > 0) & (b > 0)).where(of("exp", _betaln(a, b)), others)


composite("psi", lambda x: of("digamma", x))
composite("loggamma", lambda x: (x < 0).where(math.nan, of("gammaln", x)))
composite("rgamma", _rgamma)
composite("betaln", _betaln)
composite("beta", _beta)
