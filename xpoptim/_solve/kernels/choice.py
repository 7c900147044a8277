"""Whether a solve is compiled. The choice depends on the call alone."""

import math
from collections.abc import Sequence
from typing import TypeAlias

from ..._arrays import is_on_gpu
from ..._compile.policy import policy
from ..._compile.targets.target import Target
from ..._engine.state import Run
from ..settings import Execution
from .engine_module import is_rolled
from .function import TracedFunction
from .inputs import recipe_of

Reason: TypeAlias = str | None

# Rough costs in seconds, from examples/benchmarks/compiling.py. On arrays: a round of the engine,
# a problem's rounds, an operation on one entry of data, and a call for one row.
_ROUND, _PROBLEM, _PROBLEM_PER_SQUARE, _ENTRY, _CALL = 8e-4, 12e-6, 1e-6, 1e-9, 2e-5
_STEP = 5e-7  # a call of NumPy on a few numbers
# Compiling: the engine, rolled or not, and an operation of a fit's model or of another function.
_ROLLED, _UNROLLED, _UNROLLED_PER_VARIABLE, _MODEL, _FUNCTION = 0.6, 0.2, 0.06, 2e-3, 3e-4
_CONSTRAINED_SOLVING, _CONSTRAINED_COMPILING = 5.0, 2.0  # factors on those
_SHORT_WAIT = 1.0  # which is accepted for any job, as the next call does not have it

_MOST_UNROLLED, _MOST_ROLLED = 64, 256  # variables; code or state grows as their square. Empirical.


def general_obstacle(run: Run) -> Reason:
    """Return the option that keeps the function from being traced at all, if there is one."""
    if (scheme := run.objective.scheme) not in (None, "given"):
        return f"jac={scheme!r} asks for differences; leave jac out for exact derivatives"
    if set(run.batch.user_errstate.values()) - {"ignore", "warn"}:
        return "np.errstate is set to act on floating-point errors, which a kernel does not raise"
    return None


def obstacle(run: Run, how: Execution) -> Reason:
    """Return the option that keeps the whole solve from being one kernel, if there is one."""
    if run.objective.recipe() is None:
        return "the structured solvers, the method of multipliers and the barrier are not compiled"
    if how.callback is not None or how.history:
        return "callback and history need every step, which a kernel does not show"
    most = _MOST_ROLLED if run.method._most_unrolled() else _MOST_UNROLLED
    if run.batch.n > most:
        return f"it has more than {most} variables"
    return None


def general_reluctance(target: Target) -> Reason:
    return "XPOPTIM_FUSE is 'never'" if policy() == "never" else target.is_slow()


def reluctance(run: Run, size: int, traces: Sequence[TracedFunction] = ()) -> Reason:
    """Say why the default keeps `size` problems on arrays. An untraced function counts as small."""
    if is_on_gpu(run.batch.start.array):  # where each operation on arrays is a launch
        return None
    operations = sum(trace.traced.operations for trace in traces)
    wait = _wait(run, operations)
    steps = sum(trace.recorded.body.steps for trace in traces)
    if wait <= max(_SHORT_WAIT, _time_on_arrays(run, size, operations or 3 * run.batch.n, steps)):
        return None
    return f"compiling would take about {wait:.1f} s, which is longer than the job takes on arrays"


def _wait(run: Run, operations: int) -> float:
    """Estimate the seconds that compiling takes with an empty cache."""
    recipe, engine = recipe_of(run), _ROLLED
    if not is_rolled(run):
        engine = _UNROLLED + _UNROLLED_PER_VARIABLE * run.batch.n
        engine *= 1.0 if recipe.constraints is None else _CONSTRAINED_COMPILING
    return engine + operations * (_FUNCTION if recipe.fit is None else _MODEL)


def _time_on_arrays(run: Run, size: int, operations: int, steps: int) -> float:
    """Estimate the seconds that the job takes on arrays. `steps` are a call's uses of NumPy."""
    recipe, n = recipe_of(run), run.batch.n
    data = (values for function in recipe.functions for values in function.data)
    entries = max([1, *(math.prod(values.core) for values in data)])
    rounds = 12 + 2 * n if recipe.fit is None else 8
    evaluations = rounds * (n + 1 if run.objective.differenced else 1)
    each = _PROBLEM + _PROBLEM_PER_SQUARE * n * n
    each += (
        _ENTRY * entries * operations + (_CALL + _STEP * steps) * run.batch.row_by_row
    ) * evaluations
    factor = 1.0 if recipe.constraints is None else _CONSTRAINED_SOLVING
    return factor * (rounds * (_ROUND + _STEP * steps) + size * each)
