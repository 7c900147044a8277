"""The verdict on a fit whose Jacobian is sparse.

It rests on the change that the Gauss-Newton step d would make in the residuals. No variable is
further from the minimum, in its own standard errors, than |J d| is in deviations of the residuals.
A direction in which the cost does not change adds nothing to J d, and so needs no finding.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from ..._arrays import HALF_PRECISION, Array, Backend, EpsPower
from ..._batch.budget import Budget
from ..._batch.rows import Rows
from ..._calls.derivatives import CENTRAL_STEP
from ..._calls.differences import inward
from ..._objectives.fitting.factors.sparse import Accuracy
from ..._objectives.objective import Point
from .. import thresholds
from ..certifier import SLACK, Certifier, Judgement, LastExamination
from ..differencing import Differencing
from ..evidence import Evidence, GradientProbes, Question
from ..noise import generic_pattern, measure_noise
from .flat_variables import look_along_flat_variables
from .sparse_differencing import SparseDifferencing

# A fit is to end within this many times `xtol` of a standard error, as small ones do by default.
_ERRORS_PER_XTOL = 1e3
_ROUNDING = EpsPower(1, 2)  # of a residual, relative to the sum of its terms' sizes
# A gain G along a direction of curvature c leaves g' M^-1 g = 2 c G. So iterating until that is
# this share of a gain that matters finds any such gain, unless its curvature is less than this.
_LEAST_CURVATURE = EpsPower(0.75)
_REALISED = 0.25  # of a predicted gain: with less, J has missed some curvature
_WRONG_SLOPE = 1e-3  # the share of a change by which the caller's Jacobian may miss it


def for_sparse_fit(objective: Any, xtol: Any, gtol: Any) -> tuple[Differencing, Certifier]:
    """Return how a sparse Jacobian is refined, and how the fit's answer is judged."""
    default = max(HALF_PRECISION(objective.xp), thresholds.FIT_XTOL)
    xtol = None if gtol is not None else default if xtol is None else xtol
    certifier = SparseCertifier(probes=GradientProbes(), xtol=xtol, tightens=xtol == default)
    if not objective.differenced:
        return Differencing(), certifier
    return SparseDifferencing(believed=objective.scheme == "2-point"), certifier


def _least_gain(xp: Backend, point: Point, share: float = thresholds.SHARE_OF_ERROR) -> Array:
    """Return the gain of a step of that share of a standard error, or of one within rounding."""
    factor: Any = point.factor
    rounding = _ROUNDING(xp) * xp.norm(factor.sizes)
    return share * share * point.scatter.cost / point.scatter.points + 0.5 * rounding * rounding


