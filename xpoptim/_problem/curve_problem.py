"""One call of `curve_fit` as a run of the engine."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, Unpack

import numpy as np

from .._arrays import Backend, is_on_gpu, to_backend, to_host
from .._batch.batch import Batch
from .._batch.subset import Subset
from .._calls.derivatives import Differentiable, differentiable
from .._calls.function import Length
from .._engine.state import Run
from .._objectives.fitting.curves import Curves, Model
from .._objectives.fitting.fit import Fit
from .._objectives.fitting.losses import Loss, PoissonLoss
from .._objectives.fitting.residuals import ResidualObjective
from ..methods._base import check_choice
from ..methods._dense import keeps_matrix
from . import curve_data
from .estimation import Estimation, Form, Prepared
from .fits import checked_loss, fit_run, relative_step
from .options import CommonOptions, check_names, make_execution, own_derivative
from .parameters import arrays_in, resolved, signature_names, stacker_for
from .setup import backend_for, make_batch, named_batch_args
from .sharing import Sharing


@dataclass(frozen=True, kw_only=True, eq=False)
class CurveFit(Estimation):
    subject = "the model was called for one curve"

    jac: Any
    given: tuple[Any, ...]  # t, y, sigma, axis and batch_t
    loss: Loss | None  # `None` for Poisson's
    absolute_sigma: bool
    keep_fun: bool
    keep_jac: bool | None
    diff_step: Any
    judges_single: bool = False  # the run in float64 is to tell whether float32 would have done
    sharing: Sharing | None = None  # if it is to be solved as the members of sets
    is_brief: bool = False  # as in `Fit`
    subset: Subset | None = None  # then `where` and the results have a row for each of those

    def prepared(self, xp: Backend) -> Prepared:
        batch_t, subset, (names, p0, *others) = self.given[-1], self.subset, self.parameters
        p0 = p0 if subset is None or subset.start is None else subset.spread(xp, p0)
        with np.errstate(all="ignore"):
            data = curve_data.arranged(xp, *self.given)
            data = data._replace(t=curve_data.abscissae(xp, data.t, batch_t))
            names, p0, bounds = resolved(stacker_for(xp), names, p0, *others)
        if data.is_complex and (
            self.loss is None or (isinstance(self.jac, str) and self.jac == "cs")
        ):
            raise ValueError("y is complex, which neither loss='poisson' nor jac='cs' can take")
        leading = {"y": tuple(data.y.shape[: data.y.ndim - data.axes])}
        with np.errstate(over="ignore"):  # a start beyond float32 is then tried in float64
            p0 = to_backend(xp, "p0", p0)
        common = self.common if subset is None else self.common | {"where": subset.marks(xp)}
        batch = make_batch(xp, p0, (), common, name="p0", bounds=bounds, leading=leading)
        with np.errstate(all="ignore"):
            curves = curve_data.curves_of(batch, data, self.nan_policy, batch_t)
            if subset is not None:
                batch, curves = batch.taken(subset.index), curves.taken(subset.index)
            how = make_execution(batch, self.common, curve_data.usable(batch, curves))
            if self.loss is None:
                curve_data.check_counts(batch, curves, how.skipped)
        forms = curve_data.forms_of(batch.xp, self.given[0], data.t, batch_t)
        if how.jit and not batch_t and is_on_gpu(forms[0]):  # a trace may then sort it, say
            forms[0] = to_host(forms[0])
        return Prepared(batch, curves, self._probed(batch, curves, forms, how), how, names)

    def function(self, batch: Batch, curves: Curves, form: Form) -> Differentiable:
        model = partial(
            Model,
            curves=curves,
            t=None if "t" in curves.arrays else form.t,
            xp=batch.xp,
            as_columns=form.as_columns,
            as_numbers=batch.row_by_row,
            subtracts=self.loss is not None,
            order=self.sharing and self.sharing.order,
        )
        jac, step = self.jac, relative_step(batch, self.diff_step)
        if step is not None and self.sharing is not None:
            step = self.sharing.own_first(batch.xp, step)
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
            calling=form.calling,
            first_step=step,
            fresh_output=jac is not True and not callable(jac),
        )

    def run(self, batch: Batch, curves: Curves, form: Form) -> Run:
        fit = Fit(
            loss=self.loss or PoissonLoss(curves=curves),
            keep_fun=self.keep_fun,
            keep_jac=keeps_matrix(self.keep_jac, batch),
            absolute_sigma=self.absolute_sigma,
            curves=curves,
            judges_single=self.judges_single,
            shared=0 if self.sharing is None else self.sharing.size,
            is_brief=self.is_brief,
        )
        return fit_run(ResidualObjective(self.function(batch, curves, form), fit), self.common)


def described(
    model: Callable[..., Any],
    t: Any,
    y: Any,
    p0: Any = None,
    *,
    axis: Any = -1,
    sigma: Any = None,
    absolute_sigma: bool = False,
    nan_policy: str | None = "propagate",
    batch_t: bool = False,
    jac: Any = None,
    bounds: Any = None,
    fixed: Any = None,
    loss: Any = "linear",
    f_scale: float = 1.0,
    keep_fun: bool = True,
    keep_jac: bool | None = None,
    diff_step: Any = None,
    **common: Unpack[CommonOptions],
) -> tuple[Backend, CurveFit]:
    """From the arguments of `curve_fit`, checked as far as they can be without the data."""
    check_names("curve_fit", common)
    check_choice("nan_policy", nan_policy, ("propagate", "omit", "raise", None))
    poisson = isinstance(loss, str) and loss == "poisson"
    if poisson and sigma is not None:
        raise ValueError("loss='poisson' takes the errors from the counts, so sigma must be None")
    if not callable(model):
        raise TypeError(f"model must be callable, but got {model!r:.60}")
    plain_y = curve_data.unmasked(y)[0] if isinstance(y, list | tuple) else y
    xp = backend_for(common, p0=p0, y=plain_y, **arrays_in("p0", p0))
    return xp, CurveFit(
        model=model,
        jac=own_derivative(xp, jac, common),
        given=(t, y, sigma, axis, batch_t),
        parameters=(signature_names(model, len(named_batch_args(common))), p0, bounds, fixed),
        loss=None if poisson else checked_loss(loss, f_scale, "poisson"),
        nan_policy=nan_policy,
        absolute_sigma=absolute_sigma or poisson,
        keep_fun=keep_fun,
        keep_jac=keep_jac,
        diff_step=diff_step,
        common=common,
    )
