"""Arrays of nodes.

A small array holds its nodes, and NumPy does its indexing and broadcasting. A long one is a
function from an index to a node, so it costs nothing until a loop asks for an entry.
"""

import math
import operator
from collections.abc import Callable, Sequence
from functools import partial, reduce
from typing import Any, NoReturn, TypeAlias

import numpy as np

from ..errors import TOO_LARGE, UntraceableError
from ..functions import FUNCTIONS, Function
from ..scalars import operations as ops
from ..scalars.graph import MOST_INSTRUCTIONS, Graph, Index, Node
from ..scalars.operations import Kind

Shape: TypeAlias = tuple[int, ...]
Element: TypeAlias = Callable[[tuple[Index, ...]], Node]

_LONGEST_LOOKUP = 100_000  # an irregular index becomes a table in the kernel's text; empirical
_DEEPEST = 64  # well within Python's limit on recursion
_PARTIAL_SUMS = 4  # independent chains hide the latency of an addition


def _operator(op: ops.Arithmetic, *, swapped: bool = False) -> Callable[["Tensor", Any], "Tensor"]:
    def apply(tensor: "Tensor", other: Any) -> "Tensor":
        operands = (other, tensor) if swapped else (tensor, other)
        return elementwise(partial(tensor.graph.binary, op), *operands)

    return apply


def _if_it_fits(shape: Shape) -> Shape:
    """Return the shape, unless a module could not have an instruction for each of its entries."""
    if math.prod(shape) > MOST_INSTRUCTIONS:
        raise UntraceableError(TOO_LARGE)
    return shape


