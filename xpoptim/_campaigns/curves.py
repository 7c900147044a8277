"""Fitting curves: in rows if the model allows, and otherwise one at a time."""

import warnings
from dataclasses import replace
from functools import partial

from .._arrays import Backend
from .._calls.independence import NotVectorizedError
from .._execute.result import FitResult
from .._intake.curve_problem import CurveFit, Form
from .solve import Fields, solved


def solve_curves(xp: Backend, fit: CurveFit) -> Fields:
    batch, curves, form, how, names = fit.prepared(xp)
    make_result, fault = partial(FitResult, names=names), form.calling and form.calling.error
    if not isinstance(fault, NotVectorizedError):
        try:
            return solved(fit.run(batch, curves, form), how, make_result) | {"names": names}
        except NotVectorizedError as error:  # mixing may show only once the rows differ
            fault = error
    fields = solved(
        fit.run(replace(batch, row_by_row=True), curves, Form(form.t)), how, make_result
    )
    if not fields.get("compiled"):
        warnings.warn(
            f"the model was called for one curve at a time, which is slow, because {fault.reason}. "
            "See the result's why_not_compiled, and pass jit=True to insist on compiling, or "
            "vectorized=False to silence this.",
            RuntimeWarning,
            stacklevel=5,
        )
    return fields | {"names": names}
