"""Candidates for a start, drawn from what t suggests, and weighted by what the model makes of them.

Nothing here sees a curve's data but for their order of magnitude.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Backend, EpsPower
from .inputs import SearchInputs

# How likely each kind of value is before the model is asked. These five numbers are empirical.
_OF_EACH_COORDINATE = (3.0, 3.0, 3.0)  # a place, a length, a rate
_OF_THE_OTHERS = (3.0, 1.0, 0.5)  # near one, of the size of y, of any size
_NEGATIVE = 0.12  # the share of draws whose sign is changed
_DECADES = 12  # either side of 1, for a value of any size
_PROBES = 24  # candidates that show whether a parameter is a phase or a frequency
_NUDGE = 1e-4  # of a value's scale: far above rounding, and far below a change of shape
_ALIVE = 1e-3  # of its column's square, that the other columns must leave unexplained
VISIBLE = EpsPower(0.6)  # of the model's values; a smaller change may be its rounding
# At s times Nyquist's limit, neighbours have the correlation cos(pi s). An alias passes at one
# such value by chance, one time in five.
_NEAR_NYQUIST, _ALTERNATING = (0.9, 0.917, 0.943, 0.971), -0.8
_SLOW = 0.00731  # of that limit; not round, or an alias would be slow too


class Drawn(NamedTuple):
    x: Array  # (j, candidates, n)
    kinds: Array
    steps: Array  # that are small for a value of that kind


class Odds(NamedTuple):
    """What is known of each parameter; (j, 1, n) but for the first."""

    of_kinds: Array  # (j, n, kinds)
    low: Array  # its range, if that is known
    high: Array
    fastest: Array  # at Nyquist's limit, if it is a frequency
    shortest: Array  # the same, if it is a period


class Draws:
    """The distribution from which candidate starts are drawn, for the j curves of `index`.

    Each parameter has odds on the kinds of value, such as a place in t or a rate, which `learn`
    fits to the model. The `linear` ones are solved for instead. `sizes` are those of the data.
    """

    def __init__(self, inputs: SearchInputs, index: Array, sizes: Array, linear: list[int]) -> None:
        """Measure the span and spacing of t."""
        xp, rows = inputs.xp, inputs.rows(index)
        self.xp, self.linear = xp, linear
        self._inputs, self.index, self._sizes = inputs, index, sizes[:, None, None]
        self.start, self.box = rows.scales.start[:, None, :], rows.region.box
        t = inputs.coordinates(index)
        least = xp.min(xp.where(xp.isfinite(t), t, math.inf), axis=-1, keepdims=True)
        self._t = t = xp.sort(xp.where(xp.isfinite(t), t, least), axis=-1)
        gaps = xp.concat([t[..., 1:] - t[..., :-1], 0 * least], axis=-1)
        span = t[..., -1] - t[..., 0]
        self._span = xp.where(span > 0, span, 1.0)  # these are (j, coordinates)
        distinct = xp.sum(xp.real_numbers(gaps > 0), axis=-1)
        self._spacing = self._span / xp.maximum(distinct, 1.0)
        self._finest = xp.minimum(xp.min(xp.where(gaps > 0, gaps, math.inf), axis=-1), self._span)

        j, d, n = index.shape[0], t.shape[1], inputs.batch.n
        prior = [w / d for w in _OF_EACH_COORDINATE for _ in range(d)] + list(_OF_THE_OTHERS)
        self._prior = xp.broadcast_to(xp.convert(prior, xp.dtype), (j, n, len(prior)))
        self.odds = Odds(self._prior, *[xp.zeros((j, 1, n))] * 4)
        self.drawn = [i for i in range(n) if not inputs.held[i] and i not in self.linear]

    def sample(self, count: int, seed: int) -> Drawn:
        """Draw `count` candidates for each curve, within the bounds."""
        xp, n = self.xp, self._inputs.batch.n
        rng = np.random.default_rng(seed)
        choice, share, sign = (xp.convert(rng.random((1, count, n)), xp.dtype) for _ in range(3))
        edges = xp.cumulative_sum(self.odds.of_kinds, axis=-1)[:, None, :, :]
        kinds = xp.sum(xp.integers(edges < choice[..., None] * edges[..., -1:]), axis=-1)
        x = steps = xp.zeros(kinds.shape)
        for kind, (values, scale) in enumerate(self._of_each_kind(share, sign)):
            x = xp.where(kinds == kind, values, x)
            steps = xp.where(kinds == kind, xp.abs(values) if scale is None else scale, steps)
        known = self.odds.high > self.odds.low
        x = xp.where(known, self.odds.low + share * (self.odds.high - self.odds.low), x)
        x = xp.where(xp.abs(x) < self.odds.shortest, self.odds.shortest / share, x)
        steps = _NUDGE * xp.where(known, self.odds.high - self.odds.low, steps)
        x = xp.where(xp.convert(self._inputs.held), self.start, self._inside(x, share))
        return Drawn(x, kinds, steps)

    def for_curves(self, index: Array) -> "Draws":
        """Return a copy that evaluates these curves, for candidates that differ between them."""
        draws = copy.copy(self)
        draws.index = index
        return draws

    @property
    def has_waves(self) -> Array:
        """Mark the curves, (j,), for which some parameter is a frequency or a period."""
        return self.xp.any(self.odds.fastest + self.odds.shortest > 0, axis=(1, 2))

    def children(self, parents: Array, count: int, seed: int, waves: Array | None) -> Array:
        """Copy each parent with one, two or three parameters drawn again, often neighbours.

        Half the new frequencies and periods are those of its `waves`, in turns for each unit of t.
        """
        xp, rng, m = self.xp, np.random.default_rng(seed), max(len(self.drawn), 1)
        after = (np.arange(m) - rng.integers(m, size=(count, 1))) % m
        after = np.where(rng.random((count, 1)) < 0.6, after, rng.permuted(after, axis=1))
        again = np.zeros((count, parents.shape[-1]), bool)
        again[:, self.drawn] = (after < rng.choice([1, 2, 2, 3], (count, 1)))[:, : len(self.drawn)]
        is_drawn = xp.convert(again) | ~xp.isfinite(parents[:, None, :])
        x = self.sample(count, 100 + seed).x
        x = xp.where(
            is_drawn, x if waves is None else self._tuned(x, waves, rng), parents[:, None, :]
        )
        return xp.where(xp.convert(self._inputs.held), self.start, x)

    def _tuned(self, x: Array, waves: Array, rng: np.random.Generator) -> Array:
        xp, speed = self.xp, 2 * self._spacing[:, :1, None] * waves[:, None, None]
        size = xp.where(
            self.odds.fastest > 0, self.odds.fastest * speed, self.odds.shortest / speed
        )
        is_tuned = xp.convert(rng.random(x.shape[1:]) < 0.5) & xp.isfinite(size) & (size > 0)
        tuned = xp.where(self._inputs.is_complex & (x < 0), -size, size)
        return xp.where(is_tuned, self._inside(tuned, xp.full((), 0.5)), x)

    def _of_each_kind(self, share: Array, sign: Array) -> list[tuple[Array, Array | None]]:
        """Turn uniform numbers into a value of each kind, and its scale if not its own size."""
        xp, t = self.xp, self._t
        sign = xp.where(sign < _NEGATIVE, -1.0, xp.ones_like(sign))
        position = xp.reshape(share, (-1,)) * (t.shape[-1] - 1)
        below = xp.astype(position, xp.int32)
        ends = [xp.take(t, xp.minimum(below + i, t.shape[-1] - 1), axis=-1) for i in (0, 1)]
        between = ends[0] + (position - xp.floor(position)) * (ends[1] - ends[0])
        places, lengths = [], []
        for d in range(t.shape[1]):
            finest, span = (gap[:, d, None, None] for gap in (self._finest, self._span))
            places.append((xp.reshape(between[:, d, :], (-1, *share.shape[1:])), finest))
            lengths.append(sign * finest / 2 * (4 * span / finest) ** share)
        near_one = sign * 10 ** (2 * share - 1)
        if self._inputs.batch.row_by_row:
            # An integrator may never return from a value of any size. What it needs instead is a
            # rate for each unit of y, as of infection in a population.
            unusual = 2 / lengths[0] / xp.maximum(self._sizes, 1.0)
        else:
            unusual = sign * 10 ** (_DECADES * (2 * share - 1))
        others = near_one, self._sizes * near_one, unusual
        return places + [(size, None) for size in (*lengths, *(2 / a for a in lengths), *others)]

    def _inside(self, x: Array, share: Array) -> Array:
        """Mirror a value that is outside its bounds, or else draw it again between them."""
        if self.box is None:
            return x
        xp, (low, high) = self.xp, (side[:, None, :] for side in self.box)
        mirrored = xp.where(x < low, low + xp.abs(x), high - xp.abs(x))
        between = xp.where(low > 0, low * (high / low) ** share, low + share * (high - low))
        other = xp.where((mirrored >= low) & (mirrored <= high), mirrored, between)
        return xp.clamp(xp.where((x >= low) & (x <= high), x, other), low, high)

    def values(self, x: Array) -> Array:
        """Evaluate the model, with zero at a point that is never finite, as it has no abscissa."""
        xp, values = self.xp, self._inputs.values(self.index, x)
        return xp.where(xp.any(xp.isfinite(values), axis=1, keepdims=True), values, 0.0)

    def with_values(self, x: Array, places: list[int], values: Array | float) -> Array:
        xp = self.xp
        return xp.where(xp.convert([i in places for i in range(x.shape[-1])]), values, x)

    def values_at(self, points: list[Array]) -> list[Array]:
        """Return `values` for each of these equal arrays, from one call."""
        values, count = self.values(self.xp.concat(points, axis=1)), points[0].shape[1]
        return [values[:, i * count : (i + 1) * count, :] for i in range(len(points))]

    def without_bounds(self) -> "Draws":
        draws = copy.copy(self)
        draws.box = None
        return draws

    def learn(self, count: int, passes: int) -> None:
        """Favour the kinds at which a parameter has an effect of its own on the model."""
        xp = self.xp
        for seed in range(passes if self.drawn else 0):
            drawn = self.sample(count, seed)
            chosen = xp.real_numbers(drawn.kinds[..., None] == xp.arange(0, self._prior.shape[-1]))
            alive = xp.sum(chosen * xp.real_numbers(self._alive(drawn))[..., None], axis=1)
            rate = (alive + 0.1) / (xp.sum(chosen, axis=1) + 5)
            odds = self._prior * (rate / xp.max(rate, axis=-1, keepdims=True) + 0.03)
            self.odds = self.odds._replace(of_kinds=odds)
            if seed == 0:
                self._find_cycles()

    def _alive(self, drawn: Drawn) -> Array:
        """Mark the parameters whose nudge changes the model smoothly, and as no others' can."""
        xp, n = self.xp, drawn.x.shape[-1]
        x = self.with_values(drawn.x, self.linear, 1.0)
        steps, centre = self.with_values(drawn.steps, self.linear, 1.0), self.values(x)
        level = xp.largest(centre)[..., None]
        columns = xp.stack(
            [
                0 * centre
                if self._inputs.held[i]
                else self.values(self.with_values(x, [i], x + steps)) - centre
                for i in range(n)
            ],
            axis=-2,
        )
        sizes = xp.largest(columns)
        is_seen = xp.isfinite(sizes) & (sizes > VISIBLE(xp) * level)
        columns = xp.where(is_seen[..., None], columns / sizes[..., None], 0.0)
        columns = xp.ratio(columns, xp.norm(columns)[..., None])
        inverse = xp.linalg.inv(columns @ columns.mT + _ALIVE / 100 * xp.eye(n))
        is_smooth = sizes < 0.1 * level
        return is_seen & is_smooth & (xp.diagonal(inverse) < 1 / _ALIVE)

    def _find_cycles(self) -> None:
        """Keep phases within one turn, and frequencies below Nyquist's, to avoid aliases."""
        xp = self.xp
        base = self.with_values(self.sample(_PROBES, 0).x, self.linear, 1.0)
        spacing, zero = self._spacing[:, :1, None], 0 * self.odds.low
        for i in self.drawn:

            def at(value: Array | float, i: int = i) -> Array:
                return self.values(self.with_values(base, [i], value))

            def record(name: str, where: Array, value: Array | float, i: int = i) -> None:
                old = getattr(self.odds, name)
                new = xp.where(where, self.with_values(old, [i], value), old)
                self.odds = self.odds._replace(**{name: new})

            for turn in (1.0, 2 * math.pi):
                highest = turn / (2 * spacing)
                is_frequency, is_period = _sets_the_speed(xp, at, highest)
                record("fastest", is_frequency, highest)
                record("high", is_frequency, highest)
                record("low", is_frequency, -highest if self._inputs.is_complex else 0.0)
                record("shortest", is_period, 1 / highest)
            first = at(zero + 0.4)
            change, left = (
                xp.largest(at(zero + 0.4 + shift) - first) for shift in (2.0, 2 * math.pi)
            )
            is_phase = _mostly(xp, left < VISIBLE(xp) * change, change > 0)
            record("low", is_phase, -math.pi)
            record("high", is_phase, math.pi)


