"""Putting the numbers that a trace would capture in another call where its kernel reads them."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import accumulate
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._compile.tracing.pointwise import pointwise
from ..._compile.tracing.varying import Taped
from .function import TracedFunction
from .launcher import Launcher
from .launches import Launches


class _Move(NamedTuple):
    """Some entries of one of the tape's values, and their places in an argument."""

    place: int
    shape: tuple[int, ...]
    taken: Array
    argument: Array
    put: Array


class Captures:
    """`varying` has, for each trace, the tape's value for each captured array that has one."""

    def __init__(
        self,
        launcher: Launcher,
        launches: Launches,
        traces: Sequence[TracedFunction],
        varying: Sequence[Mapping[int, Taped]],
        n: int,
    ) -> None:
        self._moves: list[_Move] = []
        self._series: dict[Any, int] = {}  # arguments that are whole values of the tape, by label
        self._first = launches.kept["inputs", 0]
        self.is_of_any_length = launcher.is_pointwise
        for number, (trace, taped) in enumerate(zip(traces, varying, strict=True)):
            firsts = [0, *accumulate(map(len, trace.traced.captured))]
            for label, entries in self._entries(launcher, number, trace, firsts, n).items():
                moves = _moves(launches.kept[label], entries, firsts, taped)
                if label[0] == "inputs":
                    self._moves += moves
                elif len(moves) == 1 and moves[0].shape == entries.shape == moves[0].taken.shape:
                    self._series[label], launches.kept[label] = moves[0].place, None
                else:
                    self._moves += moves
                    self.is_of_any_length = False

    def _entries(
        self, launcher: Launcher, number: int, trace: TracedFunction, firsts: list[int], n: int
    ) -> dict[Any, Array]:
        """Return, for each argument of captured numbers, their places among all of the trace's."""
        places = np.arange(firsts[-1], dtype=float)
        if not launcher.is_pointwise:
            return {("inputs", number): places}
        # The same rearrangement, of the places rather than the numbers.
        marked = replace(trace.traced, captured=np.split(places, firsts[1:-1]))
        arrays = len(trace.recorded.body.parameters) - 1 - len(trace.recorded.captured)
        moved = pointwise(marked, n, arrays)
        assert moved is not None
        entries = {("inputs", number): moved.traced.inputs[:-1]}
        for i, series in enumerate(moved.further, arrays):
            if isinstance(series, tuple):  # a part of the problem's data, which the kernel copied
                raise LookupError(series)
            entries["array", launcher.sources[i].number] = series
        return entries

    def constants(self) -> bytes:
        """Return the first function's captured numbers, with zero for those that vary."""
        for move in self._moves:
            move.argument[move.put] = 0
        return bytes(self._first.tobytes())

    def placed(self, values: list[Any]) -> dict[Any, Array] | None:
        """Put the tape's values in place, and return the series; or `None` if any does not fit."""
        for place, shape, taken, argument, put in self._moves:
            value = values[place]
            if getattr(value, "shape", ()) != shape:
                return None
            argument[put] = value.take(taken) if shape else value
        return {
            label: np.ascontiguousarray(values[place], float)
            for label, place in self._series.items()
        }


def _moves(
    argument: Array, entries: Array, firsts: list[int], varying: Mapping[int, Taped]
) -> list[_Move]:
    moves = []
    for number, taped in varying.items():
        (put,) = np.nonzero((entries >= firsts[number]) & (entries < firsts[number + 1]))
        if len(put):
            taken = entries[put].astype(int) - firsts[number]
            moves.append(_Move(taped.place, np.shape(taped.value), taken, argument.ravel(), put))
    return moves
