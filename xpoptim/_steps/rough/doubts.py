"""Which answers may be wrong, or wrongly failed, because their function is not smooth.

These tests call no function, so an ordinary solve pays nothing for them.
"""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Backend, EpsPower, one_pass
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._problem.terms.scalar import Scalar
from ..._solve.answers import Answers
from ..._solve.solver import Solver

_UNMOVED = 1e-3  # of its scale: a variable with no slope may drift so far by rounding
# A difference across a jump gives an error below this share of its parameter, and below the second
# share of the largest relative error of the others.
_TOO_SURE, _SURER = EpsPower(1 / 3), 1e-4


def _has_given_slopes(solver: Solver) -> bool:
    return solver.term.jac is True or callable(solver.term.jac)


def _may_have_one_side(solver: Solver) -> bool:
    """Tell whether a slope may be that of one side of a corner. Differences see both."""
    return solver.has_corners or _has_given_slopes(solver)


def may_have_stairs(solver: Solver) -> bool:
    """Tell whether neither the caller's derivatives nor a trace vouch for the function's slopes."""
    return not _has_given_slopes(solver) and (solver.may_jump or not solver.compiled)


def _rough_failures(solver: Solver) -> tuple[Status, ...]:
    """List the failures that roughness may explain. A limit of the caller's is respected."""
    failures = [Status.STALLED, *[Status.MAXITER] * (solver.options.maxiter is None)]
    crosses_walls = not _has_given_slopes(solver)  # as differences do
    return *failures, *[Status.NONFINITE] * crosses_walls


def suspects(solver: Solver, answers: Answers) -> Array:
    """Mark a scalar's rough failures, and successes that have seen only one side of a corner."""
    one_sided = (Status.ROUNDING,) * _may_have_one_side(solver)
    return ended_finite(solver.xp, answers.only("cost"), _rough_failures(solver) + one_sided)


@one_pass
def ended_finite(xp: Backend, answers: Answers, statuses: tuple[Status, ...]) -> Array:
    """Mark the problems that have one of these statuses, and a finite cost."""
    return answers.has(*statuses) & xp.isfinite(answers.cost)


def without_slope(solver: Solver, answers: Answers) -> Array | None:
    """Mark the variables of successes that may lie on a stair, if there are any.

    Many a smooth function has a slope of exactly zero at its minimum, but one that led there.
    """
    xp = solver.xp
    if not may_have_stairs(solver) or xp.none_marked(is_flat := answers.grad == 0):
        return None
    rows = Rows(solver.batch, xp.arange(0, solver.batch.size))
    low, high = rows.region.step_limits(answers.x)
    is_flat = is_flat & answers.success[:, None] & (low < high)
    if not solver.may_jump:
        has_moved = rows.scales.travel(answers.x) > _UNMOVED
        is_flat = is_flat & ~(has_moved & answers.has(Status.CONVERGED)[:, None])
    return None if xp.none_marked(is_flat) else is_flat


class FitDoubts(NamedTuple):
    """Marks on fits, and on their parameters."""

    any: Array
    is_stuck: Array  # it has failed in a way that roughness may explain
    is_vague: Array  # a parameter has no error, though there are points to spare
    is_too_sure: Array  # a parameter's error may come from a difference across a jump


def fit_doubts(solver: Solver, answers: Answers) -> FitDoubts:
    """Return the signs that a fit's cost may change by steps."""
    brief = answers.only("cost", "x", "stderr", "dof")
    return _fit_doubts(solver.xp, brief, _rough_failures(solver), solver.term.knows_noise)


@one_pass
def _fit_doubts(
    xp: Backend, answers: Answers, failures: tuple[Status, ...], knows_noise: bool
) -> FitDoubts:
    is_stuck, shares = ended_finite(xp, answers, failures), answers.stderr / xp.abs(answers.x)
    largest = xp.max(xp.where(xp.isfinite(shares), shares, 0.0), axis=-1, keepdims=True)
    is_too_sure = (shares > 0) & (shares < _TOO_SURE(xp)) & (shares < _SURER * largest)
    # With no point to spare, every error is infinite, and says nothing of steps.
    is_vague = xp.isinf(answers.stderr) & ((answers.dof > 0) | knows_noise)[:, None]
    is_any = xp.any(is_vague | is_too_sure, axis=-1) | is_stuck
    return FitDoubts(is_any, is_stuck, is_vague, is_too_sure)


class Screen:
    """Tells from a kernel's fields, at little cost, whether any of the tests above may mark one."""

    def __init__(self, solver: Solver) -> None:
        self._is_scalar, self._has_stairs = isinstance(solver.term, Scalar), may_have_stairs(solver)
        is_one_sided = self._is_scalar and _may_have_one_side(solver)
        self._last_clean = (Status.CONVERGED if is_one_sided else Status.ROUNDING).value
        self._too_sure = _TOO_SURE(solver.xp)

    def doubts(self, fields: Mapping[str, Array], start: Array) -> bool:
        status, x = fields["status"], fields["x"]
        if not self._is_scalar:
            if not self._has_stairs or "stderr" not in fields:
                return False
            errors = fields["stderr"]
            return bool(
                ((errors == np.inf) | ((errors < self._too_sure * abs(x)) & (errors > 0))).any()
            )
        if (
            status.max() > self._last_clean
            and np.isfinite(fields["fun"][status > self._last_clean]).any()
        ):
            return True
        if not self._has_stairs or fields["jac"].all():
            return False
        if start is None or status.any():
            return True
        start = np.reshape(start, (-1, x.shape[1]))
        scale = np.maximum(np.maximum(abs(x), abs(start)), start == 0)
        return bool(((fields["jac"] == 0) & (abs(x - start) <= _UNMOVED * scale)).any())
