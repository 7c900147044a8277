"""Loops over the entries of a sparse matrix, for NumPy, which needs several passes for each.

A group is one matrix, and has one lane. All sizes come at run time, so each loop is compiled once.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..cache.memory import cached
from ..scalars import operations as ops
from ..scalars.graph import Graph
from ..scalars.program import Memory, Stage
from ..targets import cpu
from ..targets.builder import Builder, Count, Value
from ..targets.instructions import Lanes
from ..targets.lower import lower

INDEX = np.dtype(np.int32)
_CHAINS = 4  # of a long sum, which hide the latency of an addition


def run(routine: Callable[..., None], tables: tuple[Any, ...], *others: Any) -> Any:
    """Run a routine on each problem's row of the `tables`, and return the first, which it writes.

    The `others` are common to the problems: arrays of `INDEX`, and integers.
    """
    first, kinds = tables[0], tuple(isinstance(other, int) for other in others)
    key = "sparse", routine.__name__, first.dtype
    kernel = cached(key, lambda: _kernel(key, routine, first.dtype, len(tables), kinds))
    tables = first, *[np.ascontiguousarray(table, first.dtype) for table in tables[1:]]
    if len(first):
        words = [word for table in tables for word in (table, table.shape[1])]
        kernel.launch([*words, *others], len(first))
    return first


def _kernel(key: Any, routine: Any, dtype: Any, tables: int, are_numbers: Any) -> cpu.Kernel:
    def build() -> Any:
        graph = Graph(dtype)
        memory = Memory(graph)
        inputs = [
            graph.offset(memory.pointer(i), memory.group * memory.number(("length", i)))
            for i in range(tables)
        ]
        for i, is_number in enumerate(are_numbers, tables):
            inputs.append(memory.number(i) if is_number else memory.pointer(i))
        return lower(graph, [Stage([graph.routine(routine, (), *inputs)])], Lanes(1)), None

    return cpu.Kernel([cpu.Cpu().compiled(key, build)()[0]], 1, dtype)


def _index(array: Value, place: Count) -> Value:
    """Load an entry of an array of `INDEX`."""
    b = array.builder
    offset = b.named(place * INDEX.itemsize, "n")
    return Value(b, b.code.load(array.name, offset, ops.Load(INDEX, True), "n"), "n")


def _ends(starts: Value, i: Value) -> tuple[Value, Value]:
    return _index(starts, i), _index(starts, i + 1)


def _add(table: Value, place: Value, term: Value) -> None:
    table[place] = table[place] + term


# Products. Each takes the result, the entries, a vector, and the pattern by rows.


def _row_times(b: Builder, entries: Value, vector: Value, columns: Value, ends: Any) -> Value:
    first, end = ends
    return b.sums(first, end, [0.0], lambda e: [entries[e] * vector[_index(columns, e)]])[0]


def _add_row(b: Builder, out: Value, entries: Value, by: Value, columns: Value, ends: Any) -> None:
    for e in b.range(*ends):
        _add(out, _index(columns, e), entries[e] * by)


def times(
    b: Builder, out: Value, entries: Value, vector: Value, starts: Value, columns: Value, m: Value
) -> None:
    """Write J v."""
    for i in b.range(0, m):
        out[i] = _row_times(b, entries, vector, columns, _ends(starts, i))


def transposed_times(
    b: Builder, out: Value, entries: Value, vector: Value, starts: Value, columns: Value, m: Value
) -> None:
    """Add J'u."""
    for i in b.range(0, m):
        _add_row(b, out, entries, vector[i], columns, _ends(starts, i))


def normal_times(
    b: Builder, out: Value, entries: Value, vector: Value, starts: Value, columns: Value, m: Value
) -> None:
    """Add J'J v, in one pass over J."""
    for i in b.range(0, m):
        ends = _ends(starts, i)
        _add_row(b, out, entries, _row_times(b, entries, vector, columns, ends), columns, ends)


# A symmetric matrix by its envelope: row i has the columns from firsts[i] to i, and its entry j
# lies at origins[i] + j. Cholesky's factor has the same envelope (Jennings, "A compact storage
# scheme for the solution of symmetric linear simultaneous equations", 1966).


def _dot(b: Builder, left: Value, right: Value, first: Value, end: Value) -> Value:
    passes = (end - first) // _CHAINS

    def terms(i: Value) -> list[Value]:
        u, v = (table.at(first + i * _CHAINS) for table in (left, right))
        return [u[chain] * v[chain] for chain in range(_CHAINS)]

    chains = b.sums(0, passes, [0.0] * _CHAINS, terms)
    total = (chains[0] + chains[1]) + (chains[2] + chains[3])
    return b.sums(first + passes * _CHAINS, end, [total], lambda j: [left[j] * right[j]])[0]


def add_squares(
    b: Builder,
    matrix: Value,
    entries: Value,
    begins: Value,
    ends: Value,
    ranks: Value,
    origins: Value,
    count: Value,
) -> None:
    """Add a a' for each of `count` runs of entries. `ranks` has each entry's row in the matrix."""
    for piece in b.range(0, count):
        begin = _index(begins, piece)
        for e in b.range(begin, _index(ends, piece)):
            entry, i = entries[e], _index(ranks, e)
            row = matrix.at(_index(origins, i))
            for other in b.range(begin, e + 1):
                _add(row, _index(ranks, other), entry * entries[other])


def cholesky(
    b: Builder, matrix: Value, least: Value, firsts: Value, origins: Value, n: Value
) -> None:
    """Factorise in place, with no pivot's square below `least`. The diagonal is left inverted."""
    for i in b.range(0, n):
        first, row = _index(firsts, i), matrix.at(_index(origins, i))
        for j in b.range(first, i):
            above, other_first = matrix.at(_index(origins, j)), _index(firsts, j)
            common = first + other_first - first.at_most(other_first)
            row[j] = (row[j] - _dot(b, row, above, common, j)) * above[j]
        square = row[i] - _dot(b, row, row, first, i)
        row[i] = 1.0 / (square > least[i]).where(square, least[i]).sqrt()


def substitute(
    b: Builder, x: Value, factor: Value, firsts: Value, origins: Value, n: Value
) -> None:
    """Solve with the factor and then with its transpose, in place."""
    for i in b.range(0, n):
        row = factor.at(_index(origins, i))
        (known,) = b.sums(_index(firsts, i), i, [0.0], lambda j, row=row: [row[j] * x[j]])  # type: ignore[misc]
        x[i] = (x[i] - known) * row[i]
    for back in b.range(0, n):
        i = n - 1 - back
        row = factor.at(_index(origins, i))
        x[i] = solved = x[i] * row[i]
        for j in b.range(_index(firsts, i), i):
            x[j] = x[j] - row[j] * solved