class _Newton(NamedTuple):
    step: Array
    gain: Array
    is_accurate: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class SparseCertifier(Certifier):
    tightens: bool  # `xtol` is the default, and so may be made finer

    def _share(self) -> float:
        """Return the share of a standard error to aim for."""
        share = _ERRORS_PER_XTOL * self.xtol
        return min(share, thresholds.SHARE_OF_ERROR / SLACK) if self.tightens else share

    def _is_within(self, rows: Rows, x: Array, step: Array) -> Array:
        """Mark where no digit that is wanted would change, as a fit with no residual may end."""
        tolerance = self.xtol * (thresholds.FINER_XTOL if self.tightens else 1.0)
        scale = rows.scales.for_accuracy(rows.scales.offset_factors(x) * x)
        return rows.xp.all(rows.xp.abs(step) <= tolerance * scale, axis=-1)

    def is_short(self, rows: Rows, point: Point, step: Array, gain: Array, moved: Array) -> Array:
        xp, factor = rows.xp, _factor_of(point)
        # Steps that only the errors of J hold back need better differences, which a review takes.
        is_blurred = moved & (xp.norm(factor.least_weights * step) ** 2 > gain)
        is_spent = self._is_spent(rows, point, gain, self._share())
        return is_spent | is_blurred | self._is_within(rows, point.x, step)

    def has_run_away(self, rows: Rows, point: Point) -> Array:
        return rows.xp.flags(rows.k, False)  # a parameter may be any multiple of its start

    def examine(
        self, objective: Any, rows: Rows, question: Question, last: LastExamination, budget: Budget
    ) -> tuple[Evidence, Judgement, Budget]:
        xp, point, wanted = rows.xp, question.point, question.wanted
        factor, no, zero = _factor_of(point), xp.flags(rows.k, False), xp.zeros((rows.k,))
        rounding = xp.eps * (xp.norm(factor.residuals * factor.sizes) + point.value)
        is_flat = _is_flat(rows, point)
        newton = _newton(rows, point, is_flat, xp.zeros(point.x.shape), wanted)
        evidence = Evidence(
            step=newton.step,
            gain=newton.gain,
            escape=xp.zeros(point.x.shape),
            escape_gain=zero,
            concave=no,
            contradicted=no,
            noise=xp.maximum(question.noise, rounding),
            resolved=newton.is_accurate,
            terms=zero,
            smallest=rows.scales.smallest,
        )
        converged, share = no, thresholds.SHARE_OF_ERROR
        if self.xtol is not None:
            converged = self._is_spent(rows, point, newton.gain, SLACK * self._share())
            converged = converged | self._is_within(rows, point.x, newton.step / SLACK)
            converged = converged & newton.is_accurate
        stuck = self._is_stuck(point, evidence, last, no)
        precise = newton.is_accurate & self._is_spent(rows, point, newton.gain, share)
        is_missed = last.value - point.value < _REALISED * last.gain
        if not xp.none_marked(unsure := wanted & ~converged & ~precise & (stuck | is_missed)):
            bends, noise, budget = _unseen_curvature(objective, rows, point, unsure, budget)
            curved = _newton(rows, point, is_flat, bends, unsure)
            in_cost = noise * (noise + xp.sqrt(2 * point.scatter.cost / point.scatter.points))
            is_low = curved.is_accurate & self._is_spent(
                rows, point, curved.gain - in_cost, share, bends
            )
            followed = evidence._replace(
                step=curved.step, noise=xp.maximum(evidence.noise, in_cost)
            )
            evidence, precise = xp.choose(unsure, (followed, is_low), (evidence, precise))

        solved = wanted & (converged | (stuck & precise))
        solved = solved & (point.value > _least_gain(xp, point, 0.0))  # or nothing could be lower
        is_wrong = _underflows(xp, point)
        if objective.scheme == "given" and not xp.none_marked(solved):
            is_contradicted, budget = _is_contradicted(objective, rows, point, solved, budget)
            is_wrong = is_wrong | is_contradicted
        flat, budget = look_along_flat_variables(
            objective,
            rows,
            question._replace(noise=evidence.noise),
            is_flat & solved[:, None],
            budget,
        )
        falls, is_wrong = flat.gain > 0, is_wrong | flat.is_plateau
        way_down = evidence._replace(
            step=0 * flat.step, gain=zero, escape=flat.step, escape_gain=flat.gain
        )
        judgement = Judgement(
            converged=converged & ~is_wrong & ~falls,
            stuck=xp.where(falls, point.value >= last.value, stuck | (converged & is_wrong)),
            at_precision=precise & ~is_wrong & ~falls,
            run_away=flat.has_faded & ~falls,
        )
        return xp.choose(falls, way_down, evidence), judgement, budget

    def _is_even(self, rows: Rows, point: Point, share: float, bends: Array = 0.0) -> Array:
        """Mark where each variable's slope is a small share of what its own residuals could give.

        Otherwise a part of the problem whose residuals are small would hide in the rest.
        """
        xp, factor = rows.xp, _factor_of(point)
        sizes, digits = xp.abs(factor.entries), max(self.xtol or 0.0, HALF_PRECISION(xp))
        terms = factor.algebra.times(sizes, rows.scales.for_accuracy(point.x))
        allowed = factor.algebra.transposed_times(
            sizes, share * xp.abs(factor.residuals) + digits * terms
        )
        allowed = allowed + share * bends * factor.around(xp, factor.residuals)
        slopes = xp.abs(rows.region.projected(point.x, point.gradient))
        return xp.all((slopes <= allowed) | _is_flat(rows, point), axis=-1)

    def _is_spent(
        self, rows: Rows, point: Point, gain: Array, share: float, bends: Array = 0.0
    ) -> Array:
        """Mark where the minimum is within that share of a standard error, in every part."""
        is_low = gain <= _least_gain(rows.xp, point, share)
        return rows.xp.if_any(is_low, lambda: self._is_even(rows, point, share, bends), is_low)


def _factor_of(point: Point) -> Any:
    return point.factor


