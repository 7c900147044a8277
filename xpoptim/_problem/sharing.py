"""The options `shared` and `shared_axis`: which parameters, and which curves make a set."""

import math
from numbers import Integral
from typing import Any, NamedTuple, Self

import numpy as np

from .._arrays import Array, Backend
from .options import CommonOptions, suggestion


class Sharing(NamedTuple):
    order: tuple[int, ...]  # of the parameters, with the shared ones last
    size: int  # how many those are

    @classmethod
    def of(cls, shared: tuple[str, ...], names: tuple[str, ...]) -> Self:
        for name in shared:
            if name not in names:
                raise ValueError(
                    f"shared names {name!r}, but the parameters are {', '.join(names)}."
                    f"{suggestion(name, names)}"
                )
        order = sorted(range(len(names)), key=lambda i: names[i] in shared)
        return cls(tuple(order), len(set(shared)))

    @property
    def places(self) -> tuple[int, ...]:
        return self.order[-self.size :]

    def own_first(self, xp: Backend, array: Array, axis: int = -1) -> Array:
        return _permuted(xp, array, self.order, axis)

    def restored(self, xp: Backend, array: Array, axis: int = -1) -> Array:
        """In the model's order."""
        return _permuted(xp, array, tuple(np.argsort(self.order)), axis)


def _permuted(xp: Backend, array: Array, order: tuple[int, ...], axis: int) -> Array:
    is_same = order == tuple(range(len(order)))
    return array if is_same else xp.take(array, xp.convert(np.array(order)), axis=axis)


def shared_names(shared: Any, axis: Any, common: CommonOptions) -> tuple[str, ...]:
    try:
        names = (shared,) if isinstance(shared, str) else () if shared is None else tuple(shared)
    except TypeError:
        names = (shared,)
    if not all(isinstance(name, str) for name in names):
        raise TypeError(f"shared must be the names of parameters, but got {shared!r:.60}")
    if not names and axis is not None:
        raise ValueError("shared_axis is given, but shared names no parameter")
    if names and (common.get("callback") is not None or common.get("history")):
        raise ValueError("callback and history follow one curve, so they cannot go with shared")
    return names


def set_axes(axis: Any, shape: tuple[int, ...]) -> tuple[int, ...]:
    """The axes of the batch along which a set lies."""
    ndim = len(shape)
    if axis is None:
        return tuple(range(ndim))
    axes = tuple(axis) if isinstance(axis, tuple | list) else (axis,)
    if all(isinstance(a, Integral) and -ndim <= int(a) < ndim for a in axes):
        found = {int(a) % ndim for a in axes}
        if len(found) == len(axes):
            return tuple(sorted(found))
    raise ValueError(
        f"shared_axis must be an axis of the batch, whose shape is {shape}, or a tuple of "
        f"different ones, but got {axis!r}"
    )


def sets_along(axis: Any, shape: tuple[int, ...]) -> np.ndarray:
    """The number of each curve's set, for the flattened batch."""
    axes = set_axes(axis, shape)
    others = tuple(1 if i in axes else size for i, size in enumerate(shape))
    return np.broadcast_to(np.arange(math.prod(others)).reshape(others), shape).ravel()
