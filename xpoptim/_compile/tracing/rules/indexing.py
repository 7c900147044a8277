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
def _getitem(recording: Recording, array: Symbol, key: Any) -> Any:
    first, *rest = key if type(key) is tuple else (key,)
    if is_symbolic(rest) or not all(type(part) is slice for part in rest):
        raise recording.refuse("this kind of index that depends on the parameters")
    array = array[(slice(None), *rest)]
    places, inside = _places(recording, first, len(array))
    entries = Symbol(
        recording, on_parts(lambda part: part.taken(places), lift(recording, array)), array.dtype
    )
    if array.dtype.kind not in "fc":
        raise recording.refuse(
            f"looking up {array.dtype} values at places that depend on the parameters"
        )
    return np.where(inside[(..., *[None] * (array.ndim - 1))], entries, math.nan)


def _scattered(recording: Recording, key: Any, values: Any, shape: tuple[int, ...]) -> Any:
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
        array[...] = array + _scattered(recording, places, values, (array.size,)).reshape(
            array.shape
        )
    else:
        array[...] = array + _scattered(recording, key, values, array.shape)


implements("subtract.at")(
    lambda recording, array, key, values: _add_at(recording, array, key, -values)
)


@implements("bincount")
def _bincount(recording: Recording, x: Any, weights: Any = None, minlength: int = 0) -> Any:
    if is_symbolic(x):
        raise recording.refuse("numpy.bincount of numbers that depend on the problem")
    return _scattered(recording, x, weights, (len(np.bincount(unwrapped(x), minlength=minlength)),))


@implements("take_along_axis")
def _take_along_axis(recording: Recording, array: Any, indices: Any, axis: Any = -1) -> Any:
    if is_symbolic(indices):
        raise recording.refuse("numpy.take_along_axis at places that depend on the problem")
    array = as_symbol(recording, array)
    return array.ravel()[
        np.take_along_axis(np.arange(array.size).reshape(array.shape), unwrapped(indices), axis)
    ]
