"""The options `shared` and `shared_axis`: which parameters, and which problems make a set."""

import math
from collections.abc import Iterable, Mapping
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Backend


class Sharing(NamedTuple):
    """The parameters that have one value for a set of problems, and the axes of such a set."""

    order: tuple[int, ...]  # of the entries of x, with the shared ones last
    size: int  # how many those are
    axis: Any

    @property
    def places(self) -> tuple[int, ...]:
        return self.order[-self.size :]

    def shared_last(self, xp: Backend, array: Array, axis: int = -1) -> Array:
        return _permuted(xp, array, self.order, axis)

    def restored(self, xp: Backend, array: Array, axis: int = -1) -> Array:
        """Put the entries back in the order of the parameters."""
        return _permuted(xp, array, tuple(np.argsort(self.order)), axis)


def _permuted(xp: Backend, array: Array, order: tuple[int, ...], axis: int) -> Array:
    is_same = order == tuple(range(len(order)))
    return array if is_same else xp.take(array, xp.convert(np.array(order)), axis=axis)


def shared_names(shared: Any, axis: Any) -> tuple[str, ...]:
    """Check the option `shared`, and return its names."""
    if isinstance(shared, Mapping):
        raise TypeError(
            "shared must be the names of parameters, and not a dict; all of them are shared along "
            "the same axes, which shared_axis gives"
        )
    is_several = isinstance(shared, Iterable) and not isinstance(shared, str)
    names = tuple(shared) if is_several else () if shared is None else (shared,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"shared must be the names of parameters, but got {shared!r:.60}")
    if not names and axis is not None:
        raise ValueError("shared_axis is given, but shared names no parameter")
    return names


def set_axes(axis: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the axes of the batch along which a set lies."""
    ndim = len(shape)
    if axis is None:
        return tuple(range(ndim))
    axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if all(isinstance(a, Integral) and -ndim <= int(a) < ndim for a in axes):
        distinct = {int(a) % ndim for a in axes}
        if len(distinct) == len(axes):
            return tuple(sorted(distinct))
    raise ValueError(
        f"shared_axis must be an axis of the batch, whose shape is {shape}, or a tuple of "
        f"different ones, but got {axis!r}"
    )


def sets_along(axis: Any, shape: tuple[int, ...]) -> np.ndarray:
    """Return the number of each problem's set, for the flattened batch."""
    axes = set_axes(axis, shape)
    others = tuple(1 if i in axes else size for i, size in enumerate(shape))
    return np.broadcast_to(np.arange(math.prod(others)).reshape(others), shape).ravel()
