"""An array that is written to a few entries at a time, as in a loop."""

from bisect import bisect_right
from typing import Any

import numpy as np

from ..._arrays.lazy import cached_property
from . import operations as shaped
from .complex_pairs import Pair, on_parts
from .graph import ArrayNode, is_basic, picked, sliced

_LARGE = 64  # entries: a slice of more is embedded at once, to keep the index small; empirical


class Patchwork:
    """An array that knows each entry's source, so a write or a read adds no node for the others."""

    def __init__(self, pieces: list[Any], firsts: list[int], places: Any) -> None:
        # Later patchworks extend the same two lists, which does this one no harm.
        self._pieces, self._firsts, self._places = pieces, firsts, places
        self.shape, self.ndim, self.size = places.shape, places.ndim, places.size
        self.kind = pieces[0].kind

    @classmethod
    def of(cls, array: Any) -> "Patchwork":
        if isinstance(array, Patchwork):
            return array
        return cls(
            [array], [0, array.size], np.arange(array.size, dtype=np.int32).reshape(array.shape)
        )

    def written(self, key: Any, new: Any) -> "Patchwork":
        places, first = self._places.copy(), self._firsts[-1]
        places[key] = np.arange(first, first + new.size).reshape(new.shape) if new.shape else first
        self._pieces.append(new)
        self._firsts.append(first + new.size)
        return Patchwork(self._pieces, self._firsts, places)

    def __getitem__(self, key: Any) -> Any:
        return self._at(np.asarray(self._places[key]))

    @cached_property
    def whole(self) -> Any:
        return self._at(self._places)

    def _at(self, places: Any) -> Any:
        if not places.size:
            return self._pieces[0].reshape(-1)[:0].reshape(places.shape)
        low, high = (bisect_right(self._firsts, end) - 1 for end in (places.min(), places.max()))
        if low == high and not places.ndim and not self._pieces[low].shape:
            return self._pieces[low]
        within = places - self._firsts[low]
        return on_parts(lambda *pieces: picked(pieces, within), *self._pieces[low : high + 1])

    def differences(self, other: "Patchwork") -> Any:
        """Return the key of the entries that differ, or `None` if the two have no one origin."""
        return np.nonzero(self._places != other._places) if self._pieces is other._pieces else None


def whole(array: Any) -> Any:
    return array.whole if isinstance(array, Patchwork) else array


def written(old: Any, key: Any, new: ArrayNode | Pair) -> Any:
    """Return `old`, with `new` at `key`."""
    key = key if isinstance(key, tuple) else (key,)
    if not (is_basic(key) and old.size > _LARGE and (view := sliced(old.shape, key)).size > _LARGE):
        return Patchwork.of(old).written(key, new)
    new = new.reshape(new.shape[-len(view.shape) :]).broadcast_to(view.shape)
    graph, embed = new.graph, shaped.Embed(view, old.shape)
    if new.kind == "b":
        return Patchwork.of(old).written(key, new)
    hit = graph.node(embed, "f", graph.full(view.shape, 1.0)) > 0
    if view == sliced(old.shape, ()):
        return new
    return on_parts(lambda a, b: hit.where(graph.node(embed, "f", a), b), new, whole(old))
