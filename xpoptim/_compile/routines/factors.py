"""The factorisations and the sort that a traced function may call, as loops.

The conventions are those of `matrices.py`. Where NumPy would raise, the results are not finite.
A lane's results never depend on which branches the other lanes have asked for.
"""

import math
from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import product
from typing import Any, NamedTuple

from ..targets.builder import Builder, Count, Value
from .matrices import zero

_HEIGHT, _PANEL = 3, 4  # rows and columns of a tile, whose sums fill twelve of sixteen registers
_MOST_SWEEPS = 30  # of Jacobi's method, as in LAPACK's dgesvj; it seldom needs ten


class _Matrix(NamedTuple):
    """A table, whose entry (i, j) is word `i * down + j * across`."""

    table: Value
    down: int
    across: int = 1

    def at(self, i: Count, j: Count) -> "_Matrix":
        return self._replace(table=self.table.at(i * self.down + j * self.across))

    def entry(self, i: Count, j: Count) -> Value:
        return self.table[i * self.down + j * self.across]


_Range = tuple[Count, Count]
_Product = tuple[_Matrix, _Matrix]


def _subtract(
    b: Builder, out: _Matrix, rows: _Range, columns: _Range, inner: _Range, *products: _Product
) -> None:
    """Subtract products of matrices, over a range of their inner index, from a block of `out`.

    `rows` and `columns` are each a start and a length, and `inner` is a start and an end. A tile's
    sums stay in registers, so that each entry that is fetched serves several.
    """
    for i, height in _blocks(b, rows, _HEIGHT):
        for j, width in _blocks(b, columns, _PANEL):
            totals: list[Any] = [0.0] * (height * width)
            for u, v in products:
                totals = b.sums(
                    *inner, totals, partial(_tile, u.at(i, 0), v.at(0, j), height, width)
                )
            corner = out.at(i, j)
            for (s, r), total in zip(product(range(width), range(height)), totals, strict=True):
                corner.table[r * out.down + s] = corner.entry(r, s) - total


def _tile(u: _Matrix, v: _Matrix, height: int, width: int, k: Value) -> list[Value]:
    u, v = u.at(0, k), v.at(k, 0)
    left, right = [u.entry(r, 0) for r in range(height)], [v.entry(0, s) for s in range(width)]
    # In this order three entries are held, and the other four share a register.
    return [entry * other for other in right for entry in left]


def _blocks(b: Builder, span: _Range, size: int) -> Iterable[tuple[Count, int]]:
    """Cover a range, which is given by its start and its length, with blocks of at most a size."""
    first, length = span
    if isinstance(length, int) and length <= size:
        return [(first, length)]
    return b.blocks(first, first + length, (size, 1))


def _columns(
    b: Builder, out: Value, given: Value, pairs: Sequence[tuple[Value, Value]], n: int
) -> Iterator[Count]:
    """Yield each j, once out[i, j] is given[i, j] less the sums of u[i, k] v[j, k] over k < j.

    That is for i from j on, and each pair (u, v). The entries above are zero.
    """
    result, products = _Matrix(out, n), [(_Matrix(u, n), _Matrix(v, 1, n)) for u, v in pairs]
    _copy(b, out, given, n * n)
    for first, width in _blocks(b, (0, n), _PANEL):
        _subtract(b, result, (first, n - first), (first, width), (0, first), *products)
        for j in b.range(first, first + width):
            _subtract(b, result, (j, n - j), (j, 1), (first, j), *products)
            for i in b.range(0, j):
                out[i * n + j] = 0.0
            yield j


def _copy(b: Builder, table: Value, source: Value, words: int) -> None:
    for i in b.range(0, words):
        table[i] = source[i]


def lower_factor(b: Builder, factor: Value, matrix: Value, n: int) -> None:
    """Write Cholesky's L, from the lower triangle of L L'."""
    for j in _columns(b, factor, matrix, [(factor, factor)], n):
        scale = 1.0 / factor[j * (n + 1)].sqrt()
        for i in b.range(j, n):
            factor[i * n + j] = factor[i * n + j] * scale


def lower_factor_slope(b: Builder, slope: Value, factor: Value, change: Value, n: int) -> None:
    """Write dL, from L and the lower triangle of dA = dL L' + L dL'."""
    for j in _columns(b, slope, change, [(slope, factor), (factor, slope)], n):
        scale = 1.0 / factor[j * (n + 1)]
        diagonal = slope[j * (n + 1)] * scale * 0.5
        for i in b.range(j, n):
            slope[i * n + j] = (slope[i * n + j] - factor[i * n + j] * diagonal) * scale


def _size(value: Value) -> Value:
    return (value < 0.0).where(0.0 - value, value)


