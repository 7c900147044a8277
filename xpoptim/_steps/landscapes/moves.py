"""The points that a global search tries. They are (problems, points, n), within each one's box.

The random numbers are drawn on the host, and all problems use the same ones. So no answer depends
on a problem's place in its batch, or on the array library.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Backend
from ..._problem.terms.landscape import spans_decades

# All are empirical, from examples/benchmarks/landscapes.py with other seeds than its own.
_FEW = 0.2  # the share of the variables that a sparse move changes
_HOPS, _FRESH = 0.3, 0.08  # the shares of the children that hop, and that start anew
_HOP_DECADES, _NEAR_DECADES = (-2.0, -0.5), (-3.5, -0.5)  # of a move, over the box's width
_ELITE = 8  # a child's base is, half of the time, among the lowest one in this many


class Box(NamedTuple):
    """Its arrays are (problems, 1, n)."""

    low: Array
    high: Array
    is_wide: Array  # of the variables that span decades, or `None` if none does

    @classmethod
    def of(cls, xp: Backend, low: Array, high: Array) -> "Box":
        low, high = low[:, None, :], high[:, None, :]
        is_wide = spans_decades(xp, low, high)
        return cls(low, high, None if xp.none_marked(is_wide) else is_wide)

    def scale(self, xp: Backend, x: Array) -> Array:
        """Return the distance to which moves from x are relative: the width, or a decade."""
        width = self.high - self.low
        if self.is_wide is None:
            return width
        return xp.where(self.is_wide, xp.minimum(10 * xp.abs(x), width), width)


class Moves:
    """Draws from a stream that depends only on its key."""

    def __init__(self, xp: Backend, box: Box, *key: int) -> None:
        self._xp, self._box, self._rng = xp, box, np.random.default_rng(key)
        self._n = box.low.shape[-1]

    def _real(self, draws: Any) -> Array:
        return self._xp.convert(draws, self._xp.dtype)

    def _members(self, x: Array, ranks: Any) -> Array:
        return self._xp.take(x, self._xp.convert(ranks), axis=1)

    def anywhere(self, count: int) -> Array:
        """Return a Latin hypercube. Where bounds span decades, half of it is in the logarithm."""
        xp, (low, high, is_wide), rng = self._xp, self._box, self._rng
        strata = rng.permuted(np.tile(np.arange(count)[:, None], self._n), axis=0)
        shares = self._real((strata + rng.random(strata.shape)) / count)
        points, by_logarithm = low + shares * (high - low), rng.random((count, 1)) < 0.5
        if is_wide is not None:
            spread = low * xp.exp(shares * xp.log(xp.where(is_wide, high / low, 1.0)))
            points = xp.where(is_wide & xp.convert(by_logarithm), spread, points)
        return xp.clamp(points, low, high)

    def _inside(self, points: Array) -> Array:
        """Reflect points at the bounds. To clip them would pile them up there."""
        xp, (low, high, _) = self._xp, self._box
        return xp.clamp(2 * xp.clamp(points, low, high) - points, low, high)

    def _some(self, count: int) -> Any:
        """Mark the variables that each move changes: a few, though at least one, or all."""
        rng, n = self._rng, self._n
        draws = rng.random((count, n))
        share = np.where(rng.random((count, 1)) < 0.5, min(_FEW, 4 / n), 1.0)
        return (draws < share) | (draws == draws.min(axis=1, keepdims=True))

    def _jolts(self, x: Array, count: int, decades: tuple[float, float], marks: Any) -> Array:
        """Return normal steps from x, whose sizes are spread over decades."""
        sizes = 10 ** self._rng.uniform(*decades, (count, 1))
        steps = sizes * self._rng.standard_normal((count, self._n)) * marks
        return self._box.scale(self._xp, x) * self._real(steps)

    def children(self, x: Array) -> Array:
        """Return a child of each member, which come in order of their values.

        Most are by differential evolution (Storn and Price, 1997): the difference of two minima
        often leads from a third to a fourth. Others hop (Wales and Doye, 1997), or start anew.
        """
        xp, rng, count = self._xp, self._rng, x.shape[1]
        ranks = [rng.permutation(count) for _ in range(3)]
        elite = rng.integers(0, -(-count // _ELITE), count)
        ranks[0] = np.where(rng.random(count) < 0.5, elite, ranks[0])
        ranks[2] = np.where(ranks[1] == ranks[2], (ranks[2] + 1) % count, ranks[2])
        base, plus, minus = (self._members(x, some) for some in ranks)
        factors, marks, kinds = (
            rng.choice([0.5, 1.0], (count, 1)),
            self._some(count),
            rng.random((count, 1)),
        )
        is_hop = xp.convert(kinds < _HOPS)
        bred = xp.where(xp.convert(marks), base + self._real(factors) * (plus - minus), x)
        points = xp.where(is_hop, base + self._jolts(base, count, _HOP_DECADES, marks), bred)
        return xp.where(xp.convert(kinds > 1 - _FRESH), self.anywhere(count), self._inside(points))

    def centres(self, x: Array, turn: int, count: int) -> Array:
        """Return, in turn, means of the lowest quarter, half or all, which lie deep in a funnel."""
        xp, sums = self._xp, self._xp.cumulative_sum(x, axis=1)
        sizes = [max(x.shape[1] >> (turn + i) % 3, 2) for i in range(count)]
        return self._inside(xp.stack([sums[:, size - 1, :] / size for size in sizes], axis=1))

    def cloud(self, x: Array, count: int) -> Array:
        """Return points around the lowest member, at all distances and along the others' spread."""
        rng, leader = self._rng, x[:, :1, :]
        plus, minus = (self._members(x, rng.integers(0, x.shape[1], count)) for _ in range(2))
        is_along = rng.random((count, 1)) < 0.5
        along = self._real(is_along * 10 ** rng.uniform(-1.5, 0, (count, 1))) * (plus - minus)
        jolts = self._jolts(leader, count, _NEAR_DECADES, self._some(count) & ~is_along)
        return self._inside(leader + along + jolts)

    def axes(self, leader: Array, count: int, most: int) -> tuple[Array, Array]:
        """Return `count` other values of each variable, and marks for at most `most` of them."""
        xp, near = self._xp, count // 4
        jolted = self._inside(leader + self._jolts(leader, near, _NEAR_DECADES, True))
        chosen = self._rng.permutation(self._n)[:most]
        marks = xp.convert(chosen[:, None] == np.arange(self._n))
        return xp.concat([self.anywhere(count - near), jolted], axis=1), marks
