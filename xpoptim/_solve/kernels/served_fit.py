"""The passes of a fit whose function cannot be traced, done in NumPy for the compiled engine.

The engine takes a Jacobian from forward differences to be exact. So at the end each is tested,
and a fit whose Jacobian is not good enough is left to the array engine.
"""

import math
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._calls import differences
from ..._calls.derivatives import forward_step
from ..._engine.state import Run
from ..._engine.status import Status
from ..._objectives.fitting.factors.dense import orthogonalised
from ..._objectives.fitting.fit import Overall
from ..settings import Execution
from .callbacks import Server
from .engine_module import UNRELIABLE
from .function_module import MOST_FUSED
from .inputs import recipe_of

# A cost this much above the least, far beyond rounding, is of a step that will not be taken.
_REJECTED = 1e-6
# The most that a Jacobian may change, along a step, and still serve at its end. Empirical: it
# saves the last Jacobian, and costs the errors about that share of themselves.
_UNCHANGED = 1e-5
# The test's step, in those of the differences; and the most that it may miss by, over the least
# pivot. The answer is then off by about that share of a standard error.
_TEST_STEP, _HARMLESS = 30, 1e-4
_LOST_DIGITS = 1e-6  # the most that this may be of x itself. Empirical: NIST's Rat43 and ENSO.


@cache
def _wanted_products(n: int) -> Array:
    """Return the places, among the products of [J, r], of those that the engine takes."""
    places = np.arange((n + 1) ** 2).reshape(n + 1, n + 1)
    return places[np.triu_indices(n, 0, n + 1)] if n <= MOST_FUSED else places.ravel()


@cache
def _shares(n: int) -> Array:
    """Return a share of a step for each variable, such that no two move alike."""
    return 0.5 + 0.5 * (np.arange(1, n + 1) * math.sqrt(2) % 1)


class _Problem:
    """One fit's residuals at its best point, and its latest Jacobian."""

    def __init__(self, run: Run, index: Array) -> None:
        """Begin a problem that has not been evaluated."""
        objective: Any = run.objective
        self.n, self.fit, self._run = run.batch.n, objective.fit, run
        batch = run.batch if run.batch.row_by_row else replace(run.batch, call_rows=self.n)
        self.rows, self._loss = Rows(batch, index), self.fit.loss
        self._function = objective.function.callables[0].for_one(self.rows)
        self.given = None if objective.differenced else objective.function  # with its Jacobian
        self.nfev, self.njev, self.is_sound = 0, 0, False
        self.x: Any = None
        self.cost, self._last_step = math.inf, math.inf
        self.residuals: Any = None
        self._jacobian: Any = None
        self._is_fresh = False  # the Jacobian was taken at x itself

    def _values(self, points: Array) -> Array:
        self.nfev += len(points)
        return self._function(points)

    def _differenced(self, x: Array, residuals: Array) -> Array:
        """Return what `differences.forward` does, which for one problem is mostly overhead."""
        rows, self.njev = self.rows, self.njev + 1
        moved = rows.region.inside(
            x + differences.inward(rows.xp, x, forward_step(rows, x), rows.region.box)
        )
        points, offsets = x.repeat(x.size, axis=0), (moved - x).T
        points.flat[:: x.size + 1] = moved
        changes = self._values(points) - residuals
        changes /= (
            offsets
            if np.count_nonzero(offsets) == x.size
            else np.where(offsets == 0, math.inf, offsets)
        )
        return changes[None]

    def at(self, x: Array) -> tuple[Array, Array, Array]:
        """Return the cost, the residuals and a Jacobian, an old one where that does no harm."""
        if self.x is not None and x.tobytes() == self.x.tobytes():
            return self.cost, self.residuals, self._jacobian
        if self.given is not None:
            return self._with_jacobian(x)
        residuals = self._values(x)
        cost = self._loss.cost(self.rows, residuals)[0]
        if self.x is None and not cost < math.inf:
            return cost, residuals, np.zeros((1, x.shape[1], residuals.shape[1]))
        if not cost <= self.cost * (1 + _REJECTED):
            return cost, residuals, self._jacobian
        self._is_fresh = self.x is None or not self._is_last_step(x, residuals)
        if self._is_fresh:
            self._jacobian = self._differenced(x, residuals)
        self.x, self.cost, self.residuals = x, cost, residuals
        return cost, residuals, self._jacobian

    def _with_jacobian(self, x: Array) -> tuple[Array, Array, Array]:
        self.nfev, self.njev = self.nfev + 1, self.njev + 1
        residuals, jacobian, _ = self.given.evaluate(self.rows, x, None, None, None)
        cost = self._loss.cost(self.rows, residuals)[0]
        if self.x is None or cost <= self.cost * (1 + _REJECTED):
            self.x, self.cost, self.residuals, self._jacobian = x, cost, residuals, jacobian
        return cost, residuals, jacobian

    def _is_last_step(self, x: Array, residuals: Array) -> bool:
        """Say whether the next step would be within the tolerance, as the steps have shrunk."""
        step, before = x - self.x, self._last_step
        size = self._last_step = float(np.abs(step / self.rows.scales.for_accuracy(x)).max())
        is_short = before < math.inf and size * size <= self._run.certifier.xtol * before
        return self._is_fresh and is_short and self._miss(step, residuals) <= _UNCHANGED

    def _miss(self, step: Array, residuals: Array) -> float:
        """Return the relative error of the Jacobian's forecast of the change in the residuals."""
        expected = step[0] @ self._jacobian[0]
        gap = residuals[0] - self.residuals[0] - expected
        return math.sqrt(gap @ gap / (expected @ expected))

    def passes_test(self, x: Array) -> bool:
        """Test the Jacobian by a step that changes the residuals as much through each variable."""
        rows, xp, box = self.rows, self.rows.xp, self.rows.region.box
        if self.x is None or np.count_nonzero(x != self.x):
            return False
        free = slice(None) if box is None else (box[0] < box[1])[0]
        weighted = self._loss.modelled(rows, self.residuals, self._jacobian)[1][0, free]
        gram, lengths = weighted @ weighted.T, np.sqrt(np.vecdot(self._jacobian, self._jacobian))
        try:
            pivots = np.linalg.cholesky(gram).diagonal() / np.sqrt(gram.diagonal())
            errors = np.sqrt(2 * self.cost / weighted.shape[1] * np.linalg.inv(gram).diagonal())
            spread = np.max(errors / rows.scales.for_accuracy(x)[0, free])
        except (np.linalg.LinAlgError, ValueError):
            return False
        step = _TEST_STEP * xp.ratio(np.max(lengths * forward_step(rows, x)), lengths)
        moved = rows.region.inside(x + differences.inward(xp, x, step, box) * _shares(x.size))
        try:
            share = self._miss(moved - x, self._values(moved)) / np.min(pivots)
        except (ArithmeticError, ValueError):  # at a point that the fit has no need of
            return False
        return bool(share <= _HARMLESS and share * spread <= _LOST_DIGITS)


