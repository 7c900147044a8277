"""Following each parameter's profile outward, until the cost has risen by a given amount.

A point of a profile is a solve with that parameter pinned, and every end of every interval is a row
of one batch. The root of the rise is nearly straight (Bates and Watts, "Nonlinear regression
analysis and its applications", 1988, chapter 6), and its slope is the pinned parameter's gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import numpy as np

from ..._arrays import (
    HALF_PRECISION,
    Array,
    Backend,
    EpsPower,
    map_arrays,
    one_pass,
    record_on_host,
    to_host,
)
from ..._engine.status import Status
from ..._solve.answers import Answers
from ..._solve.solver import Trials

Solve: TypeAlias = Callable[..., Answers]  # as `Solver.solve`, of trials and `is_near`

_MOST_POINTS = 100  # of one end: enough to grow to `_ENDLESS`, and to bisect down to `_NARROW`
# A profile that takes this many points is far from a parabola, and may have passed over a minimum.
_RELEASES = (3, 7)
# An end is interpolated from a point whose height is this near one, if a cubic and a line agree on
# it to this share. It is then some ten times as accurate.
_NEAR, _AGREED = 0.03, 2e-4
_ASTRAY = 2.0  # a height from which a point may be in another valley; empirical
_NARROW = 1e-6  # of the distance: a bracket this narrow with no end in it is around a jump
# While no point is outside, the distance grows by this factor, which doubles each time. A profile
# that is still inside at so many times its first distance, or its parameter, has no end. Empirical.
_FIRST_GROWTH, _ENDLESS = 4.0, 1e7
_LOWER = 0.02  # of the rise: a fall of more is to another minimum, and not the rest of the way
# A low point is real if, over this share of its distance, the trapezoid rule on the slopes gives
# the change in the cost to this share of its fall. Empirical.
_NEIGHBOUR, _SMOOTH = 3e-3, 1e-3
# Of the parameter: a distance with under three digits is not refined.
_UNRESOLVED = EpsPower(1, 1e3)


class Minima(NamedTuple):
    """A row for each problem."""

    x: Array
    cost: Array
    cov: Array
    rise: Array  # at the ends; this and the next have a column for each parameter, or one for all
    width: Array  # that a parabola would give them, in standard errors
    lower: Array
    upper: Array


class _Point(NamedTuple):
    distance: Array
    height: Array  # the root of the share of the rise
    slope: Array
    x: Array
    heading: Array  # the change in x for a unit of distance


class _Solved(NamedTuple):
    x: Array
    cost: Array
    slope: Array  # of the cost, outward
    is_cut_short: Array


class _Ends(NamedTuple):
    number: Array  # among all the ends of the tile
    problem: Array
    side: Array  # (k, n): 1 or -1 for the pinned parameter, and else 0
    sign: Array
    rise: Array
    centre: Array  # its value at the minimum
    bound: Array
    room: Array  # from the one to the other
    far: Array
    target: Array  # the next distance
    growth: Array
    last: _Point
    inside: _Point  # the furthest below the rise
    outside: Array  # the nearest distance above it


class Profiles:
    """The profiles of a batch of minima.

    `better` has, for each problem, a point below its minimum if one was met, and else NaN.
    """

    def __init__(self, xp: Backend, solve: Solve, minima: Minima) -> None:
        rise, width = (xp.broadcast_to(a, minima.x.shape) for a in (minima.rise, minima.width))
        minima = map_arrays(xp.own, minima._replace(rise=rise, width=width))
        self._xp, self._solve, self._minima = xp, solve, minima
        self.better = xp.full(minima.x.shape, math.nan)
        self._lowest, self._floor, self._errors, self._typical = _sizes(xp, minima)
        self._tile = max(1, xp.entries_at_once() // (2 * minima.x.shape[1]))  # of problems

    def ends(self, wanted: Array) -> Array:
        """Return the intervals, (problems, n, 2), of the marked parameters; NaN for the others."""
        xp, (size, n) = self._xp, wanted.shape
        tiles = [xp.zeros((0,))]
        for first in range(0, size, self._tile):
            marks = wanted[first : min(first + self._tile, size), :]
            # Like ends lie together, as neighbouring lanes wait for each other.
            (places,) = xp.nonzero(xp.reshape(xp.stack([marks.mT, marks.mT], axis=1), (-1,)))
            numbers = places % marks.shape[0] * (2 * n) + places // marks.shape[0]
            values = xp.full((2 * n * marks.shape[0],), math.nan)
            tiles.append(self._followed(numbers, first, values) if numbers.shape[0] else values)
        return xp.reshape(xp.concat(tiles), (size, n, 2))

    def _begun(self, number: Array, first: int) -> tuple[_Ends, Array, Array]:
        """Set up the numbered ends of the tile from problem `first` on, as `_at_minima` does."""
        xp, minima, n = self._xp, self._minima, self._minima.x.shape[1]
        place = number // 2
        problem = place // n + first

        def by_parameter(array: Array) -> Array:
            tile = array[first : min(first + self._tile, array.shape[0]), ...]
            return xp.reshape(tile, (-1, *array.shape[2:]))

        arrays: tuple[Array, ...] = minima.x, minima.lower, minima.upper, minima.rise, minima.width
        arrays += self._errors, self._typical, minima.cov
        *numbers, cov = xp.gather_rows(map_arrays(by_parameter, arrays), place)
        x = xp.take_rows(minima.x, problem)
        return _at_minima(xp, number, problem, x, xp.own(cov), *numbers)

    def _followed(self, numbers: Array, first: int, values: Array) -> Array:
        """Follow the numbered ends until each is located, and write them into `values`."""
        xp, (ends, done, located) = self._xp, self._begun(numbers, first)
        is_done = to_host(done)
        for count in range(_MOST_POINTS):
            if is_done.any():
                values = xp.put_record(values, ends.number, located, done)
                if is_done.all():
                    break
                ends = xp.take_rows(ends, xp.convert(np.flatnonzero(~is_done)))
            if count in _RELEASES:
                self._release(ends)
            # A point of the profile is a solve at the target.
            before, (last, start) = ends, _predicted(xp, ends)
            solved = self._solved(ends, start, ends.target)
            cost, floor = xp.take_rows((self._minima.cost, self._floor), ends.problem)
            ends, done, located = _advanced(xp, ends, last, solved, cost)
            is_done, is_lower = record_on_host((done, solved.cost < floor))
            self._note_lower(before, solved, is_lower)
        return values

    def _release(self, ends: _Ends) -> None:
        """Solve from the last points, with nothing pinned."""
        xp = self._xp
        start = xp.choose(xp.isfinite(ends.last.height), ends.last.x, ends.inside.x)
        solved = self._solved(ends, start, None)
        self._note_lower(ends, solved, to_host(solved.cost < xp.take(self._floor, ends.problem)))

    def _solved(self, ends: _Ends, start: Array, distance: Array | None) -> _Solved:
        """Solve with the ends' parameters pinned at that distance, if there is one."""
        xp, minima = self._xp, self._minima
        low, high, typical = xp.take_rows((minima.lower, minima.upper, self._typical), ends.problem)
        box = room = low, high
        if distance is not None:
            start, box = _pinned(xp, ends, start, distance, room)
        trials = Trials(ends.problem, start, box, typical, room)
        answers = self._solve(trials, is_near=distance is not None)
        return _on_profile(xp, answers.only("x", "cost", "grad"), ends.side)

    def _is_smooth(self, ends: _Ends, low: _Solved) -> Array:
        """Tell whether the slopes lead from a low point to its neighbour on the profile.

        On the way to a limit, such as that of (1 + t / b) ** b, a model turns to rounding, which
        may fit the noise.
        """
        xp = self._xp
        distance = xp.dot(low.x, ends.side) - ends.sign * ends.centre
        beside = self._solved(ends, low.x, (1 - _NEIGHBOUR) * distance)
        gap = beside.cost - low.cost + _NEIGHBOUR * distance * (beside.slope + low.slope) / 2
        return xp.abs(gap) < _SMOOTH * (xp.take(self._minima.cost, ends.problem) - low.cost)

    def _note_lower(self, ends: _Ends, solved: _Solved, is_lower: np.ndarray) -> None:
        """Keep in `better` each problem's lowest solved point, if it is truly below the minimum."""
        if not is_lower.any():
            return
        xp = self._xp
        ends, solved = xp.take_rows((ends, solved), xp.convert(np.flatnonzero(is_lower)))
        problem, x = ends.problem, solved.x
        cost = xp.where(self._is_smooth(ends, solved), solved.cost, math.inf)
        before, typical, lowest = xp.take_rows(
            (self._minima.x, self._typical, self._lowest), problem
        )
        # An exact fit can always be made more so. Far away, rounding makes steps that seem smooth.
        travel = xp.largest((x - before) / typical)
        is_new = (cost < lowest) & (travel > HALF_PRECISION(xp) ** 0.5) & (travel < _ENDLESS)
        order = xp.argsort(cost, stable=True)
        order = xp.take(order, xp.argsort(xp.take(problem, order), stable=True))
        problem, x, cost, is_new = xp.take_rows((problem, x, cost, is_new), order)
        (index,) = xp.nonzero(is_new & xp.concat([xp.flags(1, True), problem[1:] != problem[:-1]]))
        if index.shape[0]:
            problem, x, cost = xp.take_rows((problem, x, cost), index)
            self.better, self._lowest = (
                xp.put_rows(self.better, problem, x),
                xp.put_rows(self._lowest, problem, cost),
            )


