"""A compiled solve that is kept for later calls, whose numbers and closures may be others."""

import threading
from collections.abc import Hashable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import Array
from ..._batch.batch import Batch, PerProblem
from ..._compile.routines.along_points import PIECE
from ..._compile.tracing.pointwise import nominal_length
from ..._compile.tracing.varying import Tape, Taped
from ..._engine.state import Run
from ..settings import Execution
from .captures import Captures
from .inputs import recipe_of
from .launches import Launches, Planned
from .layouts import LONG_CURVE
from .served_solve import Launched, measured

_FIRST = np.zeros(1, int)


def limits_of(batch: Batch) -> dict[str, PerProblem]:
    """Return the start, and any bounds and scales, by name."""
    arrays = {"start": batch.start, "x_scale": batch.x_scale}
    arrays |= dict(zip(("lower", "upper"), batch.box or (), strict=False))
    return {name: values for name, values in arrays.items() if values is not None}


class KeptSolve:
    """Whoever runs it must hold its `lock`.

    `varying` has, for each trace, the tape's value for each captured array that has one. `sums`
    holds a length for each kind of sum that calls of this form have had.
    """

    def __init__(
        self,
        planned: Planned,
        data: dict[str, PerProblem],
        tape: Tape,
        varying: Sequence[dict[int, Taped]],
        sums: dict[Hashable, int],
    ) -> None:
        launcher, run, how, traces, _ = planned
        batch, limits = run.batch, limits_of(run.batch)
        self.lock, self._tape, self._pieces = threading.Lock(), tape, launcher.callbacks
        self._launches = Launches(launcher, run, how, limits | data)
        self._captures = Captures(launcher, self._launches, traces, varying, batch.n)
        self.limits = {name: values.array.copy() for name, values in limits.items()}
        self._points = launcher.points
        # The lengths that have this kernel's layout.
        lengths = range(nominal_length(batch.n), LONG_CURVE)
        lengths = range(LONG_CURVE, PIECE + 1) if launcher.along_points else lengths
        is_sum = recipe_of(run).fit is None
        lengths = range(lengths.start, PIECE + 1) if is_sum else lengths
        is_free = self._captures.is_of_any_length and not batch.shape and self._points in lengths
        if is_free and is_sum:
            # A mean has captured the length. It has not, if another has left the same numbers.
            numbers = id(launcher.compiled), self._captures.constants()
            is_free = sums.setdefault(numbers, self._points) != self._points
        self.lengths = lengths if is_free else None

    def solve(self, numbers: list[Any], arrays: dict[str, Array]) -> dict[str, Array] | None:
        """Return the kernel's fields for these numbers and arrays, or `None` if they do not fit."""
        values = self._tape(numbers)
        series = None if values is None else self._captures.placed(values)
        if series is None:
            return None
        points, shapes = None, {array.shape for array in series.values()}
        if self.lengths is not None:
            shapes |= {array.shape for name, array in arrays.items() if name not in self.limits}
            if len(shapes) != 1 or len(shape := shapes.pop()) != 1 or shape[0] not in self.lengths:
                return None
            (points,) = shape
        elif shapes - {(self._points,)}:
            return None
        fields = self._launches.blank_fields(points)
        self._launches.run(arrays, fields, series, points, self._pieces)
        return fields


class KeptEngine:
    """A compiled engine for one problem whose functions are called in Python."""

    def __init__(self, planned: Planned, reason: str | None) -> None:
        launcher, run, how, *_ = planned
        self.lock, self._reason = threading.Lock(), reason
        self._launches = Launches(launcher, run, how, limits_of(run.batch))
        self._server, self._lengths = launcher.callbacks, launcher.lengths
        self._server.end()

    def solve(self, run: Run, how: Execution) -> Launched | None:
        """Return what the kernel makes of a run, or `None` if its constraints do not fit."""
        server, recipe, error = self._server, recipe_of(run), None
        arrays = {name: values.array for name, values in limits_of(run.batch).items()}
        if self._lengths and measured(run, _FIRST) != self._lengths:
            return None
        try:
            server.begin(run, how, _FIRST)
            points = recipe.fit and recipe.functions[0].count()
            fields = server.fields = self._launches.blank_fields(points)
            fields["nfev"][0] = 0  # which marks them as not yet written
            try:
                self._launches.run(arrays, fields, {}, points, server)
            except BaseException as raised:  # the solver raises it again, with the work so far
                error = raised
            return Launched(fields, error, server.stopped, self._reason)
        finally:
            server.end()


def without_data(wrapper: Any) -> Any:
    """Return a copy of one of our wrappers of a function, without that function or any array."""
    changes: dict[str, Any] = {"function": None}
    if curves := getattr(wrapper, "curves", None):
        changes |= {"curves": replace(curves, arrays=dict.fromkeys(curves.arrays)), "t": None}
    return replace(wrapper, **changes)


def wrapped(wrappers: Sequence[Any], function: Any, t: Array) -> Any:
    """Return a function within copies of wrappers that are `without_data`, the innermost first."""
    for wrapper in wrappers:
        # In a tenth of the time that `replace` takes.
        function, inner = object.__new__(type(wrapper)), function
        vars(function).update(vars(wrapper), function=inner, t=t)
    return function
