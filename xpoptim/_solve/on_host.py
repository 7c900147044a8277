"""A few problems of a GPU's batch, copied to the host.

There the user's function runs as it was written, which on CuPy's arrays it might not, and the array
engine takes no launches.
"""

import copy
from collections.abc import Mapping
from dataclasses import replace
from enum import Enum
from functools import partial
from typing import Any, TypeVar

import numpy as np

from .._arrays import Array, Backend, is_on_gpu, to_host
from .._arrays.lazy import cached_property
from .._arrays.numpy_backend import NumPyBackend
from .._batch.batch import Batch, PerProblem
from .._engine.state import Run
from .._engine.status import Status
from .answers import Answers
from .collector import Collector
from .loop import Loop
from .settings import Execution

T = TypeVar("T")

_PACKAGE = __name__.partition(".")[0]


class Downloaded:
    """Copies the parts of a run, for the problems `index`, which become a batch of their own."""

    def __init__(self, batch: Batch, index: Array, known: Mapping[PerProblem, Array] = {}) -> None:
        """`known` has the rows of those arrays that are on the host already."""
        self._index, self._known, self._copies = index, known, dict[int, tuple[Any, Any]]()
        self._xp = NumPyBackend("cpu", np.dtype(batch.xp.dtype)).tuned(batch.n)

    def __call__(self, value: T) -> T:
        if id(value) not in self._copies:
            self._copies[id(value)] = value, self._copy(value)
        return self._copies[id(value)][1]

    def _copy(self, value: Any) -> Any:
        """Copy a value, and all that our own objects in it hold, with its arrays on the host."""
        kind = type(value)
        # What a sandbox has made of the user's function is for the host already.
        package, _, path = kind.__module__.partition(".")
        is_ours = package == _PACKAGE and not path.startswith("_compile.tracing")
        if is_on_gpu(value):
            return to_host(value)
        if isinstance(value, Backend):
            return self._xp
        if isinstance(value, PerProblem) and value in self._known:
            rows, shape, is_real = (
                self._known[value],
                (len(self._index),),
                value.dtype != value.array.dtype,
            )
            return PerProblem(self._xp, "", rows, shape, len(value.core), real=is_real)
        if isinstance(value, PerProblem):
            return value.on_host(self._xp, self._index)
        if kind in (tuple, list) or (is_ours and isinstance(value, tuple)):
            items = [self(item) for item in value]
            return kind(*items) if is_ours else kind(items)
        if kind is dict or (is_ours and isinstance(value, dict)):
            return kind({key: self(item) for key, item in value.items()})
        if kind is partial:
            return partial(self(value.func), *self(value.args), **self(value.keywords))
        if not is_ours or isinstance(value, Enum | BaseException) or not hasattr(value, "__dict__"):
            return value
        twin = copy.copy(value)
        self._copies[id(value)] = value, twin
        for name, item in vars(value).items():
            if isinstance(getattr(kind, name, None), cached_property):
                del vars(twin)[name]
            else:
                vars(twin)[name] = self(item)
        if isinstance(twin, Batch):
            vars(twin)["shape"] = (len(self._index),)
        return twin


class HostLoop:
    """As `Loop`, for some problems whose fields are among a collector's."""

    def __init__(self, run: Run, index: Array, collector: Collector) -> None:
        self._index, self._collector, self._xp = index, collector, run.batch.xp
        run = Downloaded(run.batch, index)(replace(run, remade=None))
        self._loop = Loop(run, Execution(), Collector(run))

    def run(self) -> None:
        self._loop.run()

    def close(self, unfinished: Status) -> Answers:
        rows = self._loop.close(unfinished).each(self._xp.convert)
        return self._collector.answers().put(self._xp, self._index, rows)
