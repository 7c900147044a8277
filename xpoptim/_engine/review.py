"""The review of the problems that have stopped: each gets its status, or goes back to the rounds.

Everything rare happens here, to many problems at a time, which keeps the round short.
"""

import math
from functools import partial
from typing import Any

from .._arrays import HALF_PRECISION, Array
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._certify import corners, thresholds
from .._certify.differencing import Refined
from .._certify.evidence import Evidence, Question
from .._certify.probes import LARGEST_FULL_CHECK
from .._certify.quadratic import Landing
from .._certify.unexamined import Unexamined
from .._objectives.objective import Point
from ..methods._base import Heading
from ..methods._nelder_mead import NelderMead
from . import by_values, landing
from .endings import unexamined
from .state import Run, State
from .status import Status
from .stopping import (
    OPEN,
    asks_only_for_gtol,
    has_small_gradient,
    if_still_slowed,
    is_content,
    marked,
    meets_gtol,
    paused,
    round_cost,
    tolerated,
)


def review(run: Run, rows: Rows, state: State) -> State:
    """Decide each waiting problem's status, or leave it UNFINISHED and ready for another round."""
    if isinstance(run.method, NelderMead):
        return by_values.review(run, rows, state)
    if isinstance(run.certifier, Unexamined):
        return unexamined(run, rows, state)
    xp, rows = rows.xp, rows.with_smallest(state.reviewed.last.smallest)
    if state.trend is not None:
        state = _marked(rows, state, (is_waiting(state) & state.trend.run_away, Status.UNBOUNDED))
    waiting = is_waiting(state)
    done = waiting & state.seems_done
    claimed = done & run.stages.needs_proof(rows, state.point, state.context)
    state, landed, newton = landing.planned(run, rows, state, claimed)
    state, claimed = _marked(rows, state, (landed, Status.CONVERGED)), claimed & ~landed
    claimed = claimed if newton is None else claimed & ~newton.convex
    state, examined = _refine(run, rows, state, claimed)

    met = claimed & meets_gtol(run, rows, state)
    if state.progress is not None and not run.certifier.weighs_ftol:
        met = met | (claimed & state.progress.slowed)
    state, examined = _marked(rows, state, (met, Status.CONVERGED)), examined & ~met
    state = _after_last_step(rows, state, examined)
    state, evidence = _examine(run, rows, state, examined & is_waiting(state))
    state = _held_to_gtol(run, rows, state, examined)
    state, moved = _look_aside(run, rows, state, claimed)
    state = _marked(rows, state, (state.budget.refused(waiting), Status.MAXFEV))
    unsolved = waiting & (state.reviewed.status != Status.CONVERGED.value)
    if not xp.surely_none(unsolved):
        state = _marked(
            rows,
            state,
            (unsolved & run.certifier.has_run_away(rows, state.point), Status.UNBOUNDED),
        )
    examined = examined & is_waiting(state) & ~moved
    ended = done & ~state.budget.refused(done) & ~(claimed & is_waiting(state))
    state = _next_stage(run, rows, state, ended, evidence)

    going = is_waiting(state)
    allowed = state.budget.allowed(going, round_cost(run, rows, state.context))
    limits = (going & ~allowed, Status.MAXFEV), (going & (state.nit >= run.maxiter), Status.MAXITER)
    state = _marked(rows, state, *limits)
    return xp.on_rows(
        is_waiting(state), partial(_resume, run), (rows, state, evidence, examined, newton), state
    )


def is_waiting(state: State) -> Array:
    return (state.reviewed.status == OPEN) & ~state.running


def settle(run: Run, rows: Rows, state: State, otherwise: Status) -> State:
    """Assign statuses as far as they can be told without calling the user's function."""
    undecided = state.reviewed.status == OPEN
    met = undecided & state.seems_done & run.stages.is_last(rows)
    met = met & meets_gtol(run, rows, state) & run.differencing.believed
    return _marked(rows, state, (undecided, otherwise), (met, Status.CONVERGED))


def _marked(rows: Rows, state: State, *codes: tuple[Array, Status]) -> State:
    status = marked(rows, state.reviewed.status, *codes)
    return state._replace(reviewed=state.reviewed._replace(status=status))


def _refine(run: Run, rows: Rows, state: State, wanted: Array) -> tuple[State, Array]:
    """Improve differenced derivatives. Also returns the rows that are ready to be examined."""
    xp, before = rows.xp, state.reviewed
    if run.differencing.believed:
        wanted = wanted & ~meets_gtol(run, rows, state)
    at = Refined(
        point=state.point,
        context=state.context,
        noise=xp.zeros((rows.k,)),
        budget=state.budget,
        content=state.progress and is_content(run, rows, state),
    )
    refined = run.differencing.refine(run.objective, rows, at, wanted)
    if refined is not None:
        state = state._replace(
            point=refined.point,
            context=refined.context,
            noise=xp.where(wanted, 2 * refined.noise, state.noise),
            budget=refined.budget,
            reviewed=before._replace(refined=before.refined | wanted),
        )
        state = if_still_slowed(run, rows, state, refined.curvature)
    return state, run.differencing.ready(wanted, before.refined | (state.nit >= run.maxiter))


