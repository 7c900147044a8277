"""The cheap tests that make a problem wait for a review, and the statuses that a review gives."""

import math
from typing import Any

from .._arrays import Array
from .._batch.rows import Rows
from ..methods._base import Heading
from .state import Run, State
from .status import Status
from .tolerances import PREDICTION_SLACK

OPEN = Status.UNFINISHED.value
# A search that is retreating says less of the distance to the minimum, for the function may just
# be sharper than expected, so its step must be this much shorter.
# Empirical: tests/test_stopping.py.
_RETREAT = 100.0


def free_gradient(rows: Rows, state: State) -> Array:
    """Return the part of the gradient that no bound or constraint balances."""
    point, force = state.point, state.heading.force
    return rows.region.projected(
        point.x, point.gradient if force is None else point.gradient - force
    )


def has_small_gradient(run: Run, rows: Rows, state: State) -> Array:
    if run.gtol is None:
        return rows.xp.flags(rows.k, False)
    met, heading = rows.xp.largest(free_gradient(rows, state)) <= run.gtol, state.heading
    return met if heading.unsolved is None else met & ~heading.unsolved


def meets_gtol(run: Run, rows: Rows, state: State) -> Array:
    """Mark where the gradient is small; and if `gtol` came as SciPy's, little is left to gain."""
    met = has_small_gradient(run, rows, state)
    if state.progress is None or run.gtol is None:
        return met
    return met & (_gain(state.heading) <= state.progress.small_gain(rows.xp, state.point.value))


def is_content(run: Run, rows: Rows, state: State) -> Array:
    """Mark the problems that have met `gtol` or `ftol`."""
    met = meets_gtol(run, rows, state)
    return met if state.progress is None else met | state.progress.slowed


def with_progress(run: Run, rows: Rows, state: State, change: Array, moved: Array) -> State:
    """Note whether a step, and the next one that the method plans, gain too little for `ftol`."""
    xp, progress, heading = rows.xp, state.progress, state.heading
    if progress is None or run.tolerances is None or run.tolerances.ftol is None:
        return state
    small = run.tolerances.small_fall(xp, progress.first_value, state.point.value)
    slowed = (
        moved & (xp.abs(change) < small) & (xp.abs(_gain(heading)) < tolerated(run, rows, state))
    )
    slowed = slowed if heading.unsolved is None else slowed & ~heading.unsolved
    # A problem that waits keeps its mark.
    slowed = slowed | (progress.slowed & ~state.running)
    return state._replace(progress=progress._replace(slowed=slowed))


def tolerated(run: Run, rows: Rows, state: State) -> Array:
    """Return what a run that stops by `ftol` may leave ungained."""
    assert run.tolerances is not None and state.progress is not None
    slack = 1.0 if run.certifier.weighs_ftol else PREDICTION_SLACK
    return run.tolerances.small_fall(rows.xp, state.progress.first_value, state.point.value, slack)


def seems_finished(run: Run, rows: Rows, state: State, moved: Array) -> Array:
    """Mark the problems that have met a tolerance, or whose next step is too short to matter."""
    point, heading = state.point, state.heading
    if run.certifier.xtol is None:
        return moved & meets_gtol(run, rows, state)
    length = heading.length * (_RETREAT + (1 - _RETREAT) * rows.xp.real_numbers(moved))
    short = run.certifier.is_short(
        rows, point, length[:, None] * heading.direction, -0.5 * heading.slope, moved
    )
    if state.progress is None:
        return short
    if asks_only_for_gtol(run):
        short = short & has_small_gradient(run, rows, state)
    return short | state.progress.slowed | (moved & meets_gtol(run, rows, state))


def asks_only_for_gtol(run: Run) -> bool:
    """Say whether a small gradient is all that the caller has named as a reason to stop."""
    return run.gtol is not None and (run.tolerances is None or run.tolerances.ftol is None)


def _gain(heading: Heading) -> Array:
    return -0.5 * heading.length * heading.slope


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
