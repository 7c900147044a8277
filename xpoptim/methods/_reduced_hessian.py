"""Limited-memory reduced-Hessian methods, in O(mn) memory.

Pytlak, "Preconditioned conjugate gradient algorithms with column scaling", section III. The paper
leaves the factor updates to Gill and Leonard; these are a reconstruction. Each problem has room
for m + 1 basis vectors and uses the first `size`. An unused slot is a zero vector in Z, and a row
and column of the identity in C, so the same rotations serve every size.
"""

from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

from .._arrays import Array, Backend, linalg
from .._batch.rows import Rows
from .._objectives.objective import Point
from ._base import Heading, Method, Step, check_choice, check_count
from ._first_step import first_length
from ._shortest import ShortestFamily


class _Basis(NamedTuple):
    vectors: Array  # Z', orthonormal rows, (k, m + 1, n)
    history: Array  # T, upper triangular: the directions that span the space are Z T
    factor: Array  # C, upper triangular: C'C = Z'BZ


class _Memory(NamedTuple):
    basis: _Basis
    size: Array
    ends_in_gradient: Array  # the last column of T is a gradient, soon to be its direction
    root: Array  # sqrt(sigma), for the curvature outside the space


def _rows(matrix: Array) -> list[Array]:
    return [matrix[:, i, :] for i in range(matrix.shape[1])]


@dataclass(frozen=True, kw_only=True, eq=False)
class LRHR(Method):
    """Gill and Leonard's method: BFGS within the span of the last m directions.

    Parameters
    ----------
    m
        The largest dimension of that space; at least 2.
    threshold
        A gradient joins the basis if more than this share of it lies outside.
    rescale
        Re-estimate the curvature outside the space at every step, as y'y / s'y.
    basis
        What spans the space: past "directions", or past "gradients", which loses termination on
        quadratics.
    search
        By default `searches.Wolfe()`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.extros(100)
    >>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.LRHR(m=5)).success)
    True
    """

    m: int = 5
    threshold: float = 1e-4
    rescale: bool = True
    basis: Literal["directions", "gradients"] = "directions"

    def __post_init__(self) -> None:
        super().__post_init__()
        check_count("m", self.m, 2)
        check_choice("basis", self.basis, ("directions", "gradients"))
        if not 0 <= self.threshold < 1:
            raise ValueError(f"threshold must lie in [0, 1), but got {self.threshold}")

    def _slots(self, n: int) -> int:
        return min(self.m + 1, n)

    def _floats(self, n: int) -> int:
        return 2 * self._slots(n) * (n + self._slots(n))

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, slots = rows.xp, self._slots(rows.batch.n)
        unit, length = _normalised(xp, point.gradient)
        root = xp.sqrt(length / first_length(rows, point, unit))
        first = xp.slots(xp.counters(rows.k), slots)
        marker = xp.real_numbers(first)
        factor = xp.diagonal_matrix(xp.where(first, root[:, None], 1.0))
        basis = _Basis(xp.own(xp.outer(marker, unit)), xp.diagonal_matrix(marker), factor)
        memory = _Memory(basis, xp.counters(rows.k, 1), xp.flags(rows.k, True), root)
        return memory, self._heading(rows, basis, point, None)

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, (vectors, history, factor), size = rows.xp, memory.basis, memory.size
        slots = vectors.shape[1]
        s = xp.matvec(vectors, step.s)
        if self.basis == "directions":
            last = xp.slots(size - 1, slots) & memory.ends_in_gradient[:, None]
            history = xp.where(last[:, None, :], s[..., None], history)

        # Orthogonalising twice keeps Z orthonormal even when little of the gradient is new.
        gradient, _ = _normalised(xp, step.new.gradient)
        inside = xp.matvec(vectors, gradient)
        outside = gradient - xp.vecmat(inside, vectors)
        outside, share = _normalised(xp, outside - xp.vecmat(xp.matvec(vectors, outside), vectors))
        grows = (share > max(self.threshold, 100 * xp.eps)) & (size < slots)
        new = xp.slots(size, slots) & grows[:, None]
        corner = new[:, :, None] & new[:, None, :]
        vectors = xp.where(new[..., None], outside[:, None, :], vectors)
        history = xp.where(
            new[:, None, :], xp.where(new, share[:, None], inside)[..., None], history
        )
        factor = xp.where(corner, memory.root[:, None, None], factor)

        y = xp.matvec(vectors, step.y)
        sy = xp.dot(s, y)
        convex, root = step.is_convex(rows, sy), memory.root
        factor = xp.choose(convex, _bfgs_factor(xp, factor, s, y / xp.sqrt(sy)[:, None]), factor)
        if self.rescale:
            root = xp.where(convex, xp.norm(step.y / xp.sqrt(sy)[:, None]), root)
            factor = xp.where(corner, root[:, None, None], factor)

        basis, size = _Basis(vectors, history, factor), size + xp.integers(grows)
        if slots > self.m:
            over = size > self.m
            basis = xp.on_rows(over, lambda basis: _without_oldest(xp, basis), (basis,), basis)
            size = size - xp.integers(over)
        return _Memory(basis, size, grows, root), self._heading(rows, basis, step.new, step)

    def _heading(self, rows: Rows, basis: _Basis, point: Point, step: Step | None) -> Heading:
        xp = rows.xp
        scaled = self._scaled_direction(xp, basis, _to_scaled(xp, basis, point.gradient), step)
        reduced = linalg.solve_triangular(xp, basis.factor, scaled, lower=False)
        direction = xp.vecmat(reduced, basis.vectors)
        return Heading(direction, xp.full((rows.k,), 1.0), slope=self._start_slope(xp, scaled))

    def _scaled_direction(
        self, xp: Backend, basis: _Basis, gradient: Array, step: Step | None
    ) -> Array:
        return -gradient

    def _start_slope(self, xp: Backend, scaled: Array) -> Any:
        return None


