"""Convolutions, filters, Fourier transforms, and other linear operations along an axis."""

import importlib
import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ...arrays.complex_pairs import on_parts
from ...arrays.loops import repeat, scan
from ...arrays.operations import View
from ...functions.record import of
from ..recording import Recording
from ..registry import implements
from ..symbol import Symbol, dtype_of, is_symbolic, lift, ndim_of, unwrapped
from .numpy_shapes import as_symbol, concatenate, pad

_of_scipy = partial(implements, library="scipy.")
_LARGEST_MATRIX = 2048  # rows of an operation that is written out as one, which then takes 32 MB
_NO_WIDTH = 1e-15  # up to this, SciPy's `gaussian_filter` leaves an axis as it is
_SHORT_TRANSFORM = 16  # empirical: up to here, one product is about as cheap as two rounds
# The cost of a fast transform in products: of the call, and for each point at each of its levels.
# Both are generous, so that a kernel is given up only where it would be several times slower.
_CALL, _PER_LEVEL = 100_000, 8
# SciPy's names for the ways to extend a signal, and NumPy's.
_EXTENSIONS = {
    "reflect": "symmetric",
    "mirror": "reflect",
    "nearest": "edge",
    "wrap": "wrap",
    "constant": "constant",
}


def _windows(node: Any, width: int) -> Any:
    """Return a sliding view of the last axis: entry [..., i, j] is entry [..., i + j]."""
    shape, units = (
        (*node.shape[:-1], node.shape[-1] - width + 1, width),
        np.eye(node.ndim + 1, dtype=int),
    )
    steps = [*units[:-2].tolist(), (units[-2] + units[-1]).tolist()]
    steps = [tuple(step * (n > 1) for step, n in zip(row, shape, strict=True)) for row in steps]
    return node.viewed(View(shape, (0,) * node.ndim, tuple(steps)))


def _correlated(recording: Recording, signal: Any, weights: Any) -> Any:
    """Correlate along the last axis, where the weights lie wholly within the signal."""
    windows = on_parts(partial(_windows, width=len(weights)), lift(recording, 1.0 * signal))
    return np.sum(Symbol(recording, windows, np.result_type(signal.dtype, 1.0)) * weights, -1)


def _padded(
    recording: Recording, a: Any, widths: Any, mode: str = "constant", value: Any = 0
) -> Any:
    return pad(recording, a, [*[(0, 0)] * (a.ndim - 1), widths], mode, constant_values=value)


def _weigh(recording: Recording, what: str, products: int, points: int) -> None:
    """Note a direct sum that is far more work than the library's fast transform of those points."""
    if products > _CALL + _PER_LEVEL * points * math.log2(points):
        recording.discourage(f"{what} would be a direct sum of {products:,} products in a kernel")


def _convolve(
    is_scipys: bool, recording: Recording, a: Any, v: Any, mode: str = "full", method: Any = None
) -> Any:
    """Convolve vectors. SciPy's "same" is as long as `a`, and NumPy's as the longer input."""
    a, v = as_symbol(recording, a), as_symbol(recording, v)
    if dtype_of((a, v)) == np.bool_ or a.ndim != 1 or v.ndim != 1:
        raise recording.refuse("a convolution of truth values, or of arrays that are not vectors,")
    short, long = sorted((a, v), key=len)
    m, n = len(short), len(long)
    length = {"full": m + n - 1, "same": len(a) if is_scipys else n, "valid": n - m + 1}[mode]
    if is_scipys and method != "direct":
        _weigh(recording, "scipy.signal's convolution", length * m, m + n)
    first = (m + n - 1 - length) // 2
    signal = _padded(recording, long, (m - 1, m - 1))[first : first + length + m - 1]
    return _correlated(recording, signal, short[::-1])


implements("convolve")(partial(_convolve, False))
_of_scipy("signal.convolve", "signal.fftconvolve", "signal.oaconvolve")(partial(_convolve, True))


@_of_scipy("signal.correlate")
def _correlate_signals(
    recording: Recording, in1: Any, in2: Any, mode: str = "full", method: Any = None
) -> Any:
    return _convolve(
        True, recording, in1, np.conjugate(as_symbol(recording, in2)[::-1]), mode, method
    )


@implements("correlate")
def _correlate(recording: Recording, a: Any, v: Any, mode: str = "valid") -> Any:
    a, v = as_symbol(recording, a), as_symbol(recording, v)
    if len(a) < len(v):
        return np.conjugate(_correlate(recording, v, a, mode))[::-1]
    return _convolve(False, recording, a, np.conjugate(v[::-1]), mode)


def _extended(recording: Recording, a: Any, axis: int, widths: Any, mode: str, cval: Any) -> Any:
    a = as_symbol(recording, a)
    if a.dtype.kind not in "fc" or mode not in _EXTENSIONS:
        raise recording.refuse(f"a filter of {a.dtype} values with mode={mode!r}")
    return _padded(recording, np.moveaxis(a, axis, -1), widths, _EXTENSIONS[mode], cval)


