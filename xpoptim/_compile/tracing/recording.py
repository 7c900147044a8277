"""The state of one trace: its graph, the numbers that it has captured, and the branches taken."""

import traceback
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any, TypeVar

import numpy as np

from ..arrays.complex_pairs import Pair
from ..arrays.graph import ArrayGraph, ArrayNode, stack
from ..arrays.rolling import is_repeating
from ..errors import TOO_LARGE, UntraceableError
from .reasons import located

T = TypeVar("T")

_MOST_PATHS = 32  # five independent branches; each way is traced, and a kernel computes them all
_LARGEST_COPIED = 2**16  # entries; no trace that holds more is kept
# Nodes, which take about half a second to record; and those of a trace that is mostly loops.
_LARGEST_TRACE, LARGEST_LOOP = 30_000, 600_000


class TooManyPathsError(UntraceableError):
    """Too many ways through the branches, though joining them at each pass of a loop may help."""


class _TraceGraph(ArrayGraph):
    def when_full(self) -> None:
        if self.most_nodes == LARGEST_LOOP or not is_repeating(self.nodes):
            raise UntraceableError(TOO_LARGE)
        self.most_nodes = LARGEST_LOOP


class Recording:
    """The state of a trace. Captured numbers are parameters, so a kernel serves for any values."""

    def __init__(self, dtype: Any, namespace: Callable[["Recording"], Any]) -> None:
        """Start an empty graph, which computes in `dtype`."""
        self.graph: ArrayGraph = _TraceGraph(dtype)
        self.graph.most_nodes = _LARGEST_TRACE
        self.namespace = namespace  # makes the stand-in for NumPy
        self.refusal: UntraceableError | None = None
        self.has_python_floats = False  # some symbol stands for one
        self.needs_double = False  # it has a tolerance that float32 cannot meet
        self.integrates = False  # it has called one of SciPy's integrators
        self.searches = 0  # for a root
        self.slowness: str | None = None  # why a kernel would be far slower than arrays
        self.has_timetable = False  # with rates that switch at some times
        # The nodes of formulas that have no jump, unless the variables reach one of these others.
        self.seamless: dict[ArrayNode, Sequence[ArrayNode]] = {}
        self.data: list[ArrayNode] = []  # the problem's own arrays
        self.constants: dict[ArrayNode, Any] = {}  # the arrays that it has captured
        self._nodes: dict[Any, ArrayNode] = {}
        self._alive: list[Any] = []  # an id is a key only while its object lives
        self._script: list[bool] = []  # the outcomes that this path is to begin with
        self._decisions: dict[ArrayNode, bool] = {}
        self._has_branched = False
        # The paths that have been begun, by which an array knows its age; and for the present one,
        # what the older arrays that it writes to held before.
        self.epoch, self.path_epoch = 0, 0
        self.overwritten: dict[int, tuple[Any, Any]] = {}

    def refuse(
        self, reason: str, kind: type[UntraceableError] = UntraceableError
    ) -> UntraceableError:
        """Return the error to raise, and remember it in case a bare `except` swallows it."""
        self.refusal = kind(reason)
        return self.refusal

    def discourage(self, reason: str) -> None:
        """Note why the default should not compile this function, with the user's line."""
        frames = traceback.walk_stack(None)
        places = [(frame.f_code.co_filename, line) for frame, line in frames]
        self.slowness = self.slowness or located(reason, places[::-1])

    @contextmanager
    def without_jumps(self, *unless: ArrayNode) -> Iterator[None]:
        """Record a library's continuous function, whose comparisons only choose among formulas."""
        first = len(self.graph.nodes)
        yield
        self.seamless.update(dict.fromkeys(self.graph.nodes[first:], unless))

    def number(self, value: Any) -> ArrayNode:
        """Return the parameter that stands for a captured number.

        Numbers that merely happen to be equal are kept apart, or changing one would change the
        graph. But a later path must find the numbers of an earlier one, to share its work.
        """
        node = self._nodes.get(id(value))
        if node is None:
            content = float(value).hex()
            node = self._nodes.get(content) if self._has_branched else None
            if node is None:
                node = self._nodes[content] = self.graph.parameter(())
                self.constants[node] = float(value)
            self._alive.append(value)
            self._nodes[id(value)] = node
        return node

    def captured(self, value: Any) -> Any:
        """Return the node, or the pair of them, that stands for a captured number or array."""
        graph, array = self.graph, np.asarray(value)
        if array.dtype.kind not in "biufc":
            raise self.refuse(f"arithmetic with {array.dtype} values")
        if array.dtype.kind == "c":
            return Pair(*(self.captured(part[()]) for part in (array.real, array.imag)))
        if not array.ndim:
            return graph.constant(array, "b") if array.dtype.kind == "b" else self.number(value)
        if array.dtype.kind == "b":
            return self.captured(array.astype(float)).differs(0.0)
        if array.size > 1 and not any(array.strides):
            return self.number(array.flat[0]).broadcast_to(array.shape)
        array = np.asarray(array, float)
        if array.size > _LARGEST_COPIED:  # which is told by its place in memory, and read there
            key: Any = array.__array_interface__["data"], array.shape, array.strides
        else:
            array = array.copy()
            key = array.shape, array.tobytes()
        if key not in self._nodes:
            self._nodes[key] = graph.parameter(array.shape)
            self.constants[self._nodes[key]] = array
        return self._nodes[key]

    def left_in_place(self, array: Any) -> Any:
        """Return the node of a captured array on a GPU, whose values the host never sees."""
        if array.dtype.kind == "c":
            return Pair(self.left_in_place(array.real), self.left_in_place(array.imag))
        if array.dtype.kind not in "biuf":
            raise self.refuse(f"arithmetic with {array.dtype} values")
        node = self.graph.parameter(tuple(array.shape))
        self.constants[node] = array
        return node.differs(0.0) if array.dtype.kind == "b" else node

    def may_vary(self, leaf: ArrayNode) -> bool:
        """Return whether a leaf is the variables, or stands for what depends on them."""
        return leaf.literal is None and leaf not in self.constants and leaf not in self.data

    def stacked(self, nodes: Sequence[ArrayNode]) -> ArrayNode:
        """Stack the nodes. If all are captured numbers, they become one captured array."""
        values = [self.constants.get(node) for node in nodes]
        if len(nodes) > 1 and all(type(value) in (float, np.ndarray) for value in values):
            return self.captured(np.array(values))
        return stack(nodes)

    @property
    def has_decided(self) -> bool:
        """Return whether this point is reached only on some paths."""
        return bool(self._decisions)

    def decide(self, condition: ArrayNode) -> bool:
        """Return the outcome of an `if` on this path."""
        if condition.literal is not None:
            return bool(condition.literal)
        if condition not in self._decisions:
            place = len(self._decisions)
            if place >= _MOST_PATHS:
                reason = "a loop or a long chain of branches that depends on the parameters"
                raise self.refuse(reason, TooManyPathsError)
            self._decisions[condition] = self._script[place] if place < len(self._script) else True
        return self._decisions[condition]

    def paths(self, run: Callable[[], T]) -> list[tuple[Any, T]]:
        """Call `run` once for each way through its branches, and give the condition of each."""
        outer = self._script, self._decisions, self.path_epoch, self.overwritten
        results: list[tuple[Any, T]] = []
        script: list[bool] = []
        while True:
            self._script, self._decisions = [*outer[1].values(), *script], dict(outer[1])
            self.epoch += 1
            self.path_epoch, self.overwritten = self.epoch, {}
            result = run()
            taken: Any = self.graph.constant(True, "b")
            decisions = list(self._decisions.items())[len(outer[1]) :]
            for condition, outcome in decisions:
                taken = taken & (condition if outcome else ~condition)
            results.append((taken, result))
            script = [outcome for _, outcome in decisions]
            while script and not script[-1]:
                script.pop()
            if not script:
                self._script, self._decisions, self.path_epoch, self.overwritten = outer
                return results
            script[-1], self._has_branched = False, True
            if len(results) >= _MOST_PATHS:
                reason = f"more than {_MOST_PATHS} ways through its branches on the parameters"
                raise self.refuse(reason, TooManyPathsError)
