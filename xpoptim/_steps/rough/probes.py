"""A few values beside an answer, which show whether the function is smooth there."""

import math
from dataclasses import replace
from typing import NamedTuple

from ..._arrays import Array, EpsPower
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..._certify.noise import generic_pattern
from ..._solve.answers import Answers
from ..._solve.solver import Solver

_ROUNDING = EpsPower(1, 64)  # of a value's terms
_REAL = EpsPower(0.5)  # of a value: a change that its rounding could not have hidden nearby
# Second differences are taken over this share of x's scale, and over ten and a hundred times it.
# From one to the next they grow tenfold at a corner, and a hundredfold at a smooth point.
_NEAR, _SMOOTH_GROWTH = EpsPower(1 / 3), 30.0
_LEAST_STAIR = 5e-4  # which limits that in float32, or it would pass over the stairs of most data
# A variable is tried this far off, in shares of its scale, to find its next stair. A jump between
# slopes is sought only at the first two, over which a smooth function is nearly a parabola.
_TO_A_STAIR = (0.003, 0.03, 0.3, 3.0, 30.0)
_LOPSIDED = 0.01  # the rise on one side of a minimum over that on the other, if that is a jump
# A move is cut into so many parts, so many times in float32 and in float64. What a smooth function
# leaves out of line then falls 4,000-fold each time, and far less where jumps were only crowded.
_PARTS, _CUTS, _FADED = 16, (3, 5), 2e-3
MOST_ALONG = 4 + 4 * len(_TO_A_STAIR)  # evaluations along one line
MOST_FOR_JUMPS = (_PARTS + 1) * max(_CUTS)


class Line(NamedTuple):
    """What the values along a line show."""

    has_stairs: Array  # they are level beside x, and level at another height further off
    uneven: Array  # if not level: by what share of their bend they miss a parabola
    reach: Array  # the move over which either was seen, as a share of x's scale
    change: Array  # the size of the cost's over that move
    is_floor: Array  # they are level beside x, and higher further off on both sides


def _without_slopes(function: Differentiable) -> Differentiable:
    """Return the function with a derivative of NaN, which ends a solve at its first value."""

    def call(rows: Rows, x: Array) -> tuple[Array, Array]:
        values = function.values(rows, x)
        return values, rows.xp.full((*values.shape, x.shape[1]), math.nan)

    return function.replaced(call)


