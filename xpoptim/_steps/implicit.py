"""The option `differentiable`: an answer's derivative, from the conditions that it meets.

Those are G(z, data) = 0, where z is x with the multipliers of any constraints: a zero gradient or
residual, an active constraint at its limit, and a held variable on its bound. By the implicit
function theorem dz = -J^-1 dG, with J the Jacobian of G by z. So the solve runs outside the
caller's graph, and its answer then takes the step -J^-1 (G - G's value), which is zero, within that
graph. Every array that G reads gets its derivative, however it reached the function. A second such
step makes the second derivatives right too.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from .._arrays import Array, Backend, EpsPower, linalg
from .._arrays.tracking import Tracker, constant, converting, tracker_of
from .._batch.bounds import Bounds
from .._batch.rows import Rows
from .._calls.warning import warn
from .._engine.status import Status
from .._objectives.constrained.penalties import Penalised
from .._problem.problem import Posed, Problem
from .._problem.sharing import set_axes
from .._problem.terms.costs import FitCost
from .._problem.terms.experiments import Experiments
from .._problem.terms.linear import LinearSquares
from .._problem.terms.roots import Bracketed, Equations
from .._results.result import Result
from .._solve.solver import Solver
from . import weights

_Solve = Callable[[Problem], tuple[list[Solver], list[Result]]]

_ORDERS = 2  # of the derivatives that are right; each costs one more gradient
_ACTIVE = EpsPower(0.25)  # a constraint's distance from its limit, over x's scale: a barrier's too
# The conditions are not met if they ask for a step of this share of x's scale, as at a corner.
_UNMET = 0.03
_SINGULAR = EpsPower(1, 100)  # an inverse whose entries reach one over this has no digits left
_SCALINGS = 5  # each halves the exponents of a matrix's units, as in Ruiz's equilibration


def differentiated(problem: Problem, solve: _Solve) -> Result:
    """Return the result of `solve`, with x and the minimum joined to the caller's graph."""
    _refuse_iterated_weights(problem)
    plain = _with_arrays(problem, constant)
    xp = plain.backend()
    if (tracker := tracker_of(xp.zeros((0,)))) is None:
        raise TypeError(
            "differentiable=True needs the arrays of PyTorch or JAX, but neither the start nor the "
            "data are such"
        )
    with converting(keeps_graph=False):
        (solver,), (result,) = solve(plain)
    xp = xp if result.x.dtype == xp.dtype else xp.in_double() or xp
    (index,) = xp.nonzero(xp.reshape(result.success, (-1,)))
    lacking = xp.count(result.status != Status.SKIPPED.value)
    if index.shape[0]:
        with converting(keeps_graph=True), np.errstate(all="ignore"):
            conditions = _Conditions(tracker, _posed_like(problem, solver, xp), result, index)
            if not conditions.are_tracked():
                return result
            lacking -= conditions.join(result)
    if lacking:
        warn(
            f"{lacking:,} problem(s) pass on no derivative: they were not solved, or their answer "
            "is at a corner, or is one of many, so that it is no smooth function of the data"
        )
    return result


def _refuse_iterated_weights(problem: Problem) -> None:
    """Raise if the answer is not the minimum of a cost that the call itself states."""
    term = problem.term
    if isinstance(term, LinearSquares):
        raise ValueError("lsq_linear has no differentiable=True; give least_squares A @ x - b")
    if not weights.are_iterated(problem):
        return
    if isinstance(term, Experiments) or term.has_extras or getattr(term, "f_scale", 1) == "auto":
        raise ValueError(
            "differentiable=True cannot go with weights that are iterated, as those are not "
            "differentiated; give sigma and f_scale as numbers, with absolute_sigma=True"
        )


def _with_arrays(problem: Problem, change: Callable[[Any], Any]) -> Problem:
    """Apply a function to each array of a call, also within tuples, lists and dicts."""

    def changed(value: Any) -> Any:
        if type(value) in (tuple, list):
            return type(value)(map(changed, value))
        if type(value) is dict:
            return {key: changed(item) for key, item in value.items()}
        return (
            Bounds(change(value.lb), change(value.ub)) if type(value) is Bounds else change(value)
        )

    parameters, term, options = problem
    return Problem(
        parameters._replace(**changed(parameters._asdict())),
        replace(term, **changed(vars(term))),
        options._replace(**changed(options._asdict())),
    )


