"""A compiled solve, from tracing the function to the last straggler."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._batch.batch import Batch
from ..._calls.derivatives import Differentiable
from ..._compile.targets.target import Target
from ..._compile.tracing.trace import loses_digits
from ..._compile.tracing.uploading import Uploader
from ..._engine.state import Run
from ..._engine.status import Status
from ..collector import Collector
from ..loop import Loop
from ..settings import Execution, count_selected
from .comparison import Comparer, compare_solves
from .function import TracedFunction, trace_function
from .inputs import recipe_of
from .launcher import Launcher
from .program import UNRELIABLE
from .workers import Workers


def _traces(
    functions: Sequence[Differentiable], batch: Batch, *, vouched: bool
) -> list[TracedFunction]:
    """In double precision, if rounding the data to single would make them other functions."""
    traces = [trace_function(own, batch, vouched=vouched) for own in functions]
    for own, trace in zip(functions, traces, strict=True):
        wide = {i for i, data in enumerate(own.data) if not np.can_cast(data.dtype, batch.xp.dtype)}
        if batch.xp.itemsize < 8 and wide and loses_digits(trace.traced, wide):
            double = replace(batch, xp=batch.xp.in_double() or batch.xp)
            return [trace_function(own, double, vouched=vouched) for own in functions]
    return traces


class CompiledSolve:
    """Making or running one raises `UntraceableError` if the run cannot be compiled."""

    def __init__(self, target: Target, run: Run, how: Execution) -> None:
        recipe, self._how = recipe_of(run), how
        functions = recipe.functions
        traces = _traces(functions, run.batch, vouched=how.jit is True)
        exact = recipe.rebuild(
            [
                own.replaced(None, trace.length)
                for own, trace in zip(functions, traces, strict=True)
            ],
            recipe.settings,
        )
        differencing, certifier = run.certification(exact, run.certifier.xtol, run.gtol)
        self._run = replace(run, objective=exact, differencing=differencing, certifier=certifier)
        self._launcher = Launcher(target, self._run, [trace.traced for trace in traces])
        self._given, self._row_by_row = run, traces[0].row_by_row
        self._comparer = Comparer(self._on_arrays(), self._run, self._launcher)
        size = count_selected(run, how)
        few = target.np.asarray([0, size // 3, size // 2, size - 1], "i8")
        self._few = few if how.selected is None else how.selected[few]
        self._comparer.near_starts(self._few)
        if target.on_trial and not self._launcher.compiled.tried:
            compare_solves(self._on_arrays(), self._run, self._launcher, self._few)
            self._launcher.compiled.tried = True
        self._collector = Collector(self._run, how.skipped)
        self._rest: Loop | None = None
        self._complete = self.stopped = False

    def _on_arrays(self) -> Run:
        run, target = self._given, self._launcher.target
        objective, recipe = run.objective, recipe_of(run)
        if target.on_device:
            convert = Uploader(target.np).convert
            objective = recipe.rebuild(
                [f.converted(convert) for f in recipe.functions], recipe.settings
            )
        return replace(
            run, objective=objective, batch=replace(run.batch, row_by_row=self._row_by_row)
        )

    def run(self) -> None:
        batch, how = self._run.batch, self._how
        unreliable = self._launcher.target.np.zeros(batch.size, "i4")
        results = self._collector.unfilled(batch.size) | {UNRELIABLE: unreliable}
        Workers(self._launcher, self._run, how, results).run()
        self._complete = True
        self._comparer.at(self._few, self._collector.rows_of("x", self._few))
        (unreliable,) = unreliable.nonzero()
        if len(unreliable):  # a difference is finite, and looks only inside the bounds
            rest = Execution(tile=how.tile, selected=unreliable)
            self._rest = Loop(self._on_arrays(), rest, self._collector)
            self._rest.run()

    def close(self, unfinished: Status) -> dict[str, Any]:
        if self._rest is not None:
            return self._rest.close(unfinished) | {"compiled": True}
        if not self._complete:
            self._collector.blank_unwritten(unfinished)
        return self._collector.fields() | {"compiled": True}
