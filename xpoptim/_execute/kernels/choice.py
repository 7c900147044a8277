"""Whether a solve is compiled. The choice depends on the call alone."""

import math

from ..._certify.probes import LARGEST_FULL_CHECK
from ..._compile.policy import policy
from ..._engine.state import Run
from ..settings import Execution
from .inputs import recipe_of

# Rough costs in microseconds, from examples/benchmarks/compiling.py: of a problem's rounds on
# arrays, of one entry of data in one evaluation there, of a call for one row,
# and of compiling.
_ENGINE, _ENGINE_PER_SQUARE, _ENTRY, _CALL = 12.0, 1.0, 0.005, 20.0
_COMPILING, _COMPILING_PER_VARIABLE = 60_000.0, 50_000.0
_CONSTRAINED_SOLVING, _CONSTRAINED_COMPILING = 5.0, 4.0  # factors on those
_FIT_COMPILING = 1.4  # for its covariance


def obstacle(run: Run, how: Execution) -> str | None:
    """The option that prevents compiling, if there is one."""
    objective = run.objective
    if objective.recipe() is None:
        return "the structured solvers, the method of multipliers and the barrier are not compiled"
    if objective.scheme not in (None, "given"):
        return f"jac={objective.scheme!r} asks for differences; leave jac out for exact derivatives"
    if how.callback is not None or how.history:
        return "callback and history need every step, which a kernel does not show"
    if set(run.batch.user_errstate.values()) - {"ignore", "warn"}:
        return "np.errstate is set to act on floating-point errors, which a kernel does not raise"
    if run.batch.n > LARGEST_FULL_CHECK:
        return f"it has more than {LARGEST_FULL_CHECK} variables"
    return None


def repays_compiling(run: Run, size: int) -> bool:
    """Whether `size` problems would take longer on arrays than compiling does."""
    if policy() == "never":
        return False
    objective, n = run.objective, run.batch.n
    recipe = recipe_of(run)
    functions = recipe.functions
    entries = sum(n + sum(math.prod(values.core) for values in own.data) for own in functions)
    rounds = 8 if functions[0].vector else 12 + 2 * n
    evaluations = rounds * (n + 1 if objective.differenced else 1)
    each = (
        _ENGINE
        + _ENGINE_PER_SQUARE * n * n
        + (_ENTRY * entries + _CALL * run.batch.row_by_row) * evaluations
    )
    compiling = _COMPILING + _COMPILING_PER_VARIABLE * n
    if functions[0].vector:
        compiling *= _FIT_COMPILING
    if recipe.constraints is not None:
        each, compiling = _CONSTRAINED_SOLVING * each, _CONSTRAINED_COMPILING * compiling
    return size * each >= compiling
