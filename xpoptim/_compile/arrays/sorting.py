"""The order that sorts an array which depends on the problem, and entries taken in that order."""

from typing import Any

import numpy as np

from . import operations as shaped


def sorting_order(keys: Any) -> Any:
    """Return the places that sort the last axis stably, with NaN last."""
    if keys.shape[-1] < 2 or not keys.size:
        return keys.graph.places(np.zeros(keys.shape))
    return keys.graph.node(shaped.Order(), "i", keys)


def taken_along(values: Any, places: Any) -> Any:
    """Return the entries of each row, which is the last axis, at that row's places."""
    if values.ndim == 1:
        return values.taken(places)
    firsts = np.arange(0, values.size, values.shape[-1]).reshape((*values.shape[:-1], 1))
    return values.reshape(-1).taken(places + values.graph.places(firsts))
