"""The cheap tests that make a problem wait for a review, and the statuses that a review gives."""

import math
from functools import partial
from typing import Any

from .._arrays import Array
from .._batch.rows import Rows
from .state import Run, State
from .status import Status
from .tolerances import PREDICTION_SLACK

OPEN = Status.UNFINISHED.value
# A search that is retreating says less of the distance to the minimum, for the function may just
# be sharper than expected, so its step must be this much shorter.
# Empirical: tests/test_stopping.py.
_RETREAT = 100.0


def _free_gradient(rows: Rows, state: State) -> Array:
    """Return the part of the gradient that no bound or constraint balances."""
    point, force = state.point, state.heading.force
    return rows.region.projected(
        point.x, point.gradient if force is None else point.gradient - force
    )


def has_small_gradient(run: Run, rows: Rows, state: State) -> Array:
    if run.gtol is None:
        return rows.xp.flags(rows.k, False)
    met, heading = rows.xp.largest(_free_gradient(rows, state)) <= run.gtol, state.heading
    return met if heading.unsolved is None else met & ~heading.unsolved


def meets_gtol(run: Run, rows: Rows, state: State) -> Array:
    """Mark where the gradient is small; and if `gtol` came as SciPy's, little is left to gain."""
    met = has_small_gradient(run, rows, state)
    return met if state.progress is None else met & state.progress.little_left


def is_content(run: Run, rows: Rows, state: State) -> Array:
    """Mark the problems that have met `gtol` or `ftol`."""
    met = meets_gtol(run, rows, state)
    return met if state.progress is None else met | state.progress.slowed


def with_progress(run: Run, rows: Rows, state: State, change: Array, moved: Array) -> State:
    """Note what a step, and the next one that the method plans, mean for SciPy's tolerances."""
    xp, progress, heading, value = rows.xp, state.progress, state.heading, state.point.value
    if progress is None or run.tolerances is None:
        return state
    gain = 0.5 * xp.abs(heading.length * heading.slope)
    after = progress._replace(little_left=gain <= progress.small_gain(xp, value))
    if run.tolerances.ftol is not None:
        small = partial(run.tolerances.small_fall, xp, progress.first_value, value)
        slack = 1.0 if run.certifier.weighs_ftol else PREDICTION_SLACK
        slowed = (xp.abs(change) < small()) & (gain < small(slack))
        after = after._replace(
            slowed=slowed if heading.unsolved is None else slowed & ~heading.unsolved
        )
    return state._replace(progress=xp.choose(moved, after, progress))


def tolerated(run: Run, rows: Rows, state: State, slack: float = 1.0) -> Array | None:
    """Return what the problems that have met `ftol` may leave ungained, and zero for the others."""
    progress, tolerances = state.progress, run.tolerances
    if progress is None or tolerances is None or tolerances.ftol is None:
        return None
    small = tolerances.small_fall(rows.xp, progress.first_value, state.point.value, slack)
    return rows.xp.where(progress.slowed, small, 0.0)


def if_still_slowed(run: Run, rows: Rows, state: State, curvature: Array | None) -> State:
    """Take back `ftol`'s mark where better differences show much to gain along the variables."""
    most = tolerated(run, rows, state, math.inf)
    if curvature is None or most is None or state.progress is None:
        return state
    gradient = _free_gradient(rows, state)
    gain = 0.5 * rows.xp.dot(gradient, rows.xp.where(gradient == 0, 0.0, gradient / curvature))
    return state._replace(progress=state.progress._replace(slowed=gain < most))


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
