"""Running a batch from one start: in kernels, with evaluators, or on arrays alone."""

import contextlib
from dataclasses import replace
from typing import Any

from .._batch.rows import Rows
from .._calls.calling import probe
from .._compile.errors import TOO_LARGE, CompileError, NoTraceError, UntraceableError
from .._compile.targets.choice import target_for
from .._compile.targets.target import Target
from .._engine.state import Run
from .._engine.status import Status
from .collector import Collector
from .evaluated_solve import EvaluatedSolve, NothingToDeriveError
from .kernels import choice
from .kernels.compiled_solve import CompiledSolve
from .kernels.inputs import recipe_of
from .kernels.served_solve import ServedSolve, suits
from .loop import Loop
from .settings import Execution, Rehearsed, count_selected


class Runner:
    def __init__(self, run: Run, how: Execution) -> None:
        self._run, self._how = run, how
        self._solve: CompiledSolve | EvaluatedSolve | ServedSolve | Loop | None = None
        self._reason: str | None = None

    @property
    def stopped(self) -> bool:
        return self._solve is not None and self._solve.stopped

    def run(self) -> None:
        run, how = self._run, self._how
        reason = self._reason = self._compiled()
        if reason is None:
            return
        if how.jit and count_selected(run, how):
            raise CompileError(
                f"the solve cannot be compiled, because {reason}. "
                "Pass jit=False to run it on arrays."
            )
        if how.rehearsal:
            raise Rehearsed(reason)
        self._solve = self._served() or Loop(run, how, Collector(run, how.skipped))
        self._solve.run()

    def _served(self) -> ServedSolve | None:
        run, how = self._run, self._how
        target = target_for(run.batch.xp, asked=False)
        if target is not None and count_selected(run, how) and suits(run, how, target):
            with contextlib.suppress(UntraceableError):
                return ServedSolve(target, run, how)
        return None

    def close(self, unfinished: Status) -> dict[str, Any]:
        """The fields of the result, with the given status for whatever has not ended."""
        run, how = self._run, self._how
        solve = self._solve or Loop(run, Execution(), Collector(run, how.skipped))
        return {"why_not_compiled": self._reason} | solve.close(unfinished)

    def _compiled(self) -> str | None:
        """Solve the batch, or say why its function is not compiled."""
        run, how = self._run, self._how
        if how.jit is False:
            return "jit=False was passed"
        if not count_selected(run, how):
            return "there is nothing to solve"
        target = target_for(run.batch.xp, asked=bool(how.jit))
        if target is None:
            return "only NumPy's arrays are compiled for, and with jit=True CuPy's"
        reason = choice.general_obstacle(run) or (
            None if how.jit else choice.general_reluctance(target)
        )
        if reason is not None:
            return reason
        reason = choice.obstacle(run, how) or (
            None if how.jit else choice.reluctance(run, how.whole_size or 0)
        )
        has_failed, kinds = (
            False,
            [CompiledSolve] * (reason is None) + [EvaluatedSolve] * bool(run.remade),
        )
        for kind in kinds:
            try:
                self._solve = self._made(kind, target)
                if how.rehearsal:
                    raise Rehearsed(None)
                self._solve.run()
                return None
            except (UntraceableError, RecursionError) as error:
                self._solve = None
                if not isinstance(error, NothingToDeriveError) and not has_failed:
                    reason = TOO_LARGE if isinstance(error, RecursionError) else str(error)
                if isinstance(error, NoTraceError):
                    break
                has_failed = True
        return reason

    def _made(self, kind: Any, target: Target) -> CompiledSolve | EvaluatedSolve:
        """With `jit=True`, a batch's function may be written for one problem."""
        run, how = self._run, self._how
        try:
            return kind(target, run, how)
        except UntraceableError:
            if not (how.jit and self._is_for_one_problem()):
                raise
        return kind(target, replace(run, batch=replace(run.batch, row_by_row=True)), how)

    def _is_for_one_problem(self) -> bool:
        batch, selected = self._run.batch, self._how.selected
        if batch.row_by_row or self._run.objective.recipe() is None:
            return False
        first = batch.xp.arange(0, 1) if selected is None else selected[:1]
        rows = Rows(replace(batch, call_rows=3, user_errstate={"all": "ignore"}), first).repeated(3)
        found = [
            probe(own.callables[0], rows, rows.scales.start)[0]
            for own in recipe_of(self._run).functions
        ]
        return any(calling.takes_one for calling in found)
