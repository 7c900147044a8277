"""The evidence for a fit, whose Jacobian already gives a model of the curvature."""

from dataclasses import dataclass

from .._arrays import Array
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._objectives.fitting import gauss_newton
from .._objectives.fitting.residuals import ResidualObjective
from .._objectives.objective import Objective
from . import thresholds
from .certifier import Certifier, Judgement, LastExamination
from .evidence import Evidence, Question


@dataclass(frozen=True, kw_only=True, eq=False)
class FitCertifier(Certifier):
    """Judges by probes, because only those can tell that a Jacobian from the user is wrong."""

    tightens: bool  # `xtol` is the default, and so may be made finer

    def tolerance(self, rows: Rows, value: Array, gain: Array) -> Array:
        if not self.tightens:
            return self.xtol
        xp = rows.xp
        small = xp.real_numbers(gain <= thresholds.LARGE_GAIN * value)
        return self.xtol * xp.maximum(small, thresholds.FINER_XTOL(xp))


@dataclass(frozen=True, kw_only=True, eq=False)
class GaussNewtonCertifier(FitCertifier):
    """Judges by the Gauss-Newton step, and probes only where that is not enough."""

    def examine(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        last: LastExamination,
        budget: Budget,
    ) -> tuple[Evidence, Judgement, Budget]:
        assert isinstance(objective, ResidualObjective)
        evidence, blind = _gauss_newton_evidence(objective, rows, question)
        judgement = self._judge(rows, question.point, evidence, last)
        stalled = judgement.stuck & ~judgement.at_precision & ~judgement.converged
        question = question._replace(wanted=question.wanted & (blind | stalled))

        def probed() -> tuple[Evidence, Judgement, Budget]:
            found, *rest = Certifier.examine(self, objective, rows, question, last, budget)
            return found._replace(inverse_factor=None), *rest  # type: ignore[return-value]

        return rows.xp.if_any(question.wanted, probed, (evidence, judgement, budget))

    def _scale(self, rows: Rows, x: Array) -> Array:
        return rows.scales.for_accuracy(x)


def _gauss_newton_evidence(
    objective: ResidualObjective, rows: Rows, question: Question
) -> tuple[Evidence, Array]:
    """The evidence of the linear model, and the rows in which it has a blind spot."""
    xp, point, noise = rows.xp, question.point, question.noise
    x, factor = point.x, point.factor
    errors = objective.column_errors(rows, point, question.context)
    held = dependent = ~(xp.abs(xp.diagonal(factor[..., :-1])) > errors)
    if rows.region.box is not None:
        blocked = rows.region.blocked(x, -point.gradient)
        held, dependent = held | blocked, dependent & ~blocked
    still, no = xp.zeros(x.shape), xp.flags(rows.k, False)
    step = gauss_newton.damped_step(xp, factor, 1e-3 * errors, held, still)
    gain = gauss_newton.predicted_gain(xp, point, step)
    effects = gauss_newton.column_lengths(xp, factor) * rows.scales.for_steps(x)
    misfit = xp.sqrt(2 * point.value)
    residual_noise = xp.minimum(xp.ratio(noise, misfit), xp.sqrt(noise))
    noisy = residual_noise > thresholds.NOISY(xp) * (xp.largest(effects) + misfit)
    sharp = xp.all(held | (residual_noise[:, None] <= thresholds.SHARP(xp) * effects), axis=-1)
    evidence = Evidence(
        step=step,
        gain=gain,
        escape=still,
        escape_gain=xp.zeros((rows.k,)),
        concave=no,
        contradicted=no,
        noise=noise,
        resolved=~noisy | sharp,
    )
    # Along a direction that J does not see, the curvature of what is left unfitted decides.
    return evidence, xp.any(dependent, axis=-1) & (0.999 * point.value - gain > noise)
