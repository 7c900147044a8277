"""Dense updates that differ only in their formula.

Pearson, "Variable metric methods of minimisation", Algorithms 1 to 4 and 7; and the Broyden class
of LeNir, "Variable storage conjugate gradient methods", (2.34) and (2.38). With a = y'Hy and
b = s'y; the direction is -H'g, and the transpose matters because some updates are unsymmetric.
"""

from dataclasses import dataclass
from typing import ClassVar, Literal, NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._objectives.objective import Point
from ..searches import Search, Wolfe
from ._base import ABOVE_ROUNDING, Heading, Step, check_choice
from ._conjugate import ACCURATE_SEARCH
from ._dense import DenseMethod
from ._first_step import first_length, plain_metric


class _Memory(NamedTuple):
    matrix: Array  # H
    first: Array  # R, to which H is reset; only its diagonal, unless it was given
    steps: Array  # since the last reset; -1 while following a direction of the engine's
    unscaled: Array  # R is still a guess
    estimate: Array | None = None  # Algorithm 7's estimate of the inverse Hessian
    log_det: Array | None = None  # of H and of R, (k, 2)


class _Pair(NamedTuple):
    s: Array
    y: Array
    hy: Array  # Hy
    yh: Array  # H'y
    a: Array
    b: Array


def _rank_one(xp: Backend, left: Array, right: Array, divisor: Array) -> Array:
    return xp.outer(left / divisor[:, None], right)


def _square(xp: Backend, vector: Array, divisor: Array) -> Array:
    """Return v v' / divisor, exactly symmetric."""
    vector = vector / xp.sqrt(divisor)[:, None]
    return xp.outer(vector, vector)


@dataclass(frozen=True, kw_only=True, eq=False)
class _VariableMetric(DenseMethod):
    reset: bool = False
    safeguarded: bool = True

    _default_search: ClassVar[Search] = ACCURATE_SEARCH
    # A projection says nothing about the length of a step.
    _is_projection: ClassVar[bool] = False
    _is_symmetric: ClassVar[bool] = True

    def _update(self, xp: Backend, matrix: Array, pair: _Pair) -> Array:
        raise NotImplementedError

    def _period(self, n: int) -> int | None:
        return n + 1 if self.reset else None

    def _scales_first(self) -> bool:
        return self.safeguarded

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, first = rows.xp, self._given_matrix(rows)
        guessed = first is None
        if guessed:
            first = plain_metric(rows, point) if self.safeguarded else xp.full(point.x.shape, 1.0)
        matrix = _as_matrix(xp, first)
        unscaled = xp.flags(rows.k, guessed and self._scales_first())
        direction = -xp.vecmat(point.gradient, matrix)
        length = first_length(rows, point, direction) if guessed else xp.full((rows.k,), 1.0)
        return _Memory(matrix, first, xp.counters(rows.k), unscaled), Heading(direction, length)

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        fresh, heading = self._start(rows, point)
        fresh = fresh._replace(steps=fresh.steps - 1)
        if measured is None or self._is_projection:
            return fresh, heading
        # What has been learnt is also the result's `hess_inv`, and the next step is the engine's.
        return rows.xp.choose(measured[0], memory._replace(steps=fresh.steps), fresh), heading

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, gradient = rows.xp, step.new.gradient
        pair = self._pair(xp, memory.matrix, step)
        use = step.is_convex(rows, pair.b) & (memory.steps >= 0)
        # An unsymmetric H may be indefinite, so only there can y'Hy be negative and still be used.
        size = xp.dot(xp.abs(pair.y), xp.abs(pair.hy))
        use = use & ((pair.a if self._is_symmetric else xp.abs(pair.a)) > ABOVE_ROUNDING(xp) * size)
        if self.hess_inv0 is None and self._scales_first():
            memory, pair = _scaled(xp, memory, pair, use & memory.unscaled)
        memory = xp.choose(use, self._learn(rows, memory, pair, step), memory)
        memory = self._cycled(rows, memory._replace(steps=memory.steps + 1))

        direction = -xp.vecmat(gradient, memory.matrix)
        slope = xp.dot(gradient, direction)
        first = _as_matrix(xp, memory.first)
        plain = -xp.vecmat(gradient, first)
        period = self._period(rows.batch.n)
        reset = memory.steps >= (2**30 if period is None else period)
        if self.safeguarded:
            terms = xp.dot(xp.abs(gradient), xp.abs(direction))
            reset = reset | (~(slope < -HALF_PRECISION(xp) * terms) & (xp.largest(gradient) != 0))
        else:
            direction = xp.choose(slope > 0, -direction, direction)
        afresh = memory._replace(matrix=first, steps=memory.steps * 0)
        if memory.estimate is not None:
            afresh = afresh._replace(estimate=first)
        if memory.log_det is not None:
            afresh = afresh._replace(log_det=xp.stack_columns([memory.log_det[:, 1]] * 2))
        memory, direction = xp.choose(reset, (afresh, plain), (memory, direction))
        length = step.matching_length(rows, direction)
        return memory, Heading(
            direction, length if self._is_projection else xp.minimum(2 * length, 1.0)
        )

    def _pair(self, xp: Backend, matrix: Array, step: Step) -> _Pair:
        hy = xp.matvec(matrix, step.y)
        yh = hy if self._is_symmetric else xp.vecmat(step.y, matrix)
        return _Pair(step.s, step.y, hy, yh, xp.dot(step.y, hy), xp.dot(step.s, step.y))

    def _learn(self, rows: Rows, memory: _Memory, pair: _Pair, step: Step) -> _Memory:
        return memory._replace(matrix=self._update(rows.xp, memory.matrix, pair))

    def _cycled(self, rows: Rows, memory: _Memory) -> _Memory:
        return memory


