"""The functions of `scipy.special` that are more than one record of `functions/`."""

import math
from collections.abc import Callable
from functools import partial, reduce
from operator import add, mul
from typing import Any

import numpy as np

from ...arrays import complex_pairs
from ...arrays.complex_pairs import Pair
from ...arrays.incomplete import beta_tails, gamma_quantile, gamma_tails
from ...functions import FUNCTIONS
from ...functions.polynomials import polynomial
from ...functions.record import of
from ...functions.special import HIGHEST_POLYGAMMA, STIRLING, log_rising, sin_pi, stirling_terms
from ..recording import Recording
from ..registry import implements
from ..symbol import dtype_of, is_symbolic, ndim_of, unwrapped
from .numpy_shapes import as_symbol
from .ufuncs import applied

_of_scipy = partial(implements, library="scipy.special.")  # a ufunc has no module, and is NumPy's


def _real(function: Callable[..., Any], recording: Recording, *operands: Any) -> Any:
    floats = [
        dtype_of(operand)
        for operand in operands
        if ndim_of(operand) and dtype_of(operand).kind == "f"
    ]
    return applied(recording, function, np.result_type(*floats or [float]), "f", *operands)


def _binomial(n: Any, k: Any) -> Any:
    """Return gamma(n + 1) / gamma(k + 1) / gamma(n - k + 1), through one beta function.

    Each gamma function whose argument is not positive is reflected, which leaves a sine. So
    nothing overflows on the way, and the zeros have their slopes.
    """
    low, high = (2 * k < n).where(k, n - k) + 1, (2 * k < n).where(n - k, k) + 1
    is_plain, is_one_sided = low > 0, (n <= -1) & (high > 0)
    beta = of(
        "betaln",
        is_plain.where(low, is_one_sided.where(-n, 1 - low)),
        (is_plain | is_one_sided).where(high, (n > -1).where(n + 1, 1 - high)),
    )
    divisor = is_plain.where(n + 1, 1 - low)
    size = of("exp", (is_plain | is_one_sided).where(-beta - of("log", abs(divisor)), beta))
    sines = (n > -1).where(
        1 / math.pi, (high > 0).where(1.0, sin_pi(high) / math.pi) / sin_pi(n + 1)
    )
    value = size * is_plain.where(of("sign", divisor), sin_pi(low) * sines)
    return ((n < 0) & of("floor", n).equals(n)).where(math.nan, value)


def _rising(a: Any, s: Any) -> Any:
    """Return gamma(a + s) / gamma(a). If both arguments are on the left, both are reflected."""
    is_left = (a <= 0) & (a + s <= 0)
    size = of("exp", log_rising(is_left.where(1 - a - s, a), s))
    at_poles = sin_pi(a).equals(0.0) & sin_pi(s).equals(0.0)
    sines = at_poles.where(sin_pi(s + 0.5), sin_pi(a) / sin_pi(a + s))
    across = of("gamma", a + s) * of("rgamma", a)
    return is_left.where(size * sines, ((a > 0) & (a + s > 0)).where(size, across))


_OF_REALS: dict[str, Callable[..., Any]] = {
    "gammainc": lambda a, x: gamma_tails(a, x)[0],
    "gammaincc": lambda a, x: gamma_tails(a, x)[1],
    "gammaincinv": gamma_quantile,
    "betainc": lambda a, b, x: beta_tails(a, b, x, 1 - x)[0],
    "betaincc": lambda a, b, x: beta_tails(a, b, x, 1 - x)[1],
    "binom": _binomial,
    "poch": _rising,
    "i0": FUNCTIONS["i0"],
}
for _name, _function in _OF_REALS.items():
    implements(_name)(partial(_real, _function))
_of_scipy("factorial")(partial(_real, lambda n: (n < 0).where(0.0, of("gamma", n + 1))))
_of_scipy("comb")(partial(_real, lambda n, k: ((k >= 0) & (k <= n)).where(_binomial(n, k), 0.0)))


def _of_order(name: str, records: dict[int, str], recording: Recording, order: Any, x: Any) -> Any:
    if is_symbolic(order) or ndim_of(order) or unwrapped(order) not in records:
        raise recording.refuse(f"the function {name}, but for the orders {list(records)},")
    return _real(FUNCTIONS[records[unwrapped(order)]], recording, x)


