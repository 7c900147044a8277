"""The engine's module: for a group of problems it fetches, starts, takes rounds, reviews, reports.

Each stage is the engine's own function, traced. Between stages, and between launches, the state is
a table of words in memory. Nothing here depends on the user's function or on its data's length.
"""

import math
from collections.abc import Mapping
from dataclasses import replace
from itertools import accumulate
from typing import Any

import numpy as np

from ..._arrays import Array, Backend, leaves, rebuilt
from ..._batch.rows import Rows
from ..._certify.corners import is_belied_by_values, is_held_by_a_corner
from ..._compile.scalars.graph import KernelGraph, Node, reachable
from ..._compile.scalars.program import Memory, Stage
from ..._compile.targets.instructions import Lanes
from ..._compile.targets.lower import Lowered, lower
from ..._compile.targets.warps import module_for
from ..._compile.tensors.backend import TracingBackend
from ..._compile.tensors.tensor import Tensor, flat
from ..._compile.tracing.traced import unrolled_length
from ..._engine import rounds
from ..._engine.review import is_waiting, review
from ..._engine.start import start
from ..._engine.state import Run, State
from ..._engine.status import Status
from ..._engine.stopping import OPEN, round_cost
from ..._objectives.objective import Objective, Point
from ..collector import reported
from .inputs import KernelRows, Source, given, read_settings, recipe_of, stores
from .linked import Linked, LinkedFit
from .served_objective import Serving

# An extra result: the problems whose exact derivatives cannot be relied on.
UNRELIABLE = "unreliable"
# On a GPU, two flags that spare the host a look at every problem.
ANY_OPEN, ANY_UNRELIABLE = "any open", "any unreliable"
# In a method that is not rolled, a matrix is still looped over beyond this many entries. Empirical:
# it balances the time to compile against the speed of `bfgs`.
_LARGEST_UNROLLED = 160
# The entries of the rows of `sqp`'s subproblem, beyond which they are looped over. Empirical, like
# the last and the next: unrolled code runs faster, but takes longer to compile.
_LARGEST_QUADRATIC_PROGRAM = 200
_SHORT = 6  # in a rolled graph, the longest axis that is unrolled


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
            for leaf, first in zip(leaves(self.record), self._firsts, strict=True)
            if leaf is part
        )

    def writes(self, record: Any) -> list[Node]:
        """Return the actions that store a record in the table, but for what has not changed."""
        memory, actions = self._memory, []
        for new, old, first in zip(leaves(record), leaves(self.record), self._firsts, strict=True):
            if new is old:
                continue
            axes = old.loop_axes()
            index: Any = old.loop(axes) if axes else 0
            # A loop that wrote as it went would overwrite what it still has to read.
            new = (
                Tensor.from_table(new.tabulated(axes, afresh=True), new.shape, new.kind, axes)
                if axes
                else new
            )
            changed = [at for at in old.rows(axes, index) if new.element(at) is not old.element(at)]
            row = [
                memory.write(self._table, flat(at, old.shape) + first, new.element(at))
                for at in changed
            ]
            actions += [memory.each(index, row, last=True)] if axes else row
        return actions


def is_rolled(run: Run, *, spills: bool = False) -> bool:
    """Say whether the engine's vectors and matrices are looped over, and not unrolled.

    With `spills` that comes sooner: a GPU's thread has few registers, and no cache of its own for
    what overflows.
    """
    n, most, constraints = run.batch.n, run.method._most_unrolled(), recipe_of(run).constraints
    most = min(most, _SHORT) if spills and most else most
    if constraints is not None:
        return n > (most or 0) or (constraints + n) * n > _LARGEST_QUADRATIC_PROGRAM
    return most is not None and n > most


def settings_of(run: Run) -> dict[str, Any]:
    recipe = recipe_of(run)
    of_fit = (
        {} if recipe.fit is None else {**recipe.settings, "points": recipe.functions[0].count()}
    )
    scipys = {} if run.tolerances is None else run.tolerances._asdict()
    return given({"gtol": run.gtol, "xtol": run.certifier.xtol, **scipys, **of_fit})


def _graph_for(run: Run, dtype: Any, lanes: Lanes) -> KernelGraph:
    if is_rolled(run, spills=lanes.width == 1):
        return KernelGraph(dtype, short=_SHORT, rolled=True)
    # The matrices of fits and of constraints are mostly zeros, which only unrolling leaves out.
    plain = recipe_of(run).fit is None and recipe_of(run).constraints is None
    largest = _LARGEST_UNROLLED if plain else math.inf
    return KernelGraph(dtype, short=unrolled_length(run.batch.n), largest_unrolled=largest)


