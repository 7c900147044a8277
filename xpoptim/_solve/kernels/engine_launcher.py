"""The engine's module, linked to whatever evaluates for it, and bound to the arrays of one call."""

import contextlib
import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.batch import PerProblem
from ..._compile.cache.memory import cached
from ..._compile.targets.target import Plan, Target
from ..._engine.state import Run
from ..fused_round import describe
from ..recorded import as_real
from .callbacks import Callbacks
from .engine_module import engine_module, settings_of
from .inputs import Source, engine_arrays, recipe_of

_KERNEL_DTYPES = [np.dtype(code) for code in "? i1 u1 i2 u2 i4 u4 i8 u8 f2 f4 f8".split()]  # noqa: SIM905


class Compiled:
    """A linked kernel with its modules' notes, which is kept between solves."""

    def __init__(
        self, target: Target, dtype: Any, engine: Callable[[], Any], function: Any
    ) -> None:
        """Build or load both modules, and link them."""
        function_code, notes = (None, {"arguments": []}) if function is None else function()
        self.function_notes: dict[str, Any] = notes
        code, notes = engine()
        self.kernel = target.linked(code, function_code, dtype)
        self.arguments = [*notes["arguments"], *self.function_notes["arguments"]]
        self.words, self.status_word, self.work = (
            notes["words"],
            notes["status word"],
            notes["work"],
        )
        self.served = notes["served"]
        self.constraint_words = slice(*notes["constraint words"])
        labels = [
            label for label in self.arguments if label[0] == "entry" and function_code is not None
        ]
        self.entries = {label: self.kernel.address(label[1]) for label in labels}
        self.compared = False  # with the real function, near a start
        self.tried = False  # on a device whose code is on trial


class EngineLauncher:
    """The engine's module, ready to launch. A subclass adds its function's arrays, and links."""

    work: int  # the operations of one round, for a group
    along_points = False
    callbacks: Callbacks | None = None

    def __init__(self, target: Target, run: Run, dtype: Any) -> None:
        """Gather the arrays that the engine reads, and the key that both modules share."""
        self.target, self.dtype = target, dtype  # it may be wider than the results
        # For each source, its array and the rows that problems have in that.
        self.arrays: list[tuple[Array, PerProblem | None]] = []
        self.sources: dict[Any, Source] = {}
        for values in engine_arrays(run):
            self._add(values, values.array, values)
        self._engine_sources, batch, recipe = dict(self.sources), run.batch, recipe_of(run)
        # What both modules depend on.
        self._key = (
            target.key,
            dtype,
            np.dtype(batch.xp.dtype),
            batch.n,
            run.objective.scheme,
            recipe.description,
            recipe.constraints,
            describe((batch.box, batch.x_scale, batch.subspace)),
        )

    def _link(
        self, run: Run, function: tuple[Any, Callable[[], Any]] | None, serving: Any = None
    ) -> None:
        """Link the kernel. `function` is that module's key and builder, unless there is none."""
        target, settings, sources = self.target, settings_of(run), self._engine_sources
        parts = describe((run.method, run.search, replace(run.certifier, xtol=None)))
        key: Any = (
            *self._key,
            tuple(sources.values()),
            tuple(settings),
            run.maxfev is None,
            parts,
            tuple(run.method._blank_report(run.batch)),
        )

        def module(key: Any, build: Callable[[], Any]) -> Callable[[], Any]:
            return cached(key, lambda: target.compiled(key, build))

        def link() -> Compiled:
            build_function = function and module(*function)
            engine = module(
                key,
                lambda: engine_module(run, self.dtype, target.lanes(self.dtype), sources, serving),
            )
            return Compiled(target, self.dtype, engine, build_function)

        self.compiled = cached((key, function and function[0]), link)
        self.width: int = self.compiled.kernel.width
        self.fixed: dict[Any, Any] = {
            "maxiter": run.maxiter,
            "maxfev": run.maxfev,
            "settings": self._numbers(settings),
            **self.compiled.entries,
        }
        for number, (array, _) in enumerate(self.arrays):
            self.fixed |= placed(number, array)

    def plan(self, wanted: Plan) -> Plan:
        raise NotImplementedError

    def _add(
        self, key: Any, array: Array, values: PerProblem | None, *, is_series: bool = False
    ) -> None:
        """Add an array for the kernel, which converts rows as it reads, and so needs no copy."""
        array = as_real(array)
        if len(array) == 1:
            array = self.target.np.asarray(array, self.dtype, order="C")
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

    def new_memory(self, count: int) -> tuple[Array, Any]:
        """Return the state, (groups, words, width) as integers, and the kernel's scratch."""
        shape = (-(-count // self.width), self.compiled.words, self.width)
        state = self.target.empty(math.prod(shape), f"i{self.dtype.itemsize}")
        return state.reshape(shape), self.compiled.kernel.scratch(shape[0])

    def padded(self, rows: Array) -> Array:
        """Fill the last group by repeating a problem, which then writes the same results twice."""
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
        with (
            contextlib.nullcontext()
            if self.callbacks is None
            else self.callbacks.serving(len(index))
        ):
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
        """Return the kernel's arguments by label, but for the counts of the stages.

        With `in_place`, the caller sees to it that the kernel can read every array where it lies.
        """
        xp, count = self.target.np, len(index)
        index = self.padded(index)
        places = index if span is not None and not span.start else None

        def launch_places() -> Array:
            nonlocal places
            places = self.padded(xp.arange(count)) if places is None else places
            return places

        words = self.fixed | {
            "state": state,
            ("rows", "result"): launch_places() if apart else index,
        }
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
            words["rows", number] = rows if staged is None else launch_places()
            words |= {} if staged is None else placed(number, staged)
        return words


def placed(number: int, array: Array) -> dict[Any, Any]:
    strides = {("stride", number, axis): stride for axis, stride in enumerate(array.strides)}
    return {("array", number): array, **strides}
