"""Sharing a batch among threads, in launches short enough for an interrupt to be answered."""

import math
import os
import sys
import threading
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._engine.state import Run
from ..._engine.status import Status
from ..._engine.stopping import OPEN
from ..settings import Execution, count_selected
from .launcher import Launcher

# Operations of one launch, should every problem take every round: some tens of milliseconds.
_LAUNCH_WORK = 3e8
_TILE_BYTES = 2**20  # of state, which should stay in cache until it is read back
# A group waits for its slowest problem, so after this many rounds the stragglers are regrouped.
_ROUNDS, _ROUNDS_PER_VARIABLE = 8, 12


def default_threads() -> int:
    """The cores that the process may use, within OMP_NUM_THREADS; but one inside a Dask task."""
    frame: Any = sys._getframe() if "dask" in sys.modules else None
    while frame is not None:
        if frame.f_globals.get("__name__") in (
            "dask._task_spec",
            "dask.local",
            "distributed.worker",
        ):
            return 1
        frame = frame.f_back
    cores = (
        len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    )
    limit = os.environ.get("OMP_NUM_THREADS", "").partition(",")[0].strip()
    return min(cores, int(limit)) if limit.isdigit() and int(limit) > 0 else cores


class Workers:
    """Each takes tiles of new problems in turn, and keeps its own stragglers."""

    def __init__(
        self, launcher: Launcher, run: Run, how: Execution, results: dict[str, Array]
    ) -> None:
        self._launcher, self._results, self._bar, self._size = (
            launcher,
            results,
            how.bar,
            count_selected(run, how),
        )
        self._selected, compiled, width = how.selected, launcher.compiled, launcher.width
        self._rounds = max(
            1, min(_ROUNDS + _ROUNDS_PER_VARIABLE * run.batch.n, int(_LAUNCH_WORK / compiled.work))
        )
        threads = how.threads or default_threads()
        groups = min(
            _LAUNCH_WORK / (self._rounds * compiled.work / 4),
            _TILE_BYTES / (compiled.words * width * run.batch.xp.itemsize),
            math.ceil(self._size / (4 * threads * width)),
        )
        self._tile = max(1, int(groups)) * width
        self._tile = min(self._tile, how.tile or self._tile)
        self._threads = min(threads, -(-self._size // self._tile))
        self._firsts = iter(range(0, self._size, self._tile))
        self._lock, self._stopped = threading.Lock(), False
        self._errors: list[BaseException] = []
        self.rough: list[Array] = []  # problems that failed where a derivative was not finite

    def run(self) -> None:
        others = [
            threading.Thread(target=self._work_aside, daemon=True) for _ in range(self._threads - 1)
        ]
        try:
            for thread in others:
                thread.start()
            self._work()
            for thread in others:
                while thread.is_alive():
                    thread.join(0.1)
        finally:  # no thread may go on writing to the results
            self._stopped = True
            for thread in others:
                if thread.is_alive():
                    thread.join()
        if self._errors:
            raise self._errors[0]

    def _work_aside(self) -> None:
        try:
            self._work()
        except BaseException as error:
            self._errors.append(error)
            self._stopped = True

    def _work(self) -> None:
        launcher, tile = self._launcher, self._tile
        scratch, state = launcher.compiled.kernel.scratch(), launcher.new_state(tile)
        stragglers, their_words = np.empty(0, np.int64), np.empty((0, state.shape[1]), state.dtype)
        while not self._stopped:
            with self._lock:
                first = None if 2 * len(stragglers) >= tile else next(self._firsts, None)
            if first is not None:
                index = np.arange(first, min(first + tile, self._size))
                index = index if self._selected is None else self._selected[index]
            elif len(stragglers):
                index, words = stragglers[:tile], launcher.padded(their_words[:tile])
                stragglers, their_words = stragglers[tile:], their_words[tile:]
                state[: len(words) // launcher.width] = words.reshape(
                    -1, launcher.width, words.shape[1]
                ).mT
            else:
                return
            stages = {"starts": int(first is not None), "rounds": self._rounds, "reviews": 1}
            launcher.launch(index, state, self._results, scratch, stages)
            going = self._unfinished(index, state)
            if len(going):
                stragglers = np.concatenate([stragglers, index[going]])
                their_words = np.concatenate(
                    [their_words, state[going // launcher.width, :, going % launcher.width]]
                )

    def _unfinished(self, index: Array, state: Array) -> Array:
        """The positions of the problems that must go on."""
        compiled = self._launcher.compiled
        status = state[:, compiled.status_word].ravel()[: len(index)]
        failed = np.flatnonzero(status > Status.ROUNDING.value)
        going = failed[status[failed] == OPEN]
        if len(failed) > len(going):
            rough = state[:, compiled.rough_word].ravel()[failed] != 0
            stuck = np.isin(status[failed], (Status.STALLED.value, Status.NONFINITE.value))
            self.rough.append(index[failed[rough & stuck]])
        if self._bar is not None:
            with self._lock:
                self._bar.update(len(index) - len(going))
        return going
