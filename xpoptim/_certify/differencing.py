"""Making a derivative from differences as good as it can be, before anything rests on it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple, TypeAlias

from .._arrays import Array, sliced
from .._batch.budget import Budget
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.derivatives import Steps, forward_step
from .._objectives.fitting import covariance
from .._objectives.fitting.residuals import ResidualObjective
from .._objectives.objective import Point
from . import thresholds
from .calibration import Calibration, calibrate

_Attempt: TypeAlias = tuple[Point, Calibration, Budget]


class Refined(NamedTuple):
    point: Point
    context: Any
    noise: Array  # in the value
    budget: Budget
    content: Array | None = None  # the rows that have met one of SciPy's tolerances
    curvature: Array = None  # of a scalar function by each variable, for those rows


@dataclass(frozen=True, kw_only=True, eq=False)
class Differencing:
    """The policy for refining a derivative. This base class leaves it as it is."""

    # Whether a derivative that meets `gtol` is believed as it is.
    believed: bool = True

    def refine(
        self, objective: Any, rows: Rows, at: Refined, wanted: Array, box: Box = None
    ) -> Refined | None:
        """Return `at`, with the best derivative that differences give in the wanted rows."""
        return None

    def is_too_coarse(self, rows: Rows, point: Point) -> Array:
        """Mark the starts whose differences should be refined before any step rests on them."""
        return rows.xp.flags(rows.k, False)

    def for_new_start(self, objective: Any, rows: Rows, point: Point, context: Any) -> Any:
        """Return the context for a better start than `point`, where differences were fitted."""
        return objective.first_context(rows, point.x)

    def ready(self, wanted: Array, refined_before: Array) -> Array:
        """Mark the rows that are worth examining now."""
        return wanted


@dataclass(frozen=True, kw_only=True, eq=False)
class GradientDifferencing(Differencing):
    def refine(
        self, objective: Any, rows: Rows, at: Refined, wanted: Array, box: Box = None
    ) -> Refined:
        point, unknown = at.point, None if at.content is None else rows.xp.zeros(at.point.x.shape)
        before = Calibration(point.gradient, at.context, at.noise, unknown)
        inputs = (point.x, point.value, before, wanted, at.budget, box or rows.room, at.content)
        calibration, budget = objective.aside(_calibrate, rows, wanted, inputs, (before, at.budget))
        gradient, steps, noise, curvature = calibration
        return Refined(
            point._replace(gradient=gradient), steps, noise, budget, at.content, curvature
        )

    def ready(self, wanted: Array, refined_before: Array) -> Array:
        # Probes cost n gradients, so the method first gets its chance with the better gradient.
        return wanted & refined_before


def _calibrate(objective: Any, rows: Rows, *inputs: Any) -> tuple[Calibration, Budget]:
    return calibrate(objective.function, rows, *inputs)


@dataclass(frozen=True, kw_only=True, eq=False)
class PenalisedDifferencing(GradientDifferencing):
    """Refines the objective beneath a penalty."""

    def refine(
        self, objective: Any, rows: Rows, at: Refined, wanted: Array, box: Box = None
    ) -> Refined:
        point, box = objective.inner_point(rows, at.point)
        inner = at._replace(point=point, context=at.context.inner)
        inner = super().refine(objective.inner, rows, inner, wanted, box)
        return inner._replace(
            point=objective.with_inner(rows, at.point, inner.point, at.context),
            context=at.context._replace(inner=inner.context),
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class JacobianDifferencing(Differencing):
    xtol: float

    def refine(
        self, objective: Any, rows: Rows, at: Refined, wanted: Array, box: Box = None
    ) -> Refined:
        def in_pieces(chosen: Rows, *inputs: Any) -> Refined:
            pieces = [
                _calibrated(objective, part, *sliced(inputs, cut)) for cut, part in chosen.pieces
            ]
            return rows.xp.join_rows(pieces)

        wanted = wanted & ~self._forward_suffices(rows, at)
        return rows.where(wanted, in_pieces, (at, wanted), at)

    def is_too_coarse(self, rows: Rows, point: Point) -> Array:
        # A step that is a fraction of a date or a wavelength can pass right over a peak.
        xp = rows.xp
        changes = point.factor.lengths(xp) * forward_step(rows, point.x)
        return xp.largest(changes) > thresholds.BLURRED(xp) * xp.sqrt(2 * point.value)

    def for_new_start(self, objective: Any, rows: Rows, point: Point, context: Steps) -> Steps:
        # A step that had to be shortened still must be. One that was lengthened, because its
        # variable did little at the old start, could now be far too long.
        xp, first = rows.xp, objective.first_context(rows, point.x)
        shortened = (context.fitted > 0) & (context.fitted < forward_step(rows, point.x))
        return first._replace(
            central=first.central | xp.any(shortened, axis=-1),
            fitted=xp.where(shortened, context.fitted, first.fitted),
        )

    def _forward_suffices(self, rows: Rows, at: Refined) -> Array:
        """Mark where a forward Jacobian is accurate, and has led to a point that it leaves alone.

        A Jacobian spoilt by noise differs from point to point, so its steps do not die away.
        """
        point, steps = at.point, at.context
        xp, factor, error = rows.xp, point.factor, thresholds.FORWARD_SUFFICES(rows.xp)
        lengths = factor.lengths(xp)
        changes = lengths * forward_step(rows, point.x)
        misfit = xp.sqrt(2 * point.value)[:, None]
        rounding = xp.eps * xp.maximum(xp.largest(lengths * point.x)[:, None], misfit)
        accurate = xp.all((rounding < error * changes) & (changes < error * misfit), axis=-1)
        step = factor.undamped_step(xp)
        resting = xp.largest(step / rows.scales.for_accuracy(point.x)) <= 2 * self.xtol
        resting = resting if at.content is None else resting | at.content
        sound = factor.is_well_conditioned(xp)
        return accurate & resting & sound & ~steps.central


def _calibrated(objective: ResidualObjective, rows: Rows, at: Refined, wanted: Array) -> Refined:
    """Refit a Jacobian's steps, and decide whether its columns are independent."""
    xp, old, residuals = rows.xp, at.point, at.point.outputs.residuals

    def refined(point: Point, steps: Steps, noise: Array, budget: Budget) -> Refined:
        noise = xp.where(noise >= 0, noise * (xp.sqrt(2 * old.value) + noise), 0.0)
        return Refined(point, steps, noise, budget, at.content)

    blank = xp.zeros((rows.k, rows.batch.n, residuals.shape[1]))
    unknown = Calibration(blank, at.context, xp.full((rows.k,), math.nan))
    point, calibration, budget = _attempt(objective, rows, old, unknown, wanted, at.budget)
    dependent = wanted & ~_is_independent(rows, point, calibration.steps)
    vague = wanted & ~_is_independent(rows, point, calibration.steps, thresholds.PIVOT_DIGITS)
    if xp.none_marked(vague):
        return refined(point, calibration.steps, calibration.noise, budget)

    point, (jacobian, steps, noise, _), budget = _lengthened(
        objective, rows, old, (point, calibration, budget), vague
    )
    dependent = dependent & ~steps.independent

    def when_levelled(
        part: Rows, x: Array, residuals: Array, jacobian: Array, steps: Steps
    ) -> Array:
        """Mark where the columns are independent once the heavy rows are scaled down."""
        # A row with a tiny sigma has large errors, but they do not spread to the other rows.
        terms = xp.vecmat(xp.abs(x), xp.abs(jacobian)) + xp.abs(residuals)
        present = xp.real_numbers(terms > 0)
        usual = xp.exp(xp.dot(present, xp.log(terms + 1 - present)) / xp.sum(present, axis=-1))
        weights = xp.ratio(
            1.0, xp.maximum(terms / (thresholds.HEAVY_ROW * usual[:, None]), 1.0), 1.0
        )
        levelled = objective.point_from(
            part, x, weights * residuals, weights[:, None, :] * jacobian
        )
        return _is_independent(part, levelled, steps) & xp.any(weights < 1, axis=-1)

    independent = xp.on_rows(
        dependent, when_levelled, (rows, old.x, residuals, jacobian, steps), steps.independent
    )
    return refined(point, steps._replace(independent=independent), noise, budget)


