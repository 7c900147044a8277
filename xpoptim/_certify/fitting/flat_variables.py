"""Looking along the variables of a sparse fit whose columns vanish.

J says nothing of them. They may be unused, or at a minimum; but also at a saddle, as when both
factors of a product start from zero, or on a plateau.
"""

from typing import Any, NamedTuple

from ..._arrays import Array
from ..._batch.budget import Budget
from ..._batch.rows import Rows
from ..._calls.differences import inward
from .. import thresholds
from ..evidence import Question
from ..noise import generic_pattern

_NEAR = 0.01  # of the variables' scales: it changes a product by far more than its rounding
_TURNS = 4  # toward negative curvature. One is enough for a sum of products.


class Flatness(NamedTuple):
    step: Array  # that lowers the cost
    gain: Array  # of that step, or zero
    is_plateau: Array  # a variable has an effect elsewhere, but none here
    has_faded: Array  # and it has grown far beyond its start


def look_along_flat_variables(
    objective: Any, rows: Rows, question: Question, is_flat: Array, budget: Budget
) -> tuple[Flatness, Budget]:
    """Move the marked variables, where their residuals leave something to gain."""
    xp, point, no = rows.xp, question.point, rows.xp.flags(rows.k, False)
    factor: Any = point.factor
    nothing = Flatness(xp.zeros(point.x.shape), xp.zeros((rows.k,)), no, no)
    if rows.region.box is not None:
        is_flat = is_flat & (rows.region.box[0] < rows.region.box[1])
    if xp.none_marked(is_flat):
        return nothing, budget
    rounding = thresholds.RESIDUAL_ROUNDING(xp) * factor.around(xp, factor.sizes)
    is_flat = is_flat & (factor.around(xp, factor.residuals) > rounding)
    cost = _TURNS * objective.cost(rows, question.context) + 4
    budget, wanted = budget.spend(xp, xp.any(is_flat, axis=-1), cost)
    if xp.none_marked(wanted):
        return nothing, budget

    def looked(part: Rows, *inputs: Any) -> Flatness:
        return _looked(objective, part, *inputs)

    inputs = question, is_flat, rounding, nothing
    return xp.choose(wanted, rows.far_afield(wanted, looked, inputs, nothing), nothing), budget


def _looked(
    objective: Any, rows: Rows, question: Question, is_flat: Array, rounding: Array, best: Flatness
) -> Flatness:
    xp, point, x, everyone = rows.xp, question.point, question.point.x, rows.xp.flags(rows.k, True)
    factor: Any = point.factor
    scale = xp.where(is_flat, rows.scales.for_steps(x), 0.0)
    first = generic_pattern(xp, x.shape[1]) * inward(xp, x, _NEAR * scale, rows.region.box)

    def noted(there: Array, value: Array) -> Flatness:
        gain = point.value - value + xp.maximum(xp.dot(point.gradient, there - x), 0.0)
        is_lower = (point.value - value > thresholds.SIGNIFICANT * question.noise) & (
            gain > best.gain
        )
        return xp.choose(is_lower, best._replace(step=there - x, gain=gain), best)

    # Power iteration: the gradient after a move is the Hessian's product with that move.
    shares = xp.ratio(first, _NEAR * scale)
    for _ in range(_TURNS):
        there = rows.region.inside(x + _NEAR * scale * shares)
        moved = objective.evaluate(rows, there, question.context, everyone)[0]
        best, slopes = noted(there, moved.value), xp.ratio(moved.gradient * scale, 1.0)
        shares = shares - xp.ratio(slopes, xp.largest(slopes)[:, None])
        shares = xp.ratio(shares, xp.largest(shares)[:, None])

    is_felt = []
    for step in (
        first,
        first / _NEAR,
        -first / _NEAR,
        xp.where(is_flat, rows.scales.start - x, 0.0),
    ):
        residuals = objective.function.values(rows, there := rows.region.inside(x + step))
        best = noted(there, objective.fit.loss.cost(rows, residuals))
        is_felt.append(factor.around(xp, residuals - point.outputs.residuals) > rounding)
    is_lost = is_flat & ~is_felt[0] & (is_felt[1] | is_felt[2] | is_felt[3])
    has_grown = xp.abs(x) > thresholds.FADED_GROWTH * rows.scales.typical
    return best._replace(
        is_plateau=xp.any(is_lost, axis=-1), has_faded=xp.any(is_lost & has_grown, axis=-1)
    )
