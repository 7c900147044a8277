"""The user's function as a graph of arrays."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from .._arrays import Array, ComplexError
from .._batch.batch import Batch
from .._calls.calling import Calling
from .._calls.derivatives import Differentiable
from .._calls.function import squeezed
from .._compile.cache.memory import Cache
from .._compile.errors import NotPureError, NoTraceError, UntraceableError
from .._compile.targets.target import Target
from .._compile.tracing.downloading import Downloader
from .._compile.tracing.fingerprint import fingerprint
from .._compile.tracing.tightening import Tightener
from .._compile.tracing.trace import Recorded, trace

_kept = Cache()  # apart from the kernels, which a loop over many functions would otherwise evict


@dataclass(frozen=True, eq=False)
class RecordedFunction:
    recorded: Recorded  # its value is (1,) or (1, m), and any derivative has a further axis
    row_by_row: bool  # it was traced as a function of one problem
    derived: Cache = field(default_factory=Cache)  # what has been made of it


def as_reference(function: Differentiable, recorded: Recorded, target: Target) -> Differentiable:
    """Return the real function in a form that can be compared with its trace, on the host."""
    if recorded.integrates:
        function = function.converted(Tightener(recorded.has_timetable).convert)
    return function.converted(Downloader().convert) if target.on_device else function


def as_real(array: Array) -> Array:
    """View data as a trace reads them: complex ones with a last axis for their parts."""
    return array[..., None].view(array.real.dtype) if array.dtype.kind == "c" else array


def record(function: Differentiable, batch: Batch, *, vouched: bool) -> RecordedFunction:
    """Trace a function. One that is not visibly pure must be `vouched` for, and is never kept."""
    try:
        kept = _pure_trace(function, batch)
    except NotPureError:
        if not vouched:
            raise
        kept = _either_way(function, batch, strict=False)
    if kept.recorded.slowness and not vouched:
        raise NoTraceError(kept.recorded.slowness)
    return kept


def _pure_trace(function: Differentiable, batch: Batch) -> RecordedFunction:
    """Trace a pure function, or reuse an equal trace, as tracing may be most of a repeated call."""
    parts = tuple((part.function, part.args, len(part.outputs)) for part in function.callables)
    if (known := fingerprint(parts)) is None:
        return _either_way(function, batch, strict=True)
    data, shape = (
        tuple((values.core, values.dtype) for values in function.data),
        function.callables[0].argument_shape,
    )
    key = (
        known,
        data,
        shape,
        batch.xp.dtype,
        len(function.callables[0].outputs[0].shape),
        _ways(function, batch),
    )
    return _kept(key, lambda: _either_way(function, batch, strict=True))


def _ways(function: Differentiable, batch: Batch) -> tuple[bool, ...]:
    first = function.callables[0]
    if batch.row_by_row or not first.may_be_for_one:
        return (batch.row_by_row,)
    return tuple((first.calling or Calling()).ways(True)) or (True,)


def _either_way(function: Differentiable, batch: Batch, *, strict: bool) -> RecordedFunction:
    """Trace a function as one of a problem, or of a row, whichever the user's code is for."""
    errors = []
    for row_by_row in _ways(function, batch):
        try:
            return RecordedFunction(traced(function, batch, row_by_row, strict=strict), row_by_row)
        except UntraceableError as error:
            errors.append(error)
    raise min(errors, key=lambda error: str(error).startswith("it raised"))


def traced(function: Differentiable, batch: Batch, row_by_row: bool, *, strict: bool) -> Recorded:
    """Trace the function, with any derivative that it gives, in one way of calling it."""
    first = function.callables[0]
    lead, n = () if row_by_row else (1,), math.prod(first.argument_shape)

    def call(convert: Callable[[Any], Any], x: Any, data: list[Any]) -> list[Any]:
        """Run the user's code on symbols, and check the shapes of what it gives."""
        outputs: list[Any] = []
        for user in function.callables:
            returned = convert(user.function)(x.copy(), *data, *convert(user.args))
            outputs += returned if len(user.outputs) > 1 else [returned]
        value, *derivative = (x.__array_namespace__().asarray(part) for part in outputs)
        if value.dtype.kind == "c":
            raise ComplexError.of(
                f"the {first.outputs[0].name} returned by {first.name}", value.dtype
            )
        if len(squeezed(value.shape)) > len(first.outputs[0].shape):
            raise ValueError(f"it returned the shape {value.shape}")
        shape = (1, value.size) if function.vector else (1,)
        for part in derivative:
            allowed = (*shape, n), (*shape, *first.argument_shape)
            if squeezed(part.shape) not in map(squeezed, allowed):
                raise ValueError(f"it returned a derivative of shape {part.shape}")
        return [value.reshape(shape), *(part.reshape((*shape, n)) for part in derivative)]

    data = [((*lead, *values.core), values.dtype) for values in function.data]
    return trace(
        call, np.dtype(batch.xp.dtype), (*lead, *first.argument_shape), data, strict=strict
    )
