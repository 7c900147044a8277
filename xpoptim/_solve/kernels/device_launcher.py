"""The launches of a kernel on a GPU, where each problem has a thread or a warp."""

import math
from collections.abc import Sequence
from typing import Any

from ..._arrays import Array
from ..._compile.routines import strips
from ..._compile.routines.along_points import Sweep
from ..._compile.targets.cuda import Cuda
from ..._compile.targets.target import Plan
from ..._compile.targets.warps import WARP
from ..._compile.tracing.pointwise import Pointwise
from ..._engine.state import Run
from .device_layout import Strips
from .engine_module import ANY_OPEN, ANY_UNRELIABLE
from .function import TracedFunction
from .function_module import MOST_FUSED
from .inputs import recipe_of
from .launcher import Launcher
from .layouts import LONG_CURVE, Layout

# A warp ends a long problem about this many times sooner than a thread does: not 32, as scalars
# are not shared out. So warps are quicker until so many wait for each place. It is an estimate.
_GAIN = 8
_MANY_VARIABLES = 16  # from which the loops of the engine alone fill half of a warp


def suits_warps(target: Cuda, run: Run, traces: Sequence[TracedFunction], size: int) -> bool:
    """Say whether each of `size` problems should have a warp, rather than a thread."""
    n, data = run.batch.n, recipe_of(run).functions[0].data
    entries = [math.prod(values.core) for values in data] + list(
        map(len, traces[0].traced.captured)
    )
    length = max([traces[0].length or 0, *entries])
    # A thread would keep J'J in memory, or might outlast a watchdog.
    is_heavy = (n > MOST_FUSED and length >= LONG_CURVE) or length > strips.SHORTEST_PIECE
    if is_heavy and traces[0].pointwise is not None and recipe_of(run).fit is not None:
        return True
    return (length >= LONG_CURVE or n >= _MANY_VARIABLES) and size < _GAIN * target.card.warps


class DeviceLauncher(Launcher):
    """A launcher whose problems keep their state and scratch in place until they have all ended."""

    target: Cuda

    def __init__(self, target: Cuda, run: Run, traces: Sequence[TracedFunction], size: int) -> None:
        by_warps = suits_warps(target, run, traces, size)
        super().__init__(Cuda(run.batch.xp, by_warps=by_warps), run, traces)
        self.flags = target.np.zeros((2, 2), "i4")  # each is raised in its second column
        self.fixed |= {ANY_OPEN: self.flags[0], ANY_UNRELIABLE: self.flags[1]}
        self._pieces = self._frame_words = 0
        if "boards" in self.compiled.arguments:
            self.fixed["piece"] = length = strips.piece_length(self.points)
            self._pieces = -(-self.points // length)
        if self._pieces > 1:
            sweeps = (Sweep(*fields) for fields in self.compiled.function_notes["sweeps"].values())
            self._frame_words = (self._pieces + 1) * max(a.inputs + a.results for a in sweeps)

    def _pointwise(self, run: Run, trace: TracedFunction) -> Pointwise | None:
        return None if recipe_of(run).fit is None else super()._pointwise(run, trace)

    def _layout(self, run: Run, pointwise: Pointwise | None) -> type[Layout]:
        return Layout if pointwise is None else Strips

    def padded(self, rows: Array) -> Array:
        return rows  # a thread with no problem ends at once

    def plan(self, wanted: Plan) -> Plan:
        """Return the target's plan, for the work and the memory that one problem has here."""
        state = (self.compiled.words + self._frame_words) * self.dtype.itemsize
        if not self.target.by_warps:
            arrays = (array for array, _ in self.arrays if len(array) > 1)
            data = sum(array[0].size * array.itemsize + 8 for array in arrays)
            return self.target.plan(wanted, self.compiled.kernel, self.work, state, data)
        lanes = WARP * (1 + self._helpers(wanted.tile) // wanted.tile)
        shared = self.compiled.function_notes["work"][1] * self.points
        work = (self.work - shared) // _GAIN + shared // lanes
        return self.target.plan(wanted, self.compiled.kernel, work, state, 8 * len(self.arrays))

    def _helpers(self, count: int) -> int:
        """Return how many further warps have pieces to take, and room on the card."""
        return count * max(0, min(self._pieces, self.target.card.warps // count) - 1)

    def new_memory(self, count: int) -> tuple[Array, Any]:
        """Return the state; and the scratch, with the boards and frames of long curves."""
        xp, groups = self.target.np, -(-count // self.width)
        state = xp.empty((groups, self.compiled.words, self.width), f"i{self.dtype.itemsize}")
        scratch = self.compiled.kernel.scratch(groups + self._helpers(count))
        boards = xp.empty(1 + strips.COUNTERS * count * (self._pieces > 1), "i8")
        return state, (scratch, boards, xp.empty(max(count * self._frame_words, 1), self.dtype))

    def launch(
        self,
        index: Array,
        memory: tuple[Array, Any],
        results: dict[str, Array],
        stages: dict[str, int],
        **how: Any,
    ) -> None:
        words = self.bound(index, memory[0], results, **how)
        self.launch_bound(words | stages, len(index), memory)

    def launch_bound(self, words: dict[Any, Any], count: int, memory: tuple[Array, Any]) -> None:
        """Start the rounds and then the review, with arguments that are `bound`."""
        (scratch, boards, frames), helpers = memory[1], self._helpers(count)
        words = words | {"boards": boards, "frames": frames, "helpers": helpers}
        arguments = [words[label] for label in self.compiled.arguments]
        clear(self.flags[0])
        for entry in ("rounds", "kernel"):
            if self._pieces > 1:
                clear(boards)
            self.compiled.kernel.start(entry, arguments, count, scratch, helpers)


def clear(array: Array) -> None:
    array.data.memset_async(0, array.nbytes)
