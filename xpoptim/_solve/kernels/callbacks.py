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

_PASS = ctypes.CFUNCTYPE(None, *[ctypes.c_int64] * 5)


class Callbacks:
    """Passes that a subclass does for one problem at a time. `sizes` are inputs and results."""

    def __init__(self, sizes: Mapping[str, tuple[int, int]], width: int, dtype: Any) -> None:
        self._sizes, self._width, self._dtype = sizes, width, dtype
        self._callbacks = {
            name: _PASS(partial(Callbacks._serve, weakref.proxy(self), name)) for name in sizes
        }
        self._count = 0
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
        self._count, self._error, self._unraisable = count, None, []
        hook, is_main = sys.unraisablehook, threading.current_thread() is threading.main_thread()
        try:
            if is_main:
                sys.unraisablehook = self._unraisable.append
            yield
        finally:
            if is_main:
                sys.unraisablehook = hook
        for report in self._unraisable:
            if not _is_interrupt(report):
                hook(report)
        self._raise_any_error()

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
        memory = (ctypes.c_char * ((inputs + results) * width * self._dtype.itemsize)).from_address(
            at
        )
        frame = np.frombuffer(memory, self._dtype).reshape(-1, width)
        try:
            self._raise_any_error()
            for lane, mask in enumerate(frame[0].view(f"i{frame.itemsize}").tolist()):
                if mask < 0 and group * width + lane >= self._count:  # a copy of the last problem
                    frame[inputs:, lane] = frame[inputs:, lane - 1]
                elif mask < 0:
                    frame[inputs:, lane] = self._results(
                        name, frame, lane, group * width + lane, arguments
                    )
        except BaseException as error:
            frame[inputs:], self._error = math.nan, error


def _is_interrupt(report: Any) -> bool:
    """Say whether an unraisable error is an interrupt, or another that escaped from a callback."""
    frame = report.exc_traceback and report.exc_traceback.tb_frame
    is_ours = frame is not None and frame.f_code is Callbacks._serve.__code__
    return is_ours or isinstance(report.exc_value, KeyboardInterrupt)
