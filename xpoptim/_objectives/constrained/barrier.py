"""Inequalities by a logarithmic barrier."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array, EpsPower, quadratic
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..objective import Objective, Point
from ..scalar import ScalarObjective
from ..stages import Stage
from .constraints import Constraints, rounding_of
from .penalties import MOST_STAGES, Context, Penalised

# A stage that moves x by less than this is the last. Next to a constraint, differences have too
# little room to be accurate for as long. Empirical: Pearson's tables in examples/paper_tables.py.
_RESTING, _RESTING_BY_DIFFERENCES = EpsPower(0.42), EpsPower(0.33)
# A step inside, relative to x's scale. What a constraint's bend takes of it is its square.
_MARGIN = EpsPower(0.25)
_SCANNED_ROWS = 1024  # starts checked in one call: more would save calls, and cost memory


class Barrier(Penalised):
    """Fiacco and McCormick's logarithmic barrier (SUMT), as in Pearson's section 6.

    With `steps_inside`, a start on the constraints' boundary is first moved off it.
    """

    def __init__(
        self,
        inner: ScalarObjective,
        constraints: Constraints,
        ctol: float | None,
        *,
        steps_inside: bool = False,
    ) -> None:
        """Wrap `inner`, whose differences then sample only inside the constraints."""
        self._steps_inside = steps_inside
        # `_box` goes by linearised constraints, and a curved one could be crossed.
        inner = inner.within(lambda rows, x: self._inside(rows, constraints.values(rows, x)))
        super().__init__(inner, constraints, ctol)

    def begin(
        self, objective: Objective, rows: Rows, x: Array, context: Context, active: Array
    ) -> tuple[Point, Array, Context]:
        return super().begin(objective, rows, self._first_point(rows), context, active)

    def can_start(self, selected: Array) -> bool:
        """Return whether every problem that is to be solved starts inside, or is NaN."""
        xp = self.xp
        index = xp.arange(0, self.batch.size) if selected is None else selected
        for first in range(0, index.shape[0], _SCANNED_ROWS):
            part = index[first : min(first + _SCANNED_ROWS, index.shape[0])]
            rows = Rows(replace(self.batch, call_rows=_SCANNED_ROWS), part)
            with np.errstate(all="ignore"):
                slacks = self._slacks(rows, self._constraints.values(rows, self._first_point(rows)))
            if bool(xp.any(xp.minimum(*slacks) <= 0)):
                return False
        return True

    def _first_point(self, rows: Rows) -> Array:
        """Return the start, moved off the constraints' boundary if that was asked for."""
        xp, x, scale = self.xp, rows.scales.start, rows.scales.typical
        if not self._steps_inside:
            return x
        values, jacobian = self._constraints.evaluate(rows, x)
        (below, above), rounding = self._slacks(rows, values), rounding_of(xp, x, values, jacobian)
        slack = xp.minimum(below, above)
        touching = xp.any(slack <= rounding, axis=-1) & xp.all(slack >= -rounding, axis=-1)

        def inward() -> Array:
            """Return the nearest point that has a margin inside each linearised constraint."""
            margin = xp.minimum(
                _MARGIN(xp) * xp.matvec(xp.abs(jacobian), scale), (below + above) / 4
            )
            (lower, upper), axes = rows.region.step_limits(x), xp.diagonal_matrix(scale)
            lower = xp.concat([margin - below, lower], axis=-1)
            program = quadratic.QuadraticProgram(
                gradient=xp.zeros(x.shape),
                normals=xp.concat([jacobian @ axes, axes], axis=1),
                lower=lower,
                upper=xp.concat([above - margin, upper], axis=-1),
                prices=xp.full(lower.shape, math.inf),
                slack=xp.zeros(lower.shape),
            )
            return rows.region.inside(x + scale * quadratic.solve(xp, program).u)

        return xp.if_any(touching, inward, x)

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

    def _first_weights(self, rows: Rows, variation: Array, values: Array, spans: Array) -> Array:
        return self.xp.zeros(values.shape) + 0.1 / values.shape[1] * variation[:, None]

    def _box(self, rows: Rows, x: Array, at: tuple[Array, Array]) -> Box:
        """Return a box around x, well within what the linearised constraints allow each way."""
        xp, (below, above), jacobian = self.xp, self._slacks(rows, at[0]), at[1]

        def distance(falling: Array) -> Array:
            slack = xp.where(falling, below[..., None], above[..., None])
            least = xp.min(xp.ratio(slack, xp.abs(jacobian), math.inf), axis=1)
            return xp.clamp(0.25 * least, 0.0, 1e-3 * rows.scales.for_steps(x))

        return rows.region.inside(x - distance(jacobian > 0)), rows.region.inside(
            x + distance(jacobian < 0)
        )

    def _evaluate_inner(
        self, rows: Rows, x: Array, context: Any, active: Array, at: tuple[Array, Array]
    ) -> tuple[Point, Array]:
        xp = self.xp

        def evaluate(part: Rows, x: Array, context: Any, active: Array, box: Box) -> Any:
            point, cost = self.inner.evaluate(part, x, context, active, None, box)
            return point.value, point.gradient, xp.counters(part.k) + cost

        inside = self._inside(rows, at[0])
        inputs = (rows, x, context, active, self._box(rows, x, at) if self.differenced else None)
        outside = xp.full((rows.k,), math.nan), xp.full(x.shape, math.nan), xp.counters(rows.k)
        value, gradient, cost = xp.on_rows(inside, evaluate, inputs, outside, only=True)
        return Point(x, value, gradient), cost

    def is_outside(self, rows: Rows, point: Point) -> Array:
        slack = self.xp.minimum(*self._slacks(rows, point.unpenalised.constraints))
        return self.xp.any(slack <= 0, axis=-1)

    def probe_box(self, rows: Rows, point: Point, context: Any) -> Box:
        xp, (values, jacobian) = self.xp, self._at(rows, point)
        slack = xp.minimum(*self._slacks(rows, values))
        least = xp.min(xp.ratio(slack[..., None], xp.abs(jacobian), math.inf), axis=1)
        # A probe moves every variable at once.
        half_width = xp.clamp(
            0.25 / self.batch.n * least, 0.0, 1e-3 * rows.scales.for_steps(point.x)
        )
        return rows.region.inside(point.x - half_width), rows.region.inside(point.x + half_width)

    def needs_proof(self, rows: Rows, point: Point, context: Context) -> Array:
        """Mark the last stage: x has stopped moving, and not because the barrier holds it."""
        xp, variation = self.xp, self._variation(rows, point.x, point.unpenalised.gradient)
        least = (_RESTING_BY_DIFFERENCES if self.differenced else _RESTING)(xp)
        resting = xp.largest((point.x - context.anchor) / rows.scales.for_steps(point.x)) <= least
        released = (context.weights[:, 0] <= 1e-3 * variation) | (
            variation <= 0.5 * context.measure
        )
        return (resting & released & (context.stage > 0)) | (context.stage >= MOST_STAGES)

    def next_stage(self, rows: Rows, point: Point, context: Context, unbounded: Array) -> Stage:
        xp = self.xp
        below, above = self._slacks(rows, point.unpenalised.constraints)
        slack = xp.minimum(below, above)
        following = context._replace(
            weights=0.1 * context.weights,
            multipliers=self._fitted(rows, point, xp.minimum(slack, xp.huge**0.25)),
            anchor=point.x,
            measure=self._variation(rows, point.x, point.unpenalised.gradient),
            stage=context.stage + 1,
        )
        again = ~unbounded & ~self.needs_proof(rows, point, context)
        pushing = xp.where(
            (below < above) == (following.multipliers > 0), following.multipliers, 0.0
        )
        return Stage(
            context=following,
            x=point.x,
            again=again,
            infeasible=xp.flags(rows.k, False),
            balanced=self._is_balanced(rows, point, pushing),
        )
