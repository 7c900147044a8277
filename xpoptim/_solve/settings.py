"""How a run is carried out and watched."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

from .._arrays import Array
from .._engine.state import Run


@dataclass(frozen=True, kw_only=True)
class Execution:
    tile: int | None = None
    callback: Callable[..., Any] | None = None
    history: bool = False
    progress: bool = False
    bar: Any = None  # while one is shown
    selected: Array = None  # the flat indices of the problems to solve, if not all
    skipped: Array = None
    starts: Any = None  # a count, or (s, n)
    jit: bool | None = None
    threads: int | None = None
    whole_size: int | None = None  # of the batch that this is a chunk of
    rehearsal: bool = False  # only find out whether it would be compiled
    is_compared: bool = False  # its trace with the real function, in an earlier solve of this call


class Rehearsed(Exception):
    """Ends a rehearsal. Its argument is why the solve would not be compiled, or `None`."""


class Chunk(NamedTuple):
    """Stands in for the option `jit` when a solver is called for part of a larger batch."""

    jit: bool | None
    whole_size: int
    rehearsal: bool = False


def count_selected(run: Run, how: Execution) -> int:
    return run.batch.size if how.selected is None else int(how.selected.shape[0])
