"""From the evidence to a verdict: is this a minimum, and if not, is it worth going on?"""

from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from .._arrays import Array, EpsPower
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._objectives.objective import Objective, Point
from . import thresholds
from .evidence import Evidence, GradientProbes, Question


class LastExamination(NamedTuple):
    """What one examination leaves for the next."""

    first_value: Array
    value: Array  # at the last examination, or infinite
    gain: Array  # predicted then


class Judgement(NamedTuple):
    """Masks; a problem with none of them is worth going on with."""

    converged: Array
    stuck: Array
    at_precision: Array  # if stuck, rounding explains it


@dataclass(frozen=True, kw_only=True, eq=False)
class Certifier:
    """Judges a point by probes of its gradient."""

    probes: GradientProbes
    xtol: Any  # the relative accuracy to aim for, or `None` if `gtol` decides instead

    patience: ClassVar[int] = thresholds.PATIENCE
    _near: ClassVar[EpsPower] = thresholds.SHARP

    def tolerance(self, rows: Rows, value: Array, gain: Array) -> Array:
        """The relative size at which a step with this predicted gain is not worth taking."""
        return self.xtol

    def examine(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        last: LastExamination,
        budget: Budget,
    ) -> tuple[Evidence, Judgement, Budget]:
        evidence, budget = self.probes.examine(objective, rows, question, budget)
        return evidence, self._judge(rows, question.point, evidence, last), budget

    def _judge(
        self, rows: Rows, point: Point, evidence: Evidence, last: LastExamination
    ) -> Judgement:
        xp, noise = rows.xp, thresholds.SIGNIFICANT * evidence.noise
        credible = evidence.resolved & ~evidence.contradicted & ~evidence.concave
        credible = credible & ~_is_still_falling(rows, point, evidence, last)
        convex, spent = evidence.escape_gain == 0, evidence.gain <= noise
        lowered = point.value < last.value - noise
        distance = xp.largest(evidence.step / rows.scales.for_steps(point.x))
        at_precision = (distance <= self.probes.close(xp)) | (spent & (distance <= self._near(xp)))
        converged = xp.flags(rows.k, False)
        if self.xtol is not None:
            # A little slack, or a step just over the tolerance would be examined again and again.
            limit = 2 * self.tolerance(rows, point.value, evidence.gain - noise)
            accurate = xp.largest(evidence.step / self._scale(rows, point.x)) <= limit
            converged = credible & convex & accurate
        return Judgement(
            converged=converged,
            stuck=self._is_stuck(lowered, spent & convex & credible, evidence.gain, last.gain),
            at_precision=credible & at_precision,
        )

    def _scale(self, rows: Rows, x: Array) -> Array:
        return rows.scales.for_accuracy(rows.scales.offset_factor(x) * x)

    def _is_stuck(
        self, lowered: Array, nothing_left: Array, gain: Array, last_gain: Array
    ) -> Array:
        return ~lowered & ~(gain < thresholds.SHRINKING_GAIN * last_gain)


@dataclass(frozen=True, kw_only=True, eq=False)
class ValueCertifier(Certifier):
    """For a gradient from differences of f itself, which cannot see through the noise in f."""

    patience: ClassVar[int] = thresholds.PATIENCE_BY_VALUES
    _near: ClassVar[EpsPower] = thresholds.BLURRED

    def _is_stuck(
        self, lowered: Array, nothing_left: Array, gain: Array, last_gain: Array
    ) -> Array:
        return ~lowered | nothing_left


def _is_still_falling(rows: Rows, point: Point, evidence: Evidence, last: LastExamination) -> Array:
    """Whether a step that is tiny beside x's travel would gain a fair share of what that did.

    That is a pole, or a feature far smaller than the start suggests, and not yet a minimum.
    """
    xp = rows.xp
    travelled = xp.largest(rows.scales.travel(point.x)) > thresholds.BLURRED(xp)
    least = thresholds.SHARP(xp) * (last.first_value - point.value)
    least = least + thresholds.SIGNIFICANT * xp.eps * xp.abs(point.value)
    return travelled & (xp.maximum(evidence.gain, 0.1 * evidence.noise) > least)
