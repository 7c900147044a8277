"""Starts that keep a fit of a sum of parts, but for one part, which takes a candidate's shape.

The other parts may move, to first order, so a line is seen on a background that has bent to hide
it. Every candidate is scored for every curve by matrix products, as in Chen, Billings and Luo,
"Orthogonal least squares methods and their application to non-linear system identification", 1989.
"""

import math
from itertools import combinations

from ..._arrays import Array, EpsPower
from .inputs import SearchInputs
from .scores import Candidates, by_cholesky, gram_of, orthonormal
from .structure import Part, Structure

_NUDGE = EpsPower(0.45)  # of a parameter, for a column with nearly half of its digits
_ALIKE = EpsPower(0.5)  # of a cost, by which exchanging parts of one formula may change it


class Swaps:
    """The fits x, (k, n), of the curves `index`, with the model's columns at them."""

    def __init__(self, inputs: SearchInputs, structure: Structure, index: Array, x: Array) -> None:
        """Evaluate the model at x, and with each searched parameter nudged."""
        xp = self._xp = inputs.xp
        self._inputs, self._structure, self._index, self._x = inputs, structure, index, x
        self._weights, self._y = inputs.data(index)
        self._box, free = inputs.rows(index).region.box, [*structure.linear, *structure.drawn]
        nudges = xp.where(x == 0, 1.0, xp.abs(x))
        nudges = xp.where(self._marks(structure.linear), nudges, _NUDGE(xp) * nudges)
        if self._box is not None:
            nudges = xp.where(x + nudges > self._box[1], -nudges, nudges)
        moved = [xp.where(self._marks([i]), x + nudges, x) for i in free]
        self._left, *others = xp.unstack(self._residuals([x, *moved]), axis=1)
        self._columns = {
            i: xp.ratio(self._left - other, nudges[:, i, None])
            for i, other in zip(free, others, strict=True)
        }

    def starts(self, candidates: Candidates) -> Array:
        """Return a start for each part, and one with two parts exchanged; (k, starts, n) or NaN."""
        xp, parts = self._xp, self._structure.parts
        starts = [self._best(self._replacing(part, candidates)) for part in parts]
        pairs = [pair for pair in combinations(parts, 2) if len(pair[0][1]) == len(pair[1][1])]
        if pairs:  # a Gaussian and a Lorentzian may each have taken the other's line
            starts.append(self._best([self._exchanging(*pair) for pair in pairs]))
        return xp.stack(starts, axis=1)

    def _replacing(self, part: Part, candidates: Candidates) -> list[Array]:
        """Give the part its best shape: with the others moved, and with only their heights."""
        xp, linear, x = self._xp, self._structure.linear, self._x
        others = [i for i in self._columns if i != part.height and i not in part.shape]
        target = self._left + x[:, part.height, None] * self._columns[part.height]
        place, bases = linear.index(part.height), orthonormal(xp, self._unit_columns(others)[0])
        chosen = candidates.best_shapes(place, self._weights, target, bases, 1)
        drawn, shape, size = (
            candidates.picked(array, chosen)[:, 0, ...]
            for array in (candidates.x, candidates.terms[place], candidates.sizes[place])
        )
        x = xp.where(self._marks(part.shape), drawn, xp.where(self._marks([part.height]), 0.0, x))
        starts = []
        for moving in others, [i for i in others if i in linear]:
            columns, sizes = self._unit_columns(moving)
            columns, moved = [*columns, self._weights * shape], x
            steps = by_cholesky(xp, gram_of(xp, columns), [xp.vecdot(a, target) for a in columns])
            for i, step, unit in zip([*moving, part.height], steps, [*sizes, size], strict=True):
                moved = xp.where(self._marks([i]), x + xp.ratio(step, unit)[:, None], moved)
            starts.append(moved)
        return starts

    def _exchanging(self, first: Part, second: Part) -> Array:
        order, places = (
            list(range(self._x.shape[1])),
            [(p.height, *p.shape) for p in (first, second)],
        )
        for i, other in zip(*places, strict=True):
            order[i], order[other] = other, i
        return self._xp.take(self._x, self._xp.convert(order), axis=1)

    def _best(self, starts: list[Array]) -> Array:
        """Return the lowest of these starts that is not the fit itself in other words; or NaN."""
        xp = self._xp
        starts = starts if self._box is None else [xp.clamp(x, *self._box) for x in starts]
        residuals, now = self._residuals(starts), xp.vecdot(self._left, self._left)
        best = xp.full(self._x.shape, math.nan), xp.full(now.shape, math.inf)
        for x, cost in zip(
            starts, xp.unstack(xp.vecdot(residuals, residuals), axis=1), strict=True
        ):
            is_new = ~(xp.abs(cost - now) <= _ALIKE(xp) * now)
            best = xp.choose(is_new & (cost < best[1]), (x, cost), best)
        return best[0]

    def _residuals(self, points: list[Array]) -> Array:
        """Return the weighted data less the model at each of these, (k, len(points), points)."""
        xp, weights = self._xp, self._weights[:, None, :]
        values = self._inputs.values(self._index, xp.stack(points, axis=1))
        return xp.where(weights != 0, weights * (self._y[:, None, :] - values), 0.0)

    def _unit_columns(self, places: list[int]) -> tuple[list[Array], list[Array]]:
        """Return these columns over their largest entries, and those."""
        xp, columns = self._xp, [self._columns[i] for i in places]
        sizes = [xp.largest(column) for column in columns]
        return [xp.ratio(a, size[:, None]) for a, size in zip(columns, sizes, strict=True)], sizes

    def _marks(self, places: list[int] | tuple[int, ...]) -> Array:
        return self._xp.convert([i in places for i in range(self._x.shape[1])])