class ServedFit(Server):
    def __init__(self, run: Run, width: int) -> None:
        """Declare the sizes of the passes that the engine's module will call."""
        n, fit = run.batch.n, recipe_of(run).fit
        self._products = _wanted_products(n)
        factor, of_curves = (1 + n, n * (n + 1)), fit.curves is not None
        sizes = {"evaluate": (1 + n, 1 + len(self._products)), "totals": (1, 3)}
        sizes |= {"factor": factor, "by_point": (2 + n + of_curves, 2 * of_curves)}
        if fit.error_model is not None:
            sizes["final_factor"] = (1 + n + fit.error_model.given(n), factor[1])
        for name, survey in fit.surveys(n).items():
            sizes[name] = (1 + n + survey.given, survey.sums)
        super().__init__(sizes, width)

    def begin(self, run: Run, how: Execution, index: Array) -> None:
        super().begin(run, how, index)
        if recipe_of(run).functions[0].count() is None:  # only a call shows the residuals' number
            problem = self._problem(0)
            problem.at(problem.rows.scales.start)

    def _new_problem(self, index: Array) -> _Problem:
        return _Problem(self.run, index)

    def _end_launch(self) -> None:
        """Write the true counts, and mark the fits that the array engine is to do again."""
        fields = self.fields
        for place, row in enumerate(self.index.tolist()):
            problem = self._problem(place)
            if self.spoilt:
                self._blank(row, problem)
            fields["nfev"][row], fields["njev"][row] = problem.nfev, problem.njev
            is_solved = fields["status"][row] <= Status.ROUNDING.value and problem.is_sound
            fields[UNRELIABLE][row] |= problem.given is None and not is_solved
        super()._end_launch()

    def _blank(self, row: int, problem: _Problem) -> None:
        """Replace what the kernel has made of NaN, after an error, by the best point so far."""
        for field in self.fields.values():
            field[row] = math.nan if field.dtype.kind == "f" else 0
        self.fields["status"][row] = Status.UNFINISHED.value
        if problem.x is not None:
            self.fields["x"][row], self.fields["cost"][row] = problem.x[0], problem.cost

    def _results(self, name: str, frame: Array, lane: int, place: int, arguments: int) -> Array:
        """Do one pass for one problem, as the function's module would."""
        problem = self._problem(place)
        rows, fit, n = problem.rows, problem.fit, problem.n
        x = frame[None, 1 : 1 + n, lane].copy()
        if name == "totals":
            return np.concatenate(fit.totals(rows))
        cost, residuals, jacobian = problem.at(x)
        outputs = residuals, jacobian
        if name == "evaluate":
            residuals, jacobian = fit.loss.modelled(rows, *outputs)
            columns = np.concatenate([jacobian[0], residuals])
            return np.concatenate([[cost], (columns @ columns.T).take(self._products)])
        if name == "factor":
            return orthogonalised(rows.xp, *fit.loss.modelled(rows, *outputs)).matrix.ravel()
        if name != "by_point":
            given = frame[None, 1 + n : self._sizes[name][0], lane]
            if name != "final_factor":
                return fit.surveyed(rows, *outputs, name, given)[0]
            return orthogonalised(rows.xp, *fit.final(rows, *outputs, given)).matrix.ravel()
        overall = frame[1 + n :, lane, None]
        fields, costs = fit.by_point(
            rows,
            *outputs,
            Overall(overall[0].view("i8") < 0, None if fit.curves is None else overall[1]),
        )
        for key, value in fields.items():
            self.fields[key][self.index[place]] = value.reshape(self.fields[key].shape[1:])
        problem.is_sound = problem.given is not None or problem.passes_test(x)
        return np.concatenate(costs or [[]])
