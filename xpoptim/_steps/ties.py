"""The values of tied parameters, and their errors, which are propagated from those they follow."""

import math
from dataclasses import replace

from .._arrays import Array, Backend
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .._calls.independence import NotVectorizedError
from .._engine.status import Status
from .._solve.active import propagated
from .._solve.answers import Answers
from .._solve.solver import Solver

_ENTRIES = 2**20  # of the ties' Jacobians, at one time
_SAMPLES = 32  # each way, which place a tie's turning point to a thousandth of its range
_POLE = 0.25  # of the range: a smooth peak falls by far less than this in one sample


def with_ties(solver: Solver, answers: Answers) -> Answers:
    """Fill in the tied parameters. One that ends outside its own bounds is INFEASIBLE."""
    if not solver.problem.parameters.layout.ties:
        return answers
    solver = solver if answers.x.dtype == solver.xp.dtype else solver.in_double()
    xp, function = solver.xp, solver.posed.ties()
    evaluator = solver.evaluator(function) if solver.compiled or solver.options.jit else None
    (index,) = xp.nonzero(xp.all(xp.isfinite(answers.x), axis=-1))
    step = max(1, _ENTRIES // solver.batch.n**2)
    batch = replace(function.batch, call_rows=step)
    if evaluator is not None:
        function = evaluator.alone() if answers.cov is None else function.replaced(evaluator)
    for first in range(0, index.shape[0], step):
        part = index[first : min(first + step, index.shape[0])]
        untied = answers.only("x", "cov", "root", "intervals", "active_mask").take(xp, part)
        try:
            tied = _tied(solver, function, Rows(batch, part), untied)
        except NotVectorizedError:
            batch = replace(batch, row_by_row=True)
            tied = _tied(solver, function, Rows(batch, part), untied)
        answers = answers.put(xp, part, tied)
    return answers


def _tied(solver: Solver, function: Differentiable, rows: Rows, answers: Answers) -> Answers:
    """Work out the ties for some rows."""
    xp, is_tied = rows.xp, rows.xp.convert(solver.problem.parameters.layout.tied)
    if answers.cov is None:
        x = function.values(rows, answers.x)
    else:
        steps, everyone = function.first_steps(rows), xp.flags(rows.k, True)
        x, slopes, _ = function.evaluate(rows, answers.x, steps, lambda _: everyone, None)
        slopes = xp.where(is_tied[:, None], slopes.mT, xp.eye(x.shape[1]))
        cov, root = propagated(xp, slopes, answers.cov, answers.root)
        if answers.intervals is not None:
            ends = _ends(function, rows, answers, slopes, is_tied)
            answers = answers._replace(intervals=ends)
        answers = answers._replace(cov=cov, root=root, stderr=xp.sqrt(xp.diagonal(cov)))
    low, high = solver.posed.unpinned.limits(rows.index)
    is_outside = xp.any(is_tied & ~((low <= x) & (x <= high)), axis=-1)
    answers = answers.with_status(xp, is_outside & answers.success, Status.INFEASIBLE)
    active = None if answers.active_mask is None else answers.active_mask * xp.integers(~is_tied)
    return answers._replace(x=x, active_mask=active)


def _ends(
    function: Differentiable, rows: Rows, answers: Answers, slopes: Array, is_tied: Array
) -> Array:
    """Return the intervals, with each tie's taken where its arguments go as it does.

    For a tie to move by its error, each argument moves by a share of its own: their correlation.
    The tie's range along that share of the way to their ends is exact if it has one argument.
    """
    xp, x, intervals = rows.xp, answers.x, answers.intervals
    cov = xp.where(xp.isinf(answers.cov), xp.eye(x.shape[1]), answers.cov)
    slopes = xp.where((xp.diagonal(cov) == 0)[:, None, :], 0.0, slopes)
    for place in map(int, xp.nonzero(is_tied)[0]):
        gradient = slopes[:, place, :]
        pull = xp.matvec(cov, gradient)
        shares = xp.ratio(pull, xp.sqrt(xp.diagonal(cov) * xp.dot(gradient, pull)[:, None]))
        shares, moves = xp.where(gradient == 0, 0.0, shares), []
        for sign in (-1.0, 1.0):
            end = xp.where(sign * shares > 0, intervals[..., 1], intervals[..., 0])
            moves.append(xp.where(shares == 0, 0.0, xp.abs(shares) * (end - x)))
        path = (
            x + abs(i) / _SAMPLES * moves[i > 0] if i else x for i in range(-_SAMPLES, _SAMPLES + 1)
        )
        values = xp.stack([function.values(rows, there)[:, place] for there in path], axis=1)
        ends = xp.stack([-_highest(xp, -values), _highest(xp, values)], axis=1)
        ends = xp.where(answers.success[:, None], ends, math.nan)
        intervals = xp.where(
            (xp.arange(0, x.shape[1]) == place)[:, None], ends[:, None, :], intervals
        )
    return intervals


def _highest(xp: Backend, values: Array) -> Array:
    """Return the most of each row of samples, or infinity if that is a pole between its ends."""
    top, inner = xp.max(values, axis=1), values[:, 1:-1]
    fall = inner - xp.minimum(values[:, :-2], values[:, 2:])
    is_pole = (inner == top[:, None]) & (fall > _POLE * (top - xp.min(values, axis=1))[:, None])
    is_inside = top > xp.maximum(values[:, 0], values[:, -1])
    return xp.where(is_inside & xp.any(is_pole, axis=1), math.inf, top)
