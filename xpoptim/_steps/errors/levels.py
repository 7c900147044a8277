"""The errors of a fit of several experiments, whose noise levels come from its own residuals.

An experiment that happens to scatter little gets too much weight, so the answer scatters more than
it would with the true levels, while its errors seem smaller. Both are corrected to first order, as
by Kenward and Roger, "Small sample inference for fixed effects from restricted maximum likelihood",
1997. A parameter's degrees of freedom are Satterthwaite's, from "An approximate distribution of
estimates of variance components", 1946.
"""

import math
from typing import NamedTuple

from ..._arrays import Array, Backend, one_pass
from ..._objectives.fitting.losses import Loss, RobustLoss
from ..._objectives.fitting.square_roots import repacked, root_of
from ..._solve.answers import Answers
from ..._solve.solver import Solver
from ..experiments import members

_MANY = 400  # points in every experiment, with which no error would change by half a percent
_ROBUST_EFFICIENCY = 0.6  # of a level under a robust loss, beside a root mean square; simulated
_LEAST_FREEDOM = 0.5  # of an experiment whose parameters take nearly all of its points


class Levels(NamedTuple):
    """What the residuals show of each experiment, (problems, experiments)."""

    points: Array
    variance: Array  # over that of its level: one, unless it is fitted more exactly than any level


def undiluted(xp: Backend, answers: Answers, levels: Levels) -> Answers:
    """Correct the errors of members of sets for any experiment that is fitted exactly.

    Its residuals dilute the variance that the others show. A set has too many points for the rest
    of the correction to matter.
    """
    share = xp.ratio(xp.dot(levels.points, levels.variance), xp.sum(levels.points, axis=-1), 1.0)
    share = share[:, None]
    return answers._replace(
        cov=answers.cov / share[..., None],
        stderr=answers.stderr / xp.sqrt(share),
        widening=1 / share,
        freedom=share * xp.real_numbers(answers.dof)[:, None],
    )


def with_errors_of_levels(solver: Solver, answers: Answers, levels: Levels) -> Answers:
    """Widen the covariances, and note by how much each profile should be widened too."""
    xp, n, marks = solver.xp, solver.batch.n, members(solver)
    is_few = (levels.points > 0) & ((levels.points < _MANY) | (levels.variance < 1))
    (index,) = xp.nonzero(xp.any(is_few, axis=-1) & xp.isfinite(answers.cost) & (answers.dof > 0))
    is_robust = isinstance(solver.posed.fit.loss, RobustLoss)
    plain = solver.reporting(loss=Loss(), keep_jac=True)
    freedom = xp.row_major(xp.broadcast_to(xp.real_numbers(answers.dof)[:, None], answers.x.shape))
    answers = answers._replace(widening=xp.full(freedom.shape, 1.0), freedom=freedom)
    tile = max(1, 16 * xp.entries_at_once() // (marks.shape[1] * n))
    for first in range(0, index.shape[0], tile):
        part = index[first : min(first + tile, index.shape[0])]
        fits = answers.only("x", "cov", "root", "dof", "reduced_chi2").take(xp, part)
        root = root_of(xp, fits.cov, fits.root)
        # The change in each residual over moves of one error, in which no large terms cancel.
        moves = xp.ratio(plain.evaluate(part, fits.x).jac, 1.0) @ root
        shares = [xp.where(one[:, None], moves, 0.0).mT @ moves for one in xp.unstack(marks)]
        own = xp.take_rows(levels, part)
        wider = _widened(xp, fits, root, xp.stack(shares, axis=1), own, is_robust)
        answers = answers.put(xp, part, wider._replace(root=repacked(xp, wider.root)))
    return answers


@one_pass
def _widened(
    xp: Backend, fits: Answers, root: Array, shares: Array, levels: Levels, is_robust: bool
) -> Answers:
    """Return the corrected errors, with a root that is not packed.

    `shares` has each experiment's J'J, in the coordinates in which the covariance is the identity.
    """
    n, dof, variance = root.shape[1], xp.real_numbers(fits.dof), fits.reduced_chi2
    if is_robust:  # its variance is not in the cost, but the shares add up to the free parameters
        free = xp.sum(xp.real_numbers(xp.norm(root.mT) > 0), axis=-1)
        free = xp.minimum(free, xp.maximum(xp.sum(levels.points, axis=-1) - dof, 1.0))
        variance = xp.sum(xp.diagonal(shares), axis=(1, 2)) / free
    shares = xp.ratio(shares, variance[:, None, None, None])
    # A fit draws an experiment's points in by their leverage, so it seems quieter than it is.
    freedom = xp.maximum(levels.points - xp.sum(xp.diagonal(shares), axis=-1), _LEAST_FREEDOM)
    squares, is_noisy = levels.points * levels.variance, levels.variance >= 1
    counted = xp.where(levels.points > 0, freedom, 0.0)
    truth = (
        squares / freedom * xp.ratio(xp.sum(counted, axis=-1), xp.sum(squares, axis=-1))[:, None]
    )
    truth = xp.where(is_noisy, truth, 1.0)
    doubt = xp.where(is_noisy, 1 / (freedom * (_ROBUST_EFFICIENCY if is_robust else 1.0)), 0.0)

    # With a share S of the information, and v degrees of freedom, the term is 4 S (1 - S) / v.
    parts = truth[..., None, None] * (
        shares + 4 * doubt[..., None, None] * (shares - shares @ shares)
    )
    whole = xp.eye(n) + xp.sum(parts - shares, axis=1)
    wider = root @ xp.algebra.cholesky_rows(xp, whole).mT
    before, after = xp.dot(root, root), xp.dot(wider, wider)
    is_sound = xp.all(xp.isfinite(after), axis=-1)
    wider, after = xp.choose(is_sound, (wider, after), (root, before))

    of_each = truth[..., None] * xp.dot(root[:, None, :, :] @ shares, root[:, None, :, :])
    of_each = xp.ratio(of_each, xp.maximum(xp.sum(of_each, axis=1), before)[:, None, :])
    own_dof = xp.ratio(1.0, xp.sum(of_each * of_each * doubt[..., None], axis=1), math.inf)
    cov = xp.where(xp.isfinite(fits.cov), fits.cov + (wider @ wider.mT - root @ root.mT), fits.cov)
    return Answers(None, None, None, None)._replace(
        cov=cov,
        stderr=xp.sqrt(xp.diagonal(cov)),
        root=wider,
        widening=xp.ratio(after, before, 1.0),
        freedom=xp.clamp(own_dof, 1.0, dof[:, None]),
    )
