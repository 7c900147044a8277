"""Noise that is more than a deviation for each point: a covariance, errors in t, or a function."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from .._arrays import (
    HALF_PRECISION,
    Array,
    Backend,
    EpsPower,
    choose_backend,
    in_unit,
    is_array,
    to_backend,
    to_host,
    unit_of,
)
from .._batch.batch import Batch, PerProblem
from .._objectives.fitting.curves import Curves
from .curve_data import Data, axes_last, curve_axes, real_array, scan, unmasked

_LEAST_PIVOT = EpsPower(1, 64)  # of a point's variance; what is less is the rounding of a zero
_LOST = EpsPower(0.75)  # of the diagonal: entries of L^-1 that are only its rounding
_WIDEST_BAND = 4  # diagonals, each of which costs about an evaluation of the model
_ENTRIES = 2**22  # of the covariances that are factorised at once
# A first sigma is at least this share of its curve's mean, as data near zero would otherwise rule.
_LEAST_FIRST_SIGMA = 0.1

# A covariance of the points


def checked_covariance(xp: Backend, given: Any, y: Any, data: Data) -> Array:
    """Return `data_cov` on the back end. For complex data it serves each part."""
    unit = unit_of(y)
    cov = to_backend(
        xp, "data_cov", in_unit("data_cov", given, unit**2 if unit else unit_of(given))
    )
    points = math.prod(data.core) // (1 + data.is_complex)
    if tuple(cov.shape[-2:]) != (points, points):
        raise ValueError(
            f"data_cov has shape {tuple(cov.shape)}, but expected ({points}, {points}), or the "
            "batch's axes before that"
        )
    if not data.is_complex:
        return cov
    # The parts lie side by side along a curve's last axis.
    places = np.arange(points).reshape(*data.core[:-1], -1)
    places, parts = (
        np.concatenate([places] * 2, -1),
        np.concatenate([0 * places, 0 * places + 1], -1),
    )
    index, is_alike = xp.convert(places.ravel()), xp.convert(parts.reshape(-1, 1) == parts.ravel())
    return xp.where(is_alike, xp.take(xp.take(cov, index, axis=-1), index, axis=-2), 0.0)


def with_covariance(batch: Batch, curves: Curves, cov: Array) -> Curves:
    """Add each curve's L^-1, where L L' is the covariance of the points that it has.

    Curves that have one covariance and lack the same points share that matrix.
    """
    xp, points, matrices = batch.xp, cov.shape[-1], batch.per_problem("data_cov", cov, 2)
    is_common, missing = matrices.array.shape[0] == 1, None
    if curves.omits_nan or "mask" in curves.arrays:
        missing = scan(
            batch,
            curves.core,
            lambda rows: xp.reshape(curves.missing(curves.own(rows)), (rows.k, points)),
            xp.full((0, points), False, xp.bool),
        )
    if missing is None or xp.none_marked(missing):
        whitening = matrices.holding(_whitening(xp, matrices.array, None))
    elif is_common:
        patterns, kinds = np.unique(to_host(missing), axis=0, return_inverse=True)
        shape = (len(patterns), points, points)
        array = _whitening(xp, xp.broadcast_to(matrices.array, shape), xp.convert(patterns))
        whitening = PerProblem(xp, "", array, shape[:1], 2).taken(xp.convert(kinds.ravel()))
    else:
        array = _whitening(xp, matrices.rows(xp.arange(0, batch.size)), missing)
        whitening = batch.per_problem("", xp.reshape(array, (*batch.shape, points, points)), 2)
    if is_common and batch.size and not xp.none_marked(xp.isnan(whitening.array[:, 0, 0])):
        raise ValueError("data_cov must be symmetric and positive definite, as a covariance is")
    whitening = whitening.holding(_as_band(xp, whitening.array))
    return replace(curves, arrays={**curves.arrays, "whitening": whitening})


def _as_band(xp: Backend, lower: Array) -> Array:
    """Return the first few diagonals as rows, if the rest is rounding; or else the matrices.

    That is so for noise in which each point depends only on the last few.
    """
    (k, points, _), places = lower.shape, xp.arange(0, lower.shape[1])
    is_seen = xp.abs(lower) > _LOST(xp) * xp.abs(xp.diagonal(lower))[..., None]
    lags = xp.where(xp.any(is_seen, axis=0), places[:, None] - places, 0)
    if (width := 1 + int(xp.max(lags))) > min(_WIDEST_BAND, points // 4):
        return lower
    diagonals = [xp.diagonal(lower[:, lag:, : points - lag]) for lag in range(width)]
    rows = [xp.concat([xp.zeros((k, lag)), row], axis=1) for lag, row in enumerate(diagonals)]
    return xp.row_major(xp.stack(rows, axis=1))


def _whitening(xp: Backend, cov: Array, missing: Array | None) -> Array:
    """Return L^-1 for each of a stack, or NaN if it is not symmetric and positive definite."""
    (k, points, _), parts = cov.shape, [cov[:0, ...]]
    wide, identity, step = (
        choose_backend({"data_cov": cov}).tuned(points),
        xp.eye(points),
        max(1, _ENTRIES // points**2),
    )
    for first in range(0, k, step):
        cut = slice(first, min(first + step, k))
        part = cov[cut, ...]
        if missing is not None:
            part = xp.where(missing[cut, :, None] | missing[cut, None, :], identity, part)
        unit = 1 / xp.sqrt(xp.diagonal(part))
        part = part * xp.outer(unit, unit)
        part = xp.where(xp.abs(part) < xp.eps * xp.eps, 0.0, part)  # whose products would underflow
        # A covariance that was worked out in float32 is symmetric only to that precision.
        is_symmetric = xp.abs(part - part.mT) <= max(HALF_PRECISION(xp), 1e-6)
        upper = wide.algebra.cholesky_rows(wide, wide.own((part + part.mT) / 2))
        is_definite = xp.diagonal(upper) ** 2 > _LEAST_PIVOT(xp)
        is_sound = xp.all(is_symmetric, axis=(1, 2)) & xp.all(is_definite, axis=1)
        inverse = wide.algebra.invert_upper(wide, upper).mT * unit[:, None, :]
        parts.append(xp.where(is_sound[:, None, None], inverse, math.nan))
    return xp.row_major(xp.concat(parts, axis=0))


# Errors in t


def layout_of(t: tuple[int, ...], core: tuple[int, ...]) -> str:
    """Return where a curve's t, of this shape, has its coordinates, as `OrthogonalModel` asks."""
    for layout, rest in (("one", t), ("first", t[1:]), ("last", t[:-1])):
        if rest == core:
            return layout
    raise ValueError(
        f"with sigma_t, a curve's t must have the shape of its y, {core}, or one more axis before "
        f"or after that for several coordinates; but it has {t}"
    )