def _as_matrix(xp: Backend, first: Array) -> Array:
    return xp.diagonal_matrix(first) if first.ndim == 2 else first


def _scaled(xp: Backend, memory: _Memory, pair: _Pair, mask: Array) -> tuple[_Memory, _Pair]:
    """Multiply H and R by s'y / y'Hy, so that the units of f do not matter."""
    if xp.surely_none(mask):
        return memory, pair
    gamma = xp.where(mask, pair.b / pair.a, 1.0)
    column = gamma[:, None]
    memory = memory._replace(
        matrix=column[..., None] * memory.matrix,
        first=column * memory.first,
        unscaled=memory.unscaled & ~mask,
    )
    if memory.estimate is not None:
        memory = memory._replace(estimate=column[..., None] * memory.estimate)
    if memory.log_det is not None:
        memory = memory._replace(log_det=memory.log_det + pair.s.shape[1] * xp.log(column))
    return memory, pair._replace(hy=column * pair.hy, yh=column * pair.yh, a=gamma * pair.a)


@dataclass(frozen=True, kw_only=True, eq=False)
class _WithDeterminant(_VariableMetric):
    keep_det: bool = False

    def _determinant_ratio(self, xp: Backend, matrix: Array, pair: _Pair, step: Step) -> Array:
        """Return det H+ / det H (Pearson, section 5)."""
        return pair.b / pair.a

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        memory, heading = super()._start(rows, point)
        if self.keep_det:
            log_det = rows.xp.linalg.slogdet(memory.matrix)[1]
            memory = memory._replace(log_det=rows.xp.stack_columns([log_det] * 2))
        return memory, heading

    def _learn(self, rows: Rows, memory: _Memory, pair: _Pair, step: Step) -> _Memory:
        xp, learnt = rows.xp, super()._learn(rows, memory, pair, step)
        if memory.log_det is None:
            return learnt
        change = xp.log(xp.abs(self._determinant_ratio(xp, memory.matrix, pair, step)))
        return learnt._replace(
            log_det=xp.stack_columns([memory.log_det[:, 0] + change, memory.log_det[:, 1]])
        )

    def _report(self, rows: Rows, memory: _Memory) -> dict[str, Array]:
        fields = super()._report(rows, memory)
        return (
            fields if memory.log_det is None else fields | {"hess_inv_logdet": memory.log_det[:, 0]}
        )

    def _blank_report(self, batch: Batch) -> dict[str, tuple[int, ...]]:
        return super()._blank_report(batch) | ({"hess_inv_logdet": ()} if self.keep_det else {})


