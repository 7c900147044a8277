"""Polynomials that are as accurate as the working precision, from a function's definition."""

import decimal
import math
from collections.abc import Callable
from decimal import Decimal
from fractions import Fraction
from functools import cache

from ..scalars.graph import Node
from .floats import fma, format_of

PRECISE = decimal.Context(prec=60)
_NODES = 28  # even, so that none is at the middle, where several definitions divide by zero


@cache
def scaled_pi(bits: int) -> int:
    """Return pi 2^bits, by Machin's formula."""

    def arctan_of_reciprocal(x: int) -> int:
        terms = range(1, bits + 8, 2)
        return sum((-1) ** (k // 2) * ((1 << (bits + 16)) // (k * x**k)) for k in terms)

    return (16 * arctan_of_reciprocal(5) - 4 * arctan_of_reciprocal(239)) >> 16


def pi() -> Decimal:
    return PRECISE.divide(scaled_pi(200), 2**200)


@cache
def bernoulli(n: int) -> Fraction:
    return (
        -sum(math.comb(n + 1, k) * bernoulli(k) for k in range(n)) / Fraction(n + 1)
        if n
        else Fraction(1)
    )


def series(first: Decimal, ratio: Callable[[int], Decimal]) -> Decimal:
    """Sum a series whose term k is `ratio(k)` times the one before."""
    total, term, k = first, first, 0
    while abs(term) > abs(total).scaleb(-40):
        k += 1
        term *= ratio(k)
        total += term
    return total


def approximation(
    function: Callable[[Decimal], Decimal], low: float, high: float, x: Node, weight: float = 1.0
) -> Node:
    """Approximate a function on [low, high], to an eighth of a rounding once times `weight`."""
    coefficients = _coefficients(function, low, high, 2.0 ** -(format_of(x).digits + 3) / weight)
    return polynomial(coefficients, x)


def polynomial(coefficients: tuple[float, ...], x: Node) -> Node:
    """Evaluate a polynomial, lowest power first. Summing odd powers apart halves the latency."""

    def horner(terms: tuple[float, ...], z: Node) -> Node:
        total = x.graph.constant(terms[-1], "f")
        for term in terms[-2::-1]:
            total = fma(total, z, term)
        return total

    if len(coefficients) < 6:
        return horner(coefficients, x)
    return fma(horner(coefficients[1::2], x * x), x, horner(coefficients[::2], x * x))


@cache
def _coefficients(
    function: Callable[[Decimal], Decimal], low: float, high: float, tolerance: float
) -> tuple[float, ...]:
    """Interpolate at Chebyshev's nodes, and then economise (Lanczos, "Applied Analysis", 1956)."""
    with decimal.localcontext(PRECISE):
        middle, radius = Decimal((high + low) / 2), Decimal((high - low) / 2)
        nodes = [Decimal(math.cos(math.pi * (k + 0.5) / _NODES)) for k in range(_NODES)]
        differences = [function(middle + radius * u) for u in nodes]
        for order in range(1, _NODES):
            for i in reversed(range(order, _NODES)):
                differences[i] = (differences[i] - differences[i - 1]) / (
                    nodes[i] - nodes[i - order]
                )
        terms = _expanded(differences, nodes, Decimal(1))
        error = abs(terms[-1]) / 2 ** (len(terms) - 2)
        while error < tolerance and len(terms) > 2:
            chebyshev = _chebyshev(len(terms) - 1)
            share = terms[-1] / chebyshev[-1]
            terms = [term - share * c for term, c in zip(terms[:-1], chebyshev, strict=False)]
            error += abs(terms[-1]) / 2 ** (len(terms) - 2)
        return tuple(map(float, _expanded(terms, [middle] * len(terms), radius)))


def _expanded(terms: list[Decimal], roots: list[Decimal], unit: Decimal) -> list[Decimal]:
    """Expand terms[0] + (x - roots[0]) / unit * (terms[1] + ...) in powers of x."""
    result: list[Decimal] = []
    for term, root in zip(terms[::-1], roots[::-1], strict=True):
        result = [
            (a - root * b) / unit
            for a, b in zip([Decimal(0), *result], [*result, Decimal(0)], strict=True)
        ]
        result[0] += term
    return result


@cache
def _chebyshev(degree: int) -> tuple[int, ...]:
    if degree < 2:
        return (0,) * degree + (1,)
    pairs = zip((0, *_chebyshev(degree - 1)), (*_chebyshev(degree - 2), 0, 0), strict=True)
    return tuple(2 * a - b for a, b in pairs)
