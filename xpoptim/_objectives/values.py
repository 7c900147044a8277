"""A function of which only the values are used."""

import math
from typing import Any

from .._arrays import Array
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .objective import Objective, Point, Recipe


class ValuesObjective(Objective):
    """Its points have a gradient of zero, which costs nothing and is reported as NaN."""

    def __init__(self, function: Differentiable) -> None:
        super().__init__(function.batch)
        self.function = function

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        return Point(x, self.function.values(rows, x), rows.xp.zeros(x.shape)), 1

    def recipe(self) -> Recipe:
        return Recipe([self.function], lambda traced, _: ValuesObjective(traced[0]), "values")

    def preview(self, rows: Rows, point: Point) -> dict[str, Array]:
        return {"fun": point.value, "jac": rows.shaped(rows.xp.full(point.x.shape, math.nan))}

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        return self.preview(rows, point) | {"optimality": rows.xp.full((rows.k,), math.nan)}
