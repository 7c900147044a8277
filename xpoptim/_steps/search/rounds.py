"""The rounds of a search. Each proposes starts, solves from them, and keeps the better fits.

A curve leaves once its residuals are noise. On real data they never are, as the model is slightly
wrong. So it also leaves once independent starts have agreed on its minimum.
"""

import math
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, EpsPower, choose_backend, map_arrays, one_pass, sliced
from ..._engine.status import Status
from ..._problem.problem import Problem
from ..._problem.terms.curves import CurveSquares
from ..._results.result import Result
from ..._solve.answers import SAME_MINIMUM, Answers, Standing
from ..._solve.solver import Solver, Trials
from ..quiet import quietly
from ..starts import best_of
from . import residuals
from .hints import Hints, hints_of, is_plainly_good
from .inputs import SearchInputs, cuts
from .progress import Progress, first_doubts, progressed, prospects
from .proposals import STARTS, Proposer

_GENERATIONS = 8  # the most rounds. Empirical: benchmarks/guessing.py.
# Variances of the noise, by which a candidate must beat a fit to nothing to be solved from. The
# best of 3,000 does so on noise about one time in ten.
_PROMISING = 10.0
_ROUNDED = EpsPower(1, 100)  # of a cost, which is a long sum
_MOST_KEPT = 2**21  # residuals that are kept for judging alone; more are computed again


def searched_entries(problem: Problem) -> np.ndarray | None:
    """Mark the entries of x for which a start may be searched, if the call allows any search."""
    options = problem.options
    return (
        None if options.is_followed or options.starts is not None else problem.parameters.unstarted
    )


def failures(solver: Solver, answers: Answers) -> Array:
    """Mark the failures that a search may mend: not those that the caller has ended."""
    limits = {Status.MAXITER: solver.options.maxiter, Status.MAXFEV: solver.options.maxfev}
    ended = tuple(status for status, limit in limits.items() if limit is not None)
    return _failed_otherwise(solver.xp, answers.only(), ended)


@one_pass
def _failed_otherwise(xp: Backend, answers: Answers, ended: tuple[Status, ...]) -> Array:
    return ~(answers.success | answers.has(Status.SKIPPED, Status.STOPPED, *ended))


def prepared(solver: Solver) -> Solver:
    """Return a solver that keeps the residuals for a search to judge, if that is the cheaper."""
    if not isinstance(solver.term, CurveSquares) or searched_entries(solver.problem) is None:
        return solver
    batch, points = solver.batch, math.prod(solver.posed.curves.core)
    is_cheaper = batch.row_by_row or batch.size * points <= _MOST_KEPT
    return solver.reporting(keep_fun=True) if is_cheaper else solver


def with_search(solver: Solver, answers: Answers, pinned: np.ndarray | None = None) -> Answers:
    """Search for better starts of the fits that have failed, or seem to have missed something.

    If entries are `pinned` at a set's shared values, every curve is searched, good or not.
    """
    searched = searched_entries(solver.problem)
    searched = searched if searched is None or pinned is None else searched & ~pinned
    if searched is None or not searched.any() or not solver.posed.count:
        return answers
    with quietly():
        return _Search(solver, (~searched).tolist(), answers).run(insists=pinned is not None)


def doubtful(solver: Solver, answers: Answers) -> Array:
    """Mark the curves whose fits call for a search."""
    xp, search = solver.xp, _Search(solver, [False] * solver.batch.n, answers)
    index = search.doubtful(takes_hints=False)
    marks = xp.flags(solver.batch.size, False)
    return xp.put_rows(marks, index, index >= 0) if index.shape[0] else marks


def are_good(term: Any, fit: Result, t: Array, y: Array) -> bool:
    """Tell whether the fits of a repeated call need no search."""
    fun, points = fit.fun, t.shape[-1]
    if t.ndim > 1 or fun is None or fun.shape[-1] != points or fun.dtype.kind == "c":
        return False
    f_scale = None if term.loss in ("linear", "poisson") else term.f_scale
    if fun.ndim == 1 and f_scale is None and fit.success and is_plainly_good(fit, fun, t):
        return True
    # A curve that NaN has spoilt is beyond help.
    xp = choose_backend({"x": fit.x})
    if not fit.success.all() and (
        term.nan_policy == "omit" or not (fit.success | ~xp.isfinite(y).all(axis=-1)).all()
    ):
        return False
    k, n = fun.size // points, math.isqrt(fit.cov.size * points // fun.size)
    fits = Answers(fit.x.reshape(k, n), None, None, None, cov=fit.cov.reshape(k, n, n))
    fits = fits._replace(dof=fit.dof.reshape(k), r_squared=fit.r_squared.reshape(k))
    with np.errstate(all="ignore"):
        fun = residuals.clipped(xp, fun.reshape(k, points), f_scale)
        hints = hints_of(xp, fits, fun, t[None, None, :])
    return xp.none_marked(hints.pattern | hints.feature | hints.blind)


