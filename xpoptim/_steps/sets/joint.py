"""The cost of each set as a function of its shared parameters alone.

An evaluation fits every curve's own parameters, as an ordinary batch, and merges what the curves
leave of their factors. That is variable projection with Kaufman's Jacobian ("A variable projection
method for solving separable nonlinear least squares problems", 1975), for own parameters that need
not be linear (Ruhe and Wedin, "Algorithms for separable nonlinear least squares problems", 1980).
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, Backend, map_arrays, to_host
from ..._batch.batch import Batch
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._objectives.fitting.factors.arrow import tip_of
from ..._objectives.fitting.factors.dense import DenseFactor
from ..._objectives.fitting.losses import Loss
from ..._objectives.objective import Objective, Point, Scatter
from ..solve import Fields
from .runs import Runs, rows_at

# The steps of a curve at a trial point, which may be a wild one. One that needs more is left out
# until its set has settled, and is then given the usual number.
_PATIENCE = 40
_TIE = 1e-6  # of a curve's cost


class Members(NamedTuple):
    """A row for each, set after set. A curve may be in several sets. Own parameters come first."""

    curves: Array
    start: Array
    lower: Array
    upper: Array
    typical: Array


class Summary(NamedTuple):
    """A row for each set."""

    x: Array
    value: Array
    matrix: Array  # of a `DenseFactor`
    freedom: Array  # the points, less the curves' own parameters


class Solver(NamedTuple):
    xp: Backend
    solve: Callable[..., Fields]  # as `Again`
    loss: Loss
    scheme: str


class Joint(Objective):
    """It keeps each member's fit at the last point that was accepted, from which the next starts.

    `others` is a linear model of further curves, which are in a set without being fitted. With
    `keeps_all`, a member that fails is not left out.
    """

    def __init__(
        self,
        solver: Solver,
        batch: Batch,
        members: Members,
        runs: Runs,
        *,
        others: Summary | None = None,
        keeps_all: bool = False,
    ) -> None:
        super().__init__(batch)
        self._solver, self._xp, self.scheme = solver, solver.xp, solver.scheme
        self.members, self.runs, self._others = members, runs, others
        self.live = np.ones(members.curves.shape[0], bool)  # the others are left out of their sets
        self.keeps_all = keeps_all
        self.fits: Fields = {}
        self.summary: Summary = None  # type: ignore[assignment]

    def begin(self, guess: Array = None) -> None:
        """Fit every member, from `guess` if there is one, at its set's start."""
        xp, sets = self._xp, np.arange(self.batch.size)
        x = xp.own(Rows(self.batch, xp.convert(sets)).scales.start)
        self.fits = self._solved(np.arange(len(self.live)), self.runs.spread(x), guess)
        self.live = to_host(xp.isfinite(self.fits["_least"])) | self.keeps_all
        self._drop_failures(sets)
        self.summary = self._stored(sets, x)

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        xp, summary = self._xp, self._xp.take_rows(self.summary, rows.index)
        (fresh,) = xp.nonzero(active & xp.any(x != summary.x, axis=-1))
        if fresh.shape[0]:
            found = self.trial(
                to_host(xp.take(rows.index, fresh)), *xp.take_rows((x, ceiling), fresh)
            )
            summary = map_arrays(lambda old, new: xp.put_rows(old, fresh, new), summary, found)
        factor, points = DenseFactor(summary.matrix), xp.maximum(summary.freedom, 1.0)
        scatter = Scatter(self._solver.loss.without_outliers(rows, summary.value, points), points)
        return Point(x, summary.value, factor.gradient(xp), factor=factor, scatter=scatter), 1

    def values(self, rows: Rows, x: Array, context: Any) -> Array:
        return self.evaluate(rows, x, context, self._xp.flags(rows.k, True))[0].value

    def trial(self, sets: np.ndarray, x: Array, ceiling: Array | None) -> Summary:
        """A set moves to x if its value is within the ceiling, as the search then accepts it."""
        xp, (places, runs) = self._xp, self._living(sets)
        fits = self._solved(places, runs.spread(x), self.predicted(places, runs.spread(x)))
        summary = self._summarised(sets, x, runs, fits)
        if ceiling is None or not (taken := to_host(summary.value <= ceiling)).any():
            return summary
        moved = np.flatnonzero(taken)
        if not taken.all():
            own = runs.rows_of(moved)
            places, fits = places[own], {name: rows_at(xp, fits[name], own) for name in fits}
        self._store(places, fits)
        found = xp.take_rows(summary, xp.convert(moved))
        if self._drop_failures(sets[moved]):
            found = self._stored(sets[moved], found.x)
        self._note(sets[moved], found)
        return map_arrays(lambda old, new: xp.put_rows(old, xp.convert(moved), new), summary, found)

    def reconsider(self, sets: np.ndarray, *, readmits: bool) -> np.ndarray:
        """Keep the members whose fits succeed where their sets now are. Marks the changed sets."""
        xp, before, places = self._xp, self.live.copy(), self.runs.rows_of(sets)
        if len(out := places[~self.live[places]]):
            fits = self._solved(out, rows_at(xp, self.summary.x, self.runs.owners[out]), None)
            if not readmits:
                earlier = rows_at(xp, self.fits["status"], out)
                fits["status"] = xp.where(fits["success"], earlier, fits["status"])
                fits["success"] = fits["success"] & False
            self._store(out, fits)
        self.live[places] = to_host(self.fits["success"])[places]
        changed = self.runs.count(self.live != before) > 0
        if len(sets := np.flatnonzero(changed)):
            self._note(sets, self._stored(sets, rows_at(xp, self.summary.x, sets)))
        return changed

    def predicted(self, places: np.ndarray, shared: Array) -> Array:
        """To first order; but not moved if its fit is vague, and the start if that has failed."""
        xp, n, count = self._xp, self.members.start.shape[1], self.batch.n
        own = [self.fits[name] for name in ("x", "_response", "success", "_vagueness")]
        last, response, success, vagueness, start = self._at((*own, self.members.start), places)
        x = last
        for j, move in enumerate(xp.unstack(shared - last[:, n - count :], axis=1)):
            x = x + response[..., j] * move[:, None]
        return xp.choose(success, xp.choose(vagueness < 1, x, last), start)

    def limits(self) -> tuple[Array, Array]:
        """The bounds of the shared parameters."""
        xp, batch = self._xp, self.batch
        rows = Rows(batch, xp.arange(0, batch.size))
        return rows.region.step_limits(xp.zeros((batch.size, batch.n)))

    def merged(self, runs: Runs, blocks: Array) -> Array:
        return runs.each(partial(tip_of, self._xp), blocks, 0.0)

    def _at(self, record: Any, places: np.ndarray) -> Any:
        is_all = len(places) == len(self.live) and (places[1:] > places[:-1]).all()
        return record if is_all else self._xp.take_rows(record, self._xp.convert(places))

    def _living(self, sets: np.ndarray) -> tuple[np.ndarray, Runs]:
        places = self.runs.rows_of(sets)
        return places[self.live[places]], Runs(self._xp, self.runs.count(self.live)[sets])

    def _solved(self, places: np.ndarray, shared: Array, guess: Array) -> Fields:
        xp, members = self._xp, self._at(self.members, places)
        if not len(places):
            return {name: own[:0, ...] for name, own in self.fits.items()}
        first = members.start.shape[1] - self.batch.n
        shared = xp.broadcast_to(shared, (len(places), self.batch.n))
        start, *box = (
            xp.concat([own[:, :first], shared], axis=1)
            for own in (members.start if guess is None else guess, members.lower, members.upper)
        )
        room = members.lower, members.upper
        options = {"is_near": False} if guess is None else {"is_near": True, "maxiter": _PATIENCE}
        fits = self._solver.solve(
            members.curves, start, tuple(box), members.typical, room, **options
        )
        if guess is None:
            return fits
        # A curve that a poor shared value has driven onto a plateau would never leave it.
        is_sound = fits["success"] & (fits["_vagueness"] < 1)
        if not len(own := np.flatnonzero(~to_host(is_sound))):
            return fits
        index, anew = xp.convert(own), self._solved(places[own], rows_at(xp, shared, own), None)
        least, success = xp.take_rows((fits["_least"], fits["success"]), index)
        margin = xp.where(anew["success"] & ~success, 1 + _TIE, xp.full(least.shape, 1 - _TIE))
        is_better = ~(anew["_least"] >= margin * least) & (
            xp.isfinite(anew["_least"]) | ~xp.isfinite(least)
        )
        chosen = {
            name: xp.choose(is_better, anew[name], rows_at(xp, fits[name], own)) for name in fits
        }
        return {name: xp.put_rows(fits[name], index, chosen[name]) for name in fits}

    def _store(self, places: np.ndarray, fits: Fields) -> None:
        xp = self._xp
        if len(places) < len(self.live) or (places[1:] < places[:-1]).any():
            index = xp.convert(places)
            fits = {name: xp.put_rows(self.fits[name], index, own) for name, own in fits.items()}
        self.fits = fits

    def _note(self, sets: np.ndarray, summary: Summary) -> None:
        xp, index = self._xp, self._xp.convert(sets)
        self.summary = map_arrays(
            lambda old, new: xp.put_rows(xp.own(old), index, new), self.summary, summary
        )

    def _drop_failures(self, sets: np.ndarray) -> bool:
        """Their costs are rough. But if most fail, the fault may be in the shared parameters."""
        failed = self.live & ~to_host(self.fits["success"])
        if self.keeps_all or not failed.any():
            return False
        drops = np.zeros(self.batch.size, bool)
        drops[sets] = (2 * self.runs.count(failed) <= self.runs.count(self.live))[sets]
        self.live &= ~(failed := failed & drops[self.runs.owners])
        return bool(failed.any())

    def _stored(self, sets: np.ndarray, x: Array) -> Summary:
        (places, runs), names = self._living(sets), ("_block", "_least", "_errors", "dof")
        found = self._at(tuple(self.fits[name] for name in names), places)
        return self._summarised(sets, x, runs, dict(zip(names, found, strict=True)))

    def _summarised(self, sets: np.ndarray, x: Array, runs: Runs, fits: Fields) -> Summary:
        xp, matrix = self._xp, self.merged(runs, fits["_block"])
        value, freedom = runs.sum(fits["_least"]), runs.sum(xp.real_numbers(fits["dof"]))
        if self._others is not None:
            others = xp.take_rows(self._others, xp.convert(sets))
            before = others.matrix[..., -1]
            after = before + DenseFactor(others.matrix).rotated(xp, x - others.x)
            value = value + others.value + (xp.dot(after, after) - xp.dot(before, before)) / 2
            block = xp.concat([others.matrix[..., :-1], after[..., None]], axis=-1)
            matrix, freedom = (
                tip_of(xp, xp.stack([matrix, block], axis=1)),
                freedom + others.freedom,
            )
        # What the own columns leave of a shared one may be only its error.
        errors, factor = xp.sqrt(runs.sum(fits["_errors"] ** 2)), DenseFactor(matrix)
        low, high = Rows(self.batch, xp.convert(sets)).region.step_limits(0 * x)
        unseen = (factor.lengths(xp) <= errors) | (low == high)
        columns = xp.where(unseen[:, None, :], 0.0, matrix[..., :-1])
        factor = DenseFactor(xp.concat([columns, matrix[..., -1:]], axis=-1))
        factor = factor.without_pivots(xp, factor.pivots(xp) <= errors)
        value = xp.where(xp.isfinite(xp.sum(matrix, axis=(1, 2))), value, math.nan)
        return Summary(x, value, factor.matrix, freedom)