def _posed_like(problem: Problem, solver: Solver, xp: Backend) -> Posed:
    """Pose the caller's own arrays, with what the solve has shown of how to call the function."""
    term, learnt = problem.term, vars(solver.term)
    forms = {name: learnt[name] for name in ("in_parts", "alone") if name in learnt}
    jac = True if term.jac is True else None  # only values are wanted
    posed = problem._replace(term=replace(term, jac=jac, **forms)).posed(xp)
    if problem.is_constrained_fit:
        cost = FitCost(function=None, squares=posed.term, constraints=term.constraints)
        posed = replace(posed, problem=posed.problem._replace(term=cost))
    posed = posed.by_rows(None) if solver.batch.row_by_row else posed
    return replace(posed, batch=replace(posed.batch.quiet(), call_rows=posed.batch.size))


class _Conditions:
    """G for the solved problems. Its rows, like those of z, are x's and then the multipliers'."""

    def __init__(self, tracker: Tracker, posed: Posed, result: Result, index: Array) -> None:
        self._tracker, self._posed, self._index = tracker, posed, index
        self._rows = rows = Rows(posed.batch, index)
        xp, n, objective = rows.xp, posed.batch.n, posed.term.run(posed).objective
        self._is_root = isinstance(posed.term, Equations | Bracketed)
        is_penalised = isinstance(objective, Penalised)
        self._objective: Any = objective.inner if isinstance(objective, Penalised) else objective
        self._constraints = getattr(
            objective, "_constraints" if is_penalised else "constraints", None
        )

        low, high = posed.batch.limits(index)
        x = self._of_rows(result.x)
        if posed.problem.parameters.layout.ties:  # which the engine has pinned
            x = xp.where(xp.convert(posed.problem.parameters.layout.tied), tracker.detached(low), x)
        self._held, self._bound = (x <= low) | (x >= high), xp.where(x >= high, high, low)
        self._held = low == high if self._is_root else self._held
        if posed.batch.padding is not None:
            self._held, self._bound = (
                self._held | posed.batch.padding,
                xp.where(posed.batch.padding, x, self._bound),
            )
        self._bound = xp.where(self._held, self._bound, 0.0)
        self._scale, self._z = tracker.detached(rows.scales.for_steps(x)), x
        if self._constraints is not None:
            self._note_active(x, self._of_rows(result.multipliers))
        if self._is_root:  # an equation for each free variable, in that variable's row
            parameters = posed.problem.parameters
            names = [*(parameters.fixed or ()), *(name for name, *_ in parameters.layout.ties)]
            is_fixed = parameters.layout.marks("fixed", names) if names else np.zeros(n, bool)
            self._equations = xp.convert(np.maximum(np.cumsum(~is_fixed) - 1, 0))

    def _of_rows(self, field: Array) -> Array:
        xp = self._rows.xp
        return xp.take(xp.reshape(field, (self._posed.batch.size, -1)), self._index, axis=0)

    def _note_active(self, x: Array, multipliers: Array) -> None:
        """Find each constraint's nearer limit, and whether it is at that."""
        xp, rows, constraints = self._rows.xp, self._rows, self._constraints
        assert constraints is not None
        values = self._tracker.detached(constraints.values(rows, x))
        slopes = self._tracker.jacobian(lambda x: constraints.values(rows, x), x)
        lower, upper = constraints.limits(rows)
        limit = xp.where(values - lower <= upper - values, lower, upper)
        is_near = xp.abs(values - limit) <= _ACTIVE(xp) * xp.matvec(xp.abs(slopes), self._scale)
        self._active = (lower == upper) | (is_near & (multipliers != 0))
        self._limit = xp.where(self._active, limit, 0.0)
        self._z = xp.concat([x, xp.where(self._active, multipliers, 0.0)], axis=1)

    def _value(self, x: Array) -> Array:
        if self._is_root:
            return self._rows.xp.reshape(
                self._objective.function.values(self._rows, x), (x.shape[0], -1)
            )
        return self._objective.values(self._rows, x, None)

    def are_tracked(self) -> bool:
        """Tell whether the answer depends on anything whose derivative the caller wants."""
        x = self._z[:, : self._posed.batch.n]
        arrays = [self._value(x), self._bound]
        if self._constraints is not None:
            arrays += [self._constraints.values(self._rows, x), self._limit]
        if self._posed.problem.parameters.layout.ties:
            arrays.append(self._posed.ties().values(self._rows, x))
        return any(map(self._tracker.is_tracked, arrays))

    def __call__(self, z: Array) -> Array:
        xp, rows, n, constraints = self._rows.xp, self._rows, self._posed.batch.n, self._constraints
        x, multipliers = z[:, :n], z[:, n:]

        def lagrangian(x: Array) -> Array:
            if constraints is None:
                return self._value(x)
            forces = xp.where(self._active, multipliers * constraints.values(rows, x), 0.0)
            return self._value(x) - xp.sum(forces, axis=-1)

        if self._is_root:
            free = xp.take(self._value(x), self._equations, axis=1)
        else:
            free = self._tracker.gradient(lagrangian, x)
        conditions = xp.where(self._held, x - self._bound, free)
        if constraints is None:
            return conditions
        gaps = xp.where(self._active, constraints.values(rows, x) - self._limit, multipliers)
        return xp.concat([conditions, gaps], axis=1)

    def join(self, result: Result) -> int:
        """Give the result's x and minimum their derivatives, and count the problems served."""
        xp, n, detached, z = self._rows.xp, self._posed.batch.n, self._tracker.detached, self._z
        solve, is_sound = self._solver(self._tracker.jacobian(self, z))
        for order in range(_ORDERS):
            conditions = self(z)
            if not order:
                left = xp.largest(solve(detached(conditions))[:, :n] / self._scale)
                is_sound = is_sound & (left <= _UNMET)
            change = xp.where(is_sound[:, None], conditions - detached(conditions), 0.0)
            z = z - xp.where(is_sound[:, None], solve(change), 0.0)
        x = z[:, :n]
        if not self._is_root:
            name = "fun" if result.cost is None else "cost"
            result[name] = self._with_change(result[name], self._value(x)[:, None], is_sound)
        if self._posed.problem.parameters.layout.ties:
            x = self._posed.ties().values(self._rows, x)
        result.x = self._with_change(result.x, x, is_sound)
        return xp.count(is_sound)

    def _with_change(self, field: Array, tracked: Array, marks: Array) -> Array:
        """Return a field with the same values, whose marked rows have these ones' derivatives."""
        xp = self._rows.xp
        change = xp.where(marks[:, None], tracked - self._tracker.detached(tracked), 0.0)
        return field + xp.reshape(self._in_batch(change), field.shape)

    def _in_batch(self, rows: Array) -> Array:
        xp = self._rows.xp
        return xp.put_rows(xp.zeros((self._posed.batch.size, *rows.shape[1:])), self._index, rows)

    def _solver(self, jacobian: Array) -> tuple[Callable[[Array], Array], Array]:
        """Return the product by J's inverse, and mark where there is one.

        The members of a set add their conditions for the shared variables. So their own variables
        are eliminated first, which leaves the sum of their Schur complements.
        """
        xp, sharing, size = self._rows.xp, self._posed.problem.parameters.sharing, jacobian.shape[1]
        if sharing is None:
            inverse, is_sound = _inverse(xp, jacobian)
            return lambda right: xp.matvec(inverse, right), is_sound
        shape, eye = self._posed.batch.shape, xp.eye(size)
        shared = xp.convert(np.isin(np.arange(size), sharing.places))

        def summed(rows: Array) -> Array:
            whole = xp.reshape(self._in_batch(rows), (*shape, *rows.shape[1:]))
            sums = (
                xp.sum(whole, axis=set_axes(sharing.axis, shape), keepdims=True) if shape else whole
            )
            return xp.reshape(self._of_rows(xp.broadcast_to(sums, whole.shape)), rows.shape)

        inverse, is_sound = _inverse(xp, xp.where(shared[:, None] | shared, eye, jacobian))
        inverse = xp.where(shared[:, None] | shared, 0.0, inverse)
        response, influence = eye - inverse @ jacobian, eye - jacobian @ inverse
        schur = summed(xp.where(shared[:, None] & shared, jacobian @ response, 0.0))
        of_set, is_set_sound = _inverse(xp, xp.where(shared[:, None] & shared, schur, eye))

        def solve(right: Array) -> Array:
            common = xp.matvec(of_set, summed(xp.where(shared, xp.matvec(influence, right), 0.0)))
            return xp.matvec(inverse, right) + xp.matvec(response, common)

        return solve, is_set_sound & (summed(xp.real_numbers(~is_sound)[:, None])[:, 0] == 0)


def _inverse(xp: Backend, matrix: Array) -> tuple[Array, Array]:
    """Invert matrices whatever their units, and mark those that can be. The others get zeros."""
    scaled, rows, columns = matrix, 1.0, 1.0
    for _ in range(_SCALINGS):
        by_rows, by_columns = (
            xp.ratio(1.0, xp.sqrt(xp.largest(m)), 1.0) for m in (scaled, scaled.mT)
        )
        scaled = scaled * xp.outer(by_rows, by_columns)
        rows, columns = rows * by_rows, columns * by_columns
    inverse = linalg.inverse(xp, scaled)
    is_sound = xp.largest(xp.largest(inverse)) < 1 / _SINGULAR(xp)
    return xp.where(is_sound[:, None, None], inverse * xp.outer(columns, rows), 0.0), is_sound
