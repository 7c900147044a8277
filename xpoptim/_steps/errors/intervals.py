"""The option `intervals`, for problems that are independent."""

import math
from functools import partial

import numpy as np

from ..._arrays import Array, Backend, to_host
from ..._solve.answers import Answers
from ..._solve.solver import Solver, Step, Trials
from ..._solve.widening import Widening
from ..quiet import quietly
from . import quantiles
from .profiles import Minima, Profiles, Solve

_CORRECTIONS = 3  # moves to a lower minimum, after which a fit is taken to have no lowest
# A profile goes where the fit never did. A function that raises these there is outside its domain.
OUTSIDE_DOMAIN = (ArithmeticError, ValueError)


def thresholds(xp: Backend, level: float, cost: Array, dof: Array | None) -> tuple[Array, Array]:
    """Return the rise of the cost at an end, and its distance in standard errors.

    `dof` is given if the noise is estimated from the cost.
    """
    if dof is None:
        width = xp.full(cost.shape, quantiles.normal(level))
        return width * width / 2, width
    counts, places = np.unique(to_host(dof), return_inverse=True)
    width = xp.convert(
        np.array([quantiles.student(level, int(count)) for count in counts])[places], xp.dtype
    )
    return xp.where(dof > 0, width * width * cost / xp.real_numbers(dof), math.inf), width


def with_intervals(solver: Solver, answers: Answers, errors: Step | None) -> Answers:
    """Add each parameter's interval. A fit whose profile meets a lower minimum moves there.

    `errors` is the step that gives such a fit its covariance, unless its solve does.
    """
    solver = solver.quiet().with_options(solver.options.unlimited())
    wide = solver.in_double() if isinstance(solver, Widening) else solver
    brief = wide.aside().reporting(is_brief=True, keep_fun=False, keep_jac=False)
    xp, size, n = wide.xp, solver.batch.size, solver.batch.n
    solve, box = (
        partial(brief.solve, tolerated=OUTSIDE_DOMAIN),
        wide.batch.limits(xp.arange(0, size)),
    )
    ends, pending, level = (
        xp.full((size, n, 2), math.nan),
        answers.success,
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
            rise, width = thresholds(
                xp, level, cost, None if solver.term.knows_noise else answers.dof
            )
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
                pending = pending & answers.success
    answers = answers.stalled(xp, pending)
    ends = xp.where(answers.success[:, None, None], ends, math.nan)
    return answers._replace(intervals=xp.astype(ends, answers.x.dtype))


def _polished(
    xp: Backend, solve: Solve, marked: Array, x: Array, cost: Array, box: tuple[Array, Array]
) -> tuple[Array, Array]:
    """Solve the marked fits again in the profiles' precision, which is finer than their own."""
    (index,) = xp.nonzero(marked)
    start, limits = xp.take_rows((x, box), index)
    exact = solve(Trials.within(xp, index, start, limits), is_near=True)
    return xp.put_rows(x, index, exact.x), xp.put_rows(cost, index, exact.cost)
