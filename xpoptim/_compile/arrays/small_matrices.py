"""Linear algebra on small matrices, entry by entry. Leading axes are stacks of them."""

import math
from collections.abc import Callable, Sequence
from functools import partial, reduce
from itertools import combinations
from operator import add
from typing import Any

import numpy as np

from ..functions.record import of
from ..scalars import operations as ops
from .complex_pairs import Pair, chosen, on_parts
from .graph import stack
from .loops import repeat, scan

Rows = list[list[Any]]

_SWEEPS = 7  # of Jacobi's method, which converges quadratically
_SMALL_NORM, _TERMS = 0.25, 12  # of Taylor's series, which then leave 1e-17
_MOST_HALVINGS = 100  # which serve for norms up to 3e29


def entries(matrix: Any) -> Rows:
    return [[matrix[..., i, j] for j in range(matrix.shape[-1])] for i in range(matrix.shape[-2])]


def vector(items: Sequence[Any], axis: int = -1) -> Any:
    shape = np.broadcast_shapes(*(item.shape for item in items))
    return on_parts(
        lambda *parts: stack(parts, axis), *(item.broadcast_to(shape) for item in items)
    )


def matrix(rows: Rows) -> Any:
    return vector([vector(row) for row in rows], -2)


def dot(a: Sequence[Any], b: Sequence[Any]) -> Any:
    return reduce(add, [u * v for u, v in zip(a, b, strict=True)])


def product(a: Rows, b: Rows) -> Rows:
    return [[dot(row, column) for column in zip(*b, strict=True)] for row in a]


def transposed(rows: Rows) -> Rows:
    return [list(column) for column in zip(*rows, strict=True)]


def _size(entry: Any) -> Any:
    return abs(entry.real) + abs(entry.imag) if isinstance(entry, Pair) else abs(entry)


def _ordered(swap: Any, first: list[Any], second: list[Any]) -> Rows:
    return [list(map(partial(chosen, swap), *pair)) for pair in ((second, first), (first, second))]


def _largest_first(rows: Rows, sign: Any, size: Callable[[list[Any]], Any]) -> tuple[Rows, Any]:
    """Exchange rows until the largest is first, and change the sign with each exchange."""
    top, *rows = rows
    for i, row in enumerate(rows):
        swap = size(row) > size(top)
        (top, rows[i]), sign = _ordered(swap, top, row), swap.where(-sign, sign)
    return [top, *rows], sign


def _reduced(rows: Rows, top: list[Any], over: Any) -> Rows:
    """Eliminate the first column by the row `top`, whose first entry is 1 / `over`."""
    return [[a - row[0] * over * b for a, b in zip(row[1:], top[1:], strict=True)] for row in rows]


def eliminated(rows: Rows) -> tuple[Rows, Any]:
    """Eliminate with partial pivoting, and return the rows and the sign of their permutation.

    Row i keeps its entries from column i on.
    """
    done, sign = [], rows[0][0].graph.constant(1.0, "f")
    while rows:
        (top, *rows), sign = _largest_first(rows, sign, lambda row: _size(row[0]))
        rows = _reduced(rows, top, 1 / top[0])
        done.append(top)
    return done, sign


def determinant(rows: Rows) -> Any:
    """Return the determinant, in a form that has its first two derivatives where it is zero.

    Columns are exchanged too, so a pivot is zero only if all that is left is. With three rows or
    more left, those derivatives are then zero; and the last two rows need no division.
    """
    total = sign = rows[0][0].graph.constant(1.0, "f")
    while len(rows) > 2:
        columns, sign = _largest_first(transposed(rows), sign, lambda c: reduce(add, map(_size, c)))
        (top, *rows), sign = _largest_first(transposed(columns), sign, lambda row: _size(row[0]))
        rows = _reduced(rows, top, 1 / (top[0] + _size(top[0]).equals(0.0).where(1.0, 0.0)))
        total = top[0] * total
    last = rows[0][0] * rows[1][1] - rows[0][1] * rows[1][0] if rows[1:] else rows[0][0]
    return last * total * sign


def solved(a: Rows, b: Rows) -> Rows:
    x: Rows = []
    for row in reversed(eliminated([[*u, *v] for u, v in zip(a, b, strict=True)])[0]):
        known, right = row[1 : 1 + len(x)], row[1 + len(x) :]
        rest = [
            entry - dot(known, [r[j] for r in x]) if x else entry for j, entry in enumerate(right)
        ]
        x.insert(0, [entry * (1 / row[0]) for entry in rest])
    return x


def substituted(is_lower: bool, a: Rows, b: Rows) -> Rows:
    """Solve a triangular system."""
    if not is_lower:
        return substituted(True, [row[::-1] for row in a[::-1]], b[::-1])[::-1]
    x: Rows = []
    for i, (row, right) in enumerate(zip(a, b, strict=True)):
        rest = [u - dot(row[:i], [r[j] for r in x]) if x else u for j, u in enumerate(right)]
        x.append([entry * (1 / row[i]) for entry in rest])
    return x


