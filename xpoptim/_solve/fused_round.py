"""Rounds on arrays, with everything after the evaluation fused into one pass where that pays."""

from dataclasses import fields, is_dataclass, replace
from numbers import Real
from typing import Any, NoReturn

from .._arrays import Array, Backend
from .._batch.batch import Batch, PerProblem
from .._batch.region import Box, Region
from .._batch.rows import Rows
from .._batch.scales import Scales
from .._compile.errors import UntraceableError
from .._compile.fusing.backend import fuse
from .._engine import rounds
from .._engine.state import Run, State
from .._engine.stopping import round_cost
from .._objectives.objective import Point

# A problem of more variables than a kernel takes, whose method keeps no matrices.
_WIDE, _MOST_VECTORS = 256, 128


class Rounds:
    """The rounds of a fixed set of rows."""

    def __init__(self, run: Run, rows: Rows, context: Any) -> None:
        """Prepare the part of a round that follows the evaluation, fused if that will pay."""
        self._run, self._rows = run, rows
        cost = (
            None
            if run.maxfev is None
            else rows.xp.counters(rows.k) + round_cost(run, rows, context)
        )
        smallest = rows.scales.smallest if run.certifier.xtol is not None else None
        self._fixed = rows.region.box, smallest, cost

        def conclude(xp: Backend, state: State, trial: Point, fixed: Any) -> tuple[State, Array]:
            seen = rows if xp is rows.xp else _RowsInRound(replace(run.batch, xp=xp), *fixed[:2])
            return rounds.conclude(run, seen, state, trial, fixed[2])

        limits = run.gtol, run.tolerances, run.maxiter
        key = describe((run.method, run.search, run.certifier, limits, run.batch.subspace))
        n, size = run.batch.n, run.batch.size
        is_wide = n > _WIDE and run.method._floats(n) <= _MOST_VECTORS * n
        self._conclude = fuse(rows.xp, conclude, key, (size, n), is_wide=is_wide)

    def take(self, state: State) -> tuple[State, Array]:
        """Return the next state, and the mask of the problems that took a step."""
        state, trial = rounds.evaluate_trial(self._run, self._rows, state)
        # Only what the arithmetic reads goes in; a method that completes its points reads more.
        point, context = state.point, None if state.point.hessian is None else state.context
        lean = state._replace(
            index=None,
            point=point._replace(outputs=None),
            context=context,
            reviewed=None,  # type: ignore[arg-type]
        )
        new, taken = self._conclude(lean, trial._replace(outputs=None), self._fixed)
        outputs = point.outputs and self._rows.xp.choose(taken, trial.outputs, point.outputs)
        return new._replace(
            index=state.index,
            point=new.point._replace(outputs=outputs),
            context=state.context,
            reviewed=state.reviewed,
        ), taken


class _RowsInRound(Rows):
    """Rows as a fused round sees them: their bounds and scales, but no data and no function."""

    def __init__(self, batch: Batch, box: Box, smallest: Array) -> None:
        super().__init__(batch, batch.xp.counters(1))
        self.region = Region(
            xp=batch.xp, box=box, subspace=batch.subspace and self.of(batch.subspace)
        )
        self.scales = Scales(xp=batch.xp, start=None, typical=None, smallest=smallest)

    def of(self, values: PerProblem) -> NoReturn:
        raise UntraceableError("the round reads the user's data")

    def real_arrays(self) -> NoReturn:
        raise UntraceableError("the round calls the user's code")

    def where(self, *arguments: Any) -> NoReturn:
        self.real_arrays()


def describe(settings: Any) -> Any:
    """Return what the arithmetic of a method, search or other part depends on, arrays apart."""
    if is_dataclass(settings):
        return type(settings), *(describe(getattr(settings, f.name)) for f in fields(settings))
    if isinstance(settings, tuple):
        return tuple(describe(item) for item in settings)
    return settings if isinstance(settings, str | Real | None) else type(settings)
