"""The terms of `root`, `root_scalar` and `minimize_scalar`, whose methods judge their answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from ..._arrays import Backend, to_backend
from ..._calls.derivatives import Differentiable, Replace, differentiable
from ..._calls.function import Length
from ..._certify.unexamined import by_the_method
from ..._engine.state import Run
from ..._objectives.equations import ONE_EACH, System
from ..._objectives.objective import Objective
from ..._objectives.one_variable import Values
from ...methods._base import Method
from ...methods._bracketed_root import BracketedRoot
from ...methods._damped_newton import DampedNewton
from ...methods._line_minimum import LineMinimum
from ..problem import FieldShapes, Posed, Problem, Term
from ..runs import Formulation, make_run, remakeable
from ..setup import shape_of
from .entrywise import Entrywise, with_batch_of_entries, without_variable_axis


@dataclass(frozen=True, kw_only=True, eq=False)
class SelfJudged(Term):
    """What these terms have in common. The caller's tolerances go to the method."""

    subject = "fun was called for one problem"
    follows_args = True
    hidden: ClassVar[tuple[str, ...]]  # the fields of a result that mean nothing here

    is_entrywise: bool = True

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        if not callable(self.function):
            raise TypeError(f"fun must be callable, but got {self.function!r:.60}")
        if self.is_entrywise and isinstance(problem.parameters.start, Mapping):
            problem = with_batch_of_entries(problem, lambda *form: xp.unwrap(xp.full(*form)))
        leading = {name: shape_of(array) for name, array in self.samples.items()}
        return Posed.of(problem, problem.batch(xp, leading=leading))

    def differentiable(self, posed: Posed) -> Differentiable:
        function = Entrywise(self.function, int(self.jac is True))
        return differentiable("fun", function, None, posed.batch)

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        raise NotImplementedError

    def run(self, posed: Posed) -> Run:
        function, options = posed.function(), posed.options._replace(gtol=None, xtol=None)

        def make(replaced: Replace) -> Run:
            objective, method = self._parts(posed, replaced(function))
            return make_run(Formulation(objective, by_the_method), method, options)

        return remakeable(make)

    def amended(self, posed: Posed, error: Exception) -> None:
        """Explain an output of the wrong shape."""
        if not (isinstance(error, ValueError) and "returned by fun has shape" in str(error)):
            return
        if not self.is_entrywise:
            raise ValueError(f"{error}. {ONE_EACH}") from error
        if any(map(shape_of, posed.batch.args)):
            raise ValueError(
                f"{error}. Arrays that differ between problems go in batch_args, and not in args"
            ) from error

    def shown(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields of the result, as the caller is to see them."""
        kept = {name: array for name, array in arrays.items() if name not in self.hidden}
        return without_variable_axis(kept) if self.is_entrywise else kept

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        return dict.fromkeys(("x", "active_mask", "cost"), ())


@dataclass(frozen=True, kw_only=True, eq=False)
class Equations(SelfJudged):
    """As many equations as free variables, which are solved from a start."""

    hidden = ("cost", "grad", "optimality")

    held: int = 0  # the entries of x that are fixed or tied

    def differentiable(self, posed: Posed) -> Differentiable:
        function, jac = posed.named(self.function, self.jac)
        if self.is_entrywise:
            function = Entrywise(function, 2 * (jac is True))
            jac = Entrywise(jac) if callable(jac) else jac
        count = Length("equations", posed.batch.n - self.held)
        return differentiable("fun", function, jac, posed.batch, count)

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        method = DampedNewton(xtol=posed.options.xtol or 0.0, ftol=posed.options.gtol or 0.0)
        return System(function, posed.batch.n - self.held), method

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        if self.is_entrywise:
            return dict.fromkeys(("x", "active_mask", "fun", "jac"), ())
        return {"fun": (n - self.held,), "jac": (n - self.held, n)}


@dataclass(frozen=True, kw_only=True, eq=False)
class Bracketed(SelfJudged):
    """One equation, whose bracket is the box. The start is its lower end."""

    hidden = ("jac", "njev", "optimality", "active_mask")

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        posed = super().posed(problem, xp)
        box = posed.batch.box
        if box is None or not all(xp.none_marked(xp.isinf(end.array)) for end in box):
            raise ValueError("bracket must have finite ends; with no end known, pass x0 instead")
        return posed

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        method = BracketedRoot(xtol=posed.options.xtol or 0.0, ftol=posed.options.gtol or 0.0)
        return Values(function, nan_is_high=False), method


@dataclass(frozen=True, kw_only=True, eq=False)
class Valley(SelfJudged):
    """A function of one variable, which is minimised."""

    hidden = ("jac", "njev", "optimality")

    firsts: tuple[Any, ...] = ()  # the trials that a bracket names, after the start

    @property
    def samples(self) -> dict[str, Any]:
        return {f"bracket[{i + 1}]": point for i, point in enumerate(self.firsts)}

    def holding(self, arrays: Mapping[str, Any]) -> Self:
        return replace(self, firsts=tuple(arrays[name] for name in self.samples))

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        batch, xp = posed.batch, posed.batch.xp
        firsts = [to_backend(xp, *item)[..., None] for item in self.samples.items()]
        firsts += [xp.full((1,), math.nan)] * (2 - len(firsts))
        both = batch.per_problem("bracket", xp.concat(xp.broadcast_arrays(*firsts), axis=-1), 1)
        return Values(function, nan_is_high=True), LineMinimum(firsts=both, xtol=posed.options.xtol)
