"""Exponentials, logarithms, powers and hyperbolic functions."""

import math
from decimal import Decimal

from ..scalars.graph import Node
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
from .polynomials import PRECISE, approximation, polynomial, series
from .record import composite, elementary, of

_LN2 = PRECISE.ln(2)


def _exp_remainder(r: Decimal) -> Decimal:
    """Return (e^r - 1 - r) / r^2."""
    return series(Decimal("0.5"), lambda k: r / (k + 2))


def _reduced(x: Node, tail: Node | None = None, halvings: int = 0) -> tuple[Node, Node, Node, Node]:
    """Return r, q and two powers of two, such that e^x = (1 + r + r^2 q) times both."""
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


@elementary(lambda v, x: (v,))
def exp(x: Node, tail: Node | None = None, halvings: int = 0) -> Node:
    """Return e^(x + tail) / 2^halvings."""
    r, q, first, second = _reduced(x, tail, halvings)
    return fma(fma(r * r, q, r), first, first) * second


def exp_of_product(a: Node, high: Node, low: Node | None = None) -> Node:
    """Return e^(a (high + low)), without the error of rounding that exponent."""
    product, error = exact_product(a, high)
    error = error if low is None else fma(a, low, error)
    return exp(product, (abs(error) < 1e-3).where(error, 0.0))


@elementary(lambda v, x: (math.log(2) * v,))
def exp2(x: Node) -> Node:
    return exp_of_product(x, *(x.graph.constant(part, "f") for part in split(x, _LN2, 2)))


@elementary(lambda v, x: (of("exp", x),))
def expm1(x: Node) -> Node:
    r, q, first, second = _reduced(x)
    scale = first * second
    return (x > 40).where(exp(x), fma(scale, fma(r * r, q, r), scale - 1))


@elementary(lambda v, x: (v * of("expit", -x),))
def expit(x: Node) -> Node:
    return 1 / (1 + exp(-x))


def _log_remainder(z: Decimal) -> Decimal:
    """Return (log((1 + s) / (1 - s)) - 2 s) / s^3, for z = s^2."""
    return series(Decimal(2) / 3, lambda k: z * (2 * k + 1) / (2 * k + 3))


def _log_parts(x: Node, weight: float = 0.015) -> tuple[Node, Node, Node, Node]:
    """Return k, f, s and c, where x = 2^k (1 + f), s = f / (2 + f) and log(1 + f) = 2 s + s c."""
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


@elementary(lambda v, x: (1 / x,), delicate=True)
def log(x: Node) -> Node:
    return _logarithm(x, math.e)


@elementary(lambda v, x: (1 / math.log(2) / x,))
def log2(x: Node) -> Node:
    return _logarithm(x, 2)


@elementary(lambda v, x: (1 / math.log(10) / x,))
def log10(x: Node) -> Node:
    return _logarithm(x, 10)


@elementary(lambda v, x: (1 / (1 + x),), delicate=True)
def log1p(x: Node) -> Node:
    u = 1 + x
    correction = (x - (u - 1)) / u
    return log(u) + (abs(correction) < 1).where(correction, 0.0)


def long_log(x: Node) -> tuple[Node, Node]:
    """Return the logarithm as a sum of two floats, with some eight bits more than one holds."""
    k, f, s, c = _log_parts(x, 1.0)
    s_error = fma(-s, f, fma(s, -2.0, f)) / (2 + f)
    ln2_high, ln2_low = split(x, _LN2, 2)
    whole, whole_error = exact_product(k, x.graph.constant(ln2_high, "f"))
    high = whole + (s + s)
    low = (whole - high) + (s + s) + fma(k, ln2_low, whole_error)
    low = fma(s, c, fma(s_error, fma(s + s, s, 2.0), low))
    total = high + low
    return _log_limits(x, total), (high - total) + low


def _power_by_base(value: Node, x: Node, y: Node) -> Node:
    at_zero = y.equals(1.0).where(1.0, ((y > 1) | y.equals(0.0)).where(0.0, math.inf))
    return x.equals(0.0).where(at_zero, y * value / x)


@elementary(
    lambda v, x, y: (_power_by_base(v, x, y), v * of("log", abs(x))), math="pow", delicate=True
)
def power(x: Node, y: Node) -> Node:
    size = exp_of_product(y, *long_log(abs(x)))
    whole = nearest(y).equals(y)
    odd = whole & nearest(0.5 * y).differs(0.5 * y)
    value = (is_negative(x) & odd).where(-size, size)
    value = ((x < 0) & (x > -math.inf) & ~whole).where(math.nan, value)
    return (y.equals(0.0) | x.equals(1.0) | (x.equals(-1.0) & abs(y).equals(math.inf))).where(
        1.0, value
    )