def _held_to_gtol(run: Run, rows: Rows, state: State, examined: Array) -> State:
    """Let SciPy's `gtol` have the last word on the problems that can go no further."""
    if state.progress is None or not asks_only_for_gtol(run):
        return state
    ended = examined & (state.reviewed.status <= Status.STALLED.value)
    rounded = ended & (state.reviewed.status == Status.CONVERGED.value)
    met = ended & has_small_gradient(run, rows, state)
    return _marked(rows, state, (rounded, Status.ROUNDING), (met, Status.CONVERGED))


def _after_last_step(rows: Rows, state: State, wanted: Array) -> State:
    """End the problems whose last examination left only a short step, which has been taken."""
    xp, point, last = rows.xp, state.point, state.reviewed.last
    moved = (last.sure_at >= 0) & (state.nit > last.sure_at)
    # A longer fall than was predicted has led to some other place.
    expected = 2 * last.gain + thresholds.SIGNIFICANT * state.noise
    ended = wanted & moved & (last.value < math.inf)
    ended = ended & (xp.abs(last.value - point.value) <= expected)
    if point.constraints is not None:
        ended = ended & point.constraints.is_met(xp)
    return _marked(rows, state, (ended, Status.CONVERGED))


def _examine(run: Run, rows: Rows, state: State, wanted: Array) -> tuple[State, Evidence | None]:
    """Return the state with the statuses that the evidence supports, and that evidence."""
    xp, point, last = rows.xp, state.point, state.reviewed.last
    question = Question(
        point=point,
        context=state.context,
        noise=xp.where(state.reviewed.refined, state.noise / 2, 0.0),
        wanted=wanted,
        at_start=(state.nit == 0) & (last.value == math.inf),
        repeated=last.value < math.inf,
        trend=state.trend,
        tolerated=tolerated(run, rows, state),
    )
    if xp.none_marked(wanted):
        return state, None
    evidence, judgement, budget = run.certifier.examine(
        run.objective, rows, question, last, state.budget
    )
    infinite = xp.full((rows.k,), math.inf)
    # A hint moves only some variables, so its gain is no measure for the next examination's.
    gain = evidence.gain
    gain = gain if evidence.hint is None else xp.where(evidence.hint, infinite, gain)
    if judgement.sure is not None:
        sure_at = (state.nit + 1) * xp.integers(judgement.sure) - 1
        last = last._replace(sure_at=xp.where(wanted, sure_at, last.sure_at))
    noted = (
        2 * evidence.noise,
        last._replace(value=point.value, gain=gain, violation=evidence.violation),
    )
    # What was measured on the wrong scale is forgotten.
    afresh = (
        xp.zeros((rows.k,)),
        last._replace(value=infinite, gain=infinite, smallest=evidence.smallest),
    )
    noted = xp.choose(xp.any(evidence.smallest < last.smallest, axis=-1), afresh, noted)
    noise, last = xp.choose(wanted, noted, (state.noise, last))
    state = state._replace(noise=noise, budget=budget, reviewed=state.reviewed._replace(last=last))
    stuck = wanted & judgement.stuck
    if judgement.infeasible is not None:
        state = _marked(rows, state, (wanted & judgement.infeasible, Status.INFEASIBLE))
    return _marked(
        rows,
        state,
        (stuck, Status.STALLED),
        (stuck & judgement.at_precision, Status.ROUNDING),
        (wanted & judgement.converged, Status.CONVERGED),
        (wanted & judgement.run_away, Status.UNBOUNDED),
    ), evidence


def _look_aside(run: Run, rows: Rows, state: State, claimed: Array) -> tuple[State, Array]:
    """Move the problems that have only ended on the edge of a branch, and mark them."""
    xp, objective, point, status = rows.xp, run.objective, state.point, state.reviewed.status
    no = xp.flags(rows.k, False)
    # Differences look aside by themselves, and `gtol` asks that a given gradient be believed.
    believed = objective.differenced or (objective.scheme != "exact" and run.gtol is not None)
    free = point.constraints is None and point.unpenalised is None and rows.region.subspace is None
    many = rows.batch.n > LARGEST_FULL_CHECK and not xp.probes_every_direction
    if believed or state.context is not None or not free or many:
        return state, no
    suspect = corners.may_be_on_an_edge(rows, point, status == Status.STALLED.value)
    suspect = suspect & (claimed & (status <= Status.STALLED.value))[:, None]

    def evaluate(part: Rows, x: Array, active: Array) -> Point:
        there = objective.evaluate(part, x, None, active)[0]
        return run.method._completed(objective, part, there, None, active)

    def looked() -> tuple[Point, Budget, Array]:
        """Return any lower point beside x, the budget, and a mask of the rows that moved."""
        x, budget = corners.lower_side(objective, rows, point, state.noise, suspect, state.budget)
        budget, moved = budget.spend(
            xp, xp.any(x != point.x, axis=-1), round_cost(run, rows, None), 1
        )
        return (
            rows.where(moved, evaluate, (xp.choose(moved, x, point.x), moved), point),
            budget,
            moved,
        )

    point, budget, moved = xp.if_any(xp.any(suspect, axis=-1), looked, (point, state.budget, no))
    last, infinite = state.reviewed.last, xp.full((rows.k,), math.inf)
    last = xp.choose(moved, last._replace(value=infinite, gain=infinite), last)
    state = state._replace(point=point, budget=budget, reviewed=state.reviewed._replace(last=last))
    return _marked(rows, state, (moved, Status.UNFINISHED)), moved


