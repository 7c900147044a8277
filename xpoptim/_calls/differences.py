"""Derivatives from values, at points that stay within the bounds.

A function's output is (k,) or (k, m). Its derivative is (k, n) or (k, n, m): the variables come
first, so that each column of a Jacobian is one contiguous difference.
"""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from .._arrays import Array, Backend
from .._batch.region import Box
from .._batch.rows import Rows
from .sparsity import Grouped

Values: TypeAlias = Callable[[Rows, Array], Array]


class Stencil(NamedTuple):
    """The changes in a function's output at two offsets along each variable."""

    near: Array  # offsets, (k, n); zero for a variable that cannot move
    far: Array
    near_change: Array
    far_change: Array


def along_axes(values: Values, rows: Rows, x: Array, moved: Array, centre: Array) -> Array:
    """Return the output less `centre`, with each variable in turn set to its entry of `moved`.

    Each variable is a group, unless the function has its own. As many as fit go into one call.
    """
    xp, (k, n) = rows.xp, x.shape
    if hasattr(values, "along_axes"):  # it takes all the samples at once
        return values.along_axes(x, moved) - centre[:, None, ...]
    sparsity = values.sparsity if isinstance(values, Grouped) else None
    per_call = max(1, rows.batch.call_rows // k)
    groups, total = (xp.arange(0, n), n) if sparsity is None else (sparsity.groups, sparsity.total)
    outputs = []
    for first in range(0, total, per_call):
        count = min(per_call, total - first)
        if count == 1:
            outputs.append(values(rows, xp.where(groups == first, moved, x))[None, ...])
            continue
        points = xp.where(xp.arange(first, first + count)[:, None, None] == groups, moved, x)
        output = values(rows.repeated(count), xp.reshape(points, (count * k, n)))
        outputs.append(xp.reshape(output, (count, k, *output.shape[1:])))
    stacked = xp.joined_less(outputs, centre)
    if sparsity is not None:
        stacked = xp.take(stacked, groups, axis=0)
        stacked = xp.where(sparsity.marks[:, None, :], stacked, xp.zeros_like(stacked[:1, :1, :1]))
    return xp.permute_dims(stacked, (1, 0, *range(2, stacked.ndim)))


def _per_variable(array: Array, like: Array) -> Array:
    return array if like.ndim == 2 else array[..., None]


def _slope(xp: Backend, change: Array, offset: Array) -> Array:
    return change * _per_variable(xp.ratio(1.0, offset), change)


def _change(
    values: Values, rows: Rows, x: Array, centre: Array, offset: Array, box: Box
) -> tuple[Array, Array]:
    """Return the offsets that rounding and the bounds allow, and the changes that they cause."""
    moved = x + offset if box is None else rows.xp.clamp(x + offset, *box)
    return moved - x, along_axes(values, rows, x, moved, centre)


def inward(xp: Backend, x: Array, step: Array, box: Box, count: int = 1) -> Array:
    """Return a signed step, shortened if need be, of which `count` fit within the bounds."""
    if box is None:
        return step
    down, up = (x - box[0]) / count, (box[1] - x) / count
    return xp.where((up >= step) | (up >= down), xp.minimum(step, up), -xp.minimum(step, down))


def forward(values: Values, rows: Rows, x: Array, centre: Array, step: Array, box: Box) -> Array:
    offset, change = _change(values, rows, x, centre, inward(rows.xp, x, step, box), box)
    change *= _per_variable(rows.xp.ratio(1.0, offset), change)
    return change


def stencil(values: Values, rows: Rows, x: Array, centre: Array, step: Array, box: Box) -> Stencil:
    """Sample at +step and -step; or, next to a bound, at one and two steps away from it."""
    xp, near, far = rows.xp, step, -step
    if box is not None:
        cramped = (x - step < box[0]) | (x + step > box[1])
        near = xp.where(cramped, inward(xp, x, step, box, 2), step)
        far = xp.where(cramped, 2 * near, far)
    near, near_change = _change(values, rows, x, centre, near, box)
    far, far_change = _change(values, rows, x, centre, far, box)
    return Stencil(near, far, near_change, far_change)


def parabola(xp: Backend, samples: Stencil) -> tuple[Array, Array]:
    """Return the first and second derivatives of the parabola through each variable's points."""
    near_slope = _slope(xp, samples.near_change, samples.near)
    far_slope = _slope(xp, samples.far_change, samples.far)
    half_second = _slope(xp, near_slope - far_slope, samples.near - samples.far)
    return near_slope - half_second * _per_variable(samples.near, near_slope), 2 * half_second


def complex_step(values: Values, rows: Rows, x: Array) -> Array:
    """Return Im f(x + ih) / h, a derivative with no cancellation (Squire and Trapp, 1998)."""
    xp = rows.xp
    dtype = xp.complex64 if xp.itemsize == 4 else xp.complex128
    step = xp.eps * rows.scales.for_accuracy(x)
    x = xp.astype(x, dtype)
    return _slope(
        xp, xp.imag(along_axes(values, rows, x, x + 1j * xp.astype(step, dtype), 0.0)), step
    )
