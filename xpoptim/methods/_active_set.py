"""Steps that respect bounds, for methods that have a quadratic model."""

from collections.abc import Callable

from .._arrays import Array
from .._batch.rows import Rows
from .._objectives.objective import Point


def move_to_bound(rows: Rows, x: Array, step: Array) -> Array:
    """Cut `step` at the bounds, but slightly beyond, so that rounding cannot leave x short."""
    return (rows.region.inside(x + step) - x) * (1 + 8 * rows.xp.eps)


def nearly_held(rows: Rows, x: Array, plain: Array) -> tuple[Array, Array]:
    """Return the variables that a plain gradient step carries to their bounds, and those steps.

    They take that step alone (Bertsekas, "Projected Newton methods for optimization problems with
    simple constraints", 1982). Otherwise a search could jam just short of a bound.
    """
    return rows.region.blocked(x + plain, plain), move_to_bound(rows, x, plain)


def step_within_bounds(rows: Rows, point: Point, pinned: Callable[[Array, Array], Array]) -> Array:
    """Step toward the model's minimum within the bounds, by two passes of an active-set method.

    `pinned(held, target)` is the model's step when the held variables must move by `target`.
    """
    xp, x = rows.xp, point.x
    held = rows.region.blocked(x, -point.gradient)
    first = pinned(held, xp.zeros(x.shape))
    crossing = rows.region.inside(x + first) != x + first

    def again() -> Array:
        second = pinned(held | crossing, xp.where(crossing, move_to_bound(rows, x, first), 0.0))
        return xp.choose(xp.dot(point.gradient, second) < 0, second, first)

    return xp.unless_none(xp.any(crossing, axis=-1), again, first)
