"""Conjugate gradients in a block diagonal variable metric.

Oren, "A combined variable metric - conjugate gradient algorithm for a class of large scale
unconstrained minimization problems", Algorithms 1 and 2. Blocks are (k, h, m, m).
"""

from dataclasses import dataclass, replace
from typing import Any, ClassVar, Literal, NamedTuple

from .._arrays import HALF_PRECISION, Array, Backend, linalg, to_backend
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._objectives.blocks import Structure
from .._objectives.objective import Point
from ..searches import Search
from ._base import ABOVE_ROUNDING, Bounded, Heading, Method, Step, check_choice
from ._conjugate import ACCURATE_SEARCH, is_descent
from ._dense import keeps_matrix
from ._first_step import plain_metric


class _Cycle(NamedTuple):
    frozen: Array  # D0, the metric of this cycle
    square: Array  # g'D0 g at the last point
    steps: Array
    direction: Array


class _Memory(NamedTuple):
    blocks: Array  # D
    untried: Array  # (k, h): the blocks that have had no update
    cycle: _Cycle


@dataclass(frozen=True, kw_only=True, eq=False)
class VMCG(Bounded, Method):
    """Oren's method, for a Hessian that is block diagonal plus rank r. It takes bounds.

    Each cycle takes r + 1 conjugate gradient steps in a frozen metric, while every block of D
    learns its part of the inverse Hessian for the next cycle. If the solver is given `hess`, the
    metric is the inverse of those exact blocks, which is Bertsekas' method.

    Parameters
    ----------
    update
        "rank-one", which is exact on a quadratic after m steps; or "bfgs", which does as well on
        convex blocks but can stall on others.
    safeguarded
        Apply the rank-one update for either sign of its denominator, and make each block positive
        definite when it is frozen. `False` is the printed rule, which starts from the identity
        and can only enlarge D, so it stalls unless the blocks are quadratic.
    cap
        The longest first step of a block in each cycle, in the units of x. It keeps one flat
        block from throttling the rest, which helps most on nonconvex costs.
    hess_inv0
        The first D: (m, m), (h, m, m) or (..., h, m, m).
    keep_hess_inv
        Whether the result has D as `hess_inv`. By default one problem does and a batch does not.
    search
        By default `searches.Wolfe(curvature=0.1, second_point=True)`.

    Examples
    --------
    >>> import numpy as np, xpoptim as xo
    >>> cost = lambda x: (np.sum(np.cosh(x)), np.sinh(x))
    >>> method = xo.methods.VMCG(cap=1.0)
    >>> xo.allocate(cost, np.zeros((2, 1)), [[1.0, 1.0]], [4.0], method=method).x.round(5)
    array([[2.],
           [2.]])
    """

    update: Literal["rank-one", "bfgs"] = "rank-one"
    safeguarded: bool = True
    cap: float | None = None
    hess_inv0: Any = None
    keep_hess_inv: bool | None = None

    _default_search: ClassVar[Search] = ACCURATE_SEARCH

    def __post_init__(self) -> None:
        super().__post_init__()
        check_choice("update", self.update, ("rank-one", "bfgs"))
        if self.cap is not None and not self.cap > 0:
            raise ValueError(f"cap must be positive, but got {self.cap}")

    def _floats(self, n: int) -> int:
        return 16 * n  # for blocks of about four

    def _in_blocks(self, structure: Structure) -> Method:
        return _VMCGInBlocks(structure=structure, **vars(self))

    def _prepare(self, batch: Batch) -> Method:
        raise ValueError(
            "method VMCG needs a problem in blocks; use minimize_separable, allocate or "
            "optimal_control"
        )


