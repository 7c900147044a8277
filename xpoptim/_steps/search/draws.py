"""Candidates for a start, drawn from what t suggests, and weighted by what the model makes of them.

Nothing here sees a curve's data but for their order of magnitude.
"""

import copy
import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ..._arrays import Array, Backend, EpsPower
from .scene import Scene

# How likely each kind of value is before the model is asked.
_OF_EACH_COORDINATE = (3.0, 3.0, 3.0)  # a place, a length, a rate
_OF_THE_OTHERS = (3.0, 1.0, 0.5)  # near one, of the size of y, of any size
_NEGATIVE = 0.12  # the share of draws whose sign is changed
_DECADES = 12  # either side of 1, for a value of any size
_PROBES = 24  # candidates that show whether a parameter is linear, a phase or a frequency
_NUDGE = 1e-4
_ALIVE = 1e-3  # of its column's square, that the other columns must leave unexplained
_VISIBLE = EpsPower(0.6)
# At s times Nyquist's limit, neighbours have the correlation cos(pi s). An alias passes at one
# such value by chance, one time in five.
_NEAR_NYQUIST, _ALTERNATING = (0.9, 0.917, 0.943, 0.971), -0.8
_SLOW = 0.00731  # of that limit; not round, or an alias would be slow too


class Drawn(NamedTuple):
    x: Array  # (j, candidates, n)
    kinds: Array
    steps: Array  # that are small for a value of that kind


