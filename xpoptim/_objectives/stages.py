"""Solving a problem as a sequence of subproblems, its stages."""

from typing import Any, NamedTuple

from .._arrays import Array
from .._batch.rows import Rows
from .objective import Point


class Stage(NamedTuple):
    """How the sequence goes on; each field is per problem."""

    context: Any  # with the latest estimates, which count even if there is no next stage
    x: Array
    again: Array  # solve the new subproblem, from x
    infeasible: Array
    balanced: Array  # the constraints' forces explain the gradient
    finishing: Array = False  # no stage follows, but x is a better answer than the point


class Stages:
    """As it stands, a problem that is its own only stage."""

    def needs_proof(self, rows: Rows, point: Point, context: Any) -> Array:
        """The subproblems whose solutions must be checked; the rest only lead to the next."""
        return rows.xp.flags(rows.k, True)

    def next_stage(self, rows: Rows, point: Point, context: Any, unbounded: Array) -> Stage | None:
        return None

    def first_value(self, rows: Rows, point: Point) -> Array:
        """The value against which all later progress can be measured, or infinity."""
        return point.value

    def is_last(self, rows: Rows) -> Array:
        """Where it is known, with no call of the user's code, that no stage follows."""
        return rows.xp.flags(rows.k, True)
