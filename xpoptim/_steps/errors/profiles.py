"""Following each parameter's profile outward, until the cost has risen by a given amount.

A point of a profile is a solve with that parameter pinned, and every end of every interval is a row
of one batch. The root of the rise is nearly straight (Bates and Watts, "Nonlinear regression
analysis and its applications", 1988, chapter 6), and its slope is the pinned parameter's gradient.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, TypeAlias

from ..._arrays import HALF_PRECISION, Array, Backend, EpsPower, map_arrays
from ..._engine.status import Status
from ..._solve.answers import Answers
from ..._solve.solver import Trials

Solve: TypeAlias = Callable[..., Answers]  # as `Solver.solve`, of trials and `is_near`

_ENDS = 2**16  # in a tile, which bounds the memory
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
_UNRESOLVED = EpsPower(
    1, 1e3
)  # of the parameter: a distance with under three digits is not refined


class Minima(NamedTuple):
    """A row for each problem."""

    x: Array
    cost: Array
    cov: Array
    rise: Array  # at the ends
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
        minima = map_arrays(xp.own, minima)
        self._xp, self._solve, self._minima = xp, solve, minima
        self.better = xp.full(minima.x.shape, math.nan)
        self._lowest, self._floor = xp.own(minima.cost), minima.cost - _LOWER * minima.rise
        error = xp.sqrt(xp.diagonal(minima.cov))
        size = xp.maximum(xp.abs(minima.x), xp.where(xp.isfinite(error), error, 0.0))
        self._errors, self._typical = error, xp.where(size > 0, size, 1.0)

    def ends(self, wanted: Array) -> Array:
        """Return the intervals, (problems, n, 2), of the marked parameters; NaN for the others."""
        xp, (size, n) = self._xp, wanted.shape
        tiles, step = [xp.zeros((0,))], _tile(n)
        for first in range(0, size, step):
            marks = wanted[first : min(first + step, size), :]
            # Like ends lie together, as neighbouring lanes wait for each other.
            (places,) = xp.nonzero(xp.reshape(xp.stack([marks.mT, marks.mT], axis=1), (-1,)))
            numbers = places % marks.shape[0] * (2 * n) + places // marks.shape[0]
            values = xp.full((2 * n * marks.shape[0],), math.nan)
            tiles.append(
                self._followed(self._begun(numbers, first), values) if numbers.shape[0] else values
            )
        return xp.reshape(xp.concat(tiles), (size, n, 2))

    def _begun(self, number: Array, first: int) -> _Ends:
        """Set up the numbered ends of the tile that begins at problem `first`."""
        xp, minima, n = self._xp, self._minima, self._minima.x.shape[1]
        place, sign = number // 2, 2 * xp.real_numbers(number % 2) - 1
        problem = place // n + first

        def of_ends(array: Array) -> Array:
            tile = array[first : min(first + _tile(n), array.shape[0]), ...]
            return xp.take(xp.reshape(tile, (-1, *array.shape[2:])), place, axis=0)

        centre, error = of_ends(minima.x), of_ends(self._errors)
        bound = xp.where(sign > 0, of_ends(minima.upper), of_ends(minima.lower))
        room = sign * (bound - centre)
        expected = error * xp.take(minima.width, problem)
        target = xp.where(xp.isfinite(expected), expected, 0.1 * of_ends(self._typical))
        heading = xp.ratio(xp.own(of_ends(minima.cov)), (sign * error * error)[:, None])
        zero = xp.zeros(centre.shape)
        point = _Point(zero, zero, 1 / expected, xp.take_rows(minima.x, problem), heading)
        return _Ends(
            number=number,
            problem=problem,
            side=xp.take_rows(xp.eye(n).mT, place % n) * sign[:, None],
            sign=sign,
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

    def _followed(self, ends: _Ends, values: Array) -> Array:
        """Follow the ends until each is located, and write them into `values`."""
        xp, rise = self._xp, self._xp.take(self._minima.rise, ends.problem)
        distance = xp.where(xp.isfinite(rise), ends.target, ends.room)
        done = ~xp.isfinite(rise) | (ends.target <= _UNRESOLVED(xp) * xp.abs(ends.centre))
        for count in range(_MOST_POINTS):
            if not xp.none_marked(done):
                (index,) = xp.nonzero(done)
                located = xp.where(
                    distance >= ends.room, ends.bound, ends.centre + ends.sign * distance
                )
                values = xp.put_rows(values, *xp.take_rows((ends.number, located), index))
                ends = xp.take_rows(ends, xp.nonzero(~done)[0])
            if not ends.number.shape[0]:
                break
            if count in _RELEASES:
                self._release(ends)
            ends, done, distance = self._advanced(ends, *self._point(ends))
        return values

    def _point(self, ends: _Ends) -> tuple[_Point, Array]:
        """Return the profile's point at the target, and whether its solve ran out of steps."""
        xp, last = self._xp, ends.last
        is_lost = ~(last.height < _ASTRAY)
        last = last if xp.none_marked(is_lost) else xp.choose(is_lost, ends.inside, last)
        # A point that has been outside is tried again with no extrapolation.
        ahead = xp.where(ends.target < ends.outside, ends.target - last.distance, 0.0)
        solved = self._solved(ends, last.x + last.heading * ahead[:, None], ends.target)
        self._note_lower(ends, solved)
        cost, rise = xp.take_rows((self._minima.cost, self._minima.rise), ends.problem)
        height = xp.sqrt(xp.maximum((solved.cost - cost) / rise, 0.0))
        heading = xp.ratio(solved.x - last.x, (ends.target - last.distance)[:, None])
        slope = solved.slope / (2 * rise * height)
        return _Point(ends.target, height, slope, solved.x, heading), solved.is_cut_short

    def _release(self, ends: _Ends) -> None:
        """Solve from the last points, with nothing pinned."""
        xp = self._xp
        start = xp.choose(xp.isfinite(ends.last.height), ends.last.x, ends.inside.x)
        self._note_lower(ends, self._solved(ends, start, None))

    def _solved(self, ends: _Ends, start: Array, distance: Array | None) -> _Solved:
        """Solve with the ends' parameters pinned at that distance, if there is one."""
        xp, minima, is_pinned = self._xp, self._minima, ends.side != 0
        *room, typical = xp.take_rows((minima.lower, minima.upper, self._typical), ends.problem)
        box, is_near = room, distance is not None
        if is_near:
            start = xp.where(is_pinned, (ends.centre + ends.sign * distance)[:, None], start)
            start = xp.clamp(start, *room)
            box = [xp.where(is_pinned, start, side) for side in room]
        trials = Trials(ends.problem, start, (box[0], box[1]), typical, (room[0], room[1]))
        answers = self._solve(trials, is_near=is_near)
        slope = xp.dot(xp.where(is_pinned, xp.own(answers.grad), 0.0), ends.side)
        return _Solved(xp.own(answers.x), answers.cost, slope, answers.has(Status.MAXITER))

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

    def _note_lower(self, ends: _Ends, solved: _Solved) -> None:
        """Keep in `better` each problem's lowest solved point, if it is truly below the minimum."""
        xp = self._xp
        is_lower = solved.cost < xp.take(self._floor, ends.problem)
        if xp.none_marked(is_lower):
            return
        ends, solved = xp.take_rows((ends, solved), xp.nonzero(is_lower)[0])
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

    def _advanced(
        self, ends: _Ends, new: _Point, is_cut_short: Array
    ) -> tuple[_Ends, Array, Array]:
        """Take in a point. Return the updated ends, marks of those done, and how far out."""
        xp, last, here = self._xp, ends.last, new.distance
        is_inside = new.height < 1
        inside = xp.choose(is_inside, new, ends.inside)
        outside = xp.where(is_inside, xp.where(here >= ends.outside, math.inf, ends.outside), here)

        # The distance as a function of the height: a line, and Hermite's cubic.
        left, span = 1 - new.height, new.height - last.height
        line, chord = here + left / new.slope, (here - last.distance) / span
        bend, earlier = (1 / new.slope - chord) / span, (chord - 1 / last.slope) / span
        cubic = line + left * left * (bend + (bend - earlier) * (1 - last.height) / span)
        tolerance = max(_AGREED, 8 * HALF_PRECISION(xp))
        is_found = (
            (xp.abs(left) < _NEAR) & (new.slope > 0) & (xp.abs(cubic - line) <= tolerance * here)
        )
        is_hit = xp.abs(left) <= tolerance**2
        is_found = is_found & (cubic < ends.room)

        furthest = xp.minimum(xp.minimum(outside, ends.growth * here), ends.room)
        is_open = outside == math.inf
        # A poor start can make a point seem outside, so that is tried again from nearer.
        target = xp.where(is_inside, outside, (inside.distance + outside) / 2)
        target = xp.where(is_open, furthest, target)
        is_usable = (new.slope > 0) & (new.height < _ASTRAY)
        for guess in (line, cubic):
            target = xp.where(
                (guess > inside.distance) & (guess < furthest) & is_usable, guess, target
            )
        narrow = _NARROW * here + 4 * xp.eps * xp.abs(ends.centre)
        is_jump = ~is_inside & (outside - inside.distance <= narrow)
        is_endless = is_inside & ((here >= ends.room) | (here >= ends.far))

        # At a jump the end is on the inner side, so that it lies in the model's domain.
        distance = xp.where(is_jump, inside.distance, xp.where(is_endless, ends.room, here))
        distance = xp.where(is_found, cubic, distance)
        distance = xp.where(is_cut_short & ~is_endless, math.nan, distance)
        growth = xp.where(is_open & (target == furthest), 2 * ends.growth, ends.growth)
        ends = ends._replace(target=target, growth=growth, last=new, inside=inside, outside=outside)
        return ends, is_found | is_hit | is_jump | is_endless, distance


def _tile(n: int) -> int:
    return max(1, _ENDS // (2 * n))
