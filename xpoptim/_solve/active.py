"""The constraints that are active at an answer, and the moves that they leave free.

Each active constraint makes one variable follow the others, as a tie does. Errors are measured in
the variables that are left, and then carried to those that follow.
"""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple, TypeVar

from .._arrays import HALF_PRECISION, Array, Backend, EpsPower
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .._calls.independence import NotVectorizedError
from .._compile.errors import UntraceableError
from .._engine.status import Status
from .._objectives.fitting.square_roots import adds_digits, repacked, root_of
from .._problem.terms.costs import posed_constraints
from .answers import Answers
from .solver import Solver, Trials

T = TypeVar("T")

# A constraint with a multiplier is active if it is within this share of its terms of a limit. That
# is far above what a solve leaves, and far below the slack of one that a barrier merely feels.
_AT_LIMIT = EpsPower(1 / 3)
_BEND_STEP = EpsPower(0.25)  # for differences of slopes that may be differences themselves
_CALL_ROWS = 2**14  # in one call of a constraint, whose arrays are short


class Slopes(NamedTuple):
    """The constraints at some points."""

    jacobian: Array  # (k, c, n)
    slack: Array  # to the nearer limit, and negative beyond it
    is_equality: Array
    terms: Array  # the size of what each value is made of


class Moves(NamedTuple):
    """The moves that keep the active constraints are `matrix` z, whatever z is."""

    matrix: Array  # (k, n, n), whose columns are zero for the variables that follow
    follows: Array

    def carried(self, xp: Backend, cov: Array, packed: Array = None) -> tuple[Array, Array]:
        """Return x's covariance and any root, from those of the variables that do not follow."""
        cov = xp.where(self.follows[:, :, None] | self.follows[:, None, :], 0.0, cov)
        return propagated(xp, self.matrix, cov, packed)


class ActiveConstraints:
    """A solver's constraints, for use outside the engine."""

    def __init__(self, solver: Solver) -> None:
        self._batch = replace(solver.batch.quiet(), call_rows=_CALL_ROWS)
        constraints = posed_constraints(solver.posed)
        if solver.compiled and solver.posed.count:
            compiled = [self._compiled(solver, function) for function in constraints.functions()]
            constraints = constraints.with_functions(compiled)
        self._constraints = constraints

    @classmethod
    def of(cls, solver: Solver, trials: Trials) -> "ActiveConstraints":
        """Return those of some trials, in order, with slopes by the pinned variables too."""
        return cls(solver.taken(trials._replace(box=trials.room or trials.box)))

    def _compiled(self, solver: Solver, function: Differentiable) -> Differentiable:
        if (evaluator := solver.evaluator(function)) is not None:
            with contextlib.suppress(UntraceableError):
                evaluator.compare_near_starts(self._batch, solver.posed.index[:3])
                return function.replaced(evaluator, evaluator.length)
        return function

    def _on_rows(self, index: Array, function: Callable[[Rows], T]) -> T:
        try:
            return function(Rows(self._batch, index))
        except NotVectorizedError:
            self._batch = replace(self._batch, row_by_row=True)
            return function(Rows(self._batch, index))

    def at(self, index: Array, x: Array) -> Slopes:
        def linearised(rows: Rows) -> Slopes:
            xp, (values, jacobian) = rows.xp, self._constraints.evaluate(rows, x)
            lower, upper = self._constraints.limits(rows)
            terms = xp.matvec(xp.abs(jacobian), rows.scales.for_steps(x)) + xp.abs(values)
            return Slopes(
                jacobian, xp.minimum(values - lower, upper - values), lower == upper, terms
            )

        return self._on_rows(index, linearised)

    def moves(self, index: Array, x: Array, multipliers: Array, scale: Array) -> Moves:
        """Eliminate a variable for each active constraint: that which it holds most firmly.

        `scale` is the size of a likely move in each variable, and zero for one that is fixed.
        """
        xp, at, (k, n) = self._batch.xp, self.at(index, x), x.shape
        is_active = at.is_equality | ((multipliers != 0) & (at.slack <= _AT_LIMIT(xp) * at.terms))
        matrix, follows = xp.broadcast_to(xp.eye(n), (k, n, n)), x < x
        for i in range(at.slack.shape[1]):
            given = xp.ratio(at.jacobian[:, i, :], 1.0)  # a fixed variable's may be anything
            row = xp.vecmat(given, matrix)
            # What the earlier constraints leave of a slope may be only its rounding.
            left = HALF_PRECISION(xp) * xp.vecmat(xp.abs(given), xp.abs(matrix))
            row = xp.where(is_active[:, i, None] & (xp.abs(row) > left), row, 0.0)
            effect = xp.abs(row) * scale
            is_pivot = (xp.argmax(effect, axis=1)[:, None] == xp.arange(0, n)) & (effect > 0)
            pivot = xp.real_numbers(is_pivot)
            shares = xp.ratio(row, xp.dot(row, pivot)[:, None])
            change = xp.outer(xp.matvec(matrix, pivot), shares)
            is_lost = xp.abs(matrix - change) <= HALF_PRECISION(xp) * xp.abs(change)
            matrix, follows = xp.where(is_lost, 0.0, matrix - change), follows | is_pivot
        return Moves(matrix, follows)

    def bending(self, index: Array, x: Array, multipliers: Array) -> Array:
        """Return the Hessian of the constraints times their multipliers."""
        xp, n = self._batch.xp, x.shape[1]
        if not self._constraints.functions():
            return xp.zeros((x.shape[0], n, n))
        rows, columns = Rows(self._batch, index), []
        for j in range(n):
            step = xp.where(xp.arange(0, n) == j, _BEND_STEP(xp) * rows.scales.for_steps(x), 0.0)
            ends = rows.region.inside(x + step), rows.region.inside(x - step)
            up, down = (xp.vecmat(multipliers, self.at(index, end).jacobian) for end in ends)
            columns.append(xp.ratio(up - down, (ends[0] - ends[1])[:, j : j + 1]))
        matrix = xp.stack(columns, axis=1)
        return (matrix + matrix.mT) / 2


