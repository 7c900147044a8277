"""A back end on which the solver's own code builds a graph of arrays, for one problem."""

import operator
from collections.abc import Callable
from typing import Any, NoReturn

import numpy as np

from ..._arrays import Array, Backend
from ..arrays import operations as shaped
from ..arrays.graph import ArrayGraph, ArrayNode, concatenate, stack
from ..errors import UntraceableError
from ..functions import FUNCTIONS
from ..scalars import operations as ops
from ..tensors.backend import kind_of


def _node(value: Any) -> Any:
    if isinstance(value, np.ndarray):  # its values are not in the key
        raise UntraceableError("an array that is no input")
    return value.node if isinstance(value, GraphArray) else value


def _lifted(function: Any) -> Callable[..., Array]:
    return lambda *operands, **options: GraphArray(function(*map(_node, operands), **options))


class GraphArray:
    """A node, with the operators of an array."""

    __array_ufunc__ = None

    def __init__(self, node: Any) -> None:
        self.node: ArrayNode = node
        self.shape, self.ndim = node.shape, node.ndim

    mT = property(_lifted(lambda node: node.mT))
    __getitem__ = _lifted(operator.getitem)
    __eq__, __ne__ = _lifted(ArrayNode.equals), _lifted(ArrayNode.differs)
    __hash__ = object.__hash__
    __pow__ = _lifted(lambda a, b: FUNCTIONS["power"](a, a.graph.converted(b, "f")))
    __matmul__ = _lifted(lambda a, b: (a[..., None] * b[..., None, :, :]).sum(-2))

    __mod__ = _lifted(
        lambda a, b: a % b if a.kind == "i" else FUNCTIONS["remainder"](*a.graph.pair(a, b))
    )

    def __bool__(self) -> NoReturn:
        raise UntraceableError("a branch on a value")


for (
    _name
) in "add radd sub rsub mul rmul truediv rtruediv and rand or ror lt le gt ge neg invert".split():  # noqa: SIM905
    setattr(GraphArray, f"__{_name}__", _lifted(getattr(ArrayNode, f"__{_name}__")))


class GraphBackend(Backend):
    bool = np.bool_

    def __init__(self, graph: ArrayGraph) -> None:
        """Bind the standard's functions to those of the graph."""
        super().__init__(np, "cpu", graph.dtype)
        self._graph = graph
        self.where, self.maximum, self.minimum = map(
            _lifted, (graph.select, graph.maximum, graph.minimum)
        )
        self.abs, self.sqrt, self.sum = map(_lifted, (abs, ArrayNode.sqrt, ArrayNode.sum))
        self.reshape, self.broadcast_to = map(_lifted, (ArrayNode.reshape, ArrayNode.broadcast_to))
        self.max = _lifted(lambda a, axis, keepdims=False: a.reduced(ops.MAX, axis, keepdims))
        self.isfinite, self.isnan, self.isinf, self.log = (
            _lifted(FUNCTIONS[name]) for name in ("isfinite", "isnan", "isinf", "log")
        )

    def __getattr__(self, name: str) -> Any:
        raise UntraceableError(f"the solver needs {name}, which has no compiled form")

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        return GraphArray(self._graph.full(shape, value, kind_of(dtype or self.dtype)))

    def arange(self, start: int, stop: int) -> Array:
        return GraphArray(self._graph.places(np.arange(start, stop)))

    def eye(self, n: int) -> Array:
        return self.real_numbers(self.arange(0, n)[:, None] == self.arange(0, n))

    def real_numbers(self, array: Array) -> Array:
        return GraphArray(self._graph.converted(array.node, "f").broadcast_to(array.shape))

    def integers(self, mask: Array) -> Array:
        return GraphArray(self._graph.converted(mask.node, "i").broadcast_to(mask.shape))

    def any(self, mask: Array, **options: Any) -> Array:
        return self.max(self.real_numbers(mask), **options) > 0

    def all(self, mask: Array, **options: Any) -> Array:
        return ~self.any(~mask, **options)

    def min(self, array: Array, **options: Any) -> Array:
        return -self.max(-array, **options)

    def concat(self, arrays: Any, axis: int = 0) -> Array:
        return GraphArray(concatenate(list(map(_node, arrays)), axis))

    def stack(self, arrays: Any, axis: int = 0) -> Array:
        return GraphArray(stack(list(map(_node, arrays)), axis))

    def own(self, array: Array) -> Array:
        return GraphArray(array.node)

    def eigenpairs(self, matrix: Array) -> tuple[Array, Array]:
        raise UntraceableError("on a processor, eigenvalues cost too much to find in every round")

    def slots(self, slot: Array, size: int) -> Array:
        return slot[:, None] == self.arange(0, size)

    def vecdot(self, a: Array, b: Array) -> Array:
        return self.dot(a, b)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return self.dot(matrix, vector[..., None, :])

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        return self.sum(vector[..., None] * matrix, axis=-2)

    def write_slot(self, store: Array, slot: Array, value: Array, mask: Array) -> Array:
        if not isinstance(store.node.op, shaped.Parameter) or store.shape[1] == store.shape[2]:
            return super().write_slot(store, slot, value, mask)
        return GraphArray(
            self._graph.node(shaped.Overwrite(), "f", *map(_node, (store, slot, value, mask)))
        )

    def none_marked(self, mask: Array) -> Any:
        return False

    def on_rows(
        self, mask: Array, function: Any, inputs: Any, otherwise: Any, *, only: Any = False
    ) -> Any:
        return super().on_rows(mask, function, inputs, otherwise)
