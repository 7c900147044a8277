"""A cost made of many residuals, each of which depends on a few of many variables."""

import math
from dataclasses import replace
from typing import Any, NamedTuple

from ..._arrays import HALF_PRECISION, Array, EpsPower
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls.derivatives import Steps, central_step
from ..._calls.sparse_jacobian import SparseDifferentiable
from ..objective import Footprint, Point
from .error_models import Passes
from .factors.sparse import SparseFactor
from .fit import Fit, criteria, fit_fields
from .losses import Loss
from .residuals import ResidualObjective

# Beyond this many variables no covariance is given: it would take far longer than the fit.
MOST_WITH_ERRORS = 500
_CENTRAL_ERROR = EpsPower(2 / 3)  # of a column, before its step is fitted


class Differences(NamedTuple):
    """The context of a sparse Jacobian from differences."""

    steps: Steps
    errors: Array  # of the columns, relative to their lengths
    fitted_at: Array  # the x at which the steps were fitted, or NaN
    noise: Array  # the length of that in the residuals there


class _Outputs(NamedTuple):
    residuals: Array
    entries: Array | None  # without the weights of a robust loss, if there is one


def sparse_fields(n: int, points: tuple[Any, ...], keep_fun: bool) -> dict[str, tuple[Any, ...]]:
    """Return the shapes of one fit's fields, but for its Jacobian."""
    shapes = fit_fields(n, points, keep_fun, False, False)
    lacking = ("cov", "stderr", "_root") * (n > MOST_WITH_ERRORS)
    return {name: shape for name, shape in shapes.items() if name not in lacking}


class SparseObjective(ResidualObjective):
    """A fit's objective, whose points carry a `SparseFactor`."""

    function: SparseDifferentiable

    def __init__(self, function: SparseDifferentiable, fit: Fit) -> None:
        super().__init__(function, fit)
        self.algebra = function.structure.algebra
        self._factor = SparseFactor.with_algebra(self.algebra)

    def footprint(self) -> Footprint:
        size, (m, n) = self.algebra.pattern.size, self.algebra.pattern.shape
        return Footprint(size + 3 * m, 6 * size + 6 * n * n * (n <= MOST_WITH_ERRORS))

    def recipe(self) -> None:  # type: ignore[override]
        return None

    def first_context(self, rows: Rows, x: Array) -> Differences | None:
        xp, steps = rows.xp, self.function.first_steps(rows)
        if self.scheme not in ("given", "exact"):  # an exact Jacobian is tested at every point
            self.function.test_pattern(rows)
        if steps is None:
            return None
        errors = xp.where(
            steps.central[:, None], _CENTRAL_ERROR(xp), xp.full(x.shape, HALF_PRECISION(xp))
        )
        return Differences(steps, errors, xp.full(x.shape, math.nan), xp.zeros((rows.k,)))

    def cost(self, rows: Rows, context: Differences | None) -> Array:
        return super().cost(rows, context and context.steps)

    def difference_steps(self, rows: Rows, x: Array, context: Differences) -> Array:
        return central_step(rows, x, context.steps)

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp, highest = rows.xp, rows.xp.huge if ceiling is None else ceiling
        residuals, entries, has_entries = self.function.linearised(
            rows,
            x,
            context and context.steps,
            lambda r: active & (self.fit.loss.cost(rows, r) <= highest),
        )
        cost = 1 + xp.integers(has_entries) * (self.cost(rows, context) - 1)
        return self.point_of(rows, x, residuals, entries, context), cost

    def point_of(
        self, rows: Rows, x: Array, residuals: Array, entries: Array, context: Differences | None
    ) -> Point:
        """Return the point that has these residuals and this Jacobian."""
        xp, modelled, unweighted = rows.xp, residuals, None
        if type(self.fit.loss) is not Loss:
            modelled, weights = self.fit.loss.modelled(rows, residuals, _ones(rows, residuals))
            entries, unweighted = entries * self.algebra.at_rows(weights[:, 0, :]), entries
        errors = xp.eps if context is None else context.errors
        factor: Any = self._factor.of(xp, x, modelled, entries, errors)
        value, points = self.fit.loss.cost(rows, residuals), xp.full((rows.k,), residuals.shape[1])
        point = self.fit.point(rows, x, value, factor, points)
        return point._replace(outputs=_Outputs(residuals, unweighted))

    def _shape(self) -> tuple[int, ...]:
        return self.algebra.pattern.shape[:1]

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        xp, fit, (residuals, entries) = rows.xp, self.fit, point.outputs
        factor: Any = point.factor
        entries = factor.entries if entries is None else entries
        if fit.is_brief:
            return fit.statistics(rows, point, None, None, (None, None))
        fields = {"fun": residuals} if fit.keep_fun else {}
        if fit.keep_jac:
            weights = fit.loss.shown_jacobian(rows, residuals, _ones(rows, residuals))[:, 0, :]
            weights = xp.where(fit.overall(xp, point, None).known[:, None], weights, math.nan)
            fields["entries"] = entries * self.algebra.at_rows(weights)
        if rows.batch.n > MOST_WITH_ERRORS:
            return fields | self._without_errors(rows, point)

        def weighted(given: Array) -> Any:
            final, weights = fit.final(rows, residuals, _ones(rows, residuals), given)
            scaled = entries * self.algebra.at_rows(weights[:, 0, :])
            return factor._replace(entries=scaled, residuals=final).dense(xp)

        passes = Passes(lambda *asked: fit.surveyed(rows, residuals, None, *asked), weighted)
        dense, steps = point._replace(factor=factor.dense(xp)), context and context.steps
        return fields | fit.statistics(rows, dense, passes, steps, (None, None))

    def _without_errors(self, rows: Rows, point: Point) -> dict[str, Array]:
        xp, box, points = rows.xp, rows.region.box, point.scatter.points
        free = (
            rows.batch.n + 0 * points
            if box is None
            else xp.sum(xp.real_numbers(box[0] < box[1]), axis=-1)
        )
        return criteria(xp, point.value, points, free, self.fit.absolute_sigma) | {
            "cost": point.value,
            "grad": point.gradient,
            "optimality": xp.largest(rows.region.projected(point.x, point.gradient)),
            "dof": xp.integers(points - free),
            "reduced_chi2": xp.where(points > free, 2 * point.value / (points - free), math.nan),
        }

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        fit, n = self.fit, self.batch.n
        if fit.is_brief or n <= MOST_WITH_ERRORS:
            shapes = replace(fit, keep_jac=False).blank_report(n, self._shape())
        else:
            shapes = sparse_fields(n, self._shape(), fit.keep_fun)
        is_kept = fit.keep_jac and not fit.is_brief
        return shapes | ({"entries": (self.algebra.pattern.size,)} if is_kept else {})


def _ones(rows: Rows, residuals: Array) -> Array:
    """Return a Jacobian of one column, from which a loss's weights on the rows can be read."""
    return rows.xp.full((rows.k, 1, residuals.shape[1]), 1.0)
