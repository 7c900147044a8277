"""The round: one evaluation for every running problem.

The search is not a loop of its own. In one round some problems retry while others accept their
trial, update their method and turn. Nothing here branches on the values in an array.
"""

import math
from typing import Any

from .._arrays import Array, Backend, EpsPower
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._certify import thresholds
from .._objectives.objective import Point, derivatives_in
from ..methods._base import Step
from ..methods._dense import DenseMethod
from ..methods._nelder_mead import NelderMead
from ..searches._base import Trial
from . import by_values, landing
from .state import Run, State
from .stopping import paused, seems_finished, with_progress

# The rounding of a value, which is usually a sum of several terms.
_ROUNDING = EpsPower(1, 8)
# A search this long that ends nearly as steep as it began may be running away, and soon would
# overflow. Empirical: a shorter one would send more ordinary problems to a review.
_LONG_SEARCH, _AS_STEEP = 20, 0.9


def evaluate_trial(run: Run, rows: Rows, state: State) -> tuple[State, Point]:
    """Run the first half of a round: evaluate the trial point, and charge the state for it."""
    ceiling = run.search._ceiling(state.point.value, lambda: _noise(rows.xp, state))
    if _spares_differences(run):
        ceiling = _ceiling_for_differences(rows.xp, state)
    trial, cost = run.objective.evaluate(rows, state.target, state.context, state.running, ceiling)
    budget = state.budget.charged(
        rows.xp, state.running, cost, derivatives_in(run.objective, rows.xp, cost)
    )
    return state._replace(budget=budget), trial


def conclude(run: Run, rows: Rows, state: State, trial: Point, cost: Array) -> tuple[State, Array]:
    """Run the second half: judge the trial, commit, turn and test. Also mark the steps taken."""
    if isinstance(run.method, NelderMead):
        return by_values.conclude(run, rows, state, trial)
    xp, old = rows.xp, state.point
    line = _on_line(run, rows, state, trial)
    verdict = run.search._judge(xp, state.search_memory, line, state.running)
    verdict = landing.judged(xp, state, line, verdict)
    taken = verdict.accept & state.running
    pick = xp.chooser(taken)
    new = pick(trial, old._replace(hessian=None))._replace(hessian=old.hessian)
    new, budget = completed(run, rows, new, state.context, taken, state.budget)
    step = Step(
        old=old,
        new=new,
        trial=trial,
        s=new.x - old.x,
        y=new.gradient - old.gradient,
        heading=state.heading,
        taken=taken,
        verdict=verdict,
        pick=pick,
    )
    memory, heading = run.method._respond(rows, state.memory, step)

    plunging = taken & (state.trials >= _LONG_SEARCH) & (line.slope <= _AS_STEEP * line.slope0)
    steps = xp.integers(taken)
    idle = _idle(run, rows, state, line, taken)
    state = state._replace(
        point=new,
        memory=memory,
        search_memory=verdict.memory,
        heading=heading,
        trials=(state.trials + 1) * (1 - steps),
        nit=state.nit + steps,
        budget=budget,
        idle=idle,
        trend=run.certifier.follow(rows, state.trend, new, state.nit + steps, taken),
    )
    state = with_progress(run, rows, state, line.change, taken)
    finished = seems_finished(run, rows, state, taken)
    state, arrived = landing.after_trial(run, rows, state, taken)
    finished = finished | arrived | plunging | (idle >= run.certifier.patience)
    if state.trend is not None:
        finished = finished | state.trend.run_away | (state.trend.settled & taken)
    return paused(run, rows, state, finished, cost), taken


def _idle(run: Run, rows: Rows, state: State, line: Trial, taken: Array) -> Array:
    """Return the count of steps that have gained nothing, at which a problem loses patience."""
    xp, idle = rows.xp, taken & (line.change + line.noise >= 0)
    if isinstance(run.method, DenseMethod) or state.point.factor is not None:
        return state.idle + xp.integers(idle)  # with a whole matrix, steps soon become short
    # A trial that should change nothing, and yet does, shows noise that has not been measured.
    size, clear = xp.abs(line.change), thresholds.CLEAR * line.noise
    jitters = (
        state.running & (size > line.noise) & (size < clear) & (line.expected + line.noise >= 0)
    )
    ahead = run.certifier.patience - run.certifier.patience_after_gains(rows.batch.n)
    gained = taken & (line.change + clear < 0)
    return xp.maximum(state.idle + xp.integers(idle | jitters), ahead * xp.integers(gained))


def completed(
    run: Run, rows: Rows, point: Point, context: Any, wanted: Array, budget: Budget
) -> tuple[Point, Budget]:
    """Add to the point whatever else the method needs, in the wanted rows that can pay."""
    cost = run.method._completion_cost(run.objective, rows, context)
    if cost is None:
        return point, budget
    wanted = budget.allowed(wanted, cost)
    point = run.method._completed(run.objective, rows, point, context, wanted)
    return point, budget.charged(rows.xp, wanted, cost, cost // run.objective.cost(rows, context))


def _noise(xp: Backend, state: State) -> Array:
    return _ROUNDING(xp) * xp.abs(state.point.value) + state.noise


def _spares_differences(run: Run) -> bool:
    return run.objective.differenced and run.search._retreats_by_values


def _ceiling_for_differences(xp: Backend, state: State) -> Array:
    """Return the value above which a trial will be rejected, and so is not worth differencing."""
    point, heading = state.point, state.heading
    ceiling = point.value + thresholds.SIGNIFICANT * _noise(xp, state)
    if point.constraints is None:
        return ceiling
    # A merit function lets the value rise by what the step removes of the violations.
    excused = xp.maximum(xp.dot(point.gradient, heading.direction) - heading.slope, 0.0)
    return xp.where(point.constraints.is_met(xp), ceiling + excused, math.inf)


def _on_line(run: Run, rows: Rows, state: State, trial: Point) -> Trial:
    """Return the trial as the search sees it."""
    xp, old, heading, x = rows.xp, state.point, state.heading, trial.x
    along, expected, bent = heading.direction, heading.length * heading.slope, None
    if rows.region.box is None:
        slope = xp.dot(trial.gradient, along)
    else:  # the line follows the bounds that it meets
        stopped = rows.region.blocked(x, along) & (along != 0)
        along, bent = xp.where(stopped, 0.0, along), xp.any(stopped, axis=-1)
        expected = xp.where(bent, xp.minimum(xp.dot(old.gradient, x - old.x), 0.0), expected)
        # The slope on arrival shows an overshoot, which the slope onward would hide.
        arriving = xp.dot(trial.gradient, x - old.x) / heading.length
        slope = xp.where(bent & (arriving > 0), arriving, xp.dot(trial.gradient, along))
    if _spares_differences(run):
        spared = (trial.value > _ceiling_for_differences(xp, state)) & (
            xp.largest(trial.gradient) == 0
        )
        slope = xp.where(spared, math.nan, slope)
    line = Trial(
        length=heading.length,
        count=state.trials,
        value0=old.value,
        slope0=heading.slope,
        change=trial.value - old.value,
        slope=slope,
        expected=expected,
        noise=_noise(xp, state),
        demands=heading.demands,
        bent=bent,
        damping=heading.damping,
        ends=(old, trial),
    )
    return run.method._weighed(rows, state.memory, line, along)
