"""Constrained problems as sequences of unconstrained ones."""

import math
from typing import Any, NamedTuple

from .._arrays import Array
from . import differences
from .batch import Rows
from .budget import Budget
from .constraints import Constraints, fitted_multipliers
from .differences import Box
from .objective import DerivedObjective, Objective, Point, Stage

_MOST_STAGES = 60
# Both are empirical. A stiffer penalty needs fewer stages, but makes each one harder.
_FIRST_PENALTY = 10.0
_FAST = 0.1  # the penalty grows unless a stage leaves at most this share of the violation


class _Context(NamedTuple):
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


class _Penalised(Objective):
    """An objective plus a term in the constraints' values."""

    staged = True

    def __init__(self, inner: Objective, constraints: Constraints, ctol: float | None) -> None:
        super().__init__(inner.batch)
        self._inner, self._constraints, self._ctol = inner, constraints, ctol
        self.differenced, self.limited_by_values = inner.differenced, inner.limited_by_values

    def _term(self, rows: Rows, values: Array, context: _Context) -> tuple[Array, Array]:
        """The term, and minus its derivative by each value, which estimates the multipliers."""
        raise NotImplementedError

    def _stiffness(self, rows: Rows, values: Array, context: _Context) -> Array:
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

    def first_context(self, rows: Rows, x: Array) -> _Context:
        return _Context(self._inner.first_context(rows, x))

    def cost(self, rows: Rows, context: _Context) -> Array:
        return self._inner.cost(rows, context.inner)

    def difference_steps(self, rows: Rows, x: Array, context: _Context) -> Array:
        # f may allow far shorter steps than it takes to see the constraints bend.
        least = self.xp.eps**0.45 * rows.extent(x)
        return self.xp.maximum(self._inner.difference_steps(rows, x, context.inner), least)

    def begin(
        self, rows: Rows, x: Array, context: _Context, active: Array
    ) -> tuple[Point, Array, _Context]:
        xp, at = self.xp, self._constraints.evaluate(rows, x)
        inner, cost = self._inner_point(rows, x, context.inner, active, at)
        # How much f and each constraint change over the scale of x sets the first weights.
        scale = rows.natural_scale(x, inner.gradient)
        pull = xp.dot(xp.abs(inner.gradient), scale)
        pull = xp.where(pull > 0, pull, 1.0)
        weights = self._first_weights(rows, pull, at[0], xp.matvec(xp.abs(at[1]), scale))
        infinite, zeros = xp.full((rows.k,), math.inf), xp.zeros(at[0].shape)
        context = _Context(context.inner, weights, zeros, x, infinite, pull, xp.counters(rows.k))
        return self._combined(rows, inner, at, context), cost, context

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: _Context,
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
        self, rows: Rows, inner: Point, at: tuple[Array, Array], context: _Context
    ) -> Point:
        term, multipliers = self._term(rows, at[0], context)
        gradient = inner.gradient - self.xp.vecmat(multipliers, at[1])
        return Point(
            inner.x, inner.value + term, gradient, _Extra(inner.value, inner.gradient, at[0])
        )

    def hessian_cost(self, rows: Rows, context: _Context) -> Array:
        return self._inner.hessian_cost(rows, context.inner)

    def hessian(
        self, rows: Rows, point: Point, context: _Context, active: Array, box: Box = None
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

    def report(self, rows: Rows, point: Point, context: _Context) -> dict[str, Array]:
        violation = self.xp.largest(self._constraints.excess(rows, point.extra.constraints))
        return self.glimpse(point) | {"multipliers": context.multipliers, "violation": violation}

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        count = sum(filter(None, self._constraints.counts()))
        return super().blank_report() | {"multipliers": (count,), "violation": ()}


class AugmentedLagrangian(_Penalised):
    """The method of multipliers; or, if `plain`, the quadratic penalty alone.

    Oren's (22) and (23). For inequalities the term is Rockafellar's, mu/2 times the squared
    distance from c - lambda/mu to the limits.
    """

    def __init__(
        self, inner: Objective, constraints: Constraints, ctol: float | None, *, plain: bool = False
    ) -> None:
        super().__init__(inner, constraints, ctol)
        self._plain = plain

    def _shifted_excess(self, rows: Rows, values: Array, context: _Context) -> tuple[Array, Array]:
        shift = 0.0 if self._plain else context.multipliers / context.weights
        return self._constraints.excess(rows, values - shift), shift

    def _term(self, rows: Rows, values: Array, context: _Context) -> tuple[Array, Array]:
        excess, _ = self._shifted_excess(rows, values, context)
        force = context.weights * excess
        return 0.5 * self.xp.dot(force, excess), -force

    def _stiffness(self, rows: Rows, values: Array, context: _Context) -> Array:
        lower, upper = self._constraints.limits(rows)
        pressing = (self._shifted_excess(rows, values, context)[0] != 0) | (lower == upper)
        return self.xp.where(pressing, context.weights, 0.0)

    def _first_weights(self, rows: Rows, pull: Array, values: Array, spans: Array) -> Array:
        xp = self.xp
        spans = xp.where(spans > 0, spans, xp.abs(self._constraints.excess(rows, values)))
        spans = xp.where(spans > 0, spans, 1.0)
        return _FIRST_PENALTY * pull[:, None] / spans / spans

    def _progress(self, rows: Rows, point: Point, context: _Context) -> tuple[Array, Array]:
        """Whether feasibility and complementarity are met, and a measure of how far they miss."""
        xp, (values, jacobian) = self.xp, self._at(rows, point)
        excess, shift = self._shifted_excess(rows, values, context)
        miss = xp.abs(excess + shift)
        allowed = self._ctol
        if allowed is None:
            scale = xp.maximum(
                rows.size(point.x), rows.natural_scale(point.x, point.extra.gradient)
            )
            allowed = xp.eps**0.5 * (xp.matvec(xp.abs(jacobian), scale) + xp.abs(values))
        # The weights grow together, so their proportions are fixed units for the constraints.
        units = xp.sqrt(context.weights / context.weights[:, :1])
        met, measure = xp.all(miss <= allowed, axis=-1), xp.largest(miss * units)
        if self._ctol is None:  # while stages gain quickly, another digit is cheap
            met = met & (
                xp.all(miss <= 0.05 * allowed, axis=-1) | (measure > 0.25 * context.measure)
            )
        return met, measure

    def needs_proof(self, rows: Rows, point: Point, context: _Context) -> Array:
        met, measure = self._progress(rows, point, context)
        return met | (measure > 0.9 * context.measure)

    def next_stage(self, rows: Rows, point: Point, context: _Context, unbounded: Array) -> Stage:
        xp, values = self.xp, point.extra.constraints
        met, measure = self._progress(rows, point, context)
        multipliers = self._term(rows, values, context)[1]
        violation = self._constraints.excess(rows, values)
        if self._plain:
            multipliers = self._fitted(rows, point, xp.zeros(values.shape))
        balanced = self._is_balanced(rows, point, multipliers)
        # Infeasible: the penalty dwarfs all that f could trade for it, and the violation stays.
        stagnant = measure > 0.9 * context.measure
        stakes = context.first_pull + self._pull(rows, point.x, point.extra.gradient)
        dwarfs = xp.dot(context.weights * violation, violation) > stakes / xp.eps**0.5
        # At a start where every gradient vanishes, the stakes are unknown until x is pushed off it.
        pushed = xp.any(point.x != rows.start(), axis=-1) | (
            context.stage >= int(-math.log10(xp.eps))
        )
        dwarfs = dwarfs & pushed
        infeasible = ~met & ((stagnant & dwarfs & ~unbounded) | (context.stage >= _MOST_STAGES))
        # A penalty too weak to hold x: try again from the same start with a stronger one.
        escaped = unbounded & ~met
        infeasible = infeasible & ~escaped
        again = (
            ~met
            & ~infeasible
            & (context.stage < xp.where(escaped, 12, xp.counters(rows.k, _MOST_STAGES)))
        )
        slow = ~(measure < _FAST * context.measure) | self._plain
        growth = xp.where(escaped | stagnant, 100.0, 1 + 9 * xp.real_numbers(slow))
        estimate = context._replace(multipliers=multipliers, anchor=point.x, measure=measure)
        estimate = xp.choose(escaped, context, estimate)
        following = estimate._replace(
            weights=growth[:, None] * context.weights, stage=context.stage + 1
        )
        return Stage(following, estimate.anchor, again, infeasible, balanced)


class Barrier(_Penalised):
    """Fiacco and McCormick's logarithmic barrier (SUMT), as in Pearson's section 6."""

    def __init__(self, inner: Objective, constraints: Constraints, ctol: float | None) -> None:
        super().__init__(inner, constraints, ctol)
        if isinstance(inner, DerivedObjective) and inner.differenced:
            # `_box` goes by linearised constraints, and a curved one could be crossed.
            inner.function.domain = lambda rows, x: self._inside(rows, constraints.values(rows, x))

    def _inside(self, rows: Rows, values: Array) -> Array:
        return self.xp.all(self.xp.minimum(*self._slacks(rows, values)) > 0, axis=-1)

    def _stiffness(self, rows: Rows, values: Array, context: _Context) -> Array:
        return context.weights * sum(1 / (slack * slack) for slack in self._slacks(rows, values))

    def _slacks(self, rows: Rows, values: Array) -> tuple[Array, Array]:
        lower, upper = self._constraints.limits(rows)
        return values - lower, upper - values

    def _term(self, rows: Rows, values: Array, context: _Context) -> tuple[Array, Array]:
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

    def needs_proof(self, rows: Rows, point: Point, context: _Context) -> Array:
        """The last stage: x has stopped moving, and not because the barrier still holds it."""
        xp, pull = self.xp, self._pull(rows, point.x, point.extra.gradient)
        # Next to a constraint, differences have too little room to be accurate for as long.
        least = xp.eps ** (0.33 if self.differenced else 0.42)
        resting = xp.largest((point.x - context.anchor) / rows.extent(point.x)) <= least
        released = (context.weights[:, 0] <= 1e-3 * pull) | (pull <= 0.5 * context.measure)
        return (resting & released & (context.stage > 0)) | (context.stage >= _MOST_STAGES)

    def next_stage(self, rows: Rows, point: Point, context: _Context, unbounded: Array) -> Stage:
        xp = self.xp
        slack = xp.minimum(*self._slacks(rows, point.extra.constraints))
        following = context._replace(
            weights=0.1 * context.weights,
            multipliers=self._fitted(rows, point, xp.minimum(slack, xp.huge**0.25)),
            anchor=point.x,
            measure=self._pull(rows, point.x, point.extra.gradient),
            stage=context.stage + 1,
        )
        again = ~unbounded & ~self.needs_proof(rows, point, context)
        below, above = self._slacks(rows, point.extra.constraints)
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
