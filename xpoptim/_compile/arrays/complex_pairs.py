"""Complex arrays as pairs of real ones, so that derivatives and targets need not know of them.

A real operand gets an imaginary part of zero and goes through the same formulas, as in NumPy: the
sign of a zero decides the side of a branch cut.
"""

import math
from collections.abc import Callable
from typing import Any

from ..functions.floats import signed_as
from ..functions.record import of
from .graph import ArrayNode


class Pair:
    """A complex array. Operands that are not pairs are real, and are for our own formulas."""

    kind = "c"
    __iter__ = None

    def __init__(self, real: Any, imag: Any) -> None:
        graph = (real if isinstance(real, ArrayNode) else imag).graph
        real, imag = graph.converted(real, "f"), graph.converted(imag, "f")
        shape = real.shape if real.shape == imag.shape else (real + imag).shape
        self.real, self.imag = real.broadcast_to(shape), imag.broadcast_to(shape)
        self.graph, self.shape, self.ndim, self.size = graph, shape, len(shape), math.prod(shape)

    def each(self, function: Callable[[Any], Any]) -> "Pair":
        return Pair(function(self.real), function(self.imag))

    def __getitem__(self, key: Any) -> "Pair":
        return self.each(lambda part: part[key])

    def reshape(self, shape: Any) -> "Pair":
        return self.each(lambda part: part.reshape(shape))

    def broadcast_to(self, shape: Any) -> "Pair":
        return self.each(lambda part: part.broadcast_to(shape))

    def rearranged(self, function: Any) -> "Pair":
        return self.each(lambda part: part.rearranged(function))

    def conjugate(self) -> "Pair":
        return Pair(self.real, -self.imag)

    def times_i(self) -> "Pair":
        return Pair(-self.imag, self.real)

    def over_i(self) -> "Pair":
        return Pair(self.imag, -self.real)

    def __neg__(self) -> "Pair":
        return Pair(-self.real, -self.imag)

    def __add__(self, other: Any) -> "Pair":
        if isinstance(other, Pair):
            return Pair(self.real + other.real, self.imag + other.imag)
        return Pair(self.real + other, self.imag)

    def __sub__(self, other: Any) -> "Pair":
        return self + -other

    def __rsub__(self, other: Any) -> "Pair":
        return -self + other

    def _product(self, other: Any, times: Callable[[Any, Any], Any]) -> "Pair":
        if not isinstance(other, Pair):
            return self.each(lambda part: times(part, other))
        a, b, c, d = self.real, self.imag, other.real, other.imag
        return Pair(times(a, c) - times(b, d), times(a, d) + times(b, c))

    def __mul__(self, other: Any) -> "Pair":
        return self._product(other, lambda a, b: a * b)

    def __matmul__(self, other: Any) -> "Pair":
        return self._product(other, lambda a, b: a @ b)

    __radd__, __rmul__ = __add__, __mul__

    def __truediv__(self, other: Any) -> "Pair":
        if not isinstance(other, Pair):
            return self.each(lambda part: part / other)
        numerator, factor = other._inverted()
        return self * numerator * factor

    def _inverted(self) -> tuple["Pair", Any]:
        """Return the reciprocal as a scaled conjugate and a real factor.

        Any scale would do. The larger part keeps the squares within range, and with its sign it
        gives the zeros of Smith's formula, which NumPy uses.
        """
        larger = (abs(self.real) >= abs(self.imag)).where(self.real, self.imag)
        scaled = self * (1 / larger).held()
        return scaled.conjugate(), 1 / (self.real * scaled.real + self.imag * scaled.imag)

    def reciprocal(self) -> "Pair":
        """Return 1 / z, whose zeros have other signs in NumPy than those of the quotient."""
        numerator, factor = self._inverted()
        return numerator * factor

    def __rtruediv__(self, other: Any) -> "Pair":
        return Pair(self.graph.converted(other, "f"), 0.0) / self

    def __abs__(self) -> Any:
        return of("hypot", self.real, self.imag)

    def angle(self) -> Any:
        return of("arctan2", self.imag, self.real)

    def equals(self, other: "Pair") -> Any:
        return self.real.equals(other.real) & self.imag.equals(other.imag)

    def is_zero(self) -> Any:
        return self.real.equals(0.0) & self.imag.equals(0.0)


def on_parts(function: Callable[..., Any], *values: Any) -> Any:
    """Apply a linear function to arrays, which are all pairs or all real."""
    if not isinstance(values[0], Pair):
        return function(*values)
    return Pair(function(*(z.real for z in values)), function(*(z.imag for z in values)))


def chosen(mask: Any, a: Any, b: Any) -> Any:
    return on_parts(mask.where, a, b)


def exp(z: Pair) -> Pair:
    return Pair(of("cos", z.imag), of("sin", z.imag)) * of("exp", z.real)


def _expm1(z: Pair) -> Pair:
    half = of("sin", 0.5 * z.imag)
    return Pair(of("expm1", z.real) * of("cos", z.imag) - 2 * half * half, exp(z).imag)


def log(z: Pair) -> Pair:
    return Pair(of("log", abs(z)), z.angle())


