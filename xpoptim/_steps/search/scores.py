"""Candidates scored against curves, with the linear parameters solved for.

Golub and Pereyra, "The differentiation of pseudo-inverses and nonlinear least squares problems
whose variables separate", 1973. For candidates that curves share, the work is a matrix product.
"""

import math
from typing import NamedTuple

from ..._arrays import Array, Backend, EpsPower, to_host
from .draws import Draws
from .inputs import cuts
from .structure import Structure

_RIDGE = EpsPower(0.7)  # a column with less of its square left is dropped, as mostly rounding
_DISTINCT = EpsPower(0.4)  # the same, beside columns that are only differences
_SAMPLE = 24  # candidates, of which one should be finite, for a term that they all have
Gram = dict[tuple[int, int], Array]  # the lower triangle of a small matrix, entry by entry


class _Spans(NamedTuple):
    """A gain is the sum of the squares of y' `bases`, plus y' `slope` - `constant` if given."""

    weights: bytes
    places: Array  # of the candidates that have a shape
    bases: list[Array]  # (points, places), and orthonormal for each candidate
    slope: Array | None
    constant: Array


class Candidates:
    """Candidate starts, (j, candidates, n), with the model at each split into linear terms.

    It is a rest plus a sum of columns. `terms` has those columns over their `sizes`, and then the
    rest; one that does not vary is there for one candidate only. Nothing here refers to any curve's
    data, so a later call can use it.
    """

    def __init__(self, draws: Draws, structure: Structure, x: Array) -> None:
        """Evaluate the model with the linear parameters at zero, and with each at one."""
        xp = self._xp = draws.xp
        self.linear, self.box = draws.linear, draws.box and [xp.own(side) for side in draws.box]
        self.x = x = draws.with_values(x, draws.linear, 0.0)
        *varies, rest_varies = structure.varies
        few = x[:, : min(_SAMPLE, x.shape[1]), :]

        def common(values: Array) -> Array:
            values = xp.where(xp.isfinite(values), values, -math.inf)
            return xp.ratio(xp.max(values, axis=1, keepdims=True), 1.0)

        def column(i: int, is_varying: bool) -> Array:
            values = draws.values(draws.with_values(x if is_varying else few, [i], 1.0))
            if is_varying:
                return values - rest
            return common(values - rest[:, : min(_SAMPLE, rest.shape[1]), :])

        rest = draws.values(x) if rest_varies else common(draws.values(few))
        columns = list(map(column, draws.linear, varies))
        self.sizes = [xp.largest(column) for column in columns]
        self.terms = [
            xp.ratio(column, size[..., None])
            for column, size in zip(columns, self.sizes, strict=True)
        ] + [rest]
        self._spans: _Spans | None = None

    def best(self, weights: Array, y: Array, count: int, *, are_common: bool) -> Array:
        """Return the best of each of `count` equal shares, (k, count, n), lowest first; or NaN.

        If they `are_common`, all curves have these candidates, and the same weights.
        """
        xp, (_, total, n), k = self._xp, self.x.shape, y.shape[0]
        varying = [i for i, term in enumerate(self.terms) if term.shape[1] > 1]
        if are_common and self.box is None:
            spans, weighted = self._spans_for(weights, count), weights * y
            gains = (_gains(xp, spans, weighted[cut, :]) for cut in cuts(xp, y, total))
            chosen = xp.concat([_highest(xp, gain, count) for gain in gains])
            chosen = xp.reshape(xp.take(spans.places, xp.reshape(chosen, (-1,))), (k, count))
        elif len(varying) == 1 and varying[0] < len(self.linear):
            *fixed, rest = (weights * a[:, 0, :] for a in self.terms if a.shape[1] == 1)
            bases = orthonormal(xp, fixed)
            chosen = self.best_shapes(varying[0], weights, weights * y - rest, bases, count)
        else:
            chosen = self._lowest(weights, y, count)
        x, terms = self.picked(self.x, chosen), [self.picked(a, chosen) for a in self.terms]
        weighted = [weights[:, None, :] * term for term in terms]
        cost, solved = self._solved(
            gram_of(xp, weighted),
            [xp.vecdot((weights * y)[:, None, :], term) for term in weighted],
            [self.picked(size, chosen) for size in self.sizes],
        )
        entries = [
            solved[self.linear.index(i)] if i in self.linear else x[..., i] for i in range(n)
        ]
        cost, *entries = xp.broadcast_arrays(cost, *entries, x[..., 0])[:-1]
        x = xp.where(xp.isfinite(cost)[..., None], xp.stack(entries, axis=-1), math.nan)
        ranks = xp.argsort(xp.where(xp.isfinite(cost), cost, math.inf), axis=1, stable=True)
        return xp.take_along_axis(x, xp.broadcast_to(ranks[..., None], x.shape), axis=1)

    def best_shapes(
        self, place: int, weights: Array, target: Array, bases: list[Array], count: int
    ) -> Array:
        """Choose in each share the candidate whose column at `place` explains most of the target.

        The orthonormal `bases`, (1 or k, points), explain what they can too, whatever the bounds.
        """
        xp, shapes, sizes = self._xp, self.terms[place], self.sizes[place]
        squares, is_seen = shapes * shapes, (sizes > 0) & xp.isfinite(sizes)
        limits = [
            xp.where(is_seen, side[:, self.linear[place], None] * sizes, 0.0)
            for side in self.box or ()
        ]
        target, bases = weights * _left_of(xp, target, bases), [weights * basis for basis in bases]

        def best(cut: slice) -> Array:
            along, left = (
                _against(target[cut, :], shapes),
                _against(_rows(weights, cut) ** 2, squares),
            )
            least = _DISTINCT(xp) * left + xp.tiny
            for basis in bases:
                share = _against(_rows(basis, cut), shapes)
                share *= share
                left = left - share
            left = xp.maximum(left, least)
            height = along / left
            if limits:
                height = xp.clamp(height, *limits)
                along = 2 * along - height * left
            along *= height
            return _highest(xp, along, count)

        return xp.concat([best(cut) for cut in self._cuts(target)])

    def picked(self, array: Array, chosen: Array) -> Array:
        """Return the entries of (j, candidates, ...) for each curve's `chosen`, (k, count)."""
        xp, (j, total, *core) = self._xp, array.shape
        if total == 1:
            return array
        places = chosen + total * xp.arange(0, j)[:, None] if j > 1 else chosen
        rows = xp.gather(xp.reshape(array, (-1, *core)), xp.reshape(places, (-1,)))
        return xp.reshape(rows, (*chosen.shape, *core))

    def _spans_for(self, weights: Array, count: int) -> _Spans:
        spans, key = self._spans, to_host(weights).tobytes()
        if spans is None or spans.weights != key:
            terms = [weights * term[0, ...] for term in self.terms]
            self._spans = spans = _spans(self._xp, key, terms, count)
        return spans

    def _lowest(self, weights: Array, y: Array, count: int) -> Array:
        """Choose the best candidate in each share, by solving for every one of them."""
        xp, terms = self._xp, self.terms
        products = {(i, p): terms[i] * terms[p] for i in range(len(terms)) for p in range(i + 1)}

        def lowest(cut: slice) -> Array:
            squares = _rows(weights, cut) ** 2
            gram = {pair: _against(squares, product) for pair, product in products.items()}
            with_y = [_against(squares * y[cut, :], term) for term in terms]
            cost = self._solved(gram, with_y, self.sizes)[0]
            return _highest(xp, xp.where(cost > -math.inf, -cost, -math.inf), count)

        return xp.concat([lowest(cut) for cut in self._cuts(y)])

    def _cuts(self, y: Array) -> list[slice]:
        """Cut curves that share these candidates, so that a few tables of scores stay in cache."""
        return cuts(self._xp, y, 4 * self.x.shape[1]) if self.x.shape[0] == 1 else [slice(None)]

    def _solved(
        self, gram: Gram, with_y: list[Array], sizes: list[Array]
    ) -> tuple[Array, list[Array]]:
        """Return the sum of squares less that of y, and the linear parameters; (k, candidates)."""
        xp, last = self._xp, len(sizes)
        right = [with_y[i] - gram[last, i] for i in range(last)]
        scaled = by_cholesky(xp, gram, right)
        values = [xp.ratio(a, size) for a, size in zip(scaled, sizes, strict=True)]
        cost = gram[last, last] - 2 * with_y[last]
        if self.box is None:
            return cost - sum(a * b for a, b in zip(scaled, right, strict=True)), values
        for i, place in enumerate(self.linear):
            values[i] = xp.clamp(values[i], *(side[:, place, None] for side in self.box))
            scaled[i] = values[i] * sizes[i]
            earlier = sum(gram[i, p] * scaled[p] for p in range(i))
            cost = cost + scaled[i] * (gram[i, i] * scaled[i] + 2 * (earlier - right[i]))
        return cost, values


