"""The intervals of `least_squares`, and of `curve_fit` for curves that are independent."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._arrays import Array, Backend
from ..._batch.batch import Batch
from ..._calls.derivatives import Differentiable
from ..._engine.state import Run
from ..._objectives.fitting.fit import Fit
from ..._objectives.fitting.residuals import ResidualObjective
from ..._problem.curve_problem import CurveFit
from ..._problem.fits import fit_run
from ..._problem.options import CommonOptions, make_execution
from ..._solve.result import Result
from ..again import Again, without_limits
from ..curves import again_for
from ..precision import converted, fit_in_enough_precision, only
from ..search.quiet import quietly
from ..solve import Fields, solved
from .intervals import with_intervals


def with_curves_intervals(xp: Backend, fit: CurveFit, fields: Fields, level: float) -> Fields:
    wide = xp.in_double() or xp if xp.itemsize < 8 else xp
    names, _, bounds, fixed = fit.parameters
    common = without_limits(fit.common)
    brief = replace(fit, is_brief=True, keep_fun=False, keep_jac=False, common=common)
    own = xp if fields["x"].dtype == xp.dtype else wide

    def refit(marked: Array, start: Array) -> Fields:
        again = replace(
            fit, parameters=(names, start, bounds, fixed), common=only(xp, common, marked, fields)
        )
        return converted(own, fit_in_enough_precision(own, again))

    with quietly():
        again = again_for(brief, brief.prepared(wide))
        return with_intervals(again, refit, fields, level, is_known=fit.absolute_sigma)


def with_residuals_intervals(
    function_of: Callable[[Batch], Differentiable],
    fit: Fit,
    batch: Batch,
    common: CommonOptions,
    fields: Fields,
    level: float,
) -> Fields:
    common, brief = (
        without_limits(common),
        replace(fit, is_brief=True, keep_fun=False, keep_jac=False),
    )

    def refit(marked: Array, start: Array) -> Fields:
        own = replace(batch, start=batch.per_problem("", start, 1))
        how = make_execution(own, only(batch.xp, common, marked, fields))
        return solved(fit_run(ResidualObjective(function_of(own), fit), common), how, Result)

    def remake(own: Batch, _: Array) -> Run:
        return fit_run(ResidualObjective(function_of(own), brief), common)

    with quietly():
        again = Again(
            replace(batch, user_errstate=np.geterr()), make_execution(batch, common), remake
        )
        return with_intervals(again, refit, fields, level, is_known=False)
