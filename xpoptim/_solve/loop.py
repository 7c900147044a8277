"""The loop: problems enter a tile, take rounds, wait for a review, and leave."""

import math
from dataclasses import replace

from .._arrays import Array
from .._batch.rows import Rows
from .._certify.probes import survey_floats
from .._engine.review import review, settle
from .._engine.start import start
from .._engine.state import Run, State
from .._engine.status import Status
from .._objectives.objective import Footprint
from .answers import Answers
from .collector import Collector
from .fused_round import Rounds
from .observers import Callback, Recorder
from .settings import Execution

# So many exist at once, as rows are updated, joined and split. Empirical: tests/test_gpu.py.
_COPIES_OF_STATE = 6


def _plan(run: Run, tile: int | None) -> tuple[int, int, float]:
    """Choose the rows in a tile and in one call, and the share of a tile to drop at a time.

    They follow from rough counts of the floats that a row needs.
    """
    batch, xp = run.batch, run.objective.xp
    width, in_review, in_step = run.objective.footprint() or Footprint()
    state = run.method._floats(batch.n) + 8 * batch.n + 24 + width + in_step
    call = 4 * batch.n + 2 * width
    for values in batch.data:
        # Functions make several temporaries as large as a vector of data, but few of a matrix.
        call += math.prod(values.core) * (1 if len(values.core) > 1 else 6)
    # Dropping rows copies the state, and carrying them wastes their part of each call.
    share = xp.drop_share if call < 2 * state else xp.drop_share / 3
    if tile is not None:
        return tile, tile, share
    review = survey_floats(batch.n) + in_review
    peak = _COPIES_OF_STATE * state + call + review
    return *xp.plan(*(floats * xp.itemsize for floats in (state, call, peak))), share


class Loop:
    """Every problem is in one place: not yet admitted, active, waiting, or in the collector."""

    def __init__(self, run: Run, how: Execution, collector: Collector) -> None:
        index = how.selected
        self._index, self._size = index, run.batch.size if index is None else index.shape[0]
        self._run, self._how, self._xp = run, how, run.batch.xp
        self._plan()
        self._admitted = 0
        self._active: list[State] = []
        self._waiting: list[State] = []
        self._counted: State | None = None  # known to be running, so the host need not wait
        self.stopped = False
        self.collector = collector
        self._callback = None if how.callback is None else Callback(run, how.callback, how.shown)
        self._recorder = Recorder(run) if how.history else None
        self._bar = how.bar

    def _plan(self) -> None:
        self._tile, call_rows, self._drop_share = _plan(self._run, self._how.tile)
        self._batch = replace(self._run.batch, call_rows=call_rows)

    def run(self) -> None:
        """Admit, advance and review problems until all have ended or the callback stops them."""
        if self._size and self._run.objective.footprint() is None:
            self._admit(min(self._size, self._tile, 8))  # a few problems show how large they are
            self._plan()
        while self._active or self._waiting or self._admitted < self._size:
            # The stragglers of one tile join the next.
            if _count(self._active) <= self._tile // 4 and self._admitted < self._size:
                self._admit(min(self._tile - _count(self._active), self._size - self._admitted))
            if self._active:
                self._take_rounds()
            if self.stopped:
                if self._waiting:
                    self._review()
                return
            count = _count(self._waiting)
            if count and (not self._active or 2 * count >= min(self._tile, self._size)):
                self._review()

    def close(self, unfinished: Status) -> Answers:
        """Return the answers, with the given status for whatever has not ended."""
        for state in self._active + self._waiting:
            rows = Rows(self._batch, state.index)
            self.collector.write(rows, settle(self._run, rows, state, unfinished))
        if self._admitted < self._size:
            index = self._next(self._size - self._admitted)
            self.collector.write_unstarted(Rows(self._batch, index), unfinished)
        answers = self.collector.answers()
        return answers if self._recorder is None else self._recorder.added_to(answers)

    def _next(self, count: int) -> Array:
        first, end = self._admitted, self._admitted + count
        return self._xp.arange(first, end) if self._index is None else self._index[first:end]

    def _admit(self, count: int) -> None:
        rows = Rows(self._batch, self._next(count))
        state = start(self._run, rows)
        self._active, self._admitted = [*self._active, state], self._admitted + count
        if self._recorder is not None:
            self._recorder(rows, state)

    def _take_rounds(self) -> None:
        """Advance the active problems until enough are waiting to be worth dropping."""
        xp, run = self._xp, self._run
        state = xp.join_rows(self._active)
        counted, self._counted = state is self._counted, None  # or it would outlive its use
        self._active = [state]
        rows = Rows(self._batch, state.index)
        stepper = Rounds(run, rows, state.context)
        # A function that is called row by row gains nothing from carrying waiting rows.
        one_by_one = self._batch.calls_one_by_one
        share, repeats = (0.0, 1) if one_by_one else (self._drop_share, xp.rounds_per_poll)
        while True:
            kept = rows.k if counted else self._padded(xp.count(state.running), rows.k)
            counted = False
            if kept < rows.k * (1 - share):
                break
            for _ in range(repeats):
                was_running = state.running
                state, taken = stepper.take(state)
                self._active = [state]
                if self._recorder is not None:
                    self._recorder(rows, state)
                if self._callback is not None and self._is_told_to_stop(rows, state, taken):
                    self.stopped = True
                    state = state._replace(seems_done=state.seems_done & ~was_running)
                    self._active, self._waiting = self._moved(
                        state, was_running, xp.count(was_running)
                    )
                    return
        self._active, self._waiting = self._moved(state, state.running, kept)
        self._counted = self._active[0] if self._active else None

    def _is_told_to_stop(self, rows: Rows, state: State, taken: Array) -> bool:
        assert self._callback is not None
        try:
            self._callback(rows, state, taken)
        except StopIteration:
            return True
        return False

    def _moved(self, state: State, stay: Array, count: int) -> tuple[list[State], list[State]]:
        staying, leaving = self._split(state, stay, count)
        return staying, self._waiting + leaving

    def _review(self) -> None:
        """Judge the waiting problems: collect those that have ended, and resume the others."""
        xp = self._xp
        state = xp.join_rows(self._waiting)
        self._waiting = [state]
        rows = Rows(self._batch, state.index)
        state = review(self._run, rows, state)
        if self._recorder is not None:
            self._recorder(rows, state)
        going = state.reviewed.status == Status.UNFINISHED.value
        count = xp.count(going)
        resumed, ended = self._split(state, going, self._padded(count, rows.k))
        for part in ended:
            self.collector.write(Rows(self._batch, part.index), part)
        self._active, self._waiting = self._active + resumed, []
        if self._bar is not None:
            self._bar.update(_count(ended))

    def _padded(self, count: int, limit: int) -> int:
        return count if self._batch.row_by_row else self._xp.padded(count, limit)

    def _split(self, state: State, first: Array, count: int) -> tuple[list[State], list[State]]:
        """Split the state into `count` rows, the marked ones foremost, and the rest."""
        if count == 0:
            return [], [state]
        if count == state.index.shape[0]:
            return [state], []
        chosen, others = self._xp.partition(first, count)
        return [self._xp.take_rows(state, chosen)], [self._xp.take_rows(state, others)]


def _count(states: list[State]) -> int:
    return sum(state.index.shape[0] for state in states)
