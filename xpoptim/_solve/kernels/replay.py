"""A compiled fit, made ready to run again on other data with next to no Python."""

import contextlib
from collections.abc import Iterator
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from ..._arrays import Array
from ..._compile.threads import Task
from ..._engine.state import Run
from ..._engine.status import Status
from ..._engine.stopping import OPEN
from ..._objectives.fitting.curves import Model
from ..._results.result import FitResult
from ..settings import Execution
from .engine_launcher import placed
from .engine_module import UNRELIABLE
from .launcher import Launcher
from .spot_check import SpotCheck
from .workers import plan_for

_SOLVED = Status.ROUNDING.value  # or less


class _Tile(NamedTuple):
    arguments: list[Any]  # which keep alive what the words point to
    words: list[int]
    groups: int
    statuses: Array  # a view of the state
    scratch: Any


class Replay:
    """The launches of a compiled fit on the CPU, which one thread at a time may run again.

    Its results are laid out `like` that fit's. It keeps none of the caller's arrays.
    """

    def __init__(
        self, launcher: Launcher, run: Run, how: Execution, like: FitResult, model: Model
    ) -> None:
        curves, batch, compiled = model.curves, run.batch, launcher.compiled
        self._kernel, self._pieces, self._size = compiled.kernel, launcher.callbacks, batch.size
        self._target, self._threads = launcher.target, how.threads
        self._check = SpotCheck(model, row_by_row=batch.row_by_row).emptied()
        labels = {label: place for place, label in enumerate(compiled.arguments)}
        self._starts = labels["starts"]

        # Each is the name of an argument of a call, its place among the words, and its dtype.
        self._inputs: list[tuple[str, int, Any]] = []
        copies: dict[Any, Any] = {}
        for number, (array, _) in enumerate(launcher.arrays):
            copies |= placed(number, np.array(array, order="C"))
        for name, values in {"p0": batch.start, **curves.arrays}.items():
            label = "array", launcher.sources[values].number
            self._inputs.append((name, labels[label], copies[label].dtype))
        if len(batch.start.array) == 1:
            copies["stride", 0, 0] = 0
        self._start = copies["array", 0]
        copies |= {compiled.arguments[place]: None for _, place, _ in self._inputs}

        written: dict[str, Any] = vars(like) | dict.fromkeys(
            (UNRELIABLE, "_shortfall"), like.status
        )
        self._results = [
            (name, labels["result", name], _maker(array))
            for name, array in written.items()
            if ("result", name) in labels
        ]
        self._scalars = [name for name, _, _ in self._results if not written[name].ndim]
        self._constants = {
            name: value
            for name, value in vars(like).items()
            if ("result", name) not in labels and name != "success" and value is not None
        }
        plan = plan_for(launcher, run, how)
        self._is_shared, self._tiles = (plan.threads or 1) > 1, []
        blanks = {name: None for name, _, _ in self._results}
        for first in range(0, batch.size, plan.tile):
            index = np.arange(first, min(first + plan.tile, batch.size), dtype="i8")
            state, scratch = launcher.new_memory(len(index))
            bound = launcher.bound(index, state, blanks, in_place=True) | copies
            bound |= {"starts": 1, "rounds": plan.rounds, "reviews": 1}
            arguments = [bound[label] for label in compiled.arguments]
            statuses = state[:, compiled.status_word]
            self._tiles.append(
                _Tile(arguments, self._kernel.words(arguments), len(state), statuses, scratch)
            )

    def __call__(self, given: dict[str, Array]) -> FitResult | None:
        """Fit that y, sigma and p0; or return `None` if they need more than the kernel."""
        arrays, changes, fields = {}, [], dict(self._constants)
        for name, place, dtype in self._inputs:
            array = arrays[name] = np.ascontiguousarray(given.get(name, self._start), dtype)
            changes.append((place, id(array)))
        for name, place, make in self._results:
            array = fields[name] = make()
            changes.append((place, id(array)))
        self._run(changes)
        return self._checked(fields, arrays)

    def _run(self, changes: list[Any]) -> None:
        """Work through the tiles, with other threads if the plan has any."""
        tiles, others = iter(self._tiles), []
        if self._is_shared:
            threads = min(self._threads or self._target.default_threads(), len(self._tiles))
            others = [Task(partial(self._work, tiles, changes)) for _ in range(threads - 1)]
        try:
            self._work(tiles, changes)
        finally:  # the arrays must outlive every launch
            for _ in tiles:
                pass
            for task in others:
                task.wait_out()
        for task in others:
            task.result()

    def _work(self, tiles: Iterator[_Tile], changes: list[Any]) -> None:
        """Launch each tile, with the `changes` to its arguments, until its problems have ended."""
        kernel, pieces = self._kernel, self._pieces
        for tile in tiles:
            words = tile.words
            for place, word in changes:
                words[place] = word
            words[self._starts] = 1
            while words[self._starts] or np.count_nonzero(tile.statuses == OPEN):
                count = min(self._size, tile.groups * kernel.width)
                with contextlib.nullcontext() if pieces is None else pieces.serving(count):
                    kernel.run(words, tile.groups, tile.scratch)
                words[self._starts] = 0

    def _checked(self, fields: dict[str, Any], arrays: dict[str, Array]) -> FitResult | None:
        """Return the result, unless a fit is in doubt or the real model disagrees with one."""
        for name in self._scalars:
            fields[name] = fields[name][()]
        success = fields["success"] = fields["status"] <= _SOLVED
        solved = np.count_nonzero(success)
        # With no degree of freedom, a curve may have no point left.
        doubts = fields.pop(UNRELIABLE) | fields.pop("_shortfall") | (fields["dof"] <= 0)
        if np.count_nonzero(doubts) or solved < (self._size if fields["x"].itemsize < 8 else 1):
            return None
        row = 0 if solved == self._size else int(success.argmax())
        m = fields["fun"].shape[-1]
        data = [arrays[name].reshape(-1, m) for name, *_ in self._inputs[1:]]
        x, fun = fields["x"].reshape(self._size, -1)[row], fields["fun"].reshape(-1, m)[row]
        agrees = self._check(x, [a[row % len(a)] for a in data], fun)
        return FitResult(**fields) if agrees else None


def _maker(like: Array) -> Any:
    """Return a function that makes arrays which are laid out like this one."""
    if like.flags.c_contiguous:
        return partial(np.empty, like.shape, like.dtype)
    shape, dtype = like.mT.shape, like.dtype
    return lambda: np.empty(shape, dtype).mT
