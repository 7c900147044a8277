"""Fitting curves: in rows if the model allows, and otherwise one at a time."""

import math
from dataclasses import replace
from functools import partial

import numpy as np

from .._arrays import Array, Backend
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._calls.independence import NotVectorizedError
from .._engine.state import Run
from .._objectives.fitting.complex_parts import rejoined
from .._problem.curve_data import scan
from .._problem.estimation import Estimation, Form, Prepared
from .._solve.result import FitResult
from .again import Again
from .solve import Fields, solved, warn_of_single_calls


def solve_curves(xp: Backend, fit: Estimation, prepared: Prepared | None = None) -> Fields:
    prepared = prepared or fit.prepared(xp)
    return as_complex(prepared, _solved(fit, prepared))


def _solved(fit: Estimation, prepared: Prepared) -> Fields:
    batch, curves, form, how, names = prepared
    make_result, fault = partial(FitResult, names=names), form.calling and form.calling.error
    if not isinstance(fault, NotVectorizedError):
        try:
            return solved(fit.run(batch, curves, form), how, make_result) | {"names": names}
        except NotVectorizedError as error:  # mixing may show only once the rows differ
            fault = error
    fields = solved(
        fit.run(replace(batch, row_by_row=True), curves, Form(form.t)), how, make_result
    )
    warn_of_single_calls(fit.subject, fault, fields)
    return fields | {"names": names}


def again_for(fit: Estimation, prepared: Prepared) -> Again:
    batch, curves, form, how, _ = prepared

    def remake(own: Batch, index: Array) -> Run:
        is_as_probed = own.row_by_row == batch.row_by_row
        return fit.run(own, curves.taken(index), form if is_as_probed else Form(form.t))

    return Again(batch, how, remake, form.calling and form.calling.error)


def as_complex(prepared: Prepared, fields: Fields) -> Fields:
    """R squared is measured against the best complex constant, and not one for both parts."""
    batch, curves = prepared.batch, prepared.curves
    if not curves.is_complex:
        return fields
    xp, fields = batch.xp, dict(fields)

    def share_left(rows: Rows) -> Array:
        ones, y = (
            xp.reshape(own, (rows.k, -1, 2, curves.core[-1] // 2))
            for own in curves.weighted_data(rows)
        )

        def scatter(axes: tuple[int, ...]) -> Array:
            mean = xp.ratio(
                xp.sum(ones * y, axis=axes, keepdims=True),
                xp.sum(ones * ones, axis=axes, keepdims=True),
            )
            return xp.sum((y - mean * ones) ** 2, axis=(1, 2, 3))

        return scatter((1, 2, 3)) / scatter((1, 3))

    with np.errstate(all="ignore"):
        factor = xp.reshape(scan(batch, curves.core, share_left, xp.zeros((0,))), batch.shape)
        fields["r_squared"] = xp.unwrap(xp.convert(1 - (1 - fields["r_squared"]) * factor))
    if "fun" in fields:
        fields["fun"] = rejoined(xp, fields["fun"], -1)
    if "jac" in fields:
        jacobian = rejoined(
            xp, xp.reshape(fields["jac"], (*batch.shape, *curves.core, batch.n)), -2
        )
        fields["jac"] = xp.reshape(jacobian, (*batch.shape, math.prod(curves.core) // 2, batch.n))
    return fields
