"""Interpolation in several dimensions: on SciPy's grids, its splines, and in images.

Each is a sum over a block of coefficients, times a B-spline along each axis.
"""

import importlib
import math
from collections.abc import Callable, Sequence
from functools import cache, partial, reduce
from operator import add, and_
from typing import Any, NamedTuple

import numpy as np

from ...arrays.complex_pairs import on_parts
from ...functions.record import of
from ..recording import Recording
from ..registry import CALLING, INSTANCES, implements
from ..symbol import Symbol, is_symbolic, lift, unwrapped
from .interpolation import interval
from .numpy_shapes import as_symbol, pad
from .objects import StandIn, by_library, is_known

_of_scipy = partial(implements, library="scipy.")
_MOST_TERMS = 256  # coefficients for one point, each of which has its own code; empirical


class _Stencil(NamedTuple):
    """Along one axis: the first coefficient that each point uses, and the weights from it on."""

    first: Any
    weights: Sequence[Any]


def _basis(x: Any, knot: Callable[[int], Any], degree: int, nu: int = 0) -> list[Any]:
    """Return derivative `nu` of the B-splines that are not zero from `knot(0)` to `knot(1)`.

    See de Boor, "On calculating with B-splines", 1972.
    """
    weights: list[Any] = [x.graph.constant(nu <= degree, "f")]
    for d in range(1, degree + 1):
        falling, rising = [], []
        for r, weight in enumerate(weights):
            low, high = knot(r + 1 - d), knot(r + 1)
            share, is_derived = weight * (1 / (high - low)), d > degree - nu
            falling.append(share * (-d if is_derived else high - x))
            rising.append(share * (d if is_derived else x - low))
        weights = list(map(add, [*falling, 0.0], [0.0, *rising]))
    return weights


def _spline_stencil(recording: Recording, knots: Any, degree: int, x: Any, nu: int = 0) -> _Stencil:
    first = interval(recording, knots[degree : len(knots) - degree], x, nu < degree)
    table = lift(recording, knots, "f")
    return _Stencil(
        first, _basis(x, cache(lambda j: table.taken(first + (degree + j))), degree, nu)
    )


def _blended(recording: Recording, name: str, values: Any, stencils: Sequence[_Stencil]) -> Any:
    """Sum the coefficients with their weights. Axes of `values` beyond the stencils' come last."""
    if math.prod(len(stencil.weights) for stencil in stencils) > _MOST_TERMS:
        raise recording.refuse(f"{name} with more than {_MOST_TERMS} terms for each point")
    values, count = 1.0 * as_symbol(recording, values), len(stencils)
    rest = values.shape[count:]
    strides = [math.prod(values.shape[axis + 1 : count]) for axis in range(count)]
    corner = reduce(
        add, [stencil.first * stride for stencil, stride in zip(stencils, strides, strict=True)]
    )

    def total(axis: int, offset: int, table: Any) -> Any:
        if axis == count:
            return table.taken(corner + offset)
        terms = (
            weight[(..., *[None] * len(rest))] * total(axis + 1, offset + j * strides[axis], table)
            for j, weight in enumerate(stencils[axis].weights)
        )
        return reduce(add, terms)

    table = lift(recording, values.reshape(-1, *rest))
    return Symbol(recording, on_parts(partial(total, 0, 0), table), values.dtype)


def _coordinates(recording: Recording, xi: Any, count: int) -> tuple[list[Any], tuple[int, ...]]:
    """Return the points' coordinates along each axis, and their shape as SciPy reads it."""
    if isinstance(xi, tuple) and len(xi) > 1:
        parts = list(np.broadcast_arrays(*(1.0 * as_symbol(recording, part) for part in xi)))
    else:
        points = 1.0 * as_symbol(recording, xi[0] if isinstance(xi, tuple) else xi)
        points = points.reshape(-1, count) if points.ndim == 1 else points
        parts = [points[..., axis] for axis in range(points.shape[-1])]
    if len(parts) != count:
        raise ValueError(f"the points have {len(parts)} coordinates, but the grid has {count} axes")
    return [lift(recording, part, "f") for part in parts], np.shape(parts[0])


def _filled(recording: Recording, inside: Any, result: Any, fill: Any) -> Any:
    mask = inside[(..., *[None] * (result.ndim - inside.ndim))]
    return np.where(Symbol(recording, mask, bool), result, fill)