@dataclass(frozen=True, kw_only=True, eq=False)
class _VMCGInBlocks(VMCG):
    structure: Structure

    def _prepare(self, batch: Batch) -> Method:
        if self.hess_inv0 is None:
            return self
        h, m = batch.variable_shape
        given = to_backend(batch.xp, "hess_inv0", self.hess_inv0)
        if tuple(given.shape[-3:]) not in ((m, m), (h, m, m)):
            raise ValueError(f"hess_inv0 has shape {tuple(given.shape)}, but expected {(h, m, m)}")
        given = batch.xp.broadcast_to(given, (*given.shape[:-3], h, m, m))
        return replace(self, hess_inv0=batch.per_problem("hess_inv0", given, 3))

    def _blank_report(self, batch: Batch) -> dict[str, tuple[int, ...]]:
        shape = (*batch.variable_shape, batch.variable_shape[-1])
        return {"hess_inv": shape} if keeps_matrix(self.keep_hess_inv, batch) else {}

    def _report(self, rows: Rows, memory: _Memory) -> dict[str, Array]:
        return dict.fromkeys(self._blank_report(rows.batch), memory.blocks)

    def _start(self, rows: Rows, point: Point) -> tuple[_Memory, Heading]:
        xp, given = rows.xp, self.hess_inv0
        if given is not None:
            blocks = xp.own(rows.of(given))
        else:
            diagonal = (
                plain_metric(rows, point) if self.safeguarded else xp.full(point.x.shape, 1.0)
            )
            blocks = xp.diagonal_matrix(_in_blocks(rows, diagonal))
        untried = xp.full(blocks.shape[:2], given is None and self.safeguarded, xp.bool)
        return self._resume(rows, _Memory(blocks, untried, None), point, None)  # type: ignore[arg-type]

    def _resume(
        self, rows: Rows, memory: _Memory, point: Point, measured: tuple[Array, Array] | None
    ) -> tuple[_Memory, Heading]:
        cycle = self._new_cycle(rows, memory.blocks, point.x, point.gradient)
        return memory._replace(cycle=cycle), Heading(cycle.direction, rows.xp.full((rows.k,), 1.0))

    def _advance(self, rows: Rows, memory: _Memory, step: Step) -> tuple[_Memory, Heading]:
        xp, new, (blocks, untried, cycle) = rows.xp, step.new, memory
        structure = self.structure
        if structure.hess is None:
            change = structure.change(xp, step.old, new)
            p, q, x = (_in_blocks(rows, vector) for vector in (step.s, change, new.x))
            blocks, untried = self._learn(xp, blocks, untried, p, q, x)

        gradient = rows.region.projected(new.x, new.gradient)
        scaled = _times(rows, cycle.frozen, gradient)
        square = xp.dot(gradient, scaled)
        direction = (square / cycle.square)[:, None] * step.heading.direction - scaled  # (19)
        if rows.region.box is not None:
            direction = xp.where(rows.region.blocked(new.x, direction), 0.0, direction)
        cycle = _Cycle(cycle.frozen, square, cycle.steps + 1, direction)
        over = (cycle.steps > structure.rank) | ~is_descent(rows, new.gradient, direction, square)
        # Freezing costs far more than a step, so it is worth making the host wait to skip it.
        inputs = (rows, blocks, new.x, new.gradient)
        cycle = xp.on_rows(over & step.taken, self._new_cycle, inputs, cycle, only=xp.skips_rows)
        length = xp.minimum(
            step.matching_length(rows, cycle.direction), 1.0 if self.safeguarded else xp.huge
        )
        return _Memory(blocks, untried, cycle), Heading(cycle.direction, length)

    def _learn(
        self, xp: Backend, blocks: Array, untried: Array, p: Array, q: Array, x: Array
    ) -> tuple[Array, Array]:
        """Update each block by its step p and its change in gradient q, and mark those untried."""
        p_length, q_length = xp.norm(p), xp.norm(q)
        # In a block that has all but stopped, q is rounding error.
        moved = (p_length > 100 * xp.eps * xp.norm(x)) & (q_length > 0)
        # |p| / |q| and not p'q / q'q, which would make the first denominator zero.
        scaled = xp.diagonal_matrix((p_length / q_length)[..., None] + 0 * p)
        blocks = xp.where((untried & moved)[..., None, None], scaled, blocks)
        dq = xp.matvec(blocks, q)
        if self.update == "bfgs":
            a, b = xp.dot(q, dq), xp.dot(p, q)
            use, root = moved & (b > HALF_PRECISION(xp) * p_length * q_length), xp.sqrt(a + b)
            minus = xp.where(use[..., None], dq / root[..., None], 0.0)
            plus = xp.where(use[..., None], (root / b)[..., None] * p - minus, 0.0)
            return blocks + (xp.outer(plus, plus) - xp.outer(minus, minus)), untried & ~moved
        v = p - dq
        vq, v_length = xp.dot(v, q), xp.norm(v)
        size = xp.abs(vq) if self.safeguarded else vq
        use = (
            moved
            & (size > HALF_PRECISION(xp) * v_length * q_length)
            & (v_length > ABOVE_ROUNDING(xp) * p_length)
        )
        weight = xp.where(use, 1 / vq, 0.0)
        return blocks + weight[..., None, None] * xp.outer(v, v), untried & ~moved  # (18)

    def _new_cycle(self, rows: Rows, blocks: Array, x: Array, gradient: Array) -> _Cycle:
        """Freeze the blocks as a positive definite metric, and start downhill in it."""
        xp, hess = rows.xp, self.structure.hess
        if hess is not None:
            frozen = _definite(rows, hess(rows, x)[0], inverted=True)
        elif self.safeguarded and self.update == "rank-one":
            frozen = _definite(rows, blocks, inverted=False)
        else:
            frozen = blocks
        if rows.region.box is not None:
            frozen = _with_held(xp, frozen, _in_blocks(rows, rows.region.blocked(x, -gradient)))
        gradient = rows.region.projected(x, gradient)
        if self.cap is not None:
            length = xp.norm(xp.matvec(frozen, _in_blocks(rows, gradient)))
            frozen = frozen * (self.cap / xp.maximum(length, self.cap))[..., None, None]
        scaled = _times(rows, frozen, gradient)
        return _Cycle(frozen, xp.dot(gradient, scaled), xp.counters(rows.k), -scaled)


