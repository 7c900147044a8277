"""Independent evidence on whether a point is a minimum.

A method's own step is no proof: a quasi-Newton matrix that never explored a flat direction
predicts a tiny step far from the minimum. So the curvature is measured afresh, and weighed against
the noise in the values.
"""

import math
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._objectives.objective import Objective, Point
from . import thresholds
from .noise import measure_noise
from .probes import ByValues, Site, Survey, moved_within, survey


class Evidence(NamedTuple):
    """What a local model, made without the method, says about a point."""

    step: Array  # to the minimum of the local model, with curvature taken as positive
    gain: Array  # the decrease that the model predicts for that step
    escape: Array  # a direction of negative curvature, or zero
    escape_gain: Array
    concave: Array  # the curvature is negative beyond doubt
    contradicted: Array  # the values do not change as the gradient says
    noise: Array  # in the value
    resolved: Array  # that noise leaves the minimum's position well defined
    terms: Array  # the change in the value when x changes by its own size
    smallest: Array  # the floor under the scales, lowered where it proved far too high
    hint: Array = None  # the step is only a better start, to be ignored if it gains nothing
    # Conjugate directions as columns, each of unit curvature: F F' is the inverse Hessian.
    inverse_factor: Array = None
    has_step: Array = None  # if not every row has one that is worth following
    violation: Array = None  # as in `LastExamination`
    by_values: ByValues | None = None  # from probes of a gradient from differences
    firm_move: Array = None  # as in `Survey`, from probes of a gradient that has all its digits


class Question(NamedTuple):
    """The points that are to be examined."""

    point: Point
    context: Any
    noise: Array  # in the value, as far as it is known
    wanted: Array
    at_start: Array
    repeated: Array  # examined before, so the noise is measured even if nothing suggests any
    trend: Any  # the certifier's own
    axes: Array = None  # (k, n, n), the rows to probe along, if not the variables' own axes
    gradient_error: Array = 0.0  # beyond that of its own kind of derivative
    tolerated: Array = None  # the gain that SciPy's `ftol` may leave, or zero where it is not met


class _Reading(NamedTuple):
    """What the noise makes of a survey."""

    noise: Array
    contradicted: Array
    sharp: Array  # the minimum's position is well defined
    budget: Budget


