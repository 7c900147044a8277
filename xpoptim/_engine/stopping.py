"""The cheap tests that make a problem wait for a review, and the statuses that a review gives."""

import math
from typing import Any

from .._arrays import Array
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..methods._base import Heading
from .state import Run, State
from .status import Status

OPEN = Status.UNFINISHED.value
# A search that is retreating says less of the distance to the minimum, for the function may just
# be sharper than expected, so its step must be this much shorter.
# Empirical: tests/test_stopping.py.
_RETREAT = 100.0


def meets_gtol(run: Run, rows: Rows, point: Point, heading: Heading) -> Array:
    if run.gtol is None:
        return rows.xp.flags(rows.k, False)
    gradient = point.gradient if heading.force is None else point.gradient - heading.force
    met = rows.xp.largest(rows.region.projected(point.x, gradient)) <= run.gtol
    return met if heading.unsolved is None else met & ~heading.unsolved


def seems_finished(run: Run, rows: Rows, point: Point, heading: Heading, moved: Array) -> Array:
    if run.gtol is not None:
        return moved & meets_gtol(run, rows, point, heading)
    length = heading.length * (_RETREAT + (1 - _RETREAT) * rows.xp.real_numbers(moved))
    return run.certifier.is_short(
        rows, point, length[:, None] * heading.direction, -0.5 * heading.slope, moved
    )


def round_cost(run: Run, rows: Rows, context: Any) -> Array:
    """Return the most that a round adds to `nfev`."""
    cost = run.objective.cost(rows, context)
    extra = run.method._completion_cost(run.objective, rows, context)
    return cost if extra is None else cost + extra


def paused(run: Run, rows: Rows, state: State, finished: Array, cost: Array) -> State:
    """Stop the problems that seem finished, have no way downhill, or have reached a limit.

    The others get their next trial point. `cost` is that of a round.
    """
    xp, heading, x = rows.xp, state.heading, state.point.x
    expected = heading.length * heading.slope
    going = (expected < 0) & (expected > -math.inf) & (heading.length > 0) & ~finished
    running = state.budget.allowed(state.running & going & (state.nit < run.maxiter), cost)
    # A problem that waits is passed again at its own point.
    target = rows.region.inside(x + heading.length[:, None] * heading.direction)
    return state._replace(
        target=xp.choose(running, target, x),
        running=running,
        seems_done=state.seems_done | (state.running & ~going),
    )


def marked(rows: Rows, status: Array, *codes: tuple[Array, Status]) -> Array:
    """Set each code where its mask holds; a later one overrides an earlier."""
    for mask, code in codes:
        status = rows.xp.where(mask, code.value, status)
    return status
