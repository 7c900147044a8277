"""Exact derivatives where the function switches from one formula to another.

There they are those of one branch. `where(x > 0, x * log(x), 0)` and `maximum(0, x)` have the slope
of their constant at zero, and a solve that began there would stay.
"""

from typing import Any

from .._arrays import Array, EpsPower
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._objectives.objective import Objective, Point
from . import thresholds

# Each side is tried at these shares of a variable's scale, which may be far from the function's.
_LONGEST_LOOK, _SHRINKING, _LENGTHS = EpsPower(0.25), EpsPower(0.25), 3


def may_be_on_an_edge(rows: Rows, point: Point, stalled: Array) -> Array:
    """Mark the variables at a special value, whose derivative is zero or has led nowhere.

    Steps do not land on a special value, except on zero or on a bound.
    """
    x, (lower, upper) = point.x, rows.region.step_limits(point.x)
    special = ((x == rows.scales.start) | (x == 0)) & (lower < upper)
    return special & ((point.gradient == 0) | stalled[:, None])


def lower_side(
    objective: Objective, rows: Rows, point: Point, noise: Array, suspect: Array, budget: Budget
) -> tuple[Array, Budget]:
    """Return a point along a suspect variable that is lower than the gradient predicts, or x."""
    xp, x, n = rows.xp, point.x, point.x.shape[1]
    noise = thresholds.SIGNIFICANT * (
        noise + thresholds.RESIDUAL_ROUNDING(xp) * xp.abs(point.value)
    )

    def along(j: Any, last: tuple[Array, Array, Budget]) -> tuple[Array, Array, Budget]:
        """Try both sides of variable j, in the problems that have no lower point yet."""
        moving = suspect & (xp.arange(0, n) == j) & ~last[1][:, None]
        wanted = xp.any(moving, axis=-1)

        def look(i: Any, last: tuple[Any, ...]) -> tuple[Any, ...]:
            """Try one move, and return the next: the other side, or a shorter one."""
            move, best, has_lower, left = last
            there = rows.region.inside(x + move)
            left, paid = left.spend(xp, wanted & ~has_lower & xp.any(there != x, axis=-1), 1)
            value = rows.far_afield(
                paid, objective.values, (xp.choose(paid, there, x), None), point.value
            )
            predicted = xp.minimum(xp.dot(point.gradient, there - x), 0.0)
            lower = paid & xp.isfinite(value) & (value - point.value < 2 * predicted - noise)
            move = xp.where(move > 0, -move, -_SHRINKING(xp) * move)
            return move, xp.choose(lower, there, best), has_lower | lower, left

        first = xp.where(moving, _LONGEST_LOOK(xp) * rows.scales.for_steps(x), 0.0)
        return xp.if_any(
            wanted, lambda: xp.repeat_step(2 * _LENGTHS, look, (first, *last))[1:], last
        )

    best, _, budget = xp.repeat_step(n, along, (x, xp.flags(rows.k, False), budget))
    return best, budget


def is_belied_by_values(objective: Objective, rows: Rows, point: Point, wanted: Array) -> Array:
    """Mark where a suspect variable changes f or a constraint, though its derivative is zero.

    One side may be lower and yet not feasible, so the two are compared with each other.
    """
    xp, x, at = rows.xp, point.x, point.constraints
    special = may_be_on_an_edge(rows, point, wanted)
    slopes = xp.concat([point.gradient[:, None, :], at.jacobian], axis=1)
    suspect = special & xp.any(slopes == 0, axis=1)

    def along(j: Any, belied: Array) -> Array:
        """Add the problems whose values belie a zero derivative by variable j."""
        moving = suspect & (xp.arange(0, x.shape[1]) == j)
        move = xp.where(moving, _LONGEST_LOOK(xp) * rows.scales.for_steps(x), 0.0)

        def compared() -> Array:
            """Compare the values on the two sides of x."""
            up, down = (
                objective.evaluate(rows, rows.region.inside(x + m), None, wanted)[0]
                for m in (move, -move)
            )
            above, below, here = (
                xp.concat([p.value[:, None], p.constraints.values], axis=1)
                for p in (up, down, point)
            )
            size = xp.abs(above - here) + xp.abs(below - here)
            flat = xp.any((slopes == 0) & moving[:, None, :], axis=-1)
            uneven = xp.abs(above - below) > 0.5 * size + thresholds.NOISY(xp) * xp.abs(here)
            return belied | xp.any(flat & uneven, axis=-1)

        return xp.if_any(xp.any(moving, axis=-1), compared, belied)

    no = xp.flags(rows.k, False)
    return xp.if_any(xp.any(suspect, axis=-1), lambda: xp.repeat_step(x.shape[1], along, no), no)


def _inward(rows: Rows, x: Array) -> Array:
    lower, upper = rows.region.step_limits(x)
    return rows.xp.real_numbers(lower == 0) - rows.xp.real_numbers(upper == 0)


def just_inside(rows: Rows, x: Array) -> Array:
    """Return x, with the variables that are on a bound moved off it by next to nothing."""
    xp = rows.xp
    nudge = xp.maximum(2 * xp.eps * xp.abs(x), xp.tiny**0.25 * rows.scales.for_steps(x))
    return rows.region.inside(x + _inward(rows, x) * nudge)


def is_held_by_a_corner(
    objective: Objective, rows: Rows, point: Point, multipliers: Array | None, wanted: Array
) -> Array:
    """Mark where the slope just inside a bound pulls a variable off it, beyond rounding."""
    xp, x = rows.xp, point.x
    inward = _inward(rows, x)

    def descent(at: Point) -> Array:
        force = 0.0 if multipliers is None else xp.vecmat(multipliers, at.constraints.jacobian)
        return inward * (force - at.gradient)

    def is_pulled() -> Array:
        scale = rows.scales.for_steps(x)
        inside = objective.evaluate(rows, just_inside(rows, x), None, wanted)[0]
        jump = (descent(inside) - xp.maximum(descent(point), 0.0)) * scale
        size = xp.dot(xp.abs(point.gradient), scale)
        return xp.any(jump > thresholds.CLOSE(xp) * size[:, None], axis=-1)

    return xp.if_any(wanted & xp.any(inward != 0, axis=-1), is_pulled, xp.flags(rows.k, False))