class GradientProbes:
    """Probes of a gradient that has all its digits, but may be wrong."""

    close = thresholds.CLOSE
    _differenced = False

    def examine(
        self, objective: Objective, rows: Rows, question: Question, budget: Budget
    ) -> tuple[Evidence, Budget]:
        """Probe the points in question, and return the evidence and the budget that is left."""
        xp, point, x = rows.xp, question.point, question.point.x
        question = question._replace(noise=xp.maximum(question.noise, xp.eps * xp.abs(point.value)))
        site, to_bounds = self._site(objective, rows, question)
        surveyed, budget = survey(objective, rows, site, question.wanted, budget)
        reading = self._read(objective, rows, question, site, surveyed, budget)

        step, escape = to_bounds + surveyed.step, 0.1 * site.offset_factor * surveyed.escape
        escape_widths = xp.largest(escape / site.width)
        factor = None
        if surveyed.offsets is not None and rows.region.subspace is None:
            factor = xp.ratio(
                xp.stack_columns(surveyed.offsets), xp.sqrt(surveyed.stiffness)[:, None, :]
            )
        evidence = Evidence(
            step=rows.region.inside(x + step) - x if rows.region.box is not None else step,
            gain=surveyed.gain - xp.dot(point.gradient, to_bounds),
            escape=escape,
            escape_gain=-0.5 * surveyed.lowest * escape_widths * escape_widths,
            concave=surveyed.lowest < -thresholds.CONCAVE * surveyed.highest,
            contradicted=reading.contradicted,
            noise=reading.noise,
            resolved=xp.all(xp.isfinite(surveyed.turn + surveyed.mismatch), axis=-1)
            & reading.sharp,
            terms=surveyed.terms,
            smallest=_lowered_floor(rows, site, surveyed, reading.noise),
            inverse_factor=factor,
            by_values=surveyed.by_values,
            firm_move=None if self._differenced else surveyed.firm_move,
        )
        return evidence, reading.budget

    def _site(self, objective: Objective, rows: Rows, question: Question) -> tuple[Site, Array]:
        """Return how to probe, and the step that puts the held variables on their bounds."""
        xp, region, point, x = rows.xp, rows.region, question.point, question.point.x
        width, gradient_noise = self._widths(objective, rows, question)
        held, to_bounds = xp.full(x.shape, False, xp.bool), xp.zeros(x.shape)
        if region.box is not None and question.axes is None:  # given axes allow for the bounds
            landing = region.inside(x - xp.where(point.gradient < 0, -width, width))
            held = region.blocked(landing, -point.gradient) & (point.gradient != 0)
            to_bounds = xp.where(held, landing - x, 0.0)
        box = objective.probe_box(rows, point, question.context)
        site = Site(
            point=point,
            context=question.context,
            box=box,
            offset_factor=rows.scales.offset_factor(x),
            width=width if box is None else xp.minimum(width, (box[1] - box[0]) / 2),
            held=held,
            noise=question.noise,
            gradient_noise=gradient_noise + question.gradient_error,
            axes=question.axes,
            differenced=self._differenced,
        )
        return site, to_bounds

    def _widths(self, objective: Objective, rows: Rows, question: Question) -> tuple[Array, Array]:
        """Return a probe's width in each variable, and the noise in each entry of the gradient."""
        xp, x = rows.xp, question.point.x
        scale = rows.scales.for_accuracy(rows.scales.offset_factor(x) * x)
        return thresholds.SHORT_DISTANCE(xp) * scale, xp.eps * xp.abs(question.point.gradient)

    def _read(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        site: Site,
        surveyed: Survey,
        budget: Budget,
    ) -> _Reading:
        """Weigh the survey against the noise, which is measured if the values look wrong."""
        xp, point, noise = rows.xp, site.point, question.noise
        shifted = (
            surveyed.mismatch * surveyed.move > thresholds.HARMLESS_SHIFT(xp) * surveyed.curvature
        )
        suspect = shifted & (surveyed.mismatch > thresholds.SIGNIFICANT * noise[:, None])
        oversized = xp.any(
            _lowered_floor(rows, site, surveyed, noise) < rows.scales.smallest, axis=-1
        )
        suspect = surveyed.completed & (xp.any(suspect, axis=-1) | question.repeated | oversized)

        def with_measured_noise() -> tuple[Array, Array, Budget]:
            """Return the measured noise, whether it leaves the minimum sharp, and the budget."""
            at = (point.x, point.value, suspect, budget, site.box, (site.context,))
            measured, left = measure_noise(objective.values, rows, *at)
            measured = xp.maximum(noise, measured)
            noisy, blur = _blur(xp, point, surveyed, measured)
            sharp = blur <= thresholds.SHARP(xp)
            # Noise in a gradient looks like steep curvature, so the values must confirm a rise.
            tested = suspect & noisy & sharp & (xp.largest(surveyed.climb) > 0)
            left, tested = left.spend(xp, tested, 1)

            higher = moved_within(xp, site, xp.sqrt(200 * measured)[:, None] * surveyed.climb)
            inputs = (xp.choose(tested, higher, point.x), site.context)
            rise = rows.where(tested, objective.values, inputs, point.value) - point.value
            confirmed = ~tested | (rise > thresholds.SIGNIFICANT * measured)
            return measured, (sharp & confirmed) | ~noisy, left

        noise, sharp, budget = xp.if_any(
            suspect, with_measured_noise, (noise, xp.flags(rows.k, True), budget)
        )
        contradicted = xp.any(shifted & _is_unexplained(surveyed, noise), axis=-1)
        return _Reading(noise=noise, contradicted=contradicted, sharp=sharp, budget=budget)


