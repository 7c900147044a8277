"""Constraints by the method of multipliers."""

import math

from ..._arrays import HALF_PRECISION, Array, Backend, EpsPower
from ..._batch.rows import Rows
from ..objective import Objective, Point
from ..stages import Stage
from .constraints import Constraints, default_ctol, rounding_of, shortest_step, spans_of
from .penalties import MOST_STAGES, Context, Penalised

# A stiffer penalty needs fewer stages, but makes each one harder. Both are empirical: the problems
# of examples/benchmarks/constrained.py.
_FIRST_PENALTY = 10.0
_FAST = 0.1  # the penalty grows unless a stage leaves at most this share of the violation
_MOST_RETURNS = 12  # to an earlier point, each with a hundred times the penalty
# Newton's method doubles the digits, so two steps suffice for one that is this short.
_RESTORING_STEPS, _LONGEST_RESTORING = 2, EpsPower(1 / 3)
# A share of a change that is well above the half of its digits to which a stage resolves it.
_TELLING = EpsPower(1 / 4)


def _units(xp: Backend, context: Context) -> Array:
    """Return fixed units for the constraints: the ratios of the weights, which grow together."""
    return xp.sqrt(context.weights / context.weights[:, :1])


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

    def _first_weights(self, rows: Rows, variation: Array, values: Array, spans: Array) -> Array:
        xp, (lower, upper) = self.xp, self._constraints.limits(rows)
        # Where a constraint is flat, or x is small, its slope understates how far it has to go.
        gap = xp.minimum(xp.abs(values - lower), xp.abs(values - upper))
        spans = xp.maximum(spans, xp.where(gap < math.inf, gap, 0.0))
        spans = xp.where(spans > 0, spans, 1.0)
        return _FIRST_PENALTY * variation[:, None] / spans / spans

    def _progress(self, rows: Rows, point: Point, context: Context) -> tuple[Array, Array]:
        """Return whether feasibility and complementarity are met, and how far they miss."""
        xp, (values, jacobian) = self.xp, self._at(rows, point)
        excess, shift = self._shifted_excess(rows, values, context)
        miss = xp.abs(excess + shift)
        allowed = self._ctol
        if allowed is None:
            allowed = HALF_PRECISION(xp) * spans_of(
                rows, point.x, point.unpenalised.gradient, values, jacobian
            )
        met, measure = xp.all(miss <= allowed, axis=-1), xp.largest(miss * _units(xp, context))
        if self._ctol is None:  # while stages gain quickly, another digit is cheap
            met = met & (
                xp.all(miss <= 0.05 * allowed, axis=-1) | (measure > 0.25 * context.measure)
            )
        return met, measure

    def needs_proof(self, rows: Rows, point: Point, context: Context) -> Array:
        met, measure = self._progress(rows, point, context)
        return met | (measure > 0.9 * context.measure)

    def _is_feasible(self, rows: Rows, point: Point, x: Array, at: tuple[Array, Array]) -> Array:
        xp, gradient = self.xp, point.unpenalised.gradient
        allowed = default_ctol(xp, spans_of(rows, x, gradient, *at), rounding_of(xp, x, *at))
        return xp.all(xp.abs(self._constraints.excess(rows, at[0])) <= allowed, axis=-1)

    def _restored(self, rows: Rows, point: Point, pressing: Array) -> tuple[Array, Array]:
        """Return x after Newton's steps onto the constraints, and whether those are then met.

        A stage resolves x to half its digits, which may leave a large constraint far from met.
        """
        xp, x, at = self.xp, point.x, self._at(rows, point)
        scale = rows.scales.for_accuracy(x)
        for _ in range(_RESTORING_STEPS):
            excess, (lower, upper) = (
                self._constraints.excess(rows, at[0]),
                rows.region.step_limits(x),
            )
            scale = rows.region.confined(xp.where((lower < 0) & (upper > 0), scale, 0.0))
            pressing = pressing | (excess != 0)
            jacobian = xp.where(pressing[..., None], at[1] * scale[:, None, :], 0.0)
            step = rows.region.confined(scale * shortest_step(xp, jacobian, excess))
            x = rows.region.inside(x - step)
            at = self._constraints.evaluate(rows, x)
        near = xp.largest((x - point.x) / rows.scales.for_steps(x)) <= _LONGEST_RESTORING(xp)
        return x, near & self._is_feasible(rows, point, x, at)

    def _way_out(
        self, rows: Rows, point: Point, context: Context, spans: Array
    ) -> tuple[Array, Array]:
        """Return whether a violation that has stopped falling is a trap, and where to begin again.

        It is if it was smaller at the start. It is also if a bound has made its constraint flat,
        as it does a product; the start may then be too far outside, so a nearer point is tried.
        """
        xp, x, values = self.xp, point.x, self._at(rows, point)[0]
        violation, units = xp.abs(self._constraints.excess(rows, values)), _units(xp, context)
        start, (lower, upper) = rows.scales.start, rows.region.step_limits(x)
        first = self._constraints.excess(rows, self._constraints.values(rows, start))
        risen = xp.largest(first * units) < xp.largest(violation * units)
        flattened = xp.any(spans < _TELLING(xp) * violation, axis=-1)
        flattened = flattened & xp.any((lower == 0) != (upper == 0), axis=-1)
        nearer = x + (start - x) * 0.5 ** xp.real_numbers(context.stage)[:, None]
        return risen | flattened, xp.choose(risen, start, nearer)

    def next_stage(self, rows: Rows, point: Point, context: Context, unbounded: Array) -> Stage:
        """Update the multipliers and the weights, or go back if the penalty was too weak."""
        xp, values = self.xp, point.unpenalised.constraints
        met, measure = self._progress(rows, point, context)
        multipliers = self._term(rows, values, context)[1]
        violation = self._constraints.excess(rows, values)
        if self._plain:
            multipliers = self._fitted(rows, point, xp.zeros(values.shape))
        balanced = self._is_balanced(rows, point, multipliers)
        x, finishing = point.x, xp.flags(rows.k, False)
        if self._ctol is None:
            short = met & ~self._is_feasible(rows, point, x, self._at(rows, point))
            x, finishing = xp.if_any(
                short, lambda: self._restored(rows, point, multipliers != 0), (x, finishing)
            )
            met = met & (finishing | ~short)
        # Infeasible: the penalty dwarfs all that f could trade for it, and the violation stays.
        stagnant = measure > 0.9 * context.measure
        stakes = context.first_variation + self._variation(
            rows, point.x, point.unpenalised.gradient
        )
        dwarfs = xp.dot(context.weights * violation, violation) > stakes / HALF_PRECISION(xp)
        # At a start where every gradient vanishes, the stakes are unknown until x is pushed off it.
        pushed = xp.any(point.x != rows.scales.start, axis=-1) | (
            context.stage >= int(-math.log10(xp.eps))
        )
        dwarfs = dwarfs & pushed
        infeasible = ~met & ((stagnant & dwarfs & ~unbounded) | (context.stage >= MOST_STAGES))
        # A penalty too weak to hold x: try again from the same start with a stronger one.
        escaped = unbounded & ~met
        # It is too weak as well if x has been drawn into a trap, or to a worse point than it left.
        early = context.stage < _MOST_RETURNS
        stuck = early & ~met & stagnant
        spans = xp.matvec(xp.abs(self._at(rows, point)[1]), rows.scales.for_steps(point.x))
        lured, anchor = xp.if_any(
            stuck, lambda: self._way_out(rows, point, context, spans), (stuck, rows.scales.start)
        )
        worse = point.unpenalised.value > context.to_beat + _TELLING(xp) * context.first_variation
        lured = lured | (early & met & worse)
        met, finishing = met & ~lured, finishing & ~lured
        escaped = escaped | lured
        infeasible = infeasible & ~escaped
        again = (
            ~met
            & ~infeasible
            & (context.stage < xp.where(escaped, _MOST_RETURNS, xp.counters(rows.k, MOST_STAGES)))
        )
        slow = ~(measure < _FAST * context.measure) | self._plain
        growth = xp.where(escaped | stagnant, 100.0, 1 + 9 * xp.real_numbers(slow))
        estimate = context._replace(multipliers=multipliers, anchor=point.x, measure=measure)
        estimate = xp.choose(escaped, context, estimate)
        afresh = context._replace(
            multipliers=xp.zeros(values.shape),
            anchor=anchor,
            measure=xp.full((rows.k,), math.inf),
        )
        estimate = xp.choose(lured, afresh, estimate)
        following = estimate._replace(
            weights=growth[:, None] * context.weights, stage=context.stage + 1
        )
        # Weights from a start that said little can be so stiff as to hide the objective.
        suited = self._first_weights(rows, stakes, values, spans)
        stiff = (context.stage == 0) & ~unbounded
        stiff = stiff & xp.any(context.weights * HALF_PRECISION(xp) > suited, axis=-1)
        softer = afresh._replace(weights=suited, anchor=point.x, stage=following.stage)
        following, finishing = xp.choose(stiff, softer, following), finishing & ~stiff
        return Stage(
            context=following,
            x=xp.choose(finishing, x, following.anchor),
            again=again | stiff,
            finishing=finishing,
            infeasible=infeasible,
            balanced=balanced,
        )
