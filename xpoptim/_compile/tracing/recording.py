"""The state of one trace: its graph, the numbers that it has captured, and the branches taken."""

from collections.abc import Callable
from typing import Any

import numpy as np

from ..arrays.tensor import Tensor, flat
from ..errors import UntraceableError
from ..scalars import operations as ops
from ..scalars.graph import Graph, Node

_MOST_PATHS = 32
_LARGEST_COPIED = 2**16  # entries; no trace that holds more is kept


class Recording:
    """Captured numbers are inputs of the graph, so a kernel serves whatever their values."""

    def __init__(self, graph: Graph, namespace: Callable[["Recording"], Any]) -> None:
        self.graph = graph
        self.namespace = namespace  # makes the stand-in for NumPy
        self.refusal: UntraceableError | None = None
        self.has_python_floats = False  # some symbol stands for one
        self.arrays: list[Any] = []  # what it has captured, flat and in order
        self._count = 0
        self.resident: list[tuple[int, Any]] = []  # arrays on a GPU, and their places
        self._places: dict[Any, int] = {}
        self._alive: list[Any] = []  # an id is a key only while its object lives
        self._script: list[bool] = []  # the outcomes that this path is to begin with
        self._decisions: dict[Node, bool] = {}
        self._paths = 0

    def refuse(self, reason: str) -> UntraceableError:
        """The error to raise. It is remembered, in case a bare `except` swallows it."""
        self.refusal = UntraceableError(reason)
        return self.refusal

    def place_of(self, value: Any) -> int:
        """Where a number or an array starts among the inputs."""
        array = np.asarray(value, float)
        if array.size > _LARGEST_COPIED:  # which is told by its place in memory, and read there
            content: Any = array.__array_interface__["data"], array.shape, array.strides
            self._alive.append(array)
        else:
            array = array.copy()
            content = array.shape, array.tobytes()
        # Numbers that merely happen to be equal are kept apart, or changing one would change the
        # graph. But a later path must find the numbers of an earlier one, to share its work.
        key = content if array.ndim or self._paths else id(value)
        if id(value) in self._places and not array.ndim:
            return self._places[id(value)]
        if key not in self._places:
            self._places[key] = self._count
            self.arrays.append(array.ravel())
            self._count += array.size
        if not array.ndim:
            self._alive.append(value)
            self._places[id(value)] = self._places[key]
            self._places.setdefault(content, self._places[key])
        return self._places[key]

    def captured(self, value: Any) -> Tensor:
        graph, array = self.graph, np.asarray(value)
        if array.dtype.kind not in "biuf":
            raise self.refuse(f"arithmetic with {array.dtype} values")
        if array.dtype.kind == "b" and not array.ndim:
            return Tensor.of(graph, graph.constant(array, "b"))
        return self._inputs_from(self.place_of(value), array)

    def left_in_place(self, array: Any) -> Tensor:
        """A captured array on a GPU, whose values the host never sees."""
        if array.dtype.kind not in "biuf":
            raise self.refuse(f"arithmetic with {array.dtype} values")
        self.resident.append((self._count, array))
        self.arrays.append(np.zeros(array.size))
        self._count += array.size
        return self._inputs_from(self._count - array.size, array)

    def _inputs_from(self, first: int, array: Any) -> Tensor:
        graph = self.graph

        def element(at: Any) -> Node:
            node = graph.node(ops.INPUT, "f", graph.converted(flat(at, array.shape) + first, "n"))
            return node.differs(0.0) if array.dtype.kind == "b" else node

        return Tensor.build(graph, array.shape, element)

    def gathered(self, first: int, places: Node) -> Node:
        """An input that each problem chooses for itself."""
        return self.graph.node(ops.GATHER, "f", self.graph.node(ops.INPUTS, "p"), places + first)

    def decide(self, condition: Node) -> bool:
        """The outcome of an `if` on this path."""
        if condition.literal is not None:
            return bool(condition.literal)
        if condition not in self._decisions:
            if len(self._decisions) >= _MOST_PATHS:
                raise self.refuse(
                    "a loop or a long chain of branches that depends on the parameters"
                )
            place = len(self._decisions)
            self._decisions[condition] = self._script[place] if place < len(self._script) else True
        return self._decisions[condition]

    def end_path(self) -> tuple[Node, bool]:
        """The condition for the path that was just traced, and whether another remains."""
        taken = self.graph.constant(True, "b")
        for condition, outcome in self._decisions.items():
            taken = taken & (condition if outcome else ~condition)
        self._script, self._decisions = list(self._decisions.values()), {}
        while self._script and not self._script[-1]:
            self._script.pop()
        if self._script:
            self._script[-1] = False
        self._paths += 1
        if self._script and self._paths >= _MOST_PATHS:
            raise self.refuse(
                f"more than {_MOST_PATHS} ways through its branches on the parameters"
            )
        return taken, bool(self._script)
