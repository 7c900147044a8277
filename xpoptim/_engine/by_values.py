"""The second half of a round, and the review, for a method that uses values alone.

It has no line to search and no gradient to probe, and gathers its own evidence as it goes.
"""

import math

from .._arrays import Array
from .._batch.rows import Rows
from .._certify.thresholds import RUN_AWAY
from .._objectives.objective import Point
from ..methods._nelder_mead import NelderMead, has_ended, is_resolved
from ..methods._walls import Vertex
from .state import Run, State
from .status import Status
from .stopping import OPEN, marked


def conclude(run: Run, rows: Rows, state: State, trial: Point) -> tuple[State, Array]:
    """Give the method its trial, and pause the problems that have ended or are at a limit."""
    assert isinstance(run.method, NelderMead)
    xp, point, running = rows.xp, state.point, state.running
    best, tried = Vertex(point.x, point.value), Vertex(trial.x, trial.value)
    turn = run.method.turn(rows, state.memory, best, tried, run.certifier.xtol)
    memory, best = xp.choose(running, (turn.memory, turn.best), (state.memory, best))
    stepped = running & turn.stepped
    nit, nfev = state.nit + xp.integers(stepped), state.budget.nfev
    if memory.spent is not None:
        nit, nfev = nit + xp.integers(memory.spent[:, 0]), nfev + xp.integers(memory.spent[:, 1])
        memory = memory._replace(spent=0 * memory.spent)
    state = state._replace(
        point=point._replace(x=best.x, value=best.value, gradient=math.nan * point.gradient),
        memory=memory,
        nit=nit,
        budget=state.budget._replace(nfev=nfev),
    )
    going = running & ~has_ended(memory) & ~_has_run_away(rows, state) & (nit < run.maxiter)
    going = state.budget.allowed(going, 1)
    return state._replace(target=xp.choose(going, turn.target, best.x), running=going), stepped


def review(run: Run, rows: Rows, state: State) -> State:
    """Give each paused problem its status. None goes on."""
    xp, status, budget = rows.xp, state.reviewed.status, state.budget
    waiting = (status == OPEN) & ~state.running
    ended = waiting & has_ended(state.memory)
    solved = ended & is_resolved(xp, state.memory)
    status = marked(
        rows,
        status,
        (waiting, Status.MAXFEV),
        (waiting & (state.nit >= run.maxiter), Status.MAXITER),
        (ended, Status.STALLED),
        (solved, Status.CONVERGED),
        (solved & (state.memory.descent.noise > 0), Status.ROUNDING),
        (waiting & _has_run_away(rows, state), Status.UNBOUNDED),
    )
    return state._replace(
        reviewed=state.reviewed._replace(status=status),
        budget=budget._replace(njev=0 * budget.njev),
    )


def _has_run_away(rows: Rows, state: State) -> Array:
    xp, point = rows.xp, state.point
    distance = xp.largest(point.x / xp.maximum(state.memory.typical, 1.0))
    return (distance > RUN_AWAY(xp)) | (point.value < -(xp.huge**0.75))
