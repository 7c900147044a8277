"""Objectives whose Hessian is block diagonal plus a matrix of low rank.

Oren, "A combined variable metric - conjugate gradient algorithm for a class of large scale
unconstrained minimization problems", sections 2 and 4.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

from .._arrays import Array, Backend
from .._batch.batch import PerProblem
from .._batch.region import Box
from .._batch.rows import Rows
from .._calls.derived import Derived
from .._calls.function import Function
from .objective import BlockTerms, Footprint, Objective, Point


class Structure(NamedTuple):
    """What a block method is told about the problem."""

    rank: int
    # The part of the change in the gradient that the block diagonal of the Hessian causes.
    change: Callable[[Backend, Point, Point], Array]
    hess: Function | None


class _OfSeveral(Objective):
    def __init__(self, batch: Any, *functions: Any) -> None:
        super().__init__(batch)
        self._points = 1 + sum(part.extra_cost for part in functions if isinstance(part, Derived))

    def cost(self, rows: Rows, context: Any) -> Array:
        return self._points


class SeparableObjective(_OfSeveral):
    """A sum over blocks, plus a coupling term if there is one."""

    def __init__(self, cost: Derived, coupling: Derived | None, batch: Any) -> None:
        super().__init__(batch, cost, coupling)
        self._cost, self._coupling = cost, coupling

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        value, separable = _flat(rows, self._cost, x)
        if self._coupling is None:
            return Point(x, value, separable), self._points
        coupled, gradient = _flat(rows, self._coupling, x)
        return Point(
            x, value + coupled, separable + gradient, terms=BlockTerms(separable)
        ), self._points

    def block_change(self, xp: Backend, old: Point, new: Point) -> Array:
        return new.terms.separable - old.terms.separable


def _flat(rows: Rows, function: Derived, x: Array) -> tuple[Array, Array]:
    """Return a value and its gradient, which is zero in the padding whatever the function says."""
    value, gradient = function(rows, x)
    gradient = rows.xp.reshape(gradient, x.shape)
    if rows.batch.padding is not None:
        gradient = rows.xp.where(rows.batch.padding, 0.0, gradient)
    return value, gradient


class ControlObjective(_OfSeveral):
    """J(u) = sum of stage costs + G(final state), with state[i+1] = A[i] state[i] + drive[i].

    The final state is linear in the drives, with coefficients Phi[i] = A[N-1] ... A[i] that are
    multiplied out once. So neither sweep of Algorithm 2 needs a loop over the steps.
    """

    def __init__(
        self,
        stage_cost: Derived,
        drive: Derived | Array,
        terminal_cost: Derived,
        dynamics: Array,
        state0: PerProblem,
        batch: Any,
    ) -> None:
        """Keep the functions, and multiply out the transitions Phi[i]."""
        super().__init__(batch, stage_cost, drive, terminal_cost)
        xp = self.xp
        self._stage_cost, self._drive, self._terminal_cost = stage_cost, drive, terminal_cost
        self._dynamics, self._state0 = dynamics, state0
        self._steps, self._r = dynamics.shape[0], dynamics.shape[-1]
        products = xp.flip(_scan(xp, xp.flip(dynamics, axis=0).mT, None)[0], axis=0).mT
        # Row a of this is row a of every Phi[i], for i = 0 to N, side by side.
        transitions = xp.concat([products, xp.eye(self._r)[None, ...]], axis=0)
        self._transitions = xp.row_major(
            xp.reshape(xp.permute_dims(transitions, (1, 0, 2)), (self._r, -1))
        )

    def footprint(self) -> Footprint:
        return Footprint(self._r * (self.batch.n + 3 * self._steps))

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp = self.xp
        value, stage_gradient = _flat(rows, self._stage_cost, x)
        if isinstance(self._drive, Derived):
            drives, jacobian = self._drive(rows, x)
        else:
            drives, jacobian = xp.matvec(self._drive, rows.shaped(x)), None
        inputs = xp.concat([rows.of(self._state0), xp.reshape(drives, (rows.k, -1))], axis=-1)
        terminal, last_costate = self._terminal_cost(rows, inputs @ self._transitions.mT)
        costates, terms = (
            self._costates(last_costate)[:, 1:, :],
            BlockTerms(stage_gradient, last_costate),
        )
        gradient = _gradient(
            xp, stage_gradient, costates, self._drive if jacobian is None else jacobian
        )
        if jacobian is not None:
            terms = terms._replace(drive_jacobian=jacobian, costates=xp.own(costates))
        return Point(x, value + terminal, gradient, terms=terms, outputs=(drives,)), self._points

    def _costates(self, last: Array) -> Array:
        return self.xp.reshape(last @ self._transitions, (-1, self._steps + 1, self._r))

    def block_change(self, xp: Backend, old: Point, new: Point) -> Array:
        """Return the change in the gradient with the costates held at their new values, (39)."""
        was, now = old.terms, new.terms
        if now.costates is None:
            return now.separable - was.separable
        return new.gradient - _gradient(xp, was.separable, now.costates, was.drive_jacobian)

    def report(self, rows: Rows, point: Point, context: Any) -> dict[str, Array]:
        xp, first = self.xp, rows.of(self._state0)[:, None, :]
        products, driven = _scan(xp, self._dynamics, point.outputs[0])
        states = xp.concat([first, xp.matvec(products, first) + driven], axis=1)
        costates = self._costates(point.terms.last_costate)
        return super().report(rows, point, context) | {"states": states, "costates": costates}

    def blank_report(self) -> dict[str, tuple[int, ...]]:
        path = (self._steps + 1, self._r)
        return super().blank_report() | {"states": path, "costates": path}


def _gradient(xp: Backend, of_stages: Array, costates: Array, jacobian: Array) -> Array:
    """Return L + F lambda, (37)."""
    return of_stages + xp.reshape(xp.vecmat(costates, jacobian), of_stages.shape)


def _scan(xp: Backend, matrices: Array, offsets: Array | None) -> tuple[Array, Array]:
    """Compose the maps v -> matrices[i] v + offsets[:, i] from 0 to each i, by doubling."""
    steps, span = matrices.shape[0], 1
    while span < steps:
        later = matrices[span:, ...]
        if offsets is not None:
            carried = xp.matvec(later, offsets[:, :-span, :]) + offsets[:, span:, :]
            offsets = xp.concat([offsets[:, :span, :], carried], axis=1)
        matrices = xp.concat([matrices[:span, ...], later @ matrices[:-span, ...]], axis=0)
        span *= 2
    return matrices, offsets
