"""The Hessian at an answer, along given directions: exact, or by differences."""

import math
from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

from ..._arrays import HALF_PRECISION, Array, EpsPower
from ..._batch.batch import Batch
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..._solve.evaluator import Evaluator

_ENTRIES = 2**16  # of the data in one call, which then stay in cache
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
        call_rows = max(1, _ENTRIES // entries)
        self.function, self._tile = function, tile or _CALLS_PER_TILE * call_rows
        self.batch = replace(batch.quiet(), call_rows=min(self._tile, call_rows))

    def tiles(self, index: Array) -> Iterator[Rows]:
        """Yield these problems in parts that are small enough to work on at once."""
        for first in range(0, index.shape[0], self._tile):
            yield Rows(self.batch, index[first : min(first + self._tile, index.shape[0])])

    def values(self, rows: Rows, x: Array, wanted: Array) -> Array:
        xp = rows.xp
        inputs = (xp.choose(wanted, rows.region.inside(x), rows.scales.start),)
        return rows.far_afield(wanted, self.function.values, inputs, xp.full((rows.k,), math.nan))

    def __call__(self, rows: Rows, x: Array, directions: Array, *, whole: bool = True) -> Measured:
        """Measure along the rows of `directions`, (k, n, n); only the diagonal, unless `whole`."""
        xp, measured = rows.xp, self._at_point(rows, x, directions, whole)
        if self.is_smooth:
            return measured
        value, curvature = (
            self.values(rows, x, xp.flags(rows.k, True)),
            xp.diagonal(measured.matrix),
        )
        moves = xp.any(directions != 0, axis=-1) & xp.isfinite(value)[:, None]
        length = xp.where(curvature > 0, 1 / xp.sqrt(curvature), _COARSE)
        change = self._seconds(rows, x, value, length[..., None] * directions, moves)
        allowed = _MISSED + _BARELY_SEEN(xp) * xp.abs(value)[:, None]
        doubted = moves & ~((curvature > 0) & (xp.abs(change - 1) <= allowed))
        inputs = rows, x, value, directions, measured, length, change, doubted
        return xp.on_rows(xp.any(doubted, axis=-1), self._with_knots, inputs, measured, only=True)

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
        xp, centre = rows.xp, self._centre(rows, x, rows.xp.abs(step))[0]
        alone = xp.where(xp.arange(0, x.shape[1])[:, None] == 0, step[:, None, :], 0.0)
        up, middle, down = (
            self._at_point(rows, rows.region.inside(there), alone, False).matrix[:, 0, 0]
            for there in (centre + step, centre, centre - step)
        )
        return xp.abs(change - middle) > _MISSED + xp.abs(up + down - 2 * middle) / 2

    def _seconds(self, rows: Rows, x: Array, value: Array, steps: Array, wanted: Array) -> Array:
        """Return the second differences, (k, n), over the wanted rows of `steps`."""
        changes = [
            self._second(rows, x, value, steps[:, i, :], wanted[:, i]) for i in range(x.shape[1])
        ]
        return rows.xp.stack(changes, axis=1)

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

    def _centre(self, rows: Rows, x: Array, reach: Array) -> tuple[Array, Array]:
        """Return the nearest point with that much room on both sides, and whether there is one."""
        xp, box = rows.xp, rows.region.box
        if box is None:
            return x, xp.flags(rows.k, True)
        return xp.clamp(x, box[0] + reach, box[1] - reach), xp.all(
            2 * reach <= box[1] - box[0], axis=-1
        )

    def _second(self, rows: Rows, x: Array, value: Array, step: Array, wanted: Array) -> Array:
        """Return the second difference over a step, about the nearest point with room for it."""
        xp, (centre, fits) = rows.xp, self._centre(rows, x, rows.xp.abs(step))
        # A step that the sum does not round, whose effect is scaled to that of the given one.
        exact, wanted = (centre + step) - centre, wanted & fits
        share = xp.largest(step) / xp.largest(exact)
        if not xp.none_marked(shifted := wanted & xp.any(centre != x, axis=-1)):
            value = xp.where(shifted, self.values(rows, centre, shifted), value)
        up, down = (
            self.values(rows, centre + offset, wanted) - value for offset in (exact, -exact)
        )
        return (up + down) * share * share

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
                centre = self._centre(rows, x, xp.abs(u) + xp.abs(v))[0]
                a, b, c, d = (
                    self.values(rows, centre + offset, both)
                    for offset in (u + v, u - v, v - u, -u - v)
                )
                entries[i][j] = entries[j][i] = (a - b) + (d - c)
        return xp.stack([xp.stack(row, axis=1) for row in entries], axis=1)

    def _of_gradients(self, rows: Rows, x: Array, step: Array) -> Array:
        """Return the Hessian's product with a step, as a central difference of gradients."""
        centre = self._centre(rows, x, rows.xp.abs(step))[0]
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
        used = xp.any(directions != 0, axis=1)
        hessian = xp.where(used[:, :, None] & used[:, None, :], (hessian + hessian.mT) / 2, 0.0)
        measured = Measured(directions @ hessian @ directions.mT, xp.full((rows.k,), _EXACT(xp)))
        spoilt = ~xp.isfinite(xp.sum(measured.matrix, axis=(1, 2)))
        return xp.on_rows(spoilt, super()._at_point, (rows, x, directions), measured, only=True)
