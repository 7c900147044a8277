"""A back end whose arrays hold the nodes of a batch of one problem."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Array, Backend, leaves, map_arrays, rebuilt
from .._arrays.backend import Record
from .._arrays.narrow import NarrowBackend
from . import tensor
from .elementary import FUNCTIONS
from .errors import UntraceableError
from .graph import Graph, Kind, Node
from .program import Memory, Stage
from .tensor import Tensor, elementwise

_KINDS: dict[str, Kind] = {"f": "f", "i": "i", "b": "b"}


def kind_of(dtype: Any) -> Kind:
    return _KINDS[np.dtype(dtype).kind]


class KernelGraph(Graph):
    """A graph in which elementary functions are expanded."""

    def function(self, name: str, *arguments: Node) -> Node:
        if self.exact:
            raise UntraceableError(f"{name} would not round as NumPy's does")
        return FUNCTIONS[name](*arguments)


class _Shelf:
    def __init__(self, table: Node, count: int, shape: tuple[int, ...]) -> None:
        self.table, self.count, self.shape = table, count, shape

    def __getitem__(self, place: Node) -> Tensor:
        return Tensor.from_table(
            self.table, self.shape, "f", (), place * math.prod(self.shape), may_loop=False
        )


class _Flattened(NamedTuple):
    nodes: list[Node]
    rebuild: Callable[[Sequence[Node]], Any]  # a record of the same form, from other nodes


def flattened(record: Any) -> _Flattened:
    """A record's nodes. A long array or a shelf is one node, its table."""
    parts, nodes = leaves(record), []
    for part in parts:
        if isinstance(part, _Shelf) or part.lazy:
            nodes.append(
                part.table if isinstance(part, _Shelf) else part.tabulated(part.loop_axes())
            )
        else:
            nodes += list(part.nodes.flat)

    def rebuild(others: Sequence[Node]) -> Any:
        feed = iter(others)

        def like(part: Any) -> Any:
            if isinstance(part, _Shelf):
                return _Shelf(next(feed), part.count, part.shape)
            if part.lazy:
                return Tensor.from_table(next(feed), part.shape, part.kind, part.loop_axes())
            return Tensor.of(part.graph, [next(feed) for _ in range(part.size)]).reshape(part.shape)

        return rebuilt(record, map(like, parts))

    return _Flattened(nodes, rebuild)


def _reduction(op: str) -> Callable[..., Tensor]:
    return lambda _, array, axis, keepdims=False: array.reduced(op, axis, keepdims)


