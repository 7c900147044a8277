"""The plain problem of `minimize`."""

from typing import Any

from .._arrays import Array
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .._calls.function import Function
from .objective import DerivedObjective, Point


class ScalarObjective(DerivedObjective):
    def __init__(self, function: Differentiable, hess: Function | None) -> None:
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
        value, gradient, cost = self.function.evaluate(
            rows, x, context, lambda value: active & rows.xp.isfinite(value), box or rows.region.box
        )
        return Point(x, value, gradient), cost

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.function.values(rows, x)

    def hessian_cost(self, rows: Rows, context: Any) -> Array:
        return super().hessian_cost(rows, context) if self._hess is None else 0

    def hessian(
        self, rows: Rows, point: Point, context: Any, active: Array, box: Box = None
    ) -> Array:
        if self._hess is None:
            return super().hessian(rows, point, context, active, box)
        return self._hess(rows, point.x)[0]
