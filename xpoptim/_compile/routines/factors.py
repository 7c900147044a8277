"""The factorisations and the sort that a traced function may call, as loops.

The conventions are those of `matrices.py`. Where NumPy would raise, the results are not finite.
A lane's results never depend on which branches the other lanes have asked for.
"""

import math
from collections.abc import Iterator, Sequence
from functools import partial, reduce
from operator import add
from typing import Any, NamedTuple

from ..targets.builder import Builder, Count, Value, copy

_PANEL = 4  # columns at a time. By three rows, their sums fill twelve of sixteen registers.
_MOST_SWEEPS = 30  # of Jacobi's method, as in LAPACK's dgesvj; it seldom needs ten


class _Product(NamedTuple):
    """The terms `vector[k * step] * matrix[k * down + j * across]`, to be summed over k."""

    vector: Value
    step: int
    matrix: Value
    down: int
    across: int


def _sums(
    b: Builder, js: tuple[Count, Count], ks: tuple[Count, Count], product: _Product
) -> Iterator[tuple[Count, Value]]:
    """Yield each j of a range, with the sum of the product over a range of k."""
    vector, step, matrix, down, across = product
    for j, width in b.blocks(*js):

        def terms(k: Value, j: Count = j, width: int = width) -> list[Value]:
            weight, line = vector[k * step], matrix.at(k * down + j * across)
            return [weight * line[s * across] for s in range(width)]

        for s, total in enumerate(b.sums(*ks, [0.0] * width, terms)):
            yield j + s, total


def _columns(
    b: Builder, out: Value, given: Value, pairs: Sequence[tuple[Value, Value]], n: int
) -> Iterator[Count]:
    """Yield each j, once out[i, j] is given[i, j] less the sums of u[i, k] v[j, k] over k < j.

    That is for i from j on, and each pair (u, v). The entries above are zero. Columns come in
    panels, so that a row of a large matrix is fetched once for several.
    """
    for first, width in b.blocks(0, n, (_PANEL, 1)):
        for i, height in b.blocks(first, n, (3, 1)):
            tile = [(r, s) for r in range(height) for s in range(width)]
            totals: list[Any] = [0.0] * len(tile)
            for u, v in pairs:
                corners = u.at(i * n), v.at(first * n)
                totals = b.sums(0, first, totals, partial(_tile, *corners, height, width, n))
            source, target = given.at(i * n + first), out.at(i * n + first)
            for (r, s), total in zip(tile, totals, strict=True):
                target[r * n + s] = source[r * n + s] - total
        for j in b.range(first, first + width):
            for i in b.range(j, n):

                def terms(k: Value, i: Value = i, j: Value = j) -> list[Value]:
                    return [reduce(add, [u[i * n + k] * v[j * n + k] for u, v in pairs])]

                out[i * n + j] = out[i * n + j] - b.sums(first, j, [0.0], terms)[0]
            for i in b.range(0, j):
                out[i * n + j] = 0.0
            yield j


def _tile(u: Value, v: Value, height: int, width: int, n: int, k: Value) -> list[Value]:
    """Return the products of column k of some rows of u and some rows of v."""
    u, v = u.at(k), v.at(k)
    left, right = [u[r * n] for r in range(height)], [v[s * n] for s in range(width)]
    return [entry * other for entry in left for other in right]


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
    exchanges, sign = factors.at(n * n), factors.at(2 * n * n)
    copy(b, factors, 0, matrix, n * n)  # type: ignore[arg-type]
    sign[0] = 1.0
    for k in b.range(0, n):
        row, column = factors.at(k * n), factors.at(k)
        for i, known in _sums(b, (k, n), (0, k), _Product(column, n, factors, 1, n)):
            column[i * n] = column[i * n] - known
        for i in b.range(k + 1, n):
            is_larger = _size(column[i * n]) > _size(row[k])
            exchanges[k * n + i] = is_larger.where(1.0, 0.0)
            sign[0] = sign[0] * is_larger.where(-1.0, 1.0)
            _exchange(b, is_larger, row, factors.at(i * n), n)
        scale = row[k].equals(0.0).where(0.0, 1.0 / row[k])  # so that the determinant is zero
        for i in b.range(k + 1, n):
            column[i * n] = column[i * n] * scale
        for j, known in _sums(b, (k + 1, n), (0, k), _Product(row, 1, factors, n, 1)):
            row[j] = row[j] - known


def _substitute(
    b: Builder, x: Value, matrix: Value, n: int, c: int, *, lower: bool, unit: bool = False
) -> None:
    """Turn right sides into the solutions of a triangular system."""
    for step in b.range(0, n):
        i = step if lower else n - 1 - step
        row, out = matrix.at(i * n), x.at(i * c)
        scale = 1.0 if unit else 1.0 / row[i]
        for j, known in _sums(
            b, (0, c), (0, i) if lower else (i + 1, n), _Product(row, 1, x, c, 1)
        ):
            out[j] = (out[j] - known) * scale


def solve_triangle(
    b: Builder, x: Value, matrix: Value, right: Value, n: int, c: int, lower: bool
) -> None:
    """Write the solutions of a triangular system, for c right sides."""
    copy(b, x, 0, right, n * c)  # type: ignore[arg-type]
    _substitute(b, x, matrix, n, c, lower=lower)


def solve_pivoted(b: Builder, x: Value, factors: Value, right: Value, n: int, c: int) -> None:
    """Write the solutions of a system, for c right sides, from its `pivoted_factors`."""
    copy(b, x, 0, right, n * c)  # type: ignore[arg-type]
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
        weight = (weights[j] > cut[0] * cut[0] * state[0]).where(1.0 / weights[j], 0.0)
        for i in b.range(m, c):
            work[j * c + i] = work[j * c + i] * weight
    for j in b.range(0, n):
        for i, total in _sums(b, (0, m), (0, n), _Product(work.at(m + j), c, work, c, 1)):
            inverse[j * m + i] = total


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
