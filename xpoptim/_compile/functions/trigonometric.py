"""Trigonometric functions and their inverses."""

import decimal
import math
from decimal import Decimal
from functools import cache

from ..scalars.graph import Node
from .floats import (
    Format,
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
from .polynomials import PRECISE, approximation, pi, scaled_pi, series
from .record import elementary, of


def _sin_remainder(z: Decimal) -> Decimal:
    """Return (sin(r) - r) / r^3, for z = r^2."""
    return series(Decimal(-1) / 6, lambda k: -z / ((2 * k + 2) * (2 * k + 3)))


def _cos_remainder(z: Decimal) -> Decimal:
    return series(Decimal(-1) / 2, lambda k: -z / ((2 * k + 1) * (2 * k + 2)))


def _arctan_remainder(z: Decimal) -> Decimal:
    return series(Decimal(-1) / 3, lambda k: -z * (2 * k + 1) / (2 * k + 3))


@cache
def _quarter_turns(form: Format) -> tuple[list[float], ...]:
    """Tabulate, for each exponent from 0, the quarter turns in a unit of the mantissa, modulo 4.

    Each is three floats on fixed grids (Payne and Hanek, "Radian reduction for trigonometric
    functions", 1983).
    """
    places = form.bias + 4 * form.digits
    two_over_pi = (1 << (2 * places + 1)) // scaled_pi(places)
    table: tuple[list[float], ...] = ([], [], [])
    for exponent in range(form.bias + 2):
        point = places + form.digits - exponent
        rest = two_over_pi % (4 << point)
        for j, column in enumerate(table):
            grid = (j + 1) * form.digits - 1
            whole = ((rest >> (point - grid - 1)) + 1) >> 1
            column.append(math.ldexp(whole, -grid))
            rest -= whole << (point - grid)
    return table


def _reduced_far(x: Node) -> tuple[Node, Node]:
    """Return a huge angle less its whole quarter turns, and their count plus the shifter."""
    form, graph = format_of(x), x.graph
    word = bits(abs(x))
    mantissa = from_bits((word & (2**form.digits - 1)) | bits_of(x, 2.0**form.digits))
    mantissa, place = signed_as(mantissa, x), graph.maximum((word >> form.digits) - form.bias, 0)
    first, second, third = (graph.lookup(column, place) for column in _quarter_turns(form))
    high, low = exact_product(mantissa, first)
    turns = fma(nearest(0.25 * high), -4.0, high) + low  # exact, as both are on the first grid
    high, low = exact_product(mantissa, second)
    whole = nearest(turns + high)
    fraction = ((turns - whole) + high) + fma(mantissa, third, low)
    return fma(fraction, math.pi / 2, x - x), whole + form.shifter


def _sine_and_cosine(x: Node) -> tuple[Node, Node]:
    """Return sin(x) and cos(x), from polynomials in x less its whole quarter turns."""
    form, graph = format_of(x), x.graph
    shifted, r = fma(x, 2 / math.pi, form.shifter), x
    with decimal.localcontext(PRECISE):
        for part in split(x, pi() / 2, 3):
            r = fma(shifted - form.shifter, -part, r)
    far = abs(x) > 2.0 ** (form.digits - 8)
    pairs = zip(_reduced_far(x), (r, shifted), strict=True)
    r, shifted = graph.when(far, [far.where(*pair) for pair in pairs], [r, shifted])
    z, quadrant = r * r, bits(shifted)
    sine = fma(r * z, approximation(_sin_remainder, 0.0, 0.63, z, 0.7), r)
    cosine = fma(z, approximation(_cos_remainder, 0.0, 0.63, z, 0.7), 1.0)
    odd = (quadrant & 1).differs(0)
    sine, cosine = odd.where(cosine, sine), odd.where(sine, cosine)
    return (quadrant & 2).differs(0).where(-sine, sine), ((quadrant + 1) & 2).differs(0).where(
        -cosine, cosine
    )


@elementary(lambda v, x: (of("cos", x),))
def sin(x: Node) -> Node:
    return _sine_and_cosine(x)[0]


@elementary(lambda v, x: (-of("sin", x),))
def cos(x: Node) -> Node:
    return _sine_and_cosine(x)[1]


@elementary(lambda v, x: (1 + v * v,))
def tan(x: Node) -> Node:
    return sin(x) / cos(x)


@elementary(lambda v, y, x: (x / (y * y + x * x), -y / (y * y + x * x)), math="atan2")
def arctan2(y: Node, x: Node) -> Node:
    """Return the angle of (x, y), from a polynomial for angles of at most pi / 8."""
    graph = y.graph
    steep = abs(y) > abs(x)
    ratio = graph.minimum(abs(y), abs(x)) / graph.maximum(abs(y), abs(x))
    ratio = abs(y).equals(abs(x)).where(y.equals(0.0).where(0.0, 1.0), ratio)
    wide = ratio > math.tan(math.pi / 8)
    t = wide.where((ratio - 1) / (ratio + 1), ratio)
    angle = fma(t * (t * t), approximation(_arctan_remainder, 0.0, 0.172, t * t, 0.2), t)
    angle = angle + wide.where(math.pi / 4, 0.0)
    angle = steep.where(math.pi / 2 - angle, angle)
    return signed_as(is_negative(x).where(math.pi - angle, angle), y)


@elementary(lambda v, x: (1 / (1 + x * x),), math="atan")
def arctan(x: Node) -> Node:
    return arctan2(x, x.graph.constant(1.0, "f"))


@elementary(lambda v, x: (1 / ((1 - x) * (1 + x)).sqrt(),), math="asin", delicate=True)
def arcsin(x: Node) -> Node:
    return arctan2(x, ((1 - x) * (1 + x)).sqrt())


@elementary(lambda v, x: (-1 / ((1 - x) * (1 + x)).sqrt(),), math="acos", delicate=True)
def arccos(x: Node) -> Node:
    return arctan2(((1 - x) * (1 + x)).sqrt(), x)
