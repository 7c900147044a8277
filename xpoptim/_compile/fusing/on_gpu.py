"""A graph of arrays compiled by itself for a GPU, as `Standalone` is for a processor.

Its tasks come in levels, each of which needs those before it. A large level is a launch over the
whole card. A run of small ones is one launch, with a block for each problem and barriers between
the levels. Matrix products and loops go to CuPy.
"""

from collections import defaultdict
from collections.abc import Callable
from functools import partial
from itertools import groupby
from typing import Any, NamedTuple

import numpy as np
from array_api_compat import array_namespace

from ..arrays import operations as shaped
from ..arrays.graph import ArrayNode, Body
from ..arrays.interpreter import Interpreter
from ..arrays.plan import Plan, is_for_library
from ..cache.memory import cached
from ..errors import TOO_LARGE, UntraceableError
from ..scalars.program import Stage
from ..targets import cuda
from ..targets.builder import Builder, Value
from ..targets.instructions import Lanes
from ..targets.lower import Module
from ..targets.warps import WARP
from .tasks import Task, Tasks

_THREADS = 256  # in a block, which leaves each all the registers that it may want
# The terms of a level that one block works through in about the time of a launch. An estimate.
_SMALL = 2**15
_MOST_BLOCKS = 2048  # for one problem; they fill any card several times
_NO_LANES = 2**62  # a width that no axis has, so that the plan keeps no sums for a register's lanes

_Step = Callable[[list[Any], int], None]  # on the arrays, by their buffers' numbers, for some rows


class OnGpu:
    """A compiled body. Its last parameters are `shared`; the problems lead all else."""

    def __init__(self, body: Body, shared: int, dtype: Any) -> None:
        import cupy

        self._cupy, self._dtype = cupy, np.dtype(dtype)
        self._program = cached(
            (OnGpu, body, shared, self._dtype), lambda: _Program(cupy, body, shared, self._dtype)
        )
        self._body = self._program.body  # which is equal, but may have other nodes
        self._arrays: list[Any] = [None] * self._program.count
        for number, integers in self._program.fixed.items():
            self._arrays[number] = cupy.asarray(integers)
        self._interpreter = Interpreter(array_namespace(cupy.empty(0)), self._dtype)
        self._steps: list[_Step] = [
            self._library_step(step) if isinstance(step, ArrayNode) else step
            for step in self._program.steps
        ]

    def __call__(self, k: int, *inputs: Any) -> list[Any]:
        """Return the body's outputs for k problems. The host does not wait."""
        cupy, buffers, arrays = self._cupy, self._program.plan.buffers, self._arrays.copy()
        for node, array in zip(self._body.parameters, inputs, strict=True):
            arrays[buffers[node].number] = cupy.ascontiguousarray(
                array, buffers[node].dtype(self._dtype)
            )
        for buffer in self._program.filled:
            arrays[buffer.number] = cupy.empty((k, *buffer.shape), buffer.dtype(self._dtype))
        for step in self._steps if k else ():
            step(arrays, k)
        outputs = [self._array_of(node, arrays) for node in self._body.outputs]
        return [a if len(a) == k else cupy.repeat(a, k, axis=0) for a in outputs]

    def _array_of(self, node: ArrayNode, arrays: list[Any]) -> Any:
        array = arrays[self._program.plan.buffers[node].number]
        return array if node.kind == "v" else array.reshape(len(array), *node.shape)

    def _library_step(self, node: ArrayNode) -> _Step:
        """Return the step that computes one node by CuPy."""
        cupy, buffers = self._cupy, self._program.plan.buffers

        def reader(source: ArrayNode) -> Callable[[list[Any]], Any]:
            if source in buffers:
                return partial(self._array_of, source)
            view = self._interpreter.step(source, 1)
            return lambda arrays: view(self._array_of(source.inputs[0], arrays))

        readers, compute = list(map(reader, node.inputs)), self._interpreter.step(node, 1)

        def step(arrays: list[Any], k: int) -> None:
            value = compute(*[read(arrays) for read in readers])
            if node.kind != "v":
                copy = True if isinstance(node.op, shaped.Outcome) else None  # it may be an input
                value = cupy.broadcast_to(value, (k, *node.shape))
                value = cupy.array(value, buffers[node].dtype(self._dtype), copy=copy, order="C")
            arrays[buffers[node].number] = value

        return step


def program_on_gpu(body: Body, shared: int, dtype: Any) -> Callable[..., list[Any]]:
    """Return the body as `OnGpu` has it; or interpreted, if it is too large to compile."""
    import cupy

    try:
        return OnGpu(body, shared, dtype)
    except UntraceableError:
        run = Interpreter(array_namespace(cupy.empty(0)), dtype).program(body, 1)
    return lambda k, *inputs: [cupy.broadcast_to(a, (k, *a.shape[1:])).copy() for a in run(*inputs)]


