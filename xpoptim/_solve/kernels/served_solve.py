"""A solve by the compiled engine, whose functions are called on real arrays."""

import contextlib
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._certify.probes import LARGEST_FULL_CHECK
from ..._certify.thresholds import FIT_XTOL
from ..._compile.errors import UntraceableError
from ..._compile.targets.choice import target_for
from ..._compile.targets.target import Plan, Target
from ..._engine.state import Run
from ..._engine.status import Status
from ..answers import Answers
from ..collector import Collector
from ..loop import Loop
from ..settings import Execution, count_selected
from . import choice
from .callbacks import Server
from .compiled_solve import with_exact_derivatives
from .engine_launcher import EngineLauncher
from .engine_module import UNRELIABLE
from .inputs import given, recipe_of
from .launches import Planned
from .served_fit import ServedFit
from .served_objective import Serving
from .served_scalar import ServedScalar
from .workers import Workers

# Entries of a Jacobian, from which the work on one fit is no longer mostly overhead. Empirical.
_LARGE_JACOBIAN = 3000
_LEAST_STEPS = 50  # that a limit must allow a fit in the kernel; few take so many
_MOST_ROUNDS = 1000  # of a launch; Python is reached in each, and answers an interrupt there


class Launched(NamedTuple):
    """What a kept kernel has made of a call, for its first solve to go on from."""

    fields: dict[str, Array]
    error: BaseException | None
    stopped: bool
    reason: str | None  # why the function is not compiled


def _suits(run: Run, how: Execution, target: Target) -> bool:
    """Tell whether the compiled engine should serve functions that are not in its kernel."""
    recipe, batch = run.objective.recipe(), run.batch
    if recipe is None or target.on_device or batch.xp.itemsize < 8 or batch.room is not None:
        return False
    if choice.obstacle(run, Execution()) or choice.general_reluctance(target) or how.history:
        return False
    return _suits_scalar(run, how) if recipe.fit is None else _suits_fit(run, how)


def _suits_scalar(run: Run, how: Execution) -> bool:
    """A function of many rows is better called so, and beyond 64 variables a kernel probes more."""
    batch, functions = run.batch, recipe_of(run).functions
    if how.jit is False or not batch.row_by_row or (batch.shape and how.callback is not None):
        return False
    if batch.n > LARGEST_FULL_CHECK or any(function.scheme == "cs" for function in functions):
        return False
    if run.maxfev is not None and run.maxfev <= 2 * batch.n:  # it may allow no first gradient
        return False
    return choice.reluctance(run, how.whole_size or 0) is None


def _suits_fit(run: Run, how: Execution) -> bool:
    """The array engine is better for a batch of small fits, over which it spreads its overhead."""
    (function,), fit, batch = recipe_of(run).functions, recipe_of(run).fit, run.batch
    is_chosen = function.scheme in ("3-point", "cs", "exact") or function.first_step is not None
    if is_chosen or function.sparsity is not None or how.callback is not None:
        return False
    # A served fit keeps its Jacobian by the cost of the data alone, which a prior may raise.
    if fit.judges_single or fit.shared or fit.is_brief or fit.priors is not None:
        return False
    if run.maxfev is not None and _share_of(run) < _LEAST_STEPS:
        return False
    # Forward differences cannot tell whether a finer tolerance than ours is met.
    if function.differenced and (run.gtol is not None or run.certifier.xtol < FIT_XTOL):
        return False
    return not batch.shape or batch.n * (function.count() or 0) >= _LARGE_JACOBIAN


def _share_of(run: Run) -> int:
    """Return a fit's evaluations, with their differences, that leave half of `maxfev` unspent."""
    return int(run.maxfev) // (2 * (run.batch.n + 2))


def measured(run: Run, index: Array) -> tuple[int | None, ...]:
    """Return the lengths of the constraints, which only a call may show."""
    functions = recipe_of(run).functions[1:]
    for function in functions:
        if function.count() is None:
            rows = Rows(run.batch, index[:1])
            function.values(rows, rows.scales.start)
    return tuple(function.count() for function in functions)


