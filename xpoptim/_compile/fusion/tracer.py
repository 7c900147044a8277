"""A back end whose arrays hold the symbols of a batch of one problem."""

import operator
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

from ..._arrays.backend import Array
from ..._arrays.narrow import NarrowBackend
from .graph import Graph, Kind, Node, UntraceableError


def _each(function: Callable[..., Node], *arrays: Any) -> Array:
    return np.frompyfunc(function, len(arrays), 1)(*arrays).view(Symbols)


def _comparison(function: Callable[[Node, Any], Node]) -> Any:
    return lambda symbols, other: _each(function, symbols, other)


class Symbols(np.ndarray[Any, Any]):
    """An array of nodes. NumPy does its indexing, broadcasting and arithmetic."""

    __lt__, __le__ = _comparison(operator.lt), _comparison(operator.le)
    __gt__, __ge__ = _comparison(operator.gt), _comparison(operator.ge)
    __eq__ = _comparison(lambda a, b: a.graph.binary("eq", a, b))
    __ne__ = _comparison(lambda a, b: a.graph.binary("ne", a, b))


def kind_of(dtype: Any) -> Kind:
    kinds: dict[str, Kind] = {"f": "f", "i": "i", "b": "b"}
    return kinds[np.dtype(dtype).kind]


def _fold(function: Callable[[Node, Node], Node]) -> Callable[..., Array]:
    def reduction(array: Array, axis: int, keepdims: bool = False) -> Array:
        fold: Any = np.frompyfunc(function, 2, 1).reduce
        return fold(array, axis=axis, keepdims=keepdims).view(Symbols)

    return reduction


class TracingBackend(NarrowBackend):
    def __init__(self, dtype: Any) -> None:
        super().__init__(np, "cpu", dtype)
        self.graph = graph = Graph()
        self.where = partial(_each, graph.select)
        self.maximum, self.minimum = partial(_each, graph.maximum), partial(_each, graph.minimum)
        self.abs = partial(_each, lambda a: graph.node("fabs", "f", a))
        self.sqrt = partial(_each, lambda a: graph.node("sqrt", "f", a))
        self.sum, self.max, self.min = (
            _fold(operator.add),
            _fold(graph.maximum),
            _fold(graph.minimum),
        )
        self.any, self.all = _fold(operator.or_), _fold(operator.and_)
        self.reshape, self.permute_dims = np.reshape, np.transpose

    def __getattr__(self, name: str) -> Any:
        raise UntraceableError(f"{name} has no scalar form")

    def inputs(self, number: int, shape: tuple[int, ...], dtype: Any) -> Array:
        """Symbols for the entries of one row of an array in Fortran order."""
        nodes = np.empty(int(np.prod(shape)), object)
        for column in range(nodes.size):
            nodes[column] = self.graph.node("load", kind_of(dtype), value=(number, column))
        return nodes.reshape((1, *shape), order="F").view(Symbols)

    def _constants(self, array: Array) -> Array:
        return _each(lambda value: self.graph.constant(value, kind_of(array.dtype)), array)

    def full(self, shape: tuple[int, ...], value: float, dtype: Any = None) -> Array:
        return self._constants(np.full(shape, value, dtype or self.dtype))

    def arange(self, start: int, stop: int) -> Array:
        return self._constants(np.arange(start, stop))

    def eye(self, n: int) -> Array:
        return self._constants(np.eye(n))

    def slots(self, slot: Array, size: int) -> Array:
        return slot[:, None] == self.arange(0, size)

    def isfinite(self, array: Array) -> Array:
        return self.abs(array) < np.inf

    def _converted(self, array: Array, kind: Kind) -> Array:
        def convert(node: Node) -> Node:
            if node.kind == "b":
                return self.graph.select(node, self.graph.constant(1, kind), 0)
            if node.kind != kind:
                raise UntraceableError("a conversion between numbers")
            return node

        return _each(convert, array)

    def real_numbers(self, array: Array) -> Array:
        return self._converted(array, "f")

    def integers(self, mask: Array) -> Array:
        return self._converted(mask, "i")

    def own(self, array: Array) -> Array:
        return array

    def concat(self, arrays: Sequence[Array], axis: int) -> Array:
        return np.concatenate(arrays, axis=axis).view(Symbols)

    def stack(self, arrays: Sequence[Array], axis: int = 0) -> Array:
        return np.stack(arrays, axis=axis).view(Symbols)

    def sum_of_products(self, a: Array, b: Array) -> Array:
        return self.sum(a * b, axis=-1)