@one_pass
def _sizes(xp: Backend, minima: Minima) -> tuple[Array, Array, Array, Array]:
    """Return the lowest costs so far, what a new minimum must beat, the errors, and x's sizes."""
    error = xp.sqrt(xp.diagonal(minima.cov))
    size = xp.maximum(xp.abs(minima.x), xp.where(xp.isfinite(error), error, 0.0))
    return (
        xp.own(minima.cost),
        minima.cost - _LOWER * xp.min(minima.rise, axis=-1),
        error,
        xp.where(size > 0, size, 1.0),
    )


@one_pass
def _at_minima(
    xp: Backend,
    number: Array,
    problem: Array,
    x: Array,
    cov: Array,
    *of_parameter: Array,
) -> tuple[_Ends, Array, Array]:
    """Return ends before their first points, marks of those that need none, and where those lie.

    `cov` is the pinned parameter's row.
    """
    centre, lower, upper, rise, width, error, typical = of_parameter
    n, sign, zero = x.shape[1], 2 * xp.real_numbers(number % 2) - 1, xp.zeros(centre.shape)
    is_pinned = (number % (2 * n) - number % 2)[:, None] == 2 * xp.arange(0, n)
    bound, expected = xp.where(sign > 0, upper, lower), error * width
    room, target = sign * (bound - centre), xp.where(xp.isfinite(expected), expected, 0.1 * typical)
    point = _Point(zero, zero, 1 / expected, x, xp.ratio(cov, (sign * error * error)[:, None]))
    ends = _Ends(
        number=number,
        problem=problem,
        side=xp.own(xp.real_numbers(is_pinned) * sign[:, None]),
        sign=sign,
        rise=rise,
        centre=centre,
        bound=bound,
        room=room,
        far=_ENDLESS * xp.maximum(target, xp.abs(centre)),
        target=xp.minimum(target, room),
        growth=zero + _FIRST_GROWTH,
        last=point,
        inside=point,
        outside=zero + math.inf,
    )
    done = ~xp.isfinite(rise) | (ends.target <= _UNRESOLVED(xp) * xp.abs(centre))
    return ends, done, _located(xp, ends, xp.where(xp.isfinite(rise), ends.target, room))


