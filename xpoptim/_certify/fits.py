"""The evidence for a fit, whose Jacobian already gives a model of the curvature.

A verdict rests on what is measured at the point: a variable's scale is its own size, or the
distance over which it would change the residuals by their own length.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._objectives.fitting import gauss_newton
from .._objectives.fitting.residuals import ResidualObjective
from .._objectives.objective import Objective, Point
from . import runaway, thresholds
from .certifier import SLACK, Certifier, Judgement, LastExamination, toward_zero
from .evidence import Evidence, Question


class _Sizes(NamedTuple):
    lengths: Array  # of the Jacobian's columns
    misfit: Array  # the length of the residuals, (k, 1)
    rounding: Array  # in them, (k, 1)

    @classmethod
    def at(cls, xp: Backend, point: Point) -> "_Sizes":
        lengths, misfit = (
            gauss_newton.column_lengths(xp, point.factor),
            xp.sqrt(2 * point.value)[:, None],
        )
        terms = xp.maximum(xp.largest(lengths * point.x)[:, None], misfit)
        return cls(lengths, misfit, thresholds.RESIDUAL_ROUNDING(xp) * terms)


@dataclass(frozen=True, kw_only=True, eq=False)
class FitCertifier(Certifier):
    """Judges by the Gauss-Newton step, and probes only where that is not enough."""

    tightens: bool  # `xtol` is the default, and so may be made finer
    suspects_jacobian: bool  # it is the user's, and only probes can tell that it is wrong

    def needs_early_review(self, rows: Rows, point: Point) -> Array:
        xp, sizes = rows.xp, _Sizes.at(rows.xp, point)
        effect = xp.largest(sizes.lengths * rows.scales.for_steps(point.x))
        return sizes.misfit[:, 0] > thresholds.FAR_START * effect

    def is_short(self, rows: Rows, point: Point, step: Array, gain: Array, moved: Array) -> Array:
        # The floor from the start lets a review see a vanishing variable, but ends no search.
        scale = rows.xp.where(
            moved[:, None], rows.scales.for_accuracy(point.x), rows.xp.abs(point.x)
        )
        return self._is_within(rows.xp, point, step, self._tolerance(rows.xp, point, gain), scale)

    def _tolerance(self, xp: Backend, point: Point, gain: Array) -> Array:
        small = gain <= thresholds.LARGE_GAIN * point.value
        finer = thresholds.FINER_XTOL if self.tightens else 1.0
        return self.xtol * xp.maximum(xp.real_numbers(small), finer)[:, None]

    def _is_within(
        self, xp: Backend, point: Point, step: Array, tolerance: Array, scale: Array
    ) -> Array:
        """Whether each variable's step is small beside its scale, the misfit, or rounding."""
        lengths, misfit, rounding = _Sizes.at(xp, point)
        unfelt = xp.abs(step) * lengths <= xp.maximum(
            tolerance * thresholds.SHARP(xp) * misfit, rounding
        )
        return xp.all((xp.abs(step) <= tolerance * scale) | unfelt, axis=-1)

    def first_trend(self, rows: Rows, point: Point) -> runaway.Trend:
        return runaway.first_trend(rows, point)

    def follow(self, rows: Rows, trend: Any, point: Point, nit: Array, moved: Array) -> Any:
        return runaway.follow(rows, trend, point, nit, moved)

    def has_run_away(self, rows: Rows, point: Point) -> Array:
        return rows.xp.flags(rows.k, False)  # a parameter may be any multiple of its start

    def examine(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        last: LastExamination,
        budget: Budget,
    ) -> tuple[Evidence, Judgement, Budget]:
        assert isinstance(objective, ResidualObjective)
        xp, point = rows.xp, question.point
        errors = objective.column_errors(rows, point, question.context)
        held = dependent = ~(xp.abs(xp.diagonal(point.factor[..., :-1])) > errors)
        if rows.region.box is not None:
            blocked = rows.region.blocked(point.x, -point.gradient)
            held, dependent = held | blocked, dependent & ~blocked

        def step_without(held: Array) -> Array:
            return gauss_newton.damped_step(
                xp, point.factor, 1e-3 * errors, held, xp.zeros(held.shape)
            )

        evidence = _linear_evidence(rows, question, step_without(held), held)
        judgement = self._judge(rows, point, evidence, last)
        large = evidence.gain > thresholds.LARGE_GAIN * point.value
        going = large & ~judgement.converged & ~question.at_start
        evidence, budget = toward_zero(objective, rows, question, evidence, going, budget)

        early = question.wanted & question.at_start & large & ~judgement.converged

        def with_linear_variables_first() -> tuple[Evidence, Budget]:
            linear, left = _linear_variables(
                objective, rows, question, evidence.step, early, budget
            )
            step = step_without(held | ~linear)
            gain = gauss_newton.predicted_gain(xp, point, step)
            return evidence._replace(step=step, gain=gain, hint=early), left

        evidence, budget = xp.if_any(early, with_linear_variables_first, (evidence, budget))

        # Along a direction that J does not see, the curvature of what is left unfitted decides.
        solved = judgement.converged | (judgement.stuck & judgement.at_precision)
        blind = xp.any(dependent, axis=-1) & (0.999 * point.value - evidence.gain > evidence.noise)
        unsure = (blind & (solved | ~large)) | (judgement.stuck & ~solved)
        probed = question.wanted & (unsure | (solved & self.suspects_jacobian))

        def with_probes() -> tuple[Evidence, Judgement, Budget]:
            asked = question._replace(wanted=probed)
            found, second, left = Certifier.examine(self, objective, rows, asked, last, budget)
            found = found._replace(hint=evidence.hint & False, inverse_factor=None)
            return *xp.choose(
                unsure | found.contradicted, (found, second), (evidence, judgement)
            ), left

        evidence, judgement, budget = xp.if_any(probed, with_probes, (evidence, judgement, budget))
        # A column that is lost in its error has no direction. One that points right along the
        # residuals is not lost, and they are not at their minimum.
        along = xp.largest(xp.where(dependent, point.factor[..., -1], 0.0))
        share = xp.ratio(along * along, 2 * point.value)
        spare = (objective.function.count() or 0) - rows.batch.n
        aligned = blind & (share > max(0.5, thresholds.BEYOND_CHANCE / max(spare, 1)))
        judgement = judgement._replace(
            converged=judgement.converged & ~aligned,
            at_precision=judgement.at_precision & ~aligned,
            stuck=judgement.stuck | (judgement.converged & aligned),
        )
        ended = question.wanted & (judgement.converged | judgement.stuck)
        faded = runaway.has_faded(rows, point, dependent, last.first_value, question.trend)
        return evidence, judgement._replace(run_away=ended & faded), budget

    def _judge(
        self, rows: Rows, point: Point, evidence: Evidence, last: LastExamination
    ) -> Judgement:
        xp, x, step = rows.xp, point.x, evidence.step
        excess = evidence.gain - thresholds.SIGNIFICANT * evidence.noise
        small = excess <= thresholds.LARGE_GAIN * point.value
        converged = no = xp.flags(rows.k, False)
        if self.xtol is not None:
            # While there is much to gain, a large offset in a variable is no excuse.
            scale = xp.abs(x) * xp.where(small[:, None], 1.0, rows.scales.offset_factors(x))
            converged = self._is_within(
                xp, point, step, SLACK * self._tolerance(xp, point, excess), scale
            )
        lengths, misfit, rounding = _Sizes.at(xp, point)
        scale = xp.maximum(xp.abs(x), (misfit + rounding / thresholds.SHARP(xp)) / lengths)
        distance = xp.largest(xp.ratio(step, scale))
        near = (distance <= self.probes.close(xp)) | ((excess <= 0) & (distance <= self._near(xp)))
        return Judgement(
            converged=evidence.resolved & converged,
            stuck=self._is_stuck(point, evidence, last, no),
            at_precision=evidence.resolved & small & near,
            run_away=no,
        )


