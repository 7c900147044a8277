"""The evidence for a constrained minimum: the Karush-Kuhn-Tucker conditions, and the curvature.

The multipliers are fitted afresh to the constraints that are active, with their signs. What they
leave of the gradient is then judged as an unconstrained one would be, by probes of the Lagrangian
along those constraints. Nothing rests on the method's own model.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend, quadratic
from .._batch.budget import Budget
from .._batch.rows import Rows
from .._calls.derivatives import forward_step
from .._objectives.constrained.linearised import Forces, Lagrangian
from .._objectives.objective import Objective, Point
from . import thresholds
from .certifier import SLACK, Certifier, Judgement, LastExamination, ValueCertifier, weakest_hold
from .evidence import Evidence, Question
from .quadratic import Face, Landing, newton_step


class _Face(NamedTuple):
    """The active constraints and bounds."""

    multipliers: Array
    axes: Array  # (k, n, n): rows that span the moves along them, and rows of zeros
    restoring: Array  # the shortest step that would put x exactly on them
    free: Array  # the variables that no bound holds


@dataclass(frozen=True, kw_only=True, eq=False)
class ConstrainedCertifier(Certifier):
    differenced_jacobian: bool  # some constraint's derivative is from differences

    def is_short(self, rows: Rows, point: Point, step: Array, gain: Array, moved: Array) -> Array:
        xp, at = rows.xp, point.constraints
        # However short it is, a step that would remove a violation is worth taking.
        mends = moved & ~at.is_met(xp) & at.is_met(xp, xp.matvec(at.jacobian, step))
        # A variable that starts and stays at a rounded zero has no scale to be short beside.
        spent = gain <= thresholds.SPENT(xp) * xp.dot(xp.abs(point.gradient), xp.abs(point.x))
        return (super().is_short(rows, point, step, gain, moved) | (moved & spent)) & ~mends

    def has_run_away(self, rows: Rows, point: Point) -> Array:
        """Mark runaways only near the constraints: far outside, a low value says nothing."""
        xp, at = rows.xp, point.constraints
        near = at.violation(xp) <= thresholds.BLURRED(xp) * xp.matvec(xp.abs(at.jacobian), at.scale)
        return super().has_run_away(rows, point) & xp.all(near, axis=-1)

    def examine(
        self,
        objective: Objective,
        rows: Rows,
        question: Question,
        last: LastExamination,
        budget: Budget,
    ) -> tuple[Evidence, Judgement, Budget]:
        xp, point, at = rows.xp, question.point, question.point.constraints
        tolerance = SLACK * (HALF_PRECISION(xp) + (0.0 if self.xtol is None else self.xtol))
        scale = rows.scales.for_accuracy(point.x)
        face = _face(rows, point, tolerance * scale)
        met = at.is_met(xp)

        strengths = xp.abs(face.multipliers)
        noise = xp.dot(strengths, at.rounding)
        terms = xp.abs(point.gradient) + xp.vecmat(strengths, xp.abs(at.jacobian))
        error = thresholds.RESIDUAL_ROUNDING(xp) * terms
        if self.differenced_jacobian:
            error = error + noise[:, None] / (thresholds.JACOBIAN_STEP(xp) * at.scale)
        rest = point.gradient - xp.vecmat(face.multipliers, at.jacobian)
        asked = question._replace(
            point=Point(point.x, point.value, xp.where(xp.abs(rest) > error, rest, 0.0)),
            context=Forces(question.context, face.multipliers, at.values),
            noise=xp.maximum(question.noise, noise),
            wanted=question.wanted & met,
            axes=face.axes,
            gradient_error=error,
        )
        # The objective may have had to rise, so its earlier values are no measure of progress.
        earlier = last._replace(
            first_value=xp.full((rows.k,), math.inf),
            value=xp.where(last.gain < math.inf, last.value, math.inf),
        )
        evidence, judgement, budget = super().examine(
            Lagrangian(objective), rows, asked, earlier, budget
        )

        distance = xp.largest(face.restoring / scale)
        # Multipliers that cancel all but a few digits mean that none exist, as at a cusp.
        variation = xp.dot(xp.abs(point.gradient), at.scale)
        regular = noise <= thresholds.SHARP(xp) * (xp.abs(point.value) + variation)
        settled = met & regular & (distance <= SLACK * tolerance)
        violation = xp.largest(xp.ratio(at.violation(xp), at.allowed))
        evidence = evidence._replace(
            gain=xp.where(met, evidence.gain, math.inf),
            smallest=xp.choose(met, evidence.smallest, rows.scales.smallest),
            inverse_factor=None,
            has_step=met & ~(judgement.converged & ~settled),
            violation=xp.where(met, last.violation, xp.minimum(violation, last.violation)),
        )
        judgement = Judgement(
            converged=settled & judgement.converged,
            stuck=met & judgement.stuck,
            at_precision=judgement.at_precision & regular & (distance <= self._near(xp)),
            run_away=judgement.run_away,
            sure=None if judgement.sure is None else judgement.sure & settled,
            infeasible=~met & ~(violation < thresholds.SHRINKING_VIOLATION * last.violation),
        )
        return evidence, judgement, budget


@dataclass(frozen=True, kw_only=True, eq=False)
class ConstrainedValueCertifier(ConstrainedCertifier, ValueCertifier):
    """Judges a constrained objective whose gradient is from differences."""

    def is_near(self, rows: Rows, point: Point, step: Array, gain: Array, fall: Array) -> Array:
        return super().is_near(rows, point, step, gain, fall) & point.constraints.is_met(rows.xp)

    def landing(
        self, objective: Objective, rows: Rows, question: Question, fall: Array, budget: Budget
    ) -> tuple[Landing, Budget]:
        """Return Newton's step along the active constraints, and onto them."""
        xp, point, at = rows.xp, question.point, question.point.constraints
        scale, reach = rows.scales.for_accuracy(point.x), thresholds.CLOSE(xp)
        active = _face(rows, point, reach * scale)
        strengths = xp.abs(active.multipliers)
        rest = point.gradient - xp.vecmat(active.multipliers, at.jacobian)
        forward = forward_step(rows, point.x, question.context)
        holds = strengths * xp.matvec(xp.abs(at.jacobian), forward)
        holds = xp.where((strengths > 0) & (at.lower < at.upper), holds, math.inf)
        face = Face(
            point=Point(point.x, point.value, rest),
            context=Forces(question.context, active.multipliers, at.values),
            free=active.free,
            axes=active.axes,
            forward=forward,
            noise=xp.eps * xp.abs(point.value) + xp.dot(strengths, at.rounding),
            weakest=xp.minimum(
                xp.min(holds, axis=-1), weakest_hold(rows, point.x, rest * forward, ~active.free)
            ),
            fall=fall,
        )
        wanted = question.wanted & at.is_met(xp) & (xp.largest(active.restoring / scale) <= reach)
        landing, budget = newton_step(Lagrangian(objective), rows, face, wanted, budget)
        # A variable that a bound holds must end exactly on it, whatever the rounding.
        lower, upper = rows.region.step_limits(point.x)
        onto = (1 + 8 * xp.eps) * xp.where(-lower < upper, lower, upper)
        step = xp.where(active.free, landing.step + active.restoring, onto)
        return landing._replace(step=step), budget


