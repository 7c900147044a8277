"""A compiled program, bound to the arrays of one call."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.batch import PerProblem
from ..._compile.cache import cached
from ..._compile.targets import cpu
from ..._compile.tracing.trace import Traced
from ..._engine.state import Run
from ..fused_round import describe
from .program import Program, Source, settings_of, sources_of

_KERNEL_DTYPES = [np.dtype(code) for code in "? i1 u1 i2 u2 i4 u4 i8 u8 f4 f8".split()]  # noqa: SIM905


class Compiled:
    """What is kept of a program between solves."""

    def __init__(self, program: Program) -> None:
        self.kernel = cpu.Kernel(
            program.graph,
            program.stages,
            cpu.lanes(program.graph.dtype.itemsize),
        )
        self.arguments, self.words, self.work = (
            program.memory.arguments,
            program.words,
            program.work,
        )
        self.status_word, self.rough_word = program.status_word, program.rough_word
        self.constraint_words = program.constraint_words


class Launcher:
    def __init__(self, run: Run, traces: Sequence[Traced]) -> None:
        self._sources, self._dtype = sources_of(run), run.batch.xp.dtype
        self._arrays = [self._readable(values, i) for i, values in enumerate(self._sources)]
        forms = tuple(
            Source(array.shape[1:], array.dtype, shared=i > 0 and len(array) == 1)
            for i, array in enumerate(self._arrays)
        )
        settings, batch = settings_of(run), run.batch
        parts = (
            run.method,
            run.search,
            replace(run.certifier, xtol=None),
            batch.box,
            batch.x_scale,
            batch.subspace,
        )
        key = (
            tuple(traced.key for traced in traces),
            self._dtype,
            forms,
            tuple(settings),
            describe(parts),
            run.objective.description(),
            bool(batch.shape),
        )
        self.compiled = cached(key, lambda: Compiled(Program(run, traces, forms)))
        self.width = self.compiled.kernel.width
        self._held: dict[Any, Array] = {
            ("inputs", i): traced.inputs for i, traced in enumerate(traces)
        }
        self._held["settings"] = np.array(list(settings.values()), self._dtype)
        self._fixed: dict[Any, int] = {
            name: settings[name] for name in ("maxiter", "maxfev") if name in settings
        }
        self._fixed |= {label: cpu.address(array) for label, array in self._held.items()}
        for number, array in enumerate(self._arrays):
            self._fixed |= _placed(number, array)

    def _readable(self, values: PerProblem, number: int) -> Array:
        """The kernel converts rows as it reads them, so the user's array is hardly ever copied."""
        array = values.array
        if len(array) == 1:
            return np.ascontiguousarray(array, self._dtype)
        return array if array.dtype in _KERNEL_DTYPES else array.astype(self._dtype)

    def new_state(self, count: int) -> Array:
        """(groups, words, width), as integers."""
        shape = (-(-count // self.width), self.compiled.words, self.width)
        return cpu.aligned(math.prod(shape), f"i{self._dtype.itemsize}").reshape(shape)

    def padded(self, rows: Array) -> Array:
        """A last group that is not full repeats a problem, and so writes the same results twice."""
        spare = -len(rows) % self.width
        return np.concatenate([rows, np.repeat(rows[-1:], spare, axis=0)]) if spare else rows

    def launch(
        self,
        index: Array,
        state: Array,
        results: dict[str, Array],
        scratch: Any,
        stages: dict[str, int],
        start: Array = None,
    ) -> None:
        """Run the problems `index`. With a `start`, that and the results have a row for each."""
        places = None if start is None else self.padded(np.arange(len(index)))
        index = self.padded(np.asarray(index, np.int64))
        rows: dict[Any, Array] = {
            i: np.zeros_like(index) + values.sources(index) if not values.is_whole else index
            for i, values in enumerate(self._sources)
        }
        rows["result"] = index
        words = self._fixed | stages | {"state": cpu.address(state)}
        if start is not None:
            rows[0] = rows["result"] = places
            words |= _placed(0, start)
        words |= {("rows", owner): cpu.address(array) for owner, array in rows.items()}
        words |= {("result", name): cpu.address(array) for name, array in results.items()}
        self.compiled.kernel.launch(
            [words[label] for label in self.compiled.arguments], len(index) // self.width, scratch
        )


def _placed(number: int, array: Array) -> dict[Any, int]:
    strides = {("stride", number, axis): stride for axis, stride in enumerate(array.strides)}
    return {("array", number): cpu.address(array), **strides}