class Probes:
    """It moves problems from their answers, and counts the evaluations of each in `nfev`."""

    def __init__(self, solver: Solver, answers: Answers) -> None:
        if not solver.compiled:  # a kernel is there already, and gives its slopes for little
            solver = solver.quiet()
            solver.posed = replace(solver.posed, replaced=_without_slopes)
        self._solver, self._xp, self.nfev = solver, solver.xp, 0 * answers.nfev
        self._beside = min(10 * _NEAR(solver.xp), _LEAST_STAIR)  # for a slope, or none
        self._x, self._cost = answers.x, answers.cost
        rows = Rows(solver.batch, solver.xp.arange(0, solver.batch.size))
        self._scale = rows.scales.for_steps(answers.x)
        self._room = [limit / self._scale for limit in rows.region.step_limits(answers.x)]

    def _changes(
        self, marks: Array, direction: Array, multiples: list[float], base: Array = 0.0
    ) -> Array:
        """Return the change in each marked problem's cost at each multiple of its direction.

        That, and any `base` that it starts from, are in shares of x's scale.
        A change is zero if it is only rounding, and NaN for an
        unmarked problem.
        """
        xp, count = self._xp, len(multiples)
        (index,), changes = xp.nonzero(marks), xp.full((marks.shape[0], count), math.nan)
        if not index.shape[0]:
            return changes
        x, cost, move = xp.take_rows(
            (self._x + base * self._scale, self._cost, direction * self._scale), index
        )
        points = xp.concat([x + multiple * move for multiple in multiples], axis=0)
        there = self._solver.evaluate(xp.concat([index] * count), points)
        self.nfev = self.nfev + count * xp.integers(marks)
        change = xp.reshape(xp.real_numbers(there.cost), (count, -1)) - cost
        is_rounding = xp.abs(change) <= _ROUNDING(xp) * xp.abs(cost)
        return xp.put_rows(changes, index, xp.where(is_rounding, 0.0, change).mT)

    def _is_real(self, changes: Array) -> Array:
        return self._xp.abs(changes) > _REAL(self._xp) * self._xp.abs(self._cost)[:, None]

    def is_rough(self, marks: Array) -> Array:
        """Mark where the values along a mixed direction show a wall, a corner, a jump or noise."""
        xp, (low, high), near = self._xp, self._room, min(_NEAR(self._xp), _LEAST_STAIR)
        # A bound that cut the move short would look like a corner.
        has_room = xp.minimum(-low, high) > 100 * near
        direction = xp.where(has_room, near * generic_pattern(xp, low.shape[1]), 0.0)
        changes = self._changes(marks, direction, [1, 10, 100, -1, -10, -100])
        bends = xp.abs(changes[:, :3] + changes[:, 3:])
        is_bent = bends[:, :2] > 4 * _ROUNDING(xp) * xp.abs(self._cost)[:, None]
        is_sharp = xp.any(is_bent & (_SMOOTH_GROWTH * bends[:, :2] > bends[:, 1:]), axis=-1)
        is_level = (changes[:, 0] == 0) | (changes[:, 3] == 0)
        is_level = is_level & xp.any(self._is_real(changes), axis=-1)
        return marks & (is_sharp | is_level | ~xp.all(xp.isfinite(changes), axis=-1))

    def is_random(self, marks: Array) -> Array:
        """Mark where two calls at one point disagree, so that no jump between points means much."""
        changes = self._changes(marks, 0 * self._x, [0, 0])
        return self._is_real(changes[:, :1] - changes[:, 1:])[:, 0]

    def along(self, variables: Array, *, or_sloping: bool = False) -> Line:
        """Move the marked variables, (k, n), together. Each point has a neighbour for a slope."""
        xp, near, marks = self._xp, self._beside, self._xp.any(variables, axis=-1)
        if xp.none_marked(marks):
            nothing = xp.zeros(marks.shape)
            return Line(marks, nothing, nothing, nothing, marks)
        axis = xp.real_numbers(variables)
        low = xp.min(xp.where(variables, self._room[0], 0.0), axis=-1, keepdims=True)
        high = xp.max(xp.where(variables, self._room[1], 0.0), axis=-1, keepdims=True)

        def has_room(multiples: list[float]) -> Array:
            moves = xp.convert(multiples, xp.dtype)
            return (moves >= low) & (moves <= high)

        beside = self._changes(marks, axis, [near, -near])
        is_level = marks & xp.any((beside == 0) & has_room([near, -near]), axis=-1)
        far = [sign * share for share in _TO_A_STAIR for sign in (1, -1)]
        further = [share + math.copysign(near, share) for share in far]
        # A bound takes in the points beyond it, which makes them level.
        changes = self._changes(marks if or_sloping else is_level, axis, far + further)
        change, rise = changes[:, : len(far)], changes[:, len(far) :] - changes[:, : len(far)]
        is_real, shares = self._is_real(change) & xp.isfinite(change), xp.convert(far, xp.dtype)
        is_flat = xp.abs(rise) <= _ROUNDING(xp) * (xp.abs(self._cost)[:, None] + xp.abs(change))
        is_stair = is_level[:, None] & is_real & is_flat

        # On a parabola, the mean slope between two pairs of points is that of the pairs' own.
        first, last = xp.concat([beside, beside], axis=-1), rise[:, :4]
        mean = (change[:, :4] + (last - first) / 2) * near / xp.abs(shares[:4])
        uneven = xp.ratio(xp.abs(2 * mean - first - last), xp.abs(first - last))
        counts = (marks & ~is_level)[:, None] & is_real[:, :4] & has_room(further[:4])
        uneven = xp.where(counts, uneven, 0.0)
        place = xp.where(
            is_level, xp.argmax(xp.integers(is_stair), axis=-1), xp.argmax(uneven, axis=-1)
        )
        size = xp.sum(xp.where(xp.slots(place, len(far)) & is_real, xp.abs(change), 0.0), axis=-1)
        is_higher = is_real & (change > 0)
        is_floor = xp.any(is_higher[:, ::2], axis=-1) & xp.any(is_higher[:, 1::2], axis=-1)
        has_stairs, reach = xp.any(is_stair, axis=-1), xp.take(shares, place)
        return Line(has_stairs, xp.max(uneven, axis=-1), reach, size, is_level & is_floor)

    def jumps(self, marks: Array, move: Array) -> Array:
        """Mark where the cost jumps within a move, and does not just change in a narrow place.

        The part of the move whose change is most out of line is cut up again and again. A jump
        keeps its size, where a smooth change comes into line.
        """
        xp, base, earlier = self._xp, 0 * move, self._xp.zeros(marks.shape)
        places = xp.real_numbers(xp.arange(0, _PARTS)) - (_PARTS - 1) / 2
        is_kept = marks
        for _ in range(_CUTS[xp.itemsize >= 8]):
            if xp.none_marked(marks):
                break
            changes = self._changes(marks, move, [i / _PARTS for i in range(_PARTS + 1)], base)
            parts = changes[:, 1:] - changes[:, :-1]
            trend = places * xp.dot(parts, places)[:, None] / xp.sum(places * places)
            misses = xp.abs(xp.ratio(parts - trend - xp.sum(parts, axis=-1)[:, None] / _PARTS, 1.0))
            size, move = xp.max(misses, axis=-1), move / _PARTS
            base = base + xp.real_numbers(xp.argmax(misses, axis=-1))[:, None] * move
            marks = marks & (size > 4 * _ROUNDING(xp) * xp.abs(self._cost))
            marks, is_kept, earlier = marks & (size > _FADED * earlier), size > earlier / 2, size
        return marks & is_kept

    def beside_a_jump(self, variables: Array) -> Array:
        """Mark those of these variables, (k, n), along which the cost rises on one side alone."""
        xp, n, near, marks = self._xp, variables.shape[1], self._beside, []
        for j in range(n):
            rises = xp.abs(self._changes(variables[:, j], xp.eye(n)[j, :], [near, -near]))
            marks.append(xp.min(rises, axis=-1) < _LOPSIDED * xp.max(rises, axis=-1))
        return xp.stack(marks, axis=-1)
