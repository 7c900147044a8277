"""How a function's module lays the problems and their points over the lanes, and runs a pass.

A pass is an entry that the engine calls on a frame: a mask of the problems that it wants, its other
inputs, and then room for its results.
"""

import operator
from collections.abc import Callable, Collection, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import map_arrays
from ..._batch.batch import Batch, PerProblem
from ..._compile.errors import UntraceableError
from ..._compile.routines import along_points, matrices
from ..._compile.routines.along_points import PIECE, Sweep
from ..._compile.scalars import operations as ops
from ..._compile.scalars.graph import KernelGraph, Node, reachable
from ..._compile.scalars.program import Memory, Stage
from ..._compile.targets.instructions import Lanes
from ..._compile.targets.lower import Lowered, Module
from ..._compile.targets.warps import module_for
from ..._compile.tensors.backend import TracingBackend
from ..._compile.tensors.frames import read_record, words_in, write_record
from ..._compile.tensors.tensor import Tensor, elementwise
from ..._compile.tracing.pointwise import nominal_length
from ..._compile.tracing.traced import unrolled_length
from ..._objectives.fitting.fit import Fit
from .inputs import KernelRows, Source, stores

# From this many points on, one curve fills the lanes better than several do, as none waits for
# another. Empirical: the workloads of examples/benchmarks/fitting.py, at other lengths.
LONG_CURVE = 80
_STRIP = 32  # registers of points, whose columns stay in cache while they are multiplied
_MANY_COLUMNS = 24  # with which looking for empty ones adds under a tenth to their products
_LARGEST_TABLE = 2**28  # bytes of columns, for a curve that cannot be taken in strips


class PassOutput(NamedTuple):
    """What a pass makes of some points."""

    results: Any = None  # a record; of sums, if the points may come in pieces
    fields: Mapping[str, Tensor] = {}  # of the result, with an entry for each point
    columns: Tensor | None = None  # (1, c, points), which follow the results as:
    as_factor: bool = False  # their triangular factor, or else their products


class Layout:
    """The base layout: a lane for each problem, and lengths that are fixed."""

    def __init__(
        self,
        batch: Batch,
        dtype: Any,
        lanes: Lanes,
        sources: Mapping[Any, Source],
        looped: Collection[Any],
    ) -> None:
        """Begin a module that has no passes yet."""
        self.graph, self._lanes, self._result_dtype = (
            self._graph(dtype, batch.n),
            lanes,
            batch.xp.dtype,
        )
        self.memory = Memory(self.graph)
        self.xp = TracingBackend(self.memory)
        self.rows = self._rows(replace(batch, xp=self.xp), sources, looped)
        self._passes: dict[str, Stage] = {}
        self.sweeps: dict[str, Sweep] = {}

    def _graph(self, dtype: Any, n: int) -> KernelGraph:
        return KernelGraph(dtype, short=unrolled_length(n))

    def _rows(
        self, batch: Batch, sources: Mapping[Any, Source], looped: Collection[Any]
    ) -> KernelRows:
        return KernelRows(batch, self.memory, sources, looped)

    def adapted(self, fit: Fit) -> Fit:
        """Return the fit for curves of the shape that `rows` gives them."""
        return fit

    def add(self, name: str, like: Any, body: Callable[[Any], PassOutput]) -> None:
        """Add a pass whose inputs after the mask have the form of `like`."""
        graph, frame, given = self.graph, self.graph.node(ops.FRAME, "p"), 1 + words_in(like)
        output = body(read_record(frame, like, 1))
        actions = write_record(self.memory, frame, self._kept(frame, output.results, given), given)
        for field_name, field in output.fields.items():
            actions += self._stores(field_name, field)
        results, factor_rows, strip = words_in(output.results), 0, PIECE
        if output.columns is not None:
            c = output.columns.shape[1]
            filled, count = self._tabulated(output.columns)
            size = (c - 1) * c if output.as_factor else c * c
            total = self._begun(graph.offset(frame, given + results), size)
            if output.as_factor:
                work = graph.scratch(c)
                actions.append(
                    graph.routine(matrices.absorb, (c - 1, c, 0), total, filled, work, count)
                )
            else:
                actions.append(self._products(total, filled, count, c))
            results, factor_rows, strip = (
                results + size,
                (c - 1) * output.as_factor,
                _STRIP * self._lanes.width,
            )
        self._passes[name], self.sweeps[name] = (
            Stage(actions),
            Sweep(given, results, strip, factor_rows),
        )

    def _products(self, total: Node, rows: Node, count: Any, c: int) -> Node:
        return self.graph.routine(matrices.add_products, (c,), total, rows, count)

    def _kept(self, frame: Node, results: Any, first: int) -> Any:
        return results

    def _begun(self, table: Node, size: int) -> Node:
        return self.graph.routine(matrices.zero, (size,), table)

    def _stores(self, name: str, field: Tensor) -> list[Node]:
        return stores(self.memory, name, field, self._result_dtype)

    def _tabulated(self, columns: Tensor) -> tuple[Node, Any]:
        """Return a table with a row for each point, and the number of points."""
        if columns.size * self._lanes.problems * self.graph.dtype.itemsize > _LARGEST_TABLE:
            raise UntraceableError("its points depend on each other, and are too many for that")
        return columns.tabulated([2]), columns.shape[2]

    def sum_of(self, terms: Tensor) -> Tensor:
        """Sum over the points, for terms that are made of `counted` columns."""
        return terms.reduced(ops.ADD, -1)

    def counted(self, columns: Tensor) -> Tensor:
        """Return the columns with zeros where a lane holds no point."""
        return columns

    def work(self, name: str) -> tuple[int, int]:
        """Count a pass's operations for a group: those that are fixed, and those for each point."""
        nodes = reachable(self._passes[name].actions)
        products = self.sweeps[name].results // 2 * any(isinstance(n.op, ops.Rolled) for n in nodes)
        return sum(map(self.graph.iterations, nodes)), products

    def lowered(self) -> Lowered:
        module = module_for(self.graph, self._lanes, "pass")
        for name, stage in {"fetch": Stage(self.rows.fetches), **self._passes}.items():
            module.entry(name, stage)
        return module.lowered()