class DifferenceProbes(GradientProbes):
    """Probes of a gradient from differences, whose noise was measured to fit their steps."""

    close = thresholds.CLOSE_BY_DIFFERENCES
    _differenced = True

    def _widths(self, objective: Objective, rows: Rows, question: Question) -> tuple[Array, Array]:
        xp, x = rows.xp, question.point.x
        steps = objective.difference_steps(rows, x, question.context)
        # Wide enough for the change in the gradient to stand out from its noise.
        width = xp.minimum(
            thresholds.SIGNIFICANT * steps, xp.maximum(steps, 0.1 * rows.scales.for_steps(x))
        )
        return width, question.noise[:, None] / steps

    def _read(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        site: Site,
        surveyed: Survey,
        budget: Budget,
    ) -> _Reading:
        xp, noise = rows.xp, question.noise
        # Differences cannot be wrong, but they can step over a feature narrower than themselves.
        shifted, unexplained = (
            surveyed.mismatch > 2 * surveyed.highest[:, None],
            _is_unexplained(surveyed, noise),
        )
        noisy, blur = _blur(xp, site.point, surveyed, noise)
        if surveyed.by_values is not None:
            # Unless a constant has taken f's digits, a wide probe that is flat shows a symmetry.
            has_digits = noise <= thresholds.NOISY(xp) * surveyed.terms
            blur = xp.where(has_digits & ~noisy, surveyed.by_values.blur, blur)
        # The wide probes that go with a wide blur overstate the curvature of a curved valley.
        quadratic = ~xp.any(unexplained, axis=-1) & (blur <= thresholds.BLURRED(xp))
        tolerable = quadratic | (blur <= thresholds.BLURRED_UNLESS_QUADRATIC(xp))
        sharp = xp.where(noisy, blur <= thresholds.SHARP(xp), tolerable)
        contradicted = xp.any(shifted & unexplained, axis=-1)
        return _Reading(noise=noise, contradicted=contradicted, sharp=sharp, budget=budget)


def _lowered_floor(rows: Rows, site: Site, surveyed: Survey, noise: Array) -> Array:
    """Return the floor under the scales, lowered where the probes show it to be far too high.

    A variable near zero is probed on the scale of its start. That says nothing of a function
    which changes by its own size over a far shorter distance.
    """
    xp, point, floor = rows.xp, site.point, rows.scales.smallest
    size = (xp.abs(point.value) + surveyed.terms)[:, None]
    distance = xp.ratio(size, xp.abs(point.gradient), math.inf)
    if surveyed.offsets is not None:
        distance = xp.minimum(distance, xp.ratio(xp.sqrt(size), surveyed.along_axis, math.inf))
    distance = xp.maximum(distance, xp.abs(point.x))
    # Noise beyond the rounding of the probes shows larger terms that have cancelled; unless it
    # came from moving a held variable, which the probes leave alone.
    rounding = thresholds.NOISY(xp) * xp.maximum(surveyed.highest, size[:, 0])
    cancels = (noise > thresholds.SIGNIFICANT**2 * rounding) & ~xp.any(site.held, axis=-1)
    too_high = (floor > thresholds.OVERSIZED(xp) * distance) & (size > 0) & ~cancels[:, None]
    return xp.where(too_high, xp.maximum(distance, xp.tiny**0.5), floor)


def _is_unexplained(surveyed: Survey, noise: Array) -> Array:
    return surveyed.mismatch > thresholds.UNEXPLAINED * noise[:, None]


def _blur(xp: Backend, point: Point, surveyed: Survey, noise: Array) -> tuple[Array, Array]:
    """Return whether f is noisy, and how far x can move before f rises above that noise."""
    # The size of the terms that f is made of, judged by how much it changes over x's scale.
    change = xp.max(
        xp.ratio(surveyed.curvature, surveyed.relative_length * surveyed.relative_length), axis=-1
    )
    noisy = noise > thresholds.NOISY(xp) * (xp.abs(point.value) + change)
    blur = surveyed.relative_length * xp.sqrt(xp.ratio(2 * noise[:, None], surveyed.curvature))
    return noisy, xp.max(blur, axis=-1)
