"""A cost made of residuals: their sum of squares, or another loss."""

from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

from ..._arrays import Array, sliced
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable, Digest
from ..factor import Factor
from ..objective import DerivedObjective, Footprint, Objective, Point, Recipe
from . import covariance
from .error_models import Passes
from .factors.dense import DenseFactor, factorise
from .fit import Fit
from .losses import Loss


class _Outputs(NamedTuple):
    residuals: Array
    jacobian: Array | None  # (k, n, m), only if it is needed at the end


class ResidualObjective(DerivedObjective):
    """A fit's objective, whose points carry the Gauss-Newton `factor` and the residuals."""

    def __init__(self, function: Differentiable, fit: Fit) -> None:
        super().__init__(function)
        self.fit = fit

    def footprint(self) -> Footprint | None:
        count, n = self.function.count(), self.batch.n  # a review holds Jacobians by differences
        return None if count is None else Footprint(count * (n + 2) // 3, 8 * count * (n + 1))

    def recipe(self) -> Recipe:
        def rebuild(functions: Sequence[Differentiable], settings: Mapping[str, Any]) -> Objective:
            return ResidualObjective(functions[0], self.fit.with_scale(settings.get("f_scale")))

        settings = {"f_scale": self.fit.loss.f_scale}
        return Recipe([self.function], rebuild, self.fit.description(), settings, fit=self.fit)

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
        ceiling = xp.full((rows.k,), xp.huge) if ceiling is None else ceiling

        def piece(cut: slice, part: Rows) -> tuple[Point, Array]:
            """Evaluate one piece of the rows, and reduce its Jacobian to a factor."""
            steps, at = part.memo(context, lambda: sliced(context, cut)), x[cut, ...]

            def wanted(residuals: Array) -> Array:
                return active[cut] & (self.fit.loss.cost(part, residuals) <= ceiling[cut])

            inputs = (part, at, steps, wanted, part.room)
            if self.fit.needs_jacobian or type(self.fit.loss) is not Loss:
                r, jacobian, cost = self.function.evaluate(*inputs)
                point = self.point_from(part, at, r, jacobian)
            else:
                blank = DenseFactor.blank(xp, part.k, x.shape[1])
                r, factor, cost = self.function.evaluate(
                    *inputs, Digest(partial(factorise, xp), blank)
                )
                point = self._factored_point(part, at, factor, _Outputs(r, None))
            return point, xp.counters(part.k) + cost

        # A piece at a time, so that its Jacobian is reduced while it is still in cache.
        point, cost = xp.join_rows([piece(cut, part) for cut, part in rows.pieces])
        if context is None:
            return point, cost
        # Steps along a pivot that is only the error of differences would throw redundant
        # parameters far away, for no gain.
        noisy = covariance.is_noise(rows, point, context)
        if not xp.surely_none(noisy):
            point = point._replace(factor=point.factor.without_pivots(xp, noisy))
        return point, cost

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        cost = self.fit.loss.cost(rows, self.function.values(rows, x))
        return self.fit.value(rows, x, cost, float(self.function.count() or 0))

    def point_from(self, rows: Rows, x: Array, residuals: Array, jacobian: Array) -> Point:
        factor = factorise(rows.xp, *self.fit.loss.modelled(rows, residuals, jacobian))
        return self._factored_point(
            rows, x, factor, _Outputs(residuals, jacobian if self.fit.needs_jacobian else None)
        )

    def _factored_point(self, rows: Rows, x: Array, factor: Factor, outputs: _Outputs) -> Point:
        value = self.fit.loss.cost(rows, outputs.residuals)
        points = rows.xp.full((rows.k,), float(self.function.count() or 0))
        return self.fit.point(rows, x, value, factor, points)._replace(outputs=outputs)

    def preview(self, rows: Rows, point: Point) -> dict[str, Array]:
        shown = self.fit.loss.shown(rows, point.outputs.residuals)
        shown = rows.xp.reshape(shown, (rows.k, *self._shape()))
        return {"fun": shown, "cost": point.value, "grad": point.gradient}

    def _shape(self) -> tuple[int, ...]:
        return (self.function.count() or 0,) if self.fit.curves is None else self.fit.curves.core

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        xp, fit, (residuals, jacobian) = rows.xp, self.fit, point.outputs
        if fit.is_brief:
            return fit.statistics(rows, point, None, None, (None, None))
        totals = fit.totals(rows)
        fields, costs = fit.by_point(rows, residuals, jacobian, fit.overall(xp, point, totals))
        if "fun" in fields:
            fields["fun"] = xp.reshape(fields["fun"], (rows.k, *self._shape()))
        passes = Passes(
            partial(fit.surveyed, rows, residuals, jacobian),
            lambda given: factorise(xp, *fit.final(rows, residuals, jacobian, given)),
        )
        return fields | fit.statistics(rows, point, passes, context, (totals, costs))

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        return self.fit.blank_report(self.batch.n, self._shape())