class _Grid(StandIn):
    """A `RegularGridInterpolator`. If `values` depend on the problem, `like` has only its grid."""

    def __init__(self, recording: Recording, like: Any, values: Any = None) -> None:
        name = "scipy.interpolate.RegularGridInterpolator"
        super().__init__(recording, name, like if values is None else None)
        self._like, self._values = like, like.values if values is None else values

    def __call__(self, xi: Any, method: Any = None, *, nu: Any = None) -> Any:
        """Interpolate. Where SciPy raises for a point outside, the value is NaN."""
        recording, like = self._recording, self._like
        if is_known((self, xi)):
            return by_library(recording, self._name, like, xi, method, nu=nu)
        method, values = method or like.method, self._values
        xs, grid = _coordinates(recording, xi, len(like.grid))[0], like.grid
        spline = getattr(like, "_spline", None) if method == like.method and self._real else None
        if method in ("linear", "nearest") and nu is None and min(map(len, grid)) > 1:
            stencil = _linear_stencil if method == "linear" else _nearest_stencil
            stencils = [stencil(recording, knots, x) for knots, x in zip(grid, xs, strict=True)]
        elif spline is not None:
            values, orders = spline.c, unwrapped(nu) if nu is not None else [0] * len(xs)
            axes = zip(spline.t, map(int, spline.k), xs, orders, strict=True)
            stencils = [_spline_stencil(recording, *axis) for axis in axes]
        else:
            raise recording.refuse(f"this use of {self._name}, with method={method!r},")
        result = _blended(recording, self._name, values, stencils)
        if like.bounds_error or like.fill_value is not None:
            ends = [[recording.number(knots[i]) for i in (0, -1)] for knots in grid]
            inside = reduce(
                and_, [(low <= x) & (x <= high) for x, (low, high) in zip(xs, ends, strict=True)]
            )
            result = _filled(
                recording, inside, result, math.nan if like.bounds_error else like.fill_value
            )
        return _filled(recording, reduce(and_, [x.equals(x) for x in xs]), result, math.nan)


def _linear_stencil(recording: Recording, knots: Any, x: Any) -> _Stencil:
    first = interval(recording, knots, x, True)
    low, over = (lift(recording, table, "f").taken(first) for table in (knots, 1 / np.diff(knots)))
    share = (x - low) * over
    return _Stencil(first, [1 - share, share])


def _nearest_stencil(recording: Recording, knots: Any, x: Any) -> _Stencil:
    first = interval(recording, knots, x, False)
    low, width = (lift(recording, table, "f").taken(first) for table in (knots, np.diff(knots)))
    nearest = ((x - low) / width <= 0.5).where(first, first + 1)
    return _Stencil(nearest, [recording.graph.constant(1.0, "f")])


@_of_scipy("interpolate.RegularGridInterpolator")
def _grid(recording: Recording, points: Any, values: Any, **options: Any) -> Any:
    real = importlib.import_module("scipy.interpolate").RegularGridInterpolator
    what = "scipy.interpolate.RegularGridInterpolator on a grid that depends on the parameters"
    if not is_symbolic(values):
        return by_library(recording, what, real, points, values, **options)
    values = as_symbol(recording, values)
    like = by_library(recording, what, real, points, np.zeros(values.shape), **options)._like
    falling = tuple(axis for axis, knots in enumerate(unwrapped(points)) if knots[0] > knots[-1])
    return _Grid(recording, like, np.flip(values, falling) if falling else values)


@_of_scipy("interpolate.interpn")
def _interpn(
    recording: Recording,
    points: Any,
    values: Any,
    xi: Any,
    method: str = "linear",
    bounds_error: bool = True,
    fill_value: Any = math.nan,
) -> Any:
    if method == "splinef2d":
        raise recording.refuse("scipy.interpolate.interpn with method='splinef2d'")
    options = {"method": method, "bounds_error": bounds_error, "fill_value": fill_value}
    return _grid(recording, points, values, **options)(xi)


class _Surface(StandIn):
    """One of FITPACK's splines in two variables, which are constant beyond their edges."""

    def __init__(self, recording: Recording, like: Any, coefficients: Any = None) -> None:
        name = f"scipy.interpolate.{type(like).__name__}"
        super().__init__(recording, name, like if coefficients is None else None)
        self._axes = list(zip(like.tck[:2], like.degrees, strict=True))
        shape = [len(knots) - degree - 1 for knots, degree in self._axes]
        self._coefficients = like.tck[2].reshape(shape) if coefficients is None else coefficients

    def __call__(self, x: Any, y: Any, dx: int = 0, dy: int = 0, grid: bool = True) -> Any:
        recording, stencils = self._recording, []
        if is_known((self, x, y)):
            return by_library(recording, self._name, self._real, x, y, dx, dy, grid)
        x, y = (1.0 * as_symbol(recording, part) for part in (x, y))
        points = (x.reshape(-1, 1), y.reshape(1, -1)) if grid else (x, y)
        for (knots, degree), at, nu in zip(self._axes, points, (dx, dy), strict=True):
            within = lift(recording, np.clip(at, knots[degree], knots[-degree - 1]), "f")
            stencils.append(_spline_stencil(recording, knots, degree, within, nu))
        return _blended(recording, self._name, self._coefficients, stencils)

    def ev(self, xi: Any, yi: Any, dx: int = 0, dy: int = 0) -> Any:
        return self(xi, yi, dx, dy, False)


