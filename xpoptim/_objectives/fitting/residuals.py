"""A sum of squared residuals, or of a robust loss of them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from ..._arrays import Array, Backend, sliced
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable, Digest
from ..objective import DerivedObjective, Point
from . import covariance, gauss_newton
from .losses import Loss

# An outlier has little or negative curvature, and steps that trusted it would be far too long.
_LEAST_CURVATURE = 0.3


class _Bulk(NamedTuple):
    residuals: Array
    jacobian: Array | None  # (k, n, m), only if it is needed at the end


class ResidualObjective(DerivedObjective):
    """Its points carry the Gauss-Newton `factor` and, as their `bulk`, the residuals."""

    def __init__(
        self,
        function: Differentiable,
        loss: Loss | None,
        f_scale: float,
        *,
        keep_jac: bool,
        absolute_sigma: bool = False,
        count_points: Callable[[Rows], Array] | None = None,
    ) -> None:
        super().__init__(function)
        self._loss, self.f_scale, self._keep_jac = loss, f_scale, keep_jac
        self._absolute_sigma, self._count_points = absolute_sigma, count_points

    def width(self) -> int | None:
        count = self.function.count()
        return count and count * (self.batch.n + 2) // 3

    def settings(self) -> dict[str, float]:
        return {} if self._loss is None else {"f_scale": self.f_scale}

    def description(self) -> Any:
        options = self._loss, self._keep_jac, self._absolute_sigma, self._count_points is None
        return super().description(), options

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
            steps = part.memo(context, lambda: sliced(context, cut))

            def wanted(residuals: Array) -> Array:
                return active[cut] & (self._cost(xp, residuals) <= ceiling[cut])

            inputs = (part, x[cut, ...], steps, wanted, part.region.box)
            if self._keep_jac or self._loss:
                r, jacobian, cost = self.function.evaluate(*inputs)
                point = self.point_from(part, x[cut, ...], r, jacobian)
            else:
                blank = xp.zeros((part.k, x.shape[1], x.shape[1] + 1))
                digest = Digest(partial(gauss_newton.factorise, xp), blank)
                r, factor, cost = self.function.evaluate(*inputs, digest)
                point = self._factored_point(xp, x[cut, ...], factor, _Bulk(r, None))
            return point, xp.counters(part.k) + cost

        # A piece at a time, so that its Jacobian is reduced while it is still in cache.
        return xp.join_rows([piece(cut, part) for cut, part in rows.pieces])

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self._cost(rows.xp, self.function.values(rows, x))

    def _robust(self, xp: Backend, residuals: Array) -> tuple[Array, Array, Array]:
        assert self._loss is not None
        scaled = residuals / self.f_scale
        return self._loss(xp, scaled * scaled)

    def _cost(self, xp: Backend, residuals: Array) -> Array:
        if self._loss is None:
            return 0.5 * xp.dot(residuals, residuals)
        return 0.5 * (self.f_scale * self.f_scale) * xp.sum(self._robust(xp, residuals)[0], axis=-1)

    def point_from(self, rows: Rows, x: Array, residuals: Array, jacobian: Array) -> Point:
        xp = rows.xp
        bulk = _Bulk(residuals, jacobian if self._keep_jac or self._loss else None)
        if self._loss is not None:  # weights that give the loss's gradient and about its curvature
            _, slope, curvature = self._robust(xp, residuals)
            root = xp.sqrt(xp.maximum(curvature, _LEAST_CURVATURE * slope))
            residuals, jacobian = residuals * (slope / root), jacobian * root[:, None, :]
        return self._factored_point(xp, x, gauss_newton.factorise(xp, residuals, jacobian), bulk)

    def _factored_point(self, xp: Backend, x: Array, factor: Array, bulk: _Bulk) -> Point:
        gradient = xp.vecmat(factor[..., -1], factor[..., :-1])
        return Point(
            x=x, value=self._cost(xp, bulk.residuals), gradient=gradient, factor=factor, bulk=bulk
        )

    def column_errors(self, rows: Rows, point: Point, context: Any) -> Array:
        if context is None:
            return covariance.column_errors(rows, point, None, None)
        step = self.difference_steps(rows, point.x, context)
        errors = covariance.column_errors(rows, point, step, context.central)
        return rows.xp.choose(
            context.independent, covariance.column_errors(rows, point, None, None), errors
        )

    def glimpse(self, point: Point) -> dict[str, Array]:
        return {"fun": point.bulk.residuals, "cost": point.value, "grad": point.gradient}

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        xp, fields, (residuals, jacobian) = rows.xp, self.glimpse(point), point.bulk
        if self._loss is not None:  # SciPy's weights, so that the errors are SciPy's
            curvature = xp.maximum(self._robust(xp, residuals)[2], xp.eps)
            jacobian = jacobian * xp.sqrt(curvature)[:, None, :]
            point = point._replace(factor=gauss_newton.orthogonalised(xp, residuals, jacobian))
        known = xp.isfinite(point.value) & ~xp.any(xp.isnan(point.gradient), axis=-1)
        if self._keep_jac:
            fields["jac"] = xp.where(known[:, None, None], jacobian.mT, math.nan)
        box = rows.region.box
        fixed = None if box is None else box[0] == box[1]
        errors = covariance.with_negligible(rows, point, self.column_errors(rows, point, context))
        cov = covariance.inverse_normal(xp, point.factor, errors, fixed)
        if not self._absolute_sigma:
            cov = covariance.scaled_by_scatter(xp, cov, point.value, self._freedom(rows, fixed))
        cov = xp.where(known[:, None, None], cov, math.nan)
        return fields | {"cov": cov, "stderr": xp.sqrt(xp.diagonal(cov))}

    def _freedom(self, rows: Rows, fixed: Array | None) -> Array:
        xp = rows.xp
        freedom = xp.full((rows.k,), float(self.function.count() or 0))
        if self._count_points is not None:
            freedom = self._count_points(rows)
        freedom = freedom - self.batch.n
        return freedom if fixed is None else freedom + xp.sum(xp.real_numbers(fixed), axis=-1)

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        m, n = self.function.count() or 0, self.batch.n
        shapes = {"fun": (m,), "cost": (), "grad": (n,), "cov": (n, n), "stderr": (n,)}
        return shapes | ({"jac": (m, n)} if self._keep_jac else {})
