"""Telling a plateau from a minimum, by looking at the function far away.

A variable may have no effect because another is zero, or because the model never uses it, or uses
it twice. Then it has none anywhere else either. On a plateau it has.
"""

import math
from typing import Any, NamedTuple

from ..._arrays import HALF_PRECISION, Array, Backend
from ..._batch.budget import Budget
from ..._batch.rows import Rows
from ..._objectives.fitting.covariance import column_errors
from ..._objectives.objective import Objective, Point
from .. import thresholds
from ..evidence import Question
from ..noise import generic_pattern
from . import rules

# Far moves go up, down and toward zero by each of these factors on a variable's scale.
_FACTORS = (3.0, 100.0, 1e5)
# The columns are looked at again at these multiples of the variables' typical sizes.
_ELSEWHERE = (1e-3, 1e3)


class Flatness(NamedTuple):
    """What is known of the variables whose columns have vanished."""

    inert: Array  # by variable: it has no effect nearby, so there is no curvature to look for
    here_only: Array  # but some have one far away, as a peak beyond the data has


def flatness(
    objective: Objective,
    rows: Rows,
    question: Question,
    errors: Array,
    wanted: Array,
    budget: Budget,
) -> tuple[Flatness, Budget]:
    """Move the variables whose columns have vanished, near and far, to see if they ever matter."""
    xp, point, x = rows.xp, question.point, question.point.x
    (lengths, misfit, _), scale = rules.Sizes.at(xp, point), rows.scales.for_steps(x)
    vanished = (lengths <= errors) | (lengths * scale <= HALF_PRECISION(xp) * misfit)
    vanished = vanished & ~_is_on_a_bound(rows, x) & (wanted & rules.is_inexact(xp, point))[:, None]
    unit, noise = scale * generic_pattern(xp, x.shape[1]), thresholds.SIGNIFICANT * question.noise
    moves = [move for f in _FACTORS for move in ((1.0, f), (1.0, -f), (1 / f, 0.0))]
    n, several = x.shape[1], xp.sum(xp.real_numbers(vanished), axis=-1)[:, None] > 1

    def change_at(moved: Array, there: Array, left: Budget) -> tuple[Array, Budget]:
        left, paid = left.spend(xp, xp.any(moved, axis=-1), 1)
        there = rows.region.inside(xp.where(moved & paid[:, None], there, x))
        value = rows.far_afield(paid, objective.values, (there, question.context), point.value)
        return xp.where(xp.isfinite(value), value - point.value, 0.0), left

    def look_far(i: Any, last: tuple[Array, Budget]) -> tuple[Array, Budget]:
        """Mark the problems whose value changes at far move i, or did at an earlier one."""
        # Each alone, and at last all together and further, as a height of 1 hides a peak's effect.
        places = xp.arange(0, n)
        together = (0 * places + n == i // len(moves)) & several
        moving = vanished & ((places == i // len(moves)) | together) & ~last[0][:, None]

        def looked() -> tuple[Array, Budget]:
            kept, moved = (
                _entry(xp, column, i % len(moves)) for column in zip(*moves, strict=True)
            )
            step = xp.where(together, moved * xp.abs(moved), moved) * unit
            change, left = change_at(moving, kept * x + step, last[1])
            return xp.abs(change) > thresholds.SHARP(xp) * point.value + noise, left

        return xp.if_any(xp.any(moving, axis=-1), looked, last)

    def looked() -> tuple[Flatness, Budget]:
        up, left = change_at(vanished, x + thresholds.BLURRED(xp) * unit, budget)
        down, left = change_at(vanished, x - thresholds.BLURRED(xp) * unit, left)
        still = xp.maximum(xp.abs(up), xp.abs(down)) <= thresholds.NOISY(xp) * point.value + noise
        # A rise on both sides is a minimum of second order, such as that of x^2 + 1.
        rises = xp.minimum(up, down) > HALF_PRECISION(xp) * point.value + noise
        changes, left = xp.repeat_step((n + 1) * len(moves), look_far, (rises, left))
        # A model in which no variable matters anywhere has not been fitted at all.
        is_plateau = (changes | xp.all(vanished, axis=-1)) & ~rises
        return Flatness(vanished & still[:, None], is_plateau), left

    otherwise = Flatness(vanished & False, xp.flags(rows.k, False)), budget
    return xp.if_any(xp.any(vanished, axis=-1), looked, otherwise)


def is_dependent_here_only(
    objective: Objective,
    rows: Rows,
    question: Question,
    dependent: Array,
    wanted: Array,
    budget: Budget,
) -> tuple[Array, Budget]:
    """Mark where columns are dependent nearby but not elsewhere, as when they see one point.

    That is how a height of 1e132 makes up for a rate that is far too high. It takes a variable
    that has gone very far, or one of the dependent ones that never left its start.
    """
    xp, x = rows.xp, question.point.x
    grown = xp.abs(x) > thresholds.FADED_GROWTH * rows.scales.typical
    stayed = dependent & (rows.scales.travel(x) < thresholds.SHARP(xp))
    wanted = wanted & xp.any(grown | stayed, axis=-1)
    pattern, cost = generic_pattern(xp, x.shape[1]), objective.cost(rows, question.context)

    def is_distinct(part: Rows, x: Array, context: Any, active: Array, dependent: Array) -> Array:
        there: Point = objective.evaluate(part, x, context, active)[0]
        least = thresholds.SIGNIFICANT * column_errors(part, there, context)
        return xp.all((there.factor.pivots(xp) > least) | ~dependent, axis=-1)

    def look(i: Any, last: tuple[Array, Array, Budget]) -> tuple[Array, Array, Budget]:
        """Test the columns at point i: first one nearby, and then the far ones."""
        suspect, parted, left = last
        is_near = xp.counters(rows.k) + i < 1
        left, paid = left.spend(xp, suspect & ~parted, cost, 1)
        nearby = x * (1 + thresholds.BLURRED(xp) * pattern)
        far = _entry(xp, (math.nan, *_ELSEWHERE), i) * pattern * rows.scales.typical
        there = xp.choose(paid, rows.region.inside(xp.choose(is_near, nearby, far)), x)
        inputs = (there, objective.first_context(rows, there), paid, dependent)
        distinct = rows.far_afield(paid, is_distinct, inputs, no)
        # Terms that have merged, as two rates may, part at once, and their minimum is real.
        return suspect & ~(is_near & distinct), parted | (distinct & ~is_near), left

    def looked() -> tuple[Array, Budget]:
        return xp.repeat_step(1 + len(_ELSEWHERE), look, (wanted, no, budget))[1:]

    no = xp.flags(rows.k, False)
    return xp.if_any(wanted, looked, (no, budget))


def _is_on_a_bound(rows: Rows, x: Array) -> Array:
    lower, upper = rows.region.step_limits(x)
    return (lower == 0) | (upper == 0)


def _entry(xp: Backend, numbers: tuple[float, ...], i: Any) -> Array:
    """Return numbers[i], as a column of one, where i may be the counter of a kernel's loop."""
    entry = xp.zeros((1, 1))
    for place, number in enumerate(numbers):
        entry = xp.where(xp.arange(place, place + 1) == i, number, entry)
    return entry
