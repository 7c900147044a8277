"""Tracing a function of the variables and the data, along each way through its branches."""

import linecache
import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np

from ..._arrays import ComplexError
from ..arrays import smoothness
from ..arrays.complex_pairs import Pair
from ..arrays.graph import Body
from ..arrays.operations import Parameter, Shape
from ..arrays.rolling import rolled
from ..errors import TOO_LARGE, NotPureError, NoTraceError, UntraceableError
from ..scalars.graph import reachable
from .recording import LARGEST_LOOP, Recording, TooManyPathsError
from .sandbox import Sandbox
from .stand_ins import ImpureError, numpy_for
from .symbol import Symbol, lift

_OWN_FOLDERS = str(Path(np.__file__).parent), str(Path(__file__).parents[2])
# A loop of no more passes than there are variables, such as one over peaks, stays unrolled, so that
# each pass has derivatives by its own variables only. Beyond this many, that is done otherwise.
_LEAST_PASSES, _MOST_UNROLLED = 12, 256

Call = Callable[[Callable[[Any], Any], Any, list[Any]], Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Recorded:
    body: Body  # of the variables, the problem's own arrays, and then what it captured
    captured: list[Any]
    dtype: np.dtype[Any]
    has_timetable: bool
    needs_double: bool
    integrates: bool

    @cached_property
    def is_smooth(self) -> bool:
        """Return whether the graph proves that its derivatives are the function's slopes."""
        return smoothness.is_smooth(self.body)


def trace(
    call: Call, dtype: Any, x_shape: Shape, data: Sequence[tuple[Shape, Any]], *, strict: bool
) -> Recorded:
    """`call(convert, x, data)` runs the user's code, which it first passes through `convert`.

    `data` are the shapes and dtypes of one problem's arrays.
    """
    for _, own in data:
        if own.kind not in "biufc":
            raise NoTraceError(f"its data are {own}")
    joins = False
    while True:
        recording = Recording(dtype, numpy_for)
        try:
            with np.errstate(all="ignore"):
                return _recorded(
                    call, recording, Sandbox(recording, strict=strict, joins=joins), x_shape, data
                )
        except ComplexError:
            raise
        except ImpureError as error:
            raise NotPureError(f"it uses {error}, which is not known to be pure") from error
        except (Exception, UntraceableError) as error:
            if joins or not isinstance(recording.refusal, TooManyPathsError):
                raise NoTraceError(_explained(recording.refusal or error)) from error
        joins = True


def _recorded(
    call: Call, recording: Recording, sandbox: Sandbox, x_shape: Shape, data: Any
) -> Recorded:
    graph = recording.graph
    x, *arrays = (
        graph.parameter(shape)
        for shape in (x_shape, *(shape + (2,) * (own.kind == "c") for shape, own in data))
    )
    recording.data = arrays
    own = [
        Symbol(recording, _as_data(node, dtype), dtype, writeable=False)
        for node, (_, dtype) in zip(arrays, data, strict=True)
    ]

    def path() -> list[Any]:
        found = call(sandbox.convert, Symbol(recording, x, graph.dtype), own)
        if recording.refusal is not None:
            raise recording.refusal
        return [lift(recording, part, "f") for part in found]

    *others, (_, outputs) = recording.paths(path)
    for taken, found in others:
        outputs = list(map(taken.where, found, outputs))
    graph.most_nodes = 2 * LARGEST_LOOP
    least = max(_LEAST_PASSES, x.size + 1 if x.size <= _MOST_UNROLLED else 0)
    outputs = rolled(outputs, least, recording.stacked)
    leaves: Any = [
        n for n in reachable(outputs) if isinstance(n.op, Parameter) and n.number > len(arrays)
    ]
    if not all(node in recording.constants for node in leaves):
        raise recording.refuse("keeping a value from inside a function that is passed to a library")
    body = Body.closed([x, *arrays, *leaves], outputs, whole=True)[0]
    return Recorded(
        body,
        [recording.constants[node] for node in leaves],
        graph.dtype,
        recording.has_timetable,
        recording.needs_double,
        recording.integrates,
    )


def _as_data(node: Any, dtype: Any) -> Any:
    if dtype.kind == "c":
        return Pair(node[..., 0], node[..., 1])
    return node.differs(0.0) if dtype.kind == "b" else node


def _explained(error: BaseException) -> str:
    """The operation, and the user's line."""
    if isinstance(error, RecursionError) or error.args == (TOO_LARGE,):
        return TOO_LARGE
    steps = list(traceback.walk_tb(error.__traceback__))
    frames = [(frame.f_code.co_filename, line) for frame, line in steps]
    # A library that does not know symbols fails somewhere inside, so its entry is what is named.
    modules = [(str(frame.f_globals.get("__name__")), frame.f_code.co_name) for frame, _ in steps]
    entries = [
        ".".join([*takewhile(lambda part: part[0] != "_", module.split(".")), name])
        for module, name in modules
        if module.startswith("scipy.")
    ]
    if entries:
        reason = f"the function {entries[0]} has no compiled form"
    elif isinstance(error, UntraceableError):
        reason = f"{error} has no compiled form"
    else:
        reason = f"it raised {error!r}"
    theirs = [
        frame
        for frame in frames
        if not frame[0].startswith(_OWN_FOLDERS) and "-packages" not in frame[0]
    ]
    theirs = theirs or [frame for frame in frames if not frame[0].startswith(_OWN_FOLDERS)]
    if not theirs:
        return reason
    text = linecache.getline(*theirs[-1]).strip()
    return f"{reason}, in {theirs[-1][0]}, line {theirs[-1][1]}" + (f": {text}" if text else "")
