"""A system of equations, whose points carry the residuals and their whole Jacobian."""

import math
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .objective import DerivedObjective, Footprint, Point, Recipe

ONE_EACH = (
    "A root needs one equation for each variable that is not fixed; least_squares takes any number"
)


class Linearisation(NamedTuple):
    residuals: Array
    jacobian: Array  # (k, n, equations)


class System(DerivedObjective):
    """Its value and gradient, of half the sum of squares, are only shown: no step rests on them."""

    def __init__(self, function: Differentiable, unknowns: int) -> None:
        super().__init__(function)
        self._unknowns = unknowns  # the variables that are not fixed
        if (count := function.count()) != unknowns:  # as a trace has shown
            raise ValueError(
                f"fun gives {count} value(s), but {unknowns} were expected. {ONE_EACH}"
            )

    def footprint(self) -> Footprint:
        return Footprint(evaluation=self.batch.n * (self.batch.n + 1))

    def recipe(self) -> Recipe:
        n, count = self.batch.n, self._unknowns

        def blank(xp: Backend) -> Linearisation:
            return Linearisation(xp.zeros((1, count)), xp.zeros((1, n, count)))

        return Recipe(
            [self.function],
            lambda traced, _: System(traced[0], count),
            ("system", count),
            blank=blank,
        )

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp = rows.xp

        def wanted(residuals: Array) -> Array:
            return active & xp.all(xp.isfinite(residuals), axis=-1)

        residuals, jacobian, cost = self.function.evaluate(rows, x, context, wanted, rows.room)
        # In large units the squares overflow, and that must not pass for a fault of the function.
        value = xp.ratio(xp.dot(residuals, residuals), 2.0, xp.huge) + xp.sum(
            0 * residuals, axis=-1
        )
        gradient = xp.ratio(xp.matvec(jacobian, residuals), 1.0)
        gradient = xp.where(xp.all(xp.isfinite(jacobian), axis=-1), gradient, math.nan)
        linear: Any = Linearisation(residuals, jacobian)
        return Point(x, value, gradient, factor=linear), cost

    def preview(self, rows: Rows, point: Point) -> dict[str, Array]:
        linear: Any = point.factor
        return {"fun": linear.residuals, "jac": linear.jacobian.mT, "cost": point.value}

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        return self.preview(rows, point) | {"grad": point.gradient}

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        n, count = self.batch.n, self._unknowns
        return {"fun": (count,), "jac": (count, n), "cost": (), "grad": (n,)}