def _is_flat(rows: Rows, point: Point) -> Array:
    """Mark the variables that change their residuals by only rounding, over their whole scale."""
    xp, factor = rows.xp, _factor_of(point)
    effects = factor.column_lengths * rows.scales.for_steps(point.x)
    return effects <= _ROUNDING(xp) * factor.around(xp, factor.sizes)


def _newton(rows: Rows, point: Point, held: Array, weights: Array, wanted: Array) -> _Newton:
    """Return the model's step within the bounds, to an accuracy that leaves no gain unseen."""
    xp, factor, limits = rows.xp, _factor_of(point), None
    if rows.region.box is not None or not xp.none_marked(held):
        low, high = (xp.where(held, 0.0, side) for side in rows.region.step_limits(point.x))
        limits = low, high
    gradient = xp.where(wanted[:, None], point.gradient, 0.0)
    accuracy = Accuracy(0.0, 2 * _LEAST_CURVATURE(xp) * _least_gain(xp, point))
    step, is_accurate = factor.solution(xp, gradient, weights, limits, accuracy)
    return _Newton(step, factor.gain(xp, point.gradient, step), is_accurate)


def _underflows(xp: Backend, point: Point) -> Array:
    """Mark where squares underflow, which looks like a perfect fit or like columns of zeros."""
    factor, faint = _factor_of(point), thresholds.FAINT_COLUMN * xp.tiny**0.5
    misfit, slope = xp.largest(factor.residuals), xp.largest(factor.entries)
    return (misfit > 0) & ((xp.largest(factor.sizes) < faint) | ((slope > 0) & (slope < faint)))


def _unseen_curvature(
    objective: Any, rows: Rows, point: Point, wanted: Array, budget: Budget
) -> tuple[Array, Array, Budget]:
    """Return the root of the curvature r'r_jj that J lacks along each variable, and the noise in r.

    It counts only if two lengths of step agree on it, which they do not across a corner.
    """
    xp, function, x, residuals = rows.xp, objective.function, point.x, point.outputs.residuals
    noise, budget = measure_noise(function.values, rows, x, residuals, wanted, budget, rows.room)
    budget, wanted = budget.spend(xp, wanted, 4 * function.samples)
    step = thresholds.SHARP(xp) * rows.scales.for_steps(rows.scales.offset_factors(x) * x)
    loss = objective.fit.loss
    slopes = loss.influence(rows, residuals) if objective.fit.is_robust else residuals

    def measured(part: Rows, x: Array, residuals: Array, slopes: Array, step: Array) -> Array:
        short, long = (
            objective.algebra.transposed_times(function.parabolas(part, x, residuals, h)[1], slopes)
            for h in (step, 4 * step)
        )
        return xp.sqrt(xp.where(xp.abs(short - long) < 0.5 * long, long, 0.0))

    bends = rows.far_afield(wanted, measured, (x, residuals, slopes, step), xp.zeros(x.shape))
    return bends, noise, budget


def _is_contradicted(
    objective: Any, rows: Rows, point: Point, wanted: Array, budget: Budget
) -> tuple[Array, Budget]:
    """Mark where the residuals do not change along a mixed direction as the caller's J says."""
    xp, values, x, (residuals, entries) = rows.xp, objective.function.values, point.x, point.outputs
    algebra, entries = objective.algebra, _factor_of(point).entries if entries is None else entries
    scale = rows.scales.for_steps(rows.scales.offset_factors(x) * x)
    step = inward(xp, x, CENTRAL_STEP(xp) * generic_pattern(xp, x.shape[1]) * scale, rows.room, 2)
    budget, wanted = budget.spend(xp, wanted, 2)
    near, far = (rows.where(wanted, values, (x + i * step,), residuals) - residuals for i in (1, 2))
    allowed = _WRONG_SLOPE * algebra.times(xp.abs(entries), xp.abs(step)) + xp.abs(far - 2 * near)
    allowed = allowed + thresholds.RESIDUAL_ROUNDING(xp) * algebra.times(xp.abs(entries), xp.abs(x))
    miss = xp.norm(xp.maximum(xp.abs(near - algebra.times(entries, step)) - allowed, 0.0))
    wanted = wanted & (miss > thresholds.RESIDUAL_ROUNDING(xp) * xp.norm(residuals))
    noise, budget = measure_noise(values, rows, x, residuals, wanted, budget, rows.room)
    return wanted & (miss > thresholds.SIGNIFICANT * noise), budget
