"""A compiled program, bound to the arrays of one call."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.batch import PerProblem
from ..._compile.cache.memory import cached
from ..._compile.targets.target import Plan, Target
from ..._compile.tracing.trace import Traced
from ..._engine.state import Run
from ..fused_round import describe
from .inputs import Source, recipe_of, settings_of, sources_of
from .program import Program

_KERNEL_DTYPES = [np.dtype(code) for code in "? i1 u1 i2 u2 i4 u4 i8 u8 f4 f8".split()]  # noqa: SIM905


class Compiled:
    """What is kept of a program between solves."""

    def __init__(self, target: Target, program: Program) -> None:
        self.kernel = target.kernel(program.graph, program.stages)
        self.arguments, self.words, self.work = (
            program.memory.arguments,
            program.words,
            program.work,
        )
        self.status_word, self.constraint_words = program.status_word, program.constraint_words
        self.tried = False  # on a device whose code is on trial


class Launcher:
    def __init__(self, target: Target, run: Run, traces: Sequence[Traced]) -> None:
        self.target, self._sources = target, sources_of(run)
        self.dtype = traces[0].inputs.dtype  # which may be wider than that of the results
        self._arrays = [self._readable(values) for values in self._sources]
        self._forms = tuple(
            Source(array.shape[1:], array.dtype, shared=i > 0 and len(array) == 1)
            for i, array in enumerate(self._arrays)
        )
        settings, batch = settings_of(run), run.batch
        certifier = replace(run.certifier, xtol=None)
        key = (
            type(target).__name__,
            tuple(traced.key for traced in traces),
            (self.dtype, np.dtype(run.batch.xp.dtype)),
            self._forms,
            tuple(settings),
            describe((run.method, run.search, certifier, batch.box, batch.x_scale, batch.subspace)),
            (recipe_of(run).description, run.objective.scheme),
            bool(batch.shape),
        )
        self.compiled = cached(key, lambda: Compiled(target, Program(run, traces, self._forms)))
        self.width = self.compiled.kernel.width
        self._fixed: dict[Any, Any] = {
            **{name: settings[name] for name in ("maxiter", "maxfev") if name in settings},
            **{("inputs", i): self._inputs(traced) for i, traced in enumerate(traces)},
            "settings": target.np.asarray(np.array(list(settings.values()), self.dtype)),
        }
        for number, array in enumerate(self._arrays):
            self._fixed |= _placed(number, array)

    def _readable(self, values: PerProblem) -> Array:
        """The kernel converts rows as it reads them, so the user's array is hardly ever copied."""
        array = values.array
        if len(array) == 1:
            return self.target.np.ascontiguousarray(array, self.dtype)
        return array if array.dtype in _KERNEL_DTYPES else array.astype(self.dtype)

    def _inputs(self, traced: Traced) -> Array:
        inputs = self.target.np.asarray(traced.inputs)
        for first, array in traced.resident:
            inputs[first : first + array.size] = array.ravel()
        return inputs

    def plan(self, wanted: Plan) -> Plan:
        compiled = self.compiled
        data = sum(math.prod(f.core) * f.dtype.itemsize + 8 for f in self._forms if not f.shared)
        state = compiled.words * self.dtype.itemsize
        return self.target.plan(wanted, compiled.kernel, compiled.work, state, data)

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
        xp, count = self.target.np, len(index)
        index = self.padded(index)
        places = index if span is not None and not span.start else None

        def own_places() -> Array:
            nonlocal places
            places = self.padded(xp.arange(count)) if places is None else places
            return places

        words = self._fixed | stages | {"state": memory[0]}
        words["rows", "result"] = own_places() if apart else index
        words |= {("result", name): array for name, array in results.items()}
        for number, (values, array) in enumerate(zip(self._sources, self._arrays, strict=True)):
            if self._forms[number].shared:
                continue
            if len(array) == 1:  # a common start, whose one row every problem reads
                rows, staged = index, None
                words["stride", number, 0] = 0
            else:
                rows = values.sources(index)
                staged = self.target.staged(array, rows, span if values.is_whole else None)
            staged = start.astype(array.dtype) if number == 0 and start is not None else staged
            words["rows", number] = rows if staged is None else own_places()
            words |= {} if staged is None else _placed(number, staged)
        arguments = [words[label] for label in self.compiled.arguments]
        self.compiled.kernel.launch(arguments, len(index) // self.width, memory[1])


def _placed(number: int, array: Array) -> dict[Any, Any]:
    strides = {("stride", number, axis): stride for axis, stride in enumerate(array.strides)}
    return {("array", number): array, **strides}
