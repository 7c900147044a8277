"""Finding the form in which a model or a density takes its data and its parameters."""

from dataclasses import replace
from typing import Any

import numpy as np

from ..._arrays import is_on_gpu
from ..._batch.rows import Rows
from ..._calls.calling import Calling, probe
from ..._calls.independence import NotVectorizedError
from ..._compile.policy import policy
from ..problem import Form, Posed


def probed(posed: Posed, forms: list[Any]) -> Posed:
    """Return the problem with the first of these forms of t that the model takes."""
    form = _accepted(posed, forms)
    posed, fault = replace(posed, form=form), form.calling and form.calling.error
    return posed.by_rows(fault) if isinstance(fault, NotVectorizedError) else posed


def _accepted(posed: Posed, forms: list[Any]) -> Form:
    """Try each form on a few problems, first for many at once."""
    batch, curves, options, selected = posed.batch, posed.curves, posed.options, posed.selected
    xp, size = batch.xp, batch.size if selected is None else selected.shape[0]
    # A Dask graph is built without calling the model, and one that is to be compiled for a GPU
    # may be written for NumPy alone.
    is_expected = options.jit is None and policy() != "never" and all(a.core for a in batch.data)
    is_for_gpu = (options.jit or is_expected) and is_on_gpu(batch.start.array)
    if not size or ((batch.row_by_row or options.is_rehearsal or is_for_gpu) and len(forms) == 1):
        return Form(forms[0])
    # All but the first are called together, and must not be as many as the points.
    count = 4 if curves.core[-1] == 2 + 2 * curves.is_complex else 3
    few = xp.arange(0, count if batch.shape else 1) * (size - 1) // (count - 1)
    quiet = replace(batch.quiet(), call_rows=min(count, options.tile or count))
    rows = Rows(quiet, few if selected is None else xp.take(selected, few))
    columns = [False, True][: 1 + any(not values.core for values in batch.data)]
    for t in forms:
        tried = []
        for as_columns in columns:
            tried.append(_tried(posed, rows, Form(t, as_columns)))
            if tried[-1].calling and tried[-1].calling.takes_rows:
                return tried[-1]
        if tried[0].calling and tried[0].calling.takes_one:
            return tried[0]
    return _unaccepted(posed, rows, tried[0])


def _tried(posed: Posed, rows: Rows, form: Form) -> Form:
    with np.errstate(all="ignore"):
        function = posed.term.differentiable(replace(posed, batch=rows.batch, form=form))
        calling = probe(function.callables[0], rows, rows.scales.start)[0]
    # A function's own error is for the solve to meet, if it does.
    return form._replace(
        calling=None if calling.error and calling.takes_rows is not False else calling
    )


def _unaccepted(posed: Posed, rows: Rows, form: Form) -> Form:
    """Try plain numbers on a model that takes neither columns nor arrays with no axes."""
    batch, shape = rows.batch, tuple(getattr(form.t, "shape", ()))
    if not batch.row_by_row and form.calling is None:
        for i in range(rows.k):
            one = Rows(replace(batch, row_by_row=True), rows.index[i : i + 1])
            if _tried(posed, one, form).calling:
                return form._replace(calling=Calling(True, False, NotVectorizedError("")))
    if form.calling and shape[: len(batch.shape)] == batch.shape and "t" not in posed.curves.arrays:
        raise ValueError(
            f"t has shape {shape}, which is led by the batch's axes; pass "
            "batch_t=True to give each curve its own"
        )
    return form
