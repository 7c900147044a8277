"""What a caller can watch during a run: the callback, the history and the progress bar."""

import contextlib
import inspect
import math
from collections.abc import Callable
from typing import Any

import numpy as np

from .._arrays import Array
from .._batch.rows import Rows
from .._engine.state import Run, State
from .._objectives.objective import Point
from .._results.result import Iterate
from .answers import Answers


class Callback:
    def __init__(self, run: Run, function: Callable[..., Any], shown: Any) -> None:
        self._run, self._function, self._shown = run, function, shown
        self._by_name = wants_result(function)

    def __call__(self, rows: Rows, state: State, taken: Array) -> None:
        """Show the user's callback the problems that have just taken a step."""
        positions = rows.xp.nonzero(taken)[0]
        if positions.shape[0]:
            self.show(
                rows.subset(positions), *rows.xp.take_rows((state.point, state.nit), positions)
            )

    def show(self, rows: Rows, point: Point, nit: Array) -> None:
        """Call the user's callback with these problems, in the form that it asks for."""
        xp, places = rows.xp, rows.batch.positions
        x = point.x if self._shown is None else self._shown(rows, point.x)[0]
        fields = {"x": rows.shaped(x)}
        if self._by_name:
            fields |= {
                "nit": nit,
                "index": rows.index if places is None else xp.take(places, rows.index),
            }
            fields |= self._run.objective.preview(rows, point)
        if rows.batch.is_alone:
            fields = {name: xp.unwrap(value[0, ...]) for name, value in fields.items()}
        with np.errstate(**rows.batch.user_errstate):
            if self._by_name:
                self._function(intermediate_result=Iterate(**fields))
            else:
                self._function(fields["x"])


def wants_result(callback: Callable[..., Any]) -> bool:
    """Tell the new form from the older `callback(xk)` by its parameter's name, as SciPy does."""
    try:
        return "intermediate_result" in inspect.signature(callback).parameters
    except (TypeError, ValueError):
        return False


class Recorder:
    """Collects the history. A later entry for a problem and iteration replaces an earlier one."""

    def __init__(self, run: Run) -> None:
        self._objective, self._stages = run.objective, run.stages
        self._entries: list[tuple[Array, Array, Array, Array]] = []

    def __call__(self, rows: Rows, state: State) -> None:
        point = state.point
        gnorm = rows.xp.largest(rows.region.projected(point.x, point.gradient))
        self._entries.append((state.index, state.nit, self._stages.progress_value(point), gnorm))

    def added_to(self, answers: Answers) -> Answers:
        """Return the answers with their histories, each as long as the longest."""
        xp, batch = self._objective.xp, self._objective.batch
        width = int(xp.max(answers.nit)) + 1 if batch.size else 1
        values, norms = (xp.full((batch.size * width,), math.nan) for _ in range(2))
        for index, iteration, value, gnorm in self._entries:
            positions = index * width + xp.astype(iteration, index.dtype)
            values, norms = (
                xp.put_rows(values, positions, value),
                xp.put_rows(norms, positions, gnorm),
            )
        values, norms = (xp.reshape(table, (batch.size, width)) for table in (values, norms))
        return answers._replace(history_fun=values, history_gnorm=norms)


def progress_bar(total: int, shown: bool) -> contextlib.AbstractContextManager[Any]:
    if not shown:
        return contextlib.nullcontext()
    from tqdm.auto import tqdm  # slow to import, and it looks for a notebook

    return tqdm(total=total, unit=" problems")