def engine_module(
    run: Run, dtype: Any, lanes: Lanes, sources: Mapping[Any, Source], serving: Serving | None
) -> tuple[Lowered, dict[str, Any]]:
    """Return the module, and notes for the launcher. Each launch writes the latest points."""
    graph, result_dtype = _graph_for(run, dtype, lanes), run.batch.xp.dtype
    memory = Memory(graph)
    xp = TracingBackend(memory)
    rows = KernelRows(replace(run.batch, xp=xp), memory, sources)
    run = _traced_run(run, rows, serving)
    xp.linked_call("fetch", (), None)
    fetch = xp.linked_calls[-1]

    started = start(run, rows)._replace(index=None)
    # On a GPU a problem that has ended stays in later launches, and must then cost nothing.
    is_reported = xp.flags(1, False) if lanes.on_gpu else None
    first = started, _is_unreliable(xp, started.point, xp.flags(1, True)), is_reported
    table = _StateTable(memory, first)
    state, unreliable, is_reported = table.record
    charged, trial = rounds.evaluate_trial(run, rows, state)
    stepped, taken = rounds.conclude(
        run, rows, charged, trial, round_cost(run, rows, state.context)
    )
    stepped = stepped if serving is None else serving.after_round(rows, stepped, taken)
    one_round = Stage(
        table.writes((stepped, unreliable | _is_unreliable(xp, trial, state.running), is_reported)),
        guard=state.running.element((0,)),
        times=memory.number("rounds"),
    )
    work = sum(map(graph.iterations, reachable([*one_round.actions, *xp.routine_actions()])))
    stages = [
        Stage(table.writes(first), times=memory.number("starts")),
        one_round,
        Stage(
            table.writes((review(run, rows, state), unreliable, is_reported)),
            guard=is_waiting(state).element((0,)),
            times=memory.number("reviews"),
        ),
    ]
    report, is_doubtful = _report(run, rows, state, None if serving else unreliable, result_dtype)
    fetches = [fetch, *rows.fetches]
    if lanes.on_gpu:
        is_open = state.reviewed.status == OPEN
        report += [_raised(memory, ANY_OPEN, is_open), _raised(memory, ANY_UNRELIABLE, is_doubtful)]
        report += table.writes((state, unreliable, ~is_open))
        fetching = Stage(fetches, times=memory.number("starts"))
        module = module_for(graph, lanes)
        module.program("take_rounds", [fetching, *stages[:2]])
        module.program("solve_group", [stages[2], Stage(report, (~is_reported).element((0,)))])
        lowered = module.lowered()
    else:
        lowered = lower(graph, [Stage(fetches), *stages, Stage(report)], lanes)
    values = state.point.constraints and state.point.constraints.values
    place = 0 if values is None else table.place_of(values)
    notes = {
        "arguments": memory.arguments,
        "words": table.words,
        "status word": table.place_of(state.reviewed.status),
        "constraint words": (place, place + (0 if values is None else values.size)),
        "served": serving and serving.notes,
        "work": work + graph.rolled * run.batch.n**3,
    }
    return lowered, notes


def _raised(memory: Memory, label: str, mask: Tensor) -> Node:
    """Return the action that writes 1 to the second of two integers if the mask holds."""
    graph = memory.graph
    place = memory.own_rows(memory.pointer(label), graph.converted(mask.element((0,)), "i"), 4)
    return memory.store(place, 0, np.int32, graph.constant(1, "i"))


def _is_unreliable(xp: Backend, point: Point, mask: Array) -> Array:
    return mask & xp.isfinite(point.value) & ~xp.isfinite(xp.sum(point.gradient, axis=-1))


def _traced_run(run: Run, rows: KernelRows, serving: Serving | None) -> Run:
    """Return the run as a kernel has it, with a linked objective and settings as inputs."""
    memory, recipe = rows.memory, recipe_of(run)
    settings = read_settings(memory, "settings", settings_of(run))
    objective: Objective = Linked(run.objective, rows, recipe.constraints)
    if serving is not None:
        objective = serving.objective(run, rows)
    elif recipe.fit is not None:
        fit, points = (
            recipe.fit.with_scale(settings.get("f_scale")),
            Tensor.of(memory.graph, [settings["points"]]),
        )
        objective = LinkedFit(run.objective, rows, fit, points)
    return replace(
        run,
        batch=rows.batch,
        objective=objective,
        certifier=replace(run.certifier, xtol=settings.get("xtol")),
        gtol=settings.get("gtol"),
        tolerances=run.tolerances and run.tolerances.with_settings(settings),
        maxiter=memory.graph.converted(memory.number("maxiter"), "i"),
        maxfev=run.maxfev and memory.graph.converted(memory.number("maxfev"), "i"),
    )


def _report(
    run: Run, rows: KernelRows, state: State, unreliable: Array, dtype: Any
) -> tuple[list[Node], Array]:
    """Return the actions that store the results, and the mask of the unreliable problems."""
    xp: Any = rows.xp
    memory, status = rows.memory, state.reviewed.status
    # A pass over a long curve is left until its problem has ended, or is only being compared.
    xp.wanted = (status != OPEN) | Tensor.of(memory.graph, [memory.number("reviews").equals(0)])
    xp.linked_calls.clear()
    fields = reported(run, rows, state)
    calls, xp.wanted = list(xp.linked_calls), xp.flags(1, True)
    unreliable = (
        xp.flags(1, False) if unreliable is None else _doubted(run, rows, state, unreliable, fields)
    )
    fields = {UNRELIABLE: xp.integers(unreliable)} | fields
    stored = [node for item in fields.items() for node in stores(memory, *item, dtype)]
    return [*calls, *stored], unreliable


def _doubted(run: Run, rows: Rows, state: State, met_a_pole: Array, fields: Any) -> Array:
    """Mark the problems that a trace's exact derivatives may have misled."""
    point, status = state.point, state.reviewed.status
    stuck = (status == Status.STALLED.value) | (status == Status.NONFINITE.value)
    doubted = met_a_pole & stuck
    if rows.region.box is not None:
        solved, multipliers = status <= Status.ROUNDING.value, fields.get("multipliers")
        doubted = doubted | is_held_by_a_corner(run.objective, rows, point, multipliers, solved)
    if point.constraints is not None:
        ended = status <= Status.STALLED.value
        doubted = doubted | (ended & is_belied_by_values(run.objective, rows, point, ended))
    return doubted
