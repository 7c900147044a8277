"""The program for a group of problems: fetch their data, start, take rounds, review, report.

Each stage is the engine's own function, traced. Between stages, and between launches, the state is
a table of words in memory.
"""

import copy
import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any, NamedTuple, NoReturn

import numpy as np

from ..._arrays import Array, leaves, rebuilt
from ..._batch.batch import Batch, PerProblem
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..._certify.corners import is_held_by_a_corner
from ..._compile.errors import UntraceableError
from ..._compile.graph import Node, reachable
from ..._compile.program import Memory, Stage
from ..._compile.tensor import Tensor, flat, unravel
from ..._compile.tracing.trace import Traced, instantiated, unrolled_length, with_derivative
from ..._compile.tracing_backend import KernelGraph, TracingBackend
from ..._engine import rounds
from ..._engine.review import is_waiting, review
from ..._engine.start import start
from ..._engine.state import Run, State
from ..._engine.status import Status
from ..._engine.stopping import round_cost
from ..._objectives.constrained.linearised import Constrained
from ..._objectives.objective import DerivedObjective, Objective, Point
from ..collector import reported

ROUGH = "rough"  # an extra result: the problems whose exact derivatives cannot be relied on
# A method's matrix is looped over beyond this many entries. Empirical: it balances the time to
# compile against the speed of `bfgs`. A fit's matrices are triangular, which only unrolling uses.
_LARGEST_UNROLLED = 160
# The entries of the rows of `sqp`'s subproblem, beyond which compiling takes many seconds.
_LARGEST_QUADRATIC_PROGRAM = 200


class Source(NamedTuple):
    """What a kernel must know of an array of data."""

    core: tuple[int, ...]
    dtype: Any
    shared: bool  # by all problems, and then contiguous


def sources_of(run: Run) -> list[PerProblem]:
    """Every array that a problem has a row of; the start is first."""
    assert isinstance(run.objective, DerivedObjective)
    batch, objective = run.batch, run.objective
    found = [batch.start, *(batch.box or ()), batch.x_scale, batch.subspace, *run.method._arrays()]
    found += [*objective.arrays(), *objective.function.data]  # any other function has the same data
    return [values for values in found if values is not None]


def settings_of(run: Run) -> dict[str, Any]:
    """The numbers that are inputs of a kernel, so that changing them compiles nothing."""
    found = {
        "gtol": run.gtol,
        "xtol": run.certifier.xtol,
        "maxiter": run.maxiter,
        "maxfev": run.maxfev,
    }
    return {k: v for k, v in (found | run.objective.settings()).items() if v is not None}


class _KernelRows(Rows):
    """One problem, whose data are read from tables that the first stage fills."""

    def __init__(
        self,
        batch: Batch,
        memory: Memory,
        sources: dict[PerProblem, Source],
        of_function: Sequence[PerProblem],
    ) -> None:
        super().__init__(batch, batch.xp.counters(1))
        self._memory, self._sources = memory, sources
        self._of_function = of_function  # whose long axes are loops; a method's arrays are unrolled
        self._tables: dict[PerProblem, Node] = {}
        self.fetches: list[Node] = []

    def _own(self, values: PerProblem) -> Array:
        return self.of(values)

    def of(self, values: PerProblem) -> Array:
        shape = (1, *values.core)
        found = Tensor.build(
            self._memory.graph,
            shape,
            lambda at: self.entry(values, flat(at, shape)),
            may_loop=values in self._of_function,
        )
        return found != 0 if values.dtype == bool else found

    def entry(self, values: PerProblem, place: Any) -> Node:
        memory, source, number = (
            self._memory,
            self._sources[values],
            list(self._sources).index(values),
        )
        if source.shared:
            return memory.load(
                memory.pointer(("array", number)),
                place * source.dtype.itemsize,
                source.dtype,
                "f",
                shared=True,
            )
        if values not in self._tables:
            self._tables[values] = memory.room(math.prod(source.core))
            self._fetch(number, source, self._tables[values])
        return memory.graph.read(self._tables[values], place, "f")

    def _fetch(self, number: int, source: Source, table: Node) -> None:
        memory, graph = self._memory, self._memory.graph
        row = memory.own_rows(
            memory.pointer(("array", number)),
            row_numbers(memory, number),
            memory.number(("stride", number, 0)),
        )
        index = graph.index(math.prod(source.core))
        at = enumerate(unravel(index, source.core), 1)
        offset = sum(i * memory.number(("stride", number, axis)) for axis, i in at)
        self.fetches.append(
            memory.each(
                index, [memory.write(table, index, memory.load(row, offset, source.dtype, "f"))]
            )
        )

    @property
    def pieces(self) -> list[tuple[slice, Rows]]:
        return [(slice(None), self)]

    def repeated(self, times: int) -> NoReturn:
        raise UntraceableError("the method calls the function for itself")

    def real_arrays(self) -> NoReturn:
        raise UntraceableError("the method calls a function of the user's")


