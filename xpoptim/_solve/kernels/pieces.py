"""A long curve as many short ones, which every core works on at once.

The engine's calls of the function's module come here. Pieces have a fixed length and are merged in
order, so no bit depends on the threads.
"""

import ctypes
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._arrays.algebra import LapackAlgebra
from ..._compile.routines.along_points import PIECE, Sweep
from ..._compile.targets.cpu import Kernel, address, aligned
from ..._compile.threads import Task
from .callbacks import Callbacks

_PIECES = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 7)
_FRAMES_BYTES = 2**24  # of the pieces that are worked on before they are merged
_TURNS = 4  # that each thread takes at them, so that all end together


class Pieces(Callbacks):
    def __init__(self, kernel: Kernel, sweeps: Mapping[str, Any], dtype: Any, points: int) -> None:
        self._kernel, self._points = kernel, points
        self._sweeps = {name: Sweep(*fields) for name, fields in sweeps.items()}
        self._runs = {name: _PIECES(kernel.address(f"{name}_pieces")) for name in sweeps}
        self._scratches: list[Any] = []
        super().__init__(
            {name: sweep[:2] for name, sweep in self._sweeps.items()}, kernel.width, dtype
        )

    def _results(self, name: str, frame: Any, lane: int, place: int, arguments: int) -> Any:
        on_pieces = partial(self._on_pieces, partial(self._runs[name], arguments), place, lane)
        with np.errstate(all="ignore"):
            return self._whole(self._sweeps[name], frame, lane, on_pieces)

    def _whole(self, sweep: Sweep, frame: Any, lane: int, on_pieces: Any) -> Any:
        """Run a pass over all of a curve's pieces, and merge their sums or factors in order."""
        step, total = max(1, _FRAMES_BYTES // frame.nbytes) * PIECE, np.zeros((1, sweep.results))
        for first in range(0, self._points, step):
            count = -(-min(step, self._points - first) // PIECE)
            frames = aligned(count * frame.size, self._dtype).reshape(count, *frame.shape)
            frames[:, : sweep.inputs] = frame[: sweep.inputs]
            on_pieces(frames, first)
            total = np.concatenate([total, frames[:, sweep.inputs :, lane]])
            if sweep.rows:
                columns = total.reshape(1, -1, sweep.rows + 1).mT
                total = LapackAlgebra().triangularise(None, columns, sweep.rows).reshape(1, -1)
            else:
                total = total.sum(axis=0, keepdims=True)
        return total[0]

    def _on_pieces(self, run: Any, problem: int, lane: int, frames: Any, first: int) -> None:
        """Fill a frame for each piece from the point `first` on, sharing them among the threads."""
        size, base = -(-len(frames) // (_TURNS * self.threads)), address(frames)
        turns = iter(range(0, len(frames), size))

        def work(scratch: Any) -> None:
            for i in turns:
                start = first + i * PIECE
                end = min(start + min(size, len(frames) - i) * PIECE, self._points)
                run(address(scratch), problem, lane, base + i * frames.strides[0], start, end)

        threads = min(self.threads, len(frames))
        self._scratches += [self._kernel.scratch() for _ in range(threads - len(self._scratches))]
        others: list[Task] = []
        try:
            others.extend(Task(partial(work, scratch)) for scratch in self._scratches[1:threads])
            work(self._scratches[0])
        finally:  # the launch's arguments must outlive them
            for task in others:
                task.wait_out()
        for task in others:
            task.result()
