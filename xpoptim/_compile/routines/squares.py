"""A rank-two update of many symmetric matrices, and a product with them, in one pass.

These are too large to fuse with the round, and NumPy's several passes cost more than the rest of
it. Here a group is one matrix, and the lanes are a strip of a row, which is walked in memory order.
"""

from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..cache.memory import cached
from ..errors import UntraceableError
from ..policy import policy
from ..scalars.graph import Graph, Node
from ..scalars.program import Memory, Stage
from ..targets import cpu

_STRIP = 16  # entries: one or more whole registers, on any processor
_LEAST_ENTRIES = 50_000  # below this, NumPy is too quick for compiling to pay


def add_and_apply(
    matrix: Array, scale: Array, plus: Array, minus: Array, vector: Array
) -> tuple[Array, Array] | None:
    """Return `Backend.add_squares_and_apply`, or `None` if that is better left to NumPy."""
    k, n = plus.shape
    least = {"never": np.inf, "always": 1}.get(policy(), _LEAST_ENTRIES)
    if matrix.size < least or matrix.shape != (k, n, n):
        return None
    try:
        kernels = _kernels(matrix.dtype, n)
    except UntraceableError:
        return None
    matrix = np.require(matrix, requirements=("C", "W"))
    sides = ((scale, (k,)), (plus, (k, n)), (minus, (k, n)), (vector, (k, n)))
    others = [np.ascontiguousarray(np.broadcast_to(*side), matrix.dtype) for side in sides]
    product = np.zeros((k, n), matrix.dtype)
    for kernel in kernels:
        kernel.launch([matrix, *others, product], k)
    return matrix, product


def _kernels(dtype: Any, n: int) -> list[cpu.Kernel]:
    """Return a kernel for the whole strips of each row, and one for the columns that are left."""
    strips, left = divmod(n, _STRIP)
    parts = (0, strips, _STRIP), (n - left, 1, left)
    return [
        cached(("squares", dtype, n, *part), partial(_built, dtype, n, *part))
        for part in parts
        if all(part[1:])
    ]


def _built(dtype: Any, n: int, first: int, strips: int, width: int) -> cpu.Kernel:
    """Compile the update and the product, for some strips of each row from column `first` on."""
    graph = Graph(dtype, exact=True)
    memory, size = Memory(graph), graph.dtype.itemsize
    matrix, scale, plus, minus, vector, product = map(memory.pointer, range(6))
    i = graph.index(n)
    j = graph.index(strips, [i])
    vectors, column = memory.group * n, j * width + first
    row, strip = vectors + i, vectors + column

    def load(pointer: Node, place: Node, shared: bool = False) -> Node:
        return memory.load(pointer, place * size, dtype, "f", shared=shared)

    entry = row * n + column
    squares = [load(side, row, True) * load(side, strip) for side in (plus, minus)]
    new = load(scale, memory.group, True) * load(matrix, entry) + (squares[0] - squares[1])
    total = load(product, strip) + new * load(vector, row, True)
    stores = [
        memory.store(matrix, entry * size, dtype, new),
        memory.store(product, strip * size, dtype, total),
    ]
    return cpu.Kernel.of(graph, [Stage([memory.each(i, [memory.each(j, stores)])])], width)