def _sets_the_speed(
    xp: Backend, at: Callable[[Array], Array], highest: Array
) -> tuple[Array, Array]:
    """Tell whether a parameter is a frequency with that limit, and whether one's reciprocal."""

    def alternates(power: int) -> Array:
        marks = highest > 0
        for share in _NEAR_NYQUIST:
            if not xp.none_marked(marks):
                marks = marks & _alternates(xp, at((share * highest) ** power))
        return marks

    def roughness(power: int) -> Array:
        values = at((_SLOW * highest) ** power)
        change = xp.abs(values[..., 1:] - values[..., :-1])
        return xp.sum(xp.ratio(change, xp.largest(values)[..., None]), axis=(1, 2), keepdims=True)

    is_frequency, is_period = alternates(1), alternates(-1)
    if not xp.none_marked(both := is_frequency & is_period):  # as where the limit is near one
        is_frequency = is_frequency & ~(both & (roughness(-1) < roughness(1)))
    return is_frequency, is_period & ~is_frequency


def _mostly(xp: Backend, holds: Array, counts: Array) -> Array:
    """Tell, as (j, 1, 1), whether a thing `holds` for most of the candidates that count."""
    held, seen = (xp.sum(xp.integers(marks), axis=-1) for marks in (holds & counts, counts))
    return (2 * held > xp.maximum(seen, 2))[:, None, None]


def _alternates(xp: Backend, values: Array) -> Array:
    change = values[..., 1:] - values[..., :-1]
    size = xp.vecdot(change, change)
    is_spread = size > 3 * xp.largest(change) ** 2  # and not one spike
    return _mostly(
        xp, xp.vecdot(change[..., 1:], change[..., :-1]) < _ALTERNATING * size, is_spread
    )
