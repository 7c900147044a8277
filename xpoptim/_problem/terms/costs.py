"""Likelihoods and fits as plain costs: with their priors added, and within their constraints."""

import math
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..._calls.derivatives import Differentiable, Replace, differentiable
from ..._engine.state import Run
from ..._objectives.constrained.constraints import Constraints
from ..._objectives.fitting.losses import Loss, PoissonLoss
from ..._objectives.priors import Priors
from ..._objectives.scalar import ScalarObjective
from ..._objectives.summed import Summed
from ...methods import Method
from ...methods._nelder_mead import NelderMead
from ..constraints import as_list, constrained, constraints_of
from ..methods import resolve_method, run_by_values
from ..problem import FieldShapes, Posed, Term
from ..runs import Formulation, make_run, remakeable

CONSTRAINED_FIELDS: FieldShapes = {"multipliers": (math.nan,), "violation": ()}


def posed_constraints(posed: Posed) -> Constraints:
    """Return the term's constraints, as functions of the engine's variables."""
    is_mapped = bool(posed.problem.parameters.layout.ties) or posed.order is not None
    wrap, term = partial(posed.named, takes_x=True), posed.term
    return constraints_of(posed.batch, term.constraints, wrap, is_mapped, of_model=term.is_model)


def scalar_run(posed: Posed, chosen: Method | None = None) -> Run:
    """Return the run that minimises the term's function, by the default method or a chosen one."""
    given, function = posed.term.constraints, posed.function()
    method = resolve_method(chosen, posed.batch.n, given)

    def make(replaced: Replace) -> Run:
        if isinstance(method, NelderMead):
            return run_by_values(replaced(function), method, posed.options)
        objective = ScalarObjective(replaced(function))
        if not as_list(given):
            return make_run(Formulation(objective), method, posed.options)
        constraints = posed_constraints(posed)
        constraints = constraints.with_functions(list(map(replaced, constraints.functions())))
        parts = constrained(objective, constraints, method, None, None, keeps_feasible=False)
        return make_run(*parts, posed.options)

    return remakeable(make)


def summed(
    posed: Posed, function: Differentiable, priors: Priors | None, loss: Loss | None = None
) -> Differentiable:
    """Return a cost with its priors, or with a `loss` the whole cost of a function's residuals."""
    first, *second = function.callables
    added = [] if priors is None else priors.arrays()
    added += [] if loss is None or loss.scales is None else [loss.scales]
    wrap = partial(
        Summed,
        count=len(first.data),
        data=(*first.data, *added),
        loss=loss,
        priors=priors,
        entries=posed.entries() if posed.problem.parameters.layout.shapes else _as_it_is,
        is_reordered=posed.order is not None,
        xp=posed.batch.xp,
    )
    derivative = ("jacobian" if loss is None else "unused",) * (len(first.outputs) - 1)
    jac: Any = True if "jacobian" in derivative else function.scheme
    if second and loss is None:
        jac = wrap(function=second[0].function, returns=("jacobian",))
    return differentiable(
        first.name,
        wrap(function=first.function, returns=("values", *derivative)),
        jac if loss is None else None,
        posed.batch,
        data=(*first.data, *added),
        args=first.args,
        may_be_for_one=first.may_be_for_one,
        calling=first.calling,
    )


def _as_it_is(x: Any) -> Any:
    return x


@dataclass(frozen=True, kw_only=True, eq=False)
class FitCost(Term):
    """A sum of squares as one number, which is how a method for constraints takes it."""

    subject = "the function was called for one problem"

    squares: Any

    @property
    def is_model(self) -> bool:  # type: ignore[override]
        return bool(self.squares.is_model)

    def differentiable(self, posed: Posed) -> Differentiable:
        loss = PoissonLoss(curves=posed.curves) if self.squares.is_poisson else posed.fit.loss
        of_squares = replace(posed, problem=posed.problem._replace(term=self.squares))
        return summed(posed, self.squares.differentiable(of_squares), posed.fit.priors, loss)

    def run(self, posed: Posed) -> Run:
        return scalar_run(posed)