def _located(xp: Backend, ends: _Ends, distance: Array) -> Array:
    return xp.where(distance >= ends.room, ends.bound, ends.centre + ends.sign * distance)


@one_pass
def _predicted(xp: Backend, ends: _Ends) -> tuple[_Point, Array]:
    """Return the point from which to go on, and the x that it predicts at the target."""
    last = xp.choose(~(ends.last.height < _ASTRAY), ends.inside, ends.last)
    # A point that has been outside is tried again with no extrapolation.
    ahead = xp.where(ends.target < ends.outside, ends.target - last.distance, 0.0)
    return last, last.x + last.heading * ahead[:, None]


@one_pass
def _pinned(
    xp: Backend, ends: _Ends, start: Array, distance: Array, room: tuple[Array, Array]
) -> tuple[Array, tuple[Array, Array]]:
    """Return the start and the bounds that hold the ends' parameters at a distance."""
    is_pinned = ends.side != 0
    start = xp.clamp(
        xp.where(is_pinned, (ends.centre + ends.sign * distance)[:, None], start), *room
    )
    return start, (xp.where(is_pinned, start, room[0]), xp.where(is_pinned, start, room[1]))


@one_pass
def _on_profile(xp: Backend, answers: Answers, side: Array) -> _Solved:
    slope = xp.dot(xp.where(side != 0, xp.own(answers.grad), 0.0), side)
    return _Solved(xp.own(answers.x), answers.cost, slope, answers.has(Status.MAXITER))


