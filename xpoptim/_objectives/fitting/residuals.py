"""A cost made of residuals: their sum of squares, or another loss."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

from ..._arrays import Array, sliced
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable, Digest
from ..factor import Factor
from ..objective import DerivedObjective, Footprint, Point, Recipe, Scatter
from . import covariance
from .curves import Curves
from .factors.dense import DenseFactor, factorise, orthogonalised
from .losses import Loss, PoissonLoss, RobustLoss
from .precision import shortfall


class _Outputs(NamedTuple):
    residuals: Array
    jacobian: Array | None  # (k, n, m), only if it is needed at the end


class ResidualObjective(DerivedObjective):
    """Its points carry the Gauss-Newton `factor` and, as their `outputs`, the residuals."""

    def __init__(
        self,
        function: Differentiable,
        loss: Loss,
        *,
        keep_fun: bool = True,
        keep_jac: bool = False,
        absolute_sigma: bool = False,
        curves: Curves | None = None,
        judges_single: bool = False,  # reports the shortfall of float32, whatever it runs in
    ) -> None:
        super().__init__(function)
        self._loss, self._curves, self._absolute_sigma = loss, curves, absolute_sigma
        self._keep_fun, self._keep_jac = keep_fun, keep_jac
        self._judges_single = judges_single
        self._needs_jacobian = keep_jac or isinstance(loss, RobustLoss)

    def footprint(self) -> Footprint | None:
        count, n = self.function.count(), self.batch.n  # a review holds Jacobians by differences
        return None if count is None else Footprint(count * (n + 2) // 3, 8 * count * (n + 1))

    def recipe(self) -> Recipe:
        def rebuild(
            functions: Sequence[Differentiable], settings: Mapping[str, Any]
        ) -> "ResidualObjective":
            return ResidualObjective(
                functions[0],
                replace(self._loss, f_scale=settings.get("f_scale")),
                keep_fun=self._keep_fun,
                keep_jac=self._keep_jac,
                absolute_sigma=self._absolute_sigma,
                curves=self._curves,
                judges_single=self._judges_single,
            )

        loss = type(self._loss), getattr(self._loss, "rho", None)
        kept = self._keep_fun, self._keep_jac, self._absolute_sigma, self._judges_single
        description = loss, kept, None if self._curves is None else self._curves.description()
        return Recipe([self.function], rebuild, description, {"f_scale": self._loss.f_scale})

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
            steps, at = part.memo(context, lambda: sliced(context, cut)), x[cut, ...]

            def wanted(residuals: Array) -> Array:
                return active[cut] & (self._loss.cost(part, residuals) <= ceiling[cut])

            inputs = (part, at, steps, wanted, part.region.box)
            if self._needs_jacobian or type(self._loss) is not Loss:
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
        return self._loss.cost(rows, self.function.values(rows, x))

    def point_from(self, rows: Rows, x: Array, residuals: Array, jacobian: Array) -> Point:
        factor = factorise(rows.xp, *self._loss.modelled(rows, residuals, jacobian))
        return self._factored_point(
            rows, x, factor, _Outputs(residuals, jacobian if self._needs_jacobian else None)
        )

    def _factored_point(self, rows: Rows, x: Array, factor: Factor, outputs: _Outputs) -> Point:
        value, points = self._loss.cost(rows, outputs.residuals), self._points(rows)
        return Point(
            x=x,
            value=value,
            gradient=factor.gradient(rows.xp),
            factor=factor,
            scatter=Scatter(self._loss.without_outliers(rows, value, points), points),
            outputs=outputs,
        )

    def _points(self, rows: Rows) -> Array:
        return rows.xp.full((rows.k,), float(self.function.count() or 0))

    def preview(self, rows: Rows, point: Point) -> dict[str, Array]:
        shown = self._loss.shown(rows, point.outputs.residuals)
        shown = rows.xp.reshape(shown, (rows.k, *self._shape()))
        return {"fun": shown, "cost": point.value, "grad": point.gradient}

    def _shape(self) -> tuple[int, ...]:
        return (self.function.count() or 0,) if self._curves is None else self._curves.core

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        xp, fields, (residuals, jacobian) = (
            rows.xp,
            super().report(rows, point, context),
            point.outputs,
        )
        if not self._keep_fun:
            del fields["fun"]
        weights = self._loss.final_weights(rows, residuals)
        if weights is not None:
            jacobian = jacobian * weights[:, None, :]
            point = point._replace(factor=orthogonalised(xp, residuals, jacobian))
        elif self._keep_jac:
            jacobian = self._loss.modelled(rows, residuals, jacobian)[1]
        known = (xp.isfinite(point.value) & ~xp.any(xp.isnan(point.gradient), axis=-1))[
            :, None, None
        ]
        if self._keep_jac:
            fields["jac"] = xp.where(known, jacobian.mT, math.nan)

        box = rows.region.box
        fixed = None if box is None else box[0] == box[1]
        errors = covariance.with_negligible(
            rows, point, covariance.column_errors(rows, point, context)
        )
        (cov, root), freedom = point.factor.inverse(xp, errors, fixed), self._freedom(rows, fixed)
        if not self._absolute_sigma:
            cov = covariance.scaled_by_scatter(xp, cov, point.value, freedom)
        cov = xp.where(known, cov, math.nan)
        fields |= {"cov": cov, "stderr": xp.sqrt(xp.diagonal(cov)), "dof": xp.integers(freedom)}
        fields["reduced_chi2"] = xp.where(freedom > 0, 2 * point.value / freedom, math.nan)
        data = None
        if self._curves is not None:
            fields["r_squared"], data = self._explained(rows, point, self._curves)
        free = xp.full(point.x.shape, True, xp.bool) if fixed is None else ~fixed
        judged = "f4" if self._judges_single or xp.itemsize == 4 else "f8"
        return fields | {
            "_root": root,
            "_shortfall": shortfall(rows, point, errors, free, data, judged),
        }

    def _explained(
        self, rows: Rows, point: Point, curves: Curves
    ) -> tuple[Array, tuple[Array, Array]]:
        """R squared, and the lengths of the best constant and of what that leaves of the data."""
        xp, (constant, y) = rows.xp, curves.best_constant(rows)
        if isinstance(self._loss, PoissonLoss):
            total = self._loss.cost(rows, constant)
            return 1 - point.value / total, (xp.sqrt(xp.sum(y, axis=-1)), xp.sqrt(2 * total))
        total, left = Loss().cost(rows, constant - y), point.value
        if isinstance(self._loss, RobustLoss):
            left = Loss().cost(rows, point.outputs.residuals)
        return 1 - left / total, (xp.norm(constant), xp.sqrt(2 * total))

    def _freedom(self, rows: Rows, fixed: Array | None) -> Array:
        xp = rows.xp
        points = self._points(rows)
        freedom = (
            points if self._curves is None else points - self._curves.count_missing(rows)
        ) - self.batch.n
        return freedom if fixed is None else freedom + xp.sum(xp.real_numbers(fixed), axis=-1)

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        return {"_shortfall": ()} | fit_fields(
            self.batch.n, self._shape(), self._keep_fun, self._keep_jac, self._curves is not None
        )


def fit_fields(
    n: int, points: tuple[Any, ...], keep_fun: bool, keep_jac: bool, of_curves: bool
) -> dict[str, tuple[Any, ...]]:
    """The shapes of one fit's fields."""
    shapes: dict[str, tuple[Any, ...]] = {"grad": (n,), "cov": (n, n), "stderr": (n,)}
    shapes["_root"] = (n * (n + 1) // 2,)
    shapes |= dict.fromkeys(
        ["cost", "optimality", "dof", "reduced_chi2", *["r_squared"] * of_curves], ()
    )
    return (
        shapes
        | ({"fun": points} if keep_fun else {})
        | ({"jac": (math.prod(points), n)} if keep_jac else {})
    )
