"""More starts for each problem, as rows of one solve; a tile at a time, so memory does not grow."""

import math
from typing import Any

import numpy as np

from .._arrays import HALF_PRECISION, Array, Backend, to_backend
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._engine.status import Status
from .._problem.terms.squares import Squares
from .._solve.answers import Answers, Standing
from .._solve.solver import Solver, Trials

# A count of starts is spread this many typical sizes either side of x0; or across the bounds, if
# they are no wider than `_NARROW` of those. Empirical: the drug screen of tests/test_real_data.py.
_AROUND, _NARROW = 2.0, 100.0
_DECADES = 2  # over more, even spacing puts fewer than one start in ten in all but the top decade
# Of the answers of one solve: 8 MB, beside which its fixed cost of a few milliseconds is small.
_MOST_ENTRIES = 2**20
# Steps within which most fits have ended from any start, and the multiple of the best cost by
# which one that has not must be above it to be given up. All are empirical.
_HEAT, _HEAT_PER_VARIABLE, _FAR_ABOVE = 12, 4, 3.0


class Starts:
    """The starts besides x0: a `count` of quasi-random ones, or the caller's own."""

    def __init__(self, batch: Batch, given: Any) -> None:
        self._batch, self._given = batch, None
        if not isinstance(given, int | None):
            starts = to_backend(batch.xp, "starts", given)
            if tuple(starts.shape[1:]) != batch.variable_shape:
                expected = ", ".join(map(str, batch.variable_shape))
                shape = tuple(starts.shape)
                raise ValueError(
                    f"starts has shape {shape}, but expected a count or (s, {expected})"
                )
            self._given, given = (
                batch.xp.reshape(starts, (starts.shape[0], batch.n)),
                starts.shape[0],
            )
        self.count: int = given or 0

    def points(self, index: Array, first: int, end: int) -> Array:
        """Return those from `first` to `end` for each of these problems, start after start."""
        xp, n, k = self._batch.xp, self._batch.n, index.shape[0]
        if self._given is not None:
            points = self._given[first:end, None, :]
        else:
            rows = Rows(self._batch, index[:1] if self._batch.has_common_start else index)
            shares = xp.convert(_quasi_random(first, end, n), xp.dtype)[:, None, :]
            low, high = _ranges(rows)
            points = low + shares * (high - low)
            if self._batch.box is not None:
                is_odd = (xp.arange(first, end) % 2 == 1)[:, None, None]
                points = xp.where(is_odd, _across_decades(rows, shares, points), points)
        return xp.reshape(xp.broadcast_to(points, (end - first, k, n)), (-1, n))


