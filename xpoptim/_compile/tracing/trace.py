"""Tracing a function of the variables and the data, along each way through its branches."""

import linecache
import math
import traceback
from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import takewhile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from ..arrays.tensor import Shape, Tensor, elementwise, flat
from ..errors import TOO_LARGE, NotPureError, UntraceableError
from ..scalars import operations as ops
from ..scalars.differentiate import Differentiator
from ..scalars.graph import LARGEST_GRAPH, Graph, Index, Node, reachable
from ..scalars.printer import printed
from ..scalars.rewrite import rewritten, with_reciprocals
from .recording import Recording
from .sandbox import Sandbox
from .stand_ins import ImpureError, numpy_for
from .symbol import Symbol, lift

_LARGEST_TRACE = 12_000  # operations, which take about half a second to record
_OWN_FOLDERS = str(Path(np.__file__).parent), str(Path(__file__).parents[2])


class Output(NamedTuple):
    """An array of one problem, as its nodes for one value of the index of its long axes."""

    shape: Shape
    axes: tuple[int, ...]
    counter: Node | None
    row: Sequence[Node]


@dataclass(frozen=True, eq=False)
class Traced:
    outputs: list[Output]
    dtype: Any
    captured: list[Any]  # flat arrays
    resident: list[tuple[int, Any]]  # arrays on a GPU that are to be copied among those, and where

    @cached_property
    def inputs(self) -> Any:
        with np.errstate(all="ignore"):
            return np.concatenate([*self.captured, [0.0]]).astype(self.dtype)

    @cached_property
    def operations(self) -> int:
        return len(reachable([node for output in self.outputs for node in output.row]))

    @cached_property
    def key(self) -> str:
        """The printed graph."""
        return _text(self.outputs)


def unrolled_length(n: int) -> int:
    """The longest axis that is not a loop: the variables, with room for one more."""
    return max(n + 1, 6)


def trace(
    call: Callable[[Callable[[Any], Any], Any, list[Any]], Sequence[Any]],
    dtype: Any,
    x_shape: Shape,
    data: Sequence[tuple[Shape, Any]],
    *,
    strict: bool,
) -> Traced:
    """`call(convert, x, data)` runs the user's code, which it first passes through `convert`.

    `data` are the shapes and dtypes of one problem's arrays.
    """
    graph = Graph(dtype, short=unrolled_length(math.prod(x_shape)))
    graph.most_nodes = _LARGEST_TRACE
    recording = Recording(graph, numpy_for)
    sandbox = Sandbox(recording, strict=strict)
    x = Tensor.build(graph, x_shape, lambda at: graph.node(ops.Variable(flat(at, x_shape)), "f"))
    own = [
        Symbol(recording, _data(graph, j, *form), form[1], writeable=False)
        for j, form in enumerate(data)
    ]
    merged: list[Tensor] = []
    try:
        with np.errstate(all="ignore"):
            remains = True
            while remains:
                found = [
                    lift(recording, part, "f")
                    for part in call(sandbox.convert, Symbol(recording, x, dtype), own)
                ]
                if recording.refusal is not None:
                    raise recording.refusal
                taken, remains = recording.end_path()
                merged = [
                    elementwise(graph.select, taken, *pair)
                    for pair in zip(found, merged, strict=False)
                ] or found
            outputs = [_output(part) for part in merged]
    except ImpureError as error:
        raise NotPureError(f"it uses {error}, which is not known to be pure") from error
    except (Exception, UntraceableError) as error:
        raise UntraceableError(_explained(recording.refusal or error)) from error
    graph.most_nodes = LARGEST_GRAPH  # for the derivative
    return Traced(outputs, np.dtype(dtype), recording.arrays, recording.resident)


def _data(graph: Graph, number: int, shape: Shape, dtype: Any) -> Tensor:
    if dtype.kind not in "biuf":
        raise UntraceableError(f"its data are {dtype}")

    def element(at: tuple[Index, ...]) -> Node:
        node = graph.node(ops.Data(number), "f", graph.converted(flat(at, shape), "n"))
        return node.differs(0.0) if dtype.kind == "b" else node

    return Tensor.build(graph, shape, element)


def _output(values: Tensor) -> Output:
    axes = values.loop_axes()
    index = values.loop(axes) if axes else None
    return Output(
        values.shape,
        axes,
        index,
        [values.element(at) for at in values.rows(axes, 0 if index is None else index)],
    )


def _text(outputs: list[Output]) -> str:
    forms = [(output.shape, output.axes) for output in outputs]
    return f"{printed([node for output in outputs for node in output.row])}\nas {forms}"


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


def loses_digits(traced: Traced, wide: Container[int]) -> bool:
    """Whether it subtracts, or the like, among data that are `wide`r than its own floats.

    Rounding a clock to float32 before its first reading is taken off would leave nothing.
    """
    of_wide: set[Node] = set()
    varying: set[Node] = set()
    for node in reachable([node for output in traced.outputs for node in output.row]):
        op = node.op
        if isinstance(op, ops.Variable) or not varying.isdisjoint(node.inputs):
            varying.add(node)
        elif not of_wide.isdisjoint(node.inputs):
            if op in (ops.ADD, ops.SUB, ops.LT, ops.LE) or isinstance(op, ops.Apply):
                return True
            of_wide.add(node)
        elif isinstance(op, ops.Data) and op.array in wide:
            of_wide.add(node)
    return False


def with_derivative(traced: Traced, n: int) -> list[Output]:
    """The outputs, and if there is only one, also its derivative, which has a last axis of n."""
    outputs = [output._replace(row=with_reciprocals(output.row)) for output in traced.outputs]
    if len(outputs) > 1:
        return outputs
    (value,), graph = outputs, outputs[0].row[0].graph
    variables, zero = (
        [graph.node(ops.Variable(j), "f") for j in range(n)],
        graph.constant(0, "f"),
    )
    gradients = map(Differentiator(graph).gradient, value.row)
    row = [gradient.get(variable, zero) for gradient in gradients for variable in variables]
    return [value, value._replace(shape=(*value.shape, n), row=row)]


def instantiated(
    output: Output,
    x: Tensor,
    data: Sequence[Callable[[Node], Node]],
    inputs: Callable[[Node | None], Node],
) -> Tensor:
    """An output in the graph of x. `inputs` gives one of those, or with `None` their address."""
    graph, variables = x.graph, list(x.nodes.flat)

    def rule(node: Node, new: list[Node]) -> Node | None:
        if node.op in (ops.INPUT, ops.INPUTS):
            return inputs(new[0] if new else None)
        if isinstance(node.op, ops.Data):
            return data[node.op.array](new[0])
        return variables[node.op.place] if isinstance(node.op, ops.Variable) else None

    row = rewritten(output.row, graph, rule)
    if output.counter is None:
        return Tensor.of(graph, row).reshape(output.shape)
    index = graph.index(output.counter.length)
    inner = [axis for axis in range(len(output.shape)) if axis not in output.axes]

    def element(at: tuple[Index, ...]) -> Node:
        long, short = (
            flat([at[a] for a in axes], [output.shape[a] for a in axes])
            for axes in (output.axes, inner)
        )
        if long is index:
            return graph.pick(row, short)
        return graph.read(graph.table(index, row), long * len(row) + short, "f")

    return Tensor(graph, output.shape, element=element)
