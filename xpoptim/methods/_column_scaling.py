"""BFGS in factored form, with the factor's columns rescaled after each update.

Pytlak, "Preconditioned conjugate gradient algorithms with column scaling", sections I and II.
"""

from dataclasses import dataclass
from typing import Literal, NamedTuple

from .._arrays import Array, Backend, linalg
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..searches._base import Demands
from ._base import Heading, Step, check_choice, check_count
from ._dense import DenseMethod, matrix_root
from ._first_step import plain_metric
from ._shortest import ShortestFamily


class _Memory(NamedTuple):
    factor: Array  # D with H = D D', or a lower triangular L with H^-1 = L L'
    steps: Array
    sigma: Array | None = None


def _rotated_toward_first(xp: Backend, factor: Array, weights: Array) -> list[Array]:
    """Rotate the factor's columns so that the first is parallel to `factor @ weights`."""
    columns = [factor[..., j] for j in range(factor.shape[-1])]
    return linalg.rotated_toward_first(xp, columns, weights)


@dataclass(frozen=True, kw_only=True, eq=False)
class PowellScaling(DenseMethod):
    """BFGS with Powell's lengthening of the short columns of D, where H = D D', (20).

    Parameters
    ----------
    floor
        Columns are lengthened to the "smallest" length that the first column has had. "largest"
        is the rule as Pytlak prints it, the longest column, which can break down. "none" gives
        plain BFGS.
    hess_inv0, keep_hess_inv
        As for `BFGS`.
    search
        By default `searches.Wolfe()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem, method = xo.problems.wood(), xo.methods.PowellScaling()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=method).x.round(5)
    array([1., 1., 1., 1.])
    """

    floor: Literal["smallest", "largest", "none"] = "smallest"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("floor", self.floor, ("smallest", "largest", "none"))

    def _inverse_hessian(self, rows: Rows, memory: _Memory) -> Array:
        return memory.factor @ memory.factor.mT

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, given = rows.xp, self._given_matrix(rows)
        if given is None:
            factor = xp.diagonal_matrix(xp.sqrt(plain_metric(rows, point)))
        else:
            factor = matrix_root(xp, given, 0.5)
        memory = _Memory(factor, xp.counters(rows.k), xp.full((rows.k,), xp.huge))
        return memory, self._heading(rows, factor, point)

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        # The rotation below assumes a step along the method's own direction, so one is skipped.
        fresh, heading = self._start(rows, point)
        return fresh._replace(steps=fresh.steps - 1), heading

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, s, y, factor = rows.xp, step.s, step.y, memory.factor
        sy = xp.dot(s, y)
        if self.hess_inv0 is None:
            stretch = xp.sqrt(sy) / xp.norm(xp.vecmat(y, factor))
            factor = xp.where(memory.steps == 0, stretch, 1.0)[:, None, None] * factor
        # (20) is the BFGS update only once the first column is parallel to s = -alpha D D'g.
        columns = _rotated_toward_first(xp, factor, xp.vecmat(step.old.gradient, factor))
        first = s / xp.sqrt(sy)[:, None]
        rest = [column - (xp.dot(y, column) / sy)[:, None] * s for column in columns[1:]]
        sigma = xp.minimum(memory.sigma, xp.norm(first))
        if self.floor == "largest":
            sigma = xp.max(
                xp.stack_columns([xp.norm(column) for column in [first, *rest]]), axis=-1
            )
        if self.floor != "none":
            rest = [xp.maximum(sigma / xp.norm(column), 1.0)[:, None] * column for column in rest]
        use = step.is_convex(rows, sy) & (memory.steps >= 0)
        learnt = xp.stack_columns([first, *rest]), sigma
        factor, sigma = xp.choose(use, learnt, (memory.factor, memory.sigma))
        return _Memory(factor, memory.steps + 1, sigma), self._heading(rows, factor, step.new)

    def _heading(self, rows: Rows, factor: Array, point: Point) -> Heading:
        xp = rows.xp
        return Heading(
            -xp.matvec(factor, xp.vecmat(point.gradient, factor)), xp.full((rows.k,), 1.0)
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class LaleeNocedal(DenseMethod):
    """BFGS with Lalee and Nocedal's limits on the columns of L, where H^-1 = L L', (21) to (28).

    Parameters
    ----------
    limits
        (sigma, rho): each column's length is clipped to this range times that of the first,
        `|y| / sqrt(s'y)`. `None` gives plain BFGS.
    hess_inv0, keep_hess_inv
        As for `BFGS`.
    search
        By default `searches.Wolfe()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem, method = xo.problems.wood(), xo.methods.LaleeNocedal()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=method).x.round(5)
    array([1., 1., 1., 1.])
    """

    limits: tuple[float, float] | None = (0.1, 10.0)

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.limits is not None:
            if len(self.limits) != 2 or not 0 <= self.limits[0] <= self.limits[1]:
                raise ValueError(f"limits must be (sigma, rho), in order, but got {self.limits}")
            object.__setattr__(self, "limits", tuple(float(limit) for limit in self.limits))

    def _inverse_hessian(self, rows: Rows, memory: _Memory) -> Array:
        inverse = linalg.inverse(rows.xp, memory.factor)
        return inverse.mT @ inverse

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, given = rows.xp, self._given_matrix(rows)
        if given is None:
            factor = xp.diagonal_matrix(1 / xp.sqrt(plain_metric(rows, point)))
        else:
            factor = xp.algebra.triangularise(xp, matrix_root(xp, given, -0.5), rows.batch.n).mT
        memory = _Memory(xp.own(factor), xp.counters(rows.k))
        return memory, self._heading(rows, memory, point, None)

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, factor, sy = rows.xp, memory.factor, rows.xp.dot(step.s, step.y)
        convex = step.is_convex(rows, sy)
        restart, update = self._schedule(rows, memory.steps + 1)
        column = step.y / xp.sqrt(sy)[:, None]
        if not xp.surely_none(restart):
            scaled = xp.norm(column)[:, None, None] * xp.eye(rows.batch.n)
            factor = xp.choose(restart & convex, xp.own(scaled), factor)
        inputs = (factor, step.s, column)
        factor = xp.on_rows(update & convex, lambda *a: self._updated(xp, *a), inputs, factor)
        memory = _Memory(factor, memory.steps + 1)
        return memory, self._heading(rows, memory, step.new, step)

    def _schedule(self, rows: Rows, steps: Array) -> tuple[Array, Array]:
        """Mark the steps after which L restarts from a multiple of I, and those that update it."""
        return (steps == 1) & (self.hess_inv0 is None), steps > 0

    def _updated(self, xp: Backend, factor: Array, s: Array, first: Array) -> Array:
        columns = [first, *_rotated_toward_first(xp, factor, xp.vecmat(s, factor))[1:]]  # (26)
        if self.limits is not None:  # (27)
            low, high = (limit * xp.norm(first) for limit in self.limits)
            for j, column in enumerate(columns[1:], start=1):
                length = xp.norm(column)
                columns[j] = (xp.clamp(length, low, high) / length)[:, None] * column
        return xp.stack_columns(linalg.without_subdiagonal(xp, columns))

    def _heading(self, rows: Rows, memory: _Memory, point: Point, step: Step | None) -> Heading:
        xp, factor = rows.xp, memory.factor
        scaled = -linalg.solve_triangular(xp, factor, point.gradient, lower=True)
        return Heading(
            linalg.solve_triangular(xp, factor.mT, scaled, lower=False), xp.full((rows.k,), 1.0)
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class PSRCS(LaleeNocedal, ShortestFamily):
    """Shortest residuals, preconditioned by a column-scaled BFGS factor.

    Each cycle takes m steps of `LaleeNocedal`, and then freezes its factor as the preconditioner.

    Parameters
    ----------
    m, period
        The quasi-Newton steps in a cycle, and all its steps (the paper's n_r).
    rule, paper_conditions
        As for `ShortestResiduals`.
    limits, hess_inv0, keep_hess_inv
        As for `LaleeNocedal`.
    search
        By default `searches.Wolfe()`, tightened to 0.1 on the conjugate gradient steps.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem, method = xo.problems.charos(10), xo.methods.PSRCS(m=10)
    >>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=method).success)
    True
    """

    m: int = 5
    period: int = 15

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("m", self.m, 1)
        check_count("period", self.period, self.m + 1)

    def _schedule(self, rows: Rows, steps: Array) -> tuple[Array, Array]:
        phase = (steps + 1) % self.period
        return super()._schedule(rows, steps)[0] | (phase == 0), (phase >= 1) & (phase <= self.m)

    def _heading(self, rows: Rows, memory: _Memory, point: Point, step: Step | None) -> Heading:
        """Return the quasi-Newton heading, or the shortest residual once the factor is frozen."""
        xp, factor = rows.xp, memory.factor
        gradient = linalg.solve_triangular(xp, factor, point.gradient, lower=True)
        scaled, length = -gradient, xp.full((rows.k,), 1.0)
        conjugate = (memory.steps + 1) % self.period > self.m
        if step is not None and not xp.surely_none(conjugate):
            y = linalg.solve_triangular(xp, factor, step.y, lower=True)
            shortest, weight = self._shortest(
                xp, gradient, y, xp.vecmat(step.heading.direction, factor)
            )
            scaled, length = xp.choose(conjugate, (shortest, 1 / weight), (scaled, length))
        direction = linalg.solve_triangular(xp, factor.mT, scaled, lower=False)
        demands = Demands(tight=None if self.paper_conditions else conjugate)
        return Heading(direction, length, demands, self._slope(xp, scaled))
