"""A graph of arrays compiled by itself, for the array engine to call on a large problem.

Chains of elementwise operations, views and gathers are fused into sweeps over memory. Matrix
products go to BLAS, and loops to the interpreter, but for the searches for roots.
"""

import contextlib
from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any

import numpy as np

from ..cache.memory import cached
from ..errors import UntraceableError
from ..scalars.program import Stage
from ..targets import cpu
from ..targets.lower import lower
from . import operations as shaped
from .graph import ArrayNode, Body
from .interpreter import Interpreter
from .plan import Plan, is_for_library
from .searches import compiled_scan, searches_in
from .sweeps import Sweeps

_Step = Callable[[list[Any], int], None]  # on the arrays, by their buffers' numbers, for some rows


class Standalone:
    """A compiled body. Its last parameters are `shared`; the problems lead all else.

    Unless it `has_rows`, there is one problem, and no such axis. It keeps its working memory, so
    one thread may use it at a time.
    """

    def __init__(self, body: Body, shared: int, dtype: Any, *, has_rows: bool = True) -> None:
        dtype, self._has_rows = np.dtype(dtype), has_rows
        self._program = cached((body, shared, dtype), lambda: _Program(body, shared, dtype))
        self._arrays: list[Any] = [self._program.fixed.get(i) for i in range(self._program.count)]
        self._steps, self._rows = [make() for make in self._program.steps], 0

    def __call__(self, k: int, *inputs: Any) -> list[Any]:
        """Return the body's outputs for k problems."""
        program, arrays, lead = self._program, self._arrays, (k,) * self._has_rows
        if k != self._rows:
            self._rows = k
            for number, shape, dtype in program.working:
                arrays[number] = np.empty((k, *shape), dtype)
        arrays[: len(inputs)] = map(np.ascontiguousarray, inputs, program.dtypes)
        for number, shape, dtype in program.fresh:
            arrays[number] = np.empty(lead + shape, dtype)
        for step in self._steps:
            step(arrays, k)
        outputs = [arrays[number] for number in program.outputs]
        for i, shape in program.reshaped:
            outputs[i] = outputs[i].reshape(lead + shape)
        return outputs


class _Program:
    def __init__(self, body: Body, shared: int, dtype: Any) -> None:
        """Plan the buffers, and make the steps that fill them, in kernels or by the library."""
        self._dtype, self._width = dtype, cpu.lanes(dtype.itemsize)
        self._plan = plan = Plan(body, shared, self._width)
        self._interpreter, self.count, buffers = Interpreter(np, dtype), plan.count, plan.buffers
        self._searches = searches_in(body, body.parameters)
        self.dtypes = [buffers[node].dtype(dtype) for node in body.parameters]
        kept = [n for n in body.nodes if n in buffers and not isinstance(n.op, shaped.Reshape)]
        self.fixed = {
            buffers[n].number: n.op.integers.array[None]
            for n in kept
            if isinstance(n.op, shaped.Places)
        }
        made = [node for node in kept if not isinstance(node.op, shaped.Parameter | shaped.Places)]
        # What goes to a library needs only lower levels, so it comes first in its own.
        made.sort(key=lambda node: (plan.levels[node], not is_for_library(node)))
        self.steps: list[Callable[[], _Step]] = []
        for number, (is_library, run) in enumerate(groupby(made, is_for_library)):
            if is_library:
                self.steps += [partial(self._library_step, node) for node in run]
            else:
                self.steps.append(self._kernel_step((body.name, shared, number), list(run)))
        self.outputs = [buffers[node].number for node in body.outputs]
        self.reshaped = [
            (i, n.shape) for i, n in enumerate(body.outputs) if isinstance(n.op, shaped.Reshape)
        ]
        filled = [
            buffers[n]
            for n in made
            if not (is_for_library(n) or isinstance(n.op, shaped.Overwrite))
        ]
        forms = [
            (b.number, b.shape, b.dtype(dtype)) for b in (*filled, *plan.partial_sums.values())
        ]
        self.fresh = [form for form in forms if form[0] in self.outputs]
        self.working = [form for form in forms if form[0] not in self.outputs]

    def _array_of(self, node: ArrayNode, arrays: list[Any]) -> Any:
        array = arrays[self._plan.buffers[node].number]
        return array if node.kind == "v" else array.reshape(len(array), *node.shape)

    def _library_step(self, node: ArrayNode) -> _Step:
        """Return the step that computes one node by NumPy."""

        def reader(source: ArrayNode) -> Callable[[list[Any]], Any]:
            if source in self._plan.buffers:
                return partial(self._array_of, source)
            view = self._interpreter.step(source, 1)
            return lambda arrays: view(self._array_of(source.inputs[0], arrays))

        readers, compute = list(map(reader, node.inputs)), self._interpreter.step(node, 1)
        if node in self._searches:
            with contextlib.suppress(UntraceableError):  # its code is too large
                compute = compiled_scan(node, self._dtype)
        buffer = self._plan.buffers[node]

        def step(arrays: list[Any], k: int) -> None:
            value = compute(*[read(arrays) for read in readers])
            if node.kind != "v":
                value = value if len(value) == k else np.broadcast_to(value, (k, *node.shape))
                copy = True if isinstance(node.op, shaped.Outcome) else None  # it may be an input
                value = np.array(value, buffer.dtype(self._dtype), order="C", copy=copy)
            arrays[buffer.number] = value

        return step

    def _stages(self, sweeps: Sweeps, nodes: list[ArrayNode]) -> list[Stage]:
        """Return the stages that fill these nodes' buffers, level by level."""
        plan = self._plan
        stages: dict[float, list[Any]] = defaultdict(list)
        for node in nodes:
            level, partial_sums = plan.levels[node], plan.partial_sums.get(node)
            if node not in plan.terms:
                stages[level] += sweeps.filling(node)
                continue
            target = partial_sums or plan.buffers[node]
            if partial_sums is not None:
                stages[level] += sweeps.merging(node, partial_sums)
                level -= 1
            stages[level - 0.5] += sweeps.clearing(node, target)
            stages[level] += [
                action for term in plan.terms[node] for action in sweeps.adding(term, target)
            ]
        return [Stage(stages[level]) for level in sorted(stages)]

    def _kernel_step(self, key: Any, nodes: list[ArrayNode]) -> Callable[[], _Step]:
        """Compile a kernel for these nodes, and return a maker of steps that run it."""
        target = cpu.Cpu()

        def build() -> Any:
            sweeps = Sweeps(self._dtype, self._width, self._plan.buffers)
            stages = self._stages(sweeps, nodes)
            sweeps.memory.pointer(0)  # a kernel has one argument at least
            return lower(sweeps.graph, stages, target.lanes(self._dtype)), sweeps.memory.arguments

        library, arguments = target.compiled(("standalone", self._dtype, *key), build)()
        kernel = cpu.Kernel([library], self._width, self._dtype)

        def make() -> _Step:
            scratch = kernel.scratch()
            return lambda arrays, k: kernel.run([id(arrays[i]) for i in arguments], k, scratch)

        return make
