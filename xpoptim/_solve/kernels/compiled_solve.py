"""A compiled solve, from tracing the function to the last straggler."""

from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.batch import Batch
from ..._calls.derivatives import Differentiable
from ..._compile.errors import UntraceableError
from ..._compile.routines.along_points import PIECE
from ..._compile.targets.target import Target
from ..._compile.tracing.traced import loses_digits
from ..._engine.state import Run
from ..._engine.status import Status
from ..answers import Answers
from ..collector import Collector
from ..loop import Loop
from ..on_host import HostLoop
from ..recorded import as_reference
from ..settings import Execution, count_selected
from . import choice
from .comparison import INTEGRATORS_SLACK, Comparer
from .engine_module import UNRELIABLE
from .function import TracedFunction, trace_function
from .inputs import recipe_of
from .launcher import Launcher
from .launches import Planned
from .spot_check import Real, agrees, gives_residuals
from .workers import Workers


def _traces(
    functions: Sequence[Differentiable], batch: Batch, *, vouched: bool
) -> list[TracedFunction]:
    """Trace the functions: in double precision, if rounding their data would change them."""
    traces = [trace_function(function, batch, vouched=vouched) for function in functions]
    for function, trace in zip(functions, traces, strict=True):
        wide = {
            i for i, data in enumerate(function.data) if not np.can_cast(data.dtype, batch.xp.dtype)
        }
        if batch.xp.itemsize < 8 and (
            trace.recorded.needs_double or (wide and loses_digits(trace.traced, wide))
        ):
            double = replace(batch, xp=batch.xp.in_double() or batch.xp)
            return [trace_function(function, double, vouched=vouched) for function in functions]
    return traces


def _for_arrays(run: Run, target: Target, traces: Sequence[TracedFunction]) -> Run:
    """Return the run that calls the real function, in the way in which it was traced."""
    objective, recipe = run.objective, recipe_of(run)
    pairs = zip(recipe.functions, traces, strict=True)
    functions = [as_reference(function, trace.recorded, target) for function, trace in pairs]
    if functions != list(recipe.functions):
        objective = recipe.rebuild(functions, recipe.settings)
    return replace(
        run, objective=objective, batch=replace(run.batch, row_by_row=traces[0].row_by_row)
    )


def with_exact_derivatives(run: Run, lengths: Sequence[int | None]) -> Run:
    """Return the run as a kernel has it. `lengths` are those of the functions' outputs."""
    recipe = recipe_of(run)
    functions = [
        function.replaced(None, length)
        for function, length in zip(recipe.functions, lengths, strict=True)
    ]
    exact = recipe.rebuild(functions, recipe.settings)
    differencing, certifier = run.certification(exact, run.certifier.xtol, run.gtol)
    return replace(run, objective=exact, differencing=differencing, certifier=certifier)