class ServedLauncher(EngineLauncher):
    """A launch has one group, and runs in the caller's thread. `run` is as the kernel has it."""

    work = 0
    callbacks: Server

    def __init__(self, target: Target, run: Run, how: Execution, index: Array) -> None:
        recipe, serving = recipe_of(run), None
        if recipe.fit is None:
            serving, self.lengths = (
                Serving(is_followed=how.callback is not None),
                measured(run, index),
            )
        else:
            self.callbacks, self.lengths = ServedFit(run, target.lanes(np.dtype(float)).width), ()
            self.callbacks.begin(run, how, index)
            run = with_exact_derivatives(run, [recipe.functions[0].count()])
            run = run if run.maxfev is None else replace(run, maxfev=_share_of(run))
        super().__init__(target, run, np.dtype(float))
        self.run = run
        if serving is not None:
            data = {values for function in recipe.functions for values in function.data}
            for values in recipe.arrays:
                if values not in data:
                    self._add(values, values.array, values)
            forms = [(f.scheme, len(f.callables)) for f in recipe.functions]
            self._engine_sources = dict(self.sources)
            self._key += ("served", how.callback is None, *forms, self.lengths)
            self._key += (tuple(given(recipe.settings)),)
        self._link(run, None, serving)
        if serving is not None:
            self.callbacks = ServedScalar(self.compiled.served, self.width)
            self.callbacks.begin(run, how, index)
            self.fixed["function settings"] = self._numbers(given(recipe.settings))
        self.fixed |= self.callbacks.entries()

    def plan(self, wanted: Plan) -> Plan:
        return Plan(rounds=_MOST_ROUNDS, tile=self.width, threads=1)

    def launch(self, index: Array, *args: Any, **options: Any) -> None:
        self.callbacks.index = index
        super().launch(index, *args, **options)


def engine_for(run: Run, how: Execution) -> "ServedSolve | Loop":
    """Return the compiled engine, if it suits and the method can be compiled; or else the loop."""
    target = target_for(run.batch.xp, asked=False)
    if (
        target is not None
        and count_selected(run, how)
        and (how.launched or _suits(run, how, target))
    ):
        with contextlib.suppress(UntraceableError):
            return ServedSolve(target, run, how)
    return Loop(run, how, Collector(run, how.skipped))


class ServedSolve:
    """Making one raises `UntraceableError` if the method has no compiled form."""

    def __init__(self, target: Target, run: Run, how: Execution) -> None:
        self._run, self._how = run, how
        self._index = np.arange(run.batch.size) if how.selected is None else how.selected
        self.launcher = None if how.launched else ServedLauncher(target, run, how, self._index)
        self.collector, self.stopped = Collector(run, how.skipped), False
        self._rest: Loop | None = None
        self._earlier: list[Array] = []  # counts of the fits that the array engine took over
        self._is_complete = False

    def run(self) -> None:
        """Run the compiled engine, and then solve on arrays the fits that it leaves in doubt."""
        run, how, index = self._run, self._how, self._index
        fields = self._adopt(how.launched) if self.launcher is None else self._launch(self.launcher)
        self._is_complete = True
        doubtful = index[fields[UNRELIABLE][index] != 0]
        if len(doubtful):
            # From the start again: so near the answer, the array engine would not refine it.
            again = np.zeros(run.batch.size, bool)
            again[doubtful] = True
            self._earlier = [fields[name] * again for name in ("nfev", "njev")]
            rest = Execution(tile=how.tile, selected=doubtful)
            if run.maxfev is not None:
                run = replace(run, maxfev=run.maxfev - int(self._earlier[0].max()))
            self._rest = Loop(run, rest, self.collector.serving(run))
            self._rest.run()

    def _launch(self, launcher: ServedLauncher) -> dict[str, Array]:
        size, server = self._run.batch.size, launcher.callbacks
        server.fields = self.collector.unfilled(size) | {UNRELIABLE: np.zeros(size, "i4")}
        Workers(launcher, launcher.run, self._how, server.fields).run()
        self.stopped = server.stopped
        return server.fields

    @property
    def planned(self) -> Planned | None:
        """What this solve was made of, if it was of one problem and the kernel finished it."""
        if self.launcher is None or self._run.batch.shape or self._rest is not None:
            return None
        return Planned(self.launcher, self.launcher.run, self._how, (), self._run)

    def _adopt(self, launched: Launched) -> dict[str, Array]:
        fields, self.stopped = launched.fields, launched.stopped
        self.collector.adopt({name: a for name, a in fields.items() if name != UNRELIABLE})
        if launched.error is not None:
            raise launched.error
        return fields

    def close(self, unfinished: Status) -> Answers:
        """Return the answers, with the given status and last point for whatever has not ended."""
        if self._rest is not None:
            answers, (nfev, njev) = self._rest.close(unfinished), self._earlier
            return answers._replace(nfev=answers.nfev + nfev, njev=answers.njev + njev)
        if not self._is_complete:
            self.collector.blank_unwritten(unfinished)
        return self.collector.answers()