def _face(rows: Rows, point: Point, tolerance: Array) -> _Face:
    """Find the active limits, those within `tolerance` of each variable, and their multipliers."""
    xp, at, (k, n) = rows.xp, point.constraints, point.x.shape
    # In any scales the answer is the same, but a variable that is nearly zero must not vanish.
    scale = xp.maximum(rows.scales.for_accuracy(point.x), rows.whole_scale(point.x, point.gradient))
    lower, upper = rows.region.step_limits(point.x)
    normals = xp.concat([at.jacobian * scale[:, None, :], xp.diagonal_matrix(scale)], axis=1)
    lower, upper = xp.concat([at.lower, lower], axis=-1), xp.concat([at.upper, upper], axis=-1)
    # A step's last digit is set by its longest entries, however small the variable that it moves.
    rounding = at.rounding + HALF_PRECISION(xp) * at.allowed
    rounding = xp.concat([rounding, xp.zeros((k, n))], axis=-1)
    near = xp.concat([xp.matvec(xp.abs(at.jacobian), tolerance), tolerance], axis=-1) + rounding
    zeros, gradient = xp.zeros(near.shape), point.gradient * scale
    size = xp.maximum(xp.largest(gradient), xp.tiny)[:, None]
    equal = lower == upper
    on_lower, on_upper = equal | (lower >= -near), equal | (upper <= near)
    solution = quadratic.solve(
        xp,
        quadratic.QuadraticProgram(
            gradient=gradient / size,
            normals=normals,
            lower=xp.where(on_lower, zeros, -math.inf),
            upper=xp.where(on_upper, zeros, math.inf),
            prices=zeros + math.inf,
            slack=zeros,
            guess=xp.where(on_lower, 1.0, -xp.real_numbers(on_upper)),
        ),
    )
    gaps = xp.where(solution.sides > 0, lower, upper)
    gaps = xp.where((solution.sides != 0) & (xp.abs(gaps) > rounding), gaps, 0.0)
    free = solution.sides[:, -n:] == 0
    axes = _spanning_rows(xp, xp.eye(n) - xp.product(normals.mT, solution.duals))
    return _Face(
        multipliers=solution.multipliers[:, :-n] * size,
        axes=xp.where(free[:, None, :], axes * scale[:, None, :], 0.0),
        restoring=xp.vecmat(gaps, solution.duals) * scale,
        free=free,
    )


def _spanning_rows(xp: Backend, projector: Array) -> Array:
    """Return rows that span the projector's range, by pivoted Cholesky; the rest are zero."""
    n = projector.shape[-1]

    def is_left(progress: tuple[Array, Array]) -> Array:
        return xp.sum(xp.diagonal(progress[0]), axis=-1) > 0.5  # the trace is the rank

    def take_row(_: Any, progress: tuple[Array, Array]) -> tuple[Array, Array]:
        rest, axes = progress
        chosen = quadratic.first_largest(xp, xp.diagonal(rest)) & is_left(progress)[:, None]
        chosen = xp.real_numbers(chosen)
        row = xp.vecmat(chosen, rest)
        row = xp.ratio(row, xp.sqrt(xp.dot(chosen, row))[:, None])
        return rest - xp.outer(row, row), axes + xp.outer(chosen, row)

    return xp.repeat_step(n, take_row, (projector, xp.zeros(projector.shape)), is_left)[1]
