"""The option `intervals`, for problems that are independent."""

import math
from functools import partial
from itertools import product
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, to_host
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._problem.terms.density import LogDensity
from ..._solve.active import with_lagrangian_slopes
from ..._solve.answers import Answers
from ..._solve.solver import OUTSIDE_DOMAIN, Solver, Step, Trials
from ..._solve.widening import Widening
from ..quiet import quietly
from . import quantiles
from .covariance import hessians_of
from .profiles import Minima, Profiles, Solve

_CORRECTIONS = 3  # moves to a lower minimum, after which a fit is taken to have no lowest
# A likelihood has levelled off at an edge if moving a parameter by this share changes it by less
# than this. On the way to a pole the change is about the share itself, and at a wall far more.
_MOVE, _LEVELLED = 0.1, 0.01


def thresholds(xp: Backend, level: float, cost: Array, fits: Answers | None) -> tuple[Array, Array]:
    """Return the rise of the cost at an end, and its distance in standard errors.

    Both have a column for each parameter, or one for all. `fits` are given if the noise is
    estimated from the cost.
    """
    if fits is None:
        width = xp.full((cost.shape[0], 1), quantiles.normal(level))
        return width * width / 2, width
    dof = xp.real_numbers(fits.dof)[:, None]
    freedom = np.rint(to_host(dof if fits.freedom is None else fits.freedom))
    counts, places = np.unique(freedom.ravel(), return_inverse=True)
    widths = np.array([quantiles.student(level, int(count)) for count in counts])
    width = xp.convert(widths[places].reshape(freedom.shape), xp.dtype)
    rise = xp.where(dof > 0, width * width * cost[:, None] / dof, math.inf)
    return rise if fits.widening is None else rise * fits.widening, width


def with_intervals(solver: Solver, answers: Answers, errors: Step | None) -> Answers:
    """Add each parameter's interval. A fit whose profile meets a lower minimum moves there.

    `errors` is the step that gives such a fit its covariance, unless its solve does.
    """
    solver = solver.quiet().with_options(solver.options.unlimited())
    wide = solver.in_double() if isinstance(solver, Widening) else solver
    brief = wide.aside().reporting(is_brief=True, keep_fun=False, keep_jac=False)
    xp, size, n = wide.xp, solver.batch.size, solver.batch.n
    solve: Solve
    solve, box = (
        partial(brief.solve, tolerated=OUTSIDE_DOMAIN),
        wide.batch.limits(xp.arange(0, size)),
    )
    solve = partial(_within, brief, solve) if solver.term.constraints else solve
    has_ends = _has_least_cost(solver, answers)
    ends, pending, level = (
        xp.full((size, n, 2), math.nan),
        has_ends,
        solver.options.intervals,
    )
    assert level is not None
    with quietly():
        for count in range(_CORRECTIONS + 1):
            if xp.none_marked(pending):
                break
            x, cost, cov = map(xp.real_numbers, (answers.x, answers.cost, answers.cov))
            if answers.x.dtype != xp.dtype:
                x, cost = _polished(xp, solve, pending, x, cost, box)
            if solver.term.constraints:  # an inequality holds a variable only on one side
                is_held = (xp.diagonal(cov) == 0) & (box[0] < box[1])
                cov = xp.where(xp.diagonal_matrix(xp.real_numbers(is_held)) > 0, math.inf, cov)
            rise, width = thresholds(xp, level, cost, None if solver.term.knows_noise else answers)
            profiles = Profiles(xp, solve, Minima(x, cost, cov, rise, width, *box))
            ends = xp.choose(
                pending, profiles.ends(xp.broadcast_to(pending[:, None], x.shape)), ends
            )
            pending = xp.isfinite(profiles.better[:, 0])
            if count < _CORRECTIONS and not xp.none_marked(pending):
                (index,) = xp.nonzero(pending)
                trials = Trials(index, xp.take(profiles.better, index, axis=0))
                moved = solver.solve(trials)
                moved = moved if errors is None else errors(solver.taken(trials), moved)
                answers = answers.put(xp, index, moved, index >= 0)
                has_ends = _has_least_cost(solver, answers)
                pending = pending & has_ends
    answers = answers.stalled(xp, pending)
    ends = xp.where((has_ends & ~pending)[:, None, None], ends, math.nan)
    return answers._replace(intervals=xp.astype(ends, answers.x.dtype))


def _within(solver: Solver, solve: Solve, trials: Trials, **how: Any) -> Answers:
    return with_lagrangian_slopes(solver, trials, solve(trials, **how))


def _has_least_cost(solver: Solver, answers: Answers) -> Array:
    """Mark the successes, and the likelihoods that have levelled off at the edge of their range."""
    xp = solver.xp
    at_edge = answers.has(Status.UNBOUNDED) & xp.any(xp.isinf(answers.stderr), axis=-1)
    if not isinstance(solver.term, LogDensity) or xp.none_marked(at_edge):
        return answers.success
    function = hessians_of(solver)

    def is_level(rows: Rows, x: Array, is_vague: Array) -> Array:
        level = xp.flags(rows.k, True)
        value = function.values(rows, x, level)
        for j, share in product(range(x.shape[1]), (-_MOVE, _MOVE)):
            there = xp.where(is_vague & (xp.arange(0, x.shape[1]) == j), x + share * x, x)
            level = level & (xp.abs(function.values(rows, there, level) - value) < _LEVELLED)
        return level

    rows = Rows(function.batch, xp.arange(0, solver.batch.size))
    inputs = rows, answers.x, xp.isinf(answers.stderr)
    return xp.on_rows(at_edge, is_level, inputs, xp.own(answers.success), only=True)


def _polished(
    xp: Backend, solve: Solve, marked: Array, x: Array, cost: Array, box: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Solve the marked fits again in the profiles' precision, which is finer than their own."""
    (index,) = xp.nonzero(marked)
    start, limits = xp.take_rows((x, box), index)
    exact = solve(Trials.within(xp, index, start, limits), is_near=True)
    return xp.put_rows(x, index, exact.x), xp.put_rows(cost, index, exact.cost)
