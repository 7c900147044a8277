"""The term of `lsq_linear`: the squares of A x - b."""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Self

from ..._arrays import Backend, ComplexError, to_backend
from ..problem import FieldShapes, Input, Posed, Problem
from ..setup import shape_of
from .squares import Squares


@dataclass(frozen=True, kw_only=True, eq=False)
class LinearSquares(Squares):
    """It has no function, and is solved by pivots and not by a run of the engine."""

    subject = ""
    is_long_sum: ClassVar[bool] = True  # columns that are nearly alike need the digits

    matrix: Any
    b: Any
    covariance: bool = False

    @property
    def samples(self) -> dict[str, Any]:
        return {"b": self.b}

    @property
    def followers(self) -> dict[str, Any]:
        return {"A": self.matrix}

    def posed(self, problem: Problem, xp: Backend) -> Posed:
        """The batch's data are A and b, which stay in their own dtypes until rows are read."""
        batch, data = problem.batch(xp), []
        for name, given, axes in ("A", self.matrix, 2), ("b", self.b, 1):
            array = to_backend(batch.xp, name, given, real=False)
            if xp.isdtype(array.dtype, "complex floating"):
                raise ComplexError.of(name, array.dtype)
            data.append(batch.per_problem(name, array, axes, real=True))
        return Posed.of(problem, replace(batch, data=tuple(data)))

    def arranged(self, n: int) -> tuple[Self, int]:
        return self, 1

    def inputs(self, shape: tuple[int, ...]) -> dict[str, Input]:
        return {"matrix": Input(self.matrix, 2)}

    def fields(self, n: int, is_alone: bool) -> FieldShapes:
        shapes: FieldShapes = {"cost": (), "grad": (n,)}
        shapes |= {"fun": shape_of(self.b)[-1:]} if self.keep_fun else {}
        errors: FieldShapes = {"cov": (n, n), "stderr": (n,), "dof": (), "reduced_chi2": ()}
        errors |= {"root": (n * (n + 1) // 2,)}
        return shapes | (errors if self.covariance else {})
