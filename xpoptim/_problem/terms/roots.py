"""The terms of `root`, `root_scalar` and `minimize_scalar`, whose methods judge their answers."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

import numpy as np

from ..._arrays import Array, Backend, to_backend
from ..._batch.batch import Batch
from ..._batch.bounds import check_order
from ..._calls.derivatives import Differentiable, Replace, differentiable
from ..._calls.function import Length
from ..._certify.unexamined import by_the_method
from ..._engine.state import Run
from ..._objectives.equations import System
from ..._objectives.objective import Objective
from ..._objectives.one_variable import Values
from ...methods._base import Method
from ...methods._bracketed_root import BracketedRoot
from ...methods._damped_newton import DampedNewton
from ...methods._line_minimum import GOLDEN, LineMinimum
from ..problem import FieldShapes, Posed, Problem, Term
from ..runs import Formulation, make_run, remakeable
from ..setup import shape_of
from .entrywise import Entrywise, with_batch_of_entries, without_variable_axis


@dataclass(frozen=True, kw_only=True, eq=False)
class SelfJudged(Term):
    """What these terms have in common. The caller's tolerances go to the method."""

    subject = "fun was called for one problem"
    hidden: ClassVar[tuple[str, ...]]  # the fields of a result that mean nothing here

    @property
    def is_entrywise(self) -> bool:
        return isinstance(self.function, Entrywise)

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        if self.is_entrywise:
            problem = with_batch_of_entries(problem, lambda *form: xp.unwrap(xp.full(*form)))
        leading = {name: shape_of(array) for name, array in self.samples.items()}
        batch = problem.batch(xp, leading=leading)
        with np.errstate(all="ignore"):
            return Posed.of(problem, self._started(batch))

    def _started(self, batch: Batch) -> Batch:
        return batch

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        raise NotImplementedError

    def run(self, posed: Posed) -> Run:
        function, options = posed.function(), posed.options._replace(gtol=None, xtol=None)

        def make(replaced: Replace) -> Run:
            objective, method = self._parts(posed, replaced(function))
            return make_run(Formulation(objective, by_the_method), method, options)

        return remakeable(make)

    def amended(self, posed: Posed, error: Exception) -> None:
        """Explain the error of a function that has data for each problem in `args`."""
        has_arrays = any(map(shape_of, posed.batch.args))
        if self.is_entrywise and has_arrays and isinstance(error, ValueError):
            error.add_note(
                "Arrays in args reach fun whole. Those that differ between problems go in batch_args."
            )

    def shown(self, arrays: Mapping[str, Any]) -> dict[str, Any]:
        """Return the fields of the result, as the caller is to see them."""
        kept = {name: array for name, array in arrays.items() if name not in self.hidden}
        return without_variable_axis(kept) if self.is_entrywise else kept


@dataclass(frozen=True, kw_only=True, eq=False)
class Equations(SelfJudged):
    hidden = ("cost", "grad", "optimality")

    held: int = 0  # the entries of x that are fixed or tied

    def differentiable(self, posed: Posed) -> Differentiable:
        function, jac = posed.named(self.function, self.jac)
        return differentiable("fun", function, jac, posed.batch, Length("equations"))

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        options = posed.options
        method = DampedNewton(xtol=options.xtol or 0.0, ftol=options.gtol or 0.0)
        return System(function, posed.batch.n - self.held), method

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        count = n - self.held
        if self.is_entrywise:
            return dict.fromkeys(("x", "active_mask", "fun", "jac"), ())
        return {"fun": (count,), "jac": (count, n)}


@dataclass(frozen=True, kw_only=True, eq=False)
class OnALine(SelfJudged):
    """A function of one variable, solved by values. The start is made from `points`."""

    hidden = ("jac", "njev", "optimality")

    points: Mapping[str, Any]  # by their names in messages; each broadcasts to the batch

    @property
    def samples(self) -> dict[str, Any]:
        return dict(self.points)

    def holding(self, arrays: Mapping[str, Any]) -> Self:
        return replace(self, points={name: arrays[name] for name in self.points})

    def _columns(self, batch: Batch, prefix: str) -> list[Array]:
        """Return the points whose names begin so, each with a last axis for the variable."""
        given = (item for item in self.points.items() if item[0].startswith(prefix))
        return [to_backend(batch.xp, *item)[..., None] for item in given]

    def differentiable(self, posed: Posed) -> Differentiable:
        return differentiable("fun", self.function, None, posed.batch)

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        return dict.fromkeys(("x", "active_mask", "cost"), ())


@dataclass(frozen=True, kw_only=True, eq=False)
class Bracketed(OnALine):
    hidden = (*OnALine.hidden, "active_mask")

    def _started(self, batch: Batch) -> Batch:
        xp, ends = batch.xp, self._columns(batch, "bracket")
        if not all(xp.none_marked(xp.isinf(end)) for end in ends):
            raise ValueError("bracket must have finite ends; with no end known, pass x0 instead")
        low, high = xp.minimum(*ends), xp.maximum(*ends)
        start, lower, upper = (batch.per_problem("bracket", end, 1) for end in (low, low, high))
        return replace(batch, start=start, box=(lower, upper))

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        method = BracketedRoot(xtol=posed.options.xtol or 0.0, ftol=posed.options.gtol or 0.0)
        return Values(function, nan_is_high=False), method


@dataclass(frozen=True, kw_only=True, eq=False)
class Valley(OnALine):
    """Its points are none or two of "bounds", and none, two or three of "bracket"."""

    def _started(self, batch: Batch) -> Batch:
        xp, ends, bracket = batch.xp, self._columns(batch, "bounds"), self._bracket(batch)
        if not ends:
            return replace(batch, start=batch.per_problem("bracket", bracket[0], 1))
        low, high = xp.minimum(*ends), xp.maximum(*ends)
        check_order(xp, "bounds", low[None], high[None], dead_members=True)
        inside = xp.where(xp.isinf(low), high - 1 - xp.abs(high), low + 1 + xp.abs(low))
        start = xp.where(xp.isinf(high - low), xp.ratio(inside, 1.0), low + GOLDEN * (high - low))
        start, lower, upper = (
            batch.per_problem("bounds", array, 1)
            for array in (bracket[0] if bracket else start, low, high)
        )
        return replace(batch, start=start, box=(lower, upper))

    def _bracket(self, batch: Batch) -> list[Array]:
        """Return the bracket's points in the order in which they are tried: any middle first."""
        xp, points = batch.xp, self._columns(batch, "bracket")
        if not all(xp.none_marked(xp.isinf(point)) for point in points):
            raise ValueError("bracket must be finite, as it is a start; limits go in bounds")
        return [points[i] for i in (1, 0, 2)] if len(points) == 3 else points

    def _parts(self, posed: Posed, function: Differentiable) -> tuple[Objective, Method]:
        batch, xp = posed.batch, posed.batch.xp
        firsts = [*self._bracket(batch)[1:], *[xp.full((1,), math.nan)] * 2][:2]
        both = batch.per_problem("bracket", xp.concat(xp.broadcast_arrays(*firsts), axis=-1), 1)
        return Values(function, nan_is_high=True), LineMinimum(firsts=both, xtol=posed.options.xtol)