class TracingBackend(NarrowBackend):
    bool = np.bool_
    sum, max, min = _reduction("add"), _reduction("max"), _reduction("min")
    any, all = _reduction("or"), _reduction("and")

    def __init__(self, memory: Memory) -> None:
        self._memory, self.graph = memory, memory.graph
        graph = memory.graph
        super().__init__(np, "cpu", graph.dtype)
        self.where = partial(elementwise, graph.select)
        self.maximum, self.minimum = (
            partial(elementwise, graph.maximum),
            partial(elementwise, graph.minimum),
        )
        self.abs, self.sqrt = partial(elementwise, abs), partial(elementwise, Node.sqrt)
        self.log, self.log1p = partial(tensor.apply, "log"), partial(tensor.apply, "log1p")
        self.atan = partial(tensor.apply, "arctan")
        self.concat, self.stack, self.reshape = tensor.concatenate, tensor.stack, Tensor.reshape
        self.broadcast_to = Tensor.broadcast_to
        self._routines: dict[Any, tuple[Stage, Node, _Flattened]] = {}

    def __getattr__(self, name: str) -> Any:
        raise UntraceableError(f"the solver needs {name}, which has no compiled form")

    def _constants(self, shape: tuple[int, ...], kind: Kind, value: Callable[..., Any]) -> Tensor:
        return Tensor.build(
            self.graph, shape, lambda at: self.graph.converted(value(*at), kind), may_loop=False
        )

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        return self._constants(shape, kind_of(dtype or self.dtype), lambda *_: value)

    def arange(self, start: int, stop: int) -> Array:
        return self._constants((stop - start,), "i", lambda i: start + i)

    def eye(self, n: int) -> Array:
        return self._constants(
            (n, n), "f", lambda i, j: i == j if type(i - j) is int else (i - j).equals(0)
        )

    def diagonal(self, matrix: Array) -> Array:
        return matrix.rearranged(lambda array: array.diagonal(axis1=-2, axis2=-1))

    def slots(self, slot: Array, size: int) -> Array:
        return slot[:, None] == self.arange(0, size)

    def isfinite(self, array: Array) -> Array:
        return self.abs(array) < math.inf

    def isinf(self, array: Array) -> Array:
        return self.abs(array) == math.inf

    def isnan(self, array: Array) -> Array:
        return array != array

    def real_numbers(self, array: Array) -> Array:
        return elementwise(lambda node: self.graph.converted(node, "f"), array)

    def integers(self, mask: Array) -> Array:
        return elementwise(lambda node: self.graph.converted(node, "i"), mask)

    def own(self, array: Array) -> Array:
        return array

    def stored(self, array: Array) -> Array:
        return array.stored()

    def sum_of_products(self, a: Array, b: Array) -> Array:
        return (a * b).reduced("add", -1)

    def stack_columns(self, arrays: Any) -> Array:
        if not isinstance(arrays, _Shelf):
            return super().stack_columns(arrays)
        shape = (*arrays.shape, arrays.count)
        return Tensor.from_table(arrays.table, shape, "f", [len(shape) - 1], may_loop=False)

    # A matrix that is looped over is kept whole, so that its rows are alike.

    def packed(self, matrix: Array) -> Array:
        return matrix if matrix.lazy else super().packed(matrix)

    def unpacked(self, packed: Array) -> Array:
        return packed if packed.ndim == 3 else super().unpacked(packed)

    def add_squares(self, matrix: Array, scale: Array, plus: Array, minus: Array) -> Array:
        owner = Backend if matrix.ndim == 3 else NarrowBackend
        return owner.add_squares(self, matrix, scale, plus, minus)

    # Control flow

    def none_marked(self, mask: Array) -> Any:
        return False

    def if_any(self, mask: Array, function: Callable[[], Record], otherwise: Record) -> Record:
        if mask.element((0,)).value is False:
            return otherwise
        chosen = self.choose(mask, function(), otherwise)
        # A field that is the same on both sides is left alone, rather than copied into a table.
        pairs = list(zip(leaves(chosen), leaves(otherwise), strict=True))
        changed = [(new, old) for new, old in pairs if new is not old]
        new = flattened(tuple(new for new, _ in changed))
        old = flattened(
            tuple(old if old.lazy == new.lazy else _like(new, old) for new, old in changed)
        )
        merged = iter(new.rebuild(self.graph.when(mask.element((0,)), new.nodes, old.nodes)))
        return rebuilt(otherwise, (a if a is b else next(merged) for a, b in pairs))

    def on_rows(
        self,
        mask: Array,
        function: Callable[..., Record],
        inputs: tuple[Any, ...],
        otherwise: Record,
        *,
        only: Any = False,
    ) -> Record:
        return self.if_any(mask, lambda: function(*inputs), otherwise)

    def repeat_step(
        self,
        count: Any,
        step: Callable[[Any, Record], Record],
        carry: Record,
        pending: Callable[[Record], Array] | None = None,
    ) -> Record:
        graph, first, bit = self.graph, flattened(carry), self.graph.new_loop()
        if any(node.op == "table" for node in first.nodes):
            raise UntraceableError("the problem has too many variables")
        kinds: list[Kind] = ["n", *(node.kind for node in first.nodes)]
        placeholders = [graph.node("carried", kind, value=(bit, i)) for i, kind in enumerate(kinds)]
        for node in placeholders:
            node.free = bit
        current = first.rebuild(placeholders[1:])
        going = graph.constant(True, "b") if pending is None else pending(current).element((0,))
        following = flattened(step(placeholders[0], current)).nodes
        inputs = (graph.converted(count, "n"), going, *first.nodes, *following)
        loop = graph.node("repeat", "v", *inputs, value=tuple(placeholders))
        loop.free &= ~bit
        return first.rebuild(
            [graph.node("result", kind, loop, value=i) for i, kind in enumerate(kinds[1:])]
        )

    def shelf(self, count: int, like: Array) -> Any:
        return _Shelf(self._memory.room(count * like.size), count, like.shape)

    def shelved(self, shelf: Any, place: Any, array: Array) -> Any:
        return _Shelf(
            self.graph.node("append", "p", shelf.table, place, *array.nodes.flat),
            shelf.count,
            shelf.shape,
        )

    def routine_actions(self) -> list[Node]:
        return [action for stage, _, _ in self._routines.values() for action in stage.actions]

    def subroutine(self, key: Any, function: Callable[..., Record], *inputs: Any) -> Record:
        graph, arguments = self.graph, flattened(inputs)
        if any(node.kind == "p" for node in arguments.nodes):
            return function(*inputs)
        key = key, map_arrays(lambda array: array.shape, inputs)
        if key not in self._routines:
            room = self._memory.room(0)
            parameters = [graph.read(room, i, node.kind) for i, node in enumerate(arguments.nodes)]
            outputs = flattened(function(*arguments.rebuild(parameters)))
            if any(node.kind == "p" for node in outputs.nodes):
                raise UntraceableError("the problem has too many variables")
            room.value = len(parameters) + len(outputs.nodes), room.value[1]
            writes = [
                self._memory.write(room, i, node)
                for i, node in enumerate(outputs.nodes, len(parameters))
            ]
            self._routines[key] = Stage(writes), room, outputs
        stage, room, outputs = self._routines[key]
        call = graph.node(
            "call", "v", *arguments.nodes, value=(stage, room, tuple(n.kind for n in outputs.nodes))
        )
        return outputs.rebuild(
            [
                n if n.op == "constant" else graph.node("result", n.kind, call, value=i)
                for i, n in enumerate(outputs.nodes)
            ]
        )


def _like(model: Tensor, array: Tensor) -> Tensor:
    """A small array as a lazy one, to match the other side of a branch."""
    assert model.lazy
    return Tensor(array.graph, array.shape, element=array.element)
