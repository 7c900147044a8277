"""Functions that act on each entry of an array: how they are called, and the shape of their batch.

The engine sees vectors of one variable. The caller never sees that last axis.
"""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from numbers import Real
from typing import Any

import numpy as np

from ..._arrays import Array, choose_backend, is_array, is_lazy, to_backend
from ..._arrays.tracking import constant, converting
from ..layout import Layout
from ..options import as_tuple
from ..parameters import Parameters
from ..problem import Problem
from ..setup import broadcast, shape_of

_ONE_NUMBER = Layout((("x", ()),))
_ANY_NUMBER = 0.7  # at which the function is called, to learn the shape of its output


@dataclass(frozen=True, eq=False)
class Entrywise:
    """A function of numbers, as one of vectors with one entry."""

    function: Callable[..., Any]
    outputs: int = 0  # if it gives derivatives too, how many of its outputs are wanted

    def __call__(self, x: Array, *rest: Any) -> Any:
        returned = self.function(x[0] if x.ndim == 1 else x[..., 0], *rest)
        return (returned[0] if self.outputs == 1 else returned[:2]) if self.outputs else returned

    def _made_of(self) -> tuple[Any, ...]:
        return self.function, self.outputs

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "Entrywise":
        return replace(self, function=convert(self.function))


def points_of(name: str, given: Any, *counts: int) -> list[Any]:
    """Take a bracket or a pair of bounds apart. An array holds them along its first axis."""
    count = len(given) if isinstance(given, tuple | list) else (shape_of(given) or (0,))[0]
    if count not in counts:
        raise ValueError(
            f"{name} must be a pair (low, high){' or three points' * (3 in counts)}, each a "
            f"number or an array with an entry for each problem, but got {given!r:.60}"
        )
    return [given[i, ...] for i in range(count)] if is_array(given) else list(given)


def in_order(name: str, ends: Sequence[Any]) -> tuple[Any, Any, Any]:
    """Return the lower and the upper of two ends, and a namespace that works on them."""
    if all(isinstance(end, Real) for end in ends):  # which choose no array library
        first, second = ends
        if math.isnan(first) or math.isnan(second):
            return math.nan, math.nan, np
        return min(first, second), max(first, second), np
    named = {f"{name}[{i}]": end for i, end in enumerate(ends)}
    broadcast({label: shape_of(end) for label, end in named.items()})  # for its check
    xp: Any = np
    if not any(map(is_lazy, ends)):
        xp = choose_backend({label: constant(end) for label, end in named.items()})
        with converting(keeps_graph=True):
            ends = [to_backend(xp, *item) for item in named.items()]
    return xp.minimum(*ends), xp.maximum(*ends), xp


def one_variable(label: str, start: Any, *ends: Any) -> Parameters:
    """Return the parameters of a start, and any bounds, that have the batch's shape."""
    return Parameters(label, {"x": start}, {"x": ends} if ends else None, layout=_ONE_NUMBER)


def with_batch_of_entries(
    problem: Problem, full: Callable[[tuple[int, ...], float], Any]
) -> Problem:
    """Make every axis of `batch_args` the batch's, if the function treats each entry alone.

    Otherwise only their first is, as at any door, and the rest are one problem's data. A call of
    the function, on arrays that `full` makes up, tells which.
    """
    parameters, term, options = problem
    if not options.batch_args:
        return problem
    leading = {name: shape_of(array) for name, array in (parameters.arrays | term.samples).items()}
    leading |= {
        f"bounds[{i}]": shape_of(end)
        for i, end in enumerate((parameters.bounds or {}).get("x", ()))
    }
    shapes = [shape_of(array) for array in options.batch_args]
    try:
        whole = np.broadcast_shapes(*leading.values(), *shapes)
    except ValueError:
        return problem
    known = broadcast(leading)
    is_plain = whole == (known or whole[:1]) and all(len(shape) == len(whole) for shape in shapes)
    if is_plain or options.batch_shape is not None:
        return problem

    def output_shape(cores: list[tuple[int, ...]]) -> tuple[int, ...] | None:
        arrays = [full(core, 1.0) for core in cores]
        try:
            with np.errstate(all="ignore"):
                output = term.function(full((), _ANY_NUMBER), *arrays, *as_tuple(term.args))
        except Exception:  # of the user's function alone, which then does not take these shapes
            return None
        return shape_of(output[0] if isinstance(output, tuple) else output)

    cores = [shape[max(len(known), 1) :] for shape in shapes]
    if any(cores) and (output_shape(cores) == () or output_shape([()] * len(cores)) != ()):
        return problem
    arrays = [a if is_array(a) else np.asarray(a) for a in options.batch_args]
    padded = tuple(a[(*[None] * (len(whole) - a.ndim), ...)] for a in arrays)
    return problem._replace(options=options._replace(batch_args=padded, batch_shape=whole))


def without_variable_axis(arrays: Mapping[str, Any]) -> dict[str, Any]:
    """Drop from a result's fields the axes beyond the batch's, which all have one entry."""
    ndim, squeezed = arrays["status"].ndim, dict(arrays)
    for name in ("x", "fun", "jac", "active_mask"):
        if (array := arrays.get(name)) is not None and array.ndim > ndim:
            squeezed[name] = array[(...,) * bool(ndim) + (0,) * (array.ndim - ndim)]
    return squeezed
