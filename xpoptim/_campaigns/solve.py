"""Running a batch to its end, from each of its starts."""

import contextlib
from collections.abc import Callable
from dataclasses import replace
from typing import TypeVar

import numpy as np

from .._engine.state import Run
from .._engine.status import Status
from .._execute.collector import Collector
from .._execute.loop import Loop
from .._execute.observers import progress_bar
from .._execute.result import Result
from .._execute.runner import runner_for
from .._execute.settings import Execution, count_selected
from .starts import Best, Starts

Outcome = TypeVar("Outcome", bound=Result)


def solve(run: Run, how: Execution, make_result: Callable[..., Outcome]) -> Outcome:
    """An exception leaves with `partial_result` attached."""
    starts, best = Starts(run.batch, how.starts), Best(run.batch)
    total = count_selected(run, how) * starts.count
    with (
        run.batch.xp.on_device(),
        np.errstate(all="ignore"),
        progress_bar(total, how.progress) as bar,
    ):
        how = replace(
            how, bar=bar, whole_size=how.whole_size * starts.count if how.whole_size else total
        )
        for start in starts:
            own, runner = replace(run, batch=replace(run.batch, start=start)), None
            try:
                runner = runner_for(own, how)
                runner.run()
                best.add(runner.close(Status.STOPPED))
            except BaseException as error:
                # A failure here must not hide the error that is being reported.
                with contextlib.suppress(Exception):
                    runner = runner or Loop(own, Execution(), Collector(own, how.skipped))
                    best.add(runner.close(Status.UNFINISHED))
                    error.partial_result = make_result(**best.fields)  # type: ignore[attr-defined]
                raise
            if runner.stopped:
                break
        return make_result(**best.fields)
