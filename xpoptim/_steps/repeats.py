"""Keeping each compiled solve ready for the later calls that differ from it only in their numbers.

Such a call runs the same kernel on the same arguments as one from scratch, and so gives the same
bits. If its answers leave anything for a step to do, it is planned like any other.
"""

from collections.abc import Hashable
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np

from .._arrays import Array
from .._compile.cache.memory import cached
from .._compile.errors import UntraceableError
from .._compile.tracing.fingerprint import frozen, is_large, with_numbers
from .._compile.tracing.varying import Tape, Taped, sources
from .._engine.status import Status
from .._objectives.fitting.curves import Model
from .._problem.forms import Call
from .._problem.layout import Named
from .._problem.terms.entrywise import Entrywise
from .._problem.terms.roots import Equations, SelfJudged
from .._results.result import Result
from .._solve.kernels.engine_module import UNRELIABLE
from .._solve.kernels.inputs import recipe_of
from .._solve.kernels.kept import KeptEngine, KeptSolve, limits_of, without_data, wrapped
from .._solve.kernels.launches import Planned
from .._solve.kernels.spot_check import Real, agrees, has_its_slopes
from .._solve.recorded import traced
from .._solve.settings import Execution
from .._solve.solver import Solver
from .rough.doubts import Screen
from .search.rounds import are_good, searched_entries

_MOST_FORMS, _MOST_SOLVES = 32, 64  # that are kept, in all and of one form; each holds a kernel
_MOST_ALIKE = 4  # for the same numbers: two layouts, and for each a second thread
# Entries of the Jacobians, and problems, beyond which planning is no great part of a call.
_LARGEST, _MOST_PROBLEMS = 4_000_000, 50_000
_LARGEST_FIXED = 2**20  # bytes of an array that is compared on each call
_PATIENCE = 16  # solves that are kept without a use, after which ever fewer are
# A batch that leaves a step something to do is solved twice. From this size that outweighs
# planning, so its form's next calls are planned: four times as many after each such batch.
_COSTLY_BATCH, _REST = 100, 4
_Arrays: TypeAlias = dict[str, Array]
_LIMITS = "start", "lower", "upper"
_SOLVED, _STALLED = Status.ROUNDING.value, Status.STALLED.value


@dataclass
class _Family:
    """The calls of one form. The sets hold places among the numbers that a function reaches."""

    varying: set[int] = field(default_factory=set)  # which a tape takes to the kernel
    rigid: set[int] = field(default_factory=set)  # on whose values the trace depends
    last: list[Hashable] = field(default_factory=list)  # the numbers of the last call planned
    unused: int = 0  # calls that have been planned since a kept solve last served
    in_vain: int = 0  # costly batches in a row that a kept solve has left in doubt
    resting: int = 0  # calls that are still to be planned because of those
    kept: dict[Hashable, list["_Repeat"]] = field(default_factory=dict)
    sums: dict[Hashable, int] = field(default_factory=dict)  # as in `KeptSolve`
    served: list["_Repeat"] = field(default_factory=list)  # if the function cannot be traced

    def key(self, numbers: list[Any]) -> Hashable | None:
        """Return the numbers that do not vary, or `None` if they are too many to compare."""
        fixed = [a for i, a in enumerate(numbers) if i not in self.varying]
        if any(type(a) is np.ndarray and a.nbytes > _LARGEST_FIXED for a in fixed):
            return None
        return tuple(map(frozen, fixed))

    def changed(self, numbers: list[Any]) -> set[int]:
        """Return the places that seem to vary, as the last call had other numbers there."""
        last, self.last = self.last, [None if is_large(a) else frozen(a) for a in numbers]
        places = {i for i, now in enumerate(self.last) if now is None or (last and last[i] != now)}
        if any(isinstance(numbers[i], int | np.integer) for i in places):  # it may be an index
            places |= {i for i, a in enumerate(numbers) if type(a) is np.ndarray}
        return places - self.rigid - self.varying


def families() -> dict[Hashable, _Family]:
    """Return those that are kept, the most recently planned last. They go when the kernels do."""
    return cached(_Family, dict)