def errors_of_t(
    xp: Backend, given: Any, t: Any, data: Data, axis: Any, batch_t: bool
) -> tuple[Array, Array | None]:
    """Return `sigma_t` with the axes of the arranged t last, and its mask."""
    if not (is_array(data.t) and xp.is_float_array(data.t)):
        raise TypeError(f"with sigma_t, t must be numbers, but got {t!r:.60}")
    errors, mask = unmasked(given)
    errors = xp.real_numbers(
        real_array(xp, "sigma_t", in_unit("sigma_t", errors, unit_of(t) or unit_of(errors)))
    )
    mask, ndim = mask if mask is None else xp.convert(mask), data.y.ndim
    if (
        axis != -1
        and errors.ndim == ndim
        and (data.t.ndim == ndim if batch_t else data.t.ndim < ndim)
    ):
        axes = curve_axes(axis, ndim)  # it lies as y did
        errors, mask = (a if a is None else axes_last(xp, a, ndim, axes) for a in (errors, mask))
    return errors, mask


def with_errors_of_t(
    batch: Batch, curves: Curves, data: Data, errors: Array, mask: Array, nan_policy: str | None
) -> Curves:
    """Add `sigma_t` to the curves, and omit the points at which it is missing."""
    xp, arrays = batch.xp, dict(curves.arrays)
    core = arrays["t"].core if "t" in arrays else tuple(data.t.shape)
    layout = layout_of(core, curves.core)
    if any(a not in (1, b) for a, b in zip(errors.shape[::-1], core[::-1], strict=False)):
        hint = (
            f"; for one number a coordinate, give it the shape {(core[0], *[1] * len(curves.core))}"
            * (layout == "first")
        )
        raise ValueError(
            f"sigma_t has shape {tuple(errors.shape)}, but must broadcast to t, {core}{hint}"
        )
    shape = (*errors.shape[: max(errors.ndim - len(core), 0)], *core)
    if curves.omits_nan and not xp.none_marked(is_nan := xp.isnan(errors)):
        if nan_policy == "raise":
            raise ValueError("sigma_t holds NaN, and nan_policy is 'raise'")
        mask = is_nan if mask is None else mask | is_nan
    if mask is not None:
        mask = xp.broadcast_to(mask, shape)
        mask = (
            mask if layout == "one" else xp.any(mask, axis=-1 if layout == "last" else -len(core))
        )
        mask = batch.per_problem("sigma_t", mask, len(curves.core))
        if "mask" in arrays:
            everyone = xp.arange(0, batch.size)
            both = mask.rows(everyone) | arrays["mask"].rows(everyone)
            mask = batch.per_problem(
                "", xp.reshape(both, (*batch.shape, *curves.core)), len(curves.core)
            )
        arrays["mask"] = mask
    if not xp.none_marked(is_bad := (errors < 0) | xp.isinf(errors)):
        if len(shape) == len(core):
            raise ValueError("sigma_t must be finite and not negative; 0 says that a t is exact")
        errors = xp.where(is_bad, math.nan, errors)  # which fails those curves alone
    arrays["sigma_t"] = batch.per_problem("sigma_t", xp.broadcast_to(errors, shape), len(core))
    return replace(curves, arrays=arrays)