def row_numbers(memory: Memory, owner: Any) -> Node:
    """Each problem's row in an array of data, or in the results."""
    return memory.load(
        memory.pointer(("rows", owner)), memory.group * memory.width * 8, np.int64, "i"
    )


class _StateTable:
    """Where each array of a record lies in a group's table."""

    def __init__(self, memory: Memory, record: Any) -> None:
        self._memory, sizes = memory, [part.size for part in leaves(record)]
        self.words = sum(sizes)
        self._firsts = list(accumulate(sizes[:-1], initial=0))
        self._table = memory.group_table("state", self.words)
        self.record = rebuilt(record, map(self._read, leaves(record), self._firsts))

    def _read(self, part: Tensor, first: int) -> Tensor:
        return Tensor.from_table(self._table, part.shape, part.kind, (), first, may_loop=False)

    def place_of(self, part: Tensor) -> int:
        return next(
            first
            for own, first in zip(leaves(self.record), self._firsts, strict=True)
            if own is part
        )

    def writes(self, record: Any) -> list[Node]:
        memory, actions = self._memory, []
        for new, old, first in zip(leaves(record), leaves(self.record), self._firsts, strict=True):
            if new is old:
                continue
            axes = old.loop_axes()
            index: Any = old.loop(axes) if axes else 0
            # A loop that wrote as it went would overwrite what it still has to read.
            new = Tensor.from_table(new.tabulated(axes), new.shape, new.kind, axes) if axes else new
            changed = [at for at in old.rows(axes, index) if new.element(at) is not old.element(at)]
            row = [
                memory.write(self._table, flat(at, old.shape) + first, new.element(at))
                for at in changed
            ]
            actions += [memory.each(index, row, last=True)] if axes else row
        return actions


