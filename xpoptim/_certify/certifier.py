"""From the evidence to a verdict: is this a minimum, and if not, is it worth going on?"""

import math
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._arrays import Array, EpsPower
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._calls.derivatives import forward_step
from .._objectives.objective import Objective, Point
from . import quadratic, ridges, thresholds
from .evidence import Evidence, GradientProbes, Question
from .probes import probe_count

SLACK = 2  # on the tolerance, or a step just over it would be examined again and again


class LastExamination(NamedTuple):
    """What one examination leaves for the next."""

    first_value: Array
    value: Array  # at the last examination, or infinite
    gain: Array  # predicted then
    smallest: Array  # the floor under the variables' scales
    sure_at: Array  # the count of steps, if it found a minimum one short step away; or else -1
    violation: Array = None  # the least at an examination of a point that breaks its constraints


class Judgement(NamedTuple):
    """The verdict, as masks over the problems. A problem with none of them goes on."""

    converged: Array
    stuck: Array
    at_precision: Array  # if stuck, rounding explains it
    run_away: Array
    infeasible: Array = None
    sure: Array = None  # a minimum is one short step away


@dataclass(frozen=True, kw_only=True, eq=False)
class Certifier:
    """Judges a point by probes of its gradient."""

    probes: GradientProbes
    xtol: Any  # the relative accuracy to aim for, or `None` if `gtol` decides instead

    # Whether a point that meets `ftol` is examined all the same, which is cheap for a fit.
    weighs_ftol: ClassVar[bool] = False
    patience: ClassVar[int] = thresholds.PATIENCE
    _near: ClassVar[EpsPower] = thresholds.SHARP

    def patience_after_gains(self, n: int) -> int:
        """Return how many steps that gain nothing lead to a review, if others have gained."""
        steps = max(thresholds.LEAST_PATIENCE, probe_count(n) // thresholds.PROBES_PER_IDLE_STEP)
        return min(steps, self.patience)

    def needs_early_review(self, rows: Rows, point: Point) -> Array:
        """Mark the starts from which the method should not set off unaided."""
        return rows.xp.flags(rows.k, False)

    def is_short(self, rows: Rows, point: Point, step: Array, gain: Array, moved: Array) -> Array:
        """Return whether a step with this predicted gain is so short that a review is due."""
        return rows.xp.largest(step / rows.scales.for_accuracy(point.x)) <= self.xtol

    def first_trend(self, rows: Rows, point: Point) -> Any:
        """Return a record by which `follow` tells that a problem is running away, or `None`."""
        return None

    def follow(self, rows: Rows, trend: Any, point: Point, nit: Array, moved: Array) -> Any:
        return trend

    def has_run_away(self, rows: Rows, point: Point) -> Array:
        """Mark the unsolved problems whose x or value has grown beyond any plausible size."""
        xp = rows.xp
        distance = xp.largest(point.x / xp.maximum(rows.scales.typical, 1.0))
        return (distance > thresholds.RUN_AWAY(xp)) | (point.value < -(xp.huge**0.75))

    def examine(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        last: LastExamination,
        budget: Budget,
    ) -> tuple[Evidence, Judgement, Budget]:
        """Probe the points in question, and return the evidence, the verdict and the budget."""
        evidence, budget = self.probes.examine(objective, rows, question, budget)
        xp, point = rows.xp, question.point
        spent = evidence.gain <= thresholds.SIGNIFICANT * evidence.noise
        # A variable near zero has a scale from its start, which may be far too large. So the gain
        # must also be negligible beside the noise, or beside what x's own digits are worth.
        close = self.probes.close(xp)
        digits = close if self.xtol is None else close + self.xtol
        negligible = spent | (evidence.gain <= digits * digits * evidence.terms)
        credible = evidence.resolved & ~evidence.contradicted & ~evidence.concave & negligible
        rescaled = xp.any(evidence.smallest < rows.scales.smallest, axis=-1)
        credible = credible & ~rescaled & ~_is_still_falling(rows, point, evidence, last)
        convex, converged = evidence.escape_gain == 0, xp.flags(rows.k, False)
        scale = rows.scales.for_accuracy(rows.scales.offset_factor(point.x) * point.x)
        whole = xp.largest(evidence.step / scale)
        if self.xtol is not None:
            converged = credible & convex & (whole <= SLACK * self.xtol)
        # A start that is a rounded zero has no scale, but measured curvature that leads to zero
        # is evidence enough. Without that curvature a step merely stops at x's own size.
        to_zero = xp.abs(point.x + evidence.step) <= thresholds.LINEAR * xp.abs(point.x)
        step = xp.where(
            to_zero & (spent & (evidence.terms >= evidence.gain))[:, None], 0.0, evidence.step
        )
        distance = self._distance(rows, point, evidence, step)
        stuck = self._is_stuck(point, evidence, last, spent & convex & credible) & ~rescaled
        at_precision = credible & ((distance <= close) | (spent & (distance <= self._near(xp))))
        sure = None
        if self.xtol is not None and evidence.firm_move is not None:
            # Only where the value can show no gain is a flat direction taken for a symmetry.
            left = xp.where(spent, evidence.firm_move, xp.maximum(evidence.firm_move, whole))
            near = (distance <= self._near(xp)) & (left <= thresholds.LAST_STEP * self.xtol)
            sure = question.wanted & credible & near & (convex | spent) & ~converged
            inputs = objective, rows, question, evidence, sure & ~convex, budget
            saddle, budget = _falls_on_escape(*inputs)
            sure = sure & ~saddle
            evidence = evidence._replace(escape_gain=xp.where(sure, 0.0, evidence.escape_gain))
            # Along a valley of minima the step is all rounding, and would never become short.
            stuck = stuck | (sure & spent & (left <= SLACK * self.xtol))
        judgement = Judgement(
            converged=converged,
            stuck=stuck,
            at_precision=at_precision,
            sure=sure,
            run_away=xp.flags(rows.k, False),
        )
        evidence, budget = toward_zero(
            objective, rows, question, evidence, ~negligible | rescaled, budget
        )
        return evidence, judgement, budget

    def _distance(self, rows: Rows, point: Point, evidence: Evidence, step: Array) -> Array:
        """Return how far the minimum may still be, relative to x's scale."""
        return rows.xp.largest(step / rows.scales.for_steps(point.x))

    def _is_stuck(
        self, point: Point, evidence: Evidence, last: LastExamination, nothing_left: Array
    ) -> Array:
        # Rounding can make a gain negative, and that must not count as progress for ever.
        shrinking = (evidence.gain < thresholds.SHRINKING_GAIN * last.gain) & (last.gain > 0)
        return ~_is_lower(point, evidence, last) & ~shrinking


@dataclass(frozen=True, kw_only=True, eq=False)
class ValueCertifier(Certifier):
    """Judges a gradient from differences of f, which cannot see through the noise in f."""

    patience: ClassVar[int] = thresholds.PATIENCE_BY_VALUES
    _near: ClassVar[EpsPower] = thresholds.BLURRED

    def is_near(self, rows: Rows, point: Point, step: Array, gain: Array, fall: Array) -> Array:
        """Mark the steps that are too short for forward differences to guide."""
        xp = rows.xp
        short = xp.largest(step / rows.scales.for_accuracy(point.x)) <= thresholds.FORWARD_REACH(xp)
        size = xp.abs(point.value)
        slight = gain <= thresholds.FORWARD_SHARE(xp) * xp.minimum(size, fall)
        return short | slight | (gain <= thresholds.FORWARD_GAIN(xp) * size)

    def landing(
        self, objective: Objective, rows: Rows, question: Question, fall: Array, budget: Budget
    ) -> tuple[quadratic.Landing, Budget]:
        """Return Newton's step from a point that forward differences have led to."""
        xp, point = rows.xp, question.point
        forward = forward_step(rows, point.x, question.context)
        free = xp.full(point.x.shape, True, xp.bool)
        if rows.region.box is not None:
            free = ~rows.region.blocked(point.x, -point.gradient)
        face = quadratic.Face(
            point=point,
            context=question.context,
            free=free,
            axes=None,
            forward=forward,
            noise=xp.eps * xp.abs(point.value),
            weakest=weakest_hold(rows, point.x, point.gradient * forward, ~free),
            fall=fall,
        )
        return quadratic.newton_step(objective, rows, face, question.wanted, budget)

    def examine(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        last: LastExamination,
        budget: Budget,
    ) -> tuple[Evidence, Judgement, Budget]:
        """Judge by the probes; and where they met a corner, look for a ridge that leads down."""
        evidence, judgement, budget = super().examine(objective, rows, question, last, budget)
        xp, point = rows.xp, question.point
        if evidence.by_values is None or question.axes is not None or point.unpenalised is not None:
            return evidence, judgement, budget
        cornered = question.wanted & (evidence.by_values.corner > 0)
        if xp.none_marked(cornered):
            return evidence, judgement, budget
        inputs = point, question.context, evidence.noise, cornered, budget
        level = ridges.Descent(xp.zeros(point.x.shape), xp.zeros((rows.k,)), cornered & False)
        descent, budget = objective.aside(ridges.search, rows, cornered, inputs, (level, budget))
        falls = descent.gain > 0
        denied, still = falls | descent.unsure, xp.zeros(point.x.shape)
        # The gradient says nothing of the slope along a ridge, and may even call it uphill.
        gain = descent.gain + xp.maximum(xp.dot(point.gradient, descent.step), 0.0)
        way_down = evidence._replace(step=still, escape=descent.step, escape_gain=gain)
        judgement = judgement._replace(
            converged=judgement.converged & ~denied,
            at_precision=judgement.at_precision & ~denied,
            stuck=xp.where(falls, ~_is_lower(point, evidence, last), judgement.stuck),
        )
        return xp.choose(falls, way_down, evidence), judgement, budget

    def _distance(self, rows: Rows, point: Point, evidence: Evidence, step: Array) -> Array:
        assert evidence.by_values is not None
        xp, (corner, sure_step, _) = rows.xp, evidence.by_values
        whole, sure = (
            Certifier._distance(self, rows, point, evidence, s) for s in (step, sure_step)
        )
        return xp.where(corner > 0, whole, xp.minimum(whole, sure))

    def _is_stuck(
        self, point: Point, evidence: Evidence, last: LastExamination, nothing_left: Array
    ) -> Array:
        # Differences across the edge of the function's domain promise much, and lead nowhere.
        least = (last.value - point.value) / thresholds.CRAWL
        crawls = (last.gain > least) & (last.gain < math.inf) & (evidence.gain > least)
        return ~_is_lower(point, evidence, last) | nothing_left | crawls


def weakest_hold(rows: Rows, x: Array, changes: Array, held: Array) -> Array:
    """Return the least change over a forward difference in a held variable that could move."""
    xp, (lower, upper) = rows.xp, rows.region.step_limits(x)
    return xp.min(xp.where(held & (lower < upper), xp.abs(changes), math.inf), axis=-1)


def _is_lower(point: Point, evidence: Evidence, last: LastExamination) -> Array:
    return point.value < last.value - thresholds.SIGNIFICANT * evidence.noise


def _falls_on_escape(
    objective: Objective,
    rows: Rows,
    question: Question,
    evidence: Evidence,
    wanted: Array,
    budget: Budget,
) -> tuple[Array, Budget]:
    """Mark where a negative curvature that may be only rounding does lead down, at some length."""
    xp, point = rows.xp, question.point
    ceiling = point.value - thresholds.SIGNIFICANT * evidence.noise

    def look(_: Any, last: tuple[Array, Array, Budget]) -> tuple[Array, Array, Budget]:
        move, falls, left = last
        left, paid = left.spend(xp, wanted & ~falls, 1)
        there = xp.choose(paid, rows.region.inside(point.x + move), point.x)
        value = rows.where(paid, objective.values, (there, question.context), point.value)
        return move / thresholds.SIGNIFICANT, falls | (value < ceiling), left

    first = evidence.escape, xp.flags(rows.k, False), budget
    return xp.if_any(wanted, lambda: xp.repeat_step(thresholds.ESCAPES, look, first)[1:], first[1:])


def toward_zero(
    objective: Objective,
    rows: Rows,
    question: Question,
    evidence: Evidence,
    wanted: Array,
    budget: Budget,
) -> tuple[Evidence, Budget]:
    """Extend the step to zero in the variables that are vanishing, if that does as well.

    No relative accuracy is ever reached on the way to zero, so zero itself is tried.
    """
    xp, point, x, step = rows.xp, question.point, question.point.x, evidence.step
    vanishing = (xp.abs(x + step) < thresholds.VANISHING * xp.abs(x)) & (
        xp.abs(x) <= rows.scales.smallest
    )
    budget, tried = budget.spend(xp, question.wanted & wanted & xp.any(vanishing, axis=-1), 1)
    whole = xp.where(vanishing, -x, step)
    end = xp.choose(tried, rows.region.inside(x + whole), x)
    value = rows.where(tried, objective.values, (end, question.context), point.value)
    better = tried & (point.value - value >= (1 - thresholds.LINEAR) * evidence.gain)
    better = better & (xp.dot(point.gradient, whole) < 0)
    return evidence._replace(step=xp.choose(better, whole, step)), budget


def _is_still_falling(rows: Rows, point: Point, evidence: Evidence, last: LastExamination) -> Array:
    """Mark where a step that is tiny beside x's travel would gain a fair share of what that did.

    That is a pole, or a feature far smaller than the start suggests, and not yet a minimum.
    """
    xp = rows.xp
    travelled = xp.largest(rows.scales.travel(point.x)) > thresholds.BLURRED(xp)
    least = thresholds.SHARP(xp) * (last.first_value - point.value)
    least = least + thresholds.SIGNIFICANT * xp.eps * xp.abs(point.value)
    return travelled & (xp.maximum(evidence.gain, 0.1 * evidence.noise) > least)
