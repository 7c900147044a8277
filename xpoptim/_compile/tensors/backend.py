"""A back end whose arrays hold the nodes of a batch of one problem."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, leaves, map_arrays, rebuilt
from ..._arrays.backend import Record
from ..._arrays.narrow import NarrowBackend
from ..errors import UntraceableError
from ..functions import FUNCTIONS
from ..scalars import operations as ops
from ..scalars.graph import Node
from ..scalars.operations import Kind
from ..scalars.program import Memory, Stage
from ..targets.builder import copy
from . import tensor
from .algebra import RolledAlgebra
from .frames import List, flattened, read_record, row_major, words_in, write_record
from .tensor import Tensor, elementwise

_KINDS: dict[str, Kind] = {"f": "f", "i": "i", "b": "b"}


def kind_of(dtype: Any) -> Kind:
    return _KINDS[np.dtype(dtype).kind]


def _reduction(op: ops.Arithmetic) -> Callable[..., Tensor]:
    return lambda _, array, axis=None, keepdims=False: array.reduced(op, axis, keepdims)


class TracingBackend(NarrowBackend):
    bool = np.bool_
    probes_every_direction = True
    sum, max, min = _reduction(ops.ADD), _reduction(ops.MAX), _reduction(ops.MIN)
    any, all = _reduction(ops.OR), _reduction(ops.AND)

    def __init__(self, memory: Memory) -> None:
        """Bind the standard's functions to those of tensors."""
        self._memory, self.graph = memory, memory.graph
        graph = memory.graph
        super().__init__(np, "cpu", graph.dtype)
        self.where = partial(elementwise, graph.select)
        self.maximum, self.minimum = (
            partial(elementwise, graph.maximum),
            partial(elementwise, graph.minimum),
        )
        self.abs, self.sqrt = partial(elementwise, abs), partial(elementwise, Node.sqrt)
        self.log, self.log1p = (
            partial(tensor.apply, FUNCTIONS["log"]),
            partial(tensor.apply, FUNCTIONS["log1p"]),
        )
        self.atan = partial(tensor.apply, FUNCTIONS["arctan"])
        self.concat, self.stack, self.reshape = tensor.concatenate, tensor.stack, Tensor.reshape
        self.broadcast_to = Tensor.broadcast_to
        self._routines: dict[Any, tuple[Stage, Any]] = {}
        self.wanted = self.flags(1, True)  # by the branches that are being traced
        self.linked_calls: list[Node] = []  # which may act, and so be needed without their results
        if graph.rolled:
            self.algebra = RolledAlgebra()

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

    def triangular(self, matrix: Array) -> Array:
        if matrix.lazy:
            return matrix
        below = np.tri(matrix.shape[-2], matrix.shape[-1], -1, dtype=np.bool_)
        zero: Any = self.graph.constant(0, "f")
        return Tensor.of(self.graph, np.where(below, zero, matrix.nodes))

    def upper_triangle(self, matrix: Array) -> Array:
        return self.picked(matrix, *np.triu_indices(matrix.shape[-1]))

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
        return (a * b).reduced(ops.ADD, -1)

    vecdot = sum_of_products

    def stack_columns(self, arrays: Any) -> Array:
        if not isinstance(arrays, List):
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
        """Trace a branch that is run only if some problem of the group is marked."""
        if mask.element((0,)).literal is False:
            return otherwise
        outer, self.wanted = self.wanted, self.wanted & mask
        chosen = self.choose(mask, function(), otherwise)
        self.wanted = outer
        # A field that is the same on both sides is left alone, rather than copied into a table.
        pairs = list(zip(leaves(chosen), leaves(otherwise), strict=True))
        changed = [(new, old) for new, old in pairs if new is not old]
        new = flattened(tuple(new for new, _ in changed))
        old = flattened(
            tuple(old if old.lazy == new.lazy else _like(new, old) for new, old in changed)
        )
        merged = iter(new.rebuild(self.graph.when(mask.element((0,)), new.nodes, old.nodes)))
        return rebuilt(otherwise, (a if a is b else next(merged) for a, b in pairs))

    unless_none = if_any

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
        """Trace one step as the body of a loop that carries the record."""
        graph, first, bit = self.graph, flattened(carry), self.graph.new_loop()
        kinds: list[Kind] = ["n", *(node.kind for node in first.nodes)]
        placeholders = [graph.node(ops.Carried(bit, i), kind) for i, kind in enumerate(kinds)]
        current = first.rebuild(placeholders[1:])
        going = graph.constant(True, "b") if pending is None else pending(current).element((0,))
        following = flattened(step(placeholders[0], current)).nodes
        for i, size in enumerate(first.sizes):
            if size and following[i].kind == "p" and following[i] is not placeholders[i + 1]:
                # A pass reads the table that the last one left, so two are used in turn.
                half = placeholders[0] % 2 * size
                both = graph.routine(copy, (size,), graph.scratch(2 * size), half, following[i])
                following[i] = graph.offset(both, half)
        inputs = (graph.converted(count, "n"), going, *placeholders, *first.nodes, *following)
        loop = graph.node(ops.Repeat(bit), "v", *inputs)
        return first.rebuild(
            [graph.node(ops.Result(i), kind, loop) for i, kind in enumerate(kinds[1:])]
        )

    def new_list(self, count: int, like: Array) -> Any:
        return List(self.graph.scratch(count * like.size), count, like.shape)

    def appended(self, items: Any, place: Any, array: Array) -> Any:
        if array.lazy:
            source = array.tabulated(range(array.ndim))
            table = self.graph.routine(copy, (array.size,), items.table, place * array.size, source)
        else:
            table = self.graph.node(ops.APPEND, "p", items.table, place, *array.nodes.flat)
        return List(table, items.count, items.shape)

    def routine_actions(self) -> list[Node]:
        return [action for stage, _ in self._routines.values() for action in stage.actions]

    def subroutine(self, key: Any, function: Callable[..., Record], *inputs: Any) -> Record:
        """Trace a function once for each key and shapes, and call it as a stage."""
        key, given = (key, map_arrays(lambda array: array.shape, inputs)), words_in(inputs)
        if key not in self._routines:
            frame = self.graph.node(ops.FRAME, "p")
            outer, self.wanted = self.wanted, self.flags(1, True)
            outputs = function(*read_record(frame, inputs))
            self.wanted = outer
            self._routines[key] = Stage(write_record(self._memory, frame, outputs, given)), outputs
        stage, outputs = self._routines[key]
        return self._called(stage, inputs, outputs)[1]

    def linked_call(self, entry: str, inputs: Any, like: Record) -> Record:
        """Run an entry of the linked module, whose results have the form of `like`."""
        call, results = self._called(entry, inputs, like, self._memory.number(("entry", entry)))
        self.linked_calls.append(call)
        return results

    def _called(self, stage: Any, inputs: Any, like: Record, *others: Node) -> tuple[Node, Record]:
        nodes, sizes = row_major(inputs)
        op = ops.Call(stage, sizes, sum(sizes) + words_in(like))
        frame = self.graph.node(op, "p", *nodes, *others)
        return frame, read_record(frame, like, sum(sizes))


def _like(model: Tensor, array: Tensor) -> Tensor:
    """Return a small array as a lazy one, to match the other side of a branch."""
    assert model.lazy
    return Tensor(array.graph, array.shape, element=array.element)