def _rows(array: Array, cut: slice) -> Array:
    return array if array.shape[0] == 1 else array[cut, :]


def _highest(xp: Backend, gains: Array, count: int) -> Array:
    """Return the place of the highest gain in each of `count` equal shares, (k, count)."""
    share = gains.shape[1] // count
    return xp.argmax(xp.reshape(gains, (-1, count, share)), axis=-1) + share * xp.arange(0, count)


def _gains(xp: Backend, spans: _Spans, y: Array) -> Array:
    """Return how much each candidate lowers each curve's sum of squares, but for a constant."""
    gains = None if spans.slope is None else y @ spans.slope - spans.constant
    for basis in spans.bases:
        share = y @ basis
        share *= share
        if gains is not None:
            share += gains
        gains = share
    return xp.zeros((y.shape[0], spans.places.shape[0])) if gains is None else gains


def _spans(xp: Backend, key: bytes, terms: list[Array], count: int) -> _Spans:
    """Orthonormalise weighted terms, (candidates, points), and drop what cannot rank candidates.

    That is a column which they all have, as a floor's; and a candidate that adds nothing to those.
    """
    *columns, rest = terms
    fixed, varying = (
        [a for a in columns if (a.shape[0] > 1) == varies] for varies in (False, True)
    )
    bases = orthonormal(xp, fixed + varying)
    rest, bases = _left_of(xp, rest, bases), bases[len(fixed) :]
    rest = xp.broadcast_to(rest, (max(term.shape[0] for term in terms), rest.shape[1]))
    constant = xp.vecdot(rest, rest)
    size = sum((xp.vecdot(basis, basis) for basis in bases), constant)
    (places,) = xp.nonzero(xp.isfinite(size) & (size > 0))
    if places.shape[0] < count:
        places = xp.arange(0, count)
    places = places[: places.shape[0] // count * count]
    constant, bases = xp.take(constant, places), [xp.gather(basis, places).mT for basis in bases]
    slope = None if xp.none_marked(constant > 0) else 2 * xp.gather(rest, places).mT
    return _Spans(key, places, bases, slope, constant)


def _left_of(xp: Backend, vectors: Array, bases: list[Array]) -> Array:
    """Return what is left of each row once its orthonormal `bases` are taken out."""
    for basis in bases:
        vectors = vectors - xp.vecdot(basis, vectors)[:, None] * basis
    return vectors


def orthonormal(xp: Backend, columns: list[Array]) -> list[Array]:
    """Apply Gram and Schmidt's method to each row. What depends on the others becomes zero."""
    bases = list[Array]()
    for column in columns:
        new = _left_of(xp, column, bases)
        square = xp.vecdot(new, new)
        square = xp.where(square > _RIDGE(xp) * xp.vecdot(column, column), square, math.inf)
        bases.append(new / xp.sqrt(square)[:, None])
    return bases


def _against(vectors: Array, terms: Array) -> Array:
    """Multiply each curve's vector, (k, points), by its terms, (1 or k, candidates, points)."""
    if terms.shape[0] == 1:
        return vectors @ terms[0, ...].mT
    return (terms @ vectors[..., None])[..., 0]


def gram_of(xp: Backend, terms: list[Array]) -> Gram:
    return {(i, p): xp.vecdot(terms[i], terms[p]) for i in range(len(terms)) for p in range(i + 1)}


def by_cholesky(xp: Backend, gram: Gram, right: list[Array]) -> list[Array]:
    """Solve L D L' x = right entry by entry, so that a shared factor is formed once."""
    count, lower, pivots, x = len(right), Gram(), list[Array](), list(right)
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
