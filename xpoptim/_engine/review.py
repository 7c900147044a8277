"""The review of parked problems: each gets its status, or is sent back to the rounds.

Everything rare happens here, to many problems at a time, which keeps the round short.
"""

import math

from .._arrays import Array
from .._objective.batch import Rows
from .._objective.budget import Budget
from .._objective.evidence import examine
from .._objective.objective import Evidence, Point
from ..methods._base import Heading
from . import rounds, stopping
from .state import Run, State
from .status import Status
from .stopping import marked

_OPEN = Status.UNFINISHED.value


def review(run: Run, rows: Rows, state: State) -> State:
    """The state with each status decided, or still UNFINISHED and ready for another round."""
    xp, objective = rows.xp, run.objective
    budget = Budget(xp, state.nfev, run.maxfev)
    undecided = state.ledger.status == _OPEN
    flagged = undecided & state.flagged
    serious = flagged
    if objective.staged:
        serious = flagged & objective.needs_proof(rows, state.point, state.context)
    state, doubtful = _refine(run, rows, state, serious, budget)

    status = state.ledger.status
    if run.gtol is not None:
        met = serious & stopping.meets_gtol(run, rows, state.point, state.heading)
        status, doubtful = marked(rows, status, met, Status.CONVERGED), doubtful & ~met
    evidence = None
    # Under the default test nearly every review has work to do, and asking would make a host wait.
    expected = run.gtol is None and not (objective.differenced or objective.staged)
    if not xp.surely_none(doubtful) and (expected or bool(xp.any(doubtful))):
        evidence, verdict = _examine(run, rows, state, doubtful, budget)
        status = xp.where(doubtful, verdict, status)
        noted = (2 * evidence.noise, state.point.value, evidence.gain)
        noise, value, gain = xp.choose(
            doubtful, noted, (state.noise, state.ledger.value, state.ledger.gain)
        )
        state = state._replace(noise=noise, ledger=state.ledger._replace(value=value, gain=gain))
    status = marked(rows, status, budget.exhausted, Status.MAXFEV)
    unsolved = undecided & (status != Status.CONVERGED.value)
    if not xp.surely_none(unsolved):
        away = unsolved & stopping.has_run_away(rows, state.point)
        status = marked(rows, status, away, Status.UNBOUNDED)
    guided = doubtful & (status == _OPEN)
    if objective.staged:
        ended = flagged & ~budget.exhausted & (~serious | (status != _OPEN))
        state, status = _next_stage(run, rows, state, status, ended, evidence, budget)

    status = marked(rows, status, (status == _OPEN) & (state.nit >= run.maxiter), Status.MAXITER)
    affordable = stopping.last_affordable(run, rows, state.context)
    allowed = stopping.within_limits(run, state.nit, budget.nfev, affordable)
    status = marked(rows, status, (status == _OPEN) & ~allowed, Status.MAXFEV)
    state = state._replace(nfev=budget.nfev, ledger=state.ledger._replace(status=status))
    return xp.on_rows(
        status == _OPEN,
        lambda *inputs: _resume(run, *inputs),
        (rows, state, evidence, guided),
        state,
    )


def settle(run: Run, rows: Rows, state: State, otherwise: Status) -> State:
    """Statuses as far as they can be told without calling the user's function."""
    status = state.ledger.status
    if run.gtol is not None and not (run.objective.staged or run.objective.differenced):
        met = state.flagged & stopping.meets_gtol(run, rows, state.point, state.heading)
        status = marked(rows, status, met & (status == _OPEN), Status.CONVERGED)
    status = marked(rows, status, status == _OPEN, otherwise)
    return state._replace(ledger=state.ledger._replace(status=status))


def _refine(
    run: Run, rows: Rows, state: State, wanted: Array, budget: Budget
) -> tuple[State, Array]:
    """Improve differenced gradients. Also returns the rows that are ready to be examined."""
    objective, ledger = run.objective, state.ledger
    if not objective.differenced:
        return state, wanted
    if run.gtol is not None and objective.trusts_forward:
        wanted = wanted & ~stopping.meets_gtol(run, rows, state.point, state.heading)
    point, context, noise = objective.refine(rows, state.point, state.context, wanted, budget)
    state = state._replace(
        point=point,
        context=context,
        noise=rows.xp.where(wanted, 2 * noise, state.noise),
        ledger=ledger._replace(refined=ledger.refined | wanted),
    )
    if objective.has_model:
        return state, wanted
    # Probes cost n gradients, so the method first gets its chance with the better gradient.
    return state, wanted & (ledger.refined | (state.nit >= run.maxiter))