@_of_scipy("ndimage.correlate1d")
def _correlate1d(
    recording: Recording,
    input: Any,
    weights: Any,
    axis: int = -1,
    *,
    mode: str = "reflect",
    cval: Any = 0.0,
    origin: int = 0,
) -> Any:
    weights = np.conjugate(as_symbol(recording, weights))
    before = len(weights) // 2 + origin
    signal = _extended(recording, input, axis, (before, len(weights) - 1 - before), mode, cval)
    return np.moveaxis(_correlated(recording, signal, weights), -1, axis)


@_of_scipy("ndimage.convolve1d")
def _convolve1d(
    recording: Recording, input: Any, weights: Any, axis: int = -1, origin: int = 0, **options: Any
) -> Any:
    flipped = np.conjugate(as_symbol(recording, weights)[::-1])
    origin = -origin - (len(flipped) + 1) % 2
    return _correlate1d(recording, input, flipped, axis, origin=origin, **options)


@_of_scipy("ndimage.uniform_filter1d")
def _uniform_filter1d(
    recording: Recording, input: Any, size: int, axis: int = -1, **options: Any
) -> Any:
    return _correlate1d(recording, input, np.full(size, 1 / size), axis, **options)


@_of_scipy("ndimage.gaussian_filter1d")
def _gaussian_filter1d(
    recording: Recording,
    input: Any,
    sigma: Any,
    axis: int = -1,
    *,
    order: int = 0,
    mode: str = "reflect",
    cval: Any = 0.0,
    truncate: float = 4.0,
    radius: int | None = None,
) -> Any:
    if order and is_symbolic(sigma):
        raise recording.refuse("the derivative of a Gaussian whose width depends on the problem")
    if radius is None and is_symbolic(sigma):
        a = as_symbol(recording, input)
        signal = _extended(recording, a, axis, (2 * a.shape[axis],) * 2, mode, cval)
        blur = partial(
            _blurred, lift(recording, sigma, "f").reshape(()), truncate, 2 * a.shape[axis]
        )
        blurred: Any = Symbol(recording, on_parts(blur, lift(recording, signal)), a.dtype)
        return np.moveaxis(blurred, -1, axis)
    radius = int(truncate * float(sigma) + 0.5) if radius is None else radius
    lags = np.arange(-radius, radius + 1)
    if order:  # SciPy's weights are its response to an impulse
        real = importlib.import_module("scipy.ndimage").gaussian_filter1d
        weights = real(1.0 * (lags == 0), float(sigma), order=order, mode="constant", radius=radius)
    else:
        weights = np.exp(-0.5 * (lags / sigma) ** 2)
        weights = weights / weights.sum()
    return _convolve1d(recording, input, weights, axis, mode=mode, cval=cval)


def _blurred(sigma: Any, truncate: float, margin: int, signal: Any) -> Any:
    """Blur by a Gaussian, up to each problem's own radius. Past `margin` that gives NaN."""
    graph = sigma.graph
    radius: Any = of("floor", truncate * sigma + 0.5)
    lags = graph.full((margin,), 1.0).running_sum(0)
    windows = _windows(signal, 2 * margin + 1)
    pairs = (windows[..., margin + 1 :] + windows[..., margin - 1 :: -1]).moved(-1, 0)

    def add_lag(total: Any, norm: Any, lag: Any, pair: Any) -> list[Any]:
        weight = of("exp", -0.5 * (lag / sigma) * (lag / sigma))
        return [lag < radius, total + weight * pair, norm + 2 * weight]

    first = [windows[..., margin], graph.constant(1.0, "f")]
    going, total, norm = repeat(add_lag, radius >= 1, first, margin, [lags, pairs])
    return (going | ~(sigma > 0)).where(math.nan, total / norm)


@_of_scipy("ndimage.gaussian_filter")
def _gaussian_filter(recording: Recording, input: Any, sigma: Any, **options: Any) -> Any:
    a = as_symbol(recording, input)
    for axis, width in enumerate(sigma if ndim_of(sigma) else [sigma] * a.ndim):
        if is_symbolic(width) or width > _NO_WIDTH:
            blurred = _gaussian_filter1d(recording, a, width, axis, **options)
            a = np.where(width > _NO_WIDTH, blurred, a) if is_symbolic(width) else blurred
    return a


@_of_scipy("signal.lfilter")
def _lfilter(recording: Recording, b: Any, a: Any, x: Any, axis: int = -1, zi: Any = None) -> Any:
    """Filter by the transposed direct form II, whose state `zi` is."""
    dtype = np.result_type(*map(dtype_of, (b, a, x)), 1.0)
    b, a = (np.atleast_1d(as_symbol(recording, operand)) for operand in (b, a))
    x, order = np.moveaxis(as_symbol(recording, x), axis, -1), max(len(a), len(b)) - 1
    if (len(a) == 1 and zi is None) or not order:
        signal = _padded(recording, x, (order, 0))
        return np.moveaxis(_correlated(recording, signal, b[::-1] / a[0]), -1, axis)
    zero = recording.graph.constant(0.0, "f")
    forward, back = (
        [lift(recording, c / a[0], "f") for c in side] + [zero] * order for side in (b, a)
    )
    state = np.zeros(order) if zi is None else np.moveaxis(as_symbol(recording, zi), axis, -1)
    first = [lift(recording, state[..., i], "f").broadcast_to(x.shape[:-1]) for i in range(order)]

    def step(*given: Any) -> list[Any]:
        *delayed, sample = given
        y = forward[0] * sample + delayed[0]
        later = enumerate([*delayed[1:], zero], 1)
        return [*(delay + forward[i] * sample - back[i] * y for i, delay in later), y]

    *last, outputs = scan(step, first, [lift(recording, x, "f").moved(-1, 0)])
    y: Any = Symbol(recording, outputs, dtype)
    y = np.moveaxis(y, 0, axis)
    return (
        y
        if zi is None
        else (y, np.stack([Symbol(recording, delay, dtype) for delay in last], axis))
    )


