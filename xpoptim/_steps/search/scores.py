"""Candidates scored against curves, with the linear parameters solved for.

Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate", 1973. For candidates that curves share, the work is a matrix product.
"""

import math
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower
from .draws import Draws

_RIDGE = EpsPower(0.7)  # a column with less of its square left is dropped, as mostly rounding


class _Spans(NamedTuple):
    """A cost is `constant` + y' `slope` - the sum of the squares of y' `bases`."""

    bases: list[Array]  # (points, candidates), and orthonormal for each candidate
    slope: Array | None
    constant: Array


class Candidates:
    """Candidate starts, (j, candidates, n), with the model at each split into linear terms.

    It is a `rest` plus a sum of `columns`. If they `are_common`, all curves have these candidates,
    and the same weights.
    """

    def __init__(self, xp: Backend, draws: Draws, x: Array, *, are_common: bool = False) -> None:
        """Evaluate the model with the linear parameters at zero, and with each at one."""
        self._xp, self._draws, self._are_common = xp, draws, are_common
        self._x = x = draws.with_values(x, draws.linear, 0.0)
        rest = draws.values(x)
        columns = [draws.values(draws.with_values(x, [i], 1.0)) - rest for i in draws.linear]
        self._sizes = [xp.largest(column) for column in columns]
        self._terms = [
            xp.ratio(column, size[..., None])
            for column, size in zip(columns, self._sizes, strict=True)
        ] + [rest]
        self._products: dict[tuple[int, int], Array] = {}
        self._spans: _Spans | None = None

    def best(self, weights: Array, y: Array, count: int) -> Array:
        """Return the best of each of `count` equal parts, (k, count, n), lowest first; or NaN."""
        xp, linear, (k, n) = self._xp, self._draws.linear, (y.shape[0], self._x.shape[-1])
        if self._are_common and self._draws.box is None:
            cost = self._projected(weights, y)
        else:
            self._products = self._products or _products(self._terms)
            cost = self._solved(weights * weights, y, self._terms, self._products, self._sizes)[0]
        cost, part = xp.where(cost > -math.inf, cost, math.inf), cost.shape[1] // count
        chosen = xp.argmin(xp.reshape(cost, (k, count, part)), axis=-1) + part * xp.arange(0, count)
        ranks = xp.argsort(xp.take_along_axis(cost, chosen, axis=1), axis=1)
        chosen = xp.take_along_axis(chosen, ranks, axis=1)
        if self._x.shape[0] > 1:
            chosen = chosen + cost.shape[1] * xp.arange(0, k)[:, None]

        def picked(array: Array) -> Array:
            rows = xp.take(
                xp.reshape(array, (-1, *array.shape[2:])), xp.reshape(chosen, (-1,)), axis=0
            )
            return xp.reshape(rows, (k, count, *array.shape[2:]))

        x, terms, sizes = picked(self._x), [*map(picked, self._terms)], [*map(picked, self._sizes)]
        cost, solved = self._solved(weights * weights, y, terms, _products(terms), sizes)
        entries = [solved[linear.index(i)] if i in linear else x[..., i] for i in range(n)]
        return xp.where(xp.isfinite(cost)[..., None], xp.stack(entries, axis=-1), math.nan)

    def _projected(self, weights: Array, y: Array) -> Array:
        """Return the costs of `_solved`, with the work on the candidates done once for all."""
        self._spans = self._spans or _spans(self._xp, [weights * a[0, ...] for a in self._terms])
        (bases, slope, cost), y = self._spans, weights * y
        cost = cost if slope is None else cost + y @ slope
        for basis in bases:
            share = y @ basis
            share *= share
            cost = cost - share
        return self._xp.broadcast_to(cost, (y.shape[0], cost.shape[-1]))

    def _solved(
        self,
        weights: Array,
        y: Array,
        terms: list[Array],
        products: dict[tuple[int, int], Array],
        sizes: list[Array],
    ) -> tuple[Array, list[Array]]:
        """Return the sum of squares less that of y, and the linear parameters; (k, candidates)."""
        xp, last, box = self._xp, len(sizes), self._draws.box
        gram = {pair: _against(weights, product) for pair, product in products.items()}
        with_y = [_against(weights * y, term) for term in terms]
        right = [with_y[i] - gram[last, i] for i in range(last)]
        scaled = _by_cholesky(xp, gram, right)
        values = [xp.ratio(a, size) for a, size in zip(scaled, sizes, strict=True)]
        cost = gram[last, last] - 2 * with_y[last]
        if box is None:
            return cost - sum(a * b for a, b in zip(scaled, right, strict=True)), values
        for i, place in enumerate(self._draws.linear):
            values[i] = xp.clamp(values[i], *(side[:, place, None] for side in box))
            scaled[i] = values[i] * sizes[i]
            earlier = sum(gram[i, p] * scaled[p] for p in range(i))
            cost = cost + scaled[i] * (gram[i, i] * scaled[i] + 2 * (earlier - right[i]))
        return cost, values


def _products(terms: list[Array]) -> dict[tuple[int, int], Array]:
    return {(i, p): terms[i] * terms[p] for i in range(len(terms)) for p in range(i + 1)}


def _against(vectors: Array, terms: Array) -> Array:
    if terms.shape[0] == 1:
        return vectors @ terms[0, ...].mT
    return (terms @ vectors[..., None])[..., 0]


def _spans(xp: Backend, terms: list[Array]) -> _Spans:
    """Orthonormalise weighted terms, (candidates, points), by Gram and Schmidt's method."""
    bases = list[Array]()

    def left_of(term: Array) -> Array:
        for basis in bases:
            term = term - xp.vecdot(basis, term)[:, None] * basis
        return term

    for column in terms[:-1]:
        new = left_of(column)
        square = xp.vecdot(new, new)
        square = xp.where(square > _RIDGE(xp) * xp.vecdot(column, column), square, math.inf)
        bases.append(new / xp.sqrt(square)[:, None])
    rest = left_of(terms[-1])
    slope = None if xp.none_marked(xp.any(xp.abs(rest) > 0, axis=-1)) else -2 * rest.mT
    return _Spans([basis.mT for basis in bases], slope, xp.vecdot(rest, rest))


def _by_cholesky(
    xp: Backend, gram: dict[tuple[int, int], Array], right: list[Array]
) -> list[Array]:
    """Solve L D L' x = right entry by entry, so that a shared factor is formed once."""
    count, lower, pivots, x = len(right), dict[tuple[int, int], Array](), list[Array](), list(right)
    for i in range(count):
        for p in range(i):
            known = sum(lower[i, q] * lower[p, q] * pivots[q] for q in range(p))
            lower[i, p] = (gram[i, p] - known) / pivots[p]
            x[i] = x[i] - lower[i, p] * x[p]
        pivot = gram[i, i] - sum(lower[i, p] ** 2 * pivots[p] for p in range(i))
        pivots.append(xp.where(pivot > _RIDGE(xp) * gram[i, i], pivot, math.inf))
    for i in reversed(range(count)):
        x[i] = x[i] / pivots[i]
        for p in range(i + 1, count):
            x[i] = x[i] - lower[p, i] * x[p]
    return x
