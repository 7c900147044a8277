"""Candidates scored against curves, with the linear parameters solved for.

Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate", 1973. For candidates that curves share, the work is a matrix product.
"""

import math

from ..._arrays import Array, Backend, EpsPower
from .draws import Draws

_RIDGE = EpsPower(0.7)


class Candidates:
    """The model at each, (j, candidates, n), is a `rest` plus a sum of `columns`."""

    def __init__(self, xp: Backend, draws: Draws, x: Array) -> None:
        self._xp, self._draws = xp, draws
        self._x = x = draws.with_values(x, draws.linear, 0.0)
        rest = draws.values(x)
        columns = [draws.values(draws.with_values(x, [i], 1.0)) - rest for i in draws.linear]
        self._sizes = [xp.largest(own) for own in columns]
        self._terms = [
            xp.ratio(own, size[..., None]) for own, size in zip(columns, self._sizes, strict=True)
        ] + [rest]
        self._products: dict[tuple[int, int], Array] = {}

    def best(self, weights: Array, y: Array, count: int) -> Array:
        """(k, count, n): the best of each of so many equal parts, the lowest first; or NaN."""
        xp, linear, (k, n) = self._xp, self._draws.linear, (y.shape[0], self._x.shape[-1])
        cost, solved = self._solved(weights * weights, y)
        cost = xp.where(xp.isfinite(cost), cost, math.inf)
        part = cost.shape[1] // count
        chosen = xp.argmin(xp.reshape(cost, (k, count, part)), axis=-1) + part * xp.arange(0, count)
        ranks = xp.argsort(xp.take_along_axis(cost, chosen, axis=1), axis=1)
        chosen = xp.take_along_axis(chosen, ranks, axis=1)

        def picked(values: Array) -> Array:
            return xp.take_along_axis(xp.broadcast_to(values, cost.shape), chosen, axis=1)

        entries = [solved[linear.index(i)] if i in linear else self._x[..., i] for i in range(n)]
        x = xp.stack([picked(own) for own in entries], axis=-1)
        return xp.where(xp.isfinite(picked(cost))[..., None], x, math.nan)

    def _solved(self, weights: Array, y: Array) -> tuple[Array, list[Array]]:
        """The sum of squares less that of y, and the linear parameters, each (k, candidates)."""
        xp, last, box = self._xp, len(self._sizes), self._draws.box
        gram = self._gram(weights)
        with_y = [self._against(weights * y, term) for term in self._terms]
        right = [with_y[i] - gram[last, i] for i in range(last)]
        found = _by_cholesky(xp, gram, right)
        values = [xp.ratio(own, size) for own, size in zip(found, self._sizes, strict=True)]
        cost = gram[last, last] - 2 * with_y[last]
        if box is None:
            return cost - sum(a * b for a, b in zip(found, right, strict=True)), values
        for i, place in enumerate(self._draws.linear):
            values[i] = xp.clamp(values[i], *(side[:, place, None] for side in box))
            found[i] = values[i] * self._sizes[i]
            earlier = sum(gram[i, p] * found[p] for p in range(i))
            cost = cost + found[i] * (gram[i, i] * found[i] + 2 * (earlier - right[i]))
        return cost, values

    def _gram(self, weights: Array) -> dict[tuple[int, int], Array]:
        terms = self._terms
        if not self._products:
            pairs = ((i, p) for i in range(len(terms)) for p in range(i + 1))
            self._products = {(i, p): terms[i] * terms[p] for i, p in pairs}
        return {pair: self._against(weights, own) for pair, own in self._products.items()}

    def _against(self, vectors: Array, terms: Array) -> Array:
        if terms.shape[0] == 1:
            return vectors @ terms[0, ...].mT
        return (terms @ vectors[..., None])[..., 0]


def _by_cholesky(
    xp: Backend, gram: dict[tuple[int, int], Array], right: list[Array]
) -> list[Array]:
    """Entry by entry, so that a factor which the curves share is formed once. L D L' x = right."""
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
