"""Dense linear algebra as loops, so that its code does not grow with the number of variables.

Each takes a builder, then tables and counts, and last its sizes. Matrices are row-major, with n
rows of c words unless said otherwise. A routine writes its first table.
"""

import contextlib
import operator
from collections.abc import Callable, Iterable
from functools import reduce
from typing import Any

from ..targets.builder import Builder, Count, Value

_TILE = 4  # rows of J'J at a time. By three columns, their sums fill twelve of sixteen registers.
_FEW = 7  # up to this many columns, each row of a factor has code of its own; empirical


def zero(b: Builder, table: Value, words: int) -> None:
    for i in b.each(0, words):
        table[i] = 0.0


def add_products(b: Builder, total: Value, rows: Value, count: Count, c: int) -> None:
    """Add rows' rows to the upper triangle of a c x c total."""
    _by_tiles(b, total, rows, count, c, lambda *_: contextlib.nullcontext())


def add_sparse_products(
    b: Builder, total: Value, rows: Value, squares: Value, count: Count, c: int
) -> None:
    """Add rows' rows, without the columns whose squares vanish in them, as a far peak's do.

    The lanes must be of one problem. `squares` has c words to work in.
    """
    for j, width in b.blocks(0, c):

        def terms(k: Value, j: Count = j, width: int = width) -> list[Value]:
            row = rows.at(k * c + j)
            return [entry * entry for entry in map(row.__getitem__, range(width))]

        for s, value in enumerate(b.sums(0, count, [0.0] * width, terms)):
            squares[j + s] = value

    def if_present(j: Count, width: int) -> Any:
        present = reduce(operator.add, [squares[j + s] for s in range(width)])
        return b.when(b.is_anywhere(present.differs(0.0)))

    _by_tiles(b, total, rows, count, c, if_present)


def _by_tiles(
    b: Builder, total: Value, rows: Value, count: Count, c: int, guard: Callable[[Count, int], Any]
) -> None:
    """Add rows' rows, a tile at a time. `guard(first, width)` encloses those columns' work."""

    def tile(i: Count, j: Count, pairs: list[tuple[int, int]]) -> None:
        """Add the products of some pairs of columns, counted from columns i and j."""
        corner, left, right = total.at(i * c + j), rows.at(i), rows.at(j)

        def terms(k: Value) -> list[Value]:
            u, v = left.at(k * c), right.at(k * c)
            down = {s: v[s] for s in sorted({s for _, s in pairs})}
            across = down if i is j else {r: u[r] for r in sorted({r for r, _ in pairs})}
            return [across[r] * down[s] for r, s in pairs]

        sums = b.sums(0, count, [corner[r * c + s] for r, s in pairs], terms)
        for (r, s), value in zip(pairs, sums, strict=True):
            corner[r * c + s] = value

    def triangle(i: Count, size: int) -> None:
        tile(i, i, [(r, s) for s in range(size) for r in range(s + 1)])

    whole = c - c % _TILE
    for i in b.range(0, whole, _TILE):
        with guard(i, _TILE):
            triangle(i, _TILE)
            for j, width in b.each_block(i + _TILE, c, (3, 2, 1)):
                with guard(j, width):
                    # In this order three entries are held, and the other four share a register.
                    tile(i, j, [(r, s) for r in range(_TILE) for s in range(width)])
    if whole < c:
        triangle(whole, c - whole)


def products(b: Builder, total: Value, rows: Value, n: int) -> None:
    """Write the upper triangle of rows' rows, for n x n rows."""
    zero(b, total, n * n)
    add_products(b, total, rows, n, n)


def _each_row(b: Builder, n: int, c: int) -> Iterable[Any]:
    return range(n) if c <= _FEW else b.range(0, n)