class Draws:
    """For the j curves of `index`, whose data have these sizes."""

    def __init__(self, scene: Scene, index: Array, sizes: Array, linear: list[int] | None) -> None:
        xp, rows = scene.xp, scene.rows(index)
        self._scene, self.index, self._sizes = scene, index, sizes[:, None, None]
        self.start, self.box = rows.scales.start[:, None, :], rows.region.box
        t = scene.coordinates(index)
        least = xp.min(xp.where(xp.isfinite(t), t, math.inf), axis=-1, keepdims=True)
        self._t = t = xp.sort(xp.where(xp.isfinite(t), t, least), axis=-1)
        gaps = xp.concat([t[..., 1:] - t[..., :-1], 0 * least], axis=-1)
        span = t[..., -1] - t[..., 0]
        self._span = xp.where(span > 0, span, 1.0)  # these are (j, coordinates)
        distinct = xp.sum(xp.real_numbers(gaps > 0), axis=-1)
        self._spacing = self._span / xp.maximum(distinct, 1.0)
        self._finest = xp.minimum(xp.min(xp.where(gaps > 0, gaps, math.inf), axis=-1), self._span)

        j, d, n = index.shape[0], t.shape[1], scene.batch.n
        prior = [w / d for w in _OF_EACH_COORDINATE for _ in range(d)] + list(_OF_THE_OTHERS)
        prior[-1] *= not scene.batch.row_by_row  # an integrator may never return from such values
        self._prior = self._odds = xp.broadcast_to(xp.convert(prior, xp.dtype), (j, n, len(prior)))
        self._low, self._high = xp.zeros((j, 1, n)), xp.zeros((j, 1, n))  # if the range is known
        # At Nyquist's limit, for a frequency and for a period.
        self._fastest, self._shortest = xp.zeros((j, 1, n)), xp.zeros((j, 1, n))
        self.linear = self._linear() if linear is None else linear
        self.drawn = [i for i in range(n) if not scene.held[i] and i not in self.linear]

    def sample(self, count: int, seed: int) -> Drawn:
        xp, n = self._scene.xp, self._scene.batch.n
        rng = np.random.default_rng(seed)
        choice, share, sign = (xp.convert(rng.random((1, count, n)), xp.dtype) for _ in range(3))
        edges = xp.cumulative_sum(self._odds, axis=-1)[:, None, :, :]
        kinds = xp.sum(xp.integers(edges < choice[..., None] * edges[..., -1:]), axis=-1)
        x = steps = xp.zeros(kinds.shape)
        for kind, (values, scale) in enumerate(self._of_each_kind(share, sign)):
            x = xp.where(kinds == kind, values, x)
            steps = xp.where(kinds == kind, xp.abs(values) if scale is None else scale, steps)
        known = self._high > self._low
        x = xp.where(known, self._low + share * (self._high - self._low), x)
        x = xp.where(xp.abs(x) < self._shortest, self._shortest / share, x)
        steps = _NUDGE * xp.where(known, self._high - self._low, steps)
        x = xp.where(xp.convert(self._scene.held), self.start, self._inside(x, share))
        return Drawn(x, kinds, steps)

    def for_curves(self, index: Array) -> "Draws":
        """These draws, for candidates that differ between the curves."""
        own = copy.copy(self)
        own.index = index
        return own

    @property
    def has_waves(self) -> Array:
        """(j,): whether some parameter is a frequency or a period."""
        return self._scene.xp.any(self._fastest + self._shortest > 0, axis=(1, 2))

    def children(self, parents: Array, count: int, seed: int, waves: Array | None) -> Array:
        """Each has one, two or three of its parent's parameters drawn again, often neighbours.

        Half the new frequencies and periods are those of its `waves`, in turns for each unit of t.
        """
        xp, rng, m = self._scene.xp, np.random.default_rng(seed), max(len(self.drawn), 1)
        after = (np.arange(m) - rng.integers(m, size=(count, 1))) % m
        after = np.where(rng.random((count, 1)) < 0.6, after, rng.permuted(after, axis=1))
        again = np.zeros((count, parents.shape[-1]), bool)
        again[:, self.drawn] = (after < rng.choice([1, 2, 2, 3], (count, 1)))[:, : len(self.drawn)]
        is_drawn = xp.convert(again) | ~xp.isfinite(parents[:, None, :])
        x = self.sample(count, 100 + seed).x
        x = xp.where(
            is_drawn, x if waves is None else self._tuned(x, waves, rng), parents[:, None, :]
        )
        return xp.where(xp.convert(self._scene.held), self.start, x)

    def _tuned(self, x: Array, waves: Array, rng: np.random.Generator) -> Array:
        xp, speed = self._scene.xp, 2 * self._spacing[:, :1, None] * waves[:, None, None]
        size = xp.where(self._fastest > 0, self._fastest * speed, self._shortest / speed)
        is_tuned = xp.convert(rng.random(x.shape[1:]) < 0.5) & xp.isfinite(size) & (size > 0)
        tuned = xp.where(self._scene.is_complex & (x < 0), -size, size)
        return xp.where(is_tuned, self._inside(tuned, xp.full((), 0.5)), x)

    def _of_each_kind(self, share: Array, sign: Array) -> list[tuple[Array, Array | None]]:
        xp, t = self._scene.xp, self._t
        sign = xp.where(sign < _NEGATIVE, -1.0, xp.ones_like(sign))
        position = xp.reshape(share, (-1,)) * (t.shape[-1] - 1)
        below = xp.astype(position, xp.int32)
        ends = [xp.take(t, xp.minimum(below + i, t.shape[-1] - 1), axis=-1) for i in (0, 1)]
        between = ends[0] + (position - xp.floor(position)) * (ends[1] - ends[0])
        places, lengths = [], []
        for d in range(t.shape[1]):
            finest, span = (own[:, d, None, None] for own in (self._finest, self._span))
            places.append((xp.reshape(between[:, d, :], (-1, *share.shape[1:])), finest))
            lengths.append(sign * finest / 2 * (4 * span / finest) ** share)
        near_one = sign * 10 ** (2 * share - 1)
        others = near_one, self._sizes * near_one, sign * 10 ** (_DECADES * (2 * share - 1))
        return places + [(own, None) for own in (*lengths, *(2 / a for a in lengths), *others)]

    def _inside(self, x: Array, share: Array) -> Array:
        """One that is outside its bounds is mirrored, or else drawn again between them."""
        if self.box is None:
            return x
        xp, (low, high) = self._scene.xp, (side[:, None, :] for side in self.box)
        mirrored = xp.where(x < low, low + xp.abs(x), high - xp.abs(x))
        between = xp.where(low > 0, low * (high / low) ** share, low + share * (high - low))
        other = xp.where((mirrored >= low) & (mirrored <= high), mirrored, between)
        return xp.clamp(xp.where((x >= low) & (x <= high), x, other), low, high)

    def values(self, x: Array) -> Array:
        """Zero at a point that is never finite, which has no abscissa."""
        xp, values = self._scene.xp, self._scene.values(self.index, x)
        return xp.where(xp.any(xp.isfinite(values), axis=1, keepdims=True), values, 0.0)

    def with_values(self, x: Array, places: list[int], values: Array | float) -> Array:
        xp = self._scene.xp
        return xp.where(xp.convert([i in places for i in range(x.shape[-1])]), values, x)

    def _linear(self) -> list[int]:
        """Parameters in which the model is jointly linear: half way, it is the mean of the ends."""
        xp, base, found = self._scene.xp, self.sample(4 * _PROBES, 0).x, list[int]()
        ends = [self._unbounded(4 * _PROBES, seed) for seed in (1, 2)]
        for i in (i for i, held in enumerate(self._scene.held) if not held):
            a, b, middle = (
                self.values(self.with_values(base, [*found, i], own))
                for own in (*ends, (ends[0] + ends[1]) / 2)
            )
            bend, change = xp.largest(a + b - 2 * middle), xp.largest(a - b)
            rounding = _VISIBLE(xp) * xp.largest(xp.abs(a) + xp.abs(b))
            is_seen = xp.count(xp.reshape(change > rounding, (-1,))) > 0
            if is_seen and not bool(xp.any(bend > rounding)):
                found.append(i)
        return found

    def _unbounded(self, count: int, seed: int) -> Array:
        """Of every kind, as a breakpoint is linear too until it lies among the points."""
        own = copy.copy(self)
        own.box = None
        return own.sample(count, seed).x

    def learn(self, count: int, passes: int) -> None:
        """Favour the kinds at which a parameter has an effect of its own on the model."""
        xp = self._scene.xp
        for seed in range(passes if self.drawn else 0):
            drawn = self.sample(count, seed)
            chosen = xp.real_numbers(drawn.kinds[..., None] == xp.arange(0, self._prior.shape[-1]))
            alive = xp.sum(chosen * xp.real_numbers(self._alive(drawn))[..., None], axis=1)
            rate = (alive + 0.1) / (xp.sum(chosen, axis=1) + 5)
            self._odds = self._prior * (rate / xp.max(rate, axis=-1, keepdims=True) + 0.03)
            if seed == 0:
                self._find_cycles()

    def _alive(self, drawn: Drawn) -> Array:
        xp, n = self._scene.xp, drawn.x.shape[-1]
        x = self.with_values(drawn.x, self.linear, 1.0)
        steps, centre = self.with_values(drawn.steps, self.linear, 1.0), self.values(x)
        level = xp.largest(centre)[..., None]
        columns = xp.stack(
            [
                0 * centre
                if self._scene.held[i]
                else self.values(self.with_values(x, [i], x + steps)) - centre
                for i in range(n)
            ],
            axis=-2,
        )
        sizes = xp.largest(columns)
        is_seen = xp.isfinite(sizes) & (sizes > _VISIBLE(xp) * level)
        columns = xp.where(is_seen[..., None], columns / sizes[..., None], 0.0)
        columns = xp.ratio(columns, xp.norm(columns)[..., None])
        inverse = xp.linalg.inv(columns @ columns.mT + _ALIVE / 100 * xp.eye(n))
        is_smooth = sizes < 0.1 * level
        return is_seen & is_smooth & (xp.diagonal(inverse) < 1 / _ALIVE)

    def _find_cycles(self) -> None:
        """Phases are drawn from one turn, and frequencies below Nyquist's, to avoid aliases."""
        xp = self._scene.xp
        base = self.with_values(self.sample(_PROBES, 0).x, self.linear, 1.0)
        spacing, zero = self._spacing[:, :1, None], 0 * self._low
        for i in self.drawn:

            def at(value: Array | float, i: int = i) -> Array:
                return self.values(self.with_values(base, [i], value))

            def record(name: str, where: Array, value: Array | float, i: int = i) -> None:
                own = getattr(self, name)
                setattr(self, name, xp.where(where, self.with_values(own, [i], value), own))

            for turn in (1.0, 2 * math.pi):
                highest = turn / (2 * spacing)
                is_frequency, is_period = _sets_the_speed(xp, at, highest)
                record("_fastest", is_frequency, highest)
                record("_high", is_frequency, highest)
                record("_low", is_frequency, -highest if self._scene.is_complex else 0.0)
                record("_shortest", is_period, 1 / highest)
            first = at(zero + 0.4)
            change, left = (xp.largest(at(zero + 0.4 + own) - first) for own in (2.0, 2 * math.pi))
            is_phase = _mostly(xp, left < _VISIBLE(xp) * change, change > 0)
            record("_low", is_phase, -math.pi)
            record("_high", is_phase, math.pi)