class _Repeat:
    """A kept solve, with what turns its fields into a result."""

    kept: Any

    def __init__(self, call: Call, solver: Solver, like: Result) -> None:
        self._xp, self._shape, self._kind = solver.xp, solver.batch.shape, type(like)
        self._may_search = searched_entries(call.problem) is not None
        self._screen, self.size = Screen(solver), solver.batch.size
        self._constants = {
            name: value
            for name, value in vars(like).items()
            if not hasattr(value, "dtype") or name == "active_mask"
        }

    def solve(self, call: Call) -> Result | Solver | None:
        """Return the result; or a solver that is to go on; or `None`, to begin from scratch."""
        raise NotImplementedError

    def _result(self, call: Call, fields: _Arrays) -> Result | None:
        """Return the result of a kernel's fields, unless they leave something for a step to do."""
        if self._screen.doubts(fields, call.start):
            return None
        status, shape, term = fields["status"], self._shape, call.problem.term
        doubts = fields[UNRELIABLE]
        if "_shortfall" in fields:  # with no degree of freedom, a curve may have no point left
            doubts = doubts | fields["_shortfall"] | (fields["dof"] <= 0)
        if not shape:
            if status[0] > _SOLVED or doubts[0]:
                return None
            shown = {name: array[0] for name, array in fields.items()}
        else:
            # A failure is tried again in float64, or for a root from other starts.
            is_retried = fields["x"].itemsize < 8 or isinstance(term, Equations)
            doubts = doubts | (status > _SOLVED if is_retried else status == _STALLED)
            if np.count_nonzero(doubts) or not np.count_nonzero(status <= _SOLVED):
                return None
            shown = {name: a.reshape(shape + a.shape[1:]) for name, a in fields.items()}
        del shown[UNRELIABLE]
        shown.pop("_shortfall", None)
        shown = term.shown(shown) if isinstance(term, SelfJudged) else shown
        result = self._kind(**self._constants | shown | {"success": shown["status"] <= _SOLVED})
        if self._may_search:
            y = np.asarray(call.data["y"], result.x.dtype)
            return result if are_good(call.problem.term, result, call.t, y) else None
        return result


class _Compiled(_Repeat):
    def __init__(self, call: Call, solver: Solver, like: Result, kept: KeptSolve) -> None:
        """Raise `LookupError` if the function is called in a way that is not known here."""
        super().__init__(call, solver, like)
        planned: Any = solver.planned
        self.kept, self._limits, self._may_jump = kept, call.limits, _needs_slopes(solver)
        self._lead = () if planned.traces[0].row_by_row else (None,)
        first = recipe_of(planned.on_arrays).functions[0]
        names = {values: name for name, values in call.arrays_in(solver.posed).items()}
        self._data = [(names[values], values.core) for values in first.data]
        self._wrappers, function = list[Any](), first.callables[0].function
        while function is not call.problem.term.function:
            if type(function) not in (Model, Named, Entrywise):
                raise LookupError(function)
            self._wrappers, function = [without_data(function), *self._wrappers], function.function

    def solve(self, call: Call) -> Result | None:
        with np.errstate(all="ignore"):
            arrays = self._arrays(call)
            if not (arrays and (fields := self.kept.solve(call.numbers, arrays))):
                return None
            call.is_kept, result = True, self._result(call, fields)
            return result if result is not None and self._agrees(call, arrays, fields) else None

    def _arrays(self, call: Call) -> _Arrays | None:
        """Return the call's data, start and bounds, or `None` if they do not fit the kernel."""
        kept = self.kept
        if call.limits != self._limits:
            limits = limits_of(call.problem.batch(self._xp, leading=call.leading))
            shapes = {name: values.array.shape for name, values in limits.items()}
            if shapes != {name: array.shape for name, array in kept.limits.items()}:
                return None
            kept.limits = {name: values.array.copy() for name, values in limits.items()}
            self._limits = call.limits
        return call.data | kept.limits | ({} if call.start is None else {"start": call.start})

    def _agrees(self, call: Call, arrays: _Arrays, fields: _Arrays) -> bool:
        """Compare one answer's values with the real function's, and its slopes if they may lie."""
        data, x, row = [arrays[name] for name, _ in self._data], fields["x"], 0
        if self._shape:
            row = int((fields["status"] <= _SOLVED).argmax())
            rows = (arrays[name].reshape(-1, *core) for name, core in self._data)
            data = [array[row % len(array)] for array in rows]
        limits = [arrays[name].reshape(-1, x.shape[1]) for name in _LIMITS if name in arrays]
        start, *box = (array[row % len(array)] for array in limits)
        function = wrapped(self._wrappers, call.problem.term.function, call.t)
        real, values = Real(function, data, call.args, self._lead, box), fields["fun"][row].ravel()
        if not agrees(real, (x[row], start), values):
            return False
        cov = fields["cov"][0] if "cov" in fields else None
        return not self._may_jump or has_its_slopes(
            real, x[0], start, values, fields["jac"][0], cov
        )


class _Served(_Repeat):
    """The function may have effects, so what the kernel has done is never done again."""

    def __init__(self, call: Call, solver: Solver, like: Result, planned: Planned) -> None:
        super().__init__(call, solver, like)
        self.kept, self._has_box = (
            KeptEngine(planned, like.why_not_compiled),
            bool(solver.batch.box),
        )

    def solve(self, call: Call) -> Result | Solver | None:
        solver = Solver(call.problem, self._xp)
        posed, call.is_kept = solver.posed, True
        if (
            posed.selected is not None
            or posed.batch.shape
            or bool(posed.batch.box) != self._has_box
        ):
            return solver
        run, how = posed.term.run(posed), Execution(callback=posed.options.callback)
        with np.errstate(all="ignore"):
            launched = solver.launched = self.kept.solve(run, how)
            is_whole = launched is not None and launched.error is None
            return (is_whole and self._result(call, launched.fields)) or solver


