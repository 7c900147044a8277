"""The engine's module and the function's, linked, and bound to the arrays of one call."""

import contextlib
import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from itertools import pairwise
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.batch import PerProblem
from ..._compile.cache.memory import cached
from ..._compile.routines.along_points import PIECE
from ..._compile.targets.target import Plan, Target
from ..._compile.tracing.pointwise import Pointwise
from ..._engine.state import Run
from ..fused_round import describe
from ..recorded import as_real
from .engine_module import engine_module, settings_of
from .function import TracedFunction
from .function_module import function_module
from .inputs import Source, engine_arrays, given, recipe_of
from .layouts import LONG_CURVE, Layout, LongCurves, ShortCurves
from .pieces import Pieces

_KERNEL_DTYPES = [np.dtype(code) for code in "? i1 u1 i2 u2 i4 u4 i8 u8 f4 f8".split()]  # noqa: SIM905


class Compiled:
    """What is kept between solves."""

    def __init__(
        self, target: Target, dtype: Any, engine: Callable[[], Any], function: Callable[[], Any]
    ) -> None:
        (own, self.function_notes), (code, notes) = function(), engine()
        self.kernel = target.linked(code, own, dtype)
        self.arguments = [*notes["arguments"], *self.function_notes["arguments"]]
        self.words, self.status_word, self.work = (
            notes["words"],
            notes["status word"],
            notes["work"],
        )
        self.constraint_words = slice(*notes["constraint words"])
        self.entries = {
            label: self.kernel.address(label[1]) for label in self.arguments if label[0] == "entry"
        }
        self.compared = False  # with the real function, near a start
        self.tried = False  # on a device whose code is on trial


