"""Polynomials, and tables that are interpolated linearly or by splines."""

import copy
import importlib
import math
from collections.abc import Callable
from functools import partial, reduce
from typing import Any

import numpy as np

from ...arrays.complex_pairs import on_parts
from ...arrays.sorting import sorting_order
from ...functions.record import of
from ..recording import Recording
from ..registry import CALLING, INSTANCES, implements
from ..symbol import Symbol, is_symbolic, lift, unwrapped, wrapped
from .numpy_shapes import as_symbol
from .signals import through_matrix
from .ufuncs import applied


@implements("polyval")
def _polyval(recording: Recording, p: Any, x: Any) -> Any:
    x = as_symbol(recording, x)
    return reduce(lambda value, coefficient: value * x + coefficient, p, np.zeros_like(x))


class _Poly1d:
    def __init__(self, recording: Recording, coefficients: Any) -> None:
        self._recording, self.coeffs = recording, as_symbol(recording, coefficients)

    def __call__(self, x: Any) -> Any:
        return _polyval(self._recording, self.coeffs, x)


implements("poly1d")(_Poly1d)
INSTANCES["numpy.poly1d"] = lambda recording, real, convert: _Poly1d(recording, real.coeffs)
# Polynomial k + 1 of each family, from x and polynomials k and k - 1.
_RECURRENCES: dict[str, Callable[..., Any]] = {
    "polynomial.polyval": lambda k, x, p, q: x * p,
    "chebyshev.chebval": lambda k, x, p, q: 2 * x * p - q if k else x,
    "legendre.legval": lambda k, x, p, q: ((2 * k + 1) * x * p - k * q) / (k + 1),
    "hermite.hermval": lambda k, x, p, q: 2 * x * p - 2 * k * q,
}


def _series(recurrence: Callable[..., Any], recording: Recording, x: Any, c: Any) -> Any:
    x = as_symbol(recording, x)
    total, current, previous = 0.0, 1.0 + 0 * x, 0.0
    for k, term in enumerate(c):
        total = total + as_symbol(recording, term)[(..., *[None] * x.ndim)] * current
        current, previous = recurrence(k, x, current, previous), current
    return total


for _name, _recurrence in _RECURRENCES.items():
    implements(f"polynomial.{_name}")(partial(_series, _recurrence))


def interval(recording: Recording, knots: Any, x: Any, may_round: bool) -> Any:
    """Return the place of the last knot but one that is at most x, or else of the first."""
    graph, last = recording.graph, len(knots) - 2
    if not is_symbolic(knots):
        known = np.asarray(unwrapped(knots), float)
        if x in recording.constants and isinstance(recording.constants[x], np.ndarray | float):
            return graph.places(
                np.clip(np.searchsorted(known, recording.constants[x], "right") - 1, 0, last)
            )
        step = (known[-1] - known[0]) / (last + 1)
        if may_round and np.ptp(np.diff(known)) <= 1e-12 * step:
            share = of(
                "floor", (x.held() - recording.number(known[0])) * recording.number(1 / step)
            )
            return graph.converted((share > 0).where(graph.minimum(share, last), 0.0), "i")
    table, place = lift(recording, knots, "f").held(), graph.full(x.shape, 0, "i")
    for bit in reversed(range(last.bit_length())):
        further = graph.minimum(place + (1 << bit), last)
        place = (table.taken(further) <= (x.held() if may_round else x)).where(further, place)
    return place


def _piecewise(
    recording: Recording, knots: Any, powers: Any, x: Any, is_continuous: bool = True
) -> Any:
    """Evaluate polynomials between knots, and extend those at the ends.

    `powers` are the coefficients about each knot, the highest first.
    """
    tables = [as_symbol(recording, table) for table in powers]
    if tables[0].dtype.kind == "c":
        parts = ([getattr(table, name) for table in tables] for name in ("real", "imag"))
        real, imag = (_piecewise(recording, knots, part, x, is_continuous) for part in parts)
        return real + 1j * imag
    if tables[0].ndim > 1:
        raise recording.refuse("interpolating in a table with several columns")

    def value(at: Any) -> Any:
        place = interval(recording, knots, at, is_continuous)
        offset = at - lift(recording, knots, "f").taken(place)
        return reduce(
            lambda total, term: total * offset + term,
            [lift(recording, table, "f").taken(place) for table in tables],
        )

    values = applied(recording, value, float, "f", x)
    return np.where(np.all(np.diff(knots) >= 0), values, math.nan) if is_symbolic(knots) else values


def _linear(recording: Recording, knots: Any, values: Any, x: Any) -> Any:
    return _piecewise(recording, knots, [np.diff(values) / np.diff(knots), values[:-1]], x)