def _exchange(b: Builder, wanted: Value, first: Value, second: Value, words: int) -> None:
    """Exchange two rows in the lanes that want it."""
    with b.when(b.is_anywhere(wanted)):
        for j in b.range(0, words):
            u, v = first[j], second[j]
            first[j], second[j] = wanted.where(v, u), wanted.where(u, v)


def pivoted_words(n: int) -> int:
    return 2 * n * n + 1


def pivoted_factors(b: Builder, factors: Value, matrix: Value, n: int) -> None:
    """Write L and U in one square, by Crout's order of elimination with partial pivoting.

    A second square follows, whose entry (k, i) is one if rows k and i were exchanged at step k,
    and then the sign of the permutation.
    """
    exchanges, sign, square = factors.at(n * n), factors.at(2 * n * n), _Matrix(factors, n)
    both = square, square
    _copy(b, factors, matrix, n * n)
    sign[0] = 1.0
    for first, width in _blocks(b, (0, n), _PANEL):
        end = first + width
        _subtract(b, square, (first, n - first), (first, width), (0, first), both)
        for k in b.range(first, end):
            row, column = factors.at(k * n), factors.at(k)
            _subtract(b, square, (k, n - k), (k, 1), (first, k), both)
            for i in b.range(k + 1, n):
                is_larger = _size(column[i * n]) > _size(row[k])
                exchanges[k * n + i] = is_larger.where(1.0, 0.0)
                sign[0] = sign[0] * is_larger.where(-1.0, 1.0)
                _exchange(b, is_larger, row, factors.at(i * n), n)
            scale = row[k].equals(0.0).where(0.0, 1.0 / row[k])  # so that the determinant is zero
            for i in b.range(k + 1, n):
                column[i * n] = column[i * n] * scale
            _subtract(b, square, (k, 1), (k + 1, end - k - 1), (first, k), both)
        _subtract(b, square, (first, width), (end, n - end), (0, first), both)
        for k in b.range(first + 1, end):
            _subtract(b, square, (k, 1), (end, n - end), (first, k), both)


def _substitute(
    b: Builder, x: Value, matrix: Value, n: int, c: int, *, lower: bool, unit: bool = False
) -> None:
    """Turn right sides into a triangular system's solutions. An upper one is read backwards."""
    weights = _Matrix(matrix, n) if lower else _Matrix(matrix.at(n * n - 1), -n, -1)
    unknowns = _Matrix(x, c) if lower else _Matrix(x.at((n - 1) * c), -c)
    for first, height in _blocks(b, (0, n), _HEIGHT):
        _subtract(b, unknowns, (first, height), (0, c), (0, first), (weights, unknowns))
        for i in b.range(first, first + height):
            _subtract(b, unknowns, (i, 1), (0, c), (first, i), (weights, unknowns))
            if not unit:
                row, scale = unknowns.at(i, 0).table, 1.0 / weights.entry(i, i)
                for j in b.range(0, c):
                    row[j] = row[j] * scale


def solve_triangle(
    b: Builder, x: Value, matrix: Value, right: Value, n: int, c: int, lower: bool
) -> None:
    """Write the solutions of a triangular system, for c right sides."""
    _copy(b, x, right, n * c)
    _substitute(b, x, matrix, n, c, lower=lower)


def solve_pivoted(b: Builder, x: Value, factors: Value, right: Value, n: int, c: int) -> None:
    """Write the solutions of a system, for c right sides, from its `pivoted_factors`."""
    _copy(b, x, right, n * c)
    for k in b.range(0, n):
        for i in b.range(k + 1, n):
            _exchange(b, factors[(k + n) * n + i] > 0.0, x.at(k * c), x.at(i * c), c)
    _substitute(b, x, factors, n, c, lower=True, unit=True)
    _substitute(b, x, factors, n, c, lower=False)


def pseudoinverse_words(m: int, n: int) -> int:
    return n * (m + n + 1) + 1


