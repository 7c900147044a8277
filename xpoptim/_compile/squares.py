"""A rank-two update of many symmetric matrices, and a product with them, in one pass.

These are too large to fuse with the round, and NumPy's several passes cost more than the rest of
it. Here a group is one matrix, and the lanes are a strip of its columns.
"""

from typing import Any

import numpy as np

from .._arrays import Array
from .cache import cached
from .errors import UntraceableError
from .fused import policy
from .graph import Graph, Node
from .program import Memory, Stage
from .targets import cpu

_STRIP = 32
_LEAST_ENTRIES = 50_000  # below this, NumPy is too quick for compiling to pay


def add_and_apply(
    matrix: Array, scale: Array, plus: Array, minus: Array, vector: Array
) -> tuple[Array, Array] | None:
    """`Backend.add_squares_and_apply`, or `None` if that is better left to NumPy."""
    k, n = plus.shape
    least = {"never": np.inf, "always": 1}.get(policy(), _LEAST_ENTRIES)
    if matrix.size < least or matrix.shape != (k, n, n):
        return None
    try:
        kernels = {
            first: _kernel(matrix.dtype, n, min(_STRIP, n - first)) for first in range(0, n, _STRIP)
        }
    except UntraceableError:
        return None
    matrix = np.require(matrix, requirements=("C", "W"))
    sides = ((scale, (k,)), (plus, (k, n)), (minus, (k, n)), (vector, (k, n)))
    others = [np.ascontiguousarray(np.broadcast_to(*side), matrix.dtype) for side in sides]
    product = np.empty((k, n), matrix.dtype)
    for first, kernel in kernels.items():
        kernel.launch([matrix, *others, product, first], k)
    return matrix, product


def _kernel(dtype: Any, n: int, width: int) -> cpu.Kernel:
    def build() -> cpu.Kernel:
        graph = Graph(dtype, exact=True)
        memory, size = Memory(graph), graph.dtype.itemsize
        matrix, scale, plus, minus, vector, product = map(memory.pointer, range(6))
        i, own = graph.index(n), memory.group * n
        row, strip = own + i, own + memory.number("first column")

        def load(pointer: Node, place: Node, shared: bool = False) -> Node:
            return memory.load(pointer, place * size, dtype, "f", shared=shared)

        entry = row * n + memory.number("first column")
        squares = [load(side, row, True) * load(side, strip) for side in (plus, minus)]
        new = load(scale, memory.group, True) * load(matrix, entry) + (squares[0] - squares[1])
        total = graph.reduce("add", i, new * load(vector, row, True))
        update = memory.each(i, [memory.store(matrix, entry * size, dtype, new)])
        return cpu.Kernel(
            graph, [Stage([update, memory.store(product, strip * size, dtype, total)])], width
        )

    return cached(("squares", dtype, n, width), build)
