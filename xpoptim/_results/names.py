"""Named parameters, which may be arrays, laid end to end in x."""

import math
from functools import lru_cache
from typing import TypeAlias

import numpy as np

Shapes: TypeAlias = tuple[tuple[str, tuple[int, ...]], ...]  # each parameter's name and shape


@lru_cache(maxsize=16)  # a function that is not compiled asks at every call
def places_of(shapes: Shapes) -> dict[str, tuple[slice, tuple[int, ...]]]:
    """Return each parameter's entries of x, and its shape."""
    places, first = {}, 0
    for name, shape in shapes:
        places[name] = slice(first, first := first + math.prod(shape)), shape
    return places


def entry_names(shapes: Shapes) -> tuple[str, ...]:
    """Return a name for each entry of x, such as "rate", "a[0]" or "W[1, 2]"."""
    return tuple(
        f"{name}{list(index)}" if shape else name
        for name, shape in shapes
        for index in (np.ndindex(shape) if shape else [()])
    )