def _linear_evidence(rows: Rows, question: Question, step: Array, held: Array) -> Evidence:
    xp, point, noise = rows.xp, question.point, question.noise
    lengths, misfit, rounding = _Sizes.at(xp, point)
    misfit, rounding = misfit[:, 0], rounding[:, 0]
    effects = lengths * rows.scales.for_steps(point.x)
    residual_noise = xp.minimum(xp.ratio(noise, misfit), xp.sqrt(noise))
    noisy = residual_noise > thresholds.NOISY(xp) * (xp.largest(effects) + misfit)
    sharp = xp.all(held | (residual_noise[:, None] <= thresholds.SHARP(xp) * effects), axis=-1)
    # Squares that underflow look like a perfect fit, and like columns of zeros.
    underflows = (rounding < xp.tiny**0.5) & (xp.largest(point.factor[..., -1]) > 0)
    matters = lengths * xp.abs(point.x) > rounding[:, None]
    faint = matters & (lengths < thresholds.FAINT_COLUMN * xp.tiny**0.5)
    underflows = underflows | xp.any(faint & ~held, axis=-1)
    no = xp.flags(rows.k, False)
    return Evidence(
        step=step,
        gain=gauss_newton.predicted_gain(xp, point, step),
        escape=xp.zeros(step.shape),
        escape_gain=xp.zeros((rows.k,)),
        concave=no,
        contradicted=no,
        noise=noise,
        resolved=(~noisy | sharp) & ~underflows,
        terms=xp.zeros((rows.k,)),
        smallest=rows.scales.smallest,
        hint=no,
    )


def _linear_variables(
    objective: Objective, rows: Rows, question: Question, step: Array, wanted: Array, budget: Budget
) -> tuple[Array, Budget]:
    """The variables in which the residuals stay linear over their part of the step.

    From a start far in size from the data, the step is right for those that only scale the model,
    and would throw those that shape it far away.
    """
    xp, point, n = rows.xp, question.point, step.shape[1]
    lengths = gauss_newton.column_lengths(xp, point.factor)

    def test(j: Any, found: tuple[Array, Budget]) -> tuple[Array, Budget]:
        own, (budget, tested) = xp.arange(0, n) == j, found[1].spend(xp, wanted, 1)
        x = rows.region.inside(point.x + xp.where(own & tested[:, None], step, 0.0))
        value = rows.where(tested, objective.values, (x, question.context), point.value)
        change = xp.largest(lengths * (x - point.x))
        bend = 0.5 * change * change
        miss = xp.abs(value - point.value - xp.dot(point.gradient, x - point.x) - bend)
        linear = miss <= thresholds.LINEAR * bend
        return found[0] | (own & linear[:, None]), budget

    return xp.repeat_step(n, test, (xp.full(step.shape, False, xp.bool), budget))