class Program:
    """Its results are written at every launch, so they always hold each problem's latest point."""

    def __init__(self, run: Run, traces: Sequence[Traced], sources: Sequence[Source]) -> None:
        assert isinstance(run.objective, DerivedObjective)
        n, unrolled = run.batch.n, run.objective.function.vector
        if isinstance(run.objective, Constrained):
            unrolled, count = True, run.objective.constraints.count() or 0
            if (count + n) * n > _LARGEST_QUADRATIC_PROGRAM:
                raise UntraceableError("it has too many variables and constraints")
        self.graph = KernelGraph(
            np.dtype(run.batch.xp.dtype),
            short=unrolled_length(n),
            largest_unrolled=math.inf if unrolled else _LARGEST_UNROLLED,
        )
        self.memory = memory = Memory(self.graph)
        xp = TracingBackend(memory)
        rows = _KernelRows(
            replace(run.batch, xp=xp),
            memory,
            dict(zip(sources_of(run), sources, strict=True)),
            run.objective.function.data,
        )
        run, inline = self._traced_run(run, rows, traces)

        def is_rough(point: Point, mask: Array) -> Array:
            return mask & xp.isfinite(point.value) & ~xp.isfinite(xp.sum(point.gradient, axis=-1))

        started = start(run, rows)._replace(index=None)
        first = started, is_rough(started.point, xp.flags(1, True))
        table = _StateTable(memory, first)
        state, rough = table.record
        charged, trial = rounds.evaluate_trial(run, rows, state)
        stepped = rounds.conclude(run, rows, charged, trial, round_cost(run, rows, state.context))[
            0
        ]
        self.stages = [
            Stage(table.writes(first), times=memory.number("starts")),
            Stage(
                table.writes((stepped, rough | is_rough(trial, state.running))),
                guard=state.running.element((0,)),
                times=memory.number("rounds"),
            ),
            Stage(
                table.writes((review(run, rows, state), rough)),
                guard=is_waiting(state).element((0,)),
                times=memory.number("reviews"),
            ),
            Stage(self._report(run, inline, rows, state, rough)),
        ]
        self.stages.insert(0, Stage(rows.fetches))
        self.words, self.status_word = table.words, table.place_of(state.reviewed.status)
        values = state.point.constraints and state.point.constraints.values
        place = 0 if values is None else table.place_of(values)
        self.constraint_words = slice(place, place + (0 if values is None else values.size))
        one_round = reachable([*self.stages[2].actions, *xp.routine_actions()])
        self.work = sum(map(self.graph.iterations, one_round))

    def _traced_run(
        self, run: Run, rows: _KernelRows, traces: Sequence[Traced]
    ) -> tuple[Run, Objective]:
        """The run, with one copy of the evaluation for all stages; and the objective itself."""
        assert isinstance(run.objective, DerivedObjective)
        memory, xp, settings = self.memory, rows.xp, {}
        for place, name in enumerate(settings_of(run)):
            node = memory.load(
                memory.pointer("settings"), xp.itemsize * place, xp.dtype, "f", shared=True
            )
            settings[name] = (
                memory.graph.converted(memory.number(name), "i") if name.startswith("max") else node
            )

        functions = enumerate(zip(run.objective.functions(), traces, strict=True))
        inline = run.objective.with_functions(
            [self._instantiated(number, *pair) for number, pair in functions], settings
        )
        everyone, shared = xp.flags(1, True), copy.copy(inline)

        def evaluate(x: Array) -> Point:
            return inline.evaluate(rows, x, None, everyone)[0]._replace(x=None, bulk=None)

        def evaluate_shared(rows: Rows, x: Array, *_: Any) -> tuple[Point, int]:
            return xp.subroutine("evaluate", evaluate, x)._replace(x=x), 1

        vars(shared).update(
            evaluate=evaluate_shared, values=lambda rows, x, _: evaluate_shared(rows, x)[0].value
        )
        return replace(
            run,
            batch=rows.batch,
            objective=shared,
            certifier=replace(run.certifier, xtol=settings.get("xtol")),
            gtol=settings.get("gtol"),
            maxiter=settings["maxiter"],
            maxfev=settings.get("maxfev"),
        ), inline

    def _instantiated(
        self, number: int, function: Differentiable, traced: Traced
    ) -> Differentiable:
        memory, dtype = self.memory, self.graph.dtype
        outputs = with_derivative(traced, function.batch.n)

        def inputs(place: Node | None) -> Node:
            pointer = memory.pointer(("inputs", number))
            if place is None:
                return pointer
            return memory.load(pointer, place * dtype.itemsize, dtype, "f", shared=True)

        def call(rows: _KernelRows, x: Array) -> tuple[Array, ...]:
            data = [partial(rows.entry, values) for values in function.data]
            found = tuple(instantiated(output, x, data, inputs) for output in outputs)
            if number == 0:
                return found
            # Constraints are part of the state, which has no long axes.
            return tuple(Tensor.build(x.graph, a.shape, a.element, may_loop=False) for a in found)

        return function.replaced(call)

    def _report(
        self, run: Run, inline: Objective, rows: Rows, state: State, rough: Array
    ) -> list[Node]:
        memory, actions, point = self.memory, [], state.point
        # What is too wide to carry through the rounds is computed once more.
        bulk = inline.evaluate(rows, point.x, None, rows.xp.flags(1, True))[0].bulk
        fields = reported(
            replace(run, objective=inline), rows, state._replace(point=point._replace(bulk=bulk))
        )
        status = state.reviewed.status
        stuck = (status == Status.STALLED.value) | (status == Status.NONFINITE.value)
        rough = rough & stuck
        if rows.region.box is not None:
            solved, multipliers = status <= Status.ROUNDING.value, fields.get("multipliers")
            rough = rough | is_held_by_a_corner(run.objective, rows, point, multipliers, solved)
        for name, field in ({ROUGH: rows.xp.integers(rough)} | fields).items():
            dtype = np.dtype(np.int32 if field.kind == "i" else rows.xp.dtype)
            row = memory.own_rows(
                memory.pointer(("result", name)),
                row_numbers(memory, "result"),
                field.size * dtype.itemsize,
            )
            axes = field.loop_axes()
            index: Any = field.loop(axes) if axes else 0
            stores = [
                memory.store(row, flat(at, field.shape) * dtype.itemsize, dtype, field.element(at))
                for at in field.rows(axes, index)
            ]
            actions += [memory.each(index, stores)] if axes else stores
        return actions
