"""Linear algebra on real matrices of any size, and on stacks of them.

A small one is written out entry by entry, and a larger one is a single operation.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..scalars import operations as ops
from . import operations as shaped
from . import small_matrices as small
from .graph import ArrayNode
from .loops import scan

MOST_WRITTEN_OUT = 12  # rows; the code grows with their cube
_MOST_IN_STEP = (
    6  # rows whose many right sides share one loop, as a kernel unrolls so short an axis
)


def triangle(a: Any, *, lower: bool, strictly: bool = False) -> Any:
    """Return one triangle of a matrix, with zeros in the other."""
    places = a.graph.places(np.arange(a.shape[-1]))
    rows, columns = (places[:, None], places) if lower else (places, places[:, None])
    return (rows > columns if strictly else rows >= columns).where(a, 0.0)


def _for_each(function: Callable[..., ArrayNode], *stacks: ArrayNode) -> ArrayNode:
    """Apply a function of matrices to each member of stacks, which are broadcast."""
    leading = np.broadcast_shapes(*(stack.shape[:-2] for stack in stacks))
    flat = [a.broadcast_to((*leading, *a.shape[-2:])).reshape((-1, *a.shape[-2:])) for a in stacks]
    if flat[0].shape[0] == 1:
        result = function(*(stack.reshape(stack.shape[-2:]) for stack in stacks))
        return result.reshape((*leading, *result.shape))
    (results,) = scan(lambda *members: [function(*members)], (), flat)
    return results.reshape((*leading, *results.shape[1:]))


def _operation(op: shaped.Algebraic, *inputs: ArrayNode) -> ArrayNode:
    return inputs[0].graph.node(op, "f", *inputs)


def cholesky(a: ArrayNode) -> ArrayNode:
    """Return the lower factor, from the lower triangle."""
    if a.shape[-1] <= MOST_WRITTEN_OUT:
        return small.matrix(small.cholesky(small.entries(a)))
    return _for_each(partial(_operation, shaped.Cholesky()), a)


def solve(a: Any, b: Any, form: str = "general") -> Any:
    """Return X from A X = B. A may be known to be "lower" or "upper", with zeros elsewhere."""
    n, columns = b.shape[-2:]
    if form == "general" and a.kind == "f" and shaped.Cholesky() in (a.op, a.mT.op):
        # NumPy has no triangular solve, so this is how its users write one.
        form = "lower" if a.op == shaped.Cholesky() else "upper"
    written_out = small.solved if form == "general" else partial(small.substituted, form == "lower")
    if max(n, columns) <= MOST_WRITTEN_OUT:
        return small.matrix(written_out(small.entries(a), small.entries(b)))
    if n <= _MOST_IN_STEP:
        weights = [[entry[..., None] for entry in row] for row in small.entries(a)]
        rows = written_out(weights, [[b[..., i, :]] for i in range(n)])
        return small.vector([row for (row,) in rows], -2)
    if a.ndim == 2 and b.ndim > 2:  # one factorisation serves the whole stack
        wide = b.moved(-2, 0)
        return solve(a, wide.reshape((n, -1)), form).reshape(wide.shape).moved(0, -2)
    return _for_each(partial(_operation, shaped.Solve(form)), a, b)


def product(a: Any, b: Any) -> Any:
    """Multiply matrices. An inverse times a few columns or rows is solved for those instead."""
    if a.ndim == b.ndim == 2 and a.kind == "f":
        if isinstance(a.op, shaped.Solve) and 2 * b.shape[1] <= a.shape[1]:
            return _operation(a.op, a.inputs[0], a.inputs[1] @ b)
        if isinstance(b.op, shaped.Solve) and 2 * a.shape[0] <= b.shape[1]:
            return _solved_transpose(b, a.mT).mT @ b.inputs[1]
    return a @ b


def _solved_transpose(solution: Any, right: ArrayNode) -> ArrayNode:
    """Solve with the transpose of the matrix that a solution came from."""
    form = {"lower": "upper", "upper": "lower", "general": "general"}[solution.op.form]
    return _operation(shaped.Solve(form), solution.inputs[0].mT, right)


def log_determinant(a: ArrayNode) -> tuple[ArrayNode, ArrayNode]:
    """Return the determinant's sign, and the logarithm of its size."""
    both = _for_each(partial(_operation, shaped.LogDeterminant()), a)
    return both[..., 0], both[..., 1]


def pseudoinverse(a: Any, cut: ArrayNode) -> Any:
    """Return the pseudoinverse, without the singular values up to `cut` of the largest.

    Its scale is held, which keeps squares in range, and also shows that it jumps with the rank.
    """
    if a.shape[-2] < a.shape[-1]:
        return pseudoinverse(a.mT, cut).mT

    def of_one(matrix: Any) -> Any:
        matrix = matrix.kept()
        largest = abs(matrix.held()).reduced(ops.MAX)
        scale = (largest > 0).where(1 / largest, 1.0)
        return _operation(shaped.Pseudoinverse(), matrix * scale, cut) * scale

    return _for_each(of_one, a)


def transposed(node: Any, weight: Any) -> list[tuple[ArrayNode, ArrayNode]]:
    """Return the operands of an `Algebraic` operation, each with the weight that it gets.

    See Giles, "Collected matrix derivative results for forward and reverse mode algorithmic
    differentiation", 2008; and Murray, "Differentiation of the Cholesky decomposition", 2016.
    """
    a, op = node.inputs[0], node.op
    one = small.identity(node.graph, a.shape[1])
    if isinstance(op, shaped.Solve):
        back = _solved_transpose(node, weight)
        return [
            (a, -node.graph.node(shaped.Product(skipped=1), "f", back, node.mT)),
            (node.inputs[1], back),
        ]
    if isinstance(op, shaped.LogDeterminant):
        return [(a, weight[1] * _operation(shaped.Solve("general"), a.mT, one))]
    if isinstance(op, shaped.Cholesky):
        halved = 1 - 0.5 * one
        inner: Any = triangle(node.mT @ weight, lower=True) * halved
        for _ in range(2):
            inner = _operation(shaped.Solve("upper"), node.mT, inner).mT
        return [(a, triangle(inner + inner.mT, lower=True) * halved)]
    # -P' W P' + P' P W' (I - P A) + (I - A P) W' P P', grouped so that no product is m by m.
    inner, beyond = weight @ node.mT, weight.mT @ (node @ node.mT)
    return [(a, node.mT @ (inner.mT @ (one - node @ a) - inner) + beyond - a @ (node @ beyond))]
