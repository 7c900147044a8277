"""One call of `curve_fit` as a run of the engine, in whichever way its model can be called."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import numpy as np
from array_api_compat import array_namespace

from .._arrays import Backend
from .._batch.batch import Batch
from .._calls.derivatives import Differentiable
from .._calls.function import Length
from .._calls.independence import NotVectorizedError
from .._engine.state import Run
from .._execute.result import FitResult
from .._execute.settings import Execution
from .._execute.solve import solve
from .._objectives.fitting.curves import Curves, Model
from .._objectives.fitting.losses import Loss, PoissonLoss
from .._objectives.fitting.residuals import ResidualObjective
from ..methods._dense import keeps_matrix
from ..methods._levenberg import LevenbergMarquardt
from . import curve_data
from .least_squares import relative_step
from .options import CommonOptions, make_execution, make_run
from .parameters import resolved, stacker_for
from .setup import make_batch


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveFit:
    model: Callable[..., Any]
    jac: Any
    given: tuple[Any, ...]  # t, y, sigma, axis and batch_t
    parameters: tuple[Any, ...]  # their names, p0, bounds and fixed
    loss: Loss | None  # `None` for Poisson's
    nan_policy: str | None
    absolute_sigma: bool
    keep_fun: bool
    keep_jac: bool | None
    diff_step: Any
    common: CommonOptions

    def solve(self, xp: Backend) -> FitResult:
        batch_t = self.given[-1]
        with np.errstate(all="ignore"):
            data = curve_data.arranged(xp, *self.given)
            data = data._replace(t=curve_data.abscissae(xp, data.t, batch_t))
            names, p0, bounds = resolved(stacker_for(xp), *self.parameters)
        leading = {"y": tuple(data.y.shape[: data.y.ndim - data.axes])}
        batch = make_batch(xp, p0, (), self.common, name="p0", bounds=bounds, leading=leading)
        with np.errstate(all="ignore"):
            curves = curve_data.curves_of(batch, data, self.nan_policy, batch_t)
            if self.loss is None:
                curve_data.check_counts(batch, curves)
            how = make_execution(batch, self.common, curve_data.usable(batch, curves))

        *others, last = curve_data.forms_of(batch.xp, self.given[0], data.t)
        for t in others:
            try:
                return self._in_any_way(batch, curves, t, how, names)
            except (LookupError, AttributeError, TypeError, ValueError) as error:
                if _had_started(error):
                    raise
        return self._in_any_way(batch, curves, last, how, names)

    def _in_any_way(
        self, batch: Batch, curves: Curves, t: Any, how: Execution, names: tuple[str, ...]
    ) -> FitResult:
        result_type = partial(FitResult, names=names)
        try:
            return solve(self._run(batch, curves, t), how, result_type)
        except NotVectorizedError as error:
            reason = error.reason
        result = solve(self._run(replace(batch, row_by_row=True), curves, t), how, result_type)
        if not result.compiled:
            warnings.warn(
                f"the model was called for one curve at a time, which is slow, because {reason}. "
                "Pass jit=True to compile it, or vectorized=False to silence this.",
                RuntimeWarning,
                stacklevel=5,
            )
        return result

    def _run(self, batch: Batch, curves: Curves, t: Any) -> Run:
        model = partial(Model, curves=curves, t=t, xp=batch.xp, as_numbers=batch.row_by_row)
        jac = self.jac
        function = Differentiable(
            "model",
            model(
                function=self.model, returns=("values", "jacobian") if jac is True else ("values",)
            ),
            model(function=jac, returns=("jacobian",)) if callable(jac) else jac,
            batch,
            Length("points", math.prod(curves.core)),
            data=[*curves.arrays.values(), *batch.data],
            may_be_for_one=True,
            first_step=relative_step(batch, self.diff_step),
            fresh_output=jac is not True and not callable(jac),
        )
        objective = ResidualObjective(
            function,
            self.loss or PoissonLoss(counts=curves.counts),
            keep_fun=self.keep_fun,
            keep_jac=keeps_matrix(self.keep_jac, batch),
            absolute_sigma=self.absolute_sigma,
            curves=curves,
        )
        return make_run(objective, LevenbergMarquardt(), self.common)


def _had_started(error: BaseException) -> bool:
    so_far = getattr(error, "partial_result", None)
    return so_far is not None and bool(array_namespace(so_far.x).any(so_far.nfev > 0))
