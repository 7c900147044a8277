"""What a global search asks of the function: values at points, and descents from starts."""

import math
from dataclasses import replace

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._calls.independence import NotVectorizedError
from ..._problem.constraints import as_list
from ..._solve.answers import Answers, Standing
from ..._solve.solver import Solver, Trials

_CALL_ENTRIES = 2**17  # of x and the data in one call, whose temporaries then stay in cache


class Costs:
    """Points are (problems, points, n). A cost is infinite where it is NaN or not feasible."""

    def __init__(self, solver: Solver, xtol: float, maxfev: int | None) -> None:
        """Take the limits of one descent."""
        self._xp, batch = solver.xp, solver.batch
        options = solver.options._replace(xtol=xtol, maxfev=maxfev)
        self._solver = solver.aside().with_options(options)  # it compares its trace once
        self.is_constrained = bool(as_list(solver.term.constraints))
        function = solver.term.differentiable(solver.posed)
        evaluator = (
            solver.evaluator(function) if solver.compiled and not self.is_constrained else None
        )
        self._function = function if evaluator is None else evaluator.alone()
        entries = batch.n + sum(math.prod(values.core) for values in batch.data)
        self._batch = replace(
            batch, call_rows=solver.options.tile or max(1, _CALL_ENTRIES // entries)
        )

    def _flat(self, index: Array, points: Array) -> tuple[Array, Array]:
        xp, (k, count, n) = self._xp, points.shape
        problems = xp.reshape(xp.broadcast_to(index[:, None], (k, count)), (-1,))
        return problems, xp.reshape(points, (k * count, n))

    def at(self, index: Array, points: Array) -> Array:
        """Return the costs of these problems at their points, each for one evaluation."""
        xp, (problems, x) = self._xp, self._flat(index, points)
        if self.is_constrained:
            costs = of_answers(self._solver, self._solver.solve(Trials(problems, x), maxiter=0))
        else:
            costs = self._values(problems, x)
        return xp.reshape(xp.where(xp.isnan(costs), math.inf, costs), points.shape[:2])

    def _values(self, problems: Array, x: Array) -> Array:
        """Call the function. A first solve of one row may not have shown that it takes no more."""
        solver, pieces = self._solver, Rows(self._batch, problems).pieces
        try:
            return self._xp.concat([self._function.values(rows, x[at, ...]) for at, rows in pieces])
        except NotVectorizedError as fault:
            if self._batch.row_by_row or not solver.problem.may_be_for_one:
                raise
            solver.posed = solver.posed.by_rows(fault)
        self._function = solver.term.differentiable(solver.posed)
        self._batch = replace(self._batch, row_by_row=True)
        return self._values(problems, x)

    def descended(self, index: Array, starts: Array, wanted: Array = None) -> Answers:
        """Return where descents from the `wanted` starts end: x, cost, `nfev` and `njev`."""
        xp, (problems, x) = self._xp, self._flat(index, starts)
        size = problems.shape[0]
        ends = Answers(xp.own(x), None, xp.full((size,), math.inf), None)
        ends = ends._replace(nfev=xp.counters(size), njev=xp.counters(size))
        places = xp.arange(0, size) if wanted is None else xp.nonzero(xp.reshape(wanted, (-1,)))[0]
        if places.shape[0]:
            trials = Trials(problems, x)
            new = self._solver.solve(trials if wanted is None else xp.take_rows(trials, places))
            new = Answers(
                new.x, None, of_answers(self._solver, new), None, None, new.nfev, new.njev
            )
            ends = new if wanted is None else ends.put(xp, places, new)
        return ends.each(lambda array: xp.reshape(array, (*starts.shape[:2], *array.shape[1:])))


def of_answers(solver: Solver, answers: Answers) -> Array:
    return Standing.of(solver.xp, answers).cost