def _examine(
    run: Run, rows: Rows, state: State, wanted: Array, budget: Budget
) -> tuple[Evidence, Array]:
    """The evidence, and the status that it supports."""
    xp, objective = rows.xp, run.objective
    noise = state.noise / 2 if objective.differenced else xp.zeros((rows.k,))

    def judged(evidence: Evidence) -> tuple[Evidence, Array]:
        return evidence, stopping.judge(run, rows, state.point, evidence, state.ledger)

    def probed(wanted: Array) -> tuple[Evidence, Array]:
        inputs = (objective, rows, state.point, state.context, noise, wanted, budget)
        again = state.ledger.value < math.inf
        return judged(examine(*inputs, thorough=again, with_matrix=run.method._takes_matrix))

    if not objective.has_model:
        return probed(wanted)
    evidence, blind = objective.own_evidence(rows, state.point, state.context, noise)
    found = judged(evidence)
    unconvinced = wanted & (blind | (found[1] == Status.STALLED.value))
    return (
        xp.choose(unconvinced, probed(unconvinced), found) if bool(xp.any(unconvinced)) else found
    )


def _next_stage(
    run: Run,
    rows: Rows,
    state: State,
    status: Array,
    ended: Array,
    evidence: Evidence | None,
    budget: Budget,
) -> tuple[State, Array]:
    """Move the problems whose subproblem has ended on to their next one."""
    xp, objective = rows.xp, run.objective
    unbounded = status == Status.UNBOUNDED.value
    stage = objective.next_stage(rows, state.point, state.context, unbounded)
    if evidence is not None:
        # A stiff last subproblem can be beyond the probes, when the original problem is solved.
        solved = (status == Status.STALLED.value) & stage.balanced & ~evidence.contradicted
        status = marked(rows, status, ended & solved, Status.ROUNDING)
    status = marked(rows, status, ended & stage.infeasible, Status.INFEASIBLE)
    again = ended & stage.again
    status = marked(rows, status, again, Status.UNFINISHED)
    cost = stopping.round_cost(run, rows, state.context)
    again = budget.spend(again & (state.nit < run.maxiter), cost)
    status = marked(rows, status, budget.exhausted, Status.MAXFEV)
    context = xp.choose(ended, stage.context, state.context)
    x = xp.choose(again, stage.x, state.point.x)

    def evaluate(part: Rows, x: Array, context: object, active: Array) -> Point:
        point = objective.evaluate(part, x, context, active)[0]
        if run.method._needs_hessian:
            point = point._replace(hessian=objective.hessian(part, point, context, active))
        return point

    point = rows.where(again, evaluate, (x, context, again), state.point)
    infinite = xp.full((rows.k,), math.inf)
    ledger = xp.choose(again, state.ledger._replace(value=infinite, gain=infinite), state.ledger)
    return state._replace(point=point, context=context, ledger=ledger), status


def _resume(run: Run, rows: Rows, state: State, evidence: Evidence | None, guided: Array) -> State:
    xp, point = rows.xp, state.point
    measured = None
    if evidence is not None and evidence.inverse_hessian is not None:
        measured = guided, evidence.inverse_hessian
    memory, heading = run.method._resume(rows, state.memory, point, measured)
    heading = rounds.aimed(rows, point, heading)
    if evidence is not None:
        heading = xp.choose(guided, _follow(rows, point, heading, evidence), heading)
    zero, everyone = xp.counters(rows.k), xp.flags(rows.k, True)
    state = state._replace(
        memory=memory, heading=heading, trials=zero, idle=zero, running=everyone, flagged=~everyone
    )
    return rounds.park(
        run, rows, state, ~everyone, stopping.last_affordable(run, rows, state.context)
    )


def _follow(rows: Rows, point: Point, heading: Heading, evidence: Evidence) -> Heading:
    """Head along the evidence's Newton step, or, when that is spent, its negative curvature."""
    xp = rows.xp
    # Slight negative curvature is often just a curved valley of minima, so it comes second.
    limit = xp.eps**0.5 + xp.eps**0.25 * xp.real_numbers(evidence.concave)
    extent = rows.overall_zoom(point.x) * rows.extent(point.x)
    short = xp.largest(evidence.step / extent) <= limit
    escaping = (evidence.escape_gain > 0) & (short | (evidence.gain <= 10 * evidence.noise))
    direction = xp.choose(escaping, evidence.escape, evidence.step)
    heading = heading._replace(direction=direction, length=xp.full((rows.k,), 1.0), slope=None)
    heading = rounds.aimed(rows, point, heading)
    # At a saddle the slope is zero, and the search would have nothing to measure against.
    slope = xp.where(escaping, heading.slope - evidence.escape_gain, heading.slope)
    return heading._replace(slope=slope)