@dataclass(frozen=True, kw_only=True, eq=False)
class DFP(_WithDeterminant):
    """The Davidon-Fletcher-Powell method, Pearson's Algorithm 4.

    Parameters
    ----------
    reset
        Return to the first matrix every n + 1 steps.
    safeguarded
        Scale the first matrix to the function, and return to it when a direction is not
        downhill. `False` is the paper's method: it starts from the identity, and reverses an
        uphill direction.
    keep_det
        Track `log |det H|` by the recursion of section 5, as the result's `hess_inv_logdet`.
    hess_inv0, keep_hess_inv
        As for `BFGS`.
    search
        By default `searches.Wolfe(curvature=0.1, second_point=True)`.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> A = np.array([[2.0, 1.0], [1.0, 3.0]])
    >>> fun = lambda x: (x @ A @ x / 2, A @ x)
    >>> result = xo.minimize(fun, [1.0, 2.0], jac=True, method=xo.methods.DFP(keep_det=True))
    >>> np.allclose(result.hess_inv @ A, np.eye(2)), float(np.exp(result.hess_inv_logdet).round(9))
    (True, 0.2)
    """

    def _update(self, xp: Backend, matrix: Array, pair: _Pair) -> Array:
        return matrix + _square(xp, pair.s, pair.b) - _square(xp, pair.hy, pair.a)


@dataclass(frozen=True, kw_only=True, eq=False)
class McCormick(_WithDeterminant):
    """McCormick's unsymmetric rank-one update, Pearson's Algorithm 2. The options are `DFP`'s.

    >>> import xpoptim as xo
    >>> problem = xo.problems.rosenbrock()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.McCormick()).x.round(5)
    array([1., 1.])
    """

    _is_symmetric: ClassVar[bool] = False

    def _update(self, xp: Backend, matrix: Array, pair: _Pair) -> Array:
        return matrix + _rank_one(xp, pair.s - pair.hy, pair.s, pair.b)

    def _determinant_ratio(self, xp: Backend, matrix: Array, pair: _Pair, step: Step) -> Array:
        # s'H^-1 s / b, which needs no inverse because s is a multiple of H'g.
        gradient = step.old.gradient
        slope = xp.dot(gradient, pair.s)
        return slope / pair.b * slope / xp.dot(gradient, xp.matvec(matrix, gradient))


@dataclass(frozen=True, kw_only=True, eq=False)
class Pearson(_WithDeterminant):
    """Pearson's own unsymmetric rank-one update, his Algorithm 3. The options are `DFP`'s.

    The right factor is H'y, as in his section 6; equation (12) misprints it.

    >>> import xpoptim as xo
    >>> problem = xo.problems.rosenbrock()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.Pearson()).x.round(5)
    array([1., 1.])
    """

    _is_symmetric: ClassVar[bool] = False

    def _update(self, xp: Backend, matrix: Array, pair: _Pair) -> Array:
        return matrix + _rank_one(xp, pair.s - pair.hy, pair.yh, pair.a)


