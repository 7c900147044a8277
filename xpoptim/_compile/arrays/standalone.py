"""A graph of arrays compiled by itself, for the array engine to call on a large problem.

Chains of elementwise operations, views and gathers are fused into sweeps over memory. Matrix
products go to BLAS, and loops to the interpreter.
"""

from collections import Counter, defaultdict
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ..cache.memory import cached
from ..scalars import operations as ops
from ..scalars.program import Stage
from ..targets import cpu
from ..targets.lower import lower
from . import operations as shaped
from .graph import ArrayNode, Body
from .interpreter import Interpreter
from .operations import View
from .sweeps import MOST_UNROLLED, Buffer, Sweeps, lane_axis

# What it costs to compute an entry again, in simple operations; and the most that is worth less
# than writing it to memory and reading it back.
_COSTS: dict[Any, int] = {ops.DIV: 5, ops.SQRT: 6, shaped.Take(): 3}
_FUNCTION_COST, _CHEAP, _DEEPEST = 20, 12, 100


def _is_long_fold(node: ArrayNode) -> bool:
    return isinstance(node.op, shaped.Fold) and node.inputs[0].size > MOST_UNROLLED * node.size


def _is_added_up(node: ArrayNode) -> bool:
    if isinstance(node.op, shaped.Fold):
        return node.op.combine is ops.ADD and _is_long_fold(node)
    return isinstance(node.op, shaped.Embed | shaped.Scatter)


def _is_for_library(node: ArrayNode) -> bool:
    kinds = shaped.Product, shaped.RunningSum, shaped.Scan, shaped.Outcome
    return isinstance(node.op, kinds) or (_is_long_fold(node) and not _is_added_up(node))


class _Plan:
    """Which nodes are kept in memory, and in which order they get there."""

    def __init__(self, body: Body, shared: int, width: int) -> None:
        self.buffers: dict[ArrayNode, Buffer] = {}
        self.terms: dict[ArrayNode, list[ArrayNode]] = {}  # that are added up in one buffer
        self.partial_sums: dict[ArrayNode, Buffer] = {}  # with a last axis for the lanes
        self.levels: dict[ArrayNode, int] = {}
        self.count, self._width = 0, width
        self._uses = Counter(source for node in body.nodes for source in node.inputs)
        self._uses.update(body.outputs)
        for i, node in enumerate(body.parameters):
            self._keep(node, shared=i >= len(body.parameters) - shared)
        self._choose(body)
        for node in body.nodes:
            level = max((self.levels[source] for source in node.inputs), default=0)
            is_made = (
                node in self.buffers and node.inputs and not isinstance(node.op, shaped.Reshape)
            )
            self.levels[node] = level + (bool(is_made) + (node in self.partial_sums))

    def _buffer(self, *fields: Any) -> Buffer:
        self.count += 1
        return Buffer(self.count - 1, *fields)

    def _keep(self, node: ArrayNode, *, shared: bool = False) -> None:
        if node not in self.buffers:
            self.buffers[node] = self._buffer(node.shape, node.kind, shared)

    def _choose(self, body: Body) -> None:
        costs: dict[ArrayNode, int] = {}
        for node in body.nodes:
            op = node.op
            if _is_for_library(node):
                for source in (*node.inputs, node):
                    self._keep(source.inputs[0] if isinstance(source.op, View) else source)
            elif isinstance(op, shaped.Reshape):
                self._keep(node.inputs[0])
                self.buffers[node] = self.buffers[node.inputs[0]]._replace(shape=node.shape)
            elif _is_added_up(node) or (op is ops.ADD and all(map(self._can_share, node.inputs))):
                self._add_up(node)
            elif isinstance(op, shaped.Concat | shaped.Stack | shaped.Places):
                self._keep(node, shared=isinstance(op, shaped.Places))
            for source in node.inputs:
                is_repeated = source.size < node.size or self._uses[source] > 1
                if costs.get(source, 0) > (_CHEAP if is_repeated else _DEEPEST):
                    self._keep(source)
            if node not in self.buffers and node.inputs:
                own = _FUNCTION_COST if isinstance(op, ops.Apply) else _COSTS.get(op, 1)
                costs[node] = own + sum(
                    costs.get(a, 0) for a in set(node.inputs) if a not in self.buffers
                )
                costs[node] *= (
                    node.inputs[0].size // node.size if isinstance(op, shaped.Fold) else 1
                )
        for node in body.outputs:
            self._keep(node)

    def _can_share(self, node: ArrayNode) -> bool:
        return node in self.terms and self._uses[node] == 1 and node not in self.partial_sums

    def _add_up(self, node: ArrayNode) -> None:
        if node.op is not ops.ADD:
            self.terms[node] = [node]
            along = lane_axis(node.inputs[0].shape, self._width)
            if isinstance(node.op, shaped.Fold) and along in node.op.axes:
                self.partial_sums[node] = self._buffer((*node.shape, self._width), "f")
        elif all(source.shape == node.shape for source in node.inputs):
            self.terms[node] = [term for source in node.inputs for term in self.terms.pop(source)]
            for source in node.inputs:
                del self.buffers[source]
        else:
            return
        self._keep(node)


