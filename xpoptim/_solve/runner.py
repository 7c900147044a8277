"""Choosing the route of one solve: in kernels, with evaluators, or on arrays alone."""

from typing import Any

from .._compile.errors import TOO_LARGE, CompileError, NoTraceError, UntraceableError
from .._compile.targets.choice import target_for
from .._compile.tracing.trace import Recorded
from .._engine.state import Run
from .._engine.status import Status
from .answers import Answers
from .collector import Collector
from .evaluated_solve import EvaluatedSolve, NothingToDeriveError
from .kernels import choice
from .kernels.compiled_solve import CompiledSolve
from .kernels.device_solve import DeviceSolve
from .kernels.launches import Planned
from .kernels.served_solve import ServedSolve, engine_for
from .loop import Loop
from .refusals import explaining_refusals
from .settings import Execution, count_selected


class Runner:
    """It tries the executors in turn. `reason` says why the function was not compiled."""

    def __init__(self, run: Run, how: Execution) -> None:
        self._run, self._how = run, how
        self._solve: CompiledSolve | EvaluatedSolve | ServedSolve | Loop | None = None
        self.reason: str | None = None
        self._has_no_trace = how.jit is False  # whatever the size of the job

    @property
    def stopped(self) -> bool:
        return self._solve is not None and self._solve.stopped

    @property
    def compiled(self) -> bool:
        return self.reason is None

    @property
    def derived(self) -> list[Recorded]:
        """The traces from which the solve has taken derivatives."""
        return (
            self._solve.derived if isinstance(self._solve, CompiledSolve | EvaluatedSolve) else []
        )

    @property
    def planned(self) -> Planned | None:
        """What a kernel was made of, if that would serve other calls of the same form."""
        if isinstance(self._solve, ServedSolve) and self._has_no_trace:
            return self._solve.planned
        return self._solve.planned if isinstance(self._solve, CompiledSolve) else None

    def run(self) -> None:
        """Solve the batch by the first executor that can."""
        with explaining_refusals(self._run, lambda: self.reason):
            self._solve_all()

    def _solve_all(self) -> None:
        run, how = self._run, self._how
        self.reason = how.launched.reason if how.launched else self._compile(then_solve=True)
        if self.reason is None:
            return
        if how.jit and count_selected(run, how):
            raise refusal(self.reason)
        self._solve = engine_for(run, how)
        self._solve.run()

    def rehearse(self) -> str | None:
        """Return the reason that `run` would have, without solving."""
        return self._compile(then_solve=False)

    def close(self, unfinished: Status) -> Answers:
        """Return the answers, with the given status for whatever has not ended."""
        run, how = self._run, self._how
        return (self._solve or Loop(run, Execution(), Collector(run, how.skipped))).close(
            unfinished
        )

    def _compile(self, *, then_solve: bool) -> str | None:
        """Compile the whole solve, or else the function alone; or say why neither is compiled."""
        run, how = self._run, self._how
        if how.jit is False:
            return "jit=False was passed"
        if not count_selected(run, how):
            return "there is nothing to solve"
        target = target_for(run.batch.xp)
        if target is None:
            return "only NumPy's and CuPy's arrays are compiled for"
        reason = choice.general_obstacle(run) or (
            None if how.jit else choice.general_reluctance(target)
        )
        if reason is not None:
            self._has_no_trace = True
            return reason
        reason = choice.obstacle(run, how) or (
            None if how.jit else choice.reluctance(run, how.whole_size or 0)
        )
        whole = DeviceSolve if target.on_device else CompiledSolve
        kinds: list[Any] = [whole] * (reason is None) + [EvaluatedSolve] * bool(run.remade)
        has_failed = False
        for kind in kinds:
            try:
                self._solve = solve = kind(target, run, how)
                if then_solve:
                    solve.run()
                return None
            except (UntraceableError, RecursionError) as error:
                self._solve = None
                if not isinstance(error, NothingToDeriveError) and not has_failed:
                    reason = TOO_LARGE if isinstance(error, RecursionError) else str(error)
                if isinstance(error, NoTraceError):
                    self._has_no_trace = True
                    break
                has_failed = True
        return reason


def refusal(reason: str) -> CompileError:
    """Return the error for a solve that cannot be compiled, though `jit=True` was passed."""
    return CompileError(
        f"the solve cannot be compiled, because {reason}. Pass jit=False to run it on arrays."
    )
