"""Fits within constraints: a solver around the plain fit and a method for constraints.

Each problem is first fitted freely, which is all that it needs if that meets its constraints. The
others are minimised as plain costs. Their Jacobians there then give the errors, within the
constraints that are active.
"""

import copy
import math
from dataclasses import replace
from typing import Any

from .._arrays import Array, Backend
from .._batch.rows import Rows
from .._engine.status import Status
from .._objectives.fitting.covariance import scaled, scaled_by_scatter
from .._objectives.fitting.error_models import robust_variance
from .._objectives.fitting.factors import arrow
from .._objectives.fitting.factors.dense import DenseFactor, orthogonalised
from .._objectives.fitting.fit import criteria
from .._objectives.objective import Point
from .._problem.problem import Problem
from .._problem.sharing import Sharing
from .._problem.terms.costs import FitCost
from .active import ActiveConstraints, Moves, is_outside
from .answers import Answers, Standing
from .solver import OUTSIDE_DOMAIN, Solver, Trials


class ConstrainedFits(Solver):
    def __init__(self, problem: Problem, xp: Backend) -> None:
        super().__init__(problem, xp)
        self.posed = replace(self.posed, fit=replace(self.posed.fit, keeps_factor=True))

    def aside(self, sharing: Sharing | None = None) -> Solver:
        other = copy.copy(self)
        vars(other).update(vars(super().aside(sharing)))
        return other

    def solve(self, trials: Trials | None = None, **how: Any) -> Answers:
        xp, answers = self.xp, super().solve(trials, **how)
        k, is_near = answers.x.shape[0], how.get("is_near")
        (places,) = xp.nonzero(~answers.has(Status.SKIPPED, Status.STOPPED))
        blank = xp.where(answers.has(Status.SKIPPED), math.nan, xp.zeros((k,)))
        if not places.shape[0]:
            return answers._replace(violation=blank, multipliers=xp.zeros((k, 0)))
        trials = xp.take_rows(Trials(xp.arange(0, k)) if trials is None else trials, places)
        active, index = ActiveConstraints.of(self, trials), xp.arange(0, places.shape[0])
        start = Rows(self.taken(trials).batch, index).scales.start
        x, success = xp.take_rows((answers.x, answers.success), places)
        slack = active.at(index, x := xp.choose(success, x, start)).slack
        multipliers = xp.own(xp.broadcast_to(blank[:, None], (k, slack.shape[1])))
        answers = answers._replace(violation=blank, multipliers=multipliers)
        (rest,) = xp.nonzero(~(success & xp.all(slack > 0, axis=-1)))
        if not rest.shape[0]:
            return answers
        trials, start, x, places = xp.take_rows((trials, start, x, places), rest)
        # The free fit may have gone to another valley, such as that of two terms exchanged.
        held = self._minimised(trials, [x] if is_near else [start, x], how.get("tolerated", ()))
        fits = self._reported(trials._replace(start=held.x), held, active, rest)
        return answers.put(xp, places, fits, places >= 0)

    def _unwatched(self) -> Solver:
        return self.quiet().with_options(self.options._replace(callback=None, history=False))

    def _minimised(self, trials: Trials, starts: list[Array], tolerated: Any) -> Answers:
        """Minimise the costs within the constraints, and keep the best from these starts."""
        xp, costs = self.xp, self._unwatched()
        term = FitCost(function=None, squares=self.term, constraints=self.term.constraints)
        costs.posed = replace(costs.posed, problem=costs.posed.problem._replace(term=term))
        best, *others = (
            Solver.solve(costs, trials._replace(start=start), tolerated=tolerated)
            for start in starts
        )
        for other in others:
            is_better = Standing.of(xp, other).gains_on(xp, Standing.of(xp, best))
            best = best.put(xp, xp.arange(0, trials.index.shape[0]), other, is_better)
        return best

    def _reported(
        self, trials: Trials, held: Answers, active: ActiveConstraints, index: Array
    ) -> Answers:
        """Return the fits' fields at the constrained minima, which are `active`'s rows `index`."""
        xp, rows = self.xp, Rows(self.taken(trials).batch, self.xp.arange(0, index.shape[0]))
        fits = Solver.solve(self._unwatched(), trials, maxiter=0, tolerated=OUTSIDE_DOMAIN)
        verdicts = ("status", "nit", "optimality", "multipliers", "violation")
        fits = fits._replace(
            **{name: getattr(held, name) for name in verdicts},
            nfev=fits.nfev + held.nfev,
            njev=fits.njev + held.njev,
            shortfall=None if fits.shortfall is None else 0 * fits.shortfall,
        )
        if fits.cov is None or held.multipliers.shape[1] == 0:
            return fits
        low, high = rows.batch.limits(rows.index)
        scale = xp.ratio(1.0, DenseFactor(fits.final_factor).lengths(xp), xp.huge**0.5)
        moves = active.moves(index, held.x, held.multipliers, xp.where(low == high, 0.0, scale))
        final = _along(xp, fits.final_factor, moves)
        errors = xp.vecmat(fits.column_errors, xp.abs(moves.matrix))
        cov, root = moves.carried(xp, *final.inverse(xp, errors, (low == high) | moves.follows))
        cov = xp.where(xp.isfinite(fits.cost)[:, None, None], cov, math.nan)

        # Each active constraint gives back a degree of freedom, as a tie does.
        dof = xp.real_numbers(fits.dof) + xp.sum(xp.real_numbers(moves.follows), axis=-1)
        fits, fit = fits._replace(dof=xp.integers(dof), root=root), self.posed.fit
        if fit.shared:
            return _linked(rows, fits._replace(cov=cov), moves, final, errors, fit.shared)
        if fit.is_robust:
            cov = scaled(
                xp, cov, robust_variance(xp, fits.influence, fits.points - dof, fit.absolute_sigma)
            )
        elif not fit.absolute_sigma:
            cov = scaled_by_scatter(xp, cov, fits.cost, dof)
        return fits._replace(
            cov=cov,
            stderr=xp.sqrt(xp.diagonal(cov)),
            reduced_chi2=xp.where(dof > 0, 2 * fits.cost / dof, math.nan),
            **criteria(xp, fits.cost, fits.points, fits.points - dof, fit.absolute_sigma),
        )


def _along(xp: Backend, matrix: Array, moves: Moves) -> DenseFactor:
    """Return a factor in the variables that the constraints leave free."""
    return orthogonalised(xp, matrix[..., -1], (matrix[..., :-1] @ moves.matrix).mT)


def _linked(
    rows: Rows, fits: Answers, moves: Moves, final: DenseFactor, errors: Array, shared: int
) -> Answers:
    """Give members of sets their parts of the arrow, in which some own variables follow others."""
    xp, gradient = rows.xp, rows.xp.vecmat(fits.grad, moves.matrix)
    point = Point(fits.x, fits.cost, gradient, _along(xp, fits.step_factor, moves))
    links = {name[1:]: a for name, a in arrow.links(rows, point, final, errors, shared).items()}
    links |= {name: moves.matrix @ links[name] for name in ("response", "final_response")}
    links["least"] = xp.where(is_outside(fits), math.nan, links["least"])
    return fits._replace(grad=gradient, **links)
