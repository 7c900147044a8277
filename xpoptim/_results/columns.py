"""A result as named arrays, which printing, Datasets and tables are all made of."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import fields, is_dataclass
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Array, is_array

BY_ENTRY = ("x", "stderr", "_intervals")  # the fields that have a column for each entry of x


def names_of(result: Any) -> Sequence[str]:
    """Return a name for each entry of x, which are "p0" and so on if the call gave none."""
    shape = result.x.shape[result.status.ndim :]
    return result.names or ([f"p{i}" for i in range(math.prod(shape))] if shape else ["x"])


def flat_x(result: Any) -> Array:
    """Return x with one axis after the batch's, though its variables may have more or none."""
    x, batch = result.x, tuple(result.status.shape)
    if x.ndim == len(batch) + 1:
        return x
    return array_namespace(x).reshape(x, (*batch, math.prod(x.shape[len(batch) :])))


def entry_columns(result: Any) -> list[tuple[str, Array]]:
    """List each entry of x, then their errors, and then the ends of their intervals."""
    entries, x, ends = list(enumerate(names_of(result))), flat_x(result), result._intervals
    sides = () if ends is None else tuple(enumerate(("low", "high")))
    with_errors = [] if result.stderr is None else entries
    return [
        *((name, x[..., i]) for i, name in entries),
        *((f"{name}_stderr", result.stderr[..., i]) for i, name in with_errors),
        *((f"{name}_{side}", ends[..., i, j]) for i, name in entries for j, side in sides),
    ]


def arrays_of(record: Any) -> Iterator[tuple[str, Array]]:
    """Yield each field that is a dense array. Those within others are as "history.fun", "fun.0"."""
    for field in fields(record):
        value = getattr(record, field.name)
        if is_dataclass(value):
            yield from ((f"{field.name}.{name}", array) for name, array in arrays_of(value))
        elif isinstance(value, list):
            yield from ((f"{field.name}.{i}", a) for i, a in enumerate(value) if _is_dense(a))
        elif _is_dense(value):
            yield field.name, value


def _is_dense(value: Any) -> bool:
    return is_array(value) or isinstance(value, np.generic)


def free_name(name: str, taken: Any) -> str:
    """Return a field's name, with "fit_" before it if a parameter or a coordinate has it."""
    return free_name(f"fit_{name}", taken) if name in taken else name
