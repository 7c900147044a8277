"""The kernel of `lsq_linear`: `linear_fields`, traced, with a lane for each problem."""

import math
import threading
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.batch import PerProblem
from ..._compile.cache.memory import cached
from ..._compile.scalars.graph import KernelGraph
from ..._compile.scalars.program import Memory, Stage
from ..._compile.targets.lower import Lowered, Module
from ..._compile.targets.target import Plan, Target
from ..._compile.tensors.backend import TracingBackend
from ..._compile.tensors.tensor import Tensor, flat
from ..._compile.threads import Task
from ..linear_fields import LinearInputs, linear_fields
from .inputs import row_numbers, stores

# The longest axis that is unrolled, and the most entries of an array that is. Empirical: sums along
# an unrolled axis overlap in the processor, and compiling still takes about a second.
_SHORT, _LARGEST_UNROLLED = 32, 100
_PASSES = 8  # over A for each slot, for an estimate of a problem's work


class LinearKernel:
    """Making one raises `UntraceableError` if the problems are too large to compile."""

    def __init__(
        self,
        target: Target,
        inputs: Mapping[str, PerProblem],
        slots: int,
        results: Mapping[str, Array],
    ) -> None:
        self._target, self._inputs, self._results = target, inputs, results
        self._dtype = dtype = results["x"].dtype
        self._arrays = {
            name: _readable(target, values.array, dtype) for name, values in inputs.items()
        }
        forms = tuple((name, a.shape[1:], a.dtype, len(a) == 1) for name, a in self._arrays.items())
        key: Any = "linear", target.key, dtype, forms, slots, tuple(results)

        def linked() -> tuple[Any, list[Any]]:
            code, labels = target.compiled(key, lambda: _module(target.lanes(dtype), *key[2:]))()
            nothing = Lowered((), 0, "") if target.on_device else None
            return target.linked(code, nothing, dtype), labels

        self._kernel, self._labels = cached(key, linked)
        self._work = _PASSES * slots * math.prod(inputs["matrix"].core)

    def run(self, index: Array, maxiter: int, options: Any, note: Callable[[Array], None]) -> None:
        """Solve these problems, a tile at a time, and `note` each tile when it is done."""
        size = len(index)
        plan = self._target.plan(Plan(1, size, options.threads), self._kernel, self._work, 8, 8)
        tile = min(plan.tile, options.tile or size)
        firsts, lock = list(range(0, size, tile))[::-1], threading.Lock()

        def work() -> None:
            scratch = self._kernel.scratch(-(-tile // self._kernel.width))
            while True:
                with lock:
                    if not firsts:
                        return
                    first = firsts.pop()
                self._launch(index[first : first + tile], maxiter, scratch)
                with lock:
                    note(index[first : first + tile])

        tasks = [Task(work) for _ in range(min(plan.threads or 1, len(firsts)) - 1)]
        try:
            work()
        finally:
            with lock:
                firsts.clear()
        for task in tasks:
            task.result()

    def _launch(self, index: Array, maxiter: int, scratch: Any) -> None:
        xp, width = self._target.np, self._kernel.width
        # The last group is filled by repeating a problem, which then writes its results twice.
        index = xp.concatenate([index, xp.repeat(index[-1:], -len(index) % width)]).astype("i8")
        words: dict[Any, Any] = {"maxiter": maxiter, ("rows", "result"): index}
        words |= {("result", name): array for name, array in self._results.items()}
        for name, array in self._arrays.items():
            words[name] = array
            words["rows", name] = None if len(array) == 1 else self._inputs[name].sources(index)
        arguments = [words[label] for label in self._labels]
        self._kernel.launch(arguments, len(index) // width, scratch)


class _Backend(TracingBackend):
    """Each lane reads its own column of a common A, where otherwise all would be gone through."""

    def __init__(self, memory: Memory, columns: Array) -> None:
        super().__init__(memory)
        self._columns = columns

    def row_at(self, matrix: Array, place: Array) -> Array:
        if matrix is not self._columns:
            return super().row_at(matrix, place)
        memory, dtype, length = self._memory, self.graph.dtype, matrix.shape[2]
        place = self.integers(place).element((0,))
        row = memory.own_rows(memory.pointer("columns"), place, length * dtype.itemsize)
        return Tensor.build(
            self.graph, (1, length), lambda at: memory.load(row, at[1] * dtype.itemsize, dtype, "f")
        )


def _readable(target: Target, array: Array, dtype: Any) -> Array:
    """Return an array with contiguous rows. A kernel converts most dtypes as it reads them."""
    is_read = len(array) > 1 and array.dtype.isnative and array.dtype.char in "bBhHiIlLqQfd"
    return target.np.ascontiguousarray(array, None if is_read else dtype)


def _module(lanes: Any, dtype: Any, forms: Any, slots: int, names: Any) -> tuple[Lowered, Any]:
    graph = KernelGraph(dtype, short=_SHORT, largest_unrolled=_LARGEST_UNROLLED, rolled=True)
    memory = Memory(graph)
    given = LinearInputs(**{form[0]: _loaded(memory, *form) for form in forms})
    fields = linear_fields(_Backend(memory, given.columns), given, slots, memory.number("maxiter"))
    actions = [node for name in names for node in stores(memory, name, fields[name], dtype)]
    module = Module(graph, lanes)
    module.program("take_rounds", [])  # a GPU has an entry for those, and here there are none
    module.program("solve_group", [Stage(actions)])
    return module.lowered(), memory.arguments


def _loaded(memory: Memory, name: str, core: Any, dtype: np.dtype, is_common: bool) -> Tensor:
    """Read an input where it lies if it is common, and else copy each lane's row to a table."""
    shape, pointer = (1, *core), memory.pointer(name)
    if not is_common:
        pointer = memory.own_rows(
            pointer, row_numbers(memory, name), math.prod(core) * dtype.itemsize
        )

    def entry(at: Any) -> Any:
        return memory.load(pointer, flat(at, shape) * dtype.itemsize, dtype, "f", shared=is_common)

    tensor = Tensor.build(memory.graph, shape, entry)
    return tensor if is_common else tensor.stored()
