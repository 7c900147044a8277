"""Fusing a branch-free function of one large problem's records into a few sweeps over memory.

For thousands of variables a round is some 150 NumPy calls, most of them on single numbers. Run once
on a graph of arrays, the same code becomes one call. Its sums are in another order than NumPy's.
"""

import operator
from collections.abc import Callable, Hashable
from functools import partial
from typing import Any, NoReturn

import numpy as np

from ..._arrays import Array, Backend, leaves, map_arrays, rebuilt
from ..._arrays.other_backends import CuPyBackend
from ..arrays import operations as shaped
from ..arrays.graph import ArrayGraph, ArrayNode, Body, concatenate, stack
from ..arrays.standalone import Standalone
from ..cache.memory import cached
from ..errors import UntraceableError
from ..functions import FUNCTIONS
from ..scalars import operations as ops
from ..tensors.backend import kind_of
from .on_gpu import OnGpu


def _node(value: Any) -> Any:
    if isinstance(value, np.ndarray):  # its values are not in the key
        raise UntraceableError("an array that is no input")
    return value.node if isinstance(value, _Array) else value


def _lifted(function: Any) -> Callable[..., Array]:
    return lambda *operands, **options: _Array(function(*map(_node, operands), **options))


class _Array:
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
    setattr(_Array, f"__{_name}__", _lifted(getattr(ArrayNode, f"__{_name}__")))


class _Backend(Backend):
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
        self.isfinite = _lifted(FUNCTIONS["isfinite"])

    def __getattr__(self, name: str) -> Any:
        raise UntraceableError(f"the solver needs {name}, which has no compiled form")

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        return _Array(self._graph.full(shape, value, kind_of(dtype or self.dtype)))

    def arange(self, start: int, stop: int) -> Array:
        return _Array(self._graph.places(np.arange(start, stop)))

    def eye(self, n: int) -> Array:
        return self.real_numbers(self.arange(0, n)[:, None] == self.arange(0, n))

    def real_numbers(self, array: Array) -> Array:
        return _Array(self._graph.converted(array.node, "f").broadcast_to(array.shape))

    def integers(self, mask: Array) -> Array:
        return _Array(self._graph.converted(mask.node, "i").broadcast_to(mask.shape))

    def any(self, mask: Array, **options: Any) -> Array:
        return self.max(self.real_numbers(mask), **options) > 0

    def all(self, mask: Array, **options: Any) -> Array:
        return ~self.any(~mask, **options)

    def min(self, array: Array, **options: Any) -> Array:
        return -self.max(-array, **options)

    def concat(self, arrays: Any, axis: int = 0) -> Array:
        return _Array(concatenate(list(map(_node, arrays)), axis))

    def stack(self, arrays: Any, axis: int = 0) -> Array:
        return _Array(stack(list(map(_node, arrays)), axis))

    def own(self, array: Array) -> Array:
        return array

    def slots(self, slot: Array, size: int) -> Array:
        return slot[:, None] == self.arange(0, size)

    def matvec(self, matrix: Array, vector: Array) -> Array:
        return self.dot(matrix, vector[..., None, :])

    def vecmat(self, vector: Array, matrix: Array) -> Array:
        return self.sum(vector[..., None] * matrix, axis=-2)

    def write_slot(self, store: Array, slot: Array, value: Array, mask: Array) -> Array:
        if not isinstance(store.node.op, shaped.Parameter) or store.shape[1] == store.shape[2]:
            return super().write_slot(store, slot, value, mask)
        return _Array(
            self._graph.node(shaped.Overwrite(), "f", *map(_node, (store, slot, value, mask)))
        )

    def none_marked(self, mask: Array) -> Any:
        return False

    def on_rows(
        self, mask: Array, function: Any, inputs: Any, otherwise: Any, *, only: Any = False
    ) -> Any:
        return super().on_rows(mask, function, inputs, otherwise)


def _traced(function: Callable[..., Any], inputs: Any, dtype: Any) -> tuple[Body, Any]:
    """Return the function as a body, and the form of its result."""
    graph = ArrayGraph(dtype)
    parameters = [graph.parameter(array.shape, kind_of(array.dtype)) for array in leaves(inputs)]
    returned = function(_Backend(graph), *rebuilt(inputs, map(_Array, parameters)))
    return Body(parameters, [array.node for array in leaves(returned)]), map_arrays(
        lambda _: 0, returned
    )


def fused(xp: Backend, function: Callable[..., Any], key: Hashable) -> Callable[..., Any]:
    """Return `function(xp, *records)` as a compiled function of records that have one row.

    Functions with equal keys must compute the same thing. The records keep their form.
    """
    made: list[Callable[..., Any]] = []

    def make(inputs: Any) -> Callable[..., Any]:
        """Compile the function for inputs of this form, or else return it as it is."""
        form = map_arrays(lambda array: (array.shape, array.dtype), inputs)
        try:
            body, like = cached(
                ("wide", key, xp.dtype, form), lambda: _traced(function, inputs, xp.dtype)
            )
            kind = OnGpu if isinstance(xp, CuPyBackend) else Standalone
            program = kind(body, 0, xp.dtype, has_rows=False)
        except UntraceableError:
            return partial(function, xp)
        return lambda *records: rebuilt(like, program(1, *leaves(records)))

    def run(*inputs: Any) -> Any:
        if not made:
            made.append(make(inputs))
        return made[0](*inputs)

    return run
