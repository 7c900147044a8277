"""Inequalities by a logarithmic barrier."""

import math
from typing import Any

from .._arrays import Array
from .batch import Rows
from .constraints import Constraints
from .differences import Box
from .objective import DerivedObjective, Objective, Point, Stage
from .penalties import MOST_STAGES, Context, Penalised


class Barrier(Penalised):
    """Fiacco and McCormick's logarithmic barrier (SUMT), as in Pearson's section 6."""

    def __init__(self, inner: Objective, constraints: Constraints, ctol: float | None) -> None:
        super().__init__(inner, constraints, ctol)
        if isinstance(inner, DerivedObjective) and inner.differenced:
            # `_box` goes by linearised constraints, and a curved one could be crossed.
            inner.function.domain = lambda rows, x: self._inside(rows, constraints.values(rows, x))

    def _inside(self, rows: Rows, values: Array) -> Array:
        return self.xp.all(self.xp.minimum(*self._slacks(rows, values)) > 0, axis=-1)

    def _stiffness(self, rows: Rows, values: Array, context: Context) -> Array:
        return context.weights * sum(1 / (slack * slack) for slack in self._slacks(rows, values))

    def _slacks(self, rows: Rows, values: Array) -> tuple[Array, Array]:
        lower, upper = self._constraints.limits(rows)
        return values - lower, upper - values

    def _term(self, rows: Rows, values: Array, context: Context) -> tuple[Array, Array]:
        xp, (below, above) = self.xp, self._slacks(rows, values)
        logs = sum(xp.where(slack == math.inf, 0.0, xp.log(slack)) for slack in (below, above))
        return -xp.dot(context.weights, logs), context.weights * (1 / below - 1 / above)

    def _first_weights(self, rows: Rows, pull: Array, values: Array, spans: Array) -> Array:
        return self.xp.zeros(values.shape) + 0.1 / values.shape[1] * pull[:, None]

    def _box(self, rows: Rows, x: Array, at: tuple[Array, Array]) -> Box:
        """Around x, well within what the linearised constraints allow along each variable."""
        xp, (below, above), jacobian = self.xp, self._slacks(rows, at[0]), at[1]

        def room(falling: Array) -> Array:
            slack = xp.where(falling, below[..., None], above[..., None])
            least = xp.min(xp.ratio(slack, xp.abs(jacobian), math.inf), axis=1)
            return xp.clamp(0.25 * least, 0.0, 1e-3 * rows.extent(x))

        return rows.inside(x - room(jacobian > 0)), rows.inside(x + room(jacobian < 0))

    def _inner_point(
        self, rows: Rows, x: Array, context: Any, active: Array, at: tuple[Array, Array]
    ) -> tuple[Point, Array]:
        xp = self.xp

        def evaluate(part: Rows, x: Array, context: Any, active: Array, box: Box) -> Any:
            point, cost = self._inner.evaluate(part, x, context, active, None, box)
            return point.value, point.gradient, xp.counters(part.k) + cost

        inside = self._inside(rows, at[0])
        inputs = (rows, x, context, active, self._box(rows, x, at) if self.differenced else None)
        outside = xp.full((rows.k,), math.nan), xp.full(x.shape, math.nan), xp.counters(rows.k)
        value, gradient, cost = xp.on_rows(inside, evaluate, inputs, outside, only=True)
        return Point(x, value, gradient), cost

    def is_outside(self, rows: Rows, point: Point) -> Array:
        slack = self.xp.minimum(*self._slacks(rows, point.extra.constraints))
        return self.xp.any(slack <= 0, axis=-1)

    def probe_room(self, rows: Rows, point: Point, context: Any) -> Box:
        xp, (values, jacobian) = self.xp, self._at(rows, point)
        slack = xp.minimum(*self._slacks(rows, values))
        least = xp.min(xp.ratio(slack[..., None], xp.abs(jacobian), math.inf), axis=1)
        # A probe moves every variable at once.
        room = xp.clamp(0.25 / self.batch.n * least, 0.0, 1e-3 * rows.extent(point.x))
        return rows.inside(point.x - room), rows.inside(point.x + room)

    def needs_proof(self, rows: Rows, point: Point, context: Context) -> Array:
        """The last stage: x has stopped moving, and not because the barrier still holds it."""
        xp, pull = self.xp, self._pull(rows, point.x, point.extra.gradient)
        # Next to a constraint, differences have too little room to be accurate for as long.
        least = xp.eps ** (0.33 if self.differenced else 0.42)
        resting = xp.largest((point.x - context.anchor) / rows.extent(point.x)) <= least
        released = (context.weights[:, 0] <= 1e-3 * pull) | (pull <= 0.5 * context.measure)
        return (resting & released & (context.stage > 0)) | (context.stage >= MOST_STAGES)

    def next_stage(self, rows: Rows, point: Point, context: Context, unbounded: Array) -> Stage:
        xp = self.xp
        below, above = self._slacks(rows, point.extra.constraints)
        slack = xp.minimum(below, above)
        following = context._replace(
            weights=0.1 * context.weights,
            multipliers=self._fitted(rows, point, xp.minimum(slack, xp.huge**0.25)),
            anchor=point.x,
            measure=self._pull(rows, point.x, point.extra.gradient),
            stage=context.stage + 1,
        )
        again = ~unbounded & ~self.needs_proof(rows, point, context)
        pushing = xp.where(
            (below < above) == (following.multipliers > 0), following.multipliers, 0.0
        )
        return Stage(
            following,
            point.x,
            again,
            xp.flags(rows.k, False),
            self._is_balanced(rows, point, pushing),
        )
