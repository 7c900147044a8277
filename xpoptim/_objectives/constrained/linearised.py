"""A constrained problem as it is, for a method that handles the constraints itself."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from ..._arrays import Array, Backend, EpsPower
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..objective import Footprint, Linearised, Objective, Point, Recipe
from ..scalar import ScalarObjective
from .constraints import Constraints, default_ctol, rounding_of, spans_of

# A start this small beside its distance to a constraint is taken for a zero. Empirical: a
# larger share would override the scale of more starts that are really small.
_NEGLIGIBLE = EpsPower(0.25)
_WIDEST_PROBE = EpsPower(1 / 6)  # over which a function is quadratic to a third of the digits


class Constrained(ScalarObjective):
    """An objective whose points also carry the linearised `constraints`."""

    def __init__(self, function: Differentiable, constraints: Constraints, ctol: Any) -> None:
        super().__init__(function, None)
        self.constraints, self._ctol = constraints, ctol

    def recipe(self) -> Recipe:
        def rebuild(functions: Sequence[Differentiable], settings: Mapping[str, Any]) -> Objective:
            constraints = self.constraints.with_functions(functions[1:])
            return Constrained(functions[0], constraints, settings.get("ctol"))

        return Recipe(
            functions=[self.function, *self.constraints.functions()],
            rebuild=rebuild,
            description=self.constraints.description(),
            settings={"ctol": self._ctol},
            arrays=self.constraints.arrays(),
            constraints=self.constraints.count() or 0,
        )

    def footprint(self) -> Footprint | None:
        count, n = self.constraints.count(), self.batch.n
        if count is None:
            return None
        return Footprint(count * (n + 4), step=(count + n) * (6 * n + 24))  # the quadratic program

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp, (values, jacobian) = rows.xp, self.constraints.evaluate(rows, x, active)
        point, cost = super().evaluate(rows, x, context, active, ceiling)
        (lower, upper), rounding = (
            self.constraints.limits(rows),
            rounding_of(xp, x, values, jacobian),
        )
        spans = spans_of(rows, x, point.gradient, values, jacobian)
        if self._ctol is None:
            allowed = default_ctol(xp, spans, rounding)
        else:
            allowed = xp.zeros(values.shape) + self._ctol
        at = Linearised(
            values=values,
            jacobian=xp.own(jacobian),
            lower=lower - values,
            upper=upper - values,
            rounding=rounding,
            allowed=allowed,
            spans=spans,
            scale=rows.scales.for_steps(x),
        )
        at = at._replace(scale=xp.maximum(at.scale, _least_scale(xp, at)[:, None]))
        known = xp.isfinite(xp.largest(at.violation(xp)))
        smooth = xp.isfinite(xp.largest(xp.largest(jacobian)))
        return Point(
            x=x,
            value=xp.where(known, point.value, math.nan),
            gradient=xp.where(smooth[:, None], point.gradient, math.nan),
            constraints=at,
        ), cost

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        violation = rows.xp.largest(point.constraints.violation(rows.xp))
        return self.preview(rows, point) | {"violation": violation}

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        count = sum(filter(None, self.constraints.counts()))
        return super().blank_report() | {"multipliers": (count,), "violation": ()}


def _least_scale(xp: Backend, at: Linearised) -> Array:
    """Return a floor for the scales, if the start is negligible beside a constraint's distance."""
    violation, slopes = at.violation(xp), xp.abs(at.jacobian)
    far = _NEGLIGIBLE(xp) * violation > xp.matvec(slopes, at.scale)
    distance = xp.minimum(violation / xp.sum(slopes, axis=-1), 1.0)
    return xp.max(xp.where(far, distance, 0.0), axis=-1)


class Forces(NamedTuple):
    """The context of a `Lagrangian`."""

    inner: Any
    multipliers: Array
    origin: Array  # the constraints' values where the Lagrangian equals the objective


class Lagrangian(Objective):
    """f - multipliers' (c - origin), whose curvature along the constraints shows a minimum."""

    def __init__(self, problem: Objective) -> None:
        super().__init__(problem.batch)
        self._problem, self.scheme = problem, problem.scheme

    def cost(self, rows: Rows, context: Forces) -> Array:
        return self._problem.cost(rows, context.inner)

    def probe_box(self, rows: Rows, point: Point, context: Any) -> Box:
        """Keep probes short: a straight objective allows long differences, but constraints bend."""
        width = _WIDEST_PROBE(rows.xp) * rows.scales.for_steps(point.x)
        return rows.region.inside(point.x - width), rows.region.inside(point.x + width)

    def difference_steps(self, rows: Rows, x: Array, context: Forces) -> Array:
        return self._problem.difference_steps(rows, x, context.inner)

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Forces,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp, (point, cost) = rows.xp, self._problem.evaluate(rows, x, context.inner, active)
        at, multipliers = point.constraints, context.multipliers
        value = point.value - xp.dot(multipliers, at.values - context.origin)
        return Point(x, value, point.gradient - xp.vecmat(multipliers, at.jacobian)), cost
