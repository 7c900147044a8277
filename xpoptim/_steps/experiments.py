"""What a fit of several experiments says of each: its noise, its cost and its residuals."""

import math

import numpy as np

from .._arrays import Array
from .._batch.rows import Rows
from .._problem.sharing import set_axes
from .._solve.answers import Answers
from .._solve.solver import Solver


def members(solver: Solver) -> Array:
    """Mark the points of the joined curve that belong to each experiment, (experiments, points)."""
    spans = solver.term.spans
    owners = np.repeat(np.arange(len(spans)), [span.stop - span.start for span in spans])
    owners = np.tile(owners, 1 + solver.posed.curves.is_complex)
    return solver.xp.convert(owners == np.arange(len(spans))[:, None])


def present(rows: Rows, solver: Solver, residuals: Array) -> Array:
    """Mark the residuals, (k, points), that are not those of omitted points."""
    curves = solver.posed.curves
    if curves is None:
        return (residuals == residuals) | True
    return (residuals != 0) | (curves.weighted_data(rows)[0] != 0)


def pooled(solver: Solver, array: Array, counted: Array) -> Array:
    """Give each problem its set's sum over the `counted` rows, if parameters are shared."""
    xp, shape, sharing = solver.xp, solver.batch.shape, solver.problem.parameters.sharing
    if sharing is None:
        return array
    whole = xp.reshape(xp.where(counted[:, None], array, 0.0), (*shape, array.shape[1]))
    sums = xp.sum(whole, axis=set_axes(sharing.axis, shape), keepdims=True)
    return xp.reshape(xp.broadcast_to(sums, whole.shape), array.shape)


def in_their_own_units(solver: Solver, answers: Answers) -> Answers:
    """Undo the weights of the noise levels, and report each experiment's scatter."""
    xp, posed, marks = solver.xp, solver.posed, members(solver)
    if not solver.batch.size or answers.fun is None or answers.dof is None:
        return answers._replace(reduced_chi2=xp.full((solver.batch.size, marks.shape[0]), math.nan))
    rows, fun = Rows(solver.batch.quiet(), xp.arange(0, solver.batch.size)), answers.fun
    costs = [posed.fit.loss.cost(rows, xp.where(one, fun, 0.0)) for one in xp.unstack(marks)]
    costs, shares = xp.stack(costs, axis=1), xp.real_numbers(marks).mT
    of_priors = 0.0 if posed.fit.priors is None else answers.cost - xp.sum(costs, axis=1)
    points = pooled(solver, xp.real_numbers(present(rows, solver, fun)) @ shares, answers.success)
    if "level" in posed.curves.arrays:
        levels = rows.of(posed.curves.arrays["level"])
        costs = costs * (levels @ shares / xp.sum(shares, axis=0)) ** 2
        jac = None if answers.jac is None else answers.jac * levels[..., None]
        answers = answers._replace(
            fun=fun * levels, jac=jac, cost=xp.sum(costs, axis=1) + of_priors
        )
    costs, dof = pooled(solver, costs, answers.success), xp.real_numbers(answers.dof)
    total = xp.sum(points, axis=1)
    if "level" in posed.curves.arrays:
        misfit = xp.sum(xp.where(points > 0, points * xp.log(2 * costs / points), 0.0), axis=1)
        count = total
        if posed.fit.priors is not None:
            priors = xp.sum(rows.of(posed.fit.priors.shares), axis=1, keepdims=True)
            count = count + pooled(solver, priors, answers.success)[:, 0]
        free = count - dof
        answers = answers._replace(aic=misfit + 2 * free, bic=misfit + xp.log(count) * free)
    freedom = points * (dof / total)[:, None]
    return answers._replace(reduced_chi2=xp.where(freedom > 0, 2 * costs / freedom, math.nan))