class Tensor:
    """An immutable array. Either `nodes` is an array of them, or it is `None` and this is lazy."""

    __array_ufunc__ = None

    def __init__(
        self, graph: Graph, shape: Shape, nodes: Any = None, element: Element | None = None
    ) -> None:
        self.graph, self.shape, self.nodes, self._element = graph, shape, nodes, element
        self.home: tuple[Node, Index] | None = None  # a table, if it lies there in row-major order
        # From a flat place that each problem chooses to the entry, if it is an array of inputs.
        self.gather: Callable[[Node], Node] | None = None
        self._known: dict[tuple[Index, ...], Node] = {}
        self.depth = 0  # of the elementwise operations that an element waits for

    @classmethod
    def of(cls, graph: Graph, nodes: Any) -> "Tensor":
        nodes = np.asarray(nodes, object)
        return cls(graph, _if_it_fits(nodes.shape), nodes)

    @classmethod
    def build(
        cls, graph: Graph, shape: Shape, element: Element, *, may_loop: bool = True
    ) -> "Tensor":
        """Return the tensor of `element(index)`: lazy if it is long or large, else written out."""
        long = (may_loop or graph.rolled) and max(shape, default=0) > graph.short
        if (long or math.prod(shape) > graph.largest_unrolled) and 0 not in shape:
            return cls(graph, shape, element=element)
        nodes = np.empty(_if_it_fits(shape), object)
        for index in np.ndindex(shape):
            nodes[index] = element(index)
        return cls(graph, shape, nodes)

    @property
    def ndim(self) -> int:
        return len(self.shape)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def lazy(self) -> bool:
        return self.nodes is None

    @property
    def kind(self) -> Kind:
        return self.element((0,) * self.ndim).kind

    def element(self, index: tuple[Index, ...]) -> Node:
        """Return the node at an index, whose parts may be the counters of loops."""
        if self._element is not None:
            if index not in self._known:
                self._known[index] = self._element(index)
            return self._known[index]
        if not any(type(i) is Node for i in index):
            return self.nodes[index]
        part = self.nodes[tuple(slice(None) if type(i) is Node else i for i in index)]
        return self.graph.pick(
            list(part.flat), flat([i for i in index if type(i) is Node], part.shape)
        )

    def loop_axes(self) -> tuple[int, ...]:
        """Return the long axes; or, of a large array that has none, enough of its first ones."""
        if not self.lazy:
            return ()
        axes = [axis for axis, length in enumerate(self.shape) if length > self.graph.short]
        for axis, length in enumerate(self.shape):
            inner = math.prod(n for a, n in enumerate(self.shape) if a not in axes)
            if inner > self.graph.largest_unrolled and length > 1 and axis not in axes:
                axes.append(axis)
        return tuple(sorted(axes))

    def rows(self, axes: Sequence[int], index: Index) -> list[tuple[Index, ...]]:
        """Return the full indices that go with one flat index into `axes`."""
        outer = dict(zip(axes, unravel(index, [self.shape[a] for a in axes]), strict=True))
        inner = tuple(1 if a in axes else n for a, n in enumerate(self.shape))
        return [tuple(outer.get(a, i) for a, i in enumerate(at)) for at in np.ndindex(inner)]

    def loop(self, axes: Sequence[int]) -> Node:
        return self.graph.index(math.prod(self.shape[axis] for axis in axes))

    def tabulated(
        self, axes: Sequence[int], *, cumulative: bool = False, afresh: bool = False
    ) -> Node:
        if self.home and not (cumulative or afresh) and _is_row_major(self.shape, axes):
            return self.graph.offset(*self.home)
        index = self.loop(axes)
        row = [self.element(at) for at in self.rows(axes, index)]
        return self.graph.table(index, row, cumulative=cumulative)

    @classmethod
    def from_table(
        cls,
        table: Node,
        shape: Shape,
        kind: Kind,
        axes: Sequence[int],
        first: Index = 0,
        *,
        may_loop: bool = True,
    ) -> "Tensor":
        """Return the tensor that lies in a table from word `first` on, with `axes` slowest."""
        order = [*axes, *(axis for axis in range(len(shape)) if axis not in axes)]

        def element(index: tuple[Index, ...]) -> Node:
            place = flat([index[axis] for axis in order], [shape[axis] for axis in order])
            return table.graph.read(table, place + first, kind)

        tensor = cls.build(table.graph, shape, element, may_loop=may_loop)
        if tensor.lazy and table.graph.rolled and _is_row_major(shape, axes):
            tensor.home = table, first
        return tensor

    def stored(self, axes: Sequence[int] | None = None, *, cumulative: bool = False) -> "Tensor":
        """Return the same values, computed once by a loop over `axes` and then read from memory."""
        if not self.lazy:
            return self
        axes = self.loop_axes() if axes is None else axes
        return Tensor.from_table(
            self.tabulated(axes, cumulative=cumulative), self.shape, self.kind, axes
        )

    def rearranged(self, function: Callable[[Any], Any], *, may_loop: bool = False) -> "Tensor":
        """Apply a NumPy function that only selects, repeats or reorders entries.

        With `may_loop`, a small array that is repeated along a long axis becomes lazy.
        """
        if not self.lazy:
            nodes = np.asarray(function(self.nodes), object)
            if not (
                (may_loop or self.graph.rolled)
                and nodes.size > self.size
                and max(nodes.shape) > self.graph.short
            ):
                return Tensor.of(self.graph, nodes)
        axes = [np.broadcast_to(axis, self.shape) for axis in np.indices(self.shape, sparse=True)]
        shape = np.shape(function(np.broadcast_to(0, self.shape)))
        sources = [index_map(self.graph, np.asarray(function(axis))) for axis in axes]
        return Tensor.build(
            self.graph, shape, lambda at: self.element(tuple(f(at) for f in sources))
        )

    def __getitem__(self, key: Any) -> "Tensor":
        if type(key) is Node:
            return Tensor.build(self.graph, self.shape[1:], lambda at: self.element((key, *at)))
        return self.rearranged(lambda array: array[key])

    @property
    def mT(self) -> "Tensor":
        return self.rearranged(lambda array: array.mT)

    def first_rows(self, count: int) -> "Tensor":
        """Return the first rows of a stack of one matrix, which stay in its table."""
        part = self[:, :count, :]
        part.home = self.home
        return part

    def broadcast_to(self, shape: Shape) -> "Tensor":
        return self if shape == self.shape else self.rearranged(lambda a: np.broadcast_to(a, shape))

    def reshape(self, shape: Any) -> "Tensor":
        """Return the same entries in another shape."""
        if not self.lazy:
            return Tensor.of(self.graph, self.nodes.reshape(shape))
        shape = np.broadcast_to(0, self.shape).reshape(shape).shape
        if shape == self.shape:
            return self
        if [n for n in shape if n != 1] == [n for n in self.shape if n != 1]:
            long = [axis for axis, n in enumerate(shape) if n != 1]

            def element(at: tuple[Index, ...]) -> Node:
                places = iter(at[axis] for axis in long)
                return self.element(tuple(0 if n == 1 else next(places) for n in self.shape))

            return Tensor.build(self.graph, shape, element)
        return Tensor.build(
            self.graph, shape, lambda at: self.element(unravel(flat(at, shape), self.shape))
        )

    def reduced(self, op: ops.Arithmetic, axis: Any = None, keepdims: bool = False) -> "Tensor":
        """Combine the entries along some axes, by a loop over those that are long."""
        graph, everything = self.graph, tuple(range(self.ndim))
        axes = (
            everything if axis is None else np.lib.array_utils.normalize_axis_tuple(axis, self.ndim)
        )
        if any(self.shape[a] == 0 for a in axes):
            raise UntraceableError("a reduction over no entries")
        looped = [a for a in self.loop_axes() if a in axes]
        lengths = [self.shape[a] for a in looped]
        unrolled = list(
            np.ndindex(
                *(n if a in axes and a not in looped else 1 for a, n in enumerate(self.shape))
            )
        )

        def element(at: tuple[Index, ...]) -> Node:
            index = graph.index(math.prod(lengths), at) if looped else None
            base = [0 if a in axes else i for a, i in enumerate(at)]
            for a, i in zip(looped, unravel(index, lengths) if looped else (), strict=True):
                base[a] = i
            terms = [self.element(tuple(map(_plus, base, offsets))) for offsets in unrolled]
            return (
                _folded(op, terms) if index is None else graph.reduce(op, index, _folded(op, terms))
            )

        shape = tuple(1 if a in axes else n for a, n in enumerate(self.shape))
        kept = [a for a in self.loop_axes() if a not in axes]
        # Unrolled, it would be too large; and in a rolled graph each use would loop again.
        if kept and (graph.rolled or all(shape[a] <= graph.short for a in kept)):
            result = Tensor(graph, shape, element=element).stored(kept)
        else:
            result = Tensor.build(graph, shape, element, may_loop=self.lazy)
        return (
            result
            if keepdims
            else result.reshape([n for a, n in enumerate(shape) if a not in axes])
        )

    __add__, __radd__ = _operator(ops.ADD), _operator(ops.ADD, swapped=True)
    __sub__, __rsub__ = _operator(ops.SUB), _operator(ops.SUB, swapped=True)
    __mul__, __rmul__ = _operator(ops.MUL), _operator(ops.MUL, swapped=True)
    __rtruediv__ = _operator(ops.DIV, swapped=True)
    __and__ = __rand__ = _operator(ops.AND)
    __or__ = __ror__ = _operator(ops.OR)
    __lt__, __gt__ = _operator(ops.LT), _operator(ops.LT, swapped=True)
    __le__, __ge__ = _operator(ops.LE), _operator(ops.LE, swapped=True)
    __eq__, __ne__ = _operator(ops.EQ), _operator(ops.NE)  # type: ignore[assignment]
    __hash__ = object.__hash__

    def __truediv__(self, divisor: Any) -> "Tensor":
        if not self.graph.exact and type(divisor) is Tensor and 2 * divisor.size < self.size:
            return self * (1 / divisor)  # a division takes as long as ten products
        return elementwise(operator.truediv, self, divisor)

    def __mod__(self, divisor: Any) -> "Tensor":
        """Return the remainder of numbers that are not negative; for floats, by a power of two."""
        if self.kind != "f":
            return elementwise(operator.mod, self, divisor)
        return elementwise(lambda a: a - divisor * self.graph.unary(ops.FLOOR, a / divisor), self)

    def __neg__(self) -> "Tensor":
        return elementwise(operator.neg, self)

    def __invert__(self) -> "Tensor":
        return elementwise(operator.invert, self)

    def __pow__(self, exponent: Any) -> "Tensor":
        return apply(FUNCTIONS["power"], self, exponent)

    def __matmul__(self, other: "Tensor") -> "Tensor":
        return (self[..., :, None, :] * other.mT[..., None, :, :]).reduced(ops.ADD, -1)

    def __bool__(self) -> NoReturn:
        raise UntraceableError("a branch on a value")


