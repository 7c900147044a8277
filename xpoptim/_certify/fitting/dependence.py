"""Telling columns that are dependent from those that differ only in their last digits."""

import math
from typing import Any

from ..._arrays import Array, EpsPower
from ..._batch.budget import Budget
from ..._batch.rows import Rows
from ..._objectives.objective import Objective, Point
from .. import thresholds
from ..evidence import Question
from ..noise import generic_pattern
from .rules import Sizes

# A column is lost once it agrees with others to half of its digits or more. So the minimum along
# its valley is where the terms are from eps^(-1/2) to 1 / eps times the misfit. These six distances
# span that, and in float64 one of them gains a twentieth of what the minimum would.
_NEAREST, _FURTHER, _DISTANCES = EpsPower(-0.5), EpsPower(-0.1), 6
# A valley is straight if the cost does not double when the terms change by this many times their
# size. Any bend in it would raise the cost by about the square of that.
_STRAIGHT_FOR = 10.0
# Its lost variables are linear if, changing the terms by this share, the cost follows its parabola
# this closely. A bend would miss it by about that share, a hundred times as much.
_LINEAR_FOR, _LINEAR_WITHIN = 0.1, 1e-3


def falls_along_lost_columns(
    objective: Objective,
    rows: Rows,
    question: Question,
    held: Array,
    lost: Array,
    wanted: Array,
    budget: Budget,
) -> tuple[Array, Budget]:
    """Mark where the cost falls by more than chance along the valley of the `lost` columns.

    It does for a line against a short span of Unix times. The step that believes every digit of
    the Jacobian may show that, and otherwise the values far along the valley do. Where the columns
    are truly dependent, a move gains only what the rounding at its end may by chance.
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

    def by_chance(there: Array) -> Array:
        variance = 2 * point.scatter.cost / point.scatter.points
        rounding = xp.eps * xp.largest(point.factor.lengths(xp) * there)
        return xp.maximum(
            thresholds.CHANCE_ALIGNMENT * xp.sqrt(variance) * rounding,
            thresholds.SHARE_OF_ERROR**2 * variance + thresholds.SIGNIFICANT * question.noise,
        )

    def looked() -> tuple[Array, Budget]:
        """Try that step if it promises more than chance, and then each place along the valley."""
        believed = step_at(point, held & ~lost)
        promised = point.factor.gain(xp, point.gradient, believed)
        promising = wanted & (2 * promised > by_chance(rows.region.inside(point.x + believed)))
        nearest, straight, left = _valley(objective, rows, question, lost, wanted, budget)
        cost = objective.cost(rows, question.context)

        def attempt(i: Any, last: tuple[Any, ...]) -> tuple[Any, ...]:
            """Add the problems that fall at step i, and go on to the other side, or further."""
            falls, along, left = last
            first = xp.counters(rows.k) + i < 1
            there = rows.region.inside(point.x + xp.choose(first, believed, along))
            tried = (first & promising) | (~first & straight & ~falls)
            left, paid = left.spend(xp, tried, cost + 1, 1)
            there = xp.choose(paid, there, point.x)
            inputs = (there, objective.first_context(rows, there), paid, held)
            gain = point.value - rows.far_afield(paid, least_value, inputs, point.value)
            least = xp.maximum(by_chance(there), xp.where(first, promised / 2, 0.0))
            further = xp.choose(xp.dot(along, nearest) > 0, -along, -_FURTHER(xp) * along)
            return falls | (paid & (gain > least)), xp.choose(first, along, further), left

        falls, _, left = xp.repeat_step(1 + 2 * _DISTANCES, attempt, (no, nearest, left))
        return falls, left

    wanted = wanted & xp.any(lost, axis=-1)
    return xp.if_any(wanted, looked, (no, budget))


def _valley(
    objective: Objective, rows: Rows, question: Question, lost: Array, wanted: Array, budget: Budget
) -> tuple[Array, Array, Budget]:
    """Return the shortest move to try along the valley, and mark where that is straight.

    Its variables must be linear too, or the model would meet values that it may not cope with.
    """
    xp, point = rows.xp, question.point
    lengths, misfit, _ = Sizes.at(xp, point)
    moves = xp.where(lost, generic_pattern(xp, lost.shape[1]), 0.0)
    unit = xp.ratio(point.factor.null_direction(xp, lost, moves), lengths)
    terms = xp.maximum(xp.largest(lengths * point.x)[:, None], misfit)
    budget, paid = budget.spend(xp, wanted, 1)
    alone = xp.where(lost & paid[:, None], _LINEAR_FOR * terms * unit, 0.0)
    there = rows.region.inside(point.x + alone)
    value = rows.far_afield(paid, objective.values, (there, question.context), point.value)
    change = xp.norm(point.factor.rotated(xp, there - point.x))
    bend = 0.5 * change * change
    miss = xp.abs(value - point.value - xp.dot(point.gradient, there - point.x) - bend)
    budget, paid = budget.spend(xp, paid & (miss <= _LINEAR_WITHIN * bend), 1)
    there = xp.choose(paid, rows.region.inside(point.x + _STRAIGHT_FOR * terms * unit), point.x)
    value = rows.far_afield(
        paid, objective.values, (there, question.context), math.inf + point.value
    )
    return _NEAREST(xp) * misfit * unit, paid & (value <= 2 * point.value), budget