def _column_products(b: Builder, out: Value, rows: Value, count: Count, i: Count, c: int) -> None:
    """Set out[j] to column i times column j of the rows, for j from i on."""
    for j, width in b.each_block(i, c):

        def terms(k: Value, j: Count = j, width: int = width) -> list[Value]:
            row = rows.at(k * c)
            entry, others = row[i], row.at(j)
            return [entry * others[s] for s in range(width)]

        for s, value in enumerate(b.sums(0, count, [0.0] * width, terms)):
            out[j + s] = value


def cholesky(b: Builder, factor: Value, gram: Value, n: int, c: int) -> None:
    """Write the rows of R, where R'R is `gram`, of which the upper triangle is read."""
    for i in _each_row(b, n, c):
        row, given = factor.at(i * c), gram.at(i * c)
        _column_products(b, row, factor, i, i, c)
        scale = given[i].equals(0.0).where(0.0, 1.0 / (given[i] - row[i]).sqrt())
        for j in b.each(0, i):
            row[j] = 0.0
        for j in b.each(i, c):
            row[j] = (given[j] - row[j]) * scale


def absorb(
    b: Builder, factor: Value, rows: Value, work: Value, count: Count, n: int, c: int, upper: int
) -> None:
    """Make `factor` that of itself with more rows beneath, by a reflection for each column.

    The rows are destroyed. If they are `upper` triangular, their zeros are skipped. `work` has c
    words. From a factor of zeros this is modified Gram-Schmidt (Björck and Paige, "Loss and
    recapture of orthogonality in the modified Gram-Schmidt algorithm", 1992).
    """
    for i in _each_row(b, n, c):
        row, used = factor.at(i * c), i + 1 if upper else count
        _column_products(b, work, rows, used, i, c)
        pivot = row[i]
        length = (pivot * pivot + work[i]).sqrt()
        empty = length.equals(0.0)
        over_length, over_sum = (empty.where(0.0, 1.0 / size) for size in (length, pivot + length))
        row[i] = length
        for j, width in b.each_block(i + 1, c):
            shares = []
            for s in range(width):
                old = row[j + s]
                new = (pivot * old + work[j + s]) * over_length  # in which nothing cancels
                row[j + s] = empty.where(old, new)
                shares.append((old + new) * over_sum)
            for k in b.range(0, used):
                entry, others = rows[k * c + i], rows.at(k * c + j)
                for s, share in enumerate(shares):
                    others[s] = others[s] - share * entry


def damp(
    b: Builder, factor: Value, given: Value, weights: Value, work: Value, n: int, c: int
) -> None:
    """Write the factor of `given` with diag(weights) beneath. `work` has n + 1 rows."""
    for i in b.each(0, n * c):
        factor[i], work[i] = given[i], 0.0
    for i in b.each(0, n):
        work[i * (c + 1)] = weights[i]
    absorb(b, factor, work, work.at(n * c), n, n, c, True)


def substitute(b: Builder, x: Value, system: Value, n: int) -> None:
    """Solve an upper triangular system, whose right side is its column n."""
    for back in b.range(0, n):
        i = n - 1 - back
        row = system.at(i * (n + 1))
        (known,) = b.sums(i + 1, n, [0.0], lambda j, row=row: [row[j] * x[j]])  # type: ignore[misc]
        x[i] = (row[n] - known) / row[i]


def invert_upper(b: Builder, inverse: Value, upper: Value, n: int) -> None:
    """Write the inverse of an upper triangular matrix, from its last row up."""
    zero(b, inverse, n * n)
    for back in b.range(0, n):
        i = n - 1 - back
        row, out = upper.at(i * n), inverse.at(i * n)
        out[i] = scale = 1.0 / row[i]
        for j, width in b.each_block(i + 1, n):

            def terms(k: Value, j: Count = j, width: int = width, row: Value = row) -> list[Value]:
                entry, others = row[k], inverse.at(k * n + j)
                return [entry * others[s] for s in range(width)]

            for s, value in enumerate(b.sums(i + 1, j + width, [0.0] * width, terms)):
                out[j + s] = (0.0 - value) * scale
