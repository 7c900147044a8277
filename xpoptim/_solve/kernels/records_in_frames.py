"""Records as they pass between a kernel and Python: a word for each entry, in a frame's one lane.

A record's *form* is plain data, so it is kept on disk with the kernel.
"""

import math
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, leaves


def form_of(record: Any) -> Any:
    """Return the types, shapes and kinds of a record of tensors, which may hold constants too."""
    if isinstance(record, tuple):
        return type(record).__module__, type(record).__name__, tuple(map(form_of, record))
    return record if record is None else (record.shape, record.kind)


def words_in(form: Any) -> int:
    if form is None:
        return 0
    return sum(map(words_in, form[2])) if len(form) == 3 else math.prod(form[0])


def from_words(form: Any, words: Array) -> Any:
    """Return the record of that form, as arrays of one row."""
    return _read(form, words.copy(), [0])


def _read(form: Any, words: Array, place: list[int]) -> Any:
    if form is None:
        return None
    if len(form) == 3:
        kind = getattr(sys.modules[form[0]], form[1])
        return tuple.__new__(kind, [_read(part, words, place) for part in form[2]])
    (shape, kind), first = form, place[0]
    place[0] += math.prod(shape)
    entries = words[first : place[0]].reshape(shape)
    if kind == "f":
        return entries
    return entries.view("i8") < 0 if kind == "b" else entries.view("i8").astype("i4")


def as_words(form: Any, record: Any) -> Array:
    """Return a record's words. A truth value has all its bits alike."""
    words = []
    for (shape, kind), array in zip(_leaves(form), leaves(record), strict=True):
        array = np.broadcast_to(array, shape) if np.shape(array) != shape else array
        if kind != "f":
            array = (array.astype("i8") * (-1 if kind == "b" else 1)).view("f8")
        words.append(array.ravel())
    return np.concatenate(words)


def _leaves(form: Any) -> Iterator[Any]:
    if form is not None and len(form) == 3:
        for part in form[2]:
            yield from _leaves(part)
    elif form is not None:
        yield form
