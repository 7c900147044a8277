"""Newton's method: Pearson, "Variable metric methods of minimisation", Algorithm 5."""

from dataclasses import dataclass
from typing import ClassVar, NamedTuple

from .._arrays import Array, linalg
from .._objective.batch import Rows
from .._objective.objective import Point
from ._base import Heading, Step
from ._dense import DenseMethod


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

    _needs_hessian: ClassVar[bool] = True

    def _floats(self, n: int) -> int:
        return 4 * n * n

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
        xp, extent = rows.xp, rows.extent(point.x)
        hessian, gradient = _reduced_hessian(rows, point.hessian), rows.reduced(point.gradient)
        scale = xp.full(extent.shape, 1.0)
        if self.safeguarded:  # a unit diagonal, so that the units of x do not hide an eigenvalue
            effects = xp.abs(xp.diagonal(hessian)) * extent * extent
            floor = xp.eps**0.5 * xp.largest(xp.largest(hessian * xp.outer(extent, extent)))
            scale = xp.ratio(extent, xp.sqrt(xp.maximum(effects, floor[:, None])), extent)
        values, vectors, _ = linalg.eigh(xp, hessian * xp.outer(scale, scale))
        vectors = vectors * scale[..., None]
        size = xp.largest(values)[:, None]
        positive = xp.where(size > 0, xp.maximum(xp.abs(values), 10 * xp.eps * size), 1.0)
        matrix = linalg.from_eigen(1 / positive, vectors)
        direction = -xp.matvec(matrix, gradient)

        saddle = values[:, 0] < -(xp.eps**0.4) * size[:, 0]
        lowest = vectors[..., 0]
        stride = 0.1 / xp.largest(lowest / extent)
        stride = xp.where(xp.dot(gradient, lowest) > 0, -stride, stride)
        escaping = saddle
        if self.safeguarded:
            escaping = saddle & (xp.largest(direction / extent) < 0.01)
        kept = direction if self.safeguarded else 0.0
        direction = xp.choose(escaping, kept + stride[:, None] * lowest, direction)
        # At a saddle the slope is zero, so the search measures against the curvature as well.
        bend = xp.where(escaping, 0.5 * values[:, 0] * stride * stride, 0.0)
        slope = xp.dot(gradient, direction) + bend
        return _Memory(matrix), Heading(
            direction, xp.full((rows.k,), 1.0), slope=slope, saddle=saddle
        )


def _reduced_hessian(rows: Rows, hessian: Array) -> Array:
    """Where x is confined to a plane: the curvature within it, and a positive one across it."""
    hessian = 0.5 * (hessian + hessian.mT)
    if rows.batch.subspace is None:
        return hessian
    xp, within = rows.xp, rows.of(rows.batch.subspace)
    within = xp.diagonal_matrix(within) if within.ndim == 2 else within
    across = xp.eye(rows.batch.n) - within
    stiffness = xp.largest(xp.largest(hessian))[:, None, None]
    return within.mT @ hessian @ within + stiffness * (across.mT @ across)
