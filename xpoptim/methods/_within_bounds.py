"""Bounds for any method: it is shown only the variables that are free, and need not know.

This is the two-metric projection. The held variables go to their bounds, the method's direction
moves the rest, and the engine bends the line at any bound that it meets.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import HALF_PRECISION, Array
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .._objectives.objective import Objective, Point
from ..searches._base import Search, Trial
from ._active_set import nearly_held
from ._base import Heading, Method, Step
from ._first_step import first_metric


class _Memory(NamedTuple):
    inner: Any
    metric: Array  # a diagonal inverse Hessian, which says what is near a bound
    held: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class WithinBounds(Method):
    inner: Method

    def _line_search(self) -> Search:
        return self.inner._line_search()

    def _floats(self, n: int) -> int:
        return self.inner._floats(n) + 6 * n

    def _arrays(self) -> list[PerProblem]:
        return self.inner._arrays()

    def _completed(
        self, objective: Objective, rows: Rows, point: Point, context: Any, wanted: Array
    ) -> Point:
        return self.inner._completed(objective, rows, point, context, wanted)

    def _completion_cost(self, objective: Objective, rows: Rows, context: Any) -> Array | None:
        return self.inner._completion_cost(objective, rows, context)

    def _report(self, rows: Rows, memory: _Memory) -> dict[str, Array]:
        return self.inner._report(rows, memory.inner)

    def _blank_report(self, batch: Batch) -> dict[str, tuple[int, ...]]:
        return self.inner._blank_report(batch)

    def _weighed(self, rows: Rows, memory: _Memory, trial: Trial, along: Array) -> Trial:
        ends = tuple(_on_face(rows, end, memory.held) for end in trial.ends)
        vetoed = self.inner._weighed(rows, memory.inner, trial._replace(ends=ends), along).vetoed
        if vetoed is None or trial.bent is None:
            return trial
        return trial._replace(vetoed=vetoed & ~trial.bent)

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        metric = first_metric(rows, point)
        held = nearly_held(rows, point.x, -metric * point.gradient)[0]
        inner, heading = self.inner._start(rows, _on_face(rows, point, held))
        return _Memory(inner, metric, held), _with_held(rows, point, metric, heading)

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        held = nearly_held(rows, point.x, -memory.metric * point.gradient)[0]
        face = _on_face(rows, point, held)
        inner, heading = self.inner._resume(rows, memory.inner, face, measured)
        return _Memory(inner, memory.metric, held), _with_held(rows, point, memory.metric, heading)

    def _respond(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, new, y = rows.xp, step.new, rows.xp.where(step.s == 0, 0.0, step.y)
        size = xp.dot(step.s, y) / xp.dot(y, memory.metric * y)
        metric = xp.where(step.taken & (size > 0) & (size < xp.huge), size, 1.0)[:, None]
        metric = metric * memory.metric
        held = nearly_held(rows, new.x, -metric * new.gradient)[0]
        face, direction = _on_face(rows, new, held), xp.where(held, 0.0, step.heading.direction)
        seen = step._replace(
            old=_on_face(rows, step.old, held | memory.held),
            new=face,
            trial=_on_face(rows, step.trial, held),
            s=xp.where(held, 0.0, step.s),
            y=xp.where(held | memory.held, 0.0, step.y),
            heading=step.heading._replace(direction=direction),
        )
        inner, heading = self.inner._respond(rows, memory.inner, seen)

        # A direction that was built on another face may be useless on this one.
        terms = xp.dot(xp.abs(face.gradient), xp.abs(xp.where(held, 0.0, heading.direction)))
        lost = ~(_is_usable(rows, heading) & (heading.slope < -HALF_PRECISION(xp) * terms))

        def afresh() -> tuple[Any, Heading]:
            inner, heading = self.inner._start(rows, face)
            return inner, heading.aimed(rows, face)

        inner, heading = xp.if_any(step.taken & lost, afresh, (inner, heading))
        retry = step.heading._replace(length=step.verdict.length)
        return _Memory(inner, metric, held), step.pick(
            _with_held(rows, new, metric, heading), retry
        )


def _on_face(rows: Rows, point: Point, held: Array) -> Point:
    """Return the point of a function that does not depend on the held variables."""
    xp, hessian = rows.xp, point.hessian
    if hessian is not None:
        stiffness = xp.where(held, xp.abs(xp.diagonal(hessian)), 0.0)
        hessian = xp.where(held[:, :, None] | held[:, None, :], 0.0, hessian)
        hessian = hessian + xp.diagonal_matrix(stiffness)
    return point._replace(gradient=xp.where(held, 0.0, point.gradient), hessian=hessian)


def _is_usable(rows: Rows, heading: Heading) -> Array:
    expected = heading.length * heading.slope
    return (expected < 0) & rows.xp.isfinite(expected) & (heading.length > 0)


def _with_held(rows: Rows, point: Point, metric: Array, heading: Heading) -> Heading:
    """Add the steps of the held variables to the method's heading for the free ones."""
    xp, (held, plain) = rows.xp, nearly_held(rows, point.x, -metric * point.gradient)
    heading = heading._replace(direction=xp.where(held, 0.0, heading.direction)).aimed(rows, point)
    along = xp.where(held, plain / heading.length[:, None], 0.0)
    whole = heading.direction + along, heading.length, heading.slope + xp.dot(point.gradient, along)
    alone = plain, xp.full((rows.k,), 1.0), xp.dot(point.gradient, plain)
    direction, length, slope = xp.choose(_is_usable(rows, heading), whole, alone)
    return heading._replace(direction=direction, length=length, slope=slope)