class _Launch(NamedTuple):
    """An entry point, which runs some levels."""

    name: str
    blocks: int  # for each problem
    threads: int


class _Program:
    def __init__(self, cupy: Any, body: Body, shared: int, dtype: Any) -> None:
        """Plan the buffers, and compile the launches that fill those which CuPy does not."""
        self.body = body
        self.plan = plan = Plan(body, shared, _NO_LANES)
        kept = [n for n in body.nodes if n in plan.buffers and not isinstance(n.op, shaped.Reshape)]
        self.fixed = {
            plan.buffers[node].number: node.op.integers.array[None]
            for node in kept
            if isinstance(node.op, shaped.Places)
        }
        made = [node for node in kept if not isinstance(node.op, shaped.Parameter | shaped.Places)]
        # What goes to a library needs only lower levels, so it comes first in its own.
        made.sort(key=lambda node: (plan.levels[node], not is_for_library(node)))
        tasks, runs = Tasks(dtype, plan), list[Any]()
        for is_library, group in groupby(made, is_for_library):
            nodes = list(group)
            runs += nodes if is_library else _runs([task for n in nodes for task in tasks.of(n)])
        ours = [n for n in made if not (is_for_library(n) or isinstance(n.op, shaped.Overwrite))]
        self.filled = [*(plan.buffers[node] for node in ours), *tasks.partial_sums]
        self.count = plan.count + len(tasks.partial_sums)
        self._arguments = tasks.memory.arguments
        if len(self._arguments) > cuda.MOST_ARGUMENTS:
            raise UntraceableError(TOO_LARGE)

        module, entries = Module(tasks.graph, Lanes(1, team=_THREADS), "task"), list[str]()
        self.steps: list[Any] = []  # each is a node for the library, or a function that launches
        for run in runs:
            if isinstance(run, ArrayNode):
                self.steps.append(run)
                continue
            most, name = (
                max(task.entries for level in run for task in level),
                f"stage{len(entries)}",
            )
            blocks = 1 if _is_small(run[0]) else min(-(-most // _THREADS), _MOST_BLOCKS)
            launch = _Launch(name, blocks, min(-(-most // WARP) * WARP, _THREADS))
            entries.append(_entry_point(module, launch, run))
            self.steps.append(partial(self._launch, launch))
        if entries:
            source = module.lowered().source.replace("define void", "define internal void")
            self._loaded = cuda.Loaded(cupy, "\n".join([source, cuda.SPECIAL_REGISTERS, *entries]))

    def _launch(self, launch: _Launch, arrays: list[Any], k: int) -> None:
        # Those that a later step of the library's will make are not read yet.
        words = [
            0 if arrays[i] is None or type(arrays[i]) in (list, tuple) else arrays[i]
            for i in self._arguments
        ]
        self._loaded.start(launch.name, k * launch.blocks, launch.threads, (*words, 0, k))


def _is_small(level: list[Task]) -> bool:
    return sum(task.entries * task.terms for task in level) <= _SMALL


def _runs(tasks: list[Task]) -> list[list[list[Task]]]:
    """Sort tasks into levels, and those into the runs that share a launch."""
    levels: dict[Any, list[Task]] = defaultdict(list)
    for task in tasks:
        levels[task.level].append(task)
    runs: list[list[list[Task]]] = []
    for is_small, group in groupby((levels[key] for key in sorted(levels)), _is_small):
        run = list(group)
        runs += [run] if is_small else [[level] for level in run]
    return runs


def _entry_point(module: Module, launch: _Launch, levels: list[list[Task]]) -> str:
    """Add the functions of some levels to the module, and return the entry point that runs them."""
    threads, stages = launch.blocks * launch.threads, []
    for level in levels:
        # Tasks of one size share a loop, and whatever they have in common.
        actions: dict[int, list[Any]] = defaultdict(list)
        for task in level:
            actions[task.entries] += task.actions
        stages.append([(count, module.function(Stage(each))) for count, each in actions.items()])

    def run(b: Builder, arguments: Value, scratch: Value, thread: Value) -> None:
        problem = thread // threads
        for i, level in enumerate(stages):
            if i:
                b.code.lines.append(cuda.BLOCK_BARRIER)
            for count, function in level:
                for entry in b.range(thread - problem * threads, count, threads):
                    b.call(f"i1 {function}", arguments, scratch, problem, 0, scratch, entry, 0)

    module.written(f"@{launch.name}_levels", "ppn", run)
    call = f"call void @{launch.name}_levels(ptr %arguments, ptr %scratch, i64 %thread)"
    return cuda.entry_point(launch.name, module.lowered().kinds, f"  {call}\n  br label %done")