def pseudoinverse(
    b: Builder, inverse: Value, matrix: Value, cut: Value, work: Value, m: int, n: int
) -> None:
    """Write the pseudoinverse of m rows of n, where m >= n and the largest entry is about one.

    Singular values up to `cut[0]` of the largest count as zero. Each row of `work` is a column of
    the matrix and then one of the identity. Once rotations have made the first parts orthogonal,
    these are U S and V (Hestenes, "Inversion of matrices by biorthogonalization", 1958).
    """
    c = m + n
    weights, state = work.at(n * c), work.at(n * c + n)
    for j in b.range(0, n):
        for i in b.range(0, m):
            work[j * c + i] = matrix[i * n + j]
        for i in b.range(m, c):
            work[j * c + i] = 0.0
        work[j * (c + 1) + m] = 1.0
    state[0] = 1.0  # whether the last sweep rotated anything
    for _ in b.range(0, _MOST_SWEEPS):
        with b.when(b.is_anywhere(state[0] > 0.0)):
            state[0] = 0.0
            for p in b.range(0, n):
                for q in b.range(p + 1, n):
                    _rotate(b, work.at(p * c), work.at(q * c), state, m, c)
    state[0] = 0.0  # and now the square of the largest singular value
    for j in b.range(0, n):
        row = work.at(j * c)
        (square,) = b.sums(0, m, [0.0], lambda i, row=row: [row[i] * row[i]])  # type: ignore[misc]
        weights[j], state[0] = square, (square > state[0]).where(square, state[0])
    for j in b.range(0, n):
        weight = (weights[j] > cut[0] * cut[0] * state[0]).where(-1.0 / weights[j], 0.0)
        for i in b.range(m, c):
            work[j * c + i] = work[j * c + i] * weight
    zero(b, inverse, n * m)
    pair = _Matrix(work.at(m), 1, c), _Matrix(work, c)  # -V / S^2, and (U S)'
    _subtract(b, _Matrix(inverse, m), (0, n), (0, m), (0, n), pair)


def _rotate(b: Builder, u: Value, v: Value, has_rotated: Value, m: int, c: int) -> None:
    """Rotate two rows of c words so that their first m are orthogonal, unless they are so."""
    eps = 2.0 ** (-52 if b.code.itemsize == 8 else -23)

    def products(i: Value) -> list[Value]:
        first, second = u[i], v[i]
        return [first * first, second * second, first * second]

    uu, vv, uv = b.sums(0, m, [0.0] * 3, products)
    # The second term ends the work on a column that is nothing but rounding.
    is_oblique = uv * uv > uu * vv * (m * eps * eps) + eps**5
    with b.when(b.is_anywhere(is_oblique)):
        has_rotated[0] = is_oblique.where(1.0, has_rotated[0])
        gap, twice = vv - uu, uv + uv
        length = (gap * gap + twice * twice).sqrt()
        tangent = is_oblique.where(twice / (gap + (gap < 0.0).where(0.0 - length, length)), 0.0)
        cosine = 1.0 / (tangent * tangent + 1.0).sqrt()
        for i in b.range(0, c):
            first, second = u[i], v[i]
            u[i], v[i] = (first - tangent * second) * cosine, (second + tangent * first) * cosine


def _merges(n: int) -> Iterator[tuple[int, int, int]]:
    """Yield the passes of Batcher's merge exchange (Knuth, "Sorting and Searching", 5.2.2 M).

    Each is a length, a start and a distance: every other run of that length, from the start on, is
    compared with what lies that far ahead.
    """
    levels = (n - 1).bit_length()
    for level in reversed(range(levels)):
        run = 1 << level
        yield run, 0, run
        for far in reversed(range(level + 1, levels)):
            yield run, run, (1 << far) - run


def sorting_order(b: Builder, order: Value, values: Value, keys: Value, rows: int, n: int) -> None:
    """Write the places that sort each row stably, with NaN last. `keys` has n + 2 words to work in.

    Rows that are sorted already are only checked.
    """
    place, descents = keys.at(n), keys.at(n + 1)
    for row in b.range(0, rows):
        places, given = order.at(row * n), values.at(row * n)
        place[0] = descents[0] = 0.0
        for i in b.range(0, n):  # NaN is an infinity whose place is after all the others
            is_nan = given[i].differs(given[i])
            keys[i] = is_nan.where(math.inf, given[i])
            places[i], place[0] = place[0] + is_nan.where(float(n), 0.0), place[0] + 1.0
        for i in b.range(1, n):
            descents[0] = _follows(keys, places, i - 1, i).where(1.0, descents[0])
        with b.when(b.is_anywhere(descents[0] > 0.0)):
            for run, start, distance in _merges(n):
                for first in b.range(start, n - distance, 2 * run):
                    for i in b.range(first, (first + run).at_most(n - distance)):
                        j = i + distance
                        wanted = _follows(keys, places, i, j)
                        for table in keys, places:
                            u, v = table[i], table[j]
                            table[i], table[j] = wanted.where(v, u), wanted.where(u, v)
        for i in b.range(0, n):
            places[i] = (places[i] < float(n)).where(places[i], places[i] - float(n))


def _follows(keys: Value, places: Value, i: Count, j: Count) -> Value:
    """Return whether entry i belongs after entry j."""
    u, v = keys[i], keys[j]
    return u.equals(v).where(places[i] - places[j], u - v) > 0.0
