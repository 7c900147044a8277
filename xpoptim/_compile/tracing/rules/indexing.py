"""Indexing by numbers that depend on the problem, and adding at an index."""

import math
from typing import Any

import numpy as np

from ...arrays import operations as shaped
from ...arrays.complex_pairs import on_parts
from ..recording import Recording
from ..registry import implements
from ..symbol import Symbol, is_symbolic, kind_of, lift, unwrapped
from .numpy_shapes import as_symbol


def _places(recording: Recording, key: Any, length: int) -> tuple[Any, Any]:
    """Return places within the axis, and which of them were so, as NumPy raises for others."""
    graph = recording.graph
    if not is_symbolic(key):
        return graph.places(np.arange(length)[unwrapped(key)]), True
    if not isinstance(key, Symbol) or key.dtype.kind not in "iu":
        raise recording.refuse("this kind of index that depends on the parameters")
    places = lift(recording, key, "f")
    places = (places < 0).where(places + length, places)
    inside = (places >= 0) & (places < length)
    return graph.converted(inside.where(places, 0.0), "i"), Symbol(recording, inside, bool)


@implements("getitem", library="")
def _getitem(recording: Recording, array: Any, key: Any) -> Any:
    """Index by arrays of integers that are side by side in the key, between any slices."""
    key = key if type(key) is tuple else (key,)
    if any(part is ... for part in key):
        at = next(i for i, part in enumerate(key) if part is ...)
        key = (*key[:at], *[slice(None)] * (array.ndim + 1 - len(key)), *key[at + 1 :])
    axes = [axis for axis, part in enumerate(key) if type(part) is not slice]
    slices = tuple(part if type(part) is slice else slice(None) for part in key)
    if is_symbolic(slices) or any(part is None for part in key) or np.any(np.diff(axes) > 1):
        raise recording.refuse("this kind of index that depends on the parameters")
    if array.dtype.kind not in "fc":
        raise recording.refuse(
            f"looking up {array.dtype} values at places that depend on the parameters"
        )
    array = np.moveaxis(array[slices], axes, range(len(axes)))
    places: Any = 0
    inside: Any = True
    for length, axis in zip(array.shape, axes, strict=False):
        along, is_within = _places(recording, key[axis], length)
        places, inside = places * length + along, inside & is_within
    table = lift(recording, array.reshape(-1, *array.shape[len(axes) :]))
    taken = Symbol(recording, on_parts(lambda part: part.taken(places), table), array.dtype)
    entries: Any = np.where(inside[(..., *[None] * (table.ndim - 1))], taken, math.nan)
    moved = range(places.ndim if axes[0] else 0)
    return np.moveaxis(entries, moved, [axes[0] + i for i in moved]) if moved else entries


def scattered(recording: Recording, key: Any, values: Any, shape: tuple[int, ...]) -> Any:
    places, inside = _places(recording, key, shape[0])
    values = np.broadcast_to(1.0 * as_symbol(recording, values), (*places.shape, *shape[1:]))
    nodes = lift(recording, values, kind_of(values.dtype))
    sums = on_parts(lambda part: part.graph.node(shaped.Scatter(shape), "f", part, places), nodes)
    totals = Symbol(recording, sums, values.dtype)
    return totals if inside is True else np.where(np.all(inside), totals, math.nan)


@implements("add.at")
def _add_at(recording: Recording, array: Any, key: Any, values: Any) -> None:
    if not is_symbolic((array, key, values)):
        copy = np.array(unwrapped(array))
        np.add.at(copy, unwrapped(key), unwrapped(values))
        array[...] = copy
    elif type(key) is tuple:
        places = np.arange(array.size).reshape(array.shape)[unwrapped(key)]
        array[...] = array + scattered(recording, places, values, (array.size,)).reshape(
            array.shape
        )
    else:
        array[...] = array + scattered(recording, key, values, array.shape)


implements("subtract.at")(
    lambda recording, array, key, values: _add_at(recording, array, key, -values)
)


@implements("bincount")
def _bincount(recording: Recording, x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if is_symbolic(x):
        raise recording.refuse("numpy.bincount of numbers that depend on the problem")
    return scattered(recording, x, weights, (len(np.bincount(unwrapped(x), minlength=minlength)),))


@implements("take_along_axis")
def _take_along_axis(recording: Recording, array: Any, indices: Any, axis: Any = -1) -> Any:
    array = as_symbol(recording, array)
    if is_symbolic(indices):
        array, axis = (array.ravel(), 0) if axis is None else (array, axis)
        key = list(np.indices(array.shape, sparse=True))
        key[axis] = indices
        return array[tuple(key)]
    return array.ravel()[
        np.take_along_axis(np.arange(array.size).reshape(array.shape), unwrapped(indices), axis)
    ]
