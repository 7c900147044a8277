"""A fit's verdict, put together from the rules."""

from dataclasses import dataclass
from typing import Any, ClassVar

from ..._arrays import Array, Backend
from ..._batch.budget import Budget
from ..._batch.rows import Rows
from ..._objectives.fitting.covariance import column_errors
from ..._objectives.objective import Objective, Point
from .. import thresholds
from ..certifier import SLACK, Certifier, Judgement, LastExamination, toward_zero
from ..evidence import Evidence, Question
from . import dependence, plateaus, rules, runaway
from .linear_first import linear_variables


@dataclass(frozen=True, kw_only=True, eq=False)
class FitCertifier(Certifier):
    """Judges by the Gauss-Newton step, and probes only where that is not enough."""

    tightens: bool  # `xtol` is the default, and so may be made finer
    suspects_jacobian: bool  # it is the user's, and only probes can tell that it is wrong

    weighs_ftol: ClassVar[bool] = True

    def needs_early_review(self, rows: Rows, point: Point) -> Array:
        return rules.starts_far_off(rows, point)

    def is_short(self, rows: Rows, point: Point, step: Array, gain: Array, moved: Array) -> Array:
        # The floor from the start lets a review see a vanishing variable, but ends no search.
        xp = rows.xp
        scale = xp.where(moved[:, None], rows.scales.for_accuracy(point.x), xp.abs(point.x))
        return _is_within(xp, point, step, self._tolerance(xp, point, gain), scale)

    def _tolerance(self, xp: Backend, point: Point, gain: Array) -> Array:
        settled = xp.real_numbers(~rules.has_much_to_gain(point, gain))
        finer = thresholds.FINER_XTOL if self.tightens else 1.0
        return self.xtol * xp.maximum(settled, finer)[:, None]

    def first_trend(self, rows: Rows, point: Point) -> runaway.Trend:
        return runaway.first_trend(rows, point)

    def follow(self, rows: Rows, trend: Any, point: Point, nit: Array, moved: Array) -> Any:
        trend = runaway.follow(rows, trend, point, nit, moved)
        is_default = self.tightens and self.xtol is not None
        return runaway.settle(rows, trend, point, nit, moved) if is_default else trend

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
        xp, point = rows.xp, question.point
        model = _LinearModel(rows, question)
        evidence = model.evidence()
        judgement = self._judge(rows, point, evidence, last)
        enough = question.trend.settled & runaway.needs_no_more_digits(xp, point)
        judgement = judgement._replace(converged=judgement.converged | (enough & evidence.resolved))
        if question.tolerated is not None:
            enough = evidence.resolved & (xp.abs(evidence.gain) < question.tolerated)
            judgement = judgement._replace(converged=judgement.converged | enough)

        unsettled = rules.has_much_to_gain(point, evidence.gain)
        going = unsettled & ~judgement.converged
        evidence, budget = toward_zero(
            objective, rows, question, evidence, going & ~question.at_start, budget
        )
        early = going & question.at_start & question.wanted
        evidence, budget = model.with_linear_variables_first(objective, evidence, early, budget)

        resting = question.wanted & (judgement.converged | judgement.stuck | ~unsettled)
        flat, budget = plateaus.flatness(objective, rows, question, model.errors, resting, budget)
        unseen = rules.has_unseen_curvature(xp, point, evidence, model.dependent & ~flat.inert)
        solved = judgement.converged | (judgement.stuck & judgement.at_precision)
        unsure = (unseen & (solved | ~unsettled)) | (judgement.stuck & ~solved)
        probed = question.wanted & (unsure | (solved & self.suspects_jacobian))

        def with_probes() -> tuple[Evidence, Judgement, Budget]:
            asked = question._replace(wanted=probed)
            by_probes, second, left = Certifier.examine(self, objective, rows, asked, last, budget)
            by_probes = by_probes._replace(
                hint=evidence.hint & False, inverse_factor=None, by_values=None, firm_move=None
            )
            harmless = solved & rules.find_nothing_that_matters(xp, point, by_probes)
            second = second._replace(at_precision=second.at_precision | harmless, sure=None)
            believed = unsure | by_probes.contradicted
            return *xp.choose(believed, (by_probes, second), (evidence, judgement)), left

        evidence, judgement, budget = xp.if_any(probed, with_probes, (evidence, judgement, budget))

        judgement = _denied(
            judgement, unseen & rules.points_along_residuals(xp, point, model.dependent)
        )
        ended = question.wanted & (judgement.converged | judgement.stuck)
        faded = runaway.has_faded(rows, point, model.dependent, last.first_value, question.trend)
        judgement = _denied(judgement, flat.here_only | rules.underflows(xp, point, model.held))
        solved = ended & ~faded & (judgement.converged | judgement.at_precision)
        mistaken, budget = model.is_not_redundant(objective, solved, budget)
        judgement = _denied(judgement, mistaken)
        return evidence, judgement._replace(run_away=ended & faded), budget

    def _judge(
        self, rows: Rows, point: Point, evidence: Evidence, last: LastExamination
    ) -> Judgement:
        """Return the verdict that the Gauss-Newton step alone supports."""
        xp, x, step = rows.xp, point.x, evidence.step
        excess = evidence.gain - thresholds.SIGNIFICANT * evidence.noise
        settled = ~rules.has_much_to_gain(point, excess)
        converged = no = xp.flags(rows.k, False)
        if self.xtol is not None:
            # While there is much to gain, a large offset in a variable is no excuse.
            scale = xp.abs(x) * xp.where(settled[:, None], 1.0, rows.scales.offset_factors(x))
            converged = _is_within(
                xp, point, step, SLACK * self._tolerance(xp, point, excess), scale
            )
        stuck = self._is_stuck(point, evidence, last, no)
        off = rules.is_off_the_minimum(xp, point, step)
        if self.tightens:  # rounding is no excuse until steps have been seen to gain nothing
            converged = converged & (stuck | ~off)
        lengths, misfit, rounding = rules.Sizes.at(xp, point)
        scale = xp.maximum(xp.abs(x), (misfit + rounding / thresholds.SHARP(xp)) / lengths)
        distance = xp.largest(xp.ratio(step, scale))
        near = (distance <= self.probes.close(xp)) | ((excess <= 0) & (distance <= self._near(xp)))
        return Judgement(
            converged=evidence.resolved & converged,
            stuck=stuck | (rules.is_lost_in_noise(xp, point, evidence) & ~off),
            at_precision=evidence.resolved & ((settled & near) | ~off),
            run_away=no,
        )


