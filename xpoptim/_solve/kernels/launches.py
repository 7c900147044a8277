"""The launches of a solve on the CPU, made ready to run on other arrays with next to no Python."""

import contextlib
from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._batch.batch import PerProblem
from ..._compile.threads import Task
from ..._engine.state import Run
from ..._engine.stopping import OPEN
from ..collector import Collector
from ..settings import Execution
from .callbacks import Callbacks
from .engine_launcher import EngineLauncher, placed
from .engine_module import UNRELIABLE, settings_of
from .function import TracedFunction
from .workers import plan_for


class Planned(NamedTuple):
    """What a solve in a kernel was made of."""

    launcher: Any
    run: Run
    how: Execution
    traces: Sequence[TracedFunction]  # or none, if the functions are called in Python
    on_arrays: Run  # which calls the real functions, in the way in which they were traced


class _Tile(NamedTuple):
    arguments: list[Any]  # which keep alive what the words point to
    words: list[int]
    groups: int


class Launches:
    """One thread at a time may run them. They keep none of the caller's arrays.

    `named` are the arrays that each run is given anew.
    """

    def __init__(
        self, launcher: EngineLauncher, run: Run, how: Execution, named: Mapping[str, PerProblem]
    ) -> None:
        batch, compiled = run.batch, launcher.compiled
        self._kernel, self._size = compiled.kernel, batch.size
        self._target, self._threads = launcher.target, how.threads
        self._places: dict[Any, list[int]] = defaultdict(list)  # both modules may take an argument
        for place, label in enumerate(compiled.arguments):
            self._places[label].append(place)
        places = self._places
        (self._starts,), (self._state,) = places["starts"], places["state"]

        self.kept: dict[Any, Any] = {}  # arguments that are this object's own, by label
        for number, (array, _) in enumerate(launcher.arrays):
            self.kept |= placed(number, np.array(array, order="C"))
        if len(batch.start.array) == 1:
            self.kept["stride", 0, 0] = 0
        for label, value in launcher.fixed.items():
            if label not in self.kept and type(value) is np.ndarray:
                self.kept[label] = value.copy()
        self._inputs: dict[str, tuple[list[int], Any]] = {}  # each one's places, and its dtype
        for name, values in named.items():
            label = "array", launcher.sources[values].number
            self._inputs[name], self.kept[label] = (places[label], self.kept[label].dtype), None
        self._points_setting = [*settings_of(run), "points"].index("points")

        blanks = Collector(run).unfilled(1, by_columns=launcher.along_points)
        self._by_point = ("fun", "jac") if "cost" in blanks else ()
        blanks[UNRELIABLE] = np.zeros(1, "i4")
        self._results = [
            (name, places["result", name], a.shape[1:], a.dtype, a.flags.c_contiguous)
            for name, a in blanks.items()
        ]
        plan = plan_for(launcher, run, how)
        self._tiles: list[_Tile] = []
        # For each thread, the state and the scratch of one tile.
        self._memories = [launcher.new_memory(plan.tile) for _ in range(plan.threads or 1)]
        self._status_word = compiled.status_word
        for first in range(0, batch.size, plan.tile):
            index = np.arange(first, min(first + plan.tile, batch.size), dtype="i8")
            bound = launcher.bound(index, None, dict.fromkeys(blanks), in_place=True) | self.kept
            bound |= {"starts": 1, "rounds": plan.rounds, "reviews": 1}
            arguments = [bound[label] for label in compiled.arguments]
            groups = -(-len(index) // launcher.width)
            self._tiles.append(_Tile(arguments, self._kernel.words(arguments), groups))

    def blank_fields(self, points: int | None) -> dict[str, Array]:
        """Return flat arrays for the results. A fit may have other `points` than it had."""
        fields, lead = {}, (self._size,)
        for name, _, core, dtype, is_in_rows in self._results:
            if points is not None and name in self._by_point:
                core = (points, *core[1:])
            if is_in_rows:
                fields[name] = np.empty(lead + core, dtype)
            else:
                fields[name] = np.empty(lead + core[::-1], dtype).mT
        return fields

    def run(
        self,
        arrays: dict[str, Array],
        fields: dict[str, Array],
        others: Mapping[Any, Array],
        points: int | None,
        callbacks: Callbacks | None,
    ) -> None:
        """Solve for the named arrays, which are converted in place, and fill the fields.

        `others` are further arguments, by label.
        """
        words = [(self._places[label], id(array)) for label, array in others.items()]
        for name, (places, dtype) in self._inputs.items():
            arrays[name] = np.ascontiguousarray(arrays[name], dtype)
            words.append((places, id(arrays[name])))
        words += [(result[1], id(fields[result[0]])) for result in self._results]
        if points is not None:
            self.kept["settings"][self._points_setting] = points
            words.append((self._places["points"], points))
        changes = [(place, word) for places, word in words for place in places]
        if len(self._memories) > 1:
            self._work_in_threads(changes, callbacks)
        else:
            self._work(iter(self._tiles), changes, callbacks, self._memories[0])

    def _work_in_threads(self, changes: list[Any], callbacks: Callbacks | None) -> None:
        work = partial(self._work, tiles := iter(self._tiles), changes, callbacks)
        mine, *memories = self._memories[: self._threads or self._target.default_threads()]
        others = [Task(partial(work, memory)) for memory in memories]
        try:
            work(mine)
        finally:  # the arrays must outlive every launch
            for _ in tiles:
                pass
            for task in others:
                task.wait_out()
        for task in others:
            task.result()

    def _work(
        self, tiles: Iterator[_Tile], changes: Any, callbacks: Callbacks | None, memory: Any
    ) -> None:
        """Launch each tile, with the `changes` to its arguments, until its problems have ended."""
        kernel, (state, scratch) = self._kernel, memory
        for _, words, groups in tiles:
            for place, word in changes:
                words[place] = word
            words[self._starts], words[self._state] = 1, id(state)
            statuses, count = (
                state[:groups, self._status_word],
                min(self._size, groups * kernel.width),
            )
            while words[self._starts] or np.count_nonzero(statuses == OPEN):
                with contextlib.nullcontext() if callbacks is None else callbacks.serving(count):
                    kernel.run(words, groups, scratch)
                words[self._starts] = 0
