"""Levenberg-Marquardt, for the fitting solvers.

The variables are scaled by the lengths of the Jacobian's columns, as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", so their units do not matter.
"""

from dataclasses import dataclass
from functools import partial
from typing import ClassVar

from .._arrays import HALF_PRECISION, Array
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..searches import Search
from ..searches._damping import Damping
from ._active_set import step_within_bounds
from ._base import Bounded, Heading, Method, Step

# Both are empirical, from NIST's problems with perturbed starts.
_FIRST_DAMPING = 0.03
WEIGHT_DECAY = 0.9  # Moré's scales never shrink, which can hold a variable still for good
_NEAR_DAMPING = 1e-6  # from which five rejections lead to the usual one


@dataclass(frozen=True, kw_only=True, eq=False)
class LevenbergMarquardt(Bounded, Method):
    """Damped Gauss-Newton. Its memory is the variables' weights, which the damping multiplies."""

    _default_search: ClassVar[Search] = Damping()
    first_damping: PerProblem | None = None  # an array, so that one kernel serves every value

    def from_nearby(self, batch: Batch, is_near: bool) -> "LevenbergMarquardt":
        """Return the method with little first damping, if the starts lie near their minima."""
        value = batch.xp.full((1,), _NEAR_DAMPING if is_near else _FIRST_DAMPING)
        return LevenbergMarquardt(first_damping=batch.per_problem("", value, 1))

    def _floats(self, n: int) -> int:
        return 3 * n * n

    def _most_unrolled(self) -> int:
        return 6

    def _start(self, rows: Rows, point: Point) -> tuple[Array, Heading]:
        xp = rows.xp
        lengths = point.factor.lengths(xp)
        # A variable that barely affects the residuals at the start would otherwise be thrown far
        # away, often onto a plateau.
        scale = rows.scales.for_steps(point.x)
        weights = xp.maximum(lengths, xp.largest(lengths * scale)[:, None] / scale)
        damping = xp.full((rows.k,), _FIRST_DAMPING)
        damping = damping if self.first_damping is None else rows.of(self.first_damping)[:, 0]
        return weights, _heading(rows, point, weights, damping)

    def _resume(
        self, rows: Rows, memory: Array, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[Array, Heading]:
        xp, weights = rows.xp, point.factor.lengths(rows.xp)
        return weights, _heading(rows, point, weights, xp.full((rows.k,), HALF_PRECISION(xp)))

    def _respond(self, rows: Rows, memory: Array, step: Step) -> tuple[Array, Heading]:
        xp, verdict = rows.xp, step.verdict
        weights = xp.maximum(WEIGHT_DECAY * memory, step.new.factor.lengths(xp))
        weights = step.pick(weights, memory)
        heading = _heading(rows, step.new, weights, verdict.damping).aimed(rows, step.new)
        return weights, heading._replace(length=xp.where(step.taken, 1.0, verdict.length))


def _heading(rows: Rows, point: Point, weights: Array, damping: Array) -> Heading:
    xp = rows.xp
    step = partial(point.factor.step, xp, xp.sqrt(damping)[:, None] * weights)
    direction = step() if rows.region.box is None else step_within_bounds(rows, point, step)
    return Heading(direction=direction, length=xp.full((rows.k,), 1.0), damping=damping)
