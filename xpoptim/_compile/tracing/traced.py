"""A recorded function as one problem's scalar operations, and with its derivative in a kernel."""

from collections.abc import Callable, Container, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ..._arrays.lazy import cached_property
from ..arrays.lowering import Lowering
from ..arrays.operations import Shape
from ..errors import TOO_LARGE, UntraceableError
from ..scalars import operations as ops
from ..scalars.differentiate import Differentiator
from ..scalars.graph import LARGEST_GRAPH, Graph, Index, Node, reachable
from ..scalars.printer import printed
from ..scalars.rewrite import rewritten, with_reciprocals
from ..tensors.tensor import Tensor, flat
from .trace import Recorded

_LARGEST_LOWERED = 30_000  # operations, which leaves room for their derivatives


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
        """Return the printed graph, which identifies the function in caches."""
        return _text(self.outputs)


def unrolled_length(n: int) -> int:
    """Return the longest axis that is not a loop: the variables, with room for one more."""
    return max(n + 1, 6)


def lowered(recorded: Recorded) -> Traced:
    """Lower a graph of arrays to one problem's scalar operations."""
    body, dtype = recorded.body, recorded.dtype
    x, *others = body.parameters
    graph = Graph(dtype, short=unrolled_length(x.size))
    graph.most_nodes, count = _LARGEST_LOWERED, len(others) - len(recorded.captured)
    inputs = [
        Tensor.build(graph, x.shape, lambda at: graph.node(ops.Variable(flat(at, x.shape)), "f"))
    ]
    inputs += [_data(graph, number, node.shape) for number, node in enumerate(others[:count])]
    flats, resident, first = [], [], 0
    for node, array in zip(others[count:], recorded.captured, strict=True):
        is_resident = not isinstance(array, np.ndarray | float)
        flats.append(np.zeros(node.size) if is_resident else np.ravel(array))
        resident += [(first, array)] * is_resident
        inputs.append(_captured(graph, first, node.shape))
        first += node.size
    try:
        lowering = Lowering(graph, differentiated=len(body.outputs) == 1)
        outputs = [_output(part) for part in lowering(body, inputs)]
    except RecursionError as error:
        raise UntraceableError(TOO_LARGE) from error
    graph.most_nodes = LARGEST_GRAPH  # for the derivative
    return Traced(outputs, dtype, flats, resident)


def _data(graph: Graph, number: int, shape: Shape) -> Tensor:
    return Tensor.build(
        graph,
        shape,
        lambda at: graph.node(ops.Data(number), "f", graph.converted(flat(at, shape), "n")),
    )


def _captured(graph: Graph, first: int, shape: Shape) -> Tensor:
    """Return the tensor that reads a captured array from the inputs, from entry `first` on."""
    tensor = Tensor.build(
        graph,
        shape,
        lambda at: graph.node(ops.INPUT, "f", graph.converted(flat(at, shape) + first, "n")),
    )
    tensor.gather = lambda places: graph.node(
        ops.GATHER, "f", graph.node(ops.INPUTS, "p"), places + first
    )
    return tensor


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


def loses_digits(traced: Traced, wide: Container[int]) -> bool:
    """Return whether it subtracts, or the like, among data that are `wide`r than its floats.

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
    """Return the outputs, and if there is only one also its derivative, with a last axis of n."""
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
    """Copy an output into the graph of x. `inputs` gives an input, or for `None` their address."""
    graph, variables = x.graph, list(x.nodes.flat)

    def rule(node: Node, new: list[Node]) -> Node | None:
        if isinstance(node.op, ops.Sloped):
            return new[0]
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
