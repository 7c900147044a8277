"""The term of `minimize`: any smooth function, with its method and its constraints."""

import contextlib
import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from types import SimpleNamespace
from typing import Any, Self

from ..._arrays import Backend, to_backend
from ..._calls.derivatives import Differentiable, Replace, differentiable
from ..._calls.function import Function, Output, is_from_user
from ..._calls.independence import NotVectorizedError
from ..._calls.warning import warn
from ..._engine.state import Run
from ..._objectives.constrained.constraints import Constraints
from ..._objectives.scalar import ScalarObjective
from ...methods._nelder_mead import NelderMead
from ...methods._newton import Newton
from ..constraints import as_list, constrained, constraints_of, needs_barrier
from ..methods import resolve_method, run_by_values
from ..problem import FieldShapes, Input, Posed, Problem, Term
from ..runs import Formulation, make_run, remakeable
from ..setup import shape_of


@dataclass(frozen=True, kw_only=True, eq=False)
class Scalar(Term):
    subject = "fun was called for one problem"

    method: Any = None  # as the caller gave it, until the problem is posed
    hess: Any = None
    constraints: Any = ()
    constraint_method: str | None = None
    ctol: float | None = None
    covariance: bool = False
    keeps_feasible: bool = False  # decided from x0, and then the same for every start

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        posed = super().posed(problem, xp)
        method, hess = self._method(posed.batch.n), self.hess
        if hess is not None and not isinstance(method, Newton):
            warn(f"method {type(method).__name__} does not use hess")
            hess = None
        is_ours = hess in ("2-point", "3-point") or problem.parameters.layout.ties
        keeps_feasible = bool(as_list(self.constraints)) and needs_barrier(
            ScalarObjective(self.differentiable(posed)),
            self._constraints(posed),
            self.constraints,
            self.constraint_method,
            posed.selected,
        )
        return posed.with_term(
            method=method, hess=None if is_ours else hess, keeps_feasible=keeps_feasible
        )

    def _method(self, n: int) -> Any:
        return resolve_method(self.method, n, self.constraints, self.constraint_method)

    def _constraints(self, posed: Posed) -> Constraints:
        is_tied = bool(posed.problem.parameters.layout.ties)
        return constraints_of(posed.batch, self.constraints, posed.named, is_tied)

    def differentiable(self, posed: Posed) -> Differentiable:
        function, jac = posed.named(self.function, self.jac)
        return differentiable("fun", function, jac, posed.batch)

    def run(self, posed: Posed) -> Run:
        batch, function, hessian = posed.batch, posed.function(), None
        if self.hess is not None:
            outputs = [Output("Hessian", (batch.n, batch.n))]
            hessian = Function("hess", posed.named(self.hess, None)[0], batch, outputs)

        def make(replaced: Replace) -> Run:
            used = replaced(function)
            if isinstance(self.method, NelderMead):
                return run_by_values(used, self.method, posed.options)
            objective = ScalarObjective(
                used, hessian or getattr(used.callables[0], "hessian", None)
            )
            if not as_list(self.constraints):
                return make_run(Formulation(objective), self.method, posed.options)
            constraints = self._constraints(posed)
            constraints = constraints.with_functions(list(map(replaced, constraints.functions())))
            how = self.method, self.constraint_method, self.ctol
            parts = constrained(objective, constraints, *how, keeps_feasible=self.keeps_feasible)
            return make_run(*parts, posed.options)

        return remakeable(make)

    def amended(self, posed: Posed, error: Exception) -> None:
        """Explain the error of a function that takes the whole of an ambiguous x0."""
        problem, shape = posed.problem, None
        if not (problem.is_ambiguous and is_from_user(error)) or posed.batch.row_by_row:
            return
        x0 = to_backend(posed.batch.xp, "x0", problem.parameters.start)
        with contextlib.suppress(Exception):  # of the user's function alone, which does not take it
            shape = shape_of(self.function(posed.batch.xp.own(x0), *posed.batch.args))
        is_scalar = shape == () and self.jac is not True  # a pair has no shape either
        if is_scalar or isinstance(error, NotVectorizedError):
            raise ValueError(
                f"x0 has shape {tuple(x0.shape)}, which is ambiguous. If it is one problem's, "
                "put it in a dict, as x0={'W': W}. If its rows are the starts of a batch, pass "
                f"vectorized=False, or let fun take many rows: {error}"
            ) from error

    def arranged(self, n: int) -> tuple[Self, int]:
        return replace(self, method=self._method(n)), 0

    def inputs(self, shape: tuple[int, ...]) -> dict[str, Input]:
        matrices = {
            name: getattr(self.method, name, None)
            for name in ("hess_inv0", "preconditioner", "initial_simplex")
        }
        return {
            name: Input(value, 2)
            for name, value in matrices.items()
            if not (value is None or callable(value) or isinstance(value, str))
        }

    def holding(self, arrays: Mapping[str, Any]) -> Self:
        return replace(self, method=replace(self.method, **arrays)) if arrays else self

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        shapes: FieldShapes = {"cost": (), "grad": (n,)}
        shapes |= self.method._blank_report(SimpleNamespace(is_alone=is_alone, n=n))
        if as_list(self.constraints):
            shapes |= {"multipliers": (math.nan,), "violation": ()}
        return shapes | ({"cov": (n, n), "stderr": (n,)} if self.covariance else {})
