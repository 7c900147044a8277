"""Exponentials, logarithms, powers and hyperbolic functions."""

import math
from decimal import Decimal

from ..graph import Node
from .floats import (
    bits,
    bits_of,
    exact_product,
    fma,
    format_of,
    from_bits,
    is_negative,
    nearest,
    signed_as,
    split,
)
from .polynomials import PRECISE, approximation, series

_LN2 = PRECISE.ln(2)


def _exp_remainder(r: Decimal) -> Decimal:
    """(e^r - 1 - r) / r^2."""
    return series(Decimal("0.5"), lambda k: r / (k + 2))


def _reduced(x: Node, tail: Node | None = None, halvings: int = 0) -> tuple[Node, Node, Node, Node]:
    """r, q and two powers of two, such that e^x = (1 + r + r^2 q) times both."""
    form, graph = format_of(x), x.graph
    limit = (form.bias + form.digits + 3) * math.log(2)
    x = graph.minimum(graph.maximum(x, -limit), limit)
    shifter = form.shifter + 2 * form.bias - halvings
    shifted = fma(x, 1 / math.log(2), shifter)
    r = x
    for part in split(x, _LN2, 2):
        r = fma(shifted - shifter, -part, r)
    r = r if tail is None else r + tail
    # In two factors, so that the product overflows, and fades through the subnormals, as it should.
    first = (bits(shifted) >> 1) << form.digits
    second = (bits(shifted) << form.digits) - first
    return (
        r,
        approximation(_exp_remainder, -0.35, 0.35, r, 0.125),
        from_bits(first),
        from_bits(second),
    )


def exp(x: Node, tail: Node | None = None, halvings: int = 0) -> Node:
    """e^(x + tail) / 2^halvings."""
    r, q, first, second = _reduced(x, tail, halvings)
    return fma(fma(r * r, q, r), first, first) * second


def exp_of_product(a: Node, high: Node, low: Node | None = None) -> Node:
    """e^(a (high + low)), without the error of rounding that exponent."""
    product, error = exact_product(a, high)
    error = error if low is None else fma(a, low, error)
    return exp(product, (abs(error) < 1e-3).where(error, 0.0))


def exp2(x: Node) -> Node:
    return exp_of_product(x, *(x.graph.constant(part, "f") for part in split(x, _LN2, 2)))


def expm1(x: Node) -> Node:
    r, q, first, second = _reduced(x)
    scale = first * second
    return (x > 40).where(exp(x), fma(scale, fma(r * r, q, r), scale - 1))


def expit(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def _log_remainder(z: Decimal) -> Decimal:
    """(log((1 + s) / (1 - s)) - 2 s) / s^3, for z = s^2."""
    return series(Decimal(2) / 3, lambda k: z * (2 * k + 1) / (2 * k + 3))


def _log_parts(x: Node, weight: float = 0.015) -> tuple[Node, Node, Node, Node]:
    """k, f, s and c, such that x = 2^k (1 + f), s = f / (2 + f) and log(1 + f) = 2 s + s c."""
    form = format_of(x)
    subnormal = x < 2.0 ** (1 - form.bias)
    word = bits(subnormal.where(x * 2.0**form.digits, x))
    biased = (word + (bits_of(x, 1.0) - bits_of(x, 0.5**0.5))) >> form.digits
    f = from_bits(word - (biased << form.digits) + bits_of(x, 1.0)) - 1
    origin = 2.0**form.digits + form.bias
    k = from_bits(biased | bits_of(x, 2.0**form.digits)) - subnormal.where(
        origin + form.digits, origin
    )
    s = f / (2 + f)
    return k, f, s, s * s * approximation(_log_remainder, 0.0, 0.0295, s * s, weight)


def _log_limits(x: Node, usual: Node) -> Node:
    special = x.equals(0.0).where(-math.inf, (x < 0).where(math.nan, x))
    return ((x > 0) & (x < math.inf)).where(usual, special)


def _logarithm(x: Node, base: float) -> Node:
    k, f, s, c = _log_parts(x)
    return _log_limits(x, fma(k, math.log(2, base), fma(-s, f - c, f) * (1 / math.log(base))))


def log(x: Node) -> Node:
    return _logarithm(x, math.e)


def log2(x: Node) -> Node:
    return _logarithm(x, 2)


def log10(x: Node) -> Node:
    return _logarithm(x, 10)


def log1p(x: Node) -> Node:
    u = 1 + x
    correction = (x - (u - 1)) / u
    return log(u) + (abs(correction) < 1).where(correction, 0.0)


def long_log(x: Node) -> tuple[Node, Node]:
    """The logarithm as a sum of two floats, with some eight bits more than one holds."""
    k, f, s, c = _log_parts(x, 1.0)
    s_error = fma(-s, f, fma(s, -2.0, f)) / (2 + f)
    ln2_high, ln2_low = split(x, _LN2, 2)
    whole, whole_error = exact_product(k, x.graph.constant(ln2_high, "f"))
    high = whole + (s + s)
    low = (whole - high) + (s + s) + fma(k, ln2_low, whole_error)
    low = fma(s, c, fma(s_error, fma(s + s, s, 2.0), low))
    total = high + low
    return _log_limits(x, total), (high - total) + low


def power(x: Node, y: Node) -> Node:
    size = exp_of_product(y, *long_log(abs(x)))
    whole = nearest(y).equals(y)
    odd = whole & nearest(0.5 * y).differs(0.5 * y)
    value = (is_negative(x) & odd).where(-size, size)
    value = ((x < 0) & (x > -math.inf) & ~whole).where(math.nan, value)
    return (y.equals(0.0) | x.equals(1.0) | (x.equals(-1.0) & abs(y).equals(math.inf))).where(
        1.0, value
    )


def cbrt(x: Node) -> Node:
    root = exp(log(abs(x)) / 3)
    better = root + (abs(x) / (root * root) - root) / 3  # Newton's step
    return signed_as(better.equals(better).where(better, root), x)


def hypot(a: Node, b: Node) -> Node:
    a, b = abs(a), abs(b)
    long, short = a.graph.maximum(a, b), a.graph.minimum(a, b)
    ratio = short / long
    length = long.equals(0.0).where(0.0, long * fma(ratio, ratio, 1.0).sqrt())
    return (a.equals(math.inf) | b.equals(math.inf)).where(math.inf, length)


def logaddexp(a: Node, b: Node) -> Node:
    return a.graph.maximum(a, b) + log1p(exp(a.equals(b).where(0.0, -abs(a - b))))


def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    return signed_as(
        (abs(x) > 40).where(exp(abs(x), halvings=1), 0.5 * (grown + grown / (grown + 1))), x
    )


def cosh(x: Node) -> Node:
    half = exp(abs(x), halvings=1)
    return half + 0.25 / half


def tanh(x: Node) -> Node:
    grown = expm1(x.graph.minimum(2 * abs(x), 40.0))
    return signed_as(grown / (grown + 2), x)


def _log_of_sum(a: Node, excess: Node) -> Node:
    """log(1 + excess), where that is about 2 a and may overflow on the way."""
    large = a > 2.0 ** (format_of(a).digits + 2)
    return log1p(large.where(a, excess)) + large.where(math.log(2), 0.0)


def arcsinh(x: Node) -> Node:
    return signed_as(_log_of_sum(abs(x), abs(x) + x * x / (1 + fma(x, x, 1.0).sqrt())), x)


def arccosh(x: Node) -> Node:
    return (x < 1).where(math.nan, _log_of_sum(x, (x - 1) + ((x - 1) * (x + 1)).sqrt()))


def arctanh(x: Node) -> Node:
    return signed_as(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)
