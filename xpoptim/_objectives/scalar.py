"""The plain problem of `minimize`."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from .._arrays import Array
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .objective import Curvature, DerivedObjective, Objective, Point, Recipe

Hessian: TypeAlias = Callable[[Rows, Array], tuple[Array, ...]]


class ScalarObjective(DerivedObjective):
    def __init__(self, function: Differentiable, hess: Hessian | None = None) -> None:
        super().__init__(function)
        self._hess = hess

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        box = box or (rows.room if self.differenced else rows.region.box)
        limit = rows.xp.huge if ceiling is None else ceiling
        value, gradient, cost = self.function.evaluate(
            rows, x, context, lambda value: active & rows.xp.isfinite(value) & (value <= limit), box
        )
        return Point(x, value, gradient), cost

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.function.values(rows, x)

    def recipe(self) -> Recipe:
        return Recipe(
            [self.function], lambda traced, _: ScalarObjective(traced[0], self._hess), "scalar"
        )

    def curvature(self) -> Curvature:
        return Curvature(self) if self._hess is None else _GivenCurvature(self, self._hess)

    def within(self, domain: Callable[[Rows, Array], Array]) -> "ScalarObjective":
        """Return this objective, with differences only at the points that `domain` marks."""
        if not self.differenced:
            return self
        return ScalarObjective(replace(self.function, domain=domain), self._hess)


class _GivenCurvature(Curvature):
    def __init__(self, objective: Objective, hess: Hessian) -> None:
        super().__init__(objective)
        self._hess = hess

    def cost(self, rows: Rows, context: Any) -> Array:
        return 0

    def at(self, rows: Rows, point: Point, context: Any, active: Array, box: Box = None) -> Array:
        return self._hess(rows, point.x)[0]
