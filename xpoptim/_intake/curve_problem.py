"""One call of `curve_fit` as a run of the engine."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from .._arrays import Backend, is_on_gpu
from .._batch.batch import Batch
from .._batch.rows import Rows
from .._calls.calling import Calling, probe
from .._calls.derivatives import Differentiable, differentiable
from .._calls.function import Length
from .._engine.state import Run
from .._execute.settings import Execution
from .._objectives.fitting.curves import Curves, Model
from .._objectives.fitting.losses import Loss, PoissonLoss
from .._objectives.fitting.residuals import ResidualObjective
from ..methods._dense import keeps_matrix
from . import curve_data
from .fits import fit_run, relative_step
from .options import CommonOptions, make_execution
from .parameters import resolved, stacker_for
from .setup import make_batch


class Prepared(NamedTuple):
    batch: Batch
    curves: Curves
    t: Any  # in the form that the model takes
    calling: Calling | None
    how: Execution
    names: tuple[str, ...]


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

    def prepared(self, xp: Backend) -> Prepared:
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

        forms = curve_data.forms_of(batch.xp, self.given[0], data.t)
        return Prepared(batch, curves, *self._probed(batch, curves, forms, how), how, names)

    def _probed(
        self, batch: Batch, curves: Curves, forms: list[Any], how: Execution
    ) -> tuple[Any, Calling | None]:
        """The first form of t that the model takes, and how it can be called."""
        xp, size = batch.xp, batch.size if how.selected is None else how.selected.shape[0]
        # A Dask graph is built without calling the model, and one that is to be compiled for a GPU
        # may be written for NumPy alone.
        unneeded = batch.row_by_row or how.rehearsal or (how.jit and is_on_gpu(batch.start.array))
        if not size or (unneeded and len(forms) == 1):
            return forms[0], None
        # All but the first are called together, and must not be as many as the points.
        count = 4 if curves.core[-1] == 2 else 3
        few = xp.arange(0, count if batch.shape else 1) * (size - 1) // (count - 1)
        quiet = replace(
            batch, call_rows=min(count, how.tile or count), user_errstate={"all": "ignore"}
        )
        rows = Rows(quiet, few if how.selected is None else xp.take(how.selected, few))
        for t in forms:
            with np.errstate(all="ignore"):
                function = self._function(batch, curves, t, None).callables[0]
                calling = probe(function, rows, rows.scales.start)[0]
            if calling.takes_one or calling.takes_rows:
                break
        # A function's own error is for the solve to meet, if it does.
        return t, None if calling.error and calling.takes_rows is not False else calling

    def _function(
        self, batch: Batch, curves: Curves, t: Any, calling: Calling | None
    ) -> Differentiable:
        model = partial(Model, curves=curves, t=t, xp=batch.xp, as_numbers=batch.row_by_row)
        jac = self.jac
        return differentiable(
            "model",
            model(
                function=self.model, returns=("values", "jacobian") if jac is True else ("values",)
            ),
            model(function=jac, returns=("jacobian",)) if callable(jac) else jac,
            batch,
            Length("points", math.prod(curves.core)),
            data=[*curves.arrays.values(), *batch.data],
            may_be_for_one=True,
            calling=calling,
            first_step=relative_step(batch, self.diff_step),
            fresh_output=jac is not True and not callable(jac),
        )

    def run(self, batch: Batch, curves: Curves, t: Any, calling: Calling | None) -> Run:
        objective = ResidualObjective(
            self._function(batch, curves, t, calling),
            self.loss or PoissonLoss(counts=curves.counts),
            keep_fun=self.keep_fun,
            keep_jac=keeps_matrix(self.keep_jac, batch),
            absolute_sigma=self.absolute_sigma,
            curves=curves,
        )
        return fit_run(objective, self.common)
