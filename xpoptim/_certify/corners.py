"""An exact derivative at a bound, where the function may switch from one formula to another.

`where(x > 0, x * log(x), 0)` has the slope of its constant at zero, and would stay there.
"""

from .._arrays import Array
from .._batch.rows import Rows
from .._objectives.objective import Objective, Point
from . import thresholds


def is_held_by_a_corner(
    objective: Objective, rows: Rows, point: Point, multipliers: Array | None, wanted: Array
) -> Array:
    """Whether a variable on a bound is pulled off it by the slope just inside, beyond rounding."""
    xp, x = rows.xp, point.x
    lower, upper = rows.region.step_limits(x)
    inward = xp.real_numbers(lower == 0) - xp.real_numbers(upper == 0)

    def descent(at: Point) -> Array:
        force = 0.0 if multipliers is None else xp.vecmat(multipliers, at.constraints.jacobian)
        return inward * (force - at.gradient)

    def is_pulled() -> Array:
        scale = rows.scales.for_steps(x)
        nudge = xp.maximum(2 * xp.eps * xp.abs(x), xp.tiny**0.25 * scale)
        inside = objective.evaluate(rows, rows.region.inside(x + inward * nudge), None, wanted)[0]
        jump = (descent(inside) - xp.maximum(descent(point), 0.0)) * scale
        size = xp.dot(xp.abs(point.gradient), scale)
        return xp.any(jump > thresholds.CLOSE(xp) * size[:, None], axis=-1)

    return xp.if_any(wanted & xp.any(inward != 0, axis=-1), is_pulled, xp.flags(rows.k, False))
