"""Hessians and profiles of a cost that is minimised within constraints."""

import math
from typing import Any

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..._solve.active import ActiveConstraints, Moves
from ..._solve.answers import Answers
from ..._solve.solver import Solver, Trials
from .hessians import Differenced, Measured
from .profiles import Solve


class AlongConstraints:
    """The Lagrangian's Hessian, along the moves that keep some rows' active constraints.

    That is the Hessian of the cost with the variables that follow written in terms of the others.
    """

    def __init__(self, hessians: Differenced, rows: Rows, x: Array, multipliers: Array) -> None:
        xp, active, (low, high) = rows.xp, hessians.constraints, rows.region.step_limits(x)
        scale = xp.where(low == high, 0.0, rows.scales.for_steps(x))
        self.moves: Moves = active.moves(rows.index, x, multipliers, scale)
        self._bending = active.bending(rows.index, x, multipliers)
        self._hessians, self._index = hessians, rows.index  # which rises

    def __call__(self, rows: Rows, x: Array, directions: Array, *, whole: bool = True) -> Measured:
        xp, places = rows.xp, rows.xp.searchsorted(self._index, rows.index)
        matrix, bending = xp.take_rows((self.moves.matrix, self._bending), places)
        directions = directions @ matrix.mT
        measured = self._hessians(rows, x, directions, whole=whole)
        return measured._replace(matrix=measured.matrix - directions @ bending @ directions.mT)


def for_profiles(solver: Solver, solve: Solve) -> Solve:
    """Return `solve` with the Lagrangian's slopes, and no finite cost beyond the constraints."""
    xp, active = solver.xp, ActiveConstraints(solver)

    def within(trials: Trials, **how: Any) -> Answers:
        answers = solve(trials, **how)
        forces = xp.vecmat(answers.multipliers, active.at(trials.index, answers.x).jacobian)
        is_outside = answers.has(Status.INFEASIBLE) | (~answers.success & (answers.violation > 0))
        cost = xp.where(is_outside, math.inf, answers.cost)
        answers = answers.with_status(xp, is_outside, Status.INFEASIBLE)
        return answers._replace(cost=cost, grad=answers.grad - forces)

    return within
