"""Constrained problems as sequences of unconstrained ones."""

import math
from typing import Any, NamedTuple

from .._arrays import Array
from . import differences
from .batch import Rows
from .budget import Budget
from .constraints import Constraints, fitted_multipliers
from .differences import Box
from .objective import Objective, Point

MOST_STAGES = 60


class Context(NamedTuple):
    inner: Any  # the context of the objective itself
    weights: Array = None  # of the penalty or the barrier, (k, c)
    multipliers: Array = None  # the latest estimate
    anchor: Array = None  # where this stage began
    measure: Array = None  # of progress, at the end of the last stage
    first_pull: Array = None
    stage: Array = None


class _Extra(NamedTuple):
    value: Array  # of the objective itself
    gradient: Array
    constraints: Array


class Penalised(Objective):
    """An objective plus a term in the constraints' values."""

    staged = True

    def __init__(self, inner: Objective, constraints: Constraints, ctol: float | None) -> None:
        super().__init__(inner.batch)
        self._inner, self._constraints, self._ctol = inner, constraints, ctol
        self.differenced, self.limited_by_values = inner.differenced, inner.limited_by_values

    def _term(self, rows: Rows, values: Array, context: Context) -> tuple[Array, Array]:
        """The term, and minus its derivative by each value, which estimates the multipliers."""
        raise NotImplementedError

    def _stiffness(self, rows: Rows, values: Array, context: Context) -> Array:
        """The term's second derivative by each value."""
        raise NotImplementedError

    def _first_weights(self, rows: Rows, pull: Array, values: Array, spans: Array) -> Array:
        raise NotImplementedError

    def _inner_point(
        self, rows: Rows, x: Array, context: Any, active: Array, at: tuple[Array, Array]
    ) -> tuple[Point, Array]:
        return self._inner.evaluate(rows, x, context, active)

    def _box(self, rows: Rows, x: Array, at: tuple[Array, Array]) -> Box:
        return rows.box

    def width(self) -> int | None:
        counts = self._constraints.counts()
        return None if None in counts else sum(filter(None, counts)) * (self.batch.n + 4)

    def first_context(self, rows: Rows, x: Array) -> Context:
        return Context(self._inner.first_context(rows, x))

    def cost(self, rows: Rows, context: Context) -> Array:
        return self._inner.cost(rows, context.inner)

    def difference_steps(self, rows: Rows, x: Array, context: Context) -> Array:
        # f may allow far shorter steps than it takes to see the constraints bend.
        least = self.xp.eps**0.45 * rows.extent(x)
        return self.xp.maximum(self._inner.difference_steps(rows, x, context.inner), least)

    def begin(
        self, rows: Rows, x: Array, context: Context, active: Array
    ) -> tuple[Point, Array, Context]:
        xp, at = self.xp, self._constraints.evaluate(rows, x)
        inner, cost = self._inner_point(rows, x, context.inner, active, at)
        # How much f and each constraint change over the scale of x sets the first weights.
        scale = rows.natural_scale(x, inner.gradient)
        pull = xp.dot(xp.abs(inner.gradient), scale)
        pull = xp.where(pull > 0, pull, 1.0)
        weights = self._first_weights(rows, pull, at[0], xp.matvec(xp.abs(at[1]), scale))
        infinite, zeros = xp.full((rows.k,), math.inf), xp.zeros(at[0].shape)
        context = Context(context.inner, weights, zeros, x, infinite, pull, xp.counters(rows.k))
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
        inner, cost = self._inner_point(rows, x, context.inner, active, at)
        return self._combined(rows, inner, at, context), cost

    def refine(
        self, rows: Rows, point: Point, context: Any, wanted: Array, budget: Budget, box: Box = None
    ) -> tuple[Point, Any, Array]:
        at = self._at(rows, point)
        inner = Point(point.x, point.extra.value, point.extra.gradient)
        box = self._box(rows, point.x, at)
        inner, steps, noise = self._inner.refine(rows, inner, context.inner, wanted, budget, box)
        refined = self._combined(rows, inner, at, context)._replace(hessian=point.hessian)
        return refined, context._replace(inner=steps), noise

    def _combined(
        self, rows: Rows, inner: Point, at: tuple[Array, Array], context: Context
    ) -> Point:
        term, multipliers = self._term(rows, at[0], context)
        gradient = inner.gradient - self.xp.vecmat(multipliers, at[1])
        return Point(
            inner.x, inner.value + term, gradient, _Extra(inner.value, inner.gradient, at[0])
        )

    def hessian_cost(self, rows: Rows, context: Context) -> Array:
        return self._inner.hessian_cost(rows, context.inner)

    def hessian(
        self, rows: Rows, point: Point, context: Context, active: Array, box: Box = None
    ) -> Array:
        """By parts, because the term bends too sharply to be differenced."""
        xp, x = self.xp, point.x
        at = self._constraints.evaluate(rows, x)
        multipliers = self._term(rows, at[0], context)[1]

        def forces(copies: Rows, x: Array) -> Array:
            weights = xp.take_rows(multipliers, xp.arange(0, copies.k) % rows.k)
            return xp.vecmat(weights, self._constraints.evaluate(copies, x)[1])

        step = xp.eps**0.25 * rows.extent(x)
        bending = differences.forward(
            forces, rows, x, xp.vecmat(multipliers, at[1]), step, rows.box
        )
        inner = Point(x, point.extra.value, point.extra.gradient)
        own = self._inner.hessian(rows, inner, context.inner, active, self._box(rows, x, at))
        return own - bending + at[1].mT @ (self._stiffness(rows, at[0], context)[..., None] * at[1])

    def _is_balanced(self, rows: Rows, point: Point, multipliers: Array) -> Array:
        xp, gradient = self.xp, point.extra.gradient
        rest = rows.projected(point.x, gradient - xp.vecmat(multipliers, self._at(rows, point)[1]))
        return self._pull(rows, point.x, rest) < xp.eps**0.3 * self._pull(rows, point.x, gradient)

    def _at(self, rows: Rows, point: Point) -> tuple[Array, Array]:
        return rows.memo(point.x, lambda: self._constraints.evaluate(rows, point.x))

    def _pull(self, rows: Rows, x: Array, gradient: Array) -> Array:
        return self.xp.dot(self.xp.abs(gradient), rows.extent(x))

    def _fitted(self, rows: Rows, point: Point, slack: Array) -> Array:
        scale = rows.extent(point.x)
        if rows.box is not None:  # a variable on a bound has a multiplier of its own
            scale = self.xp.where(rows.blocked(point.x, -point.gradient), 0.0, scale)
        jacobian = self._at(rows, point)[1] * rows.confined(scale)[:, None, :]
        return fitted_multipliers(self.xp, scale * point.extra.gradient, jacobian, slack)

    def block_change(self, old: Point, new: Point) -> Array:
        return new.extra.gradient - old.extra.gradient

    def progress_value(self, point: Point) -> Array:
        return point.extra.value

    def glimpse(self, point: Point) -> dict[str, Array]:
        return {"fun": point.extra.value, "jac": self.shaped(point.extra.gradient)}

    def report(self, rows: Rows, point: Point, context: Context) -> dict[str, Array]:
        violation = self.xp.largest(self._constraints.excess(rows, point.extra.constraints))
        return self.glimpse(point) | {"multipliers": context.multipliers, "violation": violation}

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        count = sum(filter(None, self._constraints.counts()))
        return super().blank_report() | {"multipliers": (count,), "violation": ()}