@dataclass(frozen=True, kw_only=True, eq=False)
class ProjectedGradient(_VariableMetric):
    """The projected gradient method, Pearson's Algorithm 1.

    H is a projection, not an estimate of the inverse Hessian. It vanishes after n steps, so it
    is reset then, whatever `reset` says. The other options are `DFP`'s, without `keep_det`.

    >>> import xpoptim as xo
    >>> problem, method = xo.problems.rosenbrock(), xo.methods.ProjectedGradient()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=method).x.round(5)
    array([1., 1.])
    """

    _is_projection: ClassVar[bool] = True

    def _period(self, n: int) -> int:
        return n

    def _update(self, xp: Backend, matrix: Array, pair: _Pair) -> Array:
        return matrix - _square(xp, pair.hy, pair.a)

    def _inverse_hessian(self, rows: Rows, memory: _Memory) -> Array:
        return _as_matrix(rows.xp, memory.first)  # a singular H would confine a warm start


@dataclass(frozen=True, kw_only=True, eq=False)
class ProjectedNewton(_VariableMetric):
    """The projected Newton-Raphson method, Pearson's Algorithm 7.

    It takes projected gradient steps while it builds an estimate of the inverse Hessian, which
    replaces the projection every n steps. Both updates have H'y as their right factor, where the
    paper misprints Hy. The options are `DFP`'s, without `keep_det`.

    >>> import xpoptim as xo
    >>> problem, method = xo.problems.rosenbrock(), xo.methods.ProjectedNewton()
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=method).x.round(5)
    array([1., 1.])
    """

    _is_projection: ClassVar[bool] = True
    _is_symmetric: ClassVar[bool] = False

    def _floats(self, n: int) -> int:
        return 2 * n * n

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        memory, heading = super()._start(rows, point)
        return memory._replace(estimate=memory.matrix), heading

    def _learn(self, rows: Rows, memory: _Memory, pair: _Pair, step: Step) -> _Memory:
        xp = rows.xp
        miss = pair.s - xp.matvec(memory.estimate, pair.y)
        return memory._replace(
            matrix=memory.matrix - _rank_one(xp, pair.hy, pair.yh, pair.a),
            estimate=memory.estimate + _rank_one(xp, miss, pair.yh, pair.a),
        )

    def _cycled(self, rows: Rows, memory: _Memory) -> _Memory:
        due = memory.steps % rows.batch.n == 0
        return memory._replace(matrix=rows.xp.choose(due, memory.estimate, memory.matrix))

    def _inverse_hessian(self, rows: Rows, memory: _Memory) -> Array:
        return memory.estimate


@dataclass(frozen=True, kw_only=True, eq=False)
class Broyden(_VariableMetric):
    """The Broyden class of updates, with Oren's scaling as an option.

    Parameters
    ----------
    beta
        The member of the class: 0 is DFP and 1 is BFGS. It must not be negative.
    scaling
        When H is multiplied by s'y / y'Hy: before the "first" update, as Shanno and Phua advise;
        "always", which is Oren's method; or "never".
    reset, safeguarded, hess_inv0, keep_hess_inv
        As for `DFP`.
    search
        By default `searches.Wolfe(curvature=0.5)`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem, method = xo.problems.wood(), xo.methods.Broyden(beta=1, scaling="always")
    >>> xo.minimize(problem.fun, problem.x0, jac=True, method=method).x.round(5)
    array([1., 1., 1., 1.])
    """

    beta: float = 0.5
    scaling: Literal["first", "always", "never"] = "first"

    _default_search: ClassVar[Search] = Wolfe(curvature=0.5)

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("scaling", self.scaling, ("first", "always", "never"))
        if not self.beta >= 0:
            raise ValueError(f"beta must not be negative, but got {self.beta}")

    def _scales_first(self) -> bool:
        return self.scaling != "never"

    def _update(self, xp: Backend, matrix: Array, pair: _Pair) -> Array:
        s, _, hy, _, a, b = pair
        w = hy - (a / b)[:, None] * s
        matrix = matrix - _square(xp, hy, a) + float(self.beta) * _square(xp, w, a)
        if self.scaling == "always":
            matrix = (b / a)[:, None, None] * matrix
        return matrix + _square(xp, s, b)
