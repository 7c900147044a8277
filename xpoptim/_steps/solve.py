"""Running a batch to its end, from each of its starts."""

import contextlib
import dataclasses
import warnings
from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias, TypeVar

import numpy as np

from .._calls.independence import NotVectorizedError
from .._engine.state import Run
from .._engine.status import Status
from .._solve.observers import progress_bar
from .._solve.result import Result
from .._solve.runner import Runner
from .._solve.settings import Execution, count_selected
from .starts import Best, Starts

Fields: TypeAlias = dict[str, Any]  # of a result, and any notes
_FIELDS = frozenset(field.name for field in dataclasses.fields(Result))
Outcome = TypeVar("Outcome", bound=Result)


def solve(run: Run, how: Execution, make_result: Callable[..., Outcome]) -> Outcome:
    return result_of(solved(run, how, make_result), make_result)


def result_of(fields: Fields, make_result: Callable[..., Outcome]) -> Outcome:
    return make_result(**{name: value for name, value in fields.items() if name in _FIELDS})


def solved(run: Run, how: Execution, make_result: Callable[..., Result]) -> Fields:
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
            runner = Runner(replace(run, batch=replace(run.batch, start=start)), how)
            try:
                runner.run()
                best.add(runner.close(Status.STOPPED))
            except BaseException as error:
                # A failure here must not hide the error that is being reported.
                with contextlib.suppress(Exception):
                    best.add(runner.close(Status.UNFINISHED))
                    error.partial_result = result_of(best.fields, make_result)  # type: ignore[attr-defined]
                raise
            if runner.stopped:
                break
        return best.fields


def warn_of_single_calls(subject: str, fault: NotVectorizedError | None, fields: Fields) -> None:
    if fault is not None and not fields.get("compiled"):
        warnings.warn(
            f"{subject} at a time, which is slow, because {fault.reason}. "
            "See the result's why_not_compiled, and pass "
            "jit=True to insist on compiling, or vectorized=False to silence this.",
            RuntimeWarning,
            stacklevel=7,
        )