def _next_stage(
    run: Run, rows: Rows, state: State, ended: Array, evidence: Evidence | None
) -> State:
    """Move the problems whose subproblem has ended on to their next one."""
    xp, objective, status = rows.xp, run.objective, state.reviewed.status
    stage = run.stages.next_stage(
        rows, state.point, state.context, status == Status.UNBOUNDED.value
    )
    if stage is None:
        return state
    if evidence is not None:
        # A stiff last subproblem can be beyond the probes, when the original problem is solved.
        solved = (status == Status.STALLED.value) & stage.balanced & ~evidence.contradicted
        state = _marked(rows, state, (ended & solved, Status.ROUNDING))
    again = ended & stage.again
    state = _marked(
        rows, state, (ended & stage.infeasible, Status.INFEASIBLE), (again, Status.UNFINISHED)
    )
    cost = round_cost(run, rows, state.context)
    again = (again & (state.nit < run.maxiter)) | (ended & stage.finishing)
    budget, again = state.budget.spend(xp, again, cost, 1)
    state = _marked(rows, state, (budget.refused(state.seems_done), Status.MAXFEV))
    context = xp.choose(ended, stage.context, state.context)

    def evaluate(part: Rows, x: Array, context: Any, active: Array) -> Point:
        point = objective.evaluate(part, x, context, active)[0]
        return run.method._completed(objective, part, point, context, active)

    x = xp.choose(again, stage.x, state.point.x)
    last, infinite = state.reviewed.last, xp.full((rows.k,), math.inf)
    last = xp.choose(again, last._replace(value=infinite, gain=infinite), last)
    return state._replace(
        point=rows.where(again, evaluate, (x, context, again), state.point),
        context=context,
        budget=budget,
        reviewed=state.reviewed._replace(last=last),
    )


def _resume(
    run: Run,
    rows: Rows,
    state: State,
    evidence: Evidence | None,
    examined: Array,
    newton: Landing | None,
) -> State:
    """Send problems back to the rounds, along the evidence's step if they were examined."""
    xp, point = rows.xp, state.point
    measured = None
    if evidence is not None and evidence.inverse_factor is not None:
        measured = examined, evidence.inverse_factor
    memory, heading = run.method._resume(rows, state.memory, point, measured)
    if evidence is not None and evidence.hint is not None:
        hint = examined & evidence.hint
        memory, heading = xp.on_rows(hint, run.method._start, (rows, point), (memory, heading))
        context = run.differencing.for_new_start(run.objective, rows, point, state.context)
        state = state._replace(context=xp.choose(hint, context, state.context))
        examined = examined & ~(hint & ~(evidence.gain > 0))
    heading = heading.aimed(rows, point)
    if evidence is not None:
        examined = examined if evidence.has_step is None else examined & evidence.has_step
        heading = xp.choose(examined, _follow(rows, point, heading, evidence), heading)
    if newton is not None:
        heading = xp.choose(newton.convex, landing.headed(rows, heading, newton, point.x), heading)
    # After a short step to a measured minimum, there is no reason to wait for more.
    is_sure = (state.reviewed.last.sure_at == state.nit) & (state.reviewed.last.value < math.inf)
    zero, everyone = xp.counters(rows.k), xp.flags(rows.k, True)
    state = state._replace(
        memory=memory,
        heading=heading,
        trials=zero,
        idle=(run.certifier.patience - 1) * xp.integers(is_sure),
        running=everyone,
        seems_done=~everyone,
        progress=state.progress and state.progress._replace(slowed=~everyone),
    )
    return paused(run, rows, state, ~everyone, round_cost(run, rows, state.context))


def _follow(rows: Rows, point: Point, heading: Heading, evidence: Evidence) -> Heading:
    """Head along the evidence's Newton step, or, when that is spent, its negative curvature."""
    xp = rows.xp
    # Slight negative curvature is often just a curved valley of minima, so it comes second.
    limit = HALF_PRECISION(xp) + thresholds.SHARP(xp) * xp.real_numbers(evidence.concave)
    scale = rows.scales.offset_factor(point.x) * rows.scales.for_steps(point.x)
    short = xp.largest(evidence.step / scale) <= limit
    spent = short | (evidence.gain <= thresholds.SIGNIFICANT * evidence.noise)
    escaping = (evidence.escape_gain > 0) & spent
    direction = xp.choose(escaping, evidence.escape, evidence.step)
    heading = heading._replace(direction=direction, length=xp.full((rows.k,), 1.0), slope=None)
    heading = heading.aimed(rows, point)
    # At a saddle the slope is zero, and the search would have nothing to measure against.
    return heading._replace(
        slope=xp.where(escaping, heading.slope - evidence.escape_gain, heading.slope)
    )
