"""Constrained problems as sequences of unconstrained ones."""

import math
from typing import Any, NamedTuple

from ..._arrays import Array, Backend, EpsPower
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls import differences
from ..objective import SECOND_DIFFERENCE, Curvature, Footprint, Objective, Point, Unpenalised
from ..stages import Stages
from .constraints import Constraints, fitted_multipliers

MOST_STAGES = 60  # a backstop: a weight that changes tenfold a stage spans float64's digits in 16
# Both are empirical: tests/test_constraints.py. f may allow far shorter differences than it takes
# to see the constraints bend; and forces balance when they leave this share of the gradient.
_SHORTEST_STEP = EpsPower(0.45)
_BALANCED = EpsPower(0.3)


class Context(NamedTuple):
    inner: Any  # the context of the objective itself
    weights: Array = None  # of the penalty or the barrier, (k, c)
    multipliers: Array = None  # the latest estimate
    anchor: Array = None  # where this stage began
    measure: Array = None  # of progress, at the end of the last stage
    first_variation: Array = None
    stage: Array = None
    to_beat: Array = None  # the value at the start, if that is feasible


class Penalised(Objective, Stages):
    """An objective plus a term in the constraints' values."""

    def __init__(self, inner: Objective, constraints: Constraints, ctol: float | None) -> None:
        super().__init__(inner.batch)
        self.inner, self._constraints, self._ctol = inner, constraints, ctol
        self.scheme = inner.scheme

    def _term(self, rows: Rows, values: Array, context: Context) -> tuple[Array, Array]:
        """Return the term, and minus its derivative by each value: the multipliers' estimate."""
        raise NotImplementedError

    def _stiffness(self, rows: Rows, values: Array, context: Context) -> Array:
        """Return the term's second derivative by each value."""
        raise NotImplementedError

    def _first_weights(self, rows: Rows, variation: Array, values: Array, spans: Array) -> Array:
        raise NotImplementedError

    def _evaluate_inner(
        self, rows: Rows, x: Array, context: Any, active: Array, at: tuple[Array, Array]
    ) -> tuple[Point, Array]:
        """Evaluate the objective itself, where the constraints' values and Jacobian are `at`."""
        return self.inner.evaluate(rows, x, context, active)

    def _box(self, rows: Rows, x: Array, at: tuple[Array, Array]) -> Box:
        return rows.region.box

    def footprint(self) -> Footprint | None:
        count = self._constraints.count()  # a review holds the system for the multipliers
        return None if count is None else Footprint(count * (self.batch.n + 4), 6 * count**2)

    def curvature(self) -> Curvature:
        return _CurvatureByParts(self)

    def first_context(self, rows: Rows, x: Array) -> Context:
        return Context(self.inner.first_context(rows, x))

    def cost(self, rows: Rows, context: Context) -> Array:
        return self.inner.cost(rows, context.inner)

    def difference_steps(self, rows: Rows, x: Array, context: Context) -> Array:
        least = _SHORTEST_STEP(self.xp) * rows.scales.for_steps(x)
        return self.xp.maximum(self.inner.difference_steps(rows, x, context.inner), least)

    def begin(
        self, objective: Objective, rows: Rows, x: Array, context: Context, active: Array
    ) -> tuple[Point, Array, Context]:
        xp, at = self.xp, self._constraints.evaluate(rows, x)
        inner, cost = self._evaluate_inner(rows, x, context.inner, active, at)
        # How much f and each constraint change over the scale of x sets the first weights.
        scale = rows.first_scale(x, inner.gradient)
        variation = xp.dot(xp.abs(inner.gradient), scale)
        variation = xp.where(variation > 0, variation, 1.0)
        weights = self._first_weights(rows, variation, at[0], xp.matvec(xp.abs(at[1]), scale))
        infinite, zeros = xp.full((rows.k,), math.inf), xp.zeros(at[0].shape)
        feasible = xp.all(self._constraints.excess(rows, at[0]) == 0, axis=-1)
        context = context._replace(
            to_beat=xp.where(feasible, inner.value, infinite),
            weights=weights,
            multipliers=zeros,
            anchor=x,
            measure=infinite,
            first_variation=variation,
            stage=xp.counters(rows.k),
        )
        return self._combined(rows, inner, at, context), cost, context

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Context,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        at = self._constraints.evaluate(rows, x)
        inner, cost = self._evaluate_inner(rows, x, context.inner, active, at)
        return self._combined(rows, inner, at, context), cost

    def first_value(self, rows: Rows, point: Point) -> Array:
        return self.xp.full((rows.k,), math.inf)  # each stage has a function of its own

    def is_last(self, rows: Rows) -> Array:
        return self.xp.flags(rows.k, False)

    def inner_point(self, rows: Rows, point: Point) -> tuple[Point, Box]:
        """Return the point of the objective itself, and the box in which it may be differenced."""
        inner = Point(point.x, point.unpenalised.value, point.unpenalised.gradient)
        return inner, self._box(rows, point.x, self._at(rows, point))

    def with_inner(self, rows: Rows, point: Point, inner: Point, context: Context) -> Point:
        combined = self._combined(rows, inner, self._at(rows, point), context)
        return combined._replace(hessian=point.hessian)

    def _combined(
        self, rows: Rows, inner: Point, at: tuple[Array, Array], context: Context
    ) -> Point:
        term, multipliers = self._term(rows, at[0], context)
        gradient = inner.gradient - self.xp.vecmat(multipliers, at[1])
        beneath = Unpenalised(value=inner.value, gradient=inner.gradient, constraints=at[0])
        return Point(x=inner.x, value=inner.value + term, gradient=gradient, unpenalised=beneath)

    def _is_balanced(self, rows: Rows, point: Point, multipliers: Array) -> Array:
        xp, gradient = self.xp, point.unpenalised.gradient
        rest = rows.region.projected(
            point.x, gradient - xp.vecmat(multipliers, self._at(rows, point)[1])
        )
        return self._variation(rows, point.x, rest) < _BALANCED(xp) * self._variation(
            rows, point.x, gradient
        )

    def _at(self, rows: Rows, point: Point) -> tuple[Array, Array]:
        return rows.memo(point.x, lambda: self._constraints.evaluate(rows, point.x))

    def _variation(self, rows: Rows, x: Array, gradient: Array) -> Array:
        """Return how much a function with this gradient changes over x's scale."""
        return self.xp.dot(self.xp.abs(gradient), rows.scales.for_steps(x))

    def _fitted(self, rows: Rows, point: Point, slack: Array) -> Array:
        scale = rows.scales.for_steps(point.x)
        if rows.region.box is not None:  # a variable on a bound has a multiplier of its own
            scale = self.xp.where(rows.region.blocked(point.x, -point.gradient), 0.0, scale)
        jacobian = self._at(rows, point)[1] * rows.region.confined(scale)[:, None, :]
        return fitted_multipliers(self.xp, scale * point.unpenalised.gradient, jacobian, slack)

    def block_change(self, xp: Backend, old: Point, new: Point) -> Array:
        return new.unpenalised.gradient - old.unpenalised.gradient

    def progress_value(self, point: Point) -> Array:
        return point.unpenalised.value

    def preview(self, rows: Rows, point: Point) -> dict[str, Array]:
        return {"fun": point.unpenalised.value, "jac": rows.shaped(point.unpenalised.gradient)}

    def report(self, rows: Rows, point: Point, context: Context) -> dict[str, Array]:
        violation = self.xp.largest(self._constraints.excess(rows, point.unpenalised.constraints))
        return super().report(rows, point, context) | {
            "multipliers": context.multipliers,
            "violation": violation,
        }

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        count = sum(filter(None, self._constraints.counts()))
        return super().blank_report() | {"multipliers": (count,), "violation": ()}


