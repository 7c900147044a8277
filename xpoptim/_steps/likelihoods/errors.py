"""The errors of a likelihood's answers, and the verdicts that those errors show to be due."""

import math

from ..._arrays import Array, Backend, one_pass
from ..._batch.rows import Rows
from ..._certify.thresholds import SHARE_OF_ERROR
from ..._engine.status import Status
from ..._objectives.fitting.fit import criteria
from ..._problem.curve_data import scan
from ..._solve.answers import Answers, Standing
from ..._solve.solver import Solver, Trials
from ..errors.covariance import hessians_of, renewed, with_covariance
from ..errors.hessians import Differenced
from ..quiet import quietly
from ..rough.simplex import with_values
from .edges import along_a_ridge, at_an_edge

_THERE = 1e-3  # of a standard error: as near its maximum as a fit that converges comes
# A variable's accuracy refers to eps^(1/4) of its start at the least, which is about this share.
_SHRUNK = 1e-4
_TIE = 1e-6  # of a log-likelihood, which changes by that much over `_THERE`
_TRIED = (1.0, 1 / 8, 1 / 64)  # of Newton's step; the last would still gain far more than a tie


def with_errors(solver: Solver, answers: Answers) -> Answers:
    """Add the errors and the criteria, and end the fits that have run to an edge as UNBOUNDED."""
    xp, aside, is_ours = solver.xp, solver.quiet().aside(), not solver.options.has_own_stop
    with quietly():
        answers = _on_their_own_scale(aside, answers) if is_ours else answers
        answers = with_covariance(solver, answers, hessians := hessians_of(solver))
        edges = at_an_edge(hessians, answers)
        (index,) = xp.nonzero(xp.isfinite(edges.better[:, 0]))
        if index.shape[0] and is_ours:
            answers = with_those_no_worse(aside, answers, _from(aside, edges.better, index))
            answers = renewed(hessians, answers, index)
            edges = at_an_edge(hessians, answers)
        answers = _held_at_edges(aside, hessians, answers, edges.marks, edges.x)
        if is_ours and (marks := along_a_ridge(aside, hessians, answers)) is not None:
            marks = marks | (xp.isinf(answers.stderr) & xp.any(marks, axis=-1, keepdims=True))
            answers = _held_at_edges(aside, hessians, answers, marks, answers.x)
        if is_ours:
            at_corners = solver.has_corners or not solver.compiled
            at_corners = at_corners and not xp.none_marked(~answers.has(Status.CONVERGED))
            answers = _past_corners(solver, hessians, answers) if at_corners else answers
            region = Rows(solver.batch, xp.arange(0, solver.batch.size)).region
            gradient = region.projected(answers.x, answers.grad)
            gradient = _borne_out(hessians, answers, gradient) if at_corners else gradient
            answers = judged_by_errors(xp, answers, gradient)
    dof, aic, bic = _criteria(xp, answers.only("cost", "ranks"), *counts(solver))
    return answers._replace(dof=dof, aic=aic, bic=bic)


@one_pass
def _criteria(xp: Backend, answers: Answers, points: Array, free: Array) -> tuple[Array, ...]:
    """Return the degrees of freedom, and Akaike's and Schwarz's criteria."""
    free = free if answers.ranks is None else free - answers.ranks
    dof = xp.integers(xp.where(answers.has(Status.SKIPPED), 0.0, points - free))
    return dof, *criteria(xp, answers.cost, points, free, is_known=True).values()


def with_those_no_worse(solver: Solver, answers: Answers, trials: Trials) -> Answers:
    """Solve the trials, and keep the earlier answers only where those are plainly the better."""
    xp = solver.xp
    if not trials.index.shape[0]:
        return answers
    tried = solver.solve(trials, tolerated=(Exception,))
    new, old = Standing.of(xp, tried), xp.take_rows(Standing.of(xp, answers), trials.index)
    is_worse = old.beats(xp, new, old.ties(xp, new, 0.0, _TIE)) | tried.has(Status.NONFINITE)
    return answers.put(xp, trials.index, tried, ~is_worse)


def judged_by_errors(xp: Backend, answers: Answers, gradient: Array) -> Answers:
    """Hold a success to lie within a small share of a standard error of the maximum, as a fit is.

    A solve that rounding has stalled far nearer than that, where the Hessian is sound, is one.
    """
    status = _by_errors(xp, answers.only("cov", "stderr", "violation"), gradient)
    return answers._replace(status=status)


@one_pass
def _by_errors(xp: Backend, answers: Answers, gradient: Array) -> Array:
    squares = _to_the_maximum(xp, answers.cov, gradient)[1]
    is_there = (squares < _THERE**2) & xp.all(xp.isfinite(answers.stderr), axis=-1)
    if answers.violation is None:  # with constraints, these errors leave out part of the gradient
        answers = answers.with_status(xp, is_there & answers.has(Status.STALLED), Status.ROUNDING)
    return answers.stalled(xp, squares > SHARE_OF_ERROR**2).status


