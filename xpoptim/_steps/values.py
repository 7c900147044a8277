"""What steps need at many answers: a function's values, and marks on some of them."""

import math
from dataclasses import replace

from .._arrays import Array
from .._batch.rows import Rows
from .._calls.derivatives import Differentiable
from .._calls.independence import NotVectorizedError
from .._solve.solver import Solver


def marks_at(solver: Solver, index: Array, marks: Array = None) -> Array:
    """Return marks for the whole batch: on these problems, or on the marked ones among them."""
    xp, none = solver.xp, solver.xp.flags(solver.batch.size, False)
    if not index.shape[0]:
        return none
    return xp.put_rows(none, index, index >= 0 if marks is None else marks)


def values_at(solver: Solver, function: Differentiable, index: Array, x: Array) -> Array:
    """Return a vector function's values for these problems, of which there is at least one.

    The function is compiled if the solve was.
    """
    xp, k = solver.xp, index.shape[0]
    step = max(
        1, solver.xp.entries_at_once() // (function.count() or math.prod(solver.posed.curves.core))
    )
    batch = replace(solver.batch.quiet(), call_rows=step)
    if (solver.compiled or solver.options.jit) and (evaluator := solver.evaluator(function)):
        function = evaluator.alone()
    parts = []
    for cut in (slice(i, min(i + step, k)) for i in range(0, k, step)):
        try:
            parts.append(function.values(Rows(batch, index[cut]), x[cut, :]))
        except NotVectorizedError:
            batch = replace(batch, row_by_row=True)
            parts.append(function.values(Rows(batch, index[cut]), x[cut, :]))
    return xp.join_rows(parts)
