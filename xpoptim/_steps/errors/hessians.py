"""The Hessian at an answer, along given directions: exact, or by differences."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ..._arrays import HALF_PRECISION, Array, Backend, EpsPower, one_pass
from ..._batch.batch import Batch
from ..._batch.region import Box, Region
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..._solve.evaluator import Evaluator

_CALLS_PER_TILE = 16  # over which the fixed cost of a tile's algebra is spread
_EXACT = EpsPower(0.75)  # the error of an exact Hessian, with a margin for its sums
_FIRST_STEP = EpsPower(0.25)  # which balances a second difference's eps / h^2 against its h^2
_BARELY_SEEN = EpsPower(1, 1e3)  # a second difference with three digits, as a share of the value
# Each step is a rung longer than the last, or a leap if that changed nothing. The factors trade
# evaluations against the best step's accuracy, and the limits only bound the work. All empirical.
_RUNG, _LEAP, _RUNGS, _SHRINKINGS = 4.0, 64.0, 48, 5
_FURTHEST = 1e12  # times a direction, along which the function is then taken to be flat
_ROUGH = 0.1  # a curvature that no three rungs agree on to this share is unknown
# Over a standard error a second difference is 1. One that is off by this much, and so the error by
# a twentieth, is looked into.
_MISSED = 0.1
# That step is sought by factors of up to 30, so that eight tries span 1e10 either way.
_TRIES, _WIDEST = 8, 30.0
_STEADY = 1.35  # a curvature's change as its step is doubled; at a single corner it is 2
_COARSE = 1e-2  # the relative error of a curvature over so long a step; empirical


class Measured(NamedTuple):
    """Row and column are zero for a direction along which the curvature is unknown."""

    matrix: Array  # d_i' H d_j
    error: Array  # (k,), relative to the diagonal


class Differenced:
    """Hessians by differences.

    Neither the function's units nor its noise are known, so no one step would do.

    Each direction has a ladder of steps, from one that rounding spoils upward. The rung that best
    agrees with its neighbours is taken. At a corner none agree.
    """

    is_smooth = False  # as far as is proved
    constraints: Any = None  # the `ActiveConstraints`, if the function is minimised within any

    def __init__(self, function: Differentiable, batch: Batch, tile: int | None) -> None:
        entries = batch.n**2 + sum(math.prod(values.core) for values in function.data)
        call_rows = max(1, batch.xp.entries_at_once() // entries)
        self.function, self._tile = function, tile or _CALLS_PER_TILE * call_rows
        self.batch = replace(batch.quiet(), call_rows=min(self._tile, call_rows))

    def tiles(self, index: Array) -> Iterator[Rows]:
        """Yield these problems in parts that are small enough to work on at once."""
        for first in range(0, index.shape[0], self._tile):
            yield Rows(self.batch, index[first : min(first + self._tile, index.shape[0])])

    def values(self, rows: Rows, x: Array, wanted: Array) -> Array:
        """Return the function at the nearest point within the bounds; NaN if it is not wanted."""
        xp = rows.xp
        x = _harmless(xp, rows.region, rows.scales.start, x[:, None, :], wanted[:, None])[:, 0, :]
        return rows.far_afield(wanted, self.function.values, (x,), xp.full((rows.k,), math.nan))

    def values_around(self, rows: Rows, points: Array, wanted: Array) -> Array:
        """Return `values` at several points for each row, (k, count, n), by one call."""
        xp, (k, count, n) = rows.xp, points.shape
        copies = Rows(
            rows.batch, xp.reshape(xp.broadcast_to(rows.index[:, None], (k, count)), (-1,))
        )
        flat = xp.reshape(_harmless(xp, rows.region, rows.scales.start, points, wanted), (-1, n))
        unknown = xp.full((k * count,), math.nan)
        values = copies.far_afield(
            xp.reshape(wanted, (-1,)), self.function.values, (flat,), unknown
        )
        if values is not unknown or xp.none_marked(wanted):
            return xp.reshape(values, (k, count))
        # The function has raised, as it may at only one of the points.
        apart = [self.values(rows, points[:, i, :], wanted[:, i]) for i in range(count)]
        return xp.stack(apart, axis=1)

    def __call__(self, rows: Rows, x: Array, directions: Array, *, whole: bool = True) -> Measured:
        """Measure along the rows of `directions`, (k, n, n); only the diagonal, unless `whole`."""
        xp, measured = rows.xp, self._at_point(rows, x, directions, whole)
        if self.is_smooth:
            return measured
        value = self.values(rows, x, xp.flags(rows.k, True))
        length, steps, moves = _over_an_error(xp, measured.matrix, directions, value)
        change = self._seconds(rows, x, value, steps, moves)
        is_doubted, doubted = _missed(xp, measured.matrix, change, value, moves)
        inputs = rows, x, value, directions, measured, length, change, doubted
        return xp.on_rows(is_doubted, self._with_knots, inputs, measured, only=True)

    def _with_knots(
        self,
        rows: Rows,
        x: Array,
        value: Array,
        directions: Array,
        measured: Measured,
        length: Array,
        change: Array,
        doubted: Array,
    ) -> Measured:
        """Measure over steps of about a standard error, where points alone miss some curvature.

        A table's is all in its knots. A smooth function's second difference is a mean of its
        curvatures along the step, so one that is not shows the knots. It is believed if half and
        twice the step give much the same.
        """
        xp, n = rows.xp, x.shape[1]
        for _ in range(_TRIES):
            is_off = doubted & ~((change > 0.5) & (change < 2))
            if xp.none_marked(xp.any(is_off, axis=-1)):
                break
            factor = xp.clamp(1 / xp.sqrt(xp.abs(change)), 1 / _WIDEST, _WIDEST)
            length = xp.where(is_off, length * xp.where(xp.isnan(factor), 0.25, factor), length)
            tried = self._seconds(rows, x, value, length[..., None] * directions, is_off)
            change = xp.where(is_off, tried, change)
        steps, is_hidden = length[..., None] * directions, doubted & (change > 0.5) & (change < 2)
        for times in (0.5, 2.0):
            ratio = self._seconds(rows, x, value, times * steps, is_hidden) / (times**2 * change)
            is_hidden = is_hidden & (ratio < _STEADY) & (ratio > 1 / _STEADY)
        marks = []
        for i in range(n):
            inputs = rows, x, steps[:, i, :], change[:, i]
            marked = is_hidden[:, i]
            marks.append(xp.on_rows(marked, self._is_unexplained, inputs, marked, only=True))
        is_hidden = xp.stack(marks, axis=1)
        if xp.none_marked(has_knots := xp.any(is_hidden, axis=-1)):
            return measured
        # The other directions keep their own curvatures, and those that are unknown stay so.
        known = (is_hidden | (xp.diagonal(measured.matrix) > 0)) & has_knots[:, None]
        coarse = self._crossed(rows, x, xp.where(known[..., None], steps, 0.0), known)
        coarse = xp.where(xp.eye(n) == 0, coarse, xp.diagonal_matrix(change))
        coarse = xp.where(known[:, :, None] & known[:, None, :], coarse, 0.0)
        is_replaced = (is_hidden[:, :, None] | is_hidden[:, None, :]) & xp.isfinite(coarse)
        matrix = xp.where(is_replaced, coarse / xp.outer(length, length), measured.matrix)
        return Measured(matrix, xp.where(has_knots, _COARSE, measured.error))

    def _is_unexplained(self, rows: Rows, x: Array, step: Array, change: Array) -> Array:
        """Tell whether a second difference is not a mean of the curvatures along its step.

        That mean is the middle curvature plus a twelfth of their own second difference, or less.
        """
        xp, centre = rows.xp, _centre(rows.xp, rows.region.box, x, rows.xp.abs(step))
        alone = xp.where(xp.arange(0, x.shape[1])[:, None] == 0, step[:, None, :], 0.0)
        up, middle, down = (
            self._at_point(rows, rows.region.inside(there), alone, False).matrix[:, 0, 0]
            for there in (centre + step, centre, centre - step)
        )
        return xp.abs(change - middle) > _MISSED + xp.abs(up + down - 2 * middle) / 2

    def _seconds(self, rows: Rows, x: Array, value: Array, steps: Array, wanted: Array) -> Array:
        """Return the second differences, (k, count), over the wanted rows of `steps`.

        Each is about the nearest point with room for it.
        """
        xp, count = rows.xp, steps.shape[1]
        centres, is_shifted, points, wanted, share = _stencil(xp, rows.region.box, x, steps, wanted)
        middle = value[:, None]
        if is_shifted is not None and not xp.none_marked(is_shifted):
            middle = xp.where(is_shifted, self.values_around(rows, centres, is_shifted), middle)
        ends = self.values_around(rows, points, wanted)
        return _second_differences(xp, ends[:, :count], middle, ends[:, count:], share)

    def _at_point(self, rows: Rows, x: Array, directions: Array, whole: bool = True) -> Measured:
        """Measure at x itself, by the shortest steps that rounding allows."""
        xp, n = rows.xp, x.shape[1]
        value = self.values(rows, x, xp.flags(rows.k, True))
        climbs = [self._climbed(rows, x, value, directions[:, i, :]) for i in range(n)]
        length, curvature, error = (xp.stack(parts, axis=1) for parts in zip(*climbs, strict=True))
        known = error < _ROUGH
        steps = xp.where(known[..., None], directions * length[..., None], 0.0)
        matrix = xp.diagonal_matrix(xp.where(known, curvature, 0.0))
        crossed = self._crossed(rows, x, steps, known) / xp.outer(length, length) if whole else 0.0
        matrix = xp.where(known[:, :, None] & known[:, None, :] & (xp.eye(n) == 0), crossed, matrix)
        return Measured(matrix, xp.maximum(xp.max(xp.where(known, error, 0.0), axis=1), _EXACT(xp)))

    def _climbed(
        self, rows: Rows, x: Array, value: Array, direction: Array
    ) -> tuple[Array, Array, Array]:
        """Return the best multiple of the direction, the curvature, and its relative error."""
        xp, going = rows.xp, rows.xp.any(direction != 0, axis=-1) & rows.xp.isfinite(value)
        shortest = 64 * xp.eps * xp.ratio(1.0, xp.largest(xp.ratio(direction, x)))
        length, faint = xp.maximum(shortest, _FIRST_STEP(xp)), _BARELY_SEEN(xp) * xp.abs(value)
        large = going
        for _ in range(_SHRINKINGS):
            change = xp.abs(self._second(rows, x, value, length[:, None] * direction, large))
            large = large & ~(change <= 16 * faint) & (length > shortest)
            if xp.none_marked(large):
                break
            factor = xp.maximum(xp.sqrt(xp.ratio(faint, change)), _FIRST_STEP(xp))
            length = xp.where(large, xp.maximum(factor * length, shortest), length)

        unknown, length = xp.full((rows.k,), math.nan), xp.maximum(length / _RUNG**2, shortest)
        best, middle, below = (
            (length, unknown, xp.full((rows.k,), math.inf)),
            (length, unknown),
            unknown,
        )
        for _ in range(_RUNGS):
            if xp.none_marked(going):
                break
            change = self._second(rows, x, value, length[:, None] * direction, going)
            above, (rung, curvature) = change / (length * length), middle
            gap = xp.maximum(xp.abs(above - curvature), xp.abs(below - curvature))
            error = xp.maximum(gap, 4 * xp.eps * xp.abs(value) / (rung * rung)) / xp.abs(curvature)
            best = xp.choose(going & (error < best[2]), (rung, curvature, error), best)
            is_past = (best[2] < _ROUGH**2) & (error > _RUNG**2 * best[2])
            going = going & xp.isfinite(change) & ~is_past & (best[2] > HALF_PRECISION(xp))
            middle, below = (length, above), curvature
            length = length * xp.where(change == 0, _LEAP, xp.full((rows.k,), _RUNG))
            going = going & (length < _FURTHEST)
        return best

    def _second(self, rows: Rows, x: Array, value: Array, step: Array, wanted: Array) -> Array:
        return self._seconds(rows, x, value, step[:, None, :], wanted[:, None])[:, 0]

    def _crossed(self, rows: Rows, x: Array, steps: Array, known: Array) -> Array:
        """Return s_i' H s_j for the steps s, off the diagonal."""
        xp, n = rows.xp, x.shape[1]
        if self.function.scheme == "given":
            changes = xp.stack(
                [self._of_gradients(rows, x, steps[:, i, :]) for i in range(n)], axis=1
            )
            products = changes @ steps.mT
            return (products + products.mT) / 2
        entries = [[xp.zeros((rows.k,))] * n for _ in range(n)]
        for i in range(n):
            for j in range(i):
                u, v, both = steps[:, i, :] / 2, steps[:, j, :] / 2, known[:, i] & known[:, j]
                centre = _centre(xp, rows.region.box, x, xp.abs(u) + xp.abs(v))
                a, b, c, d = (
                    self.values(rows, centre + offset, both)
                    for offset in (u + v, u - v, v - u, -u - v)
                )
                entries[i][j] = entries[j][i] = (a - b) + (d - c)
        return xp.stack([xp.stack(row, axis=1) for row in entries], axis=1)

    def _of_gradients(self, rows: Rows, x: Array, step: Array) -> Array:
        """Return the Hessian's product with a step, as a central difference of gradients."""
        centre = _centre(rows.xp, rows.region.box, x, rows.xp.abs(step))
        up, down = (
            self.function.evaluate(
                rows, rows.region.inside(centre + offset), None, lambda _: None, None
            )[1]
            for offset in (step, -step)
        )
        return (up - down) / 2


