"""A GPU's layout for a curve of any length whose points are each treated alone."""

import operator
from collections.abc import Callable, Collection, Mapping
from typing import Any

from ..._arrays import map_arrays
from ..._batch.batch import Batch
from ..._compile.routines import strips
from ..._compile.scalars import operations as ops
from ..._compile.scalars.graph import Node
from ..._compile.scalars.program import Stage
from ..._compile.targets.cuda import DISMISS, HELP
from ..._compile.targets.lower import Lowered, Module
from ..._compile.targets.warps import WARP, module_for
from ..._compile.tensors.frames import read_record
from ..._compile.tensors.tensor import Tensor
from .inputs import KernelRows, Source, row_numbers, stores
from .layouts import PassOutput, ShortCurves, ShortRows


class _StripRows(ShortRows):
    """Rows whose series are read where they lie."""

    def entry(self, values: Any, place: Any) -> Node:
        memory, source = self.memory, self._sources[values]
        if source.core is not None:
            return super().entry(values, place)
        point, number = memory.graph.node(ops.FIRST, "n") + place, source.number
        if source.shared:
            return super().entry(values, point)
        row = memory.own_rows(
            memory.pointer(("array", number)),
            row_numbers(memory, number),
            memory.number(("stride", number, 0)),
        )
        return memory.load(row, point * memory.number(("stride", number, 1)), source.dtype, "f")


class Strips(ShortCurves):
    """A pass takes the points a strip at a time, so its tables do not grow with their number.

    If a warp has the problem, the lowering shares each strip among its lanes.
    """

    _rows_type = _StripRows

    def _rows(
        self, batch: Batch, sources: Mapping[Any, Source], looped: Collection[Any]
    ) -> KernelRows:
        self._first = self.graph.node(ops.FIRST, "n")
        return super()._rows(batch, sources, looped)

    def _passes_needed(self) -> Node:
        return self.graph.node(ops.LAST, "n") - self._first

    def add(self, name: str, like: Any, body: Callable[[Any], PassOutput]) -> None:
        self._is_tabulated = False
        super().add(name, like, body)
        if self._is_tabulated:
            self.sweeps[name] = self.sweeps[name]._replace(strip=WARP)

    def _tabulated(self, columns: Tensor) -> tuple[Node, Any]:
        self._is_tabulated = True
        return self._in_table(columns, WARP + 1)

    def _products(self, total: Node, rows: Node, count: Any, c: int) -> Node:
        if self._lanes.team == 1:
            return super()._products(total, rows, count, c)
        return self.graph.routine(strips.add_products_by_tiles, (c,), total, rows, count)

    def _kept(self, frame: Node, results: Any, first: int) -> Any:
        return map_arrays(operator.add, results, read_record(frame, results, first))

    def _begun(self, table: Node, size: int) -> Node:
        return table

    def _stores(self, name: str, field: Tensor) -> list[Node]:
        each = field.size // self._index.length
        size, first = self._points * each, self._first * each
        return stores(self.memory, name, field, self._result_dtype, size, first)

    def lowered(self) -> Lowered:
        """Lower each pass to an entry that goes over the whole curve."""
        memory, by_warps = self.memory, self._lanes.team > 1
        arguments = [self._points]
        if by_warps:
            arguments += [*map(memory.number, ("piece", "helpers"))]
            arguments += [*map(memory.pointer, ("boards", "frames"))]
        places = list(map(memory.place_of, arguments))
        module = module_for(self.graph, self._lanes, "pass")
        module.entry("fetch", Stage(self.rows.fetches))
        for name, stage in self._passes.items():
            sweep, function = self.sweeps[name], module.function(stage)
            module.written(f"@{name}_span", "ppnnpnn", strips.span, sweep, function)
            if not by_warps:
                module.written(f"@{name}", "ppnnp", strips.whole_curve, name, *places)
        if by_warps:
            self._add_board(module, strips.Board(self.sweeps, strips.Places(*places)))
        return module.lowered()

    def _add_board(self, module: Module, board: strips.Board) -> None:
        work = module.scratch("merging", max(sweep.rows for sweep in self.sweeps.values()) + 1)
        for name in self.sweeps:
            module.written(f"@{name}", "ppnnp", board.whole_curve, name, work)
        module.written("@take_turn", "pp", board.take_turn)
        module.written("@take_piece", "ppn", board.take_piece)
        module.written(f"@{HELP}", "ppn", board.help)
        module.written(f"@{DISMISS}", "pn", board.dismiss)
