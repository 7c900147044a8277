"""Objectives as the engine's module has them: each evaluation calls the function's module."""

from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._objectives.fitting.error_models import Passes
from ..._objectives.fitting.factors.dense import DenseFactor, from_products
from ..._objectives.fitting.fit import Costs, Fit, Totals
from ..._objectives.objective import Linearised, Objective, Point
from .function_module import MOST_FUSED


class Linked(Objective):
    """An objective that calls the function's module. `original` reports, which needs no call."""

    def __init__(self, original: Objective, rows: Rows, constraints: int | None) -> None:
        super().__init__(rows.batch)
        self._original, self._constraints, self.scheme = original, constraints, original.scheme

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        return self._point(rows, x, active & rows.xp.wanted)._replace(x=x), 1

    def _point(self, rows: Rows, x: Array, wanted: Array) -> Point:
        xp, like = rows.xp, Point(None, rows.xp.zeros((1,)), x)
        if (recipe := self._original.recipe()) and recipe.blank:
            like = like._replace(factor=recipe.blank(xp))
        if (count := self._constraints) is not None:
            each, jacobian = xp.zeros((1, count)), xp.zeros((1, count, x.shape[1]))
            like = like._replace(constraints=Linearised._make([each, jacobian, *[each] * 5, x]))
        return xp.linked_call("evaluate", (wanted, x), like)

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self._point(rows, x, rows.xp.wanted).value

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        return self._original.report(rows, point, context)


class LinkedFit(Linked):
    def __init__(self, original: Objective, rows: Rows, fit: Fit, points: Array) -> None:
        super().__init__(original, rows, None)
        self._fit, self._points = fit, points

    def _point(self, rows: Rows, x: Array, wanted: Array) -> Point:
        return rows.xp.subroutine("evaluate", partial(self._factored, rows), x, wanted)

    def _factored(self, rows: Rows, x: Array, wanted: Array) -> Point:
        xp, (value, products) = rows.xp, self._sums(rows, x, wanted)
        factor, sound = from_products(xp, products)
        careful = wanted & ~sound & xp.isfinite(value)
        factor = xp.if_any(careful, partial(self._factor, rows, "factor", x), factor)
        return self._fit.point(rows, x, value, factor, self._points)._replace(x=None)

    def _sums(self, rows: Rows, x: Array, wanted: Array) -> tuple[Array, Array]:
        """Return the cost, and [J'J, J'r], of which only the upper triangle is right."""
        xp, n = rows.xp, x.shape[1]
        upper = np.triu_indices(n, 0, n + 1)
        shape = (n + 1, n + 1) if n > MOST_FUSED else (len(upper[0]),)
        value, sums = xp.linked_call(
            "evaluate", (wanted, x), (xp.zeros((1,)), xp.zeros((1, *shape)))
        )
        if n > MOST_FUSED:
            return value, sums.first_rows(n)
        places = np.zeros((n, n + 1), int)
        places[upper] = np.arange(shape[0])
        return value, sums[:, places]

    def _factor(self, rows: Rows, entry: str, x: Array, *given: Array) -> DenseFactor:
        xp, blank = rows.xp, DenseFactor.blank(rows.xp, 1, x.shape[1])
        factor = xp.linked_call(entry, (xp.wanted, x, *given), blank)
        return DenseFactor(xp.triangular(factor.matrix))

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self._fit.value(rows, x, self._sums(rows, x, rows.xp.wanted)[0], self._points)

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        """Return a fit's fields, but for those by point, which the function's module writes."""
        xp, fit, wanted, zero = rows.xp, self._fit, rows.xp.wanted, rows.xp.zeros((1,))
        totals = costs = None
        if fit.is_brief:
            return fit.statistics(rows, point, None, None, (None, None))
        if fit.curves is not None:
            totals, costs = (
                xp.linked_call("totals", wanted, Totals(zero, zero, zero)),
                Costs(zero, zero),
            )
        costs = xp.linked_call("by_point", (wanted, point.x, fit.overall(xp, point, totals)), costs)
        passes = Passes(
            partial(self._surveyed, rows, point.x),
            partial(self._factor, rows, "final_factor", point.x),
        )
        writing = len(xp.linked_calls)
        fields = fit.statistics(rows, point, passes, None, (totals, costs))
        del xp.linked_calls[writing:]  # these write nothing, so they run only where they are needed
        return fields

    def _surveyed(self, rows: Rows, x: Array, name: str, given: Array) -> Array:
        like = rows.xp.zeros((1, self._fit.surveys(x.shape[1])[name].sums))
        return rows.xp.linked_call(name, (rows.xp.wanted, x, given), like)