class Exact(Differenced):
    """Hessians from the trace.

    Differences serve where the exact Hessian is not finite, as that of x log x is at zero.
    """

    def __init__(self, evaluator: Evaluator, batch: Batch, tile: int | None) -> None:
        super().__init__(evaluator.alone(), batch, tile)
        self._evaluator, self.is_smooth = evaluator, evaluator.recorded.is_smooth

    def _at_point(self, rows: Rows, x: Array, directions: Array, whole: bool = True) -> Measured:
        xp, (hessian,) = rows.xp, self._evaluator.hessian(rows, x)
        measured, spoilt = _along(xp, hessian, directions)
        return xp.on_rows(spoilt, super()._at_point, (rows, x, directions), measured, only=True)


@one_pass
def _along(xp: Backend, hessian: Array, directions: Array) -> tuple[Measured, Array]:
    """Return an exact Hessian along some directions, and marks where that is not finite."""
    used = xp.any(directions != 0, axis=1)
    hessian = xp.where(used[:, :, None] & used[:, None, :], (hessian + hessian.mT) / 2, 0.0)
    matrix = directions @ hessian @ directions.mT
    spoilt = ~xp.isfinite(xp.sum(matrix, axis=(1, 2)))
    return Measured(matrix, xp.full(spoilt.shape, _EXACT(xp))), spoilt


