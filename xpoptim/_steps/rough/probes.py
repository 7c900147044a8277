"""A few values beside an answer, which show whether the function is smooth there."""

import math

from ..._arrays import Array, EpsPower
from ..._batch.rows import Rows
from ..._certify.noise import generic_pattern
from ..._solve.answers import Answers
from ..._solve.solver import Solver

ROUNDING = EpsPower(1, 64)  # of a value's terms
_REAL = EpsPower(0.5)  # of a value: a change that its rounding could not have hidden nearby
# Second differences are taken over this share of x's scale, and over ten and a hundred times it.
# From one to the next they grow tenfold at a corner, and a hundredfold at a smooth point.
_NEAR, _SMOOTH_GROWTH = EpsPower(1 / 3), 30.0
_LEAST_STAIR = 5e-4  # which limits that in float32, or it would pass over the stairs of most data
# A variable is tried this far off, in shares of its scale, to find its next stair. A jump between
# slopes is sought only at the first two, over which a smooth function is nearly a parabola.
_TO_A_STAIR = (0.003, 0.03, 0.3, 3.0, 30.0)
_LOPSIDED = 0.01  # the rise on one side of a minimum over that on the other, if that is a jump
MOST_FOR_A_VARIABLE = 4 + 4 * len(_TO_A_STAIR)  # evaluations


class Probes:
    """It moves problems from their answers, and counts the evaluations of each in `nfev`."""

    def __init__(self, solver: Solver, answers: Answers) -> None:
        self._solver, self._xp, self.nfev = solver, solver.xp, 0 * answers.nfev
        self._beside = min(10 * _NEAR(solver.xp), _LEAST_STAIR)  # for a slope, or none
        self._x, self._cost = answers.x, answers.cost
        rows = Rows(solver.batch, solver.xp.arange(0, solver.batch.size))
        self._scale = rows.scales.for_steps(answers.x)
        self._room = [limit / self._scale for limit in rows.region.step_limits(answers.x)]

    def _changes(self, marks: Array, direction: Array, multiples: list[float]) -> Array:
        """Return the change in each marked problem's cost at each multiple of its direction.

        That is in shares of x's scale. A change is zero if it is only rounding, and NaN for an
        unmarked problem.
        """
        xp, count = self._xp, len(multiples)
        (index,), changes = xp.nonzero(marks), xp.full((marks.shape[0], count), math.nan)
        if not index.shape[0]:
            return changes
        x, cost, move = xp.take_rows((self._x, self._cost, direction * self._scale), index)
        points = xp.concat([x + multiple * move for multiple in multiples], axis=0)
        there = self._solver.evaluate(xp.concat([index] * count), points)
        self.nfev = self.nfev + count * xp.integers(marks)
        change = xp.reshape(xp.real_numbers(there.cost), (count, -1)) - cost
        is_rounding = xp.abs(change) <= ROUNDING(xp) * xp.abs(cost)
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
        is_bent = bends[:, :2] > 4 * ROUNDING(xp) * xp.abs(self._cost)[:, None]
        is_sharp = xp.any(is_bent & (_SMOOTH_GROWTH * bends[:, :2] > bends[:, 1:]), axis=-1)
        is_level = (changes[:, 0] == 0) | (changes[:, 3] == 0)
        is_level = is_level & xp.any(self._is_real(changes), axis=-1)
        return marks & (is_sharp | is_level | ~xp.all(xp.isfinite(changes), axis=-1))

    def stairs(self, variables: Array, *, or_jumps: bool = False) -> tuple[Array, Array]:
        """Mark those of these variables, (k, n), that move the cost by steps between level ground.

        With `or_jumps`, also return by what share of its bend the cost misses a parabola along
        each of the others, which is a sign of steps between slopes.
        """
        xp, n = self._xp, variables.shape[1]
        axes = (xp.arange(0, n) == j for j in range(n))
        pairs = [self._along(variables & axis, or_jumps) for axis in axes]
        level, uneven = (xp.stack(marks, axis=-1) for marks in zip(*pairs, strict=True))
        return level, uneven

    def is_on_stairs(self, variables: Array) -> Array:
        """Mark the problems in which these variables, moved together, are as `stairs` has it."""
        return self._along(variables, or_jumps=False)[0]

    def _along(self, variables: Array, or_jumps: bool) -> tuple[Array, Array]:
        """Do as `stairs` does along one line. Each point has a neighbour, for its slope."""
        xp, near, marks = self._xp, self._beside, self._xp.any(variables, axis=-1)
        if xp.none_marked(marks):
            return marks, xp.zeros(marks.shape)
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
        changes = self._changes(marks if or_jumps else is_level, axis, far + further)
        change, rise = changes[:, : len(far)], changes[:, len(far) :] - changes[:, : len(far)]
        is_real = self._is_real(change) & xp.isfinite(change)
        is_flat = xp.abs(rise) <= ROUNDING(xp) * (xp.abs(self._cost)[:, None] + xp.abs(change))
        is_stair = is_level & xp.any(is_real & is_flat, axis=-1)

        # On a parabola, the mean slope between two pairs of points is that of the pairs' own.
        first, last = xp.concat([beside, beside], axis=-1), rise[:, :4]
        shares = xp.convert([near / abs(share) for share in far[:4]], xp.dtype)
        mean = (change[:, :4] + (last - first) / 2) * shares
        uneven = xp.ratio(xp.abs(2 * mean - first - last), xp.abs(first - last))
        counts = (marks & ~is_level)[:, None] & is_real[:, :4] & has_room(further[:4])
        return is_stair, xp.max(xp.where(counts, uneven, 0.0), axis=-1)

    def beside_a_jump(self, variables: Array) -> Array:
        """Mark those of these variables, (k, n), along which the cost rises on one side alone."""
        xp, n, near, marks = self._xp, variables.shape[1], self._beside, []
        for j in range(n):
            rises = xp.abs(self._changes(variables[:, j], xp.eye(n)[j, :], [near, -near]))
            marks.append(xp.min(rises, axis=-1) < _LOPSIDED * xp.max(rises, axis=-1))
        return xp.stack(marks, axis=-1)