class Launcher:
    def __init__(self, target: Target, run: Run, traces: Sequence[TracedFunction]) -> None:
        self.target, self.dtype = target, traces[0].traced.dtype  # it may be wider than the results
        recipe, settings = recipe_of(run), settings_of(run)
        self.points = traces[0].length or 0
        # For each source, its array and the rows that problems have in that.
        self.arrays: list[tuple[Array, PerProblem | None]] = []
        self.sources: dict[Any, Source] = {}
        for values in engine_arrays(run):
            self._add(values, values.array, values)
        engine_sources = dict(self.sources)
        for values in recipe.arrays:
            self._add(values, values.array, values)
        pointwise = self._pointwise(run, traces[0])
        data = self._add_data(run, pointwise)
        self.along_points = pointwise is not None and self.points >= LONG_CURVE
        graphs = [own.traced for own in traces] if pointwise is None else [pointwise.traced]
        layout = LongCurves if self.along_points else Layout if pointwise is None else ShortCurves

        lanes, batch = target.lanes(self.dtype), run.batch
        common: tuple[Any, ...] = (
            type(target),
            self.dtype,
            np.dtype(batch.xp.dtype),
            batch.n,
            run.objective.scheme,
        )
        common += (
            recipe.description,
            recipe.constraints,
            describe((batch.box, batch.x_scale, batch.subspace)),
        )
        parts = describe((run.method, run.search, replace(run.certifier, xtol=None)))
        engine_key = (
            *common,
            tuple(engine_sources.values()),
            tuple(settings),
            run.maxfev is None,
            parts,
            tuple(run.method._blank_report(batch)),
        )
        fit = recipe.fit
        passes = fit and (
            getattr(fit.loss, "rho", None),
            fit.keep_fun,
            fit.keep_jac,
            fit.curves and fit.curves.description()[pointwise is not None :],
        )
        function_key = (
            *common,
            layout,
            tuple(self.sources.values()),
            tuple(given(recipe.settings)),
            passes,
            *(graph.key for graph in graphs),
        )

        def build_function() -> Any:
            return function_module(
                layout(batch, self.dtype, lanes, self.sources, data), recipe, graphs, data
            )

        def link() -> Compiled:
            function = cached(function_key, lambda: target.compiled(function_key, build_function))
            engine = cached(
                engine_key,
                lambda: target.compiled(
                    engine_key, lambda: engine_module(run, self.dtype, lanes, engine_sources)
                ),
            )
            return Compiled(target, self.dtype, engine, function)

        self.compiled = cached((engine_key, function_key), link)
        self.width = self.compiled.kernel.width
        self.pieces = None
        self.fixed: dict[Any, Any] = {
            "maxiter": run.maxiter,
            "maxfev": run.maxfev,
            "points": self.points,
            "settings": self._numbers(settings),
            "own settings": self._numbers(given(recipe.settings)),
            **{("inputs", i): self._inputs(graph) for i, graph in enumerate(graphs)},
            **self.compiled.entries,
        }
        if self.along_points and self.points > PIECE:
            self.pieces = Pieces(
                self.compiled.kernel,
                self.compiled.function_notes["sweeps"],
                self.dtype,
                self.points,
            )
            self.fixed |= self.pieces.entries()
        for number, (array, _) in enumerate(self.arrays):
            self.fixed |= placed(number, array)

    def _pointwise(self, run: Run, trace: TracedFunction) -> Pointwise | None:
        """If it is, and each of its series can be seen as rows without a copy."""
        fit, data = recipe_of(run).fit, recipe_of(run).functions[0].data
        if fit is None or not self.target.along_points or trace.pointwise is None:
            return None
        own = {} if fit.curves is None else fit.curves.arrays
        series = [data[i] for i in trace.pointwise.series] + [
            own[name] for name in own.keys() - {"t"}
        ]
        usable = "whitening" not in own and all(
            len(v.array) == 1 or _has_even_rows(v.array) for v in series
        )
        return trace.pointwise if usable else None

    def _add_data(self, run: Run, pointwise: Pointwise | None) -> list[Any]:
        """The keys of the arrays that the first function reads."""
        recipe = recipe_of(run)
        data: list[Any] = list(recipe.functions[0].data)
        curves = recipe.fit and recipe.fit.curves
        weighed = [
            values for name, values in (curves.arrays if curves else {}).items() if name != "t"
        ]
        for i, values in enumerate(data):
            is_series = pointwise is not None and (i in pointwise.series or values in weighed)
            array = values.array.reshape(len(values.array), -1) if is_series else values.array
            self._add(values, array, values, is_series=is_series)
        for further in () if pointwise is None else pointwise.further:
            if isinstance(further, tuple):
                array, values = self.arrays[self.sources[data[further[0]]].number]
                array = array[:, further[1] : further[1] + self.points]
            else:
                array, values = further[None], None
            data.append(len(data))
            self._add(data[-1], array, values, is_series=True)
        return data

    def _add(
        self, key: Any, array: Array, values: PerProblem | None, *, is_series: bool = False
    ) -> None:
        """The kernel converts rows as it reads them, so the user's array is hardly ever copied."""
        array = as_real(array)
        if len(array) == 1:
            array = self.target.np.ascontiguousarray(array, self.dtype)
        elif array.dtype not in _KERNEL_DTYPES:
            array = array.astype(self.dtype)
        number = len(self.arrays)
        shared = number > 0 and len(array) == 1
        self.sources[key] = Source(
            number, None if is_series else array.shape[1:], array.dtype, shared
        )
        self.arrays.append((array, values))

    def _numbers(self, settings: dict[str, Any]) -> Array:
        return self.target.np.asarray(np.array([*settings.values(), 0], self.dtype))

    def _inputs(self, traced: Any) -> Array:
        inputs = self.target.np.asarray(traced.inputs)
        for first, array in traced.resident:
            inputs[first : first + array.size] = array.ravel()
        return inputs

    @property
    def work(self) -> int:
        """The operations of one round, for a group."""
        fixed, each = self.compiled.function_notes["work"]
        return (
            self.compiled.work
            + fixed * (self.width if self.along_points else 1)
            + each * self.points
        )

    def plan(self, wanted: Plan) -> Plan:
        own = (array for array, _ in self.arrays if len(array) > 1)
        data = sum(array[0].size * array.itemsize + 8 for array in own)
        state = self.compiled.words * self.dtype.itemsize
        plan = self.target.plan(wanted, self.compiled.kernel, self.work, state, data)
        if self.pieces is None:
            return plan
        self.pieces.threads = wanted.threads or self.target.default_threads()
        return plan._replace(tile=min(plan.tile, self.width), threads=1)

    def new_memory(self, count: int) -> tuple[Array, Any]:
        """The state, (groups, words, width) as integers, and the kernel's scratch."""
        shape = (-(-count // self.width), self.compiled.words, self.width)
        state = self.target.empty(math.prod(shape), f"i{self.dtype.itemsize}")
        return state.reshape(shape), self.compiled.kernel.scratch(shape[0])

    def padded(self, rows: Array) -> Array:
        """A last group that is not full repeats a problem, and so writes the same results twice."""
        spare, xp = -len(rows) % self.width, self.target.np
        if not spare:
            return rows
        return xp.concatenate([rows, xp.broadcast_to(rows[-1:], (spare, *rows.shape[1:]))])

    def launch(
        self,
        index: Array,
        memory: tuple[Array, Any],
        results: dict[str, Array],
        stages: dict[str, int],
        *,
        span: slice | None = None,
        apart: bool = False,
        start: Array = None,
    ) -> None:
        """Run the problems `index`, which may be a `span`.

        If `apart`, the results have a row for each of those problems, as a `start` has.
        """
        words = self.bound(index, memory[0], results, span=span, apart=apart, start=start) | stages
        arguments = [words[label] for label in self.compiled.arguments]
        with contextlib.nullcontext() if self.pieces is None else self.pieces.serving(len(index)):
            self.compiled.kernel.launch(arguments, -(-len(index) // self.width), memory[1])

    def bound(
        self,
        index: Array,
        state: Array,
        results: dict[str, Array],
        *,
        span: slice | None = None,
        apart: bool = False,
        start: Array = None,
        in_place: bool = False,
    ) -> dict[Any, Any]:
        """The arguments by label, but for the counts of the stages.

        With `in_place`, the caller sees to it that the kernel can read every array where it lies.
        """
        xp, count = self.target.np, len(index)
        index = self.padded(index)
        places = index if span is not None and not span.start else None

        def own_places() -> Array:
            nonlocal places
            places = self.padded(xp.arange(count)) if places is None else places
            return places

        words = self.fixed | {"state": state, ("rows", "result"): own_places() if apart else index}
        words |= {("result", name): array for name, array in results.items()}
        for source in self.sources.values():
            number, (array, values) = source.number, self.arrays[source.number]
            if source.shared or values is None:
                continue
            if len(array) == 1:  # a common start, whose one row every problem reads
                rows, staged = index, None
                words["stride", number, 0] = 0
            else:
                rows = values.sources(index)
                staged = self.target.staged(array, rows, span if values.is_whole else None)
                if self.along_points and not (in_place or array[0].flags.c_contiguous):
                    staged = np.ascontiguousarray(array[rows[:count]])
            staged = start.astype(array.dtype) if number == 0 and start is not None else staged
            words["rows", number] = rows if staged is None else own_places()
            words |= {} if staged is None else placed(number, staged)
        return words


def placed(number: int, array: Array) -> dict[Any, Any]:
    strides = {("stride", number, axis): stride for axis, stride in enumerate(array.strides)}
    return {("array", number): array, **strides}


def _has_even_rows(array: Array) -> bool:
    """Whether the entries of a row are equally far apart."""
    axes = [pair for pair in zip(array.shape[1:], array.strides[1:], strict=True) if pair[0] > 1]
    return all(outer == length * inner for (_, outer), (length, inner) in pairwise(axes))