@_of_scipy("interpolate.RectBivariateSpline")
def _surface(recording: Recording, x: Any, y: Any, z: Any, **options: Any) -> Any:
    """Make the spline. One that interpolates is linear in z, so z may depend on the problem."""
    interpolate = importlib.import_module("scipy.interpolate")
    what = "this use of scipy.interpolate.RectBivariateSpline"
    build = partial(by_library, recording, what, interpolate.RectBivariateSpline, x, y, **options)
    if not is_symbolic(z) or options.get("s"):
        return build(z)
    z = as_symbol(recording, z)
    surface = build(np.zeros(z.shape))
    across, along = (
        np.linalg.inv(interpolate.BSpline.design_matrix(np.ravel(sites), *axis).toarray())
        for sites, axis in zip(unwrapped((x, y)), surface._axes, strict=True)
    )
    return _Surface(recording, surface._real, across @ z @ along.T)


CALLING.update(
    ["scipy.interpolate.RegularGridInterpolator", "scipy.interpolate.RectBivariateSpline"]
)
INSTANCES["scipy.RegularGridInterpolator"] = lambda recording, real, _: _Grid(recording, real)
INSTANCES["scipy.BivariateSpline"] = lambda recording, real, _: _Surface(recording, real)

# Images

# For each of SciPy's modes, NumPy's name for how the coefficients go on beyond an edge.
_EXTENSIONS = {
    "constant": "reflect",
    "mirror": "reflect",
    "wrap": "reflect",
    "reflect": "symmetric",
    "grid-mirror": "symmetric",
    "grid-wrap": "wrap",
    "nearest": "edge",
    "grid-constant": "constant",
}
_PREPADDED = 12  # entries that SciPy adds before it filters, where a mode has no exact filter


def _folded(x: Any, length: int, mode: str, margin: int) -> Any:
    """Bring a coordinate to where the extended image has the same value, at or near the image."""
    graph, last = x.graph, length - 1.0

    def modulo(value: Any, period: float) -> Any:
        return value - period * of("floor", value / period)

    if mode in ("constant", "nearest", "grid-constant") or length == 1:
        return graph.minimum(graph.maximum(x, -margin), last + margin)
    if mode == "grid-wrap":
        inside = modulo(x, length)
    elif mode == "wrap":
        inside = (x < 0).where(last - modulo(-x, last), modulo(x, last))
    elif mode == "mirror":
        turn = modulo(abs(x), 2 * last)
        inside = ((turn >= length) | ((x < 0) & (turn > last))).where(2 * last - turn, turn)
    else:
        turn = modulo((x < 0).where(-1 - x, x) + 1, 2 * length) - 1
        inside = (turn >= length).where(2 * length - 1 - turn, turn)
    return ((x >= 0) & (x <= last)).where(x, inside)


