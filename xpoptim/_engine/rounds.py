"""Starting problems, and the round: one evaluation for every running problem.

The line search is not a loop of its own. In one round some problems backtrack while others accept
their trial, update their method and turn. Nothing here branches on the values in an array.
"""

import math
from dataclasses import fields, is_dataclass
from functools import partial
from numbers import Real
from typing import Any

from .._arrays import Array, Backend
from .._objective.batch import Rows
from .._objective.objective import Point
from ..methods._base import Heading, Step
from ..searches._base import Trial
from . import stopping
from .state import Ledger, Run, State
from .status import Status

_ROUNDS_PER_PROBLEM = 30  # a guess, which only decides when compiling a round will pay


def admit(run: Run, rows: Rows) -> State:
    """The state of new problems, after their first evaluation."""
    xp, objective, k = rows.xp, run.objective, rows.k
    x = rows.start()
    context = objective.first_context(rows, x)
    nit, everyone = xp.counters(k), xp.flags(k, True)
    affordable = everyone
    if run.maxfev is not None:
        affordable = nit + objective.cost(rows, context) <= run.maxfev
    point, cost, context = objective.begin(rows, x, context, affordable)
    nfev = nit + cost
    finite = xp.isfinite(point.value) & xp.isfinite(xp.largest(point.gradient) + xp.largest(x))
    status = xp.counters(k, Status.UNFINISHED.value)
    status = stopping.marked(rows, status, ~affordable, Status.MAXFEV)
    status = stopping.marked(rows, status, ~finite, Status.NONFINITE)
    status = stopping.marked(rows, status, objective.is_outside(rows, point), Status.INFEASIBLE)
    alive = status == Status.UNFINISHED.value
    if run.maxfev is not None:
        point = point._replace(gradient=xp.where(affordable[:, None], point.gradient, math.nan))
    if run.method._needs_hessian:
        able = alive
        if run.maxfev is not None:
            able = alive & (nfev + objective.hessian_cost(rows, context) <= run.maxfev)
        point, nfev = with_hessian(run, rows, point, context, able, nfev)
    memory, heading = run.method._start(rows, point)
    infinite = xp.full((k,), math.inf)
    state = State(
        index=rows.index,
        point=point,
        context=context,
        memory=memory,
        bracket=run.search._start(xp, k),
        heading=aimed(rows, point, heading),
        target=x,
        trials=nit,
        nit=nit,
        nfev=nfev,
        noise=xp.zeros((k,)),
        idle=nit,
        running=alive,
        flagged=~everyone,
        ledger=Ledger(status, ~everyone, point.value, infinite, infinite),
    )
    finished = ~everyone if run.gtol is None else stopping.meets_gtol(run, rows, point, heading)
    return park(run, rows, state, finished, stopping.last_affordable(run, rows, context))


class Rounds:
    """Takes rounds for fixed rows."""

    def __init__(self, run: Run, rows: Rows, context: Any) -> None:
        self._run, self._rows = run, rows
        affordable = stopping.last_affordable(run, rows, context)
        self._fixed = rows.frame(with_sizes=run.gtol is None), affordable
        batch = rows.batch

        def conclude(xp: Backend, state: State, trial: Point, fixed: Any) -> tuple[State, Array]:
            return _conclude(run, rows.reframed(xp, fixed[0]), state, trial, fixed[1])

        self._conclude: Any = partial(conclude, rows.xp)
        # Whatever calls the user's code or reads their data between trials cannot be compiled.
        if run.method._is_arithmetic() and batch.subspace is None:
            limits = (run.gtol, run.xtol, run.maxiter, stopping.patience(run))
            key = (_settings(run.method), _settings(run.search), limits)
            self._conclude = rows.xp.fuse(conclude, key, _ROUNDS_PER_PROBLEM * batch.size)

    def take(self, state: State) -> tuple[State, Array]:
        """The next state, and the mask of the problems that took a step."""
        run, rows, xp, old = self._run, self._rows, self._rows.xp, state.point
        ceiling = old.value + _noise(xp, state) if run.search._needs_no_slope else None
        running, context = state.running, state.context
        trial, cost = run.objective.evaluate(rows, state.target, context, running, ceiling)
        lean = state._replace(
            index=None,
            point=old._replace(bulk=None),
            context=context if run.method._needs_hessian else None,
            nfev=state.nfev + xp.integers(running) * cost,
            ledger=None,  # type: ignore[arg-type]
        )
        new, taken = self._conclude(lean, trial._replace(bulk=None), self._fixed)
        point = new.point
        if old.bulk is not None:
            point = point._replace(bulk=xp.choose(taken, trial.bulk, old.bulk))
        return new._replace(
            index=state.index, point=point, context=context, ledger=state.ledger
        ), taken


def _settings(settings: Any) -> Any:
    """What a method's or a search's arithmetic depends on. Arrays reach it through its memory."""
    if is_dataclass(settings):
        return type(settings), *(_settings(getattr(settings, f.name)) for f in fields(settings))
    if isinstance(settings, tuple):
        return tuple(_settings(item) for item in settings)
    return settings if isinstance(settings, str | Real | None) else "data"