def sqrt(z: Pair) -> Pair:
    """Return the principal root. Its larger part has no cancellation, and gives the other."""
    large = (0.5 * (abs(z) + (z.real < 0).where(-z.real, z.real))).sqrt()
    large = (z.real < 0).where(signed_as(large, z.imag), large)
    small = z.is_zero().where(z.imag, z.imag / (2 * large))
    return Pair((z.real < 0).where(small, large), (z.real < 0).where(large, small))


def _power(z: Pair, w: Pair) -> Pair:
    at_zero = w.is_zero().where(1.0, (w.real > 0).where(0.0, math.nan))
    return chosen(z.is_zero(), Pair(at_zero, 0 * at_zero), exp(w * log(z)))


def _sinh(z: Pair) -> Pair:
    return Pair(of("sinh", z.real) * of("cos", z.imag), of("cosh", z.real) * of("sin", z.imag))


def _cosh(z: Pair) -> Pair:
    return Pair(of("cosh", z.real) * of("cos", z.imag), of("sinh", z.real) * of("sin", z.imag))


def _tanh(z: Pair) -> Pair:
    """Return tanh(z) by the formula for a sum, which never overflows."""
    h, t, one = of("tanh", z.real), of("tan", z.imag), z.graph.constant(1.0, "f")
    sech = one / of("cosh", z.graph.minimum(abs(z.real), 40.0))
    return Pair(h * (1 + t * t), t * sech * sech) / (1 + h * h * t * t)


# Kahan, "Branch cuts for complex elementary functions", 1987.


def _arcsin(z: Pair) -> Pair:
    a, b = sqrt(1 - z), sqrt(1 + z)
    return Pair(of("arctan2", z.real, (a * b).real), of("arcsinh", (a.conjugate() * b).imag))


def _arccos(z: Pair) -> Pair:
    a, b = sqrt(1 - z), sqrt(1 + z)
    return Pair(2 * of("arctan2", a.real, b.real), of("arcsinh", (b.conjugate() * a).imag))


def _arccosh(z: Pair) -> Pair:
    a, b = sqrt(z - 1), sqrt(z + 1)
    return Pair(of("arcsinh", (a.conjugate() * b).real), 2 * of("arctan2", a.imag, b.real))


def _arctanh(z: Pair) -> Pair:
    x, y = z.real, z.imag
    size = 0.25 * of("log1p", 4 * x / ((1 - x) * (1 - x) + y * y))
    return Pair(size, 0.5 * of("arctan2", 2 * y, (1 - x) * (1 + x) - y * y))


def wofz(z: Pair) -> Pair:
    return Pair(of("wofz_real", z.real, z.imag), of("wofz_imag", z.real, z.imag))


def _erfc(z: Pair) -> Pair:
    """Return erfc(z), by reflection on the left, where w(iz) would overflow."""
    left = z.real < 0
    right = chosen(left, -z, z)
    on_right = exp(-(right * right)) * wofz(right.times_i())
    return chosen(left, 2 - on_right, on_right)


def _dawsn(z: Pair) -> Pair:
    return (wofz(z) - exp(-(z * z))).over_i() * (0.5 * math.sqrt(math.pi))


def _any_part(name: str) -> Callable[[Pair], Any]:
    return lambda z: of(name, z.real) | of(name, z.imag)


def _turned(function: Callable[[Pair], Pair]) -> Callable[[Pair], Pair]:
    """Return the function f(iz) / i."""
    return lambda z: function(z.times_i()).over_i()


# By the names of their ufuncs.
OF_PAIRS: dict[str, Callable[..., Any]] = {
    "add": Pair.__add__,
    "subtract": lambda a, b: Pair(a.real - b.real, a.imag - b.imag),
    "multiply": Pair.__mul__,
    "divide": Pair.__truediv__,
    "negative": Pair.__neg__,
    "positive": lambda z: z,
    "conjugate": Pair.conjugate,
    "absolute": abs,
    "square": lambda z: z * z,
    "reciprocal": Pair.reciprocal,
    "sqrt": sqrt,
    "power": _power,
    "float_power": _power,
    "exp": exp,
    "exp2": lambda z: exp(z * math.log(2)),
    "expm1": _expm1,
    "log": log,
    "log2": lambda z: log(z) / math.log(2),
    "log10": lambda z: log(z) / math.log(10),
    "log1p": lambda z: log(1 + z),
    "sinh": _sinh,
    "cosh": _cosh,
    "tanh": _tanh,
    "sin": _turned(_sinh),
    "cos": lambda z: _cosh(z.times_i()),
    "tan": _turned(_tanh),
    "arcsin": _arcsin,
    "arccos": _arccos,
    "arctan": _turned(_arctanh),
    "arcsinh": _turned(_arcsin),
    "arccosh": _arccosh,
    "arctanh": _arctanh,
    "wofz": wofz,
    "erfc": _erfc,
    "erf": lambda z: 1 - _erfc(z),
    "erfi": _turned(lambda z: 1 - _erfc(z)),
    "erfcx": lambda z: wofz(z.times_i()),
    "dawsn": _dawsn,
    "equal": Pair.equals,
    "not_equal": lambda a, b: ~a.equals(b),
    "isnan": _any_part("isnan"),
    "isinf": _any_part("isinf"),
    "isfinite": lambda z: of("isfinite", z.real) & of("isfinite", z.imag),
}
