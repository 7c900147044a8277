"""The program for a group of problems: fetch their data, start, take rounds, review, report.

Each stage is the engine's own function, traced. Between stages, and between launches, the state is
a table of words in memory.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from itertools import accumulate
from typing import Any

import numpy as np

from ..._arrays import Array, leaves, rebuilt
from ..._batch.region import Box
from ..._batch.rows import Rows
from ..._calls.derivatives import Differentiable
from ..._certify.corners import is_belied_by_values, is_held_by_a_corner
from ..._compile.arrays.backend import TracingBackend
from ..._compile.arrays.tensor import Tensor, flat
from ..._compile.errors import UntraceableError
from ..._compile.scalars.graph import KernelGraph, Node, reachable
from ..._compile.scalars.program import Memory, Stage
from ..._compile.tracing.trace import Traced, instantiated, unrolled_length, with_derivative
from ..._engine import rounds
from ..._engine.review import is_waiting, review
from ..._engine.start import start
from ..._engine.state import Run, State
from ..._engine.status import Status
from ..._engine.stopping import round_cost
from ..._objectives.objective import Objective, Point
from ..collector import reported
from .inputs import KernelRows, Source, recipe_of, row_numbers, settings_of, sources_of

UNRELIABLE = (
    "unreliable"  # an extra result: the problems whose exact derivatives cannot be relied on
)
# A method's matrix is looped over beyond this many entries. Empirical: it balances the time to
# compile against the speed of `bfgs`. A fit's matrices are triangular, which only unrolling uses.
_LARGEST_UNROLLED = 160
# The entries of the rows of `sqp`'s subproblem, beyond which compiling takes many seconds.
_LARGEST_QUADRATIC_PROGRAM = 200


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


class _Subroutine(Objective):
    """An objective whose evaluation is compiled once, and called from every stage."""

    def __init__(self, inline: Objective, rows: Rows) -> None:
        super().__init__(inline.batch)
        self._inline, self._rows, self.scheme = inline, rows, inline.scheme

    def evaluate(
        self,
        rows: Rows,
        x: Array,
        context: Any,
        active: Array,
        ceiling: Array | None = None,
        box: Box = None,
    ) -> tuple[Point, Array]:
        return rows.xp.subroutine("evaluate", self._body, x)._replace(x=x), 1

    def _body(self, x: Array) -> Point:
        point = self._inline.evaluate(self._rows, x, None, self._rows.xp.flags(1, True))[0]
        return point._replace(x=None, outputs=None)


class Program:
    """Its results are written at every launch, so they always hold each problem's latest point."""

    def __init__(self, run: Run, traces: Sequence[Traced], sources: Sequence[Source]) -> None:
        n, recipe = run.batch.n, recipe_of(run)
        self._result_dtype = run.batch.xp.dtype
        unrolled = recipe.functions[0].vector or recipe.constraints is not None
        if recipe.constraints and (recipe.constraints + n) * n > _LARGEST_QUADRATIC_PROGRAM:
            raise UntraceableError("it has too many variables and constraints")
        self.graph = KernelGraph(
            traces[0].inputs.dtype,
            short=unrolled_length(n),
            largest_unrolled=math.inf if unrolled else _LARGEST_UNROLLED,
        )
        self.memory = memory = Memory(self.graph)
        xp = TracingBackend(memory)
        rows = KernelRows(
            replace(run.batch, xp=xp),
            memory,
            dict(zip(sources_of(run), sources, strict=True)),
            recipe.functions[0].data,
        )
        run, inline = self._traced_run(run, rows, traces)

        def is_unreliable(point: Point, mask: Array) -> Array:
            return mask & xp.isfinite(point.value) & ~xp.isfinite(xp.sum(point.gradient, axis=-1))

        started = start(run, rows)._replace(index=None)
        first = started, is_unreliable(started.point, xp.flags(1, True))
        table = _StateTable(memory, first)
        state, unreliable = table.record
        charged, trial = rounds.evaluate_trial(run, rows, state)
        stepped = rounds.conclude(run, rows, charged, trial, round_cost(run, rows, state.context))[
            0
        ]
        self.stages = [
            Stage(table.writes(first), times=memory.number("starts")),
            Stage(
                table.writes((stepped, unreliable | is_unreliable(trial, state.running))),
                guard=state.running.element((0,)),
                times=memory.number("rounds"),
            ),
            Stage(
                table.writes((review(run, rows, state), unreliable)),
                guard=is_waiting(state).element((0,)),
                times=memory.number("reviews"),
            ),
            Stage(self._report(run, inline, rows, state, unreliable)),
        ]
        self.stages.insert(0, Stage(rows.fetches))
        self.words, self.status_word = table.words, table.place_of(state.reviewed.status)
        values = state.point.constraints and state.point.constraints.values
        place = 0 if values is None else table.place_of(values)
        self.constraint_words = slice(place, place + (0 if values is None else values.size))
        one_round = reachable([*self.stages[2].actions, *xp.routine_actions()])
        self.work = sum(map(self.graph.iterations, one_round))

    def _traced_run(
        self, run: Run, rows: KernelRows, traces: Sequence[Traced]
    ) -> tuple[Run, Objective]:
        """The run, with one copy of the evaluation for all stages; and the objective itself."""
        memory, xp, settings = self.memory, rows.xp, {}
        for place, name in enumerate(settings_of(run)):
            node = memory.load(
                memory.pointer("settings"), xp.itemsize * place, xp.dtype, "f", shared=True
            )
            settings[name] = (
                memory.graph.converted(memory.number(name), "i") if name.startswith("max") else node
            )

        recipe = recipe_of(run)
        functions = enumerate(zip(recipe.functions, traces, strict=True))
        inline = recipe.rebuild([self._instantiated(i, *pair) for i, pair in functions], settings)
        return replace(
            run,
            batch=rows.batch,
            objective=_Subroutine(inline, rows),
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

        def call(rows: KernelRows, x: Array) -> tuple[Array, ...]:
            data = [partial(rows.entry, values) for values in function.data]
            found = tuple(instantiated(output, x, data, inputs) for output in outputs)
            if number == 0:
                return found
            # Constraints are part of the state, which has no long axes.
            return tuple(Tensor.build(x.graph, a.shape, a.element, may_loop=False) for a in found)

        return function.replaced(call)

    def _report(
        self, run: Run, inline: Objective, rows: Rows, state: State, unreliable: Array
    ) -> list[Node]:
        memory, actions, point = self.memory, [], state.point
        # What is too wide to carry through the rounds is computed once more.
        outputs = inline.evaluate(rows, point.x, None, rows.xp.flags(1, True))[0].outputs
        fields = reported(
            replace(run, objective=inline),
            rows,
            state._replace(point=point._replace(outputs=outputs)),
        )
        status = state.reviewed.status
        stuck = (status == Status.STALLED.value) | (status == Status.NONFINITE.value)
        unreliable = unreliable & stuck
        if rows.region.box is not None:
            solved, multipliers = status <= Status.ROUNDING.value, fields.get("multipliers")
            unreliable = unreliable | is_held_by_a_corner(
                run.objective, rows, point, multipliers, solved
            )
        if point.constraints is not None:
            ended = status <= Status.STALLED.value
            unreliable = unreliable | (
                ended & is_belied_by_values(run.objective, rows, point, ended)
            )
        for name, field in ({UNRELIABLE: rows.xp.integers(unreliable)} | fields).items():
            dtype = np.dtype(np.int32 if field.kind == "i" else self._result_dtype)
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
