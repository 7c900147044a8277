"""Sets whose cost is a negative log-likelihood.

With its own parameters o at their best, a member's slope by the shared ones s is the partial one,
and its curvature is the Schur complement H_ss - H_so H_oo^-1 H_os. Only the sum of those need be
positive, so they are added as they are, and not as factors. Steps need the slopes alone; the
Hessians are measured once, for the errors.
"""

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._engine.state import Run
from ..._objectives.fitting.factors.dense import DenseFactor
from ..._objectives.objective import Point
from ..._problem.methods import resolve_method
from ..._problem.options import Options
from ..._problem.runs import Formulation, make_run
from ..._solve.active import with_lagrangian_slopes
from ..._solve.answers import Answers
from ..._solve.solver import Solver, Trials
from ..errors.covariance import hessians_of, with_covariance
from ..likelihoods.errors import counts
from .joint import Joint, Summary
from .segments import Segments


class JointLikelihood(Joint):
    drops_between_steps = False  # a line search compares values along one smooth function

    def run(self, options: Options) -> Run:
        return make_run(Formulation(self), resolve_method(None, self.batch.n), options)

    def linked(self) -> Answers:
        x = self.fits.x
        trials = self.pinned(self.members, x, x[:, -self.batch.n :])
        return self.membership.by_batch(self._links, trials, self.fits)

    def _links(self, solver: Solver, trials: Trials, fits: Answers) -> Answers:
        """Measure some members' Hessians, and eliminate their own parameters."""
        xp, (k, n), tip = self.membership.xp, fits.x.shape, slice(-self.batch.n, None)
        pinned, free = solver.taken(trials), solver.taken(trials._replace(box=trials.room))
        fits, hessians, parts = with_covariance(pinned, fits), hessians_of(free), []
        moves = xp.eye(n)[:, tip]
        for rows in hessians.tiles(xp.arange(0, k)):
            x, (low, high) = xp.take(fits.x, rows.index, axis=0), free.batch.limits(rows.index)
            scale = xp.where(low == high, 0.0, rows.scales.for_steps(x))
            matrix, error = hessians(rows, x, xp.diagonal_matrix(scale))
            parts.append((xp.ratio(matrix, xp.outer(scale, scale)), error))
        hessian, error = xp.join_rows(parts)
        points, free_count = counts(pinned)
        if (active := hessians.constraints) is not None:  # some own variables follow the shared
            rows = Rows(pinned.batch, xp.arange(0, k))
            low, high = rows.batch.limits(rows.index)
            scale = xp.where(low == high, 0.0, rows.scales.for_steps(fits.x))
            matrix, follows = active.moves(rows.index, fits.x, fits.multipliers, scale)
            hessian = hessian - active.bending(rows.index, fits.x, fits.multipliers)
            moves, free_count = (
                matrix[..., tip],
                free_count - xp.sum(xp.real_numbers(follows), axis=-1),
            )
        response = moves - xp.where(xp.isfinite(fits.cov), fits.cov, 0.0) @ (hessian @ moves)
        return fits._replace(
            block=xp.concat([moves.mT @ hessian @ response, fits.grad[:, tip, None]], axis=-1),
            final_response=response,
            errors=xp.sqrt(error[:, None] * xp.abs(xp.diagonal(hessian)[:, tip])),
            points=points,
            dof=xp.integers(points - free_count),
        )

    def factor(self, fits: Answers) -> DenseFactor:
        """Where the Hessian is not positive the factor is zero, so the errors are infinite."""
        xp = self.xp
        matrix = xp.algebra.cholesky_rows(xp, self.for_sets(self.products(fits)[0]))
        return DenseFactor(xp.where(xp.isfinite(matrix), matrix, 0.0))

    def products(self, fits: Answers) -> tuple[Array, Array]:
        xp, (low, high) = self.membership.xp, self.for_members(self.limits())
        moves = xp.concat([low < high, low[:, :1] == low[:, :1]], axis=1)
        whole = self.segments.sum(self.living(fits.block))
        return xp.where(moves[:, :-1, None] & moves[:, None, :], whole, 0.0), fits.block

    def _solve(self, trials: Trials, **how: Any) -> Answers:
        fits = super()._solve(trials, is_near=how["is_near"])  # BFGS starts with no curvature
        if self.membership.term.constraints:
            fits = self.membership.by_batch(with_lagrangian_slopes, trials, fits)
        xp = self.membership.xp
        zeros = xp.zeros(fits.cost.shape)
        return fits._replace(least=xp.own(fits.cost), vagueness=zeros, hess_inv=None)

    def _ceiling(self, value: Array, searched: Array | None) -> Array:
        """A line search sets no ceiling, so the members follow the lowest point."""
        return value

    def _point(self, rows: Rows, summary: Summary) -> Point:
        return Point(summary.x, summary.value, summary.gradient)

    def _summed(self, sets: np.ndarray, x: Array, segments: Segments, fits: Answers) -> Summary:
        xp, (low, high) = self.xp, self.batch.limits(self.xp.convert(sets))
        sums = segments.sum(fits.least), segments.sum(fits.grad[:, -self.batch.n :])
        value, gradient = self.for_sets(sums)
        if (others := self._others_at(sets, x)) is not None:
            value, gradient = value + others.value, gradient + others.gradient
        return Summary(x, value, xp.where(low == high, 0.0, gradient))