@implements("interp")
def _interp(
    recording: Recording, x: Any, xp: Any, fp: Any, left: Any = None, right: Any = None
) -> Any:
    x, knots, values = (1.0 * as_symbol(recording, operand) for operand in (x, xp, fp))
    is_faulty = knots.known and not np.all(np.diff(knots) >= 0)
    if len(knots) < 2 or is_faulty or (values.known and not np.all(np.isfinite(values))):
        raise recording.refuse("numpy.interp in a table that is not finite and increasing")
    ends = [values[0] if left is None else left, values[-1] if right is None else right, values[-1]]
    return np.select(
        [x < knots[0], x > knots[-1], x == knots[-1]], ends, _linear(recording, knots, values, x)
    )


class _Interpolant:
    """One of SciPy's interpolants, as polynomials between knots."""

    def __init__(self, recording: Recording, real: Any, values: Any = None) -> None:
        """Wrap `real`. If `values` depend on the problem, it interpolates the identity matrix."""
        self._recording, self._real, self._values = recording, real, values

    def __call__(self, x: Any, nu: int = 0) -> Any:
        """Evaluate derivative `nu` of the interpolant at x."""
        recording, real = self._recording, self._real
        if self._values is None and not is_symbolic(x):
            return wrapped(recording, real(unwrapped(x), *[nu] * bool(nu)))
        knots, powers, outside = _pieces_of(recording, real)
        if nu and outside == "nearest":  # SciPy does not hold the derivative at its end
            raise recording.refuse("the derivative of a spline with ext=3")
        for _ in range(nu):
            powers = powers[:-1] * np.arange(len(powers) - 1, 0, -1).reshape(
                -1, *[1] * (powers.ndim - 1)
            )
        is_continuous = _is_continuous(knots, powers)
        if self._values is not None:
            powers = through_matrix(recording, lambda _: powers, self._values)
        x = 1.0 * as_symbol(recording, x)
        if outside in ("periodic", "nearest"):
            wrapped_round = knots[0] + (x - knots[0]) % (knots[-1] - knots[0])
            x = wrapped_round if outside == "periodic" else np.clip(x, knots[0], knots[-1])
        inside = _piecewise(recording, knots, powers, x, is_continuous)
        inside = inside if len(powers) > 1 else np.where(x == x, inside, math.nan)
        return (
            np.select([x < knots[0], x > knots[-1]], outside, inside)
            if type(outside) is tuple
            else inside
        )

    def __getattr__(self, name: str) -> Any:
        """Return a copy of the real one's table, or its method that makes another spline."""
        if name.startswith("_") or name == "stands_for":
            raise AttributeError(name)
        if self._values is not None or name not in (
            "x",
            "y",
            "t",
            "c",
            "k",
            "tck",
            "derivative",
            "antiderivative",
        ):
            raise self._recording.refuse(f"the attribute {name} of a spline")
        attribute = getattr(self._real, name)
        if callable(attribute):
            return lambda *args: _Interpolant(self._recording, attribute(*args))
        return wrapped(self._recording, copy.deepcopy(attribute))


def _is_continuous(knots: Any, powers: Any) -> bool:
    """Return whether the pieces meet, so that a point at a knot may be given to either."""
    widths = np.diff(knots)[:-1].reshape(-1, *[1] * (powers.ndim - 2))
    ends = reduce(lambda total, term: total * widths + term, powers[:, :-1])
    return bool(np.all(abs(ends - powers[-1, 1:]) <= 1e-12 * abs(powers[-1]).max()))


def _pieces_of(recording: Recording, real: Any) -> tuple[Any, Any, Any]:
    """Return an interpolant's knots and powers, and its values outside or how it is extended."""
    interpolate, nothing = importlib.import_module("scipy.interpolate"), (math.nan, math.nan)
    outside: Any = None
    if isinstance(real, interpolate.interp1d):
        if real._kind not in (
            "linear",
            "spline",
            "quadratic",
            "cubic",
            "slinear",
            "zero",
            0,
            1,
            2,
            3,
        ):
            raise recording.refuse(f"scipy.interpolate.interp1d of the kind {real._kind!r}")
        if not real._extrapolate:
            fills = np.ravel(real._fill_value_below)[0], np.ravel(real._fill_value_above)[0]
            outside = nothing if real.bounds_error else fills
        spline = getattr(real, "_spline", None) or interpolate.make_interp_spline(
            real.x, real._y, 1
        )
        real = interpolate.BSpline(
            spline.t, spline.c.reshape(len(spline.c), *real.y.shape[1:]), spline.k
        )
    elif isinstance(real, interpolate.UnivariateSpline):
        outside, real = (
            (None, (0.0, 0.0), nothing, "nearest")[real.ext],
            interpolate.BSpline(*real._eval_args),
        )
    else:
        outside = {True: None, False: nothing, "periodic": "periodic"}[real.extrapolate]
    if isinstance(real, interpolate.BSpline) and not real.k:  # its last step may have no width
        return real.t, real.c[None, : len(real.t) - 1], outside
    if isinstance(real, interpolate.BSpline):
        knots = np.unique(real.t[real.k : len(real.t) - real.k])
        return (
            knots,
            np.array([real(knots[:-1], k) / math.factorial(k) for k in range(real.k, -1, -1)]),
            outside,
        )
    if real.axis or real.x[0] > real.x[-1]:
        raise recording.refuse("a spline along another axis, or with falling knots,")
    return real.x, real.c, outside