# Fourier transforms


def _transformed(z: Any, sign: int) -> Any:
    """Transform the last axis, in two rounds of shorter transforms (Cooley and Tukey, 1965)."""
    n, lead = z.shape[-1], z.shape[:-1]
    rows = max(d for d in range(1, math.isqrt(n) + 1) if n % d == 0)

    def turns(a: int, b: int, period: int) -> Any:
        return np.exp(sign * 2j * np.pi * (np.outer(np.arange(a), np.arange(b)) % period) / period)

    if n <= _SHORT_TRANSFORM or rows == 1:
        if n > _LARGEST_MATRIX:
            raise z.recording.refuse(f"a Fourier transform of the prime length {n}")
        if n > _SHORT_TRANSFORM:
            _weigh(z.recording, f"a Fourier transform of the prime length {n}", z.size * n, z.size)
        return z @ turns(n, n, n)
    columns = _transformed(z.reshape((*lead, rows, n // rows)).mT, sign) * turns(n // rows, rows, n)
    return _transformed(columns.mT, sign).mT.reshape((*lead, n))


def _resized(recording: Recording, a: Any, n: int) -> Any:
    return a[..., :n] if n <= a.shape[-1] else _padded(recording, a, (0, n - a.shape[-1]))


def _fourier(
    name: str, recording: Recording, a: Any, n: Any = None, axis: int = -1, norm: Any = None
) -> Any:
    """Stand in for the Fourier transform of that name."""
    a, is_inverse = np.moveaxis(as_symbol(recording, a), axis, -1), name.startswith("i")
    if name == "irfft":
        n = 2 * a.shape[-1] - 2 if n is None else n
        half = _resized(recording, a, n // 2 + 1)
        a = concatenate(recording, [half, np.conjugate(half[..., (n - 1) // 2 : 0 : -1])], -1)
    n = a.shape[-1] if n is None else n
    power = {None: is_inverse, "backward": is_inverse, "ortho": 0.5, "forward": not is_inverse}[
        norm
    ]
    result = _transformed(_resized(recording, a, n), 1 if is_inverse else -1)
    result = (
        result.real if name == "irfft" else result[..., : n // 2 + 1] if name == "rfft" else result
    )
    return np.moveaxis(result / n**power if power else result, -1, axis)


for _name in "fft", "ifft", "rfft", "irfft":
    implements(f"numpy.fft.{_name}", f"scipy.fft.{_name}", library="")(partial(_fourier, _name))


# Any linear function


def through_matrix(recording: Recording, function: Callable[[Any], Any], a: Any) -> Any:
    """Apply a linear function of the first axis, by the matrix that it makes of the identity."""
    if len(a) > _LARGEST_MATRIX:
        raise recording.refuse(f"this function of more than {_LARGEST_MATRIX} values")
    matrix = function(np.eye(len(a)))
    width = int(np.count_nonzero(matrix, axis=-1).max(initial=1))
    if 4 * width > len(a):
        return np.tensordot(matrix, a, 1)
    places = np.argsort(matrix == 0, axis=-1, kind="stable")[..., :width]
    weights = np.take_along_axis(matrix, places, -1)[(..., *[None] * (a.ndim - 1))]
    return np.sum(a[places] * weights, places.ndim - 1)


def _linear(
    name: str, recording: Recording, a: Any, *args: Any, axis: Any = None, **options: Any
) -> Any:
    """Stand in for a library's function that is linear along one axis of its first argument."""
    a, (module, _, attribute) = as_symbol(recording, a), name.rpartition(".")
    if (
        is_symbolic((*args, *options.values()))
        or (axis is None and a.ndim > 1 and name == "numpy.gradient")
        or ndim_of(options.get("x")) > 1
        or options.get("cval")
    ):
        raise recording.refuse(f"this use of {name}")
    known = {key: unwrapped(value) for key, value in options.items()}
    real = getattr(importlib.import_module(module), attribute)
    axis = -1 if axis is None else axis
    result = through_matrix(
        recording,
        lambda eye: real(eye, *unwrapped(args), axis=-1, **known).T,
        np.moveaxis(a, axis, 0),
    )
    return np.moveaxis(result, 0, axis) if result.ndim == a.ndim else result


for _name in "numpy.gradient", "scipy.integrate.simpson", "scipy.signal.savgol_filter":
    implements(_name, library="")(partial(_linear, _name))
