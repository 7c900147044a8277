"""Factorisations, solves and sorts in a kernel: calls of routines, and their derivatives.

A routine knows nothing of variables. So each result is given its slope by each variable, from the
formula for its differential, as the values that a loop carries are.
"""

from collections.abc import Sequence
from typing import Any

from ..errors import TOO_LARGE, UntraceableError
from ..functions import FUNCTIONS
from ..routines import factors
from ..scalars import operations as ops
from ..scalars.differentiate import Differentiator
from ..scalars.graph import Graph, Index, Node
from ..tensors.tensor import Tensor, apply, elementwise, flat
from . import operations as shaped
from .operations import Shape

# Words for one matrix. With more, they fit in no cache, and going backwards is far less work.
_MOST_SLOPES = 2**20

At = tuple[Index, ...]


class LoweredAlgebra:
    """The lowering of the `Algebraic` operations. With no `slopes`, nothing is differentiated."""

    def __init__(self, graph: Graph, slopes: Differentiator | None) -> None:
        self._graph, self._slopes = graph, slopes

    def __call__(self, op: shaped.Algebraic, *inputs: Tensor) -> Tensor:
        match op:
            case shaped.Cholesky():
                return self._cholesky(*inputs)
            case shaped.Solve():
                return self._solve(op.form, *inputs)
            case shaped.LogDeterminant():
                return self._log_determinant(*inputs)
            case shaped.Pseudoinverse():
                return self._pseudoinverse(*inputs)
        return self._order(*inputs)

    def _cholesky(self, a: Tensor) -> Tensor:
        n = a.shape[0]
        factor = self._call(factors.lower_factor, a.size, (n,), _table(a))
        slopes = {
            variable: self._call(
                factors.lower_factor_slope, a.size, (n,), factor, _table(self._slope(a, [variable]))
            )
            for variable in self._variables(a)
        }
        return self._with_slopes(
            _read(factor, a.shape), {v: _read(table, a.shape) for v, table in slopes.items()}
        )

    def _solve(self, form: str, a: Tensor, b: Tensor) -> Tensor:
        """Solve A X = B, and then A dX = dB - dA X for all the variables at once."""
        x = self._solution(form, a, b)
        moving = self._variables(a)
        misfit = b - a @ x if moving else b
        if not (variables := self._variables(misfit)):
            return x
        slopes = self._solution(form, a, self._slope(misfit, variables))
        return self._with_slopes(x, {v: _plane(slopes, i) for i, v in enumerate(variables)})

    def _solution(self, form: str, a: Tensor, b: Tensor) -> Tensor:
        sizes = a.shape[0], b.size // a.shape[0]
        if form == "general":
            table = self._call(factors.solve_pivoted, b.size, sizes, self._pivoted(a), _table(b))
        else:
            triangle = *sizes, form == "lower"
            table = self._call(factors.solve_triangle, b.size, triangle, _table(a), _table(b))
        return _read(table, b.shape)

    def _pivoted(self, a: Tensor) -> Node:
        n = a.shape[0]
        return self._call(factors.pivoted_factors, factors.pivoted_words(n), (n,), _table(a))

    def _log_determinant(self, a: Tensor) -> Tensor:
        """Return the sign and the logarithm, whose differential is the trace of inv(A) dA."""
        graph, n, table = self._graph, a.shape[0], self._pivoted(a)
        pivots = Tensor.build(graph, (n,), lambda at: _word(table, at[0] * (n + 1)))
        signs = apply(FUNCTIONS["sign"], pivots).reduced(ops.MUL).element(())
        logarithm = apply(FUNCTIONS["log"], elementwise(abs, pivots)).reduced(ops.ADD)
        if self._variables(a):
            inverse = self._solution("general", a, _identity(graph, n))
            logarithm = self._varying_as(logarithm, (inverse.mT * a).reduced(ops.ADD))
        sign = signs * _word(table, factors.pivoted_words(n) - 1)
        return Tensor.of(graph, [sign, logarithm.element(())])

    def _pseudoinverse(self, a: Tensor, cut: Tensor) -> Tensor:
        """Return P, with dP = -P dA P + P P' dA' (I - A P) + (I - P A) dA' P' P.

        See Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares
        problems whose variables separate", 1973. The products are grouped to be small.
        """
        graph, (m, n), a = self._graph, a.shape, a.stored()
        inputs = _table(a), _table(cut)
        work = graph.scratch_for(("work", *inputs), (factors.pseudoinverse_words(m, n),))
        p = _read(self._call(factors.pseudoinverse, a.size, (m, n), *inputs, work), (n, m))
        if not self._variables(a):
            return p
        gram, pa = (p @ p.mT).stored(), (p @ a).stored()
        null = _identity(graph, n) - elementwise(Node.held, pa)
        small = null @ pa.mT - pa - gram @ (a.mT @ elementwise(Node.held, a)).stored()
        return self._varying_as(p, (gram @ a.mT + small.stored() @ p).stored())

    def _order(self, keys: Tensor) -> Tensor:
        graph, n, table = self._graph, keys.shape[-1], _table(keys)
        work = graph.scratch_for(("work", table), (n + 2,))
        order = self._call(factors.sorting_order, keys.size, (keys.size // n, n), table, work)
        return elementwise(lambda place: graph.converted(place, "i"), _read(order, keys.shape))

    def _call(self, routine: Any, words: int, sizes: tuple[int, ...], *inputs: Node) -> Node:
        result = self._graph.scratch_for((routine, sizes, *inputs), (words,))
        return self._graph.routine(routine, sizes, result, *inputs)

    # Slopes

    def _variables(self, values: Tensor) -> list[Node]:
        """Return the variables that some entry may depend on."""
        if self._slopes is None:
            return []
        mask = 0
        for entry in _rows(values)[1]:
            mask |= self._slopes.mask(entry)
        if values.size * mask.bit_count() > _MOST_SLOPES:
            raise UntraceableError(TOO_LARGE)
        return self._slopes.variables_in(mask)

    def _slope(self, values: Tensor, variables: Sequence[Node]) -> Tensor:
        """Return the derivatives by some variables, which are along a further axis."""
        slopes, zero = self._slopes, self._graph.constant(0.0, "f")
        assert slopes is not None

        def element(at: At) -> Node:
            return slopes.gradient(values.element(at[:-1])).get(variables[at[-1]], zero)  # type: ignore[index]

        shape = *values.shape, len(variables)
        return Tensor.build(self._graph, shape, element, may_loop=values.lazy)

    def _with_slopes(self, values: Tensor, slopes: dict[Node, Tensor]) -> Tensor:
        def sloped(value: Node, *entries: Node) -> Node:
            assert self._slopes is not None
            return self._slopes.sloped(value, dict(zip(slopes, entries, strict=True)))

        def element(at: At) -> Node:
            return sloped(*(part.element(at) for part in (values, *slopes.values())))

        return Tensor.build(self._graph, values.shape, element) if slopes else values

    def _varying_as(self, values: Tensor, model: Tensor) -> Tensor:
        """Return the values, with the derivatives of a model that is linear in the operands."""
        variables = self._variables(model)
        slopes = self._slope(model, variables)
        return self._with_slopes(values, {v: _plane(slopes, i) for i, v in enumerate(variables)})


def _rows(values: Tensor) -> tuple[Node | None, list[Node]]:
    """Return the counter of a loop over the entries in row-major order, if any, and one pass's."""
    axes = range(max(values.loop_axes(), default=-1) + 1)
    index = values.loop(axes) if axes else None
    return index, [values.element(at) for at in values.rows(axes, 0 if index is None else index)]


def _table(values: Tensor) -> Node:
    index, row = _rows(values)
    return (
        values.graph.node(ops.LIST, "p", *row) if index is None else values.graph.table(index, row)
    )


def _word(table: Node, place: Index) -> Node:
    return table.graph.read(table, place, "f").held()


def _read(table: Node, shape: Shape) -> Tensor:
    """Return what a routine has written, as constants in derivatives."""
    return Tensor.build(table.graph, shape, lambda at: _word(table, flat(at, shape)))


def _plane(values: Tensor, i: int) -> Tensor:
    return Tensor.build(values.graph, values.shape[:-1], lambda at: values.element((*at, i)))


def _identity(graph: Graph, n: int) -> Tensor:
    def element(at: At) -> Node:
        return graph.converted(at[0], "n").equals(graph.converted(at[1], "n")).where(1.0, 0.0)

    return Tensor.build(graph, (n, n), element)
