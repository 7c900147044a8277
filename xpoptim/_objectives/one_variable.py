"""A function of which a method uses only the values, which may be infinite."""

import math

from .._arrays import Array, Backend
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .objective import Objective, Point, Recipe


def infinity(xp: Backend) -> float:
    """Return the finite number that stands for infinity, at which the engine would not start."""
    return xp.huge / 4


class Values(Objective):
    """Its gradient is zero. If `nan_is_high`, a NaN stands above every other value."""

    def __init__(self, function: Differentiable, *, nan_is_high: bool) -> None:
        super().__init__(function.batch)
        self.function, self.scheme, self._nan_is_high = function, function.scheme, nan_is_high

    def recipe(self) -> Recipe:
        return Recipe(
            [self.function],
            lambda traced, _: Values(traced[0], nan_is_high=self._nan_is_high),
            ("values", self._nan_is_high),
        )

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: None,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp, value = rows.xp, self.function.values(rows, x)
        most = infinity(xp)
        value = xp.where(value > most, most, xp.where(value < -most, -most, value))
        value = xp.where(xp.isnan(value), 2 * most, value) if self._nan_is_high else value
        return Point(x, value, xp.zeros(x.shape)), 1

    def preview(self, rows: Rows, point: Point) -> dict[str, Array]:
        xp, value = rows.xp, point.value
        shown = xp.where(xp.abs(value) < infinity(xp), value, value * math.inf)
        return {"fun": xp.where(value > infinity(xp), math.nan, shown), "jac": point.gradient}
