"""The user's function as a graph of one problem's scalars."""

from typing import NamedTuple

from ..._batch.batch import Batch
from ..._calls.derivatives import Differentiable
from ..._compile.tracing.pointwise import Pointwise, pointwise
from ..._compile.tracing.trace import Recorded
from ..._compile.tracing.traced import Traced, lowered
from ..recorded import record


class TracedFunction(NamedTuple):
    recorded: Recorded
    traced: Traced
    row_by_row: bool  # it was traced as a function of one problem
    length: int | None  # of a vector output
    pointwise: Pointwise | None


def trace_function(function: Differentiable, batch: Batch, *, vouched: bool) -> TracedFunction:
    """Trace the function and lower its graph, or return what an equal function has given."""
    recording = record(function, batch, vouched=vouched)

    def lower() -> TracedFunction:
        traced = lowered(recording.recorded)
        length = traced.outputs[0].shape[-1] if function.vector else None
        # A batch of sums pays for its kernel, and has its data in tables of a fixed length.
        is_free = function.vector or not function.data
        points = pointwise(traced, batch.n, len(function.data)) if is_free else None
        return TracedFunction(recording.recorded, traced, recording.row_by_row, length, points)

    return recording.derived("lowered", lower)