def from_more_starts(solver: Solver, answers: Answers, starts: Starts, bar: Any) -> Answers:
    """Keep each problem's lowest feasible answer; among near ties, the earliest success.

    A fit from a bad start may crawl for a thousand steps. So each start first gets a few dozen, and
    one that has not ended by then goes on only if it is not far above the best of the others.
    """
    xp, k, options = solver.xp, solver.posed.count, solver.options
    if not (k and starts.count):
        return answers
    entries = sum(math.prod(array.shape[1:]) for array in answers if array is not None)
    # A callback is given each problem once at a time, and may stop the starts that follow.
    step = 1 if options.is_followed else max(1, _MOST_ENTRIES // (entries * k))
    is_raced = (
        isinstance(solver.term, Squares) and not options.is_followed and options.maxiter is None
    )
    heat = _HEAT + _HEAT_PER_VARIABLE * solver.batch.n if is_raced else None
    index, unfinished = solver.posed.index, []
    solver = solver if options.is_followed else solver.compared_once()
    for first in range(0, starts.count, step):
        if solver.stopped:
            break
        count = min(step, starts.count - first)
        copies = xp.reshape(xp.broadcast_to(index, (count, k)), (-1,))
        trials = Trials(copies, starts.points(index, first, first + count))
        tried = solver.solve(trials, bar=bar, maxiter=heat)
        if is_raced:
            is_cut = tried.has(Status.MAXITER)
            (rows,) = xp.nonzero(is_cut)
            unfinished.append((count, rows, *xp.take_rows((trials, tried.cost), rows)))
            tried = tried._replace(cost=xp.where(is_cut, math.nan, tried.cost))
        answers = _with_better(xp, answers, index, _best(xp, tried, count))
    best = Standing.of(xp, answers)
    far = xp.where(best.success, best.cost + _FAR_ABOVE * xp.abs(best.cost), math.inf)
    for count, rows, trials, cost in (tile for tile in unfinished if tile[1].shape[0]):
        (near,) = xp.nonzero(xp.real_numbers(cost) <= xp.take(far, trials.index))
        if near.shape[0]:
            answers = _finished(solver, answers, count, *xp.take_rows((rows, trials), near))
    return answers


def _finished(solver: Solver, answers: Answers, count: int, rows: Array, trials: Trials) -> Answers:
    """Solve to the end these `rows` of a tile of `count` starts, and keep what is better."""
    xp, k, tried = solver.xp, solver.posed.count, solver.solve(trials)
    places = xp.put_rows(xp.arange(0, count * k) * 0 - 1, rows, xp.arange(0, rows.shape[0]))
    places = xp.reshape(places, (count, k))
    (problems,) = xp.nonzero(xp.any(places >= 0, axis=0))
    places = xp.take(places, problems, axis=1)
    # The gaps among a problem's starts are filled by copies that count for no evaluations.
    is_solved = xp.reshape(places >= 0, (-1,))
    tried = tried.take(xp, xp.reshape(xp.where(places < 0, xp.max(places, axis=0), places), (-1,)))
    nfev, njev = (xp.where(is_solved, counts, 0 * counts) for counts in (tried.nfev, tried.njev))
    tried = _best(xp, tried._replace(nfev=nfev, njev=njev), count)
    return _with_better(xp, answers, xp.take(solver.posed.index, problems), tried)


def _with_better(xp: Backend, answers: Answers, index: Array, new: Answers) -> Answers:
    old = answers.take(xp, index)
    is_better = Standing.of(xp, new).beats(xp, Standing.of(xp, old), _ties(xp, new, old))
    return answers.put(xp, index, new, is_better)


def _best(xp: Backend, tried: Answers, count: int) -> Answers:
    """Choose among each problem's `count` answers, and give the winner the evaluations of all."""
    if count == 1:
        return tried
    k = tried.status.shape[0] // count
    places, brief = (
        xp.arange(0, k),
        Answers(tried.x, tried.status, tried.cost, None, violation=tried.violation),
    )
    lowest = places + k * xp.argmin(xp.reshape(Standing.of(xp, brief).cost, (count, k)), axis=0)
    lowest = xp.reshape(xp.broadcast_to(lowest, (count, k)), (-1,))
    merit = xp.integers(_ties(xp, brief, brief.take(xp, lowest))) * (1 + xp.integers(brief.success))
    return best_of(xp, tried, places + k * xp.argmax(xp.reshape(merit, (count, k)), axis=0))


def best_of(xp: Backend, tried: Answers, winners: Array) -> Answers:
    """Return these of k problems' answers, start after start, with the evaluations of all."""
    k = winners.shape[0]
    if k == tried.status.shape[0]:
        return tried
    nfev, njev = (
        xp.astype(xp.sum(xp.reshape(counts, (-1, k)), axis=0), counts.dtype)
        for counts in (tried.nfev, tried.njev)
    )
    return tried.take(xp, winners)._replace(nfev=nfev, njev=njev)


def _ties(xp: Backend, new: Answers, old: Answers) -> Array:
    """Mark the answers that are as low as each other. At a cost of zero only x can show that."""
    ours, theirs, k = Standing.of(xp, new), Standing.of(xp, old), new.x.shape[0]
    x, other = (xp.reshape(xp.real_numbers(answers.x), (k, -1)) for answers in (new, old))
    is_same = xp.largest(x - other) <= HALF_PRECISION(xp) * xp.largest(other)
    is_same = is_same & (xp.isfinite(ours.cost) == xp.isfinite(theirs.cost))
    return ours.ties(xp, theirs, HALF_PRECISION(xp)) | is_same


def _ranges(rows: Rows) -> tuple[Array, Array]:
    """Return the box over which starts are spread."""
    xp, box, start, typical = rows.xp, rows.region.box, rows.scales.start, rows.scales.typical
    low, high = (rows.region.inside(start + side * _AROUND * typical) for side in (-1, 1))
    if box is None:
        return low, high
    narrow = box[1] - box[0] <= _NARROW * typical
    return xp.where(narrow, box[0], low), xp.where(narrow, box[1], high)


def _across_decades(rows: Rows, shares: Array, otherwise: Array) -> Array:
    """Spread evenly in the logarithm a variable whose bounds have one sign and span decades."""
    assert rows.region.box is not None
    xp, (lower, upper) = rows.xp, rows.region.box
    decades = xp.log10(upper / lower)
    spans = xp.isfinite(decades) & (xp.abs(decades) >= _DECADES)
    return xp.where(spans, rows.region.inside(lower * 10.0 ** (shares * decades)), otherwise)


def _quasi_random(first: int, end: int, n: int) -> Array:
    """Return points of the unit cube, by multiples of the powers of the root of x^(n + 1) = x + 1.

    Roberts, "The unreasonable effectiveness of quasirandom sequences", 2018.
    """
    root = 2.0
    for _ in range(64):
        root = (1 + root) ** (1 / (n + 1))
    return (0.5 + np.outer(np.arange(first, end) + 1, root ** -np.arange(1.0, n + 1))) % 1
