"""Choosing how a batch is run: in kernels if it can be, and on arrays if not."""

from .._compile.errors import CompileError, UntraceableError
from .._compile.targets.choice import target_for
from .._engine.state import Run
from .collector import Collector
from .kernels import choice
from .kernels.compiled_solve import CompiledSolve
from .loop import Loop
from .settings import Execution, Rehearsed, count_selected


def runner_for(run: Run, how: Execution) -> CompiledSolve | Loop:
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
