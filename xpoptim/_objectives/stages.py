"""Solving a problem as a sequence of subproblems, its stages."""

from typing import Any, NamedTuple

from .._arrays import Array
from .._batch.rows import Rows
from .objective import Objective, Point


class Stage(NamedTuple):
    """How the sequence goes on; each field is per problem."""

    context: Any  # with the latest estimates, which count even if there is no next stage
    x: Array
    again: Array  # solve the new subproblem, from x
    infeasible: Array
    balanced: Array  # the constraints' forces explain the gradient
    finishing: Array = False  # no stage follows, but x is a better answer than the point


class Stages:
    """A sequence of subproblems. In this base class, a problem is its own only stage."""

    def begin(
        self, objective: Objective, rows: Rows, x: Array, context: Any, active: Array
    ) -> tuple[Point, Array, Any]:
        """Return the first point, its cost, and the context, which may depend on that point."""
        return *objective.evaluate(rows, x, context, active), context

    def is_outside(self, rows: Rows, point: Point) -> Array:
        """Mark the points at which constraints forbid evaluating the function."""
        return rows.xp.flags(rows.k, False)

    def progress_value(self, point: Point) -> Array:
        """Return the number that the user is minimising."""
        return point.value

    def needs_proof(self, rows: Rows, point: Point, context: Any) -> Array:
        """Mark the subproblems whose solutions must be checked; the rest only lead to the next."""
        return rows.xp.flags(rows.k, True)

    def next_stage(self, rows: Rows, point: Point, context: Any, unbounded: Array) -> Stage | None:
        """Return how the sequence goes on after a subproblem has ended, or `None` if it cannot."""
        return None

    def first_value(self, rows: Rows, point: Point) -> Array:
        """Return the value against which all later progress can be measured, or infinity."""
        return point.value

    def is_last(self, rows: Rows) -> Array:
        """Mark where it is known, with no call of the user's code, that no stage follows."""
        return rows.xp.flags(rows.k, True)