def _made(
    name: str, is_linear: bool, recording: Recording, x: Any, y: Any, *args: Any, **options: Any
) -> Any:
    """Stand in for one of SciPy's constructors. `is_linear` says that it is linear in y."""
    real = getattr(importlib.import_module("scipy.interpolate"), name)
    if is_symbolic((*args, *options.values())):
        raise recording.refuse(f"options of scipy.interpolate.{name} that depend on the parameters")
    args, options = unwrapped(args), {key: unwrapped(value) for key, value in options.items()}
    if not is_symbolic((x, y)):
        return _Interpolant(recording, real(unwrapped(x), unwrapped(y), *args, **options))
    x, y = as_symbol(recording, x), as_symbol(recording, y)
    if name == "interp1d" and options.get("kind", "linear") == "linear" and y.ndim == 1:
        x, y = (x, y) if options.get("assume_sorted") else _sorted(recording, x, y)
        return _line_through(recording, x, y, real([0, 1], [0, 1], **options))
    has_given_ends = not isinstance(options.get("bc_type", ""), str)
    if not (x.known and is_linear and y.ndim == 1) or has_given_ends or "axis" in options:
        raise recording.refuse(
            f"this use of scipy.interpolate.{name} on a table that depends on the parameters"
        )
    options |= {"axis": 0} if name == "interp1d" else {}
    return _Interpolant(recording, real(unwrapped(x), np.eye(len(y)), *args, **options), y)


def _sorted(recording: Recording, knots: Any, values: Any) -> tuple[Any, Any]:
    """Return a table in the order of its knots."""
    if knots.known:
        order = np.argsort(unwrapped(knots), kind="stable")
        return knots[order], values[order]
    places = sorting_order(lift(recording, knots, "f"))
    knots, values = (
        Symbol(
            recording,
            on_parts(lambda part: part.taken(places), lift(recording, column)),
            column.dtype,
        )
        for column in (1.0 * knots, 1.0 * values)
    )
    return knots, values


def _line_through(recording: Recording, knots: Any, values: Any, like: Any) -> Callable[[Any], Any]:
    """Return the linear interpolant of a table, which is extended as `like` is."""
    outside = _pieces_of(recording, like)[2]

    def line(x: Any) -> Any:
        x = 1.0 * as_symbol(recording, x)
        inside = _linear(recording, knots, values, x)
        return (
            inside if outside is None else np.select([x < knots[0], x > knots[-1]], outside, inside)
        )

    return line


_LINEAR_IN_Y = ("interp1d", "CubicSpline", "make_interp_spline", "BSpline")
_OTHERS = (
    "PchipInterpolator",
    "Akima1DInterpolator",
    "UnivariateSpline",
    "InterpolatedUnivariateSpline",
)
for _name in _LINEAR_IN_Y + _OTHERS:
    implements(_name, library="scipy.interpolate.")(partial(_made, _name, _name in _LINEAR_IN_Y))
CALLING.update(["numpy.poly1d", *(f"scipy.interpolate.{name}" for name in _LINEAR_IN_Y + _OTHERS)])
for _name in "PPoly", "BSpline", "interp1d", "UnivariateSpline":
    INSTANCES[f"scipy.{_name}"] = lambda recording, real, convert: _Interpolant(recording, real)


@implements("splev", library="scipy.interpolate.")
def _splev(recording: Recording, x: Any, tck: Any, der: int = 0, ext: int = 0) -> Any:
    if is_symbolic(tck):
        raise recording.refuse("scipy.interpolate.splev of a spline that depends on the parameters")
    spline = importlib.import_module("scipy.interpolate").UnivariateSpline._from_tck(
        tuple(unwrapped(tck)), ext
    )
    return _Interpolant(recording, spline)(x, der)