class _CurvatureByParts(Curvature):
    """A Hessian that is summed from parts, as the term bends too sharply to be differenced."""

    _objective: Penalised

    def cost(self, rows: Rows, context: Context) -> Array:
        return self._objective.inner.curvature().cost(rows, context.inner)

    def at(
        self, rows: Rows, point: Point, context: Context, active: Array, box: Box = None
    ) -> Array:
        whole = self._objective
        xp, x = whole.xp, point.x
        at = whole._constraints.evaluate(rows, x)
        multipliers = whole._term(rows, at[0], context)[1]

        def forces(copies: Rows, x: Array) -> Array:
            weights = xp.take_rows(multipliers, xp.arange(0, copies.k) % rows.k)
            return xp.vecmat(weights, whole._constraints.evaluate(copies, x)[1])

        step = SECOND_DIFFERENCE(xp) * rows.scales.for_steps(x)
        bending = differences.forward(
            forces, rows, x, xp.vecmat(multipliers, at[1]), step, rows.region.box
        )
        inner = Point(x, point.unpenalised.value, point.unpenalised.gradient)
        of_objective = whole.inner.curvature().at(
            rows, inner, context.inner, active, whole._box(rows, x, at)
        )
        return (
            of_objective
            - bending
            + at[1].mT @ (whole._stiffness(rows, at[0], context)[..., None] * at[1])
        )