class CompiledSolve:
    """Making or running one raises `UntraceableError` if the run cannot be compiled."""

    def __init__(self, target: Target, run: Run, how: Execution) -> None:
        recipe, self._how = recipe_of(run), how
        functions = recipe.functions
        self._traces = traces = _traces(functions, run.batch, vouched=how.jit is True)
        if not how.jit and (reason := choice.reluctance(run, how.whole_size or 0, traces)):
            raise UntraceableError(reason)
        self.derived = [
            t.recorded for t, f in zip(traces, functions, strict=True) if f.may_be_exact
        ]
        self._run = with_exact_derivatives(run, [trace.length for trace in traces])
        self._launcher = self._launcher_for(target, traces)
        self._on_arrays = _for_arrays(run, target, traces)
        self._integrates = any(trace.recorded.integrates for trace in traces)
        slack = INTEGRATORS_SLACK if self._integrates else 1.0
        self._comparer = Comparer(self._on_arrays, self._run, self._launcher, slack)
        size = count_selected(run, how)
        few = target.np.asarray([0, size // 3, size // 2, size - 1], "i8")
        few = few if how.selected is None else how.selected[few]
        model, fit = recipe_of(self._on_arrays).functions[0].callables[0].function, recipe.fit
        is_plain = fit and fit.keep_fun and not target.on_device and gives_residuals(model)
        self._model: Any = model if is_plain and not self._integrates else None
        # To evaluate a long curve in NumPy, or to integrate in SciPy, takes as long as a fit here.
        self._is_long = self._launcher.callbacks is not None or self._integrates
        self._is_long |= target.on_device and self._launcher.points > PIECE
        self._few = few[-1:] if self._is_long else few
        is_costly = self._is_long or target.on_device
        is_compared = how.is_compared or (is_costly and self._launcher.compiled.compared)
        if not (self._integrates or is_compared):
            self._comparer.near_starts(self._few, self._passes_spot_check)
            self._launcher.compiled.compared = True
        if target.on_trial and not self._launcher.compiled.tried:
            self._comparer.whole_solves(self._few)
            self._launcher.compiled.tried = True
        self._collector = Collector(self._run, how.skipped)
        self._rest: Loop | HostLoop | None = None
        self._workers: Workers | None = None
        self._complete = self.stopped = False

    def _launcher_for(self, target: Target, traces: Sequence[TracedFunction]) -> Launcher:
        return Launcher(target, self._run, traces)

    def run(self) -> None:
        """Launch the kernels, and then solve on arrays the problems that they left in doubt."""
        batch, how = self._run.batch, self._how
        unreliable = self._launcher.target.np.zeros(batch.size, "i4")
        results = self._collector.unfilled(batch.size, by_columns=self._launcher.along_points) | {
            UNRELIABLE: unreliable
        }
        self._workers = Workers(self._launcher, self._run, how, results)
        self._workers.run()
        self._complete = True
        if not how.is_compared:
            self._compare_at_answers(results)
        (unreliable,) = unreliable.nonzero()
        if len(unreliable):  # a difference is finite, and looks only inside the bounds
            collector = self._collector.serving(self._on_arrays)
            self._rest = Loop(
                self._on_arrays, Execution(tile=how.tile, selected=unreliable), collector
            )
            self._rest.run()

    def _compare_at_answers(self, results: dict[str, Array]) -> None:
        """Compare the trace with the real function at the answers of a few problems."""
        batch, how = self._run.batch, self._how
        if self._integrates:  # near a start it may blow up, so only an answer is compared
            index = (
                self._launcher.target.np.arange(batch.size)
                if how.selected is None
                else how.selected
            )
            solved = index[results["status"][index] <= Status.ROUNDING.value]
            self._few = solved[-1:] if len(solved) else self._few
            self._comparer.sizes_from_starts(self._few)
        x = self._collector.rows_of("x", self._few)
        fun = results["fun"][: int(self._few[-1]) + 1] if self._model else None
        if not self._passes_spot_check(x, fun):
            self._comparer.at(self._few, x)

    def _passes_spot_check(self, x: Array, fun: Array) -> bool:
        """Check a long curve's residuals by the real model, at the last rows of x and `fun`."""
        if not (self._is_long and self._model):
            return False
        run = self._on_arrays
        data = recipe_of(run).functions[0].data
        last_rows = [a.array[a.sources(self._few)[-1] if len(a.array) > 1 else 0] for a in data]
        lead = () if run.batch.row_by_row else (None,)
        with np.errstate(all="ignore"):
            return agrees(Real(self._model, last_rows, (), lead), [x[-1]], fun[-1])

    @property
    def planned(self) -> Planned | None:
        """What this solve was made of, if it was of a whole batch and the kernel finished it."""
        is_whole = self._rest is None and self._how.selected is None
        if self._launcher.target.on_device or not is_whole:
            return None
        return Planned(self._launcher, self._run, self._how, self._traces, self._on_arrays)

    def close(self, unfinished: Status) -> Answers:
        """Return the answers, with the given status for whatever has not ended."""
        if self._rest is not None:
            return self._rest.close(unfinished)
        if not self._complete:
            if self._workers is not None and self._workers.is_still_writing:
                self._collector.detach()
            self._collector.blank_unwritten(unfinished)
        return self._collector.answers()