for _name in "jv", "yv", "yn", "iv", "ive", "kv", "kn", "kve":
    implements(_name)(partial(_of_order, _name, {n: f"{_name[0]}{n}{_name[2:]}" for n in (0, 1)}))
implements("expn")(partial(_of_order, "expn", {1: "exp1"}))
_POLYGAMMA = {n: f"polygamma{n}" if n else "digamma" for n in range(HIGHEST_POLYGAMMA)}
_of_scipy("polygamma")(partial(_of_order, "polygamma", _POLYGAMMA))


def _spherical(order: int, x: Any) -> Any:
    """Return j_n(x) by the recurrence; and near zero, where that would cancel, by the series."""
    before, value = of("cos", x) / x, of("sin", x) / x
    for n in range(order):
        before, value = value, (2 * n + 1) / x * value - before
    terms = [
        (-0.5) ** k / math.factorial(k) / math.prod(range(1, 2 * (order + k) + 2, 2))
        for k in range(12)
    ]
    return (abs(x) < 2).where(reduce(mul, [x] * order, polynomial(tuple(terms), x * x)), value)


@_of_scipy("spherical_jn")
def _spherical_jn(recording: Recording, n: Any, z: Any) -> Any:
    if is_symbolic(n) or ndim_of(n) or n not in range(4):
        raise recording.refuse("the function spherical_jn, but for the orders 0 to 3,")
    return _real(partial(_spherical, int(n)), recording, z)


@_of_scipy("lambertw")
def _lambertw(recording: Recording, z: Any, k: Any = 0, tol: Any = None) -> Any:
    if is_symbolic(k) or np.any(k) or dtype_of(z).kind == "c":
        raise recording.refuse("lambertw of complex numbers, or on another branch than the first,")
    return applied(
        recording, lambda x: Pair(of("lambertw_real", x), of("lambertw_imag", x)), complex, "f", z
    )


def _complex_log_gamma(z: Pair) -> Pair:
    """Return loggamma(z) by Stirling's series further right, or NaN if z is too far left."""
    log, far = complex_pairs.log, z + 2 * STIRLING
    over = 1 / (far * far)
    tail = reduce(lambda total, term: total * over + float(term), stirling_terms(8)[::-1], 0 * over)
    value = (far - 0.5) * log(far) - far + 0.5 * math.log(2 * math.pi) + tail / far
    value = value - reduce(add, [log(z + j) for j in range(2 * STIRLING)])
    return value.each(
        lambda part: (abs(far) > STIRLING).where((far.real > 0).where(part, math.nan), math.nan)
    )


@implements("loggamma")
def _loggamma(recording: Recording, z: Any) -> Any:
    if dtype_of(z).kind == "c":
        return applied(recording, _complex_log_gamma, dtype_of(z), "c", z)
    return _real(FUNCTIONS["loggamma"], recording, z)


def _shifted(recording: Recording, a: Any, axis: Any) -> tuple[Any, Any]:
    """Return the entries less their largest, and that. It cancels, so it counts as a constant."""
    top = np.max(1.0 * as_symbol(recording, a), axis, keepdims=True)
    top = _real(lambda x: of("isfinite", x).where(x.held(), 0.0), recording, top)
    return a - top, top


@_of_scipy("logsumexp")
def _logsumexp(
    recording: Recording, a: Any, axis: Any = None, b: Any = None, keepdims: bool = False
) -> Any:
    a = as_symbol(recording, a)
    if b is None:
        rest, top = _shifted(recording, a, axis)
        terms = np.exp(rest)
    else:  # a term with no weight has a slope by that weight, unless it is not finite
        b = as_symbol(recording, b)
        top = _shifted(recording, np.where(b == 0, -math.inf, a), axis)[1]
        terms = b * np.where((b == 0) & ~np.isfinite(np.exp(a - top)), 0.0, np.exp(a - top))
    logarithm = np.log(np.sum(terms, axis, keepdims=True)) + top
    return logarithm if keepdims else np.squeeze(logarithm, axis)


@_of_scipy("softmax")
def _softmax(recording: Recording, x: Any, axis: Any = None) -> Any:
    terms = np.exp(_shifted(recording, x, axis)[0])
    return terms / np.sum(terms, axis, keepdims=True)


_of_scipy("log_softmax")(
    lambda recording, x, axis=None: x - _logsumexp(recording, x, axis, keepdims=True)
)