def _resampled(
    recording: Recording,
    name: str,
    image: Any,
    xs: Any,
    output: Any,
    order: int,
    mode: str,
    cval: Any,
    prefilter: bool,
) -> Any:
    """Return an image's spline at coordinates, of which `xs` has an array for each axis."""
    image, name = as_symbol(recording, image), f"scipy.ndimage.{name}"
    dtype = image.dtype if output is None else unwrapped(output)
    if isinstance(dtype, np.ndarray) or np.dtype(dtype).kind != "f" or image.dtype.kind == "c":
        raise recording.refuse(f"{name} with an output that is not a new array of floats")
    if mode not in _EXTENSIONS or order not in range(6) or len(xs) != image.ndim:
        raise RuntimeError(f"{name} has no such mode or order, or needs other coordinates")
    extend = partial(
        pad if not image.known or is_symbolic(cval) else _padded,
        recording,
        mode=_EXTENSIONS[mode],
        constant_values=cval,
    )
    image, before = image.astype(float) if image.known else 1.0 * image, 0
    if prefilter and order > 1:
        before = _PREPADDED * (mode in ("nearest", "grid-constant"))
        image = _filtered(extend(image, before) if before else image, order, mode)
    margin, stencils, is_inside = order // 2 + 2, [], recording.graph.constant(True, "b")
    for length, part in zip(image.shape, xs, strict=True):
        x = lift(recording, part, "f") + before
        is_inside &= (x >= 0) & (x <= length - 1) if mode == "constant" else x.equals(x)
        x = _folded(x, length, mode, margin) + (0.0 if order % 2 else 0.5)
        whole = of("floor", x)
        is_near = (whole >= -margin) & (whole < length + margin)  # as NaN and 1e300 are not
        first = is_near.where(whole, 0.0) + (2 * margin - order // 2)
        stencils.append(
            _Stencil(recording.graph.converted(first, "i"), _basis(x - whole, float, order))
        )
    result = _blended(recording, name, extend(image, 2 * margin), stencils)
    result = _filled(recording, is_inside, result, cval if mode == "constant" else math.nan)
    return Symbol(recording, result.value, dtype)


def _padded(recording: Recording, image: Any, width: int, mode: Any, constant_values: Any) -> Any:
    options = {"constant_values": constant_values} if mode == "constant" else {}
    return np.pad(image, width, mode, **options)


def _filtered(image: Any, order: int, mode: str) -> Any:
    """Return the coefficients of the spline through an image, which are linear in it."""
    along = partial(
        importlib.import_module("scipy.ndimage").spline_filter1d, order=order, mode=mode
    )
    for axis, length in enumerate(image.shape):
        if image.known:
            image = Symbol(image.recording, along(unwrapped(image), axis=axis))
        else:
            image = np.moveaxis(
                np.moveaxis(image, axis, -1) @ along(np.eye(length), axis=1), -1, axis
            )
    return image


@_of_scipy("ndimage.map_coordinates")
def _map_coordinates(
    recording: Recording,
    input: Any,
    coordinates: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    is_listed = isinstance(coordinates, list | tuple)
    xs = [
        as_symbol(recording, x)
        for x in (coordinates if is_listed else as_symbol(recording, coordinates))
    ]
    return _resampled(recording, "map_coordinates", input, xs, output, order, mode, cval, prefilter)


def _pixels(recording: Recording, shape: Sequence[int]) -> list[Any]:
    graph = recording.graph
    grids = np.indices(shape, sparse=True)
    return [Symbol(recording, graph.converted(graph.places(grid), "f"), float) for grid in grids]


@_of_scipy("ndimage.shift")
def _shift(
    recording: Recording,
    input: Any,
    shift: Any,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    shape = as_symbol(recording, input).shape
    moves = np.broadcast_to(as_symbol(recording, shift), len(shape))
    xs = [pixel - move for pixel, move in zip(_pixels(recording, shape), moves, strict=True)]
    return _resampled(recording, "shift", input, xs, output, order, mode, cval, prefilter)


@_of_scipy("ndimage.affine_transform")
def _affine_transform(
    recording: Recording,
    input: Any,
    matrix: Any,
    offset: Any = 0.0,
    output_shape: Any = None,
    output: Any = None,
    order: int = 3,
    mode: str = "constant",
    cval: Any = 0.0,
    prefilter: bool = True,
) -> Any:
    """Resample at `matrix @ pixel + offset`. The matrix may be a diagonal, or hold the offset."""
    shape, matrix = as_symbol(recording, input).shape, as_symbol(recording, matrix)
    n, pixels = (
        len(shape),
        _pixels(recording, shape if output_shape is None else unwrapped(output_shape)),
    )
    if matrix.ndim == 2 and matrix.shape[1] == n + 1:
        matrix, offset = matrix[:n, :n], matrix[:n, n]
    rows = np.diag(matrix) if matrix.ndim == 1 else matrix
    xs = [
        reduce(add, [weight * pixel for weight, pixel in zip(row, pixels, strict=True)]) + move
        for row, move in zip(rows, np.broadcast_to(as_symbol(recording, offset), n), strict=True)
    ]
    return _resampled(
        recording, "affine_transform", input, xs, output, order, mode, cval, prefilter
    )


@_of_scipy("ndimage.rotate")
def _rotate(
    recording: Recording, input: Any, angle: Any, *, reshape: bool = True, **options: Any
) -> Any:
    """Turn a plane image about its centre. A shape that follows the angle cannot be compiled."""
    shape = as_symbol(recording, input).shape
    if reshape or len(shape) != 2 or {*options.pop("axes", (0, 1))} != {0, 1}:
        raise recording.refuse("scipy.ndimage.rotate, but for a plane image with reshape=False,")
    radians, centre = np.radians(as_symbol(recording, angle)), (np.array(shape) - 1) / 2
    cosine, sine = np.cos(radians), np.sin(radians)
    matrix = as_symbol(recording, [[cosine, sine], [-sine, cosine]])
    return _affine_transform(recording, input, matrix, centre - matrix @ centre, **options)
