"""The entries that a scalar objective's kernel calls: the user's functions, and their callback."""

import sys
from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.rows import Rows
from ..._engine.status import Status
from ..observers import Callback
from .callbacks import Server
from .inputs import recipe_of
from .records_in_frames import as_words, from_words, words_in


class _Problem:
    """One problem's functions, ready to call."""

    def __init__(self, rows: Rows, functions: Any) -> None:
        self.rows, self.calls = rows, 0
        self.functions = [[_alone(part, rows) for part in f.callables] for f in functions]


def _alone(function: Any, rows: Rows) -> Any:
    if hasattr(function, "alone") and hasattr(function, "outputs"):
        return function.alone(rows)
    return lambda x: [output[0] for output in function(rows, x[None].copy())]


class ServedScalar(Server):
    """`notes` are those of the module's `Serving`."""

    def __init__(self, notes: Mapping[str, Any], width: int) -> None:
        sizes = {
            name: (1 + words_in(given), words_in(like)) for name, (given, like) in notes.items()
        }
        super().__init__(sizes, width)
        self._entries = {}
        for name, forms in notes.items():
            kind, *details = name.split()
            details = [int(part) if part.isdigit() else part for part in details]  # type: ignore[misc]
            self._entries[name] = partial(getattr(ServedScalar, f"_{kind}"), *details, forms=forms)

    def _new_problem(self, index: Array) -> _Problem:
        return _Problem(Rows(self.run.batch, index), recipe_of(self.run).functions)

    def _results(self, name: str, frame: Array, lane: int, place: int, arguments: int) -> Array:
        words = frame[1 : self._sizes[name][0], lane]
        return self._entries[name](self, self._problem(place), words)

    @staticmethod
    def _call(number: int, part: int, _: Any, problem: _Problem, x: Array, forms: Any) -> Any:
        problem.calls += not (number or part)
        outputs = problem.functions[number][part](x)
        if len(outputs) == 1:
            return outputs[0] if getattr(outputs[0], "ndim", 0) < 2 else outputs[0].ravel()
        return np.concatenate(outputs, axis=None)

    @staticmethod
    def _along(number: int, part: int, _: Any, problem: _Problem, words: Array, forms: Any) -> Any:
        """Return the function's values with each variable in turn set to its moved value."""
        function, n = problem.functions[number][part], len(words) // 2
        x, values = words[:n].copy(), np.empty(forms[1][0][1:])
        for i, (before, moved) in enumerate(zip(x.tolist(), words[n:].tolist(), strict=True)):
            problem.calls += not number
            x[i] = moved
            values[i] = function(x)[0]
            x[i] = before
        return values.ravel()

    @staticmethod
    def _aside(
        module: str, name: str, server: Any, problem: _Problem, words: Any, forms: Any
    ) -> Any:
        smallest, inputs = from_words(forms[0], words)
        work, rows = getattr(sys.modules[module], name), problem.rows.with_smallest(smallest)
        return as_words(forms[1], work(server.run.objective, rows, *inputs))

    @staticmethod
    def _step(server: Any, problem: _Problem, words: Array, forms: Any) -> Array:
        point, nit = from_words(forms[0], words)
        if server.shown is None:
            server.shown = Callback(server.run, server.how.callback, server.how.shown)
        try:
            server.shown.show(problem.rows, point, nit)
        except StopIteration:
            server.stopped = True
        return as_words(forms[1], np.array([server.stopped]))

    def _end_launch(self) -> None:
        """Undo what the kernel made of the problems that got NaN after an error."""
        for place in self.spoilt:
            row = self.index[place]
            self.fields["status"][row] = Status.UNFINISHED.value
            self.fields["nfev"][row] = self._problem(place).calls
        super()._end_launch()
