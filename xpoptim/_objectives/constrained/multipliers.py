"""Constraints by the method of multipliers."""

import math

from ..._arrays import HALF_PRECISION, Array
from ..._batch.rows import Rows
from ..objective import Objective, Point
from ..stages import Stage
from .constraints import Constraints
from .penalties import MOST_STAGES, Context, Penalised

# Both are empirical. A stiffer penalty needs fewer stages, but makes each one harder.
_FIRST_PENALTY = 10.0
_FAST = 0.1  # the penalty grows unless a stage leaves at most this share of the violation


class AugmentedLagrangian(Penalised):
    """The method of multipliers; or, if `plain`, the quadratic penalty alone.

    Oren's (22) and (23). For inequalities the term is Rockafellar's, mu/2 times the squared
    distance from c - lambda/mu to the limits.
    """

    def __init__(
        self, inner: Objective, constraints: Constraints, ctol: float | None, *, plain: bool = False
    ) -> None:
        super().__init__(inner, constraints, ctol)
        self._plain = plain

    def _shifted_excess(self, rows: Rows, values: Array, context: Context) -> tuple[Array, Array]:
        shift = 0.0 if self._plain else context.multipliers / context.weights
        return self._constraints.excess(rows, values - shift), shift

    def _term(self, rows: Rows, values: Array, context: Context) -> tuple[Array, Array]:
        excess, _ = self._shifted_excess(rows, values, context)
        force = context.weights * excess
        return 0.5 * self.xp.dot(force, excess), -force

    def _stiffness(self, rows: Rows, values: Array, context: Context) -> Array:
        lower, upper = self._constraints.limits(rows)
        pressing = (self._shifted_excess(rows, values, context)[0] != 0) | (lower == upper)
        return self.xp.where(pressing, context.weights, 0.0)

    def _first_weights(self, rows: Rows, pull: Array, values: Array, spans: Array) -> Array:
        xp = self.xp
        spans = xp.where(spans > 0, spans, xp.abs(self._constraints.excess(rows, values)))
        spans = xp.where(spans > 0, spans, 1.0)
        return _FIRST_PENALTY * pull[:, None] / spans / spans

    def _progress(self, rows: Rows, point: Point, context: Context) -> tuple[Array, Array]:
        """Whether feasibility and complementarity are met, and a measure of how far they miss."""
        xp, (values, jacobian) = self.xp, self._at(rows, point)
        excess, shift = self._shifted_excess(rows, values, context)
        miss = xp.abs(excess + shift)
        allowed = self._ctol
        if allowed is None:
            scale = xp.maximum(
                rows.scales.for_accuracy(point.x),
                rows.first_scale(point.x, point.unpenalised.gradient),
            )
            allowed = HALF_PRECISION(xp) * (xp.matvec(xp.abs(jacobian), scale) + xp.abs(values))
        # The weights grow together, so their proportions are fixed units for the constraints.
        units = xp.sqrt(context.weights / context.weights[:, :1])
        met, measure = xp.all(miss <= allowed, axis=-1), xp.largest(miss * units)
        if self._ctol is None:  # while stages gain quickly, another digit is cheap
            met = met & (
                xp.all(miss <= 0.05 * allowed, axis=-1) | (measure > 0.25 * context.measure)
            )
        return met, measure

    def needs_proof(self, rows: Rows, point: Point, context: Context) -> Array:
        met, measure = self._progress(rows, point, context)
        return met | (measure > 0.9 * context.measure)

    def next_stage(self, rows: Rows, point: Point, context: Context, unbounded: Array) -> Stage:
        xp, values = self.xp, point.unpenalised.constraints
        met, measure = self._progress(rows, point, context)
        multipliers = self._term(rows, values, context)[1]
        violation = self._constraints.excess(rows, values)
        if self._plain:
            multipliers = self._fitted(rows, point, xp.zeros(values.shape))
        balanced = self._is_balanced(rows, point, multipliers)
        # Infeasible: the penalty dwarfs all that f could trade for it, and the violation stays.
        stagnant = measure > 0.9 * context.measure
        stakes = context.first_pull + self._pull(rows, point.x, point.unpenalised.gradient)
        dwarfs = xp.dot(context.weights * violation, violation) > stakes / HALF_PRECISION(xp)
        # At a start where every gradient vanishes, the stakes are unknown until x is pushed off it.
        pushed = xp.any(point.x != rows.scales.start, axis=-1) | (
            context.stage >= int(-math.log10(xp.eps))
        )
        dwarfs = dwarfs & pushed
        infeasible = ~met & ((stagnant & dwarfs & ~unbounded) | (context.stage >= MOST_STAGES))
        # A penalty too weak to hold x: try again from the same start with a stronger one.
        escaped = unbounded & ~met
        infeasible = infeasible & ~escaped
        again = (
            ~met
            & ~infeasible
            & (context.stage < xp.where(escaped, 12, xp.counters(rows.k, MOST_STAGES)))
        )
        slow = ~(measure < _FAST * context.measure) | self._plain
        growth = xp.where(escaped | stagnant, 100.0, 1 + 9 * xp.real_numbers(slow))
        estimate = context._replace(multipliers=multipliers, anchor=point.x, measure=measure)
        estimate = xp.choose(escaped, context, estimate)
        following = estimate._replace(
            weights=growth[:, None] * context.weights, stage=context.stage + 1
        )
        return Stage(
            context=following,
            x=estimate.anchor,
            again=again,
            infeasible=infeasible,
            balanced=balanced,
        )