@one_pass
def _harmless(xp: Backend, region: Region, start: Array, points: Array, wanted: Array) -> Array:
    """Return points, (k, count, n), within the bounds, and the start for those not wanted."""
    if region.box is not None:
        points = xp.clamp(points, *(side[:, None, :] for side in region.box))
    return xp.where(wanted[..., None], points, start[:, None, :])


@one_pass
def _over_an_error(
    xp: Backend, matrix: Array, directions: Array, value: Array
) -> tuple[Array, Array, Array]:
    """Return the directions' multiples that are one standard error, those steps, and which move."""
    curvature = xp.diagonal(matrix)
    length = xp.where(curvature > 0, 1 / xp.sqrt(curvature), _COARSE)
    moves = xp.any(directions != 0, axis=-1) & xp.isfinite(value)[:, None]
    return length, length[..., None] * directions, moves


@one_pass
def _missed(
    xp: Backend, matrix: Array, change: Array, value: Array, moves: Array
) -> tuple[Array, Array]:
    """Mark the rows, and the directions, whose second difference over an error is not one."""
    allowed = _MISSED + _BARELY_SEEN(xp) * xp.abs(value)[:, None]
    doubted = moves & ~((xp.diagonal(matrix) > 0) & (xp.abs(change - 1) <= allowed))
    return xp.any(doubted, axis=-1), doubted


