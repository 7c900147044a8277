"""Levenberg-Marquardt with inexact steps, for a sparse Jacobian.

Wright and Holt, "An inexact Levenberg-Marquardt method for large sparse nonlinear least squares",
1985.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import Array
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._certify.noise import generic_pattern
from .._objectives.fitting.factors.sparse import Accuracy
from .._objectives.objective import Point
from ._base import Heading, Step
from ._levenberg import WEIGHT_DECAY, LevenbergMarquardt

# A large problem has slow, smooth directions, which more damping would hold still for some steps.
_FIRST_DAMPING = 1e-4
# The share of the gradient that a step may leave, which is about what the next would find anyway;
# and the share of a variance below which its square is left to the verdict. Empirical.
_FORCING, _NEGLIGIBLE = 0.02, 1e-10
_FAINT = 0.01  # of the variables' mean effect: the least that the damping credits any with
_OVERSHOOT = 0.5  # of J's curvature along a variable: with this much more, steps go too far by half
# Floats for each variable: the vectors of a solve, and at its widest the preconditioner. A round
# that holds so many is not fused, and this one, which iterates, could not be.
_FLOATS = 144


class _Memory(NamedTuple):
    weights: Array  # of the variables, which the damping multiplies
    bends: Array  # the curvature along each variable that J lacks, where that matters


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseLevenbergMarquardt(LevenbergMarquardt):
    def from_nearby(self, batch: Batch, is_near: bool) -> LevenbergMarquardt:
        return self

    def _floats(self, n: int) -> int:
        return _FLOATS * n

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, lengths, scale = rows.xp, point.factor.lengths(rows.xp), rows.scales.for_steps(point.x)
        # Among many variables some start near zero by chance, which says nothing of their scales.
        effect, usual = (xp.mean(a, axis=-1, keepdims=True) for a in (lengths * scale, scale))
        weights = xp.maximum(lengths, _FAINT * effect / xp.maximum(scale, usual))
        memory = _Memory(weights, xp.zeros(weights.shape))
        return memory, _heading(rows, point, memory, xp.full((rows.k,), _FIRST_DAMPING))

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        """Head downhill, at no cost. The review's own step takes the place of that."""
        xp, weights = rows.xp, rows.xp.maximum(memory.weights, point.factor.lengths(rows.xp))
        direction, damping = (
            -xp.ratio(point.gradient, weights**2),
            _least_damping(rows, point, weights),
        )
        heading = Heading(direction, xp.full((rows.k,), 1.0), damping=damping)
        return memory._replace(weights=weights), heading

    def _respond(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, verdict = rows.xp, step.verdict
        weights = xp.maximum(WEIGHT_DECAY * memory.weights, step.new.factor.lengths(xp))
        memory = step.pick(_Memory(weights, _bends(rows, step, weights, memory.bends)), memory)
        heading = _heading(rows, step.new, memory, verdict.damping).aimed(rows, step.new)
        return memory, heading._replace(length=xp.where(step.taken, 1.0, verdict.length))


def _heading(rows: Rows, point: Point, memory: _Memory, damping: Array) -> Heading:
    xp, damping = rows.xp, rows.xp.maximum(damping, _least_damping(rows, point, memory.weights))
    factor: Any = point.factor
    # Unequal, or variables that start alike and enter alike would stay so, and end at a saddle.
    weights = memory.weights * generic_pattern(xp, point.x.shape[1])
    weights = xp.sqrt(damping[:, None] * weights * weights + memory.bends)
    limits = rows.region.box and rows.region.step_limits(point.x)
    accuracy = Accuracy(_FORCING**2, _NEGLIGIBLE * point.scatter.cost / point.scatter.points)
    step = factor.solution(xp, point.gradient, weights, limits, accuracy).step
    return Heading(step, xp.full((rows.k,), 1.0), damping=damping)


def _least_damping(rows: Rows, point: Point, weights: Array) -> Array:
    """Return the damping that a step has anyway, from which a rejection is to raise it."""
    factor: Any = point.factor
    return rows.xp.mean(rows.xp.ratio(factor.least_weights, weights), axis=-1) ** 2


def _bends(rows: Rows, step: Step, weights: Array, before: Array) -> Array:
    """Estimate from a step the curvature that J lacks along each variable.

    Among thousands, some end where their columns vanish, as x does in x^2 + 1. The one damping that
    would hold those would hold all the others too. So each gets its own secant, from the change in
    J'r that J's change made, as far as that variable and not its neighbours took the step.
    """
    xp = rows.xp
    old: Any = step.old.factor
    new: Any = step.new.factor
    change = step.new.gradient - old.algebra.transposed_times(old.entries, new.residuals)
    least = _OVERSHOOT * new.column_lengths**2
    bends = xp.ratio(change, step.s, before)
    if xp.none_marked(bends > least):
        return 0 * before
    ones, moves = xp.full(new.entries.shape, 1.0), (weights * step.s) ** 2
    nearby = old.algebra.normal_times(ones, moves) / old.algebra.lengths(ones) ** 2
    bends = bends * xp.ratio(moves, nearby, 1.0)
    return xp.where(bends > least, bends, 0.0)