def _is_within(xp: Backend, point: Point, step: Array, tolerance: Array, scale: Array) -> Array:
    short = xp.abs(step) <= tolerance * scale
    return xp.all(short | rules.is_unfelt(xp, point, step, tolerance), axis=-1)


def _denied(judgement: Judgement, mask: Array) -> Judgement:
    """Return the judgement with no success where the mask holds."""
    return judgement._replace(
        converged=judgement.converged & ~mask,
        at_precision=judgement.at_precision & ~mask,
        stuck=judgement.stuck | (judgement.converged & mask),
    )


class _LinearModel:
    """The Gauss-Newton model, in the variables that are free and that the Jacobian can see."""

    def __init__(self, rows: Rows, question: Question) -> None:
        self._rows, self._question, point = rows, question, question.point
        self.errors = column_errors(rows, point, question.context)
        self.held = self.dependent = rules.is_dependent(rows.xp, point, self.errors)
        if rows.region.box is not None:
            blocked = rows.region.blocked(point.x, -point.gradient)
            self.held, self.dependent = self.held | blocked, self.dependent & ~blocked

    def _step(self, held: Array) -> tuple[Array, Array]:
        """Return the Gauss-Newton step with the `held` variables fixed, and its gain."""
        xp, point = self._rows.xp, self._question.point
        step = point.factor.step(xp, 1e-3 * self.errors, held, xp.zeros(held.shape))
        return step, point.factor.gain(xp, point.gradient, step)

    def evidence(self) -> Evidence:
        """Return the model's step and gain as evidence, with no call of the function."""
        rows, xp, point, noise = (
            self._rows,
            self._rows.xp,
            self._question.point,
            self._question.noise,
        )
        (step, gain), no, zero = (
            self._step(self.held),
            xp.flags(rows.k, False),
            xp.zeros((rows.k,)),
        )
        unresolved = rules.is_blurred(rows, point, noise, self.held)
        return Evidence(
            step=step,
            gain=gain,
            escape=xp.zeros(step.shape),
            escape_gain=zero,
            concave=no,
            contradicted=no,
            noise=noise,
            resolved=~unresolved,
            terms=zero,
            smallest=rows.scales.smallest,
            hint=no,
        )

    def is_not_redundant(
        self, objective: Objective, wanted: Array, budget: Budget
    ) -> tuple[Array, Budget]:
        """Mark where columns seem dependent, though the model uses no variable twice."""
        rows, xp, point = self._rows, self._rows.xp, self._question.point
        lost = rules.is_dependent(xp, point, self.errors) & (point.factor.lengths(xp) > self.errors)
        if rows.region.box is not None:  # a member of a set has columns for its held variables too
            lost = lost & (rows.region.box[0] < rows.region.box[1])
        wanted = wanted & xp.any(lost, axis=-1) & rules.is_inexact(xp, point)

        def looked() -> tuple[Array, Budget]:
            inputs = objective, rows, self._question
            here_only, left = plateaus.is_dependent_here_only(*inputs, lost, wanted, budget)
            falls, left = dependence.falls_along_lost_columns(
                *inputs, self.held, lost & self.dependent, wanted & ~here_only, left
            )
            return here_only | falls, left

        return xp.if_any(wanted, looked, (xp.flags(rows.k, False), budget))

    def with_linear_variables_first(
        self, objective: Objective, evidence: Evidence, wanted: Array, budget: Budget
    ) -> tuple[Evidence, Budget]:
        """Restrict the step of the wanted rows to their linear variables, as a hint."""

        def hinted() -> tuple[Evidence, Budget]:
            inputs = (self._rows, self._question, evidence.step, wanted, budget)
            linear, left = linear_variables(objective, *inputs)
            step, gain = self._step(self.held | ~linear)
            return evidence._replace(step=step, gain=gain, hint=wanted), left

        return self._rows.xp.if_any(wanted, hinted, (evidence, budget))
