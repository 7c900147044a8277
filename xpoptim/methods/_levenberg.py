"""Levenberg-Marquardt, for the fitting solvers.

The variables are scaled by the lengths of the Jacobian's columns, as in Moré, "The
Levenberg-Marquardt algorithm: implementation and theory", so their units do not matter. The
damping follows Nielsen, "Damping parameter in Marquardt's method".
"""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from .._arrays import Array
from .._objective.batch import Rows
from .._objective.gauss_newton import column_lengths, damped_step, predicted_gain
from .._objective.objective import Point
from ..searches import Search
from ..searches._decrease import Decrease
from ._active_set import step_within_bounds
from ._base import Heading, Method, Step

# Both are empirical, from NIST's problems with perturbed starts.
_FIRST_DAMPING = 0.03
_SCALE_DECAY = 0.9  # Moré's scales never shrink, which can hold a variable still for good


class _Memory(NamedTuple):
    damping: Array
    growth: Array  # of the damping, at the next rejection
    scale: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class LevenbergMarquardt(Method):
    _default_search: ClassVar[Search] = Decrease()
    _takes_bounds: ClassVar[bool] = True
    _masks_itself: ClassVar[bool] = True
    _sees_every_trial: ClassVar[bool] = True
    _steers_retries: ClassVar[bool] = True

    def _floats(self, n: int) -> int:
        return 3 * n * n

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp = rows.xp
        lengths = column_lengths(xp, point.extra)
        # A variable that barely affects the residuals at the start would otherwise be thrown far
        # away, often onto a plateau.
        extent = rows.extent(point.x)
        scale = xp.maximum(lengths, xp.largest(lengths * extent)[:, None] / extent)
        memory = _Memory(xp.full((rows.k,), _FIRST_DAMPING), xp.full((rows.k,), 2.0), scale)
        return memory, _heading(rows, memory, point)

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        xp = rows.xp
        light = xp.full((rows.k,), xp.eps**0.5)
        memory = _Memory(light, xp.full((rows.k,), 2.0), column_lengths(xp, point.extra))
        return memory, _heading(rows, memory, point)

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, old, new = rows.xp, step.old, step.new
        predicted = predicted_gain(xp, old, step.s)
        # When the gain is too small for the values to show, the slopes show it.
        by_slopes = -0.5 * xp.dot(old.gradient + new.gradient, step.s)
        gain = xp.where(predicted > 1e4 * xp.eps * old.value, old.value - new.value, by_slopes)
        miss = 2 * xp.clamp(xp.ratio(gain, predicted), 0.0, 1.0) - 1
        factor = xp.where(step.taken, xp.maximum(1 - miss * miss * miss, 0.02), memory.growth)
        scale = xp.maximum(_SCALE_DECAY * memory.scale, column_lengths(xp, new.extra))
        memory = _Memory(
            xp.clamp(factor * memory.damping, xp.eps * xp.eps, xp.huge**0.5),
            xp.where(step.taken, 2.0, xp.minimum(2 * memory.growth, 1e3)),
            xp.choose(step.taken, scale, memory.scale),
        )
        return memory, _heading(rows, memory, new)


def _heading(rows: Rows, memory: _Memory, point: Point) -> Heading:
    xp, factor = rows.xp, point.extra
    weights = xp.sqrt(memory.damping)[:, None] * memory.scale
    if rows.box is None:
        direction = damped_step(xp, factor, weights)
    else:
        direction = step_within_bounds(
            rows, point, lambda *pins: damped_step(xp, factor, weights, *pins)
        )
    return Heading(direction, xp.full((rows.k,), 1.0))
