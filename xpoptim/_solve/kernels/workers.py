"""Sharing a batch among threads, in launches short enough for an interrupt to be answered."""

import threading
import time

import numpy as np

from ..._arrays import Array
from ..._compile.targets.target import Plan
from ..._compile.threads import Task
from ..._engine.state import Run
from ..._engine.stopping import OPEN
from ..settings import Execution, count_selected
from .engine_launcher import EngineLauncher
from .pieces import Pieces

# A group waits for its slowest problem, so after this many rounds the stragglers are regrouped.
# Empirical: fewer rounds mean more launches, and more leave lanes idle.
_ROUNDS, _ROUNDS_PER_VARIABLE = 8, 12
_REVIEW_PER_VARIABLE = 10  # the most evaluations of a review
_LONG_WORK = 3e8  # operations that take about a tenth of a second
_PATIENCE = 0.2  # seconds for the launches to end after an interrupt


def plan_for(launcher: EngineLauncher, run: Run, how: Execution) -> Plan:
    size, rounds = count_selected(run, how), _ROUNDS + _ROUNDS_PER_VARIABLE * run.batch.n
    plan = launcher.plan(Plan(rounds=rounds, tile=size, threads=how.threads))
    tile = min(plan.tile, how.tile or plan.tile)
    return plan._replace(tile=tile, threads=min(plan.threads or 1, -(-size // tile)))


class Workers:
    """Threads that take tiles of new problems in turn, and each keep their own stragglers."""

    def __init__(
        self, launcher: EngineLauncher, run: Run, how: Execution, results: dict[str, Array]
    ) -> None:
        """Plan the tiles and threads, and judge whether the solve will be long."""
        self._launcher, self._results, self._bar = launcher, results, how.bar
        self._selected, self._size = how.selected, count_selected(run, how)
        plan = plan_for(launcher, run, how)
        self._rounds, self._tile, self._threads = plan.rounds, plan.tile, plan.threads or 1
        evaluations = _ROUNDS + (_ROUNDS_PER_VARIABLE + _REVIEW_PER_VARIABLE) * run.batch.n
        work = launcher.work * evaluations * -(-self._size // launcher.width)
        self._is_long = work > _LONG_WORK
        self.is_still_writing = False  # to the results, in a launch that outlasted an interrupt
        self._firsts = iter(range(0, self._size, self._tile))
        self._lock, self._stopped = threading.Lock(), False
        self._errors: list[BaseException] = []

    def run(self) -> None:
        """Solve the batch. A long solve leaves the caller's thread free to answer an interrupt."""
        others = self._threads - 1 + self._is_long
        tasks = [Task(self._work_in_thread) for _ in range(others)]
        try:
            if not self._is_long:
                self._work()
            for task in tasks:
                task.wait()
        except BaseException:
            self._stop(tasks)
            raise
        if self._errors:
            raise self._errors[0]

    def _stop(self, tasks: list[Task]) -> None:
        self._stopped, deadline = True, time.monotonic() + _PATIENCE
        while not all(task.done for task in tasks) and time.monotonic() < deadline:
            time.sleep(0.002)
        self.is_still_writing = not all(task.done for task in tasks)

    def _work_in_thread(self) -> None:
        try:
            with np.errstate(all="ignore"):
                self._work()
        except BaseException as error:
            self._errors.append(error)
            self._stopped = True

    def _work(self) -> None:
        """Launch tiles, and the stragglers once they fill half of one, until none is left."""
        launcher, tile, width = self._launcher, self._tile, self._launcher.width
        xp, memory = launcher.target.np, launcher.new_memory(tile)
        state = memory[0]
        stragglers, their_words = xp.empty(0, "i8"), xp.empty((0, state.shape[1]), state.dtype)
        while not self._stopped:
            with self._lock:
                first = None if 2 * len(stragglers) >= tile else next(self._firsts, None)
            span = None if first is None else slice(first, min(first + tile, self._size))
            if span is not None and self._selected is None:
                index = xp.arange(span.start, span.stop, dtype="i8")
            elif span is not None:
                index, span = xp.ascontiguousarray(self._selected[span], "i8"), None
            elif len(stragglers):
                index, words = stragglers[:tile], launcher.padded(their_words[:tile])
                stragglers, their_words = stragglers[tile:], their_words[tile:]
                state[: len(words) // width] = words.reshape(-1, width, words.shape[1]).mT
            else:
                return
            stages = {"starts": int(first is not None), "rounds": self._rounds, "reviews": 1}
            try:
                launcher.launch(index, memory, self._results, stages, span=span)
            except BaseException:
                if isinstance(launcher.callbacks, Pieces):  # it went on without their sums
                    self._results["nfev"][index] = 0  # which marks a row as not written
                raise
            # This is where the host waits.
            is_open = state[:, launcher.compiled.status_word] == OPEN
            (going,) = is_open.ravel()[: len(index)].nonzero()
            if len(going):
                stragglers = xp.concatenate([stragglers, index[going]])
                their_words = xp.concatenate([their_words, state[going // width, :, going % width]])
            if self._bar is not None:
                with self._lock:
                    self._bar.update(len(index) - len(going))
