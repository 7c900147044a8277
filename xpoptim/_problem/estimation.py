"""What fits and likelihoods have in common: a function of data and of named parameters."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np

from .._arrays import Backend, is_on_gpu
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._calls.calling import Calling, probe
from .._calls.derivatives import Differentiable
from .._calls.independence import NotVectorizedError
from .._engine.state import Run
from .._objectives.fitting.curves import Curves
from .._solve.settings import Execution
from .options import CommonOptions


class Form(NamedTuple):
    """How the model is given its arguments."""

    t: Any
    as_columns: bool = False  # as in `Model`
    calling: Calling | None = None  # if it has been probed


class Prepared(NamedTuple):
    batch: Batch
    curves: Curves
    form: Form
    how: Execution
    names: tuple[str, ...]


@dataclass(frozen=True, kw_only=True, eq=False)
class Estimation:
    subject: ClassVar[str]  # of the warning that its function is slow

    model: Callable[..., Any]
    parameters: tuple[Any, ...]  # their names, p0, bounds and fixed
    nan_policy: str | None
    common: CommonOptions

    def prepared(self, xp: Backend) -> Prepared:
        raise NotImplementedError

    def function(self, batch: Batch, curves: Curves, form: Form) -> Differentiable:
        raise NotImplementedError

    def run(self, batch: Batch, curves: Curves, form: Form) -> Run:
        raise NotImplementedError

    def _probed(self, batch: Batch, curves: Curves, forms: list[Any], how: Execution) -> Form:
        """The first form of t that the model takes, and how it can be called."""
        xp, size = batch.xp, batch.size if how.selected is None else how.selected.shape[0]
        # A Dask graph is built without calling the model, and one that is to be compiled for a GPU
        # may be written for NumPy alone.
        unneeded = batch.row_by_row or how.rehearsal or (how.jit and is_on_gpu(batch.start.array))
        if not size or (unneeded and len(forms) == 1):
            return Form(forms[0])
        # All but the first are called together, and must not be as many as the points.
        count = 4 if curves.core[-1] == 2 + 2 * curves.is_complex else 3
        few = xp.arange(0, count if batch.shape else 1) * (size - 1) // (count - 1)
        quiet = replace(
            batch, call_rows=min(count, how.tile or count), user_errstate={"all": "ignore"}
        )
        rows = Rows(quiet, few if how.selected is None else xp.take(how.selected, few))
        columns = [False, True][: 1 + any(not values.core for values in batch.data)]
        for t in forms:
            tried = []
            for as_columns in columns:
                tried.append(self._tried(rows, curves, Form(t, as_columns)))
                if tried[-1].calling and tried[-1].calling.takes_rows:
                    return tried[-1]
            if tried[0].calling and tried[0].calling.takes_one:
                return tried[0]
        return self._unaccepted(rows, curves, tried[0])

    def _tried(self, rows: Rows, curves: Curves, form: Form) -> Form:
        with np.errstate(all="ignore"):
            function = self.function(rows.batch, curves, form).callables[0]
            calling = probe(function, rows, rows.scales.start)[0]
        # A function's own error is for the solve to meet, if it does.
        return form._replace(
            calling=None if calling.error and calling.takes_rows is not False else calling
        )

    def _unaccepted(self, rows: Rows, curves: Curves, form: Form) -> Form:
        """For a model that takes neither columns nor arrays with no axes."""
        batch, shape = rows.batch, tuple(getattr(form.t, "shape", ()))
        if not batch.row_by_row and form.calling is None:
            for i in range(rows.k):
                one = Rows(replace(batch, row_by_row=True), rows.index[i : i + 1])
                if self._tried(one, curves, form).calling:
                    return form._replace(calling=Calling(True, False, NotVectorizedError("")))
        if form.calling and shape[: len(batch.shape)] == batch.shape and "t" not in curves.arrays:
            raise ValueError(
                f"t has shape {shape}, which is led by the batch's axes; pass "
                "batch_t=True to give each curve its own"
            )
        return form
