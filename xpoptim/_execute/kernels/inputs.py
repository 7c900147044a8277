"""The arrays and numbers that a kernel is given, and the rows through which it reads them."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._arrays import Array
from ..._batch.batch import Batch, PerProblem
from ..._batch.rows import Rows
from ..._compile.arrays.tensor import Tensor, flat, unravel
from ..._compile.errors import UntraceableError
from ..._compile.scalars.graph import Node
from ..._compile.scalars.program import Memory
from ..._engine.state import Run
from ..._objectives.objective import Recipe


class Source(NamedTuple):
    """What a kernel must know of an array of data."""

    core: tuple[int, ...]
    dtype: Any
    shared: bool  # by all problems, and then contiguous


def recipe_of(run: Run) -> Recipe:
    recipe = run.objective.recipe()
    assert recipe is not None
    return recipe


def sources_of(run: Run) -> list[PerProblem]:
    """Every array that a problem has a row of; the start is first."""
    batch, recipe = run.batch, recipe_of(run)
    found = [batch.start, *(batch.box or ()), batch.x_scale, batch.subspace, *run.method._arrays()]
    found += [*recipe.arrays, *recipe.functions[0].data]
    return [values for values in found if values is not None]


def settings_of(run: Run) -> dict[str, Any]:
    """The numbers that are inputs of a kernel, so that changing them compiles nothing."""
    found = {
        "gtol": run.gtol,
        "xtol": run.certifier.xtol,
        "maxiter": run.maxiter,
        "maxfev": run.maxfev,
    }
    return {k: v for k, v in {**found, **recipe_of(run).settings}.items() if v is not None}


class KernelRows(Rows):
    """One problem, whose data are read from tables that the first stage fills."""

    def __init__(
        self,
        batch: Batch,
        memory: Memory,
        sources: dict[PerProblem, Source],
        of_function: Sequence[PerProblem],
    ) -> None:
        super().__init__(batch, batch.xp.counters(1))
        self._memory, self._sources = memory, sources
        self._of_function = of_function  # whose long axes are loops; a method's arrays are unrolled
        self._tables: dict[PerProblem, Node] = {}
        self.fetches: list[Node] = []

    def _own(self, values: PerProblem) -> Array:
        return self.of(values)

    def of(self, values: PerProblem) -> Array:
        shape = (1, *values.core)
        found = Tensor.build(
            self._memory.graph,
            shape,
            lambda at: self.entry(values, flat(at, shape)),
            may_loop=values in self._of_function,
        )
        return found != 0 if values.dtype == bool else found

    def entry(self, values: PerProblem, place: Any) -> Node:
        memory, source, number = (
            self._memory,
            self._sources[values],
            list(self._sources).index(values),
        )
        if source.shared:
            return memory.load(
                memory.pointer(("array", number)),
                place * source.dtype.itemsize,
                source.dtype,
                "f",
                shared=True,
            )
        if values not in self._tables:
            self._tables[values] = memory.scratch(math.prod(source.core))
            self._fetch(number, source, self._tables[values])
        return memory.graph.read(self._tables[values], place, "f")

    def _fetch(self, number: int, source: Source, table: Node) -> None:
        memory, graph = self._memory, self._memory.graph
        row = memory.own_rows(
            memory.pointer(("array", number)),
            row_numbers(memory, number),
            memory.number(("stride", number, 0)),
        )
        index = graph.index(math.prod(source.core))
        at = enumerate(unravel(index, source.core), 1)
        offset = sum(i * memory.number(("stride", number, axis)) for axis, i in at)
        self.fetches.append(
            memory.each(
                index, [memory.write(table, index, memory.load(row, offset, source.dtype, "f"))]
            )
        )

    @property
    def pieces(self) -> list[tuple[slice, Rows]]:
        return [(slice(None), self)]

    far_afield = Rows.where

    def repeated(self, times: int) -> NoReturn:
        raise UntraceableError("the method calls the function for itself")

    def real_arrays(self) -> NoReturn:
        raise UntraceableError("the method calls a function of the user's")


def row_numbers(memory: Memory, owner: Any) -> Node:
    """Each problem's row in an array of data, or in the results."""
    return memory.load(
        memory.pointer(("rows", owner)), memory.group * memory.width * 8, np.int64, "i"
    )
