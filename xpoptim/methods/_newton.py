"""Newton's method: Pearson, "Variable metric methods of minimisation", Algorithm 5."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import HALF_PRECISION, Array, EpsPower, linalg
from .._batch.rows import Rows
from .._objectives.objective import Objective, Point
from ._base import Heading, Step
from ._dense import DenseMethod

# An eigenvalue this far below zero, beside the largest, is beyond the error of a Hessian from
# differences of an exact gradient, which has half the digits.
_SADDLE = EpsPower(0.4)


class _Memory(NamedTuple):
    matrix: Array  # the inverse of the Hessian, with its eigenvalues made positive


@dataclass(frozen=True, kw_only=True, eq=False)
class Newton(DenseMethod):
    """Newton's method, with `hess` or with a Hessian by differences of the gradient.

    It follows negative curvature, and does not stop at a saddle even if `gtol` is met there.

    Parameters
    ----------
    safeguarded
        Where the Hessian is indefinite, take the Newton step for its absolute eigenvalues, and
        add the lowest eigenvector once that step is short. `False` is the paper's method, which
        goes along the lowest eigenvector alone.
    hess_inv0
        Used for the first step in place of the Hessian; otherwise as for `BFGS`.
    keep_hess_inv
        As for `BFGS`.
    search
        By default `searches.Wolfe()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> saddle = lambda x: x[0] ** 2 + (x[1] ** 2 - 1) ** 2
    >>> abs(xo.minimize(saddle, [0.0, 0.0], method="newton").x).round(5)
    array([0., 1.])
    """

    safeguarded: bool = True

    def _floats(self, n: int) -> int:
        return 4 * n * n

    def _completed(
        self, objective: Objective, rows: Rows, point: Point, context: Any, wanted: Array
    ) -> Point:
        n = rows.batch.n
        stale = rows.xp.zeros((rows.k, n, n)) if point.hessian is None else point.hessian
        inputs = (point._replace(hessian=None), context, wanted)
        return point._replace(hessian=rows.where(wanted, objective.curvature().at, inputs, stale))

    def _completion_cost(self, objective: Objective, rows: Rows, context: Any) -> Array:
        return objective.curvature().cost(rows, context)

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, given = rows.xp, self._given_matrix(rows)
        memory, heading = self._turn(rows, point)
        if given is None:
            return memory, heading
        direction = -xp.matvec(given, point.gradient)
        slope = xp.dot(point.gradient, direction)
        return memory, xp.choose(
            slope < 0, heading._replace(direction=direction, slope=slope), heading
        )

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        return self._turn(rows, step.new)

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        return self._turn(rows, point)

    def _turn(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        """Return a positive definite inverse Hessian, and a heading that leaves saddles."""
        xp, scale = rows.xp, rows.scales.for_steps(point.x)
        hessian, gradient = (
            _reduced_hessian(rows, point.hessian),
            rows.region.reduced(point.gradient),
        )
        units = xp.full(scale.shape, 1.0)
        if self.safeguarded:  # a unit diagonal, so that the units of x do not hide an eigenvalue
            effects = xp.abs(xp.diagonal(hessian)) * scale * scale
            floor = HALF_PRECISION(xp) * xp.largest(xp.largest(hessian * xp.outer(scale, scale)))
            units = xp.ratio(scale, xp.sqrt(xp.maximum(effects, floor[:, None])), scale)
        values, vectors, _ = linalg.eigh(xp, hessian * xp.outer(units, units))
        vectors = vectors * units[..., None]
        size = xp.largest(values)[:, None]
        positive = xp.where(size > 0, xp.maximum(xp.abs(values), 10 * xp.eps * size), 1.0)
        matrix = linalg.from_eigen(1 / positive, vectors)
        direction = -xp.matvec(matrix, gradient)

        saddle = values[:, 0] < -_SADDLE(xp) * size[:, 0]
        lowest = vectors[..., 0]
        stride = 0.1 / xp.largest(lowest / scale)
        stride = xp.where(xp.dot(gradient, lowest) > 0, -stride, stride)
        escaping = saddle
        if self.safeguarded:
            escaping = saddle & (xp.largest(direction / scale) < 0.01)
        kept = direction if self.safeguarded else 0.0
        direction = xp.choose(escaping, kept + stride[:, None] * lowest, direction)
        # At a saddle the slope is zero, so the search measures against the curvature as well.
        bend = xp.where(escaping, 0.5 * values[:, 0] * stride * stride, 0.0)
        slope = xp.dot(gradient, direction) + bend
        return _Memory(matrix), Heading(
            direction, xp.full((rows.k,), 1.0), slope=slope, unsolved=saddle
        )


def _reduced_hessian(rows: Rows, hessian: Array) -> Array:
    """Return the Hessian; if x is confined to a plane, with a positive curvature across it."""
    hessian = 0.5 * (hessian + hessian.mT)
    xp, within = rows.xp, rows.region.subspace
    if within is None:
        return hessian
    within = xp.diagonal_matrix(within) if within.ndim == 2 else within
    across = xp.eye(rows.batch.n) - within
    stiffness = xp.largest(xp.largest(hessian))[:, None, None]
    return within.mT @ hessian @ within + stiffness * (across.mT @ across)
