"""The factorisations of a rolled graph, which are calls of routines."""

from typing import Any

from ..._arrays import Array, Backend
from ..._arrays.algebra import Algebra
from ..routines import matrices
from ..scalars.graph import Node
from .tensor import Tensor


def _table(array: Tensor) -> Node:
    return array.tabulated(range(array.ndim))


def _result(routine: Any, shape: tuple[int, ...], sizes: tuple[int, ...], *inputs: Node) -> Tensor:
    graph = inputs[0].graph
    table = graph.routine(routine, sizes, graph.scratch_for((routine, *inputs), shape), *inputs)
    return Tensor.from_table(table, shape, "f", ())


class RolledAlgebra(Algebra):
    def cholesky_rows(self, xp: Backend, gram: Array) -> Array:
        return _result(matrices.cholesky, gram.shape, gram.shape[1:], _table(gram))

    def triangularise(self, xp: Backend, columns: Array, count: int) -> Array:
        _, c, m = columns.shape
        work = columns.graph.scratch_for("work", (m + 1, c))
        return _result(matrices.factorise, (1, count, c), (m, count, c), _table(columns.mT), work)

    def damped(self, xp: Backend, upper: Array, weights: Array) -> Array:
        _, n, c = upper.shape
        work = upper.graph.scratch_for("work", (n + 1, c))
        return _result(matrices.damp, upper.shape, (n, c), _table(upper), _table(weights), work)

    def substitute(self, xp: Backend, system: Array) -> Array:
        return _result(matrices.substitute, system.shape[:2], system.shape[1:2], _table(system))

    def invert_upper(self, xp: Backend, upper: Array) -> Array:
        return _result(matrices.invert_upper, upper.shape, upper.shape[1:2], _table(upper))

    def times_transpose(self, xp: Backend, root: Array) -> Array:
        graph, n, columns = root.graph, root.shape[1], _table(root.mT)
        total = _result(matrices.products, root.shape, (n,), columns)
        return Tensor.build(
            graph, root.shape, lambda at: total.element((0, _least(*at[1:]), _most(*at[1:])))
        )

    def solve_definite(self, xp: Backend, matrix: Array, right: Array) -> Array:
        system = xp.concat([matrix, right[..., None]], axis=-1)
        solution = self.substitute(xp, self.cholesky_rows(xp, system))
        return xp.where(xp.isfinite(xp.largest(solution))[:, None], solution, 0.0)


def _least(i: Any, j: Any) -> Any:
    nodes = [index for index in (i, j) if isinstance(index, Node)]
    return nodes[0].graph.minimum(i, j) if nodes else min(i, j)


def _most(i: Any, j: Any) -> Any:
    return i + j - _least(i, j)
