"""Solving some of a batch's problems many times, from other starts and within other bounds."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, TypeAlias

from .._arrays import Array
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._calls.independence import NotVectorizedError
from .._engine.state import Run
from .._problem.options import CommonOptions
from .._solve.result import Result
from .._solve.settings import Execution
from ..methods._levenberg import LevenbergMarquardt
from .solve import Fields, solved

# From a batch of some of the problems, and which those are.
Remake: TypeAlias = Callable[[Batch, Array], Run]

_SOLVES = 8  # about as many as a campaign takes, for deciding whether to compile
_OF_THE_CALL = ("maxiter", "maxfev", "gtol", "callback", "history", "progress", "starts")


def without_limits(common: CommonOptions) -> CommonOptions:
    """The limits, the starts and the observers are for the call, and not for its further solves."""
    own: Any = {name: value for name, value in common.items() if name not in _OF_THE_CALL}
    return own


class Again:
    """A `fault` is why the function has had to be called for one problem at a time."""

    def __init__(
        self, batch: Batch, how: Execution, remake: Remake, fault: Exception | None = None
    ) -> None:
        self.fault = fault if isinstance(fault, NotVectorizedError) else None
        self.batch = batch if self.fault is None else replace(batch, row_by_row=True)
        self.notes: Fields = {}  # on compiling
        self._remake, size = remake, _SOLVES * (how.whole_size or batch.size)
        self._how = Execution(tile=how.tile, jit=how.jit, threads=how.threads, whole_size=size)

    def limits(self, index: Array) -> tuple[Array, Array]:
        """The bounds that the problems were given."""
        xp = self.batch.xp
        zero = xp.zeros((index.shape[0], self.batch.n))
        return Rows(self.batch, index).region.step_limits(zero)

    def __call__(
        self,
        index: Array,
        start: Array,
        box: tuple[Array, Array],
        typical: Array,
        room: tuple[Array, Array] | None = None,
        *,
        is_near: bool,
        maxiter: int | None = None,
    ) -> Fields:
        """Each array has a row for each entry of `index`, and so has each field.

        `is_near`: the starts are predicted from earlier answers.
        """
        xp = self.batch.xp
        if index.shape[0] == 1 and self._how.jit is not False:  # one row would be another kernel
            twice = xp.take_rows((index, start, box, typical, room), xp.arange(0, 2) * 0)
            return {
                name: own[:1, ...]
                for name, own in self(*twice, is_near=is_near, maxiter=maxiter).items()
            }
        batch = self.batch.taken(index)
        start, typical, *sides = (
            batch.per_problem("", own, 1) for own in (start, typical, *box, *(room or box))
        )
        batch = replace(
            batch, start=start, x_scale=typical, box=(sides[0], sides[1]), room=(sides[2], sides[3])
        )
        fields = self._solved(batch, index, is_near, maxiter)
        if not self.notes:
            self.notes = {name: fields.get(name) for name in ("compiled", "why_not_compiled")}
            self.notes["compiled"] = bool(self.notes["compiled"])
            jit = self._how.jit if self.notes["compiled"] else self._how.jit or False
            self._how = replace(self._how, jit=jit, is_compared=True)
        return {name: own for name, own in fields.items() if hasattr(own, "dtype")}

    def _solved(self, batch: Batch, index: Array, is_near: bool, maxiter: int | None) -> Fields:
        try:
            run = self._remake(batch, index)
            if isinstance(run.method, LevenbergMarquardt):
                run = replace(run, method=run.method.from_nearby(batch, is_near))
            return solved(replace(run, maxiter=maxiter or run.maxiter), self._how, Result)
        except NotVectorizedError as error:  # mixing may show only once the rows differ
            if batch.row_by_row:
                raise
            self.fault, self.batch = error, replace(self.batch, row_by_row=True)
        return self._solved(replace(batch, row_by_row=True), index, is_near, maxiter)
