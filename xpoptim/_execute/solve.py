"""Running a batch to its end, in kernels if it can be and on arrays if not."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._compile.errors import CompileError, UntraceableError
from .._compile.targets.choice import target_for
from .._engine.state import Run
from .._engine.status import Status
from .collector import Collector
from .kernels import choice
from .kernels.compiled_solve import CompiledSolve
from .loop import Loop
from .observers import progress_bar
from .result import Result
from .settings import Execution, Rehearsed, count_selected
from .starts import Best, Starts

Outcome = TypeVar("Outcome", bound=Result)


def solve(run: Run, how: Execution, make_result: Callable[..., Outcome]) -> Outcome:
    """An exception leaves with `partial_result` attached."""
    starts, best = Starts(run.batch, how.starts), Best(run.batch)
    total = count_selected(run, how) * starts.count
    with (
        run.batch.xp.on_device(),
        np.errstate(all="ignore"),
        progress_bar(total, how.progress) as bar,
    ):
        how = replace(
            how, bar=bar, whole_size=how.whole_size * starts.count if how.whole_size else total
        )
        for start in starts:
            own, runner = replace(run, batch=replace(run.batch, start=start)), None
            try:
                runner = _runner(own, how)
                runner.run()
                best.add(runner.close(Status.STOPPED))
            except BaseException as error:
                # A failure here must not hide the error that is being reported.
                with contextlib.suppress(Exception):
                    runner = runner or Loop(own, Execution(), Collector(own, how.skipped))
                    best.add(runner.close(Status.UNFINISHED))
                    error.partial_result = make_result(**best.fields)  # type: ignore[attr-defined]
                raise
            if runner.stopped:
                break
        return make_result(**best.fields)


def _runner(run: Run, how: Execution) -> CompiledSolve | Loop:
    compiled = _compiled(run, how)
    if how.rehearsal:
        raise Rehearsed(compiled is not None)
    return compiled or Loop(run, how, Collector(run, how.skipped))


def _compiled(run: Run, how: Execution) -> CompiledSolve | None:
    if how.jit is False or not count_selected(run, how):
        return None
    target = target_for(run.batch.xp, asked=bool(how.jit))
    reason = choice.obstacle(run, how) if target else "the arrays are not NumPy's or CuPy's"
    if target and reason is None and (how.jit or choice.repays_compiling(run, how.whole_size or 0)):
        try:
            return CompiledSolve(target, run, how)
        except UntraceableError as error:
            reason = str(error)
        except RecursionError:
            reason = "it has too many operations to compile in a few seconds"
    if how.jit:
        raise CompileError(
            f"the solve cannot be compiled, because {reason}. Pass jit=False to run it on arrays."
        )
    return None