class _Search:
    """The best fit of each curve so far, and the rounds that improve on it."""

    def __init__(self, solver: Solver, held: list[bool], answers: Answers) -> None:
        self._solver, self._inputs = solver.quiet().compared_once(), SearchInputs(solver, held)
        self._xp, self._size, self._answers = solver.xp, solver.batch.size, answers

    def doubtful(self, *, insists: bool = False, takes_hints: bool = True) -> Array:
        """Return the curves that are to be searched."""
        xp, answers = self._xp, self._answers
        failed = failures(self._solver, answers)
        hints = self._hints(xp.arange(0, self._size), is_searched=False)
        is_doubtful, self._seems_empty = first_doubts(
            xp, answers.only("r_squared"), hints, failed, insists, takes_hints
        )
        (index,) = xp.nonzero(is_doubtful)
        if index.shape[0] and not self._inputs.may_be_called_freely():
            (index,) = xp.nonzero(failed)
        if not index.shape[0]:
            return index
        sizes = self._inputs.sizes(index)
        self._sizes = xp.put_rows(xp.zeros((self._size,)), index, sizes)
        return _marked(xp, index, xp.isfinite(sizes))

    def run(self, *, insists: bool) -> Answers:
        """Take rounds until each doubtful curve has a good fit, or has stopped gaining."""
        index, size = self.doubtful(insists=insists), self._size
        if not index.shape[0]:
            return self._answers
        if (wide := self._solver.in_double()) is not self._solver:
            self._inputs = SearchInputs(wide, self._inputs.held)
        xp = self._xp = self._inputs.xp
        self._proposer = Proposer(
            self._inputs, index[:1], self._sizes_of, self._best_x, self._residuals
        )
        if self._proposer.has_one_minimum:
            index = _marked(xp, index, self._failed(index))
        self._progress = Progress(xp.counters(size, 1), xp.counters(size), xp.flags(size, False))
        self._lasts = xp.flags(size, False)  # what is wrong with it is worth a further round
        for generation in range(_GENERATIONS):
            if index.shape[0]:
                index = self._round(index, generation)
            if index.shape[0]:
                index = _marked(xp, index, xp.take(self._lasts, index))
        return self._answers

    def _round(self, index: Array, generation: int) -> Array:
        """Solve from each curve's best proposal, and then from its others. Return those left."""
        xp, proposer = self._xp, self._proposer
        starts, parts = proposer.starts(index, generation), len(proposer.structure.parts)
        if generation == 0:
            index, starts = self._without_empty_curves(index, starts)
        for stage in slice(1), slice(1, STARTS):
            if not index.shape[0]:
                break
            self._note(index, fruitless=xp.take(self._progress.fruitless, index) + 1)
            self._solve(index, starts[:, stage, :], are_independent=proposer.is_fresh(generation))
            going = self._unsettled(index)
            for _ in range(parts and parts + 1):  # each may move once, and then none should
                (rows,) = xp.nonzero(going & ~xp.take(self._progress.is_swapped, index))
                if not rows.shape[0]:
                    break
                curves = xp.take(index, rows)
                self._note(curves, is_swapped=curves >= 0)
                self._solve(curves, proposer.swaps(curves), are_independent=False)
                going = xp.put_rows(going, rows, self._unsettled(curves))
            index, starts = xp.take_rows((index, starts), xp.nonzero(going)[0])
        return index

    def _without_empty_curves(self, index: Array, starts: Array) -> tuple[Array, Array]:
        """Drop the fits that ran away on noise, unless a start beats them by more than chance."""
        xp, inputs, seems_empty = self._xp, self._inputs, self._xp.take(self._seems_empty, index)

        def promises(rows: Array) -> Array:
            curves, start = xp.take(index, rows), xp.take(starts[:, 0, :], rows, axis=0)
            pair = (self._residuals_at(curves, x) for x in (self._best_x(curves), start))
            old, new = (xp.vecdot(fun, fun) for fun in pair)
            return (old - new) * xp.real_numbers(self._brief(curves, "dof").dof) > _PROMISING * new

        (rows,) = xp.nonzero(seems_empty)
        if not rows.shape[0]:
            return index, starts
        wanted = xp.put_rows(~seems_empty, rows, inputs.each(rows, inputs.points, promises))
        return xp.take_rows((index, starts), xp.nonzero(wanted)[0])

    def _unsettled(self, index: Array) -> Array:
        """Mark the curves that stay in this round, and note those that would take another."""
        xp, proposer, hints = self._xp, self._proposer, self._hints(index, is_searched=True)
        brief, progress = self._brief(index, "r_squared"), xp.take_rows(self._progress, index)
        how = proposer.is_thorough, bool(proposer.structure.parts)
        stays, lasts = prospects(xp, brief, hints, failures(self._solver, brief), progress, *how)
        self._lasts = xp.put_rows(self._lasts, index, lasts)
        return stays

    def _solve(self, index: Array, starts: Array, *, are_independent: bool) -> None:
        """Solve from these starts, (k, count, n), keep the better fits, and count agreement."""
        xp, (k, count, n) = self._xp, starts.shape
        starts = xp.reshape(xp.permute_dims(starts, (1, 0, 2)), (-1, n))
        copies = xp.reshape(xp.broadcast_to(index, (count, k)), (-1,))
        # In place of a missing start the fit itself is solved, which takes a step or two.
        is_given = xp.all(xp.isfinite(starts), axis=-1)
        starts = xp.choose(is_given, starts, xp.real_numbers(xp.gather(self._answers.x, copies)))
        tried = self._solver.solve(Trials(copies, starts), tolerated=(Exception,))
        each, old = Standing.of(xp, tried, tried.dof), self._standing(index)
        winners = xp.arange(0, k) + k * xp.argmin(xp.reshape(each.cost, (count, k)), axis=0)
        new, best = xp.take_rows(each, winners), best_of(xp, tried, winners)
        is_better = new.gains_on(xp, old)
        self._answers = self._answers.put(xp, index, best, is_better)

        each, is_given = map_arrays(lambda a: xp.reshape(a, (count, k)).mT, (each, is_given))
        least, before = (
            max(SAME_MINIMUM, _ROUNDED(self._solver.xp)),
            xp.take_rows(self._progress, index),
        )
        standings, counts = (each, new, old), is_given & are_independent
        after = progressed(xp, before, *standings, is_better, counts, best.dof, least)
        self._progress = xp.put_record(self._progress, index, after)

    def _note(self, index: Array, **rows: Array) -> None:
        """Write some fields of these curves' progress."""
        put, progress = self._xp.put_rows, self._progress
        self._progress = progress._replace(
            **{name: put(getattr(progress, name), index, new) for name, new in rows.items()}
        )

    def _rows(self, array: Array, index: Array) -> Array:
        """Return these rows, with no copy if they are all. `index` rises."""
        return array if index.shape[0] == self._size else self._xp.gather(array, index)

    def _sizes_of(self, index: Array) -> Array:
        return self._xp.real_numbers(self._rows(self._sizes, index))

    def _best_x(self, index: Array) -> Array:
        return self._rows(self._answers.x, index)

    def _failed(self, index: Array) -> Array:
        return failures(self._solver, self._brief(index))

    def _brief(self, index: Array, *names: str) -> Answers:
        """Return these curves' statuses, with only the fields that are named."""
        brief = self._answers.only(*names)
        return brief if index.shape[0] == self._size else brief.take(self._xp, index)

    def _standing(self, index: Array) -> Standing:
        brief = self._brief(index, "cost", "dof")
        return Standing.of(self._xp, brief, brief.dof)

    def _hints(self, index: Array, *, is_searched: bool) -> Hints:
        xp, inputs = self._solver.xp, self._inputs

        whole = self._answers.only("x", "cov", "dof", "r_squared", "fun")

        def judged(cut: slice) -> Hints:
            part = index[cut]
            fits = sliced(whole, cut) if index.shape[0] == self._size else whole.take(xp, part)
            fun = self._residuals(part) if fits.fun is None else fits.fun
            fun = residuals.clipped(xp, xp.reshape(fun, (part.shape[0], -1)), inputs.f_scale)
            coordinates = inputs.coordinates(part)
            return hints_of(xp, fits._replace(fun=None), fun, coordinates, is_searched=is_searched)

        return xp.join_rows([judged(cut) for cut in cuts(xp, index, inputs.points)])

    def _residuals(self, index: Array) -> Array:
        xp = self._xp
        if self._answers.fun is not None:
            return xp.reshape(self._rows(self._answers.fun, index), (index.shape[0], -1))
        return self._residuals_at(index, self._best_x(index))

    def _residuals_at(self, index: Array, x: Array) -> Array:
        xp, (weights, y) = self._xp, self._inputs.data(index)
        values = self._inputs.values(index, xp.real_numbers(x)[:, None, :])[:, 0, :]
        return xp.where(weights != 0, weights * (values - y), 0.0)


def _marked(xp: Backend, array: Array, marks: Array) -> Array:
    return xp.take(array, xp.nonzero(marks)[0], axis=0)