@dataclass(frozen=True, kw_only=True, eq=False)
class RHPCG(LRHR, ShortestFamily):
    """R-HPCG: `LRHR` with a shortest-residuals term in its direction.

    An exact search makes that term vanish, so expect the two to perform alike.

    Parameters
    ----------
    rule
        "pr", by (64) in absolute value. The paper also offers "fr", which rarely converges,
        because the metric changes at every step.
    paper_conditions
        As for `ShortestResiduals`.
    m, threshold, rescale, basis, search
        As for `LRHR`.

    Examples
    --------
    >>> import xpoptim as xo
    >>> problem = xo.problems.extros(100)
    >>> bool(xo.minimize(problem.fun, problem.x0, jac=True, method=xo.methods.RHPCG()).success)
    True
    """

    def _scaled_direction(
        self, xp: Backend, basis: _Basis, gradient: Array, step: Step | None
    ) -> Array:
        if step is None:
            return -gradient
        last = xp.matvec(basis.factor, xp.matvec(basis.vectors, step.heading.direction))
        return self._shortest(xp, gradient, _to_scaled(xp, basis, step.y), last)[0]

    def _start_slope(self, xp: Backend, scaled: Array) -> Any:
        return self._slope(xp, scaled)


def _normalised(xp: Backend, vector: Array) -> tuple[Array, Array]:
    """Return a unit vector and the length, without squaring a very large or small number."""
    largest = xp.maximum(xp.largest(vector), xp.tiny)
    vector = vector * (1 / largest)[:, None]
    length = xp.norm(vector)
    return vector * (1 / xp.maximum(length, xp.tiny))[:, None], length * largest


def _to_scaled(xp: Backend, basis: _Basis, gradient: Array) -> Array:
    """Return C^-T Z'g, (60)."""
    return linalg.solve_triangular(
        xp, basis.factor.mT, xp.matvec(basis.vectors, gradient), lower=True
    )


def _bfgs_factor(xp: Backend, factor: Array, s: Array, first: Array) -> Array:
    """Return the triangular factor of the BFGS update of C'C, where `first` is y / sqrt(s'y)."""
    rows = linalg.rotated_toward_first(xp, _rows(factor), xp.matvec(factor, s))
    return xp.stack_rows(linalg.without_subdiagonal(xp, [first, *rows[1:]]))


def _without_oldest(xp: Backend, basis: _Basis) -> _Basis:
    """Delete T's first column, restore both triangles by rotations, and empty the last slot."""
    vectors, history = _rows(basis.vectors), _rows(basis.history[..., 1:])
    columns = _rows(basis.factor.mT)
    for i in range(len(vectors) - 1):
        rotation = linalg.givens(xp, history[i][:, i], history[i + 1][:, i])
        for parts in (vectors, history, columns):
            parts[i], parts[i + 1] = linalg.rotate(rotation, parts[i], parts[i + 1])
    factor = xp.stack_rows(linalg.without_subdiagonal(xp, _rows(xp.stack_columns(columns))))
    slots = len(vectors)
    used = xp.arange(0, slots) < slots - 1
    history[-1], vectors[-1] = 0 * history[-1], 0 * vectors[-1]
    triangle = xp.stack_rows(history)
    return _Basis(
        xp.stack_rows(vectors),
        xp.concat([triangle, 0 * triangle[..., :1]], axis=-1),
        xp.where(used[:, None] & used[None, :], factor, xp.eye(slots)),
    )
