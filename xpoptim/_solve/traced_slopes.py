"""The exact slopes of a function of a fit's parameters, from its trace in float64."""

import math
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from .._arrays import Array, Backend
from .._compile.arrays.derivatives import with_gradient
from .._compile.arrays.graph import Body
from .._compile.arrays.interpreter import Interpreter
from .._compile.arrays.operations import Scan
from .._compile.errors import UntraceableError
from .._compile.targets.choice import target_for
from .._compile.tracing.trace import trace
from .kernels.comparison import AGREEMENT
from .recorded import as_real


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

    def call(convert: Callable[[Any], Any], x: Any, data: list[Any]) -> list[Any]:
        return [x.__array_namespace__().asarray(convert(f)(*x, *data)).reshape(-1)]

    try:
        forms = [(array.shape[1:], array.dtype) for array in data]
        recorded = trace(call, np.dtype(float), x.shape[1:], forms, strict=True)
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
