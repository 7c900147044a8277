"""A fit by the compiled engine, whose function is called on real arrays."""

from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._compile.targets.target import Plan, Target
from ..._engine.state import Run
from ..._engine.status import Status
from ..answers import Answers
from ..collector import Collector
from ..loop import Loop
from ..settings import Execution
from . import choice
from .compiled_solve import with_exact_derivatives
from .engine_launcher import EngineLauncher
from .engine_module import UNRELIABLE
from .inputs import recipe_of
from .served import Served
from .workers import Workers

# Entries of a Jacobian, from which the work on one fit is no longer mostly overhead. Empirical.
_LARGE_JACOBIAN = 3000
_MOST_ROUNDS = 1000  # of a launch; Python is reached in each, and answers an interrupt there


def suits(run: Run, how: Execution, target: Target) -> bool:
    """Tell whether the compiled engine should serve a fit whose function cannot be traced.

    The array engine is better for a batch of small fits, over which it spreads its overhead.
    """
    recipe, batch = run.objective.recipe(), run.batch
    if recipe is None or recipe.fit is None or target.on_device or batch.xp.itemsize < 8:
        return False
    function = recipe.functions[0]
    is_chosen = function.scheme or function.first_step is not None or function.sparsity is not None
    if is_chosen or recipe.fit.judges_single or recipe.fit.shared or recipe.fit.is_brief:
        return False
    limited = run.maxfev is not None or run.gtol is not None or not run.certifier.tightens  # type: ignore[attr-defined]
    if limited or choice.obstacle(run, how) or choice.general_reluctance(target):
        return False
    return not batch.shape or batch.n * (function.count() or 0) >= _LARGE_JACOBIAN


class _Launcher(EngineLauncher):
    """A launch has one group, and runs in the caller's thread."""

    work = 0

    def __init__(self, target: Target, run: Run, exact: Run, results: dict[str, Array]) -> None:
        super().__init__(target, exact, np.dtype(float))
        self._link(exact, None)
        self.callbacks = self.served = Served(run, self.width, results)
        self.fixed |= self.served.entries()

    def plan(self, wanted: Plan) -> Plan:
        return Plan(rounds=_MOST_ROUNDS, tile=self.width, threads=1)

    def launch(self, index: Array, *args: Any, **options: Any) -> None:
        self.served.index = index
        super().launch(index, *args, **options)
        self.served.end_launch()


class ServedSolve:
    stopped = False

    def __init__(self, target: Target, run: Run, how: Execution) -> None:
        self._run, self._how, function = run, how, recipe_of(run).functions[0]
        self._index = np.arange(run.batch.size) if how.selected is None else how.selected
        self._extra = int(function.count() is None)
        if self._extra:  # only a call shows how many residuals there are
            rows = Rows(run.batch, self._index[:1])
            function.values(rows, rows.scales.start)
        self._exact = with_exact_derivatives(run, [function.count()])
        self._collector = Collector(self._exact, how.skipped)
        self._results = self._collector.unfilled(run.batch.size)
        self._results[UNRELIABLE] = np.zeros(run.batch.size, "i4")
        self._launcher = _Launcher(target, run, self._exact, self._results)
        self._rest: Loop | None = None
        self._earlier: list[Array] = []  # counts of the fits that the array engine took over
        self._complete = False

    def run(self) -> None:
        """Run the compiled engine, and then solve on arrays the fits that it leaves in doubt."""
        run, served, results = self._run, self._launcher.served, self._results
        Workers(self._launcher, self._exact, self._how, results).run()
        self._complete = True
        served.nfev[self._index[0]] += self._extra
        results["nfev"][:], results["njev"][:] = served.nfev, served.njev
        index = self._index
        solved = results["status"][index] <= Status.ROUNDING.value
        doubtful = ~(solved & served.is_sound[index] & (results[UNRELIABLE][index] == 0))
        if not np.count_nonzero(doubtful):
            return
        # From the start again: so near the answer, the array engine would not refine it.
        again = np.zeros(run.batch.size, bool)
        again[index[doubtful]] = True
        self._earlier = [results[name] * again for name in ("nfev", "njev")]
        rest = Execution(tile=self._how.tile, selected=index[doubtful])
        self._rest = Loop(run, rest, self._collector.serving(run))
        self._rest.run()

    def close(self, unfinished: Status) -> Answers:
        """Return the answers, with the given status and last point for whatever has not ended."""
        if self._rest is not None:
            answers, (nfev, njev) = self._rest.close(unfinished), self._earlier
            return answers._replace(nfev=answers.nfev + nfev, njev=answers.njev + njev)
        if not self._complete:
            served, results = self._launcher.served, self._results
            problems = dict(served.problems)
            results["nfev"][[] if served.index is None else served.index] = 0
            self._collector.blank_unwritten(unfinished)
            for row, problem in problems.items():
                results["nfev"][row] = problem.nfev
                if problem.x is not None:
                    results["x"][row], results["cost"][row] = problem.x[0], problem.cost
        return self._collector.answers()