def is_outside(answers: Answers) -> Array:
    """Mark the solves that have failed to meet their constraints."""
    return answers.has(Status.INFEASIBLE) | (~answers.success & (answers.violation > 0))


def with_lagrangian_slopes(solver: Solver, trials: Trials, answers: Answers) -> Answers:
    """Give the slopes of the constrained minima by what the trials pin, and no cost outside."""
    xp, outside = solver.xp, is_outside(answers)
    at = ActiveConstraints.of(solver, trials).at(xp.arange(0, answers.x.shape[0]), answers.x)
    return answers.with_status(xp, outside, Status.INFEASIBLE)._replace(
        cost=xp.where(outside, math.inf, answers.cost),
        grad=answers.grad - xp.vecmat(answers.multipliers, at.jacobian),
    )


def propagated(xp: Backend, slopes: Array, cov: Array, packed: Array = None) -> tuple[Array, Array]:
    """Return G cov G', which is infinite for whatever depends on an undetermined parameter.

    If `cov` has a `packed` root, the result has one too: of zeros, where it would add no digits.
    """
    slopes, cov = xp.own(slopes), xp.own(cov)
    is_vague = xp.isinf(xp.diagonal(cov))
    # The slope by a fixed parameter may be anything, as that of a root at zero is.
    slopes = xp.where((xp.diagonal(cov) == 0)[:, None, :], 0.0, slopes)
    inherits = xp.any((slopes != 0) & is_vague[:, None, :], axis=-1)
    moved = xp.product(xp.product(slopes, xp.where(xp.isinf(cov), 0.0, cov)), slopes.mT)

    def by_root(slopes: Array, cov: Array, packed: Array, moved: Array) -> tuple[Array, Array]:
        root = slopes @ root_of(xp, cov, packed)
        is_sum = xp.sum(xp.integers(slopes != 0), axis=-1) > 1
        is_sum = (is_sum[:, :, None] | is_sum[:, None, :]) & ~xp.isnan(moved)
        return xp.where(is_sum, root @ root.mT, moved), repacked(xp, root)

    if packed is not None:
        inputs, plain = (slopes, cov, packed, moved), (moved, xp.zeros(packed.shape))
        moved, packed = xp.on_rows(adds_digits(xp, packed), by_root, inputs, plain, only=True)
    return xp.where(inherits[:, :, None] | inherits[:, None, :], math.inf, moved), packed
