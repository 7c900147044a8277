"""Functions that act on each entry of an array: how they are called, and the shape of their batch.

The engine sees vectors of one variable. The caller never sees that last axis.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._arrays import Array, is_array
from ..layout import Layout
from ..options import as_tuple
from ..parameters import Parameters
from ..problem import Problem
from ..setup import broadcast, shape_of

_ANY_NUMBER = 0.7  # at which the function is called, to learn the shape of its output


@dataclass(frozen=True, eq=False)
class Entrywise:
    """A function of numbers, as one of vectors with one entry."""

    function: Callable[..., Any]
    outputs: int | slice | None = None  # those to keep, if it gives derivatives too

    def __call__(self, x: Array, *rest: Any) -> Any:
        returned = self.function(x[0] if x.ndim == 1 else x[..., 0], *rest)
        return returned if self.outputs is None else returned[self.outputs]

    def _made_of(self) -> tuple[Any, ...]:
        return self.function, repr(self.outputs)

    def _in_sandbox(self, convert: Callable[[Any], Any]) -> "Entrywise":
        return replace(self, function=convert(self.function))


def entrywise(name: str, function: Any, outputs: int | slice | None = None) -> Entrywise:
    if not callable(function):
        raise TypeError(f"{name} must be callable, but got {function!r:.60}")
    return Entrywise(function, outputs)


def named_points(name: str, given: Any, *counts: int) -> dict[str, Any]:
    """Take a bracket or a pair of bounds apart. An array holds them along its first axis."""
    is_sequence = isinstance(given, tuple | list) or bool(shape_of(given))
    count = (
        (len(given) if isinstance(given, tuple | list) else shape_of(given)[0])
        if is_sequence
        else 0
    )
    if count not in counts:
        raise ValueError(
            f"{name} must be a pair (low, high){' or three points' * (3 in counts)}, each a "
            f"number or an array with an entry for each problem, but got {given!r:.60}"
        )
    points = [given[i, ...] for i in range(count)] if is_array(given) else list(given)
    return {f"{name}[{i}]": point for i, point in enumerate(points)}


def one_variable(label: str, start: Any) -> Parameters:
    """Return the parameters of a start that has the batch's shape."""
    return Parameters(label, {"x": start}, layout=Layout((("x", ()),)))


def with_batch_of_entries(
    problem: Problem, full: Callable[[tuple[int, ...], float], Any]
) -> Problem:
    """Make every axis of `batch_args` the batch's, if the function treats each entry alone.

    Otherwise only their first is, as at any door, and the rest are one problem's data. A call of
    the function, on arrays that `full` makes up, tells which.
    """
    parameters, term, options = problem
    leading = {name: shape_of(array) for name, array in (parameters.arrays | term.samples).items()}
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
                output = term.function(full((1,), _ANY_NUMBER), *arrays, *as_tuple(term.args))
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