def _in_blocks(rows: Rows, vector: Array) -> Array:
    return rows.xp.reshape(vector, (vector.shape[0], *rows.batch.variable_shape))


def _times(rows: Rows, blocks: Array, vector: Array) -> Array:
    return rows.region.confined(
        rows.xp.reshape(rows.xp.matvec(blocks, _in_blocks(rows, vector)), vector.shape)
    )


def _definite(rows: Rows, blocks: Array, *, inverted: bool) -> Array:
    """Return the blocks, or their inverses, with positive eigenvalues of limited spread."""
    xp, padding = rows.xp, rows.batch.padding
    if padding is not None:  # the padding takes an eigenvalue that lies among the others
        padding = xp.reshape(padding, rows.batch.variable_shape)
        filler = xp.where(padding, blocks[..., 0, :1], 0.0)
        blocks = xp.where(
            padding[..., None] | padding[..., None, :], xp.diagonal_matrix(filler), blocks
        )
    if blocks.shape[-1] == 1:
        values, vectors = blocks[..., 0], xp.full(blocks.shape, 1.0)
    else:
        values, vectors, _ = linalg.eigh(xp, blocks)
    values = xp.abs(values)
    largest = xp.max(values, axis=-1, keepdims=True)
    # A block with no curvature at all borrows that of its neighbours.
    usual = xp.sum(largest, axis=1, keepdims=True) / largest.shape[1]
    largest = xp.where(largest > 0, largest, usual)
    values = xp.maximum(values, HALF_PRECISION(xp) * xp.where(largest > 0, largest, 1.0))
    if inverted:
        return linalg.from_eigen(1 / values, vectors)
    # A rank-one update with a small denominator leaves one huge eigenvalue.
    return linalg.from_eigen(
        xp.minimum(values, 1e4 * xp.min(values, axis=-1, keepdims=True)), vectors
    )


def _with_held(xp: Backend, blocks: Array, held: Array) -> Array:
    """Return the inverse Hessian of the free variables alone, by eliminating each held one."""
    for j in range(blocks.shape[-1]):
        column = blocks[..., j]
        share = xp.where(held[..., j : j + 1], xp.ratio(column, column[..., j : j + 1]), 0.0)
        blocks = blocks - xp.outer(share, column)
    return xp.where(held[..., None] | held[..., None, :], 0.0, blocks)
