"""Telling a minimum at a corner from a point on a ridge of corners that still leads down.

Differences across a corner average the slopes of its sides, so they can vanish anywhere on a ridge.
A way down must descend on every side at once. There is none just if zero lies in the convex hull of
the gradients nearby (Goldstein, "Optimization of Lipschitz continuous functions", 1977).
"""

import math
from typing import Any, NamedTuple

from .._arrays import Array, Backend, quadratic
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._objectives.objective import Objective, Point
from . import thresholds
from .noise import generic_pattern
from .probes import LARGEST_FULL_CHECK

# A hull that holds zero has n + 1 vertices. Empirical: how many times that may be sampled.
_SAMPLES_PER_VERTEX = 3
# A gradient is sampled this share of the reach off its direction, which may lie along a corner.
_ASIDE = 0.05
# The reach in steps of the differences, so that a sample is five of them clear of that corner.
_STEPS_IN_REACH = 100.0
_MOST_DOUBLINGS = 16  # of a way down: from the reach in float64 to several times x's scale


class Descent(NamedTuple):
    """The outcome of the search for a way down."""

    step: Array  # or zero
    gain: Array
    unsure: Array  # no way down was found, and yet the gradients leave room for one


def search(
    objective: Objective,
    rows: Rows,
    point: Point,
    context: Any,
    noise: Array,
    wanted: Array,
    budget: Budget,
) -> tuple[Descent, Budget]:
    """Try the direction that descends on all the sides seen so far, and sample its side if not."""
    xp, x = rows.xp, point.x
    (k, n), least = x.shape, thresholds.SIGNIFICANT * noise
    step, gain = xp.zeros(x.shape), xp.zeros((k,))
    if n > LARGEST_FULL_CHECK:
        return Descent(step, gain, wanted), budget
    scale = rows.scales.for_steps(x)
    reach = xp.maximum(
        thresholds.SHARP(xp) * rows.scales.offset_factor(x) * scale,
        xp.minimum(_STEPS_IN_REACH * objective.difference_steps(rows, x, context), 0.1 * scale),
    )
    lower, upper = rows.region.step_limits(x)
    limits = (
        xp.where(lower > -reach, 0.0, lower - math.inf),
        xp.where(upper < reach, 0.0, upper + math.inf),
    )

    def gain_of(move: Array, mask: Array, budget: Budget) -> tuple[Array, Budget]:
        budget, paid = budget.spend(xp, mask, 1)
        there = xp.choose(paid, rows.region.inside(x + move), x)
        value = rows.far_afield(paid, objective.values, (there, context), point.value)
        return xp.where(xp.isfinite(value), point.value - value, 0.0), budget

    def gradient_at(part: Rows, x: Array, context: Any, active: Array) -> Array:
        return objective.evaluate(part, x, context, active)[0].gradient

    count, pattern = _SAMPLES_PER_VERTEX * (n + 1), generic_pattern(xp, n)
    slopes, move, pending, unsure = xp.zeros((k, count, n)), step, wanted, wanted
    for i in range(count):
        aside = _ASIDE * rows.region.confined(reach * xp.cos((i + 1) * 100 * pattern))
        budget, pending = budget.spend(xp, pending, objective.cost(rows, context), 1)
        there = xp.choose(pending, rows.region.inside(x + move + aside), x)
        gradient = rows.far_afield(
            pending, gradient_at, (there, context, pending), xp.zeros(x.shape)
        )
        slope = reach * rows.region.reduced(xp.where(xp.isfinite(gradient), gradient, 0.0))
        slopes = xp.write_slot(slopes, xp.counters(k, i), slope, pending)
        direction, steepness = _down_every_side(xp, slopes, i + 1, *limits)
        unsure = xp.where(pending, steepness > thresholds.SHARP(xp), unsure)
        pending = pending & (steepness > thresholds.CLOSE(xp))
        move = rows.region.confined(reach * direction)
        gained, budget = gain_of(move, pending, budget)
        falls = gained > least
        step, gain = xp.choose(falls, (move, gained), (step, gain))
        pending = pending & ~falls
        if xp.none_marked(pending):
            break

    pending = gain > 0
    for _ in range(_MOST_DOUBLINGS):
        if xp.none_marked(pending):
            break
        gained, budget = gain_of(2 * step, pending, budget)
        pending = gained > gain
        step, gain = xp.choose(pending, (2 * step, gained), (step, gain))
    return Descent(rows.region.inside(x + step) - x, gain, unsure & (gain == 0)), budget


def _down_every_side(
    xp: Backend, slopes: Array, count: int, lower: Array, upper: Array
) -> tuple[Array, Array]:
    """Return the unit direction that is steepest down the first `count` gradients' planes at once.

    It is along the shortest u within the limits that has slopes @ u <= -1. Its least slope, as a
    share of the longest gradient, is returned too, and is not positive if there is no such u.
    """
    k, room, n = slopes.shape
    slopes = xp.ratio(slopes, xp.max(xp.norm(slopes), axis=-1)[:, None, None])
    seen, infinite = xp.arange(0, room) < count, xp.full((k, room), math.inf)
    # The multipliers sum to 1 / slope^2, so at this price only a negligible slope gives way.
    prices = xp.full((k, room), thresholds.CLOSE(xp) ** -2)
    program = quadratic.QuadraticProgram(
        gradient=xp.zeros((k, n)),
        normals=xp.concat([slopes, xp.diagonal_matrix(xp.full((k, n), 1.0))], axis=1),
        lower=xp.concat([-infinite, lower], axis=-1),
        upper=xp.concat([xp.where(seen, -1.0, infinite), upper], axis=-1),
        prices=xp.concat([prices, xp.full((k, n), math.inf)], axis=-1),
        slack=xp.zeros((k, room + n)),
    )
    u = quadratic.solve(xp, program).u
    direction = xp.ratio(u, xp.norm(u)[:, None])
    return direction, xp.min(xp.where(seen, -xp.matvec(slopes, direction), infinite), axis=-1)
