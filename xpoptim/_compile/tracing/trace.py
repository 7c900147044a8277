"""Tracing a function of the variables and the data, along each way through its branches."""

import traceback
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._arrays import ComplexError
from ..._arrays.lazy import cached_property
from ..arrays import smoothness
from ..arrays.complex_pairs import Pair
from ..arrays.graph import Body
from ..arrays.operations import Parameter, Shape
from ..arrays.rolling import rolled
from ..errors import TOO_LARGE, NotPureError, NoTraceError, UntraceableError
from ..scalars.graph import reachable
from .reasons import ImpureError, Place, function_of, located
from .recording import LARGEST_LOOP, Recording, TooManyPathsError
from .sandbox import Sandbox
from .stand_ins import numpy_for
from .symbol import Symbol, apply_function, lift

# A loop of no more passes than there are variables, such as one over peaks, stays unrolled, so that
# each pass has derivatives by its own variables only. Beyond this many, that is done otherwise.
_LEAST_PASSES, _MOST_UNROLLED = 12, 256
_LEAST_SEARCHES = 4  # for a root, each of which is so much code that a shorter loop is rolled too

Call = Callable[[Callable[[Any], Any], Any, list[Any]], Sequence[Any]]


@dataclass(frozen=True, eq=False)
class Recorded:
    body: Body  # of the variables, the problem's own arrays, and then what it captured
    captured: list[Any]
    dtype: np.dtype[Any]
    has_timetable: bool
    needs_double: bool
    integrates: bool
    slowness: str | None  # why only `jit=True` should compile it
    has_only_seams: bool  # its comparisons are all inside continuous functions of libraries

    @cached_property
    def is_smooth(self) -> bool:
        """Return whether the graph proves that its derivatives are the function's slopes."""
        return smoothness.is_smooth(self.body)

    @cached_property
    def may_jump(self) -> bool:
        """Return whether its slopes may be wrong anywhere but at a corner."""
        return not (self.has_only_seams or smoothness.is_smooth(self.body, but_for_corners=True))


def trace(
    call: Call, dtype: Any, x_shape: Shape, data: Sequence[tuple[Shape, Any]], *, strict: bool
) -> Recorded:
    """Record `call(convert, x, data)`, which runs the user's code after passing it to `convert`.

    `data` are the shapes and dtypes of one problem's arrays.
    """
    for _, data_dtype in data:
        if data_dtype.kind not in "biufc":
            raise NoTraceError(f"its data are {data_dtype}")
    joins = False
    while True:
        recording = Recording(dtype, numpy_for)
        sandbox = Sandbox(recording, strict=strict, joins=joins)
        try:
            with np.errstate(all="ignore"):
                return _recorded(call, recording, sandbox, x_shape, data)
        except ComplexError:
            raise
        except ImpureError as error:
            reason = f"it uses {error}, which is not known to be pure"
            raise NotPureError(located(reason, _places(error, sandbox))) from error
        except (Exception, UntraceableError) as error:
            if joins or not isinstance(recording.refusal, TooManyPathsError):
                cause = recording.refusal or error
                raise NoTraceError(located(_explained(cause), _places(cause, sandbox))) from error
        joins = True


def _recorded(
    call: Call, recording: Recording, sandbox: Sandbox, x_shape: Shape, data: Any
) -> Recorded:
    """Run the call along each of its paths, and close the graph over what it captured."""
    graph = recording.graph
    x, *arrays = (
        graph.parameter(shape)
        for shape in (
            x_shape,
            *(shape + (2,) * (data_dtype.kind == "c") for shape, data_dtype in data),
        )
    )
    recording.data = arrays
    symbols = [
        Symbol(recording, _as_data(node, dtype), dtype, writeable=False)
        for node, (_, dtype) in zip(arrays, data, strict=True)
    ]

    def path() -> list[Any]:
        parts = call(sandbox.convert, Symbol(recording, x, graph.dtype), symbols)
        if recording.refusal is not None:
            raise recording.refusal
        return [lift(recording, part, "f") for part in parts]

    *others, (_, outputs) = recording.paths(path)
    for taken, parts in others:
        outputs = list(map(taken.where, parts, outputs))
    has_only_seams = bool(recording.seamless) and smoothness.has_only_seams(x, recording.seamless)
    graph.most_nodes = 2 * LARGEST_LOOP
    least = max(_LEAST_PASSES, x.size + 1 if x.size <= _MOST_UNROLLED else 0)
    least = _LEAST_SEARCHES if recording.searches >= _LEAST_SEARCHES else least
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
        recording.slowness,
        has_only_seams,
    )


def _as_data(node: Any, dtype: Any) -> Any:
    if dtype.kind == "c":
        return Pair(node[..., 0], node[..., 1])
    return node.differs(0.0) if dtype.kind == "b" else node


def _places(error: BaseException, sandbox: Sandbox) -> list[Place]:
    """Return the lines that led to an error, outermost first, after those of the definitions."""
    steps = traceback.walk_tb(error.__traceback__)
    running = [(frame.f_code.co_filename, line) for frame, line in steps]
    return [*reversed(sandbox.definitions), *running, *sandbox.copying]


def _explained(error: BaseException) -> str:
    """Return why a trace failed, with the name of the library's function if it was in one."""
    if isinstance(error, RecursionError) or error.args == (TOO_LARGE,):
        return TOO_LARGE
    called = ""
    for frame, _ in traceback.walk_tb(error.__traceback__):
        # SciPy does not know symbols and fails somewhere inside, so its entry is what is named.
        module = str(frame.f_globals.get("__name__"))
        if module.startswith("scipy.") and not called:
            return f"the function {function_of(frame)} has no compiled form"
        if frame.f_code is apply_function.__code__:
            called = called or frame.f_locals["name"]
        elif not module.startswith(("xpoptim.", "numpy.", "scipy.")):  # back in the user's code
            called = ""
    is_refusal = isinstance(error, UntraceableError)
    reason = f"{error} has no compiled form" if is_refusal else f"it raised {error!r}"
    return reason if called in reason else f"{reason}, within {called}"
