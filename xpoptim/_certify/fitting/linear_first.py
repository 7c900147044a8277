"""A better start for a fit whose own is far in size from the data."""

from typing import Any

from ..._arrays import Array
from ..._batch.budget import Budget
from ..._batch.rows import Rows
from ..._objectives.objective import Objective
from .. import thresholds
from ..evidence import Question


def linear_variables(
    objective: Objective, rows: Rows, question: Question, step: Array, wanted: Array, budget: Budget
) -> tuple[Array, Budget]:
    """Mark the variables in which the residuals stay linear over their part of the step.

    From a start far in size from the data, the step is right for those that only scale the model,
    and would throw those that shape it far away.
    """
    xp, point, n = rows.xp, question.point, step.shape[1]
    lengths = point.factor.lengths(xp)

    def test(j: Any, so_far: tuple[Array, Budget]) -> tuple[Array, Budget]:
        moving, (budget, tested) = xp.arange(0, n) == j, so_far[1].spend(xp, wanted, 1)
        x = rows.region.inside(point.x + xp.where(moving & tested[:, None], step, 0.0))
        value = rows.where(tested, objective.values, (x, question.context), point.value)
        change = xp.largest(lengths * (x - point.x))
        bend = 0.5 * change * change
        miss = xp.abs(value - point.value - xp.dot(point.gradient, x - point.x) - bend)
        linear = miss <= thresholds.LINEAR * bend
        return so_far[0] | (moving & linear[:, None]), budget

    return xp.repeat_step(n, test, (xp.full(step.shape, False, xp.bool), budget))