def cholesky(a: Rows) -> Rows:
    lower: Rows = [[] for _ in a]
    for j in range(len(a)):
        rest = [a[i][j] - dot(lower[i], lower[j]) if j else a[i][j] for i in range(j, len(a))]
        column = [0 * rest[0]] * j + [entry / rest[0].sqrt() for entry in rest]
        lower = [[*row, entry] for row, entry in zip(lower, column, strict=True)]
    return lower


def _jacobi_sweep(a: Rows, vectors: Rows, negligible: Any) -> tuple[Rows, Rows]:
    """Rotate each pair of rows and columns once, and likewise the vectors, which are rows.

    See Golub and Van Loan, "Matrix Computations", section 8.5.
    """
    a, vectors = [list(row) for row in a], list(vectors)
    for p, q in combinations(range(len(a)), 2):
        gap, twice = a[q][q] - a[p][p], 2 * a[p][q]
        length = of("hypot", gap, twice)
        t = (length > negligible).where(twice / (gap + (gap < 0).where(-length, length)), 0.0)
        c = 1 / (1 + t * t).sqrt()
        for rows in a, vectors:
            pairs = list(zip(rows[p], rows[q], strict=True))
            rows[p], rows[q] = (
                [c * (u - t * v) for u, v in pairs],
                [c * (v + t * u) for u, v in pairs],
            )
            if rows is a:
                diagonal = pairs[p][0] - t * pairs[q][0], pairs[q][1] + t * pairs[q][0]
                for row, u, v in zip(a, a[p], a[q], strict=True):
                    row[p], row[q] = u, v
                (a[p][p], a[q][q]), a[p][q], a[q][p] = diagonal, 0 * t, 0 * t
    return a, vectors


def eigen(a: Rows) -> tuple[list[Any], Rows]:
    """Return a symmetric matrix's eigenvalues in ascending order, and their vectors as rows.

    The sweeps find constant vectors. One more, on the matrix in their basis, gives the derivatives.
    """
    n, graph = len(a), a[0][0].graph
    held = [entry.held() for row in a for entry in row]
    negligible = 100 * float(np.finfo(graph.dtype).eps) * reduce(add, map(abs, held))
    vectors = [[graph.full(negligible.shape, i == j) for j in range(n)] for i in range(n)]

    def square(flat: Sequence[Any]) -> Rows:
        return [list(flat[i * n : i * n + n]) for i in range(n)]

    def sweep(*flat: Any) -> list[Any]:
        rotated = _jacobi_sweep(square(flat), square(flat[n * n :]), negligible)
        return [entry for rows in rotated for row in rows for entry in row]

    if n > 2:
        first = [*held, *(entry for row in vectors for entry in row)]
        vectors = square(scan(sweep, first, count=_SWEEPS)[n * n :])
        a = product(product(vectors, a), transposed(vectors))
    a, vectors = _jacobi_sweep(a, vectors, negligible)
    rows = [[a[i][i], *vectors[i]] for i in range(n)]
    for i, j in combinations(range(n), 2):
        rows[i], rows[j] = _ordered(rows[j][0] < rows[i][0], rows[i], rows[j])
    return [row[0] for row in rows], [row[1:] for row in rows]


def exponential(a: Any) -> Any:
    """Return exp(a), by scaling and squaring.

    The diagonal is carried both as it is and less one. Each entry follows the form that is nearer
    to zero, so that a slow rate keeps its digits, and so does what a fast one leaves.
    """
    graph, one = a.graph, identity(a.graph, a.shape[0])
    norm = abs(a.held()).sum(0).reduced(ops.MAX)
    halvings = graph.maximum(of("ceil", of("log2", norm * (1 / _SMALL_NORM))), 0.0)
    small, over = a * of("exp2", -halvings), graph.numbers(1 / np.arange(_TERMS, 0, -1))
    (excess,) = scan(
        lambda rest, reciprocal: [(small + small @ rest) * reciprocal], [0 * one], [over]
    )

    def diagonal(values: Any) -> Any:
        return (one > 0).where(values, 0.0).sum(1)

    def square(left: Any, power: Any, less_one: Any) -> list[Any]:
        squared = power @ power
        less_one = less_one * (2 + less_one) + (one > 0).where(0.0, power * power.mT).sum(1)
        is_near = abs(less_one) < 0.5
        squared = ((one > 0) & is_near).where(1 + less_one, squared)
        return [left > 1, left - 1, squared, is_near.where(less_one, diagonal(squared) - 1)]

    first = [halvings, one + excess, diagonal(excess)]
    going, _, power, _ = repeat(square, halvings > 0, first, _MOST_HALVINGS)
    return going.where(math.nan, power)


def identity(graph: Any, n: int) -> Any:
    places = graph.places(np.arange(n))
    return places[:, None].equals(places).where(1.0, 0.0)