# Noise that depends on the signal


def first_sigma(xp: Backend, function: Callable[..., Any], data: Data) -> Array:
    """Return the deviations that the data themselves suggest, to serve until there is a fit."""
    y, axes = xp.real_numbers(data.y), tuple(range(-data.axes, 0))
    if data.is_complex:
        half = y.shape[-1] // 2
        y = xp.sqrt(y[..., :half] ** 2 + y[..., half:] ** 2)
    sigma = xp.abs(to_backend(xp, "the output of sigma", function(xp.own(y)), real=False))
    if sigma.ndim > y.ndim or any(
        a not in (1, b) for a, b in zip(sigma.shape[::-1], y.shape[::-1], strict=False)
    ):
        raise ValueError(
            f"sigma returned shape {tuple(sigma.shape)}, but was given {tuple(y.shape)}"
        )
    sigma = xp.broadcast_to(xp.real_numbers(sigma), y.shape)
    sigma = xp.concat([sigma, sigma], axis=-1) if data.is_complex else sigma
    is_known = xp.isfinite(sigma) if data.mask is None else xp.isfinite(sigma) & ~data.mask
    sigma = xp.where(is_known, sigma, 0.0)
    total, count = (xp.sum(a, axis=axes, keepdims=True) for a in (sigma, xp.real_numbers(is_known)))
    mean = xp.where(total > 0, total / count, 1.0)
    return xp.where(is_known, xp.maximum(sigma, _LEAST_FIRST_SIGMA * mean), mean)


@dataclass(frozen=True, kw_only=True, eq=False)
class Deviations:
    """A model of the noise: `sigma` of the model's values. With no `sigma`, it gives -1."""

    function: Callable[..., Any]
    sigma: Callable[..., Any] | None
    has_jac: bool  # the model returns its Jacobian too
    is_complex: bool

    def __call__(self, *arguments: Any) -> Any:
        values = self.function(*arguments)
        values = values[0] if self.has_jac else values
        sizes = 0 * abs(values) + (-1 if self.sigma is None else abs(self.sigma(values)))
        return sizes * (1 + 1j) if self.is_complex else sizes

    def _made_of(self) -> tuple[Any, ...]:
        return self.function, self.sigma, self.has_jac, self.is_complex

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> Self:
        return replace(self, function=convert(self.function), sigma=convert(self.sigma))
