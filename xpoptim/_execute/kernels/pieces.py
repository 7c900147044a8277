"""A long curve as many short ones, which every core works on at once.

The engine's calls of the function's module come here. Pieces have a fixed length and are merged in
order, so no bit depends on the threads.
"""

import contextlib
import ctypes
import math
import weakref
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._arrays.algebra import LapackAlgebra
from ..._compile.routines.along_points import PIECE, Sweep
from ..._compile.targets.cpu import Kernel, address, aligned
from ..._compile.threads import Task

_WORD = ctypes.c_int64
_PASS, _PIECES = ctypes.CFUNCTYPE(None, *[_WORD] * 5), ctypes.CFUNCTYPE(None, *[_WORD] * 7)
_FRAMES_BYTES = 2**24  # of the pieces that are worked on before they are merged
_TURNS = 4  # that each thread takes at them, so that all end together


class Pieces:
    def __init__(self, kernel: Kernel, sweeps: Mapping[str, Any], dtype: Any, points: int) -> None:
        self._kernel, self._dtype, self._points = kernel, dtype, points
        self._sweeps = {name: Sweep(*fields) for name, fields in sweeps.items()}
        self._scratches: list[Any] = []
        self._callbacks: dict[str, Any] = {}
        self._count, self.threads = 0, 1
        self._error: BaseException | None = None

    def entries(self) -> dict[Any, Any]:
        """Addresses in place of the module's own. They must not outlive this object."""
        for name, sweep in self._sweeps.items():
            run = _PIECES(self._kernel.address(f"{name}_pieces"))
            self._callbacks[name] = _PASS(partial(Pieces._serve, weakref.proxy(self), sweep, run))
        return {
            ("entry", name): ctypes.cast(own, ctypes.c_void_p).value
            for name, own in self._callbacks.items()
        }

    @contextlib.contextmanager
    def serving(self, count: int) -> Iterator[None]:
        """For a launch of so many problems. An error cannot pass through a kernel, so it waits."""
        self._count, self._error = count, None
        yield
        if self._error is not None:
            raise self._error

    def _serve(
        self, sweep: Sweep, run: Any, arguments: int, _: int, group: int, __: int, at: int
    ) -> None:
        width, words = self._kernel.width, sweep.inputs + sweep.results
        memory = (ctypes.c_char * (words * width * self._dtype.itemsize)).from_address(at)
        frame = np.frombuffer(memory, self._dtype).reshape(words, width)
        try:
            if self._error is not None:
                raise self._error
            for lane in np.flatnonzero(frame[0].view(f"i{frame.itemsize}") < 0).tolist():
                if group * width + lane >= self._count:  # a copy of the last problem
                    frame[sweep.inputs :, lane] = frame[sweep.inputs :, lane - 1]
                    continue
                on_pieces = partial(
                    self._on_pieces, partial(run, arguments), group * width + lane, lane
                )
                with np.errstate(all="ignore"):
                    frame[sweep.inputs :, lane] = self._whole(sweep, frame, lane, on_pieces)
        except BaseException as error:
            frame[sweep.inputs :], self._error = math.nan, error

    def _whole(self, sweep: Sweep, frame: Any, lane: int, on_pieces: Any) -> Any:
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
        size, base = -(-len(frames) // (_TURNS * self.threads)), address(frames)
        turns = iter(range(0, len(frames), size))

        def work(scratch: Any) -> None:
            for i in turns:
                start = first + i * PIECE
                end = min(start + min(size, len(frames) - i) * PIECE, self._points)
                run(address(scratch), problem, lane, base + i * frames.strides[0], start, end)

        threads = min(self.threads, len(frames))
        self._scratches += [self._kernel.scratch() for _ in range(threads - len(self._scratches))]
        others = [Task(partial(work, scratch)) for scratch in self._scratches[1:threads]]
        try:
            work(self._scratches[0])
        finally:
            for task in others:
                task.wait()
        for task in others:
            task.result()
