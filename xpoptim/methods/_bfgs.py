"""Self-scaling BFGS, the default for small problems."""

from dataclasses import dataclass
from typing import NamedTuple

from .._arrays import Array, Backend, linalg
from .._batch.rows import Rows
from .._objectives.objective import Point
from ._active_set import step_within_bounds
from ._base import Bounded, Heading, InPlace, Step
from ._dense import DenseMethod, packed_symmetric
from ._first_step import first_metric


class _Memory(NamedTuple):
    packed: Array  # H
    scaled: Array  # 1 once H has been scaled to the function, and 0 before


def bfgs_terms(
    xp: Backend, s: Array, hy: Array, a: Array, b: Array, gamma: Array, use: Array
) -> tuple[Array, Array]:
    """Return p and q, zero unless `use`, such that BFGS updates gamma H by adding p p' - q q'.

    a is y'Hy and b is s'y. Squares keep H exactly symmetric, which matters because scaling
    would enlarge an unsymmetric error at every step.
    """
    root = xp.sqrt(b + gamma * a)
    pick = xp.chooser(use)
    along_s, along_hy = pick((root / b, gamma / root), (xp.zeros(b.shape),) * 2)
    minus = along_hy[:, None] * hy
    return along_s[:, None] * s - minus, minus


@dataclass(frozen=True, kw_only=True, eq=False)
class BFGS(Bounded, InPlace, DenseMethod):
    """BFGS with a self-scaling inverse Hessian. It takes bounds.

    H is multiplied by twice s'y / y'Hy (LeNir, equation 2.41) before its first update, and by
    that ratio clipped to [1, 2] before each later one: BFGS shrinks a matrix that is too large
    quickly, but is slow to enlarge one that is too small.

    Parameters
    ----------
    hess_inv0
        The first inverse Hessian, (n, n) or (..., n, n) per problem, such as a result's
        `hess_inv`. A singular one confines x to the plane through x0 that its range spans.
    keep_hess_inv
        Whether the result has `hess_inv`. By default one problem does and a batch does not.
    search
        A line search; by default `searches.Wolfe()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.rosenbrock()
    >>> first = xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.BFGS())
    >>> warm = xo.methods.BFGS(hess_inv0=first.hess_inv)
    >>> again = xo.minimize(problem.fun, first.x + 1e-4, jac=True, method=warm)
    >>> bool(again.success and again.nit < 6)
    True
    """

    def _inverse_hessian(self, rows: Rows, memory: _Memory) -> Array:
        return rows.xp.unpacked(memory.packed)

    def _most_unrolled(self) -> int:
        return 12

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, given = rows.xp, self._given_matrix(rows)
        if given is None:
            matrix = xp.diagonal_matrix(first_metric(rows, point))
            memory = _Memory(xp.packed(matrix), xp.zeros((rows.k,)))
        else:
            memory = _Memory(packed_symmetric(xp, given), xp.full((rows.k,), 1.0))
        return memory, _heading(rows, memory.packed, point)

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, s, y = rows.xp, step.s, step.y
        if rows.region.box is not None:
            # A variable that rests on a bound may have any gradient, and says nothing of the rest.
            y = xp.where((s == 0) & rows.region.blocked(step.new.x, -step.new.gradient), 0.0, y)
        hy = xp.matvec(xp.unpacked(memory.packed), y)
        a, b = xp.dot(y, hy), xp.dot(s, y)
        gamma = b / a
        use = step.is_convex(rows, b) & (gamma > 0) & (gamma < xp.huge)
        gamma = xp.where(memory.scaled > 0, xp.clamp(gamma, 1.0, 2.0), 2 * gamma)
        ones = xp.full((rows.k,), 1.0)
        gamma, scaled = xp.choose(use, (gamma, ones), (ones, memory.scaled))
        terms, projected = bfgs_terms(xp, s, hy, a, b, gamma, use), _projected(rows, step.new)
        matrix, uphill = xp.add_squares_and_apply(memory.packed, gamma, *terms, projected)
        return _Memory(matrix, scaled), _heading(rows, matrix, step.new, uphill)

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        xp = rows.xp
        fresh = self._start(rows, point)[0]
        sound = xp.dot(point.gradient, xp.matvec(xp.unpacked(memory.packed), point.gradient)) > 0
        memory = xp.choose(sound & (memory.scaled > 0), memory, fresh)
        if measured is not None:
            mask, factor = measured
            matrix = factor @ factor.mT
            # Variables on a bound were not probed, and keep their old diagonal.
            missing = xp.diagonal(matrix) == 0
            kept = xp.where(missing, xp.abs(xp.diagonal(xp.unpacked(memory.packed))), 0.0)
            matrix = packed_symmetric(xp, matrix + xp.diagonal_matrix(kept))
            mask = mask & xp.all(xp.isfinite(matrix), axis=(-2, -1))
            memory = xp.choose(mask, _Memory(matrix, xp.full((rows.k,), 1.0)), memory)
        return memory, _heading(rows, memory.packed, point)


def _projected(rows: Rows, point: Point) -> Array:
    return (
        point.gradient
        if rows.region.box is None
        else rows.region.projected(point.x, point.gradient)
    )


def _heading(rows: Rows, packed: Array, point: Point, uphill: Array | None = None) -> Heading:
    """Return the quasi-Newton heading. `uphill` is H times the projected gradient, if known."""
    xp = rows.xp
    direction = -(
        xp.matvec(xp.unpacked(packed), _projected(rows, point)) if uphill is None else uphill
    )
    if rows.region.box is not None:
        direction = _bounded_direction(rows, xp.unpacked(packed), point, direction)
    return Heading(direction, xp.full((rows.k,), 1.0))


def _bounded_direction(rows: Rows, matrix: Array, point: Point, free_step: Array) -> Array:
    """Return the quasi-Newton direction with the variables that meet their bounds held there."""
    xp = rows.xp

    def solve(matrix: Array, free_step: Array, held: Array, target: Array) -> Array:
        """Return d = -H (g - mu), with forces mu on the held variables alone."""
        scale = xp.where(held, 1 / xp.sqrt(xp.diagonal(matrix)), 0.0)
        block = matrix * xp.outer(scale, scale) + xp.diagonal_matrix(xp.real_numbers(~held))
        force = linalg.solve_definite(xp, block, scale * (target - free_step))
        return xp.where(held, target, free_step + xp.matvec(matrix, scale * force))

    def pinned(held: Array, target: Array) -> Array:
        inputs = (matrix, free_step, held, target)
        return xp.on_rows(xp.any(held, axis=-1), solve, inputs, free_step)

    return step_within_bounds(rows, point, pinned)