@one_pass
def _advanced(
    xp: Backend, ends: _Ends, origin: _Point, solved: _Solved, cost: Array
) -> tuple[_Ends, Array, Array]:
    """Take in a solve at the target. Return the new ends, marks of those done, and where they lie.

    Its start was predicted from `origin`. `cost` is that of the minimum.
    """
    last, here, rise = ends.last, ends.target, ends.rise
    height = xp.sqrt(xp.maximum((solved.cost - cost) / rise, 0.0))
    heading = xp.ratio(solved.x - origin.x, (here - origin.distance)[:, None])
    new = _Point(here, height, solved.slope / (2 * rise * height), solved.x, heading)
    is_inside = new.height < 1
    inside = xp.choose(is_inside, new, ends.inside)
    outside = xp.where(is_inside, xp.where(here >= ends.outside, math.inf, ends.outside), here)

    # The distance as a function of the height: a line, and Hermite's cubic.
    left, span = 1 - new.height, new.height - last.height
    line, chord = here + left / new.slope, (here - last.distance) / span
    bend, earlier = (1 / new.slope - chord) / span, (chord - 1 / last.slope) / span
    cubic = line + left * left * (bend + (bend - earlier) * (1 - last.height) / span)
    tolerance = max(_AGREED, 8 * HALF_PRECISION(xp))
    is_found = (xp.abs(left) < _NEAR) & (new.slope > 0) & (xp.abs(cubic - line) <= tolerance * here)
    is_hit = xp.abs(left) <= tolerance**2
    is_found = is_found & (cubic < ends.room)

    furthest = xp.minimum(xp.minimum(outside, ends.growth * here), ends.room)
    is_open = outside == math.inf
    # A poor start can make a point seem outside, so that is tried again from nearer.
    target = xp.where(is_inside, outside, (inside.distance + outside) / 2)
    target = xp.where(is_open, furthest, target)
    is_usable = (new.slope > 0) & (new.height < _ASTRAY)
    for guess in (line, cubic):
        target = xp.where((guess > inside.distance) & (guess < furthest) & is_usable, guess, target)
    narrow = _NARROW * here + 4 * xp.eps * xp.abs(ends.centre)
    is_jump = ~is_inside & (outside - inside.distance <= narrow)
    is_endless = is_inside & ((here >= ends.room) | (here >= ends.far))

    # At a jump the end is on the inner side, so that it lies in the model's domain.
    distance = xp.where(is_jump, inside.distance, xp.where(is_endless, ends.room, here))
    distance = xp.where(is_found, cubic, distance)
    distance = xp.where(solved.is_cut_short & ~is_endless, math.nan, distance)
    growth = xp.where(is_open & (target == furthest), 2 * ends.growth, ends.growth)
    ends = ends._replace(target=target, growth=growth, last=new, inside=inside, outside=outside)
    return ends, is_found | is_hit | is_jump | is_endless, _located(xp, ends, distance)
