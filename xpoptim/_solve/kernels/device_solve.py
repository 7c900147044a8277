"""A compiled solve on a GPU, for which the host waits once if all goes well."""

from collections.abc import Sequence
from typing import Any

from ..._arrays import Array, to_host
from ..._arrays.gathering import rows_on_host
from ..._compile.targets.target import Plan
from ..._engine.status import Status
from ..._engine.stopping import OPEN
from ..on_host import HostLoop
from ..settings import count_selected
from .compiled_solve import CompiledSolve
from .device_launcher import DeviceLauncher, clear
from .engine_module import UNRELIABLE
from .function import TracedFunction
from .inputs import recipe_of

# A warp that has ended makes room for another, so stragglers need no regrouping. The limit only
# keeps the problems that wait for a review from waiting on one that will never end.
_ROUNDS, _ROUNDS_PER_VARIABLE = 100, 50


class DeviceSolve(CompiledSolve):
    _launcher: DeviceLauncher

    def _launcher_for(self, target: Any, traces: Sequence[TracedFunction]) -> DeviceLauncher:
        size = self._how.whole_size or count_selected(self._run, self._how)
        return DeviceLauncher(target, self._run, traces, size)

    def run(self) -> None:
        """Solve the batch in as many parts as the memory calls for, and check a few answers."""
        launcher, how, size = self._launcher, self._how, count_selected(self._run, self._how)
        results = self._new_results()
        rounds = _ROUNDS + _ROUNDS_PER_VARIABLE * self._run.batch.n
        plan = launcher.plan(Plan(rounds=rounds, tile=size, threads=1))
        tile, wanted = min(plan.tile, how.tile or size), self._wanted(results)
        clear(launcher.flags)
        for first in range(0, size, tile):
            span = slice(first, min(first + tile, size))
            seen = self._solve_part(span, plan.rounds, results, wanted if span.stop == size else {})
        self._complete = True
        if not (how.is_compared or self._is_confirmed(seen)):
            if not self._integrates:  # for which the problems are yet to be chosen
                self._comparer.sizes_from_starts(self._few)
            self._compare_at_answers(results)
        if seen["flags"][1, 1]:  # a difference is finite, and looks only inside the bounds
            collector = self._collector.serving(self._on_arrays)
            self._rest = HostLoop(self._on_arrays, results[UNRELIABLE].nonzero()[0], collector)
            self._rest.run()

    def _new_results(self) -> dict[str, Array]:
        size, xp = self._run.batch.size, self._launcher.target.np
        try:
            return self._collector.unfilled(size) | {UNRELIABLE: xp.zeros(size, "i4")}
        except MemoryError as error:
            raise MemoryError(
                f"the results of {size:,} problems do not fit in the GPU's free memory, though "
                "their solves would be done in parts. Pass keep_fun=False to a fit, or cut the "
                "batch, as xo.dask does."
            ) from error

    def _wanted(self, results: dict[str, Array]) -> dict[Any, tuple[Array, Array]]:
        """Return the arrays, each with its rows, that comparing the answers will need."""
        if self._how.is_compared or recipe_of(self._run).constraints is not None:
            return {}  # the constraints' values are not among the results
        few, names = self._few, ("x", "status", *self._comparer.names)
        wanted: dict[Any, Any] = {name: (results[name], few) for name in names if name in results}
        for _, values in self._launcher.arrays:
            if values is not None:
                wanted[values] = (
                    values.array,
                    values.sources(few) if len(values.array) > 1 else None,
                )
        return wanted

    def _solve_part(
        self, span: slice, rounds: int, results: dict[str, Array], wanted: dict[Any, Any]
    ) -> dict[Any, Array]:
        """Launch some problems until all have ended, and return the flags and the wanted rows."""
        launcher, selected, bar = self._launcher, self._how.selected, self._how.bar
        xp, count = launcher.target.np, span.stop - span.start
        if selected is None:
            index = xp.arange(span.start, span.stop, dtype="i8")
        else:
            index = xp.ascontiguousarray(selected[span], "i8")
        memory = launcher.new_memory(count)
        words = launcher.bound(index, memory[0], results, span=span if selected is None else None)
        words |= {"starts": 1, "rounds": rounds, "reviews": 1}
        # A review often sends a function's solve on, and a fit's seldom. A launch with nothing left
        # to do costs less than a wait.
        turns, shown = 1 if recipe_of(self._run).fit else 2, 0
        while True:
            for _ in range(turns):
                launcher.launch_bound(words, count, memory)
                words["starts"] = 0
            seen = rows_on_host(wanted | {"flags": (launcher.flags, None)})
            if bar is not None:
                ended = int(to_host(xp.count_nonzero(results["status"][index] != OPEN)))
                bar.update(ended - shown)
                shown = ended
            if not seen["flags"][0, 1]:
                return seen
            turns = 2

    def _is_confirmed(self, seen: dict[Any, Array]) -> bool:
        """Say whether the real function agrees with the rows that have come to the host."""
        if "x" not in seen or (self._integrates and seen["status"][0] > Status.ROUNDING.value):
            return False
        return self._comparer.confirms(self._few, seen, seen)
