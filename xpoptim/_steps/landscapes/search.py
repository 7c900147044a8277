"""The step of `minimize_global`: generations until each search ends, and then one proper solve."""

import math
from typing import Any

from ..._arrays import Array, EpsPower
from ..._engine.status import Status
from ..._problem.options import default_maxiter
from ..._results.result import Iterate
from ..._solve.answers import Answers
from ..._solve.observers import progress_bar, wants_result
from ..._solve.solver import Solver, Trials
from .costs import Costs, of_answers
from .moves import Box
from .population import Breeder, Effort, Population

_GROUP_ENTRIES = 2**21  # of the points of the problems that are searched together: 16 MB
_LAST_SOLVE = 5  # it keeps one in this many of `maxfev`
# The accuracy of a descent in x, which leaves twice as many digits in its value.
_FINE, _COARSE = EpsPower(0.28), 3e-4


def effort_for(solver: Solver) -> Effort:
    """Size the search. Empirical: examples/benchmarks/landscapes.py.

    A compiled function costs less than a generation's overhead, so it gets many members. Any other
    gets few, and coarse descents, and its patience is counted in evaluations.
    """
    xp, n, maxfev = solver.xp, solver.batch.n, solver.problem.options.maxfev
    if solver.compiled:
        members, xtol = max(min(32 + 8 * n, 640 // n), 16), _FINE(xp)
        effort = Effort(
            members,
            sample=16,
            scan=128 if n <= 16 else 64,
            cloud=128,
            patience=8,
            allowance=None,
            xtol=xtol,
        )
    else:
        members, sample = max(min(6 + n, 120 // n), 6), 4 * min(n + 4, 16)
        effort = Effort(members, sample, 16, 2 * n + 8, 12, 1000 + 500 * n, max(_COARSE, _FINE(xp)))
    if solver.term.constraints and not solver.compiled:  # a value would cost as much as a step
        effort = effort._replace(members=effort.members + 4, sample=0, scan=0)
    if maxfev is None:
        return effort
    budget = max(maxfev - maxfev // _LAST_SOLVE, 1)
    scan = min(effort.scan, max(budget // (16 * n), 4))
    longest = 2 * (solver.options.maxiter or 1) * (1 if solver.compiled else n + 1)
    return effort._replace(
        sample=min(effort.sample, budget // (4 * effort.members)),
        scan=scan,
        cloud=min(effort.cloud, n * scan),
        descent=min(solver.options.maxfev or 1, longest),
        budget=budget,
    )


def with_lowest_minimum(solver: Solver, answers: Answers) -> Answers:
    """Search each problem's box, and solve in the ordinary way from the lowest point."""
    xp, asked, index = solver.xp, solver.problem.options, solver.posed.index
    if not solver.posed.count:
        return _with_history(solver, answers, []) if asked.history else answers
    search = _Search(solver, answers)
    with progress_bar(solver.posed.count, asked.progress) as bar:
        search.run(bar)
    searched = search.answers.take(xp, index)

    last_share = asked.maxfev and asked.maxfev // _LAST_SOLVE
    options = asked.unlimited()._replace(gtol=asked.gtol, whole_size=solver.options.whole_size)
    solver.posed = solver.posed.with_term(is_scouting=False).with_options(
        options._replace(maxfev=last_share or None)
    )
    if last_share == 0 or solver.stopped:
        final = searched
    else:
        final = solver.solve(Trials(index, searched.x))
        # A solve that cannot pay for its start, or that leaves a feasible point, is no gain.
        is_worse = (
            xp.isinf(of_answers(solver, final))
            & xp.isfinite(searched.cost)
            & ~final.has(Status.UNBOUNDED)
        )
        final = final.stalled(xp, is_worse)._replace(
            x=xp.choose(is_worse, searched.x, final.x),
            cost=xp.where(is_worse, searched.cost, final.cost),
            nit=searched.nit,
            nfev=searched.nfev + final.nfev,
            njev=searched.njev + final.njev,
        )
        is_cut_short = ~searched.has(Status.UNFINISHED) & ~final.has(
            Status.NONFINITE, Status.INFEASIBLE, Status.UNBOUNDED
        )
        final = final._replace(status=xp.where(is_cut_short, searched.status, final.status))
    answers = final if solver.posed.selected is None else search.answers.put(xp, index, final)
    solver.posed = solver.posed.with_options(options._replace(maxfev=asked.maxfev))
    return _with_history(solver, answers, search.history) if asked.history else answers


class _Search:
    """It writes each problem's lowest point to `answers` as it goes, in case of an interrupt."""

    def __init__(self, solver: Solver, answers: Answers) -> None:
        xp, self._solver, self._asked = solver.xp, solver, solver.problem.options
        self._effort = effort_for(solver)
        self._breeder = Breeder(
            xp,
            Costs(solver, self._effort.xtol, self._effort.descent),
            self._effort,
            solver.term.seed,
        )
        self._first = answers._replace(cost=of_answers(solver, answers)).take(
            xp, solver.posed.index
        )
        self.answers, self.history = answers, list[tuple[Array, int, Array]]()
        waiting = xp.counters(solver.posed.count, Status.UNFINISHED.value)
        self._write(solver.posed.index, status=waiting)

    def _write(self, index: Array, **fields: Array) -> None:
        rows = Answers(None, None, None, None)._replace(
            x=self._solver.xp.take(self.answers.x, index, axis=0)
        )
        self.answers = self.answers.put(self._solver.xp, index, rows._replace(**fields))

    def run(self, bar: Any) -> None:
        """Search a group of problems at a time, so that memory does not grow with the batch."""
        solver, effort = self._solver, self._effort
        xp, n, count = solver.xp, solver.batch.n, solver.posed.count
        size = max(
            1,
            _GROUP_ENTRIES
            // (n * max(effort.members * max(effort.sample, n // 4, 4), n * effort.scan)),
        )
        for first in range(0, count, size):
            places = xp.arange(first, min(first + size, count))
            index = xp.take(solver.posed.index, places)
            if solver.stopped:
                self._write(index, status=xp.counters(index.shape[0], Status.STOPPED.value))
                continue
            box = Box.of(xp, *solver.batch.limits(index))
            self._bred(self._breeder.first(index, box, self._first.take(xp, places)), bar)

    def _bred(self, population: Population, bar: Any) -> None:
        """Take generations, and drop each problem as its search ends."""
        solver, effort, most = self._solver, self._effort, self._asked.maxiter
        xp, most = solver.xp, default_maxiter(solver.batch.n) if most is None else most
        for generation in range(most + 1):
            if generation:
                population = self._breeder.next(population, generation)
            self._show(population, generation, bar)
            k, lowest = population.index.shape[0], population.cost[:, 0]
            status = xp.counters(k, Status.UNFINISHED.value)
            for marks, code in (
                (xp.flags(k, generation == most), Status.MAXITER),
                (~self._breeder.affords(population, effort.descent or 0), Status.MAXFEV),
                (xp.flags(k, solver.stopped), Status.STOPPED),
                (self._breeder.has_ended(population, generation), Status.CONVERGED),
            ):
                status = xp.where(marks, code.value, status)
            self._write(
                population.index,
                x=population.x[:, 0, :],
                cost=lowest,
                status=xp.where(status == Status.CONVERGED.value, Status.UNFINISHED.value, status),
                nit=xp.counters(k, generation),
                nfev=population.nfev,
                njev=population.njev,
            )
            (going,) = xp.nonzero(status == Status.UNFINISHED.value)
            if bar is not None:
                bar.update(k - going.shape[0])
            if not going.shape[0]:
                return
            population = population if going.shape[0] == k else xp.take_rows(population, going)

    def _show(self, population: Population, generation: int, bar: Any) -> None:
        """Give a generation's lowest points to the history, the bar and the callback."""
        solver, callback, lowest = self._solver, self._asked.callback, population.cost[:, 0]
        xp, is_alone = solver.xp, solver.batch.is_alone
        if self._asked.history:
            self.history.append((population.index, generation, lowest))
        if bar is not None:
            shown = f", lowest {float(lowest[0]):.8g}" if is_alone else ""
            bar.set_postfix_str(f"generation {generation}{shown}", refresh=False)
            bar.miniters = 0  # so that an update by nothing still redraws it, when that is due
        if callback is None or not generation:
            return
        fields = {
            "x": xp.own(population.x[:, 0, :]),
            "fun": xp.own(lowest),
            "index": population.index,
        }
        fields["nit"] = xp.counters(lowest.shape[0], generation)
        fields = {name: xp.unwrap(a[0, ...]) if is_alone else a for name, a in fields.items()}
        try:
            if wants_result(callback):
                callback(intermediate_result=Iterate(**fields))
            else:
                callback(fields["x"])
        except StopIteration:
            solver.stopped = True


def _with_history(
    solver: Solver, answers: Answers, entries: list[tuple[Array, int, Array]]
) -> Answers:
    """Add each problem's lowest value by generation. No gradient goes with those."""
    xp, size = solver.xp, solver.batch.size
    width = 1 + max((generation for _, generation, _ in entries), default=0)
    table = xp.full((size * width,), math.nan)
    for index, generation, lowest in entries:
        table = xp.put_rows(table, index * width + generation, lowest)
    unknown = xp.full((size, width), math.nan)
    return answers._replace(history_fun=xp.reshape(table, (size, width)), history_gnorm=unknown)
