"""A compiled solve, from tracing the function to the last straggler."""

from dataclasses import replace
from typing import Any

from ..._compile.targets.target import Target
from ..._compile.tracing.uploading import Uploader
from ..._engine.state import Run
from ..._engine.status import Status
from ..collector import Collector
from ..loop import Loop
from ..settings import Execution, count_selected
from .comparison import compare_solves, compare_values
from .function import trace_function
from .inputs import recipe_of
from .launcher import Launcher
from .program import UNRELIABLE
from .workers import Workers


class CompiledSolve:
    """Making one raises `UntraceableError` if the run cannot be compiled."""

    def __init__(self, target: Target, run: Run, how: Execution) -> None:
        recipe, self._how = recipe_of(run), how
        functions = recipe.functions
        traces = [trace_function(own, run.batch, strict=how.jit is not True) for own in functions]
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
        # Only real rows can show that a function mixes them. One problem has none to mix, and a
        # GPU should not wait at every call.
        if not self._launcher.compiled.checked or (run.batch.shape and not target.on_trial):
            self._compare()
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

    def _compare(self) -> None:
        run, launcher, selected = self._on_arrays(), self._launcher, self._how.selected
        size = count_selected(run, self._how)
        few = launcher.target.np.asarray([0, size // 3, size // 2, size - 1], "i8")
        few = few if selected is None else selected[few]
        compare_values(run, self._run, launcher, few)
        if launcher.target.on_trial:
            compare_solves(run, self._run, launcher, few)
        launcher.compiled.checked = True

    def run(self) -> None:
        batch, how = self._run.batch, self._how
        unreliable = self._launcher.target.np.zeros(batch.size, "i4")
        results = self._collector.unfilled(batch.size) | {UNRELIABLE: unreliable}
        Workers(self._launcher, self._run, how, results).run()
        self._complete = True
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