def apply(function: Function, first: Tensor, *others: Any) -> Tensor:
    """Apply an elementary function to each entry."""
    graph = first.graph
    return elementwise(lambda *x: function(*(graph.converted(a, "f") for a in x)), first, *others)


def elementwise(function: Callable[..., Node], *operands: Any) -> Tensor:
    """Apply a function of nodes to each entry. Operands that are no tensors pass as they are."""
    tensors = [operand for operand in operands if type(operand) is Tensor]
    graph, shape = tensors[0].graph, tensors[0].shape
    if any(tensor.shape != shape for tensor in tensors):
        shape = np.broadcast_shapes(*(tensor.shape for tensor in tensors))
    lazy = any(tensor.lazy for tensor in tensors)
    if not lazy and math.prod(shape) <= graph.largest_unrolled:
        arrays = [a.nodes if type(a) is Tensor else np.asarray(a, object) for a in operands]
        return Tensor.of(graph, np.frompyfunc(function, len(arrays), 1)(*arrays))

    def entry(operand: Any, at: tuple[Index, ...]) -> Any:
        if type(operand) is not Tensor:
            return operand
        trailing = at[len(at) - operand.ndim :]
        return operand.element(
            tuple(0 if n == 1 else i for i, n in zip(trailing, operand.shape, strict=True))
        )

    result = Tensor.build(
        graph, shape, lambda at: function(*[entry(a, at) for a in operands]), may_loop=lazy
    )
    result.depth = 1 + max(tensor.depth for tensor in tensors)
    if result.depth > _DEEPEST and (axes := result.loop_axes()):
        # An element is found by recursion, which stops at those that are known.
        result.depth = 0
        for at in result.rows(axes, result.loop(axes)):
            result.element(at)
    return result


