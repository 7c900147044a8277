"""The first state of a problem."""

import math

from .._batch.budget import Budget
from .._batch.rows import Rows
from .._certify.certifier import LastExamination
from .._objectives.objective import derivatives_in
from .landing import first_approach
from .rounds import completed
from .state import Reviewed, Run, State
from .status import Status
from .stopping import OPEN, marked, meets_gtol, paused, round_cost
from .tolerances import Progress


def start(run: Run, rows: Rows) -> State:
    """Return the state of new problems, after their first evaluation."""
    xp, objective, x = rows.xp, run.objective, rows.scales.start
    zero, everyone = xp.counters(rows.k), xp.flags(rows.k, True)
    budget, context = Budget.of(xp, rows.k, run.maxfev), objective.first_context(rows, x)
    if run.tolerances is not None:
        context = run.tolerances.with_step(xp, context)
    affordable = budget.allowed(everyone, objective.cost(rows, context))
    point, cost, context = run.stages.begin(objective, rows, x, context, affordable)
    finite = xp.isfinite(point.value) & xp.isfinite(xp.largest(point.gradient) + xp.largest(x))
    status = marked(
        rows,
        zero + OPEN,
        (~affordable, Status.MAXFEV),
        (~finite, Status.NONFINITE),
        (run.stages.is_outside(rows, point), Status.INFEASIBLE),
    )
    known = affordable & xp.isfinite(point.value)  # elsewhere no differences were taken
    point = point._replace(gradient=xp.where(known[:, None], point.gradient, math.nan))
    point, budget = completed(
        run,
        rows,
        point,
        context,
        status == OPEN,
        budget.charged(xp, everyone, cost, derivatives_in(objective, xp, cost)),
    )
    memory, heading = run.method._start(rows, point)
    infinite = xp.full((rows.k,), math.inf)
    last = LastExamination(
        first_value=run.stages.first_value(rows, point),
        value=infinite,
        gain=infinite,
        smallest=rows.scales.smallest,
        sure_at=zero - 1,
        violation=point.constraints and infinite,
    )
    state = State(
        index=rows.index,
        point=point,
        context=context,
        memory=memory,
        search_memory=run.search._start(xp, rows.k),
        heading=heading.aimed(rows, point),
        target=x,
        trials=zero,
        nit=zero,
        budget=budget,
        noise=xp.zeros((rows.k,)),
        idle=zero,
        trend=run.certifier.first_trend(rows, point),
        progress=run.tolerances and Progress(last.first_value, ~everyone, ~everyone),
        approach=first_approach(run, rows, point, context),
        running=status == OPEN,
        seems_done=~everyone,
        reviewed=Reviewed(status=status, refined=~everyone, last=last),
    )
    early = meets_gtol(run, rows, state) | run.certifier.needs_early_review(rows, point)
    early = early | run.differencing.is_too_coarse(rows, point)
    return paused(run, rows, state, early, round_cost(run, rows, context))
