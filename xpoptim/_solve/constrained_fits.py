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
from .._objectives.fitting.covariance import scaled
from .._objectives.fitting.factors.dense import orthogonalised
from .._objectives.fitting.fit import criteria
from .._problem.problem import Problem
from .._problem.sharing import Sharing
from .._problem.terms.costs import FitCost
from .active import ActiveConstraints
from .answers import Answers, Standing
from .solver import Solver, Trials


class ConstrainedFits(Solver):
    def __init__(self, problem: Problem, xp: Backend) -> None:
        super().__init__(problem, xp)
        self.posed = replace(self.posed, fit=replace(self.posed.fit, keeps_factor=True))

    def aside(self, sharing: Sharing | None = None) -> Solver:
        other = copy.copy(self)
        vars(other).update(vars(super().aside(sharing)))
        return other

    def solve(self, trials: Trials | None = None, **how: Any) -> Answers:
        xp, answers = self.xp, super().solve(trials, **how)._replace(root=None)
        k, is_near = answers.x.shape[0], how.get("is_near")
        (places,) = xp.nonzero(~answers.has(Status.SKIPPED, Status.STOPPED))
        blank = xp.where(answers.has(Status.SKIPPED), math.nan, xp.zeros((k,)))
        if not places.shape[0]:
            return answers._replace(violation=blank, multipliers=xp.zeros((k, 0)))
        trials = xp.take_rows(Trials(xp.arange(0, k)) if trials is None else trials, places)
        start = (
            Rows(self.batch, trials.index).scales.start if trials.start is None else trials.start
        )
        x, success = xp.take_rows((answers.x, answers.success), places)
        x, active = xp.choose(success, x, xp.real_numbers(start)), ActiveConstraints(self)
        slack = active.at(trials.index, x).slack
        multipliers = xp.own(xp.broadcast_to(blank[:, None], (k, slack.shape[1])))
        answers = answers._replace(violation=blank, multipliers=multipliers)
        (rest,) = xp.nonzero(~(success & xp.all(slack > 0, axis=-1)))
        if not rest.shape[0]:
            return answers
        trials, start, x, places = xp.take_rows((trials, start, x, places), rest)
        # The free fit may have gone to another valley, such as that of two terms exchanged.
        held = self._minimised(trials, [x] if is_near else [start, x], how.get("tolerated", ()))
        fits = self._reported(trials._replace(start=held.x), held, active)
        return answers.put(xp, places, fits, places >= 0)

    def _minimised(self, trials: Trials, starts: list[Array], tolerated: Any) -> Answers:
        """Minimise the costs within the constraints, and keep the best from these starts."""
        xp, posed = self.xp, self.posed
        term = FitCost(function=None, squares=self.term, constraints=self.term.constraints)
        options = posed.options._replace(callback=None, history=False)
        costs = self._with(
            replace(posed, problem=posed.problem._replace(term=term, options=options))
        )
        costs = costs.quiet()
        best, *others = (
            Solver.solve(costs, trials._replace(start=start), tolerated=tolerated)
            for start in starts
        )
        for other in others:
            is_better = Standing.of(xp, other).gains_on(xp, Standing.of(xp, best))
            best = best.put(xp, xp.arange(0, trials.index.shape[0]), other, is_better)
        return best

    def _reported(self, trials: Trials, held: Answers, active: ActiveConstraints) -> Answers:
        """Return the fits' fields at the constrained minima, with the verdicts of those."""
        xp, at_trials = self.xp, self.taken(trials)
        fits = at_trials.evaluate(xp.arange(0, trials.index.shape[0]), held.x)
        fits = fits._replace(
            status=held.status,
            nit=held.nit,
            nfev=fits.nfev + held.nfev,
            njev=fits.njev + held.njev,
            optimality=held.optimality,
            multipliers=held.multipliers,
            violation=held.violation,
            shortfall=None if fits.shortfall is None else 0 * fits.shortfall,
        )
        if fits.cov is None or held.multipliers.shape[1] == 0:
            return fits
        low, high = at_trials.batch.limits(xp.arange(0, trials.index.shape[0]))
        columns, fixed = fits.block[..., :-1], low == high
        scale = xp.ratio(1.0, xp.norm(columns.mT), xp.huge**0.5)
        moves = active.moves(trials.index, held.x, held.multipliers, xp.where(fixed, 0.0, scale))
        factor = orthogonalised(xp, fits.block[..., -1], (columns @ moves.matrix).mT)
        errors = xp.vecmat(fits.errors, xp.abs(moves.matrix))
        cov = moves.carried(xp, factor.inverse(xp, errors, fixed | moves.follows)[0])

        # Each active constraint gives back a degree of freedom, as a tie does.
        before, is_known = xp.real_numbers(fits.dof), self.term.knows_noise
        dof = before + xp.sum(xp.real_numbers(moves.follows), axis=-1)
        if not is_known:
            cov = scaled(xp, cov, xp.where(dof > 0, xp.maximum(before, 1.0) / dof, math.inf))
        cov = xp.where(xp.isfinite(fits.cost)[:, None, None], cov, math.nan)
        return fits._replace(
            cov=cov,
            stderr=xp.sqrt(xp.diagonal(cov)),
            dof=xp.integers(dof),
            reduced_chi2=xp.where(dof > 0, 2 * fits.cost / dof, math.nan),
            **criteria(xp, fits.cost, fits.points, fits.points - dof, is_known),
        )
