"""The arrays and numbers that a kernel is given, and the rows through which it reads them.

Each argument has a label, by which the launcher knows what to pass.
"""

import math
from collections.abc import Collection, Mapping
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._arrays import Array
from ..._batch.batch import Batch, PerProblem
from ..._batch.rows import Rows
from ..._compile.errors import UntraceableError
from ..._compile.scalars.graph import Node
from ..._compile.scalars.program import Memory
from ..._compile.tensors.tensor import Tensor, flat, unravel
from ..._engine.state import Run
from ..._objectives.objective import Recipe


class Source(NamedTuple):
    """What a kernel must know of an array of data."""

    number: int
    core: tuple[int, ...] | None  # `None` for a series, whose length comes at run time
    dtype: Any
    shared: bool  # by all problems, and then contiguous


def recipe_of(run: Run) -> Recipe:
    recipe = run.objective.recipe()
    assert recipe is not None
    return recipe


def engine_arrays(run: Run) -> list[PerProblem]:
    """List the arrays that the engine reads, with the start first."""
    batch = run.batch
    arrays = [batch.start, *(batch.box or ()), batch.x_scale, batch.subspace, *run.method._arrays()]
    return [values for values in arrays if values is not None]


def given(settings: Mapping[str, Any]) -> dict[str, Any]:
    return {name: value for name, value in settings.items() if value is not None}


def read_settings(memory: Memory, label: str, names: Collection[str]) -> dict[str, Node]:
    """Load numbers that are inputs of a kernel, so that changing them compiles nothing."""
    dtype = memory.graph.dtype
    return {
        name: memory.load(memory.pointer(label), dtype.itemsize * place, dtype, "f", shared=True)
        for place, name in enumerate(names)
    }


def row_numbers(memory: Memory, owner: Any) -> Node:
    """Load each problem's row number in an array of data, or in the results."""
    return memory.load(
        memory.pointer(("rows", owner)), memory.group * memory.width * 8, np.int64, "i"
    )


def stores(
    memory: Memory, name: str, field: Tensor, dtype: Any, size: Any = None, first: Any = 0
) -> list[Node]:
    """Return the actions that write a field into rows of `size` entries, from the `first` on."""
    dtype, size = (
        np.dtype(np.int32 if field.kind == "i" else dtype),
        field.size if size is None else size,
    )
    row = memory.own_rows(
        memory.pointer(("result", name)), row_numbers(memory, "result"), size * dtype.itemsize
    )
    axes = field.loop_axes()
    index: Any = field.loop(axes) if axes else 0
    actions = [
        memory.store(
            row, (flat(at, field.shape) + first) * dtype.itemsize, dtype, field.element(at)
        )
        for at in field.rows(axes, index)
    ]
    return [memory.each(index, actions)] if axes else actions


class KernelRows(Rows):
    """A lane for each problem, whose data are read from tables that the `fetches` fill."""

    def __init__(
        self,
        batch: Batch,
        memory: Memory,
        sources: Mapping[Any, Source],
        looped: Collection[Any] = (),
    ) -> None:
        super().__init__(batch, batch.xp.counters(1))
        self.memory, self._sources = memory, sources
        self._looped = looped  # the arrays whose long axes are loops in any graph
        self._tables: dict[Any, Node] = {}
        self.fetches: list[Node] = []

    def _own(self, values: PerProblem) -> Array:
        return self.of(values)

    def _shape_of(self, values: PerProblem) -> tuple[int, ...]:
        return (1, *values.core)

    def of(self, values: PerProblem) -> Array:
        shape = self._shape_of(values)
        tensor = Tensor.build(
            self.memory.graph,
            shape,
            lambda at: self.entry(values, flat(at, shape)),
            may_loop=values in self._looped,
        )
        return tensor != 0 if values.dtype == bool else tensor

    def entry(self, values: Any, place: Any) -> Node:
        """Read one entry of an array: directly if all problems share it, or from its table."""
        memory, source = self.memory, self._sources[values]
        if source.shared:
            pointer, offset = (
                memory.pointer(("array", source.number)),
                place * source.dtype.itemsize,
            )
            return memory.load(pointer, offset, source.dtype, "f", shared=True)
        if values not in self._tables:
            self._tables[values] = self._fetched(source, *self._extent(source))
        return memory.graph.read(self._tables[values], place, "f")

    def _extent(self, source: Source) -> tuple[Node, int, tuple[Any, ...]]:
        """Return a loop over an array's entries, the most that it has, and their indices."""
        assert source.core is not None
        index = self.memory.graph.index(math.prod(source.core))
        return index, index.length, unravel(index, source.core)

    def _fetched(self, source: Source, index: Node, size: int, at: tuple[Any, ...]) -> Node:
        """Return a table for each lane's row of an array, and add the loop that fills it."""
        memory, number, table = self.memory, source.number, self.memory.graph.scratch(size)
        row = memory.own_rows(
            memory.pointer(("array", number)),
            row_numbers(memory, number),
            memory.number(("stride", number, 0)),
        )
        offset = sum(i * memory.number(("stride", number, axis)) for axis, i in enumerate(at, 1))
        loaded = memory.load(row, offset, source.dtype, "f")
        self.fetches.append(memory.each(index, [memory.write(table, index, loaded)]))
        return table

    @property
    def pieces(self) -> list[tuple[slice, Rows]]:
        return [(slice(None), self)]

    far_afield = Rows.where

    def repeated(self, times: int) -> NoReturn:
        raise UntraceableError("the method calls the function for itself")

    def real_arrays(self) -> NoReturn:
        raise UntraceableError("the method calls a function of the user's")
