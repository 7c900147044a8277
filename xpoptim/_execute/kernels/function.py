"""The user's function as a graph."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ..._batch.batch import Batch
from ..._calls.calling import Calling
from ..._calls.derivatives import Differentiable
from ..._compile.cache.memory import Cache
from ..._compile.errors import NotPureError, UntraceableError
from ..._compile.tracing.fingerprint import fingerprint
from ..._compile.tracing.pointwise import Pointwise, pointwise
from ..._compile.tracing.trace import Recorded, trace
from ..._compile.tracing.traced import Traced, lowered

_kept = Cache()  # apart from the kernels, which a loop over many functions would otherwise evict


class TracedFunction(NamedTuple):
    recorded: Recorded
    traced: Traced
    row_by_row: bool  # it was traced as a function of one problem
    length: int | None  # of a vector output
    pointwise: Pointwise | None


def trace_function(function: Differentiable, batch: Batch, *, vouched: bool) -> TracedFunction:
    """A function that is not visibly pure is traced only if it is `vouched` for, and every time."""
    try:
        return _pure_trace(function, batch)
    except NotPureError:
        if not vouched:
            raise
    return _either_way(function, batch, strict=False)


def _pure_trace(function: Differentiable, batch: Batch) -> TracedFunction:
    """For one problem, tracing would be most of a repeated call, so equal traces are kept."""
    parts = tuple((own.function, own.args, len(own.outputs)) for own in function.callables)
    if batch.shape or (known := fingerprint(parts)) is None:
        return _either_way(function, batch, strict=True)
    data = tuple((values.core, values.dtype) for values in function.data)
    key = known, data, batch.n, batch.xp.dtype, function.vector
    return _kept(key, lambda: _either_way(function, batch, strict=True))


def _either_way(function: Differentiable, batch: Batch, *, strict: bool) -> TracedFunction:
    """As a function of one problem, or of one row, whichever the user's code is written for."""
    own, errors = function.callables[0], []
    ways = (own.calling or Calling()).ways(own.may_be_for_one) or [own.may_be_for_one]
    for row_by_row in [True] if batch.row_by_row else ways if own.may_be_for_one else [False]:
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
    recorded = trace(call, np.dtype(batch.xp.dtype), (*lead, n), data, strict=strict)
    traced = lowered(recorded)
    if not function.vector:
        return TracedFunction(recorded, traced, row_by_row, None, None)
    return TracedFunction(
        recorded, traced, row_by_row, traced.outputs[0].shape[-1], pointwise(traced, n, len(data))
    )