def repeated(call: Call) -> Result | Solver | None:
    """Return the result of a kept solve, or a solver that is to go on from one, or else `None`."""
    family = cached.get(_Family, {}).get(call.form)  # with no wait for a thread that compiles
    if family is None:
        return None
    if family.resting > 0:
        family.resting, call.is_kept = family.resting - 1, True
        return None
    repeats = family.served
    if not repeats and (key := family.key(call.numbers)) is not None:
        repeats = [*family.kept.get((key, None), ()), *family.kept.get((key, call.shapes), ())]
    for repeat in repeats:
        if repeat.kept.lock.acquire(blocking=False):
            try:
                outcome = repeat.solve(call)
            finally:
                repeat.kept.lock.release()
            if call.is_kept:
                is_vain = outcome is None and repeat.size >= _COSTLY_BATCH
                family.unused, family.in_vain = 0, family.in_vain + 1 if is_vain else 0
                family.resting = _REST**family.in_vain if is_vain else 0
                return outcome
    return None


def keep(call: Call, solver: Solver, result: Result) -> None:
    """Keep the solve of a call that was planned, if no step must follow one that goes well."""
    planned = solver.planned
    if call.is_kept or planned is None or solver.doubts_slopes:
        return
    if _needs_slopes(solver) and (solver.integrates or solver.batch.shape or result.jac is None):
        return  # its slopes are tested at every answer, which then takes the kernel
    if not planned.launcher.dtype == solver.xp.dtype == result.fun.dtype:
        return
    if result.fun.size * solver.batch.n > _LARGEST or not call.reaches(solver.posed):
        return
    if solver.batch.size > _MOST_PROBLEMS or (planned.traces and not call.is_whole):
        return
    known = families()
    family = known[call.form] = known.pop(call.form, _Family())
    _trim(known, _MOST_FORMS)
    if not planned.traces:
        family.served = [_Served(call, solver, result, planned), *family.served][:_MOST_ALIKE]
        return
    family.unused += 1
    if family.unused > _PATIENCE and family.unused & (family.unused - 1):
        return
    tape, varying = _learnt(family, call, solver, planned)
    if (key := family.key(call.numbers)) is None:
        return
    try:
        kept = KeptSolve(planned, call.arrays_in(solver.posed), tape, varying, family.sums)
        repeat = _Compiled(call, solver, result, kept)
    except LookupError:
        return
    tape.values = []  # which are the caller's
    key = key, call.shapes if kept.lengths is None else None
    family.kept[key] = [repeat, *family.kept.pop(key, ())][:_MOST_ALIKE]
    _trim(family.kept, _MOST_SOLVES)
    _trim(family.sums, _MOST_SOLVES)


def _needs_slopes(solver: Solver) -> bool:
    """Tell whether the answers rest on derivatives that a jump may belie."""
    return solver.may_jump and not isinstance(solver.term, SelfJudged)


def _trim(kept: dict[Hashable, Any], most: int) -> None:
    for key in list(kept)[:-most]:
        kept.pop(key, None)


def _learnt(
    family: _Family, call: Call, solver: Solver, planned: Planned
) -> tuple[Tape, list[dict[int, Taped]]]:
    """Note which numbers vary, and return how those reach each trace's captured ones."""
    # Whether float32 will do depends on the numbers, so there they are all compared.
    changed = family.changed(call.numbers) if solver.xp.itemsize == 8 else set()
    for places in (family.varying | changed, family.varying):
        tape = Tape(call.numbers)
        if places and (varying := _sources(call, solver, planned, tape, places)) is not None:
            break
        family.rigid |= changed or places
        changed = set()
    else:
        places, tape, varying = set(), Tape(call.numbers), [{} for _ in planned.traces]
    if places != family.varying:
        family.varying, family.kept = places, {}
    return tape, varying


def _sources(
    call: Call, solver: Solver, planned: Planned, tape: Tape, places: set[int]
) -> list[dict[int, Taped]] | None:
    """Trace the functions again with the numbers in these places on a tape, and match the two."""
    try:
        marked = with_numbers(call.reached, {i: Taped(tape, i) for i in places})
    except TypeError:
        return None
    posed, varying = call.with_reached(solver.posed, marked), []
    batch = replace(posed.batch, row_by_row=planned.traces[0].row_by_row)
    functions = recipe_of(posed.term.run(replace(posed, batch=batch))).functions
    for function, first in zip(functions, planned.traces, strict=True):
        try:
            second = traced(function, batch, first.row_by_row, strict=True)
        except UntraceableError:
            return None
        if (taped := sources(first.recorded, second)) is None:
            return None
        varying.append(taped)
    return varying
