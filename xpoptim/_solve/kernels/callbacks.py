"""Python functions that the engine's module calls in place of the function's."""

import contextlib
import ctypes
import math
import sys
import threading
import weakref
from collections.abc import Iterator, Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._engine.state import Run
from ..._engine.stopping import OPEN
from ..settings import Execution

_PASS = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)


class Callbacks:
    """Passes that a subclass does for one problem at a time. `sizes` are inputs and results."""

    def __init__(self, sizes: Mapping[str, tuple[int, int]], width: int, dtype: Any) -> None:
        self._sizes, self._width, self._dtype = sizes, width, dtype
        self._callbacks = {
            name: _PASS(partial(Callbacks._serve, weakref.proxy(self), name)) for name in sizes
        }
        self._integer, self._count = np.dtype(f"i{dtype.itemsize}"), 0
        self._frames: dict[tuple[str, int], Array] = {}  # views, by entry and address
        self.spoilt: set[int] = set()  # the places in the launch that have got NaN for an error
        self.threads = 1
        self._error: BaseException | None = None
        self._unraisable: list[Any] = []  # what Python could not raise during the launch

    def entries(self) -> dict[Any, Any]:
        """Return the callbacks' addresses, which must not outlive this object."""
        return {
            ("entry", name): ctypes.cast(callback, ctypes.c_void_p).value
            for name, callback in self._callbacks.items()
        }

    @contextlib.contextmanager
    def serving(self, count: int) -> Iterator[None]:
        """Serve a launch of so many problems, then raise any error, as none can cross a kernel.

        An interrupt that comes while the kernel runs is raised on entering the next callback,
        before any `try`. ctypes passes it to `sys.unraisablehook`, so for the launch that is a
        list's `append`, which cannot itself be interrupted. Only the main thread gets signals.
        """
        self._count, self._error, self._unraisable, self.spoilt = count, None, [], set()
        hook, is_main = sys.unraisablehook, threading.current_thread() is threading.main_thread()
        try:
            if is_main:
                sys.unraisablehook = self._unraisable.append
            yield
        finally:
            if is_main:
                sys.unraisablehook = hook
        self._end_launch()
        for report in self._unraisable:
            if not _is_interrupt(report):
                hook(report)
        self._raise_any_error()

    def _end_launch(self) -> None:
        self._frames.clear()

    def _raise_any_error(self) -> None:
        for report in self._unraisable:
            if _is_interrupt(report):
                raise report.exc_value
        if self._error is not None:
            raise self._error

    def _results(self, name: str, frame: Array, lane: int, place: int, arguments: int) -> Array:
        """Return a pass's results for the problem in that lane, with that place in the launch."""
        raise NotImplementedError

    def _serve(self, name: str, arguments: int, _: int, group: int, __: int, at: int) -> None:
        """Fill a frame's results for each wanted lane, or with NaN after an error."""
        width, (inputs, results) = self._width, self._sizes[name]
        if not inputs:
            return
        if (frame := self._frames.get((name, at))) is None:
            memory = (
                ctypes.c_char * ((inputs + results) * width * self._dtype.itemsize)
            ).from_address(at)
            frame = self._frames[name, at] = np.frombuffer(memory, self._dtype).reshape(-1, width)
        first = group * width
        count = min(width, self._count - first)  # any other lanes are copies of the last of these
        masks = frame[0, :count].view(self._integer).tolist()
        try:
            if self._error is not None or self._unraisable:
                self._raise_any_error()
            for lane, mask in enumerate(masks):
                if mask < 0:
                    values = self._results(name, frame, lane, first + lane, arguments)
                    frame[inputs:, lane : lane + 1 if lane + 1 < count else width].T[...] = values
        except BaseException as error:
            frame[inputs:], self._error = math.nan, error
            self.spoilt |= {first + lane for lane, mask in enumerate(masks) if mask < 0}


class Server(Callbacks):
    """Callbacks that call the user's functions. One serves a run at a time, in float64."""

    run: Run
    how: Execution
    index: Array  # of the problems in the launch
    fields: dict[str, Array]  # of the results

    def __init__(self, sizes: Mapping[str, tuple[int, int]], width: int) -> None:
        super().__init__({"fetch": (0, 0), **sizes}, width, np.dtype(float))

    def begin(self, run: Run, how: Execution, index: Array) -> None:
        """Get ready for a run, of which `index` has at least the first problem."""
        self.run, self.how, self.index = run, how, index
        self.stopped = False  # by the user's callback
        self.shown: Any = None
        self._problems: dict[int, Any] = {}

    def end(self) -> None:
        """Let go of the run, which holds the caller's data."""
        for name in ("run", "how", "fields", "shown", "_problems"):
            vars(self).pop(name, None)

    def _problem(self, place: int) -> Any:
        row = self.index.item(place)
        if row not in self._problems:
            self._problems[row] = self._new_problem(self.index[place : place + 1])
        return self._problems[row]

    def _new_problem(self, index: Array) -> Any:
        raise NotImplementedError

    def _end_launch(self) -> None:
        """Complete the fields, and forget the problems that have ended."""
        for row in [row for row in self._problems if self.fields["status"][row] != OPEN]:
            del self._problems[row]


def _is_interrupt(report: Any) -> bool:
    """Say whether an unraisable error is an interrupt, or another that escaped from a callback."""
    frame = report.exc_traceback and report.exc_traceback.tb_frame
    is_ours = frame is not None and frame.f_code is Callbacks._serve.__code__
    return is_ours or isinstance(report.exc_value, KeyboardInterrupt)