class ShortRows(KernelRows):
    index_of_points: Node

    def _shape_of(self, values: PerProblem) -> tuple[int, ...]:
        is_series = self._sources[values].core is None
        return (1, self.index_of_points.length) if is_series else super()._shape_of(values)

    def _extent(self, source: Source) -> tuple[Node, int, tuple[Any, ...]]:
        index = self.index_of_points
        return (index, LONG_CURVE, (index,)) if source.core is None else super()._extent(source)


class ShortCurves(Layout):
    """A lane for each problem, which has fewer than `LONG_CURVE` points, each treated alone."""

    _rows_type: type[ShortRows] = ShortRows

    def _rows(
        self, batch: Batch, sources: Mapping[Any, Source], looped: Collection[Any]
    ) -> KernelRows:
        """Return rows whose series run over an index of the points, of a length given at launch."""
        self._points, rows = (
            self.memory.number("points"),
            self._rows_type(batch, self.memory, sources, looped),
        )
        self._index = self.graph.varying_index(nominal_length(batch.n), self._passes_needed())
        rows.index_of_points = self._index
        return rows

    def adapted(self, fit: Fit) -> Fit:
        return fit.with_length(self._index.length)

    def _passes_needed(self) -> Node:
        return self._points

    def _stores(self, name: str, field: Tensor) -> list[Node]:
        size = self._points * (field.size // self._index.length)
        return stores(self.memory, name, field, self._result_dtype, size)

    def _tabulated(self, columns: Tensor) -> tuple[Node, Any]:
        return self._in_table(columns, LONG_CURVE)

    def _in_table(self, columns: Tensor, capacity: int) -> tuple[Node, Any]:
        row = [columns.element(at) for at in columns.rows([2], self._index)]
        table = self.graph.node(ops.Table(capacity=capacity), "p", self._index, *row)
        return table, self._index.inputs[0]

    def work(self, name: str) -> tuple[int, int]:
        in_loop = [
            bool(node.free & self._index.free) for node in reachable(self._passes[name].actions)
        ]
        return len(in_loop) - sum(in_loop), sum(in_loop) + super().work(name)[1]


class _PointGraph(KernelGraph):
    """A graph whose sums over the points leave out the lanes that hold none."""

    counts: Node | None = None

    def reduce(self, op: ops.Arithmetic, index: Node, body: Node) -> Node:
        return super().reduce(
            op, index, body if self.counts is None else self.counts.where(body, 0.0)
        )


class _LongRows(ShortRows):
    """One problem, which is read where it lies. Its rows must be contiguous."""

    first_point: Node  # of those in the lanes

    def entry(self, values: Any, place: Any) -> Node:
        """Load an entry of the problem's data: of a series, one for each lane."""
        memory, source = self.memory, self._sources[values]
        is_series = source.core is None
        offset = (self.first_point if is_series else place) * source.dtype.itemsize
        if not source.shared:
            offset = offset + problem_row(memory, source.number) * memory.number(
                ("stride", source.number, 0)
            )
        pointer = memory.pointer(("array", source.number))
        return memory.load(pointer, offset, source.dtype, "f", shared=not is_series)


def problem_row(memory: Memory, owner: Any) -> Node:
    return memory.load(memory.pointer(("rows", owner)), memory.group * 8, np.int64, "n")


class LongCurves(ShortCurves):
    """The lanes are neighbouring points of one problem, and a group's problems take turns."""

    _rows_type = _LongRows
    graph: _PointGraph

    def _graph(self, dtype: Any, n: int) -> KernelGraph:
        return _PointGraph(dtype, short=unrolled_length(n))

    def _passes_needed(self) -> Node:
        first, last = (self.graph.node(op, "n") for op in (ops.FIRST, ops.LAST))
        return (last - first + (self._lanes.width - 1)) // self._lanes.width

    def _rows(
        self, batch: Batch, sources: Mapping[Any, Source], looped: Collection[Any]
    ) -> KernelRows:
        """Return rows whose lanes are neighbouring points, and note which of those count."""
        rows: Any = super()._rows(batch, sources, looped)
        graph, width = self.graph, self._lanes.width
        # The last register overlaps the one before, so that nothing beyond the curve is read.
        wanted = graph.node(ops.FIRST, "n") + self._index * width
        rows.first_point = self._first = graph.minimum(wanted, graph.node(ops.LAST, "n") - width)
        graph.counts = self._counts = graph.node(ops.LANE, "i") >= wanted - self._first
        return rows

    def counted(self, columns: Tensor) -> Tensor:
        return elementwise(lambda node: self._counts.where(node, 0.0), columns)

    def sum_of(self, terms: Tensor) -> Tensor:
        def element(at: tuple[Any, ...]) -> Node:
            return self.graph.node(
                ops.Reduce(ops.ADD), "f", self._index, terms.element((*at, self._index))
            )

        return Tensor.build(self.graph, terms.shape[:-1], element, may_loop=False)

    def _products(self, total: Node, rows: Node, count: Any, c: int) -> Node:
        if c < _MANY_COLUMNS:
            return super()._products(total, rows, count, c)
        work = self.graph.scratch(c)
        return self.graph.routine(matrices.add_sparse_products, (c,), total, rows, work, count)

    def _kept(self, frame: Node, results: Any, first: int) -> Any:
        return map_arrays(operator.add, results, read_record(frame, results, first))

    def _begun(self, table: Node, size: int) -> Node:
        return table

    def _tabulated(self, columns: Tensor) -> tuple[Node, Any]:
        return self._in_table(columns, _STRIP)

    def _stores(self, name: str, field: Tensor) -> list[Node]:
        """Store a field's entries for the lanes' points. A Jacobian's columns are contiguous."""
        memory, dtype, places = (
            self.memory,
            np.dtype(self._result_dtype),
            field.rows([1], self._index),
        )
        pointer, row = memory.pointer(("result", name)), problem_row(memory, "result") * len(places)
        actions = [
            memory.store(
                pointer,
                ((row + j) * self._points + self._first) * dtype.itemsize,
                dtype,
                field.element(at),
            )
            for j, at in enumerate(places)
        ]
        return [memory.each(self._index, actions)]

    def lowered(self) -> Lowered:
        """Lower each pass to two entries: for a group, and for some pieces of one problem."""
        nodes = self.memory.pointer(("rows", "result")), self._points
        places = tuple(self.memory.place_of(node) for node in nodes)
        module = Module(self.graph, self._lanes, "pass")
        module.entry("fetch", Stage([]))
        for name, stage in self._passes.items():
            sweep, whole = self.sweeps[name], f"@{name}_pieces"
            scratch = module.scratch(name, sweep.words)
            module.written(
                whole, "ppnnpnn", along_points.pieces, sweep, module.function(stage), scratch
            )
            module.written(f"@{name}", "ppnnp", along_points.each_problem, sweep, whole, places)
        return module.lowered()