def concatenate(tensors: Sequence[Tensor], axis: int) -> Tensor:
    """Join tensors along an axis."""
    if len(tensors) == 1:
        return tensors[0]
    graph = tensors[0].graph
    shape = np.concatenate([np.broadcast_to(False, t.shape) for t in tensors], axis).shape
    tensors, axis = [t for t in tensors if t.shape[axis]] or tensors, axis % len(shape)
    long = graph.rolled and max(shape) > graph.short
    if not (long or any(t.lazy for t in tensors)) and math.prod(shape) <= graph.largest_unrolled:
        return Tensor.of(graph, np.concatenate([t.nodes for t in tensors], axis))

    def element(at: tuple[Index, ...]) -> Node:
        """Return an entry, selected among all the parts if a loop's counter is its index."""
        i, end, chosen = at[axis], shape[axis], None
        for tensor in reversed(tensors):
            first = end - tensor.shape[axis]
            if isinstance(i, Node) or first <= i < end:
                within = clamped(i - first, tensor.shape[axis])
                node = tensor.element((*at[:axis], within, *at[axis + 1 :]))
                chosen = node if chosen is None else graph.select(i < end, node, chosen)
            end = first
        assert chosen is not None
        return chosen

    return Tensor.build(graph, shape, element)


def stack(tensors: Sequence[Tensor], axis: int) -> Tensor:
    return concatenate([t.rearranged(lambda a: np.expand_dims(a, axis)) for t in tensors], axis)


def clamped(index: Index, length: int) -> Index:
    """Keep an index within its array, as both sides of a selection are read."""
    if isinstance(index, int) or length == 1:
        return min(max(index, 0), length - 1) if isinstance(index, int) else 0
    return index.graph.minimum(index.graph.maximum(index, 0), length - 1)


def flat(index: Sequence[Index], shape: Sequence[int]) -> Any:
    place: Any = 0
    for i, length in zip(index, shape, strict=True):
        place = _plus(place * length, i) if length > 1 else place
    return place


def unravel(place: Any, shape: Sequence[int]) -> tuple[Index, ...]:
    """Return the index that a flat place has in an array of this shape."""
    index: list[Index] = []
    for axis in reversed(range(len(shape))):
        length = shape[axis]
        if length == 1 or math.prod(shape[:axis]) == 1:
            index.append(0 if length == 1 else place)
        else:
            index.append(place % length)
            place = place // length
    return tuple(reversed(index))


def _is_row_major(shape: Shape, axes: Sequence[int]) -> bool:
    """Return whether looping over these axes, the others inside, keeps the entries' order."""
    order = [a for a in (*axes, *(a for a in range(len(shape)) if a not in axes)) if shape[a] > 1]
    return order == sorted(order)


def _plus(a: Any, b: Any) -> Any:
    return b if type(a) is int and a == 0 else a if type(b) is int and b == 0 else a + b


def _folded(op: ops.Arithmetic, terms: list[Node]) -> Node:
    graph = terms[0].graph
    combine = partial(graph.combine, op)
    if graph.exact or len(terms) < 2 * _PARTIAL_SUMS:
        return reduce(combine, terms)
    return reduce(combine, [reduce(combine, terms[i::_PARTIAL_SUMS]) for i in range(_PARTIAL_SUMS)])


def index_map(graph: Graph, places: Any) -> Callable[[tuple[Index, ...]], Index]:
    """Turn an array of integers into a function of its index: linear if it can be, else a table."""
    if places.size == 0:
        return lambda at: 0
    for axis in range(places.ndim):
        first = places[(slice(None),) * axis + (slice(1),)]
        if places.strides[axis] == 0 or (places == first).all():
            places = first
    axes = [axis for axis, length in enumerate(places.shape) if length > 1]
    places = places.reshape([places.shape[axis] for axis in axes])
    origin = int(places.flat[0])
    steps = [int(places[tuple(unit)]) - origin for unit in np.eye(len(axes), dtype=int)]
    grids = np.indices(places.shape, sparse=True)
    if (places == origin + sum(map(operator.mul, steps, grids))).all():
        return lambda at: reduce(
            _plus, [at[a] * step for a, step in zip(axes, steps, strict=True)], origin
        )
    if places.size > _LONGEST_LOOKUP:
        raise UntraceableError(f"an irregular index of more than {_LONGEST_LOOKUP:,} entries")

    def looked_up(at: tuple[Index, ...]) -> Index:
        place = flat([at[axis] for axis in axes], places.shape)
        return int(places.flat[place]) if isinstance(place, int) else graph.lookup(places, place)

    return looked_up
