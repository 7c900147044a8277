"""The rounds of a search. Each proposes starts, solves from them, and keeps the better fits."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, choose_backend
from ..._engine.status import Status
from ..._problem.problem import Problem
from ..._problem.terms.curves import CurveSquares
from ..._results.result import Result
from ..._solve.answers import SAME_MINIMUM, Answers, Standing
from ..._solve.solver import Solver, Trials
from ..quiet import quietly
from . import residuals
from .hints import Hints, hints_of
from .inputs import SearchInputs
from .proposals import STARTS, Proposer

# The most rounds, and those in a row that may gain nothing. Empirical: benchmarks/guessing.py.
_GENERATIONS, _PATIENCE = 8, 3
_NEARLY_ALL = 0.99  # of the variance. A missed line of a tenth of the height leaves more.
# Variances of the noise, by which a candidate must beat a faint fit to be solved from. The best of
# 3,000 independent ones gains about 2 ln 3000 on noise.
_PROMISING = 16.0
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
    ended = [status for status, limit in limits.items() if limit is not None]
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
    xp, index = solver.xp, _Search(solver, [False] * solver.batch.n, answers).doubtful()
    marks = xp.flags(solver.batch.size, False)
    return xp.put_rows(marks, index, index >= 0) if index.shape[0] else marks


def are_good(term: Any, fit: Result, t: Array, y: Array) -> bool:
    """Tell whether the fits of a repeated call need no search."""
    xp, points = choose_backend({"x": fit.x}), t.shape[-1]
    if t.ndim > 1 or fit.fun.shape[-1] != points:
        return False
    # A curve that NaN has spoilt is beyond help.
    if not fit.success.all() and (
        term.nan_policy == "omit" or not (fit.success | ~xp.isfinite(y).all(axis=-1)).all()
    ):
        return False
    fun, order = xp.reshape(fit.fun, (-1, points)), residuals.order_along(xp, t[None, :])
    x = xp.reshape(fit.x, (fun.shape[0], -1))
    cov = xp.reshape(fit.cov, (*x.shape, -1))
    dof, r_squared = xp.reshape(fit.dof, (-1,)), xp.reshape(fit.r_squared, (-1,))
    with np.errstate(all="ignore"):
        fun = residuals.clipped(
            xp, fun, None if term.loss in ("linear", "poisson") else term.f_scale
        )
        poor = residuals.have_a_pattern(xp, fun, order, dof, r_squared, residuals.PLAIN)
        hints = hints_of(xp, x, cov, r_squared, lambda rows: (fun[rows], t[None, :]))
    return xp.none_marked(poor | hints.faint | hints.dead)


class _Search:
    """The best fit of each curve so far, and the rounds that improve on it."""

    def __init__(self, solver: Solver, held: list[bool], answers: Answers) -> None:
        self._solver, self._inputs, self._answers = (
            solver.quiet(),
            SearchInputs(solver, held),
            answers,
        )
        self._xp, self._size = solver.xp, solver.batch.size
        self._confirmed = solver.xp.flags(self._size, False)  # reached from a second start
        self._on_trial = solver.xp.flags(self._size, False)  # solved only from a promising start

    def doubtful(self, *, insists: bool = False, takes_hints: bool = False) -> Array:
        """Return the curves that are to be searched."""
        xp, everyone = self._xp, self._xp.arange(0, self._size)
        failed, poor = self._failed(everyone), self._poor(everyone, residuals.PLAIN)
        if takes_hints:
            faint, dead = self._hints(everyone)
            self._on_trial, poor = faint & ~(failed | poor), poor | faint | dead
        poor = (poor | insists) & (failed | self._answers.success)
        if not xp.none_marked(poor & ~failed) and not self._inputs.may_be_called_freely():
            poor = failed
        index = _marked(xp, everyone, failed | poor)
        return (
            _marked(xp, index, xp.isfinite(self._inputs.sizes(index))) if index.shape[0] else index
        )

    def run(self, *, insists: bool) -> Answers:
        """Take rounds until each doubtful curve has a good fit, or has stopped gaining."""
        index = self.doubtful(insists=insists, takes_hints=not insists)
        if not index.shape[0]:
            return self._answers
        if (wide := self._solver.in_double()) is not self._solver:
            self._inputs = SearchInputs(wide, self._inputs.held)
        xp = self._xp = self._inputs.xp
        proposer = Proposer(self._inputs, index[:1], self._best_x, self._residuals)
        if proposer.has_one_minimum():
            index = _marked(xp, index, self._failed(index))
        index = self._round(index, proposer.starts(index, 0)) if index.shape[0] else index
        patience = xp.counters(self._size, _PATIENCE)
        for generation in range(1, _GENERATIONS):
            wanted = self._poor(index, residuals.SUGGESTIVE) | self._hints(index).dead
            wanted = wanted & (xp.take(patience, index) > 0)
            if not (index := _marked(xp, index, wanted)).shape[0]:
                break
            tried, before = index, self._standing(index)
            index = self._round(index, proposer.starts(index, generation))
            gained = self._standing(tried).gains_on(xp, before)
            left = xp.where(gained, _PATIENCE, xp.take(patience, tried) - 1)
            patience = xp.put_rows(patience, tried, left)
        return self._answers

    def _rows(self, array: Array, index: Array) -> Array:
        """Return these rows, with no copy if they are all. `index` rises."""
        return array if index.shape[0] == self._size else self._xp.gather(array, index)

    def _best_x(self, index: Array) -> Array:
        return self._rows(self._answers.x, index)

    def _failed(self, index: Array) -> Array:
        return self._rows(failures(self._solver, self._answers), index)

    def _standing(self, index: Array) -> Standing:
        answers = self._answers
        brief = Answers(None, answers.status, answers.cost, None, dof=answers.dof).take(
            self._xp, index
        )
        return Standing.of(self._xp, brief, brief.dof)

    def _poor(self, index: Array, level: float) -> Array:
        """Mark the fits that are not finite, or whose residuals have a pattern."""
        xp, inputs, answers = self._xp, self._inputs, self._answers

        def judged(part: Array) -> Array:
            fun = residuals.clipped(xp, self._residuals(part), inputs.f_scale)
            t = inputs.ordering(part)
            order = None if t is None else residuals.order_along(xp, t)
            dof, r_squared = self._rows(answers.dof, part), self._rows(answers.r_squared, part)
            poor = residuals.have_a_pattern(self._solver.xp, fun, order, dof, r_squared, level)
            return poor | (self._rows(answers.status, part) == Status.NONFINITE.value)

        return inputs.each(index, inputs.points, judged) if index.shape[0] else index < 0

    def _hints(self, index: Array) -> Hints:
        """Mark the fits that may have missed something, for all that they have no pattern."""
        xp, inputs, answers = self._xp, self._inputs, self._answers
        if answers.cov is None or not index.shape[0]:
            return Hints(index < 0, index < 0)

        def judged(part: Array) -> Array:
            def read(rows: Array) -> tuple[Array, Array | None]:
                curves = xp.take(part, rows)
                fun = residuals.clipped(xp, self._residuals(curves), inputs.f_scale)
                return fun, inputs.ordering(curves)

            fields = answers.x, answers.cov, answers.r_squared
            x, cov, r_squared = (self._rows(field, part) for field in fields)
            return xp.stack(hints_of(self._solver.xp, x, cov, r_squared, read), axis=1)

        return Hints(*xp.unstack(inputs.each(index, inputs.points, judged), axis=1))

    def _promise(self, index: Array, starts: Array) -> Array:
        """Mark the starts that already beat their curves' fits by more than chance would."""
        xp, inputs = self._xp, self._inputs

        def judged(rows: Array) -> Array:
            curves = xp.take(index, rows)
            pair = xp.real_numbers(self._best_x(curves)), xp.take(starts, rows, axis=0)
            (weights, y), values = (
                inputs.data(curves),
                inputs.values(curves, xp.stack(pair, axis=1)),
            )
            weights = weights[:, None, :]
            fun = xp.where(weights != 0, weights * (values - y[:, None, :]), 0.0)
            old, new = xp.unstack(xp.vecdot(fun, fun), axis=1)
            return (old - new) * xp.real_numbers(
                self._rows(self._answers.dof, curves)
            ) > _PROMISING * new

        return inputs.each(xp.arange(0, index.shape[0]), 2 * inputs.points, judged)

    def _residuals(self, index: Array) -> Array:
        xp = self._xp
        if self._answers.fun is not None:
            return xp.reshape(self._rows(self._answers.fun, index), (index.shape[0], -1))
        x, (weights, y) = xp.real_numbers(self._best_x(index)), self._inputs.data(index)
        values = self._inputs.values(index, x[:, None, :])[:, 0, :]
        return xp.where(weights != 0, weights * (values - y), 0.0)

    def _round(self, index: Array, starts: Iterator[tuple[Array, Array]]) -> Array:
        """Solve from each curve's proposals, until its fit is good. Return those that are not."""
        xp = self._xp
        proposals = xp.full((index.shape[0], STARTS, self._solver.batch.n), math.nan)
        for positions, proposed in starts:
            proposals = xp.put_rows(proposals, positions, proposed)
        if not xp.none_marked(on_trial := xp.take(self._on_trial, index)):
            (rows,) = xp.nonzero(on_trial)
            promise = self._promise(*xp.take_rows((index, proposals[:, 0, :]), rows))
            wanted, self._on_trial = (
                xp.put_rows(~on_trial, rows, promise),
                xp.flags(self._size, False),
            )
            index, proposals = _marked(xp, index, wanted), _marked(xp, proposals, wanted)
        for i in range(STARTS):
            is_finite = xp.all(xp.isfinite(proposals[:, i, :]), axis=-1)
            if xp.none_marked(is_finite):
                break
            self._solve(_marked(xp, index, is_finite), _marked(xp, proposals[:, i, :], is_finite))
            # What little is left of the data, if two starts agree on it, is the model's own fault.
            explains = self._rows(self._answers.r_squared, index) > _NEARLY_ALL
            is_settled = xp.take(self._confirmed, index) & explains
            is_poor = self._poor(index, residuals.SUGGESTIVE) & ~is_settled
            left = self._failed(index) | is_poor | self._hints(index).dead
            index, proposals = _marked(xp, index, left), _marked(xp, proposals, left)
        return index

    def _solve(self, index: Array, starts: Array) -> None:
        """Keep the fits from these starts where they are better, and note where they agree."""
        xp = self._xp
        tried = self._solver.solve(Trials(index, starts), tolerated=(Exception,))
        new, old = Standing.of(xp, tried, tried.dof), self._standing(index)
        is_better, agrees = new.gains_on(xp, old), new.ties(xp, old, SAME_MINIMUM)
        confirmed = (xp.take(self._confirmed, index) | agrees) & ~is_better
        self._confirmed = xp.put_rows(self._confirmed, index, confirmed)
        self._answers = self._answers.put(xp, index, tried, is_better)


def _marked(xp: Backend, array: Array, marks: Array) -> Array:
    return xp.take(array, xp.nonzero(marks)[0], axis=0)