def _attempt(
    objective: ResidualObjective,
    rows: Rows,
    old: Point,
    before: Calibration,
    wanted: Array,
    budget: Budget,
) -> _Attempt:
    """Calibrate from the steps of `before`, and return the point with that Jacobian."""
    xp, residuals = rows.xp, old.outputs.residuals
    inputs = (old.x, residuals, before, wanted, budget, rows.room)
    calibration, budget = calibrate(objective.function, rows, *inputs)
    point = objective.point_from(rows, old.x, residuals, calibration.derivative)
    steps = calibration.steps._replace(independent=xp.flags(rows.k, False))
    return xp.choose(calibration.noise >= 0, point, old), calibration._replace(steps=steps), budget


def _lengthened(
    objective: ResidualObjective, rows: Rows, old: Point, best: _Attempt, vague: Array
) -> _Attempt:
    """Take long differences where the residuals are straight, as those are as good as exact.

    That tells apart columns that differ in their last digits, as for a line against dates. A start
    may understate a variable, so steps that stay straight and do not suffice are lengthened again.
    """
    xp, (point, calibration, budget) = rows.xp, best
    doubling = xp.ratio(covariance.terms_of(rows, point), point.factor.lengths(xp), math.inf)
    for reach in thresholds.LONG_REACHES:
        long = thresholds.LONG_STEP * xp.minimum(reach * rows.scales.for_steps(old.x), doubling)
        fitted = calibration.steps.fitted
        if reach > 1:
            vague = vague & xp.any(long > 10 * fitted, axis=-1)
        if xp.none_marked(vague):
            break
        longer = calibration._replace(
            steps=calibration.steps._replace(fitted=xp.maximum(fitted, long))
        )
        inputs, otherwise = (old, longer, vague, budget), (point, calibration, budget)
        there, tried, budget = rows.far_afield(
            vague, partial(_attempt, objective), inputs, otherwise
        )
        exact = tried.steps._replace(independent=xp.flags(rows.k, True))
        straight = vague & xp.all(exact.fitted >= long, axis=-1)
        apart = _is_independent(rows, there, exact, rounding=True)
        tried = tried._replace(steps=exact._replace(independent=apart))
        point, calibration = xp.choose(straight, (there, tried), (point, calibration))
        is_clear = _is_independent(rows, there, exact, thresholds.PIVOT_DIGITS, rounding=True)
        vague = straight & ~is_clear
    return point, calibration, budget


def _is_independent(
    rows: Rows, point: Point, steps: Steps, margin: float = 1.0, *, rounding: bool = False
) -> Array:
    """Mark the problems in which every pivot exceeds `margin` times its column's error.

    With `rounding`, that of the differences counts even where they are said to be exact.
    """
    xp, errors = rows.xp, covariance.column_errors(rows, point, steps)
    if rounding:
        errors = xp.maximum(errors, covariance.rounding_errors(rows, point, steps.fitted))
    return xp.all(point.factor.pivots(xp) > margin * errors, axis=-1)
