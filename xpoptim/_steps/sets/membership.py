"""The problems of one or more batches as one flat list of members, each in its set."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, map_arrays, to_host
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._problem.sharing import sets_along
from ..._solve.answers import Answers, blank_value
from ..._solve.solver import Solver, Trials
from .segments import Segments, in_order, rows_at

_ALONG_X = ("x", "stderr", "grad", "active_mask", "jac", "cov")  # whose last axis is the variables'


class Members(NamedTuple):
    """A row for each, set after set. A problem may be in several. Its own parameters come first."""

    problems: Array
    start: Array
    lower: Array
    upper: Array
    typical: Array
    room: Box = None  # where differences may sample, if the bounds pin a profiled parameter


class Membership:
    """Which problem is in which set. A table has a batch for each length, and a set may span them.

    The members are the problems that are not skipped.
    """

    def __init__(self, solvers: Sequence[Solver], sets: np.ndarray | None) -> None:
        """`sets` has the number of each problem's set, unless those lie along the batch's axes."""
        first, sharing = solvers[0], solvers[0].problem.parameters.sharing
        assert sharing is not None
        self.xp, self.term, self.sharing, self._solvers = first.xp, first.term, sharing, solvers
        self.options, self.fit = first.options, first.posed.fit
        sets = sets_along(sharing.axis, first.batch.shape) if sets is None else sets
        self._batches = Segments(self.xp, np.array([solver.batch.size for solver in solvers]))
        pairs = zip(self._batches.firsts, solvers, strict=True)
        self.problems = np.concatenate([at + to_host(solver.posed.index) for at, solver in pairs])
        self._is_whole = len(self.problems) == len(sets) and bool((sets[1:] >= sets[:-1]).all())
        if not self._is_whole:
            self.problems = self.problems[np.argsort(sets[self.problems], kind="stable")]
        sizes = np.bincount(sets[self.problems])
        self.segments = Segments(self.xp, sizes[sizes > 0])
        self._asides = [
            solver.aside(sharing).reporting(absolute_sigma=True, shared=sharing.size)
            for solver in solvers
        ]

    @property
    def solvers(self) -> list[Solver]:
        """Those of the whole batches, which know what the members' solves have shown."""
        for solver, aside in zip(self._solvers, self._asides, strict=True):
            solver.adopt(aside)
        return list(self._solvers)

    def doubt_slopes(self) -> None:
        """Have every later solve of a member take differences."""
        for aside in self._asides:
            aside.doubts_slopes = True

    def gathered(self, records: Sequence[Any]) -> Any:
        """Return a row for each member, from flat arrays, or records of them, for each batch."""
        joined = self.xp.join_rows(records)
        return (
            joined
            if self._is_whole
            else map_arrays(lambda a: rows_at(self.xp, a, self.problems), joined)
        )

    def scattered(self, array: Array, blank: Any) -> list[Array]:
        """Undo `gathered`, with `blank` for the problems that are no members."""
        xp, core, batches = self.xp, tuple(array.shape[1:]), self._batches
        if not self._is_whole:
            whole = xp.full((int(batches.sizes.sum()) * math.prod(core),), blank, array.dtype)
            array = xp.put_rows(xp.reshape(whole, (-1, *core)), xp.convert(self.problems), array)
        spans = zip(batches.firsts.tolist(), batches.sizes.tolist(), strict=True)
        return [array[first : first + size, ...] for first, size in spans]

    def of_each_batch(self, answers: Answers) -> list[Answers]:
        """Split the members' answers by batch, with the variables back in the caller's order."""
        xp, columns = self.xp, []
        for name, array in zip(answers._fields, answers, strict=True):
            if array is not None and name in _ALONG_X:
                array = self.sharing.restored(
                    xp, array if name in ("x", "jac") else xp.row_major(array)
                )
            if array is not None and name in ("cov", "intervals"):
                array = self.sharing.restored(xp, array, 1)
            nothing = [None] * len(self._solvers)
            columns.append(nothing if array is None else self.scattered(array, blank_value(name)))
        return [Answers(*fields) for fields in zip(*columns, strict=True)]

    def members(self, starts: Sequence[Array] | None = None) -> Members:
        """Return the members at x0, or at these starts, (size, n), for each batch."""
        xp, parts = self.xp, []
        for i, solver in enumerate(self._solvers):
            batch = solver.batch
            batch = batch if starts is None else replace(batch, start=batch.vectors(starts[i]))
            rows = Rows(batch, xp.arange(0, 1 if batch.has_common_start else batch.size))
            arrays = rows.scales.start, *batch.limits(rows.index), rows.scales.typical
            ordered = (self.sharing.shared_last(xp, array) for array in arrays)
            parts.append(tuple(xp.broadcast_to(array, (batch.size, batch.n)) for array in ordered))
        return Members(xp.convert(self.problems), *self.gathered(parts))

    def solve(self, trials: Trials, **how: Any) -> Answers:
        """Solve some members, as `Solver.solve` does."""
        return self.by_batch(lambda solver, part: solver.solve(part, **how), trials)

    def by_batch(self, function: Callable[..., Answers], trials: Trials, *records: Any) -> Answers:
        """Apply `function(solver, trials, *records)` to the rows that lie in each batch."""
        if len(self._asides) == 1:
            return function(self._asides[0], trials, *records)
        xp, problems, parts, order = self.xp, to_host(trials.index), [], []
        owners = self._batches.owners[problems]
        for i in np.unique(owners):
            order.append(places := np.flatnonzero(owners == i))
            part, *rest = xp.take_rows((trials, *records), xp.convert(places))
            index = xp.convert(problems[places] - self._batches.firsts[i])
            parts.append(function(self._asides[i], part._replace(index=index), *rest))
        return in_order(xp, parts, order)