def _sets_the_speed(
    xp: Backend, at: Callable[[Array], Array], highest: Array
) -> tuple[Array, Array]:
    """Whether a parameter is a frequency with that limit, and whether it is one's reciprocal."""

    def alternates(power: int) -> Array:
        found = highest > 0
        for share in _NEAR_NYQUIST:
            if not xp.none_marked(found):
                found = found & _alternates(xp, at((share * highest) ** power))
        return found

    def roughness(power: int) -> Array:
        values = at((_SLOW * highest) ** power)
        change = xp.abs(values[..., 1:] - values[..., :-1])
        return xp.sum(xp.ratio(change, xp.largest(values)[..., None]), axis=(1, 2), keepdims=True)

    is_frequency, is_period = alternates(1), alternates(-1)
    if not xp.none_marked(both := is_frequency & is_period):  # as where the limit is near one
        is_frequency = is_frequency & ~(both & (roughness(-1) < roughness(1)))
    return is_frequency, is_period & ~is_frequency


def _mostly(xp: Backend, holds: Array, counts: Array) -> Array:
    """(j, 1, 1), from marks on the candidates."""
    held, seen = (xp.sum(xp.integers(own), axis=-1) for own in (holds & counts, counts))
    return (2 * held > xp.maximum(seen, 2))[:, None, None]


def _alternates(xp: Backend, values: Array) -> Array:
    change = values[..., 1:] - values[..., :-1]
    size = xp.vecdot(change, change)
    is_spread = size > 3 * xp.largest(change) ** 2  # and not one spike
    return _mostly(
        xp, xp.vecdot(change[..., 1:], change[..., :-1]) < _ALTERNATING * size, is_spread
    )