def _centre(xp: Backend, box: Box, x: Array, reach: Array) -> Array:
    """Return the nearest point with that much room on both sides."""
    return x if box is None else xp.clamp(x, box[0] + reach, box[1] - reach)


@one_pass
def _stencil(xp: Backend, box: Box, x: Array, steps: Array, wanted: Array) -> tuple[Array, ...]:
    """Lay out second differences over steps, (k, count, n).

    Return their centres, and marks on those that bounds have moved off x; the points ahead and then
    behind, and marks on those that are wanted; and each step over the one that is taken.
    """
    centres, is_shifted, reach = x[:, None, :], None, xp.abs(steps)
    if box is not None:
        low, high = (side[:, None, :] for side in box)
        centres = _centre(xp, (low, high), centres, reach)
        wanted = wanted & xp.all(2 * reach <= high - low, axis=-1)
        is_shifted = wanted & xp.any(centres != x[:, None, :], axis=-1)
    exact = (centres + steps) - centres  # a step that the sum does not round
    points = xp.concat([centres + exact, centres - exact], axis=1)
    share = xp.largest(steps) / xp.largest(exact)
    return centres, is_shifted, points, xp.concat([wanted, wanted], axis=1), share


@one_pass
def _second_differences(xp: Backend, up: Array, middle: Array, down: Array, share: Array) -> Array:
    return ((up - middle) + (down - middle)) * share * share
