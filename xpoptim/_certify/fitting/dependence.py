"""Telling columns that are dependent from those that differ only in their last digits."""

from typing import Any

from ..._arrays import Array
from ..._batch.budget import Budget
from ..._batch.rows import Rows
from ..._objectives.objective import Objective, Point
from .. import thresholds
from ..evidence import Question


def falls_along_lost_columns(
    objective: Objective,
    rows: Rows,
    question: Question,
    held: Array,
    lost: Array,
    wanted: Array,
    budget: Budget,
) -> tuple[Array, Budget]:
    """Mark where the step that believes every digit of the Jacobian gains what it promises.

    It does for a line against a short span of Unix times. Where the `lost` columns are truly
    dependent, it follows their errors, and gains only what the rounding at its end may by chance.
    """
    xp, point, no = rows.xp, question.point, rows.xp.flags(rows.k, False)

    def step_at(at: Point, held: Array) -> Array:
        return at.factor.step(xp, xp.eps / 8 * at.factor.lengths(xp), held, xp.zeros(held.shape))

    def least_value(part: Rows, x: Array, context: Any, active: Array, held: Array) -> Array:
        # So long a step leaves the other variables off by the errors of their columns.
        there: Point = objective.evaluate(part, x, context, active)[0]
        x = part.region.inside(x + step_at(there, held))
        return objective.values(
            part, xp.choose(xp.all(xp.isfinite(x), axis=-1), x, there.x), context
        )

    def looked() -> tuple[Array, Budget]:
        """Take that step wherever it promises more than chance, and compare the gain."""
        step = step_at(point, held & ~lost)
        promised = point.factor.gain(xp, point.gradient, step)
        there = rows.region.inside(point.x + step)
        variance = 2 * point.scatter.cost / point.scatter.points
        rounding = xp.eps * xp.largest(point.factor.lengths(xp) * there)
        by_chance = xp.maximum(
            thresholds.CHANCE_ALIGNMENT * xp.sqrt(variance) * rounding,
            thresholds.SHARE_OF_ERROR**2 * variance + thresholds.SIGNIFICANT * question.noise,
        )
        cost = objective.cost(rows, question.context)
        left, paid = budget.spend(xp, wanted & (2 * promised > by_chance), cost + 1, 1)
        there = xp.choose(paid, there, point.x)
        inputs = (there, objective.first_context(rows, there), paid, held)
        gain = point.value - rows.far_afield(paid, least_value, inputs, point.value)
        return paid & (gain > xp.maximum(by_chance, promised / 2)), left

    wanted = wanted & xp.any(lost, axis=-1)
    return xp.if_any(wanted, looked, (no, budget))
