"""Fitting curves: in rows if the model allows, and otherwise one at a time."""

import warnings
from dataclasses import replace
from functools import partial

from .._arrays import Backend
from .._calls.independence import NotVectorizedError
from .._execute.result import FitResult
from .._intake.curve_problem import CurveFit
from .solve import solve


def solve_curves(xp: Backend, fit: CurveFit) -> FitResult:
    batch, curves, t, calling, how, names = fit.prepared(xp)
    make_result, fault = partial(FitResult, names=names), calling and calling.error
    if not isinstance(fault, NotVectorizedError):
        try:
            return solve(fit.run(batch, curves, t, calling), how, make_result)
        except NotVectorizedError as error:  # mixing may show only once the rows differ
            fault = error
    result = solve(fit.run(replace(batch, row_by_row=True), curves, t, None), how, make_result)
    if not result.compiled:
        warnings.warn(
            f"the model was called for one curve at a time, which is slow, because {fault.reason}. "
            "Pass jit=True to compile it, or vectorized=False to silence this.",
            RuntimeWarning,
            stacklevel=4,
        )
    return result