@elementary(lambda v, x: (1 / (3 * v * v),))
def cbrt(x: Node) -> Node:
    root = exp(log(abs(x)) / 3)
    better = root + (abs(x) / (root * root) - root) / 3  # Newton's step
    return signed_as(better.equals(better).where(better, root), x)


@elementary(lambda v, a, b: (a / v, b / v))
def hypot(a: Node, b: Node) -> Node:
    a, b = abs(a), abs(b)
    long, short = a.graph.maximum(a, b), a.graph.minimum(a, b)
    ratio = short / long
    length = long.equals(0.0).where(0.0, long * fma(ratio, ratio, 1.0).sqrt())
    return (a.equals(math.inf) | b.equals(math.inf)).where(math.inf, length)


@elementary(lambda v, a, b: (of("expit", a - b), of("expit", b - a)))
def logaddexp(a: Node, b: Node) -> Node:
    return a.graph.maximum(a, b) + log1p(exp(a.equals(b).where(0.0, -abs(a - b))))


@elementary(lambda v, x: (of("cosh", x),))
def sinh(x: Node) -> Node:
    grown = expm1(abs(x))
    return signed_as(
        (abs(x) > 40).where(exp(abs(x), halvings=1), 0.5 * (grown + grown / (grown + 1))), x
    )


@elementary(lambda v, x: (of("sinh", x),))
def cosh(x: Node) -> Node:
    half = exp(abs(x), halvings=1)
    return half + 0.25 / half


@elementary(lambda v, x: ((1 - v) * (1 + v),))
def tanh(x: Node) -> Node:
    grown = expm1(x.graph.minimum(2 * abs(x), 40.0))
    return signed_as(grown / (grown + 2), x)


def _log_of_sum(a: Node, excess: Node) -> Node:
    """Return log(1 + excess), where that is about 2 a and may overflow on the way."""
    large = a > 2.0 ** (format_of(a).digits + 2)
    return log1p(large.where(a, excess)) + large.where(math.log(2), 0.0)


@elementary(lambda v, x: (1 / (1 + x * x).sqrt(),), math="asinh")
def arcsinh(x: Node) -> Node:
    return signed_as(_log_of_sum(abs(x), abs(x) + x * x / (1 + fma(x, x, 1.0).sqrt())), x)


@elementary(lambda v, x: (1 / ((x - 1) * (x + 1)).sqrt(),), math="acosh", delicate=True)
def arccosh(x: Node) -> Node:
    return (x < 1).where(math.nan, _log_of_sum(x, (x - 1) + ((x - 1) * (x + 1)).sqrt()))


@elementary(lambda v, x: (1 / ((1 - x) * (1 + x)),), math="atanh", delicate=True)
def arctanh(x: Node) -> Node:
    return signed_as(0.5 * log1p(2 * abs(x) / (1 - abs(x))), x)


def _times_unless_zero(a: Node, logarithm: Node, argument: Node) -> Node:
    # The inner product keeps the derivative by `a` where that is zero.
    vanishes = a.equals(0.0) & argument.equals(argument) & ~(abs(logarithm) < math.inf)
    return a * vanishes.where(0.0, logarithm)


composite("float_power", lambda a, b: of("power", a, b))
composite("exp10", lambda a: of("power", a.graph.constant(10, "f"), a))
composite("xlogy", lambda a, b: _times_unless_zero(a, of("log", b), b))
composite("xlog1py", lambda a, b: _times_unless_zero(a, of("log1p", b), b))
composite("logit", lambda a: of("log", a / (1 - a)))
composite("log_expit", lambda a: -of("logaddexp", a.graph.constant(0, "f"), -a))


def log1p_over(x: Node) -> Node:
    """Return log(1 + x) / x, in a form that can be differentiated at zero."""
    near = polynomial(tuple((-1) ** k / (k + 1) for k in range(10)), x)
    return (abs(x) < 0.02).where(near, of("log1p", x) / x)


def _boxcox(logarithm: Node, exponent: Node) -> Node:
    x = exponent * logarithm
    near = logarithm * polynomial(tuple(1 / math.factorial(k + 1) for k in range(9)), x)
    return (abs(x) < 0.05).where(
        near, exponent.equals(0.0).where(logarithm, of("expm1", x) / exponent)
    )


def _relative_entropy(a: Node, b: Node) -> Node:
    inside = ((a > 0) & (b > 0)) | (a + b).differs(a + b)
    return inside.where(a * of("log", a / b), (a.equals(0.0) & (b >= 0)).where(0.0, math.inf))


composite("boxcox", lambda a, b: _boxcox(of("log", a), b))
composite("boxcox1p", lambda a, b: _boxcox(of("log1p", a), b))
composite("exprel", lambda a: _boxcox(a.graph.constant(1, "f"), a))
composite("entr", lambda a: (a < 0).where(-math.inf, -of("xlogy", a, a)))
composite("rel_entr", _relative_entropy)
