"""How a run is carried out and watched."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from .._arrays import Array
from .._engine.state import Run


@dataclass(frozen=True, kw_only=True)
class Execution:
    """What the executors are told: some of the caller's `Options`, and the rows to solve."""

    tile: int | None = None
    callback: Callable[..., Any] | None = None
    shown: Any = None  # maps rows and x to the x that the callback is given, in a tuple
    history: bool = False
    bar: Any = None  # while one is shown
    selected: Array = None  # the flat indices of the problems to solve, if not all
    skipped: Array = None
    jit: bool | None = None
    threads: int | None = None
    whole_size: int | None = None  # the problems of the job that this solve is a part of
    launched: Any = None  # a `Launched`, if a kept kernel has made this solve's launches
    is_compared: bool = False  # its trace with the real function, in an earlier solve of this call


def count_selected(run: Run, how: Execution) -> int:
    return run.batch.size if how.selected is None else int(how.selected.shape[0])
