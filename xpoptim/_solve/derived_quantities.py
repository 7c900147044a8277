"""A function of a fit's parameters, from its trace: its values on a GPU, and its exact slopes."""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array, Backend, record_on_host, sliced
from .._batch.rows import Rows
from .._compile.arrays.derivatives import with_gradient
from .._compile.arrays.graph import Body
from .._compile.arrays.interpreter import Interpreter
from .._compile.arrays.operations import Scan
from .._compile.errors import UntraceableError
from .._compile.fusing.on_gpu import program_on_gpu
from .._compile.targets.choice import target_for
from .._compile.tracing.downloading import Downloader
from .._compile.tracing.trace import Recorded, trace
from .kernels.comparison import AGREEMENT, INTEGRATORS_SLACK
from .recorded import as_real
from .refusals import REFUSALS, DeviceError

# The shape of one fit's value, and the function as a map from (k, n) to (k, values).
Way: TypeAlias = tuple[tuple[int, ...], Callable[[Array], Array]]


def _traced(f: Callable[..., Any], dtype: Any, x: Array, data: Sequence[Array]) -> Recorded:
    def call(convert: Callable[[Any], Any], x: Any, data: list[Any]) -> list[Any]:
        return [x.__array_namespace__().asarray(convert(f)(*x, *data)).reshape(-1)]

    forms = [(array.shape[1:], array.dtype) for array in data]
    return trace(call, dtype, x.shape[1:], forms, strict=True)


def compiled_or_called(
    f: Callable[..., Any], rows: Rows, x: Array, called: Callable[..., Way]
) -> Way:
    """Return `f(*x, *data)` compiled if the fits are on a GPU, and else `called(f, rows, x)`."""
    target = target_for(rows.xp)
    if target is None or not target.on_device or not rows.k:
        return called(f, rows, x)
    try:
        return _on_gpu(f, rows, x)
    except UntraceableError as error:
        reason = str(error)
    try:
        return called(f, rows, x)
    except REFUSALS as error:
        raise DeviceError.of(error, reason) from error


def _on_gpu(f: Callable[..., Any], rows: Rows, x: Array) -> Way:
    """Compile `f`, and compare it with the real function on the host, at the first fit."""
    xp, data = rows.xp, [rows.of(array) for array in rows.batch.data]
    recorded = _traced(f, xp.dtype, x, data)
    captured = [xp.convert(array, xp.dtype)[None] for array in recorded.captured]
    program = program_on_gpu(recorded.body, len(captured), xp.dtype)
    numbers = [xp.real_numbers(as_real(array)) for array in data]

    def evaluate(x: Array) -> Array:
        return program(rows.k, x, *numbers, *captured)[0]

    ours, first, *rest = (a[0] for a in record_on_host(sliced((evaluate(x), x, *data), slice(1))))
    theirs = np.asarray(Downloader().convert(f)(*first, *rest))
    allowed = AGREEMENT(xp) * (INTEGRATORS_SLACK if recorded.integrates else 1.0)
    size = np.max(abs(theirs), initial=0, where=np.isfinite(theirs))
    if not np.allclose(ours, theirs.ravel(), 0, allowed * size, equal_nan=True):
        raise UntraceableError("its values on real arrays are not those of its trace")
    return theirs.shape, evaluate


def traced_slopes(
    xp: Backend,
    f: Callable[..., Any],
    x: Array,
    data: Sequence[Array],
    values: Array,
    directions: Sequence[Array],
) -> list[Array] | None:
    """Return the slopes of `f(*x, *data)` along each direction, or `None` without a smooth trace.

    They are NaN for a row in which the trace does not give the real function's `values`, (k, m).
    """
    if target_for(xp, asked=False) is None:
        return None

    try:
        recorded = _traced(f, np.dtype(float), x, data)
        if recorded.may_jump or any(isinstance(node.op, Scan) for node in recorded.body.nodes):
            return None
        # The transpose of w -> J'w is v -> J v, which takes one sweep for all the values.
        backward = with_gradient(recorded.body, weighted=True)
        forward = with_gradient(Body(backward.parameters, backward.outputs[1:]), weighted=True)
        interpreter = Interpreter(np, np.dtype(float))
        run, push = (interpreter.program(body, 1) for body in (recorded.body, forward))
    except UntraceableError:
        return None
    captured = [np.asarray(array)[None] for array in recorded.captured]
    inputs = [np.asarray(array, float) for array in (x, *map(as_real, data), *captured)]
    gap = xp.largest(run(*inputs)[0] - values)
    agrees, weights = gap <= AGREEMENT(xp) * xp.largest(values), np.zeros((1, values.shape[1]))
    slopes = (push(np.asarray(move, float), weights, *inputs)[1] for move in directions)
    return [np.where(agrees[:, None], slope, math.nan * values).astype(x.dtype) for slope in slopes]
