"""How a model is built: its linear parameters, and the parts of which it is a sum.

This is found by evaluating the model, so it holds for one that cannot be traced too, and for one
that is linear only after cancelling, as `bottom + (top - bottom) * shape` is.
"""

from typing import NamedTuple

import numpy as np

from ..._arrays import Array, to_host
from .draws import VISIBLE, Draws

_PROBES = 96  # candidates; about one in ten of them gives a peak a place and a width among the data
_MOST_COVERED = 3  # parameters of a shape, among whose values some thousands of draws leave no gap


class Part(NamedTuple):
    """A term of the model: a height, times a shape whose parameters no other term has."""

    height: int
    shape: tuple[int, ...]


class Structure(NamedTuple):
    """Places in x."""

    linear: list[int]
    drawn: list[int]  # all others that are searched
    varies: list[bool]  # with those: each linear parameter's column, and then the rest of the model
    parts: list[Part]  # if it is a sum of several, and of terms that have no shape
    is_covered: bool  # fresh candidates come near every shape of it, or of each part


def structure_of(draws: Draws, held: list[bool], *, is_costly: bool) -> Structure:
    """Probe the model. If a call `is_costly`, it is not taken apart."""
    linear = _linear(draws, held)
    drawn = [i for i in range(len(held)) if not held[i] and i not in linear]
    # A height that is drawn takes as many draws as a parameter of the shape.
    is_covered = len(drawn) <= _MOST_COVERED - (len(linear) != 1)
    marks = None if is_costly or not (linear and drawn) else _dependence(draws, linear, drawn)
    if marks is None or not marks.any():
        return Structure(linear, drawn, [True] * (len(linear) + 1), [], is_covered)
    varies = [bool(row.any()) for row in marks]
    if varies[-1] or marks.sum(axis=0).max() > 1:
        return Structure(linear, drawn, varies, [], is_covered)
    shapes = [tuple(np.compress(row, drawn).tolist()) for row in marks]
    parts = [Part(height, shape) for height, shape in zip(linear, shapes, strict=False) if shape]
    is_covered = all(len(shape) <= _MOST_COVERED for shape in shapes)
    return Structure(linear, drawn, varies, parts if len(parts) > 1 else [], is_covered)


def _linear(draws: Draws, held: list[bool]) -> list[int]:
    """List the parameters in which the model is jointly linear, by testing midpoints."""
    xp, base, linear = draws.xp, draws.sample(_PROBES, 0).x, list[int]()
    # A breakpoint is linear too, until it lies among the points.
    ends = [draws.without_bounds().sample(_PROBES, seed).x for seed in (1, 2)]
    for i in (i for i, is_held in enumerate(held) if not is_held):
        points = (*ends, (ends[0] + ends[1]) / 2)
        a, b, middle = draws.values_at([draws.with_values(base, [*linear, i], p) for p in points])
        bend, change = xp.largest(a + b - 2 * middle), xp.largest(a - b)
        rounding = VISIBLE(xp) * xp.largest(xp.abs(a) + xp.abs(b))
        if bool(xp.any(change > rounding) & ~xp.any(bend > rounding)):
            linear.append(i)
    return linear


def _dependence(draws: Draws, linear: list[int], drawn: list[int]) -> np.ndarray:
    """Mark the drawn parameters that change each linear one's column, and then the rest."""
    xp = draws.xp
    base, other = (draws.with_values(draws.sample(_PROBES, seed).x, linear, 0.0) for seed in (0, 1))

    def terms(x: Array) -> tuple[Array, Array]:
        *sums, rest = draws.values_at([*(draws.with_values(x, [i], 1.0) for i in linear), x])
        columns = xp.stack([*(total - rest for total in sums), rest])
        return columns, xp.largest(columns) + xp.largest(rest)

    before, size = terms(base)
    marks = []
    for i in drawn:
        after, new_size = terms(draws.with_values(base, [i], other))
        is_changed = xp.largest(after - before) > VISIBLE(xp) * (size + new_size)
        marks.append(xp.any(is_changed, axis=(1, 2)))
    return to_host(xp.stack(marks, axis=1))