def _noise(xp: Backend, state: State) -> Array:
    return 8 * xp.eps * xp.abs(state.point.value) + state.noise


def _conclude(
    run: Run, rows: Rows, state: State, trial: Point, affordable: Array | None
) -> tuple[State, Array]:
    """All of a round after its evaluation: judge the trial, commit, turn, and test."""
    xp, method, old, heading = rows.xp, run.method, state.point, state.heading
    x, noise, nfev = trial.x, _noise(xp, state), state.nfev
    along, expected, bent = heading.direction, heading.length * heading.slope, None
    slope = xp.dot(trial.gradient, along)
    if rows.box is not None:  # the line follows the bounds that it meets
        stopped = rows.blocked(x, along) & (along != 0)
        along, bent = xp.where(stopped, 0.0, along), xp.any(stopped, axis=-1)
        expected = xp.where(bent, xp.minimum(xp.dot(old.gradient, x - old.x), 0.0), expected)
        # The slope on arrival shows an overshoot, which the slope onward would hide.
        arriving = xp.dot(trial.gradient, x - old.x) / heading.length
        slope = xp.where(bent & (arriving > 0), arriving, xp.dot(trial.gradient, along))
    change = trial.value - old.value
    line = Trial(
        heading.length,
        state.trials,
        old.value,
        heading.slope,
        change,
        slope,
        expected,
        noise,
        heading.demands,
        bent,
        method._vetoes(rows, state.memory, old, trial, along),
    )
    bracket, accept, length = run.search._judge(xp, state.bracket, line, state.running)
    taken = accept & state.running
    pick = xp.chooser(taken)
    new = pick(trial, old._replace(hessian=None))
    if method._needs_hessian:
        new = new._replace(hessian=old.hessian)
        new, nfev = with_hessian(run, rows, new, state.context, taken, nfev)

    memory, next_heading = state.memory, heading._replace(length=length)
    if method._sees_every_trial or not xp.surely_none(taken):
        s, y = new.x - old.x, new.gradient - old.gradient
        learnt, turned = method._advance(rows, memory, Step(old, new, trial, s, y, heading, taken))
        memory = learnt if method._masks_itself else pick(learnt, memory)
        turned = aimed(rows, new, turned)
        if method._steers_retries:
            next_heading = xp.choose(taken | (length > 0), turned, next_heading)
        else:
            next_heading = pick(turned, next_heading)

    # A long search that ends as steep as it began may be running away, and soon would overflow.
    plunging = taken & (state.trials >= 20) & (slope <= 0.9 * heading.slope)
    steps = xp.integers(taken)
    idle = state.idle + xp.integers(taken & (change + noise >= 0))
    state = State(
        state.index,
        new,
        state.context,
        memory,
        bracket,
        next_heading,
        x,
        (state.trials + 1) * (1 - steps),
        state.nit + steps,
        nfev,
        state.noise,
        idle,
        state.running,
        state.flagged,
        state.ledger,
    )
    finished = stopping.seems_finished(run, rows, new, next_heading, taken)
    finished = finished | plunging | (idle >= stopping.patience(run))
    return park(run, rows, state, finished, affordable), taken


def aimed(rows: Rows, point: Point, heading: Heading) -> Heading:
    """The heading with its direction made feasible and its starting slope filled in."""
    xp, direction = rows.xp, rows.confined(heading.direction)
    if rows.box is not None:
        direction = xp.where(rows.blocked(point.x, direction), 0.0, direction)
    slope = xp.dot(point.gradient, direction) if heading.slope is None else heading.slope
    return Heading(direction, heading.length, heading.demands, slope, heading.saddle)


def park(run: Run, rows: Rows, state: State, finished: Array, affordable: Array | None) -> State:
    """Stop the problems that seem finished, have no way downhill, or have reached a limit."""
    xp, heading = rows.xp, state.heading
    expected = heading.length * heading.slope
    going = (expected < 0) & (expected > -math.inf) & (heading.length > 0) & ~finished
    running = state.running & going
    flagged = state.flagged | (state.running & ~going)
    running = running & stopping.within_limits(run, state.nit, state.nfev, affordable)
    # A parked problem is passed again at its own point.
    x = state.point.x
    target = xp.choose(running, rows.inside(x + heading.length[:, None] * heading.direction), x)
    return state._replace(target=target, running=running, flagged=flagged)


def with_hessian(
    run: Run, rows: Rows, point: Point, context: Any, wanted: Array, nfev: Array
) -> tuple[Point, Array]:
    """The point with second derivatives in the wanted rows, and the new count of evaluations."""
    xp, n = rows.xp, rows.batch.n
    stale = xp.zeros((rows.k, n, n)) if point.hessian is None else point.hessian
    inputs = (point._replace(hessian=None), context, wanted)
    hessian = rows.where(wanted, run.objective.hessian, inputs, stale)
    cost = xp.integers(wanted) * run.objective.hessian_cost(rows, context)
    return point._replace(hessian=hessian), nfev + cost
