"""Python's own functions: those of `math`, and the builtins that look at values."""

import operator
import re
from collections.abc import Iterator, Sequence
from functools import reduce
from typing import Any

import numpy as np

from ...functions import FUNCTIONS
from ..recording import Recording
from ..registry import RULES
from ..symbol import Symbol, counted, is_symbolic, unwrapped
from .numpy_sums import where
from .objects import StandIn
from .ufuncs import apply_elementwise, named

_LONG = 1000  # passes; a shorter range stays a real one, as tracing it is quick (empirical)
_MATH = {record.math or name: name for name, record in FUNCTIONS.items() if record.math is not None}


def apply_math(recording: Recording, real: Any, *args: Any, **options: Any) -> Any:
    """Apply a function of `math` to numbers that may be symbols."""
    if not is_symbolic((*args, *options.values())):
        return real(*unwrapped(args), **options)
    name = real.__name__
    recording.has_python_floats = True
    if options:
        raise recording.refuse(f"math.{name} with options")
    if name in ("fsum", "prod"):
        return reduce(operator.add if name == "fsum" else operator.mul, args[0])
    if name == "dist":
        return np.sqrt(sum((u - v) ** 2 for u, v in zip(*args, strict=True)))
    if any(np.ndim(a) for a in args):
        raise TypeError("only 0-dimensional arrays can be converted to Python scalars")
    if name == "log" and len(args) == 2:
        return np.log(args[0]) / np.log(args[1])
    if name == "hypot":
        return reduce(np.hypot, args, 0.0)
    if name not in _MATH:
        raise recording.refuse(f"the function math.{real.__name__}")
    return apply_elementwise(recording, getattr(np, _MATH[name], named(_MATH[name])), *args)


def apply_cmath(recording: Recording, real: Any, *args: Any) -> Any:
    if not is_symbolic(args):
        return real(*unwrapped(args))
    name = {"phase": "angle"}.get(real.__name__, re.sub("^a", "arc", real.__name__))
    if len(args) > 1 or not hasattr(np, name):
        raise recording.refuse(f"the function cmath.{real.__name__}")
    return getattr(np, name)(args[0] + 0j)


class _LongRange(Sequence[int]):
    """A range that watches what its passes cost."""

    def __init__(self, recording: Recording, real: range) -> None:
        self._recording, self.stands_for = recording, real

    def __len__(self) -> int:
        return len(self.stands_for)

    def __getitem__(self, key: Any) -> Any:
        return self.stands_for[key]

    def __iter__(self) -> Iterator[int]:
        return counted(self._recording, self.stands_for)


def range_of(recording: Recording, *limits: Any) -> Any:
    real = range(*limits)
    return _LongRange(recording, real) if len(real) > _LONG else real


def extreme(recording: Recording, real: Any, *args: Any, **options: Any) -> Any:
    """Return Python's `max` or `min`, without a path for each outcome."""
    items = list(args[0]) if len(args) == 1 else args
    if (
        options
        or not is_symbolic(items)
        or any(np.size(item) != 1 or isinstance(item, list | tuple) for item in items)
    ):
        return real(items, **options)
    beats = operator.gt if real is max else operator.lt
    return reduce(lambda best, item: where(recording, beats(item, best), item, best), items)


def in_order(recording: Recording, items: Any, **options: Any) -> Any:
    """Return Python's `sorted`, without a path for each order of the numbers."""
    items = list(items)
    is_plain = is_symbolic(items) and options.keys() <= {"reverse"}
    if not is_plain or any(isinstance(item, list | tuple) or np.ndim(item) for item in items):
        return sorted(items, **options)
    return list(RULES["numpy.sort"](recording, items))[:: -1 if options.get("reverse") else 1]


def _like(value: Any) -> Any:
    """Return something real of the type that a symbol stands for."""
    if isinstance(value, StandIn):
        return value._like_real()
    if not isinstance(value, Symbol):
        return value.like() if hasattr(type(value), "_applies") else value
    if value.selection is not None or value.shape or value.boxed:
        return np.empty(0, value.dtype)
    return value.dtype.type(0)


def is_instance(value: Any, types: Any) -> bool:
    return isinstance(_like(value), unwrapped(types))


def has_attribute(value: Any, name: str) -> bool:
    return hasattr(_like(value), name)


def type_of(recording: Recording, value: Any, *others: Any) -> Any:
    if isinstance(value, Symbol):
        raise recording.refuse("type() of an array or a parameter")
    return type(value, *others)
