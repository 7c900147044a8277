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

from .._arrays import Array, Backend, host_backend, is_on_gpu
from .._arrays.gathering import rows_on_host
from .._arrays.lazy import cached_property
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
        self._xp = host_backend(batch.xp).tuned(batch.n)
        self._awaited: list[tuple[Array, tuple[Array, Array]]] = []  # each copy, and its source

    def __call__(self, value: T) -> T:
        """Return the copy of a value, for whose arrays the host waits once."""
        twin = self._copied(value)
        if self._awaited:
            arrived = rows_on_host({i: source for i, (_, source) in enumerate(self._awaited)})
            for (array, _), rows in zip(self._awaited, arrived.values(), strict=True):
                array[...] = rows
            self._awaited = []
        return twin

    def _to_come(self, array: Array, rows: Array = None) -> Array:
        """Return an empty array on the host, which is to get these rows."""
        shape = (len(array if rows is None else rows), *array.shape[1:])
        self._awaited.append((empty := np.empty(shape, array.dtype), (array, rows)))
        return empty

    def _copied(self, value: T) -> T:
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
            return self._to_come(value[None])[0, ...]
        if isinstance(value, Backend):
            return self._xp
        if isinstance(value, PerProblem):
            if (rows := self._known.get(value)) is None:
                sources = None if len(value.array) == 1 else value.sources(self._index)
                rows = self._to_come(value.array, sources)
            shape = (len(self._index),)
            return PerProblem(self._xp, "", rows, shape, len(value.core), real=value.is_real)
        if kind in (tuple, list) or (is_ours and isinstance(value, tuple)):
            items = [self._copied(item) for item in value]
            return kind(*items) if is_ours else kind(items)
        if kind is dict or (is_ours and isinstance(value, dict)):
            return kind({key: self._copied(item) for key, item in value.items()})
        if kind is partial:
            return partial(
                self._copied(value.func), *self._copied(value.args), **self._copied(value.keywords)
            )
        if not is_ours or isinstance(value, Enum | BaseException) or not hasattr(value, "__dict__"):
            return value
        twin = copy.copy(value)
        self._copies[id(value)] = value, twin
        for name, item in vars(value).items():
            if isinstance(getattr(kind, name, None), cached_property):
                del vars(twin)[name]
            else:
                vars(twin)[name] = self._copied(item)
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
