"""A compiled solve, from tracing the function to the last straggler."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._certify.choice import certification
from ..._engine.state import Run
from ..._engine.status import Status
from ..._objectives.objective import DerivedObjective
from ..collector import Collector
from ..loop import Loop
from ..settings import Execution, count_selected
from .function import check, trace_function
from .launcher import Launcher
from .workers import Workers


class CompiledSolve:
    """Making one raises `UntraceableError` if the run cannot be compiled."""

    def __init__(self, run: Run, how: Execution) -> None:
        objective = run.objective
        assert isinstance(objective, DerivedObjective)
        self._on_arrays, self._how = run, how
        functions = objective.functions()
        traces = [trace_function(own, run.batch, strict=how.jit is not True) for own in functions]
        self._row_by_row = traces[0].row_by_row
        exact = objective.with_functions(
            [own.replaced(None, trace.length) for own, trace in zip(functions, traces, strict=True)]
        )
        differencing, certifier = certification(exact, run.certifier.xtol, run.gtol)
        self._run = replace(run, objective=exact, differencing=differencing, certifier=certifier)
        self._launcher = Launcher(self._run, [trace.traced for trace in traces])
        size = count_selected(run, how)
        few = np.array([0, size // 3, size // 2, size - 1])
        check(
            run,
            few if how.selected is None else how.selected[few],
            self._row_by_row,
            self._report_at,
        )
        self._collector = Collector(self._run, how.skipped)
        self._rest: Loop | None = None
        self._complete = self.stopped = False

    def _report_at(self, index: Array, x: Array) -> dict[str, Array]:
        launcher, results = self._launcher, Collector(self._run).unfilled(len(index))
        stages = {"starts": 1, "rounds": 0, "reviews": 0}
        state = launcher.new_state(len(index))
        launcher.launch(index, state, results, launcher.compiled.kernel.scratch(), stages, x)
        words = state[:, launcher.compiled.constraint_words].mT
        values = (
            words.reshape(len(state) * launcher.width, words.shape[-1])[: len(index)]
            .copy()
            .view(x.dtype)
        )
        return results | {f"constraint {i}": column for i, column in enumerate(values.T)}

    def run(self) -> None:
        batch, how = self._run.batch, self._how
        workers = Workers(self._launcher, self._run, how, self._collector.unfilled(batch.size))
        workers.run()
        self._complete = True
        rough = np.sort(np.concatenate([np.empty(0, np.int64), *workers.rough]))
        if len(rough):  # a difference may be finite where the derivative is not
            run = replace(
                self._on_arrays,
                batch=replace(batch, row_by_row=batch.row_by_row or self._row_by_row),
            )
            self._rest = Loop(run, Execution(tile=how.tile, selected=rough), self._collector)
            self._rest.run()

    def close(self, unfinished: Status) -> dict[str, Any]:
        if self._rest is not None:
            return self._rest.close(unfinished) | {"compiled": True}
        if not self._complete:
            self._collector.blank_unwritten(unfinished)
        return self._collector.fields() | {"compiled": True}