def _past_corners(solver: Solver, hessians: Differenced, answers: Answers) -> Answers:
    """Let a simplex finish the fits that have ended at a corner, and measure their errors again.

    This comes after the edges, where a simplex would only find a pit in the rounding.
    """
    xp, before = solver.xp, solver.xp.own(answers.nit)
    answers = with_values(solver, answers)
    (index,) = xp.nonzero(answers.nit != before)
    return renewed(hessians, answers, index) if index.shape[0] else answers


def _borne_out(hessians: Differenced, answers: Answers, gradient: Array) -> Array:
    """Return the gradient, but zero for successes that no step along it would better.

    At a corner it is the slope of one side, which promises a gain that the other side takes back.
    """
    xp = hessians.batch.xp
    step, is_far = _newton_steps(xp, answers.only("cov"), gradient)
    for rows in hessians.tiles(xp.nonzero(is_far)[0]):
        x, cost, move, slope = xp.take_rows((answers.x, answers.cost, step, gradient), rows.index)
        points = xp.stack([x + share * move for share in _TRIED], axis=1)
        values = hessians.values_around(rows, points, xp.full(points.shape[:2], True, xp.bool))
        gains = xp.any(values < cost[:, None] - _TIE, axis=-1)
        gradient = xp.put_rows(gradient, rows.index, xp.choose(gains, slope, 0 * slope))
    return gradient


@one_pass
def _newton_steps(xp: Backend, answers: Answers, gradient: Array) -> tuple[Array, Array]:
    """Return the steps to the maxima, and marks on the successes that those would fail."""
    step, squares = _to_the_maximum(xp, answers.cov, gradient)
    return step, answers.success & (squares > SHARE_OF_ERROR**2)


def _to_the_maximum(xp: Backend, cov: Array, gradient: Array) -> tuple[Array, Array]:
    """Return Newton's step in the parameters that have errors, and its squared length in those."""
    uphill = xp.matvec(xp.where(xp.isfinite(cov), cov, 0.0), gradient)
    return -uphill, xp.dot(gradient, uphill)


def counts(solver: Solver) -> tuple[Array, Array]:
    """Return each sample's points, with its priors, and its parameters that are not fixed."""
    xp, batch, curves = solver.xp, solver.batch, solver.posed.curves
    points = xp.full((batch.size,), math.prod(curves.core))
    if "mask" in curves.arrays:
        points = points - scan(batch, curves.core, curves.count_missing, xp.zeros((0,)))
    low, high = batch.limits(xp.arange(0, batch.size))
    if (priors := solver.posed.priors) is not None:
        points = points + xp.sum(priors.shares.rows(xp.arange(0, batch.size)), axis=-1)
    return points, xp.sum(xp.real_numbers(low < high), axis=-1)


def _from(solver: Solver, x: Array, index: Array) -> Trials:
    xp = solver.xp
    return Trials.within(xp, index, xp.take(x, index, axis=0), solver.batch.limits(index))


def _on_their_own_scale(solver: Solver, answers: Answers) -> Answers:
    """Solve again where a parameter has ended far below its start, which was its scale."""
    xp, x, batch = solver.xp, answers.x, solver.batch
    if batch.x_scale is not None:
        return answers
    typical = Rows(batch, xp.arange(0, batch.size)).scales.typical
    (index,) = xp.nonzero(_have_shrunk(xp, answers.only("x"), typical))
    return (
        with_those_no_worse(solver, answers, _from(solver, x, index)) if index.shape[0] else answers
    )


@one_pass
def _have_shrunk(xp: Backend, answers: Answers, typical: Array) -> Array:
    x = answers.x
    return answers.success & xp.any((xp.abs(x) < _SHRUNK * typical) & (x != 0), axis=-1)


def _held_at_edges(
    solver: Solver, hessians: Differenced, answers: Answers, edges: Array, x: Array
) -> Answers:
    """Hold the marked parameters at x, and finish with the others, which their solve had not."""
    xp = solver.xp
    if xp.none_marked(edges):
        return answers
    (index,) = xp.nonzero(has_edge := xp.any(edges, axis=-1))
    x, held = xp.take_rows((x, edges), index)
    low, high = (xp.where(held, x, side) for side in solver.batch.limits(index))
    settled = solver.solve(Trials.within(xp, index, x, (low, high)))._replace(active_mask=None)
    answers = answers.put(xp, index, settled, xp.isfinite(settled.cost))
    return renewed(hessians, answers, index, edges).with_status(xp, has_edge, Status.UNBOUNDED)
