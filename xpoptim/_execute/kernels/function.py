"""The user's function as a graph, and the check that the graph is that function."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array, EpsPower
from ..._batch.batch import Batch
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..._certify.noise import generic_pattern
from ..._compile.errors import UntraceableError
from ..._compile.tracing.trace import Traced, trace
from ..._engine.state import Run
from ..._objectives.objective import DerivedObjective

# Mistakes in tracing are gross, so the check leaves room for functions that lose many digits.
_AGREEMENT = EpsPower(1 / 3)


class TracedFunction(NamedTuple):
    traced: Traced
    row_by_row: bool  # it was traced as a function of one problem
    length: int | None  # of a vector output


def trace_function(function: Differentiable, batch: Batch, *, strict: bool) -> TracedFunction:
    """As a function of one problem, or of one row, whichever the user's code is written for."""
    errors = []
    for row_by_row in (
        (True,) if batch.row_by_row else (True, False) if function.may_be_for_one else (False,)
    ):
        try:
            return _trace(function, batch, row_by_row, strict)
        except UntraceableError as error:
            errors.append(error)
    raise min(errors, key=lambda error: str(error).startswith("it raised"))


def _trace(
    function: Differentiable, batch: Batch, row_by_row: bool, strict: bool
) -> TracedFunction:
    lead, n = () if row_by_row else (1,), batch.n

    def call(convert: Callable[[Any], Any], x: Any, data: list[Any]) -> list[Any]:
        found: list[Any] = []
        for own in function.callables:
            returned = convert(own.function)(x.copy(), *data, *convert(own.args))
            found += returned if len(own.outputs) > 1 else [returned]
        value, *derivative = (x.__array_namespace__().asarray(part) for part in found)
        if len([length for length in value.shape if length != 1]) > function.vector:
            raise ValueError(f"it returned the shape {value.shape}")
        shape = (1, value.size) if function.vector else (1,)
        for part in derivative:
            if [i for i in part.shape if i != 1] != [i for i in (*shape, n) if i != 1]:
                raise ValueError(f"it returned a derivative of shape {part.shape}")
        return [value.reshape(shape), *(part.reshape((*shape, n)) for part in derivative)]

    data = [((*lead, *values.core), values.dtype) for values in function.data]
    traced = trace(call, batch.xp.dtype, (*lead, n), data, strict=strict)
    return TracedFunction(
        traced, row_by_row, traced.outputs[0].shape[-1] if function.vector else None
    )


def check(
    run: Run, index: Array, row_by_row: bool, compiled: Callable[[Array, Array], dict[str, Array]]
) -> None:
    """Compare the kernel with the real function, on four problems at different points.

    `compiled(index, x)` gives the kernel's report for those problems at x.
    """
    objective = run.objective
    assert isinstance(objective, DerivedObjective)
    rows = Rows(
        replace(run.batch, row_by_row=row_by_row, call_rows=4, user_errstate={"all": "ignore"}),
        index,
    )
    start = rows.scales.start
    moves = np.array([[0.0], [0.02], [-0.05], [0.09]], start.dtype) * generic_pattern(
        rows.xp, run.batch.n
    )
    x = rows.region.inside(start + moves * rows.scales.for_steps(start))
    try:
        given = rows.xp.flags(rows.k, not objective.differenced)
        point = objective.evaluate(rows, x, objective.first_context(rows, x), given)[0]
        real = objective.glimpse(rows, point)
    except Exception as error:
        raise UntraceableError(f"on real arrays it raised {error!r}") from error
    if objective.differenced:
        real = {name: values for name, values in real.items() if name not in ("grad", "jac")}
    if point.constraints is not None:
        real |= {f"constraint {i}": column for i, column in enumerate(point.constraints.values.T)}
    ours = compiled(rows.index, x)
    for name in set(real) & set(ours):
        theirs = real[name]
        both = np.isfinite(theirs) & np.isfinite(ours[name])
        allowed = _AGREEMENT(rows.xp) * np.max(np.abs(theirs), where=both, initial=0.0)
        finite = [
            np.isfinite(part).reshape(rows.k, -1).all(axis=1) for part in (theirs, ours[name])
        ]
        if np.any(np.abs(ours[name] - theirs)[both] > allowed) or np.any(finite[0] != finite[1]):
            raise UntraceableError(
                "its values on real arrays are not those of its trace, as when a function mixes "
                "the rows of a batch, or draws random numbers"
            )
