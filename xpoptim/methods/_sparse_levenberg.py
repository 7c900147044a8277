"""Levenberg-Marquardt with inexact steps, for a sparse Jacobian.

Wright and Holt, "An inexact Levenberg-Marquardt method for large sparse nonlinear least squares",
1985.
"""

from dataclasses import dataclass
from typing import Any

from .._arrays import Array
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._certify.fitting.sparse import enough
from .._certify.noise import generic_pattern
from .._objectives.fitting.factors.sparse import Accuracy
from .._objectives.objective import Point
from ._base import Heading
from ._levenberg import LevenbergMarquardt

# A large problem has slow, smooth directions, which more damping would hold still for several steps.
_FIRST_DAMPING = 1e-4
_FORCING = (
    0.03  # the share of the gradient that a step may leave; about what the next one would find
)
_FAINT = 0.01  # of the variables' mean effect, the least that damping credits any with
# Floats for each variable: the vectors of a solve, and at its widest the preconditioner. A round that
# holds so many is not fused, and this one, which iterates, could not be.
_FLOATS = 144


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseLevenbergMarquardt(LevenbergMarquardt):
    def from_nearby(self, batch: Batch, is_near: bool) -> LevenbergMarquardt:
        return self

    def _floats(self, n: int) -> int:
        return _FLOATS * n

    def _start(self, rows: Rows, point: Point) -> tuple[Array, Heading]:
        xp, lengths, scale = rows.xp, point.factor.lengths(rows.xp), rows.scales.for_steps(point.x)
        # Among many variables some start near zero by chance, which says nothing of their scales.
        effect, usual = (xp.mean(a, axis=-1, keepdims=True) for a in (lengths * scale, scale))
        weights = xp.maximum(lengths, _FAINT * effect / xp.maximum(scale, usual))
        return weights, self._heading(rows, point, weights, xp.full((rows.k,), _FIRST_DAMPING))

    def _resume(
        self, rows: Rows, memory: Array, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[Array, Heading]:
        """Head downhill, at no cost. The review's own step takes the place of that."""
        xp, weights = rows.xp, rows.xp.maximum(memory, point.factor.lengths(rows.xp))
        damping = _least_damping(rows, point, weights)
        direction = -xp.ratio(point.gradient, weights * weights)
        return weights, Heading(direction, xp.full((rows.k,), 1.0), damping=damping)

    def _heading(self, rows: Rows, point: Point, weights: Array, damping: Array) -> Heading:
        xp, damping = rows.xp, rows.xp.maximum(damping, _least_damping(rows, point, weights))
        factor: Any = point.factor
        # Unequal, or variables that start alike and enter alike would stay so, and end at a saddle.
        weights = xp.sqrt(damping)[:, None] * weights * generic_pattern(xp, weights.shape[1])
        limits = rows.region.box and rows.region.step_limits(point.x)
        accuracy = Accuracy(_FORCING**2, enough(xp, point))
        step = factor.solution(xp, point.gradient, weights, limits, accuracy).step
        return Heading(step, xp.full((rows.k,), 1.0), damping=damping)


def _least_damping(rows: Rows, point: Point, weights: Array) -> Array:
    """Return the damping that a step has anyway, from which a rejection is to raise it."""
    factor: Any = point.factor
    return rows.xp.mean(rows.xp.ratio(factor.least_weights, weights), axis=-1) ** 2