class Standalone:
    """Its last parameters are `shared`; the others, and its outputs, are led by the problems.

    It keeps its working memory, so one thread may use it at a time.
    """

    def __init__(self, body: Body, shared: int, dtype: Any) -> None:
        self._body, self._dtype, self._width = body, np.dtype(dtype), cpu.lanes(dtype.itemsize)
        self._plan = plan = _Plan(body, shared, self._width)
        self._interpreter = Interpreter(np, dtype)
        made = [n for n in body.nodes if n in plan.buffers and not isinstance(n.op, shaped.Reshape)]
        self._fixed = {
            plan.buffers[node].number: node.op.integers.array[None]
            for node in made
            if isinstance(node.op, shaped.Places)
        }
        made = [node for node in made if not isinstance(node.op, shaped.Parameter | shaped.Places)]
        # What goes to a library needs only lower levels, so it comes first in its own.
        made.sort(key=lambda node: (plan.levels[node], not _is_for_library(node)))
        self._steps: list[Callable[[list[Any], int], None]] = []
        for number, (is_library, run) in enumerate(groupby(made, _is_for_library)):
            if is_library:
                self._steps += map(self._library_step, run)
            else:
                self._steps.append(self._kernel_step((body.name, shared, number), list(run)))
        self._zeroed = [plan.partial_sums.get(node, plan.buffers[node]) for node in plan.terms]
        own = [plan.buffers[node] for node in made if not _is_for_library(node)]
        self._own = [*own, *plan.partial_sums.values()]
        self._memory: dict[int, Any] = {}
        self._rows = 0

    def __call__(self, k: int, *inputs: Any) -> list[Any]:
        plan, dtype = self._plan, self._dtype
        if k > self._rows:
            self._rows = k
            self._memory = {b.number: np.empty((k, *b.shape), b.dtype(dtype)) for b in self._own}
        arrays: list[Any] = [None] * plan.count
        for number, array in (*self._memory.items(), *self._fixed.items()):
            arrays[number] = array[:k]
        for number, (node, array) in enumerate(zip(self._body.parameters, inputs, strict=True)):
            arrays[number] = np.ascontiguousarray(array, plan.buffers[node].dtype(dtype))
        for buffer in self._zeroed:
            arrays[buffer.number].fill(0)
        for step in self._steps:
            step(arrays, k)
        return [np.array(self._array_of(node, arrays)) for node in self._body.outputs]

    def _array_of(self, node: ArrayNode, arrays: list[Any]) -> Any:
        found = arrays[self._plan.buffers[node].number]
        return found if node.kind == "v" else found.reshape(len(found), *node.shape)

    def _library_step(self, node: ArrayNode) -> Callable[[list[Any], int], None]:
        def reader(source: ArrayNode) -> Callable[[list[Any]], Any]:
            if source in self._plan.buffers:
                return partial(self._array_of, source)
            view = self._interpreter.step(source, 1)
            return lambda arrays: view(self._array_of(source.inputs[0], arrays))

        readers, compute = list(map(reader, node.inputs)), self._interpreter.step(node, 1)
        buffer = self._plan.buffers[node]

        def step(arrays: list[Any], k: int) -> None:
            found = compute(*[read(arrays) for read in readers])
            if node.kind != "v":
                found = found if len(found) == k else np.broadcast_to(found, (k, *node.shape))
                found = np.ascontiguousarray(found, buffer.dtype(self._dtype))
            arrays[buffer.number] = found

        return step

    def _kernel_step(self, key: Any, nodes: list[ArrayNode]) -> Callable[[list[Any], int], None]:
        plan, target = self._plan, cpu.Cpu()

        def build() -> Any:
            sweeps = Sweeps(self._dtype, self._width, plan.buffers)
            stages: dict[int, list[Any]] = defaultdict(list)
            for node in nodes:
                level, partial_sums = plan.levels[node], plan.partial_sums.get(node)
                if partial_sums is not None:
                    stages[level - 1] += sweeps.adding(node, partial_sums)
                    stages[level] += sweeps.merging(node, partial_sums)
                elif node in plan.terms:
                    for term in plan.terms[node]:
                        stages[level] += sweeps.adding(term, plan.buffers[node])
                else:
                    stages[level] += sweeps.filling(node)
            program = [Stage(stages[level]) for level in sorted(stages)]
            sweeps.memory.pointer(0)  # a kernel has one argument at least
            return lower(sweeps.graph, program, target.lanes(self._dtype)), sweeps.memory.arguments

        key = ("standalone", self._dtype, *key)
        library, arguments = cached(key, lambda: target.compiled(key, build))()
        kernel = cpu.Kernel([library], self._width, self._dtype)
        scratch = kernel.scratch()
        return lambda arrays, k: kernel.launch([arrays[i] for i in arguments], k, scratch)
