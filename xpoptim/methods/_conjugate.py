"""Conjugate gradients and Beale's method, each with an optional preconditioner.

LeNir, "Variable storage conjugate gradient methods", sections 2.1 and 2.2.
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

from .._arrays import Array, to_backend
from .._batch.batch import Batch, PerProblem
from .._batch.rows import Rows
from .._calls.function import Function, Output, needs_more_than
from .._objectives.objective import Point
from ..searches import Search, Wolfe
from ._base import Heading, Method, Step, check_choice, check_count
from ._dense import square_matrices
from ._first_step import first_length, plain_metric

# Conjugacy needs nearly exact searches. 0.1 is Nocedal and Wright's value for conjugate gradients.
ACCURATE_SEARCH = Wolfe(curvature=0.1, second_point=True)


class _Memory(NamedTuple):
    diagonal: Array  # the preconditioner M, unless that is a matrix or a function
    square: Array  # g'Mg at the last point
    steps: Array  # since the last restart
    anchor: Any = None  # Beale's restart direction, and the change in gradient along it


def conjugated(rows: Rows, step: Step, downhill: Array, y: Array | None = None) -> Array:
    """Make `downhill` conjugate to the last step, by the Hestenes-Stiefel rule."""
    xp, y = rows.xp, step.y if y is None else y
    return downhill - (xp.dot(y, downhill) / xp.dot(y, step.s))[:, None] * step.s


def after_bfgs_update(rows: Rows, step: Step, downhill: Array, hy: Array) -> Array:
    """Return what -H g, given as `downhill`, becomes when the last step updates H; (3.14)."""
    xp, s, y = rows.xp, step.s, step.y
    b = xp.dot(s, y)
    share = xp.dot(s, step.new.gradient) / b
    along_s = (1 + xp.dot(y, hy) / b) * share + xp.dot(y, downhill) / b
    return downhill + share[:, None] * hy - along_s[:, None] * s


def is_descent(rows: Rows, gradient: Array, direction: Array, square: Array) -> Array:
    """Mark where a direction keeps some of the slope, -square, that an exact search would give."""
    slope = rows.xp.dot(gradient, direction)
    return (slope < -1e-3 * square) & rows.xp.isfinite(slope)


@dataclass(frozen=True, kw_only=True, eq=False)
class _Preconditioned(Method):
    preconditioner: Any = None

    _default_search: ClassVar[Search] = ACCURATE_SEARCH

    def _prepare(self, batch: Batch) -> Method:
        given, name = self.preconditioner, "preconditioner"
        if isinstance(given, str):
            check_choice(name, given, ("start",))
        elif callable(given):
            without_data: Any = {} if needs_more_than(given, 1) else {"data": (), "args": ()}
            given = Function(name, given, batch, [Output("vector", (batch.n,))], **without_data)
        elif given is not None:
            array = to_backend(batch.xp, name, given)
            if tuple(array.shape) == (batch.n,):
                given = batch.per_problem(name, array, 1)
            else:
                given = batch.per_problem(name, square_matrices(batch, name, array), 2)
        return replace(self, preconditioner=given)

    def _precondition(self, rows: Rows, diagonal: Array, vector: Array) -> Array:
        given = self.preconditioner
        if isinstance(given, str | None):
            return diagonal * vector
        if not isinstance(given, PerProblem):
            return given(rows, vector)[0]
        array = rows.of(given)
        return array * vector if array.ndim == 2 else rows.xp.matvec(array, vector)

    def _identity(self, rows: Rows, point: Point) -> Array:
        """Return the diagonal that stands for the identity where there is no preconditioner."""
        return plain_metric(rows, point)

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, from_start = rows.xp, isinstance(self.preconditioner, str)
        diagonal = plain_metric(rows, point) if from_start else self._identity(rows, point)
        if from_start:  # (2.29), made positive
            guess = xp.abs(xp.ratio(point.x, point.gradient))
            diagonal = xp.where(guess > 0, guess, diagonal)
        scaled = self._precondition(rows, diagonal, point.gradient)
        memory = _Memory(diagonal, xp.dot(point.gradient, scaled), xp.counters(rows.k))
        length = xp.full((rows.k,), 1.0) if from_start else first_length(rows, point, scaled)
        return memory, Heading(-scaled, length)


@dataclass(frozen=True, kw_only=True, eq=False)
class CG(_Preconditioned):
    """Nonlinear conjugate gradients, in O(n) memory. With a preconditioner, LeNir's PCG (2.26).

    A direction that is not downhill always causes a restart.

    Parameters
    ----------
    rule
        The coefficient: "fr" (Fletcher-Reeves), "pr" (Polak-Ribiere) or "hs" (Hestenes-Stiefel).
        Or "perry", LeNir's (3.2), or Shanno's "memoryless" BFGS update of the identity, (3.3).
        Those two add terms that vanish after an exact search, and depend on the units of f.
    restart
        "periodic"; "powell", when successive gradients are far from orthogonal; "both"; or
        "never".
    period
        The steps between periodic restarts: by default n, or n + 1 for "fr", as in Pearson's
        Algorithm 6.
    preconditioner
        A positive definite estimate of the inverse Hessian: its diagonal, (n,); a matrix, (n, n)
        or (..., n, n); or a function that multiplies by it. The function gets vectors shaped
        like x, and after them `*batch_args, *args` if it has parameters for them. "start" takes
        the diagonal `|x0 / g0|` of (2.29), which is exact for a diagonal quadratic about zero.
    search
        By default `searches.Wolfe(curvature=0.1, second_point=True)`.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> weights = np.array([1.0, 1e2, 1e4])
    >>> method = xo.methods.CG(preconditioner=1 / weights)
    >>> fun = lambda x: (weights @ x**2, 2 * weights * x)
    >>> int(xo.minimize(fun, np.ones(3), jac=True, method=method, gtol=1e-8).nit)
    1
    """

    rule: Literal["fr", "pr", "hs", "perry", "memoryless"] = "hs"
    restart: Literal["periodic", "powell", "both", "never"] = "powell"
    period: int | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("rule", self.rule, ("fr", "pr", "hs", "perry", "memoryless"))
        check_choice("restart", self.restart, ("periodic", "powell", "both", "never"))
        if self.period is not None:
            check_count("period", self.period, 1)
            if self.restart not in ("periodic", "both"):
                raise ValueError(f"period needs restart='periodic' or 'both', not {self.restart!r}")

    def _identity(self, rows: Rows, point: Point) -> Array:
        if self.rule in ("perry", "memoryless") and rows.batch.x_scale is None:
            return rows.xp.full(point.x.shape, 1.0)
        return plain_metric(rows, point)

    def _direction(
        self, rows: Rows, memory: _Memory, step: Step, scaled: Array, square: Array
    ) -> Array:
        """Return the rule's direction. `scaled` is M g, for preconditioner M; `square` is g'M g."""
        xp, last = rows.xp, step.heading.direction
        if self.rule == "memoryless":
            hy = self._precondition(rows, memory.diagonal, step.y)
            return after_bfgs_update(rows, step, -scaled, hy)
        if self.rule == "perry":
            share = xp.dot(step.s, step.new.gradient) / xp.dot(step.s, step.y)
            return conjugated(rows, step, -scaled) - share[:, None] * step.s
        top = square if self.rule == "fr" else xp.dot(step.y, scaled)
        beta = top / (memory.square if self.rule in ("fr", "pr") else xp.dot(step.y, last))
        return beta[:, None] * last - scaled

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, gradient = rows.xp, step.new.gradient
        scaled = self._precondition(rows, memory.diagonal, gradient)
        square = xp.dot(gradient, scaled)
        direction = self._direction(rows, memory, step, scaled, square)
        steps = memory.steps + 1
        restart = ~is_descent(rows, gradient, direction, square)
        if self.restart in ("periodic", "both"):
            restart = restart | (steps >= (self.period or rows.batch.n + (self.rule == "fr")))
        if self.restart in ("powell", "both"):
            restart = restart | step.loses_orthogonality(rows, scaled)
        direction = xp.choose(restart, -scaled, direction)
        memory = _Memory(memory.diagonal, square, steps * xp.integers(~restart))
        return memory, Heading(direction, step.matching_length(rows, direction))


@dataclass(frozen=True, kw_only=True, eq=False)
class Beale(_Preconditioned):
    """Beale's three-term method with Powell's restarts. With a preconditioner, LeNir's PBR (2.32).

    A restart keeps the last direction, so it does not lose what a step of steepest descent would.
    `preconditioner` and `search` are as for `CG`.

    >>> import xpoptim as xo
    >>> problem = xo.problems.wood()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.Beale()).x.round(5)
    array([1., 1., 1., 1.])
    """

    def _floats(self, n: int) -> int:
        return 4 * n

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        memory, heading = super()._start(rows, point)
        blank = rows.xp.zeros(point.x.shape)
        return memory._replace(anchor=(blank, blank)), heading

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, gradient = rows.xp, step.new.gradient
        scaled = self._precondition(rows, memory.diagonal, gradient)
        square = xp.dot(gradient, scaled)
        two_terms = conjugated(rows, step, -scaled)
        anchor, change = memory.anchor
        three_terms = (
            two_terms + (xp.dot(scaled, change) / xp.dot(anchor, change))[:, None] * anchor
        )
        slope = xp.dot(gradient, three_terms)
        restart = (memory.steps == 0) | (memory.steps >= rows.batch.n)
        restart = restart | step.loses_orthogonality(rows, scaled)
        restart = restart | ~((slope >= -1.2 * square) & (slope <= -0.8 * square))  # (2.21)
        direction = xp.choose(restart, two_terms, three_terms)
        downhill = is_descent(rows, gradient, direction, square)
        direction = xp.choose(downhill, direction, -scaled)
        steps = (memory.steps * xp.integers(~restart) + 1) * xp.integers(downhill)
        kept = xp.choose(restart, (step.s, step.y), memory.anchor)
        heading = Heading(direction, step.matching_length(rows, direction))
        return _Memory(memory.diagonal, square, steps, kept), heading
