"""A sum of squared residuals, or of a robust loss of them."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

from .._arrays import Array, linalg, map_arrays
from . import gauss_newton
from .batch import Rows
from .budget import Budget
from .calibration import Calibration, calibrate
from .derivatives import Differentiable, Digest, forward_step
from .differences import Box
from .losses import Loss
from .objective import DerivedObjective, Evidence, Point

# An outlier has little or negative curvature, and steps that trusted it would be far too long.
_LEAST_CURVATURE = 0.3


class _Bulk(NamedTuple):
    residuals: Array
    jacobian: Array | None  # (k, n, m), only if it is needed at the end


class ResidualObjective(DerivedObjective):
    """Its points carry the Gauss-Newton `factor` as their `extra`."""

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
        assert function.length is not None
        self._length = function.length
        self._loss, self._f_scale, self._keep_jac = loss, f_scale, keep_jac
        self._absolute_sigma, self._count_points = absolute_sigma, count_points
        # A Jacobian from the user might be wrong, which only probes can tell.
        self.has_model = function.differenced
        # Gauss-Newton converges only linearly on noisy data, so the last digit costs a whole step.
        self.xtol = max(self.xtol, 5e-7)

    def width(self) -> int | None:
        return self._length.value and self._length.value * (self.batch.n + 2) // 3

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp = self.xp
        ceiling = xp.full((rows.k,), xp.huge) if ceiling is None else ceiling

        def piece(cut: slice, part: Rows) -> tuple[Point, Array]:
            steps = part.memo(context, lambda: _cut(context, cut))

            def wanted(residuals: Array) -> Array:
                return active[cut] & (self._cost(residuals) <= ceiling[cut])

            inputs = (part, x[cut, ...], steps, wanted, part.box)
            if self._keep_jac or self._loss:
                r, jacobian, cost = self.function.evaluate(*inputs)
                point = self._point(x[cut, ...], r, jacobian)
            else:
                blank = xp.zeros((part.k, x.shape[1], x.shape[1] + 1))
                digest = Digest(partial(gauss_newton.factorise, xp), blank)
                r, factor, cost = self.function.evaluate(*inputs, digest)
                point = self._factored_point(x[cut, ...], factor, _Bulk(r, None))
            return point, xp.counters(part.k) + cost

        # A piece at a time, so that its Jacobian is reduced while it is still in cache.
        return xp.join_rows([piece(cut, part) for cut, part in rows.pieces])

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self._cost(self.function.values(rows, x))

    def _robust(self, residuals: Array) -> tuple[Array, Array, Array]:
        assert self._loss is not None
        scaled = residuals / self._f_scale
        return self._loss(self.xp, scaled * scaled)

    def _cost(self, residuals: Array) -> Array:
        if self._loss is None:
            return 0.5 * self.xp.dot(residuals, residuals)
        return 0.5 * self._f_scale**2 * self.xp.sum(self._robust(residuals)[0], axis=-1)

    def _point(self, x: Array, residuals: Array, jacobian: Array) -> Point:
        xp = self.xp
        bulk = _Bulk(residuals, jacobian if self._keep_jac or self._loss else None)
        if self._loss is not None:  # weights that give the loss's gradient and about its curvature
            _, slope, curvature = self._robust(residuals)
            root = xp.sqrt(xp.maximum(curvature, _LEAST_CURVATURE * slope))
            residuals, jacobian = residuals * (slope / root), jacobian * root[:, None, :]
        return self._factored_point(x, gauss_newton.factorise(xp, residuals, jacobian), bulk)

    def _factored_point(self, x: Array, factor: Array, bulk: _Bulk) -> Point:
        gradient = self.xp.vecmat(factor[..., -1], factor[..., :-1])
        return Point(x, self._cost(bulk.residuals), gradient, factor, bulk=bulk)

    def refine(
        self, rows: Rows, point: Point, context: Any, wanted: Array, budget: Budget, box: Box = None
    ) -> tuple[Point, Any, Array]:
        xp = self.xp

        def calibrated(part: Rows, old: Point, steps: Any, wanted: Array, nfev: Array) -> Any:
            residuals, share = old.bulk.residuals, budget.starting_at(nfev)
            blank = xp.zeros((part.k, self.batch.n, residuals.shape[1]))
            before = Calibration(blank, steps, xp.full((part.k,), math.nan))
            jacobian, steps, noise = calibrate(
                self.function, part, old.x, residuals, before, wanted, share, part.box
            )
            new = xp.choose(noise >= 0, self._point(old.x, residuals, jacobian), old)
            noise = xp.where(noise >= 0, noise * (xp.sqrt(2 * old.value) + noise), 0.0)
            return new, steps, noise, share.nfev, share.exhausted

        def in_pieces(chosen: Rows, *inputs: Any) -> Any:
            return xp.join_rows(
                [calibrated(part, *_cut(inputs, cut)) for cut, part in chosen.pieces]
            )

        wanted = wanted & ~self._forward_suffices(rows, point, context)
        unchanged = point, context, xp.zeros((rows.k,)), budget.nfev, budget.exhausted
        point, context, noise, budget.nfev, budget.exhausted = rows.where(
            wanted, in_pieces, (point, context, wanted, budget.nfev), unchanged
        )
        return point, context, noise

    def _forward_suffices(self, rows: Rows, point: Point, context: Any) -> Array:
        """Where a forward Jacobian is accurate, and has led to a point that it leaves in place.

        A Jacobian spoilt by noise differs from point to point, so its steps do not die away.
        """
        xp, third = self.xp, self.xp.eps ** (1 / 3)
        lengths = gauss_newton.column_lengths(xp, point.extra)
        changes = lengths * forward_step(rows, point.x)
        misfit = xp.sqrt(2 * point.value)[:, None]
        rounding = xp.eps * xp.maximum(xp.largest(lengths * point.x)[:, None], misfit)
        accurate = xp.all((rounding < third * changes) & (changes < third * misfit), axis=-1)
        factor = point.extra
        step = linalg.solve_triangular(xp, factor[..., :-1], factor[..., -1], lower=False)
        resting = xp.largest(step / rows.size(point.x)) <= 2 * self.xtol
        sound = gauss_newton.is_well_conditioned(xp, factor, lengths * lengths)
        return accurate & resting & sound & ~context.central

    def _doubt(self, rows: Rows, point: Point, context: Any) -> Array:
        """The error in each column of the Jacobian, or the least length that would matter."""
        xp, zoom = self.xp, rows.zoom(point.x)
        extent = rows.extent(point.x)
        lengths = gauss_newton.column_lengths(xp, point.extra)
        negligible = xp.eps**0.6 * xp.largest(lengths * zoom * extent)[:, None] / extent
        if context is None:
            return xp.where(lengths < negligible, negligible, xp.eps**0.8 * lengths)
        terms = xp.maximum(xp.largest(lengths * zoom * point.x), xp.sqrt(2 * point.value))[:, None]
        rounding = 10 * xp.eps * terms / self.difference_steps(rows, point.x, context)
        doubt = xp.maximum(rounding, xp.eps**0.6 * lengths)
        doubt = xp.where(context.central[:, None], doubt, doubt * xp.eps ** (-1 / 6))
        return xp.where(lengths < negligible, xp.maximum(negligible, doubt), doubt)

    def own_evidence(
        self, rows: Rows, point: Point, context: Any, noise: Array
    ) -> tuple[Evidence, Array]:
        xp, x, factor = self.xp, point.x, point.extra
        doubt = self._doubt(rows, point, context)
        dependent = ~(xp.abs(xp.diagonal(factor[..., :-1])) > doubt)
        held = dependent
        if rows.box is not None:
            blocked = rows.blocked(x, -point.gradient)
            held, dependent = held | blocked, dependent & ~blocked
        still = xp.zeros(x.shape)
        step = gauss_newton.damped_step(xp, factor, 1e-3 * doubt, held, still)
        gain = gauss_newton.predicted_gain(xp, point, step)
        effects = gauss_newton.column_lengths(xp, factor) * rows.extent(x)
        residual_noise = xp.minimum(xp.ratio(noise, xp.sqrt(2 * point.value)), xp.sqrt(noise))
        noisy = residual_noise > 1e3 * xp.eps * (xp.largest(effects) + xp.sqrt(2 * point.value))
        sharp = xp.all(held | (residual_noise[:, None] <= xp.eps**0.25 * effects), axis=-1)
        no = xp.flags(rows.k, False)
        evidence = Evidence(step, gain, still, xp.zeros((rows.k,)), no, no, noise, ~noisy | sharp)
        # Along a direction that J does not see, the curvature of what is left unfitted decides.
        return evidence, xp.any(dependent, axis=-1) & (0.999 * point.value - gain > noise)

    def tolerance(self, rows: Rows, value: Array, gain: Array, xtol: float) -> Array:
        """Finer while a step would remove much of the cost, on which the errors depend."""
        xp = rows.xp
        if xtol != self.xtol:
            return xtol
        return xtol * xp.maximum(xp.real_numbers(gain <= 1e-4 * value), xp.eps**0.25)

    def glimpse(self, point: Point) -> dict[str, Array]:
        return {"fun": point.bulk.residuals, "cost": point.value, "grad": point.gradient}

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        xp, fields, (residuals, jacobian) = self.xp, self.glimpse(point), point.bulk
        if self._loss is not None:  # SciPy's weights, so that the errors are SciPy's
            curvature = xp.maximum(self._robust(residuals)[2], xp.eps)
            jacobian = jacobian * xp.sqrt(curvature)[:, None, :]
            point = point._replace(extra=gauss_newton.orthogonalised(xp, residuals, jacobian))
        if self._keep_jac:
            fields["jac"] = jacobian.mT
        fixed = None if rows.box is None else rows.box[0] == rows.box[1]
        cov = gauss_newton.inverse_normal(xp, point.extra, self._doubt(rows, point, context), fixed)
        if not self._absolute_sigma:
            cov = self._scaled_by_scatter(rows, point, cov, fixed)
        cov = xp.where(xp.isfinite(point.value)[:, None, None], cov, math.nan)
        return fields | {"cov": cov, "stderr": xp.sqrt(xp.diagonal(cov))}

    def _scaled_by_scatter(self, rows: Rows, point: Point, cov: Array, fixed: Array) -> Array:
        xp = self.xp
        freedom = xp.full((rows.k,), float(point.bulk.residuals.shape[1]))
        if self._count_points is not None:
            freedom = self._count_points(rows)
        freedom = freedom - self.batch.n
        if fixed is not None:
            freedom = freedom + xp.sum(xp.real_numbers(fixed), axis=-1)
        unknown = xp.isinf(cov) | (freedom <= 0)[:, None, None]
        return xp.where(unknown, math.inf, cov * (2 * point.value / freedom)[:, None, None])

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        m, n = self._length.value or 0, self.batch.n
        shapes = {"fun": (m,), "cost": (), "grad": (n,), "cov": (n, n), "stderr": (n,)}
        return shapes | ({"jac": (m, n)} if self._keep_jac else {})


def _cut(record: Any, cut: slice) -> Any:
    return map_arrays(lambda array: array[cut, ...], record)
