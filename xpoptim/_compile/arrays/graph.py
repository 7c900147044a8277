"""A graph whose nodes have shapes. Its size depends on the traced code, and not on the data."""

import math
from collections.abc import Callable, Sequence
from itertools import accumulate, groupby, pairwise
from typing import Any

import numpy as np

from ..._arrays.lazy import cached_property
from ..errors import TOO_LARGE, UntraceableError
from ..scalars import operations as ops
from ..scalars.graph import Graph, Node, reachable
from ..scalars.operations import Arithmetic, Kind, Operation
from ..scalars.printer import printed
from ..scalars.rewrite import copied
from . import operations as shaped
from .operations import Shape, View

_MOST_RUNS = 8  # an index of more slices than this is looked up, which is less code; empirical


class ArrayNode(Node):
    """An array of one problem. Arithmetic acts on each entry, and broadcasts."""

    __slots__ = ("shape",)
    graph: "ArrayGraph"
    inputs: tuple["ArrayNode", ...]
    shape: Shape
    __iter__ = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def __getitem__(self, key: Any) -> "ArrayNode":
        key = key if type(key) is tuple else (key,)
        if is_basic(key):
            return self.viewed(sliced(self.shape, key))
        if len(key) == 1 and self.ndim and np.ndim(key[0]) == 1:
            places = np.arange(self.shape[0])[key[0]]
            return self._along(0, places) if len(places) else self[:0]
        return self.rearranged(lambda array: array[key])

    def viewed(self, view: View) -> "ArrayNode":
        """Return a view of the array, taken straight from its source or piece where that can be."""
        if view.shape == self.shape and view == sliced(self.shape, ()):
            return self
        op, inputs = self.op, self.inputs
        if isinstance(op, View):
            zero, units = op.source([0] * self.ndim), zip(*view.steps, strict=True)
            moves = [op.source(unit) for unit in units] if view.steps else [zero] * len(view.shape)
            steps = tuple(tuple(move[i] - start for move in moves) for i, start in enumerate(zero))
            return inputs[0].viewed(View(view.shape, op.source(view.origins), steps))
        if isinstance(op, shaped.Stack) and not any(view.steps[0]):
            return inputs[view.origins[0]].viewed(
                View(view.shape, view.origins[1:], view.steps[1:])
            )
        if isinstance(op, shaped.Concat) and 0 not in view.shape:
            axis, first = op.axis, 0
            spans = [step * (n - 1) for step, n in zip(view.steps[axis], view.shape, strict=True)]
            low, high = (view.origins[axis] + sum(f(0, s) for s in spans) for f in (min, max))
            for piece in inputs:
                if first <= low and high < first + piece.shape[axis]:
                    origins = tuple(i - first * (a == axis) for a, i in enumerate(view.origins))
                    return piece.viewed(View(view.shape, origins, view.steps))
                first += piece.shape[axis]
        return self.graph.node(view, self.kind, self)

    def rearranged(self, function: Callable[[Any], Any]) -> "ArrayNode":
        """Apply a NumPy function that only selects, repeats or reorders entries."""
        shape = np.shape(function(np.broadcast_to(False, self.shape)))
        if 0 in shape:
            return self.graph.full(shape, 0, self.kind)
        grids = np.indices(self.shape, np.int32, sparse=True)
        maps = [_compressed(function(np.broadcast_to(grid, self.shape))) for grid in grids]
        lines = [_as_line(places) for places in maps]
        if None not in lines:
            origins, steps = zip(*lines, strict=True) if lines else ((), ())
            return self.viewed(View(shape, origins, steps))
        if len(shape) == self.ndim and all(m.size == m.shape[a] for a, m in enumerate(maps)):
            for axis, places in enumerate(maps):
                self = self._along(axis, np.broadcast_to(places.ravel(), shape[axis]))
            return self
        places = np.broadcast_to(np.ravel_multi_index(maps, self.shape), shape)
        return self.reshape(-1).taken(self.graph.places(places))

    def _along(self, axis: int, places: Any) -> "ArrayNode":
        """Take some places along an axis, as a few slices if they are those, as in a roll."""
        before, rest = (slice(None),) * axis, places
        pieces: list[ArrayNode] = []
        while len(rest) and len(pieces) < min(_MOST_RUNS, 1 + len(places) // 4):
            steps = np.diff(rest)
            count = 1 + int(np.argmax(np.append(steps != steps[:1], True)))
            first, step = int(rest[0]), int(steps[0]) if count > 1 else 0
            end = first + count * step
            cut = slice(first, end if end >= 0 else None, step) if step else slice(first, first + 1)
            shape = (*self.shape[:axis], count, *self.shape[axis + 1 :])
            pieces.append(self[(*before, cut)].broadcast_to(shape))
            rest = rest[count:]
        if len(rest):
            return self.moved(axis, 0).taken(self.graph.places(places)).moved(0, axis)
        return concatenate(pieces, axis)

    def kept(self) -> "ArrayNode":
        return self.graph.node(ops.KEPT, "f", self)

    def taken(self, places: "ArrayNode") -> "ArrayNode":
        return self.graph.node(shaped.Take(), self.kind, self, places)

    def _with_axes(self, shape: Shape, axes: Sequence[int]) -> "ArrayNode":
        """Return the view of that shape in which axis i of this array becomes `axes[i]`."""
        steps = (
            tuple([int(a == axis and n > 1) for a in range(len(shape))])
            for axis, n in zip(axes, self.shape, strict=True)
        )
        return self.viewed(View(shape, (0,) * self.ndim, tuple(steps)))

    def moved(self, source: int, destination: int) -> "ArrayNode":
        order = list(range(self.ndim))
        order.insert(destination % self.ndim, order.pop(source))
        return self._with_axes(tuple(self.shape[a] for a in order), np.argsort(order).tolist())

    @property
    def mT(self) -> "ArrayNode":
        return self.moved(-1, -2)

    def broadcast_to(self, shape: Shape) -> "ArrayNode":
        if shape == self.shape:
            return self
        if np.broadcast_shapes(shape, self.shape) != shape:
            raise ValueError(f"the shape {self.shape} cannot be broadcast to {shape}")
        return self._with_axes(shape, range(len(shape) - self.ndim, len(shape)))

    def reshape(self, shape: Any) -> "ArrayNode":
        """Return the array in another shape, as a view if only axes of length one differ."""
        if shape == self.shape:
            return self
        shape = np.broadcast_to(False, self.shape).reshape(shape).shape
        if [n for n in shape if n != 1] == [n for n in self.shape if n != 1]:
            long = iter([axis for axis, n in enumerate(shape) if n != 1])
            return self._with_axes(shape, [0 if n == 1 else next(long) for n in self.shape])
        if isinstance(self.op, shaped.Reshape):
            return self.inputs[0].reshape(shape)
        return self.graph.node(shaped.Reshape(shape), self.kind, self)

    def reduced(self, op: Arithmetic, axis: Any = None, keepdims: bool = False) -> "ArrayNode":
        """Combine the entries along some axes, or all, by a binary operation."""
        normalized = np.lib.array_utils.normalize_axis_tuple
        axes = range(self.ndim) if axis is None else normalized(axis, self.ndim)
        if any(self.shape[a] == 0 for a in axes):
            raise UntraceableError("a reduction over no entries")
        long = tuple(sorted(a for a in axes if self.shape[a] > 1))
        folded = self.graph.node(shaped.Fold(op, long), self.kind, self) if long else self
        if keepdims:
            return folded
        return folded[tuple(0 if a in axes else slice(None) for a in range(self.ndim))]

    def sum(self, axis: Any = None, keepdims: bool = False) -> "ArrayNode":
        return self.reduced(ops.ADD, axis, keepdims)

    def running_sum(self, axis: int) -> "ArrayNode":
        return self.graph.node(shaped.RunningSum(axis % self.ndim), "f", self)

    def __matmul__(self, other: "ArrayNode") -> "ArrayNode":
        """Multiply matrices, or stacks of them. Both have two axes at least."""
        ndim = max(self.ndim, other.ndim)
        pair = (side[(None,) * (ndim - side.ndim)] for side in (self, other))
        return self.graph.node(shaped.Product(), "f", *pair)


class ArrayGraph(Graph):
    """A graph of arrays. Operands keep their written order, so that a loop's passes look alike."""

    sorts_operands = False
    nodes: list[ArrayNode]  # type: ignore[assignment]
    # Each gives an `ArrayNode`.
    node: Callable[..., ArrayNode]
    constant: Callable[..., ArrayNode]
    converted: Callable[..., ArrayNode]

    def _new(
        self, op: Operation, kind: Kind, inputs: Any, loop: int = 0, literal: Any = None
    ) -> ArrayNode:
        """Append a node, with the shape that its operation gives it."""
        if len(self.nodes) >= self.most_nodes:
            self.when_full()
        node = ArrayNode(self, op, kind, inputs, 0, literal)
        if isinstance(op, shaped.Shaped):
            node.shape = op.shape_of(*[source.shape for source in inputs])
        else:
            node.shape = _common_shape(inputs)
        self.nodes.append(node)
        return node

    def when_full(self) -> None:
        raise UntraceableError(TOO_LARGE)

    # A simplification may drop an operand, but not its shape.

    def binary(self, op: Arithmetic, a: Any, b: Any) -> ArrayNode:
        return _shaped_as(super().binary(op, a, b), a, b)

    def select(self, condition: Node, a: Any, b: Any) -> ArrayNode:
        return _shaped_as(super().select(condition, a, b), condition, a, b)

    def parameter(self, shape: Shape, kind: Kind = "f") -> ArrayNode:
        """Return a new parameter."""
        return self._new(shaped.Parameter(len(self.nodes), shape), kind, ())

    def places(self, integers: Any) -> ArrayNode:
        return self.node(shaped.Places(shaped.Integers(integers)), "i")

    def full(self, shape: Shape, value: Any, kind: Kind = "f") -> ArrayNode:
        return self.constant(value, kind).viewed(View(shape, (), ()))

    def numbers(self, values: Any) -> ArrayNode:
        """Return a short vector of constants."""
        return stack([self.constant(value, "f") for value in values])

    def copy(self, node: ArrayNode, inputs: Sequence[ArrayNode]) -> ArrayNode:
        """Apply a node's operation to other inputs, which may let it be simplified."""
        op = node.op
        if isinstance(op, View):
            return inputs[0].viewed(op)
        if isinstance(op, shaped.Stack):
            return stack(inputs)
        return copied(self, node, list(inputs))  # type: ignore[return-value]


class Body(shaped.Named):
    """A function, in a graph of its own."""

    def __init__(self, parameters: Sequence[ArrayNode], outputs: Sequence[ArrayNode]) -> None:
        self.parameters, self.outputs = list(parameters), list(outputs)

    @cached_property
    def name(self) -> str:
        return shaped.Named(f"{self.outputs[0].graph.dtype}{self.text}".encode()).name

    @cached_property
    def text(self) -> str:
        return printed([*self.parameters, *self.outputs])

    @cached_property
    def nodes(self) -> list[ArrayNode]:
        return reachable(self.outputs)  # type: ignore[return-value]

    @classmethod
    def closed(
        cls, cuts: Sequence[ArrayNode], outputs: Sequence[ArrayNode], *, whole: bool = False
    ) -> tuple["Body", list[ArrayNode]]:
        """Return the outputs as a body of the parameters `cuts`, and the other nodes that it takes.

        If `whole`, those parameters are all that there are, and it needs no others.
        """
        first = min((cut.number for cut in cuts), default=math.inf)
        nodes: Any = reachable(outputs, lambda node: node.number <= first)
        inside = {*cuts, *(nodes if whole else ())}
        for node in nodes:
            if not inside.isdisjoint(node.inputs):
                inside.add(node)
        used = [a for node in nodes if node in inside for a in node.inputs] + list(outputs)
        others = [a for a in dict.fromkeys(used) if a not in inside and a.literal is None]
        graph = ArrayGraph(outputs[0].graph.dtype)
        graph.most_nodes = outputs[0].graph.most_nodes
        copies = {node: graph.parameter(node.shape, node.kind) for node in (*cuts, *others)}
        parameters = list(copies.values())
        return cls(parameters, _copied_into(graph, nodes, copies, outputs, inside)), others

    def __call__(self, *inputs: ArrayNode) -> list[ArrayNode]:
        """Write the body out in the inputs' graph, and return its outputs there."""
        copies = dict(zip(self.parameters, inputs, strict=True))
        return _copied_into(inputs[0].graph, self.nodes, copies, self.outputs, set(self.nodes))

    @cached_property
    def is_elementwise(self) -> bool:
        """Return whether it could as well be given arrays in place of its numbers."""
        plain = Arithmetic, ops.Apply, ops.Constant, shaped.Parameter
        return all(isinstance(node.op, plain) for node in self.nodes)

    @cached_property
    def has_routines(self) -> bool:
        """Return whether it factorises or sorts, in a loop or not."""
        return any(
            isinstance(node.op, shaped.Algebraic)
            or (isinstance(node.op, shaped.Scan) and node.op.body.has_routines)
            for node in self.nodes
        )

    @cached_property
    def steps(self) -> int:
        """Count the operations that running it takes, with its loops written out."""
        return sum(
            node.op.body.steps * min(node.op.count, USUAL_PASSES if node.op.stops else math.inf)
            if isinstance(node.op, shaped.Scan)
            else bool(node.inputs)
            for node in self.nodes
        )


USUAL_PASSES = 10  # of a loop that stops by itself, for estimates of work; empirical


def _copied_into(
    graph: ArrayGraph, nodes: Any, copies: dict[ArrayNode, ArrayNode], outputs: Any, wanted: Any
) -> list[ArrayNode]:
    for node in nodes:
        if node not in copies and (node in wanted or node.literal is not None):
            copies[node] = graph.copy(node, [copies[source] for source in node.inputs])
    return [copies[node] for node in outputs]


def is_basic(key: tuple[Any, ...]) -> bool:
    """Return whether NumPy would give a view for this index."""
    return all(
        type(k) in (int, slice) or k is None or k is ... or isinstance(k, np.integer) for k in key
    )


def sliced(shape: Shape, key: tuple[Any, ...]) -> View:
    """Return the view that a basic index takes of an array of this shape."""
    spare = len(shape) - sum(k is not None and k is not ... for k in key)
    if spare < 0:
        raise IndexError(f"too many indices for an array of shape {shape}")
    at = key.index(...) if ... in key else len(key)
    lengths: list[int] = []
    lines: list[tuple[int, int, int]] = []  # the origin, the step, and the axis that it is along
    for k in (*key[:at], *[slice(None)] * spare, *key[at + 1 :]):
        if k is None:
            lengths.append(1)
        elif type(k) is slice:
            kept = range(shape[len(lines)])[k]
            lines.append((kept.start if kept else 0, kept.step * (len(kept) > 1), len(lengths)))
            lengths.append(len(kept))
        else:
            lines.append((range(shape[len(lines)])[k], 0, 0))
    steps = tuple(
        tuple([step * (a == axis) for a in range(len(lengths))]) for _, step, axis in lines
    )
    return View(tuple(lengths), tuple([line[0] for line in lines]), steps)


def _compressed(places: Any) -> Any:
    """Cut an array of places to a length of one along the axes where it does not change."""
    places = np.asarray(places)
    for axis in range(places.ndim):
        first = places[(slice(None),) * axis + (slice(1),)]
        if places.strides[axis] == 0 or (places == first).all():
            places = first
    return places


def _as_line(places: Any) -> Any:
    """Return the origin of some places and their step along each axis, or `None` if not linear."""
    origin, units = (
        int(places.flat[0]),
        np.eye(places.ndim, dtype=int) * (np.array(places.shape) > 1),
    )
    steps = tuple(int(places[tuple(unit)]) - origin for unit in units)
    (line,) = View(places.shape, (origin,), (steps,)).source(np.indices(places.shape, sparse=True))
    return (origin, steps) if np.all(places == line) else None


def _common_shape(operands: Any) -> Shape:
    shape: Shape = ()
    for operand in operands:
        theirs = getattr(operand, "shape", ())
        if theirs and theirs != shape:
            shape = np.broadcast_shapes(shape, theirs) if shape else theirs
    return shape


def _shaped_as(result: Any, *operands: Any) -> ArrayNode:
    return result.broadcast_to(_common_shape(operands))


def concatenate(arrays: Sequence[ArrayNode], axis: int) -> ArrayNode:
    shape = np.concatenate([np.broadcast_to(False, a.shape) for a in arrays], axis).shape
    axis %= len(shape)
    arrays = [a for a in arrays if a.shape[axis]] or arrays[:1]
    if len(arrays) == 1:
        return arrays[0]
    return arrays[0].graph.node(shaped.Concat(axis), arrays[0].kind, *arrays)


def stack(arrays: Sequence[ArrayNode], axis: int = 0) -> ArrayNode:
    """Stack arrays along a new axis.

    Many views of a few arrays, as the passes of a loop leave, are taken from those at once.
    """
    graph, shape = arrays[0].graph, arrays[0].shape
    if any(array.shape != shape for array in arrays):
        raise ValueError("all input arrays must have the same shape")
    if axis:
        return stack(arrays).moved(0, axis)
    bases = [a.inputs[0] if isinstance(a.op, View) else a for a in arrays]
    distinct = list(dict.fromkeys(bases))
    if len(arrays) <= _MOST_RUNS or 2 * len(distinct) > len(arrays):
        return graph.node(shaped.Stack(), arrays[0].kind, *arrays)
    firsts = dict(zip(distinct, accumulate((b.size for b in distinct), initial=0), strict=False))
    offsets: dict[Any, Any] = {}
    places = []
    for array, base in zip(arrays, bases, strict=True):
        view: Any = sliced(shape, ()) if array is base else array.op
        if (key := (base.shape, view.steps)) not in offsets:
            offsets[key] = View(shape, (0,) * base.ndim, view.steps).places(base.shape)
        first = 0
        for i, length in zip(view.origins, base.shape, strict=True):
            first = first * length + i
        places.append(offsets[key] + (firsts[base] + first))
    return picked(distinct, np.array(places))


def picked(arrays: Sequence[ArrayNode], places: Any) -> ArrayNode:
    """Return entries of the arrays, by their places in all of them, flat and end to end."""
    ends = np.cumsum([0, *(array.size for array in arrays)])
    owners = np.searchsorted(ends, places, "right") - 1
    used = np.unique(owners)
    if len(used) == 1 and arrays[used[0]].ndim:
        only = arrays[used[0]]
        return only.rearranged(lambda a: a[np.unravel_index(places - ends[used[0]], only.shape)])
    cuts = [0, *np.flatnonzero(np.diff(owners.ravel())) + 1, places.size]
    if places.ndim and 2 < len(cuts) <= _MOST_RUNS + 1 and not np.any(np.mod(cuts, places[0].size)):
        rows = [cut // places[0].size for cut in cuts]
        return concatenate([picked(arrays, places[a:b]) for a, b in pairwise(rows)], 0)
    kept = [arrays[i] for i in used]
    shifts = np.cumsum([0, *(array.size for array in kept[:-1])]) - ends[used]
    pooled = places + shifts[np.searchsorted(used, owners)]
    groups = [list(group) for _, group in groupby(kept, lambda array: array.shape)]
    pool = concatenate([(stack(g) if len(g) > 1 else g[0]).reshape(-1) for g in groups], 0)
    return pool[pooled.ravel()].reshape(pooled.shape)
