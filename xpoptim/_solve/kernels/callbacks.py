"""Python functions that the engine's module calls in place of the function's."""

import contextlib
import ctypes
import math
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

    def entries(self) -> dict[Any, Any]:
        """Return the callbacks' addresses, which must not outlive this object."""
        return {
            ("entry", name): ctypes.cast(callback, ctypes.c_void_p).value
            for name, callback in self._callbacks.items()
        }

    @contextlib.contextmanager
    def serving(self, count: int) -> Iterator[None]:
        """Serve a launch of so many problems, then raise any error, as none can cross a kernel."""
        self._count, self._error = count, None
        yield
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
            if self._error is not None:
                raise self._error
            for lane, mask in enumerate(frame[0].view(f"i{frame.itemsize}").tolist()):
                if mask < 0 and group * width + lane >= self._count:  # a copy of the last problem
                    frame[inputs:, lane] = frame[inputs:, lane - 1]
                elif mask < 0:
                    frame[inputs:, lane] = self._results(
                        name, frame, lane, group * width + lane, arguments
                    )
        except BaseException as error:
            frame[inputs:], self._error = math.nan, error
