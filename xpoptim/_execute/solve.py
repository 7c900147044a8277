"""Running a batch to its end, in kernels if it can be and on arrays if not."""

import contextlib
from typing import TypeVar

import numpy as np

from .._compile.errors import CompileError, UntraceableError
from .._engine.state import Run
from .._engine.status import Status
from .collector import Collector
from .kernels import choice
from .kernels.compiled_solve import CompiledSolve
from .loop import Loop
from .result import Result
from .settings import Execution, Rehearsed

Outcome = TypeVar("Outcome", bound=Result)


def solve(run: Run, how: Execution, result_type: type[Outcome]) -> Outcome:
    """An exception leaves with `partial_result` attached."""
    with run.batch.xp.on_device(), np.errstate(all="ignore"):
        runner: CompiledSolve | Loop | None = None
        try:
            runner = _compiled(run, how)
            if how.rehearsal:
                raise Rehearsed(runner is not None)
            runner = runner or Loop(run, how, Collector(run))
            runner.run()
            return result_type(**runner.close(Status.STOPPED))
        except BaseException as error:
            # A failure here must not hide the error that is being reported.
            with contextlib.suppress(Exception):
                runner = runner or Loop(run, Execution(), Collector(run))
                error.partial_result = result_type(**runner.close(Status.UNFINISHED))  # type: ignore[attr-defined]
            raise


def _compiled(run: Run, how: Execution) -> CompiledSolve | None:
    if how.jit is False or not run.batch.size:
        return None
    reason = choice.obstacle(run, how)
    size = how.whole_size or run.batch.size
    if reason is None and (how.jit or choice.repays_compiling(run, size)):
        try:
            return CompiledSolve(run, how)
        except UntraceableError as error:
            reason = str(error)
        except RecursionError:
            reason = "it has too many operations to compile in a few seconds"
    if how.jit:
        raise CompileError(
            f"the solve cannot be compiled, because {reason}. Pass jit=False to run it on arrays."
        )
    return None
